"""A single sine wave in a series' residuals, as the mains put there (not in the paper)."""

import numpy as np
from scipy import fft

from .._common import Array

# The periodogram is evaluated at so many frequencies for each that the series resolves.
_OVERSAMPLING = 4
# A line is compared with the frequencies that are so many steps away.
_NEIGHBOURS = np.r_[-8:-1, 2:9]
# It has this many times their median power. Noise with a smooth spectrum does that less than once
# in a thousand series.
_STANDS_OUT = 40.0
# Fewer cycles than this look like a drift, or like the signal itself.
_FEWEST_CYCLES = 5


def hum_frequency(residuals: Array) -> float | None:
    """In cycles per sample, if the rows of `residuals` share a line."""
    size = residuals.shape[1]
    length = fft.next_fast_len(_OVERSAMPLING * size, real=True)
    power = np.sum(abs(fft.rfft(residuals, length)) ** 2, axis=0)
    peak = int(power.argmax())
    step = length / size
    if not _FEWEST_CYCLES * step <= peak < len(power) - step:
        return None
    around = peak + np.round(step * _NEIGHBOURS).astype(np.intp)
    # The fit has emptied the low frequencies, so the two sides are judged apart.
    sides = (
        around[(around > 0) & (around < peak)],
        around[(around > peak) & (around < len(power))],
    )
    if power[peak] <= _STANDS_OUT * max(np.median(power[side]) for side in sides if len(side)):
        return None
    before, top, after = np.sqrt(power[peak - 1 : peak + 2])
    return float(peak + (before - after) / (before - 2 * top + after) / 2) / length


def hum_waves(frequency: float, size: int) -> Array:
    """Four rows: a sine and a cosine, and both times a ramp, which corrects the frequency."""
    wave = np.exp(2j * np.pi * frequency * np.arange(size))
    waves = np.array([wave, wave * np.linspace(-1, 1, size)])
    return np.r_[waves.real, waves.imag]
