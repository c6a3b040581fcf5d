"""Orthonormal bases in which a structured operator is diagonal."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import fft

from ..._common import Array, Matrix, squared_norms
from ..._problem._autocorrelation import Autocorrelation
from ..._problem._matrices import compute_squared_column_norms, to_dense
from ..._problem._penalty import Penalty
from ..._sizes import SIZES
from ...operators import Convolution, Kronecker
from ...operators._base import along, get_fft_workers
from ...operators._convolution import kernel_of
from ...operators._kernel import Kernel
from .._numerics import compute_rank_tolerance
from ..dense._decompose import is_graded, robust_svd, truncated_svd


class Basis(ABC):
    """Bases of the data and of the unknowns, between which the operator is ``diag(transfer)``."""

    name: str
    transfer: Array
    #: The real degrees of freedom of each coefficient. It broadcasts against `transfer`.
    multiplicity: Array = np.ones(1)
    #: Whether entries of `transfer` below the rounding error of the largest are still accurate.
    has_relative_accuracy = False

    @abstractmethod
    def transform(self, data: Array) -> Array:
        """Return the coefficients of each row of `data`."""

    @abstractmethod
    def inverse_transform(self, coefficients: Array) -> Array:
        """Return the unknowns, as a stack of arrays. `coefficients` may be overwritten."""

    @abstractmethod
    def propagate_variance(self, variances: Array, to_data: bool) -> Array:
        """Return the variance of each unknown, or sample, for independent coefficients."""

    def compute_residual(self, data: Array, coefficients: Array) -> Array:
        """Return the squared norm of each row of `data` outside the span of the basis."""
        return np.zeros(len(data))


class HarmonicBasis(Basis):
    """A convolution's eigenbasis, the same for data and unknowns. It diagonalizes differences."""

    #: How it extends an array across its edges.
    boundary: str
    #: The angular frequency of coefficient k on an axis of size n is ``angle_range * k / n``.
    angle_range: float

    def __init__(self, shape: tuple[int, ...], transfer: Array) -> None:
        self.shape = shape
        self.transfer = transfer

    @abstractmethod
    def transform_axis(self, rows: Array, axis: int) -> Array:
        """Return one axis's factor in the transform of a tensor product of such `rows`."""

    def compute_angles(self) -> list[Array]:
        """Return the angular frequencies along each axis, as an open mesh."""
        indices = np.ix_(*map(np.arange, self.transfer.shape))
        return [self.angle_range * k / n for k, n in zip(indices, self.shape, strict=True)]

    def compute_symbol(self, penalty: Penalty | None) -> Array:
        """Return the eigenvalues of ``L.T @ L`` under the boundary condition of this basis."""
        symbol = np.ones(1) if penalty is None else penalty.compute_symbol(self.compute_angles())
        return np.broadcast_to(symbol, self.transfer.shape)

    def whiten(self, autocorrelation: Autocorrelation | None) -> None:
        """Multiply `transfer` by the filter that whitens noise with this autocorrelation."""
        if autocorrelation is not None:
            variances = autocorrelation.compute_variances(self.compute_angles())
            self.transfer = self.transfer / np.sqrt(variances)


class FourierBasis(HarmonicBasis):
    name = "fft"
    boundary = "periodic"
    angle_range = 2 * np.pi

    def __init__(self, shape: tuple[int, ...], transfer: Array) -> None:
        super().__init__(shape, transfer)
        frequencies = np.arange(self.transfer.shape[-1])
        self.multiplicity = np.where(2 * frequencies % self.shape[-1] == 0, 1.0, 2.0)

    def transform(self, data: Array) -> Array:
        return fft.rfftn(data.reshape(-1, *self.shape), self.shape, **_get_fft_options(data))

    def transform_axis(self, rows: Array, axis: int) -> Array:
        return fft.fft(rows, norm="ortho")[:, : self.transfer.shape[axis]]

    def inverse_transform(self, coefficients: Array) -> Array:
        options = _get_fft_options(coefficients)
        return fft.irfftn(coefficients, self.shape, overwrite_x=True, **options)

    def propagate_variance(self, variances: Array, to_data: bool) -> Array:
        return np.full(self.shape, (variances * self.multiplicity).sum() / np.prod(self.shape))


class CosineBasis(HarmonicBasis):
    name = "dct"
    boundary = "reflect"
    angle_range = np.pi

    def transform(self, data: Array) -> Array:
        return fft.dctn(data.reshape(-1, *self.shape), s=self.shape, **_get_fft_options(data))

    def transform_axis(self, rows: Array, axis: int) -> Array:
        return fft.dct(rows, norm="ortho")

    def inverse_transform(self, coefficients: Array) -> Array:
        options = _get_fft_options(coefficients)
        return fft.idctn(coefficients, s=self.shape, overwrite_x=True, **options)

    def propagate_variance(self, variances: Array, to_data: bool) -> Array:
        for axis, n in enumerate(self.shape):
            # cos(x)**2 = (1 + cos(2 x)) / 2, and one FFT sums the second terms.
            lines = np.moveaxis(variances, axis, -1)
            oscillation = fft.fft(lines * np.exp(-1j * np.pi * np.arange(n) / n)).real
            lines = (lines.sum(axis=-1, keepdims=True) + oscillation - lines[..., :1]) / n
            variances = np.moveaxis(lines, -1, axis)
        return np.maximum(variances, 0)


class KroneckerBasis(Basis):
    """The tensor products of the singular vectors of one matrix per axis."""

    name = "kronecker"

    def __init__(self, matrices: Sequence[Array]) -> None:
        are_graded = [is_graded(compute_squared_column_norms(matrix)) for matrix in matrices]
        svds = (
            truncated_svd(matrix, compute_rank_tolerance(matrix.shape))
            if graded
            else robust_svd(matrix)
            for matrix, graded in zip(matrices, are_graded, strict=True)
        )
        self.left, singular, self.right = zip(*svds, strict=True)
        self.has_relative_accuracy = any(are_graded)
        self.transfer = reduce(np.multiply.outer, singular)

    def transform(self, data: Array) -> Array:
        stack = data.reshape(-1, *map(len, self.left))
        return _apply_per_axis([left.T for left in self.left], stack)

    def inverse_transform(self, coefficients: Array) -> Array:
        return _apply_per_axis([right.T for right in self.right], coefficients)

    def propagate_variance(self, variances: Array, to_data: bool) -> Array:
        for axis in range(len(self.left)):
            vectors = self.left[axis] if to_data else self.right[axis].T
            variances = along(vectors**2, variances, axis)
        return variances

    def compute_residual(self, data: Array, coefficients: Array) -> Array:
        if coefficients.size == data.size:
            return np.zeros(len(data))
        return squared_norms(data - _apply_per_axis(self.left, coefficients).reshape(data.shape))


def is_diagonalizable(operator: Matrix) -> bool:
    """Return whether `operator` is a Kronecker product, or has a harmonic eigenbasis."""
    if not isinstance(operator, Convolution):
        return isinstance(operator, Kronecker)
    # With a single tap, the boundary condition has no effect.
    is_mirrored = operator.boundary == "reflect" or operator.psf.size == 1
    return operator.boundary == "periodic" or (is_mirrored and kernel_of(operator).is_symmetric())


def is_separable(operator: Matrix) -> bool:
    """Return whether `operator` is a product of convolutions along each of several short axes."""
    if not isinstance(operator, Convolution) or operator.psf.ndim < 2:
        return False
    is_short = max(operator.input_shape) <= SIZES.short_axis
    return is_short and Kernel(operator.psf, operator.origin).factors() is not None


def make_basis(operator: Convolution | Kronecker, penalty: Penalty | None = None) -> Basis:
    """Return a basis that diagonalizes a diagonalizable or separable `operator`."""
    if isinstance(operator, Kronecker):
        return KroneckerBasis(operator.factors)
    if is_diagonalizable(operator):
        return make_harmonic_basis(operator, penalty)
    axis_taps = Kernel(operator.psf, operator.origin).factors() or []
    axes = zip(axis_taps, operator.output_shape, operator.origin, strict=True)
    factors = (Convolution(taps, size, operator.boundary, origin) for taps, size, origin in axes)
    return KroneckerBasis(list(map(to_dense, factors)))


def make_harmonic_basis(operator: Convolution, penalty: Penalty | None = None) -> HarmonicBasis:
    """Return the eigenbasis of a diagonalizable convolution."""
    kernel = kernel_of(operator)
    shape = operator.input_shape
    if get_basis_boundary(operator, penalty) == "periodic":
        return FourierBasis(shape, kernel.fourier_transfer(shape))
    return CosineBasis(shape, kernel.cosine_transfer(shape))


def get_basis_boundary(operator: Convolution, penalty: Penalty | None) -> str:
    """Return the boundary condition of that basis. With a single tap, the penalty decides it."""
    boundary = operator.boundary
    if operator.psf.size == 1:
        boundary = penalty.boundary if penalty else "free"
    return "periodic" if boundary == "periodic" else "reflect"


def _get_fft_options(values: Array) -> dict[str, Any]:
    return {"norm": "ortho", "workers": get_fft_workers(values.size)}


def _apply_per_axis(matrices: Sequence[Array], stack: Array) -> Array:
    for axis, matrix in enumerate(matrices, 1):
        stack = matrix @ stack if axis == stack.ndim - 2 else along(matrix, stack, axis)
    return np.ascontiguousarray(stack)
