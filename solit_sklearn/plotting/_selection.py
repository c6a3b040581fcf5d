"""Why this alpha."""

from typing import Any, Self

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._common import BLACK, BLUE, GREEN, ORANGE, PURPLE, Array
from ..estimators._regressor import fit_of
from ..estimators._search import OperatorSearch
from ..learning._operator import ALLOWED
from ..results._criteria import rule_curve, solit_ratios
from ..selection._curves import Curve
from ._base import Display, fitted_regressor

# Candidates are shown down to this share of the choice. Smaller ones would squeeze what matters.
_SHOWN = 1e-6


class SelectionDisplay(Display):
    """The curve from which the rule read its choice.

    That is GCV's score, the L-curve, the refined rule's risk, and so on. For SOLIT, and for a rule
    without a curve, it is each of SOLIT's candidates' worst distance over its threshold: SOLIT
    takes the largest alpha at or below the line. With ``positive=True`` the curve is that of the
    problem without the constraint. For an `OperatorSearch` it is the deviance along each parameter.

    Parameters
    ----------
    alphas, ratios : ndarray of shape (n_candidates,)
        SOLIT's test. The last ratio is 0: that candidate has no rougher one to be compared with.
    alpha : float
        The choice.
    readings : (float, float), optional
        Where the data do not fit the model: the alpha that allows for that, and the rule's own.
    curve : tuple, optional
        What `from_estimator` found for another rule, with the fields ``alphas`` and ``values``.
    profiles : dict, optional
        In place of all those, for each parameter of a search: its values, their deviances, and
        the choice.

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure
    line_ : matplotlib Line2D

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from solit_sklearn import SolitRegularizedRegressor
    >>> model = SolitRegularizedRegressor().fit(*load_diabetes(return_X_y=True))
    >>> display = SelectionDisplay.from_estimator(model)
    >>> int((display.ratios <= 1).argmax()) == model.best_index_
    True
    """

    def __init__(
        self,
        *,
        alphas: Any = None,
        ratios: Any = None,
        alpha: Any = None,
        readings: tuple[float, float] | None = None,
        curve: Curve | None = None,
        profiles: dict[str, tuple[Array, Array, float]] | None = None,
    ) -> None:
        self.profiles = profiles
        self.alphas = alphas
        self.ratios = ratios
        self.alpha = alpha
        self.readings = readings
        self.curve = curve

    @classmethod
    def from_estimator(cls, estimator: Any, *, target: int = 0, ax: Any = None) -> Self:
        """Plot a fitted model's choice.

        Parameters
        ----------
        estimator : SolitRegularizedRegressor or OperatorSearch
            Fitted; or a pipeline or search that ends in one.
        target : int, default=0
            If the targets share alpha, they share the curve too.
        ax : matplotlib Axes, optional

        Returns
        -------
        display : SelectionDisplay
        """
        if isinstance(
            search := estimator[-1] if isinstance(estimator, Pipeline) else estimator,
            OperatorSearch,
        ):
            return cls(profiles=_profiles(search)).plot(ax)
        fit, target = fit_of(fitted_regressor(estimator, target)).of_target(target)
        fit.check_quadratic(cls.__name__)
        alphas, ratios = solit_ratios(fit, target)
        smooth, rough = fit.selected.two_alphas[:, target]
        display = cls(
            alphas=alphas,
            ratios=ratios,
            alpha=fit.selected.alpha[target],
            readings=None if np.isnan(smooth) else (smooth, rough),
            curve=None if fit.is_adapted else rule_curve(fit, target),
        ).plot(ax)
        if fit.is_adapted:
            display.ax_.set_title("Alpha comes with the adaptive weights; SOLIT is for comparison")
        elif fit.params.bounds:
            display.ax_.set_title("Selection of alpha (the curve is that without bounds)")
        return display

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        if self.profiles:
            self._plot_profiles(ax, self.profiles)
            return self
        ax = self._use(ax)
        ax.set(xscale="log", yscale="log", title="Selection of alpha")
        chosen = f"chosen: alpha = {self.alpha:.3g}"
        if self.curve is not None and self.curve.against is not None:
            self._plot_against(ax, self.curve, *self.curve.against, chosen)
        else:
            if self.curve is None:
                self._plot_solit(ax)
            else:
                self._plot_curve(ax, self.curve)
            ax.set_xlabel("alpha (larger is smoother)")
            ax.axvline(self.alpha, color=ORANGE, label=chosen)
            if self.readings is not None:
                label = "misfit, or else real detail: {:.2g} to {:.2g}".format(*self.readings)
                ax.axvspan(*self.readings, color=PURPLE, alpha=0.2, lw=0, label=label)
        ax.legend(framealpha=1)
        return self

    def _plot_profiles(self, ax: Any, profiles: dict[str, tuple[Array, Array, float]]) -> None:
        if ax is not None and np.size(ax) != len(profiles):
            raise ValueError(f"ax must hold one Axes for each of {list(profiles)}.")
        axes = np.ravel(self._use(ax, len(profiles)))
        for axis, (name, (values, deviances, chosen)) in zip(axes, profiles.items(), strict=True):
            (self.line_,) = axis.plot(values, deviances, ".-", color=BLUE)
            axis.axhline(ALLOWED, color=BLACK, linestyle="--", label="allowed at or below")
            axis.axvline(chosen, color=ORANGE, label=f"chosen: {chosen:.3g}")
            axis.set_yscale("symlog", linthresh=10)
            axis.set_xlabel(name, parse_math=False)
            axis.set_title(f"Selection of {name}", parse_math=False)
            axis.set_ylabel("deviance over the least")
            axis.set_ylim(bottom=0)
            axis.legend(framealpha=1)

    @property
    def _least_shown(self) -> float:
        return _SHOWN * min(self.readings or [self.alpha])

    def _plot_solit(self, ax: Any) -> None:
        ax.set_ylabel("worst distance / threshold")
        ax.set_xlim(
            max(self.alphas[-1] / 3, self._least_shown), 3 * max(self.alphas[0], self.alpha)
        )
        ratios = np.where(self.ratios > 0, self.ratios, np.nan)
        (self.line_,) = ax.plot(self.alphas, ratios, ".-", color=BLUE, label="candidates")
        accepted = int((self.ratios <= 1).argmax())
        # The last candidate has no rougher one to fail against, so it sits on the line.
        last = accepted == len(self.alphas) - 1
        label = "SOLIT's: the last, as all others fail" if last else "SOLIT's: the first to pass"
        height = self.ratios[accepted] or 1.0
        ax.plot(self.alphas[accepted], height, "o", color=BLUE, mfc="none", ms=11, label=label)
        ax.axhline(1, color=BLACK, linestyle="--", label="accepted at or below 1")

    def _plot_curve(self, ax: Any, curve: Curve) -> None:
        ax.set_ylabel(curve.label)
        shown = self._shown(curve)
        (self.line_,) = ax.plot(curve.alphas[shown], curve.values[shown], color=BLUE)
        if curve.level is not None:
            ax.axhline(curve.level, color=BLACK, linestyle="--", label="accepted at or below")
        if curve.allowed is not None:
            window = curve.alphas[curve.allowed][[0, -1]]
            ax.axvspan(*window, color=GREEN, alpha=0.12, lw=0, label="the range that was searched")

    def _plot_against(self, ax: Any, curve: Curve, label: str, x: Array, chosen: str) -> None:
        ax.set(xlabel=label, ylabel=curve.label)
        shown = self._shown(curve)
        at = abs(np.log(curve.alphas / self.alpha)).argmin()
        (self.line_,) = ax.plot(x[shown], curve.values[shown], color=BLUE, label="candidates")
        ax.plot(x[at], curve.values[at], "o", color=ORANGE, label=chosen)

    def _shown(self, curve: Curve) -> Array:
        return (curve.alphas >= self._least_shown) & np.isfinite(curve.values) & (curve.values > 0)


def _profiles(search: OperatorSearch) -> dict[str, tuple[Array, Array, float]]:
    check_is_fitted(search, "results_")
    *columns, deviances = search.results_.values()
    values = np.array(columns)
    differs = values != values[:, [deviances.argmin()]]
    profiles = {}
    for at, (name, chosen) in enumerate(search.best_params_.items()):
        is_on_curve = ~np.delete(differs, at, axis=0).any(axis=0)
        profiles[name] = values[at, is_on_curve], deviances[is_on_curve], chosen
    return profiles
