"""The posterior of a problem of any size, from solves with data that are simulated."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from .._common import Array, squared_norms
from .._linalg._base import SolverOptions, SpectralDecomposition
from .._linalg._solvers import decompose
from .._linalg.convex._bounded import BoundedLeastSquares
from .._problem._bounds import Bounds
from .._problem._linear_problem import LinearProblem
from .._problem._penalty import Penalty
from .._sizes import SIZES
from ..filters import Tikhonov
from ._comparison import best_scale
from ._family import Prior
from ._posterior import ENOUGH_DRAWS, Posterior, can_pool, pooled, widened
from ._roots import build_root

# The least and the greatest number of draws in a simulation.
_DRAWS = 6, 64
# Each prior in it gets at least so many.
_DRAWS_PER_PRIOR = 16


@dataclass(frozen=True, eq=False)
class Solved(Posterior):
    """For a problem of any size, by whichever solver suits it under each prior.

    An iterative solver cannot take the highest orders, which are too ill-conditioned. It solves
    with `highest_order` in their place, and the simulation then finds that estimate's errors.
    """

    problem: LinearProblem
    request: SolverOptions
    highest_order: int

    @property
    def most_priors(self) -> int:
        return max(self._n_draws // _DRAWS_PER_PRIOR, 1)

    def moments(
        self, prior: Prior, targets: Array, sigma: Array, weights: Array | None
    ) -> tuple[Array, Array]:
        decomposition, alphas, scales, means = self._estimates(prior, targets, sigma)
        has_formula = prior.order <= self.highest_order and not self.shapes and weights is None
        variances = []
        count = self._n_draws // self.most_priors
        count = count if weights is None else max(count, ENOUGH_DRAWS)
        for target, alpha, scale in zip(targets, alphas, scales, strict=True):
            variance = (
                decomposition.solution.compute_posterior_variance(alpha) if has_formula else None
            )
            if variance is None:
                rng = np.random.default_rng(self.request.seed)
                errors = self._errors(prior, scale, decomposition, alpha, target, count, rng)
                rows = errors if weights is None else (each @ weights.T for each in errors)
                variance = self._variance(rows, count, decomposition, alpha)
            variances.append(variance)
        return means if weights is None else means @ weights.T, sigma[:, None] ** 2 * variances

    def draws(
        self, prior: Prior, target: int, sigma: float, count: int, rng: np.random.Generator
    ) -> Iterator[Array]:
        decomposition, (alpha,), (scale,), mean = self._estimates(
            prior, np.array([target]), np.array([sigma])
        )
        for errors in self._errors(prior, scale, decomposition, alpha, target, count, rng):
            yield from mean + sigma * errors

    def nearest(
        self, penalty: Penalty | None, alpha: float, bounds: Bounds
    ) -> Callable[[Array], Array]:
        solver = BoundedLeastSquares.from_problem(
            self.problem.with_penalty(penalty), bounds, self.request
        )

        def moved(point: Array) -> Array:
            around = replace(solver, data=0 * solver.data[:1], bounds=bounds.shift_origin(point))
            return point + around.solve_approximately(0, alpha, np.zeros(len(point)))

        return moved

    def _estimates(
        self, prior: Prior, targets: Array, sigma: Array
    ) -> tuple[SpectralDecomposition, Array, Array, Array]:
        """With each target's alpha, the scale of its prior, and its estimate."""
        solvable = prior._replace(order=min(prior.order, self.highest_order))
        decomposition, alphas = self._fit(solvable, targets, sigma)
        scales = 1 / alphas if solvable == prior else self._scales(prior, targets, sigma)
        return (
            decomposition,
            alphas,
            scales,
            decomposition.solution.solve(Tikhonov(), alphas[:, None]).coef[:, 0],
        )

    def _fit(
        self, prior: Prior, targets: Array, sigma: Array
    ) -> tuple[SpectralDecomposition, Array]:
        """The problem under the prior's penalty, and the alphas that the evidence gives it."""
        problem = self.problem.take(targets).with_penalty(prior.penalty(self.components.domain))

        def compute_alphas(decomposition: SpectralDecomposition) -> Array:
            if decomposition.min_accurate_alpha == np.inf:  # The sampled components are exact.
                return 1 / self._scales(prior, targets, sigma)
            return 1 / best_scale(decomposition.spectrum, sigma)[1]

        def select(decomposition: SpectralDecomposition) -> Array | None:
            alphas = compute_alphas(decomposition)
            return None if decomposition.is_accurate_at(alphas, alphas.min()) else alphas

        decomposition = decompose(problem, self.request, select)
        return decomposition, compute_alphas(decomposition)

    @property
    def _n_draws(self) -> int:
        """For all priors together."""
        least = _DRAWS[0] if can_pool(self.components.domain) else ENOUGH_DRAWS
        return int(np.clip(SIZES.sampled_values // self.problem.shape[1], least, _DRAWS[1]))

    def _errors(
        self,
        prior: Prior,
        scale: float,
        decomposition: SpectralDecomposition,
        alpha: float,
        target: int,
        n_draws: int,
        rng: np.random.Generator,
    ) -> Iterator[Array]:
        """Those of the estimate for unit noise and truths from the prior, some rows at a time."""
        assert decomposition.solve_tikhonov is not None
        problem = self.problem
        domain = self.components.domain
        root = build_root(prior, domain)
        n_rows, size = problem.shape
        units = prior.units(domain, size)
        variances = self.shapes[target].samples if self.shapes else None
        noise = 1.0 if variances is None else np.sqrt(variances)
        at_once = max(SIZES.sampled_values // size, 1)
        for count in np.diff([*range(0, n_draws, at_once), n_draws]):
            white = rng.standard_normal((count, size // prod(domain.shape) * root.size))
            truths = root.apply(white * np.sqrt(scale)) / units
            data = problem.project_noise(noise * rng.standard_normal((count, n_rows)))
            data += (problem.matrix @ truths.T).T
            yield decomposition.solve_tikhonov(data, alpha) - truths

    def _variance(
        self,
        errors: Iterator[Array],
        n_draws: int,
        decomposition: SpectralDecomposition,
        alpha: float,
    ) -> Array:
        domain = self.components.domain
        squares = np.sum([squared_norms(rows.T) for rows in errors], axis=0)
        # Errors are about independent a resolution length apart, and their variance changes slowly.
        if n_draws < ENOUGH_DRAWS and can_pool(domain):
            resolved = max(decomposition.spectrum.effective_dof(np.array([alpha]))[0], ENOUGH_DRAWS)
            squares = pooled(squares, domain, len(squares) / resolved * ENOUGH_DRAWS / n_draws)
        return widened(squares / n_draws, n_draws)
