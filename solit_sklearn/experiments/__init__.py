"""Test problems and Monte Carlo studies."""

from ._misfit import MISFITS, make_misfit
from ._paper import PaperComparison, reproduce_paper
from ._problems import DETAILED_PROBLEMS, PROBLEMS, SHARP_PROBLEMS, Problem, make_problem
from ._study import convergence_rates, run_study

__all__ = [
    "DETAILED_PROBLEMS",
    "MISFITS",
    "PROBLEMS",
    "SHARP_PROBLEMS",
    "PaperComparison",
    "Problem",
    "convergence_rates",
    "make_misfit",
    "make_problem",
    "reproduce_paper",
    "run_study",
]
