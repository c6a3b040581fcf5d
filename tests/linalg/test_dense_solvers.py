"""The fast dense solvers must agree with the SVD, or fall back to it."""

import numpy as np
import pytest
from helpers import FILTERS, each_pair, ill_posed, relative
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn._linalg.dense._eigenbasis import Eigenbasis


def fit_and_compare(X, y, **params):
    auto = SolitRegularizedRegressor(**params).fit(X, y)
    svd = SolitRegularizedRegressor(solver="svd", **params).fit(X, y)
    assert relative(auto.coef_, svd.coef_) < 1e-6
    return auto


@each_pair(
    shape=[(1200, 150), (300, 300), (150, 1200)],
    condition=[1e4, 1e8, 1e12],
    noise=[0.1, 1e-3, 1e-5],
)
def test_auto_matches_svd(shape, condition, noise):
    if condition == 1e4 and noise == 1e-5:
        noise = 0.01  # else no coefficient is pure noise
    model = fit_and_compare(*ill_posed(*shape, condition, noise)[:2])
    assert noise < 1e-3 or model.solver_ == "eigh"


def test_factored_eigenvectors_with_every_filter():
    X, y, *_ = ill_posed(830, 810, 1e10)
    auto, svd = SolitRegularizedRegressor(), SolitRegularizedRegressor(solver="svd")
    for filter in FILTERS:  # each model keeps its factorization
        coefs = (model.set_params(filter=filter).fit(X, y).coef_ for model in (auto, svd))
        assert relative(*coefs) < 1e-6
        assert auto.solver_ == "eigh"


def test_falls_back_when_alpha_is_tiny():
    X, y, *_ = ill_posed(1200, 150, 1e12, 1e-11)
    assert fit_and_compare(X, y).solver_ == "svd"
    with pytest.warns(ConvergenceWarning, match="solver='svd'"):
        SolitRegularizedRegressor(solver="eigh").fit(X, y)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("case", ["tiny feature", "tiny among many", "near duplicates"])
def test_signal_that_the_gram_matrix_hides(case, container):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 100))
    y = X[:, -1] + 0.1 * rng.standard_normal(3000)
    if case == "tiny among many":
        X *= np.geomspace(1, 1e-9, 100)
    else:
        X[:, -1] = 1e-9 * X[:, -1] + (case == "near duplicates") * X[:, 0]
    model = SolitRegularizedRegressor().fit(container(X), y)
    assert model.solver_ == "svd"
    assert model.score(X, y) > 0.98


def test_exact_dependencies_keep_the_gram_solver():
    rng = np.random.default_rng(0)
    X = np.c_[np.eye(60)[rng.integers(0, 60, 4000)], rng.standard_normal((4000, 40))]
    y = X @ rng.standard_normal(100) + 0.1 * rng.standard_normal(4000)
    assert fit_and_compare(X, y).solver_ == "eigh"


def test_lapack_wrappers_accept_zero_right_hand_sides(capfd):
    assert Eigenbasis(np.eye(800)).compute_leading_vectors(0).shape == (0, 800)
    assert capfd.readouterr() == ("", "")  # LAPACK prints a message for an illegal argument.
