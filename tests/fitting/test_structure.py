"""Which unknowns are neighbours: stated in ``structure=``, or found from the columns."""

import pickle
from functools import partial

import numpy as np
import pytest
from helpers import each_pair, each_value, relative
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from scipy import ndimage, optimize, signal, sparse
from scipy.spatial.distance import cdist
from sklearn.neighbors import kneighbors_graph

from solit_sklearn import SolitReconstructor, SolitRegularizedRegressor
from solit_sklearn._cache import Cache
from solit_sklearn._linalg._base import Modes
from solit_sklearn._linalg.transform._bases import CosineBasis
from solit_sklearn._problem._column_similarity import infer_neighbor_graph
from solit_sklearn._problem._neighbor_graph import NeighborGraph
from solit_sklearn.operators import Convolution, difference
from solit_sklearn.plotting import ReconstructionDisplay
from solit_sklearn.priors._axes import with_strength_per_axis
from solit_sklearn.priors._components import Diagonals
from solit_sklearn.priors._family import Prior

Model = partial(SolitRegularizedRegressor, rule="refined")
LAG = np.arange(30)
RESPONSES = np.exp(-LAG / 6), -1.5 * (LAG / 8) ** 2 * np.exp(-LAG / 4)


def lagged(seed, size=500, memory=0.8, slowness=0.0):
    """Two inputs' lags, and y. The inputs and the errors are autoregressive."""
    rng = np.random.default_rng(seed)

    def series(length, pole):
        return signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal(length))

    lags = [sliding_window_view(series(size + 29, memory), 30)[:, ::-1] for _ in RESPONSES]
    return lags, np.hstack(lags) @ np.hstack(RESPONSES) + 2 * series(size, slowness)


def scattered(seed, size=150, is_sharp=False):
    """Sources at random points under sensors, in no order; their mesh, the truth, and y."""
    rng = np.random.default_rng(seed)
    points = rng.random((size, 2))
    T = (0.02 + cdist(rng.random((90, 2)), points) ** 2) ** -1.5
    mesh = sparse.csr_array(kneighbors_graph(points, 6))
    truth = np.sin(4 * points[:, 0]) + np.cos(3 * points[:, 1])
    truth = 1.0 * (points[:, 0] > 0.5) if is_sharp else truth
    return T, mesh, truth, T @ truth + 1e-3 * (T @ truth).std() * rng.standard_normal(90)


@each_pair(is_stated=[False, True], penalty=["auto", "adaptive"])
def test_a_mesh_helps_and_its_numbering_changes_nothing(is_stated, penalty):
    T, mesh, truth, y = scattered(0)
    order = np.random.default_rng(1).permutation(len(truth))
    first, second = (
        Model(T[:, at], penalty=penalty, structure=mesh[at][:, at] if is_stated else "auto")
        for at in (np.arange(len(truth)), order)
    )
    first.fit(None, y)
    assert relative(first.coef_, truth) < 0.6 * relative(Model(T).fit(None, y).coef_, truth)
    assert_allclose(second.fit(None, y).coef_, first.coef_[order], atol=1e-6)
    lower, upper = ends = np.array(first.coef_interval())
    assert_allclose(second.coef_interval(), ends[:, order], atol=1e-4)
    assert np.mean((lower < truth) & (truth < upper)) > 0.85


@each_value(penalty=["tv", "adaptive"], positive=[False, True])
def test_an_edge_on_a_mesh_stays_sharp(penalty, positive):
    T, mesh, truth, y = scattered(1, is_sharp=True)
    smooth = Model(T, penalty="auto", structure=mesh).fit(None, y)
    model = Model(T, penalty=penalty, structure=mesh, positive=positive).fit(None, y)
    assert relative(model.coef_, truth) < 0.7 * relative(smooth.coef_, truth)
    loaded = pickle.loads(pickle.dumps(model))
    assert_allclose(loaded.path()[loaded.best_index_], model.coef_, atol=1e-6)
    assert_allclose(loaded.coef_interval(), model.coef_interval(), atol=1e-6)


def test_tv_on_a_mesh_equals_its_dual_problem():
    _, mesh, truth, _ = scattered(2, size=40, is_sharp=True)
    y = truth + 0.1 * np.random.default_rng(0).standard_normal(40)
    model = Model(np.eye(40), penalty="tv", structure=mesh, candidates=[0.1], sigma=0.1)
    D = model.fit(None, y).penalty_.toarray()
    dual = optimize.lsq_linear(D.T, y, (-0.05, 0.05), "bvls").x
    assert len(D) == sparse.triu(mesh + mesh.T).nnz
    assert_allclose(model.coef_, y - dual @ D, atol=1e-4)


@each_pair(structure=["auto", [30, 30]], penalty=["auto", "adaptive", "tv"])
def test_nothing_crosses_a_seam(structure, penalty):
    lags, y = lagged(0)
    first, second = (
        Model(penalty=penalty, structure=structure).fit(np.hstack(each), y)
        for each in (lags, lags[::-1])
    )
    assert (first.penalty_.T @ first.penalty_)[:30, 30:].nnz == 0
    assert_allclose(np.roll(second.coef_, 30), first.coef_, atol=2e-3)
    assert_allclose(np.roll(second.coef_interval(), 30, 1), first.coef_interval(), atol=2e-3)


@pytest.mark.slow
def test_the_first_lag_of_a_block_is_covered():
    covered = []
    for seed in range(40):
        lags, y = lagged(seed)
        model = Model(penalty="auto", structure=[30, 30]).fit(np.hstack(lags[::-1]), y)
        lower, upper = model.coef_interval()
        covered.append(lower[30] < 1 < upper[30])
    assert np.mean(covered) >= 0.85


def test_blocks_get_their_own_strength_whatever_their_units():
    lags, y = lagged(1, memory=0)
    useless = lagged(2, memory=0)[0][0]
    model = Model(penalty="auto", structure=3 * [30])
    coef = model.fit(np.hstack([1e3 * lags[0], lags[1], useless]), y).coef_
    assert relative(coef[:60] * np.repeat([1e3, 1], 30), np.hstack(RESPONSES)) < 0.2
    assert abs(coef[60:]).max() < 0.05


@pytest.mark.filterwarnings("ignore::solit_sklearn.NoiseLevelWarning")
@each_pair(penalty=["auto", "adaptive"], offset=[0, 1e4])
def test_blocks_of_any_sizes_with_little_noise(penalty, offset):
    T, _, _, y = scattered(0, size=60)
    y = y + offset * T.sum(axis=1)
    model = Model(T, penalty=penalty, structure=[1, 2, 27, (5, 6)]).fit(None, y)
    assert np.std(model.predict(None) - y) < 0.01 * np.std(y - offset * T.sum(axis=1))
    assert np.isfinite(model.coef_interval()).all()


@pytest.mark.parametrize("order", [1, 2])
def test_a_stationary_prior_varies_equally_everywhere(order):
    penalty = Prior(order, 0.3).penalty(NeighborGraph.from_blocks([(60,)], "stationary"))
    variances = np.linalg.inv(penalty.compute_gram().toarray()).diagonal()
    assert variances.max() < 1.1 * variances.min()


@pytest.mark.filterwarnings("ignore:The residuals")
def test_slow_errors_are_not_taken_for_signal():
    """Shuffling the rows hides the correlation, and so gives the choice for white noise."""
    errors = []
    for seed in range(6):
        lags, y = lagged(seed, size=1500, memory=0.9, slowness=0.95)
        X, y = np.hstack(lags), y - 0.9 * np.hstack(lags) @ np.hstack(RESPONSES)
        rows = np.arange(1500), np.random.default_rng(0).permutation(1500)
        fits = (Model(penalty="auto", structure=[30, 30]).fit(X[at], y[at]) for at in rows)
        errors.append([relative(X @ fit.coef_, X @ np.hstack(RESPONSES) / 10) for fit in fits])
    allowed_for, ignored = np.mean(errors, axis=0)
    assert allowed_for < 0.95 * ignored


@pytest.mark.parametrize("penalty", [None, "auto", "adaptive"])
def test_the_order_of_a_tables_columns_changes_nothing(penalty):
    rng = np.random.default_rng(0)
    X = np.c_[rng.standard_normal((600, 20)), *np.eye(30)[rng.integers(30, size=(4, 600))]]
    y = X @ np.r_[rng.normal(0, 1, 20), rng.normal(0, 0.3, 120)] + rng.standard_normal(600)
    order = rng.permutation(140)
    first, second = (Model(penalty=penalty).fit(each, y) for each in (X, X[:, order]))
    assert_allclose(second.coef_, first.coef_[order], atol=1e-6)
    assert_allclose(second.coef_interval(), np.array(first.coef_interval())[:, order], atol=1e-4)


def test_none_means_no_neighbours():
    lags, y = lagged(0)
    assert Model(penalty="auto", structure=None).fit(lags[0], y).penalty_ is None
    with pytest.raises(ValueError, match="no neighbours"):
        Model(penalty="tv", structure=None).fit(lags[0], y)


def test_a_line_stays_a_line_and_a_shuffled_one_is_found():
    t = np.linspace(0, 1, 200)
    for T in np.exp(-(((t[:, None] - t) / 0.03) ** 2)), np.tri(200), np.exp(-9 * np.outer(t, t)):
        assert infer_neighbor_graph("auto", T, T, (200,)).is_grid
        order = np.random.default_rng(0).permutation(200)
        edges = infer_neighbor_graph("auto", T, T[:, order], (200,)).edges
        assert np.median(abs(np.diff(order[edges]))) <= 3


def test_unseen_unknowns_are_bridged_or_warned_of():
    rng = np.random.default_rng(0)
    T = np.repeat(np.delete(np.eye(60), slice(25, 35), axis=0), 3, axis=0)
    noise = 0.1 * rng.standard_normal(150)
    with pytest.warns(UserWarning, match="do not see 10 of the unknowns"):
        Model(T, penalty="auto").fit(None, T @ rng.standard_normal(60) + noise)
    truth = 2 + np.sin(np.arange(60) / 15)
    for penalty in "auto", difference(60):
        assert relative(Model(T, penalty=penalty).fit(None, T @ truth + noise).coef_, truth) < 0.05


def test_upsampling_beats_splines_in_either_spelling():
    rng = np.random.default_rng(0)
    truth = 1.0 * (ndimage.gaussian_filter(rng.standard_normal((64, 64)), 4) > 0)
    halve = sparse.kron(sparse.eye_array(32), [[0.5, 0.5]])
    A = sparse.csr_array(sparse.kron(halve, halve))
    y = A @ truth.ravel() + 0.01 * rng.standard_normal(1024)
    splines = ndimage.zoom(y.reshape(32, 32), 2, grid_mode=True, mode="reflect")
    new = Model(A, penalty="adaptive", sigma=0.01, structure=(64, 64)).fit(None, y)
    old = Model(Convolution([[1.0]], (64, 64)), penalty="adaptive", sigma=0.01).fit(A, y)
    assert relative(new.solution_, truth) < relative(splines, truth)
    assert_allclose(old.solution_, new.solution_, atol=1e-6)


def test_stretched_axes_keep_the_weights_of_the_modes():
    rng, basis = np.random.default_rng(0), CosineBasis((64, 64), np.ones((64, 64)))
    field = ndimage.gaussian_filter(rng.normal(0, 300, (64, 64)), (12, 0.7))
    modes = Modes(basis, basis.transform((field + rng.standard_normal((64, 64))).reshape(1, -1)))
    found = with_strength_per_axis(Diagonals(modes, NeighborGraph((64, 64))), np.ones(1), Cache())
    assert found.domain.axis_scales
    assert not found.is_weighted


def test_the_reconstructor_and_the_display_know_blocks():
    lags, y = lagged(3)
    T, options = np.hstack(lags), {"rule": "refined", "penalty": "auto", "structure": [30, (5, 6)]}
    model = SolitRegularizedRegressor(T, **options).fit(None, y)
    assert_allclose(SolitReconstructor(T, **options).fit_transform([y, y[::-1]])[0], model.coef_)
    series, image = ReconstructionDisplay.from_estimator(model, truth=np.hstack(RESPONSES)).ax_
    assert_allclose(series.lines[0].get_ydata(), model.coef_[:30])
    assert_allclose(image.images[0].get_array(), model.coef_[30:].reshape(5, 6))


@pytest.mark.parametrize(
    ("operator", "structure", "message"),
    [
        (np.eye(12), (3, 5), "15 unknowns"),
        (np.eye(12), [6, 5], "11 unknowns"),
        (np.eye(12), sparse.eye_array(4), "4 unknowns"),
        (np.eye(12), np.eye(12), "csr_array"),
        (np.eye(12), [6, 0, 6], "positive integers"),
        (np.eye(12), "grid", "must be 'auto'"),
        (Convolution(np.ones((2, 2)), (3, 4)), (4, 3), "conflicts with operator"),
        (Convolution(np.ones(2), 12), [6, 6], "conflicts with operator"),
    ],
)
def test_a_wrong_structure_is_refused(operator, structure, message):
    with pytest.raises(ValueError, match=message):
        Model(operator, structure=structure).fit(None, np.arange(12.0))
