"""Bounds and a reference, against SciPy; and intervals for sums."""

import pickle
from contextlib import nullcontext
from functools import cache, partial

import dask.array as da
import numpy as np
import pytest
from differential import as_if_large
from helpers import each_pair, each_value, relative
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, optimize, sparse
from scipy.sparse.linalg import aslinearoperator
from sklearn.exceptions import ConvergenceWarning

from solit_sklearn import MisfitWarning, SolitReconstructor, SolitRegularizedRegressor
from solit_sklearn.operators import Convolution, Kronecker, difference

Model = partial(SolitRegularizedRegressor, rule="refined")
N = 90
GRID = np.linspace(0, 1, N)
BLUR = Convolution(np.exp(-0.5 * (np.arange(-9, 10) / 2.5) ** 2) / 6.27, N, "reflect")
T = BLUR @ np.eye(N)
TRUTH = np.clip(1.5 * np.sin(9 * GRID), 0, 1)
NOISE = 0.02 * np.random.default_rng(0).standard_normal((40, N))
Y = T @ TRUTH + NOISE[0]
SPELLINGS = {
    "dense": T,
    "convolution": BLUR,
    "sparse": sparse.csr_array(T),
    "matrix-free": aslinearoperator(T),
    "kronecker": Kronecker(T, [[1.0]]),
}
BOUNDS = {
    "both": (0, 1),
    "upper": (None, 1),
    "lower array": (-0.01 * GRID, None),
    "mixed": (np.where(GRID < 0.6, 0, -np.inf), np.where(abs(GRID - 0.5) < 0.05, 0, 1)),
}


def by_scipy(A, y, alpha, bounds, L=None, reference=0.0, intercept=False):
    size = A.shape[1]
    L = np.eye(size) if L is None else L.toarray()
    if intercept:
        A, y = A - A.mean(axis=0), y - y.mean()
    lower, upper = (
        np.broadcast_to(none if each is None else each, size)
        for each, none in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    target = np.r_[y, np.sqrt(alpha) * L @ np.broadcast_to(reference, size)]
    stacked = np.r_[A, np.sqrt(alpha) * L]
    return optimize.lsq_linear(stacked, target, (lower, upper + 1e-13), "bvls", 1e-14).x


@each_pair(bounds=BOUNDS, spelling=SPELLINGS, solve=["active set", "quasi-Newton", "large"])
def test_bounds_and_a_reference_equal_scipy(bounds, spelling, solve):
    limits, reference = BOUNDS[bounds], 0.8 * np.roll(TRUTH, 3)
    model = Model(SPELLINGS[spelling], penalty=difference(N), bounds=limits, reference=reference)
    sizes = {"active set": nullcontext(), "large": as_if_large(dense_entries=5000)}
    with sizes.get(solve, as_if_large(dense_entries=5000, cheap_solve=N)):
        model.fit(None, Y)
    expected = by_scipy(T, Y, model.alpha_, limits, difference(N), reference)
    assert relative(model.coef_, expected) < (2e-3 if solve == "large" else 1e-5)
    lower, upper = limits
    assert (np.clip(model.coef_, lower, upper) == model.coef_).all()


def test_a_large_problems_path_does_not_lag_behind_alpha():
    alphas = np.geomspace(100, 0.01, 50)
    with as_if_large(dense_entries=5000):
        model = Model(BLUR, penalty=difference(N), bounds=(0, 1), candidates=alphas)
        path = model.fit(None, Y).path()
    for index in range(0, len(alphas), 5):
        expected = by_scipy(T, Y, model.alphas_[index], (0, 1), difference(N))
        assert relative(path[index], expected) < 2e-3


def test_a_path_ends_at_the_first_solve_that_does_not_converge():
    with as_if_large(dense_entries=5000):
        model = Model(BLUR, penalty=difference(N), bounds=(0, 1), max_iter=30).fit(None, Y)
        with pytest.warns(ConvergenceWarning, match="the end of path") as caught:
            path = model.path()
    assert len(caught) == 1
    assert (path[-1] == path[-100]).all()


@each_value(
    spell=[np.asarray, sparse.csr_array, da.from_array],
    bounds=[(None, None), (-0.5, [1, 1, 0.2, 1, 1, 1])],
)
def test_a_table_keeps_its_intercept_free(spell, bounds):
    rng = np.random.default_rng(1)
    X, reference = 3 + rng.standard_normal((200, 6)), np.full(6, 0.3)
    y = 50 + X @ [1.1, -0.6, 0.3, 0.5, 0, 0.2] + rng.standard_normal(200)
    model = Model(bounds=bounds, reference=reference).fit(spell(X), y)
    for fitted in model, pickle.loads(pickle.dumps(model)):
        path = fitted.path()
        for index in model.best_index_, 5:
            expected = by_scipy(X, y, model.alphas_[index], bounds, None, reference, True)
            np.testing.assert_allclose(path[index], expected, atol=1e-7)
    assert model.intercept_ == pytest.approx(np.mean(y - X @ model.coef_))


@each_value(penalty=[None, "auto", "tv", "adaptive"], noise=["white", "auto"])
def test_a_reference_only_moves_the_origin(penalty, noise):
    reference = 50 * np.random.default_rng(2).standard_normal(N)
    plain = Model(T, penalty=penalty, noise=noise).fit(None, Y)
    moved = Model(T, penalty=penalty, noise=noise, reference=reference).fit(None, Y + T @ reference)
    for model in moved, pickle.loads(pickle.dumps(moved)):
        assert relative(model.coef_ - reference, plain.coef_) < 1e-4
        assert relative(model.path()[3] - reference, plain.path()[3]) < 1e-3
        assert relative(model.coef_interval() - reference, plain.coef_interval()) < 1e-4


def test_a_complex_reference():
    reference, y = np.exp(5j * GRID), Y * (1 + 1j)
    model = Model(T, reference=reference, candidates=[0.1]).fit(None, y)
    expected = np.linalg.solve(T.T @ T + 0.1 * np.eye(N), T.T @ y + 0.1 * reference)
    assert relative(model.coef_, expected) < 1e-10
    lower, upper = model.coef_interval(weights=np.eye(N)[[4, 50]])
    np.testing.assert_allclose([lower, upper], np.array(model.coef_interval())[:, [4, 50]])


@settings(max_examples=6)
@given(st.integers(-20, 20), st.sampled_from([None, "auto", "l1"]))
def test_positive_is_the_case_of_a_lower_bound_of_zero(power, penalty):
    y = T @ (np.arange(N) % 17 == 5) + 0.1 * NOISE[0]
    positive = Model(T, penalty=penalty, positive=True).fit(None, y)
    bounded = Model(T, penalty=penalty, bounds=(0, None)).fit(None, 2.0**power * y)
    assert relative(bounded.coef_, 2.0**power * positive.coef_) < 1e-6


def test_positive_raises_the_lower_bound_and_loose_bounds_change_nothing():
    both = SolitReconstructor(T, rule="refined", positive=True, bounds=(-1, 1)).fit_transform([Y])
    np.testing.assert_allclose(both[0], Model(T, bounds=(0, 1)).fit(None, Y).coef_, atol=1e-9)
    loose = Model(T, bounds=optimize.Bounds(-9, 9)).fit(None, Y)
    np.testing.assert_array_equal(loose.coef_, Model(T).fit(None, Y).coef_)


def test_arrays_may_have_the_shape_of_a_photograph():
    blur = Convolution(np.ones((3, 3)) / 9, (14, 16), "unknown")
    rng = np.random.default_rng(3)
    scene = np.add.outer(np.linspace(0, 0.5, 16), np.linspace(0, 0.5, 18))
    y, visible = blur @ scene.ravel() + 0.02 * rng.standard_normal(224), scene[blur.window]
    model = Model(blur, penalty="auto", bounds=(None, visible + 0.1), reference=0.9 * visible)
    assert (model.fit(None, y).solution_ <= visible + 0.1).all()
    lower, upper = model.coef_interval(weights=np.full((14, 16), 1 / 224))
    assert lower < visible.mean() < upper < lower + 0.02


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"bounds": (1, 0)}, "bounds are crossed"),
        ({"bounds": (GRID, 0.5)}, "crossed, first at index 45"),
        ({"bounds": (None, -1), "positive": True}, "crossed"),
        ({"bounds": (np.zeros(7), None)}, r"bounds has shape \(7,\).*\(90,\)"),
        ({"bounds": (np.nan, 1)}, "bounds contains NaN"),
        ({"bounds": 0}, "bounds must be a pair"),
        ({"bounds": [(0, 1)] * N}, "bounds must be a pair"),
        ({"bounds": ("a", 1)}, "bounds must hold numbers"),
        ({"bounds": (0, 1), "filter": "showalter"}, "bounds cannot be used with filter"),
        ({"reference": np.zeros(7)}, r"reference has shape \(7,\)"),
        ({"reference": np.full(N, np.inf)}, "reference contains infinity"),
        ({"reference": np.full(N, 1j)}, "reference is complex"),
    ],
)
def test_bad_input(params, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Model(T, **params).fit(None, Y)


def test_bounds_that_the_data_contradict_warn():
    with pytest.warns(MisfitWarning, match="With bounds the residual"):
        Model(T, bounds=(0, 0.5)).fit(None, Y)


def test_later_changes_to_the_arrays_do_not_reach_the_fit():
    upper, reference = np.ones(N), np.zeros(N)
    model = Model(T, rule="solit", bounds=(0, upper), reference=reference).fit(None, Y)
    upper[:], reference[:] = 0.1, 7
    path = model.path()
    assert path[0].max() < 1
    assert path[-1].max() == 1


AREAS = np.array([GRID >= 0, GRID < 0.4, abs(GRID - 0.75) < 0.06])


@cache
def ideal_widths(bounds):
    """Those of intervals for the areas that knew the estimate's real error."""
    model = Model(T, penalty="auto", bounds=bounds).fit(None, (T @ TRUTH + NOISE[:20]).T)
    return 2 * 1.96 * np.sqrt(np.mean(((model.coef_ - TRUTH) @ AREAS.T) ** 2, axis=0))


@pytest.mark.parametrize(
    ("spelling", "bounds"),
    [("dense", None), ("dense", (0, 1)), ("convolution", None), ("matrix-free", (0, 1))],
)
@pytest.mark.slow
def test_intervals_for_areas_cover_and_are_not_too_wide(spelling, bounds):
    model = Model(SPELLINGS[spelling], penalty="auto", bounds=bounds)
    ideal, hits = ideal_widths(bounds), []
    with nullcontext() if spelling == "dense" else as_if_large(sampled_values=4000):
        for noise in NOISE[20:22]:
            lower, upper = model.fit(None, T @ TRUTH + noise).coef_interval(weights=AREAS)
            hits.append((lower <= AREAS @ TRUTH) & (upper >= AREAS @ TRUTH))
            assert (0.5 * ideal < upper - lower).all()
            assert (upper - lower < 2.5 * ideal).all()
    assert np.mean(hits) > 0.75


def test_a_unit_vector_gives_the_pointwise_interval_and_shapes_follow():
    model = Model(T, penalty="auto").fit(None, (T @ TRUTH + NOISE[:3]).T)
    pointwise = np.array(model.coef_interval())
    rows = model.coef_interval(weights=sparse.eye_array(N).tocsr()[[7, 60]])
    np.testing.assert_allclose(rows, pointwise[..., [7, 60]], atol=1e-6)
    one = model.coef_interval(weights=-2 * np.eye(N)[7])
    np.testing.assert_allclose(one, -2 * pointwise[::-1, :, 7], atol=1e-6)
    assert isinstance(model.fit(None, Y).coef_interval(weights=GRID)[0], float)
    with pytest.raises(ValueError, match=r"weights has shape \(3,\)"):
        model.coef_interval(weights=[1, 2, 3])


def test_intervals_are_narrower_where_the_bound_binds():
    free, bounded = (Model(T, penalty="auto", bounds=b).fit(None, Y) for b in (None, (0, 1)))
    lower, upper = bounded.coef_interval()
    assert (lower >= 0).all()
    assert (upper <= 1).all()
    assert np.mean((lower <= TRUTH) & (upper >= TRUTH)) > 0.9
    # Narrower than the unbounded ones even after those are cut off at the bound.
    flat = abs(GRID - 0.52) < 0.1
    assert upper[flat].mean() < 0.8 * free.coef_interval()[1][flat].mean()


def test_bounds_that_cut_a_pictures_extremes_are_a_conflict():
    rng, blur = np.random.default_rng(0), Convolution(np.ones((3, 3)) / 9, (150, 150))
    scene = ndimage.gaussian_filter(rng.standard_normal((150, 150)), 1, mode="wrap").ravel()
    y = blur @ scene + 0.01 * rng.standard_normal(scene.size)
    with pytest.warns(MisfitWarning, match="conflicts"):
        model = Model(blur, bounds=np.quantile(scene, [0.05, 0.95])).fit(None, y)
    assert model.alpha_ == Model(blur).fit(None, y).alpha_
