"""Alpha for ``penalty="l1"`` and ``"tv"`` (not in the paper; docs/method.md has the reasoning)."""

from dataclasses import replace
from math import prod

import numpy as np
from scipy import special

from .._common import LEAST_NOISE, TINY, Array
from .._linalg._base import SolveResult, Status
from .._linalg.convex._minimizers import SparsityNorm, build_minimizer
from .._problem._linear_problem import LinearProblem
from .._problem._penalty import Penalty
from .._problem._problem_type import ProblemType
from ..linear._convergence import increase_alpha_until_converged
from ..linear._estimate import Estimate, Trial
from ..linear._model import Model
from ..linear._params import Params
from ..noise._profile import MOST_FITTED
from ._score import GROSS_RESIDUAL, cost_of_short_residual, explains_data, noise_of, score

# The search multiplies alpha by this factor, at most so many times.
_STEP = 2.0
_MOST_STEPS = 30
# It turns back after so many steps without a gain, or once the score is this far above the best.
_PATIENCE = 3
_HOPELESS = 20.0
# On a wide table the score can rise before the right features have all entered, and ending there
# can cost fourfold. So the lasso's path ends only this far above the best score.
_HOPELESS_IN_TABLE = 40.0
# It also ends once all features have entered, and a step gains less than this.
_SETTLED = 0.1
# Beyond this many features for each sample, the residual is too short to judge by.
_MOST_FEATURES = 0.9
# With so many features the path gets slow, and a sparse truth would have shown.
_MANY_FEATURES = 100
# A trial that scores this much worse than another has 1 / e times its weight.
_AS_GOOD = 4.0
# The solvers resolve no alpha below this share of the largest gradient at f = 0.
_LEAST_ALPHA = 1e-10
# This share of the first alpha gives nearly least squares.
_VANISHING = 1e-4


def convex_pilot(params: Params, model: Model, problem: LinearProblem) -> tuple[Params, Model]:
    """The quadratic counterpart of the penalty: the identity, or first differences for "tv"."""
    if params.penalty_name == "l1":
        return params.for_pilot(), model
    domain = problem.neighbor_graph
    if prod(domain.shape) == 1:
        raise ValueError("penalty='tv' needs neighbouring unknowns, but there is 1 feature(s).")
    if domain.extent == 1:
        raise ValueError("penalty='tv' cannot be used with a structure that has no neighbours.")
    if problem.dof.max() < 1:
        raise ValueError("penalty='tv' with an intercept needs more than 1 sample.")
    # A table's columns may be alike for any reason, and a fused lasso is meant for their order.
    if domain.is_grid or (problem.type is ProblemType.REGRESSION and not domain.is_ordered):
        return params.for_pilot(), model.with_penalty(Penalty.from_differences(domain.shape))
    return params.for_pilot(), model.with_penalty(Penalty.from_matrix(domain.build_differences()))


def minimize(pilot: Estimate) -> Estimate:
    """One target's minimizer under "l1" or "tv" and any bounds, at the alpha that scores best."""
    trials = Trials(pilot, _norm_of(pilot.model, pilot.problem))
    if pilot.params.candidates is None:
        best = trials.best()
    else:
        best = min(map(trials.at, pilot.params.candidates), key=lambda trial: trial.score)
    minimizer = trials.minimizer
    factor, (coef, status) = increase_alpha_until_converged(
        lambda factor: minimizer.solve(factor * best.alpha), pilot.params.candidates is None
    )
    best = best._replace(alpha=factor * best.alpha)
    # This residual is the better estimate: the pilot may have missed sigma, or taken spikes for it.
    sigma = best.sigma if pilot.model.noise.known_sigma is None else pilot.choice.noise.sigma[0]
    return replace(
        pilot,
        decomposition=replace(pilot.decomposition, name=minimizer.name, n_iter=minimizer.n_iter),
        choice=replace(pilot.choice.settled(best.alpha, sigma), is_solver_limited=factor > 1),
        status=status,
        coef=coef[None],
        effective_dof=np.array([best.effective_dof]),
        pilot=pilot,
        trial=best,
    )


def convex_path(
    params: Params, model: Model, problem: LinearProblem, alphas: Array, index: int, coef: Array
) -> SolveResult:
    """One target's minimizers at all `alphas`, outwards from `coef`, which is that at `index`."""
    norm = _norm_of(model, problem)
    request = params.request(model)
    path = np.tile(coef, (len(alphas), 1))
    status = Status.CONVERGED
    for sweep in range(index - 1, -1, -1), range(index + 1, len(alphas)):
        minimizer = build_minimizer(problem, norm, params.shifted_bounds, coef, 0.0, request)
        for at in sweep:
            result = minimizer.solve(alphas[at])
            path[at] = result.coef
            status = max(status, result.status)
    return SolveResult(path[None], status)


def _norm_of(pilot_model: Model, problem: LinearProblem) -> SparsityNorm:
    penalty = pilot_model.penalty
    if penalty is None:
        return SparsityNorm(problem.forward.input_shape, 0)
    if penalty.stencils:
        return SparsityNorm(penalty.shape, 1)
    return SparsityNorm(problem.forward.input_shape, 1, penalty.matrix)


def _first_alpha(pilot: Estimate, norm: SparsityNorm) -> float:
    """The alpha at which a Laplace prior is about as wide as the pilot's normal one."""
    sigma = noise_of(pilot)
    choice = pilot.choice
    differences = pilot.problem.difference_penalty
    shows_prior = not choice.noise.unidentifiable[0] and sigma == pilot.usable_sigma[0]
    order = differences.order if differences else int(norm.incidence is not None)
    if order == norm.order and shows_prior:
        precision = choice.alpha[0] * (differences.axis_weights.min() if differences else 1)
    else:
        flattest = LEAST_NOISE**2 * np.mean(pilot.coef[0] ** 2) + TINY**0.25
        precision = sigma**2 / max(np.mean(norm.compute_terms(pilot.coef[0]) ** 2), flattest)
    gradient = abs(pilot.problem.data[0] @ pilot.problem.matrix).max()
    return float(max(2 * sigma * np.sqrt(precision), _LEAST_ALPHA * gradient))


class Trials:
    """Estimates for the `pilot`'s one target, each from the one before."""

    def __init__(self, pilot: Estimate, norm: SparsityNorm) -> None:
        self._pilot = pilot
        self._norm = norm
        bounds = pilot.params.shifted_bounds
        self.minimizer = build_minimizer(
            pilot.problem, norm, bounds, pilot.coef[0], noise_of(pilot), pilot.request
        )

    def at(self, alpha: float) -> Trial:
        return score(self._pilot, *self.minimizer.solve_approximately(alpha), alpha)

    def best(self, rival: float = np.inf) -> Trial:
        """The search may end early if it is plain that the `rival` score will not be beaten."""
        if self._norm.order or self._pilot.problem.type is ProblemType.INVERSE_PROBLEM:
            return self._walk(_first_alpha(self._pilot, self._norm))
        return self._from_the_top(rival)

    def _from_the_top(self, rival: float) -> Trial:
        """A choice on the lasso's path, from the empty model on.

        A ridge fit takes a wide table's sparse signal for noise, so the pilot is no guide there.
        """
        problem = self._pilot.problem
        top = 2 * self._norm.compute_terms(problem.data[0] @ problem.matrix).max() + TINY**0.5
        path = [self.at(top)]
        while (last := path[-1]).alpha > _LEAST_ALPHA * top:
            tried = self.at(last.alpha / np.sqrt(_STEP))
            is_full = last.effective_dof == problem.shape[1] and last.score - tried.score < _SETTLED
            to_beat = min(trial.score for trial in path)
            to_beat = min(to_beat, rival) if tried.effective_dof > _MANY_FEATURES else to_beat
            is_hopeless = tried.score > to_beat + _HOPELESS_IN_TABLE
            if is_full or is_hopeless or tried.effective_dof > _MOST_FEATURES * problem.dof[0]:
                break
            path.append(tried)
        # Unless a sparse model beats ridge regression, the table may need most of its samples.
        pilot = self._pilot
        scores = np.array([trial.score for trial in path])
        wary = scores + [cost_of_short_residual(pilot, trial.effective_dof) for trial in path]
        ridge = score(pilot, pilot.coef[0], pilot.effective_dof[0])
        if pilot.model.noise.known_sigma is None and wary.min() < ridge.score:
            scores = wary
        # The least score is often one by chance, so the choice is the middle of the good ones.
        odds = special.softmax(-scores / _AS_GOOD)
        # Features that were picked for fitting the noise leave too little of it in the residual.
        simplest = path[np.argmax(odds > odds.max() / np.e)]
        return path[round(odds @ np.arange(len(path)))]._replace(sigma=simplest.sigma)

    def _walk(self, first: float) -> Trial:
        """The best on a walk from the `first` alpha: upwards, or else downwards."""
        pilot = self._pilot
        choice = pilot.choice
        at_first = self.at(first)
        upwards = self._onwards(at_first, _STEP)
        best = self._onwards(upwards, 1 / _STEP) if upwards.alpha == first else upwards
        if explains_data(pilot, best):
            return best
        if choice.lacks_sigma[0] and choice.noise.is_taken_for_zero[0]:
            return self.at(_VANISHING * first)  # as the pilot, it takes no signal for noise
        # The score takes a conflict with the bounds for noise. Smoothing that away raises the error
        # of a measured CT scan by an eighth.
        if pilot.params.shifted_bounds and best.sigma > GROSS_RESIDUAL * noise_of(pilot):
            return at_first
        # A smaller alpha may follow the errors that the pilot has allowed for.
        return upwards if (choice.misfit.taken & choice.misfit.reported)[0] else best

    def _onwards(self, best: Trial, factor: float) -> Trial:
        alpha = best.alpha
        waited = 0
        for _ in range(_MOST_STEPS):
            tried = self.at(alpha := alpha * factor)
            if tried.score < best.score:
                best = tried
                waited = 0
            elif factor > 1 and tried.effective_dof > MOST_FITTED * self._pilot.problem.dof[0]:
                continue  # the residual is too short to judge by
            elif (waited := waited + 1) == _PATIENCE or tried.score > best.score + _HOPELESS:
                break
        return best
