"""The quadratic penalty ``||L f||**2``."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from math import prod
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import sparse

from .._cache import fingerprint
from .._common import ROUNDING, Array, Matrix
from ..operators._difference import build_axis_differences, compute_difference_taps

# The geometric mean of a stencil's weights is estimated from a subsample of this size.
_WEIGHT_SAMPLE_SIZE = 50_000


class Stencil(NamedTuple):
    """The term ``sum(weights * numpy.diff(f, order, axis)**2)``. Order 0 penalizes f itself."""

    order: int
    axis: int
    #: A scalar, or an array that broadcasts to the shape of the differences.
    weights: Array | float

    def compute_mean_weight(self) -> float:
        """Return the geometric mean of the weights."""
        if not isinstance(self.weights, np.ndarray):
            return self.weights
        sample = self.weights.ravel()[:: 1 + self.weights.size // _WEIGHT_SAMPLE_SIZE]
        return float(np.exp(np.log(sample).mean()))


@dataclass(frozen=True, eq=False)
class Penalty:
    """The matrix L, as a sum of difference stencils on a grid, as an explicit matrix, or both.

    Stencils give the symbol and the null space in closed form, and spare a large image the
    assembly of L. `_linalg._pseudoinverse.factorize_penalty` provides the pseudoinverse.

    Attributes
    ----------
    shape : tuple of int
        The shape of the unknowns.
    stencils : tuple of Stencil
        Empty if L has no known structure.
    boundary : {"free", "periodic", "reflect"}
        How the stencils extend f across the edges of the grid.
    explicit_matrix : ndarray, sparse array or None
        L, if it was supplied as a matrix.
    is_adaptive : bool
        Whether ``penalty="adaptive"`` learned the weights, which then hold for one alpha.
    """

    shape: tuple[int, ...]
    stencils: tuple[Stencil, ...] = ()
    boundary: str = "free"
    explicit_matrix: Matrix | None = None
    is_adaptive: bool = False

    @classmethod
    def from_matrix(cls, matrix: Matrix, *, is_adaptive: bool = False) -> Self:
        """Wrap a dense or sparse L."""
        return cls((matrix.shape[1],), explicit_matrix=matrix, is_adaptive=is_adaptive)

    @classmethod
    def from_identity(cls, n_unknowns: int) -> Self:
        """Return ``L = I``."""
        return cls((n_unknowns,), (Stencil(0, 0, 1),))

    @classmethod
    def from_differences(
        cls,
        shape: tuple[int, ...],
        order: int = 1,
        boundary: str = "free",
        scale: float = 1.0,
        shift: float = 0.0,
        axis_scales: Sequence[float] = (),
    ) -> Self:
        """Return ``L = [scale * difference(shape, order, boundary); shift * I]``.

        The rows of each axis are also multiplied by its entry in `axis_scales`.
        """
        scales = enumerate(axis_scales or (1.0,) * len(shape))
        stencils = [Stencil(order, axis, (scale * factor) ** 2) for axis, factor in scales]
        stencils.append(Stencil(0, 0, shift**2))
        return cls(shape, tuple(stencil for stencil in stencils if stencil.weights), boundary)

    @property
    def n_unknowns(self) -> int:
        return prod(self.shape)

    @property
    def order(self) -> int:
        """The highest order of the stencils."""
        return max((stencil.order for stencil in self.stencils), default=0)

    @property
    def is_uniform(self) -> bool:
        """Whether L consists of stencils with scalar weights, so that `compute_symbol` is exact."""
        is_weighted = any(np.ndim(stencil.weights) for stencil in self.stencils)
        return bool(self.stencils) and not is_weighted

    @property
    def identity_weight(self) -> float:
        """The mean weight on ``f**2``. If it is positive, L has full column rank."""
        return sum(s.compute_mean_weight() for s in self.stencils if s.order == 0)

    @property
    def axis_weights(self) -> Array:
        """For each axis, the mean weight of the stencil of the highest order; 0 if it has none."""
        weights = np.zeros(len(self.shape))
        for stencil in self.stencils:
            if stencil.order == self.order:
                weights[stencil.axis] += stencil.compute_mean_weight()
        return weights

    @property
    def axis_scales(self) -> tuple[float, ...]:
        """The factor on each axis's rows, relative to the smallest; empty if all are equal."""
        weights = self.axis_weights
        scales = np.sqrt(weights / weights[weights > 0].min())
        return () if scales.max() < 1 + ROUNDING else tuple(scales.tolist())

    @cached_property
    def key(self) -> str:
        """A digest for the cache."""
        if self.explicit_matrix is not None:
            return fingerprint(self.explicit_matrix)
        fields = (field for stencil in self.stencils for field in stencil)
        return fingerprint(self.shape, self.boundary, *fields)

    @cached_property
    def matrix(self) -> Matrix:
        """L. The rows of the stencils are stacked in order."""
        if self.explicit_matrix is not None:
            return self.explicit_matrix
        blocks = []
        for order, axis, weights in self.stencils:
            block = build_axis_differences(self.shape, order, axis, self.boundary)
            roots = np.sqrt(weights, dtype=float)
            if roots.ndim:
                row_shape = (*self.shape[:axis], self.shape[axis] - order, *self.shape[axis + 1 :])
                roots = np.broadcast_to(roots, row_shape).ravel().repeat(order + 1)
            block.data *= roots
            blocks.append(block)
        return sparse.vstack(blocks, format="csr")

    def compute_gram(self, factor: float = 1.0, dtype: type = np.float64) -> Matrix:
        """Return ``factor * L.T @ L`` as a sparse array."""
        if not self.stencils or self.boundary != "free":
            matrix = sparse.csr_array(self.matrix)
            return sparse.csr_array(factor * (matrix.T @ matrix), dtype=dtype)
        # Accumulating the diagonals is several times faster than assembling L.
        stencils = [s for s in self.stencils if s.order < self.shape[s.axis]]
        strides = [prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        offsets = sorted(
            {lag * strides[s.axis] for s in stencils for lag in range(-s.order, s.order + 1)}
        )
        diagonals: Array = np.zeros((len(offsets), *self.shape), dtype)
        for order, axis, weights in stencils:
            scaled: Array = np.multiply(weights, factor, dtype=dtype)
            taps = enumerate(compute_difference_taps(order).tolist())
            for (row, left), (column, right) in product(taps, repeat=2):
                window = *[slice(None)] * axis, slice(column, column + self.shape[axis] - order)
                entries = diagonals[offsets.index((column - row) * strides[axis])][window]
                term = scaled if abs(left * right) == 1 else abs(left * right) * scaled
                (np.add if left * right > 0 else np.subtract)(entries, term, out=entries)
        size = self.n_unknowns
        return sparse.dia_array((diagonals.reshape(-1, size), offsets), shape=(size, size))

    def compute_symbol(self, angles: Sequence[Array]) -> Array:
        """Return ``||L f||**2 / ||f||**2`` for harmonic modes with these angles along each axis.

        Each stencil is represented by the geometric mean of its weights.
        """
        symbol = np.zeros(1)
        for stencil in self.stencils:
            gain = (2 * np.sin(angles[stencil.axis] / 2)) ** 2 if stencil.order else 1.0
            symbol = symbol + stencil.compute_mean_weight() * gain**stencil.order
        return symbol

    def compute_null_space(self) -> Array:
        """Return the stencils' null space as orthonormal rows."""
        return reduce(np.kron, self.compute_axis_null_spaces())

    def compute_axis_null_spaces(self) -> list[Array]:
        """Return, for each axis, the orthonormal rows whose tensor products span the null space.

        They are polynomials, or constants if the boundary joins the edges.
        """
        bases = []
        for axis, size in enumerate(self.shape):
            orders = [s.order for s in self.stencils if s.axis == axis or s.order == 0]
            dimension = min(orders, default=size)
            if orders and self.boundary != "free":
                dimension = min(dimension, 1)
            polynomials = legvander(np.linspace(-1, 1, size), dimension)[:, :dimension]
            bases.append(np.linalg.qr(polynomials)[0].T)
        return bases

    def couples_unknowns(self) -> bool:
        """Return whether any row of L involves more than one unknown."""
        if self.stencils:
            return self.order > 0
        return bool(((self.matrix != 0).sum(axis=1) > 1).any())

    def replace_grid(self, shape: Iterable[int], boundary: str) -> Self:
        """Return the same stencils on another grid."""
        return replace(self, shape=tuple(shape), boundary=boundary, explicit_matrix=None)

    def replicate(self, count: int) -> Self:
        """Return the block-diagonal penalty on `count` arrays, stacked along a new first axis."""
        stencils = tuple(s._replace(axis=s.axis + 1) for s in self.stencils)
        matrix = None
        if not stencils:
            matrix = sparse.kron(sparse.eye_array(count), sparse.csr_array(self.matrix), "csr")
        return replace(self, shape=(count, *self.shape), stencils=stencils, explicit_matrix=matrix)
