"""SOLIT's thresholds (Definition 2 of the paper), per unit of sigma."""

import numpy as np

from .._common import TINY, Array
from .._spectrum import NoiseShape
from ._quantiles import quadratic_form_quantile


class Thresholds:
    """``eta / sigma``, indexed like an (M, M) array by ``[m1, m2]`` with ``m1 < m2``.

    The rule looks at few of the pairs, so each is computed when first asked for, and kept.
    """

    def __init__(
        self,
        gains: Array,
        counts: Array,
        variances: Array,
        beta: float,
        gamma: float,
        shape: NoiseShape | None,
    ) -> None:
        self._gains = gains
        self._counts = counts
        self._beta = beta
        self._shape = shape
        if shape is not None and shape.covariance is not None:
            self._coupling = shape.covariance()[: len(counts), : len(counts)] ** 2
        self._table = np.triu(np.full((len(gains), len(gains)), np.nan), 1)
        # A user's array may begin with alphas whose estimate is exactly zero.
        growth = variances[1:] / variances.min(where=variances > 0, initial=np.inf)
        self._levels = 2 * (1 + gamma) * np.log(np.maximum(growth, 1.0))

    def __getitem__(self, pairs: tuple[Array | int, Array]) -> Array:
        first, second = np.broadcast_arrays(*pairs)
        missing = np.isnan(self._table[first, second])
        if missing.any():
            self._table[first[missing], second[missing]] = self._compute(
                first[missing], second[missing]
            )
        return self._table[first, second]

    def toarray(self) -> Array:
        """All pairs; zero on and below the diagonal."""
        everything = np.arange(len(self._table))
        return np.array([self[m1, everything] for m1 in range(len(everything))])

    def _compute(self, first: Array, second: Array) -> Array:
        weights = (self._gains[second] - self._gains[first]) ** 2
        total = weights @ (self._counts * (1 if self._shape is None else self._shape.variances))
        differ = total > TINY
        # Weights that sum to one have powers that neither overflow nor vanish.
        c2, c3 = self._power_sums(weights[differ] / total[differ, None])
        z = np.zeros(len(total))
        z[differ] = np.sqrt(quadratic_form_quantile(1.0, c2, c3, self._levels[first[differ]]))
        return (z + self._beta) * np.sqrt(total)

    def _power_sums(self, weights: Array) -> tuple[Array, Array]:
        """The traces of the square and the cube of the weights times the noise's covariance."""
        shape = self._shape
        if shape is not None and shape.covariance is not None:
            coupled = weights @ self._coupling
            # The cube's trace would cost a matrix product a pair. This lower bound on it is
            # exact both for independent coefficients and for fully dependent ones.
            return (weights * coupled).sum(axis=1), (weights * coupled**2) @ (1 / shape.variances)
        squares = weights**2
        c2 = squares @ self._counts
        c3 = (squares * weights) @ self._counts
        if shape is None:
            return c2, c3
        clumped = np.minimum(shape.clumping * c2, 1.0)
        return clumped, np.minimum(c3 * (clumped / c2) ** 2, clumped**1.5)
