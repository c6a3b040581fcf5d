"""Estimators of sigma that need only the spectrum. `_level.py` says how they are combined."""

from dataclasses import replace

import numpy as np
from scipy import special

from .._common import Array
from .._evidence import Evidence
from .._spectrum import GRAM_FLOOR, Spectrum

# A residual with this many dimensions gives sigma to about 15%, which is enough for the choice.
_ENOUGH_DIMENSIONS = 20
# The chance that pure noise fails one of the tests for a flat spectrum.
_FALSE_ALARM_PROBABILITY = 1e-6
# The chance that one tail's bound lies above the true sigma.
_BOUND_CONFIDENCE = 0.999


def from_residual(spectrum: Spectrum) -> tuple[Array, Array]:
    """The residual's root mean square, and for which targets it can be relied on.

    Directions that T all but annihilates join the residual if they look like noise. A Gram
    matrix cannot tell the two apart, so this also gives every solver the same sigma.
    """
    deep = spectrum.nodes < GRAM_FLOOR * spectrum.top
    residual = spectrum.residual
    dof = spectrum.residual_dof
    n_deep = spectrum.counts @ deep
    # The more dimensions a model could use besides, the more the residual needs: a third of all.
    needed = np.maximum(_ENOUGH_DIMENSIONS, spectrum.n_samples / 3)
    if n_deep > 0 and (dof + n_deep >= needed).any():
        pooled = _looks_flat(spectrum, deep) if spectrum.floor == 0 else True
        residual = residual + pooled * (spectrum.energy @ deep)
        dof = dof + pooled * n_deep
    enough = (dof >= needed) | (len(spectrum.nodes) == 0)
    # An unfinished Krylov run leaves signal in its residual.
    enough &= spectrum.floor <= GRAM_FLOOR * spectrum.top
    return np.sqrt(np.maximum(residual, 0) / np.maximum(dof, 1)), enough


def _looks_flat(spectrum: Spectrum, deep: Array) -> Array:
    """F-tests, split at each decade, that the `deep` nodes hold no more than what lies below."""
    decade = np.floor(np.log10(spectrum.nodes / spectrum.top))
    splits = np.unique(decade[deep])
    above = (deep[:, None] & (decade[:, None] >= splits)).astype(float)
    below = deep[:, None] - above
    n_above = spectrum.counts @ above
    n_below = spectrum.counts @ below + spectrum.residual_dof[:, None]
    mean_above = spectrum.energy @ above / np.maximum(n_above, 1)
    mean_below = (spectrum.energy @ below + spectrum.residual[:, None]) / np.maximum(n_below, 1)
    # Quantiles are slow, and most targets have the same degrees of freedom.
    sizes, inverse = np.unique(spectrum.residual_dof, return_inverse=True)
    dofs = np.maximum(spectrum.counts @ below + sizes[:, None], 1)
    limit = special.fdtri(np.maximum(n_above, 1), dofs, 1 - _FALSE_ALARM_PROBABILITY)[inverse]
    return ((mean_above <= limit * mean_below) | (n_below < 1)).all(axis=1)


def upper_bound(spectrum: Spectrum) -> Array:
    """A bound on sigma that needs no model: signal only adds to the weakest coefficients.

    Each tail of the spectrum gives a mean square, and with it a confidence bound; the least counts.
    """
    # A Krylov solver's quadrature is accurate only for smooth functions of the eigenvalue, so a
    # tail fades in over a decade. Below 1e-10 of the top, the solvers no longer agree.
    edges = spectrum.top * np.logspace(0, -10, 21)
    edges = edges[edges >= 4 * spectrum.floor]
    residual_factors = edges / (spectrum.nodes[:, None] + edges)
    tails = np.square(np.square(residual_factors))
    if spectrum.floor > GRAM_FLOOR * spectrum.top and spectrum.residual_dof.min() > 0:
        # A Krylov run's own residual is a sharper tail still: signal can only have enlarged it.
        tails = np.c_[tails, np.zeros(len(tails))]
    outside = spectrum.residual_dof[:, None]
    size = spectrum.counts @ tails + outside
    # Without dimensions of its own, the residual is rounding, which tiny weights must not meet.
    residual = spectrum.residual[:, None] * (outside > 0)
    variance = np.maximum(spectrum.energy @ tails + residual, 0) / size
    # Satterthwaite's degrees of freedom for a weighted sum of squares.
    dof = np.maximum((size**2 / (spectrum.counts @ tails**2 + outside)).min(axis=0), 1)
    lowest = special.chdtri(dof, _BOUND_CONFIDENCE) / dof
    return np.sqrt((variance / lowest).min(axis=1, initial=np.inf))


def weak_part_falls(spectrum: Spectrum) -> Array:
    """Whether the weaker three quarters of the data are likelier a white signal than noise."""
    weak = spectrum.beyond(
        int(np.searchsorted(spectrum.counts.cumsum(), spectrum.counts.sum() / 4))
    )
    signal = weak.nodes / weak.nodes[-1] - 1
    deviance = Evidence(np.outer([1, 0], signal), weak.counts).deviance(
        replace(weak, residual=0 * weak.residual, residual_dof=0 * weak.residual)
    )
    return deviance[:, 0] < deviance[:, 1]
