"""``coef_interval``: from a finished fit to its posterior, and from that to bounds on f."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from .._common import Array
from .._linalg._solvers import decompose
from .._problem._bounds import Bounds
from .._problem._linear_problem import LinearProblem
from .._problem._matrices import build_real_form, stack_real_imag, unstack_real_imag
from .._problem._neighbor_graph import NeighborGraph, Structure
from .._problem._penalty import Penalty
from .._problem._problem_type import ProblemType
from .._spectrum import NoiseShape
from ..linear._model import Model
from ..linear._params import Params
from ..priors._comparison import components_of
from ..priors._components import Diagonals
from ..priors._factorized import Factorized
from ..priors._posterior import Posterior
from ..priors._simulated import Solved

# Where sigma is only bounded, this share of the bound stands for no noise.
_NEARLY_NONE = 0.01

_Shapes = tuple[NoiseShape, ...] | None


def posterior_of(
    params: Params, model: Model, problem: LinearProblem, shapes: _Shapes, sigma: Array
) -> Posterior:
    """That of a fit whose own solver has not written the problem out."""
    params = replace(params, solving=replace(params.solving, prefers_speed=False))
    domain = for_intervals(
        problem.neighbor_graph,
        problem.type is ProblemType.REGRESSION,
        problem.forward.structure,
        problem.with_penalty(model.penalty).component_penalty,
    )
    problem = problem.with_penalty(None)
    decomposition = decompose(problem, params.for_quick_pilot().request(model))
    solution = decomposition.solution
    components = components_of(solution, problem, domain)
    if shapes is None and (projection := solution.get_projection()):
        return Factorized.of(projection, domain, None, sigma)
    if isinstance(components, Diagonals):
        components = replace(components, is_weighted=True)
    # Heteroscedastic noise leaves the estimate as it is, so it need not narrow the choice of
    # solver.
    request = replace(params.solving, solver="auto")
    # A fast transform solves any order, but for the corners of a grid with a free boundary.
    is_diagonal = solution.get_modes() and not decomposition.is_approximate
    is_direct = is_diagonal and (domain.boundary != "free" or len(domain.shape) == 1)
    return Solved(components, shapes, problem, request, highest_order=4 if is_direct else 2)


def for_intervals(
    found: NeighborGraph,
    is_table: bool,
    structure: Structure,
    penalty: Penalty | None,
) -> NeighborGraph:
    """A table's columns are neighbours only if the user has said so, or the penalty links them."""
    if isinstance(structure, NeighborGraph) and not structure.is_grid:
        return found
    if is_table and isinstance(structure, str) and not (penalty and penalty.couples_unknowns()):
        return NeighborGraph.from_isolated_nodes(prod(found.shape), found.column_norms)
    return found.merge_penalty(penalty)


def quantiles(
    posterior: Posterior,
    sigma: Array,
    is_bound: Array,
    targets: Array,
    *question: Any,
) -> Array:
    """`Posterior.quantiles`, also where sigma `is_bound` and not known."""
    found = posterior.quantiles(sigma, targets, *question)
    if len(open_ := np.flatnonzero(is_bound[targets])):
        # What may be noise may also be signal, so the intervals must allow for both.
        lower, upper = posterior.quantiles(_NEARLY_NONE * sigma, targets[open_], *question)
        noisy_lower, noisy_upper = found[:, open_]
        found[0, open_] = np.fmin(noisy_lower, lower)
        found[1, open_] = np.fmax(noisy_upper, upper)
    return found


def real_weights(weights: Array, complex_unknowns: bool) -> Array:
    """The rows that give the real, and then any imaginary, parts of ``weights @ f``."""
    if complex_unknowns or np.iscomplexobj(weights):
        return build_real_form(weights, real_unknowns=not complex_unknowns)
    return weights


def around(ends: Array, estimate: Array, is_sharpened: bool) -> Array:
    """Intervals, stretched to enclose the `estimate`, and complex if that is."""
    parts = stack_real_imag(estimate.T).T if np.iscomplexobj(estimate) else estimate
    # An estimate that has sharpened a peak is far from the posterior's centre, but no more certain.
    half = (ends[1] - ends[0]) / 2 if is_sharpened else 0
    lower, upper = parts - half, parts + half
    lower = np.minimum(ends[0], lower)
    upper = np.maximum(ends[1], upper)
    if np.iscomplexobj(estimate):
        lower = unstack_real_imag(lower.T).T
        upper = unstack_real_imag(upper.T).T
    return np.array([lower, upper])


def reach(bounds: Bounds, weights: Array | None) -> Bounds:
    """Those of ``weights @ f``, for real weights."""
    if weights is None:
        return bounds
    terms = np.where(weights == 0, 0, bounds.broadcast_to(weights.shape[1])[:, None]) * weights
    return Bounds(terms.min(axis=0).sum(axis=1), terms.max(axis=0).sum(axis=1))
