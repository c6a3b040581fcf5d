"""The estimates of an iterative solver along a path of alphas."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._common import TINY, Array
from ..._problem._matrices import to_dense
from ..._problem._penalty import Penalty
from ..._sizes import SIZES
from ...filters import Filter
from .._base import Projection, Solution, SolveResult, Status, VarianceQuery
from .._progress import Progress
from ..dense._svd import Svd
from ._tikhonov import Iterate, TikhonovSolver

# The tolerance under learned weights. Their preconditioner is scaled to the local curvature, so it
# understates the error less than the one for which `RESULT_TOLERANCE` is set.
_ADAPTIVE_TOLERANCE = 0.05


@dataclass(frozen=True, eq=False)
class IterativeSolution(Solution):
    """Tikhonov estimates by warm starts. Variances come from an SVD, computed on demand."""

    solver: TikhonovSolver
    #: None for the identity.
    penalty: Penalty | None
    #: Maps an alpha, one target's data, a warm start and a progress bar to the result.
    solve_target: Callable[[float, Array, Iterate, Progress], Iterate]
    #: Each target's data, without the part that the penalty's null space explains.
    data: Array
    #: The coefficients that explain that part.
    null_coef: Array
    #: Each target's first warm start, and its alpha.
    starts: tuple[Iterate, ...]
    start_alphas: Array
    #: Whether the `starts` are the results at `start_alphas`.
    has_exact_starts: bool = False

    @classmethod
    def from_adaptive_penalty(
        cls, solver: TikhonovSolver, penalty: Penalty, alpha: float, x0: Array
    ) -> IterativeSolution:
        """Return the solution for the one target of the solver's problem, with a warm start."""
        solve_target = partial(_solve_adaptive, solver, penalty)
        data = solver.problem.data.copy()
        starts = (Iterate(x0),)
        return cls(solver, penalty, solve_target, data, np.zeros((1, 1)), starts, np.array([alpha]))

    def replace_starts(self, alphas: Array, coef: Array) -> IterativeSolution:
        """Return the same solution, given its result `coef` at each target's alpha."""
        starts = tuple(map(Iterate, coef - self.null_coef))
        return replace(self, starts=starts, start_alphas=alphas, has_exact_starts=True)

    def solve(self, filter: Filter, alphas: Array) -> SolveResult:
        coef = np.empty((*alphas.shape, self.solver.matrix.shape[1]))
        with Progress("Solving", self.solver.options.verbose) as bar:
            statuses = [self._solve_path(k, alphas[k], coef[k], bar) for k in range(len(alphas))]
        self.solver.clear_cache()
        coef += self.null_coef[:, None]
        return SolveResult(coef, max(statuses))

    def _solve_path(self, target: int, alphas: Array, out: Array, bar: Progress) -> Status:
        """Solve at each alpha from its neighbor's result, upward and downward from the start."""
        start_alpha = self.start_alphas[target]
        order = np.argsort(alphas)
        is_above = alphas[order] >= start_alpha
        status = Status.CONVERGED
        for indices in order[is_above], order[~is_above][::-1]:
            iterate = self.starts[target]
            for index in indices:
                if not (self.has_exact_starts and alphas[index] == start_alpha):
                    iterate = self.solve_target(alphas[index], self.data[target], iterate, bar)
                out[index] = iterate.coef
                status = max(status, iterate.status)
        return status

    @property
    def expansion_size(self) -> float:
        matrix = self.solver.matrix
        n_rows, n_unknowns = matrix.shape
        is_small = n_unknowns <= SIZES.short_side and n_rows * n_unknowns <= SIZES.dense_entries
        if self.penalty is None or not (is_small or isinstance(matrix, np.ndarray)):
            return np.inf
        return min(n_rows, n_unknowns) * n_unknowns

    def compute_variance(self, query: VarianceQuery) -> Array:
        if not self.has_projection:
            return super().compute_variance(query)
        return self._expansion.compute_variance(query)

    def to_expansion(self) -> Solution:
        return self._expansion

    def get_projection(self) -> Projection | None:
        return self._expansion.get_projection() if self.has_projection else None

    @cached_property
    def _expansion(self) -> Solution:
        matrix = to_dense(self.solver.matrix)
        data = (
            self.data + np.broadcast_to(self.null_coef, (len(self.data), len(matrix.T))) @ matrix.T
        )
        scale = TINY * (self.solver.problem.storage == "matrix-free")
        svd = Svd.from_matrix(matrix, matrix.shape, self.penalty, scale)
        return svd.decompose(data, self.solver.problem.dof).solution


def _solve_adaptive(
    solver: TikhonovSolver,
    penalty: Penalty,
    alpha: float,
    data: Array,
    start: Iterate,
    bar: Progress,
) -> Iterate:
    result = solver.solve(penalty, alpha, data, start.coef, _ADAPTIVE_TOLERANCE, bar)
    return solver.improve(penalty, alpha, data, result, bar)
