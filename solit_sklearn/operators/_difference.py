"""Finite differences, for penalties on roughness."""

from math import prod
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from .._common import Array, Matrix, check_count, check_name
from ._base import check_shape, reflected


def difference(shape: Any, order: int = 1, boundary: str = "free") -> Matrix:
    """The differences of a ravelled array along each of its axes, stacked: a `penalty`.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the signal or image.
    order : int, default=1
        1 penalizes slope and leaves constants free; 2 penalizes curvature and leaves lines free.
    boundary : {"free", "periodic", "reflect"}, default="free"
        "free" takes the differences inside the array, as ``numpy.diff`` does. The others also
        take them across the edges, where the array continues as for `Convolution`.

    Returns
    -------
    L : scipy.sparse.csr_array of shape (n_differences, prod(shape))

    Examples
    --------
    >>> difference(4, order=2).toarray()
    array([[ 1., -2.,  1.,  0.],
           [ 0.,  1., -2.,  1.]])
    """
    shape = check_shape(shape)
    order = check_count("order", order)
    check_name("boundary", boundary, ["free", "periodic", "reflect"])
    if max(shape) <= order:
        raise ValueError(f"shape {shape} is too short for differences of order {order}.")
    blocks = [build_axis_differences(shape, order, axis, boundary) for axis in range(len(shape))]
    return sparse.vstack(blocks, format="csr")


def build_axis_differences(shape: tuple[int, ...], order: int, axis: int, boundary: str) -> Matrix:
    """Return the rows of `difference` for one axis. Order 0 gives the identity."""
    size = prod(shape)
    width = order + 1
    index_type = sparse.get_index_dtype(maxval=len(shape) * size * width)
    indices = np.arange(size, dtype=index_type).reshape(shape)
    indices = indices.take(extend_indices(shape[axis], order, boundary), axis)
    if indices.shape[axis] < width:
        return sparse.csr_array((0, size))
    columns = sliding_window_view(indices, width, axis).flatten()
    starts = np.arange(0, len(columns) + 1, width, dtype=index_type)
    values = np.tile(compute_difference_taps(order), len(starts) - 1)
    matrix = sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, size))
    if boundary != "free":  # Across an edge, a stencil may contain the same sample twice.
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return matrix


def compute_difference_taps(order: int) -> Array:
    """Return the coefficients of a forward difference, such as ``[1, -2, 1]``."""
    return np.diff(np.eye(order + 1), order)[:, 0]


def extend_indices(size: int, order: int, boundary: str) -> Array:
    """Return the indices of an axis, extended across its edges for differences of this order."""
    if boundary == "periodic":
        return np.arange(size + order) % size
    margin = 0 if boundary == "free" else order // 2
    return reflected(np.arange(-margin, size + margin), size)
