"""Inputs on which an approximate spectrum or an unconverged solve would give a useless result."""

import warnings

import numpy as np
import pytest
from helpers import each_value
from scipy import fft, signal, sparse
from sklearn.datasets import load_sample_image
from sklearn.exceptions import ConvergenceWarning

from solit_sklearn import NarrowGridWarning, SolitRegularizedRegressor, deconvolve
from solit_sklearn.operators import Convolution, difference, disc_psf, gaussian_psf
from solit_sklearn.operators._convolution import period_of

SCENE = load_sample_image("china.jpg").mean(axis=2) / 255
PSF = gaussian_psf(2.0)


def blur_scene(side, sigma):
    scene = SCENE[150 : 166 + side, 150 : 166 + side]
    noise = sigma * np.random.default_rng(0).standard_normal((side, side))
    return scene[8:-8, 8:-8], signal.fftconvolve(scene, PSF, "valid") + noise


@pytest.mark.parametrize(
    ("side", "sigma", "is_given"),
    [(60, 0, False), (154, 0, False), (60, 1e-8, False), (100, 1e-8, True), (100, 1e-5, True)],
)
def test_an_image_with_little_noise_is_improved(side, sigma, is_given):
    truth, blurred = blur_scene(side, sigma)
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", ConvergenceWarning)
        restored = deconvolve(blurred, PSF, sigma=sigma if is_given else None)
    assert np.mean((restored - truth) ** 2) < 0.9 * np.mean((blurred - truth) ** 2)


@pytest.mark.filterwarnings("ignore::solit_sklearn.NoiseLevelWarning")
def test_a_bright_image_with_sparse_detail_keeps_its_smooth_prior():
    scene = SCENE[:165, 470:635]
    psf = disc_psf(4)
    margin = len(psf) // 2
    truth = scene[margin:-margin, margin:-margin]
    noise = 1e-4 * np.random.default_rng(0).standard_normal(truth.shape)
    blurred = signal.fftconvolve(scene, psf, "valid") + noise
    assert np.mean((deconvolve(blurred, psf) - truth) ** 2) < np.mean((blurred - truth) ** 2)


@each_value(offset=[0, 100])
@pytest.mark.filterwarnings("ignore:sigma cannot be told")
def test_a_noise_free_series_is_improved(offset):
    series = offset + np.random.default_rng(0).standard_normal(900).cumsum()
    psf = gaussian_psf(1.5, ndim=1)
    blurred = np.convolve(series, psf, "valid")
    truth = series[len(psf) // 2 : -(len(psf) // 2)]
    restored = deconvolve(blurred, psf)
    assert np.mean((restored - truth) ** 2) < 0.9 * np.mean((blurred - truth) ** 2)


def test_the_summary_reports_a_limit_on_alpha():
    _, blurred = blur_scene(60, 1e-8)
    _, model = deconvolve(blurred, PSF, sigma=1e-8, return_model=True)
    assert model.summary().is_solver_limited
    assert model.sigma_ == pytest.approx(1e-8)


def test_alpha_is_increased_until_the_solve_converges():
    _, blurred = blur_scene(50, 0.01)
    T = Convolution(PSF, blurred.shape, "unknown")
    model = SolitRegularizedRegressor(T, rule="refined", penalty=difference(T.input_shape))
    unlimited_alpha = model.fit(None, blurred).alpha_
    with pytest.warns(NarrowGridWarning, match="max_iter=15"):
        model.set_params(max_iter=15).fit(None, blurred)
    assert model.alpha_ > 5 * unlimited_alpha
    exact = model.set_params(max_iter=None, candidates=model.alpha_)
    limited_solution = model.solution_
    assert abs(exact.fit(None, blurred).solution_ - limited_solution).max() < 0.02


@each_value(n_samples=[150, 900], offset=[0, 100])
def test_scattered_samples_of_a_surface_are_interpolated(n_samples, offset):
    rng = np.random.default_rng(0)
    decay = (3 + np.hypot(*np.ogrid[:50, :45])) ** -3.5
    truth = fft.idctn(decay * rng.standard_normal(decay.shape))
    truth = truth / truth.std() + offset
    indices = rng.choice(truth.size, n_samples, replace=False)
    y = truth.ravel()[indices] + 0.1 * rng.standard_normal(n_samples)
    mask = sparse.eye_array(truth.size, format="csr")[indices]
    model = SolitRegularizedRegressor(mask, rule="refined", penalty="auto", structure=truth.shape)
    model.fit(None, y)
    assert np.sqrt(np.mean((model.solution_ - truth) ** 2)) < 0.15
    assert model.sigma_ == pytest.approx(0.1, rel=0.5)


@each_value(boundary=["periodic", "reflect", "zero"])
def test_zero_padding_does_not_change_a_convolution(boundary):
    psf = np.random.default_rng(0).random((5, 3))
    small, padded = (Convolution(k, (40, 40), boundary) for k in (psf, np.pad(psf, 17)))
    image = SCENE[:40, :40].ravel()
    assert period_of(padded) == period_of(small)
    np.testing.assert_allclose(padded @ image, small @ image)
    np.testing.assert_allclose(image @ padded, image @ small)


def test_deconvolve_ignores_zero_padding():
    _, blurred = blur_scene(50, 0.01)
    psf = PSF[1:-1, 1:-1]
    restored, model = deconvolve(blurred, np.pad(psf, (18, 17)), return_model=True)
    assert model.operator.psf.shape == psf.shape
    np.testing.assert_allclose(restored, deconvolve(blurred, psf), atol=1e-6)
