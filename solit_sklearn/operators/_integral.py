"""Integral operators, as a transformer from measurement positions to matrix rows."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from .._common import Array, check_unmasked, warn

# With steps that differ by more than this factor, the penalty on f distorts its shape.
_MAX_STEP_RATIO = 100.0


class IntegralKernel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Map each position s to the row that gives ``integral kernel(s, t) f(t) dt``.

    Followed by a regressor with ``fit_intercept=False``, ``coef_`` is f on the grid, and the
    pipeline predicts the data at new positions.

    Parameters
    ----------
    kernel : callable
        ``kernel(s, t)``, called once with s of shape (n_samples, 1) and t of shape (1, n_grid).
        Positions or grid points in d > 1 dimensions have a last axis of length d as well.
    grid : array-like of shape (n_grid,) or (n_grid, d)
        Where f is sought. For a logarithmic grid pass the logarithms, and let `kernel` undo them.
    weights : float or array-like of shape (n_grid,), optional
        Quadrature weights. The default, for an increasing 1-D grid, is the trapezoidal rule.

    Attributes
    ----------
    weights_ : ndarray of shape (n_grid,)
        The quadrature weights used.

    Examples
    --------
    >>> rows = IntegralKernel(lambda s, t: s * t, np.linspace(0, 1, 5)).fit_transform([2.0, 6.0])
    >>> rows.sum(axis=1).tolist()
    [1.0, 3.0]
    """

    def __init__(self, kernel: Callable[[Array, Array], Array], grid: Any, weights: Any = None):
        self.kernel = kernel
        self.grid = grid
        self.weights = weights

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the parameters and compute the quadrature weights.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, d)
            Measurement positions.
        y : ignored

        Returns
        -------
        self : IntegralKernel
        """
        if not callable(self.kernel):
            raise TypeError(f"kernel must be a function kernel(s, t); got {self.kernel!r}.")
        self._positions(X, reset=True)
        grid = self._points()
        if self.weights is not None:
            if np.shape(self.weights) not in ((), (len(grid),)):
                raise ValueError(
                    f"weights has shape {np.shape(self.weights)}; expected ({len(grid)},)."
                )
            self.weights_ = np.full(len(grid), check_unmasked(self.weights, "weights"), float)
        elif grid.ndim == 1 and len(grid) > 1 and (np.diff(grid) > 0).all():
            self.weights_ = np.convolve(np.diff(grid), [0.5, 0.5])
            _check_evenness(grid)
        else:
            raise ValueError("The grid is not an increasing 1-D array, so pass its weights=.")
        self._n_features_out = len(grid)
        return self

    def transform(self, X: Any) -> Array:
        """Compute the quadrature rows.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, d)
            Measurement positions.

        Returns
        -------
        rows : ndarray of shape (n_samples, n_grid)
        """
        check_is_fitted(self)
        positions = self._positions(X, reset=False)
        grid = self._points()
        values = np.asarray(check_unmasked(self.kernel(positions[:, None], grid[None]), "kernel"))
        if values.shape != (len(positions), len(grid)):
            raise ValueError(
                f"kernel(s, t) gave shape {values.shape}; it must broadcast its arguments to "
                f"{(len(positions), len(grid))}."
            )
        rows = values * self.weights_
        if not np.isfinite(rows).all():
            raise ValueError(
                "kernel(s, t) or its weights gave NaN or inf. If the kernel is singular at s = t, "
                "put the grid between the positions."
            )
        return rows

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.one_d_array = True
        return tags

    def _points(self) -> Array:
        grid = check_unmasked(self.grid, "grid")
        grid = check_array(grid, ensure_2d=False, dtype=np.float64, input_name="grid")
        return grid[:, 0] if grid.shape[1:] == (1,) else grid

    def _positions(self, X: Any, *, reset: bool) -> Array:
        X = check_unmasked(X, "X")
        if np.asarray(X).ndim == 1:
            X = np.asarray(X)[:, None]
        X = validate_data(self, X, reset=reset, dtype=np.float64)
        return X[:, 0] if X.shape[1] == 1 else X


def _check_evenness(grid: Array) -> None:
    steps = np.diff(grid)
    if (spread := steps.max() / steps.min()) > _MAX_STEP_RATIO:
        message = (
            f"The grid's steps differ {spread:,.0f}-fold. Regularizing f then moves its mass to "
            "where they are long, which makes false peaks. For a logarithmic grid, integrate over "
            "the logarithm: IntegralKernel(lambda s, u: kernel(s, 10**u), np.log10(grid)). To keep "
            "f as it is, pass weights=."
        )
        warn(UserWarning(message))
