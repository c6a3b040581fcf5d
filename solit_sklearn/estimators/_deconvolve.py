"""The recommended call for a blurred series or image, as one function."""

from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from .._common import Array, check_name, to_float_array
from .._problem._bounds import check_bounds
from ..operators import Convolution, disc_psf, gaussian_psf, streak_psf
from ..operators._kernel import Kernel
from ._regressor import SolitRegularizedRegressor
from ._search import OperatorSearch

# A last axis up to this length holds channels.
_MOST_CHANNELS = 4
# The ranges that are searched, in samples and degrees. A short axis gets a smaller greatest size.
_RANGES = {
    "gaussian": {"width": (0.3, 8.0)},
    "disc": {"radius": (0.5, 12.0)},
    "streak": {"length": (1.0, 40.0), "angle": (0.0, 180.0)},
}
_LEAST_SIDE_FOR_RANGES = 100
# Orthonormal rows: the luminance, and two chromas. They leave white noise as it is.
_OPPONENTS = fft.dct(np.eye(3), norm="ortho", axis=0)


def deconvolve(y: Any, psf: Any, *, return_model: bool = False, **options: Any) -> Any:
    """Restore a blurred series, image or stack.

    It fits ``SolitRegularizedRegressor(rule="refined", penalty="adaptive")``, with unknown edges.

    Parameters
    ----------
    y : array-like
        Of any dtype, with gaps as NaN, pandas.NA or a mask. If it has more axes than the kernel, a
        last one of up to 4 holds channels, and any first ones hold frames. An image's second or
        fourth channel, if it is the last, is an alpha channel, and is left alone.
    psf : array-like or {"gaussian", "disc", "streak"}
        The kernel, centred on index ``size // 2``; it is divided by its sum. Or the family in which
        `OperatorSearch` is to find it: widths up to 8, radii up to 12, or lengths up to 40.
        "gaussian" blurs every axis but the channels, and the other two blur images. If the
        search finds no blur, y comes back as it is.
    return_model : bool, default=False
        Whether to return the fitted regressor, or search, too. Its targets are the frames and
        channels; for a colour image without bounds or counts, luminance and chroma.
    **options
        Parameters of `SolitRegularizedRegressor`, such as ``positive=True``.

    Returns
    -------
    restored : ndarray of floats, in the shape and units of y
    model : SolitRegularizedRegressor or OperatorSearch
        Only if `return_model`.

    Examples
    --------
    >>> steps = np.repeat([0.0, 1.0, 0.3], 40)
    >>> y = np.convolve(steps, np.ones(9) / 9, "valid")
    >>> y += 0.005 * np.random.default_rng(0).standard_normal(len(y))
    >>> bool(abs(deconvolve(y, np.ones(9)) - steps[4:-4]).max() < 0.05)
    True
    """
    model: Any = SolitRegularizedRegressor(**{"rule": "refined", "penalty": "adaptive", **options})
    if model.operator is not None:
        raise TypeError("deconvolve makes its own operator from psf. Leave operator= out.")
    y = to_float_array(y)
    y = np.ma.masked_where(np.isnan(y), y)
    has_channels = (
        y.ndim > (1 if isinstance(psf, str) else np.ndim(psf)) and y.shape[-1] <= _MOST_CHANNELS
    )
    channels = y if has_channels else y[..., None]
    if isinstance(psf, str):
        check_name("psf", psf, list(_RANGES))
        ndim = min(channels.ndim - 1, 3) if psf == "gaussian" else 2
    else:
        psf = _normalized(psf)
        ndim = psf.ndim
    if not 0 < ndim < channels.ndim:
        raise ValueError(f"The kernel has {ndim} axes, but y has shape {y.shape}.")
    shape = channels.shape[-1 - ndim : -1]
    count = channels.shape[-1] - (ndim == 2 and channels.shape[-1] in (2, 4))
    mixing = _OPPONENTS if ndim == 2 and count == 3 and not _has_per_channel_params(model) else None

    frames = channels[..., :count].reshape(-1, *shape, count)
    if mixing is not None:
        gaps = np.ma.getmaskarray(frames).any(axis=-1, keepdims=True)
        frames = np.ma.masked_array(frames.filled(0) @ mixing.T, gaps.repeat(3, axis=-1))
    targets = frames.transpose(*range(1, ndim + 1), 0, -1).reshape(*shape, -1)
    if isinstance(psf, str):
        model = OperatorSearch(model, partial(_blur, psf, shape), _ranges(psf, shape))
    else:
        kernel = Kernel(psf, tuple(size // 2 for size in psf.shape))
        # Zero padding would only add unknowns that the data do not observe.
        if (trimmed := kernel.trim()).taps.size < psf.size / 2:
            kernel = trimmed
        model.set_params(operator=Convolution(kernel.taps, shape, "unknown", kernel.origin))
    model.fit(None, targets[..., 0] if targets.shape[-1] == 1 else targets)

    solution = getattr(model, "best_estimator_", model).solution_.reshape(-1, count, *shape)
    solution = np.moveaxis(solution, 1, -1)
    if isinstance(psf, str) and _found_no_blur(model):
        solution = np.where(np.ma.getmaskarray(frames), solution, frames.filled(0))
    restored = np.array(channels.filled(np.nan), dtype=np.result_type(channels, solution))
    restored[..., :count] = (solution if mixing is None else solution @ mixing).reshape(
        *channels.shape[:-1], count
    )
    restored = restored.reshape(y.shape)
    return (restored, model) if return_model else restored


def _has_per_channel_params(model: SolitRegularizedRegressor) -> bool:
    """Whether a parameter refers to the original channels, so that they must not be mixed."""
    return (
        check_bounds(model.bounds, model.positive) is not None
        or model.reference is not None
        or not (isinstance(model.noise, str) and model.noise == "white")
        or np.ndim(model.sigma) > 0
    )


def _found_no_blur(search: OperatorSearch) -> bool:
    sizes = [
        (value, search.ranges[name][0])
        for name, value in search.best_params_.items()
        if name != "angle"
    ]
    return all(value < 1.02 * least for value, least in sizes)


def _normalized(psf: Any) -> Array:
    psf = to_float_array(psf)
    if not abs(psf.sum()) > 1e-9 * abs(psf).sum():
        raise ValueError(
            "psf must be finite, and have a sum to be divided by. For any other kernel, pass a "
            "Convolution to SolitRegularizedRegressor."
        )
    return psf / psf.sum()


def _ranges(family: str, shape: tuple[int, ...]) -> dict[str, tuple[float, float]]:
    share = np.clip(min(shape[-2:]) / _LEAST_SIDE_FOR_RANGES, 0.2, 1)
    ranges = {
        name: (low, high if name == "angle" else float(share * high))
        for name, (low, high) in _RANGES[family].items()
    }
    # A microscope blurs most along its depth.
    return {"depth": ranges["width"], **ranges} if len(shape) == 3 else ranges


def _blur(family: str, shape: tuple[int, ...], **sizes: float) -> Convolution:
    if family == "gaussian":
        psf = gaussian_psf([sizes.get("depth", 0), *2 * [sizes["width"]]][-len(shape) :])
    else:
        psf = disc_psf(**sizes) if family == "disc" else streak_psf(**sizes)
    return Convolution(psf, shape, "unknown")
