"""The linear fit under a settled penalty: reduce the problem, find sigma, choose alpha, solve."""

from dataclasses import replace

import numpy as np

from .._cache import Cache
from .._common import Array, squared_norms
from .._linalg._base import SolveResult, SpectralDecomposition
from .._linalg._solvers import decompose, find_supported_solvers
from .._linalg.transform._bases import is_diagonalizable
from .._memory import check_memory_for
from .._problem._definition import ProblemDefinition, Samples
from .._problem._forward import ForwardMap
from .._problem._linear_problem import LinearProblem
from .._problem._matrices import compute_squared_column_norms
from ..noise._wide_design import remove_dependent_samples
from ..operators import Convolution
from ._choice import Choice
from ._convergence import increase_alpha_until_converged, is_papers_rule, may_increase_alpha
from ._estimate import Estimate
from ._model import Model
from ._params import Params

# An iterative solver's sigma has settled once so many of its estimates agree, to this share.
_AGREEING_SIGMAS = 3
_SIGMA_TOLERANCE = 0.03
# Conjugate gradients hold about so many arrays of the unknowns' size, by measurement.
_COPIES = 24
_COPIES_IF_SHARP = 32
_COPIES_PER_TARGET = 4
# A row is a constraint if it has this many times the energy of all lighter ones together.
_HEAVY = 10.0


def build_problem(
    params: Params, model: Model, forward: ForwardMap, samples: Samples, cache: Cache
) -> LinearProblem:
    """The problem as ``data = A f + white noise``. What cannot be done is refused first."""
    task = ProblemDefinition(
        forward,
        samples,
        model.penalty,
        model.noise.covariance,
        real=params.bounds is not None or forward.requires_real_input,
        reference=params.reference,
        aims_at_prediction=params.selector.loss == "prediction",
    )
    if params.promotes_sparsity and forward.is_lazy:
        raise ValueError(
            f"penalty={params.penalty_name!r} cannot be used with a Dask array. Pass X.compute()."
        )
    request = params.request(model)
    find_supported_solvers(replace(request, options={**request.options, **task.get_options()}))
    model.noise.check(task)
    is_convolution = isinstance(forward.operator, Convolution)
    if is_convolution and (params.promotes_sparsity or not is_diagonalizable(forward.operator)):
        copies = _COPIES_IF_SHARP if params.promotes_sparsity else _COPIES
        cure = "Restore it in overlapping tiles, or bin its pixels."
        size = forward.shape[1] * (copies + _COPIES_PER_TARGET * (len(samples.y) - 1))
        check_memory_for(size, f"A fit of shape {forward.input_shape}", cure)
    return LinearProblem(task, cache)


def fit_linear(params: Params, model: Model, problem: LinearProblem) -> Estimate:
    """Choose alpha for each target, and solve. Nothing is learned, and nothing warns."""
    problem = problem.with_penalty(model.penalty)
    decomposition, choice = choose_alpha(params, model, problem)
    min_alpha = choice.alpha.min()

    def solve(factor: float) -> SolveResult:
        alphas = choice.clip_alpha(factor * min_alpha).alpha
        return decomposition.solution.solve(choice.filter, alphas[:, None])

    may_increase = may_increase_alpha(params, model) and len(choice.alphas) > 1
    factor, (coef, status) = increase_alpha_until_converged(solve, may_increase)
    choice = choice.clip_alpha(factor * min_alpha)
    dof = decomposition.spectrum.effective_dof(choice.alpha)
    # An iterative solver's spectrum only resembles the true one, and does not show what is free.
    # CG may have needed no iteration.
    is_iterative = decomposition.n_iter or decomposition.name == "cg"
    if not is_iterative:
        dof = dof + (problem.dof - decomposition.spectrum.n_samples)
    return Estimate(params, model, problem, decomposition, choice, coef[:, 0], dof, status)


def choose_without_penalty(
    params: Params, model: Model, problem: LinearProblem
) -> tuple[SpectralDecomposition, Choice]:
    """The quick choice from which priors are judged."""
    return choose_alpha(params.for_quick_pilot(), model, problem.with_penalty(None))


def choose_alpha(
    params: Params, model: Model, problem: LinearProblem
) -> tuple[SpectralDecomposition, Choice]:
    """Select alpha on increasingly accurate decompositions, until one suffices for its choice."""
    chooser = params.chooser(model, problem)
    request = params.request(model)
    selector = chooser.selector
    least_sigma = np.zeros(len(problem.data))
    if selector.rule.allows_for_misfit:
        least_sigma = model.noise.lower_bound(problem, params.penalty_name is not None)

    # With a given sigma, the paper's rule is defined on the whole spectrum.
    is_papers = is_papers_rule(params, model)
    request = replace(request, allows_truncation=not (is_papers or selector.needs_whole_spectrum))
    frees_constraints = params.is_tikhonov and not (is_papers or model.noise.is_heteroscedastic)
    removes_dependent_samples = problem.is_wide_design and model.noise.estimates_sigma

    may_increase = may_increase_alpha(params, model) and not request.has_alpha

    sigmas: list[Array] = []
    selections: list[tuple[SpectralDecomposition, Choice]] = []

    def select(decomposition: SpectralDecomposition) -> Array | None:
        if frees_constraints:
            decomposition = _without_constraints(problem, decomposition)
        if removes_dependent_samples:
            spectrum = remove_dependent_samples(decomposition.spectrum)
            decomposition = replace(decomposition, spectrum=spectrum)
        noise = model.noise.level(problem, decomposition, chooser)
        noise = noise.at_least(least_sigma, problem.forward.is_single_tap)
        choice = chooser.choose(decomposition.spectrum, noise, problem.cache)
        if may_increase:
            choice = choice.clip_alpha(decomposition.min_solvable_alpha)

        if decomposition.spectrum.floor == 0:  # The spectrum is complete.
            has_settled = True
        elif decomposition.n_iter:
            sigmas.append(choice.noise.sigma)
            has_settled = _has_settled(sigmas)
        else:  # A Gram matrix does not resolve the smallest eigenvalues.
            has_settled = request.solver != "auto" or not selector.needs_whole_spectrum
        # The inaccurate part of a spectrum can resemble model error. Refining only down to the
        # alpha that allows for that error would never correct this, so the target is the rule's
        # own alpha, unless the solver is too slow there.
        alphas = choice.alpha if decomposition.min_path_ratio else choice.misfit.rule_alpha
        min_alpha = choice.misfit.deciding_alpha.min()
        is_accurate = has_settled and decomposition.is_accurate_at(alphas, min_alpha)
        choice = replace(choice, is_accurate=is_accurate)
        selections[:] = [(decomposition, choice)]
        return None if is_accurate else alphas

    decompose(problem, request, select)
    ((decomposition, choice),) = selections
    if may_increase and decomposition.n_iter and not choice.is_accurate:
        choice = replace(choice, is_solver_limited=True)
    if decomposition.min_path_ratio and isinstance(selector.candidates, str):
        min_alpha = choice.alpha.min()
        path_end = max(decomposition.min_path_ratio * min_alpha, decomposition.min_solvable_alpha)
        choice = choice.down_to(min(path_end, min_alpha))
    return decomposition, choice


def _without_constraints(
    problem: LinearProblem, decomposition: SpectralDecomposition
) -> SpectralDecomposition:
    """A row that far outweighs all ordinary ones is a constraint. Its component counts as free.

    No sensible alpha damps it, and its size would mislead every model of the spectrum.
    """
    spectrum = decomposition.spectrum
    nodes = spectrum.nodes[: len(spectrum.nodes) // 2 + 1]
    gaps = np.flatnonzero(nodes[:-1] > _HEAVY * nodes[1:]) + 1
    if (
        decomposition.n_iter
        or problem.storage == "matrix-free"
        or problem.y is None
        or not len(gaps)
    ):
        return decomposition
    if problem.storage == "dense":
        rows = squared_norms(problem.matrix)
    else:
        rows = compute_squared_column_norms(problem.forward.get_matrix(problem.cache).T)
        rows = rows * (1 if problem.whitening.weights is None else problem.whitening.weights)
    rows = np.sort(rows)
    lighter = rows.cumsum()[:-1]
    # Rows that fall steeply all the way, as a diagonal operator's may, are no constraints.
    is_heavy = (rows[1:] > _HEAVY * lighter) & (lighter > 4 * rows[:-1])
    n_heavy = len(rows) - 1 - np.flatnonzero(is_heavy)
    gaps = gaps[gaps <= n_heavy[2 * n_heavy < len(rows)].max(initial=0)]
    return replace(decomposition, spectrum=spectrum.beyond(int(gaps.max(initial=0))))


def _has_settled(sigmas: list[Array]) -> bool:
    """Whether enough estimates agree with the last. A short run takes unreached signal for noise.

    Any earlier ones count, since among many targets one is always between two estimates.
    """
    agreeing = np.isclose(sigmas[-1], sigmas, rtol=_SIGMA_TOLERANCE, atol=0).sum(axis=0)
    return bool(agreeing.min() >= _AGREEING_SIGMAS)
