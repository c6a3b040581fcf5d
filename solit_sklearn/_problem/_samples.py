"""Noise statistics computed from the samples rather than from the spectrum."""

import numpy as np
from scipy import sparse, special
from sklearn.utils import gen_batches

from .._common import Array, Matrix, is_smooth

# Maximum number of consecutive samples in the estimate; more do not improve its accuracy.
_MAX_WINDOW_LENGTH = 2**16
# Equal rows are duplicates if y is also equal in at least this fraction of them.
_MIN_DUPLICATE_FRACTION = 0.9
# A target is not treated as quantized if this fraction of its samples have the same value.
_MAX_MODE_FRACTION = 0.9
# Differences of this order remove a smooth signal even from a few dozen samples.
_DIFFERENCE_ORDER = 8
# Target length and maximum number of the blocks in which their median is computed.
_BLOCK_LENGTH = 48
_MAX_BLOCKS = 16
# Monotone y counts as sorted if the high-order estimate of sigma exceeds this fraction of the
# first-order estimate.
_MIN_SORTED_SIGMA_RATIO = 0.2
# y is quantized, which hides the noise, if more than this fraction of its differences are 0.
_MAX_TIE_FRACTION = 0.1


def has_ties(data: Array) -> bool:
    """Return False if `data` is one target with distinct values, which rules out duplicates."""
    return len(data) > 1 or bool((np.diff(np.sort(data[0])) == 0).any())


def find_duplicate_rows(matrix: Matrix, row_indices: Array) -> tuple[Array, Array]:
    """Return the `row_indices` of repeated rows, grouped by value, and each group's start."""
    probe = np.random.default_rng(0).uniform(1, 2, matrix.shape[1])
    if sparse.issparse(matrix):
        keys = matrix @ probe
    else:
        # Avoid BLAS, whose rounding errors depend on the row index.
        batches = gen_batches(len(matrix), 1 + 2**16 // len(probe))
        keys = np.concatenate([(matrix[batch] * probe).sum(axis=1) for batch in batches])
    order = row_indices[np.argsort(keys[row_indices])]
    equals_next = np.diff(keys[order]) == 0
    is_repeated = np.r_[equals_next, False] | np.r_[False, equals_next]
    return order[is_repeated], np.flatnonzero(~np.r_[False, equals_next][is_repeated])


def count_duplicates(data: Array, rows: Array, starts: Array) -> Array:
    """Return the number of duplicate samples per target; they add no degrees of freedom.

    Equal rows that often differ in y are independent replicates, whose ties are not counted.
    """
    if len(rows) == 0:
        return np.zeros(len(data))
    values = data[:, rows]
    sizes = np.diff(starts, append=len(rows))
    differs = values != np.repeat(values[:, starts], sizes, axis=1)
    n_duplicates = ~np.logical_or.reduceat(differs, starts, axis=1) @ (sizes - 1)
    return np.where(n_duplicates >= _MIN_DUPLICATE_FRACTION * (sizes - 1).sum(), n_duplicates, 0)


def estimate_sigma_from_differences(y: Array, weights: Array | None) -> Array:
    """Return the difference-based estimate of sigma for each row of `y`.

    The estimate is inf unless the row samples a smooth curve.
    """
    if y.shape[1] <= 2 * _DIFFERENCE_ORDER:
        return np.full(len(y), np.inf)
    window = slice(
        max(y.shape[1] // 2 - _MAX_WINDOW_LENGTH // 2, 0), y.shape[1] // 2 + _MAX_WINDOW_LENGTH // 2
    )
    y = y[:, window]
    variances = np.ones(y.shape[1]) if weights is None else 1 / weights[window]
    batches = gen_batches(len(y), _MAX_WINDOW_LENGTH // y.shape[1])
    return np.concatenate([_estimate_batch_sigma(y[batch], variances) for batch in batches])


def _estimate_batch_sigma(y: Array, variances: Array) -> Array:
    def estimate_sigma(differences: Array, order: int) -> Array:
        stencil = special.binom(order, np.arange(order + 1))
        magnitudes = abs(differences) / np.sqrt(np.convolve(variances, stencil**2, mode="valid"))
        # The median is robust to discontinuities. Blockwise medians allow for heteroscedasticity.
        n_blocks = int(np.clip(magnitudes.shape[1] // _BLOCK_LENGTH, 1, _MAX_BLOCKS))
        length = magnitudes.shape[1] // n_blocks
        blocks = np.sort(magnitudes[:, : n_blocks * length].reshape(len(y), n_blocks, length))
        return np.sqrt(np.mean(blocks[..., (length - 1) // 2] ** 2, axis=1)) / special.ndtri(0.75)

    first_differences = np.diff(y)
    first_order_sigma = estimate_sigma(first_differences, 1)
    high_order_sigma = estimate_sigma(
        np.diff(first_differences, _DIFFERENCE_ORDER - 1), _DIFFERENCE_ORDER
    )
    # A dataset sorted by y is monotone, and its differences vary as much as their mean.
    is_sorted = ((first_differences >= 0).all(axis=1) | (first_differences <= 0).all(axis=1)) & (
        high_order_sigma > _MIN_SORTED_SIGMA_RATIO * first_order_sigma
    )
    is_quantized = (first_differences == 0).mean(axis=1) > _MAX_TIE_FRACTION
    return np.where(is_smooth(y, axis=1) & ~is_sorted & ~is_quantized, high_order_sigma, np.inf)


def estimate_quantization_std(y: Array) -> Array:
    """Return the quantization error's standard deviation per row of `y`; 0 if not quantized."""
    stds = np.zeros(len(y))
    for target in np.flatnonzero(
        np.sum(y[:, 1:] == y[:, :-1], axis=1) > _MAX_TIE_FRACTION * y.shape[1]
    ):
        counts = np.unique(y[target], return_counts=True)[1]
        # Few distinct values, or one dominant value, indicate a discrete signal.
        if len(counts) > 3 and counts.max() < _MAX_MODE_FRACTION * y.shape[1]:
            increments = abs(np.diff(y[target]))
            step_size = np.median(increments[increments > 0])
            multiples = increments[increments > 0] / step_size
            if np.allclose(multiples, np.maximum(multiples.round(), 1), atol=0.01):
                stds[target] = step_size / np.sqrt(12)
    return stds
