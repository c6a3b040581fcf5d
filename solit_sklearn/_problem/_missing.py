"""Missing samples: masked entries of y, and NaN where the weight is zero."""

import numpy as np

from .._common import Array

# The targets share one sample mask, so a sample missing in any target is dropped from all. This is
# the maximum fraction of its observed samples that a target may lose.
_MAX_DROPPED_FRACTION = 0.1


def drop_missing(y: Array, weights: Array | None) -> tuple[Array, Array | None]:
    """Return `y` (samples first) with finite values, and `weights` with 0 at missing samples."""
    if weights is not None and weights.ndim == 2:  # per-target weights
        weights = weights * ~np.ma.getmaskarray(y)
    elif np.ma.is_masked(y):
        masked = np.ma.getmaskarray(y).reshape(len(y), -1)
        is_complete = ~masked.any(axis=1)
        if is_complete.sum() < (1 - _MAX_DROPPED_FRACTION) * (~masked).sum(axis=0).max():
            raise ValueError(
                "The targets in y are masked at different samples, and would lose too many by "
                "sharing one mask. Pass sample_weight=~y.mask, which fits them one at a time."
            )
        weights = np.where(is_complete, 1.0 if weights is None else weights, 0.0)
    y = np.ma.getdata(y)
    if weights is not None and not weights.all():
        y = np.where(weights.T > 0, y.T, 0).T
    # The sum detects NaN and inf without a temporary array; the second test rules out overflow.
    with np.errstate(over="ignore", invalid="ignore"):
        if not np.isfinite(y.sum()) and not np.isfinite(y).all():
            raise ValueError(
                f"Input y contains {'NaN' if np.isnan(y).any() else 'infinity'}. To leave those "
                "samples out, pass np.ma.masked_invalid(y), or give them sample_weight=0."
            )
    return y, weights
