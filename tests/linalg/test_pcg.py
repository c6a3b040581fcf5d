"""The conjugate gradient solvers, against direct solves."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from solit_sklearn._linalg._base import Status
from solit_sklearn._linalg._pcg import pcg, projected_pcg
from solit_sklearn._problem._bounds import Bounds


def draw_system(seed, size):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((2 * size, size)) * 10 ** rng.uniform(-1, 1, size)
    return root, rng.standard_normal(2 * size)


@given(st.integers(0, 100), st.integers(1, 20), st.booleans(), st.booleans())
def test_pcg_solves_a_positive_definite_system(seed, size, has_preconditioner, has_x0):
    root, data = draw_system(seed, size)
    A, b = root.T @ root, data @ root
    x0 = np.ones(size) if has_x0 else None
    M = (lambda residual: residual / A.diagonal()) if has_preconditioner else None
    iterates = []
    result = pcg(A.dot, b, x0, rtol=1e-13, maxiter=500, M=M, callback=iterates.append)
    assert result.status is Status.CONVERGED
    assert len(iterates) == result.n_iter
    assert_allclose(result.x, np.linalg.solve(A, b), atol=1e-7)
    assert_allclose(result.residual, b - A @ result.x, atol=1e-8)
    assert_allclose(b, data @ root)


def test_pcg_reports_that_it_reached_maxiter():
    root, data = draw_system(0, 20)
    result = pcg((root.T @ root).dot, data @ root, rtol=1e-10, maxiter=3)
    assert (result.n_iter, result.status) == (3, Status.MAX_ITER_REACHED)


@given(st.integers(0, 100), st.integers(1, 20))
def test_projected_pcg_agrees_with_nnls(seed, size):
    root, data = draw_system(seed, size)
    A = root.T @ root
    result = projected_pcg(
        A.dot,
        data @ root,
        np.ones(size),
        Bounds(0.0),
        atol=1e-9,
        maxiter=5000,
        build_preconditioner=lambda active_set: lambda residual: residual / A.diagonal(),
    )
    assert result.status is Status.CONVERGED
    assert_allclose(result.x, optimize.nnls(root, data)[0], atol=1e-6)
