"""The residuals, in three views."""

from typing import Any, Self

import numpy as np
from scipy import fft, special

from .._common import BLACK, BLUE, TINY, Array
from ..estimators._regressor import fit_of
from ._base import Display, fitted_regressor

# A scatter plot shows at most so many points, and the autocorrelation at most so many lags.
_POINTS = 5000
_LAGS = 40


class ResidualDisplay(Display):
    """The residuals in order or as an image, against the fitted values, and their autocorrelation.

    They are whitened as the fit assumed, and in units of sigma, so a good fit shows an even band
    with no pattern. Any fit leaves a slightly negative correlation. A stack shows its middle slice,
    and complex data their real part.

    Parameters
    ----------
    residuals, fitted : ndarray of the shape of one target's samples
        The residuals are NaN where a sample was left out.

    Attributes
    ----------
    ax_ : ndarray of three matplotlib Axes
    figure_ : matplotlib Figure

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from solit_sklearn import SolitRegularizedRegressor
    >>> model = SolitRegularizedRegressor().fit(*load_diabetes(return_X_y=True))
    >>> ResidualDisplay.from_estimator(model).residuals.shape
    (442,)
    """

    def __init__(self, *, residuals: Array, fitted: Array) -> None:
        self.residuals = residuals
        self.fitted = fitted

    @classmethod
    def from_estimator(cls, estimator: Any, *, target: int = 0, ax: Any = None) -> Self:
        """Plot the residuals of the samples that a model was fitted to.

        Parameters
        ----------
        estimator : SolitRegularizedRegressor
            Fitted; or a pipeline or search that ends in one. If it was fitted with an X, it must
            not come from a pickle, which does not hold the samples.
        target : int, default=0
        ax : sequence of three matplotlib Axes, optional

        Returns
        -------
        display : ResidualDisplay
        """
        model = fitted_regressor(estimator, target)
        fit, own = fit_of(model).of_target(target)
        some = slice(target - own, target - own + len(fit.selected.alpha))
        observed = fit.observed(
            np.atleast_2d(model.coef_)[some], np.atleast_1d(model.intercept_)[some]
        )
        if observed is None:
            raise ValueError(
                "ResidualDisplay needs the samples, which a fit to X keeps only until it is "
                "pickled, and never from a Dask array. Fit again, or see summary()."
            )
        residuals = observed.whitened(own, fit.model.noise).real
        residuals = np.where(observed.kept, residuals / (fit.selected.sigma[own] + TINY), np.nan)
        fitted = observed.fitted[own].real.copy()
        shape = observed.shape
        return cls(residuals=residuals.reshape(shape), fitted=fitted.reshape(shape)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on three axes, or on a new figure, and return the display."""
        if ax is not None and np.size(ax) != 3:
            raise ValueError(f"ax must hold three Axes; got {np.size(ax)}.")
        in_place, by_value, by_lag = np.ravel(self._use(ax, panels=3))
        step = self.residuals.size // _POINTS + 1
        dots = {"color": BLUE, "markersize": 3}
        shown = self.residuals.squeeze()
        label = "residual / sigma"
        if shown.ndim > 1:
            shown = shown[tuple(size // 2 for size in shown.shape[:-2])]
            image = in_place.imshow(shown, cmap="RdBu_r", vmin=-4, vmax=4)
            self.figure_.colorbar(image, ax=in_place, label=label)
        else:
            in_place.plot(np.arange(0, shown.size, step), shown.ravel()[::step], ".", **dots)
            in_place.axhline(0, color=BLACK, linewidth=0.8)
            in_place.set(xlabel="sample", ylabel=label)
        in_place.set_title("Residuals")

        by_value.plot(self.fitted.ravel()[::step], self.residuals.ravel()[::step], ".", **dots)
        by_value.axhline(0, color=BLACK, linewidth=0.8)
        by_value.set(xlabel="fitted value", ylabel=label, title="Against the fit")

        correlations = _autocorrelation(np.nan_to_num(self.residuals.squeeze()))
        by_chance = special.ndtri(0.975) / np.sqrt(np.isfinite(self.residuals).sum())
        by_lag.vlines(1 + np.arange(len(correlations)), 0, correlations, color=BLUE)
        by_lag.axhspan(-by_chance, by_chance, color=BLACK, alpha=0.12, label="95% of white noise")
        by_lag.set(xlabel="lag, in samples", ylabel="correlation", title="Autocorrelation")
        by_lag.legend()
        return self


def _autocorrelation(values: Array) -> Array:
    """Along the last axis, from lag 1 on."""
    lines = np.atleast_2d(values).reshape(-1, np.atleast_1d(values).shape[-1])
    sums = fft.irfft(np.sum(abs(fft.rfft(lines, 2 * lines.shape[1])) ** 2, axis=0))
    return sums[1 : 1 + min(_LAGS, lines.shape[1] // 2)] / (sums[0] + TINY)
