"""The refined rule predicts about as well as a wide RidgeCV."""

import numpy as np
import pytest
from sklearn.linear_model import RidgeCV

from solit_sklearn import NoiseLevelWarning, SolitRegularizedRegressor
from solit_sklearn.experiments import make_problem


def one_hot(rng, n):
    groups = rng.integers(0, 100, n)
    X = np.c_[np.eye(100)[groups], 50 * rng.normal(size=n)]
    return X, rng.normal(size=100)[groups] + 1.5 * rng.normal(size=n), 500


def tiny(rng, n):
    X = rng.normal(size=(n, 1)) + 0.2 * rng.normal(size=(n, 5))
    return X * [1, 10, 100, 1, 10], X @ [3, -2, 1, 0, 1] + 0.1 * rng.normal(size=n), 15


def wide(rng, n):
    X = rng.normal(size=(n, 3)) @ rng.normal(size=(3, 200)) + rng.normal(size=(n, 200))
    return X, X[:, :20].sum(axis=1) + rng.normal(size=n), 40


@pytest.mark.parametrize(
    ("table", "params"),
    [
        (one_hot, {}),
        (one_hot, {"loss": "estimation"}),
        (one_hot, {"fit_intercept": False}),
        (one_hot, {"sigma": 1.5}),
        (one_hot, {"filter": "showalter"}),
        (tiny, {}),
        (wide, {}),
    ],
)
def test_held_out_error(table, params):
    ratios = []
    for seed in range(8):
        X, y, n = table(np.random.default_rng(seed), 1500)
        ours, theirs = (
            np.mean((model.fit(X[:n], y[:n]).predict(X[n:]) - y[n:]) ** 2)
            for model in (
                SolitRegularizedRegressor(rule="refined", **params),
                RidgeCV(np.logspace(-6, 6, 49), gcv_mode="svd"),
            )
        )
        ratios.append(ours / theirs)
    assert np.mean(ratios) < 1.05


def test_a_kernel_passed_as_a_table_keeps_its_coefficients():
    problem = make_problem("phillips", 200)
    y = problem.data[:, None] + 0.01 * np.random.default_rng(0).standard_normal((200, 50))
    model = SolitRegularizedRegressor(rule="refined").fit(problem.operator, y)
    inverse = SolitRegularizedRegressor(problem.operator, rule="refined", fit_intercept=True)
    error, expected_error = (
        np.mean((fitted.coef_ - problem.truth) ** 2) for fitted in (model, inverse.fit(None, y))
    )
    assert error < 1.1 * expected_error


def test_a_wide_table_is_not_asked_for_sigma():
    X = np.random.default_rng(0).standard_normal((20, 2000))
    assert not SolitRegularizedRegressor().fit(X, X[:, 0]).summary().warnings
    with pytest.warns(NoiseLevelWarning, match="Use rule='refined'") as caught:
        SolitRegularizedRegressor(rule="discrepancy").fit(X, X[:, 0])
    assert "sigma=" not in str(caught[0].message)
