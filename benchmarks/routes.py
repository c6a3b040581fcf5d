"""Every route beside the SVD on drawn problems, and the time that intervals take.

Usage: python benchmarks/routes.py [agreement interval_time]
"""

import sys
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from common import add_noise, header, median_times, photograph, row, run_sections, shake_psf

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn.experiments import make_problem
from solit_sklearn.operators import Convolution

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from differential import compare, draw_case

# Lower seeds were used in development, and those from 1000 are the tests'.
SEEDS = range(5000, 5200)


def agreement():
    pairs = defaultdict(list)
    for number, case in enumerate(map(draw_case, SEEDS)):
        for spelling, got, svd in compare(case, intervals=number % 4 == 0):
            pairs[spelling].append((got, svd))
            if got.error > 2 * svd.error and not got.warned:
                print(f"{case.label}; {spelling}, {got.solver}: {got.error / svd.error:.3g}")
    titles = "error within 1.2x", "worst without a warning", "sigma within 15%", "same warning"
    header(
        "spelled as", "`solver_`", *titles, "coverage", "the SVD's", "median width over the SVD's"
    )
    for spelling, results in pairs.items():
        got, svd = (
            type(side[0])(*map(np.array, zip(*side, strict=True)))
            for side in zip(*results, strict=True)
        )
        errors, quiet = got.error / svd.error, ~got.warned & ~svd.warned
        shares = [
            np.mean(errors < 1.2),
            np.mean(abs(got.sigma / svd.sigma - 1)[quiet] < 0.15),
            np.mean(got.warned == svd.warned),
            np.nanmean(got.coverage),
            np.nanmean(svd.coverage),
        ]
        within, *others = (f"{share:.1%}" for share in shares)
        solvers, width = ", ".join(np.unique(got.solver)), np.nanmedian(got.width / svd.width)
        row(spelling, solvers, within, errors[~got.warned].max(), *others, width)


def interval_time():
    rng, cases = np.random.default_rng(0), {}
    for size in 500, 1000, 1100, 2000:
        problem = make_problem("abel", size)
        cases[f"Abel matrix, {size:,}"] = problem.operator, problem.truth
    for size in 500, 1000, 1100, 2000, 100_000:
        blur = Convolution(np.hanning(25) / 12, size, "unknown")
        cases[f"series, {size:,}"] = blur, np.sin(np.arange(blur.shape[1]) / 40)
    psf = shake_psf(15, rng)
    for side in 128, 512:
        scene = photograph("camera")[:: 512 // side, :: 512 // side]
        for boundary in "periodic", "reflect", "unknown":
            blur = Convolution(psf, [side - 14 * (boundary == "unknown")] * 2, boundary)
            cases[f"photograph, {side} x {side}, {boundary}"] = blur, scene.ravel()
    header("problem", "fit (s)", "intervals (s)", "in fits")
    for label, (operator, truth) in cases.items():
        y = add_noise(operator @ truth, 0.01, rng)

        def fit(operator=operator, y=y):
            return SolitRegularizedRegressor(operator, rule="refined", penalty="auto").fit(None, y)

        fitting, bounding = median_times(fit, fit().coef_interval, repeats=3)
        row(label, fitting, bounding, bounding / fitting)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections([agreement, interval_time], sys.argv[1:])
