"""A problem that a fast transform diagonalizes, and that approximates the real one.

It provides the preconditioner and the spectrum of a problem with edges, gaps or weights. Given a
pilot estimate f with residual r, the *imputed data* ``T f + r`` are what the diagonal problem would
have measured: f fills in the missing samples, and r restores the noise and the detail that f lacks.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from ..._common import TINY, Array, squared_magnitude
from ..._problem._linear_problem import LinearProblem
from ..._problem._penalty import Penalty
from ..._spectrum import Spectrum
from ...operators._base import embedded
from ..transform._bases import HarmonicBasis
from ..transform._diagonal import DiagonalFactorization

# The size of the subsample in `compute_stable_alphas`.
_N_SAMPLED_MODES = 2**16


class HatTraces(NamedTuple):
    """``trace(H)`` and ``trace((I - H)**2)`` for the real problem's hat matrix H."""

    effective_dof: float
    residual_dof: float


class DiagonalApproximation(ABC):
    """The forward map as ``sqrt(density) * basis.transfer``, on a padded domain that contains f.

    Attributes
    ----------
    shape : tuple of int
        The shape of f, which starts at the origin of the padded domain.
    gain : ndarray
        ``abs(basis.transfer)**2``.
    density : float
        The typical weight of a sample. It depends on alpha, and `calibrate` updates it.
    is_accurate : bool
        False if the last pilot estimates contradict the approximation.
    requires_fixed_point : bool
        Whether the approximation is also rejected if the selected alpha does not converge.
    """

    requires_fixed_point = False

    def __init__(
        self, problem: LinearProblem, basis: HarmonicBasis, shape: tuple[int, ...]
    ) -> None:
        self.problem = problem
        self.basis = basis
        self.shape = shape
        self.gain = squared_magnitude(basis.transfer)
        self.density = 1.0
        self.is_accurate = True
        self._window = tuple(map(slice, shape))

    @cached_property
    def penalty_symbol(self) -> Array:
        return self.basis.compute_symbol(self.problem.penalty)

    @cached_property
    def _factorization(self) -> DiagonalFactorization:
        return DiagonalFactorization(self.basis, self.problem.penalty)

    @property
    def coverage(self) -> float:
        """The fraction of the padded domain that was measured."""
        return 1.0

    def transform(self, coef: Array) -> Array:
        """Return the transform of f, padded with zeros."""
        padded = embedded(coef.reshape(1, *self.shape), self.basis.shape, self._window)
        return self.basis.transform(padded)[0]

    def inverse_transform(self, modes: Array) -> Array:
        """Return the ravelled part of the padded domain that is f. `modes` may be overwritten."""
        return self.basis.inverse_transform(modes[None])[0][self._window].ravel()

    def compute_mean(self, values: Array) -> float:
        """Return the mean over all modes, of which a real FFT stores half."""
        values = np.broadcast_to(values, self.gain.shape)
        return float(np.sum(values * self.basis.multiplicity) / prod(self.basis.shape))

    def compute_normal_symbol(self, alpha: float) -> Array:
        """Return the eigenvalues of ``A.T @ A + alpha * L.T @ L``."""
        return self.density * self.gain + alpha * self.penalty_symbol

    def compute_dof_fraction(self, alpha: float) -> float:
        """Return the estimate's effective degrees of freedom per sample."""
        return float(np.mean(self.density * self.gain / self.compute_normal_symbol(alpha)))

    def compute_stable_alphas(self, max_amplifications: Sequence[float]) -> list[float]:
        """Return, for each limit, the smallest alpha that amplifies errors in the data no more.

        The amplification is relative to that of the mode with the largest singular value.
        """
        # The bound varies smoothly over the modes, so a subsample gives its maximum.
        stride = 1 + int((self.gain.size / _N_SAMPLED_MODES) ** (1 / self.gain.ndim))
        sample = (slice(None, None, stride),) * self.gain.ndim
        is_penalized = self.penalty_symbol[sample] > 0
        symbol = self.penalty_symbol[sample][is_penalized]
        gain = self.density * self.gain[sample][is_penalized]
        geometric_mean = np.sqrt(gain * self.density * self.gain.max())
        bounds = ((geometric_mean / limit - gain) / symbol for limit in max_amplifications)
        return [float(bound.max(initial=0)) for bound in bounds]

    def solve(self, imputed: Array, alpha: float) -> Array:
        """Return the transform of the Tikhonov estimate, given that of the imputed data."""
        correlation = np.sqrt(self.density) * self.basis.transfer.conj() * imputed
        return correlation / self.compute_normal_symbol(alpha)

    def compute_spectrum(self, imputed: Array) -> Spectrum:
        """Return the spectrum of the transformed imputed data, which have one target per row."""
        dof = np.full(len(imputed), prod(self.basis.shape))
        spectrum = self._factorization.compute_spectrum(imputed, 0.0, dof)
        # Only the measured part of the domain contains noise.
        return replace(
            spectrum,
            nodes=self.density * spectrum.nodes,
            counts=self.coverage * spectrum.counts,
            residual_dof=self.coverage * spectrum.residual_dof,
        )

    def impute_data(self, coef: Array, residual: Array) -> Array:
        """Return the transformed imputed data, for an estimate and its whitened residual."""
        fitted = np.sqrt(self.density) * self.basis.transfer * self._extend(coef)
        return fitted + self._transform_residual(residual)

    def _extend(self, coef: Array) -> Array:
        """Return the transform of f, extended over the padded domain."""
        if self.problem.penalty is None:
            return self.transform(coef)
        return self._extend_smoothly(coef, self.problem.penalty, self.penalty_symbol)

    def _extend_smoothly(self, coef: Array, penalty: Penalty, symbol: Array) -> Array:
        """Return the transform of the extension that has the same ``L.T @ L @ f``.

        The jump or kink where the basis wraps or mirrors f would otherwise be taken for signal.
        """
        gradient = (penalty.matrix @ coef) @ penalty.matrix
        modes = self.transform(gradient) / symbol.clip(TINY)
        if symbol.flat[0] == 0:  # The mean is in the null space of L.
            modes.flat[0] = coef.mean() * np.sqrt(prod(self.basis.shape))
        return modes

    @abstractmethod
    def impute_initial_data(self, data: Array) -> Array:
        """Return transformed imputed data without a pilot estimate."""

    @abstractmethod
    def calibrate(self, alpha: float, estimate_traces: Callable[[], HatTraces]) -> bool:
        """Set `density` for estimates at `alpha`; return False if no value is adequate.

        `estimate_traces` measures the real problem at that alpha, at the cost of one solve.
        """

    @abstractmethod
    def _transform_residual(self, residual: Array) -> Array:
        """Return the transform of a whitened residual, scaled so that noise keeps its variance."""
