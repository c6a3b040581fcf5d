"""The pseudoinverse and the null space of a penalty L, by the fastest method for its structure."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import fft, linalg, sparse
from scipy.sparse.linalg import splu

from .._common import EPS, Array, Matrix, squared_norms
from .._memory import SVD_COPIES, check_memory_for
from .._problem._matrices import compute_bandwidth, compute_squared_column_norms, to_dense
from .._problem._penalty import Penalty
from .._sizes import SIZES
from ._numerics import DIAGONAL_JITTER, compute_rank_tolerance, solve_upper_banded
from .dense._decompose import robust_svd

# The banded QR eliminates at least this many columns per call, so that LAPACK dominates the loop.
_MIN_BLOCK_SIZE = 48
# Up to this value of n_columns * bandwidth**2, the banded QR takes a fraction of a second.
_MAX_BANDED_WORK = 2e8
# Up to this length, a dense basis for each axis of a grid is faster than a sparse factorization.
_MAX_DENSE_AXIS_LENGTH = 1024
# A triangular factor whose pivots span a smaller ratio may be that of a rank-deficient matrix.
_MIN_PIVOT_RATIO = 1e-4
# Inverse iteration assigns a direction to the null space if its eigenvalue of ``L.T @ L`` is below
# this fraction of the largest diagonal entry.
# `DIAGONAL_JITTER` changes no other eigenvalue by over 1e-4.
_NULL_EIGENVALUE_RATIO = 1e-10
# The null space is stored densely, so inverse iteration stops at this dimension.
_MAX_NULL_DIMENSION = 512

type RowMap = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Pseudoinverse:
    """A matrix K with ``K @ K.T == pinv(L.T @ L)``, so that ``||L K z|| == ||z||`` on its range.

    K is ``pinv(L)`` up to an orthogonal factor on the right, which changes no quadratic problem.
    For differences along one axis that factor is the identity. The products are partials of
    module-level functions, so that they can be copied and pickled.
    """

    #: The number of columns of K.
    size: int
    #: Maps rows z to ``z @ K.T``.
    apply: RowMap
    #: Maps rows f to ``f @ K``.
    apply_transpose: RowMap
    #: The null space of L, as orthonormal rows.
    null_space: Array
    #: A bound on the angle between `null_space` and the exact one, if an SVD computed it.
    null_space_error: float = 0.0
    #: The maximum of ``||L f||**2`` over the rows of `null_space`, if inverse iteration found them.
    null_space_penalty: float = 0.0
    #: Whether K only scales the unknowns, so that each keeps its relative accuracy.
    is_diagonal: bool = False


def factorize_penalty(penalty: Penalty) -> Pseudoinverse:
    """Return the pseudoinverse of `penalty`."""
    if not penalty.couples_unknowns():
        return _invert_diagonal(np.sqrt(compute_squared_column_norms(penalty.matrix)))
    if _is_single_difference(penalty):
        return _invert_differences(penalty)
    if _is_separable(penalty):
        return _invert_separable(penalty)
    if not sparse.issparse(penalty.matrix):
        return _invert_by_svd(penalty.matrix)
    matrix = sparse.csr_array(penalty.matrix)
    size = penalty.n_unknowns
    inverse = None
    if penalty.stencils:
        inverse = _invert_sparse(matrix, penalty.compute_null_space())
    elif has_identity_rows(matrix):
        inverse = _invert_sparse(matrix, np.empty((0, size)))
    elif (abs(matrix.sum(axis=1)) <= 8 * EPS * abs(matrix).sum(axis=1)).all():
        inverse = _invert_sparse(matrix, np.full((1, size), size**-0.5), _MIN_PIVOT_RATIO)
    if inverse is None and size > SIZES.short_side:
        inverse = _invert_with_unknown_null_space(matrix)
    return inverse or _invert_by_svd(matrix)


def has_identity_rows(matrix: Matrix) -> bool:
    """Return whether each column of a CSR array is alone in some row, which implies full rank."""
    positions = matrix.indptr[:-1][np.diff(matrix.indptr) == 1]
    positions = positions[matrix.data[positions] != 0]
    return bool(len(np.unique(matrix.indices[positions])) == matrix.shape[1])


def _project_out(null_space: Array, rows: Array) -> Array:
    return rows - rows @ null_space.T @ null_space if len(null_space) else rows


def _multiply(matrix: Matrix, rows: Array) -> Array:
    return rows @ matrix


def _invert_diagonal(weights: Array) -> Pseudoinverse:
    is_penalized = weights > 0
    identity = sparse.eye_array(len(weights), format="csr")
    rows = sparse.diags_array(1 / weights[is_penalized]) @ identity[is_penalized]
    null_space = identity[~is_penalized].toarray()
    products = partial(_multiply, rows), partial(_multiply, rows.T)
    return Pseudoinverse(rows.shape[0], *products, null_space, is_diagonal=True)


def _invert_by_svd(matrix: Matrix) -> Pseudoinverse:
    n_rows, size = matrix.shape
    remedy = "Stack a small multiple of the identity under the penalty, and pass it as sparse."
    check_memory_for(SVD_COPIES * max(n_rows, size) * size, "The SVD of the penalty", remedy)
    _, singular, right = robust_svd(to_dense(matrix), full_matrices=n_rows < size)
    rank = np.count_nonzero(singular > compute_rank_tolerance(matrix.shape) * singular[0])
    rows = right[:rank] / singular[:rank, None]
    error = EPS * singular[0] / singular[rank - 1]
    products = partial(_multiply, rows), partial(_multiply, rows.T)
    return Pseudoinverse(len(rows), *products, right[rank:], error)


def _is_single_difference(penalty: Penalty) -> bool:
    """Return whether L is ``numpy.diff`` along the last axis of a series, or of its two parts."""
    if len(penalty.stencils) != 1 or penalty.n_unknowns > 2 * penalty.shape[-1]:
        return False
    order, axis, _ = penalty.stencils[0]
    is_free = penalty.boundary == "free" or (order, penalty.boundary) == (1, "reflect")
    return is_free and axis == len(penalty.shape) - 1 and order < penalty.shape[-1]


def _invert_differences(penalty: Penalty) -> Pseudoinverse:
    """Use cumulative sums. A factorization would suffer the condition number ``length**order``."""
    order, _, weights = penalty.stencils[0]
    length = penalty.shape[-1]
    shape = (*penalty.shape[:-1], length - order)
    scales = np.broadcast_to(np.sqrt(weights, dtype=float), shape).ravel()
    null_space = penalty.compute_null_space()
    # Summing outward from the center keeps the partial sums small, which limits cancellation.
    centers = [(length - order + step) // 2 for step in range(order)]
    arguments = length, centers, scales, null_space
    products = partial(_integrate, *arguments), partial(_integrate_transpose, *arguments)
    return Pseudoinverse(len(scales), *products, null_space)


def _integrate(
    length: int, centers: list[int], scales: Array, null_space: Array, rows: Array
) -> Array:
    series = (rows / scales).reshape(-1, length - len(centers))
    for center in centers:
        reversed_sums = np.cumsum(series[:, :center][:, ::-1], axis=1)
        sums = np.cumsum(series[:, center:], axis=1)
        series = np.hstack([-reversed_sums[:, ::-1], np.zeros((len(series), 1)), sums])
    return _project_out(null_space, series.reshape(len(rows), null_space.shape[1]))


def _integrate_transpose(
    length: int, centers: list[int], scales: Array, null_space: Array, rows: Array
) -> Array:
    series = _project_out(null_space, rows).reshape(-1, length)
    for center in reversed(centers):
        sums = np.cumsum(series[:, :center], axis=1)
        reversed_sums = np.cumsum(series[:, :center:-1], axis=1)
        series = np.hstack([-sums, reversed_sums[:, ::-1]])
    return series.reshape(len(rows), len(scales)) / scales


def _has_harmonic_eigenvectors(penalty: Penalty) -> bool:
    return penalty.boundary != "free" or penalty.order == 1


def _is_separable(penalty: Penalty) -> bool:
    """Return whether ``L.T @ L`` is a Kronecker sum whose terms are cheap to diagonalize."""
    # On a series the banded QR takes linear time.
    is_grid = penalty.n_unknowns > 2 * max(penalty.shape)
    has_short_axes = is_grid and max(penalty.shape) <= _MAX_DENSE_AXIS_LENGTH
    return penalty.is_uniform and (_has_harmonic_eigenvectors(penalty) or has_short_axes)


def _invert_separable(penalty: Penalty) -> Pseudoinverse:
    """Diagonalize ``L.T @ L`` axis by axis (Lynch, Rice and Thomas, 1964)."""
    shape = penalty.shape
    analyze: RowMap
    synthesize: RowMap
    if _has_harmonic_eigenvectors(penalty):
        is_periodic = penalty.boundary == "periodic"
        max_angle = 2 * np.pi if is_periodic else np.pi
        angles = [max_angle * np.arange(length) / length for length in shape]
        eigenvalues = np.broadcast_to(penalty.compute_symbol(np.ix_(*angles)), shape)
        transforms = (transform_hartley,) * 2 if is_periodic else (fft.dctn, fft.idctn)
        analyze, synthesize = (partial(each, s=shape, norm="ortho") for each in transforms)
    else:
        bases, axis_eigenvalues = zip(
            *(_diagonalize_axis(penalty, axis) for axis in range(len(shape))), strict=True
        )
        eigenvalues = sum(np.ix_(*axis_eigenvalues), np.full(shape, penalty.identity_weight))
        analyze = partial(_multiply_axes, bases)
        synthesize = partial(_multiply_axes, tuple(basis.T for basis in bases))
    gains = np.divide(1, np.sqrt(eigenvalues), out=np.zeros(shape), where=eigenvalues > 0)
    products = partial(_synthesize, synthesize, gains), partial(_analyze, analyze, gains)
    return Pseudoinverse(gains.size, *products, penalty.compute_null_space())


def _diagonalize_axis(penalty: Penalty, axis: int) -> tuple[Array, Array]:
    """Return the eigenvectors, as rows, and the eigenvalues of the differences along `axis`."""
    length = penalty.shape[axis]
    identity = np.eye(length)
    stencils = [s for s in penalty.stencils if s.axis == axis and 0 < s.order < length]
    eigenvalues = np.zeros(length)
    if not stencils:
        return identity, eigenvalues
    blocks = [np.sqrt(s.weights) * np.diff(identity, s.order, axis=0) for s in stencils]
    _, singular, right = robust_svd(np.vstack(blocks), full_matrices=True)
    rank = length - min(s.order for s in stencils)
    eigenvalues[:rank] = singular[:rank] ** 2
    return right, eigenvalues


def transform_hartley(arrays: Array, s: tuple[int, ...], norm: str) -> Array:
    """Return the Hartley transform, which is its own inverse. The arguments are as for ``fftn``."""
    modes = fft.fftn(arrays, s, norm=norm)
    return modes.real - modes.imag


def _multiply_axes(matrices: tuple[Array, ...], arrays: Array) -> Array:
    """Multiply each axis of `arrays` after the first by its matrix."""
    for matrix in matrices:
        arrays = np.tensordot(arrays, matrix, (1, 1))
    return arrays


def _synthesize(transform: RowMap, gains: Array, rows: Array) -> Array:
    modes = rows.reshape(-1, *gains.shape) * gains
    return transform(modes).reshape(-1, gains.size)


def _analyze(transform: RowMap, gains: Array, rows: Array) -> Array:
    modes = transform(rows.reshape(-1, *gains.shape)) * gains
    return modes.reshape(-1, gains.size)


class _SparseTriangularSolver:
    """Solves with a sparse upper triangular matrix. SuperLU's state is rebuilt after unpickling."""

    def __init__(self, upper: Matrix) -> None:
        self._upper = upper

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._upper,)

    @cached_property
    def _superlu(self) -> Any:
        # Unlike spsolve_triangular, this does not copy the matrix in each solve.
        return splu(sparse.csc_array(self._upper, copy=True), "NATURAL", 0)

    def __call__(self, columns: Array, trans: str = "N") -> Array:
        return self._superlu.solve(columns, trans)


def _invert_sparse(
    matrix: Matrix, null_space: Array, min_pivot_ratio: float = 0.0
) -> Pseudoinverse | None:
    """Use a triangular factor R of ``L.T @ L``; return None if its pivots show a lower rank.

    One unknown for each row of `null_space` is fixed at 0, which gives the other columns full rank.
    """
    columns = np.arange(matrix.shape[1])
    if len(null_space):
        fixed = linalg.qr(null_space, mode="r", pivoting=True)[1][: len(null_space)]
        columns = np.delete(columns, fixed)
        matrix = matrix[:, columns]
    size = len(columns)
    if not size or not matrix.nnz:
        return None
    bandwidth = compute_bandwidth(matrix)
    solve: Callable[..., Array]
    if bandwidth <= max(_MIN_BLOCK_SIZE, size // 2) and size * bandwidth**2 <= _MAX_BANDED_WORK:
        bands = _compute_banded_qr(matrix, bandwidth)
        pivots = abs(bands[-1])
        solve = partial(solve_upper_banded, bands)
    else:
        try:
            lu = factorize_positive_definite(matrix.T @ matrix)
        except RuntimeError:  # The matrix is exactly singular.
            return None
        upper = sparse.csr_array(lu.U)
        pivots = np.sqrt(upper.diagonal().clip(0))
        if not pivots.all():
            return None
        columns = columns[np.argsort(lu.perm_c)]
        solve = _SparseTriangularSolver(sparse.diags_array(1 / pivots) @ upper)
    if pivots.min() <= min_pivot_ratio * pivots.max():
        return None
    arguments = solve, columns, null_space
    products = partial(_solve_factor, *arguments), partial(_solve_factor_transpose, *arguments)
    return Pseudoinverse(size, *products, null_space)


def factorize_positive_definite(matrix: Matrix) -> Any:
    """Return SuperLU's factorization with diagonal pivots, which is Cholesky's up to a scaling."""
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})


def _solve_factor(
    solve: Callable[..., Array], columns: Array, null_space: Array, rows: Array
) -> Array:
    coef = np.zeros((len(rows), null_space.shape[1]))
    coef[:, columns] = solve(rows.T).T
    return _project_out(null_space, coef)


def _solve_factor_transpose(
    solve: Callable[..., Array], columns: Array, null_space: Array, rows: Array
) -> Array:
    rows = _project_out(null_space, rows).take(columns, axis=1)
    return solve(rows.T, trans="T").T


def _compute_banded_qr(matrix: Matrix, bandwidth: int) -> Array:
    """Return R in LAPACK's band storage. Unlike Cholesky, QR does not square the conditioning."""
    matrix = matrix[np.diff(matrix.indptr) > 0].sorted_indices()
    size = matrix.shape[1]
    first_columns = matrix.indices[matrix.indptr[:-1]]
    order = np.argsort(first_columns)
    entries = matrix[order].tocoo()
    first_columns = first_columns[order]
    step = max(_MIN_BLOCK_SIZE, bandwidth)
    bands = np.zeros((bandwidth + 1, size + step + bandwidth))
    remainder = np.zeros((bandwidth, bandwidth))
    rows = np.arange(step)[:, None]
    offsets = np.arange(bandwidth + 1)
    for start in range(0, size, step):
        # These columns occur only in the rows that start in them, and in the previous remainder.
        top, bottom = np.searchsorted(first_columns, [start, start + step])
        window = slice(*np.searchsorted(entries.row, [top, bottom]))
        block = np.zeros((max(int(bottom - top), step) + bandwidth, step + bandwidth))
        block[entries.row[window] - top, entries.col[window] - start] = entries.data[window]
        block[len(block) - bandwidth :, :bandwidth] = remainder
        upper = linalg.qr(block, mode="r", overwrite_a=True, check_finite=False)[0]
        bands[bandwidth - offsets, start + rows + offsets] = upper[rows, rows + offsets]
        remainder = upper[step : step + bandwidth, step:]
    return np.asfortranarray(bands[:, :size])


def _invert_with_unknown_null_space(matrix: Matrix) -> Pseudoinverse | None:
    """Find the null space by inverse iteration; return None if the SVD must take over."""
    size = matrix.shape[1]
    max_diagonal = compute_squared_column_norms(matrix).max()
    threshold = _NULL_EIGENVALUE_RATIO * max_diagonal
    shifted = matrix.T @ matrix + DIAGONAL_JITTER * max_diagonal * sparse.eye_array(size)
    solve = factorize_positive_definite(shifted).solve
    rng = np.random.default_rng(0)
    block_size = 4
    while block_size <= 2 * _MAX_NULL_DIMENSION:
        basis = rng.standard_normal((size, min(block_size, size)))
        for _ in range(3):
            basis = np.linalg.qr(solve(basis))[0]
        image = matrix @ basis
        eigenvalues, eigenvectors = np.linalg.eigh(image.T @ image)
        if eigenvalues[-1] > threshold:
            null_columns = basis @ eigenvectors[:, eigenvalues <= threshold]
            null_image = matrix @ null_columns
            null_penalty = float(squared_norms(null_image.T).max(initial=0))
            inverse = _invert_sparse(matrix, null_columns.T)
            return inverse and replace(inverse, null_space_penalty=null_penalty)
        block_size *= 4
    if size**2 <= SIZES.dense_entries:
        return None
    raise ValueError(
        f"The numerical null space of the penalty has over {_MAX_NULL_DIMENSION} dimensions, which "
        f"is too many for {size} unknowns. Stack a small multiple of the identity under it."
    )
