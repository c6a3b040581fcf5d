"""Valid input that is easily overlooked."""

import sys

import numpy as np
import pandas as pd
import pytest
from helpers import each_pair, ill_posed, reloaded
from numpy.testing import assert_allclose
from scipy import optimize, signal, sparse

from solit_sklearn import SolitReconstructor
from solit_sklearn import SolitRegularizedRegressor as Model
from solit_sklearn._linalg.convex._projection import BoundsProjector
from solit_sklearn._problem._bounds import Bounds
from solit_sklearn.experiments import run_study
from solit_sklearn.plotting import ConvergenceDisplay, ReconstructionDisplay

T, Y, *_ = ill_posed(40, 30)


@each_pair(
    rule=["solit", "refined"], penalty=[None, "auto", "adaptive", "l1"], positive=[False, True]
)
@pytest.mark.filterwarnings("ignore::solit_sklearn.NoiseLevelWarning")
def test_a_row_without_counts_gives_zero_and_spares_the_others(rule, penalty, positive):
    decays = np.exp(-np.outer(np.arange(64), np.geomspace(0.02, 1, 16)))
    counts = np.random.default_rng(0).poisson(np.outer([200, 0], decays[:, 8]))
    model = SolitReconstructor(
        decays, rule=rule, penalty=penalty, positive=positive, noise="poisson"
    )
    both = model.fit_transform(counts)
    assert not both[1].any()
    assert_allclose(both[0], model.transform(counts[:1])[0], atol=1e-6)


@pytest.mark.parametrize("as_list", [False, True])
def test_complex_data_take_a_dense_penalty(as_list):
    L, y = np.diff(np.eye(30), axis=0), Y + 1j * Y[::-1] / 100
    penalties = ([each, np.eye(30)] if as_list else each for each in (L, sparse.csr_array(L)))
    dense, expected = (Model(T, penalty=each, sigma=0.01).fit(None, y) for each in penalties)
    assert_allclose(dense.coef_, expected.coef_, atol=1e-9)


def test_progress_needs_no_stderr(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert Model(T, solver="krylov", verbose=1).fit(None, Y).n_iter_ > 1


def table(n_features):
    rng = np.random.default_rng(0)
    names = [f"${k}_$k" for k in range(n_features)]
    X = pd.DataFrame(rng.standard_normal((150, n_features)), columns=names)
    return X, X.to_numpy() @ rng.standard_normal(n_features) + rng.standard_normal(150)


@pytest.mark.parametrize("n_features", [3, 60])
def test_the_largest_coefficients_are_drawn_under_their_names_as_text(n_features):
    X, y = table(n_features)
    model = Model(rule="refined").fit(X, y)
    display = ReconstructionDisplay.from_estimator(model)
    display.figure_.canvas.draw()
    largest = X.columns[np.argsort(-abs(model.coef_))[:30]]
    assert {label.get_text() for label in display.ax_.get_yticklabels()} == set(largest)
    assert len(display.ax_.collections[0].get_segments()) == len(largest)


def test_names_in_a_study_stay_text():
    study = run_study(["shaw"], rules=["solit"], progress=False, n_draws=2)
    for name in "problem", "rule":
        study[name] = np.full(len(study[name]), "$1_$2")
    display = ConvergenceDisplay.from_study(study)
    display.figure_.canvas.draw()
    assert "$1_$2" in display.ax_.get_title()


@pytest.mark.parametrize("n_targets", [1, 2])
def test_coefficients_are_ready_for_a_data_frame(n_targets):
    X, y = table(4)
    model = Model().fit(X, y if n_targets == 1 else np.c_[y, -y])
    summary, expected = (
        reloaded(model).summary(),
        np.reshape([model.coef_, *model.coef_interval()], (3, -1)),
    )
    frame = pd.DataFrame(summary.coefficients)
    assert frame.feature.tolist() == list(X) * n_targets
    assert_allclose(frame[["estimate", "lower", "upper"]].T, expected)
    assert ("target" in frame) == (n_targets > 1)
    earlier = model.summary()
    model.fit(X, 2 * y)
    assert_allclose(earlier.coefficients["estimate"], expected[0])
    assert Model(T).fit(None, Y).summary().coefficients is None


def test_the_summary_gives_the_noises_lag_1_correlation():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1000, 5))
    y = X.sum(axis=1) + signal.lfilter([1], [1, -0.7], rng.standard_normal(1000))
    summary = Model(rule="refined", noise="auto").fit(X, y).summary()
    assert summary.noise.lag_1_correlation == pytest.approx(0.7, abs=0.07)
    assert f"{summary.noise.lag_1_correlation:.2f}" in repr(summary)


@pytest.mark.parametrize("upper", [np.inf, 0.5])
def test_the_nearest_point_within_bounds_against_scipy(upper):
    matrix, point = np.r_[T, 0.01 * np.eye(30)], np.random.default_rng(0).standard_normal(30)
    exact = optimize.lsq_linear(matrix, matrix @ point, (0, upper), "bvls", 1e-14).x
    assert_allclose(
        BoundsProjector(matrix, Bounds(np.array(0.0), np.array(upper)))(point), exact, atol=1e-6
    )
