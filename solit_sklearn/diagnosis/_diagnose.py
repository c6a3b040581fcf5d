"""Which warnings a finished fit gives: whether it is doubtful, why, and what to pass instead."""

from collections.abc import Iterator

import numpy as np

from .._common import squared_norms
from .._linalg._base import NOISE_FREE
from .._problem._problem_type import ProblemType
from ..convex._score import GROSS_RESIDUAL, explains_data
from ..exceptions import MisfitWarning, NarrowGridWarning, NoiseLevelWarning
from ..learning._blurred_image import error_over_noise
from ..linear._estimate import Conflict, Estimate, Trial
from ..noise._profile import MOST_FITTED
from ._choice import choice_lacks_sigma, diagnose_choice, sigma_rests_on_prior, too_small_sigma
from ._image import of_image
from ._instrument import started_earlier, stripes
from ._residuals import overdispersion, unmodelled_noise
from ._solver import diagnose_solver
from ._unseen import unseen_unknowns
from ._wording import among, likely_causes, unidentifiable_sigma

# Measured data always conflict a little with positivity, so the residual must rise by this factor.
_CONFLICTING_RISE = 1.05
# An estimate's large entries are those that make up this share of its L1 norm. The rest are noise.
_LARGE_SHARE = 0.95
# With more of them than this share of the pilot's degrees of freedom, it is no simpler than the
# pilot. True spikes mostly need under a fifth.
_NO_SIMPLER = 1 / 3


def diagnose(estimate: Estimate) -> Iterator[Warning]:
    """Every warning that is due."""
    linear = estimate.linear
    if error := estimate.problem.adjoint_error:
        yield UserWarning(
            f"The operator's rmatvec misses the adjoint by {error:.2g} in norm, so coef_ is only "
            "near the minimizer. That is usual for a toolbox's backprojector, and harmless unless "
            "the noise is far smaller. An exact adjoint ends this warning."
        )
    yield from diagnose_solver(estimate)
    if estimate.trial is None:
        yield from _of_linear_fit(linear)
    else:
        yield from _of_fit_with_edges(linear, estimate.trial)
    yield from sigma_rests_on_prior(linear, estimate.trial)
    yield from unseen_unknowns(estimate)
    yield from of_image(estimate)
    yield from started_earlier(estimate)
    yield from stripes(estimate)
    # Without sigma the linear fit follows the noise, and any bound would seem to conflict.
    if estimate.conflict and (estimate.trial or not linear.choice.lacks_sigma.all()):
        yield from _of_bounds(linear, estimate.conflict)


def _of_linear_fit(fit: Estimate) -> Iterator[Warning]:
    yield from diagnose_choice(fit)
    if fit.model.noise.holds_counts:
        yield from overdispersion(fit)
    yield from unmodelled_noise(fit, fit.coef, fit.effective_dof)


def _of_fit_with_edges(pilot: Estimate, trial: Trial) -> Iterator[Warning]:
    """For one target's fit with edges or spikes. The `pilot`'s doubts hold unless it ends them."""
    params = pilot.params
    problem = pilot.problem
    choice = pilot.choice
    name = params.penalty_name
    candidates = params.candidates
    is_explained = explains_data(pilot, trial)
    if pilot.model.noise.holds_counts:
        yield from overdispersion(pilot)
    elif not is_explained:
        yield from too_small_sigma(pilot)

    noise = max(pilot.usable_sigma[0], NOISE_FREE * np.sqrt(np.mean(problem.data**2)))
    rise = trial.sigma / noise
    if choice.misfit.reported[0] and not is_explained:
        yield MisfitWarning(
            f"The data may not fit the model: they hold fine structure that neither white noise "
            f"nor a few edges or spikes explain. If it is an error ({likely_causes(problem)}), "
            f"penalty={name!r} can turn it into false detail. Compare with penalty='auto'."
        )
    elif candidates is None and _is_gross_residual(pilot, rise, noise):
        other = "adaptive" if params.is_nonquadratic else "auto"
        yield MisfitWarning(
            f"With penalty={name!r} the residual is {rise:.3g} times the noise that a smooth fit "
            f"finds: this penalty, or a bound, does not suit the data. Try penalty={other!r}, and "
            "check the operator."
        )
    elif _trial_lacks_sigma(pilot, trial):
        yield NoiseLevelWarning(unidentifiable_sigma("", "Pass sigma=."))
    elif _rests_on_penalty(pilot) and _is_arbitrary(pilot, trial):
        yield MisfitWarning(
            f"The data do not show that f suits penalty={name!r}: a smooth fit is about as simple, "
            "and quite different. So coef_ is mostly the penalty's doing. Unless you know that it "
            "suits, use penalty='adaptive'."
        )

    extremes = () if candidates is None or len(candidates) == 1 else candidates[[0, -1]]
    if trial.alpha in extremes and trial.coef.any():
        yield NarrowGridWarning(
            f"The choice, alpha = {trial.alpha:.3g}, is at an end of the candidates. Widen them, "
            "or use candidates='auto'."
        )
    if noise == pilot.usable_sigma[0]:  # the data are not noise-free
        yield from unmodelled_noise(pilot, trial.coef[None], np.array([trial.effective_dof]))


def _is_gross_residual(pilot: Estimate, rise: float, sigma: float) -> bool:
    """Return whether a residual of `rise` times `sigma` exceeds what the penalty allows for."""
    if rise <= GROSS_RESIDUAL or pilot.params.is_nonquadratic:
        return rise > GROSS_RESIDUAL
    # Learned weights allow for an error in an image's kernel, which enlarges the residual.
    return bool(rise > GROSS_RESIDUAL * np.sqrt(error_over_noise(pilot, sigma).mean()))


def lacks_sigma(estimate: Estimate) -> bool:
    """Whether the estimate rests on a sigma that the data do not identify."""
    if estimate.trial is None:
        return choice_lacks_sigma(estimate.linear)
    return _trial_lacks_sigma(estimate.linear, estimate.trial)


def _trial_lacks_sigma(pilot: Estimate, trial: Trial) -> bool:
    if not pilot.choice.lacks_sigma[0]:
        return False
    follows_noise = trial.effective_dof > MOST_FITTED * pilot.problem.dof[0]
    return bool(follows_noise or (_rests_on_penalty(pilot) and not explains_data(pilot, trial)))


def _rests_on_penalty(pilot: Estimate) -> bool:
    """An instrument's f is the result, where a table's only serves to predict."""
    params = pilot.params
    is_chosen = params.is_nonquadratic and params.candidates is None
    return is_chosen and pilot.problem.type is not ProblemType.REGRESSION


def _is_arbitrary(pilot: Estimate, trial: Trial) -> bool:
    """Whether the trial is quite another f than the pilot's, and yet is no simpler."""
    smooth = pilot.coef[0]
    is_other = squared_norms(trial.coef - smooth) > squared_norms(smooth)
    sums = np.cumsum(np.sort(abs(trial.coef))[::-1])
    n_large = 1 + np.searchsorted(sums, _LARGE_SHARE * sums[-1])
    complexity = min(trial.effective_dof, n_large)
    return bool(is_other and complexity > _NO_SIMPLER * pilot.effective_dof[0])


def _of_bounds(fit: Estimate, conflict: Conflict) -> Iterator[Warning]:
    # In a table, bounds are often a preference rather than a fact, so only a gross conflict counts.
    is_plain = conflict.is_inherent & (fit.problem.type is not ProblemType.REGRESSION)
    flags = conflict.rise > np.where(is_plain, _CONFLICTING_RISE, GROSS_RESIDUAL)
    has_bounds = fit.params.given["bounds"] is not None
    name = "bounds" if has_bounds else "positive=True"
    cure = "wider bounds" if has_bounds else "positive=False"
    if flags.any():
        yield MisfitWarning(
            f"With {name} the residual{among(flags)} is {conflict.rise.max():.3g} times that "
            "without: the constraint conflicts with the data. Check the operator (its units and "
            "range, a shifted response), look for outliers, allow for any baseline with "
            f"fit_intercept=True, or use {cure}."
        )
