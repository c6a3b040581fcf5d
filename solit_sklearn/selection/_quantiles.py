"""Upper quantiles of a weighted sum of chi-square variables."""

import numpy as np
from scipy import special

from .._common import Array

# exp(-x) underflows beyond this.
_LARGEST_X = 700.0


def quadratic_form_quantile(c1: float, c2: Array, c3: Array, x: Array) -> Array:
    """The upper ``exp(-x)`` quantile of ``sum(w * chi2_1)``, from ``c_k = sum(w**k) > 0``.

    This is the approximation of Liu, Tang and Zhang (2009) that the paper uses. Its non-central
    branch needs ``c3**2 > c2 * c4``, which the Cauchy-Schwarz inequality rules out here.
    """
    scale = c3 / c2
    dof = c2 / scale**2
    # Past the underflow the tail is exponential, and the quantile grows by 2 per unit of x.
    chi2 = special.chdtri(dof, np.exp(-np.minimum(x, _LARGEST_X)))
    chi2 = chi2 + 2 * np.maximum(x - _LARGEST_X, 0)
    return np.maximum(c1 + scale * (chi2 - dof), 0.0)
