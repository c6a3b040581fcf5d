"""`OperatorSearch`, `deconvolve` and the kernels."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import relative
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage, signal, sparse, stats
from sklearn.base import clone
from sklearn.datasets import load_sample_image
from sklearn.model_selection import GridSearchCV, KFold

from solit_sklearn import OperatorSearch, SolitRegularizedRegressor, deconvolve
from solit_sklearn._cache import Cache
from solit_sklearn._problem._definition import ProblemDefinition, Samples
from solit_sklearn._problem._forward import ForwardMap
from solit_sklearn._problem._linear_problem import LinearProblem
from solit_sklearn.operators import Convolution, disc_psf, gaussian_psf, streak_psf
from solit_sklearn.plotting import SelectionDisplay
from solit_sklearn.priors._operators import Exactly

Search = partial(OperatorSearch, SolitRegularizedRegressor(rule="refined", sigma=0.01))
COLOUR = load_sample_image("china.jpg")[60:220, 150:310] / 255
GREY = COLOUR.mean(axis=2)


def blurred(scene, psf, sigma=0.005):
    """The data, and the part of the scene that they show."""
    y = signal.fftconvolve(scene, psf.reshape(psf.shape + (1,) * (scene.ndim - psf.ndim)), "valid")
    window = Convolution(psf, y.shape[: psf.ndim], "unknown").window
    return y + sigma * np.random.default_rng(0).standard_normal(y.shape), scene[window]


def box(width, size=90):
    """A matrix that averages over a window."""
    return np.clip(width / 2 + 0.5 - abs(np.arange(size)[:, None] - np.arange(size)), 0, 1) / width


def boxed():
    rng = np.random.default_rng(0)
    return box(7.4) @ rng.standard_normal(90).cumsum() + 0.01 * rng.standard_normal(90)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(size=st.floats(0, 9), angle=st.floats(-180, 180))
def test_kernels_are_centred_and_continuous_and_sum_to_one(size, angle):
    for family in gaussian_psf, disc_psf, partial(streak_psf, angle=angle):
        psf, larger = family(size), family(size + 1e-6)
        assert psf.sum() == pytest.approx(1)
        assert_allclose(psf, psf[::-1, ::-1], atol=1e-12)
        assert_allclose(np.pad(psf, (len(larger) - len(psf)) // 2), larger, atol=1e-4)


def test_kernels_have_their_sizes():
    def spread(psf):
        offsets = np.indices(psf.shape).reshape(2, -1)
        return np.cov(offsets, aweights=psf.ravel(), ddof=0)

    assert_allclose(spread(gaussian_psf((2, 3))), np.diag([4, 9]), atol=0.1)
    assert_allclose(spread(disc_psf(8)), 16 * np.eye(2), atol=0.3)
    assert_allclose(spread(streak_psf(24, 45)), np.full((2, 2), 24), atol=0.4)
    with pytest.raises(ValueError, match="width must be"):
        gaussian_psf(-1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "make", "values"),
    [("gaussian", gaussian_psf, [2]), ("disc", disc_psf, [4]), ("streak", streak_psf, [11, 174])],
)
def test_a_blur_is_found(family, make, values):
    y, truth = blurred(GREY, make(*values))
    restored, search = deconvolve(y, family, return_model=True)
    assert_allclose(
        list(search.best_params_.values()), values, rtol=0.08, atol=2 * (len(values) - 1)
    )
    assert relative(restored, truth) < 1.06 * relative(deconvolve(y, make(*values)), truth)
    loaded = pickle.loads(pickle.dumps(search))
    assert_allclose(loaded.predict(None), search.predict(None))
    assert next(iter(search.best_params_)) in repr(loaded.summary())
    display = SelectionDisplay.from_estimator(search)
    assert np.size(display.ax_) == len(values)
    assert display.line_.get_ydata().min() == pd.DataFrame(search.results_).deviance.min() == 0


def test_a_sharp_photograph_is_left_sharp():
    y, truth = blurred(GREY, np.ones((1, 1)), 0.01)
    with pytest.warns(UserWarning, match="mildest"):
        restored = deconvolve(y, "gaussian")
    assert relative(restored, truth) == pytest.approx(relative(y, truth))


def test_gaussian_peaks_do_not_tell_a_gaussian_blur():
    rng = np.random.default_rng(0)
    peaks = ndimage.gaussian_filter1d(1.0 * (rng.random(2000) < 0.02), 3)
    y = blurred(peaks, gaussian_psf(2, 1), 0.001)[0]
    with pytest.warns(UserWarning, match="allow any width"):
        search = deconvolve(y, "gaussian", return_model=True, penalty=None)[1]
    low, high = search.param_intervals_["width"]
    assert search.best_params_["width"] == low < 2 < high


def test_the_exact_evidence_is_a_normal_density():
    rng = np.random.default_rng(0)
    first, second = rng.standard_normal((2, 14, 5))
    y = first @ rng.standard_normal(5) + rng.standard_normal(14)

    def brute(T):
        covariances = (np.eye(14) + scale * T @ T.T for scale in np.logspace(-4, 2, 200))
        scaled = (each * (y @ np.linalg.solve(each, y)) / 14 for each in covariances)
        return min(-2 * stats.multivariate_normal(cov=each).logpdf(y) for each in scaled)

    evidence = Exactly(
        lambda T: LinearProblem(ProblemDefinition(ForwardMap(None, T), Samples(y[None])), Cache()),
        first,
    )
    gain = evidence.deviance(second, 0) - evidence.deviance(first, 0)
    assert gain == pytest.approx(brute(second) - brute(first), abs=0.1)


@pytest.mark.slow
def test_a_matrix_with_several_targets_and_inside_a_grid_search():
    search = Search(box, {"width": (3, 12)})
    assert clone(search).fit(None, np.c_[boxed(), -boxed()]).best_params_["width"] == pytest.approx(
        7.4, rel=0.03
    )
    grid = GridSearchCV(
        search,
        {"estimator__penalty": ["auto"]},
        cv=[next(KFold(9, shuffle=True, random_state=0).split(boxed()))],
        refit=False,
    )
    assert grid.fit(sparse.eye_array(90, format="csr"), boxed()).best_score_ > 0.99


def test_the_end_of_a_range_is_warned_of():
    with pytest.warns(UserWarning, match="end of its range") as caught:
        search = Search(box, {"width": (6.9, 7.2)}).fit(None, boxed())
    assert search.summary().warnings[0] == str(caught[0].message)


@pytest.mark.parametrize(
    ("make", "ranges", "y", "message"),
    [
        (box, {"width": (3, 3)}, boxed(), "low below high"),
        (box, {"width": [1, 2, 3]}, boxed(), "ranges must map"),
        (box, dict.fromkeys("abcd", (1, 2)), boxed(), "one to three"),
        (box, {"radius": (1, 2)}, boxed(), "make_operator failed.*radius"),
        (box, {"width": (1, 2)}, np.ones(90), "y is constant"),
        (lambda a: a * sparse.eye_array(5000), {"a": (1, 2)}, np.arange(5000), "about 1,000"),
    ],
)
def test_bad_input_is_named(make, ranges, y, message):
    with pytest.raises(ValueError, match=message):
        Search(make, ranges).fit(None, y)


@pytest.mark.slow
def test_colour_is_restored_as_luminance_and_chroma_and_alpha_is_left_alone():
    psf = disc_psf(2)
    y, truth = blurred(255 * COLOUR[:80, :80], psf, 3)
    photo = np.dstack([y.round().clip(0, 255), np.eye(len(y))]).astype(np.uint8)
    restored = deconvolve(photo, 7 * psf)
    assert (restored[..., 3] == photo[..., 3]).all()
    apart = np.dstack([deconvolve(photo[..., channel], psf) for channel in range(3)])
    assert relative(restored[..., :3], truth) < relative(apart, truth) < relative(y, truth)


@pytest.mark.slow
def test_gaps_frames_and_options():
    psf = gaussian_psf(1.0)
    y, truth = blurred(load_sample_image("flower.jpg")[200:260, 300:360, 1] / 255, psf)
    y[20, 10:14] = np.nan
    kept = y.copy()
    restored = deconvolve(y, psf, bounds=(0, 1))
    assert relative(restored, truth) < relative(np.nan_to_num(y, nan=0.5), truth)
    assert 0 <= restored.min() < restored.max() <= 1
    frames = deconvolve(np.ma.masked_invalid([y, y]), psf, bounds=(0, 1))
    assert_allclose(frames, [restored, restored])
    assert_allclose(y, kept)
    for psf, message in ([1, -1], "have a sum"), (np.ones((2, 2, 2)), "3 axes"), ("box", "disc"):
        with pytest.raises(ValueError, match=message):
            deconvolve(y, psf)
