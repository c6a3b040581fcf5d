"""``coef_interval`` against closed forms and Monte Carlo."""

import pickle
from functools import cache, partial

import numpy as np
import pytest
from differential import as_if_large
from numpy.testing import assert_allclose
from scipy import sparse, stats

from solit_sklearn import NoiseLevelWarning, SolitRegularizedRegressor
from solit_sklearn.experiments import make_problem
from solit_sklearn.operators import Convolution, difference

Refined = partial(SolitRegularizedRegressor, rule="refined")
PHILLIPS = make_problem("phillips", 64)
Y = PHILLIPS.data + 0.02 * np.random.default_rng(0).standard_normal((12, 64))


def coverage(model, truth, level=0.95):
    lower, upper = model.coef_interval(level)
    assert lower.shape == upper.shape == model.coef_.shape
    return np.mean((lower <= truth) & (truth <= upper))


@cache
def recommended_error():
    error = Refined(PHILLIPS.operator, penalty="auto").fit(None, Y.T).coef_ - PHILLIPS.truth
    return np.sqrt(np.mean(error**2))


@pytest.mark.parametrize(
    "params",
    [
        {"penalty": "auto"},
        {},
        {"rule": "solit"},
        {"filter": "cutoff"},
        {"penalty": difference(64)},
        {"positive": True},
        {"noise": "bootstrap"},
        {"alpha_per_target": False},
        {"solver": "krylov"},
    ],
    ids=str,
)
def test_they_cover_and_are_not_needlessly_wide(params):
    model = Refined(PHILLIPS.operator, **params).fit(None, Y[: 3 if "positive" in params else 12].T)
    lower, upper = model.coef_interval()
    assert np.mean((lower <= PHILLIPS.truth) & (PHILLIPS.truth <= upper)) > 0.9
    # They show what the data leave open, so the measure is the recommended call's error.
    assert np.mean(upper - lower) < 3 * 2 * 1.96 * recommended_error()
    assert (lower <= model.coef_).all()
    assert (model.coef_ <= upper).all()
    assert (lower.min() >= 0) == model.positive


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_on_a_well_determined_table_they_are_those_of_least_squares(level):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 5)) * [1, 10, 0.1, 1, 1]
    model = Refined().fit(X, X @ [1, -2, 3, 0, 5] + 7 + 0.1 * rng.standard_normal(2000))
    centred = X - X.mean(axis=0)
    std = model.sigma_ * np.sqrt(np.linalg.inv(centred.T @ centred).diagonal())
    lower, upper = model.coef_interval(level)
    assert_allclose(upper - lower, 2 * stats.norm.ppf((1 + level) / 2) * std, rtol=0.02)


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_the_level_is_met_when_the_truth_is_drawn_from_a_prior(level):
    rng = np.random.default_rng(0)
    X, truths = rng.standard_normal((40, 60)), rng.standard_normal((200, 60))
    model = Refined(X, sigma=0.5).fit(None, X @ truths.T + 0.5 * rng.standard_normal((40, 200)))
    assert coverage(model, truths, level) == pytest.approx(level, abs=0.06)


@pytest.mark.parametrize(("level", "exponent"), [(0.05, -6), (0.9, 5.5)])
def test_they_nest_and_follow_the_units(level, exponent):
    model = Refined(PHILLIPS.operator, penalty="auto")
    narrow, wide = model.fit(None, Y[0]).coef_interval(level), model.coef_interval(0.99)
    assert (wide[0] <= narrow[0]).all()
    assert (narrow[1] <= wide[1]).all()
    assert np.mean(wide[1] - wide[0]) > 1.3 * np.mean(narrow[1] - narrow[0])
    scaled = model.fit(None, 10**exponent * Y[0]).coef_interval(level)
    assert_allclose(np.divide(scaled, 10**exponent), narrow, atol=1e-5)


def test_unknowns_that_the_data_hardly_see_keep_the_size_of_their_neighbours():
    problem, rng = make_problem("inverse_heat", 100), np.random.default_rng(0)
    Y = problem.data + 0.1 * problem.data.std() * rng.standard_normal((12, 100))
    lower, upper = Refined(problem.operator).fit(None, Y.T).coef_interval()
    assert (upper - lower).max() < 10 * problem.truth.max()
    assert np.mean((lower <= problem.truth) & (problem.truth <= upper)) > 0.9


def test_where_sigma_cannot_be_told_they_allow_for_noise_and_for_none():
    y = np.random.default_rng(0).standard_normal(50)
    with pytest.warns(NoiseLevelWarning, match="cannot be told"):
        model = Refined(np.eye(50)).fit(None, y)
    lower, upper = model.coef_interval()
    assert ((lower < y) & (y < upper)).all()
    assert np.mean((lower < 0) & (upper > 0)) > 0.9
    assert np.mean(upper - lower) < 2 * 1.96 * y.std()


def test_complex_parts_are_bounded_apart():
    truth, rng = PHILLIPS.truth * (1 - 2j), np.random.default_rng(0)
    y = PHILLIPS.operator @ truth + 0.02 * rng.standard_normal((64, 2)) @ [1, 1j]
    lower, upper = Refined(PHILLIPS.operator, penalty="auto").fit(None, y).coef_interval()
    for part in np.real, np.imag:
        assert np.mean((part(lower) <= part(truth)) & (part(truth) <= part(upper))) > 0.9
        assert np.mean(part(upper - lower)) < 0.25 * np.ptp(part(truth))


@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
def test_an_image(boundary):
    blur, rng = Convolution(np.ones((5, 5)) / 25, (48, 48), boundary), np.random.default_rng(0)
    scene = rng.standard_normal(blur.input_shape)
    # Amplitudes that fall as 1 / frequency, as a photograph's do.
    frequency = np.hypot(*np.ix_(*map(np.fft.fftfreq, scene.shape)))
    scene = np.fft.ifft2(np.fft.fft2(scene) / (frequency + 0.02)).real.ravel()
    y = blur @ scene + 0.05 * rng.standard_normal(48**2)
    assert 0.9 < coverage(Refined(blur, penalty="auto").fit(None, y), scene) < 0.985


@pytest.mark.parametrize(("size", "positive"), [(64, False), (100, False), (64, True)])
def test_a_pickle_gives_the_same(size, positive):
    problem = make_problem("phillips", size)
    y = problem.data + 0.02 * np.random.default_rng(0).standard_normal(size)
    rule = "solit" if positive else "refined"  # which keeps a path of constrained solves short
    model = Refined(problem.operator, rule=rule, penalty="auto", positive=positive).fit(None, y)
    loaded = pickle.loads(pickle.dumps(model))
    assert_allclose(loaded.coef_interval(), model.coef_interval(), atol=1e-6)
    path = model.path()
    assert_allclose(loaded.path(), path, atol=1e-6 * abs(path).max())


@pytest.mark.parametrize("level", [0, 1, 95, -0.5, np.nan, "high"])
def test_a_bad_level(level):
    with pytest.raises((ValueError, TypeError), match="level"):
        Refined(PHILLIPS.operator).fit(None, Y[0]).coef_interval(level)


def test_an_x_on_an_iterative_solver_has_them_until_it_is_pickled():
    X = sparse.csr_array(PHILLIPS.operator)
    model, exact = (Refined(solver=s, fit_intercept=False).fit(X, Y[0]) for s in ("krylov", "svd"))
    X.data[:] = 0  # they must not depend on the caller's array
    assert_allclose(model.coef_interval(), exact.coef_interval(), atol=0.02)
    with pytest.raises(ValueError, match="Fit again"):
        pickle.loads(pickle.dumps(model)).coef_interval()


def test_a_large_sparse_table_has_those_of_least_squares():
    rng = np.random.default_rng(0)
    X = sparse.random_array((3000, 40), density=0.2, format="csr", rng=0)
    with as_if_large():
        model = Refined().fit(X, X @ rng.standard_normal(40) + 0.1 * rng.standard_normal(3000))
        lower, upper = model.coef_interval()
    centred = X.toarray() - X.mean(axis=0)
    std = model.sigma_ * np.sqrt(np.linalg.inv(centred.T @ centred).diagonal())
    assert model.solver_ == "krylov"
    assert np.mean((upper - lower) / (2 * 1.96 * std)) == pytest.approx(1, abs=0.1)


def series(size, psf=None, boundary="unknown"):
    T = Convolution(np.hanning(15) / 7 if psf is None else psf, size, boundary)
    t = np.arange(T.shape[1]) / T.shape[1]
    truth = 1.2 + np.sin(2 * np.pi * t) + np.exp(-(((t - 0.4) / 0.05) ** 2))
    return T, truth, np.random.default_rng(0).standard_normal(size)


@pytest.mark.parametrize(("size", "weight"), [(150, 1e-4), (3000, 1e12)])
def test_neither_the_unit_of_the_weights_nor_a_pickle_matters(size, weight):
    T, truth, noise = series(size)
    y = np.ma.array(T @ truth + 0.01 * noise, mask=np.arange(size) % 11 == 0)
    expected = Refined(T, penalty="auto").fit(None, y).coef_interval()
    model = Refined(T, penalty="auto").fit(None, y, weight)
    for each in model, pickle.loads(pickle.dumps(model)):
        assert_allclose(each.coef_interval(), expected, atol=1e-4)


@pytest.mark.parametrize("size", [200, 1500])
def test_they_widen_where_the_noise_is_larger(size):
    T, truth, noise = series(size, boundary="reflect")
    y = T @ truth + np.geomspace(0.001, 0.1, size) * noise
    model = Refined(T, penalty="auto", noise="bootstrap").fit(None, y)
    lower, upper = model.coef_interval()
    widths = (upper - lower).reshape(5, -1).mean(axis=1)
    assert 2 * widths[0] < widths[-1] < 0.2
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.9


@pytest.mark.parametrize(
    ("size", "intercept"),
    [(150, True), (150, False), (1100, False), (1100, True), (3000, True)],
)
def test_they_allow_for_a_mean_that_the_data_do_not_see(size, intercept):
    T, truth, noise = series(size, *((None, "reflect") if intercept else ([1, 0, -1], "periodic")))
    model = Refined(T, penalty="auto", fit_intercept=intercept).fit(None, T @ truth + 1e-4 * noise)
    lower, upper = model.coef_interval()
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.9
    # Such a mean is taken to have twice the standard deviation of f.
    assert_allclose(upper - lower, 2 * 1.96 * 2 * truth.std(), rtol=0.25)
