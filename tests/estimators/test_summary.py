"""``summary()``, the check of the residuals behind it, and the warnings that rest on that."""

import pickle
import warnings
from functools import partial

import numpy as np
import pytest
from helpers import relative
from scipy import signal

from solit_sklearn import MisfitWarning, NoiseLevelWarning, SolitRegularizedRegressor
from solit_sklearn.operators import Convolution, groups
from solit_sklearn.plotting import ResidualDisplay

Model = partial(SolitRegularizedRegressor, rule="refined")
N = 200
t = np.linspace(0, 1, N)
TRUTH = np.exp(-(((t - 0.3) / 0.05) ** 2)) + 0.7 * (abs(t - 0.7) < 0.1)


def blur(width, size=N):
    index = np.arange(size)
    return np.exp(-(((index[:, None] - index) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))


def table(seed, size=300):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((size, 8))
    return X, X @ np.linspace(1, 2, 8), rng.standard_normal(size)


def test_the_figures_are_those_of_the_hat_matrix_and_the_residuals():
    X, mean, noise = table(0)
    model = Model(candidates=[30.0]).fit(X, y := mean + noise)
    centred, residuals = X - X.mean(axis=0), y - model.predict(X)
    freedom = 1 + np.trace(
        np.linalg.solve(centred.T @ centred + 30 * np.eye(8), centred.T @ centred)
    )
    for summary in model.summary(), pickle.loads(pickle.dumps(model)).summary():
        assert summary.degrees_of_freedom == pytest.approx(freedom)
        check, squares = summary.residuals, residuals @ residuals
        assert check.size == pytest.approx(np.sqrt(squares / (300 - freedom)) / model.sigma_)
        assert check.correlation == pytest.approx(residuals[1:] @ residuals[:-1] / squares)
        assert "look like the noise" in str(summary)
        assert summary._repr_html_().count("<tr>") == len(str(summary).splitlines())


@pytest.mark.filterwarnings("ignore::solit_sklearn.MisfitWarning")
@pytest.mark.parametrize(
    ("finding", "distort"),
    [
        ("correlation", lambda z: signal.lfilter([1], [1, -0.7], z)),
        ("position", lambda z: z * np.where(t < 0.5, 1, 20)),
        ("value", lambda z: z * (0.05 + blur(4) @ TRUTH)),
        ("outliers", lambda z: z + 12 * (np.arange(N) // 2 == 50)),
    ],
)
def test_each_kind_of_noise_is_found(finding, distort):
    y = blur(4) @ TRUTH + 0.01 * distort(np.random.default_rng(0).standard_normal(N))
    assert finding in Model(blur(4), penalty="auto").fit(None, y).summary().residuals.findings


def test_white_noise_rarely_makes_error_bars_warn():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(150):
            X, mean, noise = table(seed, (64, 300)[seed % 2])
            Model().fit(X, mean + noise).predict(X, return_std=True)
    assert len(caught) <= 0.03 * 150


def test_error_bars_warn_of_correlated_noise_also_after_pickling():
    X, mean, noise = table(0)
    model = Model().fit(X, mean + signal.lfilter([1], [1, -0.9], noise))
    for each in model, pickle.loads(pickle.dumps(model)):
        for call in each.coef_interval, partial(each.predict, X, return_std=True):
            with pytest.warns(MisfitWarning, match="correlated"):
                call()


@pytest.mark.parametrize("penalty", [None, "adaptive", "l1", groups([0] * 4 + [1] * 4)], ids=str)
def test_several_targets_have_a_summary_and_a_plot_each(penalty):
    X, mean, noise = table(0)
    Y = mean[:, None] + np.c_[noise, signal.lfilter([1], [1, -0.9], noise)]
    model = Model(penalty=penalty).fit(X, Y)
    for summary in model.summary(), pickle.loads(pickle.dumps(model)).summary():
        assert ["correlation" in check.findings for check in summary.residuals] == [False, True]
        assert summary.degrees_of_freedom == pytest.approx([9, 9], abs=0.6)
        assert "of target 1" in str(summary)
    display = ResidualDisplay.from_estimator(model, target=1)
    expected = (Y - model.predict(X))[:, 1] / model.sigma_[1]
    np.testing.assert_allclose(display.residuals, expected, atol=1e-9)


def test_the_summary_keeps_the_warnings_of_the_fit():
    y = np.zeros(100)
    y[[20, 45, 80]] = 1
    y += 0.03 * np.random.default_rng(0).standard_normal(100)
    with pytest.warns(NoiseLevelWarning) as caught:
        model = Model(np.eye(100), positive=True).fit(None, y)
    summary = pickle.loads(pickle.dumps(model)).summary()
    assert summary.warnings == [str(each.message) for each in caught]
    assert len(caught) == 1  # the bound is true, and is not blamed
    assert "doubtful" in summary.sigma_source


def test_an_image_s_residuals_are_shown_as_an_image_with_its_gaps():
    rng, operator = np.random.default_rng(0), Convolution(np.ones((3, 3)) / 9, (20, 24), "reflect")
    y = np.ma.array(np.outer(t[:20], t[:24]) + 1e-3 * rng.standard_normal((20, 24)))
    y[3, 4] = np.ma.masked
    display = ResidualDisplay.from_estimator(Model(operator, penalty="auto").fit(None, y))
    assert np.argwhere(np.isnan(display.residuals)).tolist() == [[3, 4]]
    assert display.ax_[0].images[0].get_array().shape == (20, 24)


@pytest.mark.parametrize(("width", "run"), [(1, 2), (2, 10)])
def test_a_run_of_outliers_is_left_out(width, run):
    y = blur(width) @ TRUTH + 0.01 * np.random.default_rng(2).standard_normal(N)
    y[175 : 175 + run] += 2
    model = Model(blur(width), penalty="auto", noise="auto").fit(None, y)
    assert np.flatnonzero(model.noise_.outliers).tolist() == list(range(175, 175 + run))


@pytest.mark.parametrize("where", [np.s_[5:8, 5:8], np.s_[:, 16]], ids=["patch", "stripe"])
def test_a_hot_patch_or_stripe_is_left_out(where):
    operator = Convolution(np.outer(*[blur(1, 7)[3]] * 2), (20, 20), "reflect")
    scene = np.outer(TRUTH[:100:5], TRUTH[:100:5])
    y = (operator @ scene.ravel() + np.random.default_rng(0).normal(0, 0.01, 400)).reshape(20, 20)
    y[where] = 5
    model = Model(operator, penalty="auto", noise="auto").fit(None, y)
    assert model.noise_.outliers[where].all()
    assert model.noise_.outliers.sum() <= 2 * y[where].size
    assert relative(model.solution_, scene) < 0.25


def test_noise_that_cannot_be_learned_keeps_its_warning():
    y = np.random.default_rng(1).poisson(20 * blur(4) @ TRUTH) / 20
    for noise in "white", "auto":
        with pytest.warns(MisfitWarning, match="some stretches"):
            Model(blur(4), penalty="auto", noise=noise).fit(None, y)


def test_the_order_and_the_repeats_of_a_table_s_rows_change_nothing():
    X, mean, noise = table(3)
    y, rng = mean + noise * np.where(mean > 0, 4, 0.5), np.random.default_rng(0)
    y[7] += 100
    counts = np.r_[np.ones(100, int), rng.integers(0, 3, 200)]
    weighted = Model(noise="auto").fit(X, y, counts)
    rows = rng.permutation(np.arange(300).repeat(counts))
    repeated = Model(noise="auto").fit(X[rows], y[rows])
    assert weighted.noise_.outliers[7]
    np.testing.assert_array_equal(repeated.noise_.outliers, weighted.noise_.outliers[rows])
    np.testing.assert_allclose(repeated.noise_.levels, weighted.noise_.levels[rows])
    np.testing.assert_allclose(repeated.coef_, weighted.coef_)


@pytest.mark.parametrize("penalty", ["auto", "adaptive", "l1"])
def test_a_counted_decay_is_weighted_by_its_means(penalty):
    times, lifetimes = 0.05 * np.arange(1, 257), np.geomspace(0.1, 25, 50)
    operator = np.exp(-times[:, None] / lifetimes)
    means = operator @ (400 * np.exp(-(np.log(lifetimes / 0.8) ** 2) / 0.1) + 0.5)
    errors = np.zeros(2)
    for seed in range(3):
        y = np.random.default_rng(seed).poisson(means)
        with warnings.catch_warnings(action="ignore", category=NoiseLevelWarning):
            models = [
                Model(operator, penalty=penalty, noise=n).fit(None, y) for n in ("white", "poisson")
            ]
        errors += [np.sum((model.predict(None) - means) ** 2 / means) for model in models]
    assert errors[1] < errors[0]
    assert models[1].sigma_ == pytest.approx(np.sqrt(y.mean()))
    loaded = pickle.loads(pickle.dumps(models[1]))
    assert relative(loaded.path()[loaded.best_index_], models[1].coef_) < 1e-6


def test_counts_under_a_local_blur_are_not_made_noisier_by_weights():
    rates, faint = 20 + 3000 * np.exp(-15 * t), slice(100, 190)
    y = np.random.default_rng(0).poisson(blur(2) @ rates)
    assert relative(Model(blur(2), noise="poisson").fit(None, y).coef_[faint], rates[faint]) < 0.4


def test_edges_and_spikes_are_not_taken_for_noise():
    rng, spikes = np.random.default_rng(0), np.zeros(60)
    spikes[[12, 27, 31, 48]] = 1, 0.6, 0.8, 0.4
    model = Model(np.eye(60), penalty="tv").fit(None, spikes + 0.03 * rng.standard_normal(60))
    assert model.sigma_ == pytest.approx(0.03, rel=0.4)

    index = np.arange(50)
    operator, square = (
        np.tri(50) * np.exp(-abs(index[:, None] - index) / 5),
        np.sign(np.sin(index / 2)),
    )
    with pytest.warns(NoiseLevelWarning, match="cannot be told"):
        model = Model(operator, penalty="auto").fit(
            None, operator @ square + rng.normal(0, 0.02, 50)
        )
    assert relative(model.coef_, square) < 0.05


def test_samples_of_very_low_weight_widen_intervals_no_more_than_gaps():
    operator = Convolution(blur(3, 25)[12], 5000, "reflect")
    y = operator @ np.sin(np.arange(5000) / 40) + np.random.default_rng(0).normal(0, 0.05, 5000)
    weights = (np.where(np.arange(5000) % 500, 1, low) for low in (1e-6, 0))
    low, none = (
        np.diff(Model(operator, penalty="auto").fit(None, y, w).coef_interval(), axis=0)
        for w in weights
    )
    assert low.mean() < 1.05 * none.mean()


@pytest.mark.parametrize("penalty", ["auto", "adaptive"])
@pytest.mark.filterwarnings("ignore::solit_sklearn.MisfitWarning")
def test_the_summary_says_when_sigma_allows_for_a_model_error(penalty):
    rng, window = np.random.default_rng(2), signal.windows.gaussian(13, 13 / 8)
    errors = 0.01 * np.convolve(rng.standard_normal(N + 12), window, "valid")
    blocks = 0.9 * (abs(t - 0.33) < 0.12) + 0.5 * (abs(t - 0.7) < 0.1)
    summary = Model(blur(4), penalty=penalty).fit(None, blur(4) @ blocks + errors).summary()
    assert "raised" in summary.sigma_source
    assert ("learned" in summary.penalty) == (penalty == "adaptive")
