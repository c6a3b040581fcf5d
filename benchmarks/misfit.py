"""Error over that of the best alpha when the data do not fit the model, with sigma unknown.

Usage: python benchmarks/misfit.py [signals sizes photographs]
Drawn problems come from the stream that is kept apart: no constant was tuned on them.
"""

import io
import sys
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
from common import (
    PHOTOGRAPHS,
    best_errors,
    disk_psf,
    gaussian_psf,
    geometric_mean,
    header,
    photograph,
    row,
    run_sections,
    shake_psf,
)
from drawn import draw_problems
from PIL import Image
from scipy import ndimage

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn.experiments import (
    DETAILED_PROBLEMS,
    MISFITS,
    PROBLEMS,
    make_misfit,
    make_problem,
    run_study,
)
from solit_sklearn.operators import Convolution

RULES = ["refined", "solit", "quasi_optimality"]
MISFIT_LEVELS, WHITE_LEVELS = (0.03, 0.003), (1e-1, 1e-2, 1e-3, 1e-4)
# For each way of passing T: whether it is X, and whether there is an intercept.
WAYS = {"operator": (False, False), "operator, intercept": (False, True), "X": (True, True)}
# A good fit is within this factor of the best alpha's squared error.
GOOD = 3


def study(problems, levels, n_draws, misfit=None):
    options = {"misfit": misfit, "n_draws": n_draws, "progress": False}
    cells = pd.DataFrame(run_study(problems, rules=RULES, noise_levels=levels, **options))
    return cells.assign(kind=misfit or "white")


def summary(label, cells):
    ratios = (cells.ratio[cells.rule == rule] for rule in RULES)
    warned = cells.share_warned[cells.rule == "refined"].mean()
    row(label, *(f"{geometric_mean(r):.2f} (worst {r.max():.3g})" for r in ratios), f"{warned:.1%}")


def by_kind(title, plain, detailed, n_draws):
    """Mean squared errors over those of the best alpha, for each problem, level and misfit."""
    misfits = {name: study(plain, MISFIT_LEVELS, n_draws, name) for name in MISFITS}
    groups = {
        "all misfits": pd.concat(misfits.values()),
        "white noise": study(plain, WHITE_LEVELS, n_draws),
        "true fine detail": study(detailed, WHITE_LEVELS[1:], n_draws),
    }
    header(f"{title}: geometric mean (worst)", *(f"`{r}`" for r in RULES), "`refined` warns")
    for label, cells in (misfits | groups).items():
        summary(label, cells)
    for label, cells in groups.items():
        own = cells[cells.rule == "refined"]
        print(f"\n{label}, refined: {sum(own.ratio > 10)} of {len(own)} cells over 10x. Worst:")
        for cell in own.nlargest(3, "ratio").itertuples():
            where = f"{cell.problem}, {cell.kind}, {cell.noise_level}"
            print(f"  {where}: {cell.ratio:.3g}x, {cell.share_warned:.0%} warn")


def signals():
    classic = (
        [make_problem(name, 256) for name in names] for names in (PROBLEMS, DETAILED_PROBLEMS)
    )
    by_kind("classic", *classic, n_draws=100)
    drawn = (list(draw_problems(40, "reporting", (30, 600), detail=d)) for d in (False, True))
    by_kind("drawn", *drawn, n_draws=20)


def noisy_rows(problem, n_draws, rng):
    """Data with each misfit at each level, then with white noise; and which rows are white."""
    exact, rms = problem.data, np.sqrt(np.mean(problem.data**2))
    errors = [
        make_misfit(name, exact, level * rms, n_draws, rng.integers(2**31))
        for name in MISFITS
        for level in MISFIT_LEVELS
    ]
    errors += [
        level * rms * rng.standard_normal((2 * n_draws, len(exact))) for level in WHITE_LEVELS
    ]
    rows = exact + np.concatenate(errors)
    return rows, np.arange(len(rows)) >= n_draws * len(MISFITS) * len(MISFIT_LEVELS)


def single_fits(problem, Y, as_X, intercept, best):
    """Each row's error over the best, and whether it warns. Refits reuse the factorization."""
    X, operator = (problem.operator, None) if as_X else (None, problem.operator)
    model = SolitRegularizedRegressor(operator, rule="refined", fit_intercept=intercept)
    for y, least in zip(Y, best, strict=True):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.fit(X, y)
        yield np.sum((model.coef_ - problem.truth) ** 2) / least, len(caught) > 0


def by_size(n, n_drawn, n_draws):
    """The rows of the table for one size."""
    rng = np.random.default_rng(n)
    families = {
        "classic": (make_problem(name, n) for name in PROBLEMS),
        "drawn": draw_problems(n_drawn, "reporting", n),
    }
    for family, problems in families.items():
        fits = defaultdict(list)
        for problem in problems:
            draws = n_draws if family == "classic" else 1
            Y, white = noisy_rows(problem, draws, rng)
            best = {each: best_errors(problem, Y, each) for each in (False, True)}
            for way, (as_X, intercept) in WAYS.items():
                results = single_fits(problem, Y, as_X, intercept, best[intercept])
                fits[way] += [(*result, w) for result, w in zip(results, white, strict=True)]
        for way, results in fits.items():
            ratio, warned, white = map(np.array, zip(*results, strict=True))
            silent = (ratio > 10) & ~warned
            row(
                n,
                family,
                way,
                np.count_nonzero(~white),
                f"{geometric_mean(ratio[~white]):.2f} (worst {ratio[~white].max():.3g})",
                f"{silent[~white].mean():.1%}",
                f"{geometric_mean(ratio[white]):.2f} (worst {ratio[white].max():.3g})",
                f"{warned[white & (ratio < GOOD)].mean():.1%}",
            )


def sizes():
    misfit = "fits under misfit", "geometric mean (worst)", "over 10x, no warning"
    header("n", "problems", "T as", *misfit, "white noise", "good fits that warn")
    for n in 32, 72, 256:
        by_size(n, n_drawn=40, n_draws=2)


def shaken(radius):
    return shake_psf(2 * round(radius) + 3, np.random.default_rng(1))


def flawed_photographs(scene, kernel, width, rng):
    """For each flaw: the operator that the user assumes, the 8-bit photograph, and the truth."""
    crop, psf = np.s_[20:-20, 20:-20], kernel(width)
    truth = scene[crop]
    mirrored, noise = Convolution(psf, truth.shape, "reflect"), rng.standard_normal(truth.shape)
    blurred = ndimage.convolve(truth, psf)

    def recorded(light):
        return (light + noise).round().clip(0, 255).astype(np.uint8)

    file, gain = io.BytesIO(), 255 / np.percentile(blurred, 90)
    Image.fromarray(recorded(blurred)).save(file, "JPEG", quality=85)
    cropped = recorded(ndimage.convolve(scene, psf)[crop])
    too_wide = Convolution(kernel(1.2 * width), truth.shape, "reflect")
    return {
        "none": (mirrored, recorded(blurred), truth),
        "edges that do not wrap": (Convolution(psf, truth.shape), cropped, truth),
        "JPEG, quality 85": (mirrored, np.asarray(Image.open(file)), truth),
        "10% clipped": (mirrored, recorded(gain * blurred), np.minimum(gain * truth, 255)),
        "kernel 20% too wide": (too_wide, recorded(blurred), truth),
    }


def photographs():
    rng, results = np.random.default_rng(0), defaultdict(list)
    for name in PHOTOGRAPHS:
        scene = 255 * photograph(name)[:300, :300]
        for kernel, width in (
            (gaussian_psf, 1.0),
            (gaussian_psf, 2.0),
            (disk_psf, 3.0),
            (shaken, 6.0),
        ):
            for flaw, (blur, y, truth) in flawed_photographs(scene, kernel, width, rng).items():

                def error(blur=blur, y=y, truth=truth, **params):
                    model = SolitRegularizedRegressor(blur, **params).fit(None, y)
                    return np.sum((model.solution_ - truth) ** 2)

                best = min(error(candidates=[a], sigma=1) for a in np.logspace(-4, -0.5, 29))
                results[flaw].append([error(rule=rule) / best for rule in RULES])
    header("geometric mean (worst) of 32", *(f"`{rule}`" for rule in RULES))
    for flaw, ratios in results.items():
        row(flaw, *(f"{geometric_mean(r):.2f} (worst {r.max():.3g})" for r in np.transpose(ratios)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections([signals, sizes, photographs], sys.argv[1:])
