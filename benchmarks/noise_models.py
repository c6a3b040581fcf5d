"""A covariance, "poisson" and "bootstrap" on the noise that each describes, with sigma unknown.

Usage: python benchmarks/noise_models.py
"""

import warnings

import numpy as np
from common import (
    geometric_mean,
    header,
    row,
)
from scipy import linalg
from sklearn.base import clone

from solit_sklearn import NoiseLevelWarning, SolitRegularizedRegressor
from solit_sklearn.experiments import PROBLEMS, make_problem

DRAWS = 100


def mean_error(model, truth, y):
    return np.sum((model.fit(None, y).coef_ - truth) ** 2) / y.shape[1]


def best_error(model, truth, y):
    """The mean error of each draw's best alpha, on the refined rule's fine grid."""
    path = clone(model).set_params(rule="refined").fit(None, y).path()
    return ((path - truth) ** 2).sum(axis=2).min(axis=1).mean()


def noisy_cases(problem, rng):
    """The noise's name, the matching parameter, the truth, and the draws, at two levels each."""
    n, size = len(problem.data), np.sqrt(np.mean(problem.data**2))
    covariance = linalg.toeplitz(0.9 ** np.arange(n))
    profile = np.geomspace(1, 30, n)[:, None]
    for level in (0.03, 0.003):
        draws = level * size * rng.standard_normal((n, DRAWS))
        exact = problem.data[:, None]
        yield (
            "AR(1), 0.9",
            covariance,
            problem.truth,
            exact + np.linalg.cholesky(covariance) @ draws,
        )
        yield "size varying 30-fold", "bootstrap", problem.truth, exact + profile / 11 * draws
        if problem.data.min() >= 0:
            gain = 1 / (level**2 * problem.data.mean())
            yield "Poisson", "poisson", gain * problem.truth, rng.poisson(gain * exact, (n, DRAWS))


def noise_models():
    rng, ratios = np.random.default_rng(0), {}
    for problem in (make_problem(name, 256) for name in PROBLEMS):
        for name, noise, truth, y in noisy_cases(problem, rng):
            model = SolitRegularizedRegressor(problem.operator, noise=noise)
            best = best_error(model, truth, y)
            for rule in ("solit", "refined"):
                matched, white = (
                    mean_error(model.set_params(rule=rule, noise=kind), truth, y)
                    for kind in (noise, "white")
                )
                ratios.setdefault((name, rule), []).append((matched / best, matched / white))
    header(
        "noise",
        "rule",
        "error / best: geometric mean",
        "worst cell",
        "cells over 3",
        "error / white's",
        "worst cell",
    )
    for (name, rule), values in sorted(ratios.items()):
        best, white = np.transpose(values)
        over = f"{(best > 3).sum()} of {len(best)}"
        row(name, rule, geometric_mean(best), best.max(), over, geometric_mean(white), white.max())


if __name__ == "__main__":
    warnings.simplefilter("ignore", NoiseLevelWarning)
    noise_models()
