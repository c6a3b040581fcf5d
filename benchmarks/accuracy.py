"""Error of every rule and peer over that of each draw's best alpha, with sigma unknown.

Usage: python benchmarks/accuracy.py [drawn classic]
Drawn problems come from the stream that is kept apart: no constant was tuned on them.
"""

import contextlib
import io
import sys
import warnings
from collections import defaultdict
from functools import partial

import numpy as np
from common import best_errors, geometric_mean, header, import_peer, row, run_sections
from drawn import draw_problems
from sklearn.linear_model import BayesianRidge, Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV, KFold
from tqdm import tqdm

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn.experiments import PROBLEMS, make_problem, run_study
from solit_sklearn.selection._registry import RULES

SIZE, DRAWS, LEVELS = 256, 200, (1e-1, 1e-2, 1e-3, 1e-4)
# Three standard deviations of the noise's norm; pytikhonov's default of 1.01 fails far more often.
SAFE_TAU = 1 + 3 / np.sqrt(2 * SIZE)
FOLDS = KFold(5, shuffle=True, random_state=0)


def wide_grid(T, size):
    return np.linalg.norm(T, 2) ** 2 * np.logspace(-14, 0, size)


# Each method maps the operator, the draws as rows, and sigma to estimates as rows.
def ours(rule, T, Y, sigma):
    return SolitRegularizedRegressor(T, rule=rule).fit(None, Y.T).coef_


def ridge_cv(T, Y, sigma):
    model = RidgeCV(wide_grid(T, 71), fit_intercept=False, alpha_per_target=True, gcv_mode="svd")
    return model.fit(T, Y.T).coef_


def grid_search(T, Y, sigma):
    grid = {"alpha": wide_grid(T, 29)}
    search = GridSearchCV(
        Ridge(fit_intercept=False), grid, scoring="neg_mean_squared_error", cv=FOLDS
    )
    return [search.fit(T, y).best_estimator_.coef_ for y in Y]


def bayesian_ridge(T, Y, sigma):
    # The default priors are not flat for data as small as these.
    flat = dict.fromkeys(["alpha_1", "alpha_2", "lambda_1", "lambda_2"], 1e-20)
    return [BayesianRidge(fit_intercept=False, **flat).fit(T, y).coef_ for y in Y]


def by_pytikhonov(method, T, Y, sigma):
    identity, gsvd, estimates = np.eye(T.shape[1]), None, []
    for y in Y:
        family = pytikhonov.TikhonovFamily(T, identity, y, gsvd=gsvd, noise_var=sigma**2)
        gsvd = family.gsvd
        with contextlib.redirect_stdout(io.StringIO()):
            try:
                estimates.append(family.solve(method(family)["opt_lambdah"]))
            except RuntimeError:  # its root finder gave up: the draw is not counted against it
                estimates.append(np.full(T.shape[1], np.nan))
    return estimates


METHODS = {
    **{f"`{rule}`": (partial(ours, rule), DRAWS) for rule in RULES},
    "RidgeCV": (ridge_cv, DRAWS),
    "GridSearchCV(Ridge)": (grid_search, 10),
    "BayesianRidge": (bayesian_ridge, 40),
}
if pytikhonov := import_peer("pytikhonov"):
    METHODS |= {
        "pytikhonov GCV": (partial(by_pytikhonov, pytikhonov.gcvmin), 40),
        "pytikhonov L-curve": (partial(by_pytikhonov, pytikhonov.lcorner), 40),
        "pytikhonov discrepancy, told sigma": (
            partial(by_pytikhonov, partial(pytikhonov.discrepancy_principle, tau=SAFE_TAU)),
            40,
        ),
    }


def drawn():
    """Our rules and RidgeCV on white noise, with the size, problem and noise level all drawn."""
    methods = [*(f"`{rule}`" for rule in RULES), "RidgeCV"]
    for detail in False, True:
        cells, draws = defaultdict(dict), defaultdict(list)
        for problem in tqdm(draw_problems(60, "reporting", (30, 1000), detail=detail), total=60):
            Y = problem.noisy(20)
            best = best_errors(problem, Y)
            for name in methods:
                estimates = METHODS[name][0](problem.operator, Y, problem.sigma)
                errors = ((estimates - problem.truth) ** 2).sum(axis=1)
                cells[name][f"{problem.name}, {problem.level:.1e}"] = errors.mean() / best.mean()
                draws[name].extend(errors / best)
        title = "true fine detail" if detail else "plain truths"
        header(title, "geometric mean", "worst problem", "median draw", "draws over 10x")
        for name in methods:
            ratios, over = list(cells[name].values()), np.mean(np.array(draws[name]) > 10)
            row(name, geometric_mean(ratios), max(ratios), np.median(draws[name]), f"{over:.1%}")
        worst = sorted(cells["`refined`"].items(), key=lambda cell: -cell[1])[:3]
        print("\nWorst for `refined`:", *(f"\n  {label}: {ratio:.3g}" for label, ratio in worst))


def classic():
    rng, cells, draws = np.random.default_rng(0), defaultdict(dict), defaultdict(list)
    problems = [make_problem(name, SIZE) for name in PROBLEMS]
    for problem, level in tqdm([(problem, level) for problem in problems for level in LEVELS]):
        sigma = level * np.sqrt(np.mean(problem.data**2))
        Y = problem.data + sigma * rng.standard_normal((DRAWS, SIZE))
        best = best_errors(problem, Y)
        for name, (method, n) in METHODS.items():
            errors = ((method(problem.operator, Y[:n], sigma) - problem.truth) ** 2).sum(axis=1)
            done = np.flatnonzero(np.isfinite(errors))
            if len(done):
                cells[name][problem.name, level] = errors[done].mean() / best[done].mean()
                draws[name].extend(errors[done] / best[done])

    header("method", "draws", "geometric mean", "worst cell", "median draw", "draws over 10x")
    for name, (_, n) in METHODS.items():
        ratios, over = list(cells[name].values()), np.mean(np.array(draws[name]) > 10)
        row(name, n, geometric_mean(ratios), max(ratios), np.median(draws[name]), f"{over:.1%}")
    header("`solit` / `refined`", *(f"{100 * level:g}% noise" for level in LEVELS))
    for name in PROBLEMS:
        pairs = (
            (cells["`solit`"][name, level], cells["`refined`"][name, level]) for level in LEVELS
        )
        row(name, *(f"{solit:.2f} / {refined:.2f}" for solit, refined in pairs))
    print("\nCells in which another method beats `refined` by over 10%:")
    for name in sorted(METHODS.keys() - {"`refined`"}):
        print(
            f"  {name}:",
            sum(1.1 * cells[name].get(cell, r) < r for cell, r in cells["`refined`"].items()),
        )
    for name, (_, n) in METHODS.items():
        if failed := n * len(problems) * len(LEVELS) - len(draws[name]):
            print(f"{name} gave no answer on {failed} draws")
    study = run_study(problems, noise_levels=LEVELS, progress=False)
    print("Median sigma_ / sigma:", study["sigma_ratio"].min(), "to", study["sigma_ratio"].max())
    print("Largest share of draws with a NoiseLevelWarning:", study["share_warned"].max())


if __name__ == "__main__":
    # Peers warn of ill-conditioning at the small end of their grids.
    warnings.simplefilter("ignore")
    run_sections([drawn, classic], sys.argv[1:])
