"""An intercept beside ``f >= 0`` (not in the paper).

If a positive f can mimic a constant, the minimizer lowers the intercept and fills the gap with a
floor of false peaks, since those can follow the noise. So the refined rule adds a linear term to
the objective: a multiple of the mean of ``T f``. It takes the one that Mallows' criterion prefers.
"""

from dataclasses import replace

import numpy as np

from .._common import Array, squared_norms
from .._linalg._numerics import PERTURBATION_SIGMAS, draw_noise_probes
from .._linalg.convex._bounded import BoundedLeastSquares
from .._problem._linear_problem import LinearProblem
from .._problem._problem_type import ProblemType
from ..linear._choice import Choice
from ..linear._params import Params

# The terms tried are these multiples of the one that shifts the intercept by its standard error.
_MULTIPLES = np.r_[0, 1.5 ** np.arange(10)]
# A term must gain this many sigma**2, and the search ends once one is as far behind the best.
_MARGIN = 6.0


def can_trade_baseline(params: Params, problem: LinearProblem) -> bool:
    """Whether that can happen, and the user has not asked for the minimizer at certain alphas."""
    is_instrument = problem.type is ProblemType.INVERSE_PROBLEM and problem.n_real_components == 1
    has_floor = params.bounds is not None and bool(np.isfinite(params.bounds.lower).all())
    return is_instrument and has_floor and params.candidates is None and problem.samples.intercept


def raise_baselines(
    problem: LinearProblem, solver: BoundedLeastSquares, choice: Choice, coef: Array, targets: Array
) -> BoundedLeastSquares:
    """The solver with linear terms for some `targets`; `coef` follows, in place."""
    frame = problem.get_inverse_transform()
    direction = frame.column_means
    rng = np.random.default_rng([solver.options.seed, 7])
    probe = draw_noise_probes(problem, rng, 1)[0]
    # The term works against the mean of f, whichever sign the operator has.
    sign = np.sign(direction.sum())
    terms = np.zeros(len(coef))
    for target in targets:
        alpha = choice.alpha[target]
        sigma = choice.noise.sigma[target]
        data = problem.data[target]
        size = PERTURBATION_SIGMAS * sigma
        pair_problem = problem.with_data(np.array([data, data + size * probe]))
        pair = BoundedLeastSquares.from_problem(pair_problem, solver.bounds, solver.options)
        fitted = coef[target].copy()
        least = np.inf
        for term in _MULTIPLES * sign * sigma / frame.constant_gains[0]:
            with_term = replace(pair, linear_terms=np.full(2, term), direction=direction)
            fitted = with_term.solve_approximately(0, alpha, fitted) if term else fitted
            perturbed = with_term.solve_approximately(1, alpha, fitted)
            dof = probe @ (problem.matrix @ (perturbed - fitted)) / size
            squares = squared_norms(data - problem.matrix @ fitted)
            risk = squares / sigma**2 + 2 * dof + _MARGIN * bool(term)
            if risk < least:
                least = risk
                terms[target] = term
                coef[target] = fitted
            elif risk > least + _MARGIN:
                break
    return replace(solver, linear_terms=terms, direction=direction) if terms.any() else solver
