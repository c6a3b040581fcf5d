"""The positions of a series' samples, which may be numbers, dates or durations."""

import datetime
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from .._common import Array, check_unmasked
from .._problem._checks import to_numpy


def check_times(estimator: BaseEstimator, t: Any, *, reset: bool) -> Array:
    """A 1-D array of numbers, ``datetime64`` or ``timedelta64``. Zoned times come in UTC."""
    if hasattr(t, "columns"):  # a table, whose column's name is remembered
        validate_data(estimator, t, reset=reset, skip_check_array=True)
    elif reset:
        vars(estimator).pop("feature_names_in_", None)
    values = np.asarray(t := to_numpy(check_unmasked(t, "t")))
    if values.ndim > 1 and values.shape[1:] != (1,) and values.size:
        raise ValueError(
            f"X has {values.shape[1]} features, but SolitSmoother is expecting 1 features as "
            "input. Pass t as one column; several series go in the columns of y."
        )
    if values.dtype.kind in "OU" and values.size:
        values = _from_objects(values)
    if values.dtype.kind not in "Mm":
        return check_array(t, ensure_2d=False, input_name="t").ravel().astype(np.float64)
    if np.isnat(values).any():
        raise ValueError("t holds NaT. Leave those samples out.")
    return values.flatten()


def _from_objects(values: Array) -> Array:
    """Dates, durations and ISO strings as NumPy's. Other objects pass through."""
    first = values.flat[0]
    if isinstance(first, datetime.date | str) and any(each != each for each in values.flat):
        return np.array(["NaT"], "datetime64[us]")
    if isinstance(first, str):
        try:
            return values.astype("datetime64[us]") if "-" in first[1:] else values
        except ValueError as error:
            raise ValueError(
                "t holds strings that are no ISO dates. Use pandas.to_datetime."
            ) from error
    if isinstance(first, datetime.timedelta):
        return values.astype("timedelta64[us]")
    if hasattr(first, "to_timestamp"):  # a period
        return np.array([each.to_timestamp() for each in values.flat], "datetime64[us]")
    if getattr(first, "tzinfo", None):
        values = np.array([t.astimezone(datetime.UTC).replace(tzinfo=None) for t in values.flat])
    return values.astype("datetime64[us]") if isinstance(first, datetime.date) else values


def since(times: Array, origin: Any) -> Array:
    """As numbers; for dates and durations, in days."""
    if times.dtype.kind != origin.dtype.kind:
        raise TypeError(
            f"The smoother was fitted on t of type {origin.dtype}, but got {times.dtype}. Pass the "
            "same kind of t."
        )
    if times.dtype.kind == "f":
        return times - origin
    # Months and years have no fixed length, so they are counted from their first days.
    unit = np.result_type(times, origin, f"{times.dtype.kind}8[D]")
    return (times.astype(unit) - origin.astype(unit)) / np.timedelta64(1, "D")
