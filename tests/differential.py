"""Random problems, each fitted by the SVD and by every other route that accepts it.

The size thresholds are lowered, so that problems small enough for the SVD take the large routes.
"""

import warnings
from contextlib import contextmanager, nullcontext
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import aslinearoperator

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn._sizes import SIZES
from solit_sklearn.operators import Convolution, difference

LARGE = dict.fromkeys(
    ["few_unknowns", "quick_svd", "short_side", "exact_spectrum", "cheap_solve", "small_work"], 0
)


@contextmanager
def as_if_large(**more):
    with mock.patch.multiple(SIZES, **LARGE | more):
        yield


class Case(NamedTuple):
    label: str
    operator: Convolution
    params: dict
    y: np.ndarray
    weights: np.ndarray | None
    truth: np.ndarray


class Result(NamedTuple):
    solver: str
    error: float
    sigma: float
    warned: bool
    coverage: float
    width: float


def draw_kernel(rng, kind, ndim):
    width = rng.uniform(1, 4) if ndim == 1 else rng.uniform(0.7, 1.5)
    lags = np.arange(-int(3 * width), int(3 * width) + 1)
    taps = {
        "identity": np.ones(1),
        "gaussian": np.exp(-0.5 * (lags / width) ** 2),
        "tail": np.exp(-np.arange(len(lags)) / width),
        "box": np.ones(int(2 * width) + 1),
    }[kind]
    psf = taps if ndim == 1 else np.outer(taps, taps)
    if ndim == 2 and kind in ("tail", "box"):  # so that it is not separable
        psf = psf + np.eye(len(taps)) / 2
    return psf / psf.sum()


def draw_truth(rng, shape):
    """Part of a larger random field, whose modes fall off at some rate beyond some frequency."""
    whole = [2 * size for size in shape]
    frequency = np.sqrt(sum(k**2 for k in np.ix_(*map(np.arange, whole))))
    corner = rng.uniform(3, 25 if len(shape) == 1 else 6)
    amplitudes = (1 + (frequency / corner) ** 2) ** -rng.uniform(0.75, 2.5)
    field = fft.idctn(amplitudes * rng.standard_normal(whole))
    field = field[tuple(slice(size // 2, size // 2 + size) for size in shape)]
    return (field / field.std()).ravel()


def draw_case(seed):
    rng = np.random.default_rng(seed)
    ndim = rng.choice([1, 1, 2])
    shape = tuple(rng.integers(*[(200, 600), (20, 28)][ndim - 1], ndim).tolist())
    kind = rng.choice(["identity", "gaussian", "gaussian", "tail", "box"])
    boundary = str(rng.choice(["periodic", "reflect", "zero", "unknown"]))
    operator = Convolution(draw_kernel(rng, kind, ndim), shape, boundary)
    penalty = rng.choice(["1", "2", "auto", "auto", "none"][: 4 + (kind != "identity")])
    params = {"rule": "refined", "penalty": {"auto": "auto", "none": None}.get(penalty)}
    if penalty.isdigit():
        params["penalty"] = difference(operator.input_shape, int(penalty))
    params["fit_intercept"] = bool(boundary == "zero" and kind != "identity" and rng.random() < 0.4)

    slope = rng.choice([0, 0, 3, 20])
    ramp = sum(np.ix_(*(np.linspace(0, 1, size) for size in operator.input_shape))).ravel()
    truth = draw_truth(rng, operator.input_shape) + slope * ramp
    size, noise = operator.shape[0], 10 ** rng.uniform(-2, -0.5)
    weighting = rng.choice(["even", "even", "random", "sloping"])
    gaps = rng.choice(["no", "no", "scattered", "wide"])
    weights = {
        "even": np.ones(size),
        "random": rng.uniform(0.25, 4, size),
        "sloping": np.geomspace(0.2, 5, size),
    }[weighting]
    y = operator @ truth + noise * rng.standard_normal(size) / np.sqrt(weights)
    if gaps == "scattered":
        weights[rng.random(size) < rng.uniform(0.02, 0.3)] = 0
    elif gaps == "wide":
        widths = [max(int(rng.uniform(0.02, 0.08) ** (1 / ndim) * side), 1) for side in shape]
        starts = [rng.integers(side - width) for side, width in zip(shape, widths, strict=True)]
        weights.reshape(shape)[tuple(map(slice, starts, np.add(starts, widths), strict=True))] = 0
    unit, weight_unit = 10 ** rng.uniform(-4, 4, 2)
    label = (
        f"{seed}: {shape} {kind} {boundary}, penalty {penalty}, {weighting} weights, {gaps} gaps, "
        f"slope {slope}, noise {noise:.2f}" + ", intercept" * params["fit_intercept"]
    )
    weights = None if (weights == 1).all() else weight_unit * weights
    y = unit * (y + 3 * params["fit_intercept"])
    return Case(label, operator, params, y, weights, unit * truth)


def fit(case, operator, solver, *, large, intervals):
    model = SolitRegularizedRegressor(operator, solver=solver, **case.params)
    shown = np.zeros(case.operator.input_shape, dtype=bool)
    shown[case.operator.window] = True
    shown, coverage, width = shown.ravel(), np.nan, np.nan
    with as_if_large() if large else nullcontext(), warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        model.fit(None, case.y, case.weights)
        if intervals:
            lower, upper = model.coef_interval()
            coverage = np.mean(((lower <= case.truth) & (case.truth <= upper))[shown])
            width = np.median((upper - lower)[shown])
    error = np.mean((model.coef_ - case.truth)[shown] ** 2)
    return Result(model.solver_, error, model.sigma_, bool(seen), coverage, width)


def compare(case, *, intervals=True):
    """For each way to fit the case: its name, its result, and the SVD's for the same spelling."""
    dense = case.operator @ np.eye(case.operator.shape[1])
    matrix = sparse.csr_array(np.where(abs(dense) > 1e-13, dense, 0))
    own, general = (
        fit(case, each, "svd", large=False, intervals=intervals) for each in (case.operator, dense)
    )
    for name, operator, solver, reference in [
        ("Convolution", case.operator, "auto", own),
        ("dense", dense, "auto", general),
        ("sparse", matrix, "auto", general),
        ("matrix-free", aslinearoperator(matrix), "krylov", general),
    ]:
        yield name, fit(case, operator, solver, large=True, intervals=intervals), reference
