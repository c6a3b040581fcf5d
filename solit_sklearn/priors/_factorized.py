"""The posterior of a problem that is written out: exact, from a small SVD under each prior."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._common import Array, squared_norms
from .._linalg._base import Projection
from .._linalg.convex._projection import BoundsProjector
from .._linalg.dense._decompose import robust_svd
from .._problem._bounds import Bounds
from .._problem._matrices import to_dense
from .._problem._neighbor_graph import NeighborGraph
from .._problem._penalty import Penalty
from .._spectrum import NoiseShape
from ._comparison import best_scale
from ._components import Rows
from ._family import NEGLIGIBLE_SIGNAL, Prior
from ._posterior import Posterior
from ._roots import CovarianceRoot, build_root

# A coefficient is clear of the noise at so many sigma.
_CLEAR_SIGMAS = 5.0
# Twice as many of the strongest rows as reach to the last clear one may hold signal, and at least
# so many.
_FEWEST_ROWS = 100
# Where there is no formula for a variance, so many draws give a width to about 5%.
_DRAWS = 200


class _Singular(NamedTuple):
    """The singular directions under one prior, in which prior and posterior are diagonal."""

    #: As orthonormal rows of the prior's whitened modes, and as rows of f in the prior's units.
    right: Array
    directions: Array
    singular: Array
    #: The rows of the problem that were kept, and the directions in their data.
    kept: Array
    left: Array
    #: For each target: the prior's variance, and the posterior's and its mean along each direction.
    scale: Array
    remaining: Array
    means: Array


@dataclass(frozen=True, eq=False)
class Factorized(Posterior):
    """For a problem that is written out in `whole`."""

    whole: Rows
    #: Whether each row may hold signal, as far as the data alone show.
    is_active: Array
    most_priors = 32

    @classmethod
    def of(
        cls,
        projection: Projection,
        domain: NeighborGraph,
        shapes: Sequence[NoiseShape] | None,
        sigma: Array,
    ) -> Factorized:
        rows, coefficients = projection
        ranks = np.argsort(-squared_norms(rows)).argsort()
        clear = (abs(coefficients) > _CLEAR_SIGMAS * sigma[:, None]).any(axis=0)
        active = ranks < max(2 * int(ranks[clear].max(initial=0)), _FEWEST_ROWS)
        whole = Rows(rows, coefficients, domain)
        components = Rows.sample(rows, coefficients, domain) if domain.may_be_smooth else whole
        return cls(components, shapes, whole, active)

    def _decomposed(self, prior: Prior, targets: Array, sigma: Array) -> _Singular:
        whole = self.whole
        domain = whole.domain
        seen = whole.whitened(prior)
        # On a smooth signal few rows and few modes matter, which saves most of the time.
        least = NEGLIGIBLE_SIGNAL / self._scales(prior, targets, sigma).max()
        kept = np.flatnonzero(self.is_active | (squared_norms(seen) > least))
        strengths = squared_norms(seen[kept].T)
        used = np.argsort(strengths)[np.cumsum(np.sort(strengths)) >= min(least, strengths.max())]
        rows = Rows(whole.rows[kept], whole.coefficients[np.ix_(targets, kept)], domain)
        left, singular, few = robust_svd(seen[np.ix_(kept, used)])
        right = np.zeros((len(few), len(strengths)))
        right[:, used] = few
        scale = best_scale(rows.spectrum(left, singular), sigma)[1][:, None]
        remaining = scale / (1 + scale * singular**2)
        means = rows.coefficients @ left * singular * remaining
        directions = build_root(prior, domain).apply(right)
        return _Singular(right, directions, singular, kept, left, scale, remaining, means)

    def moments(
        self, prior: Prior, targets: Array, sigma: Array, weights: Array | None
    ) -> tuple[Array, Array]:
        found = self._decomposed(prior, targets, sigma)
        domain = self.whole.domain
        units = prior.units(domain, found.directions.shape[1])
        # What the data do not see at all keeps the prior's variance.
        if weights is None:
            directions = found.directions / units
            unseen = _unseen_variances(build_root(prior, domain), found) / units**2
        else:
            directions = found.directions @ (weights / units).T
            before = squared_norms(Rows(weights, weights[:0], domain).whitened(prior))
            unseen = np.maximum(before - squared_norms(directions.T), 0)
        variance = found.remaining @ directions**2 + found.scale * unseen
        gains = found.singular * found.remaining
        for row, gain, shape in zip(variance, gains, self._heteroscedastic(targets), strict=False):
            # The noise that reaches the mean is the heteroscedastic one, in place of the white.
            estimator = (found.left * gain) @ directions
            covariance = _among(shape, found.kept)
            row += np.einsum("ij,ij->j", covariance @ estimator - estimator, estimator)
        return found.means @ directions, sigma[:, None] ** 2 * np.maximum(variance, 0)

    def draws(
        self, prior: Prior, target: int, sigma: float, count: int, rng: np.random.Generator
    ) -> Iterator[Array]:
        found = self._decomposed(prior, np.array([target]), np.array([sigma]))
        domain = self.whole.domain
        # The estimate's error, for a truth from the prior and data with noise.
        truths = np.sqrt(found.scale) * rng.standard_normal((count, found.right.shape[1]))
        noise = rng.standard_normal((count, len(found.kept)))
        for shape in self._heteroscedastic(np.array([target])):
            variances, axes = np.linalg.eigh(_among(shape, found.kept))
            noise = (noise * np.sqrt(np.maximum(variances, 0))) @ axes.T
        seen = truths @ found.right.T * found.singular + noise @ found.left
        estimates = seen * found.singular * found.remaining @ found.directions
        errors = build_root(prior, domain).apply(truths) - estimates
        units = prior.units(domain, errors.shape[1])
        return iter((found.means @ found.directions + sigma * errors) / units)

    def nearest(self, penalty: Penalty | None, alpha: float, bounds: Bounds) -> BoundsProjector:
        rows = self.whole.rows
        matrix = np.eye(rows.shape[1]) if penalty is None else to_dense(penalty.matrix)
        return BoundsProjector(np.r_[rows, np.sqrt(alpha) * matrix], bounds)


def _unseen_variances(root: CovarianceRoot, found: _Singular) -> Array:
    """The prior's variance of each unknown, less that along the singular directions."""
    if (before := root.compute_variances()) is not None:
        seen = squared_norms(found.directions.T)
        return np.maximum(np.resize(before, len(seen)) - seen, 0)
    white = np.random.default_rng(0).standard_normal((_DRAWS, found.right.shape[1]))
    return np.mean(root.apply(white - white @ found.right.T @ found.right) ** 2, axis=0)


def _among(shape: NoiseShape, kept: Array) -> Array:
    """The covariance of heteroscedastic noise in some rows."""
    assert shape.covariance is not None
    return shape.covariance()[np.ix_(kept, kept)]
