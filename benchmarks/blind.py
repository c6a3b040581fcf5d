"""A kernel that is found, beside the true one.

Usage: python benchmarks/blind.py [photographs series speed]
"""

import sys
import warnings
from functools import partial

import numpy as np
from common import PHOTOGRAPHS, header, median_times, photograph, row, run_sections
from scipy import signal

from solit_sklearn import OperatorSearch, SolitRegularizedRegressor, deconvolve
from solit_sklearn.operators import Convolution, disc_psf, gaussian_psf, streak_psf

BLURS = {
    "gaussian": [gaussian_psf(1.3), gaussian_psf(2.5)],
    "disc": [disc_psf(3), disc_psf(5.5)],
    "streak": [streak_psf(9, 25), streak_psf(17, 112)],
}


def photographs(crop=np.s_[-290:-10, -290:-10]):
    rng = np.random.default_rng(0)
    header("blur", "fits", "dB lost to the true kernel", "at worst", "warn")
    for family, kernels in {**BLURS, "none, searched as gaussian": [np.ones((1, 1))]}.items():
        losses = []
        warned = 0
        for index, name in enumerate(PHOTOGRAPHS):
            scene = photograph(name)[crop]
            for size, psf in enumerate(kernels):
                y = signal.fftconvolve(scene, psf, "valid")
                y += [0.003, 0.015][(index + size) % 2] * rng.standard_normal(y.shape)
                truth = scene[Convolution(psf, y.shape, "unknown").window]
                found, search = deconvolve(y, family.split()[-1], return_model=True)
                known = deconvolve(y, psf) if psf.size > 1 else y
                losses.append(20 * np.log10(np.std(found - truth) / np.std(known - truth)))
                warned += any("mildest" in each for each in search.summary().warnings)
        row(family, len(losses), f"{np.mean(losses):.2f}", f"{max(losses):.2f}", warned)


def line_shape(size, value):
    return Convolution(gaussian_psf(value, 1), size, "reflect")


def lag(size, value):
    return Convolution(np.exp(-np.arange(400) / value) / value, size, "zero", origin=0)


def spikes(rng, size):
    return rng.exponential(size=size) * (rng.random(size) < 0.03)


def steps(rng, size):
    return np.cumsum(rng.standard_normal(size) * (rng.random(size) < 0.03))


def broad_peaks(rng, size):
    return signal.fftconvolve(spikes(rng, size), gaussian_psf(4, 1), "same")


def series():
    rng = np.random.default_rng(1)
    header("kernel", "truth", "within 10%, of 20", "warn", "neither")
    cases = [(line_shape, spikes), (line_shape, broad_peaks), (line_shape, steps)]
    for make, draw in [*cases, (lag, steps), (lag, spikes)]:
        outcomes = []
        for _ in range(20):
            size, value = int(rng.integers(500, 4000)), rng.uniform(2, 6)
            y = make(size, value) @ draw(rng, size)
            y += 10 ** rng.uniform(-2.7, -1.5) * y.std() * rng.standard_normal(size)
            model = SolitRegularizedRegressor(rule="refined")
            search = OperatorSearch(model, partial(make, size), {"value": (0.5, 20)}).fit(None, y)
            is_near = abs(search.best_params_["value"] / value - 1) < 0.1
            warned = any("mildest" in each for each in search.summary().warnings)
            outcomes.append([is_near, warned, not (is_near or warned)])
        row(make.__name__, draw.__name__, *np.sum(outcomes, axis=0))


def speed():
    header("pixels", "blur", 'the search over one "adaptive" fit')
    for size in 512, 1024:
        scene = np.pad(photograph("camera"), (0, 600), "symmetric")[:size, :size]
        for family, (psf, _) in BLURS.items():
            y = signal.fftconvolve(scene, psf, "valid")
            y += 0.005 * np.random.default_rng(2).standard_normal(y.shape)
            both, fit = median_times(*(partial(deconvolve, y, k) for k in (family, psf)), repeats=1)
            row(size, family, both / fit - 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections([photographs, series, speed], sys.argv[1:])
