"""The smoother."""

from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import special
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from .._common import Array, check_count, check_level, check_name, recorded_warnings, warn
from .._problem._checks import check_finite, check_sigma, to_numpy
from ..diagnosis._residuals import diagnose_error_bars
from ..fitting._params import check_params
from ..fitting._series import smooth
from ..learning._spline import SampledCurve
from ..linear._model import Model
from ..linear._params import Params
from ..noise._check import ResidualCheck
from ..noise._learned import LearnedNoise, in_shape
from ..noise_models._registry import check_noise
from ..results._curve import FittedSpline
from ..selection._refined import Refined
from ..selection._rules import Rule
from ._base import SolitBase
from ._migration import State
from ._regressor import SolitRegularizedRegressor
from ._summary import Summary
from ._times import check_times, since
from ._validation import check_weights, weighted_r2

_DIRECTIONS = {"increasing": 1, "decreasing": -1}


class _Column(NamedTuple):
    """The fit to one column of y, whose samples lay from `start` for a `span` of t."""

    start: Any
    span: float
    curve: FittedSpline
    dof: float
    check: ResidualCheck
    noise: LearnedNoise | None
    set_aside: tuple[str, ...]


class SmootherFit(NamedTuple):
    params: State
    t: Array
    #: In the shape that it was given in, with NaN in the gaps.
    y: Array
    columns: list[_Column]
    warnings: list[str]


class SolitSmoother(MultiOutputMixin, RegressorMixin, SolitBase):
    """Smooth and differentiate a measured series, with intervals.

    It is a cubic smoothing spline that penalizes the second or the third derivative, and chooses
    that and alpha from the data. Whatever predicts y is signal, a season too. Beyond the ends
    it goes on as a line. If t holds dates or durations, derivatives are per day.

    Parameters
    ----------
    monotone : {"increasing", "decreasing"}, optional
    rule : str or Rule, default="refined"
        "refined" takes the likeliest alpha; or, if sigma is not given and leaving samples out
        speaks plainly against that, a mixture of alphas. The others are those of
        `SolitRegularizedRegressor`, for the error in the predictions.
    sigma : float or array-like of shape (n_targets,), optional
        The noise's standard deviation. By default it is estimated, and intervals follow any change
        of it along t.
    noise : str or array-like of shape (n_samples, n_samples), default="white"
        As in `SolitRegularizedRegressor`. "auto" removes outliers, and weights uneven noise.

    Attributes
    ----------
    alpha_, sigma_ : float or ndarray of shape (n_targets,)
        Alpha multiplies the integral of the squared derivative, with t scaled to run from 0 to 1.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (1,)
        Only if t was a named column of a table.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> t = rng.uniform(0, 6, 200)
    >>> smoother = SolitSmoother().fit(t, np.sin(t) + 0.05 * rng.standard_normal(200))
    >>> smoother.predict([np.pi], derivative=1).round(1)
    array([-1.])
    >>> lower, upper = smoother.interval([np.pi], derivative=1)
    >>> bool(lower[0] < -1 < upper[0])
    True
    """

    # t is the input that scikit-learn calls X, not metadata.
    __metadata_request__fit: ClassVar = {"t": UNUSED}
    __metadata_request__predict: ClassVar = {"t": UNUSED}
    __metadata_request__score: ClassVar = {"t": UNUSED}

    def __init__(
        self,
        monotone: str | None = None,
        *,
        rule: str | Rule = "refined",
        sigma: Any = None,
        noise: Any = "white",
    ) -> None:
        self.monotone = monotone
        self.rule = rule
        self.sigma = sigma
        self.noise = noise

    def fit(self, t: Any, y: Any, sample_weight: Any = None) -> Self:
        """Smooth each column of y on its own.

        Parameters
        ----------
        t : array-like of shape (n_samples,) or (n_samples, 1)
            Numbers, dates or durations. They may be uneven, unsorted or tied.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            NaN and masked entries are gaps.
        sample_weight : array-like of shape (n_samples,) or of y's shape, optional
            Precisions: sample i has noise variance ``sigma**2 / sample_weight[i]``.

        Returns
        -------
        self : SolitSmoother
        """
        if self.monotone is not None:
            check_name("monotone", self.monotone, _DIRECTIONS, "None")
        given = self.get_params(deep=False)
        sign = _DIRECTIONS.get(given.pop("monotone"), 0)
        params, model = check_params(
            SolitRegularizedRegressor(loss="prediction", **given).get_params(deep=False)
        )
        times = check_times(self, t, reset=True)
        y, weights = _check_values(y, sample_weight, len(times))
        check_sigma(self.sigma, len(weights))
        covariance = model.noise.covariance
        square = len(y), len(y)
        if covariance is not None and (covariance.shape != square or sample_weight is not None):
            raise ValueError(
                f"A covariance matrix in noise= needs the shape {square}, and cannot be used with "
                "sample_weight."
            )

        with recorded_warnings() as messages:
            columns = [
                _fit_column(params, model.with_noise(model.noise.of_target(k)), times, *both, sign)
                for k, both in enumerate(zip(y.reshape(len(y), -1).T, weights, strict=True))
            ]
        given = {name: params.given[name] for name in given} | {"monotone": self.monotone}
        self._fit = SmootherFit(given, times, y, columns, messages)
        self.alpha_ = self._per_target([each.curve.alpha for each in columns])
        self.sigma_ = self._per_target([each.curve.sigma for each in columns])
        self.n_features_in_ = 1
        return self

    def predict(self, t: Any, derivative: int = 0) -> Array:
        """The smoothed series, or a derivative of it.

        Parameters
        ----------
        t : array-like of shape (n,) or (n, 1)
        derivative : {0, 1, 2}, default=0
            Per unit of t; for dates and durations, per day.

        Returns
        -------
        values : ndarray of shape (n,) or (n, n_targets)
        """
        return self._evaluated(FittedSpline.values, t, derivative)

    def interval(self, t: Any, level: float = 0.95, derivative: int = 0) -> tuple[Array, Array]:
        """Intervals for the true curve or its derivative, bias included; not for new samples.

        They hold on average over t: expect misses at a kink or a narrow peak.

        Parameters
        ----------
        t, derivative
            As in :meth:`predict`.
        level : float, default=0.95
            The probability that each is meant to have.

        Returns
        -------
        lower, upper : ndarray of shape (n,) or (n, n_targets)
        """
        values = self.predict(t, derivative)
        fit = smoother_fit(self)
        dof = [each.curve.residual_dof for each in fit.columns]
        half = special.stdtrit(dof, (1 + check_level(level)) / 2)
        half = half * self._evaluated(FittedSpline.errors, t, derivative)
        checks = [each.check for each in fit.columns]
        noise = check_noise(fit.params["noise"], fit.params["sigma"], Refined())
        for warning in diagnose_error_bars(checks, noise):
            warn(warning)
        sign = _DIRECTIONS.get(fit.params["monotone"], 0) * (derivative == 1)
        lower, upper = (np.where(sign * end < 0, 0, end) for end in (values - half, values + half))
        return lower, upper

    def score(self, t: Any, y: Any, sample_weight: Any = None) -> float:
        """The coefficient of determination outside the gaps, averaged over targets.

        Parameters
        ----------
        t, y, sample_weight
            As in :meth:`fit`.

        Returns
        -------
        score : float
        """
        predicted = self.predict(t)
        y, weights = _check_values(y, sample_weight, len(predicted))
        y, predicted = (each.reshape(len(y), -1) for each in (np.nan_to_num(y), predicted))
        return weighted_r2(y, predicted, weights.T)

    def summary(self) -> Summary:
        """What the fit chose, what its residuals show, and any warnings.

        Returns
        -------
        summary : Summary
            As that of `SolitRegularizedRegressor`.
        """
        params, _, y, columns, warnings = smoother_fit(self)
        names = {2: "the second derivative", 3: "the third derivative"}
        noise = [in_shape(each.noise, (len(y),), ()) for each in columns if each.noise]
        checks = [each.check for each in columns]
        return Summary(
            rule=params["rule"] if isinstance(params["rule"], str) else repr(params["rule"]),
            penalty="; ".join(dict.fromkeys(names[each.curve.order] for each in columns)),
            solver=f"cubic spline, {params['monotone'] or 'unconstrained'}",
            alpha=self.alpha_,
            sigma=self.sigma_,
            is_solver_limited=False,
            sigma_source="estimated" if params["sigma"] is None else "given",
            degrees_of_freedom=self._per_target([each.dof for each in columns]),
            noise=(noise[0] if y.ndim == 1 else noise) if noise else None,
            penalty_weights=None,
            residuals=checks[0] if y.ndim == 1 else checks,
            set_aside=[text for each in columns for text in each.set_aside],
            warnings=list(warnings),
        )

    def _evaluated(self, method: Any, t: Any, derivative: int) -> Array:
        fit = smoother_fit(self)
        if check_count("derivative", derivative, least=0) > 2:
            raise ValueError(f"derivative must be 0, 1 or 2; got {derivative}.")
        times = check_times(self, t, reset=False)
        order = np.argsort(times)
        values = np.empty((len(times), len(fit.columns)))
        for target, (start, span, curve, *_) in enumerate(fit.columns):
            points = since(times[order], start) / span
            values[order, target] = method(curve, points, derivative) / span**derivative
        return values.reshape(len(times), *fit.y.shape[1:])

    def _per_target(self, values: list[float]) -> Any:
        return float(values[0]) if self._fit.y.ndim == 1 else np.array(values)

    def _dump_fit(self) -> State:
        columns = [
            (start, span, tuple(curve), dof, tuple(check), noise and vars(noise), set_aside)
            for start, span, curve, dof, check, noise, set_aside in self._fit.columns
        ]
        return self._fit._asdict() | {"columns": columns}

    def _load_fit(self, state: State) -> SmootherFit:
        columns = []
        for start, span, curve, dof, check, noise, set_aside in state["columns"]:
            noise = noise and LearnedNoise(**noise)
            findings = ResidualCheck(*check), noise, set_aside
            columns.append(_Column(start, span, FittedSpline(*curve), dof, *findings))
        return SmootherFit(**state)._replace(columns=columns)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.one_d_array = True
        return tags


def smoother_fit(smoother: SolitSmoother) -> SmootherFit:
    """The result of the last ``fit``."""
    check_is_fitted(smoother, "alpha_")
    return vars(smoother)["_fit"]


def _fit_column(
    params: Params, model: Model, times: Array, y: Array, weights: Array, direction: int
) -> _Column:
    present = np.unique(times[weights > 0])
    if len(present) < 5:
        raise ValueError(
            "Smoothing needs at least 5 distinct t in each column of y, outside its gaps and with "
            f"a weight above zero; got {len(present)} sample(s) like that."
        )
    span = float(since(present[-1:], present[0])[0])
    series = SampledCurve(since(times, present[0]) / span, y, weights)
    fit = smooth(params, model, series, direction)
    knots, order, alpha, coef, dof, sigma = fit.spline
    curve = FittedSpline(
        knots, coef, order, alpha, sigma, fit.precision, fit.levels, fit.residual_dof
    )
    return _Column(present[0], span, curve, dof, fit.check, fit.noise, fit.set_aside)


def _check_values(y: Any, sample_weight: Any, size: int) -> tuple[Array, Array]:
    """A copy of y with NaN in its gaps; and weights (n_targets, n_samples) that are 0 there."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    y = to_numpy(y)
    gaps = np.ma.getmask(y)
    y = check_finite(y.data if np.ma.isMaskedArray(y) else y, "y", ensure_all_finite=False)
    if np.iscomplexobj(y) or y.ndim > 2 or len(y) != size:
        raise ValueError(
            f"Found inconsistent numbers of samples, or complex ones: y has shape {y.shape} and "
            f"type {y.dtype}, but needs a real number, or a row of them, for each of the {size} t."
        )
    weights = check_weights(sample_weight, (size,), y.shape, lazy=False)
    weights = np.ones(size) if weights is None else weights
    weights = np.where(gaps | np.isnan(y), 0, (weights.T * np.ones(y.T.shape)).T)
    if np.isinf(y[weights > 0]).any():
        raise ValueError("Input y contains infinity. To leave those samples out, make them NaN.")
    return np.where(weights > 0, y, np.nan), weights.reshape(size, -1).T
