"""Choose the regularization parameter from the data, with the SOLIT rule of Li and Werner."""

from ._version import __version__
from .estimators._deconvolve import deconvolve
from .estimators._reconstructor import SolitReconstructor
from .estimators._regressor import SolitRegularizedRegressor
from .estimators._search import OperatorSearch
from .estimators._smoother import SolitSmoother
from .exceptions import MisfitWarning, NarrowGridWarning, NoiseLevelWarning
from .filters import Filter
from .selection import Rule

__all__ = [
    "Filter",
    "MisfitWarning",
    "NarrowGridWarning",
    "NoiseLevelWarning",
    "OperatorSearch",
    "Rule",
    "SolitReconstructor",
    "SolitRegularizedRegressor",
    "SolitSmoother",
    "__version__",
    "deconvolve",
]
