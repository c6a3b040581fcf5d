"""Projection onto bounds in the metric of a dense matrix, for many points."""

import numpy as np
from scipy import linalg
lazy from scipy import optimize

from ..._common import EPS, Array
from ..._problem._bounds import Bounds
from .._numerics import DIAGONAL_JITTER


class BoundsProjector:
    """Minimizes ``||matrix @ (f - point)||`` within bounds, by least distance programming.

    That is the dual method of Lawson and Hanson (1974, chapter 23). Its cost grows with the number
    of active bounds, which is small for a smooth f, and all points share one factorization.
    """

    def __init__(self, matrix: Array, bounds: Bounds) -> None:
        ridge = np.sqrt(DIAGONAL_JITTER) * np.diag(np.linalg.norm(matrix, axis=0) + EPS**2)
        root = linalg.inv(np.linalg.qr(np.r_[matrix, ridge], mode="r"))
        self._scales = np.linalg.norm(root, axis=1)
        self._root = root / self._scales[:, None]
        self._bounds = bounds

    def __call__(self, point: Array) -> Array:
        lower, upper = self._bounds.broadcast_to(len(point))
        signs = np.c_[[1, -1]]
        violations = np.array([lower - point, point - upper]) / self._scales
        unit = violations.max()
        change = np.zeros(len(point))
        is_working = np.full(violations.shape, False)
        while (is_entering := ~is_working & (signs * change < violations)).any():
            is_working |= is_entering
            sides, indices = np.nonzero(is_working)
            dual = np.c_[signs[sides] * self._root[indices], violations[is_working] / unit].T
            target = np.eye(1, len(dual), len(point))[0]
            residual = dual @ optimize.nnls(dual, target, maxiter=50 * len(indices))[0] - target
            change = unit * self._root @ residual[:-1] / max(-residual[-1], EPS)
        return self._bounds.clip(point + self._scales * change)
