"""The samples beside a fit's predictions of them, which is all that a check of residuals needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._cache import Cache
from .._common import Array
from .._linalg._base import NOISE_FREE
from .._problem._definition import Samples
from .._problem._samples import estimate_quantization_std
from .._problem._whitening import Whitening, factorize_covariance
from ..linear._noise_model import NoiseModel
from ..noise._check import ResidualCheck, check_residuals

# A learned autocorrelation is only near the truth, and may leave up to this lag-1 correlation.
_LEFT_OVER_CORRELATION = 0.2


@dataclass(frozen=True, eq=False)
class Observed:
    """Arrays have a row for each target."""

    #: With the weights and autocorrelation that the fit assumed.
    samples: Samples
    fitted: Array
    #: That of one target's samples.
    shape: tuple[int, ...]
    #: Any covariance of the noise, and the cache that holds its factor.
    covariance: Array | None
    cache: Cache

    @property
    def kept(self) -> Array:
        weights = self.samples.weights
        return np.full(self.fitted.shape[1], True) if weights is None else weights > 0

    def is_rounded(self, target: int, sigma: float) -> bool:
        """Whether most of a series' noise is that of rounding."""
        if len(self.shape) > 1:
            return False
        y = self.samples.y[target, self.kept].real
        return bool(2 * estimate_quantization_std(y[None])[0] ** 2 > sigma**2)

    def whitened(self, target: int, model: NoiseModel) -> Array:
        """The residuals, which are about white noise of size sigma if the `model` is true."""
        samples = self.samples
        fitted = self.fitted[target]
        residuals = model.standardize((samples.y[target] - fitted) * self.kept, fitted, self.kept)
        return self._whitening.transform_dense(residuals[:, None])[0][:, 0]

    @cached_property
    def _whitening(self) -> Whitening:
        samples = self.samples
        factor = None
        if self.covariance is not None:
            factor = factorize_covariance(self.covariance, self.cache)
        return Whitening(len(self.kept), samples.weights, False, factor, samples.autocorrelation)

    def check(
        self,
        target: int,
        model: NoiseModel,
        sigma: float,
        dof: float,
        n_resolved: float | None,
    ) -> ResidualCheck:
        """As `check_residuals`, in real numbers. Complex residuals show their real part."""
        residuals = self.whitened(target, model)
        fitted = self.fitted[target]
        # What is left of noise-free data is the error of the grid or the solver.
        if np.linalg.norm(self.samples.y[target] - fitted) < NOISE_FREE * np.linalg.norm(fitted):
            return ResidualCheck()
        if np.iscomplexobj(residuals):
            residuals = residuals.real
            fitted = abs(fitted)
            dof = dof / 2
            n_resolved = n_resolved and n_resolved / 2
        arrays = (each.reshape(self.shape) for each in (residuals, fitted, self.kept))
        residuals, fitted, kept = arrays
        check = check_residuals(residuals, fitted, kept, sigma, dof, n_resolved)
        # Rounding leaves residuals that are smooth between the steps, which looks like quiet noise.
        expected = {"position", "value"} if self.is_rounded(target, sigma) else set()
        if self.samples.autocorrelation and check.correlation < _LEFT_OVER_CORRELATION:
            expected.add("correlation")
        return check.without(*expected)
