"""SolitSmoother beside SciPy's make_smoothing_spline.

Usage: python benchmarks/smoothing.py [series drawn speed]
"""

import sys
import time
import tracemalloc
import warnings
from itertools import product

import numpy as np
from common import header, row, run_sections
from scipy import linalg, sparse
from scipy.interpolate import BSpline, make_smoothing_spline
from scipy.stats import gmean
from survey import catalogue

from solit_sklearn import SolitSmoother

TRUTHS = [
    lambda t, a, b: np.cos((5 + 15 * a) * t + 6 * b),
    lambda t, a, b: np.exp(-(((t - 0.25 - a / 2) / (0.06 + b / 5)) ** 2)) + a * t,
    lambda t, a, b: 1 / (1 + np.exp((0.3 + 0.4 * a - t) * (8 + 25 * b))),
    lambda t, a, b: t * np.exp(-(3 + 8 * a) * t) + 0.02 * b * np.sin(9 * t),
    lambda t, a, b: np.exp(-3 * b * t) * np.sin((8 + 12 * a) * t),
    lambda t, a, b: (t - a) * (t - b) * (t - 0.5),
]


def held_out_ratio(y, rng):
    t = np.arange(len(y), dtype=float)
    is_out = rng.random(len(y)) < 0.2
    is_out[[0, -1]] = False
    seen = t[~is_out], y[~is_out]
    fits = SolitSmoother().fit(*seen).predict, make_smoothing_spline(*seen)
    return [np.sum((fit(t[is_out]) - y[is_out]) ** 2) for fit in fits]


def series():
    """Each series is split five times, since one split of a short series says little."""
    ratios = []
    for _, frame in catalogue("Rows >= 100 and Cols == 2", 1):
        if list(frame) == ["time", "value"] and not frame.value.isna().any():
            rng = np.random.default_rng(7)
            y = frame.value.to_numpy(float)[-900:]
            ours, scipys = np.sum([held_out_ratio(y, rng) for _ in range(5)], axis=0)
            ratios.append(ours / scipys)
    header("held-out squared error over SciPy's", "typical", "best", "worst")
    row(f"{len(ratios)} real series", gmean(ratios), min(ratios), max(ratios))


def least_error_of_slopes(t, y, slopes):
    """That of a cubic smoothing spline at its best alpha. 200 knots resolve these truths."""
    knots = np.arange(-3, 204) / 200
    basis = BSpline.design_matrix(t, knots, 3)
    steps = sparse.csr_array(np.diff(np.eye(203), 2, axis=0))
    normal, rough = ((each.T @ each).toarray() for each in (basis, steps))
    fits = (linalg.solve(normal + a * rough, y @ basis) for a in np.logspace(-3, 9, 49))
    return min(np.mean((BSpline(knots, coef, 3)(t, 1) - slopes) ** 2) for coef in fits)


def drawn():
    """The ideal width is that which would hold 95% of the errors of the same fit."""
    titles = "fits", "slope's error: typical", "worst", "over 10"
    kinds = product(["values", "slopes"], ["covered", "least covered", "width over ideal"])
    header("samples", *titles, *map(": ".join, kinds))
    for size, count in (30, 240), (100, 240), (1000, 120), (10_000, 36), (100_000, 12):
        rng = np.random.default_rng(size)
        ratios, covered, widths = [], [], []
        for draw in range(count):
            truth, *shape = TRUTHS[draw % len(TRUTHS)], *rng.random(2)
            t = np.sort(rng.beta(*rng.uniform(0.8, 2, 2), size))
            exact = truth(t, *shape), (truth(t + 1e-6, *shape) - truth(t - 1e-6, *shape)) / 2e-6
            y = exact[0] + exact[0].std() * 10 ** rng.uniform(-2, -0.3) * rng.standard_normal(size)
            smoother = SolitSmoother().fit(t, y)
            for derivative, wanted in enumerate(exact):
                errors = abs(smoother.predict(t, derivative) - wanted)
                lower, upper = smoother.interval(t, derivative=derivative)
                covered.append(np.mean((lower <= wanted) & (wanted <= upper)))
                widths.append(np.median(upper - lower) / 2 / np.quantile(errors, 0.95))
            ratios.append(np.mean(errors**2) / least_error_of_slopes(t, y, wanted))
        figures = [gmean(ratios), max(ratios), str(np.sum(np.array(ratios) > 10))]
        for k in 0, 1:
            shares = covered[k::2]
            figures += [f"{np.mean(shares):.0%}", f"{min(shares):.0%}", np.median(widths[k::2])]
        row(f"{size:,}", str(count), *figures)


def speed():
    header("samples", "seconds", "SciPy's", "peak MB")
    rng = np.random.default_rng(0)
    for size in 100, 10_000, 100_000, 1_000_000:
        t = np.arange(size) + rng.uniform(0, 0.9, size)
        y = np.sin(9 * t / size) + 0.1 * rng.standard_normal(size)
        seconds = []
        for fit in [SolitSmoother().fit, make_smoothing_spline][: 1 + (size < 1e6)]:
            start = time.process_time()
            fit(t, y)
            seconds.append(time.process_time() - start)
        tracemalloc.start()
        SolitSmoother().fit(t, y)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        row(f"{size:,}", *[*seconds, "-"][:2], peak)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections([series, drawn, speed], sys.argv[1:])
