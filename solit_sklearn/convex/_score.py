"""The criterion by which estimates that are not linear are compared (not in the paper)."""

import numpy as np

from .._common import LEAST_NOISE, TINY, Array, squared_norms
from .._problem._problem_type import ProblemType
from ..linear._estimate import Estimate, Trial

# Generalized cross-validation now and again takes a far too small alpha by chance, and that chance
# grows as the root of the degrees of freedom. So this many times their root is added to it.
_COST_PER_ROOT_DOF = 5.0
# A table needs less: its features are far less alike than a kernel's columns.
_COST_PER_ROOT_DOF_IN_TABLE = 1.5
# A trial explains the data if it has under this share of the pilot's degrees of freedom, and its
# residual is within the second factor of the noise.
_FAR_FEWER_DOF = 0.5
_ABOUT_THE_NOISE = 1.2
#: A residual of this many times the noise is too large, whatever the cause.
GROSS_RESIDUAL = 2.0


def least_noise(pilot: Estimate) -> float:
    """Cleaner data are taken to have this much."""
    resolved = LEAST_NOISE * np.sqrt(np.mean(pilot.problem.offset_split.data**2))
    return float(max(resolved, pilot.choice.compute_min_resolved_sigma(pilot.spectrum).max()))


def noise_of(pilot: Estimate) -> float:
    return max(float(pilot.usable_sigma[0]), least_noise(pilot))


def score(pilot: Estimate, coef: Array, dof: float, alpha: float = np.nan) -> Trial:
    """Generalized cross-validation; or with a given sigma, Mallows' criterion.

    Both are on the scale of a deviance, and least is best. `dof` are those of `coef`.
    """
    problem = pilot.problem
    dof = max(dof, 0.0)
    squares = squared_norms(problem.data[0] - problem.matrix @ coef)
    size = problem.dof[0]
    residual_dof = max(size - dof, 1e-9)
    is_instrument = problem.type is ProblemType.INVERSE_PROBLEM
    cost = _cost(pilot, dof)
    if pilot.model.noise.known_sigma is not None:
        value = squares / noise_of(pilot) ** 2 + 2 * dof + cost
    else:
        least = size * least_noise(pilot) ** 2 + TINY
        cost += cost_of_short_residual(pilot, dof) if is_instrument else 0
        value = size * np.log(max(squares, least) / residual_dof**2) + cost
    return Trial(float(value), alpha, coef, dof, float(np.sqrt(squares / max(residual_dof, 1))))


def cost_of_short_residual(pilot: Estimate, dof: float) -> float:
    """It makes chance minima likelier. An instrument's `score` includes this."""
    return _cost(pilot, dof) * dof / max(pilot.problem.dof[0] - dof, 1e-9)


def _cost(pilot: Estimate, dof: float) -> float:
    is_instrument = pilot.problem.type is ProblemType.INVERSE_PROBLEM
    return float(_COST_PER_ROOT_DOF if is_instrument else _COST_PER_ROOT_DOF_IN_TABLE) * dof**0.5


def explains_data(pilot: Estimate, trial: Trial) -> bool:
    """Whether the trial explains all but the noise, with far fewer terms than the pilot would.

    To a linear fit, edges and spikes can look like model error, or hide sigma. Such a trial shows
    that they were the cause, so the pilot's doubts no longer hold.
    """
    choice = pilot.choice
    spectrum = pilot.spectrum
    if trial.effective_dof > _FAR_FEWER_DOF * spectrum.effective_dof(choice.misfit.rule_alpha)[0]:
        return False
    if trial.sigma < _ABOUT_THE_NOISE * least_noise(pilot):
        return True
    if choice.noise.unidentifiable[0]:  # the pilot's sigma is then only a bound
        most = min(pilot.usable_sigma[0], np.sqrt(spectrum.total[0] / spectrum.n_samples[0]))
        return bool(_ABOUT_THE_NOISE * trial.sigma < most)
    return bool(trial.sigma < _ABOUT_THE_NOISE * choice.misfit.white_sigma[0])
