"""``noise="bootstrap"``: the wild bootstrap's noise, a residual times a standard normal."""

import numpy as np

from .._common import TINY, squared_magnitude
from .._linalg._base import SpectralDecomposition
from .._problem._linear_problem import LinearProblem
from ..linear._choice import Chooser
from ._base import Heteroscedastic, Variances, pilot_residuals

# A sample that the pilot fits this closely, beside the loosest one, shows nothing of its noise.
_LEAST_RESIDUAL_SHARE = 1e-12


class Bootstrap(Heteroscedastic):
    """A variance is a Tikhonov pilot's squared residual, over what unit noise would leave there."""

    name = "bootstrap"
    reads_residuals = True
    allows = frozenset({"position", "value"})

    def variances(
        self, problem: LinearProblem, decomposition: SpectralDecomposition, chooser: Chooser
    ) -> Variances:
        residual, expected, white = pilot_residuals(problem, decomposition, chooser)
        least = _LEAST_RESIDUAL_SHARE * expected.max(axis=1, keepdims=True)
        usable = problem.sample_mask & (expected > least)
        variances = np.zeros(residual.shape)
        np.divide(squared_magnitude(residual), expected, out=variances, where=usable)
        # Residuals hold some signal too, which the estimate of sigma has allowed for.
        mean = np.maximum(variances.sum(axis=1) / problem.sample_mask.sum(), TINY)
        variances *= np.minimum(white.sigma**2 / mean, 1.0)[:, None]
        # The fourth moment of a normal variable is three times its squared variance.
        return Variances(variances, variances**2 / 3, white.unidentifiable)
