"""Photographs with unknown edges, series with gaps, and tomography, each beside its peer.

Usage: python benchmarks/real_world.py [photographs photograph_speed series tomography]
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
from common import (
    PHOTOGRAPHS,
    add_noise,
    disk_psf,
    header,
    median_times,
    peak_bytes,
    photograph,
    row,
    run_sections,
    shake_psf,
)
from scipy import ndimage, signal, sparse
from scipy.sparse.linalg import spsolve
from skimage import data, restoration, transform

from solit_sklearn import MisfitWarning, SolitRegularizedRegressor
from solit_sklearn.operators import Convolution, difference

rng = np.random.default_rng(0)
SIZES = 256, 512, 1024, 2048
KERNELS = {
    "shake, 15 px": shake_psf(15, rng),
    "shake, 25 px": shake_psf(25, rng),
    "defocus, radius 4": disk_psf(4),
}


def taken(scene, psf):
    """The 8-bit photograph, with noise of one grey level, and the part of the scene it shows."""
    light = signal.fftconvolve(scene, psf, "valid")
    y = (255 * light + rng.standard_normal(light.shape)).round().clip(0, 255) / 255
    return y, scene[Convolution(psf, y.shape, "unknown").window]


def restore(y, psf, **params):
    blur = Convolution(psf, y.shape, boundary="unknown")
    penalty = difference(blur.input_shape)
    return SolitRegularizedRegressor(blur, rule="refined", penalty=penalty, **params).fit(None, y)


def on_padded(method, y, psf):
    """The peers assume edges that wrap or are black, so they get a margin that fades away."""
    pad = len(psf)
    padded = np.pad(y, pad, "symmetric")
    inside = ndimage.uniform_filter(np.pad(np.ones(y.shape), pad), pad, mode="constant")
    taper = np.minimum(2 * inside, 1)
    blurred = ndimage.gaussian_filter(padded, pad / 3, mode="wrap")
    return method(taper * padded + (1 - taper) * blurred, psf)[pad:-pad, pad:-pad]


def richardson_lucy(y, psf):
    pad = len(psf)
    padded = np.pad(np.maximum(y, 1e-3), pad, "symmetric")
    return restoration.richardson_lucy(padded, psf, 30, clip=False)[pad:-pad, pad:-pad]


def wiener(y, psf):
    return restoration.unsupervised_wiener(y, psf, clip=False, rng=0)[0]


def least_over_alpha(error, model):
    """The least `error` among fixed alphas: downhill from the choice, in quarter decades."""
    best, alpha = error(model.alpha_), model.alpha_
    for factor in 10**0.25, 10**-0.25:
        while (other := error(alpha * factor)) < best:
            best, alpha = other, alpha * factor
    return best


def decibels(estimate, truth):
    return -10 * np.log10(np.mean((estimate - truth) ** 2))


def ours_and_best(y, psf, truth):
    def loss(alpha):
        return -decibels(restore(y, psf, candidates=[alpha], sigma=1).solution_, truth)

    model = restore(y, psf)
    return decibels(model.solution_, truth), -least_over_alpha(loss, model)


def photographs():
    scores = defaultdict(list)
    for name in PHOTOGRAPHS:
        for label, psf in KERNELS.items():
            y, truth = taken(photograph(name)[:400, :400], psf)
            errors = psf * rng.standard_normal(psf.shape)
            inexact = psf + 0.1 * np.linalg.norm(psf) / np.linalg.norm(errors) * errors
            peers = richardson_lucy(y, psf), on_padded(wiener, y, psf)
            scores[label].append(
                [
                    *ours_and_best(y, psf, truth),
                    *(decibels(peer, truth) for peer in peers),
                    *ours_and_best(y, inexact / inexact.sum(), truth),
                ]
            )
    scores["all"] = np.concatenate(list(scores.values()))
    peers = "Richardson-Lucy", "`unsupervised_wiener`"
    header("mean PSNR, dB", "ours", "best alpha", *peers, "ours, kernel 10% wrong", "best alpha")
    for label, table in scores.items():
        row(label, *(f"{mean:.2f}" for mean in np.mean(table, axis=0)))
    gaps = (scores["all"][:, [1, 5]] - scores["all"][:, [0, 4]]).max(axis=0)
    print("\nLargest gaps to the best alpha: {:.2f} dB, and {:.2f} dB".format(*gaps))


def photograph_speed():
    header("size", "kernel", "ours (s)", "Richardson-Lucy (s)", "ours / peer", "peak (GB)")
    for size in SIZES:
        for label, psf in list(KERNELS.items())[1:]:
            y, _ = taken(transform.resize(photograph("astronaut"), (size + len(psf) - 1,) * 2), psf)
            pair = (
                (lambda y=y, psf=psf: restore(y, psf)),
                lambda y=y, psf=psf: richardson_lucy(y, psf),
            )
            ours, theirs = median_times(*pair, repeats=3 if size < 2048 else 1)
            row(size, label, ours, theirs, ours / theirs, peak_bytes(pair[0]) / 1e9)


def smoothing_case(size, label, truth, seen):
    y, penalty = truth + 0.2 * rng.standard_normal(size), difference(size, 2)

    def smooth(**params):
        model = SolitRegularizedRegressor(sparse.eye_array(size), penalty=penalty, **params)
        return model.set_params(rule="refined").fit(None, y, seen)

    def error(alpha):
        return np.sum((smooth(candidates=[alpha], sigma=1).coef_ - truth) ** 2)

    def one_solve():
        normal = sparse.diags_array(seen) + model.alpha_ * (penalty.T @ penalty)
        return spsolve(normal.tocsc(), seen * y)

    model = smooth()
    ours, theirs = median_times(smooth, one_solve, repeats=3)
    ratio = np.sum((model.coef_ - truth) ** 2) / least_over_alpha(error, model)
    row(f"{size:,}", label, ours, theirs, ours / theirs, ratio)


def series():
    header("points", "20% gaps", "ours (s)", "one `spsolve` (s)", "ours / peer", "error / best")
    for size in 200_000, 2_000_000:
        index, t = np.arange(size), np.linspace(0, 1, size)
        slow = np.sin(6 * t) + np.exp(-(((t - 0.5) / 0.05) ** 2))
        fast = np.sin(index / 900) + 0.5 * np.sin(index / 230)
        runs = np.repeat(rng.random(size // 50) > 0.2, 50)
        smoothing_case(size, "slow signal, scattered", slow, 1.0 * (rng.random(size) > 0.2))
        smoothing_case(size, "fast signal, runs of 50", fast, 1.0 * runs)


def projector(size, n_views):
    """Parallel beams: each pixel is shared between the two nearest detectors."""
    axis, detectors = np.arange(size) - (size - 1) / 2, 3 * size // 2
    pixels, views = np.tile(np.arange(size**2, dtype=np.int32), 2), []
    for angle in np.linspace(0, np.pi, n_views, endpoint=False):
        position = np.add.outer(axis * np.sin(angle), axis * np.cos(angle)).ravel()
        left, share = np.divmod(position + (detectors - 1) / 2, 1)
        entries = np.r_[1 - share, share], (np.r_[left, left + 1].astype(np.int32), pixels)
        views.append(sparse.csr_array(entries, shape=(detectors, size**2)))
    return sparse.vstack(views, format="csr")


def tomography_case(n_views, level):
    truth = transform.resize(data.shepp_logan_phantom(), (256, 256)).ravel()
    T = projector(256, n_views)
    y = add_noise(T @ truth, level, rng)
    model = SolitRegularizedRegressor(T, rule="refined", penalty=difference((256, 256)))

    def error(alpha):
        fixed = SolitRegularizedRegressor(T, penalty=model.penalty, candidates=[alpha], sigma=1)
        return np.sum((fixed.fit(None, y).coef_ - truth) ** 2)

    peak = []
    (seconds,) = median_times(
        lambda: peak.append(peak_bytes(lambda: model.fit(None, y))), repeats=1
    )
    ratio = np.sum((model.coef_ - truth) ** 2) / least_over_alpha(error, model)
    held = T.data.nbytes + T.indices.nbytes
    row(n_views, f"{level:.1%}", model.solver_, seconds, (peak[0] + held) / 1e9, ratio)


def tomography():
    header("views", "noise", "`solver_`", "time (s)", "peak with the matrix (GB)", "error / best")
    for n_views, level in (30, 0.01), (60, 0.03), (60, 0.003), (180, 0.01):
        tomography_case(n_views, level)


if __name__ == "__main__":
    warnings.simplefilter("ignore", MisfitWarning)
    run_sections([photographs, photograph_speed, series, tomography], sys.argv[1:])
