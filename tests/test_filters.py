from decimal import Decimal, localcontext

import numpy as np
import pytest
from helpers import ill_posed, matrix_with, relative
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from solit_sklearn import Filter, SolitRegularizedRegressor
from solit_sklearn.filters import Cutoff, IteratedTikhonov, Landweber, Showalter, Tikhonov

EXACT = [
    (Tikhonov(), lambda lam, a: 1 / (lam + a)),
    (IteratedTikhonov(3), lambda lam, a: (1 - (a / (lam + a)) ** 3) / lam),
    (Showalter(), lambda lam, a: (1 - (-lam / a).exp()) / lam),
    (Landweber(1.0), lambda lam, a: (1 - (1 - lam) ** max(1, round(1 / a))) / lam),
    (Cutoff(), lambda lam, a: (lam >= a) / lam),
]


@pytest.mark.parametrize(("filter", "formula"), EXACT)
@pytest.mark.parametrize("lam", [1e-250, 1e-30, 1e-9, 0.3, 1.0])
@pytest.mark.parametrize("alpha", [1e-40, 1e-8, 0.25, 1e30])
def test_accurate_at_any_ratio(filter, formula, lam, alpha):
    with localcontext(prec=400):
        expected = float(formula(Decimal(lam), Decimal(alpha)))
    assert_allclose(filter(np.array([lam]), alpha), expected, rtol=1e-13)


@pytest.mark.parametrize("filter", [filter for filter, _ in EXACT])
@given(st.floats(-30, 0), st.floats(-30, 10), st.floats(0, 5))
def test_ordered(filter, log_lam, log_alpha, step):
    lam = np.array([10**log_lam])
    smooth, rough = lam * filter(lam, 10**log_alpha), lam * filter(lam, 10 ** (log_alpha - step))
    assert 0 <= smooth <= rough * (1 + 1e-14) <= 1 + 1e-13


def test_landweber_is_the_iteration_at_any_norm():
    X, y, *_ = ill_posed(noise=0.1)
    X = 50 * X
    model = SolitRegularizedRegressor(X, "landweber").fit(None, y)
    step = 1 / np.linalg.norm(X, 2) ** 2
    iterations = 1 / (step * model.alpha_)
    assert iterations == pytest.approx(round(iterations))
    coef = np.zeros(X.shape[1])
    for _ in range(round(iterations)):
        coef += step * X.T @ (y - X @ coef)
    assert relative(model.coef_, coef) < 1e-10


def test_iterated_tikhonov_is_the_iteration():
    X, y, *_ = ill_posed()
    model = SolitRegularizedRegressor(X, IteratedTikhonov(4)).fit(None, y)
    coef = np.zeros(X.shape[1])
    for _ in range(4):
        coef += np.linalg.solve(X.T @ X + model.alpha_ * np.eye(len(coef)), X.T @ (y - X @ coef))
    assert relative(model.coef_, coef) < 1e-10


def test_equal_eigenvalues_enter_a_cutoff_together():
    singular = np.repeat(0.3 ** np.arange(8), 3)
    X = matrix_with(singular, 60, 24)[0]
    model = SolitRegularizedRegressor(X, "cutoff", sigma=0.1).fit(None, X[:, 0])
    assert [(singular**2 >= alpha).sum() for alpha in model.alphas_] == list(range(3, 25, 3))


class Formula(Filter):
    def __init__(self, function):
        self.function = function

    def __call__(self, lam, alpha):
        return self.function(lam, alpha)


@pytest.mark.parametrize(
    ("name", "function"),
    [("tikhonov", lambda lam, a: 1 / (lam + a)), ("cutoff", lambda lam, a: (lam >= a) / lam)],
)
def test_own_filter_matches_its_built_in_twin(name, function):
    X, y, *_ = ill_posed()
    own = SolitRegularizedRegressor(filter=Formula(function)).fit(X, y)
    assert relative(own.coef_, SolitRegularizedRegressor(filter=name).fit(X, y).coef_) < 1e-9


@pytest.mark.parametrize(
    "filter",
    [
        Formula(lambda lam, a: 2 / (lam + a)),
        Formula(lambda lam, a: a / (lam + a) / lam),
        Formula(lambda lam, a: -1 / (lam + a)),
        Formula(lambda lam, a: 0 * (lam + a)),
        Formula(lambda lam, a: np.nan * (lam + a)),
        Formula(lambda lam, a: 1 / lam),
        Landweber(step=100.0),
    ],
)
def test_unordered_filter_is_refused(filter):
    with pytest.raises(ValueError, match="not an ordered filter"):
        SolitRegularizedRegressor(filter=filter).fit(*ill_posed()[:2])
