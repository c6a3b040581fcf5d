"""The convex solvers reach the minimizer, and leave everything else as it was."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial

import numpy as np
import pandas as pd
import pytest
from differential import as_if_large
from helpers import each_value, relative
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import SplineTransformer

from solit_sklearn import NoiseLevelWarning, SolitReconstructor, SolitRegularizedRegressor
from solit_sklearn._linalg.convex._homotopy import Homotopy
from solit_sklearn.operators import difference, groups

Model = partial(SolitRegularizedRegressor, rule="refined")


def violation(pull, coef, penalty, alpha, bounds, flat):
    """How far `pull`, minus the misfit's gradient, is from a subgradient of the rest.

    Bounded least squares finds the best multipliers, which is no solver that the package uses here.
    """
    size, tiny = len(coef), flat * abs(coef).max() if penalty == "tv" else 0
    if penalty is None:
        pull, terms = pull - 2 * alpha * coef, np.empty((0, size))
    else:
        terms = np.eye(size) if penalty == "l1" else np.diff(np.eye(size), axis=0)
    is_flat = abs(terms @ coef) <= tiny
    pull = pull - alpha * np.sign(terms @ coef)[~is_flat] @ terms[~is_flat]
    at_lower, at_upper = np.eye(size)[coef <= bounds[0]], np.eye(size)[coef >= bounds[1]]
    columns = np.r_[terms[is_flat], -at_lower, at_upper].T
    if columns.size == 0:
        return pull
    count = columns.shape[1] - is_flat.sum()
    lower = np.r_[np.full(is_flat.sum(), -alpha), np.zeros(count)]
    upper = np.r_[np.full(is_flat.sum(), alpha), np.full(count, np.inf)]
    unit = abs(pull).max() or 1.0
    found = optimize.lsq_linear(columns, pull / unit, (lower / unit, upper / unit), "bvls", 1e-14)
    return unit * found.fun


@settings(max_examples=120, deadline=None, derandomize=True)
@given(
    penalty=st.sampled_from([None, "l1", "tv"]),
    bounds=st.sampled_from([(-np.inf, np.inf), (0, np.inf), (-0.5, 0.5)]),
    shape=st.sampled_from([(40, 8), (15, 25)]),
    spread=st.sampled_from([0, 1, 3]),
    unit=st.sampled_from([1e-6, 1, 1e6]),
    strength=st.sampled_from([1e-6, 1e-3, 0.1, 10, 1e6]),
    is_iterative=st.booleans(),
    seed=st.integers(0, 99),
)
def test_every_fit_is_optimal_or_says_so(
    penalty, bounds, shape, spread, unit, strength, is_iterative, seed
):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal(shape) * 10 ** rng.uniform(-spread / 2, spread / 2, shape[1])
    y, weights = (
        unit * (X[:, :3].sum(axis=1) + rng.standard_normal(len(X))),
        rng.uniform(0.1, 9, len(X)),
    )
    bounds, first_pull = unit * np.array(bounds), abs(2 * (weights * y) @ X).max()
    alpha = strength * (first_pull if penalty else np.mean(X**2))
    model = Model(penalty=penalty, bounds=tuple(bounds), candidates=[alpha], fit_intercept=False)
    sizes = {"quick_active_set": 0, "cheap_solve": 20_000, "few_unknowns": 1024}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with as_if_large(**sizes) if is_iterative else warnings.catch_warnings():
            coef = model.fit(X, y, weights).coef_
    pull = 2 * (weights * (y - X @ coef)) @ X
    # An iterative solver's flat stretches are flat only to its tolerance.
    missed = min(
        abs(violation(pull, coef, penalty, alpha, bounds, flat)).max()
        for flat in (1e-9, 1e-6, 1e-4)
    )
    is_told = any(each.category is ConvergenceWarning for each in caught)
    assert missed < 1e-3 * first_pull or is_told
    assert not is_told or spread == 3 or (is_iterative and (spread > 0 or strength < 1e-3))


@pytest.mark.filterwarnings("ignore::solit_sklearn.NoiseLevelWarning")
@pytest.mark.parametrize("seed", range(6))
def test_a_huge_tv_penalty_leaves_the_best_constant(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((60, 12))
    y = 0.1 * X.sum(axis=1) + rng.standard_normal(60)
    model = Model(penalty="tv", bounds=(-9, 9), candidates=[1e9], fit_intercept=False).fit(X, y)
    level = np.linalg.lstsq(X.sum(axis=1, keepdims=True), y)[0][0]
    np.testing.assert_allclose(model.coef_, level, rtol=1e-4)


@pytest.mark.parametrize("positive", [False, True])
def test_the_lasso_is_empty_exactly_at_the_top_of_its_path(positive):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X, y = rng.standard_normal((20, 50)), rng.standard_normal(20)
        top = 2 * (y @ X if positive else abs(y @ X)).max()
        assert not Homotopy(X, y, positive).solve(top).any()


def test_a_large_bounded_fit_does_not_mind_the_units_of_a_column():
    rng = np.random.default_rng(0)
    X = sparse.random_array((300, 80), density=0.1, rng=0, format="csr")
    y, units = (
        X @ rng.standard_normal(80).clip(0) + rng.normal(0, 0.1, 300),
        np.r_[1e7, np.ones(79)],
    )
    stacked = np.r_[X.toarray(), np.sqrt(0.1) * np.diag(1 / units)]
    exact = optimize.nnls(stacked, np.r_[y, np.zeros(80)])[0] / units
    model = Model(positive=True, candidates=[0.1], sigma=0.1, fit_intercept=False, max_iter=300)
    with as_if_large(dense_entries=0):
        assert relative(model.fit(X @ sparse.diags_array(units), y).coef_, exact) < 1e-6


def test_single_precision_is_not_told_to_raise_max_iter():
    kernel = np.exp(-0.5 * (np.arange(-12, 13) / 3) ** 2) / 7.5
    y = np.convolve(np.sin(np.arange(400) / 40).clip(0), kernel, "same")
    y += np.random.default_rng(0).normal(0, 0.01, 400)

    def fit(dtype):
        def blur(v):
            return np.convolve(v.ravel().astype(dtype), kernel.astype(dtype), "same")

        with as_if_large(dense_entries=0):
            return Model(LinearOperator((400, 400), blur, blur, dtype=dtype), positive=True).fit(
                None, y
            )

    assert relative(fit(np.float32).coef_, fit(np.float64).coef_) < 1e-3


def read_only(array):
    for part in (array.data, array.indices, array.indptr) if sparse.issparse(array) else (array,):
        part.flags.writeable = False
    return array


def unsorted(matrix):
    product = (
        sparse.csr_array(matrix) @ sparse.diags_array(np.linspace(1, 2, matrix.shape[1])).tocsr()
    )
    assert not product.has_sorted_indices
    return read_only(product)


@pytest.mark.filterwarnings("ignore::solit_sklearn.NoiseLevelWarning")
@each_value(
    as_operator=[False, True], kind=["l1", "tv", "adaptive", "matrix", "list", "positive", "noise"]
)
def test_read_only_inputs_and_the_warning_filters_survive_fits_in_threads(kind, as_operator):
    rng, L = np.random.default_rng(0), unsorted(difference(20))
    X = unsorted(rng.standard_normal((50, 20)))
    Y, weights = (
        read_only(X @ np.arange(20.0) + rng.standard_normal((4, 50))),
        read_only(np.ones(50)),
    )
    special = {"matrix": {"penalty": L}, "list": {"penalty": [L, unsorted(difference(20, 2))]}}
    special |= {"positive": {"positive": True}, "noise": {"noise": "auto"}}
    operator, design = (X, None) if as_operator else (None, X)

    def fit(y):
        return Model(operator, **special.get(kind, {"penalty": kind})).fit(design, y, weights).coef_

    alone = list(map(fit, Y))
    with warnings.catch_warnings(), ThreadPoolExecutor(4) as pool:
        before = list(warnings.filters)
        np.testing.assert_allclose(list(pool.map(fit, Y)), alone)
        # scikit-learn's validation sets a filter of its own, which is not ours to mend.
        assert [f for f in warnings.filters if f[2] is not np.exceptions.ComplexWarning] == before


@pytest.mark.slow
def test_no_fit_starts_a_thread_or_fixes_the_start_method():
    script = """
import multiprocessing, threading, numpy as np
from solit_sklearn import SolitRegularizedRegressor as Model
from solit_sklearn.operators import Convolution
blur = Convolution(np.ones((3, 3)) / 9, (34, 34), "unknown")
y = np.tri(34) + np.random.default_rng(0).normal(0, 0.05, (34, 34))
for penalty in None, "l1", "tv", "adaptive":
    Model(blur, penalty=penalty, positive=True, max_iter=30).fit(None, y)
Model(blur, solver="krylov", max_iter=30).fit(None, y)
print(multiprocessing.get_start_method(allow_none=True), threading.active_count())
"""
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert result.stdout.split() == ["None", "1"]


def test_bounds_that_can_be_read_in_two_ways_say_how_they_were():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((50, 2))
    y = X @ [0, 2] + 0.01 * rng.standard_normal(50)
    with pytest.warns(
        UserWarning, match=r"lower = \[0, 1\] and upper = \[0, 5\].*scipy.optimize.Bounds"
    ):
        assert Model(bounds=[(0, 1), (0, 5)]).fit(X, y).coef_[0] == 0
    for bounds in optimize.Bounds([0, 1], [0, 5]), ([0, 0], [5, 5]):
        assert Model(bounds=bounds).fit(X, y).coef_ == pytest.approx([0, 2], abs=0.01)
    with pytest.raises(TypeError, match=r"optimize\.Bounds"):
        Model(bounds=[(0, None), (0, None)]).fit(X, y)


@pytest.mark.parametrize(
    "labels",
    [["a", np.nan], ["a", None], [1.0, np.nan], pd.array(["a", None], dtype="string")],
    ids=str,
)
def test_missing_group_labels_are_refused(labels):
    with pytest.raises(ValueError, match="missing values"):
        groups(labels)


@pytest.mark.parametrize("intercept", [True, False])
def test_an_additive_model_of_splines_that_sum_to_one(intercept):
    rng = np.random.default_rng(0)
    Z = rng.random((700, 3))
    truth, B = np.sin(12 * Z[:, 0]) + 2 * Z[:, 1], SplineTransformer(n_knots=18).fit_transform(Z)
    y = truth + 0.3 * rng.standard_normal(700)
    terms = [np.kron(np.eye(3)[[j]], np.diff(np.eye(20), 2, axis=0)) for j in range(3)]
    model = Model(penalty=terms, fit_intercept=intercept).fit(B[:400], y[:400])
    # Any of the minimizers gives these predictions.
    roots = np.sqrt(model.alpha_ * model.penalty_weights_)
    rough = np.vstack([root * term for root, term in zip(roots, terms, strict=True)])
    exact = np.linalg.lstsq(np.r_[B[:400], rough], np.r_[y[:400], np.zeros(54)], rcond=1e-12)[0]
    assert relative(model.predict(B[400:]), B[400:] @ exact) < 1e-6
    assert np.std(model.predict(B[400:]) - truth[400:]) < 0.08


def test_a_mask_in_transform_gets_advice_that_works():
    operator, rows = np.tri(30), np.ma.array(np.cumsum(np.ones((2, 30)), axis=1))
    rows += np.random.default_rng(0).normal(0, 0.5, rows.shape)
    rows[0, 3] = np.ma.masked
    with pytest.raises(ValueError, match=r"SolitRegularizedRegressor\(operator\).fit\(None, row\)"):
        SolitReconstructor(operator).fit().transform(rows)
    with warnings.catch_warnings(action="ignore", category=NoiseLevelWarning):
        coef = SolitRegularizedRegressor(operator).fit(None, rows[0]).coef_
    assert relative(coef, np.ones(30)) < 0.3


@pytest.mark.parametrize("is_large", [False, True])
def test_admm_reports_the_iterations_that_max_iter_limits(is_large):
    rng = np.random.default_rng(0)
    operator = np.tri(60) / 60
    y = operator @ np.repeat([0.2, 1.0, 0.4], 20) + 0.002 * rng.standard_normal(60)
    model = Model(operator, penalty="tv", bounds=(0, 2), candidates=[1e-4])
    with as_if_large() if is_large else nullcontext():
        expected = model.fit(None, y).coef_
        n_iter = model.n_iter_
        assert model.solver_ == "admm"
        assert relative(model.set_params(max_iter=n_iter + 100).fit(None, y).coef_, expected) < 1e-3
        with pytest.warns(ConvergenceWarning, match="max_iter=2"):
            model.set_params(max_iter=2).fit(None, y)
    assert model.n_iter_ == 2 < n_iter
