"""The estimator among scikit-learn's tools, and its invariances."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import FILTERS, ill_posed, relative
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn.filters import IteratedTikhonov


@pytest.mark.filterwarnings("ignore::solit_sklearn.NoiseLevelWarning")
@parametrize_with_checks(
    [SolitRegularizedRegressor(filter=name) for name in ("tikhonov", "cutoff")]
    + [SolitRegularizedRegressor(rule="refined", penalty="auto", alpha_per_target=False)]
    + [SolitRegularizedRegressor(rule="refined", penalty=name) for name in ("adaptive", "l1", "tv")]
    + [SolitRegularizedRegressor(rule="refined", noise=name) for name in ("auto", "bootstrap")]
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("shape", [(80, 60), (60, 60), (60, 90)])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("solver", ["svd", "eigh"])
def test_tikhonov_is_ridge(shape, intercept, solver):
    X, y, *_ = ill_posed(*shape, 1e5)
    weights = np.random.default_rng(0).uniform(0.5, 2, len(y))
    weights[:3] = 0
    model = SolitRegularizedRegressor(fit_intercept=intercept, solver=solver).fit(X, y, weights)
    ridge = Ridge(model.alpha_, fit_intercept=intercept).fit(X, y, weights)
    assert relative(model.coef_, ridge.coef_) < 1e-8
    assert model.intercept_ == pytest.approx(ridge.intercept_)
    assert model.score(X, y) == pytest.approx(ridge.score(X, y))


@given(
    st.sampled_from(FILTERS),
    st.sampled_from([(90, 30), (50, 50), (50, 70)]),
    st.tuples(*[st.floats(-12, 12)] * 3),
    st.integers(0, 100),
)
def test_units_do_not_matter(filter, shape, exponents, seed):
    X, y, *_ = ill_posed(*shape, 1e7, seed=seed)
    weights = np.random.default_rng(seed).uniform(0.5, 2, len(y))
    a, b, c = 10 ** np.array(exponents)
    plain = SolitRegularizedRegressor(filter=filter).fit(X, y, weights)
    scaled = SolitRegularizedRegressor(filter=filter).fit(a * X, b * y, c * weights)
    assert relative(scaled.coef_ * a / b, plain.coef_) < 1e-6
    assert scaled.alpha_ / (a * a * c) == pytest.approx(plain.alpha_, rel=1e-6)
    assert scaled.sigma_ / (b * np.sqrt(c)) == pytest.approx(plain.sigma_, rel=1e-6)


@pytest.mark.parametrize("shape", [(300, 20), (9000, 60), (150, 2000)])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("solver", ["auto", "svd"])
def test_sparse_equals_dense(shape, intercept, solver):
    rng = np.random.default_rng(0)
    X = rng.standard_normal(shape) * (rng.random(shape) < 0.2) * 0.9 ** np.arange(shape[1])
    X[:, 0] = 1e6 * intercept + rng.standard_normal(len(X))
    y = X @ rng.standard_normal(shape[1]) + 0.3 * rng.standard_normal(len(X))
    weights = rng.uniform(0.5, 2, len(y))
    options = {"fit_intercept": intercept, "solver": solver}
    dense = SolitRegularizedRegressor(**options).fit(X, y, weights)
    model = SolitRegularizedRegressor(**options).fit(sparse.csc_matrix(X), y, weights)
    assert relative(model.coef_, dense.coef_) < 1e-6
    assert relative(model.predict(sparse.coo_array(X)), dense.predict(X)) < 1e-6


def test_float32_with_an_offset_equals_float64():
    X, y, *_ = ill_posed(300, 20, 100)
    X, y = (100 * X + 1e4).astype(np.float32), (100 * y + 1e4).astype(np.float32)
    single = SolitRegularizedRegressor().fit(X, y)
    double = SolitRegularizedRegressor().fit(X.astype(float), y.astype(float))
    assert relative(single.coef_, double.coef_) < 1e-12
    assert relative(single.predict(X), double.predict(X.astype(float))) < 1e-12


@pytest.mark.parametrize("filter", FILTERS)
@pytest.mark.parametrize("shape", [(100, 5), (12, 9), (3000, 100)])
def test_noise_free_data_give_least_squares(filter, shape):
    rng = np.random.default_rng(0)
    X, coef = rng.standard_normal(shape), rng.standard_normal(shape[1])
    model = SolitRegularizedRegressor(filter=filter).fit(X, X @ coef + 3)
    assert relative(model.coef_, coef) < 1e-10


def test_well_conditioned_regression_is_as_good_as_least_squares():
    rng = np.random.default_rng(0)
    X, coef = rng.standard_normal((500, 10)), rng.standard_normal(10)
    y = X @ coef + 0.1 * rng.standard_normal(500)
    errors = [
        relative(m.fit(X, y).coef_, coef) for m in (SolitRegularizedRegressor(), LinearRegression())
    ]
    assert errors[0] < 1.02 * errors[1]


@pytest.mark.parametrize("filter", FILTERS)
@pytest.mark.parametrize("solver", ["svd", "eigh"])
def test_degenerate_data(filter, solver):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((50, 3))
    y = 2 * X[:, 0] + 0.01 * rng.standard_normal(50)
    model = SolitRegularizedRegressor(filter=filter, solver=solver)
    for constant in (0.0, 0.1):
        model.fit(X, np.full(50, constant))
        assert (model.coef_ == 0).all()
        assert model.intercept_ == constant
    for flat in (np.zeros((50, 3)), np.full((50, 3), 0.1)):
        assert_allclose(model.fit(flat, y).predict(X), y.mean())
        assert model.thresholds_.shape == model.distances_.shape == (1, 1)
    assert_allclose(model.fit(X[:, :1], y).coef_, [2], rtol=0.01)
    assert_allclose(model.fit(X[:, [0, 0]], y).coef_, [1, 1], rtol=0.01)


@pytest.mark.parametrize("candidates", ["auto", "paper"])
def test_targets_are_fitted_separately(candidates):
    X, y, truth, _ = ill_posed()
    Y = np.c_[y, X @ truth + 10 * (y - X @ truth)]
    joint = SolitRegularizedRegressor(candidates=candidates).fit(X, Y)
    assert joint.alpha_[0] < joint.alpha_[1]
    for k in range(2):
        alone = SolitRegularizedRegressor(candidates=candidates).fit(X, Y[:, k])
        size = len(alone.alphas_)
        for name in ("coef_", "intercept_", "alpha_", "sigma_", "best_index_"):
            assert_allclose(getattr(joint, name)[k], getattr(alone, name), rtol=1e-8)
        assert_allclose(joint.variances_[k, :size], alone.variances_)
        assert_allclose(joint.thresholds_[k, :size, :size], alone.thresholds_)
        assert_allclose(joint.distances_[k, :size, :size], alone.distances_)


def test_forward_map_is_x_times_operator():
    T, y, *_ = ill_posed()
    S = sparse.eye_array(len(y), format="csr")[:70]
    product = SolitRegularizedRegressor(fit_intercept=False).fit(T[:70], y[:70])
    for operator in (T, sparse.csr_matrix(T), T.tolist()):
        model = SolitRegularizedRegressor(operator).fit(S, y[:70])
        assert relative(model.coef_, product.coef_) < 1e-9
        assert relative(model.predict(None), T @ model.coef_) < 1e-12


def test_cross_validation_with_an_operator():
    T, y, *_ = ill_posed(200, 60)
    folds = KFold(4, shuffle=True, random_state=0)
    scores = cross_val_score(SolitRegularizedRegressor(T), sparse.eye_array(200), y, cv=folds)
    expected = cross_val_score(SolitRegularizedRegressor(fit_intercept=False), T, y, cv=folds)
    assert_allclose(scores, expected)
    assert scores.min() > 0.99


def test_grid_search():
    X, y = load_diabetes(return_X_y=True)
    pipeline = Pipeline([("scale", StandardScaler()), ("model", SolitRegularizedRegressor())])
    grid = [
        {"model__filter": FILTERS},
        {
            "model__filter": [IteratedTikhonov(), "iterated_tikhonov"],
            "model__filter__order": [1, 3],
        },
        {"model": [Ridge()]},
    ]
    scores = GridSearchCV(pipeline, grid, error_score="raise").fit(X, y).cv_results_
    scores = scores["mean_test_score"]
    assert scores.min() > 0.4
    assert_allclose(scores[[5, 7]], scores[0])  # order 1 is Tikhonov
    assert scores[6] == scores[8] != scores[5]


def test_feature_names():
    X, y = load_diabetes(return_X_y=True, as_frame=True)
    model = SolitRegularizedRegressor().fit(X, pd.Series(y))
    assert list(model.feature_names_in_) == list(X.columns)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(X[X.columns[::-1]])


def test_tall_sparse_data_stay_sparse():
    rng = np.random.default_rng(0)
    X = sparse.random_array((200_000, 50), density=0.02, format="csr", rng=rng)
    y = X @ np.ones(50) + 0.1 * rng.standard_normal(200_000)
    tracemalloc.start()
    model = SolitRegularizedRegressor().fit(X, y, rng.uniform(0.5, 2, len(y)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * np.prod(X.shape) / 2
    assert_allclose(model.coef_, 1, atol=0.02)
