"""Square roots R of a prior's covariance, so that ``f = R z`` for white noise z.

A row of unknowns holds one array of the domain's shape, or two if f is complex.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy import fft

from .._common import Array, squared_norms
from .._linalg._pseudoinverse import Pseudoinverse, factorize_penalty, transform_hartley
from .._linalg.transform._bases import CosineBasis
from .._problem._neighbor_graph import NeighborGraph
from .._problem._penalty import Penalty
from .._sizes import SIZES
from ._family import Prior

# With a free boundary, the prior's grid is padded by this fraction of each axis. Cosines on the
# unpadded axis would force the slope to zero at the ends.
_PADDING_FRACTION = 1 / 8


@dataclass(frozen=True, eq=False)
class HarmonicRoot:
    """The root in an orthonormal harmonic basis of a padded grid, where priors are diagonal."""

    domain: NeighborGraph
    prior: Prior

    @property
    def size(self) -> int:
        """The length of z for a real f."""
        return prod(self._padded_shape)

    def analyze(self, rows: Array) -> Array:
        """Return the coefficients (n_rows, n_real_components, *shape), the same for every prior."""
        arrays = rows.reshape(len(rows), -1, *self.domain.shape)
        padded = np.zeros((*arrays.shape[:2], *self._padded_shape))
        padded[self._window] = arrays
        return self._transform(padded, fft.dctn)

    def apply_transpose(self, coefficients: Array) -> Array:
        """Return ``rows @ R``, given ``analyze(rows)``."""
        return (coefficients * self._standard_deviations).reshape(len(coefficients), -1)

    def apply(self, white: Array) -> Array:
        """Return f for each row z."""
        modes = white.reshape(len(white), -1, *self._padded_shape) * self._standard_deviations
        return self._transform(modes, fft.idctn)[self._window].reshape(len(white), -1)

    def compute_variances(self) -> Array | None:
        """Return the prior variance of each unknown."""
        variances = self._standard_deviations**2
        if self.domain.boundary == "periodic":
            return np.full(variances.size, variances.mean())
        modes = CosineBasis(self._padded_shape, np.ones(1))
        return modes.propagate_variance(variances, to_data=False)[self._window].ravel()

    @cached_property
    def _padded_shape(self) -> tuple[int, ...]:
        if self.domain.boundary != "free":
            return self.domain.shape
        padded = (size + 2 * int(_PADDING_FRACTION * size) for size in self.domain.shape)
        return tuple(fft.next_fast_len(size, real=True) for size in padded)

    @cached_property
    def _standard_deviations(self) -> Array:
        max_angle = 2 * np.pi if self.domain.boundary == "periodic" else np.pi
        angles = np.ix_(*(max_angle * np.arange(size) / size for size in self._padded_shape))
        return np.sqrt(self.prior.variances(self.domain, list(angles)))

    @property
    def _window(self) -> tuple[Any, ...]:
        sizes = zip(self._padded_shape, self.domain.shape, strict=True)
        return ..., *(slice((padded - size) // 2, (padded + size) // 2) for padded, size in sizes)

    def _transform(self, arrays: Array, cosine_transform: Callable[..., Array]) -> Array:
        transform = transform_hartley if self.domain.boundary == "periodic" else cosine_transform
        return transform(arrays, s=self._padded_shape, norm="ortho")


@dataclass(frozen=True, eq=False)
class PseudoinverseRoot:
    """The pseudoinverse of a full-rank penalty, applied to each real component of f."""

    inverse: Pseudoinverse

    @property
    def size(self) -> int:
        """The length of z for a real f. At full rank, that is the number of unknowns."""
        return self.inverse.size

    def apply_transpose(self, rows: Array) -> Array:
        """Return ``rows @ R``."""
        return self.inverse.apply_transpose(rows.reshape(-1, self.size)).reshape(rows.shape)

    def apply(self, white: Array) -> Array:
        """Return f for each row z."""
        return self.inverse.apply(white.reshape(-1, self.size)).reshape(white.shape)

    def compute_variances(self) -> Array | None:
        """Return the prior variance of each unknown; None if one solve for each is too slow."""
        if self.size > SIZES.short_side:
            return None
        return squared_norms(self.apply_transpose(np.eye(self.size)))


type CovarianceRoot = HarmonicRoot | PseudoinverseRoot


def build_root(prior: Prior, domain: NeighborGraph) -> CovarianceRoot:
    """Return the root without the scaling by `Prior.units`, which the caller applies."""
    if domain.is_grid:
        return HarmonicRoot(domain, prior)
    return PseudoinverseRoot(factorize_penalty(Penalty.from_matrix(prior.matrix(domain))))
