"""Images under ``penalty="adaptive"``: precision, bright points, bars, counts, noise and size."""

from functools import partial

import numpy as np
import pytest
from helpers import each_value, relative, shaken_psf
from scipy import ndimage, signal
from scipy.sparse.linalg import aslinearoperator, cg
from sklearn.datasets import load_sample_image

from solit_sklearn import MisfitWarning, SolitRegularizedRegressor, _memory
from solit_sklearn._linalg.iterative import _tikhonov
from solit_sklearn.operators import Convolution, difference

Model = partial(SolitRegularizedRegressor, rule="refined", penalty="adaptive")
PSF = np.outer(np.hanning(9), np.hanning(9)) / 16
PHOTOGRAPH = load_sample_image("flower.jpg")[130:300, 220:390].mean(axis=2) / 255


def observed(scene, psf=PSF, sigma=0.01):
    y = signal.convolve(scene, psf, "valid")
    noise = sigma * np.random.default_rng(0).standard_normal(y.shape)
    return Convolution(psf, y.shape, "unknown"), y + noise


@pytest.mark.parametrize("unit", [1, 1e-20, 1e20])
def test_a_large_result_is_the_minimizer_to_within_the_noise_in_any_units(unit, monkeypatch):
    blur, y = observed(PHOTOGRAPH)
    model = Model(blur).fit(None, unit * y)
    assert model.coef_.dtype == np.float64
    monkeypatch.setattr(_tikhonov, "_MAX_FLOAT32_ERROR", 0)
    assert relative(model.solution_ / unit, Model(blur).fit(None, y).solution_) < 2e-3
    L = aslinearoperator(np.sqrt(model.alpha_) * model.penalty_)
    exact = cg(blur.T @ blur + L.T @ L, blur.T @ y.ravel(), model.coef_ / unit, rtol=1e-6)[0]
    missed = (model.coef_ / unit - exact).reshape(PHOTOGRAPH.shape)[blur.window]
    assert missed.std() < 0.2 * np.std(model.solution_ / unit - PHOTOGRAPH[blur.window])


@pytest.mark.parametrize(
    ("name", "sigma", "gain"), [("china.jpg", 0.003, 0.95), ("flower.jpg", 0.02, -0.3)]
)
def test_the_priors_strength_suits_photographs(name, sigma, gain):
    """`gain` is 0.2 dB under today's. A prior of three times or a third the strength misses it."""
    scene = load_sample_image(name)[130:250, 220:340].mean(axis=2) / 255
    blur, y = observed(scene, shaken_psf(), sigma)
    fits = (Model(blur, penalty=each).fit(None, y) for each in ("auto", "adaptive"))
    even, adapted = (relative(fit.solution_, scene[blur.window]) for fit in fits)
    assert 20 * np.log10(even / adapted) > gain


def test_a_bright_point_leaves_the_rest_alone():
    scene = PHOTOGRAPH[:72, :72].copy()
    scene[14, 14] += 3000
    blur, y = observed(scene)
    far = np.s_[30:, 30:]
    truth = scene[blur.window][far]
    assert relative(Model(blur).fit(None, y).solution_[far], truth) < 1.2 * relative(y[far], truth)
    with pytest.warns(MisfitWarning, match="bright points"):
        Model(blur, penalty="auto").fit(None, y)


def test_black_bars_are_warned_of_and_may_be_masked():
    blur, y = observed(PHOTOGRAPH[40:96, 40:104])
    y[:8] = 0
    with pytest.warns(MisfitWarning) as caught:
        Model(blur, penalty="auto").fit(None, y)
    assert "constant bar" in str(caught[-1].message)
    masked = Model(blur, penalty="auto").fit(None, y, 1.0 * (y != 0))
    truth = PHOTOGRAPH[40:96, 40:104][blur.window][8:]
    assert relative(masked.solution_[8:], truth) < 0.9 * relative(y[8:], truth)


@each_value(sigma=[0.03, 0.1], offset=[0, -0.3])
def test_denoising_is_level_with_total_variation_or_ahead(sigma, offset):
    truth = PHOTOGRAPH[:96, :96] + offset
    same, y = observed(truth, np.ones((1, 1)), sigma)
    own, tv = (Model(same, penalty=name).fit(None, y) for name in ("adaptive", "tv"))
    assert relative(own.solution_, truth) < 1.03 * relative(tv.solution_, truth)
    assert own.sigma_ == pytest.approx(sigma, rel=0.15)


@pytest.mark.filterwarnings("ignore::solit_sklearn.NoiseLevelWarning")
@pytest.mark.parametrize("penalty", [None, "auto", "adaptive"])
def test_clustered_counts_do_no_worse_as_counts(penalty):
    rng = np.random.default_rng(0)
    truth = ndimage.gaussian_filter(2000.0 * (rng.random((56, 56)) < 0.004), 1)
    blur, light = observed(truth, sigma=0)
    y = 3 * rng.poisson(light.clip(0) / 3)
    fits = (Model(blur, penalty=penalty, noise=each).fit(None, y) for each in ("poisson", "white"))
    as_counts, default = (relative(fit.solution_, truth[blur.window]) for fit in fits)
    assert as_counts < 1.1 * default


@pytest.mark.slow
def test_a_list_of_penalties_takes_unknown_edges_at_any_size():
    truth = np.sin(np.arange(2504) / 30)
    blur, y = observed(truth, np.array([0.1, 0.2, 0.4, 0.2, 0.1]))
    model = Model(blur, penalty=[difference(2504), difference(2504, 2)]).fit(None, y)
    assert relative(model.coef_, truth) < 0.01


def test_a_small_complex_image_is_not_factorized():
    truth = PHOTOGRAPH[:128:4, :128:4] * np.exp(1j * np.arange(32) / 20)
    blur = Convolution(PSF[1:-1:2, 1:-1:2] * 4, truth.shape)
    y = blur @ truth.ravel() + 0.01 * np.random.default_rng(0).standard_normal((1024, 2)) @ [1, 1j]
    model = Model(blur, penalty="auto").fit(None, y)
    assert model.solver_ in ("cg", "krylov")
    assert relative(model.solution_, truth) < relative(y, truth.ravel())


def test_an_image_that_cannot_fit_in_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(_memory, "_room", lambda: 1e8)
    with pytest.raises(ValueError, match=r"needs about 0\.3 GB.*tiles"):
        Model(Convolution(PSF, (1000, 1000), "unknown")).fit(None, np.ones((1000, 1000)))
