"""Problems with a prescribed spectrum, and covering subsets of parameter products."""

import io
import pickle
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from solit_sklearn import filters
from solit_sklearn.selection import _registry

FILTERS, RULES = list(filters.FILTERS), list(_registry.RULES)
API = (Path(__file__).parent.parent / "docs/api.md").read_text(encoding="utf-8")


def matrix_with(singular, n_rows, n_columns, seed=0):
    rng = np.random.default_rng(seed)
    left = np.linalg.qr(rng.standard_normal((n_rows, len(singular))))[0]
    right = np.linalg.qr(rng.standard_normal((n_columns, len(singular))))[0]
    return (left * singular) @ right.T, left, right


def ill_posed(n_rows=80, n_columns=60, condition=1e6, noise=0.01, seed=0):
    """X, y, the truth and sigma; `noise` is relative to the data's root mean square."""
    singular = np.geomspace(1, 1 / condition, min(n_rows, n_columns))
    X, _, right = matrix_with(singular, n_rows, n_columns, seed)
    rng = np.random.default_rng(seed + 1)
    truth = right @ (singular**0.4 * rng.standard_normal(len(singular)))
    sigma = noise * np.sqrt(np.mean((X @ truth) ** 2))
    return X, X @ truth + sigma * rng.standard_normal(n_rows), truth, sigma


def relative(actual, expected):
    return np.linalg.norm(np.ravel(actual) - np.ravel(expected)) / np.linalg.norm(expected)


def each_value(**axes):
    """Parametrize with few cases, among which every value of every axis occurs."""
    return _covering(axes, 1)


def each_pair(**axes):
    """Parametrize with few cases, among which every two values of different axes meet."""
    return _covering(axes, 2)


def _covering(axes, strength):
    values = [list(axis) for axis in axes.values()]
    meets = {
        row: set(combinations(enumerate(row), strength))
        for row in product(*(range(len(axis)) for axis in values))
    }
    missing, rows = set().union(*meets.values()), []

    def merit(row):  # of equal gains, the one that differs most from the cases so far
        return len(meets[row] & missing), -sum(np.equal(row, other).sum() for other in rows)

    while missing:
        rows.append(max(meets, key=merit))
        missing -= meets[rows[-1]]
    cases = [[axis[k] for axis, k in zip(values, row, strict=True)] for row in rows]
    return pytest.mark.parametrize(tuple(axes), cases)


def shaken_psf():
    """The hook that a shaking camera traces, 17 pixels wide."""
    time = np.linspace(0, 1, 500)
    trace = 5 * np.sin(4 * time) - 2, 13 * time**1.5 - 6
    psf = ndimage.gaussian_filter(np.histogram2d(*trace, bins=17, range=[[-8.5, 8.5]] * 2)[0], 0.6)
    return psf / psf.sum()


# The homes of the public classes, and of the one function that a stored search may name.
STORABLE = {
    "estimators._regressor",
    "estimators._reconstructor",
    "estimators._search",
    "estimators._smoother",
    "estimators._deconvolve",
    "filters",
    "operators._convolution",
    "operators._integral",
    "operators._kronecker",
    "operators._psf",
    "selection._classical",
    "selection._rules",
}


class _OnlyPublic(pickle.Unpickler):
    def find_class(self, module, name):
        if module.startswith("solit_sklearn."):
            assert module.removeprefix("solit_sklearn.") in STORABLE, (module, name)
            assert name == "_blur" or name in API, name
        return super().find_class(module, name)


def reloaded(model):
    """After a round trip through a pickle, which may name only what is public."""
    return _OnlyPublic(io.BytesIO(pickle.dumps(model))).load()
