"""Samples that are grossly wrong (not in the paper).

A fit's largest residuals are suspects. The next fit leaves them out, and those that it still cannot
predict are outliers. Arrays have the shape of the samples.
"""

import numpy as np
from scipy import ndimage, special

from .._common import Array

# In a whole record of normal noise, about so many samples are taken for outliers.
_FALSE_OUTLIERS = 0.01
# A suspect need stand out less, since it has drawn the fit towards itself and inflated sigma.
_FALSE_SUSPECTS = 0.1
# An outlier also draws the fit away from its neighbours, within so many samples. They are no
# suspects if their residuals are below this share of its own.
_REACH = 4
_NEIGHBOURS_SHARE = 0.6
# What the fit misses of a true spike or edge is spread over neighbouring samples. An outlier is
# this many times the residuals of the nearest samples that were kept.
_ABRUPT = 3.0
# The longest run of outliers in a series, and the widest patch of them in an image, in samples.
_LONGEST_RUN = 15
_WIDEST_PATCH = 4
# Either must be so many sigma high.
_PATCH_SIGMAS = 10.0


def robust_scale(values: Array) -> float:
    """The standard deviation of normal `values` about zero, from their median size."""
    return float(np.median(abs(values)) / special.ndtri(0.75))


def threshold(n_samples: int, residual_dof: float) -> float:
    """The multiple of an estimated sigma beyond which a held-out residual is an outlier's."""
    return float(-special.stdtrit(max(residual_dof, 1), _FALSE_OUTLIERS / (2 * n_samples)))


def suspects(residuals: Array, counted: Array, is_ordered: bool) -> Array:
    """Which of the `counted` samples to leave out of the next fit. Their variances are equal."""
    sizes = abs(residuals) * counted
    sigma = robust_scale(sizes[counted])
    found = sizes > -sigma * special.ndtri(_FALSE_SUSPECTS / (2 * counted.sum()))
    if is_ordered and found.any():
        found &= sizes >= _NEIGHBOURS_SHARE * ndimage.maximum_filter(sizes, 2 * _REACH + 1)
    return found


def patches(y: Array, kept: Array) -> Array:
    """Runs and patches of samples that jump away from their surroundings, and back.

    A fit follows these too well for its residuals to show them, so they are sought in `y` itself.
    """
    around = y
    for axis, size in enumerate(y.shape):
        width = 2 * min(_LONGEST_RUN if y.ndim == 1 else _WIDEST_PATCH, size // 4) + 1
        around = ndimage.median_filter(around, width, mode="mirror", axes=axis)
    heights = abs(y - around) * kept
    noise = robust_scale(np.diff(y.ravel(), 2)) / np.sqrt(6)
    high = (heights > _PATCH_SIGMAS * noise) & (heights > ndimage.maximum_filter(heights, 3) / 2)
    # A true feature is blurred, and so falls off gradually.
    beside = ndimage.maximum_filter(heights * ~high, 3)
    labels = ndimage.label(high)[0]
    is_gradual = np.bincount(labels.ravel(), (heights < _ABRUPT * beside).ravel()) > 0
    # The median also cuts the top off a smooth peak, but y has no jump there.
    each = np.arange(len(is_gradual))
    jumps = ndimage.maximum(abs(ndimage.laplace(y)), labels, each)
    is_gradual |= _ABRUPT * jumps < ndimage.maximum(heights, labels, each)
    return high & ~is_gradual[labels] & (np.bincount(labels.ravel()) > 1)[labels]


def is_abrupt(sizes: Array, residuals: Array, kept: Array) -> Array:
    """Where `sizes` stand out from the `residuals` of the nearest samples that were `kept`."""
    sums = ndimage.uniform_filter(kept * residuals**2, 3)
    counts = ndimage.uniform_filter(1.0 * kept, 3)
    # Inside a run of outliers, the nearest kept samples are those at its end.
    alone = counts < 1e-6
    local = sums / np.where(alone, 1, counts)
    if alone.any():
        nearest = ndimage.distance_transform_edt(alone, return_distances=False, return_indices=True)
        local = local[tuple(nearest)]
    return sizes**2 > _ABRUPT**2 * local
