"""The rule, its candidates and its thresholds, against the paper's definitions."""

import literal
import numpy as np
import pytest
from helpers import FILTERS, each_pair, ill_posed, relative
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from solit_sklearn import NarrowGridWarning, SolitRegularizedRegressor
from solit_sklearn.selection._quantiles import quadratic_form_quantile


@each_pair(filter=FILTERS, loss=["estimation", "prediction"], seed=[0, 1])
def test_equals_the_literal_definition(filter, loss, seed):
    beta, gamma = [(1.0, 0.5), (0.3, 0.1)][seed]
    T, y, _, sigma = ill_posed(40, 30, 1e3, seed=seed)
    options = {"beta": beta, "gamma": gamma, "loss": loss}
    model = SolitRegularizedRegressor(T, filter, sigma=sigma, **options).fit(None, y)
    index, estimates, eta, distance = literal.solit(filter, T, y, sigma, model.alphas_, **options)
    assert model.best_index_ == index
    assert model.alpha_ == model.alphas_[index]
    assert relative(model.coef_, estimates[index]) < 1e-9
    assert_allclose(model.thresholds_, eta, rtol=1e-6)
    assert_allclose(model.distances_, distance, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("filter", FILTERS[:3])
def test_paper_candidates_are_literal(filter):
    T, y, _, sigma = ill_posed()
    model = SolitRegularizedRegressor(T, filter, sigma=sigma, candidates="paper").fit(None, y)
    alphas = literal.candidates(filter, np.linalg.svd(T)[1] ** 2, sigma, 1.5)
    assert_allclose(model.alphas_, alphas, rtol=1e-8)
    assert model.best_index_ == literal.solit(filter, T, y, sigma, alphas)[0]


@given(st.sampled_from(FILTERS), st.floats(1.1, 5), st.floats(2, 10), st.integers(0, 100))
def test_variance_grows_geometrically_until_it_levels_off(filter, theta, decades, seed):
    T, y, *_ = ill_posed(30, 20, 10**decades, seed=seed)
    model = SolitRegularizedRegressor(T, filter, sigma=1.0, theta=theta).fit(None, y)
    variances, limit = model.variances_, np.sum(np.linalg.svd(T)[1] ** -2.0)
    assert (np.diff(model.alphas_) < 0).all()
    assert variances[-1] == pytest.approx(limit, rel=1e-4)
    ratios = (variances[1:] / variances[:-1])[variances[:-1] * theta < 0.99 * limit]
    if filter in ("landweber", "cutoff"):
        assert (ratios[:-1] >= (1 + theta) / 2).all()
    else:
        assert_allclose(ratios, theta, rtol=1e-4)


@pytest.mark.parametrize("w", [np.ones(1), np.ones(30), 0.7 ** np.arange(30), 1 / np.arange(1, 31)])
@pytest.mark.parametrize("x", [1.0, 3.0, 5.0])
def test_quantile_agrees_with_monte_carlo(w, x):
    draws = np.random.default_rng(0).standard_normal((200_000, len(w))) ** 2 @ w
    quantile = quadratic_form_quantile(w.sum(), (w**2).sum(), (w**3).sum(), np.array(x))
    assert np.sqrt(quantile) == pytest.approx(np.sqrt(np.quantile(draws, 1 - np.exp(-x))), rel=0.02)


def test_extreme_gamma_keeps_thresholds_finite():
    model = SolitRegularizedRegressor(gamma=100.0).fit(*ill_posed()[:2])
    assert np.isfinite(model.thresholds_).all()


@pytest.mark.parametrize("loss", ["estimation", "auto"])
@pytest.mark.parametrize("alphas", [[1e3, 1e2, 10.0], [1e-12, 1e-11, 1e-10]])
def test_narrow_array_warns(alphas, loss):
    with pytest.warns(NarrowGridWarning, match="candidates='auto'"):
        model = SolitRegularizedRegressor(candidates=alphas, loss=loss).fit(*ill_posed()[:2])
    assert list(model.alphas_) == sorted(alphas, reverse=True)


def test_paper_grid_in_unlucky_units_warns():
    X, y, *_ = ill_posed()
    with pytest.warns(NarrowGridWarning):
        SolitRegularizedRegressor(candidates="paper").fit(X, 1e6 * y)


@pytest.mark.parametrize("candidates", ["paper", np.logspace(3, -2, 11)])
def test_no_warning_when_least_squares_is_best(candidates):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 4))
    y = X @ [1, 2, 3, 4] + 1e-6 * rng.standard_normal(200)
    model = SolitRegularizedRegressor(candidates=candidates).fit(X, y)
    assert_allclose(model.coef_, [1, 2, 3, 4], rtol=1e-3)
