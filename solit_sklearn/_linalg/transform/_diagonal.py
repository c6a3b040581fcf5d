"""The factorization and the solution of a problem that is diagonal in a `Basis`."""

from dataclasses import dataclass, replace
from functools import reduce
from itertools import count
from typing import cast

import numpy as np
from sklearn.utils import gen_batches

from ..._common import TINY, Array, Matrix, check_scale, squared_magnitude
from ..._problem._linear_problem import LinearProblem
from ..._problem._matrices import to_dense
from ..._problem._penalty import Penalty
from ..._sizes import SIZES
from ..._spectrum import NoiseShape, Spectrum
from ...filters import Filter, Tikhonov
from .._base import (
    Modes,
    Solution,
    SolveResult,
    SpectralDecomposition,
    Status,
    UnavailableError,
    VarianceQuery,
)
from .._numerics import compute_rank_tolerance, evaluate_filter
from .._standard_form import SharedNullSpaceError
from ..dense._decompose import NEGLIGIBLE_LENGTH_RATIO
from ._bases import Basis, HarmonicBasis
from ._free_boundary import BoundaryRows, compute_boundary_correction, compute_boundary_rows

# A long spectrum has 20 bins per decade, which changes the variances by about 0.1%.
_LOG_BIN_WIDTH = np.log(10) / 20
# This many noise samples give the standard errors near a free boundary to about 10%.
_N_NOISE_SAMPLES = 48


class DiagonalFactorization:
    """The eigenvalues in the order of the basis, and their assignment to the spectrum's bins.

    A harmonic basis admits a penalty of differences. The eigenvalues are always those under the
    *closed* boundary of the basis, where the differences continue across the edges. With
    `has_free_boundary`, the estimates are corrected to the penalty that stops at the edges.
    """

    def __init__(
        self, basis: Basis, penalty: Penalty | None = None, has_free_boundary: bool = False
    ) -> None:
        self.basis = basis
        self.penalty = penalty
        with np.errstate(over="ignore"):
            eigenvalues = squared_magnitude(basis.transfer).ravel()
        norm = np.sqrt(eigenvalues.max()) or abs(basis.transfer).max()
        check_scale("the forward map", float(norm))
        tolerance = compute_rank_tolerance(eigenvalues.shape)
        if basis.has_relative_accuracy:
            tolerance = 1 / NEGLIGIBLE_LENGTH_RATIO
        is_null = eigenvalues <= tolerance**2 * eigenvalues.max()
        basis.transfer.reshape(-1)[is_null] = 0
        #: The estimate's coefficients are ``q(eigenvalues) * adjoint * data coefficients``.
        self.adjoint = basis.transfer.conj()
        #: For each axis, the rows that the closed boundary adds; empty if there are none.
        self.boundary_rows: list[BoundaryRows] = []
        # Pure differences do not penalize the mean, which is the first coefficient.
        self._n_unpenalized = int(penalty is not None and not penalty.identity_weight)
        if penalty is not None:
            if self._n_unpenalized and is_null[0]:
                raise SharedNullSpaceError
            symbol = self.harmonic_basis.compute_symbol(penalty).flatten()
            symbol[: self._n_unpenalized] = eigenvalues[0]
            self.adjoint = self.adjoint * (1 / symbol).reshape(self.adjoint.shape)
            eigenvalues /= symbol
            is_null[: self._n_unpenalized] = True
            if has_free_boundary:
                self.boundary_rows = compute_boundary_rows(penalty, self.harmonic_basis.boundary)
        # Coefficients outside the spectrum get a placeholder that every filter accepts.
        eigenvalues[is_null] = eigenvalues.max(where=~is_null, initial=0) or 1.0
        self.eigenvalues = eigenvalues
        self._bins = _assign_bins(eigenvalues)
        self._bins[is_null] = self._null_bin = int(self._bins.max()) + 1
        self._bins[: self._n_unpenalized] += 1
        multiplicities = self._sum_by_bin(np.ones(len(eigenvalues)))[:-1]
        self._used_bins = np.flatnonzero(multiplicities)
        self._multiplicities = multiplicities[self._used_bins]
        self._bin_eigenvalues = self._average_by_bin(eigenvalues.copy())
        self._norms = None if penalty is None else self._average_by_bin(1 / symbol)

    @property
    def harmonic_basis(self) -> HarmonicBasis:
        """The basis of a problem with a penalty."""
        return cast("HarmonicBasis", self.basis)

    def decompose(self, data: Array, dof: Array) -> SpectralDecomposition:
        """Transform `data`, of shape (n_targets, n_rows), whose noise has `dof` dimensions."""
        solution = self._build_solution(data)
        residual = self.basis.compute_residual(data, solution.coefficients)
        return SpectralDecomposition(
            self.basis.name,
            self.compute_spectrum(solution.coefficients, residual, dof),
            solution,
            factorization=self,
            solve_tikhonov=self._solve_tikhonov,
        )

    def compute_gains(self, filter: Filter, alphas: Array) -> Array:
        """Return the factors on the data's coefficients, with leading axes for the `alphas`."""
        q = evaluate_filter(filter, self.eigenvalues, alphas)
        q[..., : self._n_unpenalized] = 1
        return q.reshape(*alphas.shape, *self.adjoint.shape) * self.adjoint

    def compute_correction(self, closed: Array, alpha: float) -> SolveResult:
        """Return what a free boundary adds to the coefficients of the `closed` estimate."""
        symbol = squared_magnitude(self.basis.transfer)
        symbol += alpha * cast("Penalty", self.penalty).identity_weight
        multiplicity = self.basis.multiplicity
        return compute_boundary_correction(closed, symbol, alpha, self.boundary_rows, multiplicity)

    def compute_spectrum(
        self, coefficients: Array, residual: Array | float, dof: Array
    ) -> Spectrum:
        """Return the spectrum of data with these coefficients and this squared residual norm."""
        squares = np.array([self._sum_by_bin(row) for row in squared_magnitude(coefficients)])
        return Spectrum(
            self._bin_eigenvalues,
            self._multiplicities,
            squares[:, self._used_bins],
            squares[:, -1] + residual,
            dof - self._multiplicities.sum() - self._n_unpenalized,
            norms=self._norms,
        )

    def compute_pilot_residuals(self, problem: LinearProblem, alphas: Array) -> tuple[Array, Array]:
        basis = self.basis
        damping = 1 - (self.compute_gains(Tikhonov(), alphas) * basis.transfer).real
        residual = basis.inverse_transform(basis.transform(problem.data) * damping)
        variances = [basis.propagate_variance(row**2, to_data=True).ravel() for row in damping]
        return residual.reshape(problem.data.shape), np.array(variances)

    def compute_noise_shape(
        self, problem: LinearProblem, relative_variances: Array, variance_inflation: float
    ) -> NoiseShape:
        # Each mode has the mean variance, since it covers all samples; but modes are correlated.
        variances = np.ones(len(self._multiplicities))
        return NoiseShape(variances, None, variance_inflation, relative_variances)

    def _sum_by_bin(self, values: Array) -> Array:
        """Return the sum over each bin, with the null space last. `values` is overwritten."""
        values = values.reshape(self.adjoint.shape)
        values *= self.basis.multiplicity
        return np.bincount(self._bins, values.ravel(), self._null_bin + 1)[: self._null_bin + 1]

    def _average_by_bin(self, values: Array) -> Array:
        return self._sum_by_bin(values)[self._used_bins] / self._multiplicities

    def _solve_tikhonov(self, data: Array, alpha: float) -> Array:
        alphas = np.full((len(data), 1), alpha)
        return self._build_solution(data).solve(Tikhonov(), alphas).coef[:, 0]

    def _build_solution(self, data: Array) -> DiagonalSolution:
        """Transform the data, and fit any polynomials in the penalty's null space."""
        coefficients = self.basis.transform(data)
        penalty = self.penalty
        # `compute_gains` already fits the null space of first differences, which is the mean.
        if not (self.boundary_rows and penalty and penalty.order > 1 and self._n_unpenalized):
            return DiagonalSolution(self, coefficients)
        basis = self.harmonic_basis
        axis_factors = map(basis.transform_axis, penalty.compute_axis_null_spaces(), count())
        null_space = reduce(np.kron, axis_factors)
        images = null_space * basis.transfer.ravel()
        weighted = images.reshape(-1, *self.adjoint.shape) * basis.multiplicity
        dual = weighted.reshape(images.shape).conj()
        flat = coefficients.reshape(len(data), -1)
        inverse_gram = np.linalg.pinv((images @ dual.T).real, hermitian=True)
        amplitudes = (flat @ dual.T).real @ inverse_gram
        flat -= amplitudes @ images
        null_coefficients = (amplitudes @ null_space).reshape(coefficients.shape)
        return DiagonalSolution(self, coefficients, null_coefficients)


def _assign_bins(eigenvalues: Array) -> Array:
    """Return bin indices that increase as the eigenvalues decrease."""
    if len(eigenvalues) <= SIZES.exact_spectrum:
        return np.unique(-eigenvalues, return_inverse=True)[1]
    position = np.log(eigenvalues.max() / eigenvalues)
    position /= np.clip(position.max() / 256, 1e-9, _LOG_BIN_WIDTH)
    bins = position.astype(np.intp)
    # The extreme eigenvalues get their own bins, since they set the range of the candidates.
    bins += position > 0
    bins[eigenvalues.argmin()] += 1
    return bins


@dataclass(frozen=True, eq=False)
class DiagonalSolution(Solution):
    """The estimates for data with these `coefficients`, which have a leading axis of targets."""

    factorization: DiagonalFactorization
    coefficients: Array
    #: The coefficients of the fit in the penalty's null space, which the data no longer contain.
    null_coefficients: Array | None = None
    #: The last pilot's alphas and coefficients. Reusing them saves a third of the time of a fit of
    #: 1,024 x 1,024.
    pilot: tuple[Array, SolveResult] | None = None

    def solve(self, filter: Filter, alphas: Array) -> SolveResult:
        factorization = self.factorization
        status = Status.CONVERGED
        if self.pilot and np.array_equal(alphas, self.pilot[0][:, None]):
            estimates, status = self.pilot[1]
            estimates = estimates.copy()
        else:
            estimates = factorization.compute_gains(filter, alphas)
            estimates *= self.coefficients[:, None]
            estimates = estimates.reshape(-1, *factorization.adjoint.shape)
            if factorization.boundary_rows:
                for estimate, alpha in zip(estimates, alphas.ravel(), strict=True):
                    correction = factorization.compute_correction(estimate, alpha)
                    estimate += correction.coef
                    status = max(status, correction.status)
        if self.null_coefficients is not None:
            estimates += np.repeat(self.null_coefficients, alphas.shape[1], axis=0)
        coef = factorization.basis.inverse_transform(estimates)
        return SolveResult(coef.reshape(*alphas.shape, -1), status)

    def impute_data(self, alphas: Array) -> tuple[Array, DiagonalSolution]:
        """Return data whose residual under the closed boundary is the real, free-boundary one.

        Under the closed boundary the residual is ``alpha / (eigenvalue + alpha)`` times the data.
        The second result is this solution with the estimates at `alphas` as its `pilot`.
        """
        factorization = self.factorization
        estimates = factorization.compute_gains(Tikhonov(), alphas)
        estimates *= self.coefficients
        imputed = self.coefficients.copy()
        status = Status.CONVERGED
        for estimate, data, alpha in zip(estimates, imputed, alphas, strict=True):
            correction, correction_status = factorization.compute_correction(estimate, alpha)
            status = max(status, correction_status)
            estimate += correction
            correction *= factorization.basis.transfer
            correction *= (1 + factorization.eigenvalues / alpha).reshape(data.shape)
            data -= correction
        return imputed, replace(self, pilot=(alphas, SolveResult(estimates, status)))

    def get_modes(self) -> Modes | None:
        basis = self.factorization.basis
        return Modes(basis, self.coefficients) if isinstance(basis, HarmonicBasis) else None

    def compute_posterior_variance(self, alpha: float) -> Array | None:
        basis = self.factorization.basis
        if self.factorization.boundary_rows or not isinstance(basis, HarmonicBasis):
            return None
        penalty_symbol = basis.compute_symbol(self.factorization.penalty)
        symbol = squared_magnitude(basis.transfer) + alpha * penalty_symbol
        return basis.propagate_variance(1 / symbol, to_data=False).ravel()

    def compute_variance(self, query: VarianceQuery) -> Array:
        if query.shapes is not None:
            raise UnavailableError(
                "Error bars under noise='poisson' or 'bootstrap' need solver='svd'."
            )
        to_data = query.forward is not None
        X = query.forward and query.forward.X
        variances = np.array(
            [self._compute_closed_variance(query.filter, a, to_data, X) for a in query.alphas]
        )
        if self.factorization.boundary_rows:
            return variances * [self._estimate_variance_ratio(a, query) for a in query.alphas]
        return variances

    def _estimate_variance_ratio(self, alpha: float, query: VarianceQuery) -> Array:
        """Return each variance with the free boundary over that with the closed, by Monte Carlo."""
        factorization = self.factorization
        basis = factorization.harmonic_basis
        rng = np.random.default_rng(0)
        sums = np.zeros((2, 1))
        gains = factorization.compute_gains(Tikhonov(), np.array(alpha))
        for _ in range(_N_NOISE_SAMPLES):
            closed = gains * basis.transform(rng.standard_normal(basis.shape))[0]
            free = closed + factorization.compute_correction(closed, alpha).coef
            errors = basis.inverse_transform(np.array([free, closed])).reshape(2, -1)
            if query.forward is not None:
                errors = query.forward.apply(errors.T).T
            sums = sums + squared_magnitude(errors)
        return (sums[0] + TINY) / (sums[1] + TINY)

    def _compute_closed_variance(
        self, filter: Filter, alpha: float, to_data: bool, X: Matrix | None
    ) -> Array:
        """Return the variance of each unknown, each fitted sample, or each row of X times these."""
        basis = self.factorization.basis
        gains = self.factorization.compute_gains(filter, np.array(alpha))
        variances = squared_magnitude(gains * basis.transfer if to_data else gains)
        if X is None:
            return basis.propagate_variance(variances, to_data).ravel()
        weights = (variances * basis.multiplicity).ravel()
        total = np.zeros(X.shape[0])
        for batch in gen_batches(len(total), 1 + 2**20 // X.shape[1]):
            block = to_dense(X[batch])
            for part in (block.real, block.imag) if np.iscomplexobj(block) else (block,):
                coefficients = basis.transform(part.astype(np.float64))
                total[batch] += squared_magnitude(coefficients).reshape(len(part), -1) @ weights
        return total
