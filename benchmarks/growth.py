"""Time against size: no problem should take much longer than a larger one of its kind.

Usage: python benchmarks/growth.py [series images stacks]

Each cell is the CPU seconds of one fit with rule="refined". A "*" marks one that took over twice as
long as a larger problem plus a second, and a "+" a positive fit that took over ten times as long as
the free one and over two seconds.
"""

import sys
import time
import warnings
from itertools import product

import numpy as np
from common import gaussian_psf, header, photograph, row, run_sections
from scipy import ndimage

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn.operators import Convolution

PENALTIES = "auto", "adaptive", "tv"


def seconds(psf, scene, penalty, gaps, positive):
    rng = np.random.default_rng(scene.size)
    blur = Convolution(psf, np.subtract(scene.shape, psf.shape) + 1, "unknown")
    y = (blur @ scene.ravel() + 0.01 * rng.standard_normal(blur.shape[0])).reshape(
        blur.output_shape
    )
    weights = 1.0 * (rng.random(y.shape) > 0.1) if gaps else None
    model = SolitRegularizedRegressor(blur, rule="refined", penalty=penalty, positive=positive)
    start = time.process_time()
    model.fit(None, y, sample_weight=weights)
    return time.process_time() - start


def sweep(psf, scenes):
    shapes = (np.subtract(scene.shape, psf.shape) + 1 for scene in scenes)
    header("penalty", "gaps", "positive", *(" x ".join(map(str, shape)) for shape in shapes))
    for penalty, gaps in product(PENALTIES, (False, True)):
        free = None
        for positive in False, True:
            times = np.array([seconds(psf, scene, penalty, gaps, positive) for scene in scenes])
            free = times if free is None else free
            is_slow = times > 2 * np.minimum.accumulate(times[::-1])[::-1] + 1
            is_costly = times > np.maximum(10 * free, 2)
            cells = zip(times, is_slow, is_costly, strict=True)
            marked = (f"{t:.2f}{'*' * int(slow)}{'+' * int(costly)}" for t, slow, costly in cells)
            row(f'`"{penalty}"`', *("yes" if flag else "no" for flag in (gaps, positive)), *marked)


def series(sizes=(200, 500, 1000, 1800, 3000, 6000, 20_000)):
    """Steps of random lengths, of which half are at zero."""
    rng, psf = np.random.default_rng(0), np.exp(-(np.arange(-12, 13) ** 2) / 18)
    levels = np.maximum(rng.standard_normal(max(sizes)), 0)
    signal = levels[np.cumsum(rng.random(max(sizes) + 24) < 0.03)]
    sweep(psf / psf.sum(), [signal[: size + 24] for size in sizes])


def images(sides=(24, 32, 40, 64, 100, 128, 256)):
    """Parts of a photograph whose shadows are black."""
    psf, scene = gaussian_psf(1.0), np.maximum(photograph("camera") - 0.2, 0)[80:, 180:]
    sweep(psf, [scene[: side + len(psf) - 1, : side + len(psf) - 1] for side in sides])


def stacks(shapes=((6, 12, 12), (8, 16, 16), (12, 28, 28), (24, 48, 48))):
    """Cells with sharp outlines, under a kernel that is longest along the depth."""
    z, v, u = np.ogrid[-3:4, -2:3, -2:3]
    psf = np.exp(-(z**2) / 4.5 - (u**2 + v**2) / 2)
    noise = np.random.default_rng(0).standard_normal(np.add(shapes[-1], psf.shape))
    cells = 1.0 * (ndimage.gaussian_filter(noise, 2) > 0.02)
    sweep(psf / psf.sum(), [cells[tuple(map(slice, np.add(s, psf.shape) - 1))] for s in shapes])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections([series, images, stacks], sys.argv[1:])
