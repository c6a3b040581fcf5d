"""``penalty="adaptive"`` on grids, long series and tables, and complex data."""

import pickle
from functools import partial

import numpy as np
import pytest
from helpers import each_value, relative
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft, ndimage, optimize, signal
from scipy.sparse.linalg import LinearOperator
from sklearn.linear_model import LassoCV

from solit_sklearn import NoiseLevelWarning, SolitRegularizedRegressor
from solit_sklearn._problem._penalty import Penalty, Stencil
from solit_sklearn.operators import Convolution

Model = partial(SolitRegularizedRegressor, rule="refined")


def gaussian(width, ndim=2):
    offsets = np.indices([2 * int(3 * width) + 1] * ndim) - int(3 * width)
    psf = np.exp(-np.sum(offsets**2, axis=0) / (2 * width**2))
    return psf / psf.sum()


def points(shape, count, seed=0):
    rng, scene = np.random.default_rng(seed), np.zeros(shape)
    scene.flat[rng.choice(scene.size, count, replace=False)] = rng.uniform(1, 4, count)
    return scene


def measure(scene, width, noise):
    blur = Convolution(gaussian(width, scene.ndim), scene.shape, "zero")
    errors = noise * np.random.default_rng(1).standard_normal(scene.shape)
    return blur, (blur @ scene.ravel()).reshape(scene.shape) + errors


def gain(scene, blur, y):
    """The error of "adaptive" over the plain fit's."""
    own, plain = (Model(blur, penalty=each).fit(None, y).solution_ for each in ("adaptive", None))
    return relative(own, scene) / relative(plain, scene)


def disk(side):
    rows, columns = np.indices((side, side)) / side
    return 1.0 * (np.hypot(rows - 0.45, columns - 0.55) < 0.3) + 0.5 * (abs(rows - 0.4) < 0.1)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.integers(3, 5), min_size=1, max_size=3))
def test_the_stencils_have_one_value_in_every_form(shape):
    rng, shape = np.random.default_rng(0), tuple(shape)
    f = rng.standard_normal(shape)
    stencils = [
        Stencil(order, axis, rng.random(np.diff(f, order, axis).shape))
        for order in range(3)
        for axis in range(f.ndim)
    ]
    expected = sum(np.sum(weights * np.diff(f, k, axis) ** 2) for k, axis, weights in stencils)
    penalty, twice = Penalty(shape, tuple(stencils)), np.tile(f.ravel(), 2)
    assert np.sum((penalty.matrix @ f.ravel()) ** 2) == pytest.approx(expected)
    assert twice @ (penalty.replicate(2).compute_gram() @ twice) == pytest.approx(2 * expected)


@each_value(scene=[disk(23), points((23, 23), 5)], solver=["auto", "svd"])
def test_the_result_is_the_minimizer_and_has_its_error_bars(scene, solver):
    blur, y = measure(scene, 1.0, 0.01)
    model = Model(blur, penalty="adaptive", solver=solver).fit(None, y)
    A, L = blur @ np.eye(scene.size), model.penalty_.toarray()
    assert len(L) > 2 * scene.size
    inverse = np.linalg.solve(A.T @ A + model.alpha_ * L.T @ L, A.T)
    assert relative(model.coef_, inverse @ y.ravel()) < 1e-5
    for each in model, pickle.loads(pickle.dumps(model)):
        assert relative(each.coef_std_, model.sigma_ * np.linalg.norm(inverse, axis=1)) < 1e-6
        smoother = np.linalg.solve(A.T @ A + each.alphas_[2] * L.T @ L, y.ravel() @ A)
        assert relative(each.path()[2], smoother) < 1e-4


@each_value(shape=[(48, 48), (14, 24, 24), (3000,)], background=[0, 0.05])
def test_true_points_stay_sharp(shape, background):
    scene = points(shape, 15) + background
    assert gain(scene, *measure(scene, 1.3, 0.003)) < 0.3


@pytest.mark.parametrize(("shape", "width"), [((56, 56), 1.5), ((56, 56), 3), ((3000,), 4)])
def test_extended_sources_do_not_break_into_points(shape, width):
    scene = ndimage.gaussian_filter(points(shape, 6), width)
    blur, y = measure(scene, 2.0, 0.02 * scene.max())
    assert gain(scene, blur, y) < 1
    assert Model(blur, penalty="adaptive").fit(None, y).coef_.max() < 1.3 * scene.max()


def test_a_glow_among_stars_is_kept():
    stars = 1000 * points((48, 48), 8)
    glow = 2 + 20 * np.exp(-np.sum((np.indices(stars.shape) - 20) ** 2, axis=0) / 150)
    blur = Convolution(gaussian(1.5), stars.shape)
    y = np.random.default_rng(0).poisson(blur @ (stars + glow).ravel())
    found = Model(blur, penalty="adaptive").fit(None, y).solution_
    between = ~ndimage.binary_dilation(stars > 0, iterations=4)
    assert relative(found[between], glow[between]) < 0.4
    assert found[between].min() > 0


def test_a_long_series_of_steps():
    rng = np.random.default_rng(0)
    levels = np.cumsum(rng.standard_normal(3000) * (rng.random(3000) < 0.01))
    assert gain(levels, *measure(levels, 3.0, 0.03)) < 0.35


@each_value(side=[20, 23, 33, 46], positive=[False, True])
def test_images_gain_on_both_sides_of_the_size_thresholds(side, positive):
    blur, y = measure(scene := disk(side), 1.0, 0.02)
    own, auto = (Model(blur, penalty=each, positive=positive) for each in ("adaptive", "auto"))
    errors = [relative(model.fit(None, y).solution_, scene) for model in (own, auto)]
    assert errors[0] < 0.8 * errors[1]
    assert side < 23 or {own.solver_, auto.solver_} <= {"cg", "kronecker"}


def calcium(size, noise=0.03):
    rng = np.random.default_rng(0)
    spikes = 0.06 * (rng.random(size) < 0.013)
    response = signal.lfilter([1], [1, -1.495, 0.515], np.eye(1, 400)[0])
    decay = Convolution(response, size, "zero", origin=0)
    return decay, spikes, 0.05 + decay @ spikes + noise * rng.standard_normal(size)


def test_a_long_non_negative_lasso_is_optimal_and_finds_the_baseline():
    decay, _, y = calcium(3000)
    model = Model(decay, penalty="l1", positive=True, fit_intercept=True).fit(None, y)
    pull = 2 * decay.rmatvec(y - model.predict(None)) / model.alpha_
    assert pull.max() < 1.001
    assert pull[model.coef_ > 0].min() > 0.999
    assert model.intercept_ == pytest.approx(0.05, abs=0.01)


@pytest.mark.slow
def test_a_large_positive_fit_is_the_exact_one():
    blur, y = measure(scene := disk(33), 1.5, 0.02)
    model = Model(blur, positive=True, candidates=[0.003]).fit(None, y)
    stacked = np.r_[blur @ np.eye(scene.size), np.sqrt(0.003) * np.eye(scene.size)]
    exact = optimize.nnls(stacked, np.r_[y.ravel(), np.zeros(scene.size)])[0]
    assert relative(model.coef_, exact) < 1e-6


def test_tv_of_noise_free_data_follows_the_exact_path():
    blur, y = measure(spike := np.eye(60)[30], 2.0, 0.0)
    model = Model(blur, penalty="tv").fit(None, y)
    assert model.solver_ == "lars"
    assert relative(model.coef_, spike) < 0.01


def scanner(side, share=0.4):
    """A share of a complex image's Fourier coefficients, and the slowest ones."""
    rng, frequencies = np.random.default_rng(0), np.hypot(*np.meshgrid(*[fft.fftfreq(side)] * 2))
    mask = (rng.random((side, side)) < share) | (frequencies < 0.1)

    def adjoint(samples):
        full = np.zeros(mask.shape, complex)
        full[mask] = samples.ravel()
        return fft.ifft2(full, norm="ortho").ravel()

    def forward(f):
        return fft.fft2(f.reshape(mask.shape), norm="ortho")[mask]

    operator = LinearOperator((mask.sum(), mask.size), forward, adjoint, dtype=complex)
    operator.dims = mask.shape
    return operator, 0.02 * rng.standard_normal((mask.sum(), 2)) @ [1, 1j]


@pytest.mark.parametrize(
    ("side", "penalty", "most"),
    [
        (20, "auto", 0.7),
        (32, "auto", 0.7),
        (20, "adaptive", 0.6),
        (32, "adaptive", 0.6),
        (20, "tv", 0.6),
    ],
)
def test_complex_images(side, penalty, most):
    # An even prior cannot fill in missing modes, but it can remove noise.
    operator, noise = scanner(side, 1 if penalty == "auto" else 0.4)
    scene = ndimage.gaussian_filter(np.pad(disk(side - 8), 4), 2 * (penalty == "auto"))
    truth = (scene * np.exp(1j * np.linspace(0, 1, side))).ravel()
    y, sigma = operator @ truth + noise, 0.02 * np.sqrt(2)
    own, plain = (Model(operator, penalty=p, sigma=sigma).fit(None, y) for p in (penalty, None))
    assert relative(own.coef_, truth) < most * relative(plain.coef_, truth)
    assert own.sigma_ == pytest.approx(sigma)
    if penalty != "tv":
        rough = own.penalty_.T @ (own.penalty_ @ own.coef_)
        assert relative(operator.rmatvec(y - own.predict(None)), own.alpha_ * rough) < 1e-3


def test_a_pilot_that_cannot_tell_sigma_does_no_harm():
    operator, noise = scanner(32)
    truth = disk(32).ravel()
    with pytest.warns(NoiseLevelWarning, match="sigma cannot be told"):
        model = Model(operator, penalty="adaptive").fit(None, operator @ truth + noise)
    assert relative(model.coef_, truth) < 0.1


@pytest.mark.parametrize("penalty", ["l1", "tv", "adaptive"])
def test_a_common_phase_only_turns_the_result(penalty):
    operator, noise = scanner(side := 16 if penalty == "tv" else 24)
    y = operator @ (points((24, 24), 5) if penalty == "l1" else disk(side)).ravel() + noise
    model = Model(operator, penalty=penalty, sigma=0.03, candidates=[0.02])
    first, turned = (model.fit(None, y * phase).coef_ for phase in (1, np.exp(0.7j)))
    assert relative(turned, first * np.exp(0.7j)) < 5e-3


def test_complex_l1_shrinks_magnitudes():
    y = np.array([3 + 4j, 0.3j, -2, 0.1 - 0.1j])
    model = Model(np.eye(4, dtype=complex), penalty="l1", sigma=1, candidates=[2.0]).fit(None, y)
    np.testing.assert_allclose(model.coef_, [2.4 + 3.2j, 0, -1, 0], atol=1e-5)


@each_value(shape=[(100, 200), (50, 400), (200, 50)], penalty=["l1", "adaptive"])
def test_sparse_tables_are_a_match_for_cross_validation(shape, penalty):
    ratios = []
    for seed in range(4):
        rng, (n, p) = np.random.default_rng(seed), shape
        X = rng.standard_normal((n + 500, p))
        mean = X[:, rng.choice(p, n // 12, replace=False)] @ (1 + rng.random(n // 12))
        y = mean + 0.4 * mean.std() * rng.standard_normal(len(X))
        models = Model(penalty=penalty), LassoCV(eps=1e-2, tol=1e-3)
        ours, peer = (np.mean((m.fit(X[:n], y[:n]).predict(X) - mean)[n:] ** 2) for m in models)
        ratios.append(ours / peer)
    assert np.exp(np.log(ratios).mean()) < 1.25
    assert max(ratios) < 2.5
