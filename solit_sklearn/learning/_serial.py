"""A table in time order, whose errors are serially correlated (not in the paper).

Cross-validation and the evidence take the slow part of such errors for signal. Mallows' criterion
``RSS + 2 trace(H S)``, for the hat matrix H and the errors' covariance S, does not. The fit itself
stays unweighted: whitening would rest it on the fast modes, where a model of lags is least true.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage
from sklearn.utils import gen_batches

from .._cache import Cache
from .._common import TINY, Array
from .._linalg.dense._svd import Expansion
from .._problem._linear_problem import LinearProblem
from .._problem._problem_type import ProblemType
from ..linear._estimate import Estimate
from ..linear._model import Model
from ..linear._params import Params
from ..noise._check import serial_correlation
from ..priors._components import Rows
from ..priors._family import Prior

# The residuals' lag-1 correlation must be this large, and so many standard deviations from chance.
_LEAST_CORRELATION = 0.3
_SIGNIFICANT = 4.0
# Without a penalty it matters only if the features are slow too, so that the fit meets this many
# times the mean noise.
_LEAST_EXCESS = 1.2
# The periodogram is smoothed over this many times the root of its length, as is usual.
_BANDWIDTH = 0.4
# For each prior, alpha is sought among these shares of the largest eigenvalue.
_ALPHAS = np.logspace(1, -14, 121)
# So many components are taken through the forward map at a time.
_BATCH = 64


def allows_for_correlation(params: Params, model: Model, problem: LinearProblem) -> bool:
    is_white = model.noise.estimates_sigma and model.noise.known_sigma is None
    is_plain = (
        problem.y is not None
        and problem.n_real_components == 1
        and not problem.whitening.is_correlated
    )
    is_ours = params.is_refined and params.is_tikhonov and problem.type is ProblemType.REGRESSION
    is_ours = is_ours and (problem.forward.has_ordered_rows or model.noise.is_auto)
    # A wide table's fit can follow any error, so its residuals say too little of them.
    return is_white and is_plain and is_ours and problem.shape[1] < problem.dof.min()


def noise_power(problem: LinearProblem, coef: Array, dof: Array) -> tuple[Array, Array] | None:
    """Each target's on each cosine mode of the rows, and whether it is correlated; None if none."""
    residuals = problem.data - (problem.matrix @ coef.T).T
    energy = np.einsum("ij,ij->i", residuals, residuals)
    flags = np.einsum("ij,ij->i", residuals[:, 1:], residuals[:, :-1]) > _LEAST_CORRELATION * energy
    for target in np.flatnonzero(flags):
        correlation, evidence = serial_correlation(residuals[target], problem.sample_mask, 0)
        flags[target] = correlation > _LEAST_CORRELATION and evidence > _SIGNIFICANT
    if not flags.any():
        return None
    size = residuals.shape[1]
    power = fft.dct(residuals, norm="ortho") ** 2 * size / np.maximum(problem.dof - dof, 1)[:, None]
    return ndimage.gaussian_filter1d(power, _BANDWIDTH * np.sqrt(size)), flags


def with_alpha_for_correlation(fit: Estimate) -> Estimate:
    """The same fit, unless it is of such a table. That needs a factorization."""
    problem = fit.problem
    solution = fit.decomposition.solution
    applies = allows_for_correlation(fit.params, fit.model, problem) and not fit.request.has_alpha
    if not (applies and solution.expansion_size < np.inf and len(fit.spectrum.nodes)):
        return fit
    if (found := noise_power(problem, fit.coef, fit.effective_dof)) is None:
        return fit
    power, flags = found
    expansion = solution.to_expansion()
    assert isinstance(expansion, Expansion)
    values = expansion.eigenvalues
    directions = expansion.basis[: len(values)] / values[:, None]
    batches = gen_batches(len(values), _BATCH)
    modes = (fft.dct((problem.matrix @ directions[at].T).T, norm="ortho") for at in batches)
    noise = np.hstack([power @ each.T**2 for each in modes])

    choice = fit.choice
    shifted_values = values + choice.alpha[:, None]
    kept = values / shifted_values + TINY
    excess = np.average(noise, axis=1, weights=kept) / power.mean(axis=1)
    if not (flags := flags & (problem.is_penalized | (excess > _LEAST_EXCESS))).any():
        return fit
    risk = _risk(values, expansion.coefficients[:, : len(values)] ** 2, noise, choice.alphas)
    if fit.params.shares_alpha:
        risk = risk.sum(axis=0, keepdims=True)
        flags = np.full(len(flags), flags.mean() > 0.5)
    risk[:, choice.alphas < min(fit.decomposition.min_accurate_alpha, choice.alpha.min())] = np.inf
    choice = replace(choice, index=np.where(flags, risk.argmin(axis=1), choice.index))
    dof = fit.effective_dof - fit.penalized_dof + fit.spectrum.effective_dof(choice.alpha)
    coef = solution.solve(choice.filter, choice.alpha[:, None]).coef[:, 0]
    return replace(fit, choice=choice, coef=coef, effective_dof=dof, is_serial=flags)


def covariances(components: Rows, power: Array) -> Array:
    """Of each target's noise, among components that were sampled from the problem's matrix."""
    assert components.directions is not None
    modes = fft.dct(components.directions.T, norm="ortho")
    return np.array([modes * each @ modes.T for each in power])


def least_risks(components: Rows, noise: Array, priors: Sequence[Prior], cache: Cache) -> Array:
    """For each prior and target, in units of `noise_in_fit`."""
    pairs = components.decomposed(priors, cache)
    risks = np.array([_at_best_alpha(components, noise, *pair)[0] for pair in pairs])
    return risks / noise_in_fit(components, noise, cache)


def noise_in_fit(components: Rows, noise: Array, cache: Cache) -> Array:
    """Each target's mean variance of the noise in the components that ridge regression fits."""
    return _at_best_alpha(components, noise, *components.decomposed([Prior()], cache)[0])[1]


def _at_best_alpha(
    components: Rows, noise: Array, left: Array, singular: Array
) -> tuple[Array, Array]:
    values = singular**2
    variances = np.sum(left * (noise @ left), axis=1)
    alphas = _ALPHAS * values.max() + TINY
    risk = _risk(values, (components.coefficients @ left) ** 2, variances, alphas)
    kept = values / (values + alphas[risk.argmin(axis=1), None]) + TINY
    return risk.min(axis=1), np.average(variances, axis=1, weights=kept)


def _risk(eigenvalues: Array, energy: Array, noise: Array, alphas: Array) -> Array:
    """Mallows' criterion for each target and alpha, less that of predicting zero."""
    shifted_eigenvalues = eigenvalues + alphas[:, None]
    kept = eigenvalues / shifted_eigenvalues
    return energy @ (kept * (kept - 2)).T + 2 * noise @ kept.T
