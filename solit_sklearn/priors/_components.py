"""About a hundred components of the data, on which priors are compared.

They are the data along the images of the slowest modes, and of a sample of the faster ones. Every
operator has such components, so the comparison is the same whichever solver runs.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from math import prod

import numpy as np
from scipy import linalg

from .._cache import Cache, fingerprint
from .._common import ROUNDING, TINY, Array, Matrix, squared_norms
from .._linalg._base import Modes
from .._linalg.dense._decompose import robust_svd
from .._linalg.transform._bases import CosineBasis
from .._problem._matrices import sketch_rows
from .._problem._neighbor_graph import NeighborGraph
from .._problem._penalty import Penalty
from .._spectrum import Spectrum
from ._family import Prior
from ._roots import HarmonicRoot, build_root

# So many of the slowest modes are taken, and as many of the others. More cost much, and hardly ever
# change the verdict.
_MODES = 50
# Where modes cost nothing, the sample is drawn so many times and averaged.
_REPEATS = 8
# Among many modes, so many of the strongest are kept apart from the rounding of the others.
_STRONG = 500
# A direction whose image is below this share of the largest is seen too faintly to be left free.
_FAINT = 1e-4


class Components(ABC):
    domain: NeighborGraph

    @abstractmethod
    def spectra(self, priors: Sequence[Prior], cache: Cache) -> list[Spectrum]:
        """Under each prior: the signal's variances, up to a factor, and the data's energy."""

    @abstractmethod
    def sees(self, penalty: Penalty) -> bool:
        """Whether the data determine all that `penalty` leaves free."""


@dataclass(frozen=True, eq=False)
class Rows(Components):
    """``coefficients = rows @ f + white noise``, with one row of `coefficients` for each target."""

    rows: Array
    coefficients: Array
    domain: NeighborGraph
    #: The orthonormal columns along which they were taken from the data, if they were.
    directions: Array | None = None

    @classmethod
    def sample(
        cls, matrix: Matrix, data: Array, domain: NeighborGraph, cache: Cache | None = None
    ) -> Rows:
        """The components of ``data = matrix @ f + white noise``, from products with `matrix`."""
        is_dense = isinstance(matrix, np.ndarray)
        if is_dense and len(matrix) <= 2 * _MODES:
            return cls(matrix, data, domain, np.eye(len(matrix)))

        def find() -> tuple[Array, Array]:
            n_parts = matrix.shape[1] // prod(domain.shape)
            # A complex operator treats imaginary modes as it does real ones, at the same cost.
            parts = np.eye(n_parts if is_dense else 1, n_parts)
            left, singular, _ = robust_svd(matrix @ np.kron(parts, _probes(matrix, domain)).T)
            left = left[:, singular > ROUNDING * singular[0]]
            return left, left.T @ matrix if left.size else np.empty((0, matrix.shape[1]))

        if cache and is_dense:
            key = "components", fingerprint(matrix, *vars(domain).values())
            left, rows = cache.get(key, find, share=False)
        else:
            left, rows = find()
        return cls(rows, data @ left, domain, left)

    def spectra(self, priors: Sequence[Prior], cache: Cache) -> list[Spectrum]:
        return [self.spectrum(*pair) for pair in self.decomposed(priors, cache)]

    def decomposed(self, priors: Sequence[Prior], cache: Cache) -> list[tuple[Array, ...]]:
        """For each prior, the left singular vectors and values of `whitened`."""

        def decompose(prior: Prior) -> tuple[Array, ...]:
            # Without the right singular vectors, the triangle of a QR decomposition will do.
            return robust_svd(np.transpose(np.linalg.qr(self._narrowed(prior).T, "r")))[:2]

        key = fingerprint(self.rows, *vars(self.domain).values())
        return [cache.get(("evidence", key, each), partial(decompose, each)) for each in priors]

    def spectrum(self, left: Array, singular: Array) -> Spectrum:
        """From the SVD of `whitened`."""
        return sorted_spectrum(singular**2, np.ones(len(singular)), (self.coefficients @ left) ** 2)

    def whitened(self, prior: Prior) -> Array:
        """The rows for the unknowns z that the prior makes white."""
        if prior.standardized:
            rows = self.rows / prior.units(self.domain, len(self.rows.T))
            return replace(self, rows=rows).whitened(prior._replace(standardized=False))
        return build_root(prior, self.domain).apply_transpose(self._analysed)

    def _narrowed(self, prior: Prior) -> Array:
        """A matrix with the left singular vectors and values of `whitened`, but few columns.

        A Gram matrix is far quicker than a QR decomposition, and accurate for the weak columns.
        """
        whitened = self.whitened(prior)
        if whitened.shape[1] <= 2 * _STRONG or len(whitened) > _STRONG:
            return whitened
        strong = np.argpartition(squared_norms(whitened.T), -_STRONG)[-_STRONG:]
        kept = whitened[:, strong]
        whitened[:, strong] = 0
        values, vectors = np.linalg.eigh(whitened @ whitened.T)
        factor = vectors * np.sqrt(values.clip(0))
        return np.c_[kept, factor]

    def sees(self, penalty: Penalty) -> bool:
        null = penalty.compute_null_space()
        images = self.rows.reshape(-1, null.shape[1]) @ null.T
        seen = np.linalg.svd(images, compute_uv=False)
        return bool(len(seen) == len(null) and seen[-1] > _FAINT * np.linalg.norm(self.rows))

    def shuffled(self) -> Rows:
        """The same with the unknowns in a random order."""
        order = np.random.default_rng(0).permutation(prod(self.domain.shape))
        rows = self.rows.reshape(-1, len(order))[:, order].reshape(self.rows.shape)
        return Rows(rows, self.coefficients, self.domain)

    @cached_property
    def _analysed(self) -> Array:
        return (
            HarmonicRoot(self.domain, Prior()).analyze(self.rows)
            if self.domain.is_grid
            else self.rows
        )


@dataclass(frozen=True, eq=False)
class Diagonals(Components):
    """The same for a convolution, whose images of modes are modes."""

    modes: Modes
    domain: NeighborGraph
    #: Whether each mode counts for all that it stands for, as in the whole data's evidence.
    is_weighted: bool = False

    def spectra(self, priors: Sequence[Prior], cache: Cache) -> list[Spectrum]:
        angles, counts, gains, energy = self.sample()
        return [
            sorted_spectrum(gains * p.variances(self.domain, angles), counts, energy)
            for p in priors
        ]

    def sample(self) -> tuple[list[Array], Array, Array, Array]:
        """For some modes: their angles along each axis, weights, squared gains, and energies."""
        basis = self.modes.basis
        index, counts, numbers = sample_of_modes(basis.shape, _REPEATS)
        counts = numbers if self.is_weighted else counts
        if basis.boundary == "periodic":  # a pair of cosines has the frequencies k and -k
            signs = np.where(np.arange(index.shape[1]) < index.shape[1] - 1, (-1) ** index, 1)
            index = signs * ((index + 1) // 2)
        at = tuple(index.T)
        gains = abs(basis.transfer[at]) ** 2
        energy = counts * abs(self.modes.coefficients[(slice(None), *at)]) ** 2
        angles = list(basis.angle_range * index.T / np.array(basis.shape)[:, None])
        return angles, counts, gains, energy

    def sees(self, penalty: Penalty) -> bool:
        transfer = self.modes.basis.transfer
        return bool(abs(transfer.flat[0]) > _FAINT * abs(transfer).max())


def _probes(matrix: Matrix, domain: NeighborGraph) -> Array:
    """Rows of real unknowns, from slow to fast. Only on a grid do they depend on an order."""
    if domain.is_grid:
        return cosines(sample_of_modes(domain.shape, 1)[0], domain.shape)
    if domain.blocks:
        share = max(3 * _MODES // len(domain.blocks), _MODES // 5)
        each = (_probes(matrix, grid) for _, grid in domain.block_grids)
        return linalg.block_diag(*(modes[_spread(len(modes), share)] for modes in each))
    seen = sketch_rows(matrix, 2 * _MODES)[:, : domain.shape[0]]
    if domain.may_be_smooth:
        smooth = build_root(Prior(1, 1.0), domain)
        seen[:_MODES] = smooth.apply(smooth.apply_transpose(seen[:_MODES]))
    return seen / np.sqrt(squared_norms(seen) + TINY)[:, None]


def _spread(size: int, count: int) -> Array:
    """At most `count` of the indices: the first ones, and others that are evenly apart."""
    others = np.linspace(count // 2, max(size, count) - 1, count - count // 2).astype(int)
    return np.r_[: count // 2, others][:size]


def cosines(index: Array, shape: tuple[int, ...]) -> Array:
    """The orthonormal modes with these rows of indices, each ravelled."""
    units = np.zeros((len(index), *shape))
    units[(np.arange(len(index)), *index.T)] = 1
    return CosineBasis(shape, np.ones(1)).inverse_transform(units).reshape(len(index), -1)


def sorted_spectrum(nodes: Array, counts: Array, energy: Array) -> Spectrum:
    """From nodes in any order, with no residual."""
    order = np.argsort(-nodes)
    nothing = np.zeros(len(energy))
    return Spectrum(nodes[order], counts[order], energy[:, order], nothing, nothing)


@lru_cache(maxsize=8)
def sample_of_modes(shape: tuple[int, ...], repeats: int) -> tuple[Array, Array, Array]:
    """Some cosine modes' indices as rows, their weights, and how many modes each stands for."""
    corner = np.indices([min(size, 2 * _MODES) for size in shape]).reshape(len(shape), -1).T
    if prod(shape) <= 2 * _MODES:
        return corner, np.ones(len(corner)), np.ones(len(corner))
    frequencies = np.linalg.norm(corner / shape, axis=1)
    slowest = np.argsort(frequencies, kind="stable")[: _MODES + 1]
    # The others are spread evenly over the logarithm of the frequency, and over the directions.
    min_radius = frequencies[slowest[-1]]
    radii = np.geomspace(min_radius, 1, _MODES * repeats, endpoint=False)
    directions = abs(np.random.default_rng(0).standard_normal((len(radii), len(shape))))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    others = (radii[:, None] * directions * shape + 1e-9).astype(np.intp)
    # The number of modes below a frequency grows as its power of the dimension.
    numbers = np.diff(_MODES * (np.r_[radii, 1] / radii[0]) ** len(shape))
    weights = (np.r_[np.ones(_MODES), each] for each in (np.full(len(radii), 1 / repeats), numbers))
    return np.r_[corner[slowest[:-1]], others], next(weights), next(weights)
