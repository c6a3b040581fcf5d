"""Data that do not fit the model give a good alpha, or say that they do not."""

import io
import re
import warnings

import numpy as np
import pytest
from helpers import FILTERS, relative
from PIL import Image
from scipy import linalg, ndimage, signal, stats
from scipy.sparse.linalg import aslinearoperator
from sklearn.base import clone
from sklearn.datasets import load_sample_image

from solit_sklearn import MisfitWarning, NoiseLevelWarning, SolitRegularizedRegressor
from solit_sklearn.experiments import (
    DETAILED_PROBLEMS,
    MISFITS,
    PROBLEMS,
    make_misfit,
    make_problem,
    run_study,
)
from solit_sklearn.operators import Convolution, difference
from solit_sklearn.plotting import SelectionDisplay

RULES = ["solit", "refined"]
COMMON = ["autoregressive", "hum", "edges"]
PHILLIPS = make_problem("phillips", 200)
DRIFTING = PHILLIPS.data + make_misfit("autoregressive", PHILLIPS.data, 0.1)[0]
PROFILE = np.exp(-0.125 * np.arange(-8, 9) ** 2)
PSF = np.outer(PROFILE, PROFILE) / PROFILE.sum() ** 2


def best_error(model, y, truth, alphas):
    fixed = clone(model).set_params(sigma=1.0)
    return min(relative(fixed.set_params(candidates=[a]).fit(None, y).coef_, truth) for a in alphas)


def study(names, levels, **options):
    problems = [make_problem(name, 200) for name in names]
    return run_study(problems, "tikhonov", RULES, levels, n_draws=20, progress=False, **options)


@pytest.mark.parametrize("misfit", MISFITS)
def test_every_misfit_can_be_drawn(misfit):
    errors = make_misfit(misfit, PHILLIPS.data, 0.1, 20)
    assert errors.shape == (20, 200)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(0.1, rel=0.5)


@pytest.mark.parametrize(
    "misfit",
    [pytest.param(name, marks=[] if name in COMMON else pytest.mark.slow) for name in MISFITS],
)
def test_near_the_best_alpha_under_misfit(misfit):
    ratios = study(PROBLEMS, [0.02], misfit=misfit)["ratio"]
    assert stats.gmean(ratios) < 2.2
    assert np.mean(ratios > 10) < 0.1


def test_white_noise_hardly_ever_warns():
    assert study(PROBLEMS, [1e-1, 1e-2, 1e-4])["share_warned"].mean() < 0.01


def test_true_detail_is_kept():
    cells = study(DETAILED_PROBLEMS, [1e-2, 1e-4])
    assert stats.gmean(cells["ratio"]) < 1.5
    assert cells["ratio"].max() < 5
    assert cells["ratio"][cells["share_warned"] < 0.9].max() < 3


@pytest.mark.parametrize(
    "params",
    [
        *({"filter": name} for name in FILTERS),
        {"solver": "eigh"},
        {"operator": aslinearoperator(PHILLIPS.operator)},
        {"penalty": difference(200, 2)},
        {"positive": True},
        {"noise": "bootstrap"},
        {"candidates": np.logspace(2, -10, 49)},
    ],
)
@pytest.mark.parametrize("rule", RULES)
def test_one_check_for_model_error_serves_every_option(rule, params):
    model = SolitRegularizedRegressor(**{"operator": PHILLIPS.operator, "rule": rule, **params})
    with pytest.warns(MisfitWarning, match="allows for them"):
        model.fit(None, DRIFTING)
    assert relative(model.coef_, PHILLIPS.truth) < 0.15


def test_the_warning_and_the_plot_give_both_candidate_alphas():
    model = SolitRegularizedRegressor(PHILLIPS.operator)
    with pytest.warns(MisfitWarning, match="correlated noise") as caught:
        model.fit(None, DRIFTING)
    smooth, rough = map(float, re.findall(r"alpha = (\S+\d)", str(caught[0].message)))
    assert f"candidates=[{rough:.3g}]" in str(caught[0].message)
    assert smooth == pytest.approx(model.alpha_, rel=0.01)
    drawn = SelectionDisplay.from_estimator(model).readings
    assert drawn == pytest.approx((smooth, rough), rel=0.01)
    assert model.sigma_ > 0.1


def test_a_given_sigma_is_taken_at_its_word():
    with pytest.warns(MisfitWarning, match="amplified error.*sigma=None"):
        model = SolitRegularizedRegressor(PHILLIPS.operator, sigma=0.03).fit(None, DRIFTING)
    assert model.best_index_ == (model.distances_ <= model.thresholds_).all(axis=1).argmax()
    assert model.sigma_ == 0.03


def test_a_faint_tone_has_two_candidate_alphas():
    t = np.arange(300) / 300
    blur = Convolution(np.exp(-0.5 * (np.arange(-25, 26) / 5) ** 2), 300)
    truth = 1 + 0.3 * np.sin(2 * np.pi * 32 * t)
    y = blur @ truth + 1e-6 * np.random.default_rng(0).standard_normal(300)
    with pytest.warns(MisfitWarning, match="two values of alpha"):
        model = SolitRegularizedRegressor(blur, rule="refined").fit(None, y)
    assert relative(model.coef_, truth) < 0.01


def flawed_photograph(flaw):
    scene = load_sample_image("flower.jpg")[80:320, 180:440, 0].astype(float)
    truth, boundary, psf = scene[20:-20, 20:-20], "reflect", PSF
    light = ndimage.convolve(truth, PSF)
    if flaw == "edges":
        light, boundary = ndimage.convolve(scene, PSF)[20:-20, 20:-20], "periodic"
    elif flaw == "clipping":
        light, truth = 1.5 * light, np.minimum(1.5 * truth, 255)
    elif flaw == "width":
        psf = PSF**0.7 / np.sum(PSF**0.7)
    noise = np.random.default_rng(0).standard_normal(truth.shape)
    y = (light + noise).round().clip(0, 255).astype(np.uint8)
    if flaw == "jpeg":
        file = io.BytesIO()
        Image.fromarray(y).save(file, "JPEG", quality=80)
        y = np.asarray(Image.open(file))
    return Convolution(psf, y.shape, boundary), y, truth


@pytest.mark.filterwarnings("ignore::solit_sklearn.MisfitWarning")
@pytest.mark.parametrize("flaw", ["edges", "jpeg", "clipping", "width"])
@pytest.mark.parametrize("rule", RULES)
def test_flawed_photographs(flaw, rule):
    blur, y, truth = flawed_photograph(flaw)
    model = SolitRegularizedRegressor(blur, rule=rule).fit(None, y)
    best = best_error(model, y, truth, np.logspace(-4, 0, 17))
    assert relative(model.coef_, truth) ** 2 < 2 * best**2


@pytest.mark.parametrize("rule", RULES)
def test_smoothing_under_correlated_noise(rule):
    truth = np.cos(5 * np.linspace(0, 1, 600))
    y = truth + 0.15 * signal.lfilter([1], [1, -0.6], np.random.default_rng(1).standard_normal(600))
    model = SolitRegularizedRegressor(np.eye(600), penalty=difference(600, 2), rule=rule)
    with pytest.warns(MisfitWarning):
        model.fit(None, y)
    assert relative(model.coef_, truth) < 1.5 * best_error(model, y, truth, np.logspace(3, 8, 11))


@pytest.mark.parametrize("rule", RULES)
def test_a_measured_kernel_with_noise_of_its_own(rule):
    rng, truth = np.random.default_rng(0), np.eye(500)[[3, 30]].T @ [1, 0.5]
    source, *noises = ndimage.gaussian_filter1d(rng.standard_normal((3, 500)), 1.5, mode="wrap")
    y = Convolution(source, 500) @ truth + noises[0]
    model = SolitRegularizedRegressor(Convolution(source + noises[1], 500), rule=rule)
    with pytest.warns(MisfitWarning):
        model.fit(None, y)
    # No alpha restores the height of the echoes, so the measure is the best one's gain over zero.
    least = min(relative(coef, truth) for coef in model.path())
    assert 1 - relative(model.coef_, truth) > 0.8 * (1 - least) > 0.02
    assert model.coef_.argmax() == 3


@pytest.mark.parametrize("offset", [0, 1])
def test_a_texture_is_not_taken_for_noise(offset):
    rng, T = np.random.default_rng(3), np.tri(250)
    truth = offset + 0.4 * rng.standard_normal(250)
    with pytest.warns(NoiseLevelWarning, match="cannot be told"):
        model = SolitRegularizedRegressor(T).fit(None, T @ truth + rng.normal(0, 0.003, 250))
    assert relative(model.coef_, truth) < 0.02


def test_weights_that_put_the_signal_in_the_middle_of_the_spectrum():
    x = np.linspace(-5, 5, 50)
    T, truth = stats.norm.pdf(x[:, None], x, 0.35) * 0.2, 3000 * stats.norm.pdf(x)
    weights = 1 / np.maximum(T @ truth, 1)
    counts = np.random.default_rng(0).poisson(T @ truth, (40, 50)).T
    model = SolitRegularizedRegressor(T, rule="refined").fit(None, counts, weights)
    errors = np.linalg.norm(model.path() - truth, axis=2)
    assert np.median(errors[np.arange(40), model.best_index_] / errors.min(axis=1)) < 1.2


def test_positive_warns_if_nothing_non_negative_fits():
    y = PHILLIPS.data + 0.01 * np.random.default_rng(0).standard_normal(200)
    model = SolitRegularizedRegressor(PHILLIPS.operator, positive=True).fit(None, y)
    with pytest.warns(MisfitWarning, match="constraint conflicts"):
        model.fit(None, y - 0.1 * PHILLIPS.operator.sum(axis=1))


@pytest.mark.parametrize("gain", [1, 3])
def test_poisson_warns_of_scaled_counts(gain):
    counts = gain * np.random.default_rng(0).poisson(100 * PHILLIPS.data)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        SolitRegularizedRegressor(PHILLIPS.operator, noise="poisson").fit(None, counts)
    assert any("times the variance" in str(each.message) for each in caught) == (gain > 1)


def test_the_matching_covariance_leaves_nothing_to_report():
    covariance = linalg.toeplitz(0.9 ** np.arange(200)) + 0.01 * np.eye(200)
    model = SolitRegularizedRegressor(PHILLIPS.operator, noise=covariance).fit(None, DRIFTING)
    assert model.sigma_ == pytest.approx(0.1, rel=0.2)


def test_misfit_in_short_signals():
    problems = [make_problem(name, 72) for name in PROBLEMS]
    options = {"rules": "refined", "noise_levels": 0.01, "n_draws": 20, "progress": False}
    cells = [run_study(problems, misfit=name, **options) for name in ("low_pass", "edges")]
    assert stats.gmean([cell["median_ratio"] for cell in cells], axis=None) < 1.5


def test_narrow_rings_survive_a_difference_penalty():
    x = np.arange(300.0)
    T = 2 * np.diff(np.sqrt(np.maximum(np.r_[0, x + 0.5] ** 2 - x[:, None] ** 2, 0)))
    rings = sum(np.exp(-0.5 * ((x - centre) / 1.2) ** 2) for centre in range(120, 260, 19))
    truth = 0.5 * np.exp(-((x / 200) ** 2)) + 2 * rings
    counts = np.random.default_rng(0).poisson(T @ truth, (10, 300)).T
    model = SolitRegularizedRegressor(T, rule="refined", penalty=difference(300)).fit(None, counts)
    errors = np.linalg.norm(model.path() - truth, axis=2)
    assert (errors[np.arange(10), model.best_index_] < 1.3 * errors.min(axis=1)).all()


@pytest.mark.parametrize("side", [50, 200])
@pytest.mark.parametrize("noise", [0.01, 0.1])
def test_a_field_of_spikes_is_no_misfit(side, noise):
    rng, disk = np.random.default_rng(0), np.clip(3.5 - np.hypot(*np.ogrid[-3:4, -3:4]), 0, 1)
    blur = Convolution(disk / disk.sum(), (side, side))
    stars = (rng.random(side**2) < 0.01) * rng.random(side**2)
    sigma = noise * np.std(blur @ stars)
    y = blur @ stars + sigma * rng.standard_normal(side**2)
    model = SolitRegularizedRegressor(blur, rule="refined").fit(None, y)
    # For a white truth this is Wiener's filter.
    best = SolitRegularizedRegressor(blur, candidates=[sigma**2 / stars.var()]).fit(None, y)
    assert np.linalg.norm(model.coef_ - stars) < 1.15 * np.linalg.norm(best.coef_ - stars)


def test_unknown_edges_are_not_blamed_for_hum():
    blur = Convolution(np.ones(3), 300, "unknown")
    y = blur @ np.sin(np.linspace(0, 5, 302)) + 0.1 * np.random.default_rng(0).standard_normal(300)
    model = SolitRegularizedRegressor(blur, rule="refined", penalty=difference(302, 2))
    with pytest.warns(MisfitWarning, match="inexact psf") as caught:
        model.fit(None, y + 0.3 * np.sin(0.9 * np.arange(300)))
    assert "boundary=" not in str(caught[0].message)
