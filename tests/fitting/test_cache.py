import pickle
from collections import Counter

import joblib
import numpy as np
import pytest
from helpers import ill_posed, relative
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn._cache import fingerprint
from solit_sklearn._linalg.dense import _decompose
from solit_sklearn.selection import _grid


@pytest.fixture
def calls(monkeypatch):
    """How often the factorization and the thresholds are computed."""
    counter = Counter()
    for module, name in ((_decompose, "robust_svd"), (_grid, "Thresholds")):

        def counted(*args, original=getattr(module, name), name=name):  # noqa: B008
            counter[name] += 1
            return original(*args)

        monkeypatch.setattr(module, name, counted)
    return counter


@pytest.mark.parametrize("candidates", ["auto", "paper"])
def test_refit_reuses_the_work(calls, candidates):
    X, y, _, sigma = ill_posed()
    model = SolitRegularizedRegressor(candidates=candidates, loss="estimation").fit(X, y)
    model.fit(X.copy(), 2 * y).set_params(sigma=sigma / 2).fit(X, y)
    assert calls == {"robust_svd": 1, "Thresholds": 1}
    assert_array_equal(model.coef_, clone(model).fit(X, y).coef_)


@pytest.mark.slow
def test_memory_is_shared_between_processes(calls, tmp_path):
    X, y, *_ = ill_posed()
    model = SolitRegularizedRegressor(memory=tmp_path)
    (other,) = joblib.Parallel(n_jobs=2)([joblib.delayed(clone(model).fit)(X, y)])
    assert_array_equal(model.fit(X, y).coef_, other.coef_)
    assert not calls


def test_memory_mapped_cache(tmp_path):
    X, y, *_ = ill_posed(820, 810)
    model = SolitRegularizedRegressor(memory=joblib.Memory(tmp_path, mmap_mode="r", verbose=0))
    assert_allclose(clone(model).fit(X, y).coef_, model.fit(X, y).coef_)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("solver", ["svd", "eigh"])
def test_never_stale(shared, solver, tmp_path):
    X, y, *_ = ill_posed(80, 40, 1e3)
    weights = np.ones(len(y))
    model = SolitRegularizedRegressor(solver=solver, memory=str(tmp_path) if shared else None)
    changes = [
        lambda: np.negative(X, out=X),
        lambda: np.put(X, 5, 0.01),
        lambda: np.put(weights, 0, 9.0),
        lambda: model.set_params(filter="iterated_tikhonov"),
        lambda: model.set_params(filter__order=5),
        lambda: model.set_params(fit_intercept=False),
        lambda: model.set_params(loss="prediction"),
        lambda: model.set_params(beta=0.1),
        lambda: model.set_params(gamma=2.0),
        lambda: model.set_params(theta=2.0),
    ]
    model.fit(X, y, weights)
    for change in changes:
        change()
        fresh = clone(model).set_params(memory=None).fit(X, y, weights)
        assert relative(model.fit(X, y, weights).coef_, fresh.coef_) < 1e-12
        assert_allclose(model.thresholds_, fresh.thresholds_)


def test_fingerprint_sees_every_entry_and_the_layout():
    big = np.zeros((1500, 1000))
    before = fingerprint(big)
    big[-1, -1] = 5e-324
    assert fingerprint(big) != before
    big = np.random.default_rng(0).random((1500, 1000))
    nudged = big.copy()
    nudged[7, 7] = np.nextafter(big[7, 7], 2)
    variants = [big, -big, big[::-1].copy(), big[:, ::-1].copy(), nudged]
    assert len({fingerprint(variant) for variant in variants}) == len(variants)
    assert fingerprint(big) == fingerprint(np.c_[big[:, :1], big][:, 1:])
    square = np.arange(9.0).reshape(3, 3)
    assert fingerprint(square) != fingerprint(square.T)


@pytest.mark.parametrize("shape", [(2000, 100), (300, 300), (100, 2000)])
def test_pickle_leaves_the_matrix_behind(shape):
    X, y, *_ = ill_posed(*shape)
    model = SolitRegularizedRegressor().fit(X, y)
    thresholds, distances = model.thresholds_, model.distances_
    stored = pickle.dumps(model)
    assert len(stored) < X.nbytes / 10
    loaded = pickle.loads(stored)
    assert_array_equal(loaded.predict(X), model.predict(X))
    assert_allclose(loaded.thresholds_, thresholds)
    assert_allclose(loaded.distances_, distances)
    assert_array_equal(loaded.fit(X, y).coef_, model.coef_)


@pytest.mark.parametrize("when", ["Memory", "MemorizedFunc"])
def test_a_cache_that_vanishes_is_a_miss(when, tmp_path, monkeypatch):
    def vanished(*args, **kwargs):
        raise FileNotFoundError

    X, y, *_ = ill_posed()
    monkeypatch.setattr(getattr(joblib.memory, when), "__init__", vanished)
    model = SolitRegularizedRegressor(memory=tmp_path).fit(X, y)
    assert_array_equal(model.coef_, SolitRegularizedRegressor().fit(X, y).coef_)
