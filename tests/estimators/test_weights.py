"""Weights for each target, and rows so heavy that they are constraints."""

import numpy as np
import pytest
from helpers import each_value, ill_posed, relative, reloaded
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from sklearn.metrics import r2_score

from solit_sklearn import SolitRegularizedRegressor as Model
from solit_sklearn.operators import groups

X, _, TRUTH, SIGMA = ill_posed(50, 20, condition=100, noise=0.05)
WEIGHTS = np.random.default_rng(0).uniform(0.2, 5, (50, 2)) * (np.eye(50, 2) == 0)
Y = (
    np.c_[X @ TRUTH]
    + SIGMA * np.random.default_rng(1).standard_normal((50, 2)) / (WEIGHTS + 1e-9) ** 0.5
)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"filter": "landweber"},
        {"filter": "cutoff"},
        {"rule": "refined", "penalty": "auto", "noise": "auto"},
        {"penalty": "l1", "positive": True},
        {"penalty": groups(np.arange(20) < 8)},
        {"noise": "bootstrap"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::solit_sklearn.MisfitWarning")
def test_each_target_is_fitted_with_its_own_weights(options):
    model = reloaded(Model(**options).fit(X, Y, WEIGHTS))
    alone = [Model(**options).fit(X, Y[:, k], WEIGHTS[:, k]) for k in range(2)]
    for name in "coef_", "intercept_", "alpha_", "sigma_":
        assert_allclose(getattr(model, name), [getattr(each, name) for each in alone], atol=1e-9)
    assert_allclose(model.alphas_[model.best_index_], model.alpha_)
    scores = [r2_score(Y[:, k], alone[k].predict(X), sample_weight=WEIGHTS[:, k]) for k in range(2)]
    assert model.score(X, Y, WEIGHTS) == pytest.approx(np.mean(scores))
    assert len(model.summary().residuals) == 2
    if "positive" not in options:
        assert_allclose(model.path()[[0, 1], model.best_index_], model.coef_, atol=1e-9)
        assert_allclose(
            model.variances_[1, model.best_index_[1]], alone[1].variances_[alone[1].best_index_]
        )
        assert_allclose(np.array(model.coef_interval())[:, 1], alone[1].coef_interval(), atol=1e-6)


def test_equal_columns_of_weights_are_shared():
    shared = Model(alpha_per_target=False)
    weights = WEIGHTS.prod(axis=1)
    expected = shared.fit(X, Y, weights).coef_
    assert_allclose(shared.fit(X, Y, np.c_[weights, weights]).coef_, expected)


@each_value(weight=[1e5, 1e8, 1e12], rule=["solit", "refined"], kind=[np.array, sparse.csr_array])
def test_a_very_heavy_row_is_a_constraint(weight, rule, kind):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        profiles, shares = rng.lognormal(0, 0.8, (200, 6)), rng.dirichlet(np.ones(6))
        T = np.r_[profiles, np.ones((1, 6))]
        y = np.r_[profiles @ shares + 0.2 * rng.standard_normal(200), 1]
        weights = np.r_[np.ones(200), weight]
        coef = Model(kind(T), rule=rule, positive=True).fit(None, y, weights).coef_
        exact = optimize.nnls(T * weights[:, None] ** 0.5, y * weights**0.5)[0]
        assert coef.sum() == pytest.approx(1, abs=1e-3)
        assert relative(coef, shares) < 1.5 * relative(exact, shares)


def test_a_steep_diagonal_has_no_constraints():
    T = np.diag(np.exp(-2.0 * np.arange(12)))
    y = T.diagonal() + 1e-3 * np.random.default_rng(0).standard_normal(12)
    assert Model(T, rule="refined", sigma=1e-3).fit(None, y).alphas_[0] >= 1
