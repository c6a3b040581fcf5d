"""The linear fit, after choosing its quadratic penalty if that is open."""

import numpy as np

from .._common import TINY, Array
from .._problem._linear_problem import LinearProblem
from .._problem._problem_type import ProblemType
from ..linear._estimate import Estimate
from ..linear._fit import choose_without_penalty, fit_linear
from ..linear._model import Model
from ..linear._params import Params
from ..noise._outliers import robust_scale
from ._auto_penalty import choose_penalty, interpolates
from ._blocks import weigh_blocks
from ._serial import with_alpha_for_correlation

# Residuals are heavy-tailed if their median size gives under this share of sigma.
_HEAVY_TAILS = 0.7
# The median then gives sigma. That takes so many rounds, as ever less of the edges is left in them.
_ROBUST_ROUNDS = 3
# On an image a second fit is costly. So a smooth prior is checked only if it finds this many times
# the white noise, as when it takes stars for errors. Checking the others gains nothing on average.
_FAR_MORE_NOISE = 3.0


def fit_quadratic(params: Params, model: Model, problem: LinearProblem) -> Estimate:
    """Choose the penalty if that is open, then alpha, and solve."""
    if model.penalty_is_open:
        problem = problem.with_penalty(None)
        model = (weigh_blocks if params.blocks else choose_penalty)(params, model, problem)
    estimate = with_alpha_for_correlation(fit_linear(params, model, problem))
    if _takes_edges_for_noise(estimate):
        for _ in range(_ROBUST_ROUNDS):
            robust = model.with_learned_sigma(_robust_sigma(estimate))
            estimate = fit_linear(params, robust, estimate.problem)
    return estimate


def without_smooth_prior(fit: Estimate) -> Estimate | None:
    """The fit that ``penalty="auto"`` has to beat; None if it chose no prior, or needs no check."""
    problem = fit.problem
    if fit.params.blocks or not problem.is_penalized:
        return None
    if fit.choice.is_solver_limited:  # The solver, and not the prior, determines the residual.
        return None
    if fit.is_serial is not None and fit.is_serial.all():  # it has won by Mallows' criterion
        return None
    if problem.type is ProblemType.INVERSE_PROBLEM and len(problem.sample_shape) > 1:
        plain = fit.model.unpenalized
        if plain is None or (fit.usable_sigma < _FAR_MORE_NOISE * plain.white_sigma).all():
            return None
    model = fit.model.with_penalty(None).with_learned_sigma(None)
    baseline = fit_linear(fit.params, model, problem)
    if interpolates(problem, baseline.spectrum, baseline.choice):  # Its residual is always zero.
        return None
    return baseline


def replace_rejected_prior(smooth: Estimate, baseline: Estimate) -> Estimate:
    """Return the fit to use if `smooth` has a significantly larger residual than `baseline`.

    That is `baseline`, unless it shrinks an image's unobserved margin to zero from a bright level,
    which rings. The smooth prior is then kept, with the baseline's sigma.
    """
    problem = smooth.problem
    has_margin = len(problem.sample_shape) > 1 and problem.shape[0] < problem.shape[1]
    is_bright = abs(problem.data.mean(axis=1)) > problem.data.std(axis=1)
    has_model_error = baseline.choice.misfit.reported.any()  # Only its fit allows for that.
    if has_model_error or not (has_margin and is_bright.any()):
        return baseline
    model = smooth.model.with_learned_sigma(baseline.usable_sigma)
    return fit_linear(smooth.params, model, problem)


def _takes_edges_for_noise(fit: Estimate) -> bool:
    """Whether a prior that the estimator chose has left edges or spikes in one target's residual.

    They make it heavy-tailed. So do outliers, but a fit without a penalty can tell those from f,
    unless the operator is so mild that it cannot tell any noise. Missing this can cost hundreds
    of times the error in denoising.
    """
    params = fit.params
    problem = fit.problem
    noise = fit.choice.noise
    is_own_prior = params.penalty_name and params.is_tikhonov and problem.is_penalized
    is_estimated = fit.model.noise.estimates_sigma and not (
        noise.is_known or fit.model.noise.is_auto
    )
    if not (is_own_prior and is_estimated and len(problem.data) == 1):
        return False
    if fit.spectrum.residual_dof[0] > 0.5 or noise.unidentifiable[0]:
        return False
    if _robust_sigma(fit)[0] > _HEAVY_TAILS * fit.usable_sigma[0]:
        return False
    _, unpenalized = choose_without_penalty(params, fit.model, problem)
    return bool(unpenalized.noise.unidentifiable[0])


def _robust_sigma(fit: Estimate) -> Array:
    """From the median residual, over what noise of size 1 would leave."""
    problem = fit.problem
    spectrum = fit.spectrum
    alpha = fit.choice.alpha
    residual = (problem.data[0] - problem.matrix @ fit.coef[0])[problem.sample_mask]
    left = spectrum.counts @ (alpha / (spectrum.nodes + alpha)) ** 2 / len(residual)
    return np.array([robust_scale(residual) / np.sqrt(left + TINY)])
