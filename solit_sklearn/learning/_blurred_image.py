"""What ``penalty="adaptive"`` reads from a blurred image itself (not in the paper)."""

import numpy as np
from scipy import ndimage

from .._common import TINY, Array
from .._problem._unknowns import UnknownsGrid
from ..linear._estimate import Estimate
from ..operators._convolution import Convolution, kernel_of

# A measured kernel's error is this share of the data's standard deviation within its reach. That is
# fixed, since a fit absorbs most of the error, and its residuals at true edges are as large.
_KERNEL_ERROR = 0.1
# It counts for at most this many times the noise's variance, which keeps the solve quick.
_MOST_CAUTION = 100.0
# Bright points rule an even penalty if this share of the pixels has that share of the contrast.
_FEW_PIXELS = 0.05
_NEARLY_ALL = 0.99
# So many lines of a large image are examined for that.
_LINES = 256


def is_blurred_image(fit: Estimate) -> bool:
    """Whether y is a real image or stack, under a kernel of more than one tap."""
    forward = fit.problem.forward
    if not isinstance(operator := forward.operator, Convolution) or forward.X is not None:
        return False
    is_image = sum(size > 1 for size in operator.output_shape) > 1
    return is_image and operator.psf.size > 1 and fit.problem.n_real_components == 1


def error_over_noise(pilot: Estimate, sigma: float) -> Array:
    """Near each pixel, the variance of the noise plus the kernel's error, over that of the noise.

    That error sums to zero, so it grows with the contrast nearby, and not with the brightness. To
    multiply the penalty by the result is about the same as to weight the samples by its inverse.
    """
    if not is_blurred_image(pilot):
        return np.ones(1, np.float32)
    problem = pilot.problem
    operator = problem.forward.operator
    y = _image(pilot) / sigma
    width = 2 * np.round(kernel_of(operator).spread()).astype(int) + 1
    contrast = ndimage.uniform_filter((y - ndimage.uniform_filter(y, width)) ** 2, width)
    if problem.whitening.weights is not None:
        contrast *= np.median(problem.whitening.weights[problem.sample_mask])
    factors = np.clip(1 + _KERNEL_ERROR**2 * contrast, 1, _MOST_CAUTION)
    grid = UnknownsGrid.from_forward_map(problem.forward)
    return grid.ravel_values(factors.astype(np.float32), "y").reshape(grid.shape)


def roughening_by_bright_points(fit: Estimate) -> float:
    """How many times as rough as the data the estimate is, if a few bright points rule its penalty.

    It is 0 if there are no such points. The first target stands for all.
    """
    if not is_blurred_image(fit):
        return 0.0
    operator = fit.problem.forward.operator
    images = _image(fit), fit.coef[0].reshape(operator.input_shape)[operator.window]
    lines = (np.squeeze(each) for each in images)
    seen, found = (np.diff(each[:: 1 + len(each) // _LINES]).ravel() ** 2 for each in lines)
    quiet = seen[seen <= np.quantile(seen, 1 - _FEW_PIXELS)]
    if quiet.sum() >= (1 - _NEARLY_ALL) * seen.sum() or not np.median(seen):
        return 0.0
    return float(abs(operator.psf.sum()) * np.sqrt(np.median(found) / (np.median(seen) + TINY)))


def unrestored(fit: Estimate) -> Array:
    """The blurred image, as an estimate of f."""
    forward = fit.problem.forward
    return UnknownsGrid.from_forward_map(forward).ravel_values(
        _image(fit) / forward.operator.psf.sum(), "y"
    )


def _image(fit: Estimate) -> Array:
    """The first target's data; or their fitted values, if they have gaps or weights."""
    problem = fit.problem
    operator = problem.forward.operator
    y = problem.data[0] if problem.whitening.is_identity else operator @ fit.coef[0]
    return y.reshape(operator.output_shape)
