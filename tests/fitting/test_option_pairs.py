"""Every pair of options works, or is refused by name."""

from itertools import combinations

import dask.array as da
import numpy as np
import pytest
from helpers import FILTERS, RULES, relative
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

from solit_sklearn import NoiseLevelWarning, SolitRegularizedRegressor
from solit_sklearn._linalg._solvers import SOLVER_NAMES
from solit_sklearn.operators import Convolution, Kronecker, difference

N = 64
rng = np.random.default_rng(0)
PSF = np.exp(-0.5 * (np.arange(-12, 13) / 2.0) ** 2) / 5
T = Convolution(PSF, N) @ np.eye(N)
TRUTH = 2000 * (np.sin(np.linspace(0, np.pi, N)) ** 4 + np.sin(np.linspace(0, 3 * np.pi, N)) ** 4)
Y = rng.poisson(T @ TRUTH).astype(float)
BACKGROUND, WEIGHTS = rng.poisson(40, N), np.r_[0, rng.uniform(0.5, 2, N - 1)]
IMAGINARY = rng.normal(0, 40, N)
# What penalty="l1" is for. Their height is within the option "bounds".
SPIKES = 4000.0 * np.isin(np.arange(N), [9, 24, 39, 55])
Y_OF_SPIKES = rng.poisson(T @ SPIKES).astype(float)

# name -> the arguments it sets; the name's first word must appear in a refusal.
OPTIONS = {
    **{f"filter {name}": {"filter": name} for name in FILTERS[1:]},
    **{f"rule {name}": {"rule": name} for name in RULES[1:]},
    **{f"solver {name}": {"solver": name} for name in SOLVER_NAMES[1:]},
    "sigma": {"sigma": 40.0},
    "candidates paper": {"candidates": "paper"},
    "candidates array": {"candidates": np.logspace(2, -6, 30)},
    "loss": {"loss": "prediction"},
    "noise covariance": {"noise": linalg.toeplitz(0.2 ** np.arange(N))},
    "noise poisson": {"noise": "poisson"},
    "noise bootstrap": {"noise": "bootstrap"},
    "noise auto": {"noise": "auto"},
    "penalty": {"penalty": difference(N, 2)},
    "penalty auto": {"penalty": "auto"},
    **{f"penalty {name}": {"penalty": name} for name in ("l1", "tv", "adaptive")},
    "alpha_per_target": {"alpha_per_target": False, "y": lambda y: np.c_[y, y + BACKGROUND]},
    "positive": {"positive": True},
    "bounds": {"bounds": (-100, 4100)},
    "reference": {"reference": TRUTH[::-1] / 3},
    "penalty list": {"penalty": [difference(N, 2), np.eye(N)]},
    "fit_intercept": {"fit_intercept": True},
    "sample_weight": {"sample_weight": WEIGHTS},
    "targets": {"y": lambda y: np.c_[y, y]},
    "complex": {"y": lambda y: y + 1j * IMAGINARY},
    "sparse": {"operator": sparse.csr_array(T)},
    "krylov operator": {"operator": aslinearoperator(T)},
    "fft": {"operator": Convolution(PSF, N)},
    "dct": {"operator": Convolution(PSF, N, "reflect")},
    "kronecker": {"operator": Kronecker(T, [[1.0]])},
    "mask": {"X": sparse.eye_array(N)},
    "dask": {"X": da.eye(N, chunks=32)},
}
# The whole of what is refused; docs/recipes.md shows it as a table.
HETEROSCEDASTIC = ["noise poisson", "noise bootstrap"]
SHARP = ["penalty l1", "penalty tv", "penalty adaptive"]
REFUSED = [
    (
        SHARP,
        [*(f"filter {name}" for name in FILTERS), "noise bootstrap", "alpha_per_target", "dask"],
    ),
    (SHARP, [*(f"rule {name}" for name in RULES[2:]), "candidates paper"]),
    (["positive", "bounds"], [f"filter {name}" for name in FILTERS]),
    (["filter cutoff"], ["solver krylov", "krylov operator"]),
    (HETEROSCEDASTIC, ["solver eigh", "solver krylov"]),
    (HETEROSCEDASTIC, ["sigma", "rule gcv", "rule lcurve", "rule quasi_optimality"]),
    (["noise poisson"], ["complex", "sample_weight"]),
    (["noise auto"], ["sigma", "dask"]),
    (["noise covariance"], ["sample_weight"]),
    (["dask"], [*HETEROSCEDASTIC, "noise covariance", "complex", "solver eigh", "solver krylov"]),
]
# These give a poor estimate of this problem, and say so.
POOR = {
    ("filter cutoff", "rule gcv"): "mostly noise",
    ("rule quasi_optimality", "loss"): "mostly noise",
    ("positive", "fit_intercept"): "conflicts",
    ("bounds", "fit_intercept"): "conflicts",
}
# These smooth too much, and have a larger bound on the relative error.
OVERSMOOTHED = {
    ("candidates paper", "noise poisson"): 0.7,  # the scaled data hold less than one count each
    ("rule noise_level", "penalty"): 0.25,
}
# These have code of their own.
OWN_CODE = [("candidates array", "penalty adaptive"), ("noise poisson", "alpha_per_target")]
PAIRS = [(a, b) for a, b in combinations(OPTIONS, 2) if not OPTIONS[a].keys() & OPTIONS[b].keys()]


def is_refused(*pair):
    return any({*pair} & {*some} and {*pair} & {*others} for some, others in REFUSED)


def case(*pair):
    """The quick suite has the special pairs, and a quarter of each option's others."""
    is_special = is_refused(*pair) or pair in {*POOR, *OVERSMOOTHED, *OWN_CODE}
    is_quick = is_special or sum(map(list(OPTIONS).index, pair)) % 4 == 0
    return pytest.param(*pair, marks=[] if is_quick else pytest.mark.slow)


def fit(first, second):
    """The model, its data, and the truth."""
    truth, y = (SPIKES, Y_OF_SPIKES) if "penalty l1" in (first, second) else (TRUTH, Y)
    params = {"operator": T, "X": None, "y": np.asarray, "sample_weight": None}
    params |= OPTIONS[first] | OPTIONS[second]
    X, y, weights = params.pop("X"), params.pop("y")(y), params.pop("sample_weight")
    if truth is SPIKES and "reference" in params:
        params["reference"] = SPIKES / 3
    if "paper" in first + second:  # its grid needs a solution of about unit size
        truth, y = truth / 2000, y / 2000
        params |= {"sigma": 0.02} if "sigma" in params else {}
        params |= {"reference": TRUTH / 6000} if "reference" in params else {}
    return SolitRegularizedRegressor(**params).fit(X, y, weights), y, truth


@pytest.mark.filterwarnings("ignore::solit_sklearn.NarrowGridWarning")
@pytest.mark.parametrize(("first", "second"), [case(*pair) for pair in PAIRS])
def test_pair(first, second):
    if is_refused(first, second):
        with pytest.raises(
            ValueError, match=f"(?is)(?=.*{first.split()[0]})(?=.*{second.split()[0]})"
        ):
            fit(first, second)
    elif first in ("penalty", "penalty tv") and second == "fit_intercept":
        # A blurred constant is a constant.
        with pytest.raises(ValueError, match=r"penalty.*fit_intercept"):
            fit(first, second)
    elif (first, second) in POOR:
        with pytest.warns(NoiseLevelWarning, match=POOR[first, second]):
            fit(first, second)
    else:
        model, y, truth = fit(first, second)
        # The blur keeps constants, so the data cannot tell the mean of f from an intercept.
        error = model.coef_ + np.expand_dims(model.intercept_, -1) / PSF.sum() - truth
        most = OVERSMOOTHED.get((first, second), 0.2)
        assert np.linalg.norm(error, axis=-1).max() < most * np.linalg.norm(truth)
        assert relative(model.predict(None), y) < most
        # The thresholds take the square of the number of candidates, and some rules have hundreds.
        if not {first, second} & {*SHARP[:2]} and (len(model.alphas_) < 100 or second == "fft"):
            assert np.isfinite(model.thresholds_).all()
