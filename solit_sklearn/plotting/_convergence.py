"""Error against noise level."""

from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from .._common import BLACK, BLUE, GREEN, ORANGE, PURPLE
from ..experiments import Problem, run_study
from ..experiments._study import curves, fitted_rate
from ._base import Display, final_regressor


class ConvergenceDisplay(Display):
    """A study's error against sigma: a line, with its fitted rate, for each combination.

    Parameters
    ----------
    study : dict of ndarray, or DataFrame
        The result of `solit_sklearn.experiments.run_study`.
    column : str, default="mse"
        The error to show.

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure
    lines_ : list of matplotlib Line2D

    Examples
    --------
    >>> study = run_study(["deriv2"], rules=["solit", "refined"], n_draws=20, progress=False)
    >>> len(ConvergenceDisplay.from_study(study).lines_)
    2
    """

    def __init__(self, study: Mapping[str, Any], *, column: str = "mse") -> None:
        self.study = study
        self.column = column

    @classmethod
    def from_study(cls, study: Mapping[str, Any], *, column: str = "mse", ax: Any = None) -> Self:
        """Plot a finished study.

        Parameters
        ----------
        study : dict of ndarray, or DataFrame
        column : str, default="mse"
        ax : matplotlib Axes, optional

        Returns
        -------
        display : ConvergenceDisplay
        """
        return cls(study, column=column).plot(ax)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        problem: str | Problem,
        *,
        noise_levels: Iterable[float] = (1e-1, 1e-2, 1e-3, 1e-4),
        n_draws: int = 200,
        ax: Any = None,
    ) -> Self:
        """Run a study with an estimator's settings, and plot it.

        Parameters
        ----------
        estimator : SolitRegularizedRegressor
            Fitted or not. Its filter, rule, beta, gamma, theta and candidates are studied; the
            operator and sigma are the problem's.
        problem : str or Problem
        noise_levels, n_draws
            As in `run_study`.
        ax : matplotlib Axes, optional

        Returns
        -------
        display : ConvergenceDisplay
        """
        model: Any = clone(final_regressor(estimator))
        plain = (
            isinstance(model.noise, str) and model.noise == "white" and model.loss != "prediction"
        )
        has_more = model.bounds is not None or model.reference is not None
        if not plain or model.penalty is not None or model.positive or has_more:
            raise ValueError("A study needs the default loss, noise, penalty and positive.")
        study = run_study(
            [problem],
            [model.filter],
            [model.rule],
            noise_levels,
            known_sigma=model.sigma is not None,
            n_draws=n_draws,
            progress=False,
            **{name: getattr(model, name) for name in ("beta", "gamma", "theta", "candidates")},
        )
        return cls.from_study(study, ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        ax = self._use(ax)
        self.lines_ = []
        names = [n for n in ("problem", "filter", "rule") if len(set(self.study[n])) > 1] or [
            "rule"
        ]
        styles = zip(cycle([BLUE, ORANGE, GREEN, PURPLE, BLACK]), cycle("os^vDPX*"))
        for (labels, sigma, error), (colour, marker) in zip(
            curves(self.study, self.column), styles, strict=False
        ):
            label = ", ".join(labels[name] for name in names)
            if len(set(sigma)) > 1:
                label += f" (rate {fitted_rate(sigma, error):.2f})"
            order = np.argsort(sigma)
            self.lines_ += ax.loglog(
                sigma[order], error[order], color=colour, marker=marker, label=label
            )
        problems = set(self.study["problem"])
        title = "Convergence" + (f": {problems.pop()}" if len(problems) == 1 else "")
        ax.set_title(title, parse_math=False)
        ax.set_xlabel("noise level sigma")
        ax.set_ylabel("mean squared error" if self.column == "mse" else self.column)
        for text in ax.legend().get_texts():
            text.set_parse_math(False)
        return self
