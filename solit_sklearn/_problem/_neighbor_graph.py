"""The neighbor graph of the unknowns: a grid, concatenated blocks, or a mesh."""

from dataclasses import dataclass, replace
from itertools import accumulate, pairwise, starmap
from math import prod
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from .._common import Array, Matrix
from ..operators._difference import difference
from ._penalty import Penalty

#: Minimum number of unknowns for testing their order or assuming smoothness.
MIN_AXIS_LENGTH = 12

_STRUCTURE_MESSAGE = (
    "structure must be 'auto', None, a tuple (a grid's shape), a list of lengths or shapes (blocks "
    "side by side), or a square sparse matrix (a mesh's adjacency)"
)


@dataclass(frozen=True, eq=False)
class NeighborGraph:
    """The adjacency of the unknowns. It applies to each real component of a complex f."""

    #: The grid shape. It is 1-D for blocks and meshes.
    shape: tuple[int, ...]
    #: The boundary condition: "periodic", "reflect", or "free" if it is unknown. Blocks may be
    #: "stationary": f has the same variance at their ends as in their interior.
    boundary: str = "free"
    #: Whether neighbors are known to be correlated. If False, the data may still show that they
    #: are.
    is_ordered: bool = True
    #: The column norms of the matrix; None if the unknowns have the same unit.
    column_norms: Array | None = None
    #: The scale of each axis's differences in a penalty; empty if f is isotropic.
    axis_scales: tuple[float, ...] = ()
    #: The shapes of the concatenated grids.
    blocks: tuple[tuple[int, ...], ...] = ()
    #: The edges of a mesh, of shape (n_edges, 2), where n_edges may be 0.
    edges: Array | None = None
    #: The sparse second-difference matrix of a mesh, set by `infer_neighbor_graph`.
    curvature: Matrix | None = None

    @classmethod
    def from_blocks(cls, shapes: list[tuple[int, ...]], boundary: str = "free") -> NeighborGraph:
        return cls((sum(map(prod, shapes)),), boundary, blocks=tuple(shapes))

    @classmethod
    def from_edges(cls, size: int, pairs: Array) -> NeighborGraph:
        pairs = np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1)
        return cls((size,), is_ordered=len(pairs) > 0, edges=np.unique(pairs, axis=0))

    @classmethod
    def from_isolated_nodes(cls, size: int, column_norms: Array | None = None) -> NeighborGraph:
        return cls(
            (size,), is_ordered=False, column_norms=column_norms, edges=np.empty((0, 2), int)
        )

    @property
    def is_grid(self) -> bool:
        return not self.blocks and self.edges is None

    @property
    def extent(self) -> float:
        """The approximate number of unknowns along the longest axis; 1 if there are no edges."""
        if self.edges is None:
            return max(map(max, self.blocks or [self.shape]))
        # A path graph has about one edge per node. Denser meshes are treated as 2-D.
        dimensions = np.clip(len(self.edges) / self.shape[0], 1, 2)
        return float(self.shape[0] ** (1 / dimensions)) if len(self.edges) else 1

    @property
    def may_be_smooth(self) -> bool:
        return prod(self.shape) >= MIN_AXIS_LENGTH and self.extent > 2

    @property
    def max_difference_order(self) -> int:
        """The maximum order of the differences in a prior on this graph."""
        return int(min(4 if self.is_grid else 2, self.extent - 1))

    def merge_penalty(self, penalty: Penalty | None) -> NeighborGraph:
        """Return the graph with the grid and the axis scales of a uniform difference `penalty`."""
        if penalty is None or not penalty.is_uniform:
            return self
        if self.is_grid and self.is_ordered and self.shape == penalty.shape:
            return replace(self, axis_scales=penalty.axis_scales, column_norms=None)
        if len(self.shape) > 1:
            return self
        return NeighborGraph(penalty.shape, axis_scales=penalty.axis_scales)

    @property
    def block_grids(self) -> list[tuple[slice, NeighborGraph]]:
        """The slice of the unknowns and the grid of each block."""
        slices = starmap(slice, pairwise(accumulate(map(prod, self.blocks), initial=0)))
        grids = (NeighborGraph(shape, self.boundary) for shape in self.blocks)
        return list(zip(slices, grids, strict=True))

    def build_differences(self, order: int = 1) -> Matrix:
        """Return the sparse matrix of the differences of this `order` between neighbors."""
        size = prod(self.shape)
        if self.blocks:
            return sparse.block_diag(
                [grid.build_differences(order) for _, grid in self.block_grids], "csr"
            )
        if self.edges is None:
            is_long = self.extent > order
            return difference(self.shape, order) if is_long else sparse.csr_array((0, size))
        n_edges = len(self.edges)
        entries = np.tile([-1.0, 1.0], n_edges), self.edges.ravel(), 2 * np.arange(n_edges + 1)
        return sparse.csr_array(entries, shape=(n_edges, size)) if order == 1 else self.curvature


#: The validated `structure` parameter: "auto", None for no neighbors, or a graph.
Structure = NeighborGraph | str | None


def check_structure(structure: Any) -> Structure:
    """Validate `structure`, and return it in a form that does not alias the caller's object."""
    if structure is None or (isinstance(structure, str) and structure == "auto"):
        return structure
    if isinstance(structure, tuple):
        return NeighborGraph(_check_shape(structure))
    if isinstance(structure, list) and structure:
        shapes = [_check_shape(block) for block in structure]
        return NeighborGraph.from_blocks(shapes) if len(shapes) > 1 else NeighborGraph(shapes[0])
    if sparse.issparse(structure) and structure.shape == structure.shape[:1] * 2:
        return NeighborGraph.from_edges(structure.shape[0], np.transpose(structure.nonzero()))
    remedy = " Pass an adjacency as scipy.sparse.csr_array(...)." if np.ndim(structure) == 2 else ""
    raise ValueError(f"{_STRUCTURE_MESSAGE}; got {structure!r:.80}.{remedy}")


def _check_shape(shape: Any) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    if not sizes or not all(isinstance(size, Integral) and int(size) > 0 for size in sizes):
        raise ValueError(f"{_STRUCTURE_MESSAGE}. Sizes are positive integers; got {shape!r:.80}.")
    return tuple(map(int, sizes))
