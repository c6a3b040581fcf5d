"""Plots in scikit-learn's Display convention. They need the ``plot`` extra."""

from ._convergence import ConvergenceDisplay
from ._picard import PicardDisplay
from ._reconstruction import ReconstructionDisplay
from ._residuals import ResidualDisplay
from ._selection import SelectionDisplay

__all__ = [
    "ConvergenceDisplay",
    "PicardDisplay",
    "ReconstructionDisplay",
    "ResidualDisplay",
    "SelectionDisplay",
]
