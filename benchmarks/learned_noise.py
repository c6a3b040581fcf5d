"""``noise="auto"`` beside ``noise="white"``, with `refined` and one draw to a fit.

Usage: python benchmarks/learned_noise.py [signals photographs tables cost]
"""

import sys
import time
import warnings
from collections import defaultdict
from functools import partial

import numpy as np
from common import (
    PHOTOGRAPHS,
    add_noise,
    disk_psf,
    gaussian_psf,
    geometric_mean,
    header,
    median_times,
    peak_bytes,
    photograph,
    row,
    run_sections,
    shake_psf,
)
from drawn import draw_problems
from scipy import linalg, ndimage, signal
from sklearn.linear_model import HuberRegressor, RidgeCV
from sklearn.model_selection import GridSearchCV
from tables import TABLES, load, splits

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn.experiments import MISFITS, make_misfit, make_problem
from solit_sklearn.operators import Convolution

Recommended = partial(SolitRegularizedRegressor, rule="refined", penalty="auto")
IN_FAMILY = "autoregressive", "low_pass", "hum", "outliers", "proportional", "two levels"


def measure(kind, problem, level):
    """Noisy data, and the covariance or weights of a fit that is told the noise, if it can be."""
    exact, n, rng = problem.data, len(problem.data), np.random.default_rng(problem.seed)
    size = level * np.sqrt(np.mean(exact**2))
    if kind in ("white noise", "true fine detail"):
        return problem.noisy(1)[0], None
    if kind == "two levels":
        levels = np.where(np.arange(n) < rng.uniform(0.25, 0.75) * n, 1, 0.05)
        levels = levels[:: rng.choice([-1, 1])]
        return exact + size * levels * rng.standard_normal(n), levels**-2.0
    errors = make_misfit(kind, exact, size, 1, problem.seed)[0]
    told = {
        "autoregressive": lambda: linalg.toeplitz(0.9 ** np.arange(n)) + 0.01 * np.eye(n),
        "proportional": lambda: 1 / (exact**2 / np.mean(exact**2) + 0.01),
        "outliers": lambda: 1.0 * (abs(errors) < 0.45 * size),
    }
    return exact + errors, told.get(kind, lambda: None)()


def signals(count=40):
    titles = "over `white`: geometric mean (worst)", "over a fit that is told", "coverage"
    header("noise", "fits", *titles)
    ratios, flagged = defaultdict(list), []
    for seed, kind in enumerate([*MISFITS, "two levels", "white noise", "true fine detail"], 1):
        over_told, covered = [], []
        size = count * (3 if kind == "white noise" else 1)
        problems = draw_problems(size, "reporting", (30, 1000), detail="detail" in kind, seed=seed)
        for number, problem in enumerate(problems):
            y, told = measure(kind, problem, (0.03, 0.003)[number % 2])

            def error(model, truth=problem.truth):
                return np.sum((model.coef_ - truth) ** 2)

            auto = Recommended(problem.operator, noise="auto").fit(None, y)
            ratios[kind].append(error(auto) / error(Recommended(problem.operator).fit(None, y)))
            if told is not None:
                noise, weights = (told, None) if told.ndim == 2 else ("white", told)
                informed = Recommended(problem.operator, noise=noise).fit(None, y, weights)
                over_told.append(error(auto) / error(informed))
            if kind in IN_FAMILY:
                lower, upper = auto.coef_interval()
                covered.append(np.mean((lower <= problem.truth) & (problem.truth <= upper)))
            if kind in ("white noise", "true fine detail"):
                flagged.append(auto.noise_.outliers)
        row(
            kind,
            size,
            f"{geometric_mean(ratios[kind]):.2f} (worst {max(ratios[kind]):.3g})",
            f"{geometric_mean(over_told):.2f}" if over_told else "",
            f"{np.mean(covered):.0%}" if covered else "",
        )
    every = np.concatenate([ratios[kind] for kind in MISFITS])
    row(
        "the 12 misfits",
        len(every),
        f"{geometric_mean(every):.2f} (worst {every.max():.3g})",
        "",
        "",
    )
    print(f"\nClean samples called outliers: {np.concatenate(flagged).mean():.3%}")


def photographs():
    rng, results = np.random.default_rng(11), defaultdict(list)
    kernels = {"disk": disk_psf(3.0), "Gaussian": gaussian_psf(1.0), "shake": shake_psf(15, rng)}
    for name in PHOTOGRAPHS:
        for kernel, psf in kernels.items():
            scene = photograph(name)[40:240, 40:240]
            y = signal.convolve(scene, psf, "valid")
            y += 0.004 * rng.standard_normal(y.shape)
            hot, blur = rng.random(y.shape) < 0.005, Convolution(psf, y.shape, "unknown")
            spoiled = np.where(hot, 1.0, y)
            fits = [
                Recommended(blur).fit(None, spoiled),
                Recommended(blur, noise="auto").fit(None, spoiled),
                Recommended(blur).fit(None, spoiled, ~hot),
                Recommended(blur, noise="auto").fit(None, y),
                Recommended(blur).fit(None, y),
            ]
            errors = [np.mean((fit.solution_ - scene[blur.window]) ** 2) for fit in fits]
            results[kernel].append([*-10 * np.log10(errors), fits[3].noise_.outliers.mean()])
    titles = "worst loss to masked", "clean: worst loss to `white`", "clean: most called outliers"
    header("0.5% hot pixels, mean PSNR in dB", "`white`", "`auto`", "masked", *titles)
    for kernel, rows in results.items():
        white, auto, masked, clean_auto, clean, flagged = np.transpose(rows)
        figures = white.mean(), auto.mean(), masked.mean(), max(masked - auto)
        row(
            kernel,
            *(f"{f:.2f}" for f in (*figures, max(clean - clean_auto))),
            f"{max(flagged):.3%}",
        )


def tables():
    grid = {"alpha": np.logspace(-3, 3, 4), "epsilon": [1.1, 1.35, 2.0]}
    models = {
        "auto": SolitRegularizedRegressor(rule="refined", noise="auto"),
        "RidgeCV": RidgeCV(np.logspace(-8, 10, 73), gcv_mode="svd"),
        "Huber": GridSearchCV(HuberRegressor(), grid, cv=3, scoring="neg_mean_absolute_error"),
    }
    rng, ratios, times = np.random.default_rng(0), defaultdict(list), defaultdict(float)
    for kind in TABLES:
        for description in TABLES[kind]:
            errors = defaultdict(float)
            for fold, (X, y, X_test, y_test) in enumerate(splits(*load(kind, description), True)):
                wrong, spoiled = rng.permutation(len(y))[: max(round(0.05 * len(y)), 1)], y.copy()
                sizes = rng.choice([-1, 1], len(wrong)) * rng.uniform(5, 15, len(wrong))
                spoiled[wrong] += sizes * y.std()
                jobs = [("auto", "clean", y), ("RidgeCV", "clean", y)]
                # Huber's search is slow, so it gets two folds of each table.
                jobs += [(name, "spoiled", spoiled) for name in models if fold < 2]
                for name, state, target in jobs:
                    start, mean, scale = time.process_time(), np.median(y), y.std()
                    model = models[name].fit(X, (target - mean) / scale)
                    times[name, state] += time.process_time() - start
                    errors[name, state] += np.sum(
                        (mean + scale * model.predict(X_test) - y_test) ** 2
                    )
            for peer, state in ("RidgeCV", "clean"), ("RidgeCV", "spoiled"), ("Huber", "spoiled"):
                ratios[peer, state].append(
                    (errors["auto", state] / errors[peer, state], description)
                )
    header("y", "peer", "held-out error over the peer's", "worst", "time over the peer's")
    for (peer, state), cases in ratios.items():
        mean, time_ratio = (
            geometric_mean([c[0] for c in cases]),
            times["auto", state] / times[peer, state],
        )
        row(state, peer, f"{mean:.3f}", "{:.2f}, {}".format(*max(cases)), time_ratio)


def cost():
    rng, cases = np.random.default_rng(0), {}
    for name, size in ("phillips", 100), ("deriv2", 400), ("abel", 1500):
        problem = make_problem(name, size)
        cases[f"{name}, {size:,}"] = problem.operator, problem.data
    for size in 20_000, 200_000:
        blur = Convolution(np.hanning(25) / 12, size, "reflect")
        truth = ndimage.gaussian_filter1d(rng.standard_normal(size), 20)
        cases[f"series, {size:,}"] = blur, blur @ truth
    for boundary in "reflect", "unknown":
        blur = Convolution(disk_psf(3.0), (400, 400), boundary)
        scene = photograph("camera")[: blur.input_shape[0], : blur.input_shape[1]]
        cases[f"photograph, {boundary}"] = blur, blur @ scene.ravel()
    kinds = "white", "outliers", "autoregressive"
    header("time over that of `white`", *kinds, "the last: time (s)", "peak (GB)")
    for label, (operator, exact) in cases.items():
        noisy, size = add_noise(exact, 0.01, rng), 0.01 * exact.std()
        spiked = noisy + (rng.random(len(exact)) < 0.005) * abs(exact).max()
        ratios = []
        for y in noisy, spiked, exact + make_misfit("autoregressive", exact, size)[0]:

            def fit(noise, operator=operator, y=y):
                Recommended(operator, noise=noise).fit(None, y)

            white, auto = median_times(partial(fit, "white"), partial(fit, "auto"), repeats=3)
            ratios.append(auto / white)
        row(label, *ratios, auto, peak_bytes(partial(fit, "auto")) / 1e9)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections([signals, photographs, tables, cost], sys.argv[1:])
