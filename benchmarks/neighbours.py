"""Sources at scattered points: what their neighbours gain, and what finding them costs.

Usage: python benchmarks/neighbours.py [accuracy growth]
"""

import sys
import time
import tracemalloc
import warnings

import numpy as np
from common import geometric_mean, header, row, run_sections
from scipy.spatial.distance import cdist
from sklearn.neighbors import kneighbors_graph

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn._problem._column_similarity import infer_neighbor_graph

TRUTHS = {
    "smooth": lambda points, centres: np.exp(-10 * cdist(points, centres) ** 2).sum(1),
    "patches": lambda points, centres: (cdist(points, centres) < 0.2).sum(1),
    "points": lambda points, centres: np.bincount(
        cdist(points, centres).argmin(0), minlength=len(points)
    ),
}


def sources(rng, size):
    points = rng.random((size, 2))
    depth = rng.uniform(0.05, 0.2)
    return points, (depth**2 + cdist(rng.random((150, 2)), points) ** 2) ** -1.5


def accuracy():
    header("truth: squared error over the plain fit's", "found", "worst", "stated", "worst")
    rng = np.random.default_rng(1)
    for name, truth_at in TRUTHS.items():
        errors = []
        for _ in range(12):
            points, T = sources(rng, rng.integers(100, 600))
            exact = T @ (truth := truth_at(points, rng.random((3, 2))))
            y = exact + 10 ** rng.uniform(-3, -1.3) * exact.std() * rng.standard_normal(len(T))
            calls = (None, None), ("adaptive", "auto"), ("adaptive", kneighbors_graph(points, 6))
            fits = (
                SolitRegularizedRegressor(T, rule="refined", penalty=penalty, structure=structure)
                for penalty, structure in calls
            )
            errors.append([np.sum((fit.fit(None, y).coef_ - truth) ** 2) for fit in fits])
        plain, *others = np.transpose(errors)
        row(name, *(f(each / plain) for each in others for f in (geometric_mean, np.max)))


def growth():
    header("unknowns", "time over the plain fit's", "seconds", "memory over the matrix's")
    for size in 3000, 30_000:
        T = sources(np.random.default_rng(0), size)[1]
        start = time.perf_counter()
        SolitRegularizedRegressor(T, rule="refined").fit(None, T.sum(axis=1))
        middle = time.perf_counter()
        tracemalloc.start()
        assert infer_neighbor_graph("auto", T, T, (size,)).edges is not None
        seconds = time.perf_counter() - middle
        row(
            size, seconds / (middle - start), seconds, tracemalloc.get_traced_memory()[1] / T.nbytes
        )
        tracemalloc.stop()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections([accuracy, growth], sys.argv[1:])
