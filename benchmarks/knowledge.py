"""What a user may know of f: groups of features, and bounds.

Usage: python benchmarks/knowledge.py [banded peaks bounded_speed]
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
from common import header, import_peer, median_times, row, run_sections, shake_psf, summary
from drawn import OPERATORS, bump, log_uniform, midpoints
from scipy import optimize, signal
from sharp_speed import blurred
from sklearn.linear_model import RidgeCV
lazy from himalaya.ridge import GroupRidgeCV

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn.operators import groups

Refined = partial(SolitRegularizedRegressor, rule="refined")


def banded(seed=1, count=6):
    """Four groups of correlated features. himalaya has its defaults: 100 draws of the weights."""
    if not import_peer("himalaya"):
        return
    titles = "over the true prior's error", "`RidgeCV`'s", "over no groups"
    header("X", "strengths", *titles, "held-out error over himalaya's", "time over its")
    for n, p in (300, 120), (200, 600):
        for name, scales in ("unequal", [1, 0.3, 0.03, 0.01]), ("equal", [1, 1, 1, 1]):
            rng, found, times = np.random.default_rng([seed, n]), [], np.zeros(2)
            labels = np.repeat(range(4), [p // 10, p // 5, 3 * p // 10, 2 * p // 5])
            for _ in range(count):
                X = signal.lfilter([1], [1, -0.5], rng.standard_normal((n + 2000, p)))
                deviations = np.take(scales, labels)
                truth = deviations * rng.standard_normal(p)
                sigma = rng.uniform(0.3, 1) * (X @ truth).std()
                y = X @ truth + sigma * rng.standard_normal(len(X))
                (X, X_test), (y, y_test) = np.split(X, [n]), np.split(y, [n])
                peer = GroupRidgeCV(
                    labels,
                    fit_intercept=True,
                    solver_params={"progress_bar": False},
                    random_state=0,
                )
                models = [Refined(penalty=groups(labels)), peer]
                for place, model in enumerate(models):
                    start = time.perf_counter()
                    model.fit(X, y)
                    times[place] += time.perf_counter() - start
                told = Refined(penalty=np.diag(1 / deviations), candidates=[sigma**2])
                others = [m.fit(X, y) for m in (told, RidgeCV(np.logspace(-3, 6, 50)), Refined())]
                ours, best, ridge, plain = (
                    np.sum((m.coef_ - truth) ** 2) for m in [models[0], *others]
                )
                held_out = [np.mean((model.predict(X_test) - y_test) ** 2) for model in models]
                found.append([ours / best, ridge / best, ours / plain, held_out[0] / held_out[1]])
            row(f"{n} x {p}", name, *map(summary, np.transpose(found)), times[0] / times[1])


def draw_peaks(count, stream):
    """Non-negative peaks on a zero background, from one sample wide to broad.

    Every other problem has peaks that are no Gaussians: skewed, or with longer tails.
    """
    for number in range(count):
        rng = np.random.default_rng([stream, number, 9])
        t = midpoints(round(log_uniform(rng, 60, 200)))
        kernels = [k for k in OPERATORS[0] + stream * OPERATORS[1] if k.__name__ != "laplace"]
        T, n_peaks = rng.choice(kernels)(t[:, None], t, rng), rng.integers(1, 5)
        width = log_uniform(rng, 0.7 / len(t), 0.06)
        x = (t[:, None] - rng.uniform(0.1, 0.9, n_peaks)) / width
        skewed = np.maximum(x + 2, 0) ** 2 * np.exp(-2 * np.maximum(x + 2, 0)) * np.e**2
        shapes = bump(x, 0, 1), skewed, bump(x, 0, 1), (1 + x**2 / 3) ** -2
        truth = shapes[number % 4] @ rng.uniform(0.3, 1, n_peaks)
        sigma = log_uniform(rng, 1e-3, 0.03) * np.sqrt(np.mean((T @ truth) ** 2))
        yield T, truth, sigma, rng


def best_non_negative(T, y, truth):
    """The least squared error of non-negative ridge regression."""
    top, size = np.linalg.norm(T, 2), T.shape[1]
    stacked = (np.r_[T / top, root * np.eye(size)] for root in np.logspace(-7, 0, 29))
    fits = (
        optimize.nnls(A, np.r_[y / top, np.zeros(size)], maxiter=100 * size)[0] for A in stacked
    )
    return min(np.sum((fit - truth) ** 2) for fit in fits)


def peaks(stream=1, count=60):
    header("`positive=True`, with", "over the best constrained alpha without a penalty")
    penalties, found = [None, "auto", "adaptive"], []
    for T, truth, sigma, rng in draw_peaks(count, stream):
        y = T @ truth + sigma * rng.standard_normal(len(T))
        fits = [Refined(T, penalty=each, positive=True).fit(None, y).coef_ for each in penalties]
        found.append(np.sum((fits - truth) ** 2, axis=1) / best_non_negative(T, y, truth))
    for penalty, ratios in zip(penalties, np.transpose(found), strict=True):
        row(f"`penalty={penalty!r}`", summary(ratios))
    return np.array(found)


def bounded_speed():
    header(
        "photograph", "bounds", "at a bound", "fit (s)", "over the unbounded fit", "`path()` (s)"
    )
    for size in 256, 512:
        blur, y = blurred(size, shake_psf(15, np.random.default_rng(0)))
        for bounds in (0, None), (0.02, 0.85):
            free, model = (Refined(blur, penalty="auto", bounds=each) for each in (None, bounds))
            fits = (lambda m=m, y=y: m.fit(None, y) for m in (free, model))
            unbounded, ours = median_times(*fits, repeats=3)
            share = f"{np.isin(model.coef_, [b for b in bounds if b is not None]).mean():.1%}"
            path = median_times(model.path, repeats=1)[0] if size == 256 else ""
            row(f"{size} x {size}", bounds, share, ours, ours / unbounded, path)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections([banded, peaks, bounded_speed], sys.argv[1:])
