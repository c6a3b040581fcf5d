import numpy as np
import pytest
from helpers import ill_posed
from scipy import sparse

from solit_sklearn import SolitRegularizedRegressor

X, y, *_ = ill_posed(30, 20)


def spoiled(array, value):
    array = array.copy()
    array.flat[3] = value
    return array


@pytest.mark.parametrize(
    ("params", "arguments", "message"),
    [
        ({}, (spoiled(X, np.nan), y), "X contains NaN"),
        ({}, (X, spoiled(y, np.inf)), "y contains inf"),
        ({"operator": spoiled(X, np.nan)}, (None, y), "operator contains NaN"),
        ({}, (np.ma.masked_greater(X, 0), y), "Masked.*sample_weight=0"),
        ({}, (X, spoiled(y, np.nan)), "y contains NaN.*masked_invalid.*sample_weight=0"),
        ({"operator": [0.1, 1.0, 10.0]}, (X, y), "RidgeCV.*candidates="),
        ({"operator": 1.0}, (X, y), "Ridge.*candidates="),
        ({}, (X, y[:-1]), r"\(29,\).*\(30, 20\)"),
        ({"operator": X}, (np.ones((30, 7)), y), r"\(30, 7\).*\(30, 20\)"),
        ({}, (None, y), "X is None and there is no operator"),
        ({"operator": X}, (X, y), "passed again as X"),
        ({"operator": X[:20]}, (sparse.csr_array(X[:20]), y[:20]), "passed again as X"),
        ({"operator": np.ones((3, 3))}, (None, X), "psf.*Convolution"),
        ({"operator": "blur"}, (None, y), "operator must be"),
        ({"penalty": np.ones(20)}, (X, y), "diags_array.*groups"),
        ({"sigma": 0}, (X, y), "sigma must be finite and > 0"),
        ({"sigma": np.nan}, (X, y), "sigma must be finite"),
        ({"sigma": "auto"}, (X, y), "sigma must be a real number"),
        ({"sigma": np.ones(30)}, (X, y), "sample_weight=1 / sigma"),
        ({}, (X, y, -np.ones(30)), "negative"),
        ({"theta": 1}, (X, y), "theta must be finite and > 1"),
        ({"theta": 1.00001}, (X, y), "limit is 2000"),
        ({"theta": 1.001}, (X, y), "limit is 2000"),
        ({"beta": -1}, (X, y), "beta"),
        ({"gamma": -1}, (X, y), "gamma"),
        ({"filter": "ridge"}, (X, y), "'tikhonov', 'iterated_tikhonov'"),
        ({"rule": "best"}, (X, y), "Unknown rule.*'solit'"),
        ({"loss": "l1"}, (X, y), "'estimation', 'prediction'"),
        ({"solver": "qr"}, (X, y), "'auto', 'svd'"),
        ({"fit_intercept": "yes"}, (X, y), "True or False"),
        ({"candidates": "all"}, (X, y), "'auto', 'paper'"),
        ({"candidates": [1, 0]}, (X, y), "positive"),
        ({"memory": 3}, (X, y), "memory"),
        ({}, (X + 1j, y), "Complex data not supported.*operator="),
        ({}, (1e200 * X, y), "Change its units"),
        ({"solver": "eigh"}, (1e-200 * X, y), "Change its units"),
        ({}, (X, 1e200 * y), "Change its units"),
    ],
)
def test_refusal_names_the_cause(params, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SolitRegularizedRegressor(**params).fit(*arguments)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("solver", ["svd", "eigh"])
def test_arrays_are_left_untouched(intercept, solver):
    design, data, weights = sparse.csr_array(X), y.copy(), np.linspace(1, 2, 30)
    model = SolitRegularizedRegressor(fit_intercept=intercept, solver=solver, sigma=0.01)
    for matrix in (design, design.toarray()):
        model.fit(matrix, data, weights)
        assert (matrix == X).all()
    assert (data == y).all()
    assert (weights == np.linspace(1, 2, 30)).all()
