import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import relative
from scipy import special

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn.experiments import (
    PROBLEMS,
    convergence_rates,
    make_problem,
    reproduce_paper,
    run_study,
)


@pytest.mark.parametrize("name", PROBLEMS[:3])
def test_analytic_data_are_the_limit_of_the_discretization(name):
    coarse, fine = (make_problem(name, n) for n in (128, 512))
    gaps = [relative(p.operator @ p.truth, p.data) for p in (coarse, fine)]
    assert 0 < gaps[1] < gaps[0] / 10 < 1e-3


@pytest.mark.parametrize(
    ("name", "start", "stop", "exact"),
    [
        ("baart", 0, np.pi / 2, lambda s: 2 * np.sinh(s) / s),
        ("foxgood", 0, 1, lambda s: ((1 + s**2) ** 1.5 - s**3) / 3),
        ("deriv2", 0, 1, lambda s: (s**3 - s) / 6),
        ("inverse_laplace", 5 / 512, 10 + 5 / 512, lambda s: 1 / (s + 0.5)),
        (
            "phillips",
            -6,
            6,
            lambda s: (
                (6 - abs(s)) * (1 + np.cos(np.pi * s / 3) / 2)
                + 9 / (2 * np.pi) * np.sin(np.pi * abs(s) / 3)
            ),
        ),
    ],
)
def test_classic_data_match_their_closed_forms(name, start, stop, exact):
    s = start + (stop - start) * (np.arange(512) + 0.5) / 512
    assert relative(make_problem(name).data, exact(s)) < 1e-4


def test_volterra_kernels_integrate_a_constant():
    s = np.arange(1, 513) / 512
    assert relative(make_problem("abel").operator.sum(axis=1), 2 * np.sqrt(s)) < 1e-12
    heat = make_problem("inverse_heat").operator.sum(axis=1)
    assert relative(heat, special.erfc(0.5 / np.sqrt(s))) < 1e-4


def test_study_equals_a_loop_over_the_estimator():
    problem = make_problem("phillips", 64)
    study = run_study(problem, "showalter", ["refined"], [0.01], n_draws=20, progress=False)
    row = pd.DataFrame(study).iloc[0]
    model = SolitRegularizedRegressor(problem.operator, "showalter", rule="refined")
    errors = [
        np.sum((model.fit(None, problem.data + row.sigma * noise).coef_ - problem.truth) ** 2)
        for noise in np.random.RandomState(0).standard_normal((20, 64))
    ]
    assert row.mse == pytest.approx(np.mean(errors), rel=1e-8)
    assert row.best_mse <= row.mse


def test_the_papers_figures():
    comparison = reproduce_paper(n_draws=300, progress=False)
    curves = pd.DataFrame(comparison.agreement())
    gap = abs(curves.geometric_mean - 1)
    smooth, solit = curves["filter"] != "cutoff", curves.curve == "solit"
    assert (gap[smooth & (curves.curve != "lepskii")] < 0.1).all()
    assert (gap[solit | (curves.curve == "lepskii")] < 0.25).all()
    assert (curves["share_within_1.5"][smooth & solit] >= 0.95).all()
    assert (smooth & solit).any()


def test_rate_and_oracle_inequality():
    study = run_study(
        PROBLEMS[:3],
        ["tikhonov", "showalter", "cutoff"],
        noise_levels=2.0 ** np.arange(-20, 0, 2),
        relative=False,
        known_sigma=True,
        candidates="paper",
        progress=False,
    )
    assert (study["mse"] <= study["oracle_bound"]).all()
    rates = convergence_rates(pd.DataFrame(study))
    smooth = (rates["problem"] == "antiderivative") & (rates["filter"] != "cutoff")
    assert rates["rate"][smooth] == pytest.approx([0.75, 0.75], abs=0.1)


@pytest.mark.slow
def test_accuracy_with_sigma_unknown():
    problems = [make_problem(name, 256) for name in PROBLEMS]
    study = pd.DataFrame(
        run_study(problems, rules=["solit", "refined"], n_draws=60, progress=False)
    )
    solit, refined = (study.ratio[study.rule == rule] for rule in ("solit", "refined"))
    assert np.exp(np.log(solit).mean()) <= 2.3
    assert np.exp(np.log(refined).mean()) <= 1.25
    assert refined.max() <= 5
    assert (abs(study.sigma_ratio - 1) < 0.1).all()


def test_unknown_problem_lists_the_known():
    with pytest.raises(ValueError, match="'shaw', 'baart'"):
        make_problem("shaww")


@pytest.mark.slow
def test_run_study_without_progress_leaves_the_process_state_unchanged():
    script = """
import multiprocessing, threading
from solit_sklearn.experiments import run_study
run_study("shaw", noise_levels=0.01, n_draws=3, progress=False)
assert multiprocessing.get_start_method(allow_none=True) is None
assert threading.enumerate() == [threading.main_thread()]
"""
    subprocess.run([sys.executable, "-c", script], check=True)
