"""``penalty="auto"`` gains on smooth truths, and loses nothing elsewhere."""

from functools import partial
from unittest import mock

import numpy as np
import pytest
from helpers import relative
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator
from sklearn.datasets import load_diabetes

from solit_sklearn import MisfitWarning, SolitReconstructor, SolitRegularizedRegressor
from solit_sklearn._sizes import SIZES
from solit_sklearn.experiments import make_misfit, make_problem
from solit_sklearn.operators import Convolution, Kronecker, difference

Plain = partial(SolitRegularizedRegressor, rule="refined")
Auto = partial(Plain, penalty="auto")
DERIV2 = make_problem("deriv2", 100)


def noisy(data, level=0.01, seed=0):
    noise = np.random.default_rng(seed).standard_normal(np.shape(data))
    return data + level * np.sqrt(np.mean(np.abs(data) ** 2)) * noise


@pytest.mark.parametrize("name", ["deriv2", "abel", "inverse_laplace"])
def test_beats_the_best_ridge(name):
    problem = make_problem(name, 100)
    T, y = problem.operator, noisy(problem.data, 0.003)
    left, singular, right = np.linalg.svd(T)
    alphas = singular[0] ** 2 * np.logspace(-12, 0, 100)[:, None]
    best = np.linalg.norm(
        (y @ left * singular / (singular**2 + alphas)) @ right - problem.truth, axis=1
    )
    assert np.linalg.norm(Auto(T).fit(None, y).coef_ - problem.truth) < 0.7 * best.min()


@pytest.mark.parametrize("boundary", [None, "periodic", "reflect", "zero", "unknown"])
def test_the_fit_is_the_minimizer_for_the_penalty_it_reports(boundary):
    T = DERIV2.operator if boundary is None else Convolution(np.hanning(9), 100, boundary)
    matrix = T @ np.eye(T.shape[1])
    y = noisy(matrix @ np.sin(np.linspace(0, 2 * np.pi, T.shape[1])))
    model = Auto(T).fit(None, y)
    L = model.penalty_.toarray()
    expected = np.linalg.solve(matrix.T @ matrix + model.alpha_ * L.T @ L, y @ matrix)
    assert relative(model.coef_, expected) < 1e-6
    assert model.penalty == "auto"


@settings(max_examples=4)
@given(st.floats(-8, 8), st.floats(-8, 8))
def test_units_do_not_matter(of_operator, of_data):
    a, b, y = 10**of_operator, 10**of_data, noisy(DERIV2.data)
    scaled, model = Auto(a * DERIV2.operator).fit(None, b * y), Auto(DERIV2.operator).fit(None, y)
    assert relative(scaled.coef_ * a / b, model.coef_) < 1e-5


def test_unknowns_without_an_order_get_no_penalty():
    rng, tables = np.random.default_rng(0), [load_diabetes(return_X_y=True)]
    for shape in [(200, 30), (60, 40), (30, 100)] * 5:
        X = rng.standard_normal(shape)
        tables.append((X, noisy(X @ rng.standard_normal(shape[1]), 0.5)))
    for X, y in tables:
        model = Auto().fit(X, y)
        assert model.penalty_ is None
        assert_allclose(model.coef_, Plain().fit(X, y).coef_)


def test_the_data_can_show_an_order_that_the_matrix_does_not():
    X, truth = np.random.default_rng(0).standard_normal((80, 100)), np.hanning(100)
    y = noisy(X @ truth, 0.1)
    assert relative(Auto().fit(X, y).coef_, truth) < 0.3 * relative(Plain().fit(X, y).coef_, truth)


def test_a_white_truth_gets_no_penalty():
    T = Convolution([1, 2, 1], 400)
    y = noisy(T @ np.random.default_rng(1).standard_normal(400))
    assert Auto(T).fit(None, y).penalty_ is None


@pytest.mark.parametrize("misfit", ["autoregressive", "low_pass"])
def test_the_check_for_model_error_still_holds(misfit):
    problem = make_problem("phillips", 256)
    errors = make_misfit(misfit, problem.data, 0.03 * problem.data.std(), 4, 0)
    ratios = []
    for y in problem.data + errors:
        with pytest.warns(MisfitWarning):
            auto, plain = (Model(problem.operator).fit(None, y) for Model in (Auto, Plain))
        ratios.append(relative(auto.coef_, problem.truth) / relative(plain.coef_, problem.truth))
    assert np.mean(ratios) < 1.1


@pytest.mark.parametrize("boundary", ["periodic", "reflect", "unknown"])
def test_an_image(boundary):
    blur = Convolution(np.outer(*2 * [np.hanning(7)]), (48, 56), boundary)
    scene = ndimage.gaussian_filter(
        np.random.default_rng(1).random(blur.input_shape), 4, mode="wrap"
    )
    y = noisy(blur @ scene.ravel(), 0.003)
    auto, plain = (
        Model(blur).fit(None, y).solution_ - scene[blur.window] for Model in (Auto, Plain)
    )
    assert np.mean(auto**2) < 0.5 * np.mean(plain**2)


def test_gaps_are_filled_and_not_zeroed():
    truth = 5 + np.sin(np.linspace(0, 20, 5000))
    gaps = np.random.default_rng(1).random(5000) < 0.2
    model = Auto(Convolution([1.0], 5000, "reflect")).fit(
        None, np.ma.array(noisy(truth), mask=gaps)
    )
    assert np.std((model.coef_ - truth)[gaps]) < 0.2 * 0.05  # a fifth of the noise


def test_the_reconstructor_chooses_for_each_row():
    T = make_problem("gaussian_blur", 100).operator
    truths = [np.hanning(100), np.random.default_rng(1).standard_normal(100), np.ones(100)]
    Y = noisy(truths @ T.T)
    models = [Auto(T).fit(None, y) for y in Y]
    assert [model.penalty_ is None for model in models] == [False, True, False]
    together = SolitReconstructor(T, rule="refined", penalty="auto").fit_transform(Y)
    assert relative(together, [model.coef_ for model in models]) < 1e-6


def test_a_given_penalty_is_reported_as_a_copy():
    L = np.diff(np.eye(100), axis=0)
    model = Plain(DERIV2.operator, penalty=L).fit(None, noisy(DERIV2.data))
    assert_allclose(sparse.csr_array(model.penalty_).toarray(), L)
    assert model.penalty_ is not L


@pytest.mark.slow
def test_a_large_operator_without_a_matrix():
    size = 2500
    T = LinearOperator((size, size), np.cumsum, lambda v: np.cumsum(v[::-1])[::-1], dtype=float)
    truth = np.cos(np.linspace(0, 20, size))
    model = Auto(T).fit(None, noisy(T @ truth, 0.05))
    lower, upper = model.coef_interval()
    assert relative(model.coef_, truth) < 0.05
    assert np.mean((lower < truth) & (truth < upper)) > 0.9
    assert np.mean(upper - lower) < 0.3


def test_a_relaxation_map():
    u, times = np.linspace(-1.5, 1.5, 24), np.linspace(0.02, 10, 200)
    A, B = np.exp(-np.outer(times[::10], 10**u)), np.exp(-np.outer(times, 10**u))
    truth = np.outer(np.exp(-(((u + 0.3) / 0.4) ** 2)), np.exp(-((u / 0.4) ** 2)))
    y = noisy(A @ truth @ B.T)
    written_out = Auto(np.kron(A, B), positive=True).fit(None, y.ravel())
    with mock.patch.object(SIZES, "dense_entries", 5e5):  # so that it cannot be written out
        model = Auto(Kronecker(A, B), positive=True).fit(None, y)
    assert relative(model.coef_, truth) < min(0.3, 1.2 * relative(written_out.coef_, truth))


@pytest.mark.parametrize("penalty", ["auto", 2])
@pytest.mark.slow
def test_a_large_surface_is_smoothed_as_well_as_a_small_one(penalty):
    errors = []
    for size in 30, 50:
        a, b = np.ix_(*[np.linspace(0, 1, size)] * 2)
        truth = np.sin(5 * a) * np.cos(4 * b) + 10 * a - 5 * b
        y = truth + 0.1 * np.random.default_rng(0).standard_normal(truth.shape)
        L = difference(y.shape, 2) if penalty == 2 else penalty
        model = Plain(Convolution([[1.0]], y.shape), penalty=L).fit(None, y)
        errors.append(np.std(model.solution_ - truth))
    assert errors[1] < errors[0] < 0.04


def test_a_large_offset_is_left_free():
    T, truth = Convolution(np.hanning(9), 300, "reflect"), np.sin(np.linspace(0, 9, 300))
    y = noisy(T @ truth)
    errors = [
        np.std(Auto(T).fit(None, y + T @ np.full(300, offset)).coef_ - truth) for offset in (0, 1e6)
    ]
    assert errors[1] < 1.2 * errors[0]


@pytest.mark.filterwarnings("ignore:sigma cannot be told")
def test_a_texture_is_not_smoothed_away():
    problem = make_problem("exponential_texture", 200)
    model = Auto(problem.operator).fit(None, noisy(problem.data, 1e-4))
    assert relative(model.coef_, problem.truth) < 0.01


def test_refusals():
    blur = Convolution(np.ones((3, 3)), (80, 80), "unknown")
    with pytest.raises(ValueError, match="filter='tikhonov'"):
        Auto(blur, filter="showalter").fit(None, noisy(np.ones(6400)))
    with pytest.raises(TypeError, match="auto"):
        Plain(DERIV2.operator, penalty="smooth").fit(None, DERIV2.data)


def test_a_longer_record_is_restored_no_worse():
    rng, psf, errors = np.random.default_rng(1), np.hanning(13) / 6, []
    for size in 500, 30_000:
        truth = 5 * ndimage.gaussian_filter1d(rng.standard_normal(size), 12, mode="wrap")
        blur = Convolution(psf, size)
        y = blur @ truth + 0.01 * rng.standard_normal(size)
        model = SolitRegularizedRegressor(blur, rule="refined", penalty="auto").fit(None, y)
        errors.append(np.std(model.coef_ - truth))
    assert errors[1] < 1.2 * errors[0]


@pytest.mark.parametrize("angle", [0.6, 0.9])
def test_stripes_on_a_scene_are_kept(angle):
    rng, index = np.random.default_rng(0), np.arange(90)
    scene = 0.5 + 0.5 * ndimage.gaussian_filter(rng.standard_normal((90, 90)), 6, mode="wrap")
    scene += 0.2 * np.sin(0.2 * index[:, None] + angle * index)
    blur = Convolution(np.ones((1, 9)) / 9, scene.shape)
    y = blur @ scene.ravel() + 0.002 * rng.standard_normal(scene.size)
    auto, plain = (
        SolitRegularizedRegressor(blur, rule="refined", penalty=each).fit(None, y)
        for each in ("auto", None)
    )
    assert relative(auto.coef_, scene) < relative(plain.coef_, scene)
