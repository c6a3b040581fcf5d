"""The likeliest of a family of operators, and which others the data allow (not in the paper)."""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
lazy from scipy import optimize

from .._common import TINY, Array
from ..priors._operators import ByPeriodogram, Exactly

# For one, two and three parameters: the points of the first grid along each, and how many of its
# best are refined. A kernel with zeros in its spectrum gives narrow minima.
_GRIDS = {1: (45, 2), 2: (21, 3), 3: (8, 3)}
_CURVE_POINTS = 17
# Values within this deviance of the best are allowed, as for 95% of a chi-square.
ALLOWED = 3.84
# An interval's ends are sought in steps that grow from this share of the range, by this factor.
_FIRST_STEP = 0.008
_GROWTH = 1.5


class Tried(NamedTuple):
    """The first of the `values`, which have a row for each operator, is the likeliest."""

    values: Array
    #: Over that of the likeliest.
    deviances: Array


def search(
    evidence: ByPeriodogram | Exactly, build: Callable[[Array], Any], ranges: Array
) -> Tried:
    """`build` makes an operator from its values, and `ranges` has a row (low, high) for each."""
    is_scale = ranges[:, 0] > 0
    ends = ranges.astype(float)
    ends[is_scale] = np.log(ends[is_scale])

    def values_at(point: Array) -> Array:
        """From a point of the unit cube. Sizes are spread evenly over their logarithms."""
        between = ends[:, 0] + point * (ends[:, 1] - ends[:, 0])
        return np.clip(np.where(is_scale, np.exp(between * is_scale), between), *ranges.T)

    def deviance(point: Array, is_rough: bool = False) -> float:
        return evidence.deviance(build(values_at(point)), evidence.usual_softness, is_rough)

    def refined(start: Array, step: float, is_rough: bool) -> Any:
        inwards = np.diag(np.where(start > 0.5, -step, step))
        options = {
            "initial_simplex": start + np.r_[0 * inwards[:1], inwards],
            "xatol": 5e-3 if is_rough else 2e-3,
            "fatol": np.inf,
        }
        bounds = [(0, 1)] * len(start)
        return optimize.minimize(
            deviance, start, (is_rough,), "Nelder-Mead", bounds=bounds, options=options
        )

    def at_best_softness(point: Array) -> float:
        operator = build(values_at(point))
        least = evidence.deviance(operator, evidence.usual_softness)
        if least < best.fun + ALLOWED or not evidence.most_softness:
            return least
        most = evidence.most_softness
        softened = optimize.minimize_scalar(
            lambda softness: evidence.deviance(operator, softness),
            bounds=(0, most),
            options={"xatol": 0.02 if evidence.usual_softness else most / 1000},
        )
        return min(least, softened.fun)

    def curves(through: Array) -> dict[tuple[float, ...], float]:
        places = product(np.eye(len(ranges)), np.linspace(0, 1, _CURVE_POINTS))
        points = (np.where(axis, place, through) for axis, place in places)
        return {tuple(point): deviance(point) for point in points}

    count, n_starts = _GRIDS[len(ranges)]
    grid = np.array(list(product(np.linspace(0, 1, count), repeat=len(ranges))))
    rough = [deviance(point, True) for point in grid]
    starts = (refined(each, 0.5 / count, True) for each in grid[np.argsort(rough)[:n_starts]])
    start = min(starts, key=lambda found: found.fun).x
    evidence.calibrate(build(values_at(start)))
    best = refined(start, 0.02, False)
    if (is_at_end := (abs(best.x - 0.5) > 0.495) & ~is_scale).any():  # an angle has no ends
        other = refined(np.where(is_at_end, 1 - best.x, best.x), 0.02, False)
        best = min(best, other, key=lambda found: found.fun)

    # The curves along the parameters may show a better minimum.
    along = curves(best.x)
    if min(along.values()) < best.fun:
        best = refined(np.array(min(along, key=along.__getitem__)), 0.02, False)
        along = curves(best.x)

    tried = {tuple(best.x): best.fun}
    for axis, side in product(np.eye(len(ranges)), (-1, 1)):
        distance = _FIRST_STEP
        while tuple(point := np.clip(best.x + side * distance * axis, 0, 1)) not in tried:
            tried[tuple(point)] = at_best_softness(point)
            if (rise := tried[tuple(point)] - best.fun) > ALLOWED:
                end = best.x + (point - best.x) * np.sqrt(ALLOWED / rise)  # as on a parabola
                tried[tuple(end)] = best.fun + ALLOWED * (1 - 1e-6)
                break
            distance *= _GROWTH
    tried |= {point: each for point, each in along.items() if point not in tried}
    values = np.array([values_at(np.array(point)) for point in tried])
    deviances = np.array(list(tried.values())) - best.fun
    # With another softness some are likelier still, but that is no reason to prefer them.
    return Tried(values, np.r_[0, np.maximum(deviances[1:], TINY)])
