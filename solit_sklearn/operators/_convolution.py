"""Convolution with a point spread function."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, sparse

from .._common import Array, check_name
from ._base import (
    ArrayOperator,
    along,
    check_shape,
    embedded,
    frozen_copy,
    get_fft_workers,
    reflected,
)
from ._kernel import Kernel


class Convolution(ArrayOperator):
    """Convolution in any dimension: ``(T f)[i] = sum_k psf[k] f[i + c - k]``.

    This is a SciPy LinearOperator on ravelled arrays.

    Parameters
    ----------
    psf : array-like
        The kernel, with as many dimensions as `shape`. It is copied, and not normalized.
    shape : int or tuple of int
        The shape of the measured signal or image.
    boundary : {"periodic", "unknown", "reflect", "zero"}, default="periodic"
        What lies beyond the edges. With "unknown", which is right for a photograph, the scene goes
        on: f is longer than y by ``psf.shape - 1``. The others are ndimage's "wrap", "reflect" and
        "constant".
    origin : int or tuple of int, optional
        The index c of the kernel's centre. The default is ``psf.shape // 2``, as in
        ``scipy.ndimage.convolve``; 0 makes the kernel causal, as an impulse response is.

    Attributes
    ----------
    input_shape, output_shape : tuple of int
    window : tuple of slice
        The part of the input that the output shows.

    Examples
    --------
    >>> blur = Convolution([0.25, 0.5, 0.25], 4, boundary="reflect")
    >>> (blur @ np.array([4.0, 8.0, 4.0, 4.0])).round(12).tolist()
    [5.0, 6.0, 5.0, 4.0]
    >>> echo = Convolution([1.0, 0.5], 3, boundary="unknown", origin=0)
    >>> echo.input_shape, (echo @ np.array([2.0, 0.0, 4.0, 0.0])).round(12).tolist()
    ((4,), [1.0, 4.0, 2.0])
    """

    _precision: type = np.float64

    def __init__(
        self, psf: Any, shape: Any, boundary: str = "periodic", origin: Any = None
    ) -> None:
        self._psf = frozen_copy("psf", psf)
        shape = check_shape(shape)
        self._boundary = check_name(
            "boundary", boundary, ["periodic", "reflect", "zero", "unknown"]
        )
        if self._psf.ndim != len(shape):
            raise ValueError(
                f"psf has shape {self._psf.shape} and the signal has shape {shape}; they need the "
                "same number of dimensions. Colour channels go in y's last axis, not in shape."
            )
        self._origin = _check_origin(origin, self._psf.shape)
        margins = np.subtract(self._psf.shape, 1) * (boundary == "unknown")
        starts = (margins - self._origin) * (boundary == "unknown")
        self.window = tuple(map(slice, starts.tolist(), (starts + shape).tolist(), strict=True))
        super().__init__(self._psf.dtype, tuple((margins + shape).tolist()), shape)

    @property
    def psf(self) -> Array:
        """The kernel, read-only."""
        return self._psf

    @property
    def boundary(self) -> str:
        """The boundary condition."""
        return self._boundary

    @property
    def origin(self) -> tuple[int, ...]:
        """The index of the kernel's centre."""
        return self._origin

    def __repr__(self) -> str:
        centred = self.origin == _check_origin(None, self.psf.shape)
        origin = "" if centred else f", origin={self.origin}"
        return (
            f"Convolution(<psf {self.psf.shape}>, {self.output_shape}, {self.boundary!r}{origin})"
        )

    def _arguments(self) -> tuple[Any, ...]:
        return self.psf, self.output_shape, self.boundary, self.origin

    @cached_property
    def _period(self) -> tuple[int, ...]:
        return period_of(self)

    @cached_property
    def _transfer(self) -> Array:
        """The eigenvalues of the circular convolution."""
        transfer = kernel_of(self).fourier_transfer(self._period)
        return transfer.astype(np.result_type(self._precision, np.complex64), copy=False)

    @cached_property
    def _mirrors(self) -> list[Any]:
        """For each axis, the sparse matrix that extends a signal to the period by reflection."""
        mirrors = []
        kernel = kernel_of(self)
        sizes = zip(self.input_shape, kernel.taps.shape, kernel.origin, self._period, strict=True)
        for n, taps, origin, period in sizes:
            positions = np.arange(origin - taps + 1, n + origin)
            entries = (np.ones(len(positions)), (positions % period, reflected(positions, n)))
            mirrors.append(sparse.csr_array(entries, (period, n), self._precision))
        return mirrors

    def _apply(self, stack: Array, adjoint: bool) -> Array:
        real = self.dtype.kind != "c"
        if real and np.iscomplexobj(stack):
            return self._apply(stack.real, adjoint) + 1j * self._apply(stack.imag, adjoint)
        stack = stack.astype(np.result_type(stack, self._precision), copy=False)
        if self.psf.size == 1:  # smoothing a series needs no transforms
            return stack * (self.psf.conj() if adjoint else self.psf).item()
        mirrors = list(enumerate(self._mirrors, 1)) if self.boundary == "reflect" else []
        for axis, mirror in [] if adjoint else mirrors:
            stack = along(mirror, stack, axis)
        ndim = len(self._period)
        workers = get_fft_workers(stack.size)
        kept = list(map(slice, self.input_shape) if adjoint else self.window)
        if adjoint and self.boundary == "unknown":
            stack = embedded(stack, tuple(part.stop for part in self.window), self.window)
        elif adjoint and mirrors:
            kept = [slice(None)] * ndim
        # Padding an axis only when its turn comes, and cropping it at once, skips empty lines.
        for axis in range(ndim, 0, -1):
            forward = fft.rfft if real and axis == ndim else fft.fft
            stack = forward(stack, self._period[axis - 1], axis, workers=workers)
        stack *= self._transfer.conj() if adjoint else self._transfer
        for axis in range(1, ndim + 1):
            inverse = fft.irfft if real and axis == ndim else fft.ifft
            stack = inverse(stack, self._period[axis - 1], axis, overwrite_x=True, workers=workers)
            stack = stack[(slice(None),) * axis + (kept[axis - 1],)]
        for axis, mirror in mirrors if adjoint else []:
            stack = along(mirror.T, stack, axis)
        return stack


class SingleConvolution(Convolution):
    """The same in single precision, for the steps of a solver."""

    _precision = np.float32


def kernel_of(operator: Convolution) -> Kernel:
    """The taps that can reach from the input to the output."""
    kernel = Kernel(operator.psf, operator.origin)
    if operator.boundary == "unknown":  # The shape of the kernel determines that of the input.
        return kernel
    kernel = kernel.trim()
    return kernel.within(operator.input_shape) if operator.boundary == "zero" else kernel


def period_of(operator: Convolution, spare: int = 0) -> tuple[int, ...]:
    """The size of a circular convolution that contains this one, and is quick to transform."""
    if operator.boundary == "periodic":
        return operator.input_shape
    kernel = kernel_of(operator)
    reach = np.subtract(kernel.taps.shape, 1)
    if operator.boundary == "zero":  # what spills over the two ends can share one margin
        reach = np.maximum(reach - kernel.origin, kernel.origin)
    return tuple(
        fft.next_fast_len(int(size), real=True) for size in reach + operator.output_shape + spare
    )


def _check_origin(origin: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    if origin is None:
        return tuple(size // 2 for size in shape)
    index = np.asarray(origin)
    fits = index.dtype.kind in "iu" and index.shape in ((), (len(shape),))
    if not (fits and (index >= 0).all() and (index < shape).all()):
        raise ValueError(
            f"origin must be an index into psf, which has shape {shape}: one integer, or one for "
            f"each axis; got {origin!r}."
        )
    return tuple(np.broadcast_to(index, len(shape)).tolist())
