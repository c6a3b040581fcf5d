"""Autocorrelated noise, larger in slow modes than in fast ones, in a defocused photograph."""

import io

import numpy as np
import pytest
from PIL import Image
from sklearn.datasets import load_sample_image

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn.operators import Convolution, difference

DISK = np.hypot(*np.ogrid[-5:6, -5:6]) <= 5
BLUR = Convolution(DISK / DISK.sum(), (250, 250), "unknown")
SCENE = load_sample_image("flower.jpg")[80:340, 180:440, 1].astype(float)
LIGHT = (BLUR @ SCENE.ravel()).reshape(250, 250)
NOISE = np.random.default_rng(0).standard_normal((250, 250))


@pytest.mark.parametrize("penalty", ["auto", difference(SCENE.shape)], ids=["auto", "given"])
def test_a_jpeg_is_restored_nearly_as_well_as_by_the_best_alpha(penalty):
    stored = io.BytesIO()
    Image.fromarray((LIGHT + 2 * NOISE).round().clip(0, 255).astype(np.uint8)).save(stored, "JPEG")
    photo = np.array(Image.open(stored))

    def error(model):
        return np.mean((model.fit(None, photo).solution_ - SCENE[BLUR.window]) ** 2)

    chosen = error(model := SolitRegularizedRegressor(BLUR, rule="refined", penalty=penalty))
    others = (
        SolitRegularizedRegressor(BLUR, penalty=model.penalty_, candidates=[factor * model.alpha_])
        for factor in (0.3, 3, 10, 30)
    )
    assert chosen < 1.25 * min(map(error, others))


@pytest.mark.parametrize("sigma", [0.1, 1, 5])
def test_white_noise_is_not_taken_for_more(sigma):
    model = SolitRegularizedRegressor(BLUR, rule="refined", penalty="auto")
    assert model.fit(None, LIGHT + sigma * NOISE).sigma_ == pytest.approx(sigma, rel=0.2)
