"""The posterior of f, averaged over priors by their evidence (docs/method.md has the assumptions).

Under one prior the posterior is normal, and its mean is Tikhonov's estimate for that penalty. Its
variance is exact if the problem is factorized (`_factorized.py`). Otherwise it is the mean squared
error of that estimate on data that are simulated from the prior (`_simulated.py`).

Under bounds, each draw from the posterior is moved to the nearest f within them, in the metric of
the posterior's precision. That is the bounded fit to perturbed data and a perturbed prior.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
from scipy import ndimage, special

from .._cache import Cache
from .._common import TINY, Array
from .._memory import check_memory_for
from .._problem._bounds import Bounds
from .._problem._neighbor_graph import NeighborGraph
from .._problem._penalty import Penalty
from .._sizes import SIZES
from .._spectrum import NoiseShape
from ._blocks import with_own_priors
from ._comparison import best_scale, deviances
from ._components import Components, Rows
from ._family import Prior, shorter_lengths

# The priors' lengths are an octave apart, since a high order fits only near its best length.
_LENGTHS = [*(0.5 ** np.arange(7.0, -1, -1)).tolist(), np.inf]
# A length of fewer samples than this would be the white prior over again.
_FEWEST_SAMPLES = 2
# The hyperprior. Data seldom rule a rough prior out, and with equal weights those make the
# intervals far wider than their level needs. So a lower order, and a shorter length, cost this much
# deviance.
_COST_PER_ORDER = 2.0
_COST_PER_OCTAVE = 1.0
# Nothing says that the mean of f is near zero. If the data do not see it, it is taken to be about
# this many times the spread of f.
_UNSEEN_MEAN = 2.0
# Halving a bracket so many times gives a quantile to a millionth of it.
_HALVINGS = 20
#: With fewer draws than this, neighbouring points make up the difference.
ENOUGH_DRAWS = 24
# Under bounds each draw takes a solve, so the draws hold only this share of the usual values.
_BOUNDED_SHARE = 1 / 8
# The least and the greatest number of those draws.
_BOUNDED_DRAWS = 6, 96
# Where all draws end on a bound, f may still be just off it, as a peak's tail is. So this share of
# the variance without bounds is kept.
_KEPT = 0.04
_FEWER = "Fit fewer targets at a time."


@dataclass(frozen=True, eq=False)
class Posterior(ABC):
    """`shapes` describe each target's noise if it is heteroscedastic."""

    components: Components
    shapes: Sequence[NoiseShape] | None

    @abstractmethod
    def moments(
        self, prior: Prior, targets: Array, sigma: Array, weights: Array | None
    ) -> tuple[Array, Array]:
        """The means and variances of f, or of ``weights @ f``, with a row for each target."""

    @abstractmethod
    def draws(
        self, prior: Prior, target: int, sigma: float, count: int, rng: np.random.Generator
    ) -> Iterator[Array]:
        """Samples of f."""

    @abstractmethod
    def nearest(
        self, penalty: Penalty | None, alpha: float, bounds: Bounds
    ) -> Callable[[Array], Array]:
        """What moves an f within the bounds, in the metric of Tikhonov's objective."""

    @property
    @abstractmethod
    def most_priors(self) -> int:
        """How many can be afforded."""

    def _scales(self, prior: Prior, targets: Array, sigma: Array) -> Array:
        """The prior's scale for each target, as far as the components show it."""
        return best_scale(self.components.spectra([prior], Cache())[0].take(targets), sigma)[1]

    def _heteroscedastic(self, targets: Array) -> list[NoiseShape]:
        """The targets' shapes; none if the noise is white."""
        return [self.shapes[target] for target in targets] if self.shapes else []

    def quantiles(
        self,
        sigma: Array,
        targets: Array,
        level: float,
        weights: Array | None = None,
        bounds: Bounds | None = None,
    ) -> Array:
        """The ends of central intervals, of shape (2, len(targets), n_unknowns or len(weights))."""
        priors = _priors(domain := self.components.domain)
        if domain.blocks:
            assert isinstance(self.components, Rows)
            priors[1:] = [with_own_priors(p, self.components, {}, sigma, Cache()) for p in priors]
        scores = deviances(self.components, priors, sigma, Cache())[:, targets]
        scores += np.array([_hyperprior_deviance(prior) for prior in priors])[:, None]
        odds = _resampled(special.softmax(-scores / 2, axis=0), self.most_priors)
        sees_mean = not domain.is_ordered or self.components.sees(
            Prior(1, np.inf).differences(domain)
        )
        if bounds is None:
            shares, means, variances = self._mixture(
                priors, odds, targets, sigma, weights, sees_mean
            )
        else:
            pairs = zip(odds.T, targets, sigma[targets], strict=True)
            found = [self._within(bounds, priors, *each, weights, sees_mean) for each in pairs]
            shares = np.ones((1, len(targets)))
            means, variances = np.swapaxes(found, 0, 1)[:, None]
        mixture = shares[..., None], means, np.sqrt(variances) + TINY
        return np.array([_quantile(*mixture, (1 + side * level) / 2) for side in (-1, 1)])

    def _mixture(
        self,
        priors: list[Prior],
        odds: Array,
        targets: Array,
        sigma: Array,
        weights: Array | None,
        sees_mean: bool,
    ) -> tuple[Array, Array, Array]:
        """For each prior that has any `odds`: those, and the means and variances."""
        used = np.flatnonzero(odds.any(axis=1))
        parts = []
        for index in used:
            having = odds[index] > 0
            given = priors[index], targets[having], sigma[targets[having]]
            means, variances = self.moments(*given, weights)
            if not sees_mean:
                f, pointwise = (means, variances) if weights is None else self.moments(*given, None)
                squares = 1 if weights is None else weights.sum(axis=1) ** 2
                # The prior's own variance of the mean, which all points share, is arbitrary.
                variances = (variances - squares * pointwise.min(-1, keepdims=True)).clip(0)
                variances += _UNSEEN_MEAN**2 * squares * f.var(axis=-1, keepdims=True)
            size = means.shape[1]
            check_memory_for(6.0 * len(used) * len(targets) * size, "coef_interval()", _FEWER)
            parts.append(np.zeros((2, len(targets), size)))
            parts[-1][:, having] = means, variances
        means, variances = np.swapaxes(parts, 0, 1)
        return odds[used], means, variances

    def _within(
        self,
        bounds: Bounds,
        priors: list[Prior],
        odds: Array,
        target: int,
        sigma: float,
        weights: Array | None,
        sees_mean: bool,
    ) -> tuple[Array, Array]:
        """One target's means and variances under bounds."""
        domain = self.components.domain
        rng = np.random.default_rng(0)
        # The likeliest prior gives the metric, but an order above 2 would be too slow to solve.
        likeliest = priors[odds.argmax()]
        likeliest = likeliest._replace(order=min(likeliest.order, 2))
        alpha = 1 / self._scales(likeliest, np.array([target]), np.array([sigma]))[0]
        nearest = self.nearest(likeliest.penalty(domain), alpha, bounds)
        size = prod(domain.shape)
        count = int(np.clip(_BOUNDED_SHARE * SIZES.sampled_values / size, *_BOUNDED_DRAWS))
        if weights is not None or size <= SIZES.cheap_solve or not can_pool(domain):
            count = max(count, ENOUGH_DRAWS)
        counts = np.round(count * _resampled(odds, count)).astype(int)
        free = []
        found = []
        for index in np.flatnonzero(counts):
            for draw in self.draws(priors[index], target, sigma, counts[index], rng):
                if not sees_mean:
                    draw += _UNSEEN_MEAN * draw.std() * rng.standard_normal() - draw.mean()
                free.append(draw.copy() if weights is None else weights @ draw)
                if (bounds.clip(draw) != draw).any():
                    draw = nearest(draw)
                found.append(draw if weights is None else weights @ draw)
        variances = np.maximum(np.var(found, 0, ddof=1), _KEPT * np.var(free, 0)) * (1 + 1 / count)
        if weights is not None:
            # Where f lies on a bound, each draw is moved inwards, and in a sum that bias adds up.
            variances += (np.mean(found, axis=0) - np.mean(free, axis=0)) ** 2
        if count < ENOUGH_DRAWS:
            variances = pooled(variances, domain, ENOUGH_DRAWS / count * 2)
        return np.mean(found, axis=0), widened(variances, count)


def can_pool(domain: NeighborGraph) -> bool:
    return domain.is_grid and domain.is_ordered


def pooled(variances: Array, domain: NeighborGraph, volume: float) -> Array:
    """Averaged over about so many neighbouring points."""
    width = 2 * round(volume ** (1 / len(domain.shape)) / 2) + 1
    on_grid = variances.reshape(-1, *domain.shape)
    return np.maximum(ndimage.uniform_filter(on_grid, [1, *[width] * len(domain.shape)]).ravel(), 0)


def widened(variances: Array, n_draws: int) -> Array:
    """The error in a sampled variance widens the distribution, as it does Student's."""
    enough = max(n_draws, ENOUGH_DRAWS)
    return variances * enough / (enough - 2)


def _priors(domain: NeighborGraph) -> list[Prior]:
    """From the roughest to the smoothest."""
    priors = [Prior()]
    # On a grid, standardizing would make an unknown the larger, the less the data see of it.
    if domain.column_norms is not None:
        priors.append(Prior(standardized=True))
    if domain.may_be_smooth:
        orders = range(1, domain.max_difference_order + 1)
        lengths = shorter_lengths(_LENGTHS[0], 2.0, domain)
        lengths += [length for length in _LENGTHS if length * domain.extent >= _FEWEST_SAMPLES]
        priors += [Prior(order, each) for order in orders for each in lengths]
    return priors


def _hyperprior_deviance(prior: Prior) -> float:
    """-2 times the log of its probability, up to a constant."""
    octaves = -np.log2(np.clip(prior.length, _LENGTHS[0], 1))
    return _COST_PER_OCTAVE * octaves - _COST_PER_ORDER * prior.order


def _resampled(weights: Array, count: int) -> Array:
    """Each column rounded to multiples of ``1 / count``, by systematic resampling."""
    return np.diff(np.round(count * np.cumsum(weights, axis=0)), axis=0, prepend=0) / count


def _quantile(weights: Array, means: Array, spreads: Array, probability: float) -> Array:
    """That of a mixture of normal distributions along the first axis."""
    # It lies between those of the parts.
    each = np.where(weights > 0, means + special.ndtri(probability) * spreads, np.nan)
    low = np.nanmin(each, axis=0)
    high = np.nanmax(each, axis=0)
    for _ in range(_HALVINGS if (low < high).any() else 0):
        middle = (low + high) / 2
        with np.errstate(over="ignore"):
            below = (weights * special.ndtr((middle - means) / spreads)).sum(axis=0) < probability
        low = np.where(below, middle, low)
        high = np.where(below, high, middle)
    return (low + high) / 2
