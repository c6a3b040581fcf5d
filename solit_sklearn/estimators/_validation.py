"""Checks of the arrays that users pass to an estimator's methods."""

from functools import partial
from math import prod
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data
lazy from sklearn.metrics import r2_score

from .._common import Array, Matrix, is_dask
from .._problem._checks import (
    check_finite,
    check_real_and_imag,
    get_array_shapes,
    is_complex,
    is_small_finite_array,
    to_canonical_csr,
    to_numpy,
)
from .._problem._forward import ForwardMap
from .._problem._missing import drop_missing


def check_samples(estimator: BaseEstimator, X: Any, *, allow_complex: bool, **options: Any) -> Any:
    """``validate_data``, for complex X too if that is allowed."""
    X = to_numpy(X)
    if is_small_finite_array(X) and X.ndim == 2:
        return validate_data(estimator, X, reset=options["reset"], skip_check_array=True)
    if not allow_complex and is_complex(X):
        raise ValueError(
            "Complex data not supported in X. Give a complex matrix to the constructor as "
            "operator=, and call fit(None, y)."
        )
    return check_real_and_imag(partial(validate_data, estimator, **options), X, "X")


def check_design(
    estimator: BaseEstimator, X: Any, operator: Matrix | None, *, reset: bool
) -> Matrix | None:
    """X as a dense or CSR array that fits `operator`, or None."""
    if X is None:
        if operator is None:
            raise ValueError(
                "X is None and there is no operator. Pass the design matrix as X, or give "
                "operator= to the constructor."
            )
        if reset:  # None is the identity
            estimator.n_features_in_ = operator.shape[0]
            vars(estimator).pop("feature_names_in_", None)
        return None
    if hasattr(X, "matvec"):
        again = "The operator was passed again as X. " if operator is not None else ""
        raise TypeError(
            f"{again}A LinearOperator goes in the constructor's operator=, with X=None."
        )
    X = X if is_dask(X) else to_numpy(X)
    if operator is not None and not is_dask(X) and _is_operator_again(X, operator):
        raise ValueError(
            "The operator was passed again as X, which would apply it twice: the forward map is "
            "X @ operator. Pass None as X."
        )
    if is_dask(X):
        names = X.head(0) if hasattr(X, "columns") else None
        X = _check_lazy(X, "X", 2)
        validate_data(estimator, X if names is None else names, reset=reset, skip_check_array=True)
    else:
        options = {"reset": reset, "accept_sparse": "csr", "dtype": [np.float64, np.float32]}
        X = check_samples(estimator, X, allow_complex=operator is not None, **options)
    if operator is not None and X.shape[1] != operator.shape[0]:
        raise ValueError(
            f"X has shape {X.shape} and operator has shape {operator.shape}, but the forward map "
            "X @ operator needs a column of X for each row of operator."
        )
    return to_canonical_csr(X) if sparse.issparse(X) else X


def _check_lazy(array: Any, name: str, *dimensions: int) -> Any:
    """What can be checked without computing; the values are checked block by block."""
    if hasattr(array, "to_dask_array"):  # a DataFrame or Series
        array = array.to_dask_array(lengths=True)
    elif hasattr(array, "dims"):  # xarray
        array = array.data
    if np.isnan(array.shape).any():
        raise ValueError(f"{name} has unknown chunk sizes: call {name}.compute_chunk_sizes().")
    if array.ndim not in dimensions or array.size == 0 or array.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must be real, non-empty and {dimensions[0]}-D; got a Dask array of shape "
            f"{array.shape} and dtype {array.dtype}."
        )
    return array


def _is_operator_again(X: Any, operator: Matrix) -> bool:
    if not sparse.issparse(X):
        X = np.asarray(X)
    if X.shape != operator.shape or X.dtype.kind not in "biufc":
        return False
    probe = np.random.default_rng(0).standard_normal(operator.shape[1])
    image = operator @ probe
    if np.array_equal(image, probe):  # the identity may be applied twice
        return False
    return bool(np.linalg.norm(X @ probe - image) < 1e-6 * np.linalg.norm(image))


def check_measured(
    y: Any, sample_weight: Any, forward: ForwardMap, *, lazy: bool
) -> tuple[Array, Any, tuple[int, ...]]:
    """y of shape (n_samples,) or (n_samples, n_targets), weights, and the samples' given shape.

    Missing samples get the weight 0. If `lazy`, Dask arrays stay so, to be checked in blocks.
    """
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    if lazy and is_dask(y):
        y = _check_lazy(y, "y", 1, 2)
    else:
        y = to_numpy(y)
        mask = np.ma.getmask(y)
        y = np.ma.getdata(y) if np.ma.isMaskedArray(y) else y
        y = check_finite(y, "y", ensure_all_finite=False)
        y = np.ma.array(y, mask=mask) if mask.any() else y
    given_shape = y.shape
    y, sample_shape = _flatten_samples(y, forward)
    weights = check_weights(sample_weight, sample_shape, given_shape, lazy=lazy)
    if not (is_dask(y) or is_dask(weights)):
        y, weights = drop_missing(y, weights)
        if weights is not None and not weights.any(axis=0).all():
            raise ValueError(
                "sample_weight is zero, or y is masked, everywhere in a target: no sample is left."
            )
    return y, weights, sample_shape


def _flatten_samples(y: Array, forward: ForwardMap) -> tuple[Array, tuple[int, ...]]:
    given = y.shape
    sample_shape: tuple[int, ...] = forward.shape[:1]
    if forward.X is None:
        image = get_array_shapes(forward.operator)[1]
        if y.shape[: len(image)] == image:
            y = y.reshape(forward.shape[0], *y.shape[len(image) :])
            sample_shape = image
    if len(y) != forward.shape[0] or y.ndim > 2 or y.size == 0:
        is_psf = forward.X is None and forward.storage == "dense" and len(y) > forward.shape[0]
        hint = " If operator is a psf, pass operators.Convolution(psf, y.shape[:2]) in its place."
        raise ValueError(
            f"Found inconsistent numbers of samples: y has shape {given}, but the forward map "
            f"(X @ operator) has shape {forward.shape}. y needs one row for each of its rows"
            + (f", or the shape {image}." if forward.X is None and len(image) > 1 else ".")
            + (hint if is_psf and y.ndim > 1 else "")
        )
    return y, sample_shape


def check_weights(
    sample_weight: Any, sample_shape: tuple[int, ...], y_shape: tuple[int, ...], *, lazy: bool
) -> Any:
    """None, or non-negative weights of shape (n_samples,) or (n_samples, n_targets).

    A Dask array stays one if `lazy`.
    """
    if sample_weight is None:
        return None
    n_samples = prod(sample_shape)
    lazy = lazy and is_dask(sample_weight)
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_samples, sample_weight)
    if lazy:
        weights = _check_lazy(sample_weight, "sample_weight", 1)
    else:
        weights = check_finite(sample_weight, "sample_weight")
    if weights.shape not in ((n_samples,), sample_shape, y_shape):
        expected = " or ".join(map(str, dict.fromkeys([sample_shape, y_shape])))
        raise ValueError(f"sample_weight has shape {weights.shape}; expected {expected}.")
    if lazy:
        return weights
    if np.iscomplexobj(weights) or (weights < 0).any():
        raise ValueError("sample_weight has negative or complex values. Use 0 to drop a sample.")
    weights = weights.reshape(n_samples, -1)
    return np.array(weights[:, 0] if (weights == weights[:, :1]).all() else weights)


def weighted_r2(y: Array, predicted: Array, weights: Array | None) -> float:
    """The targets' mean coefficient of determination, for weights from `check_weights`."""
    if weights is not None and weights.ndim == 2:
        return float(np.mean(list(map(weighted_r2, y.T, predicted.T, weights.T, strict=True))))
    if np.iscomplexobj(y) or np.iscomplexobj(predicted):
        centre = np.average(y, axis=0, weights=weights)
        y, predicted = (np.r_[(v - centre).real, (v - centre).imag] for v in (y, predicted))
        weights = None if weights is None else np.tile(weights, 2)
    return float(r2_score(y, predicted, sample_weight=weights))
