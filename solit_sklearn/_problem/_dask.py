"""Dask arrays, compressed in one pass to a small problem with the same solution and spectrum."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils import gen_batches
lazy import dask
lazy import dask.array as da

from .._common import Array, check_unmasked
from .._memory import check_memory_for
from ._blocks import CompressedRows, compress_rows, compute_block_size, merge_compressed
from ._definition import Samples
from ._missing import drop_missing
from ._whitening import Whitening

# Number of triangular factors merged at each node of the reduction tree.
_FAN_IN = 16


@dataclass(frozen=True, eq=False)
class CenteredRows:
    """Compressed, weighted and centered rows of X and y, with the statistics for merging them."""

    rows: CompressedRows
    #: The means of the columns of X, then of y.
    mean: Array
    total_weight: float
    n_samples: int


def summarize_blocks(X: Any, samples: Samples) -> CenteredRows:
    """Compress the blocks of `X` and `samples` on the active Dask scheduler."""

    def to_delayed_blocks(array: Any) -> Array:
        chunks = (X.chunks[0], *array.shape[1:])
        # Optimizing the graphs of X and y separately would duplicate their shared tasks.
        return da.asanyarray(array).rechunk(chunks).to_delayed(optimize_graph=False).ravel()

    n_entries = (_FAN_IN + 4) * X.shape[1] * min(X.shape)
    check_memory_for(n_entries, "A Dask fit", "Use fewer features.")
    weights = (
        [None] * len(X.chunks[0]) if samples.weights is None else to_delayed_blocks(samples.weights)
    )
    parts = [
        dask.delayed(_summarize_block)(*arrays, samples.intercept)
        for arrays in zip(
            to_delayed_blocks(X), to_delayed_blocks(samples.y.T), weights, strict=True
        )
    ]
    while len(parts) > 1:
        parts = [
            dask.delayed(_merge_summaries)(parts[batch])
            for batch in gen_batches(len(parts), _FAN_IN)
        ]
    summary = parts[0].compute()
    if summary is None:
        raise ValueError("sample_weight is zero everywhere; at least one must be positive.")
    return summary


def _summarize_block(
    X: Array, y: Array, weights: Array | None, intercept: bool
) -> CenteredRows | None:
    """Compress one block; return None if no sample has a positive weight."""
    X = check_unmasked(X, "X")
    weights = check_unmasked(weights, "sample_weight")
    for name, values in (("X", X), ("sample_weight", weights)):
        if values is not None and not np.isfinite(values).all():
            raise ValueError(f"Input {name} contains NaN or infinity.")
    if weights is not None and (weights < 0).any():
        raise ValueError("sample_weight has negative values. Use 0 to drop a sample.")
    y, weights = drop_missing(y, weights)
    weights = np.ones(len(X)) if weights is None else weights.astype(np.float64)
    parts: list[CenteredRows | None] = []
    for batch in gen_batches(len(X), compute_block_size(X.shape[1])) if len(X) else []:
        if weights[batch].any():
            whitening = Whitening(len(X[batch]), weights[batch], intercept)
            (X_centered, X_mean), (y_centered, y_mean) = map(
                whitening.transform_dense, (X[batch], y[batch])
            )
            mean = np.r_[X_mean, y_mean]
            total_weight = weights[batch].sum()
            parts.append(
                CenteredRows(
                    compress_rows(X_centered, y_centered),
                    mean,
                    total_weight,
                    len(whitening.sample_indices),
                )
            )
    return _merge_summaries(parts)


def _merge_summaries(summaries: list[CenteredRows | None]) -> CenteredRows | None:
    parts = [part for part in summaries if part is not None]
    if len(parts) < 2:
        return parts[0] if parts else None
    # The total scatter is the within-block scatter plus the between-block scatter.
    weights = np.array([part.total_weight for part in parts])
    between, mean = Whitening(len(parts), weights, True).transform_dense(
        np.array([p.mean for p in parts])
    )
    between_rows = compress_rows(*np.hsplit(between, [parts[0].rows.upper.shape[1]]))
    rows = merge_compressed([*(part.rows for part in parts), between_rows])
    return CenteredRows(rows, mean, weights.sum(), sum(part.n_samples for part in parts))
