"""The non-smooth terms of an objective, and their proximal operators. Unknowns are rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._common import TINY, Array, Matrix
from ..._problem._bounds import Bounds


class ProximalTerm(ABC):
    """The term ``g(K f)``. K is the identity unless a subclass overrides `apply`."""

    def apply(self, rows: Array) -> Array:
        """Return ``K f`` as a new array."""
        return rows.copy()

    def apply_adjoint(self, values: Array) -> Array:
        return values

    @abstractmethod
    def apply_proximal(self, values: Array, step: float) -> Array:
        """Return the z that minimizes ``step * g(z) + ||z - values||**2 / 2``."""


@dataclass(frozen=True, eq=False)
class BoxConstraint(ProximalTerm):
    """The indicator function of the bounds, optionally plus the L1 norm."""

    bounds: Bounds
    has_l1_norm: bool = False

    def apply_proximal(self, values: Array, step: float) -> Array:
        if self.has_l1_norm:
            values = values - np.clip(values, -step, step)
        return self.bounds.clip(values)


@dataclass(frozen=True, eq=False)
class ComplexL1Norm(ProximalTerm):
    """The sum of the moduli of complex unknowns, whose real parts precede the imaginary parts."""

    def apply_proximal(self, values: Array, step: float) -> Array:
        moduli = np.hypot(*np.split(values, 2, axis=1))
        return values * np.tile(1 - step / np.maximum(moduli, step + TINY), 2)


class TotalVariation(ProximalTerm, ABC):
    """A sum of Euclidean norms. ``K f`` has the shape (n_rows, n_axes, n_real_components, ...)."""

    def compute_norms(self, values: Array) -> Array:
        return np.sqrt(np.einsum("rap...,rap...->r...", values, values))[:, None, None]

    def apply_proximal(self, values: Array, step: float) -> Array:
        return values * (1 - step / np.maximum(self.compute_norms(values), step + TINY))


@dataclass(frozen=True, eq=False)
class GraphTotalVariation(TotalVariation):
    """The sum of the absolute differences along the edges of a graph."""

    incidence: Matrix
    n_real_components: int = 1

    def apply(self, rows: Array) -> Array:
        values = rows.reshape(len(rows) * self.n_real_components, -1) @ self.incidence.T
        return values.reshape(len(rows), 1, self.n_real_components, -1)

    def apply_adjoint(self, values: Array) -> Array:
        return (values.reshape(-1, values.shape[-1]) @ self.incidence).reshape(len(values), -1)


@dataclass(frozen=True, eq=False)
class GridTotalVariation(TotalVariation):
    """The isotropic total variation on a grid, with zero differences across its edges."""

    shape: tuple[int, ...]
    n_real_components: int = 1

    def apply(self, rows: Array) -> Array:
        grid = rows.reshape(-1, self.n_real_components, *self.shape)
        values = np.zeros((len(grid), len(self.shape), *grid.shape[1:]))
        for axis, (first, second) in enumerate(self._neighbor_indices):
            np.subtract(grid[second], grid[first], out=values[:, axis][first])
        return values

    def apply_adjoint(self, values: Array) -> Array:
        grid = np.zeros((len(values), self.n_real_components, *self.shape))
        for axis, (first, second) in enumerate(self._neighbor_indices):
            grid[first] -= values[:, axis][first]
            grid[second] += values[:, axis][first]
        return grid.reshape(len(grid), -1)

    @cached_property
    def _neighbor_indices(self) -> list[tuple[Any, Any]]:
        """For each axis, the indices of the two operands of its differences."""
        prefixes = ([slice(None)] * (axis + 2) for axis in range(len(self.shape)))
        return [((*prefix, slice(-1)), (*prefix, slice(1, None))) for prefix in prefixes]
