"""``alpha_per_target=False``."""

import numpy as np
import pytest
from helpers import RULES, ill_posed, relative
from numpy.testing import assert_allclose
from scipy import linalg
from sklearn.linear_model import Ridge

from solit_sklearn import SolitRegularizedRegressor

T, _, truth, sigma = ill_posed(40, 20, 1e4)
rng = np.random.default_rng(0)
Y = np.outer(T @ truth, [1, 0.3, 2]) + sigma * rng.standard_normal((40, 3))
ALPHAS = np.geomspace(1, 1e-8, 33)


@pytest.mark.parametrize("rule", ["solit", "lepskii", "discrepancy", "gcv", "quasi_optimality"])
def test_it_is_the_choice_for_all_targets_as_one_problem(rule):
    model = SolitRegularizedRegressor(rule=rule, sigma=sigma, candidates=ALPHAS)
    stacked = model.set_params(operator=linalg.block_diag(T, T, T)).fit(None, Y.T.ravel())
    alpha, coef = stacked.alpha_, stacked.coef_
    model.set_params(operator=T, alpha_per_target=False).fit(None, Y)
    assert model.alpha_ == alpha
    assert relative(model.coef_, coef) < 1e-8


@pytest.mark.parametrize("rule", RULES)
def test_it_is_ridge_at_one_alpha(rule):
    model = SolitRegularizedRegressor(rule=rule, alpha_per_target=False).fit(T, Y)
    assert isinstance(model.alpha_, float)
    assert model.alphas_[model.best_index_] == model.alpha_
    assert model.sigma_.shape == (3,)
    assert relative(model.coef_, Ridge(model.alpha_).fit(T, Y).coef_) < 1e-7


def test_one_target_is_unaffected():
    shared, apart = (SolitRegularizedRegressor(T, alpha_per_target=flag) for flag in (False, True))
    assert_allclose(shared.fit(None, Y[:, 0]).coef_, apart.fit(None, Y[:, 0]).coef_)


def test_replicates_come_near_the_best_single_alpha():
    replicates = (T @ truth)[:, None] + sigma * np.random.default_rng(1).standard_normal((40, 50))
    model = SolitRegularizedRegressor(T, rule="refined", alpha_per_target=False)
    fits = (Ridge(alpha, fit_intercept=False).fit(T, replicates) for alpha in ALPHAS)
    best = min(np.mean((fit.coef_ - truth) ** 2) for fit in fits)
    assert np.mean((model.fit(None, replicates).coef_ - truth) ** 2) < 1.3 * best


def test_it_must_be_a_flag():
    with pytest.raises(TypeError, match="alpha_per_target"):
        SolitRegularizedRegressor(T, alpha_per_target="no").fit(None, Y)
