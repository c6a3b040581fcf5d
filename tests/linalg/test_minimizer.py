"""On every direct route, Tikhonov's coefficients minimize the objective, or the fit warns."""

import warnings
from contextlib import nullcontext
from fractions import Fraction

import dask.array as da
import numpy as np
import pytest
from differential import as_if_large
from helpers import each_pair, relative
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse
from sklearn.exceptions import ConvergenceWarning

from solit_sklearn import NoiseLevelWarning, SolitRegularizedRegressor
from solit_sklearn.operators import Convolution, Kronecker, difference

SEEDS, POSITIONS = st.integers(0, 1000), st.floats(0, 1)


def fit_along_the_candidates(position, X, y, **params):
    """The fit at that position among the candidates; None if it warns of its accuracy."""
    model = SolitRegularizedRegressor(rule="refined", fit_intercept=False, **params)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore", NoiseLevelWarning)
        warnings.simplefilter("always", ConvergenceWarning)
        alphas = model.fit(X, y).alphas_
        caught.clear()
        model.set_params(candidates=[alphas[round(position * (len(alphas) - 1))]]).fit(X, y)
    return None if caught else model


def stacked_solution(T, L, y, alpha):
    """Least squares on the stacked system, with each column in its own units."""
    stacked = np.r_[T, np.sqrt(alpha) * L]
    norms = np.linalg.norm(stacked, axis=0)
    return linalg.lstsq(stacked / norms, np.r_[y, np.zeros(len(L))], cond=1e-30)[0] / norms


def assert_minimal(model, T, L, y):
    def objective(coef):
        return np.sum((T @ coef - y) ** 2) + model.alpha_ * np.sum((L @ coef) ** 2)

    least = objective(stacked_solution(T, L, y, model.alpha_))
    assert objective(model.coef_) <= least * (1 + 1e-5) + 1e-14 * (y @ y)


# The shapes straddle the choice between the SVD and the Gram matrix.
@each_pair(
    shape=[(40, 8), (20, 30), (1900, 100), (2100, 100), (100, 2100)],
    kind=["dense", "sparse", "dask", "eigh"],
    decades=[0, 6, 9, 18],
    pattern=["one large", "one small", "spread"],
    position=[0, 0.5, 0.8, 1],
)
def test_columns_in_any_units(shape, kind, decades, pattern, position):
    rng = np.random.default_rng(decades)
    X = rng.standard_normal(shape)
    y = X @ rng.standard_normal(shape[1]) + rng.standard_normal(shape[0])
    first = np.arange(shape[1]) == 0
    exponents = {"one large": first, "one small": ~first, "spread": np.linspace(0, 1, shape[1])}
    X *= 10.0 ** (decades * rng.permutation(exponents[pattern]))
    design = {"sparse": sparse.csr_array, "dask": da.from_array}.get(kind, np.asarray)(X)
    model = fit_along_the_candidates(
        position, design, y, solver="eigh" if kind == "eigh" else "auto"
    )
    assert model is not None or (kind == "eigh" and decades > 0)
    if model is not None and shape[1] < 1000:
        assert_minimal(model, X, np.eye(shape[1]), y)
    elif model is not None:  # no single coefficient can be improved
        residual = y - X @ model.coef_
        gradient = residual @ X - model.alpha_ * model.coef_
        objective = residual @ residual + model.alpha_ * model.coef_ @ model.coef_
        gains = gradient**2 / ((X**2).sum(axis=0) + model.alpha_)
        assert gains.max() <= 1e-5 * objective + 1e-14 * (y @ y)


def test_columns_in_any_units_in_a_sparse_matrix_of_several_blocks():
    test_columns_in_any_units((21_000, 100), "sparse", 12, "spread", 1)


@given(
    st.integers(1, 4), st.sampled_from([0, 4, 9, 18]), st.sampled_from([12, 60]), POSITIONS, SEEDS
)
def test_a_penalty_on_columns_in_any_units(order, decades, size, position, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((50, size))
    y = X @ np.ones(size) + rng.standard_normal(50)
    X *= 10.0 ** rng.uniform(0, decades, size)
    L = difference(size, order)
    try:
        model = fit_along_the_candidates(position, X, y, penalty=L)
    except ValueError:
        model = None
    assert model is not None or decades > 4
    if model is not None:
        assert_minimal(model, X, L.toarray(), y)


@each_pair(
    order=range(5),
    shape=[(150,), (11, 12)],
    boundary=["periodic", "reflect"],
    free=[False, True],
    large=[False, True],
    position=[0, 0.4, 1],
)
def test_convolutions_with_differences(shape, boundary, order, free, large, position):
    taps = np.array([0.2, 0.6, 0.2])
    T = Convolution(taps if len(shape) == 1 else np.outer(taps, taps), shape, boundary)
    size = T.shape[0]
    y = T @ np.linspace(1, 2, size) ** 2 + np.random.default_rng(0).normal(0, 0.1, size)
    L = difference(shape, order, "free" if free else boundary) if order else None
    with as_if_large(cheap_solve=20_000) if large else nullcontext():
        model = fit_along_the_candidates(position, None, y, operator=T, penalty=L)
    assert_minimal(model, T @ np.eye(size), np.eye(size) if L is None else L.toarray(), y)


@given(st.sampled_from([0, 6, 18]), POSITIONS, SEEDS)
def test_kronecker(decades, position, seed):
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((8, 5)) * 10.0 ** rng.uniform(0, decades, 5), rng.random((7, 4))
    y = rng.standard_normal(56)
    model = fit_along_the_candidates(position, None, y, operator=Kronecker(A, B))
    assert_minimal(model, np.kron(A, B), np.eye(20), y)


@pytest.mark.parametrize(("shape", "order"), [((300_000,), 3), ((20_000,), 4), ((200, 150), 3)])
@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
def test_a_huge_alpha_gives_the_free_polynomial(shape, order, boundary):
    T = Convolution(np.ones([3] * len(shape)), shape, boundary)
    vanders = [np.vander(np.linspace(-1, 1, size), order) for size in shape]
    free = vanders[0] if len(shape) == 1 else np.kron(*vanders)
    y = T @ free.sum(axis=1) + np.random.default_rng(0).standard_normal(len(free))
    model = SolitRegularizedRegressor(T, penalty=difference(shape, order), sigma=1.0)
    model.set_params(candidates=[10.0 * max(shape) ** (2.0 * order)]).fit(None, y)
    assert relative(model.coef_, free @ np.linalg.lstsq(T @ free, y)[0]) < 1e-4


def test_twin_timestamps_against_exact_arithmetic():
    rng = np.random.default_rng(0)
    stamps = 1e18 * rng.random(12)
    X, y = np.c_[rng.standard_normal((12, 2)), stamps, stamps], rng.standard_normal(12)
    rows = np.array([[Fraction(value) for value in row] for row in np.c_[X, y]])
    system = rows[:, :4].T @ rows + np.eye(4, 5, dtype=int) * Fraction(3)
    for k in range(4):  # Gauss-Jordan
        system[k] = system[k] / system[k, k]
        others = np.arange(4) != k
        system[others] -= np.outer(system[others, k], system[k])
    model = SolitRegularizedRegressor(candidates=[3.0], fit_intercept=False).fit(X, y)
    assert relative(X @ model.coef_, X @ system[:, 4].astype(float)) < 1e-9


def test_krylov_refuses_what_it_cannot_resolve():
    X = np.random.default_rng(0).standard_normal((50, 5)) * [1, 1, 1e18, 1, 1]
    with pytest.raises(ValueError, match=r"Column 2.*Standardize"):
        SolitRegularizedRegressor(solver="krylov").fit(X, X[:, 0])
