import pickle

import numpy as np
import pytest
from helpers import FILTERS, relative
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage, signal, sparse
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn.operators import Convolution, IntegralKernel, Kronecker, check_adjoint

MODES = {"periodic": "wrap", "reflect": "reflect", "zero": "constant"}
PROFILE = np.exp(-0.5 * (np.arange(-6, 7) / 1.5) ** 2)


@given(
    st.lists(st.tuples(st.integers(3, 9), st.integers(1, 6)), min_size=1, max_size=3),
    st.booleans(),
    st.booleans(),
)
@pytest.mark.parametrize("boundary", MODES)
def test_convolution_is_ndimage(boundary, sizes, complex_psf, complex_signal):
    rng = np.random.default_rng(0)
    shape, psf_shape = zip(*sizes, strict=True)
    psf = rng.standard_normal(psf_shape) * (
        np.exp(1j * rng.random(psf_shape)) if complex_psf else 1
    )
    signal = rng.standard_normal(shape) + (1j * rng.random(shape) if complex_signal else 0)
    operator = Convolution(psf, shape, boundary)
    expected = ndimage.convolve(signal, psf, mode=MODES[boundary])
    assert_allclose(operator @ signal.ravel(), expected.ravel(), atol=1e-12)
    check_adjoint(operator, rtol=1e-12)


@given(st.integers(1, 12), st.integers(1, 20), st.data())
@pytest.mark.parametrize("boundary", [*MODES, "unknown"])
def test_any_origin_and_any_length_of_kernel(boundary, size, taps, data):
    rng, origin = np.random.default_rng(0), data.draw(st.integers(0, taps - 1))
    operator = Convolution(rng.standard_normal(taps), size, boundary, origin)
    scene, margins = rng.standard_normal(operator.shape[1]), (taps - 1 - origin, origin)
    if boundary == "unknown":
        assert operator.window == (slice(margins[0], margins[0] + size),)
        extended = scene
    else:
        extended = np.pad(scene, margins, MODES[boundary].replace("reflect", "symmetric"))
    assert_allclose(operator @ scene, np.convolve(extended, operator.psf, "valid"), atol=1e-12)
    assert_allclose(pickle.loads(pickle.dumps(operator)) @ scene, operator @ scene)
    check_adjoint(operator, rtol=1e-12)


@pytest.mark.parametrize("unit", [1, 1j])
def test_kronecker_is_kron(unit):
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((5, 3)) + unit, rng.standard_normal((2, 4))
    operator = Kronecker(A, sparse.csr_array(B))
    assert_allclose(operator @ np.eye(12), np.kron(A, B))
    check_adjoint(operator, rtol=1e-12)


def blur_matrix(n_out, n_in):
    return np.exp(-200 * (np.linspace(0, 1, n_out)[:, None] - np.linspace(0, 1, n_in)) ** 2)


def measured(operator, seed=0):
    rng = np.random.default_rng(seed)
    truth = ndimage.gaussian_filter(rng.standard_normal(operator.input_shape), 2) + 0.2
    exact = operator @ truth.ravel()
    y = exact + 0.02 * exact.std() * rng.standard_normal(len(exact))
    return truth, y.reshape(operator.output_shape)


@pytest.mark.parametrize("filter", FILTERS)
@pytest.mark.parametrize(
    ("operator", "solver"),
    [
        (Convolution(PROFILE[1:], 101), "fft"),
        (Convolution(np.outer(PROFILE, PROFILE[2:]), (15, 16)), "fft"),
        (Convolution(np.ones((2, 3, 4)), (6, 6, 8)), "fft"),
        (Convolution(np.outer(PROFILE, np.r_[0, PROFILE]), (16, 15), "reflect"), "dct"),
        (Convolution(np.outer(PROFILE, PROFILE[3:]), (5, 24), "zero"), "kronecker"),
        (Convolution(np.einsum("i,j,k", *[PROFILE[2:-2]] * 3), (3, 9, 10), "zero"), "kronecker"),
        (Kronecker(blur_matrix(20, 12), blur_matrix(14, 25)), "kronecker"),
    ],
)
def test_fast_transforms_equal_the_dense_solver(operator, solver, filter):
    _, y = measured(operator)
    fast = SolitRegularizedRegressor(operator, filter).fit(None, y)
    dense = clone(fast).set_params(solver="svd").fit(None, y.ravel())
    assert fast.solver_ == solver
    assert fast.sigma_ == pytest.approx(dense.sigma_, rel=1e-6)
    assert relative(fast.coef_, dense.coef_) < 1e-7
    assert fast.solution_.shape == operator.input_shape
    assert fast.predict(None).shape == y.shape
    assert fast.score(None, y) == pytest.approx(dense.score(None, y))


def test_binned_spectrum_gives_the_exact_variances_and_distances():
    operator = Convolution(np.outer(PROFILE, PROFILE), (120, 130))
    _, y = measured(operator)
    model = SolitRegularizedRegressor(operator, sigma=1.0).fit(None, y)
    transfer = abs(np.fft.fft2(operator.psf, y.shape)).reshape(-1)
    gains = transfer / (transfer**2 + model.alphas_[:40, None])
    assert_allclose(model.variances_[:40], (gains**2).sum(axis=1), rtol=2e-3)
    distances = np.linalg.norm((gains - gains[0]) * np.fft.fft2(y, norm="ortho").ravel(), axis=1)
    assert_allclose(model.distances_[0, :40], distances, rtol=0.01)


@pytest.mark.parametrize("filter", FILTERS)
def test_binned_spectrum_reaches_least_squares(filter):
    operator = Convolution([0.1, 1, 0.2], 20_000)
    truth = np.random.default_rng(0).standard_normal(20_000)
    model = SolitRegularizedRegressor(operator, filter, sigma=1e-12).fit(None, operator @ truth)
    assert relative(model.coef_, truth) < 1e-9


def test_colour_channels_are_targets():
    operator = Convolution(np.outer(PROFILE, PROFILE), (30, 31))
    y = np.stack([measured(operator, seed)[1] for seed in range(3)], axis=-1)
    model = SolitRegularizedRegressor(operator).fit(None, y)
    assert model.predict(None).shape == y.shape
    assert_allclose(model.solution_[2], clone(model).fit(None, y[..., 2]).solution_)


def test_convolution_is_stored_small_and_cannot_go_stale():
    psf = np.ones((3, 3))
    operator = Convolution(psf, (300, 300))
    before = operator @ np.ones(90_000)
    psf[:] = 0
    stored = pickle.dumps(operator)
    assert len(stored) < 1000
    assert_allclose(pickle.loads(stored) @ np.ones(90_000), before)


def test_integral_kernel_predicts_at_new_positions():
    rng = np.random.default_rng(0)
    grid, positions = np.linspace(0, np.pi, 200), rng.uniform(0.1, 1.5, 300)
    y = 2 * np.sinh(positions) / positions + 1e-4 * rng.standard_normal(300)
    pipeline = make_pipeline(
        IntegralKernel(lambda s, t: np.exp(s * np.cos(t)), grid),
        SolitRegularizedRegressor(fit_intercept=False),
    ).fit(positions, y)
    new = np.array([0.3, 1.0])
    assert_allclose(pipeline.predict(new), 2 * np.sinh(new) / new, rtol=1e-4)
    assert relative(pipeline[-1].coef_, np.sin(grid)) < 0.2


def test_a_relaxation_spectrum_on_a_log_grid_has_no_false_peaks():
    times, u = 0.002 * np.arange(1, 1001), np.linspace(np.log10(0.004), np.log10(4), 80)
    kernel = IntegralKernel(lambda t, u: np.exp(-t / 10**u), u)
    truth = np.exp(-(((u + 1.6) / 0.2) ** 2)) + np.exp(-(((u + 0.6) / 0.25) ** 2))
    model = SolitRegularizedRegressor(rule="refined", positive=True, fit_intercept=False)
    for noise in 0.002 * np.random.default_rng(0).standard_normal((5, 1000)):
        make_pipeline(kernel, model).fit(times, kernel.fit_transform(times) @ truth + noise)
        peaks = signal.find_peaks(np.r_[0, model.coef_, 0], prominence=0.15)[0] - 1
        assert_allclose(u[peaks], [-1.6, -0.6], atol=0.15)  # within a peak's width


def test_a_very_irregular_grid_warns_unless_it_has_weights():
    grid = np.geomspace(1e-3, 10, 50)
    with pytest.warns(UserWarning, match="false peaks"):
        IntegralKernel(np.multiply, grid).fit([1.0])
    assert_allclose(IntegralKernel(np.multiply, grid, 1).fit_transform([1.0]), [grid])


def test_integral_kernel_in_two_dimensions():
    points = np.random.default_rng(0).random((7, 2))
    rows = IntegralKernel(lambda s, t: (s * t).sum(axis=-1), points, 0.5).fit_transform(points[:3])
    assert_allclose(rows, 0.5 * points[:3] @ points.T)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Convolution([1, 1], (4, 4)), "same number of dimensions"),
        (lambda: Convolution([np.nan], 4), "NaN"),
        (lambda: Convolution([1], 4, "wrap"), "'periodic', 'reflect', 'zero'"),
        (lambda: Convolution([1], 0), "shape"),
        (lambda: Convolution([1, 1], 4, origin=2), "origin must be an index"),
        (lambda: Convolution([1, 1], 4, origin=0.5), "origin must be an index"),
        (lambda: Kronecker([1, 2], np.eye(2)), "2-D"),
        (lambda: IntegralKernel(np.add, [2, 1]).fit([1]), "weights"),
        (lambda: IntegralKernel(lambda s, t: s, [1, 2]).fit_transform([1]), "broadcast"),
        (
            lambda: IntegralKernel(lambda s, t: s * t * np.inf, [1, 2]).fit_transform([1]),
            "singular",
        ),
        (
            lambda: SolitRegularizedRegressor(Convolution([[1]], (4, 5))).fit(
                None, np.ones((5, 4))
            ),
            r"\(5, 4\).*\(4, 5\)",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
