"""Kernels of common blurs. They are centred, sum to 1, and change continuously with their sizes."""

from functools import reduce
from numbers import Real
from typing import Any

import numpy as np

from .._common import TINY, Array, check_count

# A Gaussian ends at so many standard deviations. Its height there is subtracted, to leave no jump.
_REACH = 4.0


def gaussian_psf(width: Any, ndim: int = 2) -> Array:
    """A Gaussian kernel, for `Convolution` or `deconvolve`.

    Parameters
    ----------
    width : float or sequence of float
        The standard deviation in samples: one, or one for each axis. 0 is no blur.
    ndim : int, default=2
        The number of axes, if there is one width.

    Returns
    -------
    psf : ndarray with about ``8 * width + 1`` samples along each axis

    Examples
    --------
    >>> gaussian_psf(0.5, ndim=1).round(2).tolist()
    [0.0, 0.11, 0.79, 0.11, 0.0]
    """
    lines = []
    for each in np.ravel(width).tolist() if np.ndim(width) else [width] * check_count("ndim", ndim):
        offsets = _offsets(_REACH * _size("width", each)) / (each + TINY)
        line = np.maximum(np.exp(-(offsets**2) / 2) - np.exp(-(_REACH**2) / 2), 0)
        lines.append(line / line.sum())
    return reduce(np.multiply.outer, lines)


def disc_psf(radius: float) -> Array:
    """The kernel of a lens that is out of focus.

    Parameters
    ----------
    radius : float
        In pixels.

    Returns
    -------
    psf : square ndarray with about ``2 * radius + 1`` pixels a side

    Examples
    --------
    >>> disc_psf(3).shape
    (7, 7)
    """
    offsets = _offsets(_size("radius", radius) + 0.5)
    psf = np.clip(radius + 0.5 - np.hypot.outer(offsets, offsets), 0, 1)
    return psf / psf.sum()


def streak_psf(length: float, angle: float) -> Array:
    """The kernel of a steady motion in a straight line.

    Parameters
    ----------
    length : float
        In pixels.
    angle : float
        In degrees: 0 is along a row, 90 along a column, and 45 runs down and to the right.

    Returns
    -------
    psf : square ndarray with about ``length + 2`` pixels a side

    Examples
    --------
    >>> streak_psf(3, 0)[2].round(2).tolist()
    [0.0, 0.33, 0.33, 0.33, 0.0]
    """
    if not (isinstance(angle, Real) and np.isfinite(angle)):
        raise ValueError(f"angle must be a number of degrees; got {angle!r}.")
    half = _size("length", length) / 2 + 0.5
    offsets = _offsets(np.hypot(half, 1))
    turned = (offsets + 1j * offsets[:, None]) * np.exp(-1j * np.radians(angle))
    psf = np.clip(1 - abs(turned.imag), 0, 1) * np.clip(half - abs(turned.real), 0, 1)
    return psf / psf.sum()


def _offsets(reach: float) -> Array:
    return np.arange(-int(reach), int(reach) + 1.0)


def _size(name: str, value: Any) -> float:
    if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
        raise ValueError(f"{name} must be a number of samples, 0 or more; got {value!r}.")
    return float(value)
