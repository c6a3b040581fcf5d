"""Memory and steps grow with the job, and what cannot fit is refused."""

import subprocess
import sys
import tracemalloc

import dask.array as da
import numpy as np
import pytest
from helpers import relative
from scipy import sparse

from solit_sklearn import SolitReconstructor, SolitRegularizedRegressor, _memory
from solit_sklearn.experiments import make_problem
from solit_sklearn.operators import Convolution, Kronecker

rng = np.random.default_rng(0)


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_long_kernel_needs_no_matrix():
    y = rng.standard_normal(100_000)
    model = SolitRegularizedRegressor(Convolution(np.hanning(2001), len(y), "reflect"), sigma=1)
    assert peak_bytes(lambda: model.fit(None, y)) < 20 * y.nbytes


def test_poisson_noise_keeps_no_matrix_for_each_signal():
    problem = make_problem("phillips", 128)
    counts = rng.poisson(1000 * problem.data, (150, 128)).astype(float)
    model = SolitReconstructor(problem.operator, noise="poisson").fit()
    assert peak_bytes(lambda: model.transform(counts)) < 30 * counts.nbytes


def test_dask_with_many_targets():
    X = rng.standard_normal((400, 5))
    Y = X @ rng.standard_normal((5, 3000)) + rng.standard_normal((400, 3000))
    model = SolitRegularizedRegressor()
    assert peak_bytes(lambda: model.fit(da.from_array(X, (100, 5)), Y)) < 6 * Y.nbytes
    assert relative(model.coef_, SolitRegularizedRegressor().fit(X, Y).coef_) < 1e-9


def test_krylov_steps_do_not_grow_with_the_targets():
    T = Convolution(np.hanning(15) / 7, 400, "zero")
    Y = (T @ np.sin(np.arange(400) / 25))[:, None] + rng.normal(0, 0.01, (400, 100))
    model = SolitRegularizedRegressor(T, solver="krylov")
    assert model.fit(None, Y).n_iter_ <= 1.3 * model.fit(None, Y[:, :3]).n_iter_


def test_a_long_identity_is_not_made_dense():
    signals = rng.standard_normal((2, 200_000))
    assert relative(SolitReconstructor(sigma=1e-9).fit_transform(signals), signals) < 1e-6


def test_sparse_arrays_are_not_made_dense_unchecked():
    huge = sparse.eye_array(10**7)
    with pytest.raises(ValueError, match=r"GB.*sparse\.kron"):
        Kronecker(huge, np.eye(2))
    with pytest.raises(ValueError, match=r"covariance.*GB.*sample_weight"):
        SolitRegularizedRegressor(huge, noise=huge).fit(None, np.ones(10**7))


@pytest.mark.parametrize("file", ["memory.max", "a/memory.max", "memory/a/b/memory.limit_in_bytes"])
def test_the_containers_limit_counts(file, tmp_path, monkeypatch):
    (tmp_path / "memory/a/b").mkdir(parents=True)
    (tmp_path / "a/b").mkdir(parents=True)
    (tmp_path / "a/b/memory.max").write_text("max\n")
    (tmp_path / "own").write_text("0::/a/b\n")
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_memory, "_OWN_CGROUPS", tmp_path / "own")
    assert _memory.fits_in_memory(2e7)
    (tmp_path / file).write_text("100000000\n")
    assert not _memory.fits_in_memory(2e7)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the limit")
def test_the_processs_limit_counts():
    script = """
import psutil, resource, numpy as np
from solit_sklearn import SolitRegularizedRegressor
X = np.random.default_rng(0).random((3000, 3000))
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2 * 10**8,) * 2)
SolitRegularizedRegressor().fit(X, X[0])
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "ValueError: The eigendecomposition needs about 0.4 GB" in result.stderr
