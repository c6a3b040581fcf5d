"""The solver for problems that a fast transform diagonalizes."""

from dataclasses import replace
from typing import cast

import numpy as np

from ..._problem._definition import Option
from ..._problem._linear_problem import LinearProblem
from ..._problem._penalty import Penalty
from ..._sizes import SIZES
from ...operators import Convolution, Kronecker
from .._base import (
    MAX_PILOT_ITER,
    Refinement,
    SolverOptions,
    update_pilot_alphas,
)
from ._bases import get_basis_boundary, is_diagonalizable, is_separable, make_basis
from ._diagonal import DiagonalFactorization, DiagonalSolution

# The pilot's alpha changes by at most this factor per iteration. Without a limit, the error on very
# smooth series was up to 24 times larger.
_MAX_STEP_FACTOR = 1e6


def is_transform_applicable(problem: LinearProblem, options: SolverOptions) -> bool:
    """Return whether a fast transform diagonalizes the problem, and the SVD is not preferable."""
    operator = problem.forward.operator
    is_heteroscedastic = Option.HETEROSCEDASTIC in options.options
    if not (isinstance(operator, Convolution) and is_diagonalizable(operator)):
        if is_heteroscedastic or problem.is_penalized:
            return False
        if options.approximate:  # The caller needs modes or a projection, which this basis lacks.
            return isinstance(operator, Kronecker) and problem.compressed is None
        return isinstance(operator, Kronecker) or is_separable(operator)
    is_exact = not is_heteroscedastic
    if (penalty := problem.penalty) is not None:
        if not penalty.is_uniform or penalty.shape != operator.input_shape:
            return False
        if penalty.boundary not in (get_basis_boundary(operator, penalty), "free"):
            return False
        if _has_free_boundary(operator, penalty):
            # The correction holds for Tikhonov's filter, and for edges that do not overlap.
            has_overlap = any(1 < size < 2 * penalty.order for size in penalty.shape)
            if has_overlap or Option.FILTER in options.options:
                return False
            is_exact = False
    return is_exact or problem.shape[1] > SIZES.few_unknowns or options.prefers_iterative(problem)


def decompose_by_transform(problem: LinearProblem, options: SolverOptions) -> Refinement:
    """Yield the decomposition by the FFT, the DCT, or the SVDs of Kronecker factors.

    If the penalty has a free boundary, the basis still joins opposite edges, and the resulting jump
    would be mistaken for signal. Each refinement removes it from the data with a pilot estimate.
    """
    operator = problem.forward.operator
    penalty = problem.difference_penalty
    has_free_boundary = penalty is not None and _has_free_boundary(operator, penalty)
    factorization = problem.cache.get(
        ("diagonal", problem.key, penalty and penalty.key),
        lambda: DiagonalFactorization(make_basis(operator, penalty), penalty, has_free_boundary),
    )
    decomposition = factorization.decompose(problem.data, problem.dof)
    if not factorization.boundary_rows:
        yield decomposition
        return
    solution = cast("DiagonalSolution", decomposition.solution)
    alphas = yield replace(decomposition, min_accurate_alpha=np.inf)
    pilot_alphas = None
    for n_iter in range(1, MAX_PILOT_ITER + 1):
        pilot_alphas = update_pilot_alphas(pilot_alphas, alphas, _MAX_STEP_FACTOR)
        imputed, pilot_solution = solution.impute_data(pilot_alphas)
        alphas = yield replace(
            decomposition,
            spectrum=factorization.compute_spectrum(imputed, 0.0, problem.dof),
            solution=pilot_solution,
            # The last decomposition is accepted for any alpha.
            pilot_alphas=pilot_alphas if n_iter < MAX_PILOT_ITER else None,
        )


def _has_free_boundary(operator: Convolution, penalty: Penalty) -> bool:
    """Return whether the basis adds rows at the edges. Mirrored first differences add none."""
    adds_rows = penalty.order > 1 or get_basis_boundary(operator, penalty) == "periodic"
    return penalty.boundary == "free" and adds_rows
