"""Type aliases, constants and small helpers that every layer uses."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from numbers import Integral, Real
from typing import Any

import joblib
import numpy as np
import sklearn
from numpy.typing import NDArray
lazy from matplotlib import pyplot

Array = NDArray[Any]
#: A NumPy array, a SciPy sparse array or a SciPy LinearOperator.
Matrix = Any

EPS = float(np.finfo(np.float64).eps)
#: Stands in for zero under a logarithm or a division.
TINY = 1e-300
#: Values that differ by less than this share of their size differ only by rounding.
ROUNDING = 1e-13
#: Solves under learned weights resolve no noise below this share of the data.
LEAST_NOISE = 1e-6
# Colours of Okabe and Ito, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
BLACK = "#000000"


def check_number(name: str, value: Any, *, above: float = 0.0, inclusive: bool = False) -> float:
    """Return `value` as a float, if it is finite and greater than `above`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number; got {value!r}.")
    number = float(value)
    if not np.isfinite(number) or number < above or (number == above and not inclusive):
        sign = ">=" if inclusive else ">"
        raise ValueError(f"{name} must be finite and {sign} {above:g}; got {value!r}.")
    return number


def check_level(level: Any) -> float:
    """Return the probability of an interval as a float."""
    if check_number("level", level) >= 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)


def check_count(name: str, value: Any, *, least: int = 1) -> int:
    """Return `value` as an int, if it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer >= {least}; got {value!r}.")
    return int(value)


def check_name(name: str, value: Any, valid: Iterable[str], otherwise: str = "") -> str:
    """Return `value` if it is one of the `valid` strings; else list them in an error."""
    valid = list(valid)
    if not (isinstance(value, str) and value in valid):
        choices = ", ".join(map(repr, valid)) + (f", or {otherwise}" if otherwise else "")
        raise ValueError(f"Unknown {name} {value!r}. Valid choices: {choices}.")
    return value


def resolve[T](name: str, value: Any, known: Mapping[str, Any], base: type[T] | Any) -> T:
    """Turn the name of a filter or rule into an instance; pass instances through."""
    if isinstance(value, base):
        return value
    return known[check_name(name, value, known, f"an instance of {base.__name__}")]()


def squared_norms(rows: Array) -> Array:
    """Squared Euclidean norm of each row of a real array, without a temporary."""
    if rows.size > 10_000 and rows.size == rows.shape[-1]:  # BLAS takes half the time on one row
        return np.reshape(np.vdot(rows, rows), rows.shape[:-1])[()]
    return np.einsum("...i,...i->...", rows, rows)


def with_masks(values: Any) -> Any:
    """A nested list that holds masked arrays as one masked array; NumPy would drop the masks."""
    if not isinstance(values, list | tuple):
        return values
    kinds = set(map(type, values))
    if any(issubclass(kind, list | tuple) for kind in kinds):
        parts = [with_masks(part) for part in values]
        return np.ma.stack(parts) if any(map(np.ma.isMaskedArray, parts)) else values
    return np.ma.stack(values) if any(issubclass(k, np.ma.MaskedArray) for k in kinds) else values


def check_unmasked(values: Any, name: str) -> Any:
    """`values` without a mask, if that hides nothing."""
    if not np.ma.isMaskedArray(values := with_masks(values)):
        return values
    if np.ma.is_masked(values):
        raise ValueError(
            f"Masked entries are supported only in y, not in {name}. Fill them in; to leave "
            "samples out, fill them with any finite value and give them sample_weight=0."
        )
    return np.ma.getdata(values)


def to_float_array(values: Any) -> Array:
    """Copy `values` to a float64 or complex128 array, with NaN for masked, None and pandas.NA."""
    array = np.ma.asarray(with_masks(values))
    if array.dtype == object:  # also the result for a DataFrame with nullable dtypes
        pandas_na = getattr(sys.modules.get("pandas"), "NA", None)
        entries = [np.nan if x is None or x is pandas_na else x for x in array.filled(np.nan).flat]
        numbers = np.array(entries, dtype=complex).reshape(array.shape)
        return numbers if numbers.imag.any() else numbers.real.copy()
    dtype = complex if np.iscomplexobj(array) else float
    return np.asarray(array.astype(dtype, casting="same_kind").filled(np.nan))


def is_dask(value: Any) -> bool:
    """Whether `value` is lazy, or wraps something that is; this does not import Dask."""
    return hasattr(value, "__dask_graph__") and value.__dask_graph__() is not None


_RECORD: ContextVar[list[str] | None] = ContextVar("record", default=None)
_LIBRARY_DIRECTORIES = tuple(
    os.path.dirname(path) + os.sep for path in (__file__, sklearn.__file__, joblib.__file__)
)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """A list that gets the messages of `warn` in this thread. They are issued all the same."""
    messages: list[str] = []
    token = _RECORD.set(messages)
    try:
        yield messages
    finally:
        _RECORD.reset(token)


def warn(warning: Warning) -> None:
    """Issue `warning` at the user's call, outside this package, scikit-learn and joblib."""
    if (messages := _RECORD.get()) is not None:
        messages.append(str(warning))
    warnings.warn(warning, skip_file_prefixes=_LIBRARY_DIRECTORIES)


def import_pyplot() -> Any:
    """``matplotlib.pyplot``, or an error that names the extra to install."""
    try:
        return pyplot
    except ImportError as error:
        raise ImportError(
            "Plotting needs Matplotlib. Install the 'plot' extra, solit-sklearn[plot]: in a "
            "clone, pip install '.[plot]'."
        ) from error


def taper(shape: tuple[int, ...]) -> Array:
    """Hann's window along every axis, without its zeros, scaled to keep white noise's energy."""
    window = reduce(np.multiply.outer, (np.hanning(size + 2)[1:-1] for size in shape))
    return window / np.sqrt(np.mean(window**2))


def is_smooth(values: Array, axis: int | None = None) -> Any:
    """Whether neighbours along the last axis are alike, in all or for each index but `axis`.

    Their differences' mean square must be below half the variance. In white noise it is twice that.
    """
    return np.mean(np.diff(values) ** 2, axis) < np.var(values, axis) / 2


def squared_magnitude(values: Array) -> Array:
    """``abs(values)**2``, without the square root."""
    squares = np.square(values.real)
    if np.iscomplexobj(values):
        squares += np.square(values.imag)
    return squares


def check_scale(name: str, size: float) -> None:
    """Refuse magnitudes whose squares and quotients would leave the floating-point range."""
    if size != 0 and not 1e-70 < size < 1e70:
        raise ValueError(
            f"The size of {name}, {size:.1e}, is outside 1e-70 to 1e70. Change its units."
        )
