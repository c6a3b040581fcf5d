"""Validation of a penalty against the forward map, and detection of its difference structure."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise, product
from math import prod

import numpy as np
from scipy import sparse

from .._common import ROUNDING, Array, Matrix, squared_norms
from ..operators import Convolution
from ..operators._difference import extend_indices
from ._penalty import Penalty

# The highest order of differences that is detected.
_MAX_ORDER = 8
_BOUNDARIES = "free", "periodic", "reflect"


def bind_penalty(
    penalty: Penalty | None, shape: tuple[int, ...], operator: Matrix | None
) -> Penalty | None:
    """Validate `penalty` for unknowns of this `shape`, and detect its stencils."""
    if penalty is None or penalty.stencils:
        return penalty
    matrix = penalty.matrix
    if penalty.n_unknowns != prod(shape):
        # Under boundary="unknown" f is larger than y, and differences on y's shape are meant for f.
        if isinstance(operator, Convolution) and penalty.n_unknowns == operator.shape[0]:
            differences = detect_differences(matrix, operator.output_shape, ["free"])
            if differences is not None:
                return differences.replace_grid(shape, "free")
        raise ValueError(
            f"penalty has shape {matrix.shape}, but it needs one column for each unknown, and the "
            f"{prod(shape)} unknowns have shape {shape}."
        )
    # First differences are the same under "reflect" and "free"; the operator's boundary is faster.
    preferred = getattr(operator, "boundary", "")
    boundaries = sorted(_BOUNDARIES, key=lambda boundary: boundary != preferred)
    differences = detect_differences(matrix, shape, boundaries)
    if differences is None and (inferred_shape := _infer_grid_shape(matrix)) != shape:
        differences = detect_differences(matrix, inferred_shape, _BOUNDARIES)
    if differences is None:
        return penalty
    return replace(differences, explicit_matrix=matrix, is_adaptive=penalty.is_adaptive)


def detect_differences(
    matrix: Matrix, shape: tuple[int, ...], boundaries: Iterable[str]
) -> Penalty | None:
    """Return the `Penalty.from_differences` that agrees with `matrix` on a random vector."""
    probe = np.random.default_rng(0).random(shape)
    image = matrix @ probe.ravel()
    shift = float(image[-1] / probe.flat[-1])
    if len(image) > probe.size and _is_close(shift * probe.ravel(), image[-probe.size :]):
        image = image[: -probe.size]
    else:
        shift = 0.0
    for order, boundary in product(range(1, _MAX_ORDER + 1), boundaries):
        indices = [extend_indices(size, order, boundary) for size in shape]
        row_counts = [
            max(len(index) - order, 0) * probe.size // size
            for index, size in zip(indices, shape, strict=True)
        ]
        if sum(row_counts) != len(image):
            continue
        scales = {}
        for axis, rows in enumerate(np.split(image, np.cumsum(row_counts)[:-1])):
            is_extended = len(indices[axis]) > shape[axis]
            extended = probe.take(indices[axis], axis) if is_extended else probe
            expected = np.diff(extended, order, axis).ravel()
            if expected.any() or rows.any():
                scales[axis] = _find_scale(expected, rows)
        if min_scale := min(scales.values(), default=0):
            axis_scales = [scales.get(axis, min_scale) for axis in range(len(shape))]
            return Penalty.from_differences(shape, order, boundary, 1.0, abs(shift), axis_scales)
    return None


def _find_scale(expected: Array, actual: Array) -> float:
    """Return ``abs(c)`` if ``actual == c * expected``, and 0 otherwise."""
    index = abs(expected).argmax()
    scale = float(actual[index] / (expected[index] or np.inf))
    scale = round(scale) if abs(abs(scale) - 1) < ROUNDING else scale
    return abs(scale) if _is_close(scale * expected, actual) else 0.0


def _is_close(expected: Array, actual: Array) -> bool:
    """Compare two vectors up to rounding. `expected` is overwritten."""
    expected -= actual
    return bool(squared_norms(expected) <= ROUNDING**2 * squared_norms(actual))


def _infer_grid_shape(matrix: Matrix) -> tuple[int, ...]:
    """Return the shape on which `matrix` could be differences: each axis has its own stride."""
    size = matrix.shape[1]
    matrix = sparse.csr_array(matrix)
    starts = matrix.indptr[:-1][np.diff(matrix.indptr) > 1]
    row_strides = abs(matrix.indices[starts + 1] - matrix.indices[starts])
    strides, counts = np.unique(row_strides, return_counts=True)
    # The few rows that cross an edge have other strides.
    sizes = [size, *strides[counts > size / 4][::-1].tolist()]
    if len(sizes) < 2 or sizes[-1] != 1 or any(a % b for a, b in pairwise(sizes)):
        return (size,)
    return tuple(a // b for a, b in pairwise(sizes))
