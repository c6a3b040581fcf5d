"""The alternating direction method of multipliers (Boyd and others, 2011).

It minimizes ``||y - A f||**2 + alpha * sum(g(K f))`` by alternating a linear step for f with a
proximal step for each term's splitting variable ``z = K f``. The multipliers are in scaled form.
"""

import numpy as np

from ..._common import TINY, Array, squared_norms
from .._base import Status
from .._progress import Progress
from ._linear_step import LinearStep
from ._terms import ProximalTerm

# Over-relaxation saves an eighth of the time. A larger factor is unstable with inexact steps.
_RELAXATION_FACTOR = 1.4
# The number of iterations between evaluations of the primal and dual residuals.
_CHECK_INTERVAL = 5
# If the residuals differ by this factor, rho is changed by at most the same factor to balance them.
# The intervals between changes grow, since ADMM converges only if rho does.
_MAX_RESIDUAL_RATIO = 3.0


class Admm:
    """The state of the iteration for several rows of data, which is reused from alpha to alpha.

    `linear_step` must be that for the stacked matrices K of the `terms`. `correlations` holds the
    rows ``y @ A``.
    """

    def __init__(
        self, linear_step: LinearStep, terms: list[ProximalTerm], correlations: Array, x0: Array
    ) -> None:
        self.linear_step = linear_step
        self._terms = terms
        self._correlations = correlations
        self._coef = np.tile(x0, (len(correlations), 1))
        self._splits = [term.apply(self._coef) for term in terms]
        self._multipliers = [np.zeros(z.shape) for z in self._splits]
        self._rho = 0.0
        self._alpha = 0.0
        #: The number of iterations in the last `run`.
        self.n_iter = 0

    @property
    def coef(self) -> Array:
        """The estimates. If the last term acts on f itself, its z, which satisfies it exactly."""
        return (self._splits[-1] if self._splits[-1].ndim == 2 else self._coef).copy()

    def keep_first_row(self) -> None:
        self._correlations = self._correlations[:1]
        self._coef = self._coef[:1]
        self._splits = [z[:1] for z in self._splits]
        self._multipliers = [multiplier[:1] for multiplier in self._multipliers]

    def run(
        self, alpha: float, initial_rho: float, rtol: float, max_iter: int, bar: Progress
    ) -> Status:
        """Iterate until both residuals are below `rtol`. Only the first run uses `initial_rho`."""
        # The multipliers are in units of alpha / rho, which this keeps constant.
        self._rho = self._rho * alpha / self._alpha if self._rho else initial_rho
        self._alpha = alpha
        next_rho_update = 0
        for n_iter in range(1, max_iter + 1):
            previous_splits = self._splits
            images = self._update()
            self.n_iter = n_iter
            bar.update()
            if n_iter % _CHECK_INTERVAL:
                continue
            primal, dual = self._compute_residuals(images, previous_splits)
            if max(primal, dual) < rtol:
                return Status.CONVERGED
            factor = np.sqrt((primal + TINY) / (dual + TINY))
            factor = np.clip(factor, 1 / _MAX_RESIDUAL_RATIO, _MAX_RESIDUAL_RATIO)
            if n_iter >= next_rho_update and abs(np.log(factor)) > np.log(_MAX_RESIDUAL_RATIO) / 2:
                self._rho = self._rho * factor
                self._multipliers = [multiplier / factor for multiplier in self._multipliers]
                next_rho_update = int(1.5 * n_iter)
        return Status.MAX_ITER_REACHED

    def _update(self) -> list[Array]:
        """Do one iteration, and return each term's ``K f``."""
        states = list(zip(self._terms, self._splits, self._multipliers, strict=True))
        consensus = sum(term.apply_adjoint(z - multiplier) for term, z, multiplier in states)
        right_hand_sides = self._correlations + self._rho * consensus
        self._coef = self.linear_step.solve(right_hand_sides, self._rho, self._coef)
        images = [term.apply(self._coef) for term in self._terms]
        self._splits = []
        for image, (term, z, multiplier) in zip(images, states, strict=True):
            multiplier += _RELAXATION_FACTOR * image + (1 - _RELAXATION_FACTOR) * z
            self._splits.append(term.apply_proximal(multiplier, self._alpha / (2 * self._rho)))
            multiplier -= self._splits[-1]
        return images

    def _compute_residuals(
        self, images: list[Array], previous_splits: list[Array]
    ) -> tuple[float, float]:
        """Return the first row's relative primal and dual residuals."""

        def compute_norm(blocks: list[Array]) -> float:
            return float(np.sqrt(sum(squared_norms(block[0].ravel()) for block in blocks)))

        def compute_distance(blocks: list[Array]) -> float:
            return compute_norm([a[:1] - z[:1] for a, z in zip(blocks, self._splits, strict=True)])

        # Where the solution is constant or no bound is active, one of the two scales is zero.
        primal_scale = compute_norm(self._splits)
        dual_scale = compute_norm(self._multipliers)
        floor = 1e-3 * (primal_scale + dual_scale) + 1e-7 * compute_norm([self._coef]) + TINY
        primal = compute_distance(images) / (primal_scale + floor)
        return primal, compute_distance(previous_splits) / (dual_scale + floor)
