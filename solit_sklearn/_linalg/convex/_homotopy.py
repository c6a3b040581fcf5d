"""The lasso's exact path (Osborne, Presnell and Turlach, 2000), computed only as far as needed.

scikit-learn's ``lars_path`` cannot resume where it stopped, and warns about every dependent
column, which only a process-wide filter could silence.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._common import Array
from .._numerics import ZERO_RTOL
from ._bounded import MAX_ROWS_PER_COLUMN

# A path has few more knots than the matrix's rank. This multiple of the rank indicates a cycle.
_MAX_KNOTS_PER_RANK = 20


class _Segment(NamedTuple):
    """Down to the `end`, the `active` coefficients are ``offset - alpha * slope``."""

    end: float
    active: Array
    offset: Array
    slope: Array


class Homotopy:
    """The minimizers of ``||data - matrix @ f||**2 + alpha * sum(abs(f))``, or for f >= 0."""

    def __init__(self, matrix: Array, data: Array, positive: bool) -> None:
        if len(matrix) > MAX_ROWS_PER_COLUMN * matrix.shape[1]:
            # The triangular QR factor has the same minimizers.
            augmented = np.c_[matrix, data]
            triangle = np.linalg.qr(augmented, mode="r")
            matrix = triangle[:, :-1]
            data = triangle[:, -1]
        self._matrix = np.ascontiguousarray(matrix)
        self._data = data
        self._sides = np.array([[1.0]] if positive else [[1.0], [-1.0]])
        self._active: list[int] = []
        self._signs: list[float] = []
        # The QR decomposition of the active columns.
        self._basis = np.empty((len(matrix), 0))
        self._upper = np.empty((0, 0))
        # The columns that cannot enter the active set.
        self._is_excluded = np.zeros(matrix.shape[1], dtype=bool)
        self._segments: list[_Segment] = []

    @property
    def n_knots(self) -> int:
        return len(self._segments)

    def solve(self, alpha: float) -> Array | None:
        """Return the minimizer, or None if rounding errors made the path cycle."""
        while not self._segments or self._segments[-1].end > alpha:
            if self.n_knots > _MAX_KNOTS_PER_RANK * min(self._matrix.shape):
                return None
            self._add_segment()
        _, active, offset, slope = next(
            segment for segment in self._segments if segment.end <= alpha
        )
        coef = np.zeros(self._matrix.shape[1])
        values = offset - alpha * slope
        # At a knot, the entering or leaving coefficient is zero only to rounding.
        coef[active] = values * (abs(values) > ZERO_RTOL * abs(offset))
        return coef

    def _add_segment(self) -> None:
        """Extend the path. It depends only on the active set, so errors do not accumulate."""
        signs = np.array(self._signs)
        projection = self._data @ self._basis
        direction = self._solve_upper(signs / 2, "T")
        offset = self._solve_upper(projection, "N")
        slope = self._solve_upper(direction, "N")
        # A column enters when its correlation with the residual, ``constant + alpha * rate``,
        # reaches alpha, which it never does if the two lines are parallel.
        residuals = np.array([self._data - self._basis @ projection, self._basis @ direction])
        constant, rate = 2 * residuals @ self._matrix
        approach_rate = 1 - self._sides * rate
        can_enter = (
            (approach_rate > ZERO_RTOL) & ~self._is_excluded & (len(signs) < len(self._matrix))
        )
        entry_alphas = np.divide(
            self._sides * constant,
            approach_rate,
            out=np.zeros(approach_rate.shape),
            where=can_enter,
        )
        exit_alphas = np.divide(offset, slope, out=np.zeros(len(signs)), where=signs * slope < 0)

        end = max(entry_alphas.max(), exit_alphas.max(initial=0.0))
        start = self._segments[-1].end if self._segments else np.inf
        active = np.array(self._active, dtype=np.intp)
        self._segments.append(_Segment(min(end, start), active, offset, slope))
        if exit_alphas.max(initial=0.0) > max(entry_alphas.max(), 0):
            self._remove_column(int(exit_alphas.argmax()))
        elif end > 0:
            side, column = divmod(int(entry_alphas.argmax()), entry_alphas.shape[1])
            self._add_column(column, self._sides[side, 0])

    def _solve_upper(self, values: Array, transposed: str) -> Array:
        if len(values) == 0:
            return values
        return linalg.solve_triangular(self._upper, values, transposed, check_finite=False)

    def _add_column(self, column: int, sign: float) -> None:
        self._is_excluded[column] = True
        remainder = self._matrix[:, column].copy()
        projection = np.zeros(len(self._active))
        for _ in range(2):  # Classical Gram-Schmidt needs reorthogonalization.
            coordinates = remainder @ self._basis
            remainder = remainder - self._basis @ coordinates
            projection = projection + coordinates
        norm = np.linalg.norm(remainder)
        is_independent = norm > ZERO_RTOL * np.linalg.norm(self._matrix[:, column])
        if is_independent:
            self._basis = np.column_stack([self._basis, remainder / norm])
            self._upper = np.block([[self._upper, projection[:, None]], [0 * projection, norm]])
            self._active.append(column)
            self._signs.append(sign)

    def _remove_column(self, index: int) -> None:
        del self._active[index], self._signs[index]
        basis, upper = linalg.qr_delete(self._basis, self._upper, index, which="col")
        self._basis = basis[:, : len(self._active)]
        self._upper = upper[: len(self._active)]
        self._is_excluded[:] = False
        self._is_excluded[self._active] = True
