"""The noise in a blurred image at the modes that the blur removes (not in the paper).

With a penalty on roughness, the weakest components, from which sigma comes, are all fast modes.
JPEG empties just those, and leaves larger errors in the slower ones. A defocus or a streak removes
some slow modes altogether, and what the data hold there is error, whatever its cause.
"""

import numpy as np
from scipy import fft, ndimage

from .._common import Array, squared_magnitude, taper
from ..operators._kernel import Kernel
from ._outliers import robust_scale

# To save time only the middle is examined: a quarter of each side, or so many pixels if more.
_FEWEST_PIXELS = 2**16
# Each side must have so many pixels, and so many times the kernel's.
_LEAST_SIDE = 64
_KERNEL_WIDTHS = 6
# Modes are compared within rings half an octave wide, between these frequencies.
_RINGS = np.geomspace(1 / 16, 1 / 2, 7)
# A mode is removed if its gain is below this share of its ring's mean.
_REMOVED = 0.03
# A ring needs so many of those.
_FEWEST_REMOVED = 50
# A scene is not equally strong in all directions, so what is left of it counts this many times.
_LEFT_OVER = 3.0
# Hann's window spreads a mode's energy over its neighbours with about these weights.
_LEAKAGE = np.array([1, 4, 1]) / 6


def noise_in_finest_detail(images: Array) -> Array:
    """For images without a blur: sigma from their mixed second differences (Immerkaer, 1996).

    In the flatter half of a scene, their median is hardly more than the noise's.
    """
    if min(images.shape[1:]) < _LEAST_SIDE // 2:
        return np.zeros(len(images))
    sigmas = []
    for image in images:
        slopes = ndimage.gaussian_gradient_magnitude(image, 1.0)[(slice(1, -1),) * image.ndim]
        for axis in range(image.ndim):
            image = np.diff(image, 2, axis) / np.sqrt(6)
        sigmas.append(robust_scale(image[slopes <= np.median(slopes)]))
    return np.array(sigmas)


def noise_at_removed_modes(images: Array, kernel: Kernel) -> Array:
    """For each of `images`, sigma in the ring where it is largest; 0 if no ring shows it."""
    ndim = images.ndim - 1
    least = np.maximum(_KERNEL_WIDTHS * np.array(kernel.taps.shape), _LEAST_SIDE)
    variance = np.zeros(len(images))
    if (images.shape[1:] < least).any():
        return variance
    sides = np.maximum(np.array(images.shape[1:]) // 4, round(_FEWEST_PIXELS ** (1 / ndim)))
    shape = tuple(np.clip(sides, least, images.shape[1:]))
    middle = [
        slice((n - k) // 2, (n + k) // 2) for n, k in zip(images.shape[1:], shape, strict=True)
    ]
    gains = squared_magnitude(kernel.fourier_transfer(shape))
    for axis in range(ndim):
        gains = ndimage.convolve1d(
            gains, _LEAKAGE, axis, mode="wrap" if axis < ndim - 1 else "mirror"
        )
    frequencies = np.ix_(*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1]))
    rings = np.searchsorted(_RINGS**2, sum(each**2 for each in frequencies))
    window = taper(shape)
    parts = (image[tuple(middle)] for image in images)
    energies = [squared_magnitude(fft.rfftn((p - p.mean()) * window, norm="ortho")) for p in parts]

    for number in range(1, len(_RINGS)):
        ring = rings == number
        gain = gains[ring]
        removed = gain < _REMOVED * gain.mean()
        if np.count_nonzero(removed) < _FEWEST_REMOVED:
            continue
        energy = np.array([each[ring] for each in energies])
        # The energy of noise is exponentially distributed, so its median is log(2) of its mean.
        seen = np.median(energy[:, removed], axis=1) / np.log(2)
        left_over = energy.mean(axis=1) * gain[removed].mean() / gain.mean()
        variance = np.maximum(variance, seen - _LEFT_OVER * left_over)
    return np.sqrt(variance)
