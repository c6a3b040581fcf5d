"""Penalized cubic splines on [0, 1]. Their matrices are banded, so all work is linear in size."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas
from sklearn.utils import gen_batches
lazy from scipy.interpolate import BSpline

from .._common import ROUNDING, Array, Matrix
from ..operators._difference import difference
from ._numerics import DIAGONAL_JITTER, extract_upper_bands

DEGREE = 3


def generate_refined_knots(points: Array) -> Iterator[tuple[Array, bool]]:
    """Yield successively finer knots for sorted, distinct `points`, and whether they are the last.

    An interval is bisected if it contains several points. This resolves clusters without the very
    short intervals that knots at nearly equal points would give.
    """
    edges = np.linspace(0, 1, 9)
    is_last = False
    while not is_last:
        refined_edges = _bisect_intervals(_bisect_intervals(edges, points), points)
        is_last = len(edges) >= min(len(points), len(refined_edges))
        yield np.r_[np.zeros(DEGREE), edges, np.ones(DEGREE)], is_last
        edges = refined_edges


def _bisect_intervals(edges: Array, points: Array) -> Array:
    widths = np.diff(edges)
    # The shift makes the interval of a point on an edge independent of rounding errors.
    counts = np.diff(np.searchsorted(points, edges[1:] + 1e-3 * widths.min()), prepend=0)
    return np.union1d(edges, (edges[:-1] + widths / 2)[(counts > 1) & (widths > 1e-12)])


def build_uniform_knots(n_intervals: int) -> Array:
    """Return uniform knots that extend past [0, 1], so that L is a scaled difference matrix."""
    return np.arange(-DEGREE, n_intervals + DEGREE + 1) / n_intervals


def build_design_matrix(knots: Array, points: Array) -> Matrix:
    """Return the matrix that maps spline coefficients to the values at sorted `points`."""
    return BSpline.design_matrix(points, knots, DEGREE)


def build_derivative_penalty(knots: Array, order: int) -> tuple[Matrix, float]:
    """Return L, where ``||L c||**2`` approximates the squared L2 norm of derivative `order`.

    Also return the log determinant of the map from c to ``L c`` and the lower derivatives at 0.
    """
    matrix = sparse.eye_array(len(knots) - DEGREE - 1, format="csr")
    log_determinant = 0.0
    # A spline's derivative is one of lower degree, with divided differences as coefficients.
    for span in range(DEGREE, DEGREE - order, -1):
        knots = knots[1:-1]
        integrals = (knots[span:] - knots[:-span]) / span  # of its B-splines
        matrix = sparse.diags_array(1 / integrals) @ (matrix[1:] - matrix[:-1])
        log_determinant -= np.log(integrals).sum()
    matrix = sparse.diags_array(np.sqrt(integrals)) @ matrix
    return matrix, log_determinant + np.log(integrals).sum() / 2


def compute_gram_bands(matrix: Matrix, weights: Array | None = None) -> Array:
    """Return the upper bands of ``matrix.T @ diag(weights) @ matrix``."""
    weighted = matrix if weights is None else sparse.diags_array(weights) @ matrix
    return extract_upper_bands(matrix.T @ weighted, DEGREE)


def evaluate_basis(knots: Array, points: Array, derivative: int) -> tuple[Array, Array]:
    """Return the first index and the values of the four non-zero B-splines at sorted `points`."""
    size = len(knots) - DEGREE - 1
    first_indices = np.minimum(np.searchsorted(knots, points, "right"), size) - DEGREE - 1
    # B-splines that are four apart do not overlap, so they can share a column.
    values = BSpline(knots, np.resize(np.eye(4), (size, 4)), DEGREE)(points, derivative)
    return first_indices, np.take_along_axis(
        values, (first_indices[:, None] + np.arange(4)) % 4, axis=1
    )


def compute_quadratic_forms(bands: Array, first_indices: Array, rows: Array) -> Array:
    """Return ``row @ inv(A) @ row`` for `rows` of four entries that start at `first_indices`.

    A has the upper `bands`. A diagonal block of its inverse is the inverse of a Schur complement.
    The forward and backward Cholesky factors give the terms from eliminating the unknowns before
    and after the block.
    """
    size = bands.shape[1]
    bands = bands * np.c_[[1, 1, 1, 1 + DIAGONAL_JITTER]]
    mirrored = np.array([np.roll(band[::-1], DEGREE - row) for row, band in enumerate(bands)])
    forward, backward = map(linalg.cholesky_banded, (bands, mirrored))
    i, j = np.triu_indices(4)

    def extract_blocks(matrix: Array, starts: Array) -> Array:
        upper = np.zeros((len(starts), 4, 4))
        upper[:, i, j] = matrix[DEGREE + i - j, starts[:, None] + j]
        return upper

    forms = np.empty(len(first_indices))
    for batch in gen_batches(len(first_indices), 2**16):
        before = extract_blocks(forward, first_indices[batch])
        after = extract_blocks(backward, size - 4 - first_indices[batch])[:, ::-1, ::-1]
        diagonal_blocks = extract_blocks(bands, first_indices[batch])
        diagonal_blocks += np.triu(diagonal_blocks, 1).swapaxes(1, 2)
        schur = before.swapaxes(1, 2) @ before + after.swapaxes(1, 2) @ after - diagonal_blocks
        right_hand_sides = rows[batch, :, None]
        solutions = np.linalg.solve(schur, right_hand_sides)[..., 0]
        forms[batch] = np.sum(rows[batch] * solutions, axis=1)
    return np.maximum(forms, 0)


def project_onto_increasing(bands: Array, coef: Array) -> Array:
    """Minimize ``(c - coef) @ A @ (c - coef)`` over non-decreasing c; A has the upper `bands`.

    This is a primal-dual interior-point method.
    """
    if (np.diff(coef) >= 0).all():
        return coef
    size = len(coef)
    constraints = difference(size)
    # The primal variable is c - coef, and the slacks are diff(c).
    correction = np.linspace(coef.min(), coef.max(), size) - coef
    slacks = constraints @ (coef + correction)
    initial_objective = correction @ (gradient := blas.dsbmv(DEGREE, 1.0, bands, correction))
    multipliers = initial_objective / size / slacks
    while (duality_measure := slacks @ multipliers / size) > ROUNDING * initial_objective / size:
        target_multipliers = duality_measure / 5 / slacks
        try:
            system = bands + compute_gram_bands(constraints, multipliers / slacks)
            newton_step = linalg.solveh_banded(system, target_multipliers @ constraints - gradient)
        except linalg.LinAlgError:  # the active constraints make the system numerically singular
            break
        slack_step = constraints @ newton_step
        multiplier_step = target_multipliers - multipliers - multipliers / slacks * slack_step
        step_size = 1 / max(
            1, 1.01 * np.max(-slack_step / slacks), 1.01 * np.max(-multiplier_step / multipliers)
        )
        correction += step_size * newton_step
        slacks += step_size * slack_step
        multipliers += step_size * multiplier_step
        gradient = blas.dsbmv(DEGREE, 1.0, bands, correction)
    return np.maximum.accumulate(coef + correction)
