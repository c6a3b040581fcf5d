"""Validation of arrays with one entry per unknown: bounds, reference and functional weights."""

from math import prod
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from scipy import sparse

from .._common import Array, check_unmasked
from ..operators import Convolution
from ._checks import to_numpy
from ._forward import ForwardMap


def check_values(values: Any, name: str, *, allow_infinite: bool = False) -> Array:
    """Return `values` as an array in double precision, which may alias the caller's."""
    array = np.asarray(check_unmasked(to_numpy(values), name))
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers; got {values!r}.")
    if np.isnan(array).any():
        remedy = (
            "For no bound, use None or an infinity"
            if allow_infinite
            else "Replace them with finite values"
        )
        raise ValueError(f"{name} contains NaN. {remedy}.")
    if not allow_infinite and np.isinf(array).any():
        raise ValueError(f"{name} contains infinity, but must be finite.")
    return array.astype(np.result_type(array, float), copy=False)


class UnknownsGrid(NamedTuple):
    shape: tuple[int, ...]
    #: For each axis, the start and stop of the observed region; None if all of it is observed.
    window: tuple[tuple[int, int], ...] | None

    @classmethod
    def from_forward_map(cls, forward: ForwardMap) -> Self:
        if not isinstance(operator := forward.operator, Convolution):
            return cls(forward.input_shape, None)
        return cls(forward.input_shape, tuple((part.start, part.stop) for part in operator.window))

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The distinct shapes of ``coef_``, of the operator's input, and of ``solution_``."""
        window_shape = (
            tuple(stop - start for start, stop in self.window) if self.window else self.shape
        )
        return list(dict.fromkeys([(prod(self.shape),), self.shape, window_shape]))

    def ravel_values(
        self, values: Any, name: str, pad_mode: Literal["edge", "constant"] = "edge"
    ) -> Array:
        """Return a scalar unchanged, and an array in the shape of ``coef_``.

        An array in the shape of ``solution_`` is padded over the unobserved margin by ``numpy.pad``
        with the mode `pad_mode`.
        """
        if (values := np.asarray(values)).ndim == 0:
            return values
        if values.shape not in self.shapes:
            raise ValueError(
                f"{name} has shape {values.shape}, but needs one entry for each unknown: the shape "
                f"{' or '.join(map(str, self.shapes))}."
            )
        if self.window and values.size < prod(self.shape):
            pairs = zip(self.window, self.shape, strict=True)
            values = np.pad(
                values, [(start, size - stop) for (start, stop), size in pairs], pad_mode
            )
        return values.ravel()

    def ravel_rows(self, values: Any, name: str) -> tuple[Array, bool]:
        """Return one or more arrays as zero-padded rows, and whether `values` was a single one."""
        values = check_values(values.toarray() if sparse.issparse(values) else values, name)
        is_single = values.shape in self.shapes
        if not is_single and (values.shape[1:] not in self.shapes or values.size == 0):
            raise ValueError(
                f"{name} has shape {values.shape}, but needs one entry for each unknown: the shape "
                f"{' or '.join(map(str, self.shapes))}, or several of those along a first axis."
            )
        arrays = values[None] if is_single else values
        return np.array([self.ravel_values(row, name, "constant") for row in arrays]), is_single
