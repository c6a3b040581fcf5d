import numpy as np
import pytest
from differential import as_if_large
from helpers import FILTERS, each_pair, ill_posed, relative
from numpy.testing import assert_allclose
from scipy import ndimage, optimize, sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn.experiments import make_problem
from solit_sklearn.operators import Convolution, difference

X, y, *_ = ill_posed(60, 40)
PROFILE = np.exp(-0.5 * (np.arange(-4, 5) / 1.2) ** 2)


def normal_equations_gap(T, L, data, model):
    coef = model.coef_
    return relative(T.T @ (T @ coef) + model.alpha_ * (L.T @ (L @ coef)), T.T @ data)


def blurred(shape, boundary):
    rng = np.random.default_rng(0)
    psf = np.prod(np.meshgrid(*[PROFILE / PROFILE.sum()] * len(shape)), axis=0)
    truth = ndimage.gaussian_filter(rng.standard_normal(shape), 3).ravel()
    operator = Convolution(psf, shape, boundary)
    return operator, operator @ (truth / truth.std() + 0.5) + 0.1 * rng.standard_normal(len(truth))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_difference_is_numpy_diff(order):
    image = np.random.default_rng(0).random((5, 2, 6))
    expected = np.concatenate([np.diff(image, order, axis).ravel() for axis in range(3)])
    assert_allclose(difference(image.shape, order) @ image.ravel(), expected)


@pytest.mark.parametrize(
    "L",
    [
        difference(40, 1),
        difference(40, 2).toarray(),
        difference((5, 8), 2),
        np.diag(np.r_[0, 0, np.ones(38)]),
        np.random.default_rng(0).standard_normal((50, 40)),
    ],
)
@pytest.mark.parametrize("n_rows", [60, 30])
def test_solves_the_normal_equations(L, n_rows):
    model = SolitRegularizedRegressor(X[:n_rows], penalty=L, sigma=1e-3).fit(None, y[:n_rows])
    assert normal_equations_gap(X[:n_rows], L, y[:n_rows], model) < 1e-8


@pytest.mark.parametrize("filter", FILTERS)
def test_the_null_space_is_free(filter):
    line = 1e3 * np.linspace(1, 2, 40)
    model = SolitRegularizedRegressor(filter=filter, penalty=difference(40, 2))
    plain = model.fit(X, y).coef_
    assert relative(model.fit(X, y + X @ line).coef_ - line, plain) < 1e-6


@pytest.mark.parametrize("filter", FILTERS)
def test_a_multiple_of_the_identity_only_rescales_alpha(filter):
    plain = SolitRegularizedRegressor(filter=filter).fit(X, y)
    scaled = clone(plain).set_params(penalty=1e6 * np.eye(40)).fit(X, y)
    assert relative(scaled.coef_, plain.coef_) < 1e-8
    assert_allclose(scaled.variances_, plain.variances_, rtol=1e-6)


def test_second_differences_help_on_a_smooth_truth():
    problem = make_problem("gaussian_blur", 128)
    truth = 3 + np.sin(3 * problem.grid)
    data = (problem.operator @ truth)[:, None] + np.random.default_rng(0).normal(0, 0.03, (128, 20))
    plain, smooth = (
        np.sum(
            (SolitRegularizedRegressor(problem.operator, penalty=L).fit(None, data).coef_ - truth)
            ** 2
        )
        for L in (None, difference(128, 2))
    )
    assert smooth < plain / 2


@each_pair(
    shape=[(2001,), (45, 40), (12, 11, 13)],
    order=[1, 2, 3],
    boundary=["periodic", "reflect"],
    free=[True, False],
)
def test_convolution_keeps_its_transform(shape, order, boundary, free):
    T, data = blurred(shape, boundary)
    L = difference(shape, order, "free" if free else boundary)
    model = SolitRegularizedRegressor(T, penalty=L, rule="refined").fit(None, data)
    assert model.solver_ in ("fft", "dct")
    assert normal_equations_gap(T, L, data, model) < 1e-8


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
@pytest.mark.parametrize("filter", ["tikhonov", "showalter"])
def test_transform_equals_the_dense_route(boundary, filter):
    T, data = blurred((150,), boundary)
    fast = SolitRegularizedRegressor(T, filter, penalty=difference(150, 2, boundary)).fit(
        None, data
    )
    dense = clone(fast).set_params(solver="svd").fit(None, data)
    assert relative(fast.coef_, dense.coef_) < 1e-7
    assert relative(fast.coef_std_, dense.coef_std_) < 1e-7
    # The mean is free, and so is no part of the comparison.
    total = fast.variances_[fast.best_index_] + fast.sigma_**2
    assert total == pytest.approx(np.sum(fast.coef_std_**2))


def test_an_altered_difference_is_not_mistaken_for_one():
    T, data = blurred((100,), "periodic")
    L = difference(100, 1, "periodic")
    L.data[:2] *= 1.001
    model = SolitRegularizedRegressor(T, penalty=L).fit(None, data)
    assert normal_equations_gap(T, L, data, model) < 1e-10


@pytest.mark.parametrize(
    ("operator", "penalty", "message"),
    [
        (X, difference(39), r"\(38, 39\).*the 40 unknowns"),
        (X, np.zeros((3, 40)), "penalty is zero"),
        (X, "l2", "real 2-D array"),
        (X - X.mean(axis=1, keepdims=True), difference(40), "null space meets"),
        (X * (np.arange(40) > 0), np.eye(40)[1:], "null space meets"),
        (Convolution([1, -1], 60), difference(60, 1, "periodic"), "null space meets"),
    ],
)
def test_bad_penalty(operator, penalty, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SolitRegularizedRegressor(operator, penalty=penalty).fit(None, np.ones(operator.shape[0]))


@pytest.mark.filterwarnings("ignore:With positive=True")  # the truth is not non-negative
@pytest.mark.parametrize("penalty", [None, difference(40, 2)])
@pytest.mark.parametrize("scale", [1.0, 1e-12])
def test_positive_is_nnls_at_the_linear_alpha(penalty, scale):
    linear = SolitRegularizedRegressor(scale * X, penalty=penalty).fit(None, y)
    model = clone(linear).set_params(positive=True).fit(None, y)
    L = np.eye(40) if penalty is None else penalty.toarray()
    stacked = np.r_[X, np.sqrt(model.alpha_) / scale * L]
    expected = optimize.nnls(stacked, np.r_[y, np.zeros(len(L))], maxiter=2000)[0]
    assert model.alpha_ == linear.alpha_
    assert relative(scale * model.coef_, expected) < 1e-8
    assert relative(scale * np.maximum(linear.coef_, 0), expected) > 0.1


@pytest.mark.filterwarnings("ignore:With positive=True")
def test_positive_without_a_matrix():
    T, data = blurred((300,), "periodic")
    data -= 0.5  # so that the constraint binds widely
    model = SolitRegularizedRegressor(T, positive=True)
    with as_if_large(cheap_solve=20_000, quick_active_set=0):
        model.fit(None, data)
        stacked = np.r_[T @ np.eye(300), np.sqrt(model.alpha_) * np.eye(300)]
        expected = optimize.nnls(stacked, np.r_[data, np.zeros(300)])[0]
        assert expected.min() == 0
        assert relative(model.coef_, expected) < 1e-5
        # Too few steps leave it to the exact method, unless the problem is too large for that.
        assert relative(model.set_params(max_iter=2).fit(None, data).coef_, expected) < 1e-9
    T, data = blurred((5000,), "periodic")
    model.set_params(operator=T)
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        model.set_params(max_iter=2).fit(None, data)


@pytest.mark.parametrize("orders", [(1,), (1, 2), (2,)])
def test_a_banded_penalty_with_a_null_space_gives_the_minimizer(orders):
    T, y, *_ = ill_posed(100, 90, condition=1e3)
    L = sparse.vstack([difference((9, 10), order) for order in orders], format="csr")
    model = SolitRegularizedRegressor(T, penalty=L, sigma=0.01).fit(None, y)
    exact = np.linalg.solve(T.T @ T + model.alpha_ * (L.T @ L).toarray(), y @ T)
    assert relative(model.coef_, exact) < 1e-7
