"""The speed of "tv", "l1" and "adaptive" beside their peers.

Usage: python benchmarks/sharp_speed.py [variation lasso adaptive]
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
from common import (
    disk_psf,
    header,
    import_peer,
    median_times,
    peak_bytes,
    photograph,
    row,
    run_sections,
    shake_psf,
)
from scipy import signal
from skimage.restoration import richardson_lucy
from sklearn.linear_model import LassoCV
lazy import pylops
lazy import pyproximal
lazy from pyproximal.optimization.primaldual import PrimalDual

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn.operators import Convolution

Refined = partial(SolitRegularizedRegressor, rule="refined")


def blurred(size, psf, noise=0.005):
    """A photograph of this size, tiled if need be, and its blur."""
    blur = Convolution(psf, (size, size), "unknown")
    scene = np.pad(photograph("camera"), (0, 2100), "symmetric")[50:, 100:]
    y = signal.convolve(scene[: blur.input_shape[0], : blur.input_shape[1]], psf, "valid")
    return blur, y + noise * np.random.default_rng(0).standard_normal(y.shape)


def primal_dual(blur, y, alpha, balance, steps, callback=None, start=None):
    """Chambolle and Pock's method, with the data and the gradient both in the dual."""
    gradient = pylops.Gradient(blur.input_shape, kind="forward", edge=False)
    # Scaling the gradient evens out the two blocks, which saves the peer most of its steps.
    scale = 0.05
    stacked = pylops.VStack([pylops.aslinearoperator(blur), scale * gradient])
    terms = [pyproximal.L2(b=y.ravel()), pyproximal.L21(2, alpha / 2 / scale)]
    dual = pyproximal.VStack(terms, nn=[y.size, gradient.shape[0]])
    if start is None:
        margins = [
            (s.start, n - s.stop) for s, n in zip(blur.window, blur.input_shape, strict=True)
        ]
        start = np.pad(y, margins, "edge").ravel()
    step, free = 0.99 / np.sqrt(1 + 8 * scale**2), pyproximal.Box(-np.inf, np.inf)
    return PrimalDual(
        free, dual, stacked, start, step * balance, step / balance, niter=steps, callback=callback
    )


def variation():
    """The peer gets our alpha and its best ratio of steps, and stops at our accuracy."""
    if not import_peer("pyproximal"):
        return
    header("photograph", "our error", "ours (s)", "pyproximal (s)", "its steps", "ours / peer")
    rng = np.random.default_rng(0)
    for size, (name, psf) in (256, ("shake", shake_psf(15, rng))), (320, ("disk", disk_psf(3.0))):
        blur, y = blurred(size, psf)
        model = Refined(blur, penalty="tv")
        (ours,) = median_times(partial(model.fit, None, y), repeats=1)
        exact = primal_dual(blur, y, model.alpha_, 30, 2000, start=model.coef_)
        exact = exact.reshape(blur.input_shape)[blur.window]

        def error(coef, blur=blur, exact=exact):
            return np.linalg.norm(coef.reshape(blur.input_shape)[blur.window] - exact)

        runs = []
        for balance in 10, 30, 100:
            errors, start = [], time.perf_counter()
            primal_dual(blur, y, model.alpha_, balance, 600, lambda x, e=errors: e.append(error(x)))
            steps = int(np.argmax(np.r_[errors, 0] <= error(model.coef_)))
            runs.append(((time.perf_counter() - start) * steps / 600, steps))
        peer, steps = min(runs)
        relative = error(model.coef_) / np.linalg.norm(exact)
        row(
            f"{size} x {size}, {name}",
            relative,
            ours,
            peer,
            f"{steps}{'+' * (steps == 600)}",
            ours / peer,
        )


def lasso():
    peers = list(filter(None, map(import_peer, ["skglm", "celer"])))
    titles = [f"over one solve by {peer.__name__}" for peer in peers]
    header("X", "ours (s)", "over `LassoCV`", *titles)
    rng = np.random.default_rng(0)
    t = np.arange(500)
    designs = {
        f"{n:,} x {p:,}": rng.standard_normal((n, p))
        for n, p in [(200, 50), (5000, 500), (300, 3000)]
    }
    designs["blur, 500 x 500"] = np.exp(-0.5 * ((t[:, None] - t) / 3) ** 2)
    for name, X in designs.items():
        exact = X[:, rng.permutation(X.shape[1])[:15]] @ rng.standard_normal(15)
        y = exact + 0.1 * exact.std() * rng.standard_normal(len(X))
        alpha = Refined(penalty="l1").fit(X, y).alpha_ / (2 * len(X))
        makers = (
            partial(Refined, penalty="l1"),
            LassoCV,
            *(partial(peer.Lasso, alpha) for peer in peers),
        )
        fits = [lambda make=make, X=X, y=y: make().fit(X, y) for make in makers]
        ours, *peer_times = median_times(*fits, repeats=3)
        row(name, ours, *(ours / peer_time for peer_time in peer_times))


def adaptive():
    header("size", "ours (s)", "30 Richardson-Lucy steps (s)", "ours / peer", "peak (GB)")
    psf = shake_psf(15, np.random.default_rng(0))
    for size in 256, 512, 2048:
        blur, y = blurred(size, psf)

        def fit(blur=blur, y=y):
            Refined(blur, penalty="adaptive").fit(None, y)

        peer = partial(richardson_lucy, y, psf, 30)
        ours, theirs = median_times(fit, peer, repeats=3 if size < 2000 else 1)
        row(size, ours, theirs, ours / theirs, peak_bytes(fit) / 1e9)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections([variation, lasso, adaptive], sys.argv[1:])
