"""``noise="auto"`` finds what was put in, and nothing else."""

import warnings
from functools import cache, partial

import numpy as np
import pytest
from differential import as_if_large
from helpers import each_pair, relative, reloaded
from scipy import linalg, ndimage, signal, sparse
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import LinearRegression, Ridge

from solit_sklearn import MisfitWarning, SolitReconstructor, SolitRegularizedRegressor
from solit_sklearn._cache import Cache
from solit_sklearn._problem._autocorrelation import AUTOREGRESSIVE, LOW_PASS, Autocorrelation
from solit_sklearn._problem._definition import Samples
from solit_sklearn._problem._forward import ForwardMap
from solit_sklearn._problem._whitening import Whitening
from solit_sklearn.experiments import make_misfit
from solit_sklearn.fitting._params import check_params
from solit_sklearn.linear._fit import build_problem, fit_linear
from solit_sklearn.noise_models._held_out import Residuals
from solit_sklearn.operators import Convolution, difference
from solit_sklearn.plotting import ReconstructionDisplay

Auto = partial(SolitRegularizedRegressor, rule="refined", penalty="auto", noise="auto")
N = 400
GRID = np.linspace(0, 1, N)
PSF = np.exp(-0.5 * (np.arange(-40, 41) / 10) ** 2) / np.sqrt(200 * np.pi)
BLUR = Convolution(PSF, N, "reflect")
T = BLUR @ np.eye(N)
TRUTH = 0.1 + np.exp(-(((GRID - 0.3) / 0.1) ** 2)) + 0.6 * np.exp(-(((GRID - 0.7) / 0.07) ** 2))
EXACT = T @ TRUTH
WHITE = np.random.default_rng(0).standard_normal(N)
WRONG = np.isin(np.arange(N), [20, 111, 112, 113, 250, 377])
LEVELS = np.where(GRID < 0.4, 1, 20.0)


def draw(seed):
    white = np.random.default_rng(seed).standard_normal(N)
    return {
        "white": EXACT + 0.01 * white,
        "outliers": EXACT + 0.01 * white + 0.5 * WRONG,
        "levels": EXACT + 0.002 * LEVELS * white,
        "proportional": EXACT * (1 + 0.03 * white),
        "autoregressive": EXACT + 0.005 * signal.lfilter([1], [1, -0.8], white),
        "low_pass": EXACT + make_misfit("low_pass", EXACT, 0.01, random_state=seed)[0],
        "hum": EXACT + 0.003 * white + 0.05 * np.sin(2 * np.pi * 0.0831 * np.arange(N) + 1),
    }


DATA = draw(0)
SPELLINGS = {"sparse": sparse.csr_array(T), "matrix-free": aslinearoperator(T)}


@cache
def fitted(kind):
    """Shared between tests, which must not change it."""
    return Auto(T).fit(None, DATA[kind])


def is_identified(model, kind):
    found = model.noise_
    if (
        not np.array_equal(found.outliers, WRONG * (kind == "outliers"))
        or found.varies_with != {"levels": "record", "proportional": "signal"}.get(kind)
        or found.correlation != (kind if kind in ("autoregressive", "low_pass") else None)
        or found.hum != (pytest.approx(0.0831, abs=2e-4) if kind == "hum" else None)
    ):
        return False
    if kind == "levels":
        return abs(np.log(model.sigma_ * found.levels / (0.002 * LEVELS))).mean() < 0.25
    if found.correlation:
        # The signal hides the slow modes, which alone would show how long a memory is.
        length, factor = (2, 1.3) if kind == "low_pass" else (-1 / np.log(0.8), 4)
        return length / factor < found.correlation_length < length * factor
    return True


@pytest.mark.parametrize("kind", DATA)
@pytest.mark.slow
def test_every_draw_is_restored_and_the_noise_of_most_is_identified(kind):
    models = [fitted(kind)]
    with as_if_large():
        models += [Auto(BLUR).fit(None, draw(seed)[kind]) for seed in (1, 2, 3)]
    assert max(relative(model.coef_, TRUTH) for model in models) < 0.06
    assert sum(is_identified(model, kind) for model in models) >= 3


@pytest.mark.slow
def test_the_routes_for_large_matrices_find_the_noise_too():
    routes = {"outliers": "sparse", "low_pass": "sparse", "autoregressive": "matrix-free"}
    with as_if_large():
        models = [Auto(SPELLINGS[name]).fit(None, DATA[kind]) for kind, name in routes.items()]
    assert max(relative(model.coef_, TRUTH) for model in models) < 0.06
    assert sum(map(is_identified, models, routes, strict=True)) >= 2


def test_white_noise_gives_the_white_fit_and_outliers_the_masked_one():
    for kind, weights in ("white", None), ("outliers", 1.0 * ~WRONG):
        expected = Auto(T, noise="white").fit(None, DATA[kind], weights).coef_
        assert relative(fitted(kind).coef_, expected) < 1e-10


@pytest.mark.parametrize("solver", ["svd", "eigh"])
def test_outliers_are_found_without_a_penalty(solver):
    model = Auto(T, penalty=None, solver=solver).fit(None, DATA["outliers"])
    assert (model.noise_.outliers == WRONG).all()


@pytest.mark.parametrize(
    ("kind", "of_y", "of_weights"),
    [("outliers", 20, -20), ("proportional", -20, 7), ("autoregressive", -9, 20)],
)
def test_units_do_not_matter(kind, of_y, of_weights):
    plain = fitted(kind)
    scaled = Auto(T).fit(None, 2.0**of_y * DATA[kind], np.full(N, 2.0**of_weights))
    assert repr(scaled.noise_) == repr(plain.noise_)
    assert relative(scaled.coef_ / 2.0**of_y, plain.coef_) < 1e-6


@pytest.mark.parametrize("kind", DATA)
def test_intervals_cover_and_a_pickle_keeps_everything(kind):
    model = fitted(kind)
    lower, upper = bounds = model.coef_interval()
    assert np.mean((lower <= TRUTH) & (upper >= TRUTH)) > 0.8
    assert np.mean(upper - lower) < 0.1 * TRUTH.max()
    loaded = reloaded(model)
    assert repr(loaded.noise_) == repr(model.noise_)
    assert relative(loaded.coef_interval(), bounds) < 1e-6
    assert relative(loaded.path()[loaded.best_index_], model.coef_) < 1e-6


@pytest.mark.parametrize("params", [{"positive": True}, {"rule": "solit", "filter": "showalter"}])
def test_other_options_get_the_same_noise(params):
    model = Auto(T, **params).fit(None, DATA["levels"] + WRONG)
    assert np.array_equal(model.noise_.outliers, WRONG)
    assert model.noise_.varies_with == "record"
    assert relative(model.coef_, TRUTH) < 0.15


def test_each_target_has_its_own_outliers():
    Y = np.c_[DATA["outliers"], DATA["white"], EXACT + 0.01 * WHITE[::-1] - WRONG[::-1]]
    model = Auto(T).fit(None, Y)
    assert np.array_equal(model.noise_.outliers, np.c_[WRONG, 0 * WRONG, WRONG[::-1]])
    assert relative(model.coef_, np.tile(TRUTH, (3, 1))) < 0.03
    apart = SolitReconstructor(T, rule="refined", penalty="auto", noise="auto").fit_transform(
        Y.T[:2]
    )
    assert relative(apart[0], fitted("outliers").coef_) < 1e-6


@pytest.mark.filterwarnings("ignore::solit_sklearn.NoiseLevelWarning")
@each_pair(width=[1.0, 3.0, 10.0], shape=["box", "spikes"], size=[1e-2, 1e-3])
def test_true_spikes_and_edges_are_no_outliers(width, shape, size):
    blur = ndimage.gaussian_filter1d(np.eye(N), width)
    truth = 1.0 * (abs(GRID - 0.5) < 0.2) if shape == "box" else 5.0 * WRONG
    assert not Auto(blur).fit(None, blur @ truth + size * WHITE).noise_.outliers.any()


@pytest.mark.parametrize("size", [N, 20_000])
def test_a_signal_that_is_one_tone_is_no_hum(size):
    blur, tone = Convolution(PSF, size, "reflect"), np.sin(np.arange(size) / 8)
    model = Auto(blur).fit(
        None, blur @ tone + 0.05 * np.random.default_rng(4).standard_normal(size)
    )
    assert model.noise_.hum is None
    assert relative(model.coef_, tone) < 0.2


def test_hot_pixels_are_left_out_and_marked():
    rng = np.random.default_rng(1)
    scene, psf = np.kron(rng.random((8, 8)), np.ones((8, 8))), np.ones((5, 5)) / 25
    hot = rng.random((60, 60)) < 0.005
    photo = signal.convolve(scene, psf, "valid") + 0.01 * rng.standard_normal((60, 60)) + hot
    model = Auto(Convolution(psf, hot.shape, "unknown")).fit(None, photo)
    assert np.array_equal(model.noise_.outliers, hot)
    marks = ReconstructionDisplay.from_estimator(model).ax_[0].lines[0]
    assert np.array_equal(marks.get_xydata()[:, ::-1], np.argwhere(hot))


def test_a_signal_shows_where_its_outliers_were():
    display = ReconstructionDisplay.from_estimator(fitted("outliers"), grid=GRID)
    (marks,) = (line for line in display.ax_.lines if "outliers" in line.get_label())
    assert np.allclose(marks.get_xdata(), GRID[WRONG])


def test_a_table_loses_its_typing_errors_and_order_counts_only_if_it_shows():
    rng = np.random.default_rng(2)
    X, coef = rng.standard_normal((N, 5)), np.arange(5.0)
    model = Auto(penalty=None).fit(X, y := X @ coef + WHITE + 100 * WRONG)
    assert np.array_equal(model.noise_.outliers, WRONG)
    assert relative(model.coef_, LinearRegression().fit(X[~WRONG], y[~WRONG]).coef_) < 0.01

    y, order = X @ coef + signal.lfilter([1], [1, -0.95], WHITE), rng.permutation(N)
    root = linalg.cholesky(linalg.toeplitz(0.95 ** np.arange(N)), lower=True)
    told = np.linalg.lstsq(*(linalg.solve(root, v) for v in (np.c_[X, np.ones(N)], y)))[0]
    assert model.fit(X, y).noise_.correlation == "autoregressive"
    assert (
        relative(model.coef_, told[:5]) < relative(LinearRegression().fit(X, y).coef_, told[:5]) / 4
    )
    assert model.fit(X[order], y[order]).noise_.correlation is None


def test_held_out_residuals_equal_refits():
    rng = np.random.default_rng(3)
    X, y, weights = rng.standard_normal((30, 8)), rng.standard_normal(30), rng.uniform(0.5, 2, 30)
    params, model = check_params(SolitRegularizedRegressor(candidates=[2.0]).get_params())
    problem = build_problem(
        params, model, ForwardMap(X, None), Samples(y[None], weights, True), Cache()
    )
    fit = fit_linear(params, model, problem)
    refits = [Ridge(2.0).fit(X, y, weights * (np.arange(30) != i)).predict(X)[i] for i in range(30)]
    assert relative(Residuals.of(fit, y[None], weights).expected, refits) < 1e-10


@pytest.mark.parametrize("kind", [AUTOREGRESSIVE, LOW_PASS])
def test_the_filter_whitens_its_covariance_and_has_an_adjoint(kind):
    lags = np.arange(80)
    covariance = linalg.toeplitz(np.exp(-lags / 2 if kind == AUTOREGRESSIVE else -(lags**2) / 16))
    autocorrelation = Autocorrelation(kind, 2.0, 0.1, (80,))
    W = Whitening(80, autocorrelation=autocorrelation).transform_dense(np.eye(80))[0]
    whitened = W @ (0.9 * covariance + 0.1 * np.eye(80)) @ W.T
    assert abs(whitened - np.eye(80))[15:-15, 15:-15].max() < 0.01
    gappy = Whitening(80, 1.0 * (lags % 7 > 0), True, autocorrelation=autocorrelation)
    operator = gappy.transform_operator(aslinearoperator(np.eye(80)))[0]
    assert relative(operator.T @ np.eye(80), (operator @ np.eye(80)).T) < 1e-12


def test_white_noise_points_to_the_cure():
    with pytest.warns(MisfitWarning, match=r"some stretches.*noise='auto'"):
        Auto(T, noise="white").fit(None, DATA["levels"])
    with pytest.warns(MisfitWarning, match="noise='auto' can learn"):
        model = Auto(T, noise="white", penalty=difference(N)).fit(None, DATA["low_pass"])
    assert not hasattr(model, "noise_")
    with warnings.catch_warnings(action="error"):
        Auto(T, noise="white").fit(None, DATA["levels"], LEVELS**-2)


@pytest.mark.filterwarnings("ignore::solit_sklearn.MisfitWarning")
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_stretch_of_zero_counts_does_not_get_all_the_weight(seed):
    x = np.linspace(0, 1, 200)
    blur = np.exp(-(((x[:, None] - x) / 0.028) ** 2)) / (0.028 * 200 * 1.77)
    truth = 20 * np.exp(-(((x - 0.32) / 0.05) ** 2)) + 14 * (abs(x - 0.68) < 0.1)
    counts = np.random.default_rng(seed).poisson(blur @ truth)
    assert relative(Auto(blur).fit(None, counts).coef_, truth) < 0.4
