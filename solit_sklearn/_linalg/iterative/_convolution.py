"""The diagonal approximation of a convolution: the same kernel, with no edges and equal weights."""

from collections.abc import Callable
from functools import cached_property
from math import prod

import numpy as np

from ..._common import Array, squared_magnitude
from ..._problem._linear_problem import LinearProblem
from ..._problem._penalty import Penalty
from ...operators._base import embedded
from ...operators._convolution import kernel_of, period_of
from ..transform._bases import FourierBasis, is_diagonalizable, make_harmonic_basis
from ._approximation import DiagonalApproximation, HatTraces

# The penalty wraps around the padded domain, so the margin is widened by this many samples. Without
# that, the error on smooth signals was up to 2.4 times larger.
_EXTRA_MARGIN = 24
# Without a penalty, the limit on the fraction of missing samples times the degrees of freedom per
# sample. Above it, the error was up to 1.9 times the Krylov solver's.
_MAX_GAP_RATE = 0.005
# Without a penalty, the limit on the standard deviation of the log weights. Above it, the error was
# up to 1.3 times the Krylov solver's.
_MAX_LOG_WEIGHT_STD = 0.2


class ConvolutionApproximation(DiagonalApproximation):
    """The circular or mirrored convolution that contains the problem's."""

    def __init__(self, problem: LinearProblem) -> None:
        operator = self.operator = problem.forward.operator
        if is_diagonalizable(operator):
            basis = make_harmonic_basis(operator, problem.penalty)
        else:
            period = period_of(operator, _EXTRA_MARGIN * problem.is_penalized)
            basis = FourierBasis(period, kernel_of(operator).fourier_transfer(period))
        basis.whiten(problem.whitening.autocorrelation)
        super().__init__(problem, basis, operator.input_shape)
        weights = problem.whitening.weights
        self.weights = np.broadcast_to(1.0, problem.shape[0]) if weights is None else weights
        # Whitened residuals have a constant variance, so only the geometric mean of the weights
        # and the positions of the zeros matter.
        self._mean_weight = 1.0
        self._mask_weights = self.weights
        if weights is not None:
            self._mean_weight = float(np.exp(np.log(weights[weights > 0]).mean()))
            self._mask_weights = self._mean_weight * (weights > 0)
        self.density = self._mean_weight

    @property
    def coverage(self) -> float:
        return float(self._mask_weights.sum() / (self.density * prod(self.basis.shape)))

    @cached_property
    def padded_weight_roots(self) -> Array:
        return self._pad_samples(np.sqrt(self.weights))

    def compute_padded_residual(self, data: Array, modes: Array) -> Array:
        """Return the padded, whitened residual of the estimate whose transform is `modes`."""
        fitted = self.basis.inverse_transform((self.basis.transfer * modes)[None])
        fitted *= self.padded_weight_roots
        return np.subtract(self._pad_samples(data), fitted, out=fitted)

    def impute_from_modes(self, data: Array, modes: Array) -> Array:
        """Return `impute_data` for an estimate that is defined on the whole padded domain."""
        residual = self.basis.transform(self.compute_padded_residual(data, modes))[0]
        residual *= np.sqrt(self._mean_weight / self.density)
        return residual + np.sqrt(self.density) * self.basis.transfer * modes

    def impute_initial_data(self, data: Array) -> Array:
        roots = np.sqrt(self.weights)
        mean = data @ roots / self.weights.sum()
        samples = np.divide(data, roots, out=np.full(len(data), mean), where=roots > 0)
        samples = mean + (samples - mean) * np.minimum(roots / np.sqrt(self._mean_weight), 1)
        padded = samples.reshape(self.operator.output_shape)
        for axis, period in enumerate(self.basis.shape):
            # A linear ramp across the margin joins opposite edges, since a jump would ring.
            lines = np.moveaxis(padded, axis, -1)
            ramp = np.linspace(0, 1, period - lines.shape[-1] + 2)[1:-1]
            margin = lines[..., -1:] * (1 - ramp) + lines[..., :1] * ramp
            lines = np.concatenate([lines, margin], axis=-1)
            lines = np.roll(lines, self.operator.window[axis].start, axis=-1)
            padded = np.moveaxis(lines, -1, axis)
        return np.sqrt(self.density) * self.basis.transform(padded[None])[0]

    def calibrate(self, alpha: float, estimate_traces: Callable[[], HatTraces]) -> bool:
        # The density is the mean weight around a typical sample, over the estimate's resolution.
        # So scattered gaps reduce the density, while wide gaps and margins reduce the coverage.
        resolution = self.gain / self.compute_normal_symbol(alpha)
        overlap = np.vdot(self._mask_power_spectrum, resolution) / resolution.max()
        total_weight = self._mask_weights.sum()
        self.density = float(max(overlap / total_weight, total_weight / prod(self.basis.shape)))
        if self.problem.is_penalized:
            return True
        # Without a penalty, the estimate in a gap is shrunk to zero rather than interpolated.
        positive = self.weights[self.weights > 0]
        gap_rate = (1 - len(positive) / len(self.weights)) * self.compute_dof_fraction(alpha)
        return bool(gap_rate < _MAX_GAP_RATE and np.log(positive).std() < _MAX_LOG_WEIGHT_STD)

    @cached_property
    def _mask_power_spectrum(self) -> Array:
        modes = self.basis.transform(self._pad_samples(self._mask_weights))[0]
        return squared_magnitude(modes) * self.basis.multiplicity

    def _pad_samples(self, samples: Array) -> Array:
        stack = samples.reshape(1, *self.operator.output_shape)
        return embedded(stack, self.basis.shape, self.operator.window)

    def _extend(self, coef: Array) -> Array:
        # The jump where a mirrored image wraps would mislead the test for model error.
        is_mirrored = self.operator.boundary == "reflect" and isinstance(self.basis, FourierBasis)
        if is_mirrored and not self.problem.is_penalized:
            return self._extend_smoothly(coef, *self._first_differences)
        return super()._extend(coef)

    @cached_property
    def _first_differences(self) -> tuple[Penalty, Array]:
        penalty = Penalty.from_differences(self.shape)
        return penalty, self.basis.compute_symbol(penalty)

    def _transform_residual(self, residual: Array) -> Array:
        scaled = residual * np.sqrt(self._mean_weight / self.density)
        return self.basis.transform(self._pad_samples(scaled))[0]
