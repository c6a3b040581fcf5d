"""Inference of the `NeighborGraph` from `structure`, the operator or column similarity.

Neighboring unknowns have nearly the same effect on the data, so their columns are similar. A
relative distance is the squared distance between two normalized columns, divided by its mean over
all pairs of columns.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
lazy from scipy.spatial import KDTree

from .._common import EPS, TINY, Array, Matrix, squared_norms
from ..operators import Convolution
from ._matrices import sketch_rows
from ._neighbor_graph import MIN_AXIS_LENGTH, NeighborGraph, Structure

# Rows in the random sketch of the matrix: by default, and for finding the edges of a mesh.
_SKETCH_SIZE = 48
_EDGE_SKETCH_SIZE = 256
# The columns are ordered if the mean relative distance of consecutive ones is below this.
_MAX_ORDERED_DISTANCE = 0.2
# The unknowns have the same unit if the median difference between consecutive log column norms is
# below this, or if the standard deviation of the log norms is below half of it.
_MAX_LOG_NORM_DIFFERENCE = 0.3
# Minimum height and width of a raveled image.
_MIN_IMAGE_SIDE = 8
# Minimum cosine between the columns of vertically adjacent pixels, and its minimum ratio to the
# cosine of pixels half a row apart.
_MIN_VERTICAL_COSINE = 0.25
_MIN_COSINE_RATIO = 3.0
# Minimum relative distance across a block boundary, and its minimum ratio to an upper quantile of
# the distances between consecutive columns.
_MIN_BOUNDARY_DISTANCE = 0.6
_MIN_BOUNDARY_RATIO = 1.3
# Nearest neighbors per mesh node, as in a triangulation (4 to 8 perform equally well), and the
# maximum of their median relative distance.
_N_NEIGHBORS = 6
_MAX_NEIGHBOR_DISTANCE = 0.6
# On a line, the nearest neighbors are within three indices. On a surface, columns three indices
# apart are about twice as distant, so the ratio of the squared distances exceeds this.
_MIN_MESH_DISTANCE_RATIO = 2.0
# Principal components in the nearest-neighbor search; few keep the k-d tree efficient.
_N_COMPONENTS = 24
# Regularization of the locally linear embedding weights, relative to the local Gram matrix's trace.
_LLE_REGULARIZATION = 0.01
# Distances between normalized columns that differ by less than this are ties.
_DISTANCE_ATOL = 1e-7


def infer_neighbor_graph(
    structure: Structure, operator: Matrix, matrix: Matrix, shape: tuple[int, ...]
) -> NeighborGraph:
    """Return the graph of the unknowns of `shape`, from `structure`, `operator` or `matrix`."""
    if structure is None:
        size = int(np.prod(shape))
        return NeighborGraph.from_isolated_nodes(
            size, _compute_column_norms(_get_rows_or_sketch(matrix, size))
        )
    if isinstance(operator, Convolution) and (isinstance(structure, str) or structure.is_grid):
        has_boundary_condition = operator.psf.size > 1 and operator.boundary in (
            "periodic",
            "reflect",
        )
        return NeighborGraph(shape, operator.boundary if has_boundary_condition else "free")
    if isinstance(structure, NeighborGraph):
        is_mesh = structure.edges is not None
        return _add_curvature(structure, _embed_columns(matrix, *shape)) if is_mesh else structure
    return NeighborGraph(shape) if len(shape) > 1 else _infer_from_columns(matrix, *shape)


def _infer_from_columns(matrix: Matrix, size: int) -> NeighborGraph:
    """Infer an image, a mesh, blocks or a sequence from the similarity of the columns."""
    rows = _get_rows_or_sketch(matrix, size)
    column_norms = _compute_column_norms(rows)
    if size < MIN_AXIS_LENGTH:
        return NeighborGraph((size,), "free", False, column_norms)
    sketch = _build_sketch(matrix, size, _SKETCH_SIZE) if len(rows) > 2 * _SKETCH_SIZE else rows
    sketch = sketch / _compute_column_norms(sketch)
    if image_shape := _detect_image_shape(sketch):
        return NeighborGraph(image_shape)
    mean_distance = 2 * sketch.var(axis=1).sum() + TINY
    is_nonzero = squared_norms(sketch.T) > 0.5
    if _is_mesh(sketch[:, is_nonzero], mean_distance):
        points = _embed_columns(matrix, size)
        mesh = NeighborGraph.from_edges(
            size, np.flatnonzero(is_nonzero)[_find_neighbor_pairs(points[is_nonzero])]
        )
        return replace(_add_curvature(mesh, points), is_ordered=False, column_norms=column_norms)

    def compute_distances(rows: Array) -> Array:
        """Return the relative distances between consecutive columns."""
        column_norms = _compute_column_norms(rows)
        cosines = np.einsum("ij,ij->j", rows[:, 1:], rows[:, :-1]) / (
            column_norms[1:] * column_norms[:-1]
        )
        return (2 - 2 * cosines) * (is_nonzero[1:] & is_nonzero[:-1]) / mean_distance

    distances = compute_distances(rows)
    if _detect_blocks(distances) and not isinstance(matrix, np.ndarray):
        # The sampling error of few random combinations can look like a block boundary.
        distances = compute_distances(_build_sketch(matrix, size, _EDGE_SKETCH_SIZE))
    if blocks := _detect_blocks(distances):
        return NeighborGraph.from_blocks(blocks)
    is_ordered = bool(distances.sum() < _MAX_ORDERED_DISTANCE * (is_nonzero.sum() - 1))
    has_common_unit = (
        is_ordered and np.median(abs(np.diff(np.log(column_norms)))) < _MAX_LOG_NORM_DIFFERENCE
    )
    has_common_unit = has_common_unit or np.log(column_norms).std() < _MAX_LOG_NORM_DIFFERENCE / 2
    return NeighborGraph((size,), "free", is_ordered, None if has_common_unit else column_norms)


def _get_rows_or_sketch(matrix: Matrix, size: int) -> Array:
    """Return `matrix` if it is dense, else a sketch that approximates its column geometry."""
    is_dense = isinstance(matrix, np.ndarray)
    return matrix.reshape(-1, size) if is_dense else _build_sketch(matrix, size, _SKETCH_SIZE)


def _build_sketch(matrix: Matrix, size: int, n_rows: int) -> Array:
    return sketch_rows(matrix, n_rows).reshape(-1, size)


def _compute_column_norms(rows: Array) -> Array:
    """Return the column norms. Numerically zero columns have no scale, and get the maximum."""
    column_norms = np.sqrt(squared_norms(rows.T))
    column_norms[column_norms <= 100 * EPS * column_norms.max()] = column_norms.max() or 1.0
    return column_norms


def _detect_image_shape(columns: Array) -> tuple[int, ...] | None:
    """Return the image shape if the normalized `columns` correlate at a row's lag, else None."""
    size = columns.shape[1]

    def compute_mean_cosine(lag: int) -> float:
        return float(np.einsum("ij,ij->", columns[:, lag:], columns[:, :-lag])) / (size - lag)

    widths = [w for w in range(_MIN_IMAGE_SIDE, size // _MIN_IMAGE_SIDE + 1) if size % w == 0]
    candidate_widths = (
        w
        for w in widths
        if compute_mean_cosine(w)
        > max(_MIN_VERTICAL_COSINE, _MIN_COSINE_RATIO * abs(compute_mean_cosine(w // 2)))
    )
    width = next(candidate_widths, None)
    return None if width is None else (size // width, width)


def _is_mesh(columns: Array, mean_distance: float) -> bool:
    """Return whether the normalized `columns` have near neighbors at non-adjacent indices."""
    size = columns.shape[1]
    if size < _N_NEIGHBORS * _N_NEIGHBORS:
        return False
    radius = _N_NEIGHBORS // 2
    indices = np.unique(np.linspace(radius, size - 1 - radius, _SKETCH_SIZE).astype(int))
    distances = np.maximum(2 - 2 * columns[:, indices].T @ columns, _DISTANCE_ATOL**2)
    nearest = np.partition(distances, _N_NEIGHBORS, axis=1)[:, _N_NEIGHBORS]
    in_order = np.take_along_axis(distances, indices[:, None] + [-radius, radius], axis=1).min(
        axis=1
    )
    return bool(
        np.median(nearest) < _MAX_NEIGHBOR_DISTANCE * mean_distance
        and np.median(in_order / nearest) > _MIN_MESH_DISTANCE_RATIO
    )


def _embed_columns(matrix: Matrix, size: int) -> Array:
    """Return one point per column, with about the distances between the normalized columns."""
    is_short = isinstance(matrix, np.ndarray) and len(matrix) <= _EDGE_SKETCH_SIZE
    rows = (
        _get_rows_or_sketch(matrix, size)
        if is_short
        else _build_sketch(matrix, size, _EDGE_SKETCH_SIZE)
    )
    rows = rows / _compute_column_norms(rows)
    rows -= rows.mean(axis=1, keepdims=True)
    return rows.T @ np.linalg.eigh(rows @ rows.T)[1][:, -_N_COMPONENTS:]


def _add_curvature(mesh: NeighborGraph, points: Array) -> NeighborGraph:
    """Return `mesh` with its second differences: each node minus a weighted mean of its neighbors.

    The weights reconstruct the node's column, as in locally linear embedding (Roweis and Saul,
    2000). Uniform weights would penalize a linear function on unevenly spaced nodes as curvature.
    """
    incidence = mesh.build_differences()
    adjacency = sparse.csr_array((incidence.T @ incidence) < 0, dtype=float)
    degrees = np.diff(adjacency.indptr)
    for degree in np.unique(degrees[degrees > 0]):
        nodes = np.flatnonzero(degrees == degree)
        entry_indices = adjacency.indptr[nodes, None] + np.arange(degree)
        offsets = points[adjacency.indices[entry_indices]] - points[nodes, None]
        gram = offsets @ offsets.swapaxes(1, 2)
        gram += (_LLE_REGULARIZATION * np.einsum("nii->n", gram) + _DISTANCE_ATOL**2)[
            :, None, None
        ] * np.eye(degree)
        weights = np.linalg.solve(gram, np.ones((degree, 1)))[..., 0]
        adjacency.data[entry_indices] = degree * weights / weights.sum(axis=1, keepdims=True)
    return replace(mesh, curvature=sparse.csr_array(sparse.diags_array(1.0 * degrees) - adjacency))


def _find_neighbor_pairs(points: Array) -> Array:
    """Return (point, nearest neighbor) index pairs, with all ties for permutation invariance."""
    distances, neighbor_indices = KDTree(points).query(points, 2 * _N_NEIGHBORS + 1)
    point_indices, rank = np.nonzero(distances <= distances[:, [_N_NEIGHBORS]] + _DISTANCE_ATOL)
    return np.c_[point_indices, neighbor_indices[point_indices, rank]]


def _detect_blocks(distances: Array) -> list[tuple[int, ...]]:
    """Return the block shapes if a few `distances` between consecutive columns are outliers."""
    is_boundary = distances > max(
        _MIN_BOUNDARY_DISTANCE, _MIN_BOUNDARY_RATIO * np.quantile(distances, 1 - 1 / _N_NEIGHBORS)
    )
    sizes = np.diff([0, *np.flatnonzero(is_boundary) + 1, len(distances) + 1])
    is_significant = (
        is_boundary.any()
        and sizes.min() > _N_NEIGHBORS
        and np.median(distances) < _MIN_BOUNDARY_DISTANCE
    )
    return [(int(size),) for size in sizes] if is_significant else []
