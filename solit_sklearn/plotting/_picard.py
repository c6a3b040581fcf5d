"""Where the signal sinks into the noise."""

from typing import Any, Self

import numpy as np

from .._common import BLACK, BLUE, GREEN, ORANGE, Array
from ..estimators._regressor import fit_of
from ._base import Display, fitted_regressor


class PicardDisplay(Display):
    """The singular values, the data's coefficients, the noise floor, and the chosen filter.

    A good filter falls to zero where the coefficients reach the floor. Long spectra are averaged
    in groups; with a penalty the singular values are generalized ones.

    Parameters
    ----------
    index, singular_values, coefficients, factors : ndarray of shape (n_groups,)
        Each group's rank, its singular value, its root mean square coefficient, and ``lam * q``.
    sigma : float
        The noise level in a coefficient.

    Attributes
    ----------
    ax_ : matplotlib Axes
    filter_ax_ : matplotlib Axes
        The twin that holds the filter.
    figure_ : matplotlib Figure

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from solit_sklearn import SolitRegularizedRegressor
    >>> model = SolitRegularizedRegressor().fit(*load_diabetes(return_X_y=True))
    >>> PicardDisplay.from_estimator(model).singular_values.shape
    (10,)
    """

    def __init__(
        self,
        *,
        index: Array,
        singular_values: Array,
        coefficients: Array,
        factors: Array,
        sigma: float,
    ) -> None:
        self.index = index
        self.singular_values = singular_values
        self.coefficients = coefficients
        self.factors = factors
        self.sigma = sigma

    @classmethod
    def from_estimator(cls, estimator: Any, *, target: int = 0, ax: Any = None) -> Self:
        """Plot a fitted model's spectrum.

        Parameters
        ----------
        estimator : SolitRegularizedRegressor
            Fitted; or a pipeline or search that ends in one.
        target : int, default=0
        ax : matplotlib Axes, optional

        Returns
        -------
        display : PicardDisplay
        """
        fit, target = fit_of(fitted_regressor(estimator, target)).of_target(target)
        fit.check_quadratic(cls.__name__)
        spectrum = fit.spectrum
        selected = fit.selected
        if len(spectrum.nodes) == 0:
            raise ValueError("The forward map is zero, so it has no spectrum to plot.")
        # A quadrature's nodes are not eigenvalues: only wide groups of them mean anything.
        growth = 2.0 if fit.solver == "krylov" else 1.02
        rank = np.maximum(np.round(np.cumsum(spectrum.counts)), 1)
        starts = np.unique(np.floor(np.log(rank) / np.log(growth)), return_index=True)[1]
        counts, moment, energy = (
            np.add.reduceat(values, starts)
            for values in (
                spectrum.counts,
                spectrum.counts * spectrum.nodes,
                spectrum.energy[target],
            )
        )
        eigenvalues = moment / counts
        q = selected.filter(eigenvalues, selected.alpha[target])
        return cls(
            index=np.cumsum(counts) - (counts - 1) / 2,
            singular_values=np.sqrt(eigenvalues),
            coefficients=np.sqrt(energy / counts),
            factors=eigenvalues * q,
            sigma=selected.sigma[target],
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        ax = self._use(ax)
        ax.loglog(self.index, self.singular_values, color=BLUE, label="singular values")
        ax.loglog(self.index, self.coefficients, ".", color=ORANGE, label="data coefficients")
        ax.axhline(self.sigma, color=BLACK, linestyle="--", label="noise floor")
        lowest = 1e-3 * min(
            self.sigma, self.singular_values[self.factors >= 0.5].min(initial=np.inf)
        )
        ax.set_ylim(bottom=max(ax.get_ylim()[0], lowest))
        ax.set(xlabel="component", ylabel="magnitude", title="Picard plot")
        twin = self.filter_ax_ = ax.twinx()
        twin.plot(
            self.index, self.factors, color=GREEN, linestyle="-.", label="filter (right axis)"
        )
        twin.set(ylabel="share of the component that is kept", ylim=(-0.03, 1.03))
        twin.legend(handles=[*ax.get_legend_handles_labels()[0], *twin.lines], loc="lower left")
        return self
