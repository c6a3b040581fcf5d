"""Edges and spikes: the penalties "l1", "tv" and "adaptive", with one draw to a fit.

Usage: python benchmarks/sharp.py [own_alpha adaptive misfit photographs tables]
"""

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
    photograph,
    row,
    run_sections,
    shake_psf,
    summary,
)
from scipy import signal
from sharp_problems import TRUTHS, best_classical, draw_sharp
from sklearn.linear_model import LassoCV, lars_path

from solit_sklearn import NoiseLevelWarning, SolitRegularizedRegressor
from solit_sklearn.experiments import MISFITS, make_misfit
from solit_sklearn.operators import Convolution, difference

Refined = partial(SolitRegularizedRegressor, rule="refined")


def error_of(problem, y, penalty):
    """The squared error, and whether the fit warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NoiseLevelWarning)
        coef = Refined(problem.operator, penalty=penalty).fit(None, y).coef_
    return np.sum((coef - problem.truth) ** 2), bool(caught)


def own_alpha(stream="reporting", count=40):
    header("penalty", "truth", "over its best alpha", "warns")
    cases = [("l1", "spikes"), ("tv", "blocks"), ("tv", "step on a wave"), ("tv", "random walk")]
    for penalty, kind in cases:
        found = []
        for problem in draw_sharp(kind, count, stream):
            error, warned = error_of(problem, y := problem.noisy(1)[0], penalty)
            found.append((error / best_classical(problem, y)[0, int(penalty == "tv")], warned))
        ratios, warned = np.transpose(found)
        row(f'`"{penalty}"`', kind, summary(ratios), f"{warned.mean():.0%}")


def adaptive(stream="reporting", count=30):
    titles = '`"auto"` over the best of six', '`"adaptive"` over it', 'over `"auto"`'
    header("truth", *titles, "over 3x that")
    results = defaultdict(list)
    for kind in TRUTHS:
        for problem in draw_sharp(kind, count * (1 + (kind == "smooth")), stream):
            y = problem.noisy(1)[0]
            errors = [error_of(problem, y, penalty)[0] for penalty in ("auto", "adaptive")]
            results[kind].append([best_classical(problem, y).min(), *errors])
    results["all"] = np.concatenate([rows[:count] for rows in results.values()])
    for kind, rows in results.items():
        best, auto, own = np.transpose(rows)
        pairs = auto / best, own / best, own / auto
        row(kind, *map(summary, pairs), f"{np.sum(own > 3 * auto)} of {len(own)}")


def misfit(stream="reporting", count=24):
    header("under misfit", "truths", 'over `"auto"`', "warns", "over 3x, with no warning")
    suited = {"adaptive": list(TRUTHS), "tv": ["blocks"], "l1": ["spikes"]}
    for penalty, kinds in suited.items():
        found = []
        for kind in kinds:
            for number, problem in enumerate(
                draw_sharp(kind, count * (1 + (len(kinds) == 1)), stream)
            ):
                size = (0.03, 0.003)[number // 12 % 2] * np.sqrt(np.mean(problem.data**2))
                errors = make_misfit(MISFITS[number % 12], problem.data, size, 1, problem.seed)[0]
                error, warned = error_of(problem, y := problem.data + errors, penalty)
                found.append((error / error_of(problem, y, "auto")[0], warned))
        ratios, warned = np.transpose(found)
        silent = f"{np.sum((ratios > 3) & (warned == 0))} of {len(ratios)}"
        truths = kinds[0] if len(kinds) == 1 else "all"
        row(f'`"{penalty}"`', truths, summary(ratios), f"{warned.mean():.0%}", silent)


def photographs(names=PHOTOGRAPHS, corner=100, size=200):
    rng = np.random.default_rng(corner)
    kernels = {"disk": disk_psf(3.0), "Gaussian": gaussian_psf(1.5), "shake": shake_psf(15, rng)}
    titles = '`"auto"`', '`"tv"`', "its best alpha", '`"adaptive"`'
    header("mean PSNR, dB", *titles, "wrong kernel: first differences", '`"adaptive"`', "blurred")
    every = []
    for kernel, psf in kernels.items():
        wrong = np.maximum(psf * (1 + 0.15 * rng.standard_normal(psf.shape)), 0)
        for name in names:
            scene = photograph(name)[corner : corner + size, corner : corner + size]
            y = signal.convolve(scene, psf, "valid")
            y += 0.005 * rng.standard_normal(y.shape)
            blur, other = (Convolution(k / k.sum(), y.shape, "unknown") for k in (psf, wrong))

            def decibels(operator, scene=scene, y=y, **params):
                model = Refined(operator, **params).fit(None, y)
                error = np.mean((model.solution_ - scene[operator.window]) ** 2)
                return -10 * np.log10(error), model.alpha_

            own, alpha = decibels(blur, penalty="tv")
            alphas = alpha * 2 ** np.array([-1, -0.5, 0.5, 1])
            best = max(own, *(decibels(blur, penalty="tv", candidates=[a])[0] for a in alphas))
            auto, adapted = (decibels(blur, penalty=p)[0] for p in ("auto", "adaptive"))
            misled = [decibels(other, penalty=p)[0] for p in (difference(scene.shape), "adaptive")]
            blurred = -10 * np.log10(np.mean((y - scene[blur.window]) ** 2))
            every.append([auto, own, best, adapted, *misled, blurred])
        row(kernel, *(f"{mean:.2f}" for mean in np.mean(every[-len(names) :], axis=0)))
    row("all", *(f"{mean:.2f}" for mean in np.mean(every, axis=0)))
    auto, _, best, adapted, _, _, blurred = np.transpose(every)
    header('`"adaptive"` gains, dB, over', "mean", "worst")
    for label, other in ("the blurred data", blurred), ('`"auto"`', auto), ('best `"tv"`', best):
        row(label, f"{np.mean(adapted - other):+.2f}", f"{min(adapted - other):+.2f}")


def tables(seed=1, count=12):
    """Sparse regression: a tenth of the features matter, and neighbouring ones are correlated."""
    titles = "coefficients' error over the best alpha's", "`LassoCV`'s", "held-out error over its"
    header("X", *titles)
    for shape in (200, 50), (100, 300), (500, 200):
        rng, found = np.random.default_rng([seed, *shape]), []
        for _ in range(count):
            X = signal.lfilter(
                [1], [1, -rng.uniform(0, 0.8)], rng.standard_normal((3000, shape[1]))
            )
            truth = rng.standard_normal(shape[1]) * (rng.random(shape[1]) < 15 / shape[1] / 1.5)
            y = X @ truth + rng.uniform(0.1, 0.7) * (X @ truth).std() * rng.standard_normal(3000)
            train = X[: shape[0]], y[: shape[0]]
            models = Refined(penalty="l1").fit(*train), LassoCV().fit(*train)
            path = lars_path(*(each - each.mean(axis=0) for each in train), method="lasso")[2]
            best = np.sum((path.T - truth) ** 2, axis=1).min()
            ours, peer = (np.mean((m.predict(X) - y)[shape[0] :] ** 2) for m in models)
            found.append([*(np.sum((m.coef_ - truth) ** 2) / best for m in models), ours / peer])
        row("{} x {}".format(*shape), *map(summary, np.transpose(found)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections([own_alpha, adaptive, misfit, photographs, tables], sys.argv[1:])
