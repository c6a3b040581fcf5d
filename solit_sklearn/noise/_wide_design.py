"""The noise of a design matrix that has at least as many columns as rows (not in the paper).

Such a matrix fits any y exactly, so no residual gives sigma.
"""

from dataclasses import replace

import numpy as np

from .._cache import Cache
from .._common import TINY, Array
from .._spectrum import Spectrum
from ._level import Noise
from ._signal_model import SignalModel

# Eigenvalues and sums of squares below this fraction of the largest are zero, even if the data were
# stored in single precision.
_NULL_FRACTION = 1e-10
# Without a gap of this factor above them, the matrix is ill-conditioned and not rank deficient.
_MIN_EIGENVALUE_GAP = 100.0


def remove_dependent_samples(spectrum: Spectrum) -> Spectrum:
    """Remove the dimensions in which both X and y are zero: they contain no noise.

    Centering X and y makes one such dimension, and centering within groups one for each group. If
    they are most of the data, y is noise-free instead, and they are kept.
    """
    is_null = spectrum.nodes < _NULL_FRACTION * spectrum.top
    null_dof = spectrum.residual_dof + spectrum.counts @ is_null
    null_squares = spectrum.residual + spectrum.energy @ is_null
    is_dependent = (null_squares < _NULL_FRACTION * spectrum.total) & (null_dof > 0)
    is_dependent &= 2 * null_dof <= spectrum.n_samples
    if not is_dependent.any():
        return spectrum
    if spectrum.nodes[~is_null][-1] < _MIN_EIGENVALUE_GAP * spectrum.nodes[is_null].max(initial=0):
        return spectrum
    return replace(
        spectrum,
        nodes=spectrum.nodes[~is_null],
        counts=spectrum.counts[~is_null],
        energy=spectrum.energy[:, ~is_null],
        norms=None if spectrum.norms is None else spectrum.norms[~is_null],
        residual=null_squares * ~is_dependent,
        residual_dof=null_dof * ~is_dependent,
    )


def replace_zero_sigma(noise: Noise, spectrum: Spectrum, cache: Cache) -> Noise:
    """Use the posterior's estimate wherever sigma is not identifiable and was set to zero."""
    if not len(targets := np.flatnonzero(noise.is_taken_for_zero)):
        return noise
    sigma = noise.sigma.copy()
    sigma[targets] = SignalModel.of(spectrum, cache).compute_posterior_sigma(spectrum.take(targets))
    return Noise(sigma, noise.unidentifiable)


def estimate_squared_bias(spectrum: Spectrum, alphas: Array, sigma: Array) -> Array:
    """Each target's mean squared bias in predicting a new sample of unit weight.

    With H the hat matrix of ridge regression at each target's alpha, generalized cross-validation
    estimates the squared prediction error as ``n * RSS / tr(I - H)**2``. The noise's part of RSS
    is ``sigma**2 * tr((I - H)**2)``, and the rest is bias.
    """
    residual_factors = alphas[:, None] / (spectrum.nodes + alphas[:, None])
    residual_dof = spectrum.residual_dof
    squares = np.vecdot(spectrum.energy, residual_factors**2)
    squares += spectrum.residual * (residual_dof > 0)
    noise_squares = sigma**2 * (residual_factors**2 @ spectrum.counts + residual_dof)
    trace = residual_factors @ spectrum.counts + residual_dof
    return spectrum.n_samples * np.maximum(squares - noise_squares, 0) / (trace**2 + TINY)
