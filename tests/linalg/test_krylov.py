import pickle
from types import SimpleNamespace

import numpy as np
import pylops
import pytest
from helpers import FILTERS, RULES, each_value, ill_posed, relative
from numpy.testing import assert_array_equal
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr
from sklearn.base import clone
from sklearn.datasets import load_sample_image
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge

from solit_sklearn import NarrowGridWarning, SolitRegularizedRegressor
from solit_sklearn._cache import Cache
from solit_sklearn._linalg._base import SolverOptions, Status
from solit_sklearn._linalg.krylov._solver import decompose_by_lanczos
from solit_sklearn._problem._definition import ProblemDefinition, Samples
from solit_sklearn._problem._forward import ForwardMap
from solit_sklearn._problem._linear_problem import LinearProblem
from solit_sklearn.experiments import PROBLEMS, make_problem
from solit_sklearn.filters import Tikhonov
from solit_sklearn.operators import Convolution

rng = np.random.default_rng(0)
PROFILE = np.exp(-0.5 * (np.arange(-6, 7) / 1.5) ** 2)
BLUR = Convolution(np.outer(PROFILE, PROFILE) / PROFILE.sum() ** 2, (64, 64))
TRUTH = (ndimage.gaussian_filter(rng.standard_normal((64, 64)), 4) > 0).ravel() * 1.0
Y = BLUR @ TRUTH + 0.01 * rng.standard_normal(4096)


class CountingOperator(LinearOperator):
    calls = 0

    def __init__(self):
        super().__init__(float, BLUR.shape)

    def _matvec(self, x):
        self.calls += 1
        return BLUR.matvec(x)

    def _rmatvec(self, x):
        self.calls += 1
        return BLUR.rmatvec(x)


@pytest.mark.parametrize(
    ("filter", "rule"), [(f, "solit") for f in FILTERS[:4]] + [("tikhonov", r) for r in RULES[1:]]
)
def test_agrees_with_the_exact_solver_on_blur(filter, rule):
    exact = SolitRegularizedRegressor(BLUR, filter, rule=rule).fit(None, Y)
    model = clone(exact).set_params(solver="krylov").fit(None, Y)
    assert model.sigma_ == pytest.approx(exact.sigma_, rel=0.03)
    assert relative(model.coef_, TRUTH) == pytest.approx(relative(exact.coef_, TRUTH), rel=0.05)
    at_same_alpha = exact.set_params(candidates=[model.alpha_]).fit(None, Y)
    assert relative(model.coef_, at_same_alpha.coef_) < 1e-3


@each_value(name=PROBLEMS, level=[0.1, 0.001])
def test_agrees_with_the_exact_solver_on_the_classic_problems(name, level):
    problem = make_problem(name, 200)
    noise = np.random.default_rng(1).standard_normal((200, 8))
    y = problem.data[:, None] + level * np.sqrt(np.mean(problem.data**2)) * noise
    sigma = level * np.sqrt(np.mean(problem.data**2)) if name == "abel" else None
    krylov, exact = (
        np.sum((SolitRegularizedRegressor(T, sigma=sigma).fit(None, y).coef_ - problem.truth) ** 2)
        for T in (aslinearoperator(problem.operator), problem.operator)
    )
    assert krylov == pytest.approx(exact, rel=0.1)


def test_costs_a_few_solves_and_a_refit_fewer():
    operator = CountingOperator()
    model = SolitRegularizedRegressor(operator).fit(None, Y)
    fit_calls, coef, operator.calls = operator.calls, model.coef_, 0
    assert_array_equal(model.fit(None, Y).coef_, coef)
    refit_calls, operator.calls = operator.calls, 0
    lsqr(operator, Y, damp=np.sqrt(model.alpha_), atol=1e-6, btol=1e-6)
    assert 1.8 * refit_calls < fit_calls < 8 * operator.calls


@each_value(shape=[(200, 30), (100, 150)], kind=[np.asarray, sparse.csr_array, aslinearoperator])
def test_weights_and_intercept(shape, kind):
    X, y, *_ = ill_posed(*shape)
    weights = np.r_[0, np.linspace(0.5, 2, len(y) - 1)]
    model = SolitRegularizedRegressor(kind(X + 1), solver="krylov", fit_intercept=True)
    ridge = Ridge(model.fit(None, y, weights).alpha_).fit(X + 1, y, weights)
    assert relative(model.coef_, ridge.coef_) < 1e-4
    assert model.intercept_ == pytest.approx(ridge.intercept_, rel=1e-3)
    exact = clone(model).set_params(solver="svd").fit(None, y, weights)
    assert model.sigma_ == pytest.approx(exact.sigma_, rel=0.05)


def test_mask_in_front_of_pylops():
    operator = pylops.signalprocessing.Convolve2D((64, 64), BLUR.psf, offset=(6, 6))
    y = operator.matvec(TRUTH) + 0.01 * rng.standard_normal(4096)
    is_observed = rng.random(4096) < 0.5
    rows = sparse.eye_array(4096, format="csr")
    model = SolitRegularizedRegressor(operator).fit(rows[is_observed], y[is_observed])
    assert model.solver_ == "krylov"
    assert model.solution_.shape == (64, 64)
    assert model.score(rows[~is_observed], y[~is_observed]) > 0.99


def test_large_sparse_regression_reaches_least_squares():
    X = sparse.random_array((20_000, 2100), density=0.005, format="csr", rng=0)
    coef = rng.standard_normal(2100)
    model = SolitRegularizedRegressor().fit(X, X @ coef + 1)
    assert model.solver_ == "krylov"
    assert relative(model.coef_, coef) < 1e-4


def test_degenerate_data():
    X, y, *_ = ill_posed()
    model = SolitRegularizedRegressor(solver="krylov")
    assert not model.fit(0 * X, y).coef_.any()
    assert not model.fit(X, 0 * y).coef_.any()
    assert model.fit(X[:, :1], 2 * X[:, 0]).coef_ == pytest.approx(2)


def test_units_do_not_matter():
    unscaled = SolitRegularizedRegressor(BLUR, solver="krylov").fit(None, Y)
    scaled = SolitRegularizedRegressor(1e-12 * BLUR).fit(None, 1e12 * Y)
    assert relative(scaled.coef_ * 1e-24, unscaled.coef_) < 1e-4


def test_changed_operator_is_detected():
    X, y, *_ = ill_posed()
    model = SolitRegularizedRegressor(LinearOperator(X.shape, X.dot, X.T.dot)).fit(None, y)
    X[3, 3] += 0.1
    assert_array_equal(model.fit(None, y).coef_, clone(model).fit(None, y).coef_)


def test_a_short_run_selects_an_alpha_that_it_can_solve():
    model = SolitRegularizedRegressor(BLUR, solver="krylov", max_iter=10)
    with pytest.warns(NarrowGridWarning, match="raise max_iter"):
        model.fit(None, Y)
    exact = SolitRegularizedRegressor(BLUR, candidates=model.alpha_).fit(None, Y)
    assert relative(model.coef_, exact.coef_) < 1e-4
    assert "the smallest that the solver can reach" in str(model.summary())
    assert pickle.loads(pickle.dumps(model)).summary().is_solver_limited


def test_a_short_run_warns_under_the_papers_rule():
    model = SolitRegularizedRegressor(BLUR, solver="krylov", max_iter=10, sigma=1e-3)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model.fit(None, Y)


def test_min_solvable_alpha_is_set_only_at_max_iter():
    problem = LinearProblem(ProblemDefinition(ForwardMap(None, BLUR), Samples(Y[None])), Cache())
    *earlier, last = decompose_by_lanczos(problem, SolverOptions(max_iter=30))
    assert not any(decomposition.min_solvable_alpha for decomposition in earlier)
    alphas = np.array([[last.min_solvable_alpha]])
    assert last.n_iter == 30
    assert last.min_solvable_alpha >= last.spectrum.floor
    coef, status = last.solution.solve(Tikhonov(), alphas)
    exact = SolitRegularizedRegressor(BLUR, candidates=alphas[0]).fit(None, Y)
    assert status is Status.CONVERGED
    assert relative(coef, exact.coef_) < 1e-4
    assert last.solution.solve(Tikhonov(), 0.9 * alphas).status is Status.MAX_ITER_REACHED


def test_random_state_and_progress_bar(capsys):
    model = SolitRegularizedRegressor(BLUR, solver="krylov")
    sigma = model.fit(None, Y).sigma_
    assert capsys.readouterr().err == ""
    assert model.set_params(random_state=1, verbose=1).fit(None, Y).sigma_ != sigma
    assert "Krylov" in capsys.readouterr().err


def apply_identity(x):
    return x


@pytest.mark.parametrize(
    ("operator", "params", "message"),
    [
        (LinearOperator((9, 9), apply_identity), {}, "no adjoint"),
        (SimpleNamespace(shape=(9, 9), matvec=apply_identity), {}, "no adjoint"),
        (LinearOperator((9, 9), np.cumsum, np.cumsum), {}, "dot test"),
        (LinearOperator((9, 9), lambda x: x * np.nan, apply_identity), {}, "NaN"),
        (LinearOperator((9, 9), np.fft.fft, np.fft.ifft, dtype=float), {}, "dtype=complex"),
        (
            LinearOperator((9, 9), apply_identity, apply_identity),
            {"filter": "cutoff"},
            "cutoff.*solver='svd'",
        ),
        (Convolution([1, 1], 10**6), {"solver": "svd"}, "GB.*solver='krylov'"),
        (sparse.eye_array(10**6), {"solver": "eigh"}, "GB.*solver='krylov'"),
    ],
)
def test_invalid_input_raises(operator, params, message):
    with pytest.raises(ValueError, match=message):
        SolitRegularizedRegressor(operator, **params).fit(None, np.arange(operator.shape[0]))


def test_sigma_in_a_shaken_photograph():
    photo = load_sample_image("china.jpg")[100:228, 100:228, 0].ravel() / 255
    shake = Convolution(np.ones((1, 9)) / 9, (128, 128))
    y = shake @ photo + np.random.default_rng(0).normal(0, 0.006, len(photo))
    krylov, exact = (
        np.sum((SolitRegularizedRegressor(shake, solver=solver).fit(None, y).coef_ - photo) ** 2)
        for solver in ("krylov", "auto")
    )
    assert krylov == pytest.approx(exact, rel=0.1)


@pytest.mark.parametrize("name", ["shaw", "heat", "gravity"])
def test_noise_free_data_end_the_run(name):
    problem = make_problem(name, 128)
    data = problem.operator @ problem.truth
    model = SolitRegularizedRegressor(aslinearoperator(problem.operator), max_iter=200)
    assert relative(model.fit(None, data).coef_, problem.truth) < 0.01
