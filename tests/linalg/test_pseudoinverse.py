"""Every method of `factorize_penalty`, and the standard form, against NumPy's dense results."""

import copy
import pickle
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

from solit_sklearn._linalg._pseudoinverse import factorize_penalty
from solit_sklearn._linalg._standard_form import SharedNullSpaceError, transform_to_standard_form
from solit_sklearn._problem._matrices import to_dense
from solit_sklearn._problem._penalty import Penalty, Stencil
from solit_sklearn._sizes import SIZES

SEEDS = st.integers(0, 1000)
SHAPES = st.one_of(
    st.tuples(st.integers(5, 70)),
    st.tuples(st.integers(1, 9), st.integers(5, 9)),
    st.tuples(st.integers(2, 4), st.integers(2, 4), st.integers(5, 6)),
)


def assert_matches_pinv(penalty):
    matrix = to_dense(penalty.matrix)
    size = matrix.shape[1]
    expected = np.linalg.pinv(matrix, rtol=1e-11)
    covariance = expected @ expected.T
    inverse = factorize_penalty(penalty)
    root = inverse.apply_transpose(np.eye(size))
    assert_allclose(root @ root.T, covariance, atol=1e-7 * abs(covariance).max())
    null_space = inverse.null_space
    assert_allclose(null_space.T @ null_space, np.eye(size) - expected @ matrix, atol=1e-7)
    for duplicate in inverse, copy.deepcopy(inverse), pickle.loads(pickle.dumps(inverse)):
        assert_allclose(duplicate.apply(np.eye(inverse.size)), root.T, atol=1e-9 * abs(root).max())
    assert inverse.apply(np.empty((0, inverse.size))).shape == (0, size)
    assert inverse.apply_transpose(np.empty((0, size))).shape == (0, inverse.size)


def build_incidence_matrix(size, rng):
    """Return the weighted edges of a connected graph whose nodes are in random order."""
    identity = sparse.eye_array(size, format="csr")
    path, others = rng.permutation(size), rng.permutation(size)
    edges = sparse.vstack([identity[path[1:]] - identity[path[:-1]], identity - identity[others]])
    return sparse.csr_array(sparse.diags_array(rng.uniform(0.5, 2, edges.shape[0])) @ edges)


@settings(max_examples=80)
@given(
    SHAPES,
    st.integers(1, 3),
    st.sampled_from(["free", "periodic", "reflect"]),
    st.sampled_from([0.0, 0.3]),
    st.booleans(),
)
def test_uniform_differences(shape, order, boundary, shift, is_complex):
    axis_scales = range(1, len(shape) + 1)
    penalty = Penalty.from_differences(shape, order, boundary, 2.0, shift, axis_scales)
    assert_matches_pinv(penalty.replicate(2) if is_complex else penalty)


@given(SHAPES, st.integers(1, 2), st.booleans(), SEEDS)
def test_weighted_differences(shape, order, has_identity, seed):
    rng = np.random.default_rng(seed)
    stencils = [Stencil(0, 0, rng.uniform(0.1, 1, shape))] * has_identity
    for axis in np.flatnonzero(np.array(shape) > order):
        row_shape = np.diff(np.empty(shape), order, axis).shape
        stencils.append(Stencil(order, axis, rng.uniform(0.1, 10, row_shape)))
    assert_matches_pinv(Penalty(shape, tuple(stencils)))


@pytest.mark.parametrize("max_svd_size", [0, 2000])
@pytest.mark.parametrize("kind", ["diagonal", "mesh", "full rank", "two meshes", "wide", "dense"])
@settings(max_examples=6)
@given(size=st.integers(5, 130), seed=SEEDS)
def test_explicit_matrices(kind, max_svd_size, size, seed):
    rng = np.random.default_rng(seed)
    mesh = build_incidence_matrix(size, rng)
    matrix = {
        "diagonal": sparse.diags_array(np.arange(size) % 3.0),
        "mesh": mesh,
        "full rank": sparse.vstack([mesh, 0.1 * sparse.eye_array(size)]),
        "two meshes": sparse.block_diag([mesh, 2 * mesh]),
        "wide": sparse.csr_array(rng.standard_normal((size - 3, size))),
        "dense": rng.standard_normal((size - 2, size)),
    }[kind]
    with mock.patch.object(SIZES, "short_side", max_svd_size):
        assert_matches_pinv(Penalty.from_matrix(matrix if kind == "dense" else matrix.tocsr()))


def test_cumulative_sums_invert_high_order_differences_of_a_long_series():
    inverse = factorize_penalty(Penalty.from_differences((3000,), 3))
    differences = np.random.default_rng(0).standard_normal((1, inverse.size))
    assert_allclose(np.diff(inverse.apply(differences), 3), differences, atol=1e-6)


@pytest.mark.parametrize("container", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("shape", [(30,), (5, 6)])
def test_standard_form_gives_the_tikhonov_solution(shape, container):
    rng = np.random.default_rng(0)
    forward, data = rng.standard_normal((20, 30)), rng.standard_normal((2, 20))
    penalty = Penalty.from_differences(shape, 2)
    matrix, form = transform_to_standard_form(container(forward), penalty)
    matrix = to_dense(matrix)
    rows = linalg.solve(matrix @ matrix.T + 3 * np.eye(20), data.T).T @ matrix
    coef = form.compute_coef(rows) + form.null_fit.compute_coef(data)
    normal = forward.T @ forward + 3 * penalty.compute_gram().toarray()
    assert_allclose(coef, linalg.solve(normal, forward.T @ data.T).T, atol=1e-9)


@pytest.mark.parametrize("container", [np.asarray, aslinearoperator])
def test_shared_null_space_is_rejected(container):
    forward = container(np.diff(np.eye(20), axis=0))
    with pytest.raises(SharedNullSpaceError):
        transform_to_standard_form(forward, Penalty.from_differences((20,)))
