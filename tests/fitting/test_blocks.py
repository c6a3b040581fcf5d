"""A strength for each block of a penalty, and for each axis of a grid."""

import pickle
from contextlib import nullcontext
from functools import partial

import dask.array as da
import numpy as np
import pytest
from differential import as_if_large
from helpers import relative
from scipy import linalg, ndimage, optimize, sparse, stats
from sklearn.base import clone
from sklearn.linear_model import Ridge

from solit_sklearn import SolitReconstructor, SolitRegularizedRegressor
from solit_sklearn._problem._penalty import Penalty
from solit_sklearn._problem._penalty_structure import detect_differences
from solit_sklearn.operators import Convolution, difference, groups
from solit_sklearn.priors._weights import AnalysisLikelihood

Model = partial(SolitRegularizedRegressor, rule="refined")
LABELS = np.repeat(["c", "a", "b"], [10, 30, 40])
SCALES = np.repeat([1, 0.2, 0.04], [10, 30, 40])


def table(n_rows, scales=SCALES, seed=0):
    rng = np.random.default_rng(seed)
    X, truth = rng.standard_normal((n_rows, 80)), scales * rng.standard_normal(80)
    return X, X @ truth + rng.standard_normal(n_rows), truth


@pytest.mark.parametrize("n_rows", [60, 300])
def test_the_weights_maximize_the_evidence(n_rows):
    X, y, _ = table(n_rows)
    model = Model(penalty=groups(LABELS), fit_intercept=False, sigma=1.0).fit(X, y)
    places = np.unique(LABELS, return_inverse=True)[1]

    def deviance(logs):
        covariance = X * np.exp(-logs)[places] @ X.T + np.eye(n_rows)
        return -2 * stats.multivariate_normal(cov=covariance).logpdf(y)

    logs = np.log(model.penalty_weights_)
    ours = optimize.minimize_scalar(lambda shift: deviance(logs + shift), (-1, 1)).fun
    assert ours < optimize.minimize(deviance, np.zeros(3), bounds=[(-5, 15)] * 3).fun + 0.2
    roots = np.sqrt(model.penalty_weights_)[places]
    ridge = Ridge(model.alpha_, fit_intercept=False).fit(X / roots, y)
    assert relative(model.coef_, ridge.coef_ / roots) < 1e-8


@pytest.mark.parametrize("spell", [np.asarray, sparse.csr_array, da.from_array])
@pytest.mark.parametrize("large", [False, True])
def test_unequal_groups_gain_on_every_route(spell, large):
    X, y, truth = table(150)
    with as_if_large(slow_svd=0) if large else nullcontext():
        model = Model(penalty=groups(LABELS)).fit(spell(X), y + 9)
    told = Model(penalty=np.diag(1 / SCALES), candidates=[1.0]).fit(X, y)
    assert relative(model.coef_, truth) < 1.2 * relative(told.coef_, truth)
    assert relative(model.coef_, truth) < 0.8 * relative(Model().fit(X, y).coef_, truth)
    assert list(model.penalty_weights_.argsort()) == [2, 0, 1]


def test_equal_groups_are_plain_ridge_and_a_nested_list_is_one_matrix():
    X, y, _ = table(150, 0.3)
    model = Model(penalty=groups(LABELS)).fit(X, y)
    assert (model.penalty_weights_ == 1).all()
    assert relative(model.coef_, Model().fit(X, y).coef_) < 1e-2
    assert not hasattr(Model(penalty=np.eye(80).tolist()).fit(X, y), "penalty_weights_")


def test_pickles_clones_targets_and_free_columns():
    X, y, _ = table(150)
    model = Model(penalty=groups(LABELS)[:2]).fit(X, np.c_[y, -1e3 * y])  # group c is free
    alone = clone(model).fit(X, y)
    assert relative(model.coef_[1], -1e3 * alone.coef_) < 1e-3
    loaded = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(loaded.penalty_weights_, model.penalty_weights_)
    assert (loaded.penalty_ != model.penalty_).nnz == 0
    assert abs(model.penalty_).sum(axis=0)[:10].sum() == 0


def test_the_posterior_of_overlapping_blocks():
    rng = np.random.default_rng(0)
    rows, data = rng.standard_normal((7, 12)), rng.standard_normal((2, 7))
    L = sparse.vstack([difference(12), difference(12, 2)], format="csr")
    variances = rng.uniform(0.5, 2, L.shape[0])
    found = AnalysisLikelihood(data, 0.0, 0.0, rows, L, 1e4).compute_posterior(variances, 0.5)
    L = L.toarray()
    precision = L.T / variances @ L + 1e-4 * np.eye(12)
    before, after = linalg.inv(precision), linalg.inv(precision + 4 * rows.T @ rows)
    np.testing.assert_allclose(found.means, 4 * data @ rows @ after @ L.T)
    np.testing.assert_allclose(found.gamma, np.diag(L @ (before - after) @ L.T) / variances)


def layered(shape, seed=0):
    rng = np.random.default_rng(seed)
    truth = ndimage.gaussian_filter(rng.standard_normal(shape), (1.5, 3 * shape[1]))
    return truth / truth.std(), rng.standard_normal(shape)


def per_axis(shape, order):
    whole, count = difference(shape, order), (shape[0] - order) * shape[1]
    return [whole[:count], whole[count:]]


@pytest.mark.parametrize(
    ("shape", "boundary", "way"),
    [
        ((24, 20), "reflect", "auto"),
        ((24, 20), "reflect", "list"),
        ((20, 16), "matrix", "auto"),
        ((20, 16), "matrix", "list"),
        ((50, 40), "reflect", "auto"),
        ((50, 40), "reflect", "list"),
        ((50, 40), "zero", "auto"),
        ((50, 40), "zero", "list"),
    ],
)
def test_each_axis_gets_its_own_strength(shape, boundary, way):
    truth, noise = layered(shape)
    blur = Convolution(
        np.outer([1, 2, 1], [1, 2, 1]) / 16, shape, boundary.replace("matrix", "zero")
    )
    y = blur @ truth.ravel() + 0.5 * noise.ravel()
    if boundary == "matrix":
        blur = sparse.csr_array(blur @ np.eye(truth.size))
    with as_if_large(slow_svd=0, sampled_values=4000) if shape[0] > 30 else nullcontext():
        model = Model(blur, penalty="auto" if way == "auto" else per_axis(shape, 1)).fit(None, y)
        even = Model(blur, penalty=difference(shape)).fit(None, y)
        lower, upper = model.coef_interval()
    assert relative(model.coef_, truth) < 0.7 * relative(even.coef_, truth)
    L = model.penalty_
    gradient = (y - blur @ model.coef_) @ blur - model.alpha_ * (L @ model.coef_) @ L
    assert np.linalg.norm(gradient) < 0.01 * np.linalg.norm(y)
    assert np.mean((lower < truth.ravel()) & (truth.ravel() < upper)) > 0.85
    assert np.mean(upper - lower) < 5 * 2 * 1.96 * np.std(model.coef_ - truth.ravel())


def test_rows_learn_their_axes_alone():
    (truth, noise), blur = layered((30, 30)), Convolution([[1.0]], (30, 30))
    images = np.array([truth, truth.T]) + 0.3 * noise
    rows = SolitReconstructor(blur, rule="refined", penalty="auto").fit_transform(images)
    np.testing.assert_allclose(rows[1], Model(blur, penalty="auto").fit(None, images[1]).coef_)


@pytest.mark.parametrize("boundary", ["free", "periodic", "reflect"])
def test_weighted_axes_are_recognized(boundary):
    matrix = Penalty.from_differences((6, 1, 5), 2, boundary, 0.5, 0.25, (8.0, 1.0, 1.0)).matrix
    detected = detect_differences(matrix, (6, 1, 5), [boundary])
    np.testing.assert_allclose(detected.axis_weights, [16, 0.25, 0.25])
    assert detected.identity_weight == pytest.approx(0.0625)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        ([np.eye(80), "auto"], r"penalty\[1\] is 'auto'"),
        ([np.eye(80), np.eye(3)], "one column for each unknown"),
        (groups([0, 1, 1]), "one column for each unknown"),
        ([np.eye(80), np.zeros((2, 80))], "penalty is zero"),
    ],
)
def test_bad_lists(penalty, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Model(penalty=penalty).fit(*table(100)[:2])


@pytest.mark.parametrize("labels", [[], [[0, 1]], [0, np.nan], ["a", None]])
def test_bad_labels(labels):
    with pytest.raises(ValueError, match="labels has"):
        groups(labels)
