"""Deblurring and denoising beside scikit-image, and beside the bm3d package if it is installed.

Usage: python benchmarks/images.py [deblurring wrong_kernels denoising counts speed]

The crops, kernels and seeds are not those on which the constants were chosen.
"""

import importlib.util
import sys
import warnings
from collections import defaultdict
from functools import partial

import numpy as np
from common import (
    PHOTOGRAPHS,
    disk_psf,
    gaussian_psf,
    header,
    median_times,
    peak_bytes,
    photograph,
    row,
    run_sections,
    shake_psf,
)
from priors import inexact
from scipy import ndimage, signal
from skimage import restoration

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn.operators import Convolution, difference

bm3d = importlib.import_module("bm3d") if importlib.util.find_spec("bm3d") else None
vars(np)["trapz"] = np.trapezoid  # bm3d's deblurring still calls it by its old name


def ours(y, psf, sigma=None, penalty="adaptive", **options):
    """Sigma is for the peers: ours is never told it."""
    blur = Convolution(psf, y.shape, "unknown")
    penalty = difference(y.shape) if penalty == "first" else penalty
    model = SolitRegularizedRegressor(blur, rule="refined", penalty=penalty, **options)
    return model.fit(None, y).solution_


def padded(restore):
    """The peers know nothing of edges, so they get a mirrored margin."""
    return lambda y, psf, sigma: restore(np.pad(y, 32, "symmetric"), psf, sigma)[32:-32, 32:-32]


def compare(title, cases, peers):
    """Each method's PSNR, and how far "adaptive" is ahead of it."""
    scores = defaultdict(list)
    for truth, y, psf, sigma in cases:
        for name, restore in {'`"adaptive"`': ours, **peers}.items():
            scores[name].append(-10 * np.log10(np.mean((restore(y, psf, sigma) - truth) ** 2)))
    own = np.array(scores['`"adaptive"`'])
    header(f"{title} ({len(own)})", "mean PSNR, dB", '`"adaptive"` ahead by, dB', "at worst")
    for name, values in scores.items():
        row(name, f"{np.mean(values):.1f}", *(f"{f(own - values):+.1f}" for f in (np.mean, min)))


def blurred(rng, flaw=None):
    for index, name in enumerate(PHOTOGRAPHS):
        scene = photograph(name)[-230:-20, 40:250]
        kernels = gaussian_psf(1.2), disk_psf(3.5), shake_psf(19, rng)
        for psf in [kernels[index % 3]] if flaw else kernels:
            light = signal.fftconvolve(scene, psf, "valid")
            sigma = rng.choice([0.003, 0.01, 0.02])
            y = light + sigma * rng.standard_normal(light.shape)
            truth = scene[Convolution(psf, y.shape, "unknown").window]
            yield truth, y, inexact(psf, rng)[flaw] if flaw else psf, sigma


def deblurring():
    lucy = partial(restoration.richardson_lucy, num_iter=30)
    peers = {
        '`"auto"`': partial(ours, penalty="auto"),
        '`"tv"`': partial(ours, penalty="tv"),
        "Richardson-Lucy, 30 steps": padded(lambda y, psf, _: lucy(y.clip(0), psf)),
        "`unsupervised_wiener`": padded(
            lambda y, psf, _: restoration.unsupervised_wiener(y, psf, rng=0)[0]
        ),
    }
    if bm3d:
        peers["BM3D, told sigma"] = padded(lambda y, psf, s: bm3d.bm3d_deblurring(y, s, psf))
    compare("deblurring", blurred(np.random.default_rng(5)), peers)


def wrong_kernels():
    rng = np.random.default_rng(6)
    cases = [case for flaw in inexact(disk_psf(2), rng) for case in blurred(rng, flaw)]
    compare("a slightly wrong kernel", cases, {"first differences": partial(ours, penalty="first")})


def denoising():
    rng = np.random.default_rng(7)
    scenes = [photograph(name)[-220:-20, 40:240] for name in PHOTOGRAPHS]
    cases = [
        (scene, scene + sigma * rng.standard_normal(scene.shape), np.ones((1, 1)), sigma)
        for scene in scenes
        for sigma in (0.03, 0.1)
    ]
    peers = {
        '`"tv"`': partial(ours, penalty="tv"),
        "`denoise_tv_chambolle`, told sigma": lambda y, _, sigma: restoration.denoise_tv_chambolle(
            y, 0.8 * sigma
        ),
        "`denoise_nl_means`, told sigma": lambda y, _, sigma: restoration.denoise_nl_means(
            y, 5, 6, 0.8 * sigma, sigma=sigma
        ),
    }
    if bm3d:
        peers["BM3D, told sigma"] = lambda y, _, sigma: bm3d.bm3d(y, sigma)
    compare("denoising", cases, peers)


def counts():
    """Clustered, overdispersed counts in a mostly dark image."""
    rng = np.random.default_rng(8)
    psf = gaussian_psf(1.5)
    header("penalty", 'error with `noise="poisson"` over the default', "worst")
    for penalty in "auto", "adaptive":
        ratios = []
        for _ in range(4):
            truth = ndimage.gaussian_filter(2000.0 * (rng.random((128, 128)) < 0.002), 1)
            y = 3.0 * rng.poisson(ndimage.convolve(truth, psf) / 3 + 0.01)
            fits = (ours(y, psf, penalty=penalty, noise=noise) for noise in ("poisson", "white"))
            ratios.append(np.divide(*(np.linalg.norm(fit - truth) for fit in fits)))
        row(penalty, np.mean(ratios), max(ratios))


def speed():
    rng = np.random.default_rng(9)
    psf = shake_psf(15, rng)
    header("pixels", "seconds", "over 30 Richardson-Lucy steps", "peak memory, GB")
    for size in 256, 1024, 2048:
        scene = np.pad(photograph("camera"), (0, 2048), "symmetric")[100:, 100:]
        y = signal.fftconvolve(scene[: size + 14, : size + 14], psf, "valid")
        y = (y + 0.005 * rng.standard_normal(y.shape)).clip(0)
        fits = partial(ours, y, psf), partial(restoration.richardson_lucy, y, psf, 30)
        own, peer = median_times(*fits, repeats=5 if size < 1000 else 1)
        row(f"{size} x {size}", own, own / peer, peak_bytes(fits[0]) / 1e9)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections([deblurring, wrong_kernels, denoising, counts, speed], sys.argv[1:])
