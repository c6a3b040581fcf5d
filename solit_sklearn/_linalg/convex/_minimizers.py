"""Minimizers of ``||y - A f||**2 + alpha * R(f)`` for one target, where R is an L1-type norm."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._common import TINY, Array, Matrix
from ..._problem._bounds import Bounds
from ..._problem._linear_problem import LinearProblem
from ..._problem._penalty import Penalty
from ..._sizes import SIZES
from .._base import SolveResult, SolverOptions
from .._numerics import PERTURBATION_SIGMAS, draw_noise_probes, estimate_squared_frobenius_norm
from .._progress import Progress
from .._standard_form import transform_to_standard_form
from ._admm import Admm
from ._bounded import BoundedLeastSquares
from ._homotopy import Homotopy
from ._linear_step import build_linear_step
from ._terms import (
    BoxConstraint,
    ComplexL1Norm,
    GraphTotalVariation,
    GridTotalVariation,
    ProximalTerm,
    TotalVariation,
)

# The number of noise probes for the degrees of freedom of a small problem. A large one gets one.
_N_PROBES_IF_SMALL = 6
# Counting the non-zero unknowns needs a tolerance that is smaller by this factor. Without it, the
# error was up to 43% larger.
_SUPPORT_TOLERANCE_FACTOR = 0.2
# The initial rho is this factor times alpha, over the mean of the terms of R.
_INITIAL_RHO_FACTOR = 0.35
# The homotopy's result is accepted if it meets the optimality conditions to this fraction of alpha.
_OPTIMALITY_TOLERANCE = 1e-4


class SparsityNorm(NamedTuple):
    """R: the L1 norm of f if `order` is 0, and its total variation if `order` is 1."""

    shape: tuple[int, ...]
    order: int
    #: The incidence matrix of the neighbor graph, if the unknowns are not on a grid.
    incidence: Matrix | None = None

    def build_total_variation(self, n_real_components: int) -> TotalVariation:
        if self.incidence is None:
            return GridTotalVariation(self.shape, n_real_components)
        return GraphTotalVariation(self.incidence, n_real_components)

    def compute_terms(self, coef: Array) -> Array:
        """Return the magnitudes that R sums. A complex f is given by its two real components."""
        components = coef.reshape(-1, *self.shape)
        if self.order == 0:
            return np.hypot.reduce(abs(components))
        variation = self.build_total_variation(len(components))
        return variation.compute_norms(variation.apply(coef[None]))[0, 0, 0]


class Minimizer(ABC):
    """A solver that uses each result as the warm start for the next alpha."""

    name: str
    n_iter = 0

    @abstractmethod
    def solve_approximately(self, alpha: float) -> tuple[Array, float]:
        """Return an estimate that is accurate enough to score, and its degrees of freedom."""

    @abstractmethod
    def solve(self, alpha: float) -> SolveResult:
        """Return the accurate estimate. `solve_approximately` must not be called afterwards."""


def build_minimizer(
    problem: LinearProblem,
    norm: SparsityNorm,
    bounds: Bounds | None,
    x0: Array,
    sigma: float,
    options: SolverOptions,
) -> Minimizer:
    """Choose the method. `sigma` may be 0 if `solve_approximately` will not be called."""
    admm = AdmmMinimizer(problem, norm, bounds, x0, sigma, options)
    if problem.complex_unknowns:
        return admm
    n_unknowns = problem.shape[1]
    can_be_dense = prod(problem.shape) <= SIZES.dense_entries
    if norm.order:
        is_series = len(norm.shape) == 1 and norm.incidence is None
        is_small = n_unknowns <= SIZES.quick_svd and can_be_dense
        if is_series and is_small and not bounds:
            return HomotopyMinimizer(problem, norm, False, admm)
        return admm
    is_positive = bounds is not None and bounds.is_positivity
    is_small = can_be_dense and (n_unknowns <= SIZES.few_unknowns or problem.storage == "sparse")
    if (problem.storage == "dense" or is_small) and (is_positive or not bounds):
        return HomotopyMinimizer(problem, norm, is_positive, admm)
    return NonNegativeLasso(problem, x0, options) if is_positive else admm


class AdmmMinimizer(Minimizer):
    """ADMM. The degrees of freedom are the support's size, or a Monte Carlo divergence."""

    name = "admm"

    def __init__(
        self,
        problem: LinearProblem,
        norm: SparsityNorm,
        bounds: Bounds | None,
        x0: Array,
        sigma: float,
        options: SolverOptions,
    ) -> None:
        self._problem = problem
        self._norm = norm
        self._bounds = bounds
        self._options = options
        self._x0 = x0
        self._sigma = sigma
        self._is_lasso = not (norm.order or problem.complex_unknowns)

    def solve_approximately(self, alpha: float) -> tuple[Array, float]:
        # Scores compare the residual with the noise, so the tolerance follows the noise.
        rtol = self._sigma / (np.sqrt(np.mean(self._problem.data**2)) + TINY)
        rtol *= _SUPPORT_TOLERANCE_FACTOR if self._is_lasso else 1.0
        tolerances = self._admm.linear_step.tolerances
        rtol = float(np.clip(rtol, tolerances.final, tolerances.search))
        coef = self._run(alpha, rtol, self._options.max_iter).coef
        if self._is_lasso:
            is_inside = (self._bounds or Bounds()).compute_inactive_mask(coef[0])
            return coef[0], float(np.sum(is_inside & (coef[0] != 0)))
        changes = (self._problem.matrix @ (coef[1:] - coef[0]).T).T
        divergence = np.vdot(self._probes, changes) / len(changes)
        return coef[0], float(divergence / (PERTURBATION_SIGMAS * self._sigma))

    def solve(self, alpha: float) -> SolveResult:
        self._admm.keep_first_row()
        tolerances = self._admm.linear_step.tolerances
        max_iter = self._options.max_iter
        if self._options.has_default_max_iter:
            max_iter *= tolerances.max_iter_factor
        coef, status = self._run(alpha, tolerances.final, max_iter)
        return SolveResult(coef[0], status)

    def _run(self, alpha: float, rtol: float, max_iter: int) -> SolveResult:
        admm = self._admm
        mean_term = self._norm.compute_terms(self._x0).mean() + TINY**0.25
        rho = min(_INITIAL_RHO_FACTOR * alpha / mean_term, self._max_rho)
        with Progress(f"Solving at alpha = {alpha:.3g}", self._options.verbose) as bar:
            status = admm.run(alpha, rho, rtol, max_iter, bar)
        self.n_iter = admm.n_iter
        return SolveResult(admm.coef, status)

    @cached_property
    def _admm(self) -> Admm:
        problem = self._problem
        shape, order, incidence = self._norm
        terms: list[ProximalTerm] = []
        if order:
            terms.append(self._norm.build_total_variation(1 + problem.complex_unknowns))
        if has_identity := bool(self._bounds or not order):
            box = BoxConstraint(self._bounds or Bounds(), has_l1_norm=not order)
            terms.append(ComplexL1Norm() if problem.complex_unknowns else box)
        penalty = Penalty.from_differences(shape, scale=order, shift=float(has_identity))
        if incidence is not None:
            blocks = [incidence, sparse.eye_array(*shape)] if has_identity else [incidence]
            penalty = Penalty.from_matrix(sparse.vstack(blocks, "csr"))
        n_probes = 0
        if self._sigma > 0 and not self._is_lasso:
            n_probes = _N_PROBES_IF_SMALL if problem.shape[1] <= SIZES.quick_svd else 1
        rng = np.random.default_rng([self._options.seed, 5])
        # A constant x0 would give an unbounded rho, which need not exceed the trace of A.T @ A.
        self._max_rho = estimate_squared_frobenius_norm(problem.matrix, rng) or 1.0
        self._probes = draw_noise_probes(problem, rng, n_probes)
        data = np.r_[problem.data, problem.data + PERTURBATION_SIGMAS * self._sigma * self._probes]
        correlations = np.array([row @ problem.matrix for row in data])
        linear_step = build_linear_step(problem, penalty, self._options)
        return Admm(linear_step, terms, correlations, self._x0)


class NonNegativeLasso(Minimizer):
    """For ``f >= 0`` the L1 norm is linear, so the lasso is a bounded least squares problem.

    On a calcium trace of 4,000 samples, ADMM takes over four times as long.
    """

    name = "cg"

    def __init__(self, problem: LinearProblem, x0: Array, options: SolverOptions) -> None:
        solver = BoundedLeastSquares.from_problem(problem.with_penalty(None), Bounds(0.0), options)
        self._solver = replace(solver, direction=np.ones(len(x0)))
        self._coef = x0

    def solve_approximately(self, alpha: float) -> tuple[Array, float]:
        self._coef = self._build_solver(alpha).solve_approximately(0, 0.0, self._coef)
        return self._coef, float(np.count_nonzero(self._coef))

    def solve(self, alpha: float) -> SolveResult:
        result = self._build_solver(alpha).solve(0, 0.0, self._coef)
        self._coef = result.coef
        return result

    def _build_solver(self, alpha: float) -> BoundedLeastSquares:
        return replace(self._solver, linear_terms=np.array([alpha / 2]))


class HomotopyMinimizer(Minimizer):
    """The exact path of the lasso, or of a series' total variation in its standard form.

    Where rounding errors invalidate the path, the `fallback` is used.
    """

    name = "lars"

    def __init__(
        self, problem: LinearProblem, norm: SparsityNorm, positive: bool, fallback: Minimizer
    ) -> None:
        self._matrix = problem.toarray()
        self._data = problem.data[0]
        self._positive = positive
        self._fallback = fallback
        self._standard_form = None
        if norm.order:
            penalty = Penalty.from_differences(norm.shape)
            self._matrix, form = transform_to_standard_form(self._matrix, penalty)
            self._standard_form = form
            self._null_coef = form.null_fit.compute_coef(problem.data)[0]
            self._data = form.null_fit.project_out(problem.data)[0]
        self._path = Homotopy(self._matrix, self._data, positive)

    def solve_approximately(self, alpha: float) -> tuple[Array, float]:
        if (terms := self._solve_lasso(alpha)) is None:
            return self._fallback.solve_approximately(alpha)
        dof = np.count_nonzero(terms) + (self._standard_form is not None)
        return self._recover_unknowns(terms), float(dof)

    def solve(self, alpha: float) -> SolveResult:
        if (terms := self._solve_lasso(alpha)) is not None:
            return SolveResult(self._recover_unknowns(terms))
        result = self._fallback.solve(alpha)
        self.name = self._fallback.name
        self.n_iter = self._fallback.n_iter
        return result

    def _recover_unknowns(self, terms: Array) -> Array:
        if self._standard_form is None:
            return terms
        return self._standard_form.compute_coef(terms[None])[0] + self._null_coef

    def _solve_lasso(self, alpha: float) -> Array | None:
        """Return the point on the path, or None if it violates the optimality conditions."""
        terms = self._path.solve(alpha)
        self.n_iter = self._path.n_knots
        if terms is None:
            return None
        correlation = 2 * (self._data - self._matrix @ terms) @ self._matrix / alpha
        inactive_violation = (correlation if self._positive else abs(correlation)) - 1
        violation = np.where(terms, abs(correlation - np.sign(terms)), inactive_violation)
        return terms if violation.max() < _OPTIMALITY_TOLERANCE else None
