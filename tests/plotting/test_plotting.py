import pickle
import subprocess
import sys

import numpy as np
import pytest
from helpers import ill_posed
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.datasets import load_diabetes
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn.operators import Convolution, IntegralKernel, difference
from solit_sklearn.plotting import (
    ConvergenceDisplay,
    PicardDisplay,
    ReconstructionDisplay,
    SelectionDisplay,
)

X, y, truth, _ = ill_posed(60, 40)
DISPLAYS = [SelectionDisplay, PicardDisplay, ReconstructionDisplay]


@pytest.mark.filterwarnings("ignore:With positive=True")  # this truth has both signs
@pytest.mark.parametrize(
    "params",
    [
        {},
        {"solver": "krylov"},
        {"noise": "bootstrap", "rule": "refined"},
        {"positive": True, "penalty": difference(40)},
        {"positive": True, "penalty": "auto", "rule": "refined"},
        {"alpha_per_target": False, "rule": "lcurve"},
        {"candidates": [0.01]},
        {"operator": 1j * X},
    ],
)
def test_draws_labelled_on_the_given_axes(params):
    model = SolitRegularizedRegressor(**{"operator": X, **params}).fit(None, np.c_[y, 2 * y])
    for source in (model, pickle.loads(pickle.dumps(model))):
        figure, axes = pyplot.subplots(len(DISPLAYS))
        for display, ax in zip(DISPLAYS, axes, strict=True):
            shown = display.from_estimator(source, target=1, ax=ax)
            assert (shown.ax_, shown.figure_) == (ax, figure)
            assert all([ax.get_xlabel(), ax.get_ylabel(), ax.get_title(), ax.lines])
    if not params or "candidates" in params:  # rendering is slow, and alike for the rest
        figure.canvas.draw()


def test_selection_shows_solits_test_whatever_the_rule():
    model = SolitRegularizedRegressor().fit(X, y)
    expected = (model.distances_ / (model.thresholds_ + 1e-300)).max(axis=1)
    for rule in ("solit", "refined"):
        shown = SelectionDisplay.from_estimator(model.set_params(rule=rule).fit(X, y))
        assert_allclose(shown.ratios, expected)
        assert shown.alpha == model.alpha_


def test_picard_shows_the_svd():
    shown = PicardDisplay.from_estimator(SolitRegularizedRegressor(X).fit(None, y))
    left, singular, _ = np.linalg.svd(X, full_matrices=False)
    assert_allclose(shown.singular_values, singular)
    assert_allclose(shown.coefficients, abs(y @ left))


def test_image_beside_its_data():
    image = np.random.default_rng(0).random((8, 9))
    model = SolitRegularizedRegressor(Convolution(np.ones((3, 3)), (8, 9)), sigma=0.3)
    left, right = ReconstructionDisplay.from_estimator(model.fit(None, image.ravel())).ax_
    assert_allclose(left.images[0].get_array(), image)
    assert_allclose(right.images[0].get_array(), model.solution_)


def test_finds_the_regressor_in_a_search():
    search = GridSearchCV(make_pipeline(SolitRegularizedRegressor()), {}).fit(X, y)
    assert_allclose(
        ReconstructionDisplay.from_estimator(search).std, search.best_estimator_[-1].coef_std_
    )


def test_convergence_from_an_estimator():
    shown = ConvergenceDisplay.from_estimator(SolitRegularizedRegressor(), "deriv2", n_draws=10)
    assert_allclose(shown.lines_[0].get_ydata(), shown.study["mse"][::-1])


@pytest.mark.parametrize("display", DISPLAYS)
def test_bad_input(display):
    with pytest.raises(NotFittedError):
        display.from_estimator(SolitRegularizedRegressor())
    with pytest.raises(TypeError, match="got Ridge"):
        display.from_estimator(Ridge())
    with pytest.raises(ValueError, match="has 1 targets"):
        display.from_estimator(SolitRegularizedRegressor().fit(X, y), target=1)


@pytest.mark.slow
def test_without_the_extras():
    script = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "dask", "PIL"]))
from solit_sklearn import SolitRegularizedRegressor, experiments, plotting
model = SolitRegularizedRegressor(sigma=1).fit([[0], [1], [2]], [0, 1, 2])
plotting.SelectionDisplay.from_estimator(model)
"""
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False
    )
    assert "ImportError: Plotting needs Matplotlib" in result.stderr
    assert "solit-sklearn[plot]" in result.stderr


def test_selection_explains_a_choice_of_least_squares():
    table = np.random.default_rng(0).standard_normal((50, 3))
    shown = SelectionDisplay.from_estimator(SolitRegularizedRegressor().fit(table, table[:, 0]))
    assert any("the last" in text.get_text() for text in shown.ax_.get_legend().get_texts())


def test_log_spaced_grid_gets_a_log_axis():
    model = SolitRegularizedRegressor(X).fit(None, y)
    for grid, scale in [(np.geomspace(1, 1e4, 40), "log"), (np.linspace(1, 2, 40), "linear")]:
        assert ReconstructionDisplay.from_estimator(model, grid=grid).ax_.get_xscale() == scale


@pytest.mark.parametrize("rule", ["gcv", "quasi_optimality", "refined"])
@pytest.mark.parametrize("is_table", [False, True])
def test_the_choice_is_the_least_of_the_curve_that_is_drawn(rule, is_table):
    model = SolitRegularizedRegressor(None if is_table else X, rule=rule)
    shown = SelectionDisplay.from_estimator(model.fit(X if is_table else None, y))
    alphas, values = shown.line_.get_data()
    assert alphas[values.argmin()] == model.alpha_


def test_the_gcv_score_and_the_l_curve_are_the_textbook_ones():
    def ridge(alpha):
        return np.linalg.solve(X.T @ X + alpha * np.eye(40), X.T)

    shown = SelectionDisplay.from_estimator(SolitRegularizedRegressor(X, rule="gcv").fit(None, y))
    rest = np.eye(60) - X @ ridge(shown.curve.alphas[30])
    assert_allclose(shown.line_.get_ydata()[30], 60 * np.sum((rest @ y) ** 2) / rest.trace() ** 2)

    model = SolitRegularizedRegressor(X, rule="lcurve").fit(None, y)
    coef = ridge(model.alphas_[30]) @ y
    point = SelectionDisplay.from_estimator(model).line_.get_xydata()[30]
    assert_allclose(point, [np.linalg.norm(X @ coef - y), np.linalg.norm(coef)])


def test_a_kernel_in_the_pipeline_gives_the_positions():
    kernel = IntegralKernel(lambda s, t: np.exp(-s * t), np.linspace(2, 3, 20))
    model = make_pipeline(kernel, SolitRegularizedRegressor(sigma=1)).fit(np.arange(60) / 60, y)
    assert_allclose(
        ReconstructionDisplay.from_estimator(model).ax_.lines[0].get_xdata(), kernel.grid
    )


def test_the_band_is_the_interval():
    model = SolitRegularizedRegressor(X, penalty="auto").fit(None, np.c_[y, 2 * y])
    shown = ReconstructionDisplay.from_estimator(model, target=1)
    assert_allclose(shown.interval, np.array(model.coef_interval())[:, 1], atol=1e-6)
    heights = shown.ax_.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (shown.interval.min(), shown.interval.max())


@pytest.mark.parametrize("steps", [[], [StandardScaler()]])
def test_a_table_shows_its_feature_names(steps):
    table, target = load_diabetes(return_X_y=True, as_frame=True)
    model = make_pipeline(*steps, SolitRegularizedRegressor(rule="refined")).fit(table, target)
    labels = ReconstructionDisplay.from_estimator(model).ax_.get_yticklabels()
    assert [label.get_text() for label in labels] == list(table.columns)
