"""``noise="auto"``: propose to remove gross errors, and then to whiten the noise that is left."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._common import Array
from .._linalg._solvers import decompose
from .._problem._autocorrelation import build_imputation_matrix
from .._problem._definition import ProblemDefinition, Samples
from .._problem._neighbor_graph import MIN_AXIS_LENGTH
from .._problem._problem_type import ProblemType
from ..learning._quadratic import fit_quadratic
from ..linear._estimate import Estimate, Proposal
from ..linear._model import Model, Step
from ..linear._noise_model import NoiseModel
from ..linear._params import Params
from ..noise._check import serial_correlation
from ..noise._learned import LearnedNoise
from ..operators import Convolution
from ..priors._autocorrelation import AutocorrelationEvidence
from ._gross_errors import clean, residuals_and_profile

# Up to so many standard deviations, an outlier in a real table is as often part of a heavy tail.
# These include this share of the signal, since a linear model of a table is only roughly true.
_BLUNDER = 15.0
_MODEL_ERROR = 0.1
# Such outliers are kept if they hold this many times their share of the signal's energy: they are
# then the largest cases, and not chance.
_STRONG_SIGNAL = 4.0
# The evidence for correlation is computed only if the residuals hint at one, by so many standard
# deviations.
_HINT_DEVIATIONS = 1.5
# Variances that differ by more than this factor are those of rounded or compressed samples, or of
# counts that are mostly zero. Weighting by them would smooth all of f away.
_MOST_VARIANCE_RATIO = 1e5


@dataclass(frozen=True, eq=False)
class AutoNoise(NoiseModel):
    """The rule sees white noise, once the weights and the autocorrelation have been applied."""

    name = "auto"
    is_auto = True
    reads_residuals = True

    def check(self, task: ProblemDefinition) -> None:
        if task.forward.is_lazy:
            raise ValueError("noise='auto' cannot be used with a Dask array. Pass X.compute().")


def white_noise(fit: Estimate) -> Estimate:
    """The same fit, with the record that nothing has been found."""
    return with_findings(fit, LearnedNoise(np.full(fit.problem.samples.y.shape, False)))


def without_gross_errors(model: Model, white: Estimate) -> Proposal | None:
    """None if there are no outliers and no hum. Each fit starts from `model` again."""
    fit, outliers, hum = clean(model, white)
    if hum is None and not outliers.any():
        return None
    estimate = with_findings(fit, LearnedNoise(outliers, hum=hum))
    if white.problem.type is ProblemType.INVERSE_PROBLEM:
        return Proposal(Step.OUTLIERS, estimate)
    samples = white.problem.samples
    weights = 1 if samples.weights is None else samples.weights
    fitted = fit.predicted()
    signal = weights * (fitted - fitted.mean(axis=1, keepdims=True)) ** 2
    variances = fit.usable_sigma[:, None] ** 2 + _MODEL_ERROR**2 * signal
    if (weights * (samples.y - fitted) ** 2 > _BLUNDER**2 * variances)[outliers].any():
        return Proposal(Step.BLUNDERS, estimate)
    holds_signal = signal[outliers].mean() > _STRONG_SIGNAL * signal.mean()
    return None if holds_signal else Proposal(Step.OUTLIERS, estimate)


def whitened(model: Model, white: Estimate) -> Iterator[Proposal]:
    """None, one or two: with the likeliest autocorrelation, and with the levels alone."""
    problem = white.problem
    samples = problem.samples
    kept = problem.sample_mask
    found = white.model.noise.found
    assert found is not None
    given = np.ones(len(kept)) if samples.weights is None else samples.weights
    residuals, profile = residuals_and_profile(white, samples.y, given, found.outliers)
    is_extreme = profile.variances.max() > _MOST_VARIANCE_RATIO * profile.variances.min()
    if is_extreme or max(problem.sample_shape) < MIN_AXIS_LENGTH:
        return
    weights = np.where(kept, given, np.median(given[kept])) / profile.variances.ravel()
    scaled = (samples.y - residuals.fitted) * kept * np.sqrt(weights)
    may_be_correlated = _hints_at_correlation(white, scaled)
    if not (profile.follows or may_be_correlated):
        return
    if profile.follows:
        samples = replace(samples, weights=weights * kept)
        found = replace(found, varies_with=profile.follows, levels=np.sqrt(profile.variances))

    def proposal(samples: Samples, sigma: Array, found: LearnedNoise) -> Iterator[Proposal]:
        noise = model.with_learned_sigma(sigma)
        fit = fit_quadratic(white.params, noise, problem.with_samples(samples))
        # An error of the operator also leaves uneven or correlated residuals, and is no noise.
        if fit.choice.misfit.reported.mean() < 0.5:
            yield Proposal(Step.NOISE, with_findings(fit, found))

    evidence = _evidence(white, residuals.fitted, weights)
    if may_be_correlated and (
        likeliest := evidence.likeliest(problem.type is ProblemType.INVERSE_PROBLEM)
    ):
        correlation, sigma = likeliest
        described = replace(
            found,
            correlation=correlation.kind,
            correlation_length=correlation.length,
            white_share=correlation.white_fraction,
        )
        yield from proposal(replace(samples, autocorrelation=correlation), sigma, described)
    if profile.follows:
        yield from proposal(samples, evidence.white()[1], found)


def under_users_rule(params: Params, model: Model, pilot: Estimate) -> Estimate:
    """The fit with the noise that the `pilot` has learned."""
    if params.is_tikhonov and params.is_refined and params.selector.candidate_kind == "auto":
        return pilot
    model = replace(model, noise=pilot.model.noise, set_aside=pilot.model.set_aside)
    return fit_quadratic(params, model, pilot.problem)


def with_findings(fit: Estimate, found: LearnedNoise) -> Estimate:
    """The same fit, with this record of its noise."""
    noise = AutoNoise(learned_sigma=fit.model.noise.learned_sigma, found=found)
    return replace(fit, model=fit.model.with_noise(noise))


def _hints_at_correlation(fit: Estimate, residuals: Array) -> bool:
    shape = fit.problem.sample_shape
    kept = fit.problem.sample_mask.reshape(shape)
    n_followed = fit.effective_dof * (fit.problem.type is ProblemType.INVERSE_PROBLEM)
    evidence = [
        serial_correlation(row.reshape(shape), kept, count)[1]
        for row, count in zip(residuals, n_followed, strict=True)
    ]
    return bool(np.mean(np.array(evidence) > _HINT_DEVIATIONS) > 0.5)


def _evidence(fit: Estimate, fitted: Array, weights: Array) -> AutocorrelationEvidence:
    """That of the samples under these `weights`, none of which is zero."""
    y = fit.problem.samples.y
    kept = fit.problem.sample_mask
    shape = fit.problem.sample_shape
    # Modes need every sample, so a gap takes the fit and its neighbours' residual.
    if not kept.all():
        y = fitted + (build_imputation_matrix(kept, shape) @ (y - fitted).T).T
    whole = Samples(y, None if (weights == 1).all() else weights, fit.problem.samples.intercept)
    problem = fit.problem.with_penalty(None).with_samples(whole)
    modes = None
    if isinstance(problem.forward.operator, Convolution) and problem.forward.X is None:
        request = fit.params.for_quick_pilot().request(fit.model)
        modes = decompose(problem, request).solution.get_modes()
    return AutocorrelationEvidence(problem, modes, shape, fit.problem.difference_penalty)
