"""A family of Gaussian priors on f (not in the paper)."""

from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._common import Array, Matrix
from .._problem._neighbor_graph import NeighborGraph
from .._problem._penalty import Penalty

#: A part of f tells nothing, and is left out of the algebra, if the prior expects less than this
#: share of one sample's noise energy from it.
NEGLIGIBLE_SIGNAL = 1e-3
# A penalty's differences outweigh its identity by at most this factor. Rounding then leaves about
# five digits of the latter.
_MOST_WEIGHT = 1e11
# Without the identity, the mean has this many times the variance of the slowest mode.
_FREE_MEAN = 1e8
# The same on blocks and meshes, whose precision matrix is factorized and so squares that factor.
_MOST_SPARSE_WEIGHT = 1e6
# A response changes fastest at its first lag. So differences at a block's free ends may be this
# many times the others. Without that, a 95% interval covers the start of a decay in 80% of draws.
_AT_FREE_END = 3.0
# A long axis gets further lengths, down to so many samples.
_SHORTEST_REACH = 8


class Prior(NamedTuple):
    """f is normal with precision ``L.T @ L``, up to a factor, for ``L = [reach**order D; I]``.

    D holds the differences of this `order`, so f has about that many derivatives. Values are nearly
    unrelated if they are more than `reach` apart, which is `length` times the longest axis. The
    identity keeps polynomials from being free, which would let them amplify the noise. An infinite
    length leaves it out, as suits a signal on a large offset. Order 0 is ``L = I``.
    """

    order: int = 0
    length: float = 0.0
    #: Whether it holds for the coefficients of columns of equal length, as a table's may.
    standardized: bool = False
    #: If each block has a prior of its own: that, and the factor on its variance.
    blocks: tuple[tuple[Prior, float], ...] = ()

    def penalty(self, domain: NeighborGraph) -> Penalty | None:
        if self.standardized:
            return Penalty.from_matrix(sparse.diags_array(domain.column_norms, format="csr"))
        if not (self.order or self.blocks):
            return None
        if domain.is_grid:
            return self.differences(domain)
        if self.length == np.inf and self.order == 1 and not self.blocks:
            return Penalty.from_matrix(_MOST_SPARSE_WEIGHT * domain.build_differences())
        return Penalty.from_matrix(self.matrix(domain))

    def matrix(self, domain: NeighborGraph) -> Matrix:
        """L on blocks or a mesh. It keeps a little of the identity even for an infinite length."""
        if domain.blocks:
            pairs = zip(
                self.blocks or [(self, 1.0)] * len(domain.blocks), domain.block_grids, strict=True
            )
            parts = [prior.matrix(grid) / np.sqrt(scale) for (prior, scale), (_, grid) in pairs]
            return sparse.csr_array(sparse.block_diag(parts))
        identity = sparse.eye_array(prod(domain.shape), format="csr")
        if not 0 < self.order < domain.extent:
            return identity
        weight = min((self.length * domain.extent) ** self.order, _MOST_SPARSE_WEIGHT)
        rows = [weight * domain.build_differences(self.order), identity]
        if domain.boundary == "stationary" and self.length < np.inf:
            rows += self._ends(domain.shape, weight ** (1 / self.order))
        elif domain.boundary == "free" and domain.is_grid:
            inside = np.zeros(domain.shape)
            inside[tuple(slice(1, -1) if size > 2 else slice(None) for size in domain.shape)] = 1
            is_at_end = abs(rows[0]) @ (1 - inside.ravel()) > 0
            rows[0] = sparse.diags_array(np.where(is_at_end, 1 / _AT_FREE_END, 1)) @ rows[0]
        return sparse.vstack(rows, format="csr")

    def _ends(self, shape: tuple[int, ...], reach: float) -> list[Matrix]:
        """Rows for the least penalty that f can have beyond a grid's ends.

        Without them f would vary up to four times as much there, which short blocks feel.
        """
        index = np.arange(prod(shape)).reshape(shape)
        identity = sparse.eye_array(index.size, format="csr")
        rows = []
        for axis, (end, inner) in product(np.flatnonzero(np.array(shape) > 2), [(0, 1), (-1, -2)]):
            last, before = (identity[index.take(at, axis).ravel()] for at in (end, inner))
            rows += [last, last + 2**0.5 * reach * (last - before)][: self.order]
        return [np.sqrt(reach / self.order**0.5) * row for row in rows]

    def units(self, domain: NeighborGraph, size: int) -> Array:
        """The factors that turn `size` real unknowns into those that the prior is about."""
        if self.standardized and domain.column_norms is not None:
            return np.resize(domain.column_norms, size)
        return np.ones(1)

    def variances(self, domain: NeighborGraph, angles: list[Array]) -> Array:
        """Those of f's coefficients on modes with these angles along each axis."""
        if self.order == 0:
            return np.ones(np.broadcast_shapes(*map(np.shape, angles)))
        differences = self.differences(domain)
        min_symbol = 0.0
        if not differences.identity_weight:
            slowest_mode = (2 * np.sin(np.pi / 2 / max(domain.shape))) ** (2 * self.order)
            min_symbol = slowest_mode / _FREE_MEAN
        return 1 / np.maximum(differences.compute_symbol(angles), min_symbol)

    def differences(self, domain: NeighborGraph) -> Penalty:
        if self.length == np.inf:
            return Penalty.from_differences(
                domain.shape, self.order, domain.boundary, 1.0, 0.0, domain.axis_scales
            )
        most = _MOST_WEIGHT / 2**self.order / max(domain.axis_scales, default=1)
        weight = min((self.length * max(domain.shape)) ** self.order, most)
        return Penalty.from_differences(
            domain.shape, self.order, domain.boundary, weight, 1.0, domain.axis_scales
        )


def shorter_lengths(length: float, factor: float, domain: NeighborGraph) -> list[float]:
    """Those below `length`, a `factor` apart. A record that goes on for longer is no smoother."""
    count = int(np.log(length * domain.extent / _SHORTEST_REACH) / np.log(factor))
    return [length / factor**step for step in range(count, 0, -1)]
