"""Removal of rows of weight 0, and merging of duplicate rows by summing their weights.

The noise model is estimated from the order and magnitudes of the residuals, which both kinds of row
would bias.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from .._common import Array
from ._definition import Samples
from ._forward import ForwardMap
from ._samples import count_duplicates, find_duplicate_rows, has_ties


class DistinctRows(NamedTuple):
    forward: ForwardMap
    samples: Samples
    #: For each input row: its index among the distinct rows, and whether its weight is positive.
    inverse_indices: Array
    sample_mask: Array

    @classmethod
    def from_samples(cls, forward: ForwardMap, samples: Samples) -> Self | None:
        """Return the distinct rows; None if all are, or if there is an operator or a Dask X."""
        if forward.is_lazy or forward.operator is not None:
            return None
        n_rows = forward.shape[0]
        weights = np.ones(n_rows) if samples.weights is None else samples.weights
        sample_mask = weights > 0
        representatives = np.arange(n_rows)
        if has_ties(samples.y):
            duplicates, starts = find_duplicate_rows(forward.X, np.flatnonzero(sample_mask))
            if count_duplicates(samples.y, duplicates, starts).all():
                duplicates, groups = _sort_duplicates(duplicates, starts)
                keys = np.c_[groups, samples.y.T[duplicates].real, samples.y.T[duplicates].imag]
                _, first_indices, labels = np.unique(
                    keys, axis=0, return_index=True, return_inverse=True
                )
                representatives[duplicates] = duplicates[first_indices][labels.ravel()]
        rows = np.unique(representatives[sample_mask])
        if len(rows) == n_rows:
            return None
        inverse_indices = np.minimum(np.searchsorted(rows, representatives), len(rows) - 1)
        merged = replace(
            samples, y=samples.y[:, rows], weights=np.bincount(inverse_indices, weights)
        )
        return cls(replace(forward, X=forward.X[rows]), merged, inverse_indices, sample_mask)


def _sort_duplicates(duplicates: Array, starts: Array) -> tuple[Array, Array]:
    """Return the indices from `find_duplicate_rows` in increasing order, and their group labels."""
    groups = np.searchsorted(starts, np.arange(len(duplicates)), "right")
    order = np.argsort(duplicates)
    return duplicates[order], groups[order]
