"""Tikhonov's problem within bounds.

The *support* is the set of unknowns that are not at a bound. The active-set method is exact, but
its cost is cubic in the size of the support. Where that is too slow, projected conjugate gradients
are used, with tolerances as in `iterative._tikhonov`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import prod
from typing import Self

import numpy as np
from scipy import linalg, sparse
lazy from scipy import optimize

from ..._common import EPS, Array, Matrix, squared_norms
from ..._problem._bounds import Bounds
from ..._problem._linear_problem import LinearProblem
from ..._problem._matrices import compute_iteration_budget, compute_squared_column_norms, to_dense
from ..._problem._penalty import Penalty
from ..._sizes import SIZES
from .._base import SOLVER_ACCURACY, SolveResult, SolverOptions, Status
from .._pcg import Matvec, projected_pcg
from .._progress import Progress
from ..iterative._preconditioner import (
    MAX_ACTIVE_FRACTION,
    GramApproximation,
    build_jacobi_preconditioner,
    build_preconditioner,
)
from ..iterative._tikhonov import EXACT_TOLERANCE

# On a large support, CG runs before the active-set method for this many iterations per unknown,
# which take about as long. That made a non-negative fit of 900 unknowns four times faster.
_ITER_PER_UNKNOWN = 0.5
# This tolerance leaves an error far below that from the noise.
_LOOSE_TOLERANCE = 1e-2
# The tolerance if the support is scattered, or iterations are cheap.
_STRICT_TOLERANCE = 1e-3
# The tolerance under a Jacobi preconditioner, with which the gradient understates the error.
_JACOBI_TOLERANCE = 1e-6
# If the working set still grows after this many solves, it is extended to all unknowns.
_MAX_WORKING_SET_ITER = 4
#: A matrix with more rows per column is replaced by its triangular QR factor.
MAX_ROWS_PER_COLUMN = 2


@dataclass(frozen=True, eq=False)
class BoundedLeastSquares:
    """Minimizes ``||data - matrix f||**2 + alpha ||L f||**2 + 2 c @ f`` within `bounds`.

    `data` has one target per row. It determines the first term only up to a constant.
    """

    matrix: Matrix
    data: Array
    penalty: Penalty
    bounds: Bounds
    options: SolverOptions
    #: Each target's c is its entry here times `direction`; None for no linear term.
    linear_terms: Array | None = None
    direction: Array | None = None
    #: If None, the preconditioner is the diagonal of the dense matrix.
    gram: GramApproximation | None = None

    @classmethod
    def from_problem(cls, problem: LinearProblem, bounds: Bounds, options: SolverOptions) -> Self:
        penalty = problem.penalty_or_identity
        n_rows, n_unknowns = problem.shape
        if problem.compressed is not None:
            return cls(*problem.compressed, penalty, bounds, options)
        if problem.storage == "dense" and n_rows > MAX_ROWS_PER_COLUMN * n_unknowns:
            orthogonal, upper = np.linalg.qr(problem.matrix)
            return cls(upper, problem.data @ orthogonal, penalty, bounds, options)
        solver = cls(problem.get_owned_matrix(), problem.data.copy(), penalty, bounds, options)
        is_small = n_unknowns <= min(SIZES.quick_active_set, SIZES.few_unknowns)
        if problem.storage == "dense" or (is_small and solver.can_be_dense):
            return solver
        return replace(solver, gram=GramApproximation(problem, options.seed))

    @property
    def can_be_dense(self) -> bool:
        """Whether the problem is small enough for the active-set method."""
        return max(prod(self.matrix.shape), self.matrix.shape[1] ** 2) <= SIZES.dense_entries

    @cached_property
    def dense_matrix(self) -> Array:
        return to_dense(self.matrix)

    def is_iterative(self, alpha: float) -> bool:
        """Return whether CG gives the result, rather than a start for the active-set method."""
        is_large = self.matrix.shape[1] > SIZES.few_unknowns
        return not self._allows_active_set(alpha) or (is_large and self._has_good_preconditioner)

    def solve(self, target: int, alpha: float, x0: Array) -> SolveResult:
        """Return one target's minimizer. The warm start `x0` need not be within the bounds."""
        active_fraction = 1 - np.mean(self.bounds.compute_inactive_mask(self.bounds.clip(x0)))
        is_strict = active_fraction > MAX_ACTIVE_FRACTION or len(x0) <= SIZES.cheap_solve
        return self._solve(target, alpha, x0, _STRICT_TOLERANCE if is_strict else _LOOSE_TOLERANCE)

    def solve_approximately(
        self, target: int, alpha: float, x0: Array, max_iter: float = np.inf
    ) -> Array:
        """Return the minimizer to the accuracy of a search. It is exact unless `is_iterative`."""
        limit = int(min(self.options.max_iter, max_iter))
        if not self.is_iterative(alpha):
            return self._solve_exactly(target, alpha, x0, limit)
        tolerance = _LOOSE_TOLERANCE if self._has_good_preconditioner else _JACOBI_TOLERANCE
        return self._run_cg(target, alpha, x0, tolerance, limit)[0].coef

    def solve_path(self, alphas: Array, indices: Array, coef: Array) -> SolveResult:
        """Return the minimizers (n_targets, n_alphas, n_unknowns), given those at `indices`.

        After a solve that does not converge, its iterate is repeated for all smaller alphas.
        """
        path = np.empty((len(coef), len(alphas), coef.shape[1]))
        statuses = [Status.CONVERGED]
        for target, (start, row) in enumerate(zip(indices, path, strict=True)):
            row[start] = coef[target]
            for index in range(start - 1, -1, -1):
                row[index], status = self.solve(target, alphas[index], row[index + 1])
                statuses.append(status)
            for index in range(start + 1, len(alphas)):
                # At a smaller alpha, the warm start has a small gradient despite a large error.
                x0 = row[index - 1]
                row[index:], status = self._solve(target, alphas[index], x0, _STRICT_TOLERANCE)
                statuses.append(status)
                if status is not Status.CONVERGED:
                    break
        return SolveResult(path, max(statuses))

    @cached_property
    def _penalty_gram(self) -> Matrix:
        return self.penalty.compute_gram()

    @property
    def _has_good_preconditioner(self) -> bool:
        gram = self.gram
        return gram is not None and (gram.diagonalized is not None or gram.is_banded(self.penalty))

    def _allows_active_set(self, alpha: float) -> bool:
        return self.can_be_dense and alpha > 0  # The method needs a matrix of full rank.

    def _solve(self, target: int, alpha: float, x0: Array, tolerance: float) -> SolveResult:
        """Solve to `tolerance`, and beyond it for as long as that is cheap."""
        max_iter = self.options.max_iter
        if not self.is_iterative(alpha):
            return SolveResult(self._solve_exactly(target, alpha, x0, max_iter))
        tolerance = tolerance if self._has_good_preconditioner else _JACOBI_TOLERANCE
        result, n_iter = self._run_cg(target, alpha, x0, tolerance, max_iter)
        if result.status is not Status.CONVERGED:
            if self._allows_active_set(alpha):
                return SolveResult(self._solve_by_active_set(target, alpha, result.coef))
            return result
        if (remaining := min(compute_iteration_budget(self.matrix), max_iter) - n_iter) > 0:
            result = self._run_cg(target, alpha, result.coef, EXACT_TOLERANCE, remaining)[0]
        return SolveResult(result.coef)

    def _solve_exactly(self, target: int, alpha: float, x0: Array, max_iter: int) -> Array:
        """Use the active-set method, unless CG converges first on a large support."""
        support_size = np.sum(self.bounds.compute_inactive_mask(x0))
        if support_size <= SIZES.quick_active_set:
            return self._solve_by_active_set(target, alpha, self.bounds.clip(x0))
        max_iter = min(int(_ITER_PER_UNKNOWN * support_size), max_iter)
        (coef, status), _ = self._run_cg(target, alpha, x0, EXACT_TOLERANCE, max_iter)
        if status is Status.CONVERGED:
            return coef
        return self._solve_by_active_set(target, alpha, coef)

    def _compute_linear_term(self, target: int) -> Array:
        if self.linear_terms is None:
            return np.zeros(self.matrix.shape[1])
        return self.linear_terms[target] * self.direction

    def _run_cg(
        self, target: int, alpha: float, x0: Array, tolerance: float, max_iter: int
    ) -> tuple[SolveResult, int]:
        """Return the result of `projected_pcg`, and its number of iterations."""
        matrix = self.matrix
        data = self.data[target]
        penalty_gram = alpha * self._penalty_gram
        objective = squared_norms(data - matrix @ x0) + max(x0 @ (penalty_gram @ x0), 0)
        # Noise-free data have an objective near zero, which would give an unreachable tolerance.
        scale = np.sqrt(objective) + SOLVER_ACCURACY * np.linalg.norm(data)
        description = "Non-negative solve" if self.bounds.is_positivity else "Bounded solve"
        with Progress(description, self.options.verbose) as bar:
            result = projected_pcg(
                lambda coef: (matrix @ coef) @ matrix + penalty_gram @ coef,
                data @ matrix - self._compute_linear_term(target),
                x0,
                self.bounds,
                atol=tolerance * scale,
                maxiter=max_iter,
                build_preconditioner=self._get_preconditioner_builder(alpha, penalty_gram),
                callback=bar,
            )
        return SolveResult(result.x, result.status), result.n_iter

    def _get_preconditioner_builder(
        self, alpha: float, penalty_gram: Matrix
    ) -> Callable[[Array], Matvec]:
        if self.gram is not None:
            return partial(build_preconditioner, self.gram, self.penalty, alpha, penalty_gram)
        M = build_jacobi_preconditioner(
            compute_squared_column_norms(self.dense_matrix) + penalty_gram.diagonal()
        )
        return lambda active_set: M

    def _solve_by_active_set(self, target: int, alpha: float, coef: Array) -> Array:
        """Solve on a working set, and add the entering variables to it until there are none."""
        penalty = np.sqrt(alpha) * sparse.csr_array(self.penalty.matrix)
        matrix = self.dense_matrix
        data = self.data[target]
        linear_term = self._compute_linear_term(target)
        lower, upper = self.bounds.broadcast_to(len(coef))
        rounding = 100 * EPS * np.sqrt(squared_norms(matrix.T) * (data @ data))
        is_small = len(coef) <= SIZES.quick_active_set and _is_one_sided(lower, upper)
        is_working = np.full(len(coef), is_small)
        for n_iter in range(_MAX_WORKING_SET_ITER + 1):
            gradient = (matrix @ coef - data) @ matrix + (penalty @ coef) @ penalty + linear_term
            is_entering = np.where(coef < upper, gradient < -rounding, gradient > rounding)
            if n_iter and not (is_entering & ~is_working).any():
                break
            is_working |= self.bounds.compute_inactive_mask(coef) | is_entering
            is_working |= n_iter == _MAX_WORKING_SET_ITER
            is_working &= lower < upper
            coef = np.where(is_working, 0, coef)
            if not is_working.any():
                continue
            rows = np.diff(penalty[:, is_working].indptr) > 0
            augmented = np.block(
                [
                    [matrix[:, is_working], (data - matrix @ coef)[:, None]],
                    [to_dense(penalty[rows][:, is_working]), -(penalty @ coef)[rows, None]],
                ]
            )
            coef[is_working] = _solve_dense(
                augmented, linear_term[is_working], lower[is_working], upper[is_working]
            )
        return coef


def _is_one_sided(lower: Array, upper: Array) -> bool:
    """Return whether Lawson and Hanson's NNLS applies, which is far faster than general BVLS."""
    return bool(np.isfinite(lower).all() and np.isinf(upper).all())


def _solve_dense(augmented: Array, linear_term: Array, lower: Array, upper: Array) -> Array:
    """Solve bounded least squares for the last column, on the equilibrated triangular factor."""
    triangle = np.linalg.qr(augmented, mode="r")
    matrix = triangle[:, :-1]
    data = triangle[:, -1]
    if linear_term.any():  # Complete the square.
        size = len(linear_term)
        data[:size] -= linalg.solve_triangular(matrix[:size], linear_term, trans="T")
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1
    if _is_one_sided(lower, upper):
        data = data - matrix @ lower
        scale = np.linalg.norm(data) or 1.0
        solution = optimize.nnls(matrix / norms, data / scale, maxiter=50 * len(triangle.T))[0]
        return lower + solution * scale / norms
    scale = np.linalg.norm(data) or 1.0
    units = scale / norms
    bounds = lower / units, upper / units
    result = optimize.lsq_linear(
        matrix / norms, data / scale, bounds, "bvls", 100 * EPS, max_iter=10 * len(units)
    )
    # Rounding may leave the active unknowns slightly inside their bounds.
    coef = np.clip(result.x * units, lower, upper)
    return np.select([result.active_mask < 0, result.active_mask > 0], [lower, upper], coef)
