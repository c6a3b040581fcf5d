"""The modes of a convolution's data, as if it had no edges, gaps or weights. No solve runs."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..._common import Array, taper
from ..._problem._linear_problem import LinearProblem
from ...operators._convolution import kernel_of
from .._base import SpectralDecomposition
from ..transform._bases import FourierBasis, is_diagonalizable, make_harmonic_basis
from ..transform._diagonal import DiagonalFactorization

# A sample whose weight is below this fraction of the median weight counts as missing. Without that,
# 1% of samples with tiny weights raised the error up to eightfold.
_MIN_RELATIVE_WEIGHT = 0.01


def decompose_by_periodogram(problem: LinearProblem) -> SpectralDecomposition:
    """Interpolate the gaps, taper the data to their mean at any edges, and transform them."""
    operator = problem.forward.operator
    weights = problem.whitening.weights
    shape = operator.output_shape
    data = problem.data
    scale = 1.0
    if weights is not None:
        # Undo the whitening, and rescale so that the mean noise variance is unchanged.
        is_observed = weights > _MIN_RELATIVE_WEIGHT * np.median(weights[problem.sample_mask])
        scale = np.mean(1 / weights[is_observed]) ** -0.5
        samples = scale * data / np.sqrt(np.where(is_observed, weights, 1))
        data = interpolate_gaps(samples, is_observed, shape)
    if is_diagonalizable(operator):
        basis = make_harmonic_basis(operator)
    else:
        basis = FourierBasis(shape, kernel_of(operator).fourier_transfer(shape))
        window = taper(shape).ravel()
        mean = (data @ window / window.sum())[:, None]
        data = mean + (data - mean) * window
    basis.whiten(problem.whitening.autocorrelation)
    basis.transfer *= scale
    if problem.whitening.intercept:
        basis.transfer.flat[0] = 0
    dof = np.full(len(data), data.shape[1])
    return replace(DiagonalFactorization(basis).decompose(data, dof), is_approximate=True)


def interpolate_gaps(data: Array, is_observed: Array, shape: tuple[int, ...]) -> Array:
    """Fill the missing samples of each row: linearly in a series, else from the nearest sample."""
    if is_observed.all():
        return data
    if len(shape) == 1:
        indices = np.flatnonzero(is_observed)
        return np.array([np.interp(np.arange(len(row)), indices, row[indices]) for row in data])
    nearest = ndimage.distance_transform_edt(
        ~is_observed.reshape(shape), return_distances=False, return_indices=True
    )
    return data[:, np.ravel_multi_index(tuple(nearest), shape).ravel()]
