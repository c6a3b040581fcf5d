"""What the package's operators share."""

import functools
from math import prod
from typing import Any

import joblib
import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator
from threadpoolctl import ThreadpoolController

from .._common import Array, check_count, check_unmasked, to_float_array

# A transform of fewer values is over before threads have woken.
_THREADED_FROM_VALUES = 2**16


class ArrayOperator(LinearOperator):
    """A linear map between N-d arrays, which as a matrix acts on their C-order ravelling."""

    def __init__(
        self, dtype: Any, input_shape: tuple[int, ...], output_shape: tuple[int, ...]
    ) -> None:
        super().__init__(dtype, (prod(output_shape), prod(input_shape)))
        self.input_shape = input_shape
        self.output_shape = output_shape

    def _arguments(self) -> tuple[Any, ...]:
        """What the constructor needs; it identifies the operator, and is all that is pickled."""
        raise NotImplementedError

    def _apply(self, stack: Array, adjoint: bool) -> Array:
        """The map, or its adjoint, on a stack of arrays along the first axis."""
        raise NotImplementedError

    def _matmat(self, columns: Array) -> Array:
        columns = np.asarray(columns)
        stack = self._apply(columns.mT.reshape(-1, *self.input_shape), adjoint=False)
        return stack.reshape(*columns.mT.shape[:-1], self.shape[0]).mT

    def _rmatmat(self, columns: Array) -> Array:
        columns = np.asarray(columns)
        stack = self._apply(columns.mT.reshape(-1, *self.output_shape), adjoint=True)
        return stack.reshape(*columns.mT.shape[:-1], self.shape[1]).mT

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments()


def check_shape(shape: Any) -> tuple[int, ...]:
    """An int or a sequence of ints, as a tuple."""
    return tuple(check_count("each entry of shape", size) for size in np.atleast_1d(shape))


def frozen_copy(name: str, values: Any) -> Array:
    """A finite, read-only copy in double precision, so that nothing derived from it goes stale."""
    array = to_float_array(check_unmasked(values, name))
    if array.size == 0 or not np.isfinite(array).all():
        raise ValueError(f"{name} must be non-empty, and free of NaN and inf.")
    array.flags.writeable = False
    return array


def along(matrix: Any, array: Array, axis: int) -> Array:
    """Multiply `array` by a dense or sparse `matrix` along one axis."""
    if axis == array.ndim - 1 and isinstance(matrix, np.ndarray):
        return array @ matrix.T  # contiguous, unlike the general case
    moved = np.moveaxis(array, axis, 0)
    product = matrix @ moved.reshape(len(moved), -1)
    return np.moveaxis(product.reshape(len(product), *moved.shape[1:]), 0, axis)


def reflected(positions: Array, size: int) -> Array:
    """The indices that `positions` show, on an axis of this `size` that is mirrored at its ends."""
    wrapped = positions % (2 * size)
    mirrored = 2 * size - 1 - wrapped
    return np.minimum(wrapped, mirrored)


def embedded(stack: Array, shape: tuple[int, ...], window: tuple[slice, ...]) -> Array:
    """Each array of `stack` in the `window` of an array of zeros."""
    if stack.shape[1:] == shape:
        return stack
    field = np.zeros((len(stack), *shape), stack.dtype)
    field[(slice(None), *window)] = stack
    return field


def get_fft_workers(size: int) -> int:
    """Return the number of threads for a transform of `size` values.

    ``scipy.fft.set_workers(n)`` takes precedence if ``n > 1``; 1 is also SciPy's default. Otherwise
    the lowest BLAS or OpenMP limit applies, as set by threadpoolctl, joblib or the environment.
    """
    if size < _THREADED_FROM_VALUES:
        return 1
    if (workers := fft.get_workers()) > 1:
        return workers
    limits = [library.num_threads for library in _get_threadpool_controller().lib_controllers]
    return min([_get_cpu_count(), *filter(None, limits)])


# Both take milliseconds. The controller reads the libraries' current limits on each access.
_get_cpu_count = functools.cache(joblib.cpu_count)
_get_threadpool_controller = functools.cache(ThreadpoolController)
