"""Operators known only by their products, and the test that these belong together."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._common import TINY, Array

_NO_ADJOINT = (
    "The operator has no adjoint. Give it an rmatvec that applies the conjugate transpose."
)


class ForeignOperator(LinearOperator):
    """Anything with ``shape``, ``matvec`` and ``rmatvec``, fed one 1-D vector at a time.

    Hand-written products often mishandle columns of shape (n, 1), or write to their argument.
    """

    def __init__(self, operator: Any) -> None:
        self.wrapped = operator
        self.declared_dtype = np.dtype(getattr(operator, "dtype", None))
        shape = tuple(map(int, operator.shape))
        if len(shape) != 2:
            raise ValueError(f"The operator must be 2-D, without batch axes; got shape {shape}.")
        dtype = np.result_type(self.declared_dtype, float)
        real_linear = _real_linear_dtype(operator)
        #: Whether it takes real vectors only, as PyLops's ``FFT(real=True)`` does.
        self.real_input = real_linear is not None
        super().__init__(real_linear if self.real_input else dtype, shape)

    def _matmat(self, columns: Array) -> Array:
        if np.iscomplexobj(columns) and (self.real_input or self.dtype.kind != "c"):
            return self._matmat(columns.real) + 1j * self._matmat(columns.imag)
        columns = columns.astype(float if self.real_input else self.dtype)
        return self._each(self.wrapped.matvec, columns, self.shape[0])

    def _rmatmat(self, columns: Array) -> Array:
        if self.dtype.kind != "c" and np.iscomplexobj(columns):
            return self._rmatmat(columns.real) + 1j * self._rmatmat(columns.imag)
        columns = columns.astype(self.dtype)
        if self.real_input and self.dtype.kind == "c":
            # Such an adjoint gives only the real part; that of i y is minus the imaginary part.
            return self._back(columns) - 1j * self._back(1j * columns)
        return self._back(columns)

    def _back(self, columns: Array) -> Array:
        if not hasattr(self.wrapped, "rmatvec"):
            raise ValueError(_NO_ADJOINT)
        try:
            return self._each(self.wrapped.rmatvec, columns, self.shape[1])
        except NotImplementedError as error:
            raise ValueError(_NO_ADJOINT) from error

    def _each(self, product: Any, columns: Array, size: int) -> Array:
        real = self.dtype.kind != "c"
        vectors = columns.mT.reshape(-1, columns.shape[-2])
        rows = np.empty((len(vectors), size), self.dtype)
        for row, column in zip(rows, vectors, strict=True):
            result = np.ravel(product(np.ascontiguousarray(column)))
            result = result.real if real and self.real_input else result
            if real and np.iscomplexobj(result):
                raise ValueError(
                    "The operator returned complex values, but its dtype is real. Declare "
                    "dtype=complex, or return the real part."
                )
            row[:] = result
        if not np.isfinite(rows).all():
            raise ValueError("The operator returned NaN or inf for a finite vector.")
        return rows.reshape(*columns.mT.shape[:-1], size).mT


def _real_linear_dtype(operator: Any) -> Any:
    """The dtype of the outputs if the operator takes real vectors only; else None.

    It says so by PyLops's ``clinear=False``, or by an adjoint that is real on complex data. Its
    declared dtype is then often wrong.
    """
    says_so = not getattr(operator, "clinear", True)
    image = operator.matvec(np.random.default_rng(0).standard_normal(operator.shape[1]))
    is_complex = bool(np.imag(image).any())
    if not (says_so or is_complex) or not hasattr(operator, "rmatvec"):
        return None
    try:
        back = operator.rmatvec(image * (1 + 1j) if is_complex else image)
    except NotImplementedError:
        return None
    if says_so and np.imag(back).any():
        raise ValueError(
            "The operator is only real-linear (clinear=False), yet has complex unknowns. Wrap it "
            "so that it acts on their real and imaginary parts, stacked."
        )
    return None if np.imag(back).any() else np.dtype(complex if is_complex else float)


def products(operator: ForeignOperator, count: int = 1) -> tuple[Array, Array, float]:
    """``T x`` and ``T* y`` for fixed random columns, and the relative error in the adjoint.

    That is the mismatch of ``<T x, y>`` and ``<x, T* y>`` over all pairs of columns. It estimates
    the norm of the adjoint's error over that of T, in the Frobenius norm.
    """
    rng = np.random.default_rng(0)
    y, x = (rng.standard_normal((size, count, 2)) for size in operator.shape)
    y, x = (v @ [1, 1j] if operator.dtype.kind == "c" else v[..., 0] for v in (y, x))
    image = operator.matmat(x)
    preimage = operator.rmatmat(y)
    mismatch = np.linalg.norm(y.conj().T @ image - preimage.conj().T @ x) / np.sqrt(count)
    return image, preimage, mismatch / max(np.linalg.norm(image), np.linalg.norm(preimage), TINY)


def rounding_of(operator: ForeignOperator) -> float:
    """The mismatch that an exact adjoint may show."""
    return 1e-3 if operator.declared_dtype in (np.float32, np.complex64) else 1e-5


def dot_test_error(mismatch: float) -> ValueError:
    return ValueError(
        f"The operator fails the dot test: <T x, y> and <x, T* y> differ by {mismatch:.2g} of "
        "their size. Its rmatvec must be the adjoint (conjugate transpose) of its matvec."
    )


def check_adjoint(operator: Any, rtol: float | None = None) -> None:
    """Run the dot test, ``<T x, y> == <x, T* y>``.

    ``fit`` runs it too, but accepts an operator that is only nearly adjoint, with a warning.

    Parameters
    ----------
    operator : array, sparse matrix, or object with ``shape``, ``matvec`` and ``rmatvec``
        Real or complex.
    rtol : float, optional
        The tolerance, relative to the products' typical size: by default 1e-5, or 1e-3 for an
        operator in single precision.

    Raises
    ------
    ValueError
        If the adjoint is missing or wrong, or a product is not finite.

    Examples
    --------
    >>> from scipy.sparse.linalg import LinearOperator
    >>> check_adjoint(LinearOperator((9, 9), np.cumsum, lambda y: np.cumsum(y[::-1])[::-1]))
    """
    if not hasattr(operator, "matvec"):
        operator = aslinearoperator(operator)
    operator = ForeignOperator(operator)
    if (mismatch := products(operator)[2]) > (rounding_of(operator) if rtol is None else rtol):
        raise dot_test_error(mismatch)
