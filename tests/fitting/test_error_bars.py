"""Error bars and the path: what a fitted model computes on demand."""

import pickle

import numpy as np
import pytest
from helpers import ill_posed, relative
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator
from sklearn.base import clone
from sklearn.linear_model import Ridge

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn.experiments import make_problem
from solit_sklearn.operators import Convolution, Kronecker, difference

X, y, *_ = ill_posed(30, 20, 1e3)
AR1 = linalg.toeplitz(0.8 ** np.arange(30))
PSF = np.outer([1, 2, 1], [1, 3, 1]) / 20


@pytest.mark.parametrize(
    "params",
    [
        {"operator": X},
        {"operator": X, "filter": "showalter", "fit_intercept": True, "solver": "eigh"},
        {"operator": sparse.csr_array(np.c_[X, X**2]), "fit_intercept": True, "solver": "eigh"},
        {"operator": X, "penalty": difference(20, 2), "fit_intercept": True},
        {"operator": X, "noise": AR1, "fit_intercept": True},
        {"operator": X * np.exp(1j * X), "fit_intercept": True},
        {"operator": Convolution(PSF, (5, 6))},
        {"operator": Convolution(PSF, (6, 5), "reflect")},
        {"operator": Kronecker(X[:5, :4], 9 * X[:6, :7])},
    ],
)
def test_error_bars_match_monte_carlo(params):
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((30, 6000))
    if "noise" in params:
        noise = np.linalg.cholesky(AR1) @ noise
    if params["operator"].dtype == complex:
        noise = (noise + 1j * rng.standard_normal(noise.shape)) / np.sqrt(2)
    model = SolitRegularizedRegressor(sigma=0.3, candidates=[0.01], **params)
    many, one = clone(model).fit(None, y[:, None] + 0.3 * noise), model.fit(None, y)
    assert_allclose(one.coef_std_, many.coef_.std(axis=0), rtol=0.05)
    for rows in (None, rng.standard_normal((4, 30))):
        assert_allclose(
            one.predict(rows, return_std=True)[1], many.predict(rows).std(axis=1), rtol=0.05
        )


def test_error_bars_follow_heteroscedastic_noise():
    problem, rng = make_problem("gaussian_blur", 100), np.random.default_rng(0)
    counts = rng.poisson(1e4 * problem.data[:, None] + 300, (100, 5000))
    model = SolitRegularizedRegressor(problem.operator, candidates=[0.01], fit_intercept=True)
    many = clone(model).fit(None, counts)
    model.set_params(noise="poisson").fit(None, counts[:, 0])
    assert_allclose(model.coef_std_, many.coef_.std(axis=0), rtol=0.05)
    with pytest.warns(UserWarning, match="missed signal"):  # this alpha is far too large
        std = model.predict(None, True)[1]
    assert_allclose(std, many.predict(None).std(axis=1), rtol=0.05)


@pytest.mark.parametrize("solver", ["svd", "eigh", "krylov"])
def test_path_is_ridge_at_every_candidate(solver):
    X, y, *_ = ill_posed(200, 100, 1e3, noise=0.1)
    model = SolitRegularizedRegressor(solver=solver).fit(X, np.c_[y, -y])
    expected = np.array([Ridge(alpha, solver="svd").fit(X, y).coef_ for alpha in model.alphas_])
    X[:] = 0  # the path must not depend on the caller's array
    assert max(map(relative, model.path()[1], -expected, strict=True)) < 1e-3


def test_distances_are_those_along_the_path():
    model = SolitRegularizedRegressor(Convolution(PSF, (5, 6)), sigma=0.1).fit(None, y)
    path = model.path()
    assert_allclose(path[model.best_index_], model.coef_)
    assert_allclose(
        model.distances_, np.triu(np.linalg.norm(path[:, None] - path, axis=2)), atol=1e-12
    )


@pytest.mark.parametrize("shape", [(30, 20), (2000, 150)])
@pytest.mark.parametrize("as_operator", [False, True])
def test_a_loaded_model_gives_them_too(shape, as_operator):
    X, y, *_ = ill_posed(*shape)
    rows = None if as_operator else X
    model = SolitRegularizedRegressor(X if as_operator else None).fit(rows, y)
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(model))))
    assert relative(loaded.path(), model.path()) < 1e-6
    assert_allclose(loaded.predict(rows, True)[1], model.predict(rows, True)[1])


def test_a_loaded_convolution_factorizes_again():
    model = SolitRegularizedRegressor(Convolution(PSF, (5, 6)), sigma=0.1).fit(None, y)
    assert_allclose(pickle.loads(pickle.dumps(model)).path(), model.path())


def test_a_loaded_model_without_its_matrix_says_what_it_lacks():
    X, y, *_ = ill_posed(200, 200)
    model = SolitRegularizedRegressor().fit(X, y)
    loaded = pickle.loads(pickle.dumps(model))
    assert_allclose(loaded.coef_std_, model.coef_std_)
    with pytest.raises(ValueError, match="Fit again"):
        loaded.path()


@pytest.mark.filterwarnings("ignore:With positive=True")
@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"operator": X, "positive": True}, "positive=False"),
        ({"operator": aslinearoperator(X)}, "krylov"),
    ],
)
def test_unavailable_error_bars_are_refused_by_name(params, message):
    model = SolitRegularizedRegressor(sigma=0.01, **params).fit(None, y)
    assert not hasattr(model, "coef_std_")
    with pytest.raises(ValueError, match=message):
        model.predict(None, return_std=True)


def test_showing_a_model_in_a_notebook_computes_nothing():
    model = SolitRegularizedRegressor().fit(X, y)
    before = set(vars(model._fit))
    assert "SolitRegularizedRegressor" in model._repr_html_()
    assert set(vars(model._fit)) == before
