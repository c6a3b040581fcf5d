"""The diagonal approximation of a general operator, estimated from random probes."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage
lazy from scipy import optimize

from ..._common import TINY, Array, squared_norms
from ..._problem._linear_problem import LinearProblem
from .._numerics import draw_noise_probes
from ..transform._bases import CosineBasis
from ._approximation import DiagonalApproximation, HatTraces

# The gains vary fastest at the lowest frequencies, of which about this many are computed exactly.
# On a grid, each other gain is averaged over as many neighbors.
_N_EXACT_MODES = 27
# The number of random probes for the other gains.
_N_PROBES = 12
# On a series, each gain is averaged over this fraction of its frequency on either side. Without
# that, the error was up to twice as large.
_RELATIVE_WINDOW_RADIUS = 0.1
# A lower bound on the density, which could otherwise decrease together with alpha to zero. Without
# it, the error in tomography was up to 9% larger.
_MIN_DENSITY = 0.2
# The accepted range of the correction factor for the noise variance. Without the lower limit, the
# error on standard test problems was up to 1,000 times larger.
_VARIANCE_CORRECTION_RANGE = 0.6, 10.0
# A lower bound on the first quartile of the eigenvalues of the correlation matrix of the lowest
# modes' images, which are 1 if these are orthogonal. Without it, the error on an inverse Laplace
# transform was 25 times larger.
_MIN_CORRELATION_EIGENVALUE = 0.2


class ProbedApproximation(DiagonalApproximation):
    """The diagonal of ``A.T @ A`` in the cosine basis.

    This is close to the whole matrix if the operator is nearly shift-invariant, as sampling,
    integration and tomography are. `calibrate` and `impute_data` check that it is.
    """

    requires_fixed_point = True

    def __init__(self, problem: LinearProblem, shape: tuple[int, ...], seed: int) -> None:
        transfer, self._has_orthogonal_images = problem.cache.get(
            ("cosine gains", problem.key, shape, seed),
            lambda: _estimate_cosine_transfer(problem, shape, seed),
        )
        super().__init__(problem, CosineBasis(shape, np.array(transfer)), shape)

    def impute_initial_data(self, data: Array) -> Array:
        return self._transform_residual(data)

    def impute_data(self, coef: Array, residual: Array) -> Array:
        """Also rescale the transformed residual to the real residual's noise variance."""
        modes = self._transform_residual(residual)
        damping = 1 - self.density * self.gain / self.compute_normal_symbol(self._alpha)
        modal_variance = squared_norms(modes.ravel()) / np.sum(damping**2, where=self.gain > 0)
        variance = squared_norms(residual) / max(self._residual_dof, TINY)
        correction = (variance + TINY) / (modal_variance + TINY)
        lower, upper = _VARIANCE_CORRECTION_RANGE
        self.is_accurate &= bool(lower < correction < upper)
        fitted = np.sqrt(self.density) * self.basis.transfer * self._extend(coef)
        return fitted + np.sqrt(correction) * modes

    def calibrate(self, alpha: float, estimate_traces: Callable[[], HatTraces]) -> bool:
        """Match the effective degrees of freedom: aliasing acts like a lower density."""
        if not self._has_orthogonal_images:
            return False
        effective_dof, self._residual_dof = estimate_traces()
        self._alpha = alpha
        self.is_accurate = True
        # One probe estimates the degrees of freedom with a variance of twice their number.
        max_dof = effective_dof + 2 * np.sqrt(2 * max(effective_dof, 1))

        def compute_excess_dof(log_density: float) -> float:
            gain = np.exp(log_density) * self.gain
            return float(np.sum(gain / (gain + alpha * self.penalty_symbol))) - max_dof

        if compute_excess_dof(0.0) <= 0:
            self.density = 1.0
        elif compute_excess_dof(np.log(_MIN_DENSITY)) >= 0:
            self.density = _MIN_DENSITY
        else:
            log_density = optimize.brentq(compute_excess_dof, np.log(_MIN_DENSITY), 0, xtol=0.01)
            self.density = np.exp(log_density)
        return True

    def _transform_residual(self, residual: Array) -> Array:
        modes = self.transform(residual @ self.problem.matrix)
        transfer = np.sqrt(self.density) * self.basis.transfer
        return np.divide(modes, transfer, out=np.zeros(self.shape), where=transfer > 0)


def _estimate_cosine_transfer(
    problem: LinearProblem, shape: tuple[int, ...], seed: int
) -> tuple[Array, bool]:
    """Return the norm of each cosine mode's image, and whether the lowest are nearly orthogonal."""
    rng = np.random.default_rng([seed, 2])
    basis = CosineBasis(shape, np.ones(1))
    gain = np.zeros(shape)
    for _ in range(_N_PROBES):
        gain += basis.transform(draw_noise_probes(problem, rng, 1) @ problem.matrix)[0] ** 2
    # The odd side length of a cube of about _N_EXACT_MODES modes.
    side = 2 * round((_N_EXACT_MODES ** (1 / len(shape)) - 1) / 2) + 1
    gain = _average_neighbors(gain / _N_PROBES, side)
    images = []
    for index in np.ndindex(*np.minimum(shape, side)):
        mode = np.zeros((1, *shape))
        mode[0][index] = 1
        image = problem.matrix @ basis.inverse_transform(mode).ravel()
        gain[index] = squared_norms(image)
        images.append((image / np.sqrt(gain[index] + TINY)).astype(np.float32))
    eigenvalues = np.linalg.eigvalsh(np.array(images) @ np.array(images).T)
    return np.sqrt(gain), bool(np.quantile(eigenvalues, 0.25) > _MIN_CORRELATION_EIGENVALUE)


def _average_neighbors(gain: Array, side: int) -> Array:
    """Average over a cube of this `side`; on a series, over a window that grows with frequency."""
    if gain.ndim > 1:
        return np.maximum(ndimage.uniform_filter(gain, side, mode="mirror"), 0)
    index = np.arange(len(gain))
    radius = (_RELATIVE_WINDOW_RADIUS * index).astype(np.intp)
    start = index - radius
    stop = np.minimum(index + radius + 1, len(gain))
    # Summing from the high frequencies keeps the rounding errors of the large gains out of them.
    tail_sums = np.r_[np.cumsum(gain[::-1])[::-1], 0]
    window_sums = tail_sums[start] - tail_sums[stop]
    return window_sums.clip(0) / (stop - start)
