"""Validation of the array-valued parameters: operator, penalty, noise and sigma."""

import reprlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_array

from .._common import Array, Matrix, check_number, check_unmasked, with_masks
from .._memory import check_memory_for
from ..operators._adjoint import ForeignOperator
from ..operators._base import ArrayOperator
from ._matrices import to_dense, to_sparse

# From this array size on, the overhead of scikit-learn's validation is negligible.
_FAST_PATH_SIZE_LIMIT = 10**5
_PENALTY_NAMES = "auto", "adaptive", "tv", "l1"


def check_operator(operator: Any) -> Matrix | None:
    """Return None, a LinearOperator, or a finite dense or sparse array in double precision."""
    if operator is None or isinstance(operator, ArrayOperator):
        return operator
    if hasattr(operator, "matvec") and hasattr(operator, "shape"):
        return ForeignOperator(operator)
    operator = to_numpy(operator)
    if np.ndim(operator) < 2 and np.asarray(operator).dtype.kind in "iuf":
        raise TypeError(
            "operator must be 2-D. It is the first parameter, where Ridge and RidgeCV have their "
            "alphas: pass those as candidates=[...], or leave them out. For a blur kernel, use "
            "operators.Convolution."
        )
    if np.ndim(operator) != 2:
        raise TypeError(
            "operator must be a 2-D array, a sparse matrix, or an object with shape, matvec and "
            f"rmatvec; got {operator!r}."
        )
    return _check_matrix(operator, "operator")


def check_penalty_name(penalty: Any) -> str | None:
    """Return `penalty` if it is a valid name, and None if it is not a string."""
    if not isinstance(penalty, str):
        return None
    if penalty not in _PENALTY_NAMES:
        raise _build_penalty_error(penalty)
    return penalty


def _build_penalty_error(penalty: Any) -> TypeError:
    hint = ""
    if np.ndim(penalty) == 1:
        hint = (
            " For a weight on each unknown pass scipy.sparse.diags_array(weights), and for a label "
            "on each, operators.groups(labels)."
        )
    return TypeError(
        f"penalty must be {', '.join(map(repr, _PENALTY_NAMES))}, or a real 2-D array, sparse "
        "matrix or operator such as operators.difference(shape, order), or a list of those; got "
        f"{reprlib.repr(penalty)}.{hint}"
    )


def check_penalty(penalty: Any) -> Matrix | None:
    """Return None, or a real, finite, non-zero dense or sparse array."""
    if penalty is None:
        return None
    if hasattr(penalty, "matvec") and hasattr(penalty, "shape"):
        penalty = to_sparse(ForeignOperator(penalty))
    if np.ndim(penalty) != 2 or is_complex(penalty):
        raise _build_penalty_error(penalty)
    penalty = _check_matrix(penalty, "penalty")
    if not (penalty.data if sparse.issparse(penalty) else penalty).any():
        raise ValueError("penalty is zero; it must have at least one non-zero entry.")
    return penalty


def check_blocks(penalty: Any) -> tuple[Matrix, ...]:
    """Return a list of penalties as CSR arrays, or () if `penalty` is not a list of matrices."""
    if not isinstance(penalty, list | tuple):
        return ()
    if not any(len(getattr(item, "shape", None) or np.shape(item)) == 2 for item in penalty):
        return ()
    blocks = []
    for index, item in enumerate(penalty):
        if item is None or isinstance(item, str):
            raise TypeError(f"penalty[{index}] is {item!r}, but a list must contain matrices.")
        blocks.append(sparse.csr_array(check_penalty(item)))
    if len({block.shape[1] for block in blocks}) > 1:
        raise ValueError(
            f"The penalties have the shapes {[block.shape for block in blocks]}, but each "
            "needs one column for each unknown."
        )
    return tuple(blocks)


def check_covariance(covariance: Any) -> Array:
    """Return `covariance` as a finite dense array."""
    if len(shape := np.shape(covariance)) == 2:
        remedy = "For independent samples pass sample_weight=1 / variances; else fit fewer samples."
        check_memory_for(3.0 * shape[0] * shape[1], "The covariance matrix in noise=", remedy)
    return check_finite(to_dense(covariance), "noise")


def to_numpy(values: Any) -> Any:
    """Convert foreign arrays to NumPy. Data frames, sparse arrays and lists pass through."""
    if hasattr(values, "dims") and hasattr(values, "data"):  # xarray
        values = values.data
    if hasattr(values, "__dask_graph__"):
        return values.compute()
    if isinstance(values, np.ndarray) or not hasattr(values, "__dlpack__"):
        return with_masks(values)
    try:
        return np.asarray(values)
    except TypeError, RuntimeError, ValueError:  # the array is on another device
        return np.from_dlpack(values, device="cpu")


def is_complex(values: Any) -> bool:
    if hasattr(values, "columns"):  # a data frame: read its dtypes without copying it
        dtypes = getattr(values, "dtypes", [])
    else:
        dtypes = [(values if hasattr(values, "dtype") else np.asarray(values)).dtype]
    return any(getattr(dtype, "kind", None) == "c" for dtype in dtypes)


def check_real_and_imag(check: Callable[[Any], Any], values: Any, name: str) -> Any:
    """Apply scikit-learn's `check` to the real and imaginary parts; reject masked `values`."""
    values = check_unmasked(to_numpy(values), name)
    if not is_complex(values):
        return check(values)
    values = values.tocsr() if sparse.issparse(values) else np.asarray(values)
    with np.errstate(invalid="ignore"):  # y may be inf at missing samples
        return check(values.real) + 1j * check(values.imag)


def _check_matrix(matrix: Any, name: str) -> Matrix:
    check = partial(check_array, accept_sparse="csr", dtype=np.float64, input_name=name)
    matrix = check_real_and_imag(check, matrix, name)
    return to_canonical_csr(matrix) if sparse.issparse(matrix) else matrix


def get_array_shapes(operator: Matrix) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the input and output array shapes of `operator`, such as image shapes."""
    if isinstance(operator, ArrayOperator):
        return operator.input_shape, operator.output_shape
    foreign = getattr(operator, "wrapped", None)  # PyLops names them dims and dimsd
    return (
        tuple(getattr(foreign, "dims", operator.shape[1:])),
        tuple(getattr(foreign, "dimsd", operator.shape[:1])),
    )


def is_small_finite_array(values: Any) -> bool:
    """Return whether `values` is a small finite float64 ndarray, which needs no `check_array`.

    On such arrays `check_array` takes as long as a fit.
    """
    if (
        type(values) is not np.ndarray
        or values.dtype != np.float64
        or not 0 < values.size < _FAST_PATH_SIZE_LIMIT
    ):
        return False
    return values.ndim > 0 and bool(np.isfinite(values).all())


def check_finite(values: Any, name: str, **options: Any) -> Array:
    """Return a finite dense array of any dimension, in double precision."""
    if is_small_finite_array(values):
        return values
    options |= {"ensure_2d": False, "allow_nd": True, "dtype": np.float64, "input_name": name}
    return check_real_and_imag(partial(check_array, **options), values, name)


def check_sigma(sigma: Any, n_targets: int) -> Array | None:
    """Return None, or one positive noise standard deviation per target."""
    if sigma is None:
        return None
    sigma = check_unmasked(sigma, "sigma")
    if np.ndim(sigma) == 0:
        value = sigma.item() if isinstance(sigma, np.ndarray) else sigma
        return np.full(n_targets, check_number("sigma", value))
    if np.shape(sigma) != (n_targets,):
        raise ValueError(
            f"sigma has shape {np.shape(sigma)}, but must be a number or have one entry for each "
            f"target, ({n_targets},). For noise that differs between samples, pass "
            "sample_weight=1 / sigma**2 to fit and set sigma=1."
        )
    return np.array([check_number("sigma", value) for value in sigma])


def to_canonical_csr(matrix: Matrix) -> Matrix:
    """Return a canonical CSR array, copying if SciPy would sort the caller's indices in place."""
    matrix = sparse.csr_array(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix
