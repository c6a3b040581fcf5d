"""The evidence and the posterior, against the textbook formulas for normal distributions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

from solit_sklearn._cache import Cache
from solit_sklearn._linalg._base import Modes, Projection
from solit_sklearn._linalg.transform._bases import make_basis
from solit_sklearn._problem._neighbor_graph import NeighborGraph
from solit_sklearn.operators import Convolution
from solit_sklearn.priors._comparison import best_scale, deviances
from solit_sklearn.priors._components import Diagonals, Rows
from solit_sklearn.priors._factorized import Factorized
from solit_sklearn.priors._family import Prior
from solit_sklearn.priors._roots import HarmonicRoot

PRIORS = [Prior(), Prior(1, 0.1), Prior(2, 0.3)]
SHAPES = st.one_of(st.tuples(st.integers(5, 130)), st.tuples(st.integers(5, 9), st.integers(5, 9)))


def covariance_of(prior, domain):
    modes = HarmonicRoot(domain, prior)
    root = modes.apply_transpose(modes.analyze(np.eye(np.prod(domain.shape))))
    return root.reshape(len(root), -1) @ root.reshape(len(root), -1).T


@given(SHAPES, st.integers(1, 3), st.floats(0.01, 0.2), st.sampled_from(["periodic", "reflect"]))
def test_the_modes_diagonalize_the_penalty(shape, order, length, boundary):
    prior, domain = Prior(order, length), NeighborGraph(shape, boundary)
    L, covariance = prior.penalty(domain).matrix, covariance_of(prior, domain)
    assert_allclose(covariance, np.linalg.inv((L.T @ L).toarray()), atol=1e-6)
    assert_allclose(HarmonicRoot(domain, prior).compute_variances(), covariance.diagonal())


@pytest.mark.parametrize("n_rows", [12, 30])
@pytest.mark.parametrize("prior", PRIORS)
def test_evidence_and_posterior(prior, n_rows):
    rng, sigma, domain = np.random.default_rng(0), np.array([0.3]), NeighborGraph((30,))
    T = rng.standard_normal((n_rows, 30))
    y = T @ np.sin(np.linspace(0, 3, 30)) + sigma * rng.standard_normal(n_rows)
    covariance = covariance_of(prior, domain)

    def deviance(log_scale):
        marginal = sigma**2 * (np.eye(n_rows) + np.exp(log_scale) * T @ covariance @ T.T)
        return -2 * stats.multivariate_normal(cov=marginal).logpdf(y) - n_rows * np.log(2 * np.pi)

    best = optimize.minimize_scalar(deviance, bounds=(-5, 12))
    (least,), (scale,) = best_scale(Rows(T, y[None], domain).spectra([prior], Cache())[0], sigma)
    assert least == pytest.approx(best.fun, abs=0.05)
    assert np.log(scale) > best.x
    assert deviance(np.log(scale)) <= least + 1 < deviance(np.log(scale) + np.log(10) / 16)

    posterior = np.linalg.inv(T.T @ T + np.linalg.inv(scale * covariance))
    factorized = Factorized.of(Projection(T, y[None]), domain, None, sigma)
    mean, variance = factorized.moments(prior, np.array([0]), sigma, None)
    assert_allclose(mean[0], posterior @ T.T @ y)
    assert_allclose(variance[0], sigma**2 * posterior.diagonal())


@pytest.mark.parametrize("shape", [(90,), (9, 10)])
def test_modes_and_rows_give_the_same_evidence(shape):
    T = Convolution(np.ones([3] * len(shape)), shape, "reflect")
    y = T @ np.sin(np.arange(90) / 9) + np.random.default_rng(0).standard_normal((2, 90))
    basis, domain = make_basis(T), NeighborGraph(shape, "reflect")
    both = Diagonals(Modes(basis, basis.transform(y)), domain), Rows.sample(T, y, domain)
    modes, rows = (deviances(each, PRIORS, np.ones(2), Cache()) for each in both)
    assert_allclose(modes - modes[0], rows - rows[0], atol=1e-6)
