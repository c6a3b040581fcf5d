"""Write a fixture with the solit-sklearn that is on the path.

Usage: ``python generate.py OUTPUT_FILE [LABEL ...]``; without labels, all models are written.

The file holds ``{label: (model, results)}``. A result is ``(name, arguments, expected)``, where
`name` is a dotted attribute path, and `arguments` is None unless it ends in a method.
"""

import inspect
import pickle
import sys
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
from scipy import linalg, signal, sparse
from sklearn.pipeline import make_pipeline

from solit_sklearn import (
    OperatorSearch,
    SolitReconstructor,
    SolitSmoother,
    deconvolve,
    filters,
    selection,
)
from solit_sklearn import SolitRegularizedRegressor as Regressor
from solit_sklearn.operators import (
    Convolution,
    IntegralKernel,
    Kronecker,
    difference,
    gaussian_psf,
    groups,
)

ATTRIBUTE_NAMES = """
    coef_ intercept_ alpha_ sigma_ alphas_ best_index_ variances_ solver_ n_iter_ n_features_in_
    feature_names_in_ solution_ coef_std_ thresholds_ distances_ penalty_ penalty_weights_
    noise_.outliers noise_.levels noise_.correlation noise_.correlation_length noise_.hum
    best_params_ param_intervals_ results_ best_estimator_.coef_ summary.degrees_of_freedom
    summary.set_aside summary.warnings summary.residuals.size
""".split()  # noqa: SIM905
# Larger results, except `coef_`, are omitted to keep the file small.
MAX_RESULT_BYTES = 2600


def add_noise(values, sigma=0.01, seed=0):
    return values + sigma * np.random.default_rng(seed).standard_normal(np.shape(values))


def make_blur(shape, boundary="reflect", width=1.5):
    return Convolution(gaussian_psf(width, ndim=np.size(shape)), shape, boundary)


def make_steps(size):
    return np.repeat([0.0, 1.0, 0.3, 0.0], size // 4)


def fit_inverse_problems():
    """Yield (label, regressor) for fits with X=None."""

    def fit(operator, truth, sample_weight=None, **params):
        y = add_noise(operator @ truth)
        return Regressor(operator, **params).fit(None, y, sample_weight)

    blur, steps = make_blur(32), make_steps(32)
    grid = np.linspace(0, 1, 32)
    smooth = np.sin(np.pi * grid) ** 2
    spikes = np.isin(np.arange(32), [8, 20]).astype(float)
    peaks = np.exp(-(((grid - 0.3) / 0.05) ** 2)) + np.exp(-(((grid - 0.7) / 0.05) ** 2))
    targets = np.c_[steps, smooth]
    matrix = make_blur(16) @ np.eye(16)
    square = np.pad(np.ones((6, 6)), 3).ravel()

    yield "svd", fit(matrix, smooth[::2])
    yield "fft", fit(make_blur(32, "periodic"), smooth, sigma=0.01)
    yield "dct", fit(blur, smooth, rule="refined", loss="prediction")
    yield "kronecker", fit(Kronecker(matrix[:12, :12], matrix[:14, :12]), square)
    yield "krylov", fit(sparse.csr_array(matrix), smooth[::2], solver="krylov")
    yield "cg", fit(make_blur(1100, "zero"), np.sin(np.arange(1100) / 50))
    yield "unknown_boundary", fit(make_blur(20, "unknown"), smooth)
    yield "penalty_sparse", fit(blur, smooth, penalty=difference(32, 2))
    yield "penalty_dense", fit(matrix, smooth[::2], penalty=np.diff(np.eye(16), axis=0))
    yield "penalty_list", fit(blur, smooth, penalty=[difference(32), sparse.eye_array(32)])
    yield "penalty_auto", fit(blur, smooth, penalty="auto")
    yield "adaptive_steps", fit(blur, steps, penalty="adaptive")
    yield "adaptive_peaks", fit(make_blur(32, width=2), peaks, penalty="adaptive")
    yield "adaptive_image", fit(make_blur((12, 12), width=0.8), square, penalty="adaptive")
    yield "adaptive_targets", fit(blur, targets, penalty="adaptive")
    yield "l1", fit(blur, spikes, penalty="l1")
    yield "l1_positive", fit(blur, spikes, penalty="l1", positive=True)
    yield "tv", fit(blur, steps, penalty="tv")
    yield "tv_bounds", fit(blur, steps, penalty="tv", bounds=(0, 1))
    yield "positive", fit(blur, spikes, rule="refined", positive=True)
    yield "bounds_reference", fit(blur, steps, bounds=(0, np.ones(32)), reference=smooth)
    yield "targets", fit(blur, targets, sigma=[0.01, 0.02])
    yield "shared_alpha", fit(blur, targets, alpha_per_target=False)
    yield "target_weights", fit(blur, targets, np.c_[1 + grid, 2 - grid], noise="auto")
    yield "complex", fit(matrix * np.exp(1j * grid[::2]), smooth[::2] + 1j * steps[::2])
    yield "intercept", fit(matrix[:, 4:12], steps[::4], fit_intercept=True, positive=True)
    yield "noise_covariance", fit(matrix, smooth[::2], noise=linalg.toeplitz(0.3 ** np.r_[:16]))
    yield "noise_bootstrap", fit(blur, smooth, noise="bootstrap")
    yield "structure_none", fit(matrix, spikes[::2], penalty="adaptive", structure=None)
    yield "structure_grid", fit(matrix, steps[::2], penalty="auto", structure=(4, 4))
    yield "structure_blocks", fit(blur @ np.eye(32), smooth, penalty="auto", structure=[16, 16])
    ring = sparse.csr_array(linalg.circulant(np.isin(np.arange(32), [1, 31]).astype(float)))
    yield "structure_mesh", fit(blur @ np.eye(32), steps, penalty="adaptive", structure=ring)
    for filter, rule in [
        (filters.Tikhonov(), selection.NoiseLevel(0.5)),
        (filters.IteratedTikhonov(3), selection.Lepskii(1.5)),
        (filters.Showalter(), selection.Discrepancy(1.1)),
        (filters.Landweber(0.5), "gcv"),
        (filters.Cutoff(), "quasi_optimality"),
    ]:
        yield type(filter).__name__, fit(blur, smooth, filter=filter, rule=rule, sigma=0.01)
    yield "fixed_alpha", fit(blur, smooth, candidates=[0.01])
    yield "paper_candidates", fit(blur, smooth, candidates="paper", sigma=0.01)
    yield "params_set_after_fit", fit(blur, smooth).set_params(operator=matrix, positive=True)

    rng = np.random.default_rng(0)
    counts = rng.poisson(blur @ (20 + 200 * steps))
    yield "noise_poisson", Regressor(blur, noise="poisson").fit(None, counts)
    yield "poisson_adaptive", Regressor(blur, noise="poisson", penalty="adaptive").fit(None, counts)
    masked = np.ma.masked_array(add_noise(blur @ smooth), np.arange(32) % 9 == 4)
    yield "masked", Regressor(blur).fit(None, masked)

    blur, index = make_blur(300, width=4), np.arange(300)
    clean, white = blur @ np.sin(index / 25), 0.02 * rng.standard_normal(300)
    for label, noise in {
        "outliers_hum": white + (index % 70 == 30) + 0.1 * np.sin(1.3 * index),
        "levels": white * np.where(index < 150, 1, 8),
        "correlation": signal.lfilter([1], [1, -0.7], white),
    }.items():
        yield (
            f"noise_{label}",
            Regressor(blur, noise="auto", penalty="auto").fit(None, clean + noise),
        )


def fit_regressions():
    """Yield (label, regressor, X) for fits with an X."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 8))
    y = add_noise(2 + X[:, 0] - X[:, 3], 0.3, seed=1)
    weights = rng.uniform(1, 2, (60, 2))
    for label, params in {
        "default": {},
        "eigh": {"solver": "eigh", "rule": "refined"},
        "krylov": {"solver": "krylov"},
        "l1": {"penalty": "l1"},
        "adaptive": {"penalty": "adaptive"},
        "groups": {"penalty": groups(np.arange(8) // 4)},
        "bounds": {"bounds": (-0.5, 0.5)},
        "bootstrap": {"noise": "bootstrap"},
        "operator": {"operator": np.tri(8, 5)},
        "complex": {"operator": np.tri(8, 5) * np.exp(1j * np.arange(5))},
    }.items():
        yield f"X_{label}", Regressor(**params).fit(X, y), X
    yield "X_sparse", Regressor().fit(sparse.csr_array(X), y, weights[:, 0]), X
    yield "X_float32", Regressor().fit(X.astype(np.float32), y), X
    yield "X_dataframe", Regressor().fit(pd.DataFrame(X, columns=list("abcdefgh")), y), X
    yield "X_dask", Regressor().fit(da.from_array(X, (20, 8)), da.from_array(y, 20)), X
    yield "X_target_weights", Regressor().fit(X, np.c_[y, y + X[:, 1]], weights), X

    # The singular vectors exceed the size limit of a pickle.
    X = rng.standard_normal((300, 100))
    y = add_noise(X[:, 0], 0.3, seed=1)
    yield "X_large", Regressor().fit(X, y), X
    yield "X_large_bootstrap", Regressor(noise="bootstrap").fit(X, y), X

    # With this seed, a noise model is detected and then rejected on held-out rows.
    rng = np.random.default_rng(54)
    X = rng.standard_normal((150, 8))
    y = X[:, 0] + np.where(np.arange(150) < 75, 1, 4) * (rng.standard_normal(150) + X[:, 1])
    yield "X_rejected_noise", Regressor(noise="auto").fit(X, y), X


def fit_other_estimators():
    """Yield (label, estimator, calls), where a call is (method name, arguments)."""
    blur, steps = make_blur(32), make_steps(32)
    signals = add_noise(np.outer([1, 2], blur @ steps))
    calls = [("transform", (signals,)), ("inverse_transform", (signals,))]
    for label, params in {
        "default": {},
        "penalty": {"penalty": difference(32), "sigma": 0.01, "filter": filters.Showalter()},
        "bounds": {"bounds": (0, 2), "reference": 0.5, "sigma": 0.01},
        "covariance": {"noise": sparse.diags_array(np.linspace(1, 2, 32)), "sigma": 0.01},
        "auto": {"penalty": "auto", "rule": "refined"},
    }.items():
        yield f"reconstructor_{label}", SolitReconstructor(blur, **params).fit(), calls
    yield "reconstructor_identity", SolitReconstructor(sigma=0.01).fit(signals), calls

    t = np.linspace(0, 3, 60)
    y = add_noise(np.sin(t), 0.05)
    dates = np.datetime64("2020-01-01") + np.arange(60).astype("timedelta64[D]")
    columns = np.c_[y, np.where(np.arange(60) % 7, y**2, np.nan)]
    for label, params, times, values in [
        ("dates", {}, dates, y),
        ("durations", {"sigma": 0.05}, dates - dates[0], y),
        ("columns", {"sigma": [0.05, 0.1]}, t, columns),
        ("monotone", {"monotone": "decreasing"}, t, y - 2 * t),
        ("outliers", {"noise": "auto"}, t, y + 3 * (np.arange(60) == 20)),
        ("bootstrap", {"noise": "bootstrap"}, t, y),
        ("poisson", {"noise": "poisson"}, t, np.random.default_rng(0).poisson(20 + 30 * t)),
        ("covariance", {"noise": linalg.toeplitz(0.3 ** np.r_[:20])}, t[::3], y[::3]),
        ("rule", {"rule": selection.Discrepancy(), "sigma": 0.05}, t, y),
    ]:
        points = times[::7]
        calls = [("predict", (points, order)) for order in range(3)] + [("interval", (points,))]
        yield f"smoother_{label}", SolitSmoother(**params).fit(times, values), calls

    y = add_noise(make_blur(48, width=1) @ make_steps(48))
    yield (
        "search_deconvolve",
        deconvolve(y, "gaussian", return_model=True)[1],
        [("predict", (None,))],
    )
    make_operator = partial(sparse.diags_array, shape=(16, 16), offsets=0)
    yield "unfitted_search", OperatorSearch(Regressor(), make_operator, {"diagonals": (1, 2)}), []
    X = np.random.default_rng(1).standard_normal((40, 13))
    make_operator = partial(np.full, (13, 1))
    search = OperatorSearch(Regressor(), make_operator, {"fill_value": (1, 2)})
    yield "search_X", search.fit(X, add_noise(X.sum(axis=1), 0.3)), [("predict", (X[:3],))]

    positions = np.linspace(0, 1, 30)[:, None]
    kernel = IntegralKernel(np.minimum, np.linspace(0, 1, 16))
    pipeline = make_pipeline(kernel, Regressor(fit_intercept=False))
    pipeline.fit(positions, add_noise(np.sin(1.5 * positions[:, 0])))
    yield "integral_pipeline", pipeline, [("predict", (positions,))]

    yield "unfitted_regressor", Regressor(blur, filters.Cutoff(), sigma=0.01), []
    yield "unfitted_reconstructor", SolitReconstructor(blur, positive=True), []
    yield "unfitted_smoother", SolitSmoother("increasing"), []


def get_result(model, name, arguments):
    """Evaluate a dotted attribute path. Methods within the path are called without arguments."""
    *parents, last = name.split(".")
    for parent in parents:
        value = getattr(model, parent)
        model = value() if inspect.ismethod(value) else value
    value = getattr(model, last)
    return value if arguments is None else value(*arguments)


def record_results(model, calls):
    """The results that `model` provides after a round trip through a pickle."""
    model = pickle.loads(pickle.dumps(model))
    results = []
    for name, arguments in [(name, None) for name in ATTRIBUTE_NAMES] + calls:
        with suppress(AttributeError):
            value = get_result(model, name, arguments)
            if name == "coef_" or len(pickle.dumps(value)) <= MAX_RESULT_BYTES:
                results.append((name, arguments, value))
    return results


def fit_models():
    """Yield (label, estimator, calls) for all models."""

    def get_calls(model):
        indices = np.linspace(0, len(model.alphas_) - 1, 4).astype(int)
        return [("path.take", (indices, -2)), ("coef_interval", ())]

    for label, model in fit_inverse_problems():
        yield label, model, [*get_calls(model), ("predict", (None,))]
    for label, model, X in fit_regressions():
        yield label, model, [*get_calls(model), ("predict", (X[:3],)), ("predict", (X[:3], True))]
    yield from fit_other_estimators()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    _, output_file, *labels = sys.argv
    fixture = {
        label: (model, record_results(model, calls))
        for label, model, calls in fit_models()
        if not labels or label in labels
    }
    with Path(output_file).open("xb") as file:
        pickle.dump(fixture, file, protocol=5)
