"""Nothing after ``fit`` depends on later parameters, or changes the fit."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg
from scipy.sparse.linalg import aslinearoperator

from solit_sklearn import SolitReconstructor, SolitRegularizedRegressor
from solit_sklearn.experiments import make_problem
from solit_sklearn.filters import IteratedTikhonov
from solit_sklearn.operators import difference

PROBLEM = make_problem("gaussian_blur", 150)
T = PROBLEM.operator
Y = PROBLEM.data + 0.01 * np.random.default_rng(0).standard_normal(150)
AR1 = linalg.toeplitz(0.3 ** np.arange(150))
CHANGES = [
    ({"noise": AR1}, {"noise": 9 * AR1}),
    ({"penalty": difference(150)}, {"penalty": 3 * difference(150)}),
    ({}, {"noise": "bootstrap"}),
    ({"noise": "bootstrap"}, {"noise": "white"}),
    ({}, {"operator": 2 * T, "sigma": 1.0, "positive": True, "theta": 3.0}),
    ({"filter": IteratedTikhonov(2)}, {"filter__order": 5}),
]


def results(model):
    return [model.path(), model.coef_std_, *model.predict(None, True), model.thresholds_]


def reloaded(model):
    return pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize(("first", "then"), CHANGES)
@pytest.mark.parametrize("handle", [copy.copy, reloaded])
def test_later_parameters_change_nothing(first, then, handle):
    expected = results(SolitRegularizedRegressor(T, **first).fit(None, Y))
    model = SolitRegularizedRegressor(T, **copy.deepcopy(first)).fit(None, Y).set_params(**then)
    for got, wanted in zip(results(handle(model)), expected, strict=True):
        assert_allclose(got, wanted, rtol=1e-8)


@pytest.mark.parametrize(("first", "then"), CHANGES)
def test_nor_do_they_in_the_reconstructor(first, then):
    model = SolitReconstructor(T, **copy.deepcopy(first)).fit()
    expected = model.transform(Y[None])
    assert_allclose(reloaded(model.set_params(**then)).transform(Y[None]), expected)


def test_an_operator_changed_in_place_is_not_believed():
    model = reloaded(SolitRegularizedRegressor(T).fit(None, Y))
    model.operator *= 2
    with pytest.raises(ValueError, match="Fit again"):
        model.path()


def test_writing_to_results_does_not_change_the_fit():
    model = SolitRegularizedRegressor(T).fit(None, np.c_[Y, Y])
    expected = copy.deepcopy(results(model))
    for array in (*results(model), model.alpha_, model.alphas_, model.sigma_):
        array *= 3
    for got, wanted in zip(results(model), expected, strict=True):
        assert_array_equal(got, wanted)


@pytest.mark.parametrize("how", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_the_factorization(how):
    X = np.random.default_rng(0).standard_normal((400, 120))
    model = SolitRegularizedRegressor().fit(X, X[:, 0] + Y[0] * X[::-1, 1])
    twin, expected = how(model), model.path()
    model.fit(X[:200], X[:200, 2])
    assert_array_equal(twin.path(), expected)


def test_threads_share_a_krylov_fit():
    def fit():
        return SolitRegularizedRegressor(aslinearoperator(T), max_iter=300).fit(None, Y)

    with ThreadPoolExecutor(3) as pool:
        paths = list(pool.map(SolitRegularizedRegressor.path, [fit()] * 3))
    for path in paths:
        assert_array_equal(path, fit().path())
