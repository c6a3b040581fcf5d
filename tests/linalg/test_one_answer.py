"""Whichever route runs, and whatever the size, the answer is the SVD's."""

import warnings

import numpy as np
import pytest
from differential import as_if_large, compare, draw_case, fit
from helpers import each_pair, each_value, relative
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, spsolve

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn.operators import Convolution, difference


def assert_like_the_svd(got, svd):
    assert not got.warned
    assert not svd.warned
    assert got.error < 1.2 * svd.error
    assert abs(np.log(got.sigma / svd.sigma)) < 0.15
    assert abs(np.log(got.width / svd.width)) < np.log(2)
    assert got.coverage >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1000, 1008))
def test_drawn_problems(seed):
    """benchmarks/routes.py runs the same comparison on hundreds of others."""
    for _, actual, svd in compare(draw_case(seed)):
        assert_like_the_svd(actual, svd)


def test_drawn_problems_take_the_large_routes():
    cases = map(draw_case, [1003, 1005, 1006])
    fits = (fit(case, case.operator, "auto", large=True, intervals=False) for case in cases)
    assert [each.solver for each in fits] == ["krylov", "cg", "dct"]


@pytest.mark.parametrize("seed", [1001, 1004])
def test_denoising_an_image_with_gaps_finds_the_svds_sigma(seed):
    case = draw_case(seed)
    got = fit(case, case.operator, "auto", large=True, intervals=False)
    svd = fit(case, case.operator, "svd", large=False, intervals=False)
    assert abs(np.log(got.sigma / svd.sigma)) < 0.15


@each_pair(
    shape=[(150,), (12, 14)],
    boundary=["periodic", "reflect", "zero", "unknown"],
    route=["svd", "large", "sparse", "krylov"],
    hum=[0, 0.3],
)
def test_adding_what_the_penalty_leaves_free_changes_nothing(shape, boundary, route, hum):
    T, rng = Convolution(np.ones([3] * len(shape)), shape, boundary), np.random.default_rng(0)
    axes = np.ix_(*(np.linspace(0, 1, size) for size in T.input_shape))
    plane = 1e3 * (1 + sum(axes)).ravel()
    y = T @ np.sin(5 * sum(axes)).ravel() + 0.1 * rng.standard_normal(T.shape[0])
    y += hum * np.sin(np.arange(len(y)) * 0.9)
    operator = sparse.csr_array((T @ np.eye(T.shape[1])).round(12)) if route == "sparse" else T
    solver = route if route in ("svd", "krylov") else "auto"
    model = SolitRegularizedRegressor(
        operator, rule="refined", penalty=difference(T.input_shape, 2), solver=solver
    )
    with as_if_large(), warnings.catch_warnings(action="ignore"):
        plain, sigma = model.fit(None, y).coef_, model.sigma_
        model.fit(None, y + T @ plane)
    assert relative(model.coef_ - plane, plain) < 1e-3
    assert model.sigma_ == pytest.approx(sigma, rel=1e-3)


@pytest.mark.parametrize(("size", "order"), [(400, 2), (1100, 2), (8000, 2), (3000, 6)])
def test_smoothing_a_series_whose_ends_differ(size, order):
    t = np.linspace(0, 1, size)
    truth = np.exp(-(((t - 0.3) / 0.08) ** 2)) + 10 * t**2
    y = truth + 0.05 * np.random.default_rng(0).standard_normal(size)
    model = SolitRegularizedRegressor(
        Convolution([1.0], size), rule="refined", penalty=difference(size, order)
    )
    errors = np.linalg.norm(model.fit(None, y).path() - truth, axis=1)
    assert errors[model.best_index_] < 1.15 * errors.min()
    assert model.sigma_ == pytest.approx(0.05, rel=0.06)


@each_value(shape=[(1500,), (36, 36)], boundary=["periodic", "unknown"])
def test_the_estimate_in_a_wide_gap_is_the_minimizer(shape, boundary):
    T = Convolution(np.ones([7] * len(shape)) / 7 ** len(shape), shape, boundary)
    truth = np.sin(sum(np.ix_(*(np.linspace(0, 4 * np.pi, n) for n in T.input_shape)))).ravel()
    y = T @ truth + 0.01 * np.random.default_rng(0).standard_normal(T.shape[0])
    seen, L = np.ones(shape), difference(T.input_shape, 2)
    seen[tuple(slice(size // 3, 2 * size // 3) for size in shape)] = 0
    with as_if_large():
        model = SolitRegularizedRegressor(T, rule="refined", penalty=L).fit(None, y, seen.ravel())
    A = sparse.csr_array((T @ np.eye(T.shape[1])).round(14) * seen.reshape(-1, 1))
    exact = spsolve((A.T @ A + model.alpha_ * L.T @ L).tocsc(), A.T @ y)
    assert abs(model.coef_ - exact).max() < 0.01


def test_error_bars_with_free_ends_are_the_svds():
    T, y = Convolution([1.0], 400), np.random.default_rng(0).standard_normal(400)
    model = SolitRegularizedRegressor(T, penalty=difference(400, 2), sigma=1, candidates=[1e4])
    exact = model.fit(None, y).coef_std_
    with as_if_large():
        assert model.fit(None, y).solver_ == "dct"
    assert abs(model.coef_std_ / exact - 1).max() < 0.2


def test_a_surrogate_that_misreads_the_noise_is_set_aside():
    case = draw_case(62)
    matrix = sparse.csr_array((case.operator @ np.eye(case.operator.shape[1])).round(13))
    exact = SolitRegularizedRegressor(matrix, solver="svd", **case.params)
    with as_if_large():
        model = SolitRegularizedRegressor(aslinearoperator(matrix), **case.params)
        sigma = model.fit(None, case.y, case.weights).sigma_
    assert sigma == pytest.approx(exact.fit(None, case.y, case.weights).sigma_, rel=0.1)
