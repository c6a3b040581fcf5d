"""Estimates from the Lanczos basis of the data."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..._common import Array
from ...filters import Filter, Tikhonov
from .._base import Solution, SolveResult, SolverOptions, Status
from .._numerics import evaluate_filter
from .._progress import Progress
from .._standard_form import StandardForm
from ._lanczos import Bidiagonalization, DominantTriplets

#: The bound on the relative error of an estimate that is returned.
SOLUTION_TOLERANCE = 1e-4
#: The factor by which the number of iterations grows between convergence checks.
GROWTH_FACTOR = 1.25
# The last Lanczos vectors are skipped if they hold under this fraction of the squared norm.
_NEGLIGIBLE_ENERGY_FRACTION = 1e-14
# The second pass must reproduce the bidiagonal matrix to this fraction of the operator's norm.
_REPRODUCIBILITY_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class KrylovSolution(Solution):
    """With a penalty, `matrix` and `data` are those of the standard form."""

    matrix: LinearOperator
    dominant: DominantTriplets
    form: StandardForm | None
    data: Array
    #: With a penalty, the component of each target's estimate in its null space.
    null_coef: Array | None
    #: One run for each target.
    runs: Bidiagonalization
    options: SolverOptions

    @classmethod
    def from_data(
        cls,
        matrix: LinearOperator,
        dominant: DominantTriplets,
        form: StandardForm | None,
        data: Array,
        options: SolverOptions,
    ) -> Self:
        """Start a run on each row of `data`, which is not yet in standard form."""
        null_coef = None
        if form is not None:
            null_coef = form.null_fit.compute_coef(data)
            data = form.null_fit.project_out(data)
        runs = Bidiagonalization(matrix, dominant, data, store_basis=True)
        return cls(matrix, dominant, form, data, null_coef, runs, options)

    def solve(self, filter: Filter, alphas: Array) -> SolveResult:
        runs, status = self._extend_runs(alphas)
        singular = self.dominant.singular
        projected = self.data @ self.dominant.left.T * singular
        coef = (
            evaluate_filter(filter, singular**2, alphas) * projected[:, None]
        ) @ self.dominant.right
        weights = np.zeros((len(runs.diagonal), *alphas.shape))
        for target in range(len(alphas)):
            ritz, vectors = runs.compute_ritz_pairs(target)
            filtered = evaluate_filter(filter, ritz.nodes, alphas[target]) * ritz.coordinates
            weights[: len(vectors), target] = vectors @ filtered.T
        tail_energy = np.cumsum(weights[::-1] ** 2, axis=0)[::-1]
        is_significant = tail_energy > _NEGLIGIBLE_ENERGY_FRACTION * tail_energy[:1]
        n_iter = int(is_significant.any(axis=(1, 2)).sum())
        basis = self._recompute_basis(runs, n_iter) if runs.basis is None else runs.basis[:n_iter]
        for index, vectors in enumerate(basis):
            coef += weights[index, :, :, None] * vectors[:, None]
        if self.form is None or self.null_coef is None:
            return SolveResult(coef, status)
        coef = self.form.compute_coef(coef.reshape(alphas.size, -1))
        return SolveResult(coef.reshape(*alphas.shape, -1) + self.null_coef[:, None], status)

    def solve_tikhonov(self, data: Array, alpha: float) -> Array:
        """Return Tikhonov's estimate for each row of `data`."""
        solution = self.from_data(self.matrix, self.dominant, self.form, data, self.options)
        solution.runs.advance(1)
        return solution.solve(Tikhonov(), np.full((len(data), 1), alpha)).coef[:, 0]

    def _extend_runs(self, alphas: Array) -> tuple[Bidiagonalization, Status]:
        """Return runs that have converged at `alphas`, or have reached ``max_iter``."""
        runs = self.runs
        max_iter = self.options.max_iter
        for target, alpha in enumerate(alphas.min(axis=1)):
            while runs.compute_ritz_pairs(target)[0].find_min_alpha(SOLUTION_TOLERANCE) > alpha:
                if runs.n_iter >= max_iter:
                    return runs, Status.MAX_ITER_REACHED
                runs = runs.copy() if runs is self.runs else runs
                runs.advance(min(int(GROWTH_FACTOR * runs.n_iter) + 1, max_iter))
        return runs, Status.CONVERGED

    def _recompute_basis(self, runs: Bidiagonalization, n_iter: int) -> Iterator[Array]:
        """Yield the Lanczos vectors of `runs`, which were too large to store, by a second pass."""
        second_pass = Bidiagonalization(self.matrix, self.dominant, self.data)
        with Progress("Krylov, second run", self.options.verbose) as bar:
            for index in range(n_iter):
                second_pass.advance(index)
                bar.update()
                yield second_pass.right
        expected = runs.diagonal[: len(second_pass.diagonal)]
        tolerance = _REPRODUCIBILITY_TOLERANCE * self.dominant.norm
        if not np.allclose(second_pass.diagonal, expected, rtol=0, atol=tolerance):
            raise ValueError(
                "The operator gave different results for the same input, so the Krylov solver "
                "cannot recompute its basis. Make matvec and rmatvec deterministic."
            )
