"""The quality of ``penalty="adaptive"`` where the truth is a real photograph or a real series."""

import numpy as np
import pytest
from matplotlib import cbook
from scipy import signal
from sklearn.datasets import load_sample_image

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn.operators import Convolution


def decibels_gained(scene, psf, noise):
    """Over the plain fit."""
    y = signal.convolve(scene, psf / psf.sum(), "valid")
    y += noise * np.random.default_rng(0).standard_normal(y.shape)
    blur = Convolution(psf / psf.sum(), y.shape, "unknown")
    fits = (SolitRegularizedRegressor(blur, rule="refined", penalty=p) for p in (None, "adaptive"))
    plain, own = (np.mean((m.fit(None, y).solution_ - scene[blur.window]) ** 2) for m in fits)
    return 10 * np.log10(plain / own)


@pytest.mark.parametrize(
    ("name", "top", "left", "least"), [("china.jpg", 120, 90, 0.45), ("flower.jpg", 130, 220, 1.3)]
)
def test_a_photograph(name, top, left, least):
    scene = load_sample_image(name)[top : top + 128, left : left + 128].mean(axis=2) / 255
    assert decibels_gained(scene, np.outer(np.hanning(7), np.hanning(7)), 0.01) > least


@pytest.mark.parametrize(("length", "least"), [(300, 4.5), (4000, 3.4)])
def test_a_neurons_membrane_potential(length, least):
    trace = np.fromfile(cbook.get_sample_data("membrane.dat", asfileobj=False), np.float32)
    assert decibels_gained(trace[1400 : 1400 + length], np.hanning(11), 0.005) > least
