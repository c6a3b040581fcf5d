"""Sparse Bayesian learning of prior variances, by MacKay's update (not in the paper).

Let the data be ``design @ z + noise``, where each z_i is normal with its own variance v_i. Write
m_i for its posterior mean, and ``gamma_i = 1 - posterior variance / v_i``. The marginal likelihood
is stationary where ``v_i = m_i**2 / gamma_i`` (MacKay, 1992). Terms that have a common variance
pool the numerator and the denominator.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._common import LEAST_NOISE, ROUNDING, TINY, Array, Matrix, squared_norms
from .._linalg._pseudoinverse import factorize_positive_definite
from ._family import NEGLIGIBLE_SIGNAL

#: Maps m, with a row for each target, and gamma to the next variances.
type VarianceUpdate = Callable[[Array, Array], Array]

# The iteration has converged when an update changes the deviance by less than this.
_DEVIANCE_TOLERANCE = 0.01
# This fraction of a precision matrix's largest entry is added to its diagonal, against rounding.
_PRECISION_JITTER = 1e-14


class SparseBayesPosterior(NamedTuple):
    """The posterior under given `variances` and `sigma`."""

    variances: Array
    sigma: float
    #: Of shape (n_targets, n_terms).
    means: Array
    gamma: Array
    #: The residual sum of squares, averaged over the targets.
    rss: float
    #: The log determinant of the data's covariance divided by ``sigma**2``.
    log_det: float


@dataclass(frozen=True, eq=False)
class MarginalLikelihood(ABC):
    """The marginal likelihood of some components of the data, with one target in each row."""

    data: Array
    #: The sum of squares in all other components, averaged over the targets, and their number.
    residual: float
    residual_dof: float

    @abstractmethod
    def compute_posterior(self, variances: Array, sigma: float) -> SparseBayesPosterior:
        """Return the posterior of the terms z."""

    def compute_deviance(self, posterior: SparseBayesPosterior) -> float:
        """Return -2 times the log marginal likelihood per target, up to a constant."""
        misfit = (posterior.rss + self.residual) / posterior.sigma**2
        penalty_value = np.mean(posterior.means**2, axis=0) @ (1 / (posterior.variances + TINY))
        n_samples = self.data.shape[1] + self.residual_dof
        log_det = posterior.log_det + n_samples * np.log(posterior.sigma**2)
        return float(misfit + penalty_value + log_det)

    def learn_variances(
        self,
        variances: Array,
        sigma: float,
        update: VarianceUpdate,
        max_iter: int,
        learns_sigma: bool,
    ) -> SparseBayesPosterior:
        """Iterate `update` from the initial `variances` and `sigma`; return the last posterior."""
        min_sigma = LEAST_NOISE * np.sqrt(squared_norms(self.data).mean()) + TINY**0.25
        sigma = max(sigma, min_sigma)
        posterior = self.compute_posterior(variances, sigma)
        for _ in range(max_iter):
            if learns_sigma:
                dof = self.data.shape[1] + self.residual_dof - posterior.gamma.sum()
                sigma = max(np.sqrt((posterior.rss + self.residual) / max(dof, TINY)), min_sigma)
            previous_deviance = self.compute_deviance(posterior)
            variances = update(posterior.means, posterior.gamma + TINY)
            try:
                posterior = self.compute_posterior(variances, sigma)
            except np.linalg.LinAlgError:  # The range of the variances exceeds double precision.
                break
            if abs(previous_deviance - self.compute_deviance(posterior)) < _DEVIANCE_TOLERANCE:
                break
        return posterior


@dataclass(frozen=True, eq=False)
class SynthesisLikelihood(MarginalLikelihood):
    """``data = design @ z + noise``, where the terms z are the unknowns."""

    design: Array

    def compute_posterior(self, variances: Array, sigma: float) -> SparseBayesPosterior:
        """Factorize the smaller Gram matrix of the active columns."""
        signal = variances * squared_norms(self.design.T)
        active = np.flatnonzero(signal > NEGLIGIBLE_SIGNAL * sigma**2)
        scales = np.sqrt(variances[active]) / sigma
        scaled = self.design[:, active] * scales
        means = np.zeros((len(self.data), len(variances)))
        gamma = np.zeros(len(variances))
        is_wide = len(active) >= len(scaled)
        inverse, log_det = _invert_cholesky(scaled @ scaled.T if is_wide else scaled.T @ scaled)
        if is_wide:
            whitened = inverse @ scaled
            scaled_means = self.data @ inverse.T @ whitened
            gamma[active] = squared_norms(whitened.T)
        else:
            scaled_means = self.data @ scaled @ inverse.T @ inverse
            gamma[active] = np.maximum(1 - squared_norms(inverse.T), ROUNDING)
        means[:, active] = scaled_means * scales
        rss = squared_norms(self.data - scaled_means @ scaled.T).mean()
        return SparseBayesPosterior(variances, sigma, means, gamma, float(rss), log_det)


@dataclass(frozen=True, eq=False)
class AnalysisLikelihood(MarginalLikelihood):
    """``data = rows @ f + noise``, where the terms are ``z = penalty @ f``.

    They may outnumber the unknowns. The null space of `penalty` has the variance `null_variance`.
    """

    rows: Array
    penalty: Matrix
    null_variance: float

    def compute_posterior(self, variances: Array, sigma: float) -> SparseBayesPosterior:
        """Factorize the prior's sparse precision matrix."""
        precision = self.penalty.T @ sparse.diags_array(1 / variances) @ self.penalty
        shift = max(1 / self.null_variance, _PRECISION_JITTER * precision.diagonal().max())
        precision = precision + shift * sparse.eye_array(self.rows.shape[1])
        cross_covariance = factorize_positive_definite(precision).solve(self.rows.T / sigma)
        inverse, log_det = _invert_cholesky(self.rows @ cross_covariance / sigma)
        gains = self.penalty @ (cross_covariance @ inverse.T)
        whitened = self.data @ inverse.T
        rss = float(squared_norms(whitened @ inverse).mean())
        means = whitened @ gains.T / sigma
        gamma = squared_norms(gains) / variances
        return SparseBayesPosterior(variances, sigma, means, gamma, rss, log_det)


def _invert_cholesky(gram: Array) -> tuple[Array, float]:
    """Return the inverse Cholesky factor and the log determinant of ``gram + I``."""
    lower = np.linalg.cholesky(gram + np.eye(len(gram)))
    inverse = linalg.lapack.dtrtri(lower, lower=True)[0] if len(gram) else lower
    return inverse, float(2 * np.log(lower.diagonal()).sum())
