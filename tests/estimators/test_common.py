"""scikit-learn's common checks, tags and metadata routing.

The common checks of the regressor and the reconstructor are in their own test files.
"""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import estimator_checks_generator, parametrize_with_checks

from solit_sklearn import (
    OperatorSearch,
    SolitReconstructor,
    SolitRegularizedRegressor,
    SolitSmoother,
)
from solit_sklearn.operators import IntegralKernel

# The search's parameter is not identifiable from these data.
pytestmark = pytest.mark.filterwarnings("ignore:The (data allow|likeliest)")


def make_operator(decay, size=1):
    return linalg.toeplitz(decay ** np.arange(size))


class NamedFunction(partial):
    """Its repr has no memory address, so that all pytest workers collect the same test IDs."""

    def __repr__(self):
        return self.func.__name__


def evaluate_kernel(s, t):
    return np.exp(-((s.reshape(len(s), -1).sum(axis=1, keepdims=True) - t) ** 2))


def make_search(search_class=OperatorSearch):
    regressor = SolitRegularizedRegressor(fit_intercept=True)
    return search_class(regressor, NamedFunction(make_operator), {"decay": (0.1, 0.5)})


def make_data():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 3, (60, 1))
    return X, X[:, 0] + 0.1 * rng.standard_normal(60), rng.uniform(1, 2, 60)


class TwoDimensionalInputMixin:
    """Given `one_d_array`, the common checks pass a 1-D X, and then index it as a 2-D one."""

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.one_d_array = False
        return tags


class TwoDimensionalKernel(TwoDimensionalInputMixin, IntegralKernel):
    pass


class FirstColumnSmoother(TwoDimensionalInputMixin, SolitSmoother):
    """Most common checks pass several features."""

    def fit(self, t, y, sample_weight=None):
        return super().fit(self._select_first_column(t), y, sample_weight)

    def predict(self, t):
        return super().predict(self._select_first_column(t))

    def _select_first_column(self, t):
        return t if sparse.issparse(t) or np.asarray(t).ndim < 2 else np.asarray(t)[:, :1]

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # The first feature is uninformative.
        return tags


class AnyWidthSearch(OperatorSearch):
    """The common checks vary the number of features, which the operator's shape must match."""

    def fit(self, X, y, sample_weight=None):
        shape = X.shape if sparse.issparse(X) else np.asarray(X).shape
        original = self.make_operator
        self.make_operator = partial(original, size=max(shape[-1], 1))
        try:
            return super().fit(X, y, sample_weight)
        finally:
            self.make_operator = original


def get_expected_failures(estimator):
    if isinstance(estimator, OperatorSearch):
        return {"check_complex_data": "Complex data are supported with an operator."}
    failures = dict.fromkeys(["check_fit1d", "check_fit2d_predict1d"], "1-D input is supported.")
    if isinstance(estimator, SolitSmoother):
        failures |= dict.fromkeys(
            ["check_n_features_in", "check_n_features_in_after_fitting"], "t has one feature."
        )
        failures |= dict.fromkeys(
            [
                "check_estimators_dtypes",
                "check_sample_weights_pandas_series",
                "check_sample_weights_not_an_array",
                "check_sample_weights_shape",
                "check_sample_weights_not_overwritten",
            ],
            "The check has fewer than 5 distinct values of t.",
        )
    return failures


CHECKED_ESTIMATORS = [
    FirstColumnSmoother(),
    make_search(AnyWidthSearch),
    TwoDimensionalKernel(NamedFunction(evaluate_kernel), np.linspace(0, 1, 5)),
]
parametrize_regressors = pytest.mark.parametrize(
    "model",
    [SolitRegularizedRegressor(), SolitSmoother(), make_search()],
    ids=lambda model: type(model).__name__,
)


@pytest.mark.filterwarnings("ignore::solit_sklearn.NoiseLevelWarning")
@parametrize_with_checks(
    CHECKED_ESTIMATORS, expected_failed_checks=get_expected_failures, xfail_strict=True
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "estimator",
    [SolitRegularizedRegressor(), SolitReconstructor(), *CHECKED_ESTIMATORS],
    ids=lambda estimator: type(estimator).__name__,
)
def test_no_tag_disables_the_common_checks(estimator):
    names = {check.func.__name__ for _, check in estimator_checks_generator(estimator)}
    assert names >= {"check_fit_idempotent", "check_estimators_nan_inf", "check_n_features_in"}


@pytest.mark.parametrize("model", [SolitSmoother(), IntegralKernel(np.add, [0.0, 1.0])], ids=repr)
def test_input_tags_declare_vectors_and_columns(model):
    X, y, _ = make_data()
    tags = get_tags(model).input_tags
    assert tags.one_d_array
    assert tags.two_d_array
    assert model.fit(X, y).n_features_in_ == model.fit(X[:, 0], y).n_features_in_ == 1


def test_search_exposes_the_features_of_its_best_estimator():
    X, y, _ = make_data()
    search = make_search()
    assert not hasattr(search, "n_features_in_")
    search.fit(pd.DataFrame(X, columns=["dose"]), y)
    assert search.n_features_in_ == 1
    assert_array_equal(search.feature_names_in_, ["dose"])
    assert not hasattr(search.fit(X, y), "feature_names_in_")


@parametrize_regressors
def test_sample_weight_is_routed_to_fit_and_score_without_a_request(model):
    X, y, weights = make_data()
    folds = list(KFold(2).split(X))
    expected = [
        clone(model).fit(X[train], y[train], weights[train]).score(X[test], y[test], weights[test])
        for train, test in folds
    ]
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(FunctionTransformer(), model)
        scores = cross_val_score(pipeline, X, y, cv=folds, params={"sample_weight": weights})
    assert_allclose(scores, expected, rtol=1e-12)


@parametrize_regressors
def test_only_optional_arguments_are_metadata(model):
    routing = model.get_metadata_routing()
    assert "sample_weight" in routing.fit.requests
    assert "t" not in routing.fit.requests
    assert list(routing.score.requests) == ["sample_weight"]
    expected = "derivative" if isinstance(model, SolitSmoother) else "return_std"
    assert routing.predict.requests == {expected: None}


def test_derivative_is_routed_on_request():
    X, y, _ = make_data()
    with sklearn.config_context(enable_metadata_routing=True):
        smoother = SolitSmoother().set_predict_request(derivative=True)
        slopes = make_pipeline(FunctionTransformer(), smoother).fit(X, y).predict(X, derivative=1)
    assert_array_equal(slopes, smoother.predict(X, derivative=1))
