"""Conjugate gradients on the normal equations of ``||y - A f||**2 + alpha * ||L f||**2``.

A tolerance bounds the preconditioned gradient, relative to the square root of the objective. At a
good alpha the objective is about the squared norm of the noise, so the tolerance is the solver's
error relative to the noise.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from ..._common import ROUNDING, Array, Matrix, squared_norms
from ..._problem._linear_problem import LinearProblem
from ..._problem._matrices import compute_iteration_budget
from ..._problem._penalty import Penalty
from ..._sizes import SIZES
from ...operators._convolution import SingleConvolution
from .._base import SolverOptions, Status
from .._pcg import Matvec, pcg
from .._progress import Progress
from ._approximation import DiagonalApproximation
from ._preconditioner import GramApproximation, build_preconditioner

#: The tolerance of a pilot estimate, which only imputes the missing data.
PILOT_TOLERANCE = 3e-2
#: The tolerance of a result. The solver's error is then far below the error from the noise.
RESULT_TOLERANCE = 8e-3
#: The tolerance that is equivalent to a direct solve. Results continue to it while that is cheap.
EXACT_TOLERANCE = 1e-8
#: Each run of CG aims at this fraction of the tolerance. If the recomputed gradient has not even
#: decreased by this factor, the iteration has stagnated.
RESTART_FACTOR = 0.5
# `TikhonovSolver.iterate` stops early at this relative residual.
_ITERATE_RTOL = 1e-3
# Iterations use float32 if its rounding error is below this fraction of the noise, and if alpha
# and the columns' squared norms are within this many decades of 1.
_MAX_FLOAT32_ERROR = 0.03
_MAX_FLOAT32_DECADES = 12


@dataclass(frozen=True, eq=False)
class Iterate:
    """An approximate minimizer."""

    #: Empty if only `modes` is known.
    coef: Array
    #: The whitened residual ``y - A f``; empty if it was not computed.
    residual: Array = field(default_factory=lambda: np.empty(0))
    #: The transform of the estimate on the padded domain, if the problem was solved there.
    modes: Array | None = None
    n_iter: int = 0
    status: Status = Status.CONVERGED


class _NormalEquations(NamedTuple):
    """Products with the normal matrix, with its penalty term and with its approximate inverse."""

    #: A, in the precision `dtype`.
    matrix: Matrix
    matvec: Matvec
    penalty_matvec: Matvec
    M: Matvec
    dtype: type


class TikhonovSolver:
    """The solver for one forward map, under any penalty and alpha."""

    def __init__(
        self,
        problem: LinearProblem,
        options: SolverOptions,
        diagonalized: DiagonalApproximation | None = None,
    ) -> None:
        self.problem = problem
        self.options = options
        self.matrix: Matrix = problem.get_owned_matrix()
        self.gram = GramApproximation(problem, options.seed, diagonalized)
        #: The total over all solves.
        self.n_iter = 0
        self._cached: tuple[Penalty, float, _NormalEquations] | None = None

    def iterate(
        self, penalty: Penalty, alpha: float, data: Array, x0: Array, max_iter: int
    ) -> Array:
        """Return the iterate after up to `max_iter` iterations, for a reweighting loop."""
        equations = self._get_equations(penalty, alpha, x0)
        start: Array = x0.astype(equations.dtype, copy=False)
        matrix = equations.matrix
        residual = data.astype(equations.dtype, copy=False) - matrix @ start
        gradient = residual @ matrix - equations.penalty_matvec(start)
        with Progress("Reweighting", self.options.verbose) as bar:
            result = pcg(
                equations.matvec,
                gradient,
                rtol=_ITERATE_RTOL,
                maxiter=max_iter,
                M=equations.M,
                callback=bar,
            )
        self.n_iter += result.n_iter
        return x0 + result.x

    def solve(
        self,
        penalty: Penalty,
        alpha: float,
        data: Array,
        x0: Array,
        tolerance: float,
        bar: Progress,
    ) -> Iterate:
        """Minimize the objective to `tolerance`, in at most ``max_iter`` iterations."""
        equations = self._get_equations(penalty, alpha, x0)
        return self._minimize(equations, data, x0, tolerance, self.options.max_iter, bar)

    def improve(
        self, penalty: Penalty, alpha: float, data: Array, start: Iterate, bar: Progress
    ) -> Iterate:
        """Continue from a converged iterate to a tighter tolerance, for as long as it is cheap."""
        is_small = len(start.coef) <= SIZES.cheap_solve
        max_iter = min(compute_iteration_budget(self.matrix), self.options.max_iter) - start.n_iter
        if not is_small:
            max_iter //= 3
        if start.status is not Status.CONVERGED or max_iter <= 0:
            return start
        equations = self._get_equations(penalty, alpha, None if is_small else start.coef)
        tolerance = EXACT_TOLERANCE if is_small else RESULT_TOLERANCE
        result = self._minimize(equations, data, start.coef, tolerance, max_iter, bar)
        return replace(start, coef=result.coef, residual=result.residual)

    def clear_cache(self) -> None:
        """Release the last penalty's normal equations."""
        self._cached = None

    def _minimize(
        self,
        equations: _NormalEquations,
        data: Array,
        coef: Array,
        tolerance: float,
        max_iter: int,
        bar: Progress,
    ) -> Iterate:
        """Restart `pcg` until the gradient, recomputed in float64, meets the tolerance.

        The tolerance depends on the objective, which is only known near the minimizer.
        """
        n_iter = 0
        previous_norm = np.inf
        while True:
            residual = data - self.matrix @ coef
            penalty_gradient = equations.penalty_matvec(coef.astype(equations.dtype, copy=False))
            gradient = residual @ self.matrix - penalty_gradient
            gradient = gradient.astype(equations.dtype, copy=False)
            norm = np.sqrt(abs(gradient @ equations.M(gradient)))
            objective = squared_norms(residual) + max(coef @ penalty_gradient, 0)
            atol = tolerance * np.sqrt(objective) + ROUNDING * np.linalg.norm(data)
            if norm <= atol:
                return Iterate(coef, residual, n_iter=n_iter)
            if n_iter >= max_iter:
                return Iterate(coef, residual, n_iter=n_iter, status=Status.MAX_ITER_REACHED)
            if norm > RESTART_FACTOR * previous_norm:
                return Iterate(coef, residual, n_iter=n_iter, status=Status.STAGNATED)
            result = pcg(
                equations.matvec,
                gradient,
                atol=RESTART_FACTOR * atol,
                maxiter=max_iter - n_iter,
                M=equations.M,
                callback=bar,
            )
            coef = coef + result.x
            n_iter += result.n_iter
            self.n_iter += result.n_iter
            previous_norm = norm

    def _get_equations(self, penalty: Penalty, alpha: float, x0: Array | None) -> _NormalEquations:
        """Return the equations; in float32 if that suffices near `x0`, which may be None."""
        cached = self._cached
        is_same = cached and cached[0] is penalty and cached[1] == alpha
        if cached and is_same and (x0 is not None or cached[2].dtype is np.float64):
            return cached[2]
        self.clear_cache()
        is_float32 = x0 is not None and self._is_float32_accurate(penalty, alpha, x0)
        dtype = np.float32 if is_float32 else np.float64
        matrix = self._float32_matrix if is_float32 else self.matrix
        # The Gram matrix of learned weights is faster to build and to apply than L. Other penalties
        # can be too ill-conditioned to be squared.
        penalty_gram = penalty.compute_gram(alpha, dtype) if penalty.is_adaptive else None
        equations = _NormalEquations(
            matrix,
            partial(_apply_normal_matrix, matrix, penalty, alpha, penalty_gram),
            partial(_apply_penalty_gram, penalty, alpha, penalty_gram),
            build_preconditioner(self.gram, penalty, alpha, penalty_gram),
            dtype,
        )
        self._cached = penalty, alpha, equations
        return equations

    def _is_float32_accurate(self, penalty: Penalty, alpha: float, x0: Array) -> bool:
        """Under learned weights alpha is about the noise variance, which sets the accuracy."""
        if not penalty.is_adaptive or self._float32_matrix is None or self.gram.is_banded(penalty):
            return False
        diagonal = self.gram.mean_diagonal
        penalty_norm = sum(4**s.order * np.max(s.weights) for s in penalty.stencils)
        max_product = (diagonal + alpha * penalty_norm) * max(x0.max(), -x0.min())
        rounding_error = np.finfo(np.float32).eps * max_product
        is_in_range = abs(np.log10([alpha, diagonal])).max() < _MAX_FLOAT32_DECADES
        return bool(is_in_range and rounding_error < _MAX_FLOAT32_ERROR * np.sqrt(alpha * diagonal))

    @cached_property
    def _float32_matrix(self) -> Matrix | None:
        """A in float32, if it is a weighted convolution."""
        whitening = self.problem.whitening
        is_pointwise = not (whitening.intercept or whitening.is_correlated)
        if self.gram.convolution is None or not is_pointwise:
            return None
        matrix = SingleConvolution(*self.gram.convolution.__reduce__()[1])
        if whitening.weights is None:
            return matrix
        roots = np.sqrt(whitening.weights).astype(np.float32)
        return aslinearoperator(sparse.diags_array(roots)) @ matrix


def _apply_penalty_gram(
    penalty: Penalty, alpha: float, penalty_gram: Matrix | None, coef: Array
) -> Array:
    if penalty_gram is not None:
        return penalty_gram @ coef
    return alpha * ((penalty.matrix @ coef) @ penalty.matrix)


def _apply_normal_matrix(
    matrix: Matrix, penalty: Penalty, alpha: float, penalty_gram: Matrix | None, coef: Array
) -> Array:
    product = _apply_penalty_gram(penalty, alpha, penalty_gram, coef)
    product += (matrix @ coef) @ matrix
    return product
