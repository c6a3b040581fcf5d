"""On a grid, f may be far smoother along one axis than along another (not in the paper)."""

from dataclasses import replace
from functools import cache as memoize

import numpy as np

from .._cache import Cache
from .._common import Array
from .._problem._neighbor_graph import MIN_AXIS_LENGTH
from ._comparison import best_scale
from ._components import Components, Diagonals, Rows
from ._family import Prior

# An axis's differences are multiplied by a power of this factor, up to the largest power.
_STEP = 10**0.5
_MOST_STEPS = 6
# Any photograph has a grain that a million pixels prove, and following it gains nothing. So the
# axes must be this many steps apart, and the deviance must fall by the margin.
_FEWEST_STEPS = 2
_MARGIN = 20.0
_PRIORS = Prior(1, 1.0), Prior(2, 1.0)


def with_strength_per_axis(
    components: Rows | Diagonals, sigma: Array | None, cache: Cache
) -> Components:
    """The `components`, on a domain that is smoother along some axes if the evidence is plain."""
    domain = components.domain
    axes = [axis for axis, size in enumerate(domain.shape) if size >= MIN_AXIS_LENGTH]
    if len(axes) < 2:
        return components
    # A sample of modes stands for them all here, since the axes differ mostly in the fast ones.
    whole = (
        replace(components, is_weighted=True) if isinstance(components, Diagonals) else components
    )

    def stretched(which: Rows | Diagonals, steps: tuple[int, ...]) -> Components:
        factors = tuple(float(_STEP**step) for step in steps)
        return replace(which, domain=replace(domain, axis_scales=factors))

    @memoize
    def deviance(steps: tuple[int, ...]) -> float:
        spectra = stretched(whole, steps).spectra(_PRIORS, cache)
        return min(float(best_scale(each, sigma)[0].mean()) for each in spectra)

    def around(steps: tuple[int, ...]) -> list[tuple[int, ...]]:
        moves = np.eye(len(steps), dtype=int)[axes]
        near = np.r_[[steps], steps + moves, steps - moves]
        near -= near.min(axis=1, keepdims=True)
        return [tuple(row) for row in near.tolist() if max(row) <= _MOST_STEPS]

    isotropic = steps = (0,) * len(domain.shape)
    while (best := min(around(steps), key=deviance)) != steps:
        steps = best
    is_plain = max(steps) >= _FEWEST_STEPS and deviance(steps) + _MARGIN < deviance(isotropic)
    return stretched(components, steps) if is_plain else components
