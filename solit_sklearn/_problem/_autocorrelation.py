"""Stationary autocorrelated noise and its whitening filter.

The DCT approximately diagonalizes a stationary covariance, so no matrix is formed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from .._common import Array, Matrix
from ..operators._difference import difference

AUTOREGRESSIVE = "autoregressive"
LOW_PASS = "low_pass"
# Midpoint quadrature nodes on [0, pi], for normalizing a power spectrum.
_QUADRATURE_ANGLES = (np.arange(512) + 0.5) * np.pi / 512


class Autocorrelation(NamedTuple):
    """Noise of unit variance on a grid of samples, with the same correlation along each axis."""

    #: AUTOREGRESSIVE: the correlation at a lag is ``exp(-lag / length)``. LOW_PASS: white noise
    #: convolved with a Gaussian of standard deviation `length`.
    kind: str
    length: float
    #: The fraction of the variance that is white noise.
    white_fraction: float
    shape: tuple[int, ...]

    def compute_variances(self, angles: Sequence[Array]) -> Array:
        """Return the power spectrum at `angles`, one array of angular frequencies per axis."""
        product = np.ones(1)
        for angle, size in zip(angles, self.shape, strict=True):
            product = product * (self._compute_axis_spectrum(angle) if size > 1 else 1)
        return (1 - self.white_fraction) * product + self.white_fraction

    def _compute_axis_spectrum(self, angles: Array) -> Array:
        if self.kind == AUTOREGRESSIVE:
            ar_coefficient = np.exp(-1 / self.length)
            return (1 - ar_coefficient**2) / (
                1 - 2 * ar_coefficient * np.cos(angles) + ar_coefficient**2
            )

        def compute_power(angles: Array) -> Array:  # includes the first alias
            folded = np.arccos(np.cos(angles))
            frequencies = self.length * np.array([folded, 2 * np.pi - folded])
            return np.exp(-(frequencies**2) / 2).sum(axis=0) ** 2

        return compute_power(angles) / compute_power(_QUADRATURE_ANGLES).mean()


class Decorrelation:
    """The whitening filter for `autocorrelation`. `sample_mask` is False at missing samples."""

    def __init__(self, autocorrelation: Autocorrelation, sample_mask: Array) -> None:
        self._shape = autocorrelation.shape
        self._sample_mask = sample_mask[:, None]
        angles = np.ix_(*(np.pi * np.arange(size) / size for size in autocorrelation.shape))
        self._gains = autocorrelation.compute_variances(angles)[..., None] ** -0.5
        self._imputation = (
            None
            if sample_mask.all()
            else build_imputation_matrix(sample_mask, autocorrelation.shape)
        )

    def apply(self, columns: Array, adjoint: bool = False) -> Array:
        if self._imputation is None:
            return self._apply_gains(columns)
        if adjoint:
            return self._imputation.T @ self._apply_gains(self._sample_mask * columns)
        return self._sample_mask * self._apply_gains(self._imputation @ columns)

    def apply_inverse(self, columns: Array) -> Array:
        """Apply the inverse filter, which gives white `columns` the autocorrelation."""
        return self._apply_gains(columns, 1 / self._gains)

    def _apply_gains(self, columns: Array, gains: Array | None = None) -> Array:
        axes = tuple(range(len(self._shape)))
        modes = fft.dctn(columns.reshape(*self._shape, -1), axes=axes, norm="ortho")
        modes *= self._gains if gains is None else gains
        return fft.idctn(modes, axes=axes, norm="ortho", overwrite_x=True).reshape(columns.shape)


def build_imputation_matrix(sample_mask: Array, shape: tuple[int, ...]) -> Matrix:
    """Return the matrix that imputes each missing sample by the mean of its observed neighbors.

    Imputing 0 would add a discontinuity to smooth noise, which the whitening filter amplifies.
    """
    incidence = abs(difference(shape))
    selection = sparse.diags_array(1.0 * sample_mask)
    adjacency = sparse.diags_array(1.0 * ~sample_mask) @ incidence.T @ incidence @ selection
    return selection + sparse.diags_array(1 / np.maximum(adjacency.sum(axis=1), 1)) @ adjacency
