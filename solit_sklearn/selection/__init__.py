"""Rules for choosing alpha. They see a spectrum and a filter, never a solver."""

from ._classical import Discrepancy
from ._path import RegularizationPath
from ._rules import Lepskii, NoiseLevel, Rule

__all__ = ["Discrepancy", "Lepskii", "NoiseLevel", "RegularizationPath", "Rule"]
