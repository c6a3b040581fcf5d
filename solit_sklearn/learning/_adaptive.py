"""``penalty="adaptive"``: a weight for each difference, if the data plainly ask for that.

A short series learns its weights by the evidence. Grids and long series get them by reweighting,
and a large table, whose unknowns have no neighbours, from the lasso.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._common import TINY, Array, squared_norms
from .._linalg._base import SpectralDecomposition, Status
from .._linalg.convex._minimizers import SparsityNorm
from .._linalg.iterative._solution import IterativeSolution
from .._linalg.iterative._tikhonov import TikhonovSolver
from .._problem._linear_problem import LinearProblem
from .._problem._neighbor_graph import MIN_AXIS_LENGTH
from .._problem._penalty import Penalty, Stencil
from .._problem._problem_type import ProblemType
from .._sizes import SIZES
from ..convex._score import noise_of, score
from ..convex._search import Trials
from ..filters import Tikhonov
from ..linear._convergence import increase_alpha_until_converged
from ..linear._estimate import Estimate, Proposal, Trial
from ..linear._fit import fit_linear
from ..linear._model import Model, Step
from ..linear._params import Params
from ..operators import Convolution
from ..priors._breaks import Breaks, Series
from ..priors._family import Prior
from ..priors._projection import singular_components, strongest
from ..priors._weights import SynthesisLikelihood
from ._quadratic import fit_quadratic
from ._reweighting import FAR_FEWER_DOF, Reweighting

# The constants were chosen on the development stream of benchmarks/sharp_problems.py.
# docs/ablation.md has what they earn.
#
# Learned weights must beat uniform ones by this much deviance.
_MARGIN = 3.0
# The orders of differences that may get weights.
_ORDERS = 0, 1, 2, 4
# Learned weights can follow the noise, so each of their degrees of freedom costs this much more
# deviance: if each difference has its own variance, and if neighbours pool theirs.
_COST_PER_DOF_BY_POOLING = {0: 7.0, 1: 2.0}
# Spikes and steps can mimic a smooth peak, so each order below a rival's adds this to that cost.
_COST_PER_ORDER = 0.5
# True breaks concentrate the differences of the smooth fit. If their sum grows by over this factor,
# they are an amplified error, and can be a thousand times worse than the smooth fit.
_MOST_GROWTH = 1.5
# Spikes can mimic a broad source, so on a mesh they must beat this prior too.
_ROUGH_FIELD = Prior(1, 0.3)
# Each step on a mesh is slow, so it takes only so many components for each degree of freedom.
_COMPONENTS_PER_DOF = 2
# An unknown that the lasso leaves at zero gets this share of the least variance among the others.
_LEFT_OUT = 1e-4


class Adapted(NamedTuple):
    """The penalty, for which the evidence asks for ``alpha = sigma**2``, and what it will give."""

    penalty: Penalty
    sigma: float
    trial: Trial
    #: One that can go on from the trial, if there is no need to factorize.
    solver: TikhonovSolver | None = None
    #: As in `Proposal`. It keeps the kind of model and its strength, and learns the weights anew.
    relearn: Callable[[Estimate], Array] | None = None


def adaptive_pilot(params: Params, model: Model, problem: LinearProblem) -> tuple[Params, Model]:
    """What the pilot is fitted with: the automatic penalty, or none if choosing one is slow."""
    model = model.with_penalty(None) if _is_slow_to_choose(problem) else model
    # Noise is learned from the pilot's residuals, which must then be accurate.
    is_start = problem.shape[1] > SIZES.cheap_solve and not model.noise.is_auto
    return params.for_candidates("auto").as_start(is_start), model


def adapt(pilot: Estimate) -> Proposal | None:
    """One target's fit under learned weights; None if they gain nothing, or no solve converges."""
    has_signal = pilot.coef.any() and pilot.problem.offset_split.data.any()
    adapted = _learn_weights(pilot) if has_signal else None
    if adapted is None:
        return None
    estimate = _refit(pilot, adapted)
    if estimate.status is not Status.CONVERGED and pilot.params.candidates is None:
        return None
    return Proposal(Step.WEIGHTS, estimate, adapted.relearn)


def with_uniform_weights(pilot: Estimate) -> Estimate:
    """The result if no weights are learned: that of ``penalty="auto"``."""
    params = pilot.params.as_start(False)
    model = replace(pilot.model, penalty_is_open=_is_slow_to_choose(pilot.problem))
    is_rough = pilot.request.is_start and pilot.decomposition.name == "cg"
    if params.candidates is None and not (model.penalty_is_open or is_rough):
        return pilot
    candidates = "auto" if params.candidates is None else params.candidates
    return fit_quadratic(params.for_candidates(candidates), model, pilot.problem)


def _is_slow_to_choose(problem: LinearProblem) -> bool:
    """Whether choosing a smooth prior costs many plain fits, as on an image with no convolution.

    Reweighting does as well from the plain fit, so that prior is then chosen only if it is needed.
    """
    is_convolution = (
        isinstance(problem.forward.operator, Convolution) and problem.n_real_components == 1
    )
    if problem.shape[1] <= SIZES.few_unknowns or (
        is_convolution and problem.storage == "matrix-free"
    ):
        return False
    return sum(length > 1 for length in problem.neighbor_graph.shape) > 1


def _learn_weights(pilot: Estimate) -> Adapted | None:
    """By the way that suits the problem; None if the pilot's uniform weights are to stand."""
    problem = pilot.problem
    # A smooth prior that has won shows an order, even where the matrix does not.
    domain = problem.neighbor_graph.merge_penalty(problem.component_penalty)
    is_series = sum(size > 1 for size in domain.shape) <= 1 and not problem.complex_unknowns
    is_ordered = domain.may_be_smooth and (domain.is_ordered or problem.is_penalized)

    if is_ordered and pilot.is_serial is not None:  # weights would follow the slow errors
        return None
    is_table = problem.type is ProblemType.REGRESSION and not (is_ordered or problem.is_penalized)
    if not (domain.is_grid or is_table) and (domain.extent > 1 or problem.is_penalized):
        return _on_mesh(pilot) if is_series else None
    series = _series(pilot) if is_series else None
    if series is None:
        return _by_reweighting(pilot) if is_ordered else _by_lasso(pilot)
    found = _by_evidence(pilot, series, is_ordered)
    if pilot.params.has_lower_bound_zero and (found.trial.coef if found else pilot.coef).min() < 0:
        found = _by_evidence(pilot, replace(series, is_positive=True), is_ordered)
    # The evidence finds a few strong features best, and the lasso many weak ones. Among similar
    # neighbours, as in an infrared spectrum, the lasso would pick some by chance.
    if found is None and not is_ordered and problem.type is not ProblemType.INVERSE_PROBLEM:
        return _by_lasso(pilot)
    return found


def _series(pilot: Estimate, most: int | None = None) -> Series | None:
    """The components that may hold signal; None if the evidence would take too long on them."""
    problem = pilot.problem
    data, _, levels = problem.offset_split
    problem = problem.with_data(data)
    coef = pilot.coef[0] - levels[0, 0]
    sigma = float(pilot.usable_sigma[0])
    n_rows, size = problem.shape
    fewest = 1 + pilot.penalized_dof[0]
    slow_svd = SIZES.slow_dense_svd if problem.storage == "dense" else SIZES.slow_svd
    if fewest**2 * size > SIZES.learning_work or n_rows * size * min(n_rows, size) > slow_svd:
        return None
    rows, data = strongest(singular_components(problem), np.linalg.norm(coef) / sigma)
    rows, data = rows[:most], data[:, :most]
    if len(rows) ** 2 * size > SIZES.learning_work:
        return None
    residual = max(float(squared_norms(problem.data[0]) - squared_norms(data[0])), 0.0)
    likelihood = SynthesisLikelihood(data, residual, problem.dof[0] - len(rows), rows)
    learns_sigma = bool(pilot.choice.noise.unidentifiable[0])
    return Series(likelihood, coef, sigma, learns_sigma, float(levels[0, 0]))


def _by_evidence(pilot: Estimate, series: Series, is_ordered: bool) -> Adapted | None:
    """The best of several sparse models of a short series, if it beats the uniform ones."""

    def explained(series: Series, order: int, width: float, as_peaks: bool) -> Breaks:
        return series.as_peaks(bool(order)) if as_peaks else series.explained(order, width)

    def is_credible(breaks: Breaks) -> bool:
        own = abs(np.diff(breaks.coef - series.offset, breaks.order)).sum()
        smooth = abs(np.diff(series.pilot, breaks.order)).sum()
        return bool(own <= _MOST_GROWTH * (smooth + TINY))

    orders = _ORDERS if is_ordered else _ORDERS[:1]
    models = [(k, width, False) for k in orders[1:] for width in _COST_PER_DOF_BY_POOLING]
    if not series.offset:  # spikes and peaks rise from zero
        models.insert(0, (0, 0, False))
        if is_ordered and len(series.pilot) <= SIZES.short_side:  # their penalty is dense
            models += [(0, 0, True), (1, 0, True)]
    found = (explained(series, *model) for model in models)
    best = min(filter(is_credible, found), key=_cost, default=None)
    if best is None:
        return None
    if any(_cost(best, k) + _MARGIN >= series.explained(k, np.inf).deviance for k in orders):
        return None

    def relearn(part: Estimate) -> Array:
        if (own := _series(part)) is None:
            return part.coef[0]
        own = replace(own, is_positive=series.is_positive)
        return explained(own, best.order, best.width, best.peaks is not None).coef

    trial = score(pilot, best.coef, best.effective_dof)
    return Adapted(best.penalty(), best.learned.sigma, trial, None, relearn)


def _on_mesh(pilot: Estimate) -> Adapted | None:
    """The same on a mesh or on blocks: spikes or edges, if they beat the pilot's own prior."""
    domain = pilot.problem.neighbor_graph
    count = int(_COMPONENTS_PER_DOF * pilot.effective_dof[0]) + MIN_AXIS_LENGTH
    if (series := _series(pilot, count)) is None:
        return None
    penalty = pilot.problem.penalty_or_identity.matrix
    if series.offset and pilot.problem.is_penalized:  # the evidence needs a penalty of full rank
        penalty = Prior(1, np.inf).matrix(domain)
    uniform = series.under(penalty, pilot.choice.alpha[0])
    if domain.may_be_smooth and not pilot.problem.is_penalized:
        smooth = _ROUGH_FIELD.matrix(domain)
        alpha = series.sigma**2 / (np.mean((smooth @ series.pilot) ** 2) + TINY**0.5)
        uniform = min(uniform, series.under(smooth, alpha))

    def explained(series: Series, order: int, rival: float = np.inf) -> Breaks:
        return (
            series.with_edges(domain.build_differences(), rival)
            if order
            else series.explained(0, 0)
        )

    orders = [0] * (not series.offset) + [1] * domain.may_be_smooth
    # Edges that will pay for their degrees of freedom gain a quarter of that at once.
    promising = uniform - _COST_PER_DOF_BY_POOLING[1] / 4 * pilot.effective_dof[0]
    found = (explained(series, order, promising) for order in orders)
    most = FAR_FEWER_DOF * pilot.effective_dof[0]
    best = min(
        (each for each in found if each.order or each.effective_dof < most), key=_cost, default=None
    )
    if best is None or _cost(best) + _MARGIN >= uniform:
        return None

    def relearn(part: Estimate) -> Array:
        return explained(own, best.order).coef if (own := _series(part, count)) else part.coef[0]

    trial = score(pilot, best.coef, best.effective_dof)
    return Adapted(best.penalty(), best.learned.sigma, trial, None, relearn)


def _cost(breaks: Breaks, rival_order: int = _ORDERS[-1]) -> float:
    """The deviance, with the price of its degrees of freedom."""
    is_smooth = breaks.peaks is not None and not breaks.order
    roughness = 0 if is_smooth else max(rival_order - breaks.order, 0)
    per_dof = _COST_PER_DOF_BY_POOLING[int(breaks.width)] + _COST_PER_ORDER * roughness
    return breaks.deviance + per_dof * breaks.effective_dof


def _by_reweighting(pilot: Estimate) -> Adapted | None:
    solver = TikhonovSolver(pilot.problem, pilot.request)
    reweighting = Reweighting(pilot, solver)
    if (found := reweighting.best()) is None:
        return None
    trial = score(pilot, found.coef, found.effective_dof)

    def relearn(part: Estimate) -> Array:
        adapted = _by_reweighting(part)
        return adapted.trial.coef if adapted else part.coef[0]

    return Adapted(found.penalty, reweighting.sigma, trial, solver, relearn)


def _by_lasso(pilot: Estimate) -> Adapted | None:
    """With the weights under which Tikhonov's estimate is the lasso's."""
    shape = pilot.problem.neighbor_graph.shape
    norm = SparsityNorm(shape, 0)
    uniform = score(pilot, pilot.coef[0], pilot.effective_dof[0])
    trial = Trials(pilot, norm).best(uniform.score)
    if trial.score + _MARGIN >= uniform.score or not trial.coef.any():
        return None
    sigma = trial.sigma if pilot.model.noise.known_sigma is None else noise_of(pilot)
    sizes = norm.compute_terms(trial.coef)
    sizes = np.maximum(sizes, _LEFT_OUT * sizes[sizes > 0].min())
    stencil = Stencil(0, 0, trial.alpha / (2 * sigma**2 * sizes))
    solver = TikhonovSolver(pilot.problem, pilot.request)

    def relearn(part: Estimate) -> Array:
        # Alpha is a threshold on sums of noise, which grow as the root of the samples' number.
        share = part.problem.dof[0] / pilot.problem.dof[0]
        return Trials(part, norm).at(trial.alpha * np.sqrt(share)).coef

    return Adapted(Penalty(shape, (stencil,), is_adaptive=True), sigma, trial, solver, relearn)


def _refit(pilot: Estimate, adapted: Adapted) -> Estimate:
    """The linear fit under the adapted penalty. Nothing is left to choose."""
    problem = pilot.problem
    candidates = pilot.params.candidates
    alpha = adapted.sigma**2
    if candidates is not None:
        alpha = candidates[abs(np.log(candidates / alpha)).argmin()]
    is_limited = pilot.choice.is_solver_limited
    if is_limited:  # The weights were then learned for a larger sigma than the data have.
        adapted = adapted._replace(sigma=pilot.choice.noise.sigma[0])
    sigma = np.array([adapted.sigma * np.sqrt(problem.n_real_components)])
    noise = replace(pilot.model.noise, settled_sigma=sigma)
    model = pilot.model.with_penalty(adapted.penalty).with_noise(noise)

    def solve(factor: float) -> Estimate:
        params = pilot.params.for_candidates(np.array([factor * alpha])).as_start(False)
        if adapted.solver is None or params.solving.solver != "auto":
            return fit_linear(params, model, problem)
        estimate = _continue_solve(pilot, adapted, adapted.solver, factor * alpha)
        return replace(estimate, params=params, model=model)

    factor, estimate = increase_alpha_until_converged(solve, candidates is None)
    alpha *= factor
    choice = replace(estimate.choice, is_solver_limited=is_limited or factor > 1)
    estimate = replace(estimate, choice=choice)
    if adapted.solver is not None:
        estimate = replace(estimate, effective_dof=np.array([adapted.trial.effective_dof]))
    # The pilot's sigma may include a model error, so its white part is kept too. The verdict on
    # that error stays with the pilot.
    if adapted.sigma == pilot.choice.noise.sigma[0]:
        misfit = replace(estimate.choice.misfit, white_sigma=pilot.choice.misfit.white_sigma)
        estimate = replace(estimate, choice=replace(estimate.choice, misfit=misfit))
    return replace(estimate, pilot=pilot, trial=adapted.trial._replace(alpha=alpha))


def _continue_solve(
    pilot: Estimate, adapted: Adapted, solver: TikhonovSolver, alpha: float
) -> Estimate:
    """Solve from the trial's coefficients with the solver that found them."""
    problem = pilot.problem.with_penalty(adapted.penalty)
    solution = IterativeSolution.from_adaptive_penalty(
        solver, problem.penalty_or_identity, alpha, adapted.trial.coef
    )
    alphas = np.array([alpha])
    coef, status = solution.solve(Tikhonov(), alphas[:, None])
    solution = solution.replace_starts(alphas, coef[:, 0])
    # The pilot's spectrum stands in for that under the new weights, which would take long to find.
    spectrum = pilot.spectrum.scaled(adapted.sigma**2 / pilot.choice.alpha[0])
    return replace(
        pilot,
        problem=problem,
        decomposition=SpectralDecomposition("cg", spectrum, solution, n_iter=solver.n_iter),
        choice=pilot.choice.settled(alpha, adapted.sigma),
        coef=coef[:, 0],
        status=status,
    )
