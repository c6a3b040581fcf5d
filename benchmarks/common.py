"""Timing, tables and inputs that the benchmarks share."""

import importlib
import time
import tracemalloc

import numpy as np
from scipy import ndimage
from skimage import color, data, util

PHOTOGRAPHS = ["camera", "astronaut", "coffee", "chelsea", "coins", "moon", "rocket", "brick"]


def import_peer(name):
    """Return the module `name`; if it cannot be imported, print the reason and return None."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        print(f"\nSkipping {name}, which cannot be imported: {error}", flush=True)
        return None


def median_times(*functions, repeats=5):
    """Median seconds for each function. They take turns, so that drift hits all alike."""
    times = np.empty((repeats, len(functions)))
    for repeat in range(repeats):
        for column, function in enumerate(functions):
            # NumPy's and SciPy's BLAS threads spin for a while after use, slowing the other's.
            time.sleep(0.15)
            start = time.perf_counter()
            function()
            times[repeat, column] = time.perf_counter() - start
    return np.median(times, axis=0)


def peak_bytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def row(*cells):
    """Print one row of a Markdown table."""
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def header(*titles):
    print()
    row(*titles)
    row(*["---"] * len(titles))


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def summary(ratios):
    return f"{geometric_mean(ratios):.2f} (worst {max(ratios):.3g})"


def best_errors(problem, Y, intercept=False):
    """Each row's smallest Tikhonov error, by brute force."""
    T = problem.operator
    if intercept:
        T, Y = T - T.mean(axis=0), Y - Y.mean(axis=1, keepdims=True)
    left, singular, right = np.linalg.svd(T, full_matrices=False)
    gains = singular / (singular**2 + singular[0] ** 2 * np.logspace(-18, 2, 401)[:, None])
    truth = right @ problem.truth
    unseen = np.sum((problem.truth - truth @ right) ** 2)
    return unseen + np.array([((gains * b - truth) ** 2).sum(axis=1).min() for b in Y @ left])


def gaussian_psf(width):
    """A normalized 2-D Gaussian, cut off at four standard deviations."""
    profile = np.exp(-0.5 * (np.arange(-int(4 * width), int(4 * width) + 1) / width) ** 2)
    return np.outer(profile, profile) / profile.sum() ** 2


def disk_psf(radius):
    """A defocused lens: the share of each pixel that a disk covers."""
    size = 2 * int(radius + 1) + 1
    fine = (np.arange(8 * size) + 0.5) / 8 - size / 2
    psf = (np.hypot.outer(fine, fine) < radius).reshape(size, 8, size, 8).mean(axis=(1, 3))
    return psf / psf.sum()


def shake_psf(size, rng):
    """A shaken camera: the trace of a smooth random walk, centred on its mean."""
    steps = ndimage.gaussian_filter1d(rng.standard_normal((2, 600)), 25)
    trace = steps.cumsum(axis=1)
    trace -= trace.mean(axis=1, keepdims=True)
    trace *= (size / 2 - 1.5) / abs(trace).max()
    psf = np.histogram2d(*trace, bins=size, range=[[-size / 2, size / 2]] * 2)[0]
    psf = ndimage.gaussian_filter(psf, 0.5)
    return psf / psf.sum()


def photograph(name):
    """One of scikit-image's photographs, in grey from 0 to 1."""
    image = util.img_as_float(getattr(data, name)())
    return color.rgb2gray(image) if image.ndim == 3 else image


def add_noise(exact, level, rng):
    """Add white noise, at `level` times the root mean square of the data."""
    return exact + level * np.sqrt(np.mean(exact**2)) * rng.standard_normal(exact.shape)


def run_sections(sections, arguments):
    """Run the functions named in `arguments`, or all."""
    by_name = {section.__name__: section for section in sections}
    for name in arguments or by_name:
        by_name[name]()
