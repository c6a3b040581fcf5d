"""Exact Tikhonov estimates for a convolution whose difference penalty stops at the edges.

That penalty is the one that the transform diagonalizes, without a few rows E at each edge. With
``C = alpha / (|transfer|**2 + alpha * symbol)``, the Woodbury identity turns the estimate f under
the closed (periodic or mirrored) boundary into ``f + C E z``, where ``(I - E* C E) z = E* f``. This
small system is solved in the transform domain.

For a large alpha the subtraction would cancel catastrophically. But ``E = symbol * B``, where B has
orthonormal columns, so ``I - E* C E = B* (1 - C |symbol|**2) B``, and the bracket is a ratio of
positive terms.
"""

from functools import reduce
from itertools import permutations
from operator import iadd
from typing import NamedTuple

import numpy as np

from ..._common import Array
from ..._problem._penalty import Penalty
from ...operators._base import along
from .._base import DEFAULT_MAX_ITER, SolveResult, Status
from .._pcg import pcg
from .._standard_form import SharedNullSpaceError

# The tolerance for the corners, where the edges of two axes interact. It is tight, because a smooth
# error at a corner leaves only a small residual.
_CORNER_RTOL = 1e-9


class BoundaryRows(NamedTuple):
    """One axis's rows E, by frequency: the columns B, and the symbol of the axis's differences."""

    modes: Array
    symbol: Array


def compute_boundary_rows(penalty: Penalty, boundary: str) -> list[BoundaryRows]:
    """Return, for each axis, the rows that `boundary` adds; an empty list if there are none."""
    axes = zip(penalty.shape, np.sqrt(penalty.axis_weights), strict=True)
    rows = [_compute_axis_rows(size, penalty.order, scale, boundary) for size, scale in axes]
    return rows if any(axis_rows.modes.size for axis_rows in rows) else []


def _compute_axis_rows(size: int, order: int, scale: float, boundary: str) -> BoundaryRows:
    """Adjacent rows are nearly equal on low modes, so B holds their successive differences.

    These span the same space, and their transforms are known to full relative accuracy.
    """
    index = np.arange(size)[:, None]
    if boundary == "periodic":
        angle = 2 * np.pi * np.fft.fftfreq(size)[:, None]
        difference: Array = np.expm1(-1j * angle)
        powers = np.vander(difference[:, 0], order * (size > 1), increasing=True)
        modes = powers * np.exp(1j * order * angle) / np.sqrt(size)
        return BoundaryRows(modes, scale * difference**order)
    angle = np.pi * index / size
    difference = 2 * np.sin(angle / 2)
    first = np.sin(angle) if order % 2 else np.cos(angle / 2) / np.where(index, 1, np.sqrt(2))
    powers = np.vander(difference[:, 0] ** 2, order // 2 * (size > 1), increasing=True)
    modes = first * np.sqrt(2 / size) * powers
    # The sum and the difference of the two edges involve only the even and the odd modes.
    modes = np.c_[modes * (index % 2 == 0), modes * (index % 2 == 1)]
    return BoundaryRows(modes, scale * difference**order)


def compute_boundary_correction(
    closed: Array, symbol: Array, alpha: float, rows: list[BoundaryRows], multiplicity: Array
) -> SolveResult:
    """Return ``C E z`` for the transformed estimate `closed`.

    `symbol` is that of the normal matrix without the differences. For each axis, z has a block
    with the shape of `closed`, except that this axis indexes the rows E and is moved to the end.
    """
    last = closed.ndim - 1
    # A real FFT stores half of the last axis. These weights give it the full inner product.
    root = np.sqrt(multiplicity)
    half = closed.shape[last]
    last_rows = BoundaryRows(rows[last].modes[:half] * root[:, None], rows[last].symbol[:half])
    rows = [*rows[:last], last_rows]
    E = {axis: row.symbol * row.modes for axis, row in enumerate(rows) if row.modes.size}
    axis_symbols = np.ix_(*(alpha * abs(row.symbol[:, 0]) ** 2 for row in rows))
    C = alpha / sum(axis_symbols, symbol)

    def symmetrize(axis: int, total: Array) -> Array:
        """Add the conjugate half of the spectrum to a sum over the last axis."""
        if axis != last or not np.iscomplexobj(total):
            return total
        mirrored = total[np.ix_(*(-np.arange(size) for size in closed.shape[:last]))]
        return (total + mirrored.conj()) / 2

    weighted = closed * root
    right_hand_sides = {
        axis: symmetrize(axis, np.moveaxis(along(E[axis].conj().T, weighted, axis), axis, -1))
        for axis in E
    }
    offsets = np.cumsum([block.size for block in right_hand_sides.values()])

    def split_blocks(z: Array) -> dict[int, Array]:
        blocks = zip(E, np.split(z.view(weighted.dtype), offsets[:-1]), strict=True)
        return {axis: block.reshape(right_hand_sides[axis].shape) for axis, block in blocks}

    def join_blocks(blocks: dict[int, Array]) -> Array:
        return np.concatenate([block.ravel() for block in blocks.values()]).view(np.float64)

    # The edges of one axis interact separately at each frequency of the other axes. Scaling by the
    # inverse Cholesky factors turns these diagonal blocks into identities.
    factors = {}
    for axis in E:
        B = rows[axis].modes
        ratio = sum(axis_symbols[:axis] + axis_symbols[axis + 1 :], symbol) * C
        outer = (B.conj()[:, :, None] * B[:, None, :]).reshape(len(B), -1)
        block = symmetrize(axis, _matmul_real(np.moveaxis(ratio, axis, -1), outer)) / alpha
        factors[axis] = _invert_cholesky(block.reshape(*block.shape[:-1], B.shape[1], -1))
    adjoints = {axis: factor.conj().swapaxes(-1, -2) for axis, factor in factors.items()}

    def matvec(z: Array) -> Array:
        blocks = _multiply_blocks(adjoints, split_blocks(z))
        coupled = {axis: np.zeros_like(block) for axis, block in blocks.items()}
        for a, b in permutations(E, 2):
            source = np.moveaxis(blocks[b], a - (a > b), -2)
            terms = E[a].conj()[:, :, None] * source[..., None, :]
            flat = terms.reshape(*source.shape[:-1], -1)
            total = _matmul_real(np.moveaxis(C, (b, a), (-2, -1)), flat)
            total = total.reshape(*total.shape[:-1], *terms.shape[-2:])
            total = (total * E[b][:, None]).sum(axis=-1)
            coupled[a] += symmetrize(a, np.moveaxis(total, -2, b - (b > a)))
        return z - join_blocks(_multiply_blocks(factors, coupled))

    z = join_blocks(_multiply_blocks(factors, right_hand_sides))
    status = Status.CONVERGED
    if len(E) > 1:
        z, _, _, status = pcg(matvec, z, rtol=_CORNER_RTOL, maxiter=DEFAULT_MAX_ITER)
    blocks = _multiply_blocks(adjoints, split_blocks(z))
    correction = reduce(iadd, (along(E[a], np.moveaxis(blocks[a], -1, a), a) for a in blocks))
    correction *= C / root
    # The scaled system has eigenvalues between 0 and 2, so only rounding can prevent convergence.
    return SolveResult(correction, min(status, Status.STAGNATED))


def _multiply_blocks(matrices: dict[int, Array], blocks: dict[int, Array]) -> dict[int, Array]:
    return {a: np.einsum("...rs,...s->...r", matrices[a], block) for a, block in blocks.items()}


def _matmul_real(real: Array, columns: Array) -> Array:
    """Return ``real @ columns`` without converting the large real factor to complex."""
    return (real @ np.ascontiguousarray(columns).view(np.float64)).view(columns.dtype)


def _invert_cholesky(blocks: Array) -> Array:
    """Return K with ``K @ block @ K* = I``, for badly scaled positive definite blocks."""
    scale = 1 / np.sqrt(np.einsum("...ii->...i", blocks).real)
    equilibrated = blocks * scale[..., :, None] * scale[..., None, :]
    try:
        return np.linalg.inv(np.linalg.cholesky(equilibrated)) * scale[..., None, :]
    except np.linalg.LinAlgError:
        raise SharedNullSpaceError from None
