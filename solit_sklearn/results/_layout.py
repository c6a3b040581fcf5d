"""The shapes in which arrays came to ``fit``, and in which they are returned."""

from dataclasses import dataclass
from itertools import starmap
from math import prod
from typing import Any, Self

import numpy as np

from .._common import Array
from .._problem._checks import get_array_shapes
from .._problem._forward import ForwardMap
from .._problem._unknowns import UnknownsGrid


@dataclass(frozen=True)
class Layout:
    #: Whether y had no axis of targets.
    single: bool
    input_shape: tuple[int, ...]
    #: Of ``predict(None)``, and of the operator's output.
    output_shape: tuple[int, ...]
    data_shape: tuple[int, ...]
    matrix_size: int
    #: For each axis of the input, where the part that y shows starts and stops; None for all.
    window: tuple[tuple[int, int], ...] | None = None
    #: Whether each target had its own `sample_weight`.
    has_own_weights: bool = False

    @classmethod
    def of(
        cls, forward: ForwardMap, single: bool, sample_shape: tuple[int, ...], weights: Any
    ) -> Self:
        """`sample_shape` is that in which one target's samples were given."""
        return cls(
            single=single,
            input_shape=forward.input_shape,
            output_shape=sample_shape if forward.X is None else (-1,),
            data_shape=get_array_shapes(forward.factors[0])[1],
            matrix_size=prod(forward.shape),
            window=UnknownsGrid.from_forward_map(forward).window,
            has_own_weights=np.ndim(weights) == 2,
        )

    @property
    def grid(self) -> UnknownsGrid:
        return UnknownsGrid(self.input_shape, self.window)

    def visible(self, coef: Array) -> Array:
        """The part of the last axis that y shows, in its own shape."""
        shaped = coef.reshape(*coef.shape[:-1], *self.input_shape)
        index: tuple[Any, ...] = (..., *starmap(slice, self.window or ()))
        return shaped[index]

    def per_target(self, values: Array) -> Any:
        """`values` without their axis of targets, if y had none."""
        if not self.single:
            return values
        return values[0].item() if values.ndim == 1 else values[0]
