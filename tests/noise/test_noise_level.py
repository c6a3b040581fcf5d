import numpy as np
import pytest
from helpers import ill_posed, relative
from scipy import linalg
from sklearn.datasets import load_sample_image

from solit_sklearn import MisfitWarning, NoiseLevelWarning, SolitRegularizedRegressor
from solit_sklearn.experiments import PROBLEMS, make_problem, run_study
from solit_sklearn.noise import _signal_model
from solit_sklearn.operators import Convolution


@pytest.mark.parametrize("shape", [(200, 200), (400, 100), (150, 400)])
@pytest.mark.parametrize("condition", [1e4, 1e8, 1e14])
def test_sigma_is_recovered(shape, condition):
    X, _, truth, sigma = ill_posed(*shape, condition)
    y = (X @ truth)[:, None] + sigma * np.random.default_rng(5).standard_normal((len(X), 40))
    model = SolitRegularizedRegressor(X).fit(None, y)
    assert np.median(abs(model.sigma_ / sigma - 1)) < 0.1


@pytest.mark.filterwarnings("ignore::solit_sklearn.NoiseLevelWarning")
@pytest.mark.parametrize("size", [40, 6000])
@pytest.mark.parametrize("noise", [1e-5, 1e-2, 3.0])
def test_skipping_implausible_models_changes_nothing(size, noise, monkeypatch):
    rng, blur = np.random.default_rng(0), Convolution(np.ones(5) / 5, size)
    y = blur @ rng.standard_normal(size).cumsum() + noise * rng.standard_normal(size)

    def fit():
        model = SolitRegularizedRegressor(blur, rule="refined").fit(None, y)
        return model.sigma_, model.alpha_

    pruned = fit()
    monkeypatch.setattr(_signal_model, "_STRIDE", 1)  # every row is computed
    assert fit() == pytest.approx(pruned, rel=1e-12)


def test_many_residual_dimensions_give_the_textbook_estimate():
    X, y, *_ = ill_posed(100, 5, 10)
    residual = np.linalg.lstsq(np.c_[X, np.ones(100)], y)[1][0]
    assert SolitRegularizedRegressor().fit(X, y).sigma_ == pytest.approx(np.sqrt(residual / 94))


@pytest.mark.parametrize("shape", [(100, 300), (150, 20)])
def test_copied_rows_are_no_evidence_about_sigma(shape):
    X, y, *_ = ill_posed(*shape)
    once = SolitRegularizedRegressor().fit(X, y, sample_weight=np.full(len(y), 3))
    thrice = SolitRegularizedRegressor().fit(np.tile(X, (3, 1)), np.tile(y, 3))
    assert thrice.sigma_ == pytest.approx(once.sigma_)
    assert relative(thrice.coef_, once.coef_) < 1e-8


def test_true_replicates_with_chance_ties_are_evidence():
    rng = np.random.default_rng(0)
    X = rng.integers(0, 2, (2000, 3))
    y = X @ [1, 2, 3] + rng.choice([-1, 1], 2000)
    assert SolitRegularizedRegressor().fit(X, y).sigma_ == pytest.approx(1, rel=0.02)


def test_unidentifiable_sigma_warns():
    y = np.random.default_rng(0).standard_normal(50)
    with pytest.warns(NoiseLevelWarning, match="Pass sigma"):
        model = SolitRegularizedRegressor(np.eye(50)).fit(None, y)
    assert relative(model.coef_, y) < 1e-9


def nearly_well_posed():
    problem = make_problem("abel", 256)
    sigma = 1e-4 * np.sqrt(np.mean(problem.data**2))
    noise = np.random.default_rng(0).standard_normal(256)
    return problem, noise, sigma


@pytest.mark.parametrize("spread", [1, 10])
def test_ordered_samples_reveal_sigma_when_the_spectrum_cannot(spread):
    problem, noise, sigma = nearly_well_posed()
    weights = np.geomspace(1, spread, 256)
    y = problem.data + sigma * noise / np.sqrt(weights)
    model = SolitRegularizedRegressor(problem.operator).fit(None, y, weights)
    assert model.sigma_ == pytest.approx(sigma, rel=0.2)


def test_shuffled_samples_warn_and_still_reconstruct():
    problem, noise, sigma = nearly_well_posed()
    order = np.random.default_rng(1).permutation(256)
    model = SolitRegularizedRegressor(problem.operator[order])
    with pytest.warns(NoiseLevelWarning):
        model.fit(None, problem.data[order] + sigma * noise)
    assert relative(model.coef_, problem.truth) < 0.01


def test_sorting_by_the_target_is_not_smoothness():
    X, y, _, sigma = ill_posed(100, 100, 30, noise=0.5)
    order = np.argsort(y)
    model = SolitRegularizedRegressor(fit_intercept=False).fit(X[order], y[order])
    assert model.sigma_ == pytest.approx(sigma, rel=0.3)


def test_heteroscedastic_noise_does_not_mislead_the_differences():
    problem = make_problem("phillips", 256)
    sizes = 1e-3 * np.geomspace(1, 30, 256)[:, None]
    y = problem.data[:, None] + sizes * np.random.default_rng(0).standard_normal((256, 100))
    with pytest.warns(MisfitWarning, match="some stretches"):
        model = SolitRegularizedRegressor(problem.operator).fit(None, y)
    assert model.sigma_.min() > 0.7 * np.sqrt(np.mean(sizes**2))


def test_sigma_in_a_photograph_that_the_model_fits_badly():
    photo = load_sample_image("china.jpg").mean(axis=2) / 255
    shake = Convolution(np.eye(15) / 15, photo.shape)
    y = shake @ photo.ravel() + np.random.default_rng(0).normal(0, 0.005, photo.size)
    assert SolitRegularizedRegressor(shake).fit(None, y).sigma_ == pytest.approx(0.005, rel=0.05)


def test_a_few_large_samples_are_not_smoothness():
    rows = np.sort(np.random.default_rng(0).choice(256, 100, replace=False))
    T = linalg.dft(256, scale="sqrtn")[rows]
    with pytest.warns(NoiseLevelWarning, match="cannot be told"):
        SolitRegularizedRegressor(T).fit(None, T[:, 80:150].sum(axis=1))


def test_far_too_small_a_sigma_warns():
    X, y, _, sigma = ill_posed(condition=1e10)
    SolitRegularizedRegressor(sigma=0.8 * sigma).fit(X, y)
    with pytest.warns(NoiseLevelWarning, match="times as noisy"):
        SolitRegularizedRegressor(sigma=sigma**2).fit(X, y)


def test_the_wrong_boundary_warns_and_a_white_signal_does_not():
    rng, profile = np.random.default_rng(0), np.exp(-0.125 * np.arange(-6, 7) ** 2)
    photo = load_sample_image("flower.jpg")[100:300, 200:456, 0].astype(float)
    psf = np.outer(profile, profile) / profile.sum() ** 2
    right, wrong = (Convolution(psf, photo.shape, ends) for ends in ("reflect", "periodic"))
    y = right @ photo.ravel() + rng.normal(0, 2, photo.size)
    assert relative(SolitRegularizedRegressor(right).fit(None, y).coef_, photo) < 0.07
    with pytest.warns(NoiseLevelWarning, match="boundary="):
        SolitRegularizedRegressor(wrong).fit(None, y)
    SolitRegularizedRegressor(wrong, sigma=1e-12).fit(None, wrong @ rng.standard_normal(photo.size))


@pytest.mark.parametrize("size", [28, 32])
def test_short_signals_seldom_warn(size):
    problems = [make_problem(name, size) for name in PROBLEMS]
    study = run_study(problems, rules="refined", n_draws=30, progress=False)
    assert study["share_warned"].mean() < 0.07
