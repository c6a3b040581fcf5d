"""Real edges, gaps and long series, against the dense solution or the truth."""

import pickle

import numpy as np
import pytest
from differential import as_if_large
from helpers import each_pair, each_value, relative, shaken_psf
from scipy import ndimage, signal, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve
from sklearn.base import clone
from sklearn.datasets import load_sample_image
from sklearn.exceptions import ConvergenceWarning

from solit_sklearn import MisfitWarning, SolitRegularizedRegressor
from solit_sklearn._linalg.iterative import _probing
from solit_sklearn.experiments import make_problem
from solit_sklearn.operators import Convolution, difference
from solit_sklearn.plotting import ReconstructionDisplay

SCENE = 0.05 + load_sample_image("china.jpg")[120:330, 200:430] / 290  # so that nothing clips
TAIL = np.exp(-np.arange(9) / 3) / 3.3
KERNELS = {
    1: np.convolve(TAIL, TAIL),
    2: np.outer(TAIL[:5], TAIL[4::-1]) + np.eye(5) / 50,
    3: np.ones((2, 3, 3)) / 18,
}


@pytest.fixture
def _not_dense(monkeypatch):
    """Small problems, which the dense route would take, make quick references."""
    monkeypatch.setattr("solit_sklearn._linalg._solvers.is_svd_applicable", lambda *_: False)


def measured(shape, boundary, origin=None, gaps=0.0):
    rng, T = np.random.default_rng(0), Convolution(KERNELS[len(shape)], shape, boundary, origin)
    truth = ndimage.gaussian_filter(rng.standard_normal(T.input_shape), 3).ravel()
    truth = 1 + truth / truth.std()
    y = (T @ truth)[:, None] + 0.1 * rng.standard_normal((T.shape[0], 8))
    return T, y, truth, 1.0 * (rng.random(len(y)) >= gaps) if gaps else None


@pytest.mark.filterwarnings("ignore:The data have two values of alpha")
@pytest.mark.usefixtures("_not_dense")
@each_pair(
    shape=[(400,), (20, 18)],
    boundary=["unknown", "zero", "reflect", "periodic"],
    gaps=[0, 0.2],
    order=[0, 1, 2],
)
def test_equals_the_dense_route(shape, boundary, gaps, order):
    T, y, truth, weights = measured(shape, boundary, 0 if gaps else None, gaps)
    L = difference(T.input_shape, order) if order else None
    model = SolitRegularizedRegressor(T, rule="refined", penalty=L).fit(None, y, weights)
    dense = clone(model).set_params(solver="svd").fit(None, y, weights)
    shown = np.tile(truth.reshape(T.input_shape)[T.window], (8, *[1] * len(shape)))
    assert relative(model.solution_, shown) < 1.1 * relative(dense.solution_, shown)
    dense.set_params(candidates=model.alpha_[:1]).fit(None, y[:, 0], weights)
    assert relative(model.coef_[0], dense.coef_) < 1e-4


@pytest.mark.usefixtures("_not_dense")
@pytest.mark.parametrize(("shape", "order"), [((6, 6, 5), 1), ((400,), 0), ((12, 11), 2)])
def test_weights_and_an_intercept(shape, order):
    T, y, _, _ = measured(shape, "zero")
    L, weights = 3 * difference(shape, order) if order else None, np.linspace(1, 1.5, len(y))
    model = SolitRegularizedRegressor(T, penalty=L, fit_intercept=True, sigma=0.1)
    model.fit(None, y[:, 0] + 5, weights)
    dense = clone(model).set_params(solver="svd", candidates=model.alphas_)
    assert model.solver_ == "cg"
    path = model.path()
    assert relative(path, dense.fit(None, y[:, 0] + 5, weights).path()) < 1e-4
    assert model.intercept_ == pytest.approx(dense.intercept_, rel=0.1)
    assert relative(pickle.loads(pickle.dumps(model)).path(), path) < 1e-4


@pytest.mark.usefixtures("_not_dense")
def test_an_outlier_is_found_after_an_iterative_solve():
    T, y, _, _ = measured((150,), "zero")
    y[70, 0] += 5
    model = SolitRegularizedRegressor(T, rule="refined", penalty=difference(150), noise="auto")
    assert model.fit(None, y[:, 0]).solver_ == "cg"
    assert np.flatnonzero(model.noise_.outliers).tolist() == [70]


def photograph():
    light = signal.fftconvolve(SCENE, shaken_psf()[..., None], "valid", axes=(0, 1))
    noise = np.random.default_rng(0).standard_normal(light.shape)
    y = (255 * light + noise).round().clip(0, 255) / 255
    blur = Convolution(shaken_psf(), y.shape[:2], "unknown")
    return blur, y, np.moveaxis(SCENE[blur.window], -1, 0)


@pytest.mark.parametrize("bad_pixels", [False, True])
def test_a_colour_photograph_with_unknown_edges(bad_pixels):
    blur, y, truth = photograph()
    if bad_pixels:
        y[np.random.default_rng(1).random(y.shape[:2]) < 0.02] = np.nan
    y = np.ma.masked_invalid(y)
    model = SolitRegularizedRegressor(blur, rule="refined", penalty=difference(y.shape[:2]))
    error, alpha = relative(model.fit(None, y).solution_, truth), model.alpha_.mean()
    assert ReconstructionDisplay.from_estimator(model).solution.shape == truth.shape[1:]
    assert model.sigma_ == pytest.approx(1.04 / 255, rel=0.15)
    for other in alpha / 3, alpha * 3:
        assert error < 10 ** (0.5 / 20) * relative(
            model.set_params(candidates=[other]).fit(None, y).solution_, truth
        )


def test_the_default_boundary_points_to_the_unknown_one():
    blur, y, truth = photograph()
    with pytest.warns(MisfitWarning, match="boundary='unknown'"):
        model = SolitRegularizedRegressor(Convolution(blur.psf, blur.output_shape)).fit(None, y)
    assert relative(model.solution_, truth) < 1.3 * relative(np.moveaxis(y, -1, 0), truth)


def test_nan_at_weight_zero_is_a_gap():
    T, y, _, weights = measured((3000,), "unknown", 0, 0.1)
    model = SolitRegularizedRegressor(T, penalty=difference(3000))
    expected = model.fit(None, y, weights).coef_
    y[weights == 0] = np.nan
    assert relative(model.fit(None, y, weights).coef_, expected) < 1e-12
    assert model.score(None, y, weights) > 0.9


@each_value(identity=[sparse.eye_array(30000), Convolution([1], 30000)], run=[1, 100])
def test_smoothing_a_long_series_with_gaps(identity, run):
    rng, truth = np.random.default_rng(0), np.sin(np.arange(30_000) / 300)
    y, L = truth + 0.2 * rng.standard_normal(30_000), difference(30_000, 2)
    seen = 1.0 * np.repeat(rng.random(30_000 // run) > 0.2, run)
    model = SolitRegularizedRegressor(identity, penalty=L, rule="refined").fit(None, y, seen)
    exact = [
        spsolve((sparse.diags_array(seen) + factor * model.alpha_ * L.T @ L).tocsc(), seen * y)
        for factor in (1, 0.1, 0.3, 3)
    ]
    assert relative(model.coef_, exact[0]) < 1e-4
    assert relative(model.coef_, truth) < 1.1 * min(relative(each, truth) for each in exact)


def test_the_derivative_of_a_long_series():
    size = 50_000
    T = LinearOperator((size, size), np.cumsum, lambda v: np.cumsum(v[::-1])[::-1], dtype=float)
    slope = np.cos(np.linspace(0, 20, size))
    y = 7 + slope.cumsum() + 50 * np.random.default_rng(0).standard_normal(size)
    model = SolitRegularizedRegressor(
        T, penalty=difference(size, 2), rule="refined", fit_intercept=True
    )
    assert relative(model.fit(None, y).coef_, slope) < 0.01
    assert model.sigma_ == pytest.approx(50, rel=0.02)


@each_value(
    filter=["tikhonov", "showalter"], kind=["differences", "weighted differences", "free columns"]
)
def test_any_sparse_penalty_by_krylov(filter, kind):
    T, y, truth, _ = measured((20, 18), "zero")
    L = sparse.diags_array(1.0 * (np.arange(360) >= 7))
    if kind == "differences":
        L = difference((20, 18))
    elif kind == "weighted differences":
        L = sparse.diags_array(np.linspace(1, 2, 682)) @ difference((20, 18))
    model = SolitRegularizedRegressor(T, filter, rule="refined", penalty=L, solver="krylov")
    dense = clone(model).set_params(solver="svd").fit(None, y[:, 0])
    assert relative(model.fit(None, y[:, 0]).coef_, truth) < 1.1 * relative(dense.coef_, truth)
    dense.set_params(candidates=[model.alpha_]).fit(None, y[:, 0])
    assert relative(model.coef_, dense.coef_) < 1e-3


def test_an_operator_unlike_its_surrogate_goes_on_to_krylov():
    rates, times = np.linspace(0.5, 20, 2500), np.linspace(0, 2, 300)
    T, truth = np.exp(-np.outer(times, rates)), np.exp(-(((rates - 6) / 4) ** 2))
    y = T @ truth + 0.01 * np.random.default_rng(0).standard_normal(300)
    model = SolitRegularizedRegressor(aslinearoperator(T), rule="refined", penalty=difference(2500))
    dense = clone(model).set_params(operator=T).fit(None, y)
    assert relative(model.fit(None, y).coef_, truth) < 1.3 * relative(dense.coef_, truth)


def test_a_given_alpha_needs_no_faithful_spectrum(monkeypatch):
    monkeypatch.setattr(_probing, "_VARIANCE_CORRECTION_RANGE", (0, 0))
    monkeypatch.setattr("solit_sklearn._sizes.SIZES.short_side", 200)  # 210 samples are not few.
    rows, L = sparse.eye_array(2100, format="csr")[::10], difference(2100)
    y = np.sin(np.arange(210) / 20) + 0.1 * np.random.default_rng(0).standard_normal(210)
    assert SolitRegularizedRegressor(rows, penalty=L).fit(None, y).solver_ == "krylov"
    model = SolitRegularizedRegressor(rows, penalty=L, candidates=[5.0]).fit(None, y)
    assert model.solver_ == "cg"
    assert relative(model.coef_, spsolve((rows.T @ rows + 5 * L.T @ L).tocsc(), y @ rows)) < 1e-6


def test_a_fixed_alpha_warns_if_its_solve_does_not_converge(capsys):
    T, y, _, _ = measured((50, 50), "unknown")
    model = SolitRegularizedRegressor(
        T, penalty=difference((50, 50)), candidates=1e-3, verbose=1, max_iter=3
    )
    with pytest.warns(ConvergenceWarning, match="max_iter=3 iterations at alpha = 0.001"):
        model.fit(None, y)
    assert "Solving" in capsys.readouterr().err
    assert not model.summary().is_solver_limited


def test_a_large_non_negative_solve_shows_progress(capsys):
    T, noise = Convolution(np.hanning(9) / 4, 1600), np.random.default_rng(0).standard_normal(1600)
    y = T @ np.maximum(np.sin(np.arange(1600) / 30), 0) + 0.01 * noise
    model = SolitRegularizedRegressor(T, positive=True)
    quiet = model.fit(None, y).coef_
    assert capsys.readouterr().err == ""
    assert np.array_equal(model.set_params(verbose=1).fit(None, y).coef_, quiet)
    assert "Non-negative solve" in capsys.readouterr().err


def test_an_alpha_that_does_not_settle_is_left_to_another_route():
    blur = Convolution(np.exp(-0.5 * (np.arange(-8, 9) / 2) ** 2) / 5, 120, "zero") @ np.eye(120)
    y = blur @ make_problem("integration_blocks", 120).truth
    y += 0.005 * np.random.default_rng(0).standard_normal(120)
    model = SolitRegularizedRegressor(
        aslinearoperator(blur), rule="refined", penalty=difference(120)
    )
    with as_if_large():
        assert model.fit(None, y).sigma_ == pytest.approx(0.005, rel=0.2)
