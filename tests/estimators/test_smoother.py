"""SolitSmoother, against SciPy's spline, closed forms and Monte Carlo."""

import datetime

import numpy as np
import pandas as pd
import pytest
from helpers import relative, reloaded
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, optimize, signal, sparse
from scipy.interpolate import make_smoothing_spline
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler

from solit_sklearn import MisfitWarning, SolitRegularizedRegressor, SolitSmoother
from solit_sklearn._linalg._spline import (
    compute_gram_bands,
    compute_quadratic_forms,
    project_onto_increasing,
)
from solit_sklearn.operators import Convolution, difference
from solit_sklearn.plotting import ReconstructionDisplay


def wave(size=200, seed=0, noise=0.1):
    rng = np.random.default_rng(seed)
    t = rng.uniform(0, 6, size)
    return t, np.sin(t) + noise * rng.standard_normal(size)


def covers(ends, truth):
    return np.mean((ends[0] <= truth) & (truth <= ends[1]))


def test_a_rough_series_gets_scipys_spline_for_the_same_alpha():
    rng = np.random.default_rng(0)
    t = np.linspace(0, 1, 300)
    y = signal.lfilter([1], [1, -0.95], rng.standard_normal(300)) + rng.standard_normal(300)
    smoother = SolitSmoother().fit(t, y)
    assert smoother.summary().penalty == "the second derivative"
    spline = make_smoothing_spline(t, y, lam=smoother.alpha_)
    assert relative(smoother.predict(t), spline(t)) < 0.02
    assert relative(smoother.predict(t, 1), spline(t, 1)) < 0.1


@pytest.mark.parametrize("size", [30, 300, 5000])
def test_intervals_of_values_and_slopes_hold_their_level(size):
    shares, widths, errors = [], [], []
    for seed in range(12 if size < 1000 else 3):
        t, y = wave(size, seed)
        smoother = SolitSmoother().fit(t, y)
        for derivative, truth in enumerate([np.sin(t), np.cos(t), -np.sin(t)]):
            ends = smoother.interval(t, derivative=derivative)
            shares.append(covers(ends, truth))
            widths.append(np.median(ends[1] - ends[0]))
            errors.append(np.quantile(abs(smoother.predict(t, derivative) - truth), 0.95))
    assert np.reshape(shares, (-1, 3)).mean(axis=0).min() > 0.9
    assert np.median(np.divide(widths, errors)) < 2 * 2


@given(st.integers(-9, 9), st.sampled_from([0, -3, 1e6]), st.integers(5, 70), st.integers(0, 99))
def test_units_origin_and_order_change_nothing(power, origin, size, seed):
    rng = np.random.default_rng(seed)
    t = np.arange(size) if seed % 2 else rng.uniform(0, size, size)
    y, order, unit = (
        np.sin(t / 7) + 0.1 * rng.standard_normal(size),
        rng.permutation(size),
        7.0**power,
    )
    new = np.linspace(-5, size + 5, 9)
    plain = SolitSmoother().fit(t, y)
    moved = SolitSmoother().fit(unit * (t[order] + origin), 3 + y[order] / unit)
    assert_allclose(
        unit**2 * moved.predict(unit * (new + origin), 1), plain.predict(new, 1), 1e-3, 1e-5
    )
    assert moved.alpha_ == pytest.approx(plain.alpha_)


DAYS = pd.date_range("2020-02-01", periods=90)


@pytest.mark.parametrize(
    "t",
    [
        DAYS,
        DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        DAYS.to_period("D"),
        DAYS.to_frame(name="day"),
        DAYS.to_numpy("datetime64[D]"),
        list(DAYS.date),
        DAYS.astype(str),
        DAYS - DAYS[0],
        [datetime.timedelta(days) for days in range(90)],
    ],
    ids=lambda t: type(t).__name__,
)
def test_derivatives_of_dated_series_are_per_day(t):
    y = np.sin(np.arange(90) / 9) + 0.02 * np.random.default_rng(0).standard_normal(90)
    smoother = reloaded(SolitSmoother().fit(t, y))
    expected = SolitSmoother().fit(range(90), y).predict(range(90), 1)
    assert_allclose(smoother.predict(t, 1), expected, atol=1e-9)
    ReconstructionDisplay.from_estimator(smoother).figure_.canvas.draw()
    with pytest.raises(TypeError, match="same kind of t"):
        smoother.predict([1.0])


def test_a_gap_is_bridged_and_the_ends_go_on_as_lines():
    t, y = wave(400, noise=0.03)
    smoother = SolitSmoother().fit(t, np.where(abs(t - 1.6) < 0.7, np.nan, y))
    inside = np.linspace(1, 2.2, 7)
    assert_allclose(smoother.predict(inside, 1), np.cos(inside), atol=0.1)
    lower, upper = smoother.interval([4.0, 1.6, 6.3, 7, 9])
    assert (upper - lower)[1] > 2 * (upper - lower)[0]
    assert (np.diff((upper - lower)[2:]) > 0).all()
    end, slope = (smoother.predict([t.max()], k)[0] for k in (0, 1))
    assert_allclose(smoother.predict([7, 9]), end + slope * (np.array([7, 9]) - t.max()))
    assert not smoother.predict([-1, 7], 2).any()
    assert covers(smoother.interval([-1, 6.5, 8]), np.sin([-1, 6.5, 8])) == 1


def test_clusters_far_apart_are_each_resolved():
    t, y = wave(300)
    far = np.where(np.arange(300) % 2, t, t + 1e5)
    assert relative(SolitSmoother().fit(far, y).predict(far), np.sin(t)) < 0.05


def test_each_column_has_its_own_gaps_and_weights():
    t, y = wave()
    Y = np.ma.array(np.c_[y, t + y], mask=np.c_[t < 2, t > 5])
    weights = np.random.default_rng(0).uniform(0.9, 1.1, Y.shape)
    both = SolitSmoother(sigma=[0.1, 0.11]).fit(t, Y, weights)
    for k, seen in enumerate([t >= 2, t <= 5]):
        alone = SolitSmoother(sigma=both.sigma_[k]).fit(t[seen], Y[seen, k], weights[seen, k])
        assert_allclose(np.array(both.interval(t))[..., k], alone.interval(t))
    assert both.score(t, Y) > 0.95


def test_repeated_records_are_not_taken_for_a_lack_of_noise():
    t, y = wave(60)
    twice = SolitSmoother().fit(np.r_[t, t], np.r_[y, y])
    assert_allclose(twice.predict(t), SolitSmoother().fit(t, y).predict(t), atol=1e-9)


@pytest.mark.parametrize("power", [0, 1, 2])
def test_exact_polynomials_come_back(power):
    t = np.linspace(1, 2, 50)
    assert_allclose(
        SolitSmoother().fit(t, t**power).predict(t, 1), power * t ** (power - 1), atol=1e-5
    )


def test_banded_algebra_against_dense():
    rng = np.random.default_rng(0)
    root = np.triu(np.tril(rng.standard_normal((30, 30)), 3)) + 3 * np.eye(30)
    bands, inverse = compute_gram_bands(sparse.csr_array(root)), linalg.inv(root.T @ root)
    rows = rng.standard_normal((27, 4))
    expected = [row @ inverse[k : k + 4, k : k + 4] @ row for k, row in enumerate(rows)]
    assert_allclose(compute_quadratic_forms(bands, np.arange(27), rows), expected)
    coef = np.arange(30) / 5 + rng.standard_normal(30)
    lower = np.r_[-np.inf, np.zeros(29)]
    steps = optimize.lsq_linear(root @ np.tri(30), root @ coef, (lower, np.inf), "bvls").x
    assert_allclose(project_onto_increasing(bands, coef), steps.cumsum(), atol=1e-5)


@pytest.mark.parametrize(("name", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_monotone(name, sign):
    t, y = wave(150)
    truth = sign * np.tanh(3 * (t - 3))
    y += truth - np.sin(t)
    smoother, new = SolitSmoother(name).fit(t, y), np.linspace(-1, 7, 500)
    assert (sign * np.array(smoother.interval(new, derivative=1)) >= 0).all()
    assert (sign * np.diff(smoother.predict(new)) >= -1e-12).all()
    free = SolitSmoother().fit(t, y)
    assert relative(smoother.predict(t), truth) < relative(free.predict(t), truth)
    with pytest.warns(MisfitWarning, match="conflicts"):
        assert SolitSmoother(name).fit(t, -y).summary().warnings


@pytest.mark.parametrize("rule", ["solit", "gcv", "discrepancy"])
def test_other_rules(rule):
    t, y = wave()
    smoother = SolitSmoother(rule=rule, sigma=0.1).fit(t, y)
    assert smoother.alpha_ != SolitSmoother(sigma=0.1).fit(t, y).alpha_
    assert relative(smoother.predict(t), np.sin(t)) < 0.08


def test_outliers_are_reported_in_the_order_given():
    t, y = wave()
    y[[17, 120]] += 5
    y[3] = np.nan
    smoother = reloaded(SolitSmoother(noise="auto").fit(t, y))
    assert np.flatnonzero(smoother.summary().noise.outliers).tolist() == [17, 120]
    assert relative(smoother.predict(t), np.sin(t)) < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The residuals")
def test_intervals_under_a_covariance_and_for_counts():
    shares = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        t = rng.permutation(200) * 0.03
        covariance = np.exp(-abs(t[:, None] - t) / 0.1)
        y = np.sin(t) + 0.1 * linalg.cholesky(covariance, lower=True) @ rng.standard_normal(200)
        means = 50 + 45 * np.sin(t)
        correlated = SolitSmoother(noise=covariance).fit(t, y)
        counts = SolitSmoother(noise="poisson").fit(t, rng.poisson(means))
        shares.append(
            [covers(correlated.interval(t), np.sin(t)), covers(counts.interval(t), means)]
        )
    assert np.mean(shares, axis=0).min() > 0.88


def test_in_a_pipeline_and_a_search():
    t, y = wave()
    pipeline = make_pipeline(StandardScaler(), SolitSmoother())
    search = GridSearchCV(pipeline, {"solitsmoother__sigma": [None, 30]}, cv=KFold(3))
    assert search.fit(t[:, None], y).best_params_ == {"solitsmoother__sigma": None}
    display = ReconstructionDisplay.from_estimator(search, truth=np.sin(t))
    assert relative(display.solution, display.truth) < 0.05
    assert_allclose(display.samples[1], y)


@pytest.mark.parametrize(
    ("t", "y", "options", "message"),
    [
        ([1, 2, 3, 4, 4, 4], range(6), {}, "at least 5 distinct t"),
        (np.eye(6), range(6), {}, "6 features"),
        ([*range(5), np.nan], range(6), {}, "NaN"),
        (range(6), [*range(5), np.inf], {}, "infinity"),
        (range(6), range(7), {}, "inconsistent"),
        (range(6), range(6), {"monotone": True}, "'increasing'"),
        (range(6), range(6), {"noise": np.eye(5)}, r"shape \(6, 6\)"),
        (range(6), range(6), {"noise": "auto", "sigma": 1}, "cannot be used"),
    ],
)
def test_bad_input(t, y, options, message):
    with pytest.raises(ValueError, match=message):
        SolitSmoother(**options).fit(t, y)


def denoiser(size, **options):
    return SolitRegularizedRegressor(
        Convolution([1.0], size), rule="refined", penalty=difference(size, 2), **options
    )


@pytest.mark.parametrize("noise", ["white", "auto"])
def test_a_season_is_signal(noise):
    t = np.arange(1200)
    truth = 1e-5 * t**2 + 3 * np.sin(t / 8)
    y = truth + 0.3 * np.random.default_rng(0).standard_normal(1200)
    for fitted in (
        SolitSmoother(noise=noise).fit(t, y).predict(t),
        denoiser(1200, noise=noise).fit(None, y).coef_,
    ):
        assert np.std(fitted - truth) < 0.15


def test_the_steps_of_rounding_are_noise():
    t = np.arange(400)
    truth = 20 + 6 * np.sin(t / 70) + 2 * np.cos(t / 37)
    y, slopes = np.round(2 * truth) / 2, np.gradient(truth)
    smoother = SolitSmoother().fit(t, y)
    assert smoother.sigma_ == pytest.approx(0.5 / 12**0.5)
    assert relative(smoother.predict(t, 1), slopes) < 0.1
    with pytest.warns(MisfitWarning, match="rounded"):
        assert denoiser(400).fit(None, y).sigma_ > 0.13


@pytest.mark.slow
def test_noise_that_grows_along_unsorted_samples():
    new, shares, weighted = np.linspace(5, 5.9, 10), [], []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        t = rng.uniform(0, 6, (400, 1))
        y = np.sin(2.5 * t[:, 0]) + 0.04 * np.exp(t[:, 0] / 2) * rng.standard_normal(400)
        basis = SplineTransformer(n_knots=20).fit(t)
        model = SolitRegularizedRegressor(
            rule="refined", penalty=difference(22, 2), fit_intercept=False, noise="auto"
        )
        rows, truth = basis.transform(new[:, None]), np.sin(2.5 * new)
        if model.fit(basis.transform(t), y).noise_.varies_with == "features":
            weighted.append(covers(model.coef_interval(weights=rows), truth))
        else:  # the weights did not help its predictions
            with pytest.warns(MisfitWarning, match="too narrow"):
                model.coef_interval(weights=rows)
        shares.append(covers(SolitSmoother().fit(t, y).interval(new), truth))
    assert len(weighted) >= 3
    assert min(np.mean(weighted), np.mean(shares)) > 0.85


def test_replicates_do_not_look_correlated():
    t = np.repeat(np.arange(8.0), 40)
    y = np.sin(t) + 0.1 * np.random.default_rng(0).standard_normal(320)
    assert SolitSmoother().fit(t, y).summary().residuals.findings == ()


@pytest.mark.parametrize("size", [300, 3000])
@pytest.mark.parametrize("options", [{"rule": "solit"}, {"noise": "bootstrap"}], ids=str)
def test_options_on_both_sides_of_the_size_that_is_factorized(size, options):
    t = np.arange(size)
    y = np.sin(t / 5) + 0.1 * np.random.default_rng(0).standard_normal(size)
    assert np.std(SolitSmoother(**options).fit(t, y).predict(t) - np.sin(t / 5)) < 0.06


def test_a_short_season_is_predicted_as_well_as_by_scipy():
    rng, t = np.random.default_rng(0), np.arange(240)
    y = (
        t / 20
        + np.resize([0, 1, 3, 1, 0, -1, -1, 0, 2, 0, -2, -3], 240)
        + 0.7 * rng.standard_normal(240)
    )
    seen = rng.random(240) < 0.8
    fits = SolitSmoother().fit(t[seen], y[seen]).predict, make_smoothing_spline(t[seen], y[seen])
    ours, scipys = (np.mean((fit(t[~seen]) - y[~seen]) ** 2) for fit in fits)
    assert ours < 1.1 * scipys
