"""Whatever ``Ridge`` takes gives the fit of the NumPy arrays."""

import array_api_strict
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pylops
import pytest
import xarray as xr
from helpers import relative
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator
from sklearn.linear_model import Ridge

from solit_sklearn import SolitReconstructor, SolitRegularizedRegressor
from solit_sklearn.experiments import make_problem
from solit_sklearn.operators import Convolution, IntegralKernel, Kronecker

rng = np.random.default_rng(0)
X, WEIGHTS = rng.standard_normal((120, 4)), rng.uniform(0.5, 2, 120)
y = X @ [1, 2, 3, 4] + rng.standard_normal(120)


def dask_table(array):
    table = pd.Series(array) if array.ndim == 1 else pd.DataFrame(array, columns=[*"abcd"])
    return dd.from_pandas(table, npartitions=3)


KINDS = {
    "numpy": np.asarray,
    "xarray": xr.DataArray,
    "lazy xarray": lambda array: xr.DataArray(array).chunk(50),
    "dask table": dask_table,
    "array API": array_api_strict.asarray,
    "unmasked": np.ma.array,
}


@pytest.mark.parametrize("of_X", KINDS)
@pytest.mark.parametrize("of_y", KINDS)
def test_containers(of_X, of_y):
    expected = SolitRegularizedRegressor().fit(X, y, WEIGHTS)
    design, arrays = KINDS[of_X](X), [KINDS[of_y](array) for array in (y, WEIGHTS)]
    model = SolitRegularizedRegressor().fit(design, *arrays)
    assert_allclose(model.coef_, expected.coef_)
    assert_allclose(np.asarray(model.predict(design)), expected.predict(X))
    assert model.score(design, *arrays) == pytest.approx(expected.score(X, y, WEIGHTS))


@pytest.mark.parametrize("kind", ["xarray", "lazy xarray", "array API"])
def test_containers_as_operator_and_signals(kind):
    signals = SolitReconstructor(KINDS[kind](X)).fit_transform(KINDS[kind](y[None]))
    assert_allclose(signals[0], SolitRegularizedRegressor(X).fit(None, y).coef_)


@pytest.mark.parametrize("lazy_X", [False, True])
@pytest.mark.parametrize("lazy_y", [False, True])
def test_masked_samples_are_dropped(lazy_X, lazy_y):
    seen = np.arange(120) % 7 > 0
    masked = np.ma.array(np.where(seen, y, -9999), mask=~seen)
    design = da.from_array(X, (50, 4)) if lazy_X else X
    model = SolitRegularizedRegressor().fit(design, da.from_array(masked, 40) if lazy_y else masked)
    expected = SolitRegularizedRegressor().fit(X[seen], y[seen])
    assert_allclose([*model.coef_, model.sigma_], [*expected.coef_, expected.sigma_])


def test_masks_elsewhere_are_refused():
    lazy = da.ma.masked_greater(da.from_array(X, (50, 4)), 2)
    with pytest.raises(ValueError, match=r"Masked.*not in X"):
        SolitRegularizedRegressor().fit(lazy, y)
    with pytest.raises(ValueError, match="one at a time"):
        SolitRegularizedRegressor().fit(X, np.ma.masked_less(np.c_[y, -y], 0))


@pytest.mark.parametrize("ends_real", [True, False])
@pytest.mark.parametrize("intercept", [True, False])
def test_real_linear_pylops(ends_real, intercept):
    transform = pylops.signalprocessing.FFT(64, real=True)
    T = pylops.Diagonal(np.exp(-np.arange(33) / 4) + 0j, dtype=complex) @ transform
    T = transform.H @ T if ends_real else T
    dense = np.array([T @ column for column in np.eye(64)]).T
    data = dense @ np.sin(np.arange(64) / 5) + 0.01 * rng.standard_normal(len(dense))
    data = data.real if ends_real else data
    model = SolitRegularizedRegressor(T, fit_intercept=intercept, sigma=0.01).fit(None, data)
    A, b = (v - intercept * v.mean(axis=0) for v in (dense, data))
    expected = np.linalg.solve(
        (A.conj().T @ A).real + model.alpha_ * np.eye(64), (b @ A.conj()).real
    )
    assert model.coef_.dtype == float
    assert relative(model.coef_, expected) < 1e-4
    assert (
        relative(
            model.predict(None), dense @ expected + intercept * np.mean(data - dense @ expected)
        )
        < 1e-4
    )


def test_masks_survive_in_lists():
    masked = np.ma.array(np.where(np.arange(120) % 7, y, -9999), mask=np.arange(120) % 7 == 0)
    expected = SolitRegularizedRegressor().fit(X, masked).coef_
    for listed in list(masked), list(masked[:, None]), [[value] for value in masked]:
        assert_allclose(SolitRegularizedRegressor().fit(X, listed).coef_.ravel(), expected)
    for refused in (
        lambda: SolitReconstructor(X).fit().transform([masked, masked]),
        lambda: Convolution(masked[:3], 9),
        lambda: Kronecker(np.eye(2), [masked[:2], masked[2:4]]),
        lambda: IntegralKernel(np.add, masked[:3], 1).fit([1.0]),
    ):
        with pytest.raises(ValueError, match="Masked"):
            refused()


def test_arrays_on_another_device():
    device = array_api_strict.Device("device1")
    arrays = (array_api_strict.asarray(each, device=device) for each in (X, y))
    expected = SolitRegularizedRegressor().fit(X, y).coef_
    assert_allclose(SolitRegularizedRegressor().fit(*arrays).coef_, expected)


@pytest.mark.parametrize("library", ["pylops", "scipy"])
def test_a_real_unknown_with_complex_data(library):
    t, rng = np.linspace(0, 1, 80), np.random.default_rng(0)
    A = np.exp(-2j * np.pi * np.outer(rng.uniform(0, 15, 30), t))
    data = A @ np.sin(9 * t) + 0.3 * rng.standard_normal((30, 2)) @ [1, 1j]
    T = pylops.MatrixMult(A, dtype=complex).toreal(forw=False)
    if library == "scipy":
        T = LinearOperator(A.shape, A.dot, lambda v: (v @ A.conj()).real)
    model = SolitRegularizedRegressor(T, sigma=0.42).fit(None, data)
    ridge = Ridge(model.alpha_, fit_intercept=False)
    assert model.coef_.dtype == float
    assert (
        relative(model.coef_, ridge.fit(np.r_[A.real, A.imag], np.r_[data.real, data.imag]).coef_)
        < 1e-4
    )


@pytest.mark.parametrize("solver", ["auto", "svd"])
@pytest.mark.parametrize("n_rows", [60, 100])
def test_a_nearly_adjoint_pair_works_with_a_warning(solver, n_rows):
    problem = make_problem("gaussian_blur", 100)
    A, B = (
        np.exp(-0.5 * ((problem.grid[:n_rows, None] - problem.grid) / w) ** 2) / w
        for w in (0.03, 0.032)
    )
    data = A @ problem.truth + 5 * np.random.default_rng(0).standard_normal(n_rows)
    exact = SolitRegularizedRegressor(A).fit(None, data)
    model = SolitRegularizedRegressor(LinearOperator(A.shape, A.dot, B.T.dot), solver=solver)
    with pytest.warns(UserWarning, match="misses the adjoint"):
        assert relative(model.fit(None, data).coef_, exact.coef_) < (
            1e-9 if solver == "svd" else 0.1
        )


@pytest.mark.parametrize(
    "L",
    [
        pylops.FirstDerivative(60),
        pylops.SecondDerivative(60),
        pylops.Gradient((6, 10), kind="forward"),
        pylops.Laplacian((6, 10), edge=True),
        pylops.MatrixMult(np.random.default_rng(0).standard_normal((70, 60))),
    ],
    ids=lambda L: type(L).__name__,
)
def test_a_pylops_operator_as_penalty(L):
    problem = make_problem("abel", 60)
    data = problem.data + 0.01 * np.random.default_rng(0).standard_normal(60)
    fits = (
        SolitRegularizedRegressor(problem.operator, penalty=each, sigma=0.01)
        for each in (L, L.todense())
    )
    assert relative(*(model.fit(None, data).coef_ for model in fits)) < 1e-7


def test_a_pylops_gradient_keeps_the_fast_route():
    blur, image = Convolution(np.ones((3, 3)), (150, 160), "reflect"), rng.random((150, 160))
    L = pylops.Gradient(image.shape, kind="forward")
    assert SolitRegularizedRegressor(blur, penalty=L, sigma=1).fit(None, image).solver_ == "dct"
