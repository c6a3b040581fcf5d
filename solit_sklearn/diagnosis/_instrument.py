"""Flaws of an instrument that a fit turns into features of f, leaving little in its residuals."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from .._common import TINY, Array
from .._problem._problem_type import ProblemType
from ..exceptions import MisfitWarning
from ..linear._estimate import Estimate
from ..noise_models._held_out import smoothed
from ..operators import Convolution

# Stripes are reported if they hold this share of the residuals' energy, beyond chance.
_STRIPED = 0.02
# A scan has at least so many views and pixels. So many of the pixels are examined.
_FEW = 8


def started_earlier(estimate: Estimate) -> Iterator[Warning]:
    """A warning if a causal system that is taken to start at rest plainly did not."""
    problem = estimate.problem
    operator = problem.forward.operator
    is_series = isinstance(operator, Convolution) and len(operator.input_shape) == 1
    if not (is_series and operator.boundary == "zero" and problem.forward.X is None):
        return
    is_low_pass = abs(operator.psf.sum()) > abs(operator.psf).sum() / 2
    if problem.samples.intercept or not (is_low_pass and problem.sample_mask[0]):
        return
    # From rest, y can only rise as the response to a step does, or fall back after an impulse.
    rise = abs(operator @ np.ones(operator.shape[1]))
    y = abs(problem.samples.y[0])
    settled = y[problem.sample_mask[: len(y)] & (rise >= 0.9 * rise.max())]
    is_early = rise[0] < 0.3 * np.median(rise) and y[0] > 10 * estimate.choice.misfit.white_sigma[0]
    if is_early and len(settled) and y[0] / 2 < np.median(settled) < 2 * y[0]:
        yield MisfitWarning(
            "y starts at its usual level, but boundary='zero' takes f for zero before that, so the "
            "estimate's first values are wild. Use boundary='unknown'."
        )


def stripes(estimate: Estimate) -> Iterator[Warning]:
    """Under ``noise="auto"``, a warning if some of a detector's pixels are off in every view."""
    fit = estimate.linear
    problem = fit.problem
    is_convolution = isinstance(problem.forward.operator, Convolution)
    is_scan = problem.type is not ProblemType.REGRESSION and not is_convolution
    if not (fit.model.noise.is_auto and is_scan and problem.n_real_components == 1):
        return
    weights = problem.sample_mask if problem.samples.weights is None else problem.samples.weights
    y = problem.samples.y[:1]
    roots = np.sqrt(weights)
    if not (period := _period(roots * (y - fit.predicted())[0])):
        return
    # What the fit has smoothed away of a round object repeats too. A far rougher fit leaves only
    # what no f explains, and each suspect's offset is tested on that.
    rough = partial(smoothed, fit, share_of_alpha=0.01)
    residuals = roots * (y - rough(y))[0]
    suspects = np.argsort(-abs(residuals.reshape(-1, period).sum(axis=0)))[:_FEW]
    offsets = 1.0 * (np.arange(len(residuals)) % period == suspects[:, None])
    is_off = _significant(roots * (offsets - rough(offsets)), residuals / fit.usable_sigma[0])
    if is_off.any():
        yield MisfitWarning(
            f"The residuals repeat every {period} samples, as from a detector's stripes, which "
            "leave rings in the estimate. Give sample_weight=0 to each sample i with "
            f"i % {period} in {sorted(suspects[is_off].tolist())}."
        )


def _significant(patterns: Array, values: Array) -> Array:
    """Which rows of `patterns` forward selection finds in `values`, at five standard deviations."""
    found = np.full(len(patterns), False)
    while True:
        units = patterns / (np.linalg.norm(patterns, axis=1, keepdims=True) + TINY)
        sizes = abs(units @ values) * ~found
        if sizes[best := sizes.argmax()] < 5:
            return found
        found[best] = True
        direction = units[best]
        patterns = patterns - np.outer(patterns @ direction, direction)


def _period(residuals: Array) -> int | None:
    """The length of a view, if the views share much of their residuals."""
    size = len(residuals)
    lengths = np.arange(_FEW, size // _FEW + 1)
    best, most = None, _STRIPED
    for length in lengths[size % lengths == 0].tolist():
        means = residuals.reshape(-1, length).mean(axis=0)
        share = np.mean(means**2) / (np.mean(residuals**2) + TINY)
        excess = share - special.chdtri(length, 1e-6) / size
        if excess > most:
            best, most = length, excess
    return best
