"""Candidate alphas whose variance grows geometrically (section 3.2.1 of the paper)."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._common import TINY, Array, squared_norms
from .._spectrum import Spectrum
from ..filters import FILTERS, Filter

MAX_CANDIDATES = 2000
_FINE_PER_DECADE = 12
# Once the variance has levelled off, alpha falls by this factor a step.
_TAIL_STEP = 4.0
# That goes on until the weakest component is nearly fitted, to this share. One last candidate then
# fits it fully, to the second share.
_NEARLY = 1e-2
_FULLY = 1e-12
# The largest factor by which one step may raise the variance of f under the prediction loss. From
# 3 to 30 the errors in f are alike; without a limit they reach 200 times the estimation loss's.
_MAX_VARIANCE_STEP = 16.0


def check_grid_size(growth: float, theta: float) -> int:
    """The number of steps in which the variance grows by the factor `growth`."""
    steps = int(np.log(max(growth, 1.0)) / np.log(theta))
    if steps > MAX_CANDIDATES:
        raise ValueError(
            f"theta={theta!r} is too near 1: it takes {steps} candidates or more, and the limit "
            f"is {MAX_CANDIDATES}. Use a larger theta; the default is 1.5."
        )
    return steps


def evaluate_ordered(filter: Filter, nodes: Array, alphas: Array) -> Array:
    """``q`` of shape (n_alphas, n_nodes) for decreasing alphas; a user's filter is checked."""
    if len(nodes) == 0:
        return np.zeros((len(alphas), 0))
    q = np.asarray(filter(nodes, alphas[:, None]), dtype=np.float64)
    if type(filter) in FILTERS.values():
        return q
    if q.shape != (len(alphas), len(nodes)):
        fault = f"it must broadcast lam against alpha, but gave the shape {q.shape}"
    elif not np.isfinite(q).all():
        fault = "it gave NaN or inf"
    elif (q < 0).any() or (nodes * q > 1 + 1e-9).any():
        fault = "lam * q must lie between 0 and 1"
    elif (nodes * (q[:-1] - q[1:]) > 1e-9).any():
        fault = "q must not fall as alpha falls"
    else:
        return q
    raise ValueError(f"{filter!r} is not an ordered filter: {fault}.")


def geometric_candidates(
    spectrum: Spectrum, filter: Filter, weights: Array, theta: float, *, paper: bool
) -> Array:
    """Decreasing alphas, down to least squares or the spectrum's floor.

    The variance is ``sum(counts * weights * q**2)``. The first candidate has variance 1 if
    `paper`, and otherwise halves the strongest component, which is free of units.
    """
    nodes = spectrum.nodes
    if len(nodes) == 0:
        return np.ones(1)
    variance = partial(_compute_variance, spectrum, filter, weights)
    first, last = _span(spectrum, filter)
    table = np.geomspace(first, last, int(np.log10(first / last)) + 2)
    evaluate_ordered(filter, nodes, table)
    if paper:
        table = np.r_[first * np.logspace(100, 1, 34), table]
    values = variance(table)
    start = min(1.0, values[-1]) if paper else values[0]
    if paper and values[0] > 1:  # a discrete filter cannot go lower
        start = values[0]
    # The margin keeps targets off the plateau, where alpha would be decided by rounding.
    steps = check_grid_size(0.999 * values[-1] / start, theta)
    targets = start * theta ** np.arange(steps + 1)
    alphas = filter.round_down(_reach(variance, targets, table, values), nodes)
    alphas = alphas[_thin(variance(alphas), (1 + theta) / 2)]
    return np.r_[alphas, _tail(spectrum, filter, alphas[-1], last)]


def limit_variance_steps(
    spectrum: Spectrum, filter: Filter, weights: Array, alphas: Array
) -> Array:
    """Subdivide the steps of `alphas` that raise the variance by over `_MAX_VARIANCE_STEP` (ours).

    The variance is ``sum(counts * weights * q**2)``, here that of f. On an ill-conditioned matrix
    one step in the variance of the predictions can span decades of it. The rule then takes an
    inserted candidate only if its predictions pass the same test as any other's.
    """
    if len(alphas) < 2:
        return alphas
    compute_variance = partial(_compute_variance, spectrum, filter, weights)
    variances = compute_variance(alphas)
    log_variances = np.log(variances)
    n_parts = np.ceil(np.diff(log_variances) / np.log(_MAX_VARIANCE_STEP)).astype(int)
    if not len(steps := np.flatnonzero(n_parts > 1)):
        return alphas
    positions = np.concatenate([k + np.arange(1, n_parts[k]) / n_parts[k] for k in steps])
    targets = np.exp(np.interp(positions, np.arange(len(alphas)), log_variances))
    inserted = filter.round_down(
        _reach(compute_variance, targets, alphas, variances), spectrum.nodes
    )
    # A discrete filter can give several alphas the same estimate.
    inserted_variances, first = np.unique(compute_variance(inserted), return_index=True)
    is_new = ~np.isclose(inserted_variances[:, None], variances, atol=0).any(axis=1)
    return np.union1d(alphas, inserted[first[is_new]])[::-1]


def _compute_variance(spectrum: Spectrum, filter: Filter, weights: Array, alphas: Array) -> Array:
    q = filter(spectrum.nodes, filter.round_down(alphas, spectrum.nodes)[:, None])
    return squared_norms(q * np.sqrt(spectrum.counts * weights))


def fine_candidates(spectrum: Spectrum, filter: Filter) -> Array:
    """Log-spaced alphas from nearly zero fit to least squares, for rules that minimize."""
    if len(spectrum.nodes) == 0:
        return np.ones(1)
    first, last = _span(spectrum, filter)
    steps = np.arange(-3 * _FINE_PER_DECADE, np.log10(first / last) * _FINE_PER_DECADE - 0.01)
    alphas = np.r_[first * 10 ** (-steps / _FINE_PER_DECADE), last]
    return np.unique(filter.round_down(alphas, spectrum.nodes))[::-1]


def _span(spectrum: Spectrum, filter: Filter) -> tuple[float, float]:
    """The alphas that halve the strongest component, and that fit the weakest fully."""
    nodes = spectrum.nodes
    table = nodes[0] * _TAIL_STEP ** np.arange(40.0, -100.0, -1.0)
    factors = nodes[[0, -1]] * evaluate_ordered(filter, nodes[[0, -1]], table)
    if factors[-1, 0] < 0.5:
        raise ValueError(
            f"{filter!r} is not an ordered filter: lam * q must tend to 1 as alpha tends to 0."
        )

    def strongest(alphas: Array) -> Array:
        return nodes[0] * filter(nodes[:1], alphas[:, None])[:, 0]

    half = _reach(strongest, np.array([0.5]), table, factors[:, 0])
    first = float(filter.round_down(half, nodes)[0])
    last = table[np.argmax(factors[:, 1] >= factors[-1, 1] - _FULLY)]
    return first, min(first, max(last, spectrum.floor))


def _tail(spectrum: Spectrum, filter: Filter, start: float, last: float) -> Array:
    """Candidates after `start`: the variance has levelled off, but the bias still falls."""
    nodes = spectrum.nodes
    steps = np.arange(np.log(max(start / last, 1.0)) / np.log(_TAIL_STEP) + 1e-9)
    alphas = filter.round_down(np.r_[start * _TAIL_STEP**-steps, last], nodes)
    missing = 1 - nodes[-1] * filter(nodes[-1:], alphas[:, None])[:, 0]
    near = min(int((missing > _NEARLY).sum()), len(alphas) - 1)
    end = alphas[-1:] if missing[near] > 10 * _FULLY else alphas[:0]
    alphas = np.unique(np.r_[alphas[: near + 1], end])[::-1]
    return alphas[alphas < start * (1 - 1e-6)]


def _thin(variances: Array, least_ratio: float) -> list[int]:
    """Drop what a discrete filter's jumps have left too close to its predecessor."""
    kept = [0]
    for index in range(1, len(variances)):
        if variances[index] >= least_ratio * variances[kept[-1]]:
            kept.append(index)
    return kept


def _reach(
    function: Callable[[Array], Array], targets: Array, table: Array, values: Array
) -> Array:
    """For each target, the largest alpha at which a falling, maybe stepped, `function` reaches it.

    `values` are the function's on the decreasing `table`. This is the Illinois method on log
    scales; SciPy's vectorized root finder alone would take longer than a small fit.
    """

    def excess(value: Array, target: Array) -> Array:
        return np.log(np.maximum(value / target, TINY))

    tolerance = 1e-11
    reached = np.maximum.accumulate(values)
    after = np.minimum(np.searchsorted(reached, targets * (1 - tolerance)), len(table) - 1)
    before = np.maximum(after - 1, 0)

    low = table[after]
    high = table[before]
    at_low = excess(values[after], targets)
    at_high = excess(values[before], targets)
    active = np.flatnonzero((after > 0) & (at_low > tolerance))
    moved_low = np.zeros(len(targets))
    for iteration in range(100):
        if len(active) == 0:
            break
        # What has not converged in a dozen steps is a jump, which only bisection finds.
        share = at_low[active] / (at_low[active] - at_high[active]) if iteration < 12 else 0.5
        trial = low[active] * (high[active] / low[active]) ** share
        at_trial = excess(function(trial), targets[active])
        enough = at_trial >= -tolerance
        up = active[enough]
        down = active[~enough]
        at_high[up[moved_low[up] > 0]] /= 2
        at_low[down[moved_low[down] < 0]] /= 2
        low[up] = trial[enough]
        at_low[up] = at_trial[enough]
        moved_low[up] = 1
        high[down] = trial[~enough]
        at_high[down] = at_trial[~enough]
        moved_low[down] = -1
        active = active[(abs(at_trial) > tolerance) & (high[active] > low[active] * (1 + 1e-9))]
    return low
