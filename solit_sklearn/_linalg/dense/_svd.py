"""The singular value decomposition: the reference solver, accurate at any condition number."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from ..._common import ROUNDING, TINY, Array, check_scale, squared_magnitude, squared_norms
from ..._problem._linear_problem import LinearProblem
from ..._problem._penalty import Penalty
from ..._spectrum import NoiseShape, Spectrum
from ...filters import Filter, Tikhonov
from .._base import Projection, Solution, SolveResult, SpectralDecomposition, VarianceQuery
from .._numerics import compute_rank_tolerance, evaluate_filter
from .._standard_form import NullSpaceFit, StandardForm, transform_to_standard_form
from ._decompose import truncated_svd


@dataclass(frozen=True, eq=False)
class Expansion(Solution):
    """``coef = (q * coefficients) @ basis``, with independent, unit noise in `coefficients`.

    Attributes
    ----------
    eigenvalues : ndarray of shape (rank,)
    coefficients : ndarray of shape (n_targets, n_components)
        Components beyond the rank span the null space of the penalty, and have q = 1.
    basis : ndarray of shape (n_components, n_unknowns)
        Without a penalty, the right singular vectors times their singular values.
    penalized : bool
    rows : ndarray of shape (n_components, n_unknowns), optional
        With a penalty, the map from f to the noise-free coefficients. Without one, that is `basis`.
    """

    eigenvalues: Array
    coefficients: Array
    basis: Array
    penalized: bool = False
    rows: Array | None = None

    def solve(self, filter: Filter, alphas: Array) -> SolveResult:
        filtered = self.compute_gains(filter, alphas)
        filtered *= self.coefficients[:, None]
        flat = filtered.reshape(alphas.size, len(self.basis))
        return SolveResult((flat @ self.basis).reshape(*alphas.shape, -1))

    def compute_gains(self, filter: Filter, alphas: Array) -> Array:
        """Return q for each alpha and component."""
        q = evaluate_filter(filter, self.eigenvalues, alphas)
        ones = np.ones((*alphas.shape, len(self.basis) - len(self.eigenvalues)))
        return np.concatenate([q, ones], axis=-1) if ones.size else q

    def compute_variance(self, query: VarianceQuery) -> Array:
        transform = query.inverse_transform
        # Column j of `effects` is the derivative of the queried quantity by component j.
        effects = transform.restore_complex(self.basis).T
        constants = transform.constant_gains * (query.forward is not None)
        if query.forward is not None:
            effects = np.asarray(query.forward.apply(effects)) - transform.column_means @ effects
        gains = self.compute_gains(query.filter, query.alphas)
        if query.shapes is None:
            return gains**2 @ squared_magnitude(effects).T + squared_magnitude(constants).sum()
        variances = np.empty((len(gains), len(effects)))
        for target, shape in enumerate(query.shapes):
            if shape.covariance is None:
                raise ValueError("Heteroscedastic error bars require the noise covariance.")
            factor = np.c_[effects * gains[target], np.tile(constants, (len(effects), 1))]
            variances[target] = ((factor @ shape.covariance()) * factor.conj()).real.sum(axis=1)
        return np.maximum(variances, 0)

    @property
    def expansion_size(self) -> float:
        return self.basis.size

    @property
    def has_projection(self) -> bool:
        return self.get_projection() is not None

    def to_expansion(self) -> Expansion:
        return self

    def get_projection(self) -> Projection | None:
        rows = self.rows if self.penalized else self.basis
        return None if rows is None else Projection(rows, self.coefficients)


@dataclass(frozen=True, eq=False)
class Svd:
    """The SVD of a dense matrix; with a penalty, the generalized SVD by way of the standard form.

    Attributes
    ----------
    eigenvalues : ndarray of shape (rank,)
        The squared singular values.
    left : ndarray of shape (n_rows, n_components)
        The orthonormal directions of the data that belong to the rows of `basis`.
    basis, rows : ndarray of shape (n_components, n_unknowns)
        As in `Expansion`.
    norms, floor
        As in `Spectrum`.
    """

    eigenvalues: Array
    left: Array
    basis: Array
    rows: Array | None = None
    norms: Array | None = None
    floor: float = 0.0

    @classmethod
    def from_matrix(
        cls,
        matrix: Array,
        shape: tuple[int, int],
        penalty: Penalty | None = None,
        scale: float = 0.0,
    ) -> Self:
        """Factorize `matrix`, compressed from `shape`. For `scale`, see `truncated_svd`."""
        tolerance = compute_rank_tolerance(shape)
        if penalty is None:
            left, singular, right = truncated_svd(matrix, tolerance, scale)
            check_scale("the forward map", singular.max(initial=0))
            return cls(singular**2, left, singular[:, None] * right)
        transformed, form = transform_to_standard_form(matrix, penalty)
        # The rounding errors are relative to what was projected out, and K spreads them evenly.
        scale = max(scale, float(np.linalg.norm(form.coupling)))
        if not form.pseudoinverse.is_diagonal:
            scale = max(scale, TINY)
        svd = cls.from_standard_form(form, *truncated_svd(transformed, tolerance, scale))
        return replace(svd, rows=svd.left.T @ matrix)

    @classmethod
    def from_standard_form(
        cls, form: StandardForm, left: Array, singular: Array, right: Array
    ) -> Self:
        """Map singular triplets of the standard form back to f."""
        check_scale("the forward map", singular.max(initial=0))
        right = form.compute_coef(right)
        left = np.hstack([left, form.null_fit.left])
        basis = np.vstack([singular[:, None] * right, form.null_fit.basis])
        return cls(singular**2, left, basis, norms=squared_norms(right))

    def decompose(self, data: Array, dof: Array) -> SpectralDecomposition:
        """Project `data`, of shape (n_targets, n_rows), whose noise has `dof` dimensions."""
        rank = len(self.eigenvalues)
        size = len(self.basis)
        # The null space's component may be large, and the last singular vectors are not exactly
        # orthogonal to it, so it is removed first.
        null_fit = NullSpaceFit(self.left[:, rank:], self.basis[rank:])
        null_coefficients = data @ null_fit.left
        data = null_fit.project_out(data)
        coefficients = data @ self.left
        residual = np.zeros(len(data))
        if len(self.left) > size:
            difference = coefficients @ self.left.T
            difference -= data
            residual = squared_norms(difference)
        coefficients[:, rank:] = null_coefficients
        energy = coefficients[:, :rank] ** 2
        residual_dof = np.maximum(dof - size, 0)
        spectrum = Spectrum(
            self.eigenvalues, np.ones(rank), energy, residual, residual_dof, self.floor, self.norms
        )
        penalized = self.norms is not None
        expansion = Expansion(self.eigenvalues, coefficients, self.basis, penalized, self.rows)
        return SpectralDecomposition(
            "svd", spectrum, expansion, factorization=self, solve_tikhonov=self.solve_tikhonov
        )

    def solve_tikhonov(self, data: Array, alpha: float) -> Array:
        """Return Tikhonov's estimate for each row of `data`."""
        expansion = Expansion(self.eigenvalues, data @ self.left, self.basis)
        return expansion.solve(Tikhonov(), np.full((len(data), 1), alpha)).coef[:, 0]

    def compute_pilot_residuals(self, problem: LinearProblem, alphas: Array) -> tuple[Array, Array]:
        left = self.left
        data = problem.data
        damping = np.zeros((len(data), left.shape[1]))
        damping[:, : len(self.eigenvalues)] = alphas[:, None] / (self.eigenvalues + alphas[:, None])
        coefficients = data @ left
        residual = (coefficients * damping) @ left.T
        expected = damping**2 @ (left**2).T
        # The diagonal of the projector onto the complement of the range.
        complement = (
            problem.sample_mask - squared_norms(left) - squared_norms(problem.intercept_basis)
        )
        if complement.sum() > 0.5:
            residual += data - coefficients @ left.T
            expected += np.maximum(complement, 0)
        return residual, expected

    def compute_noise_shape(
        self, problem: LinearProblem, relative_variances: Array, variance_inflation: float
    ) -> NoiseShape:
        """Return the exact covariance, which makes the bound `variance_inflation` unnecessary."""
        left = self.left[:, : len(self.eigenvalues)]
        variances = np.einsum("i,ij,ij->j", relative_variances, left, left)
        covariance = partial(self._compute_covariance, problem.intercept_basis, relative_variances)
        # Callers divide by the variances, which are 0 if only noise-free samples contribute.
        return NoiseShape(np.maximum(variances, ROUNDING), covariance)

    def _compute_covariance(self, constants: Array, relative_variances: Array) -> Array:
        directions = np.c_[self.left, constants]
        directions *= np.sqrt(relative_variances)[:, None]
        return directions.T @ directions
