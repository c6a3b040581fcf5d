"""The other rules, against brute force with explicit matrices."""

import numpy as np
import pytest
from helpers import FILTERS, RULES, ill_posed, relative
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_diabetes, load_digits
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from solit_sklearn import Rule, SolitRegularizedRegressor
from solit_sklearn.experiments import make_problem
from solit_sklearn.selection import Discrepancy, Lepskii, NoiseLevel, _registry

T, y, truth, sigma = ill_posed(50, 30, 1e5)


def brute_force(rule):
    model = SolitRegularizedRegressor(T, rule=rule, sigma=sigma).fit(None, y)
    zeros = np.zeros((30, 50))
    inverses = np.array(
        [
            np.linalg.lstsq(np.r_[T, np.sqrt(a) * np.eye(30)], np.r_[np.eye(50), zeros])[0]
            for a in model.alphas_
        ]
    )
    return model, inverses, np.linalg.norm(inverses @ y @ T.T - y, axis=1)


def test_gcv():
    model, inverses, residuals = brute_force("gcv")
    assert model.best_index_ == (residuals / (50 - np.einsum("mij,ji->m", inverses, T))).argmin()


def test_discrepancy():
    model, _, residuals = brute_force(Discrepancy(tau=1.2))
    assert model.best_index_ == np.flatnonzero(residuals <= 1.2 * sigma * np.sqrt(50))[0]


@pytest.mark.parametrize("kappa", [0.5, 1.0, 3.0])
def test_lepskii(kappa):
    model, inverses, _ = brute_force(Lepskii(kappa))
    estimates, bounds = inverses @ y, 4 * kappa * sigma * np.linalg.norm(inverses, axis=(1, 2))
    close = [
        (np.linalg.norm(estimates[m:] - estimates[m], axis=1) <= bounds[m:]).all()
        for m in range(len(bounds))
    ]
    assert model.best_index_ == close.index(True)


def test_quasi_optimality():
    model, inverses, _ = brute_force("quasi_optimality")
    inside = np.flatnonzero((model.alphas_ <= 1.001) & (model.alphas_ >= 0.999e-10))
    steps = np.linalg.norm(np.diff((inverses @ y)[inside], axis=0), axis=1)
    assert model.best_index_ == inside[steps.argmin()]


def test_lcurve():
    model, inverses, residuals = brute_force("lcurve")
    inside = np.flatnonzero((model.alphas_ <= 1) & (model.alphas_ >= 1e-10))
    dx, dy = (
        np.gradient(np.log(v[inside])) for v in (residuals, np.linalg.norm(inverses @ y, axis=1))
    )
    curvature = (np.gradient(dx) * dy - dx * np.gradient(dy)) / np.hypot(dx, dy) ** 3
    assert abs(model.best_index_ - inside[curvature.argmax()]) <= 2


def test_noise_level():
    assert brute_force(NoiseLevel(constant=2.0))[0].alpha_ == pytest.approx(2 * sigma, rel=0.11)
    assert brute_force("noise_level")[0].alpha_ == pytest.approx(
        sigma / np.linalg.norm(y), rel=0.11
    )


class Own(Rule):
    def __init__(self, function):
        self.function = function

    def select(self, path):
        return self.function(path)


def test_own_rule_sees_the_true_path():
    seen = []
    model, inverses, residuals = brute_force(Own(lambda path: seen.append(path) or [40]))
    (path,) = seen
    assert model.alpha_ == path.alphas[40]
    assert relative(path.residual_norms, residuals) < 1e-8
    assert relative(path.solution_norms, np.linalg.norm(inverses @ y, axis=1)) < 1e-8
    assert relative(path.degrees_of_freedom, np.einsum("mij,ji->m", inverses, T)) < 1e-8


@pytest.mark.parametrize("answer", [0.5, [-1], [10**6], [1, 2]])
def test_own_rule_must_return_indices(answer):
    with pytest.raises(ValueError, match="select must return"):
        SolitRegularizedRegressor(rule=Own(lambda path: answer)).fit(T, y)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("filter", FILTERS)
def test_every_rule_is_free_of_units_and_survives_degenerate_data(rule, filter):
    model = SolitRegularizedRegressor(filter=filter, rule=rule)
    plain = model.fit(T, y).coef_
    assert relative(model.fit(1e9 * T, 1e-7 * y).coef_ * 1e16, plain) < 1e-6
    assert not model.fit(T, np.ones(50)).coef_.any()
    assert not model.fit(0 * T, y).coef_.any()
    assert np.isfinite(model.fit(T[:, :1], y).coef_).all()


@given(st.integers(0, 1000), st.floats(-4, -1))
def test_refined_stays_within_a_factor_of_solits_variance(seed, log_noise):
    X, data, *_ = ill_posed(noise=10**log_noise, seed=seed, condition=1e8)
    solit, refined = (SolitRegularizedRegressor(rule=r).fit(X, data) for r in ("solit", "refined"))
    growth = refined.variances_[refined.best_index_] / solit.variances_[solit.best_index_]
    assert 0.85 < growth < 75


def test_refined_reaches_least_squares_on_noise_free_data():
    X = np.random.default_rng(0).standard_normal((60, 5))
    assert (
        relative(SolitRegularizedRegressor(rule="refined").fit(X, X[:, 0]).coef_, np.eye(5)[0])
        < 1e-10
    )


@pytest.mark.parametrize(
    ("load", "degree"), [(load_diabetes, 1), (load_diabetes, 3), (load_digits, 1)]
)
def test_refined_predicts_as_well_as_ridgecv(load, degree):
    X, target = load(return_X_y=True)
    X = StandardScaler().fit_transform(PolynomialFeatures(degree).fit_transform(X))
    ours, theirs = (
        cross_val_score(model, X, target, cv=KFold(5, shuffle=True, random_state=0)).mean()
        for model in (SolitRegularizedRegressor(rule="refined"), RidgeCV(np.logspace(-3, 5, 33)))
    )
    assert ours > theirs - 0.01


def test_grid_search_over_rules():
    grid = [{"rule": RULES}, {"rule": ["lepskii"], "rule__kappa": [0.5, 2]}]
    search = GridSearchCV(SolitRegularizedRegressor(), grid, error_score="raise")
    assert search.fit(*ill_posed(200, 30)[:2]).cv_results_["mean_test_score"].min() > 0.99


def test_refined_bounds_the_coefficients_under_the_prediction_loss():
    X = ill_posed(100, 100, 1e12)[0]
    noise = np.random.default_rng(0).standard_normal((100, 300))
    model = SolitRegularizedRegressor(X, rule="refined", loss="prediction").fit(None, noise)
    assert np.median(np.linalg.norm(model.coef_, axis=1)) < 2
    assert np.linalg.norm(model.coef_, axis=1).max() < 1e4


def test_a_user_could_write_the_built_in_rules():
    class PublicOnly:
        def __init__(self, path):
            self.path = path

        def __getattr__(self, name):
            assert not name.startswith("_")
            return getattr(self.path, name)

    refined = _registry.RULES["refined"]()
    own = SolitRegularizedRegressor(T, rule=Own(lambda path: refined.select(PublicOnly(path))))
    expected = SolitRegularizedRegressor(T, rule="refined").fit(None, y)
    assert own.fit(None, y).alpha_ == expected.alpha_


@pytest.mark.parametrize("rule", ["quasi_optimality", "lcurve"])
@pytest.mark.parametrize("n", [128, 256])
def test_a_nearly_empty_column_does_not_lure_rules_that_search_the_spectrum(rule, n):
    # Heat has had no time to leave the last cell, whose column is almost zero.
    problem = make_problem("inverse_heat", n=n)
    y = problem.data + 0.01 * problem.data.std() * np.random.default_rng(0).standard_normal(n)
    model = SolitRegularizedRegressor(problem.operator, rule=rule).fit(None, y)
    assert np.linalg.norm(model.coef_ - problem.truth) < 0.5 * np.linalg.norm(problem.truth)
