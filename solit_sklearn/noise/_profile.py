"""A noise level that varies along the record or with the signal (not in the paper).

The residuals of a pilot fit are taken as normal. Each model of their variances is scored by its
deviance, plus a price for what it has fitted.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._common import TINY, Array, is_smooth

ALONG_RECORD = "record"
WITH_SIGNAL = "signal"
WITH_FEATURES = "features"
#: With more degrees of freedom than this for each sample, a fit leaves more signal than noise in
#: its residuals.
MOST_FITTED = 0.5
# A square counts for at most this many times its variance, so that outliers do not pass for a
# level.
_CLIPPED = 9.0
# That is repeated so many times, as the variances settle.
_PASSES = 3
# The price in deviance of a dependence on the signal; and of each change of level along the record,
# to which the log of the number of samples is added. White noise pays it once in 1,000 draws.
_PRICE = 13.0
# Among very many samples, the least trace of the signal would be significant. So a model must also
# gain this much for each sample, as two levels do that differ by a factor of two.
_PER_SAMPLE = 0.2
#: Neighbouring second differences are correlated, so each is worth this many independent values.
SECOND_DIFFERENCE_WORTH = 0.5
# A stretch of one level has at least so many samples.
_SHORTEST = 5
# In a table it needs more, since outliers draw their own fitted values to the ends of the order.
# Taking them for a level can cost a thousandfold.
_SHORTEST_IN_TABLE = 25
# The variance may be ``abs(signal)**power`` over its mean, plus one of these floors. Below the
# last, a few samples would get nearly all the weight.
_POWERS = 1, 2
_FLOORS = 1.0, 0.3, 0.1, 0.03, 0.01, 0.003
# They are compared on at most so many of the samples.
_SAMPLE = 10_000


#: What a table's fit would predict from other rows of samples, and its degrees of freedom.
Smoother = tuple[Callable[[Array], Array], float]


class Profile(NamedTuple):
    """Each sample's variance over their mean, and what it follows, if anything."""

    variances: Array
    follows: str | None


def fit_profile(
    residuals: Array,
    counted: Array,
    signal: Array,
    shape: tuple[int, ...],
    is_ordered: bool,
    smoother: Smoother | None = None,
) -> Profile:
    """The likeliest profile on samples of this `shape`, from arrays with a row for each target.

    The `residuals` would have one variance if the noise had. Only the `counted` ones are used.
    """
    residuals, counted, signal = (each.reshape(-1, *shape) for each in (residuals, counted, signal))
    worth = 1.0
    if is_ordered and signal.shape[-1] >= _SHORTEST and is_smooth(signal):
        # Second differences remove what the fit has missed of the signal, and most of any
        # autocorrelation.
        residuals = ndimage.convolve1d(residuals, np.array([1, -2, 1]) / np.sqrt(6))
        counted = ndimage.minimum_filter1d(counted, 3, mode="constant")
        worth = SECOND_DIFFERENCE_WORTH
    if not (residuals * counted).any():
        return Profile(np.ones(shape), None)
    # Targets are taken to share a profile, but not a level, nor to be independent.
    squares = residuals**2 * counted
    squares /= squares.mean(axis=tuple(range(1, squares.ndim)), keepdims=True) + TINY
    squares = squares.sum(axis=0) / np.maximum(counted.sum(axis=0), 1)
    counts = worth * counted.mean(axis=0)
    mean = signal.mean(axis=0)
    signal = abs(signal).mean(axis=0)
    level = common_level(squares, counts)
    profile = Profile(np.full(squares.shape, level), None)
    # A table's rows may come in any order, so its steps are sought along the fitted values.
    order = None if is_ordered or len(shape) > 1 else np.argsort(mean, kind="stable")
    along_fit = [_along_fit(squares, counts, *smoother)] if smoother else []
    for _ in range(_PASSES):
        clipped = np.minimum(squares, _CLIPPED * profile.variances) + 1e-9 * level
        models = [*_models(clipped, counts, signal, order), *along_fit]
        scores = [price + _deviance(clipped, counts, each.variances) for price, each in models]
        profile = models[int(np.argmin(scores))][1]
        if profile.follows is None:
            return Profile(np.ones(squares.shape), None)
    return profile._replace(variances=profile.variances / profile.variances.mean())


def common_level(squares: Array, counts: Array) -> float:
    """The mean square, with the largest clipped as in Huber's estimate of scale."""
    if not counts.any():
        return 1.0
    level = np.average(squares, weights=counts)
    before = np.inf
    while level < 0.95 * before and level > TINY:
        before = level
        level = np.average(np.minimum(squares, _CLIPPED * level), weights=counts)
    return float(level) + TINY


def _deviance(squares: Array, counts: Array, variances: Array) -> float:
    return float(np.sum(counts * (squares / variances + np.log(variances))))


def _models(
    squares: Array, counts: Array, signal: Array, order: Array | None
) -> Iterator[tuple[float, Profile]]:
    """Each model at its best scale, with its price. Steps follow any `order`, or the record."""

    def scaled(variances: Array) -> Array:
        return variances * np.average(squares / variances, weights=counts)

    least = _PER_SAMPLE * counts.sum()
    yield 0.0, Profile(scaled(np.ones(squares.shape)), None)
    price = _PRICE + np.log(counts.sum())
    variances = np.empty(squares.shape)
    places = slice(None) if order is None else order
    shortest = _SHORTEST if order is None else _SHORTEST_IN_TABLE
    if changes := _segment(squares[places], counts[places], variances, price, shortest):
        variances[places] = variances.copy()
        follows = ALONG_RECORD if order is None else WITH_SIGNAL
        yield max(changes * price, least), Profile(variances, follows)
    if signal.any():
        size = abs(signal) / abs(signal).max()
        some = slice(None, None, signal.size // _SAMPLE + 1)
        few = [each.ravel()[some] for each in (squares, counts + TINY, size)]

        def shaped(size: Array, power: int, floor: float) -> Array:
            return size**power / (np.mean(size**power) + TINY) + floor

        def deviance(model: tuple[int, float]) -> float:
            variances = shaped(few[2], *model)
            scale = np.average(few[0] / variances, weights=few[1])
            return float(few[1] @ np.log(scale * variances))

        best = min(product(_POWERS, _FLOORS), key=deviance)
        yield max(_PRICE, least), Profile(scaled(shaped(size, *best)), WITH_SIGNAL)


def _along_fit(
    squares: Array, counts: Array, smooth: Callable[[Array], Array], dof: float
) -> tuple[float, Profile]:
    """The log of the variance as a function of the features, like y itself; with its price."""
    is_counted = (counts > 0) & (squares > 0)
    logs = np.log(squares + 1e-3 * np.median(squares[is_counted]))
    logs = is_counted * (logs - logs[is_counted].mean())
    variances = np.exp(smooth(logs.reshape(1, -1)).reshape(squares.shape))
    variances *= common_level(squares / variances, counts)
    price = _PRICE + np.log(counts.sum()) * dof
    return max(price, _PER_SAMPLE * counts.sum()), Profile(variances, WITH_FEATURES)


def _segment(squares: Array, counts: Array, variances: Array, price: float, shortest: int) -> int:
    """Binary segmentation: fill `variances` with a level for each box, and count the cuts."""
    total = np.sum(counts * squares)
    size = counts.sum()
    best = max(price, _PER_SAMPLE * size), -1, 0  # the gain, the axis and the place
    for axis in range(squares.ndim):
        others = tuple(other for other in range(squares.ndim) if other != axis)
        sums = (counts * squares).sum(axis=others).cumsum()[:-1]
        sizes = counts.sum(axis=others).cumsum()[:-1]
        if len(cuts := np.flatnonzero((sizes >= shortest) & (size - sizes >= shortest))):
            sides = (sums[cuts], sizes[cuts]), (total - sums[cuts], size - sizes[cuts])
            gains = size * np.log(total / size) - sum(n * np.log(s / n) for s, n in sides)
            best = max(best, (gains.max(), axis, cuts[gains.argmax()] + 1))
    if best[1] < 0:
        variances[...] = total / size
        return 0
    split = (np.split(each, [best[2]], best[1]) for each in (squares, counts, variances))
    return 1 + sum(_segment(s, c, v, price, shortest) for s, c, v in zip(*split, strict=True))
