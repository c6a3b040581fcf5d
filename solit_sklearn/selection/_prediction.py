"""The refined rule's choice in a regression, where predictions count and coefficients do not."""

import numpy as np

from .._common import TINY, Array
from ._path import RegularizationPath

# The weight of the marginal likelihood beside cross-validation, chosen on real tables. Alone, the
# first fails on features in different units, and the second on tables that are nearly square.
_LIKELIHOOD_WEIGHT = 0.75
# Signal is plainly missed if the residual exceeds the noise by this share of the data's energy,
# and by this many standard deviations of the noise's own energy (docs/ablation.md).
_PLAIN_SHARE = 0.05
_PLAIN_DEVIATIONS = 3.0
# A table may be a kernel with its rows out of order, on whose coefficients cross-validation can be
# ten times worse. It then has at most this share of noise, and leaves so many components out.
_LITTLE_NOISE = 0.03
_MANY_LEFT_OUT = 10


def prediction_scores(path: RegularizationPath) -> Array:
    """Generalized cross-validation plus a share of ridge regression's deviance.

    Both are on the scale of -2 log likelihood. With sigma known, the first is Mallows' criterion.
    """
    alphas = path.alphas[:, None]
    missed = alphas / (path.eigenvalues + alphas)
    squares = path.energy @ (missed**2).T + path.unexplained[:, None]
    fitted = (1 - missed) @ path.noise_energy
    if path.sigma_is_known:
        validation = squares / (path.sigma[:, None] ** 2 + TINY) + 2 * fitted
    else:
        size = path.n_samples[:, None]
        left = np.maximum(size - fitted, TINY**0.25)
        validation = size * np.log(np.maximum(squares, TINY) / left**2)
    return validation + _LIKELIHOOD_WEIGHT * path.deviance()


def best_for_prediction(path: RegularizationPath) -> Array:
    """Minimize `prediction_scores`."""
    best = prediction_scores(path).argmin(axis=1)
    # Another filter takes the candidate whose predictions are nearest to ridge regression's.
    index = np.empty(len(best), dtype=np.intp)
    for candidate in np.unique(best):
        alpha = path.alphas[candidate]
        gaps = (1 - path.factors - alpha / (path.eigenvalues + alpha)) ** 2
        index[best == candidate] = (path.energy[best == candidate] @ gaps.T).argmin(axis=1)
    return index


def misses_signal(path: RegularizationPath, index: Array) -> Array:
    """Whether the estimate at `index` leaves far more of the data unexplained than noise would.

    One strong but useless direction does that to SOLIT, whose thresholds grow with the variance's
    distance from that of the first candidate.
    """
    noise = path.sigma**2
    missed = (1 - path.factors) ** 2
    excess = np.einsum("ij,ij->i", path.energy, missed[index])
    excess -= noise * (missed @ path.noise_energy)[index]
    chance = _PLAIN_DEVIATIONS * noise * np.sqrt(2 * path.noise_energy.sum())
    return excess > np.maximum(_PLAIN_SHARE * path.total, chance)


def is_noisy_table(path: RegularizationPath) -> Array:
    """Whether it is a regression with too much noise for `is_inverse_problem`."""
    return path.is_regression & (path.noise_share() >= _LITTLE_NOISE)


def is_inverse_problem(path: RegularizationPath, index: Array) -> Array:
    """Whether a table is really a discretized kernel, whose coefficients are the result."""
    n_left_out = path.counts.sum() - path.degrees_of_freedom[index]
    return ~is_noisy_table(path) & (n_left_out >= _MANY_LEFT_OUT)
