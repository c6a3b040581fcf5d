"""Many signals through one operator, each fitted as if it were alone: `SolitReconstructor`."""

import numpy as np

from .._cache import Cache
from .._common import Array
from .._linalg._base import SpectralDecomposition
from .._linalg._solvers import decompose
from .._problem._definition import Samples
from .._problem._forward import ForwardMap
from .._problem._linear_problem import LinearProblem
from .._problem._unknowns import UnknownsGrid
from ..convex._bounds import positivity_may_help
from ..learning._auto_penalty import PenaltyScores
from ..learning._quadratic import fit_quadratic, without_smooth_prior
from ..linear._estimate import Proposal
from ..linear._fit import build_problem
from ..linear._model import Model, Step
from ..linear._params import Params
from ..noise_models._base import Reweighted
from ._check import verdicts
from ._run import run


def prepare(
    params: Params, model: Model, forward: ForwardMap, cache: Cache
) -> SpectralDecomposition:
    """Fill the cache with what does not depend on the data."""
    params = params.on(UnknownsGrid.from_forward_map(forward))
    problem = build_problem(params, model, forward, Samples(np.zeros((1, forward.shape[0]))), cache)
    decomposition = decompose(problem, params.request(model))
    params.selector.prepare(decomposition.spectrum, cache)
    return decomposition


def run_apart(params: Params, model: Model, forward: ForwardMap, y: Array, cache: Cache) -> Array:
    """The coefficients that `run` would give each row of `y` alone."""

    def coef_of(model: Model, rows: Array) -> Array:
        estimates = run(params, model, forward, Samples(rows), cache)
        return np.concatenate([estimate.in_users_terms()[0] for estimate in estimates])

    def in_batch(chosen: Model, rows: Array) -> Array:
        if not (params.penalty_name == "auto" or params.has_lower_bound_zero):
            return coef_of(chosen, rows)
        alone = _needs_own_check(
            params, chosen, build_problem(params, chosen, forward, Samples(rows), cache)
        )
        together = [] if alone.all() else [coef_of(chosen, rows[~alone])]
        coef = np.concatenate([*together, *(coef_of(model, row[None]) for row in rows[alone])])
        return coef[np.argsort(alone, kind="stable").argsort()]

    params = params.on(UnknownsGrid.from_forward_map(forward))
    # What targets would learn together must be learned for each.
    learns_axes = model.penalty_is_open and (
        len(forward.input_shape) > 1
        or build_problem(params, model, forward, Samples(y[:1]), cache).neighbor_graph.blocks
    )
    learns_weights = model.noise.is_auto or (
        isinstance(model.noise, Reweighted)
        and model.noise.reweights(
            params, build_problem(params, model, forward, Samples(y[:1]), cache)
        )
    )
    if learns_weights or learns_axes or params.blocks:
        return np.concatenate([coef_of(model, row[None]) for row in y])
    if params.penalty_name != "auto":
        return in_batch(model, y)
    # The rows that choose the same prior share one fit.
    scores = PenaltyScores.of(
        params, model, build_problem(params, model, forward, Samples(y), cache)
    )
    best = scores.best_for_each()
    coef = []
    for index in np.unique(best):
        rows = np.flatnonzero(best == index)
        coef.append(in_batch(scores.model(model, index, rows), y[rows]))
    return np.concatenate(coef)[np.argsort(best, kind="stable").argsort()]


def _needs_own_check(params: Params, model: Model, problem: LinearProblem) -> Array:
    """The targets on which `run`, given one alone, would set a prior aside or trust positivity."""
    has_prior = params.penalty_name == "auto" and problem.is_penalized
    if params.promotes_sparsity or not (has_prior or params.has_lower_bound_zero):
        return np.full(len(problem.data), False)
    fit = fit_quadratic(params, model, problem)
    flags = positivity_may_help(fit)
    if has_prior and (plain := without_smooth_prior(fit)):
        flags |= ~verdicts(plain, Proposal(Step.SMOOTHNESS, fit), each_alone=True)[0]
    return flags
