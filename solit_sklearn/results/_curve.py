"""A fitted smoothing spline: its values and derivatives anywhere, and their uncertainty."""

from math import factorial
from typing import NamedTuple

import numpy as np

from .._common import Array
from .._linalg._spline import compute_quadratic_forms, evaluate_basis


class FittedSpline(NamedTuple):
    """The samples lay from 0 to 1. Its methods take sorted points."""

    knots: Array
    coef: Array
    #: Which derivative was penalized, and how strongly.
    order: int
    alpha: float
    sigma: float
    #: The bands of the posterior precision of `coef`, times ``sigma**2``.
    precision: Array
    #: Points, and the noise's variance there over ``sigma**2``.
    levels: Array
    #: The degrees of freedom from which sigma was estimated; inf if it was given.
    residual_dof: float

    def values(self, points: Array, derivative: int) -> Array:
        """Beyond the ends it is a line."""
        return self._applied(*self._continued(points, derivative, 2))

    def errors(self, points: Array, derivative: int) -> Array:
        """The root of the posterior's mean squared error of `values`, which includes their bias."""
        first, rows = self._continued(points, derivative, max(self.order, derivative + 1))
        variances = compute_quadratic_forms(self.precision, first, rows)
        # Beyond the ends, the derivative below the penalized one goes on as a random walk.
        beyond = abs(points - points.clip(0, 1))
        if (depth := self.order - derivative) > 0:
            walked = beyond ** (2 * depth - 1) / (2 * depth - 1) / factorial(depth - 1) ** 2
            variances += walked / self.alpha
        # About a quarter of that is bias, which is no smaller where the noise is.
        levels = np.interp(points, *self.levels)
        variances *= self.sigma**2 * np.maximum(levels, (1 + 3 * levels) / 4)
        unbent = self._applied(first, rows) - self.values(points, derivative)
        return np.sqrt(variances + unbent**2)

    def _continued(self, points: Array, derivative: int, n_terms: int) -> tuple[Array, Array]:
        """As `evaluate_basis`; beyond the ends, for so many terms of Taylor's series there."""
        inside = points.clip(0, 1)
        first, rows = evaluate_basis(self.knots, inside, derivative)
        out = np.flatnonzero(points != inside)
        rows[out] *= derivative < n_terms
        for power in range(1, n_terms - derivative):
            factors = (points - inside)[out, None] ** power / factorial(power)
            rows[out] += factors * evaluate_basis(self.knots, inside[out], derivative + power)[1]
        return first, rows

    def _applied(self, first: Array, rows: Array) -> Array:
        indices = first[:, None] + np.arange(4)
        return (rows * self.coef[indices]).sum(axis=1)
