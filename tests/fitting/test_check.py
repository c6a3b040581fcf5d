"""No option makes a fit far worse than the plain one, and what does not help is set aside."""

import pickle
import warnings
from functools import partial

import numpy as np
import pytest
from helpers import each_pair, each_value, relative
from numpy.testing import assert_allclose
from scipy import ndimage, signal, stats
from sklearn.linear_model import LassoCV

from solit_sklearn import NoiseLevelWarning, SolitReconstructor, SolitRegularizedRegressor
from solit_sklearn.fitting import _check
from solit_sklearn.operators import Convolution

Model = partial(SolitRegularizedRegressor, rule="refined")
KERNEL = np.hanning(9) / 4
OPTIONS = [
    {"penalty": "auto"},
    {"penalty": "adaptive"},
    {"noise": "auto"},
    {"penalty": "adaptive", "noise": "auto"},
    {"positive": True},
    {"penalty": "auto", "positive": True},
]


def blur_of(shape):
    return Convolution(KERNEL if len(shape) == 1 else np.outer(KERNEL, KERNEL), shape, "unknown")


def fitted(model, X, y):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the summary has them
        return model.fit(X, y)


@each_pair(
    shape=[(80,), (1500,), (30, 30), (40, 40)],
    options=[{}, {"sigma": 2.0}, {"noise": "poisson"}, {"noise": "auto"}],
)
def test_a_constant_comes_back(shape, options):
    model = Model(blur_of(shape), penalty="adaptive", **options)
    assert_allclose(fitted(model, None, np.full(shape, 255.0)).solution_, 255, rtol=1e-6)


@pytest.mark.slow
@each_pair(shape=[(90,), (1500,), (40, 44)], penalty=["auto", "adaptive", "tv"])
def test_an_offset_moves_the_estimate_and_nothing_else(shape, penalty):
    rng, blur = np.random.default_rng(0), blur_of(shape)
    scene = 1.0 * (ndimage.gaussian_filter(rng.standard_normal(blur.input_shape), 6) > 0)
    y = blur @ scene.ravel() + 0.01 * rng.standard_normal(blur.shape[0])
    none, small, large = (
        fitted(Model(blur, penalty=penalty), None, y + offset).solution_ - offset
        for offset in (0, 1e3, -1e7)
    )
    assert relative(large, small) < 0.02
    assert relative(large, scene[blur.window]) < 0.01 + 1.2 * relative(none, scene[blur.window])


def weekly_reports(seed, baseline=200):
    """Daily infections are reported with a delay, and less so at weekends."""
    day = np.arange(-29, 150)
    delay = stats.gamma.pdf(np.arange(30), 4, scale=2.2)
    operator = Convolution(delay / delay.sum(), 150, "unknown", origin=0)
    truth = baseline + 3000 * np.exp(-(((day - 40) / 18) ** 2)) + 2000 * (day / 150) ** 4
    weekday = np.resize([1.1, 1.2, 1.15, 1.1, 1.05, 0.8, 0.6], 150)
    return operator, np.random.default_rng(seed).poisson(weekday * (operator @ truth)), truth


@each_value(penalty=["auto", "adaptive"], limits=[{"positive": True}, {"bounds": (0, 1e5)}])
def test_idle_bounds_change_nothing(penalty, limits):
    operator, y, truth = weekly_reports(0)
    free, bounded = (fitted(Model(operator, penalty=penalty, **k), None, y) for k in ({}, limits))
    assert free.coef_.min() > 0
    assert_allclose(bounded.coef_, free.coef_)
    assert relative(bounded.coef_[29:-7], truth[29:-7]) < 0.06


@pytest.mark.parametrize("penalty", [None, "auto"])
def test_a_bound_that_acts_does_not_turn_a_weekly_pattern_into_spikes(penalty):
    operator, y, truth = weekly_reports(1, baseline=0)
    free, bounded = (
        fitted(Model(operator, penalty=penalty, positive=each), None, y).coef_[29:-7]
        for each in (False, True)
    )
    assert relative(bounded, truth[29:-7]) < 1.3 * relative(free, truth[29:-7])


def test_rare_events_are_no_outliers():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1000, 5))
    y = 1.0 * (rng.random(1000) < 1 / (1 + np.exp(4 - X[:, 0])))
    for target in y, y + 0.01 * rng.standard_normal(1000):
        model = fitted(Model(noise="auto"), X, target)
        assert model.coef_[0] == pytest.approx(np.polyfit(X[:, 0], y, 1)[0], rel=0.2)
    counts = rng.poisson(0.03, (64, 64))
    model = fitted(Model(blur_of((64, 64)), penalty="auto", noise="auto"), None, counts)
    assert model.solution_.mean() == pytest.approx(counts.mean(), rel=0.05)


def test_weights_that_follow_the_errors_of_a_table_are_set_aside():
    """The noise grows with a feature that the model cannot follow, so weights would bias it."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 3))
    y = np.exp(X[:, 0]) * (1 + 0.1 * rng.standard_normal(400))
    model = fitted(Model(noise="auto"), X, y)
    assert 1 - model.score(X, y) < 1.1 * (1 - Model().fit(X, y).score(X, y))
    for each in model, pickle.loads(pickle.dumps(model)):
        assert "held-out" in each.summary().set_aside[-1]
        assert "set aside" in repr(each.summary())


def test_a_smooth_prior_that_takes_a_season_for_an_error_is_set_aside():
    rng, t = np.random.default_rng(0), np.arange(480)
    truth = np.cumsum(rng.standard_normal(480)) + 0.2 * t + 0.02 * t * np.sin(np.pi * t / 6)
    blur = Convolution(np.hanning(13) / 6, 480, "reflect")
    y = blur @ truth + 0.3 * rng.standard_normal(480)
    rows = np.array([y, blur @ np.sin(t / 40) + 0.01 * rng.standard_normal(480)])
    auto, plain = (fitted(Model(blur, penalty=each), None, y) for each in ("auto", None))
    assert relative(auto.coef_, truth) < 1.05 * relative(plain.coef_, truth)
    together = SolitReconstructor(blur, rule="refined", penalty="auto").fit_transform(rows)
    assert_allclose(together[0], auto.coef_)


def test_a_texture_that_may_be_noise_is_warned_of():
    rng = np.random.default_rng(1)
    truth = 8 + 3 * np.exp(-np.arange(120) / 40) + 0.4 * rng.standard_normal(120)
    lag = Convolution(0.8 ** np.arange(30) / 5, 120, "zero", origin=0)
    y = lag @ truth + 0.025 * rng.standard_normal(120)
    with pytest.warns(NoiseLevelWarning, match="Pass sigma="):
        Model(lag, penalty="auto").fit(None, y)


def test_a_little_more_noise_does_not_change_the_model():
    t = np.linspace(0, 1, 60)
    T = stats.norm.pdf(np.arange(60)[:, None], np.arange(60), 2)
    truth = 1.0 * (abs(t - 0.3) < 0.1) + 0.5 * (abs(t - 0.7) < 0.15)
    rng = np.random.default_rng(3)
    y = T @ truth + 0.02 * rng.standard_normal(60)
    for each in y, y + 0.0002 * rng.standard_normal(60):
        assert relative(Model(T, penalty="adaptive").fit(None, each).coef_, truth) < 0.05


def test_the_lasso_goes_on_where_a_wide_table_needs_most_of_its_samples():
    rng = np.random.default_rng(2)
    X = rng.standard_normal((530, 100)) + rng.standard_normal((530, 1))
    mean = X @ (1 + rng.random(100))
    y = mean + 0.3 * mean.std() * rng.standard_normal(530)
    models = Model(penalty="l1"), LassoCV(eps=1e-2)
    ours, peer = (relative(fitted(m, X[:30], y[:30]).predict(X), mean) for m in models)
    assert ours < 1.2 * peer


def test_folds_keep_copies_together_in_any_order_and_are_not_made_for_nothing(monkeypatch):
    held_out = []
    refit = _check._without_rows
    monkeypatch.setattr(_check, "_without_rows", lambda *a: held_out.append(a[1]) or refit(*a))
    rng = np.random.default_rng(0)
    X, noise = rng.standard_normal((60, 30)), rng.standard_normal(60)
    Model(penalty="auto", noise="auto").fit(X, X.sum(axis=1) + noise)
    assert not held_out

    X, y = np.r_[X, X[:20]], np.r_[5 * X[:, 0] + noise, 5 * X[:20, 0] + noise[:20]]
    Model(penalty="adaptive").fit(X, y)
    folds = np.array(held_out)
    assert (folds.sum(axis=0) == 1).all()
    assert (folds[:, :20] == folds[:, 60:]).all()
    order = rng.permutation(80)
    Model(penalty="adaptive").fit(X[order, ::-1], y[order])
    assert (held_out[len(folds) :] == folds[:, order]).all()


def series_with(mishap, rng):
    size = int(rng.choice([70, 200, 1200]))
    blur = blur_of((size,))
    truth = ndimage.gaussian_filter1d(rng.standard_normal(blur.shape[1]), rng.uniform(2, 8))
    truth = 4 + truth / truth.std()
    if mishap == "flat stretches":
        truth = truth.clip(3.7, 4.8)
    elif mishap == "rare events":
        truth = signal.lfilter([1], [1, -0.5], 5.0 * (np.arange(len(truth)) % 37 == 20))
    truth = truth.clip(0) + {"offset": 10 ** rng.uniform(2, 6), "idle bound": 10}.get(mishap, 0)
    y = blur @ truth + 10 ** rng.uniform(-2.5, -0.7) * rng.standard_normal(size)
    if mishap == "weekly pattern":
        y *= np.resize([1.03, 1.05, 1.04, 1.02, 1.01, 0.95, 0.9], size)
    return blur, None, y, lambda model: np.sum((model.solution_ - truth[blur.window]) ** 2)


def table_with(mishap, rng):
    size, width = rng.integers(80, 300), rng.integers(3, 25)
    X = rng.standard_normal((size + 2000, width))
    X = np.exp(X) if mishap == "skewed features" else X
    y = X @ rng.exponential(size=width) ** 2
    y = (y - y.mean()) / y.std() + rng.uniform(0.2, 1) * rng.standard_normal(len(y))
    y = {"rare outcomes": 1.0 * (y > np.quantile(y, 0.93)), "skewed y": np.exp(y)}.get(mishap, y)
    return None, X[:size], y[:size], lambda model: np.sum((model.predict(X) - y)[size:] ** 2)


MISHAPS = {
    **dict.fromkeys(["offset", "flat stretches", "rare events", "weekly pattern"], series_with),
    **dict.fromkeys(["skewed features", "rare outcomes", "skewed y"], table_with),
    "idle bound": series_with,
}


@pytest.mark.slow
@pytest.mark.parametrize("mishap", MISHAPS)
@pytest.mark.parametrize("seed", range(3))
def test_no_option_is_far_worse_than_the_plain_fit_without_a_warning(mishap, seed):
    operator, X, y, error = MISHAPS[mishap](mishap, np.random.default_rng(seed))
    limit = (3 if X is None else 1.3) * error(fitted(Model(operator), X, y))
    for options in OPTIONS:
        model = fitted(Model(operator, **options), X, y)
        assert error(model) < limit or model.summary().warnings, options
