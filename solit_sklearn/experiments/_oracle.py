"""What only the truth reveals: errors at every alpha, and the paper's oracle (section 3.2)."""

import numpy as np

from .._common import Array, squared_norms
from .._linalg.dense._svd import Expansion
from ..filters import Filter


class Errors:
    """Squared errors of the estimates in `expansion`, computed in its basis."""

    def __init__(self, expansion: Expansion, truth: Array) -> None:
        self._eigenvalues = expansion.eigenvalues
        self._singular = np.sqrt(expansion.eigenvalues)
        self._truth = expansion.basis @ truth / self._singular
        self._unseen = squared_norms(truth - (self._truth / self._singular) @ expansion.basis)

    def gains(self, filter: Filter, alphas: Array) -> Array:
        """What each estimate multiplies the data's coefficients by: shape (n_alphas, rank)."""
        return self._singular * filter(self._eigenvalues, alphas[:, None])

    def table(self, gains: Array, mean: Array, noise: Array) -> Array:
        """The errors (n_draws, n_alphas) for coefficients ``mean + noise``."""
        bias = gains * mean - self._truth
        cross = 2 * noise @ (gains * bias).T
        return squared_norms(bias) + self._unseen + cross + noise**2 @ (gains**2).T


def oracle(
    gains: Array, mean: Array, bias: Array, sigma: float, beta: float, gamma: float, theta: float
) -> tuple[int, float, float]:
    """The oracle index m*, the price of adaptation, and the oracle inequality's bound.

    `mean` are the exact data's coefficients, and `bias` the squared bias of each candidate.
    """
    last = len(gains) - 1
    index = last
    while index > 0:
        weights = (gains[index:] - gains[index - 1]) ** 2
        if (weights @ mean**2 > beta**2 * sigma**2 * weights.sum(axis=1)).any():
            break
        index -= 1
    variances = sigma**2 * squared_norms(gains)
    growth = variances[index] / variances[0]
    risk = bias[index] + variances[index]
    amplification = sigma**2 * (gains[index] ** 2).max()
    level = 2 * (1 + gamma) * np.log(growth) + np.log(1 + last)
    c2 = beta * np.sqrt(variances[index]) + np.sqrt(2 * amplification * level)
    with np.errstate(divide="ignore"):  # gamma = 0 has no bound
        c1 = 2 * np.sqrt(3) / (((1 + theta) / 2) ** gamma - 1) / growth ** (1 + gamma)
    price = (np.sqrt(risk) + c2) ** 2
    return index, price, c1 * risk + price
