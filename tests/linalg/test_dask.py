import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import each_pair, ill_posed, relative
from numpy.testing import assert_allclose

from solit_sklearn import SolitRegularizedRegressor

X, y, *_ = ill_posed(2000, 30, 1e8)


@pytest.mark.slow
def test_on_a_cluster_of_two_processes():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "processes": True}
    with LocalCluster(dashboard_address=None, **options) as cluster, Client(cluster):
        lazy = da.from_array(X, chunks=(100, 30))
        model = SolitRegularizedRegressor().fit(lazy, da.from_array(y, chunks=300))
        predicted = model.predict(lazy)
        assert isinstance(predicted, da.Array)
        expected = SolitRegularizedRegressor().fit(X, y)
        assert relative(predicted.compute(), expected.predict(X)) < 1e-8
        assert model.score(lazy, y) == pytest.approx(expected.score(X, y))
    assert model.solver_ == "dask"


@each_pair(
    chunks=[(2000, 30), (17, 11), ((0, 1, 1999), 30)],
    intercept=[True, False],
    operator=[None, np.tri(30, 20)],
)
def test_matches_in_memory(chunks, intercept, operator):
    design, targets = X + 100 * intercept, np.c_[y, y + 0.01 * np.sin(np.arange(2000.0) ** 2)]
    weights = np.r_[np.zeros(40), np.linspace(0.5, 2, 1960)]
    lazy, eager = (
        SolitRegularizedRegressor(operator, fit_intercept=intercept).fit(*arrays)
        for arrays in [
            (da.from_array(design, chunks=chunks), targets, da.from_array(weights, chunks=500)),
            (design, targets, weights),
        ]
    )
    assert relative(lazy.coef_, eager.coef_) < 1e-6
    assert_allclose(lazy.intercept_, eager.intercept_, rtol=1e-6)
    assert_allclose(lazy.sigma_, eager.sigma_, rtol=1e-6)


def test_one_pass_to_fit_and_none_to_predict():
    reads = []
    lazy = da.from_array(X, chunks=(500, 30)).map_blocks(
        lambda block: reads.append(1) or block, meta=np.empty((0, 0))
    )
    SolitRegularizedRegressor().fit(lazy, lazy[:, 0] + y).predict(lazy)
    assert len(reads) == 4


def test_bad_input():
    lazy, model = da.from_array(X, chunks=(500, 30)), SolitRegularizedRegressor()
    with pytest.raises(ValueError, match="X contains NaN"):
        model.fit(lazy * np.nan, y)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        model.fit(lazy[lazy[:, 0] > 0], y)
    with pytest.raises(ValueError, match=r"\(5,\).*\(2000, 30\)"):
        model.fit(lazy, da.ones(5))
    with pytest.raises(ValueError, match=r"solver='krylov'.*Dask"):
        model.set_params(solver="krylov").fit(lazy, y)
