"""Choose an operator's parameters from the data."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, Self

import numpy as np
from sklearn.base import MetaEstimatorMixin, RegressorMixin, clone
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import AutoRequestMixin
from sklearn.utils.validation import check_is_fitted

from .._cache import Cache
from .._common import TINY, Array, recorded_warnings, warn
from .._linalg.iterative._periodogram import interpolate_gaps
from .._problem._checks import check_operator
from .._problem._definition import ProblemDefinition, Samples
from .._problem._forward import ForwardMap
from .._problem._linear_problem import LinearProblem
from .._problem._matrices import to_dense
from .._problem._neighbor_graph import MIN_AXIS_LENGTH, check_structure
from ..exceptions import MisfitWarning
from ..learning._operator import ALLOWED, search
from ..operators._convolution import Convolution, kernel_of
from ..priors._operators import ByPeriodogram, Exactly
from ._base import VersionedEstimator
from ._regressor import SolitRegularizedRegressor, fit_of
from ._summary import Summary
from ._validation import check_design, check_measured

# Each trial factorizes the forward map, which may have so many rows and entries.
_MOST_ROWS = 1200
_MOST_ENTRIES = 1e7
# An interval is wide if its ends differ by this factor; or if the range is not positive, by this
# share of it.
_WIDE_FACTOR = 1.3
_WIDE_SHARE = 0.15
# With the right family, under 3% of a photograph's pixels overshoot; with a ruinous one, over 5%.
_RINGING = 0.04


class OperatorSearch(MetaEstimatorMixin, RegressorMixin, AutoRequestMixin, VersionedEstimator):
    """Choose up to three parameters of the operator, such as a blur's width, and then fit.

    It maximizes the marginal likelihood of the data, so it needs no folds; cross-validation would
    favour the narrowest blur. It takes f to be sharp: a photograph, steps or spikes. If the data
    leave the parameters in doubt, it warns, and takes the mildest blur that they allow.

    Parameters
    ----------
    estimator : SolitRegularizedRegressor
        A clone of it is fitted with the operator that is found.
    make_operator : callable
        From keywords to an operator: a real `Convolution` of one to three dimensions, or any other
        with up to about 1,000 rows. Its output must keep its shape.
    ranges : dict
        For each keyword, ``(low, high)``.

    Attributes
    ----------
    best_params_ : dict
    param_intervals_ : dict
        For each keyword, the least and the greatest value that the data allow, at about 95%.
    best_estimator_ : SolitRegularizedRegressor
    results_ : dict of ndarray of shape (n_tried,)
        For a DataFrame: each keyword's values, and their "deviance" over that of the likeliest.
        It holds a curve along each keyword, with the others at their likeliest.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only if X had names.

    Examples
    --------
    >>> from solit_sklearn.operators import Convolution, gaussian_psf
    >>> def blur(width):
    ...     return Convolution(gaussian_psf(width, ndim=1), 4000, "reflect")
    >>> rng = np.random.default_rng(0)
    >>> y = blur(4) @ rng.standard_normal(4000).cumsum() + 0.05 * rng.standard_normal(4000)
    >>> search = OperatorSearch(SolitRegularizedRegressor(), blur, {"width": (1, 10)}).fit(None, y)
    >>> round(search.best_params_["width"])
    4
    """

    def __init__(
        self, estimator: Any, make_operator: Callable[..., Any], ranges: Mapping[str, Any]
    ) -> None:
        self.estimator = estimator
        self.make_operator = make_operator
        self.ranges = ranges

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Find the parameters, which all targets share, and fit with them.

        Parameters
        ----------
        X, y, sample_weight
            As in :meth:`SolitRegularizedRegressor.fit`.

        Returns
        -------
        self : OperatorSearch
        """
        if not isinstance(self.estimator, SolitRegularizedRegressor):
            raise TypeError(
                f"estimator must be a SolitRegularizedRegressor; got {self.estimator!r}. Put the "
                "search at the end of a pipeline, and not around it."
            )
        ranges = _check_ranges(self.ranges)
        names = list(self.ranges)
        evidence = self._evidence(X, y, sample_weight, ranges)
        values, deviances = search(evidence, self._checked, ranges)
        allowed = values[deviances <= ALLOWED]
        intervals = np.c_[allowed.min(axis=0), allowed.max(axis=0)]
        chosen = values[0]
        described = partial(_described, names)
        with recorded_warnings() as self._doubts:
            if doubts := self._in_doubt(chosen, intervals, ranges):
                chosen = max(allowed, key=lambda at: _mildness(self._checked(at)))
                doubts += [
                    f"The search has taken the mildest blur allowed: {described(chosen)}.",
                    f"If f is as sharp as can be, the likeliest is {described(values[0])}.",
                    "Narrow the ranges to what you know, or try another family.",
                ]
                warn(UserWarning(" ".join(doubts)))
        self.best_params_ = dict(zip(names, chosen.tolist(), strict=True))
        self.param_intervals_ = dict(zip(names, map(tuple, intervals.tolist()), strict=True))
        order = np.lexsort(values.T[::-1])
        self.results_ = dict(
            zip([*names, "deviance"], np.c_[values, deviances][order].T, strict=True)
        )
        estimator = clone(self.estimator).set_params(operator=self._build(chosen))
        self.best_estimator_ = estimator.fit(X, y, sample_weight)
        if (share := _overshoot(self.best_estimator_)) > _RINGING:
            self._doubts.append(
                f"The result rings: {share:.0%} of its pixels lie far outside the range of y. The "
                "blur is probably not of this family, and the result worse than y. Try another."
            )
            warn(MisfitWarning(self._doubts[-1]))
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """:meth:`SolitRegularizedRegressor.predict` of `best_estimator_`."""
        check_is_fitted(self, "best_estimator_")
        return self.best_estimator_.predict(X, return_std)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """:meth:`SolitRegularizedRegressor.score` of `best_estimator_`."""
        check_is_fitted(self, "best_estimator_")
        return self.best_estimator_.score(X, y, sample_weight)

    def summary(self) -> Summary:
        """That of `best_estimator_`, with the parameters and the search's own warning."""
        check_is_fitted(self, "best_estimator_")
        summary = self.best_estimator_.summary()
        found = (
            "{} = {:.3g} ({:.3g} to {:.3g})".format(name, value, *self.param_intervals_[name])
            for name, value in self.best_params_.items()
        )
        return replace(summary, operator=", ".join(found), warnings=self._doubts + summary.warnings)

    @property
    def n_features_in_(self) -> int:
        """The number of features seen during ``fit``."""
        check_is_fitted(self, "best_estimator_")
        return self.best_estimator_.n_features_in_

    @property
    def feature_names_in_(self) -> Array:
        """The names of the features seen during ``fit``."""
        check_is_fitted(self, "best_estimator_")
        return self.best_estimator_.feature_names_in_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.multi_output = True
        return tags

    def _checked(self, values: Array) -> Any:
        return check_operator(self._build(values))

    def _build(self, values: Array) -> Any:
        keywords = dict(zip(self.ranges, values.tolist(), strict=True))
        try:
            operator = self.make_operator(**keywords)
        except Exception as error:
            raise ValueError(
                f"make_operator failed for {keywords}: {error!r}. It must take these keywords, at "
                "any value in their ranges."
            ) from error
        if len(getattr(operator, "shape", ())) != 2:
            raise TypeError(
                f"make_operator must return a Convolution or a matrix; got {operator!r:.80}."
            )
        return operator

    def _evidence(self, X: Any, y: Any, weights: Any, ranges: Array) -> ByPeriodogram | Exactly:
        corners = [self._checked(np.array(each)) for each in product(*ranges)]
        first = corners[0]
        if any(each.shape[0] != first.shape[0] for each in corners):
            raise ValueError("make_operator must give the same number of samples at all values.")
        X = check_design(clone(self.estimator), X, first, reset=True)
        y, weights, _ = check_measured(y, weights, ForwardMap(X, first), lazy=False)
        rows = np.reshape(y, (len(y), -1)).T
        kept = np.full(len(y), True) if weights is None else (np.c_[weights] > 0).all(axis=1)
        if (rows[:, kept] == rows[:, kept][:, :1]).all():
            raise ValueError(
                f"y is constant over its {kept.sum()} sample(s), so the parameters in ranges are "
                "not identifiable."
            )

        shape = getattr(first, "output_shape", ())
        is_real = isinstance(first, Convolution) and first.dtype.kind != "c"
        if is_real and X is None and len(shape) in (1, 2, 3) and max(shape) >= MIN_AXIS_LENGTH:
            rows = np.r_[rows.real, rows.imag] if np.iscomplexobj(rows) else rows
            spread = np.max([kernel_of(each).spread() for each in corners], axis=0)
            return ByPeriodogram(interpolate_gaps(rows, kept, shape).reshape(-1, *shape), spread)
        if len(y) > _MOST_ROWS or len(y) * first.shape[1] > _MOST_ENTRIES:
            raise ValueError(
                f"OperatorSearch cannot be used with an operator of shape {first.shape}, unless it "
                "is a real Convolution and X is None. Search on about 1,000 of the samples."
            )
        has_intercept = self.estimator.fit_intercept != "auto" and self.estimator.fit_intercept
        if np.ndim(weights) == 2:
            raise ValueError(
                "OperatorSearch cannot be used with a sample_weight that differs between the "
                "targets, but for a Convolution. Pass one weight for each sample."
            )
        samples = Samples(rows, weights, bool(has_intercept))
        structure = check_structure(self.estimator.structure)

        def pose(operator: Any) -> LinearProblem:
            if operator.shape != first.shape:
                raise ValueError(
                    "make_operator must give the same shape at all values, unless X is None and y "
                    f"has an axis of at least {MIN_AXIS_LENGTH} samples. Use boundary='reflect'."
                )
            forward = ForwardMap(X, operator).with_structure(structure)
            return LinearProblem(ProblemDefinition(forward, samples), Cache())

        return Exactly(pose, min(corners, key=_mildness))  # its columns show their order best

    def _in_doubt(self, likeliest: Array, intervals: Array, ranges: Array) -> list[str]:
        doubts = []
        for at, (name, (low, high)) in enumerate(zip(self.ranges, intervals, strict=True)):
            least, most = ranges[at]
            ends = [np.where(np.arange(len(ranges)) == at, end, likeliest) for end in ranges[at]]
            if _are_same(*(self._checked(each) for each in ends)):
                continue  # an angle's range has no ends
            is_wide = (
                high > _WIDE_FACTOR * low
                if least > 0
                else high - low > _WIDE_SHARE * (most - least)
            )
            if is_wide:
                doubts.append(f"The data allow any {name} from {low:.3g} to {high:.3g}.")
            elif np.isclose(likeliest[at], ranges[at], rtol=0, atol=1e-3 * (most - least)).any():
                doubts.append(
                    f"The likeliest {name} is at an end of its range, and may lie beyond."
                )
        return doubts


def _check_ranges(ranges: Any) -> Array:
    try:
        ends = np.array(list(ranges.values()), dtype=float).reshape(len(ranges), 2)
    except AttributeError, TypeError, ValueError:
        ends = np.empty((0, 2))
    if not (1 <= len(ends) <= 3 and np.isfinite(ends).all() and (ends[:, 0] < ends[:, 1]).all()):
        raise ValueError(
            "ranges must map one to three keywords of make_operator to (low, high), with low below "
            f"high; got {ranges!r}."
        )
    return ends


def _overshoot(model: SolitRegularizedRegressor) -> float:
    """The share of a restored image that is over a tenth of y's range beyond it; else 0."""
    fit = fit_of(model).of_target(0)[0]
    operator = fit.operator
    if not isinstance(operator, Convolution) or operator.psf.ndim != 2 or fit.samples is None:
        return 0.0
    weights = fit.samples.weights
    y = fit.samples.y[0, slice(None) if weights is None else weights > 0].real
    restored = np.real(operator.psf.sum() * fit.layout.visible(np.atleast_2d(model.coef_)[0]))
    return float(np.mean(abs(restored - (y.max() + y.min()) / 2) > 0.6 * np.ptp(y)))


def _mildness(operator: Any) -> float:
    """The mean squared gain over the greatest: 1 for no blur."""
    if isinstance(operator, Convolution):
        return float(np.sum(abs(operator.psf) ** 2) / (abs(operator.psf).sum() ** 2 + TINY))
    matrix = to_dense(operator)
    return float(np.linalg.norm(matrix) / (np.linalg.norm(matrix, 2) + TINY)) ** 2 / len(matrix)


def _are_same(first: Any, second: Any) -> bool:
    if first.shape != second.shape:
        return False
    if isinstance(first, Convolution):
        return first.psf.shape == second.psf.shape and np.allclose(first.psf, second.psf)
    return np.allclose(to_dense(first), to_dense(second), atol=0)


def _described(names: list[str], values: Array) -> str:
    return ", ".join(f"{name} = {value:.3g}" for name, value in zip(names, values, strict=True))
