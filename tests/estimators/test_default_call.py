"""``fit(X, y)`` without an operator: the loss, the row order, and wide or centered X."""

import warnings

import numpy as np
import pytest
from helpers import ill_posed, relative, reloaded
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.preprocessing import PolynomialFeatures

from solit_sklearn import MisfitWarning, NoiseLevelWarning, SolitRegularizedRegressor
from solit_sklearn.experiments import PROBLEMS, make_misfit, make_problem


def make_rbf_features(rng):
    """Sorted rows, which look like a sampled kernel."""
    x = np.sort(rng.random(200))
    X = np.exp(-200 * (x[:, None] - np.linspace(0, 1, 40)) ** 2)
    return X, np.sin(6 * x) + 0.15 * np.sin(60 * x) + 0.03 * rng.standard_normal(200)


def make_random_walks(rng):
    """Serially correlated features and errors."""
    X = rng.standard_normal((200, 14)).cumsum(axis=0)
    return X, X[:, 0] + rng.standard_normal(200).cumsum()


def make_mild_blur(rng):
    """A square matrix, on which only the differences of neighboring samples show sigma."""
    X = np.eye(60) + 0.3 * np.eye(60, k=1)
    return X, X @ np.sin(np.arange(60) / 9) + 0.01 * rng.standard_normal(60)


def make_sparse_features(rng):
    X = sparse.random_array((300, 120), density=0.05, rng=rng, format="csr")
    return X, X @ rng.standard_normal(120) + rng.standard_normal(300)


def make_regression(rng, n_samples, n_features, noise_std=0.5):
    X = rng.standard_normal((n_samples, n_features))
    coef = rng.standard_normal(n_features) / np.sqrt(n_features)
    return X, X @ coef + noise_std * rng.standard_normal(n_samples)


@pytest.mark.parametrize(
    ("params", "expected_loss"),
    [
        ({}, "prediction"),
        ({"fit_intercept": True}, "prediction"),
        ({"fit_intercept": False}, "estimation"),
        ({"sigma": 1e-3}, "estimation"),
        ({"operator": np.eye(60), "fit_intercept": True}, "estimation"),
    ],
)
def test_auto_loss_follows_from_the_call(params, expected_loss):
    X, y, *_ = ill_posed(noise=0.003)
    model = SolitRegularizedRegressor(**params).fit(X, y)
    expected = SolitRegularizedRegressor(loss=expected_loss, **params).fit(X, y)
    assert model.loss == "auto"
    assert_array_equal(model.coef_, expected.coef_)
    assert_allclose(reloaded(model).thresholds_, expected.thresholds_)


@pytest.mark.parametrize("alpha", [0.1, 3, np.float32(0.5), np.array(2.0)])
def test_a_number_fixes_alpha(alpha):
    X, y = load_diabetes(return_X_y=True)
    model = SolitRegularizedRegressor(candidates=alpha).fit(X, y)
    assert model.alpha_ == alpha
    assert_allclose(model.coef_, Ridge(float(alpha)).fit(X, y).coef_)


@given(
    st.sampled_from([make_rbf_features, make_random_walks, make_mild_blur, make_sparse_features]),
    st.sampled_from(["solit", "refined"]),
    st.booleans(),
    st.sampled_from([{}, {}, {"penalty": "auto"}, {"solver": "krylov"}, {"penalty": "l1"}]),
    st.integers(0, 100),
)
def test_row_order_does_not_change_the_fit(make_data, rule, fit_intercept, params, seed):
    rng = np.random.default_rng(seed)
    X, y = make_data(rng)
    order = rng.permutation(len(y))
    model = SolitRegularizedRegressor(rule=rule, fit_intercept=fit_intercept, **params)
    with warnings.catch_warnings(action="ignore", category=NoiseLevelWarning):
        expected = model.fit(X, y).coef_
        assert_allclose(model.fit(X[order], y[order]).coef_, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("degree", [1, 2])
def test_default_call_predicts_as_well_as_ridgecv(degree):
    X, y = load_diabetes(return_X_y=True)
    X = PolynomialFeatures(degree).fit_transform(X * 20)
    error, expected_error = (
        np.mean((model.fit(X[:300], y[:300]).predict(X[300:]) - y[300:]) ** 2)
        for model in (SolitRegularizedRegressor(), RidgeCV(np.logspace(-6, 6, 49)))
    )
    assert error < 1.05 * expected_error


@pytest.mark.filterwarnings("ignore::solit_sklearn.NoiseLevelWarning")
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_an_operator_passed_as_x_keeps_its_accuracy(fit_intercept):
    rng = np.random.default_rng(0)
    ratios = []
    for name in PROBLEMS:
        problem = make_problem(name, 64)
        y = problem.data + 1e-3 * problem.data.std() * rng.standard_normal(64)
        order = rng.permutation(64)
        model = SolitRegularizedRegressor(fit_intercept=fit_intercept)
        error = relative(model.fit(problem.operator[order], y[order]).coef_, problem.truth)
        model.set_params(operator=problem.operator).fit(None, y)
        ratios.append((error / relative(model.coef_, problem.truth)) ** 2)
    assert np.exp(np.mean(np.log(ratios))) < 1.1
    assert max(ratios) < 4


def test_prediction_loss_limits_the_steps_in_the_variance_of_f():
    problem = make_problem("shaw", 64)
    y = problem.data + 1e-3 * np.random.default_rng(0).standard_normal(64)
    alphas = SolitRegularizedRegressor().fit(problem.operator, y).alphas_
    eigenvalues = np.linalg.svdvals(problem.operator - problem.operator.mean(axis=0)) ** 2
    variances = np.sum(eigenvalues / (eigenvalues + alphas[alphas > 1e-20, None]) ** 2, axis=1)
    assert (variances[1:] / variances[:-1]).max() < 16.01


@pytest.mark.parametrize("rule", ["solit", "refined"])
def test_model_error_in_a_shuffled_operator(rule):
    problem = make_problem("phillips", 200)
    y = problem.data + make_misfit("autoregressive", problem.data, 0.1)[0]
    order = np.random.default_rng(0).permutation(200)
    X = problem.operator[order]
    with pytest.warns(MisfitWarning):
        expected = SolitRegularizedRegressor(problem.operator, rule=rule).fit(None, y).coef_
    with pytest.warns(MisfitWarning, match="do not fit"):
        model = SolitRegularizedRegressor(rule=rule, fit_intercept=False).fit(X, y[order])
    assert relative(model.coef_, expected) < 1e-6
    with pytest.warns(MisfitWarning, match="operator="):
        SolitRegularizedRegressor(rule=rule).fit(X, y[order])


def test_fine_detail_in_a_regression_does_not_warn():
    model = SolitRegularizedRegressor().fit(*make_rbf_features(np.random.default_rng(0)))
    assert not model.summary().warnings


@pytest.mark.filterwarnings("ignore:sigma cannot be told")
@pytest.mark.parametrize("rule", ["solit", "refined"])
@pytest.mark.parametrize(
    ("n_groups", "dtype", "fit_intercept"),
    [(1, float, False), (1, np.float32, False), (5, float, False), (5, float, True)],
)
def test_centered_data_are_not_noise_free(rule, n_groups, dtype, fit_intercept):
    for seed in range(5):
        X, y = make_regression(np.random.default_rng(seed), 60, 80, noise_std=1)
        groups = np.c_[X, y].reshape(n_groups, -1, 81)
        centered = (groups - groups.mean(axis=1, keepdims=True)).reshape(60, 81).astype(dtype)
        model = SolitRegularizedRegressor(rule=rule, fit_intercept=fit_intercept)
        model.fit(centered[:, :-1], centered[:, -1])
        assert 0.3 < model.sigma_ < 2
        assert model.alpha_ > 3  # The Bayes-optimal value is 80.


def test_noise_free_data_of_low_rank_are_fitted_exactly():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 5)) @ rng.standard_normal((5, 80))
    assert_allclose(SolitRegularizedRegressor().fit(X, X[:, 0]).predict(X), X[:, 0], atol=1e-8)


@pytest.mark.parametrize("rule", ["solit", "refined"])
@pytest.mark.parametrize("n_features", [3, 60, 100, 300, 1000])
@pytest.mark.parametrize("weight_scale", [0.01, 20])
def test_prediction_intervals_cover(rule, n_features, weight_scale):
    coverage = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        weights = weight_scale * rng.uniform(0.5, 2, 400)
        X, y = make_regression(rng, 400, n_features, 0.5 * np.sqrt(weight_scale / weights))
        model = SolitRegularizedRegressor(rule=rule).fit(X[:100], y[:100], weights[:100])
        mean, std = model.predict(X[100:], return_std=True)
        half_width = 1.96 * np.sqrt(std**2 + model.sigma_**2 / weights[100:])
        coverage.append(np.mean(abs(y[100:] - mean) < half_width))
        assert model.sigma_ > 0.1 * np.sqrt(weight_scale)
    assert 0.9 < np.mean(coverage) < 0.98


def test_a_loaded_model_keeps_the_bias_in_return_std():
    X, y = make_regression(np.random.default_rng(0), 30, 100)
    model = SolitRegularizedRegressor().fit(X, y)
    assert_allclose(reloaded(model).predict(X, return_std=True), model.predict(X, return_std=True))


def test_a_dense_penalty_takes_complex_data():
    problem = make_problem("phillips", 64)
    y = problem.data + 0.01 * np.random.default_rng(0).standard_normal(64)
    model = SolitRegularizedRegressor(
        problem.operator, penalty=np.diff(np.eye(64), axis=0), candidates=0.1
    )
    expected = (1 + 1j) * model.fit(None, y).coef_
    assert_allclose(model.fit(None, (1 + 1j) * y).coef_, expected)
