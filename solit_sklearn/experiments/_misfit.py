"""Ways in which measured data depart from ``T f + white noise``."""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage
lazy from scipy import optimize, signal

from .._common import Array, check_count, check_name, check_number

# A digitizer adds white noise to any other error: this share of that error's size.
_WHITE_FLOOR = 0.1
# JPEG transforms blocks of this many samples.
_BLOCK = 8

_Rng = np.random.Generator
#: From the exact data, the wanted size and white draws as rows, to errors of any scale.
_Maker = Callable[[Array, float, Array, _Rng], Array]


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _positions(exact: Array) -> Array:
    return np.linspace(0, 1, len(exact))


def _per_draw(rng: _Rng, white: Array, low: float, high: float) -> Array:
    return rng.uniform(low, high, (len(white), 1))


def _autoregressive(exact: Array, size: float, white: Array, rng: _Rng) -> Array:
    memory = 0.9
    stationary_start = memory / np.sqrt(1 - memory**2) * rng.standard_normal((len(white), 1))
    return signal.lfilter([1], [1, -memory], white, zi=stationary_start)[0]


def _low_pass(exact: Array, size: float, white: Array, rng: _Rng) -> Array:
    return ndimage.gaussian_filter1d(white, 2.0, mode="wrap")


def _pink(exact: Array, size: float, white: Array, rng: _Rng) -> Array:
    return fft.idct(white / np.sqrt(1 + np.arange(len(exact))), norm="ortho")


def _hum(exact: Array, size: float, white: Array, rng: _Rng) -> Array:
    cycles = _per_draw(rng, white, 8, 25)
    phase = _per_draw(rng, white, 0, 1)
    return np.sin(2 * np.pi * (cycles * _positions(exact) + phase))


def _outliers(exact: Array, size: float, white: Array, rng: _Rng) -> Array:
    rank = rng.random(white.shape).argsort(axis=1)
    return white * (rank <= 0.02 * len(exact))


def _proportional(exact: Array, size: float, white: Array, rng: _Rng) -> Array:
    return exact * white


def _gain_drift(exact: Array, size: float, white: Array, rng: _Rng) -> Array:
    cycles = _per_draw(rng, white, 0.3, 1.5)
    phase = _per_draw(rng, white, 0, 1)
    return exact * np.sin(2 * np.pi * (cycles * _positions(exact) + phase))


def _kernel_width(exact: Array, size: float, white: Array, rng: _Rng) -> Array:
    extra_blur = ndimage.gaussian_filter1d(exact, 0.02 * len(exact), mode="nearest") - exact
    return np.sign(white[:, :1]) * extra_blur


def _kernel_shift(exact: Array, size: float, white: Array, rng: _Rng) -> Array:
    return np.sign(white[:, :1]) * np.gradient(exact)


def _edges(exact: Array, size: float, white: Array, rng: _Rng) -> Array:
    """What lies beyond the two ends leaks into the samples next to them."""
    leak = np.exp(-_positions(exact) / 0.02)
    return white[:, :1] * leak + white[:, -1:] * leak[::-1]


def _jpeg(exact: Array, size: float, white: Array, rng: _Rng) -> Array:
    """Round the cosine coefficients of short blocks, the higher ones more coarsely."""
    noisy = np.pad(exact + size * white, [(0, 0), (0, -len(exact) % _BLOCK)], mode="edge")
    steps = 4 * size * (1 + np.arange(_BLOCK))
    blocks = fft.dct(noisy.reshape(len(white), -1, _BLOCK), norm="ortho")
    decoded = fft.idct(steps * np.round(blocks / steps), norm="ortho").reshape(noisy.shape)
    return decoded[:, : len(exact)] - exact


def _clipping(exact: Array, size: float, white: Array, rng: _Rng) -> Array:
    def lost(limit: float) -> Array:
        return np.clip(exact, -limit, limit) - exact

    wanted = min(size, _rms(exact))
    limit = optimize.brentq(lambda limit: _rms(lost(limit)) - wanted, 0, abs(exact).max())
    return np.tile(lost(limit), (len(white), 1))


_MAKERS: dict[str, _Maker] = {
    "autoregressive": _autoregressive,
    "low_pass": _low_pass,
    "pink": _pink,
    "hum": _hum,
    "outliers": _outliers,
    "proportional": _proportional,
    "gain_drift": _gain_drift,
    "kernel_width": _kernel_width,
    "kernel_shift": _kernel_shift,
    "edges": _edges,
    "jpeg": _jpeg,
    "clipping": _clipping,
}
MISFITS = tuple(_MAKERS)


def make_misfit(
    name: str, data: Array, size: float, n_draws: int = 1, random_state: int | None = 0
) -> Array:
    """Draw errors that are not white noise, for a signal's exact data.

    White noise of a tenth of their size is added, except after JPEG, which removes it.

    Parameters
    ----------
    name : str
        One of `MISFITS`. Coloured noise: "autoregressive" (0.9), "low_pass", "pink" (1/f), "hum".
        Uneven noise: "outliers", "proportional". A wrong operator: "gain_drift", "kernel_width",
        "kernel_shift", "edges". A non-linear recorder: "jpeg", "clipping".
    data : ndarray of shape (n_samples,)
    size : float
        The errors' root mean square.
    n_draws : int, default=1
    random_state : int or None, default=0

    Returns
    -------
    errors : ndarray of shape (n_draws, n_samples)

    Examples
    --------
    >>> errors = make_misfit("hum", np.ones(500), size=0.2, n_draws=3)
    >>> errors.shape, round(float(errors.std()), 2)
    ((3, 500), 0.2)
    """
    make = _MAKERS[check_name("misfit", name, MISFITS)]
    size = check_number("size", size)
    rng = np.random.default_rng(random_state)
    data = np.asarray(data, dtype=np.float64)
    white, floor = rng.standard_normal((2, check_count("n_draws", n_draws), len(data)))
    errors = make(data, size, white, rng)
    if name == "jpeg":
        return errors
    return size * (errors / (_rms(errors) or 1.0) + _WHITE_FLOOR * floor)
