"""Penalties for groups of features."""

from typing import Any

import numpy as np
from scipy import sparse

from .._common import Matrix


def groups(labels: Any) -> list[Matrix]:
    """One block of a `penalty` for each group of features, which then learns its own strength.

    Parameters
    ----------
    labels : array-like of shape (n_features,)
        Each column's group: numbers or strings.

    Returns
    -------
    blocks : list of scipy.sparse.csr_array of shape (group_size, n_features)
        The rows of the identity for each group, in the order of ``numpy.unique(labels)``. That is
        the order of ``penalty_weights_`` too.

    Examples
    --------
    >>> [block.toarray().tolist() for block in groups(["text", "audio", "text"])]
    [[[0.0, 1.0, 0.0]], [[1.0, 0.0, 0.0], [0.0, 0.0, 1.0]]]
    """
    # As objects, since among strings NumPy would turn NaN into a name.
    given = np.asarray(labels, dtype=object)
    labels = np.asarray(labels)
    if labels.ndim != 1 or labels.size == 0:
        raise ValueError(f"labels has shape {labels.shape}, but needs one entry for each column.")
    # NaN does not equal itself, and pandas' NA does not even say so.
    if any(
        label is None or not isinstance(same := label == label, bool | np.bool_) or not same
        for label in given
    ):
        raise ValueError("labels has missing values. Give those columns a group of their own.")
    names, places = np.unique(labels, return_inverse=True)
    identity = sparse.eye_array(len(labels), format="csr")
    return [identity[np.flatnonzero(places == place)] for place in range(len(names))]
