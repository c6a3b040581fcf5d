"""The evidence: the likelihood of the data, with the unknown f integrated out (not in the paper).

If f and the noise are normal, the data's coefficients along the eigenvectors are independent, with
variances ``sigma**2 * (1 + signal)``. Every comparison of noise levels, priors or alphas by their
likelihood is this formula, for some table of signal-to-noise ratios.
"""

import numpy as np

from ._common import TINY, Array
from ._spectrum import Spectrum

_BATCH = 256


def batches(targets: Array) -> list[Array]:
    """The targets in groups so small that their tables stay in the processor's cache."""
    return [targets[start : start + _BATCH] for start in range(0, len(targets), _BATCH)]


class Evidence:
    """Several models of the same data.

    Parameters
    ----------
    signal : ndarray of shape (n_models, n_nodes)
        Each model's ratio of the signal's variance to the noise's, at each node.
    counts : ndarray of shape (n_nodes,)
        The number of coefficients at each node.
    """

    def __init__(self, signal: Array, counts: Array) -> None:
        #: The noise's share of the variance, of shape (n_models, n_nodes).
        self.noise_shares = 1 / (1 + signal)
        self.log_det = -np.log(self.noise_shares) @ counts

    def deviance(self, spectrum: Spectrum, sigma: Array | None = None) -> Array:
        """-2 times the log likelihood, up to a constant, of shape (n_targets, n_models).

        Without `sigma`, each model takes the one that suits it best.
        """
        # In place, since with many targets this is the largest table of a fit.
        deviance = self._squares(spectrum)
        size = spectrum.n_samples[:, None]
        if sigma is None:
            np.log(deviance, out=deviance)
            deviance += 1 - np.log(size)
            deviance *= size
        else:
            variance = sigma[:, None] ** 2 + TINY
            deviance /= variance
            deviance += size * np.log(variance)
        deviance += self.log_det
        return deviance

    def sigma(self, spectrum: Spectrum) -> Array:
        """The likeliest sigma, of shape (n_targets, n_models)."""
        variances = self._squares(spectrum) / spectrum.n_samples[:, None]
        return np.sqrt(variances)

    def likeliest(self, spectrum: Spectrum) -> tuple[Array, Array]:
        """Sigma and the deviance of each target's likeliest model, without a table of them all."""
        sizes = spectrum.n_samples
        best = np.empty(len(spectrum.energy), dtype=np.intp)
        for size in set(sizes.tolist()):
            # The deviance rises with ``squares * exp(log_det / size)``, which is linear.
            table = np.vstack([self.noise_shares.T, np.ones(len(self.log_det))])
            table *= np.exp(self.log_det / size)
            for rows in batches(np.flatnonzero(sizes == size)):
                scores = np.column_stack([spectrum.energy[rows], spectrum.residual[rows]]) @ table
                best[rows] = scores.argmin(axis=1)
        squares = np.einsum("ij,ij->i", spectrum.energy, self.noise_shares[best])
        variance = np.maximum(squares + spectrum.residual, TINY) / sizes
        return np.sqrt(variance), sizes * (1 + np.log(variance)) + self.log_det[best]

    def _squares(self, spectrum: Spectrum) -> Array:
        """The sum of the squared coefficients, each over its variance in units of the noise's."""
        squares = spectrum.energy @ self.noise_shares.T
        squares += spectrum.residual[:, None]
        return np.maximum(squares, TINY, out=squares)
