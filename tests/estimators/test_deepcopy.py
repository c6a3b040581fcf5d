"""A deep copy has the whole fit, and shares no array with the original's parameters."""

from copy import deepcopy
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_equal
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

from solit_sklearn import (
    OperatorSearch,
    SolitReconstructor,
    SolitRegularizedRegressor,
    SolitSmoother,
)
from solit_sklearn.operators import difference

SIZE = 40
GRID = np.linspace(0, 1, SIZE)
MATRIX = linalg.toeplitz(np.exp(-0.5 * (np.arange(SIZE) / 1.5) ** 2))
COVARIANCE = linalg.toeplitz(0.1 ** np.arange(SIZE))
Y = MATRIX @ np.sin(np.pi * GRID) + 0.01 * np.random.default_rng(0).standard_normal(SIZE)
PARAMS = {
    "dense": {},
    "sparse": {"operator": sparse.csr_array(MATRIX)},
    "linear_operator": {"operator": aslinearoperator(MATRIX)},
    "krylov": {"solver": "krylov"},
    "sparse_penalty": {"penalty": difference(SIZE)},
    "dense_penalty": {"penalty": np.diff(np.eye(SIZE), axis=0)},
    "penalty_list": {"penalty": [difference(SIZE), difference(SIZE, 2)]},
    "tv": {"penalty": "tv"},
    "covariance": {"noise": COVARIANCE},
    "bounds": {"bounds": (np.zeros(SIZE), np.full(SIZE, 2.0)), "reference": GRID},
    "candidates": {"candidates": np.geomspace(10, 1e-3, 9)},
}
parametrize_params = pytest.mark.parametrize("params", PARAMS.values(), ids=PARAMS)


def overwrite_arrays(value):
    """Fill all arrays in a parameter value with NaN, in place."""
    if isinstance(value, np.ndarray):
        value.fill(np.nan)
    elif sparse.issparse(value):
        overwrite_arrays(value.data)
    elif hasattr(value, "matvec"):
        overwrite_arrays(value.A)
    elif isinstance(value, list | tuple):
        for item in value:
            overwrite_arrays(item)


def check_copy_is_independent(make_model, params, get_results):
    """The copy's results are first requested after the mutation, so that none is cached."""
    expected = get_results(make_model(**deepcopy(params)))
    params = deepcopy(params)
    copy = deepcopy(make_model(**params))
    overwrite_arrays(list(params.values()))
    assert_equal(get_results(copy), expected)


def get_regressor_results(model):
    return (
        model.predict(None),
        model.path(),
        model.coef_interval(),
        getattr(model, "coef_std_", None),
        model.summary().residuals.size,
        model.penalty_.toarray() if sparse.issparse(model.penalty_) else model.penalty_,
    )


@parametrize_params
def test_regressor_copy_is_independent(params):
    check_copy_is_independent(
        lambda **params: SolitRegularizedRegressor(**params).fit(None, Y),
        {"operator": MATRIX} | params,
        get_regressor_results,
    )


@pytest.mark.parametrize(
    "params",
    [
        {"operator": aslinearoperator(MATRIX), "fit_intercept": True},
        {"operator": aslinearoperator(MATRIX), "noise": COVARIANCE},
        {"operator": aslinearoperator(MATRIX * np.exp(1j * GRID))},
        {"operator": MATRIX, "penalty": difference(SIZE)},
    ],
    ids=["intercept", "covariance", "complex", "penalty"],
)
def test_copy_with_a_wrapped_operator_is_independent(params):
    check_copy_is_independent(
        lambda **params: SolitRegularizedRegressor(solver="krylov", **params).fit(None, Y),
        params,
        get_regressor_results,
    )


@parametrize_params
def test_reconstructor_copy_is_independent(params):
    check_copy_is_independent(
        lambda **params: SolitReconstructor(**params).fit(),
        {"operator": MATRIX} | params,
        lambda model: (model.transform([Y]), model.inverse_transform([Y])),
    )


def test_smoother_copy_is_independent():
    check_copy_is_independent(
        lambda **params: SolitSmoother(**params).fit(GRID, Y),
        {"noise": COVARIANCE, "sigma": np.array([0.01])},
        lambda model: (model.predict(GRID), model.interval(GRID)),
    )


def select_matrix(matrices, index):
    return matrices[round(index)]


@pytest.mark.filterwarnings("ignore:The data allow")
def test_search_copy_is_independent():
    def fit_search(matrices, **params):
        estimator = SolitRegularizedRegressor(**params)
        search = OperatorSearch(estimator, partial(select_matrix, matrices), {"index": (0, 1)})
        return search.fit(None, Y)

    check_copy_is_independent(
        fit_search,
        {"matrices": [MATRIX, MATRIX**2], "penalty": difference(SIZE)},
        lambda search: get_regressor_results(search.best_estimator_),
    )


@pytest.mark.parametrize("solver", ["svd", "eigh", "krylov"])
def test_copy_keeps_the_factorization_that_a_pickle_omits(solver):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 100))
    model = SolitRegularizedRegressor(solver=solver).fit(X, X[:, 0] + rng.standard_normal(300))
    copy = deepcopy(model)
    expected = model.path(), model.coef_interval()
    overwrite_arrays(X)
    assert_equal((copy.path(), copy.coef_interval()), expected)
