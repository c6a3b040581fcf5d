"""A convolution's kernel, and its transforms."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import fft

from .._common import EPS, ROUNDING, Array


@dataclass(frozen=True, eq=False)
class Kernel:
    """The taps, and the index along each axis of the one at lag zero."""

    taps: Array
    origin: tuple[int, ...]

    def within(self, shape: tuple[int, ...]) -> Kernel:
        """Without the lags that are longer than an array of this shape."""
        starts = [max(at - size + 1, 0) for at, size in zip(self.origin, shape, strict=True)]
        taps = self.taps[tuple(map(slice, starts, np.add(self.origin, shape), strict=True))]
        return Kernel(taps, tuple(np.subtract(self.origin, starts).tolist()))

    def trim(self) -> Kernel:
        """Return the kernel without its border of negligible taps. The origin is always kept."""
        magnitudes = abs(self.taps)
        is_significant = magnitudes > EPS * magnitudes.max() / magnitudes.size
        window = []
        for axis, origin in enumerate(self.origin):
            other_axes = tuple(k for k in range(self.taps.ndim) if k != axis)
            indices = np.r_[np.flatnonzero(is_significant.any(axis=other_axes)), origin]
            window.append(slice(int(indices.min()), int(indices.max()) + 1))
        origins = (origin - part.start for origin, part in zip(self.origin, window, strict=True))
        return Kernel(self.taps[tuple(window)], tuple(origins))

    def factors(self) -> list[Array] | None:
        """The taps along each axis, if the kernel is their outer product."""
        peak: tuple[Any, ...] = np.unravel_index(abs(self.taps).argmax(), self.taps.shape)
        lines = [self.taps[(*peak[:a], slice(None), *peak[a + 1 :])] for a in range(len(peak))]
        largest = self.taps[peak]
        lines[1:] = [line / (largest or 1) for line in lines[1:]]
        gap = abs(reduce(np.multiply.outer, lines) - self.taps).max()
        return lines if gap <= ROUNDING * abs(largest) else None

    def spread(self) -> Array:
        """Along each axis, the root mean square distance of the taps from their centroid."""
        mass = abs(self.taps) / (abs(self.taps).sum() or 1)
        indices = np.ix_(*map(np.arange, mass.shape))
        return np.sqrt([np.sum(mass * (index - np.sum(mass * index)) ** 2) for index in indices])

    def fourier_transfer(self, period: tuple[int, ...]) -> Array:
        """The eigenvalues of the circular convolution of this size; a real FFT's half if real."""
        transfer = self.taps
        # Padding each axis only when its turn comes skips the transforms of empty lines.
        for axis in reversed(range(len(period))):
            transform = fft.fft if np.iscomplexobj(transfer) else fft.rfft
            transfer = transform(self._wrap(transfer, axis, period[axis]), axis=axis)
        return np.ascontiguousarray(transfer)

    def cosine_transfer(self, shape: tuple[int, ...]) -> Array:
        """The eigenvalues in the DCT-II basis, for a symmetric kernel and mirrored edges.

        A signal and its mirror image have twice the period, and a symmetric kernel's FFT is real.
        """
        transfer = self.taps
        for axis, size in enumerate(shape):
            doubled = fft.rfft(self._wrap(transfer, axis, 2 * size), axis=axis).real
            transfer = np.delete(doubled, size, axis)
        return np.ascontiguousarray(transfer)

    def is_symmetric(self) -> bool:
        """Whether each axis can be reversed about the origin."""
        excess = [size - 1 - 2 * at for size, at in zip(self.taps.shape, self.origin, strict=True)]
        taps = np.pad(self.taps, [(max(more, 0), max(-more, 0)) for more in excess])
        gaps = [abs(taps - np.flip(taps, axis)).max() for axis in range(taps.ndim)]
        return bool(max(gaps) <= ROUNDING * abs(taps).max())

    def _wrap(self, values: Array, axis: int, period: int) -> Array:
        """Move lag zero to index 0 of one axis, and add up the lags that differ by `period`."""
        size = values.shape[axis]
        laps = -(-size // period)
        widths = [(0, laps * period - size if each == axis else 0) for each in range(values.ndim)]
        wrapped = np.pad(values, widths)
        if laps > 1:
            wrapped = sum(np.split(wrapped, laps, axis), np.zeros(1))
        return np.roll(wrapped, -self.origin[axis], axis)
