"""How often the 95% intervals of areas cover the truth, and how often they warn.

Usage: python benchmarks/areas.py [white correlated]
"""

import sys
import warnings
from itertools import product

import numpy as np
from common import header, row, run_sections
from scipy import signal

from solit_sklearn import SolitRegularizedRegressor


def blurred(size, rng):
    """A blur, a truth between 0 and 1 that is smooth or has jumps, and three areas."""
    t, index = np.linspace(0, 1, size), np.arange(size)
    operator = np.exp(-(((index[:, None] - index) / rng.uniform(1.5, 4)) ** 2) / 2)
    truth = np.sin(np.pi * (rng.uniform(1, 3) * t + rng.random())) ** 2
    if rng.random() < 0.5:
        truth = 1.0 * (truth > rng.uniform(0.3, 0.7))
    areas = np.array([t < 0.4, (t > 0.4) & (t < 0.7), t >= 0], float)
    return operator / operator.sum(axis=1).max(), None, truth, areas


def lagged(size, rng):
    """A table of 20 lags, a decaying response, and its gain."""
    X = np.lib.stride_tricks.sliding_window_view(rng.standard_normal(size + 19), 20)[:, ::-1]
    return None, X, 0.05 * np.exp(-np.arange(20) / rng.uniform(3, 8)), np.ones((1, 20))


def shares(problem, size, memory, count=60, **params):
    """Those of the intervals that cover, of the draws that warn, and of those that do either."""
    found = []
    for seed in range(count):
        rng = np.random.default_rng([size, seed])
        operator, X, truth, areas = problem(size, rng)
        noise = signal.lfilter(
            [np.sqrt(1 - memory**2)], [1, -memory], rng.normal(0, 0.02, size + 300)
        )
        y = (operator if X is None else X) @ truth + noise[300:]
        model = SolitRegularizedRegressor(operator, rule="refined", penalty="auto", **params)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            lower, upper = model.fit(X, y).coef_interval(weights=areas)
        covers = np.mean((lower <= areas @ truth) & (areas @ truth <= upper))
        found.append([covers, bool(caught), max(covers, bool(caught))])
    return [f"{share:.0%}" for share in np.mean(found, axis=0)]


def white():
    header("problem", "samples", "bounds", "cover", "warn", "either")
    for problem, size, bounds in product((blurred, lagged), (64, 200), (None, (0, 1))):
        row(problem.__name__, size, str(bounds), *shares(problem, size, 0.0, bounds=bounds))


def correlated():
    header("problem", "samples", "AR(1)", "noise", "cover", "warn", "either")
    cases = product((blurred, lagged), (64, 200), (0.5, 0.8, 0.98), ("white", "auto"))
    for problem, size, memory, noise in cases:
        row(problem.__name__, size, memory, noise, *shares(problem, size, memory, 30, noise=noise))


if __name__ == "__main__":
    run_sections([white, correlated], sys.argv[1:])
