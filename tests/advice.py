"""For each warning and error that names a cure: a call that gives it, and the cures as changes.

A call is a dict. `X`, `y` and `sample_weight` go to ``fit``; `make` is the class, and `then` is
called with the fitted model. All else is a parameter. A cure may be a function of the message.
"""

import ast
import pickle
import re
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
from helpers import ill_posed
from scipy import linalg, optimize, signal, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.datasets import load_sample_image

from solit_sklearn import OperatorSearch, SolitReconstructor, SolitSmoother, deconvolve
from solit_sklearn import SolitRegularizedRegressor as Model
from solit_sklearn.experiments import make_problem
from solit_sklearn.filters import Landweber
from solit_sklearn.operators import (
    Convolution,
    IntegralKernel,
    difference,
    disc_psf,
    gaussian_psf,
    groups,
)
from solit_sklearn.plotting import ReconstructionDisplay, ResidualDisplay


def noise(size, seed=0):
    return np.random.default_rng(seed).standard_normal(size)


def quoted(message):
    """The list at the end of a message."""
    return ast.literal_eval(re.findall(r"\[[\d., e+-]+\]", message)[-1])


class Function:
    """A function of the parameters and y, in the place of an estimator."""

    def __init__(self, function, **params):
        self.call = partial(function, **params)

    def fit(self, X, y, sample_weight=None):
        return self.call(y)


X, Y, *_ = ill_posed(30, 20, condition=100)
TABLE = {"X": X, "y": Y}
LAZY = {"X": da.from_array(X, 10), "y": Y}
PSF = gaussian_psf(3, 1)
BLUR = Convolution(PSF, 200, "reflect")
F = 1.5 + np.sin(np.arange(200) / 15)
SERIES = {"operator": BLUR, "y": BLUR @ F + 0.01 * noise(200)}
LONG = Convolution(PSF, 5000, "zero")
LARGE = {"operator": LONG, "y": LONG @ np.sin(np.arange(5000) / 30) + 0.01 * noise(5000)}
FREE = LARGE | {"operator": LinearOperator(LONG.shape, LONG.matvec, LONG.rmatvec)}
LEVELS = np.where(np.arange(200) < 100, 0.004, 0.05)
UNEVEN = SERIES | {"y": BLUR @ F + LEVELS * noise(200)}
AR = linalg.toeplitz(0.9 ** np.arange(200))
DRIFTING = SERIES | {"y": BLUR @ F + 0.02 * linalg.cholesky(AR, lower=True) @ noise(200, 4)}
HUMMING = SERIES | {"y": SERIES["y"] + 0.1 * np.sin(0.9 * np.arange(200))}
COUNTS = np.random.default_rng(0).poisson(100 * BLUR @ F) * 1.0
MASKED = np.ma.array(np.c_[Y, Y], mask=np.c_[np.arange(30) < 8, np.arange(30) > 20])
SPOILED = np.where(np.arange(30) == 3, np.nan, Y)
PHOTOGRAPH = load_sample_image("flower.jpg")[170:226, 260:324].mean(axis=2) / 255
TIMES = np.linspace(0, 6, 60)
CURVE = {"make": SolitSmoother, "X": TIMES, "y": TIMES + 0.1 * noise(60)}


def photographed(scene):
    psf = np.outer(np.hanning(9), np.hanning(9)) / 16
    y = signal.convolve(scene, psf, "valid")
    return {
        "operator": Convolution(psf, y.shape, "unknown"),
        "y": y + 0.01 * noise(y.shape),
        "rule": "refined",
        "penalty": "auto",
    }


def intervals(model):
    return model.coef_interval()


def errors():
    """Words of the message, the call, and its cures."""
    yield (
        "Masked entries",
        TABLE | {"X": np.ma.masked_greater(X, 0.1)},
        {"X": X, "sample_weight": X.max(axis=1) <= 0.1},
    )
    yield "Change its units", TABLE | {"y": 1e90 * Y}, {"y": Y}
    yield (
        "contains NaN",
        TABLE | {"y": SPOILED},
        {"y": np.ma.masked_invalid(SPOILED)},
        {"sample_weight": np.isfinite(SPOILED)},
    )
    yield "masked at different", TABLE | {"y": MASKED}, {"sample_weight": ~MASKED.mask}
    yield "negative", TABLE | {"sample_weight": np.arange(-1, 29)}, {"sample_weight": np.arange(30)}
    yield "no operator", {"y": Y}, {"X": X}, {"operator": X}
    yield "passed again", TABLE | {"operator": X}, {"X": None}
    yield (
        "goes in the constructor",
        TABLE | {"X": aslinearoperator(X)},
        {"X": None, "operator": aslinearoperator(X)},
    )
    yield "Complex data not", TABLE | {"X": 1j * X}, {"X": None, "operator": 1j * X}
    yield (
        "If operator is a psf",
        {"operator": np.ones((3, 3)), "y": PHOTOGRAPH},
        {"operator": Convolution(np.ones((3, 3)), PHOTOGRAPH.shape)},
    )
    yield (
        "must be 2-D",
        TABLE | {"operator": [0.1, 1.0]},
        {"operator": None, "candidates": [0.1, 1.0]},
        {"operator": None},
    )
    yield (
        "no adjoint",
        {"operator": LinearOperator(X.shape, X.dot), "y": Y},
        {"operator": LinearOperator(X.shape, X.dot, X.T.dot)},
    )
    yield (
        "diags_array",
        TABLE | {"penalty": np.ones(20)},
        {"penalty": sparse.diags_array(np.ones(20))},
        {"penalty": groups(np.arange(20) < 5)},
    )
    yield (
        "sigma has shape",
        TABLE | {"sigma": np.full(30, 0.1)},
        {"sigma": 1, "sample_weight": np.full(30, 100)},
    )
    yield "too near 1", TABLE | {"theta": 1.0001}, {"theta": 1.5}
    yield "not an ordered filter", TABLE | {"filter": Landweber(1e3)}, {"filter": Landweber()}
    yield "reference is complex", TABLE | {"reference": 1j}, {"reference": 0.0}
    yield "structure conflicts", SERIES | {"structure": (10, 20)}, {"structure": "auto"}
    yield (
        "adjacency",
        TABLE | {"structure": np.eye(20, k=1)},
        {"structure": sparse.csr_array(np.eye(20, k=1))},
    )
    yield (
        "must be a pair",
        TABLE | {"bounds": [(-9, 9)] * 20},
        {"bounds": optimize.Bounds(*zip(*[(-9, 9)] * 20, strict=True))},
    )
    yield "crossed", TABLE | {"bounds": (9, -9)}, {"bounds": (-9, 9)}
    yield "For no bound", TABLE | {"bounds": (np.nan, 9)}, {"bounds": (None, 9)}
    yield (
        "has shape",
        TABLE | {"noise": np.eye(3)},
        {"noise": "white", "sample_weight": np.ones(30)},
    )
    yield "not positive definite", TABLE | {"noise": np.ones((30, 30))}, {"noise": 1 + np.eye(30)}
    yield (
        "select rows with X",
        SERIES | {"noise": AR, "sample_weight": np.arange(200) > 0},
        {"X": np.eye(200)[1:], "y": SERIES["y"][1:], "noise": AR[1:, 1:], "sample_weight": None},
    )
    yield (
        "raw counts",
        SERIES | {"noise": "poisson", "y": COUNTS - 100},
        {"y": COUNTS},
        {"noise": "bootstrap"},
    )
    yield (
        "no model of the noise",
        SERIES | {"noise": "bootstrap", "rule": "gcv"},
        {"rule": "solit"},
        {"rule": "refined"},
    )
    yield (
        "differs between",
        TABLE | {"y": MASKED.data, "sample_weight": ~MASKED.mask, "alpha_per_target": False},
        {"sample_weight": np.ones(30)},
    )

    lasso = TABLE | {"penalty": "l1"}
    yield "linear path", lasso | {"filter": "cutoff"}, {"filter": "tikhonov"}
    yield "linear path", lasso | {"rule": "gcv"}, {"rule": "solit"}
    yield (
        "linear path",
        lasso | {"candidates": "paper"},
        {"candidates": "auto"},
        {"candidates": [0.01]},
    )
    yield (
        "linear path",
        lasso | {"noise": "bootstrap"},
        {"noise": "auto"},
        {"noise": "white", "sample_weight": np.ones(30)},
    )
    yield "needs a quadratic", lasso | {"then": lambda m: m.coef_std_}, {"penalty": "adaptive"}
    yield (
        "need a linear estimate",
        TABLE | {"positive": True, "then": lambda m: m.coef_std_},
        {"positive": False},
        {"then": intervals},
    )
    yield (
        "not pickled",
        lasso | {"then": lambda m: intervals(pickle.loads(pickle.dumps(m)))},
        {"then": intervals},
    )
    yield (
        "needs the samples",
        TABLE | {"then": lambda m: ResidualDisplay.from_estimator(pickle.loads(pickle.dumps(m)))},
        {"then": ResidualDisplay.from_estimator},
        {"then": Model.summary},
    )
    draw = ReconstructionDisplay.from_estimator
    yield (
        "one at a time",
        TABLE | {"y": MASKED.data, "then": partial(draw, truth=np.ones((2, 20)))},
        {"then": partial(draw, truth=np.ones(20), target=1)},
    )

    for options in (
        {"penalty": "l1"},
        {"noise": "auto"},
        {"noise": "bootstrap"},
        {"then": lambda m: m.predict(LAZY["X"], True)},
    ):
        yield (
            "X.compute",
            LAZY | options,
            {"X": X} | {"then": lambda m: m.predict(X, m.penalty is None)},
        )
    unknown = LAZY["X"][da.ones(30, dtype=bool, chunks=10)]
    yield (
        "unknown chunk",
        LAZY | {"X": unknown},
        {"X": LAZY["X"][da.ones(30, dtype=bool, chunks=10)].compute_chunk_sizes()},
    )
    yield (
        "cannot be used with",
        TABLE | {"solver": "krylov", "filter": "cutoff"},
        {"solver": "auto"},
        {"solver": "svd"},
    )
    yield "showalter", FREE | {"filter": "cutoff"}, {"filter": "showalter"}
    yield (
        "1 / variances",
        FREE | {"noise": "bootstrap"},
        {"noise": "white", "sample_weight": np.ones(5000)},
    )
    yield (
        "hundreds of times",
        LARGE | {"penalty": "auto", "filter": "showalter"},
        {"filter": "tikhonov"},
    )
    yield (
        "need a factorization",
        TABLE | {"solver": "krylov", "then": lambda m: m.coef_std_},
        {"solver": "svd"},
    )

    rows = {"make": SolitReconstructor, "operator": X, "X": MASKED.T}
    yield "masked samples", rows, {"make": Model, "X": None, "y": MASKED[:, 0]}
    yield "Pass one of them", {"make": SolitReconstructor}, {"operator": X}, {"X": X}
    restore = {
        "make": partial(Function, lambda y, operator, **given: deconvolve(y, **given, **operator)),
        "y": SERIES["y"],
        "psf": PSF,
        "operator": {},
    }
    yield "Leave operator= out", restore | {"operator": {"operator": BLUR}}, {"operator": {}}
    yield (
        "have a sum",
        {"make": partial(Function, partial(deconvolve, psf=[1, -1])), "y": F},
        {"make": Model, "operator": Convolution([1, -1], 200)},
    )
    yield "missing values", {"make": partial(Function, groups), "y": [1, np.nan]}, {"y": [1, 0]}
    kernel = {"make": IntegralKernel, "kernel": np.multiply, "grid": [3, 1, 2], "X": TIMES}
    yield "pass its weights", kernel, {"weights": [1, 1, 1]}
    yield "2 features", CURVE | {"X": np.c_[TIMES, TIMES]}, {"X": np.c_[TIMES]}
    days = np.arange("2020-01-01", "2020-03-01", dtype="datetime64[D]")
    yield (
        "NaT",
        CURVE | {"X": np.r_[days[1:], np.datetime64("NaT", "D")]},
        {"X": days[1:], "y": CURVE["y"][1:]},
    )
    yield (
        "same kind",
        CURVE | {"then": lambda m: m.predict(days)},
        {"then": lambda m: m.predict(TIMES)},
    )
    yield "make them NaN", CURVE | {"y": np.r_[np.inf, TIMES[1:]]}, {"y": np.r_[np.nan, TIMES[1:]]}
    yield "NaT", CURVE | {"X": [pd.NaT, *pd.to_datetime(days[1:])]}, {"X": days}
    written = [f"{day}-Jan-2020" for day in range(1, 31)] * 2
    yield "to_datetime", CURVE | {"X": written}, {"X": pd.to_datetime(written)}


def warnings():
    """As `errors`."""

    def its_alpha(message):
        return {"candidates": quoted(message)}

    yield "allows for them", HUMMING, its_alpha, {"noise": "auto"}
    yield (
        "probably amplified",
        HUMMING | {"sigma": 0.01, "rule": "refined"},
        its_alpha,
        {"sigma": None},
    )
    yield "as noisy as sigma", SERIES | {"sigma": 1e-4}, {"sigma": 0.01}, {"sigma": None}
    yield (
        "too narrow",
        SERIES | {"candidates": [10, 100]},
        {"candidates": np.logspace(-4, 2, 20)},
        {"candidates": "auto"},
    )
    yield (
        "end of the candidates",
        SERIES | {"penalty": "tv", "candidates": [1, 2]},
        {"candidates": "auto"},
    )
    yield "Pass sigma=", {"operator": np.eye(40), "y": noise(40)}, {"sigma": 0.5}
    yield (
        "does not need it",
        {"X": noise((20, 200)), "y": noise((20, 200)) @ noise(200, 1), "rule": "discrepancy"},
        {"rule": "refined"},
    )
    yield (
        "dominated by amplified model error",
        {"X": BLUR @ np.eye(200), "y": SERIES["y"] + 0.03 * np.sin(0.9 * np.arange(200))},
        {"X": None, "operator": BLUR},
        {"loss": "prediction"},
    )
    shaw = make_problem("shaw", 64)
    yield (
        "mostly noise",
        {"operator": shaw.operator, "y": shaw.data + 0.01 * noise(64, 26), "rule": "gcv"},
        {"rule": "refined"},
    )
    yield "quiet ones", UNEVEN, {"sample_weight": LEVELS**-2}, {"noise": "auto"}
    both = np.c_[LEVELS, LEVELS[::-1]]
    yield (
        "quiet ones",
        SERIES | {"y": np.c_[BLUR @ F] + both * noise((200, 2))},
        {"sample_weight": both**-2},
    )
    yield (
        "far too narrow",
        UNEVEN | {"sigma": 0.03, "then": intervals},
        {"sigma": None, "noise": "auto"},
    )
    rare = 1.0 * (noise(600) + noise(600, 1) > 2.5)
    yield (
        "found no model",
        {"X": np.c_[noise(600)], "y": rare, "noise": "auto", "rule": "refined"},
        {"sample_weight": np.exp(-noise(600))},
    )
    yield (
        "slow modes",
        DRIFTING
        | {
            "noise": "auto",
            "rule": "refined",
            "penalty": "auto",
            "then": lambda m: m.coef_interval(weights=np.ones(200)),
        },
        {"noise": AR},
    )
    yield (
        "times the variance",
        SERIES | {"noise": "poisson", "y": 9 * COUNTS},
        {"y": COUNTS},
        {"noise": "bootstrap"},
    )
    rounded = {
        "operator": Convolution([1.0], 200),
        "y": np.round(2 * F),
        "penalty": difference(200, 2),
        "rule": "refined",
    }
    yield "rounded", rounded, {"noise": "auto"}
    yield (
        "conflicts",
        SERIES | {"y": SERIES["y"] - 2, "positive": True, "penalty": "auto"},
        {"positive": False},
        {"fit_intercept": True},
    )
    yield "conflicts", SERIES | {"bounds": (0, 2)}, {"bounds": (0, 3)}
    yield (
        "conflicts",
        CURVE | {"monotone": "decreasing"},
        {"monotone": "increasing"},
        {"monotone": None},
    )
    yield (
        "was read as",
        {"X": X[:, :2], "y": Y, "bounds": ([-9, -8], [8, 9])},
        {"bounds": optimize.Bounds([-9, -8], [8, 9])},
    )
    yield "suit", SERIES | {"penalty": "l1"}, {"penalty": "adaptive"}
    seen = abs(np.arange(200) - 100) > 30
    narrow = Convolution([1, 2, 1], 200, "reflect")
    hidden = {
        "operator": narrow,
        "y": narrow @ F + 0.01 * noise(200),
        "sample_weight": seen,
        "sigma": 0.01,
    }
    yield "do not see", hidden, {"penalty": difference(200)}, {"reference": 1.5}
    skewed = LinearOperator(X.shape, X.dot, (X * (1 + 0.05 * noise(X.shape))).T.dot)
    yield "exact adjoint", {"operator": skewed, "y": Y}, {"operator": aslinearoperator(X)}
    grid = np.geomspace(0.01, 100, 30)
    kernel = {"make": IntegralKernel, "kernel": np.multiply, "grid": grid, "X": TIMES}
    yield (
        "steps differ",
        kernel,
        {"kernel": lambda s, u: s * 10**u, "grid": np.log10(grid)},
        {"weights": np.gradient(grid)},
    )

    yield "cannot resolve", FREE | {"max_iter": 5}, {"max_iter": 3000}
    yield (
        "The spectrum has not converged",
        SERIES | {"solver": "krylov", "max_iter": 30, "rule": "solit", "sigma": 0.01},
        {"max_iter": 3000},
        {"solver": "svd"},
    )
    yield (
        "The solver has not converged",
        LARGE
        | {
            "max_iter": 1,
            "sample_weight": abs(np.arange(5000) - 99) > 0,
            "candidates": [1e-9],
            "operator": Convolution(gaussian_psf(12, 1), 5000, "zero"),
        },
        {"max_iter": 3000, "candidates": [0.01]},
    )
    yield (
        "Raise max_iter",
        SERIES | {"penalty": "tv", "bounds": (0, 2.5), "max_iter": 2},
        {"max_iter": 3000},
    )
    yield (
        "Gram matrix",
        {"operator": shaw.operator, "y": shaw.data + 1e-8 * noise(64), "solver": "eigh"},
        {"solver": "svd"},
        {"solver": "auto"},
    )

    barred = photographed(PHOTOGRAPH)
    barred["y"][:8] = 0
    yield "constant bar", barred, {"sample_weight": barred["y"] != 0}, photographed(PHOTOGRAPH[8:])
    yield (
        "bright points",
        photographed(PHOTOGRAPH + 3000 * np.outer(*(np.eye(n)[14] for n in PHOTOGRAPH.shape))),
        {"penalty": "adaptive"},
    )

    scene = load_sample_image("flower.jpg")[130:280, 220:370].mean(axis=2)
    defocused = signal.convolve(scene, disc_psf(3), "valid")
    defocused += noise(defocused.shape)
    blind = {"make": partial(Function, deconvolve), "y": defocused}
    yield "rings", blind | {"psf": "streak"}, {"psf": "disc"}

    def wide(width):
        return Convolution(gaussian_psf(width, 1), 200, "reflect")

    blocks = BLUR @ np.repeat(noise(10), 20) + 0.005 * noise(200)
    search = {"make": OperatorSearch, "estimator": Model(), "make_operator": wide, "y": blocks}
    yield "mildest", search | {"ranges": {"width": (0.5, 2)}}, {"ranges": {"width": (2.7, 3.3)}}

    lag = 0.9 ** np.arange(40) / 10
    running = {
        "y": np.convolve(np.r_[np.full(39, 1.5), F], lag, "valid") + 0.01 * noise(200),
        "rule": "refined",
        "penalty": "auto",
    }
    yield (
        "usual level",
        running | {"operator": Convolution(lag, 200, "zero", 0)},
        {"operator": Convolution(lag, 200, "unknown", 0)},
    )

    sweep = signal.chirp(np.arange(500), 0.04, 500, 0.45, "log", phi=-90) * signal.windows.tukey(
        500, 0.1
    )
    room = signal.sosfilt(
        signal.butter(4, [0.12, 0.8], "band", output="sos"),
        noise(100) * np.exp(-np.arange(100) / 20),
    )
    rumble = signal.sosfilt(signal.butter(2, 0.02, output="sos"), noise(600, 1))
    heard = np.r_[signal.fftconvolve(sweep, room), 0] + 0.05 * noise(600, 2) + 3 * rumble
    high_pass = partial(signal.sosfilt, signal.butter(4, 0.06, "high", output="sos"))
    yield (
        "high-pass",
        {"operator": Convolution(sweep, 600, "zero", 0), "y": heard, "rule": "refined"},
        {"operator": Convolution(high_pass(sweep), 600, "zero", 0), "y": high_pass(heard)},
    )

    v, u = np.mgrid[:14, :14].reshape(2, -1) - 6.5
    angles = np.linspace(0, np.pi, 30, endpoint=False)[:, None, None]
    scanner = np.maximum(
        0, 1 - abs(u * np.cos(angles) + v * np.sin(angles) + 10 - np.c_[0:21])
    ).reshape(-1, 196)
    pixels = np.arange(len(scanner)) % 21
    scan = scanner @ (np.hypot(u, v) < 5) + 0.05 * noise(len(scanner)) + (pixels == 7)

    def without_stripes(message):
        assert quoted(message) == [7]
        return {"sample_weight": pixels != 7}

    yield (
        "stripes",
        {"operator": scanner, "y": scan, "rule": "refined", "noise": "auto"},
        without_stripes,
    )
