"""What a fit did and what its residuals show, as a short table."""

import html
import textwrap
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._common import Array
from .._linalg._base import UnavailableError
from ..noise._check import ResidualCheck
from ..results._fit import Fit
from ..results._separate import SeparateFits

# The table lists so many targets, and is so many characters wide.
_LISTED = 4
_WIDTH = 88


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The value of ``summary()``. Print it, or read its attributes.

    If y had several targets, `alpha`, `sigma` and `degrees_of_freedom` are arrays of shape
    (n_targets,), and `residuals` is a list.

    Attributes
    ----------
    rule, penalty, solver : str
    alpha, sigma : float
    is_solver_limited : bool
        Whether `alpha` is the smallest that the solver can reach, where the rule might have chosen
        a smaller one.
    sigma_source : str
        Whether it was given or estimated, and how.
    degrees_of_freedom : float
        The effective number of parameters, with any intercept; NaN from an older release's pickle.
        For "adaptive" on a large grid it may be the pilot's, which is up to twice as many.
    noise : LearnedNoise or None
        ``noise_``, if there is one. A list if the targets were fitted one by one.
    penalty_weights : ndarray of shape (n_penalties,) or None
    residuals : named tuple or None
        ``size`` over sigma, lag-1 ``correlation``, ``contrast_by_position``, ``contrast_by_value``,
        ``n_outliers``, ``longest_run``, and the ``findings`` that are beyond chance. None if the
        fit had a Dask array, or comes from an older release's pickle without its samples.
    set_aside : list of str
        What was learned and then dropped, since the fit without it predicts as well; with figures.
    warnings : list of str
        Those that the fit gave.
    coefficients : dict of ndarray, or None
        For a fit without an operator, ready for a ``DataFrame``: ``feature``, ``estimate``, and the
        ``lower`` and ``upper`` ends of 95% intervals; with several targets, ``target`` too. It is
        computed when it is first read. Ends are NaN where ``coef_interval`` needs a new fit.
    operator : str
        After an `OperatorSearch`, the parameters that it found.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from solit_sklearn import SolitRegularizedRegressor
    >>> summary = SolitRegularizedRegressor().fit(*load_diabetes(return_X_y=True)).summary()
    >>> round(summary.sigma), summary.warnings
    (54, [])
    """

    rule: str
    penalty: str
    solver: str
    alpha: Any
    sigma: Any
    is_solver_limited: bool
    sigma_source: str
    degrees_of_freedom: Any
    noise: Any
    penalty_weights: Array | None
    residuals: Any
    set_aside: list[str]
    warnings: list[str]
    operator: str = ""
    #: A shallow copy of the regressor, if its unknowns are the columns of X.
    _table: Any = None

    @cached_property
    def coefficients(self) -> dict[str, Array] | None:
        if (model := self._table) is None:
            return None
        coef = model.coef_
        try:
            lower, upper = model.coef_interval()
        except UnavailableError:
            lower = upper = np.full(coef.shape, np.nan)
        names = getattr(model, "feature_names_in_", [f"x{k}" for k in range(coef.shape[-1])])
        columns = {"target": np.indices(coef.shape)[0]} if coef.ndim > 1 else {}
        columns |= {"feature": np.broadcast_to(names, coef.shape), "estimate": coef}
        columns |= {"lower": lower, "upper": upper}
        return {name: values.flatten() for name, values in columns.items()}

    def __repr__(self) -> str:
        indent = " " * (max(len(name) for name, _ in self._rows()) + 2)
        lines = (
            textwrap.fill(
                text, _WIDTH, initial_indent=name.ljust(len(indent)), subsequent_indent=indent
            )
            for name, text in self._rows()
        )
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = (cell("th", name) + cell("td", html.escape(text)) for name, text in self._rows())
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"

    def _rows(self) -> list[tuple[str, str]]:
        limit = ", the smallest that the solver can reach" if self.is_solver_limited else ""
        rows = [("operator", self.operator)] * bool(self.operator) + [
            ("rule", self.rule),
            ("penalty", self.penalty),
            ("solver", self.solver),
            ("alpha", _figures(self.alpha) + limit),
            ("sigma", f"{_figures(self.sigma)}, {self.sigma_source}"),
            ("degrees of freedom", _figures(self.degrees_of_freedom)),
        ]
        if self.penalty_weights is not None:
            rows.append(("penalty weights", _figures(self.penalty_weights)))
        for noise in np.ravel(self.noise or [])[:_LISTED]:
            rows.append(("learned noise", repr(noise).removeprefix("LearnedNoise(")[:-1]))
        rows += [("set aside", text) for text in self.set_aside[:_LISTED]]
        if isinstance(self.residuals, list):
            flagged = [(t, check) for t, check in enumerate(self.residuals) if check.findings]
            share = f"{len(flagged)} of {len(self.residuals)} targets"
            rows.append(("residuals", f"depart from the assumed noise in {share}"))
            rows += [(f"  of target {t}", _findings(check)) for t, check in flagged[:_LISTED]]
        else:
            rows.append(("residuals", _findings(self.residuals)))
        return rows + [("warning", text) for text in self.warnings or ["none"]]


def summarize(model: Any, fit: Fit | SeparateFits) -> Summary:
    """For a fitted regressor."""
    parts = fit.fits if isinstance(fit, SeparateFits) else (fit,)
    layout = fit.layout
    checks = fit.checks(np.atleast_2d(model.coef_), np.atleast_1d(model.intercept_))
    rule = fit.given["rule"]
    return Summary(
        rule=rule if isinstance(rule, str) else repr(rule),
        penalty="; ".join(dict.fromkeys(map(_penalty, parts))),
        solver=model.solver_,
        alpha=model.alpha_,
        sigma=model.sigma_,
        is_solver_limited=any(part.selected.is_solver_limited for part in parts),
        sigma_source="; ".join(dict.fromkeys(map(_sigma_source, parts))),
        degrees_of_freedom=layout.per_target(
            np.concatenate([part.effective_dof for part in parts])
        ),
        noise=getattr(model, "noise_", None),
        penalty_weights=getattr(model, "penalty_weights_", None),
        residuals=checks[0] if checks and layout.single else checks,
        set_aside=list(dict.fromkeys(text for part in parts for text in part.set_aside)),
        warnings=list(parts[0].warnings),
        _table=copy(model) if fit.operator is None else None,
    )


def _penalty(fit: Fit) -> str:
    name = fit.given["penalty"]
    chosen = fit.chosen_penalty
    if not isinstance(name, str):
        return "none" if name is None else "a list" if fit.params.blocks else "your matrix"
    if fit.params.is_nonquadratic:
        return name
    if chosen is not None and chosen.is_uniform and not chosen.is_adaptive:
        return f"{name}, which chose even differences of order {chosen.order}"
    return f"{name}, which {'learned uneven weights' if fit.is_adapted else 'chose none'}"


def _sigma_source(fit: Fit) -> str:
    selected = fit.selected
    if fit.given["sigma"] is not None:
        return "given"
    if fit.model.noise.holds_counts:
        return "from the counts"
    if selected.error_bars_lack_sigma or selected.choice_lacks_sigma:
        return "estimated, but doubtful"
    is_raised = (selected.sigma > selected.white_sigma).any()
    return "estimated, and raised to allow for misfit" if is_raised else "estimated"


def _findings(check: ResidualCheck | None) -> str:
    if check is None:
        return "are not at hand"
    if np.isnan(check.size):
        return "are too few or too small to check"
    return "; ".join(map(check.describe, check.findings)) or "look like the noise that was assumed"


def _figures(values: Any) -> str:
    values = np.atleast_1d(values)
    if len(values) <= _LISTED:
        return ", ".join(f"{value:.3g}" if value < 1e3 else f"{value:,.6g}" for value in values)
    return f"{values.min():.3g} to {values.max():.3g}, median {np.median(values):.3g}"
