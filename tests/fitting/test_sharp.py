"""The penalties "l1", "tv" and "adaptive"."""

import pickle
import warnings
from contextlib import nullcontext
from functools import partial

import dask.array as da
import numpy as np
import pytest
from differential import as_if_large
from helpers import each_pair, relative, reloaded
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, sparse, stats
from scipy.sparse.linalg import aslinearoperator
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso

from solit_sklearn import (
    MisfitWarning,
    NarrowGridWarning,
    NoiseLevelWarning,
    SolitReconstructor,
    SolitRegularizedRegressor,
)
from solit_sklearn.experiments import make_misfit, make_problem
from solit_sklearn.operators import Convolution
from solit_sklearn.plotting import PicardDisplay, ReconstructionDisplay, SelectionDisplay
from solit_sklearn.priors._weights import SynthesisLikelihood

Model = partial(SolitRegularizedRegressor, rule="refined")
SHARP = "l1", "tv", "adaptive"
N = 120
BLUR = Convolution(np.exp(-0.5 * (np.arange(-8, 9) / 2) ** 2) / 5, N, "zero")
T = BLUR @ np.eye(N)
NOISE = 0.005 * np.random.default_rng(0).standard_normal((3, N))
BLOCKS, SPIKES = (make_problem(f"integration_{name}", N).truth for name in ("blocks", "spikes"))
SUITED = {"l1": SPIKES, "tv": BLOCKS, "adaptive": BLOCKS}
SPELLINGS = {"dense": T, "convolution": BLUR, "sparse": sparse.csr_array(T)}
SPELLINGS["matrix-free"] = aslinearoperator(T)


def picture(side, seed=0):
    """A few overlapping rectangles, blurred, with unknown edges."""
    rng, blur = (
        np.random.default_rng(seed),
        Convolution(np.ones((3, 4)) / 12, (side, side), "unknown"),
    )
    scene = np.zeros(blur.input_shape)
    for top, left in rng.integers(0, side - 6, (5, 2)):
        scene[top : top + side // 3, left : left + side // 2] += rng.uniform(0.3, 1)
    return blur, scene, (blur @ scene.ravel() + rng.normal(0, 0.02, side**2)).reshape(side, side)


def primal_dual(A, y, alpha, shape, lower=-np.inf, steps=6000):
    """Isotropic total variation by Condat's method, written out."""
    f, duals = np.zeros(shape), np.zeros((len(shape), *shape))
    gram, sigma = A.T @ A, 10 * alpha
    tau = 1 / (np.linalg.norm(gram, 2) / 2 + 4 * len(shape) * sigma + 0.05)
    for _ in range(steps):
        divergence = sum(np.diff(p, axis=a, prepend=0) for a, p in enumerate(duals))
        new = np.maximum(f - tau * ((gram @ f.ravel() - y @ A).reshape(shape) - divergence), lower)
        ahead, f = 2 * new - f, new
        for axis, dual in enumerate(duals):
            dual += sigma * np.diff(ahead, axis=axis, append=ahead.take([-1], axis))
        duals /= np.maximum(np.linalg.norm(duals, axis=0) / (alpha / 2), 1)
    return f


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("shape", [(80, 30), (40, 90)])
@pytest.mark.parametrize("spell", [np.asarray, sparse.csr_array])
def test_l1_is_the_lasso(shape, positive, spell):
    rng = np.random.default_rng(1)
    X, weights = rng.standard_normal(shape), rng.uniform(0.5, 2, shape[0])
    y = 3 + X[:, :4] @ [2, 1, 0.5, -0.2] + 0.3 * rng.standard_normal(shape[0])
    model = Model(penalty="l1", positive=positive).fit(spell(X), y, weights)
    lasso = Lasso(positive=positive, tol=1e-12, max_iter=10**5)
    for index in model.best_index_, 1:
        lasso.set_params(alpha=model.alphas_[index] / (2 * weights.sum())).fit(X, y, weights)
        np.testing.assert_allclose(model.path()[index], lasso.coef_, atol=1e-6)
    assert model.intercept_ == pytest.approx(np.average(y - X @ model.coef_, weights=weights))
    assert model.sigma_ == pytest.approx(0.33, rel=0.4)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_l1_is_the_lasso_on_every_route(spelling):
    y = T @ SPIKES + NOISE[0]
    with as_if_large(cheap_solve=20_000):
        model = Model(SPELLINGS[spelling], penalty="l1", candidates=[0.01]).fit(None, y)
    lasso = Lasso(0.01 / (2 * N), fit_intercept=False, tol=1e-12, max_iter=10**6).fit(T, y)
    assert relative(model.coef_, lasso.coef_) < (1e-3 if model.solver_ == "admm" else 1e-6)


@pytest.mark.parametrize(("positive", "factorized"), [(False, False), (True, True)])
def test_tv_is_isotropic_and_equals_another_solver(positive, factorized):
    blur, scene, y = picture(14)
    with nullcontext() if factorized else as_if_large(cheap_solve=20_000):
        model = Model(blur, penalty="tv", candidates=[0.02], positive=positive).fit(None, y)
    A = blur @ np.eye(scene.size)
    expected = primal_dual(A, y.ravel(), 0.02, scene.shape, 0 if positive else -np.inf)
    assert relative(model.solution_, expected[blur.window]) < 1e-3


@each_pair(spelling=SPELLINGS, penalty=SHARP, large=[False, True])
def test_they_beat_the_smooth_fit_on_every_route(penalty, spelling, large):
    truth = SUITED[penalty]
    y = T @ truth + NOISE[0]
    with as_if_large(learning_work=0) if large else nullcontext():
        model = Model(SPELLINGS[spelling], penalty=penalty).fit(None, y)
    smooth = Model(T, penalty="auto").fit(None, y)
    assert relative(model.coef_, truth) < 0.6 * relative(smooth.coef_, truth)
    assert model.sigma_ == pytest.approx(0.005, rel=0.25)


@pytest.mark.parametrize("noise", [1, 0.1])
def test_l1_chooses_as_well_without_a_matrix(noise):
    y = T @ SPIKES + noise * NOISE[1]
    exact = Model(T, penalty="l1").fit(None, y)
    with as_if_large(cheap_solve=20_000):
        iterative = Model(BLUR, penalty="l1").fit(None, y)
    assert (exact.solver_, iterative.solver_) == ("lars", "admm")
    assert relative(iterative.coef_, SPIKES) < 1.4 * relative(exact.coef_, SPIKES)


@pytest.mark.parametrize("penalty", ["tv", "adaptive"])
def test_a_colour_picture_with_a_mask_and_hot_pixels(penalty):
    blur, scene, y = picture(40)
    hot, seen = np.random.default_rng(2).random((2, 40, 40)) < [[[0.005]], [[0.9]]]
    colour = np.dstack([y + 5 * hot, 0.5 * y])
    with as_if_large():
        models = [
            Model(blur, penalty=each, noise="auto").fit(None, colour, seen)
            for each in (penalty, "auto")
        ]
    sharp, smooth = (relative(model.solution_[0], scene[blur.window]) for model in models)
    assert sharp < 0.6 * smooth
    assert (models[0].noise_.outliers[..., 0] == hot & seen).all()


@pytest.mark.parametrize("shape", [(N,), (40, 40)])
def test_adaptive_loses_nothing_on_smooth_truths(shape):
    blur, ratios = Convolution(np.ones((5,) * len(shape)), shape, "reflect"), []
    for rng in map(np.random.default_rng, range(4)):
        truth = ndimage.gaussian_filter(rng.standard_normal(shape), shape[0] / 12)
        y = blur @ truth.ravel() + 0.02 * rng.standard_normal(truth.size)
        adaptive, auto = (
            relative(Model(blur, penalty=each).fit(None, y).coef_, truth)
            for each in ("adaptive", "auto")
        )
        assert adaptive < 0.03
        ratios.append(adaptive / auto)
    assert np.mean(ratios) < 1.05


@pytest.mark.parametrize(
    ("name", "n_draws"),
    # On peaks the gain varies from draw to draw.
    [
        ("blocks", 1),
        ("spikes", 1),
        ("ramps", 1),
        pytest.param("peaks", 8, marks=pytest.mark.slow),
        ("step_on_a_wave", 1),
    ],
)
def test_adaptive_is_tikhonov_with_its_own_penalty(name, n_draws):
    problem = make_problem(f"narrow_blur_{name}", 200)
    A, noise = problem.operator, np.random.default_rng(0).standard_normal((n_draws, 200))
    Y = problem.data + 0.003 * noise
    models = [Model(A, penalty="adaptive").fit(None, y) for y in Y]
    L, path = models[0].penalty_.toarray(), models[0].path()
    for index in 0, len(path) // 3, models[0].best_index_, -1:
        stacked = np.r_[A, np.sqrt(models[0].alphas_[index]) * L]
        exact = np.linalg.lstsq(stacked, np.r_[Y[0], np.zeros(len(L))], 1e-15)[0]
        assert relative(path[index], exact) < 1e-5
    own, auto = [model.coef_ for model in models], Model(A, penalty="auto").fit(None, Y.T).coef_
    assert np.linalg.norm(own - problem.truth) < 0.85 * np.linalg.norm(auto - problem.truth)


@pytest.mark.parametrize("seed", range(3))
def test_adaptive_finds_a_peak_beside_a_block(seed):
    t, blur = np.linspace(0, 1, N), T @ T
    truth = np.exp(-(((t - 0.25) / 0.06) ** 2)) + 0.7 * (abs(t - 0.7) < 0.12)
    y = blur @ truth + NOISE[seed]
    adaptive, auto = (Model(blur, penalty=each).fit(None, y) for each in ("adaptive", "auto"))
    assert relative(adaptive.coef_, truth) < 0.3 * relative(auto.coef_, truth)


@pytest.mark.parametrize("size", [4, 12])
def test_the_posterior_of_independent_parts(size):
    rng = np.random.default_rng(size)
    design, data, variances = rng.standard_normal((8, size)), rng.random((2, 8)), rng.random(size)
    model = SynthesisLikelihood(data, 0.0, 0.0, design)
    found, covariance = (
        model.compute_posterior(variances, 0.5),
        design * variances @ design.T + np.eye(8) / 4,
    )
    after = np.linalg.inv(4 * design.T @ design + np.diag(1 / variances))
    np.testing.assert_allclose(found.means, 4 * data @ design @ after)
    np.testing.assert_allclose(found.gamma, 1 - after.diagonal() / variances)
    density = stats.multivariate_normal(cov=covariance).logpdf(data).mean()
    assert model.compute_deviance(found) == pytest.approx(-2 * density - 8 * np.log(2 * np.pi))


@settings(max_examples=6)
@given(st.sampled_from(SHARP), st.integers(-20, 20), st.integers(-20, 20))
def test_units_do_not_matter(penalty, of_y, of_operator):
    y = T @ SUITED[penalty] + NOISE[0]
    plain = Model(T, penalty=penalty).fit(None, y)
    scaled = Model(2.0**of_operator * T, penalty=penalty).fit(None, 2.0**of_y * y)
    assert relative(scaled.coef_ * 2.0 ** (of_operator - of_y), plain.coef_) < 1e-3


@pytest.mark.parametrize("penalty", SHARP)
def test_targets_are_fitted_alone_and_a_pickle_keeps_them(penalty):
    Y, sigma = (T @ SUITED[penalty] + NOISE[:2]) * [[1], [30]], [0.005, 0.15]
    model = Model(T, penalty=penalty, sigma=sigma).fit(None, Y.T)
    alone = Model(T, penalty=penalty, sigma=0.15).fit(None, Y[1])
    np.testing.assert_allclose(model.coef_[1], alone.coef_, atol=1e-9)
    np.testing.assert_array_equal(model.alphas_[model.best_index_], model.alpha_)
    assert isinstance(model.penalty_, list) == (penalty == "adaptive")
    rows = SolitReconstructor(T, rule="refined", penalty=penalty, sigma=0.15).fit_transform(Y[1:])
    assert relative(rows, alone.coef_) < 1e-6

    loaded, (lower, upper) = reloaded(model), model.coef_interval()
    assert relative(loaded.path(), model.path()) < 1e-6
    assert relative(loaded.coef_interval(), (lower, upper)) < 1e-6
    assert np.mean((lower[0] <= SUITED[penalty]) & (SUITED[penalty] <= upper[0])) > 0.9
    assert np.mean(upper[0] - lower[0]) < 0.7 * np.ptp(SUITED[penalty])
    assert ReconstructionDisplay.from_estimator(loaded, target=1).interval.shape == (2, N)
    for display in SelectionDisplay, PicardDisplay:
        refusal = pytest.raises(ValueError, match=f"quadratic.*{penalty}")
        with nullcontext() if penalty == "adaptive" else refusal:
            display.from_estimator(loaded, target=1)
    assert hasattr(loaded, "coef_std_") == hasattr(loaded, "thresholds_") == (penalty == "adaptive")


@pytest.mark.parametrize("penalty", SHARP)
def test_candidates(penalty):
    y = T @ SUITED[penalty] + NOISE[0]
    own = Model(T, penalty=penalty).fit(None, y)
    among = Model(T, penalty=penalty, candidates=own.alpha_ * np.logspace(-4, 4, 5)).fit(None, y)
    assert among.alpha_ == own.alpha_
    assert relative(among.coef_, own.coef_) < 1e-3
    with pytest.warns(NarrowGridWarning):
        Model(T, penalty=penalty, candidates=own.alpha_ * np.array([30, 100])).fit(None, y)


@pytest.mark.parametrize("penalty", SHARP)
@pytest.mark.parametrize("value", [0.0, 2.0])
def test_constant_data(penalty, value):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = Model(np.eye(20), penalty=penalty).fit(None, np.full(20, value))
    np.testing.assert_allclose(model.coef_, value, atol=0.02)


@pytest.mark.parametrize("penalty", SHARP)
def test_errors_are_not_turned_into_spikes_in_silence(penalty):
    problem = make_problem("gaussian_blur", 200)
    y = problem.data + make_misfit("low_pass", problem.data, 0.02)[0]
    with pytest.warns(MisfitWarning, match="fit the model"):
        Model(problem.operator, penalty=penalty).fit(None, y)


@pytest.mark.parametrize("penalty", SHARP)
@pytest.mark.parametrize("noise", [0, 1e-9])
def test_data_without_noise_give_the_truth(penalty, noise):
    blur, truth = T @ T, SUITED[penalty]
    y = blur @ truth + noise * NOISE[0] / NOISE.std()
    assert relative(Model(blur, penalty=penalty).fit(None, y).coef_, truth) < 1e-3


@pytest.mark.parametrize("seed", range(8))
def test_counts_of_true_spikes_give_no_warning(seed):
    # Their weights let many negligible entries in, which must not count against the spikes.
    blur = Convolution(stats.norm.pdf(np.arange(-12, 13), scale=2), 64) @ np.eye(64)
    truth = 4000.0 * np.isin(np.arange(64), [9, 24, 39, 55])
    y = np.random.default_rng(seed).poisson(blur @ truth)
    model = Model(blur, penalty="l1", noise="poisson").fit(None, y)
    assert model.summary().warnings == []
    assert relative(model.coef_, truth) < 0.2


def test_spikes_that_the_data_do_not_ask_for_are_reported():
    blur, truth = T @ T @ T, np.exp(-(((np.arange(N) - 50) / 12) ** 2))
    with pytest.warns(MisfitWarning, match="do not show that f suits penalty='l1'"):
        model = Model(blur, penalty="l1").fit(None, blur @ truth + NOISE[0])
    assert relative(model.coef_, truth) > 0.5
    with pytest.warns(NoiseLevelWarning, match="sigma cannot be told"):
        Model([[2.0, 1], [1, 3]], penalty="l1").fit(None, [3.0, 4])


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_positive_peaks_fit_precise_decays(noise):
    times = 0.002 * np.arange(1, 1001)
    decays = np.exp(-times[:, None] / np.geomspace(0.004, 4, 100))
    exact = 0.4 * np.exp(-times / 0.03) + 0.6 * np.exp(-times / 0.3)
    y = exact + noise * np.random.default_rng(0).standard_normal(1000)
    model = Model(decays, penalty="adaptive", positive=True).fit(None, y)
    assert np.std(model.predict(None) - exact) < 5e-5


def test_a_bound_that_conflicts_does_not_raise_alpha():
    y = T @ BLOCKS + NOISE[0]
    with pytest.warns(MisfitWarning, match="or a bound, does not suit"):
        bounded = Model(T, penalty="tv", bounds=(None, 0.8 * BLOCKS.max())).fit(None, y)
    assert bounded.alpha_ <= Model(T, penalty="tv").fit(None, y).alpha_


def test_a_long_run_shows_progress_and_one_that_stops_early_warns(capsys):
    blur, _, y = picture(40)
    with as_if_large(), pytest.warns(ConvergenceWarning, match="max_iter=7"):
        Model(blur, penalty="tv", max_iter=7, verbose=1).fit(None, y)
    assert "Solving at alpha" in capsys.readouterr().err


@pytest.mark.parametrize("penalty", SHARP)
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("filter", "showalter"),
        ("rule", "gcv"),
        ("candidates", "paper"),
        ("noise", "bootstrap"),
        ("alpha_per_target", False),
    ],
)
def test_what_needs_a_linear_path_is_refused(penalty, name, value):
    with pytest.raises(ValueError, match=f"penalty='{penalty}' cannot be used with {name}"):
        Model(T, penalty=penalty, **{name: value}).fit(None, BLOCKS)


def test_other_refusals():
    with pytest.raises(ValueError, match=r"'l1' cannot be used with a Dask"):
        Model(penalty="l1").fit(da.from_array(T), BLOCKS)
    with pytest.raises(ValueError, match="'tv' needs neighbouring unknowns"):
        Model(penalty="tv").fit(T[:, :1], BLOCKS)


def test_a_baseline_is_not_traded_for_false_spikes():
    rng, lag = np.random.default_rng(0), np.arange(60)
    response = Convolution(np.exp(-lag / 10) - np.exp(-lag / 2), 500, "zero", origin=0)
    spikes = 1.0 * (rng.random(500) < 0.04)
    y = 7 + response @ spikes + 0.08 * rng.standard_normal(500)
    model = Model(response, positive=True, fit_intercept=True).fit(None, y)
    assert model.coef_.sum() == pytest.approx(spikes.sum(), rel=0.2)
    assert model.intercept_ == pytest.approx(7, abs=0.06)
    neighbour = pickle.loads(pickle.dumps(model)).path()[model.best_index_ - 1]
    assert relative(neighbour, model.coef_) < 0.1


def test_short_blocks_get_steps_and_not_narrow_peaks():
    index = np.arange(64)
    blur = np.exp(-(((index[:, None] - index) / 2) ** 2) / 2) / 5
    truth = 1.0 * (abs(index - 17.5) < 6) + 0.5 * (abs(index - 41) < 9)
    noises = 0.02 * np.random.default_rng(0).standard_normal((8, 64))
    fits = (Model(blur, penalty="adaptive").fit(None, blur @ truth + noise) for noise in noises)
    assert np.median([relative(fit.coef_, truth) for fit in fits]) < 0.05
