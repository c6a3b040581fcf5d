"""Penalized problems with many unknowns are solved accurately without an n x n factorization."""

import copy
import tracemalloc

import numpy as np
import pytest
from helpers import each_pair, relative, reloaded
from scipy import ndimage, sparse
from scipy.sparse.linalg import aslinearoperator, spsolve
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.neighbors import kneighbors_graph

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn._sizes import SIZES
from solit_sklearn.experiments import make_problem
from solit_sklearn.operators import Convolution, difference


@pytest.fixture
def svd_sizes(monkeypatch):
    """The shorter side of each matrix that is passed to ``numpy.linalg.svd``."""
    sizes, svd = [0], np.linalg.svd

    def record_size(matrix, *args, **kwargs):
        sizes.append(min(matrix.shape))
        return svd(matrix, *args, **kwargs)

    monkeypatch.setattr(np.linalg, "svd", record_size)
    return sizes


def sample_surface(shape, n_samples):
    """Return a smooth surface, the indices of some of its points, and their noisy values."""
    rng = np.random.default_rng(0)
    surface = ndimage.gaussian_filter(rng.standard_normal(shape), shape[0] / 6).ravel()
    surface = 10 + surface / surface.std()
    indices = rng.choice(surface.size, n_samples, replace=False)
    return surface, indices, surface[indices] + rng.normal(0, 0.1, n_samples)


@each_pair(order=[1, 2], kind=["sparse", "operator", "weights"], solver=["svd", "eigh"])
def test_few_samples_give_the_exact_solution(order, kind, solver, monkeypatch):
    shape = 50, 45
    surface, indices, y = sample_surface(shape, 150)
    mask = sparse.eye_array(surface.size, format="csr")[indices]
    penalty = difference(shape, order)
    operator, data, weights = mask, y, None
    if kind == "operator":
        operator = aslinearoperator(mask)
    elif kind == "weights":
        operator, data, weights = Convolution([[1.0]], shape), y @ mask, mask.sum(axis=0)
    if solver == "eigh":
        monkeypatch.setattr(SIZES, "slow_dense_svd", 0)
    model = SolitRegularizedRegressor(operator, penalty=penalty, sigma=0.1, rule="refined")
    model.fit(None, data, weights)
    assert model.solver_ == solver
    normal = sparse.csc_array(mask.T @ mask + model.alpha_ * penalty.T @ penalty)
    assert relative(model.coef_, spsolve(normal, y @ mask)) < 1e-7
    estimator = spsolve(normal, mask.T.toarray())
    expected_std = 0.1 * np.linalg.norm(estimator, axis=1)
    assert relative(copy.deepcopy(model).coef_std_, expected_std) < 1e-6
    assert relative(reloaded(model).coef_, model.coef_) == 0


def test_scattered_samples_give_sigma_and_the_surface():
    surface, indices, y = sample_surface((80, 60), 400)
    mask = sparse.eye_array(surface.size, format="csr")[indices]
    model = SolitRegularizedRegressor(mask, rule="refined", penalty=difference((80, 60), 2))
    assert model.fit(None, y).sigma_ == pytest.approx(0.1, rel=0.2)
    assert np.std(model.coef_ - surface) < 0.1


def test_few_samples_of_a_large_grid_are_never_dense():
    surface, indices, y = sample_surface((256, 256), 400)
    mask = sparse.eye_array(surface.size, format="csr")[indices]
    model = SolitRegularizedRegressor(mask, rule="refined", penalty=difference((256, 256), 2))
    tracemalloc.start()
    try:
        model.fit(None, y)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak_bytes < 8 * 400 * surface.size
    assert np.std(model.coef_ - surface) < 0.1


def test_mesh_penalty_is_not_factorized_densely(svd_sizes):
    rng = np.random.default_rng(0)
    nodes, sensors = rng.random((1000, 2)), rng.random((100, 2))
    lead_field = (0.02 + cdist(sensors, nodes) ** 2) ** -1.5
    truth = np.sin(4 * nodes[:, 0])
    model = SolitRegularizedRegressor(
        lead_field, rule="refined", penalty="adaptive", structure=kneighbors_graph(nodes, 6)
    )
    model.fit(None, lead_field @ truth + rng.normal(0, 5, 100))
    assert max(svd_sizes) <= 100
    assert relative(model.coef_, truth) < 0.2


def test_list_of_penalties_on_an_image_is_not_factorized_densely(svd_sizes):
    shape = 60, 60
    surface = sample_surface(shape, 1)[0]
    blur = Convolution(np.ones((3, 3)) / 9, shape, "reflect")
    y = blur @ surface + np.random.default_rng(0).normal(0, 0.1, surface.size)
    penalty = [difference(shape), difference(shape, 2)]
    model = SolitRegularizedRegressor(blur, rule="refined", penalty=penalty).fit(None, y)
    assert max(svd_sizes) < surface.size / 3
    assert np.std(model.coef_ - surface) < 0.05


@pytest.fixture
def abel(monkeypatch):
    """A problem and noise of standard deviation 0.01, at a size where the partial SVD applies."""
    monkeypatch.setattr(SIZES, "few_unknowns", 500)
    return make_problem("abel", 600), np.random.default_rng(0).normal(0, 0.01, 600)


@each_pair(order=[1, 2], rule=["solit", "refined"])
def test_partial_svd_agrees_with_the_full_one(abel, order, rule, svd_sizes):
    problem, noise = abel
    y = problem.data + 3 * noise
    model = SolitRegularizedRegressor(problem.operator, penalty=difference(600, order), rule=rule)
    model.fit(None, y)
    assert model.solver_ == "svd"
    assert max(svd_sizes) <= 200
    exact = clone(model).set_params(solver="svd").fit(None, y)
    assert model.sigma_ == pytest.approx(exact.sigma_, rel=0.01)
    assert relative(model.coef_, exact.coef_) < 1e-3
    assert relative(reloaded(model).coef_std_, exact.coef_std_) < 0.01


@pytest.mark.filterwarnings("ignore::solit_sklearn.exceptions.MisfitWarning")
def test_partial_svd_does_not_discard_a_high_frequency(abel):
    problem, noise = abel
    truth = problem.truth + np.sin(1.2 * np.arange(600))
    y = problem.operator @ truth + noise
    model = SolitRegularizedRegressor(problem.operator, penalty=difference(600))
    exact = clone(model).set_params(solver="svd")
    assert relative(model.fit(None, y).coef_, exact.fit(None, y).coef_) < 1e-6


def test_papers_rule_with_known_sigma_gets_the_whole_spectrum(abel):
    problem, noise = abel
    model = SolitRegularizedRegressor(problem.operator, penalty=difference(600), sigma=0.03)
    exact = clone(model).set_params(solver="svd")
    y = problem.data + 3 * noise
    assert relative(model.fit(None, y).coef_, exact.fit(None, y).coef_) < 1e-6
