"""``fit(X, y)`` on inverse problems passed as X, and its prediction intervals on wide X.

Usage: python benchmarks/default_call.py [white_noise model_error intervals]
"""

import sys
import warnings
from itertools import product

import numpy as np
from common import best_errors, header, row, run_sections, summary
from drawn import draw_problems

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn.experiments import MISFITS, make_misfit

RULES = "solit", "refined"


def compute_error(model, problem, y):
    """The squared error in f, and whether the fit warns. The rows of an X are shuffled."""
    order = np.random.default_rng(0).permutation(len(y))
    arguments = (problem.operator[order], y[order]) if model.operator is None else (None, y)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(*arguments)
    return np.sum((model.coef_ - problem.truth) ** 2), bool(caught)


def white_noise():
    problems = list(draw_problems(200, "reporting", (30, 300)))
    header("error as X over that as `operator`", *RULES)
    for fit_intercept in True, False:
        ratios = {rule: [] for rule in RULES}
        for rule, problem in product(RULES, problems):
            model = SolitRegularizedRegressor(rule=rule, fit_intercept=fit_intercept)
            y = problem.noisy(1)[0]
            error = compute_error(model, problem, y)[0]
            model.set_params(operator=problem.operator)
            ratios[rule].append(error / compute_error(model, problem, y)[0])
        row(f"`fit_intercept={fit_intercept}`", *map(summary, ratios.values()))


def model_error():
    header("fits over 10 times the best alpha's error, with no warning", *RULES)
    for is_operator, fit_intercept in (True, False), (False, False), (False, True):
        is_silent_failure = {rule: [] for rule in RULES}
        for seed, problem in enumerate(draw_problems(200, "reporting", (30, 300))):
            rms = np.sqrt(np.mean(problem.data**2))
            sizes = rms * np.random.default_rng(seed).choice([0.03, 0.003], len(MISFITS))
            pairs = zip(MISFITS, sizes, strict=True)
            errors = [make_misfit(name, problem.data, size, 1, seed) for name, size in pairs]
            Y = problem.data + np.concatenate(errors)
            min_errors = best_errors(problem, Y, fit_intercept)
            for rule in RULES:
                operator = problem.operator if is_operator else None
                model = SolitRegularizedRegressor(operator, rule=rule, fit_intercept=fit_intercept)
                for y, min_error in zip(Y, min_errors, strict=True):
                    error, has_warned = compute_error(model, problem, y)
                    is_silent_failure[rule].append(error > 10 * min_error and not has_warned)
        label = f"{'`operator`' if is_operator else 'X'}, `fit_intercept={fit_intercept}`"
        row(label, *(f"{np.mean(flags):.2%}" for flags in is_silent_failure.values()))


def compute_coverage(n_features, is_centered, seed):
    """The fraction of 500 new samples in their 95% intervals, after a fit to 100."""
    rng = np.random.default_rng([1, seed])
    scales = np.arange(1.0, n_features + 1) ** -rng.choice([0, 0.5, 1])
    X = scales * rng.standard_normal((600, n_features))
    y = X @ rng.standard_normal(n_features) / np.linalg.norm(scales)
    y += rng.choice([0.1, 0.5, 2]) * rng.standard_normal(600)
    if is_centered:
        X, y = X - X[:100].mean(axis=0), y - y[:100].mean()
    with warnings.catch_warnings(action="ignore"):
        model = SolitRegularizedRegressor(fit_intercept=not is_centered).fit(X[:100], y[:100])
        mean, std = model.predict(X[100:], return_std=True)
    return np.mean(abs(y[100:] - mean) < 1.96 * np.hypot(std, model.sigma_))


def intervals():
    header("features", "default call: mean (worst)", "centered, `fit_intercept=False`")
    for n_features in 3, 30, 60, 100, 300, 1000:
        coverages = (
            [compute_coverage(n_features, is_centered, seed) for seed in range(50)]
            for is_centered in (False, True)
        )
        row(n_features, *(f"{np.mean(each):.0%} ({min(each):.0%})" for each in coverages))


if __name__ == "__main__":
    run_sections([white_noise, model_error, intervals], sys.argv[1:])
