"""The transformation of a penalized problem to standard form (Eldén, 1982).

Let K be the pseudoinverse of L, N a basis of its null space, and ``A N = Q R``. Then
``min ||y - A f||**2 + alpha ||L f||**2`` splits into a least squares fit on N, and
``min ||(I - Q Q.T) (y - A K z)||**2 + alpha ||z||**2``.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from .._common import Array, Matrix, check_scale, squared_norms
from .._problem._linear_problem import LinearProblem
from .._problem._matrices import build_linear_operator, compute_squared_column_norms
from .._problem._penalty import Penalty
from ._numerics import ZERO_RTOL, compute_rank_tolerance, estimate_squared_frobenius_norm
from ._pseudoinverse import Pseudoinverse, factorize_penalty
from .dense._decompose import truncated_svd

# A solution is not optimal if changing one coefficient could lower the objective by this fraction,
# beyond what rounding errors in the coefficients explain.
_OPTIMALITY_TOLERANCE = 1e-7
# An approximate null vector counts as unpenalized while Tikhonov's filter damps it by under this.
_MAX_NULL_SPACE_DAMPING = 1e-3


class SharedNullSpaceError(ValueError):
    """The null spaces of A and L intersect."""

    def __str__(self) -> str:
        return (
            "The penalty's null space meets the forward map's: some unpenalized direction does not "
            "affect the data, or is collinear with the intercept, so the solution is not unique. "
            "Penalize that direction, or set fit_intercept=False."
        )


class NullSpaceFit(NamedTuple):
    """The least squares fit on the null space of L, with ``A @ basis.T == left``."""

    #: Orthonormal columns that span the image of the null space.
    left: Array
    basis: Array

    @classmethod
    def from_null_space(cls, forward: Matrix, null_space: Array, error: float = 0.0) -> Self:
        """`null_space` has orthonormal rows, which are accurate to `error`."""
        if len(null_space) == 0:
            return cls(np.empty((forward.shape[0], 0)), null_space)
        tolerance = compute_rank_tolerance(forward.shape)
        left, singular, rotation = truncated_svd(forward @ null_space.T, tolerance)
        directions = rotation @ null_space
        if isinstance(forward, np.ndarray):
            # The rounding error of each sum is proportional to its terms, whatever their units.
            column_norms = np.sqrt(compute_squared_column_norms(forward))
            term_norms = np.linalg.norm(directions * column_norms, axis=1)
            threshold = max(tolerance, error) * term_norms + error * column_norms.max()
        else:
            squared_norm = estimate_squared_frobenius_norm(forward, np.random.default_rng(0))
            rms_gain = np.sqrt(squared_norm / forward.shape[1])
            threshold = max(ZERO_RTOL, error) * singular.max(initial=rms_gain)
        if len(singular) < len(null_space) or (singular <= threshold).any():
            raise SharedNullSpaceError
        return cls(left, directions / singular[:, None])

    def project_out(self, data: Array) -> Array:
        """Return the residual of the fit to each row of `data`."""
        return data - data @ self.left @ self.left.T if len(self.basis) else data

    def compute_coef(self, data: Array) -> Array:
        """Return the coefficients of the fit to each row of `data`."""
        return data @ self.left @ self.basis


@dataclass(frozen=True, eq=False)
class StandardForm:
    """The map from a standard-form solution z and its data back to f."""

    pseudoinverse: Pseudoinverse
    null_fit: NullSpaceFit
    #: ``Q.T A K``.
    coupling: Array

    def compute_coef(self, rows: Array) -> Array:
        """Return f for each row z, without the term ``null_fit.compute_coef(data)``."""
        coef = self.pseudoinverse.apply(rows)
        return coef - rows @ self.coupling.T @ self.null_fit.basis if len(self.coupling) else coef

    def build_operator(self, forward: Matrix) -> Matrix:
        """Return ``(I - Q Q.T) A K`` as a LinearOperator."""
        arguments = forward, self.pseudoinverse, self.null_fit
        shape = forward.shape[0], self.pseudoinverse.size
        return build_linear_operator(
            shape, partial(_matmat, *arguments), partial(_rmatmat, *arguments)
        )

    def check_null_space(self, alphas: Array, coef: Array) -> str | None:
        """Return a message if `alphas` would damp a direction that was treated as unpenalized.

        It has the signature of `SpectralDecomposition.check_optimality`, and needs no products.
        """
        max_norm = squared_norms(self.null_fit.basis).max(initial=0)
        damping = alphas.max() * self.pseudoinverse.null_space_penalty * max_norm
        if damping <= _MAX_NULL_SPACE_DAMPING:
            return None
        return (
            f"At alpha = {alphas.max():.3g} the penalty is too ill-conditioned for a sparse "
            "factorization, so coef_ is undersmoothed. Use a penalty of lower order."
        )


def transform_to_standard_form(forward: Matrix, penalty: Penalty) -> tuple[Matrix, StandardForm]:
    """Return ``(I - Q Q.T) A K``, which is an array if `forward` is one, and the inverse map."""
    if isinstance(forward, np.ndarray):
        check_scale("the forward map", max(forward.max(), -forward.min()))
    inverse = factorize_penalty(penalty)
    null_fit = NullSpaceFit.from_null_space(forward, inverse.null_space, inverse.null_space_error)
    if isinstance(forward, np.ndarray):
        matrix = inverse.apply_transpose(forward)
        coupling = null_fit.left.T @ matrix
        if len(coupling):
            matrix -= null_fit.left @ coupling
        return matrix, StandardForm(inverse, null_fit, coupling)
    coupling = np.empty((0, inverse.size))
    if len(null_fit.basis):
        coupling = inverse.apply_transpose(forward.rmatmat(null_fit.left).T)
    form = StandardForm(inverse, null_fit, coupling)
    return form.build_operator(forward), form


def _matmat(
    forward: Matrix, inverse: Pseudoinverse, null_fit: NullSpaceFit, columns: Array
) -> Array:
    image = forward @ inverse.apply(columns.T).T
    return null_fit.project_out(image.T).T


def _rmatmat(
    forward: Matrix, inverse: Pseudoinverse, null_fit: NullSpaceFit, columns: Array
) -> Array:
    image = forward.rmatmat(null_fit.project_out(columns.T).T)
    return inverse.apply_transpose(image.T).T


def check_optimality(
    problem: LinearProblem, squared_column_norms: Array, alphas: Array, coef: Array
) -> str | None:
    """Return a message if `coef` does not minimize Tikhonov's functional at `alphas`.

    The transformation mixes the columns of A, so it loses those in far smaller units than the rest.
    """
    penalty = problem.penalty_or_identity.matrix
    alphas = alphas[:, None]
    residual = problem.data - (problem.matrix @ coef.T).T
    penalty_terms = (penalty @ coef.T).T
    gradient = residual @ problem.matrix - alphas * (penalty_terms @ penalty)
    curvature = squared_column_norms + alphas * compute_squared_column_norms(penalty)
    objective = squared_norms(residual) + alphas[:, 0] * squared_norms(penalty_terms)
    rounding_scale = squared_norms(problem.data) + (curvature * coef**2).sum(axis=1)
    tolerance = _OPTIMALITY_TOLERANCE * objective + ZERO_RTOL**2 * rounding_scale
    if (gradient**2 <= tolerance[:, None] * curvature).all():
        return None
    return (
        "The penalty and the forward map together are too ill-conditioned for double precision, so "
        "coef_ is inaccurate. Bring the columns to similar units, or use a penalty of lower order."
    )
