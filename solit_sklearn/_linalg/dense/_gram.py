"""The eigendecomposition of the smaller Gram matrix: fast, but it squares the condition number."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator
from sklearn.utils import gen_batches

from ..._common import EPS, Array, Matrix, check_scale, squared_norms
from ..._memory import check_memory_for
from ..._problem._matrices import CenteredSparse, compute_squared_column_norms
from ..._problem._penalty import Penalty
from ..._spectrum import GRAM_FLOOR, Spectrum
from ...filters import Filter, Tikhonov
from .._base import Projection, Solution, SolveResult, SpectralDecomposition, VarianceQuery
from .._numerics import compute_rank_tolerance, draw_random_signs, evaluate_filter
from .._standard_form import StandardForm, transform_to_standard_form
from ._decompose import is_graded
from ._eigenbasis import Eigenbasis, compute_row_gram
from ._svd import Expansion

# The relative rounding error of an estimate is about EPS * max_eigenvalue / (alpha +
# min_eigenvalue). It is negligible if either term is above this fraction of max_eigenvalue.
_MIN_ACCURATE_EIGENVALUE_RATIO = 5e-8
# Critical value for the correlation of a column with the residual, in standard deviations.
_CORRELATION_CRITICAL_VALUE = 5.0
# A batch of an operator's rows has about this many entries, 16 MB.
_BATCH_ENTRIES = 2**21
# For an operator, `Spectrum.norms` is computed from a random subset of the unknowns, whose rows
# have at most this many entries in total, 64 MB.
_SKETCH_ENTRIES = 2**23
_REMEDY = (
    "The Gram matrix is too ill-conditioned for the chosen alpha, so the result may be "
    "inaccurate. Use solver='svd' or solver='auto'."
)


@dataclass(frozen=True, eq=False)
class GramSolution(Solution):
    """Estimates in the eigenbasis of ``A.T @ A``, or of ``A @ A.T`` if `wide_matrix` is A.

    With a penalty, A is the matrix of the standard form.
    """

    basis: Eigenbasis
    eigenvalues: Array
    coordinates: Array
    wide_matrix: Matrix | None
    form: StandardForm | None
    #: The data along ``form.null_fit.left``.
    null_coefficients: Array

    def solve(self, filter: Filter, alphas: Array) -> SolveResult:
        filtered = evaluate_filter(filter, self.eigenvalues, alphas) * self.coordinates[:, None]
        rows = self.basis.synthesize(filtered.reshape(alphas.size, len(self.eigenvalues)))
        coef = self._compute_coef(rows).reshape(*alphas.shape, -1)
        if self.form is not None:
            coef += (self.null_coefficients @ self.form.null_fit.basis)[:, None]
        return SolveResult(coef)

    def compute_variance(self, query: VarianceQuery) -> Array:
        return self.to_expansion().compute_variance(query)

    @property
    def expansion_size(self) -> float:
        n_components = len(self.eigenvalues) + self.null_coefficients.shape[1]
        if self.form is not None:
            return n_components * self.form.null_fit.basis.shape[1]
        size = len(self.basis.values) if self.wide_matrix is None else self.wide_matrix.shape[1]
        return n_components * size

    @property
    def has_projection(self) -> bool:
        return self.form is None

    def to_expansion(self, size: int | None = None) -> Expansion:
        check_memory_for(2.0 * self.expansion_size, "An error bar", "Use fewer features.")
        eigenvalues = self.eigenvalues[:size]
        # The standard deviation of unit noise in each coordinate.
        scales = np.sqrt(eigenvalues) if self.wide_matrix is None else np.ones(len(eigenvalues))
        basis = self._compute_coef(self.basis.compute_leading_vectors(len(eigenvalues)))
        basis = basis * scales[:, None]
        coefficients = np.hstack([self.coordinates[:, :size] / scales, self.null_coefficients])
        if self.form is not None:
            basis = np.vstack([basis, self.form.null_fit.basis])
        return Expansion(eigenvalues, coefficients, basis, penalized=self.form is not None)

    def get_projection(self) -> Projection | None:
        if not self.has_projection:
            return None
        n_resolved = np.count_nonzero(self.eigenvalues > GRAM_FLOOR * self.eigenvalues[:1])
        return self.to_expansion(int(n_resolved)).get_projection()

    def _compute_coef(self, rows: Array) -> Array:
        if self.wide_matrix is not None and len(rows):
            rows = rows @ self.wide_matrix
        elif self.wide_matrix is not None:  # A LinearOperator rejects an empty product.
            rows = np.empty((0, self.wide_matrix.shape[1]))
        return rows if self.form is None else self.form.compute_coef(rows)


class Gram:
    """The factorization of an array, a `CenteredSparse` or a wide operator.

    It does not store the forward map, so it can be cached. With a penalty it stores the standard
    form's matrix, if that is an array.
    """

    def __init__(self, forward: Matrix, penalty: Penalty | None = None) -> None:
        matrix = forward
        self.form: StandardForm | None = None
        if penalty is not None:
            matrix, self.form = transform_to_standard_form(forward, penalty)
        self._transformed = matrix if self.form and isinstance(matrix, np.ndarray) else None
        self.is_tall = matrix.shape[0] > matrix.shape[1]
        column_norms: Array | None = None
        sketch: Array | None = None
        if isinstance(matrix, np.ndarray):
            with np.errstate(over="ignore", invalid="ignore"):
                gram = compute_row_gram(matrix.T if self.is_tall else matrix)
        elif isinstance(matrix, CenteredSparse):
            gram = matrix.compute_gram(self.is_tall)
        else:
            self.is_tall = False
            gram, column_norms, sketch = _accumulate_gram(forward, matrix, self.form)
        diagonal = gram.diagonal().copy()
        # A matrix whose squares underflow must not be treated as zero.
        scale = np.sqrt(diagonal.max()) or abs(matrix @ np.ones(matrix.shape[1])).max()
        check_scale("the forward map", scale)
        self.basis = Eigenbasis(gram)
        values = self.basis.values
        self.max_eigenvalue = max(values[0], 0.0)
        self.n_resolved = np.count_nonzero(values > GRAM_FLOOR * self.max_eigenvalue)
        self.is_exact = self.n_resolved == len(values)
        if column_norms is None:
            column_norms = (
                diagonal if self.is_tall or self.is_exact else compute_squared_column_norms(matrix)
            )
        self._squared_column_norms = column_norms
        # Beside a column in far larger units, all the others appear to be null directions.
        if not self.is_exact and (sketch is not None or not is_graded(column_norms)):
            self.is_exact = self._is_remainder_null(matrix)
        # Unresolved directions are no candidates, but they contribute slightly to every estimate.
        self.eigenvalues = np.maximum(values, EPS**2 * self.max_eigenvalue)
        if self.is_exact:
            self.eigenvalues = values[: self.n_resolved]
        self._n_nodes = int(np.count_nonzero(self.eigenvalues > 4 * EPS * self.max_eigenvalue))
        self._norms = None if self.form is None else self._compute_norms(self.form, matrix, sketch)

    def decompose(self, forward: Matrix, data: Array, dof: Array) -> SpectralDecomposition:
        """Project `data`, of shape (n_targets, n_rows), whose noise has `dof` dimensions."""
        matrix = forward
        null_coefficients = data[:, :0].copy()
        if self.form is not None:
            matrix = self._transformed
            if matrix is None:
                matrix = self.form.build_operator(forward)
            null_coefficients = data @ self.form.null_fit.left
            data = self.form.null_fit.project_out(data)
            dof = dof - null_coefficients.shape[1]
        project = self._project_tall if self.is_tall else self._project_wide
        coordinates, energy, residual, correlation = project(matrix, data)
        size = self._n_nodes
        spectrum = Spectrum(
            self.eigenvalues[:size],
            np.ones(size),
            energy[:, :size],
            # Only the sum over all unresolved components is accurate, so the residual completes it.
            residual - energy[:, self.n_resolved : size].sum(axis=1),
            np.maximum(dof - size, 0),
            floor=0.0 if self.is_exact else GRAM_FLOOR * self.max_eigenvalue,
            norms=self._norms,
        )
        min_alpha = _MIN_ACCURATE_EIGENVALUE_RATIO * self.max_eigenvalue
        if self._is_rounding_error() or self._may_hide_signal(correlation, residual, dof):
            min_alpha = np.inf
        elif not size or self.eigenvalues[-1] >= min_alpha:
            min_alpha = 0.0
        wide_matrix = None if self.is_tall else matrix
        solution = GramSolution(
            self.basis, self.eigenvalues, coordinates, wide_matrix, self.form, null_coefficients
        )
        return SpectralDecomposition("eigh", spectrum, solution, min_alpha, remedy=_REMEDY)

    def solve_tikhonov(self, forward: Matrix, data: Array, alpha: float) -> Array:
        """Return Tikhonov's estimate for each row of `data`."""
        solution = self.decompose(forward, data, np.ones(len(data))).solution
        return solution.solve(Tikhonov(), np.full((len(data), 1), alpha)).coef[:, 0]

    def _compute_norms(self, form: StandardForm, matrix: Matrix, sketch: Array | None) -> Array:
        """Return `Spectrum.norms`."""
        vectors = self.basis.compute_leading_vectors(self._n_nodes)
        if self.is_tall:
            return squared_norms(form.compute_coef(vectors))
        coef = form.compute_coef(vectors @ matrix) if sketch is None else vectors @ sketch
        return squared_norms(coef) / self.eigenvalues[: self._n_nodes]

    def _project_tall(self, matrix: Matrix, data: Array) -> tuple[Array, Array, Array, Array]:
        """Return the coordinates, their energy, the residual's energy, and ``residual @ A``."""
        n_resolved = self.n_resolved
        values = self.eigenvalues[:n_resolved]
        initial = self.basis.analyze(data @ matrix)[:, :n_resolved]
        residual = data - (matrix @ self.basis.synthesize(initial / values).T).T
        # One step of iterative refinement.
        correlation = residual @ matrix
        coordinates = self.basis.analyze(correlation)[:, : len(self.eigenvalues)].copy()
        correction = (coordinates[:, :n_resolved] ** 2 / values).sum(axis=1)
        coordinates[:, :n_resolved] += initial
        residual_energy = (squared_norms(residual) - correction).clip(0)
        return coordinates, coordinates**2 / self.eigenvalues, residual_energy, correlation

    def _project_wide(self, matrix: Matrix, data: Array) -> tuple[Array, Array, Array, Array]:
        """Return the same as `_project_tall`."""
        coordinates = self.basis.analyze(data)
        unresolved = coordinates * (np.arange(coordinates.shape[1]) >= self.n_resolved)
        correlation = np.empty(0) if self.is_exact else self.basis.synthesize(unresolved) @ matrix
        coordinates = coordinates[:, : len(self.eigenvalues)]
        return coordinates, coordinates**2, squared_norms(unresolved), correlation

    def _is_rounding_error(self) -> bool:
        """Return whether the standard form is negligible beside the part that was projected out."""
        if self.form is None:
            return False
        return bool(self.max_eigenvalue < GRAM_FLOOR * np.linalg.norm(self.form.coupling) ** 2)

    def _is_remainder_null(self, matrix: Matrix) -> bool:
        """Return whether the unresolved directions are exact dependencies, such as duplicates."""
        values = self.basis.values
        n_resolved = self.n_resolved
        if n_resolved == 0:
            return True
        if values[n_resolved] > 100 * EPS * self.max_eigenvalue:
            return False
        tall_matrix = matrix if self.is_tall else matrix.T
        mixture = draw_random_signs(np.random.default_rng(0), (1, len(values)))
        mixture[:, :n_resolved] = 0
        vector = self.basis.synthesize(mixture)
        image = tall_matrix @ vector.T
        error = self.basis.analyze(image.T @ tall_matrix)[:, :n_resolved]
        vector -= self.basis.synthesize(error / values[:n_resolved])
        image = tall_matrix @ vector.T
        tolerance = compute_rank_tolerance(matrix.shape) ** 2 * max(
            1, (len(values) - n_resolved) / 16
        )
        return bool((image**2).sum() <= tolerance * self.max_eigenvalue)

    def _may_hide_signal(self, correlation: Array, residual: Array, dof: Array) -> bool:
        """Return whether the unresolved components of the data may be more than noise."""
        if self.is_exact:
            return False
        # After a gap in the spectrum, the resolved part does not predict the remainder.
        threshold = _MIN_ACCURATE_EIGENVALUE_RATIO * self.max_eigenvalue
        if self.eigenvalues[self.n_resolved - 1] > threshold:
            return True
        # A feature in tiny units is unresolved however well it predicts the residual.
        noise_variance = residual / np.maximum(dof - self.n_resolved, 1)
        variance = noise_variance[:, None] * self._squared_column_norms
        return bool((correlation**2 > _CORRELATION_CRITICAL_VALUE**2 * variance).any())


def _accumulate_gram(
    forward: LinearOperator, matrix: LinearOperator, form: StandardForm | None
) -> tuple[Array, Array, Array]:
    """Return ``matrix @ matrix.T``, its squared column norms, and a sketch of each row's f.

    Only a batch of rows is dense at any time.
    """
    n_rows, n_unknowns = forward.shape
    indices = np.random.default_rng(0).permutation(n_unknowns)[: _SKETCH_ENTRIES // n_rows]
    indices.sort()
    gram = np.empty((n_rows, n_rows))
    column_norms = np.zeros(matrix.shape[1])
    sketch = np.empty((n_rows, len(indices)))
    for batch in gen_batches(n_rows, max(_BATCH_ENTRIES // n_unknowns, 1)):
        rows = matrix.rmatmat(np.eye(n_rows, batch.stop - batch.start, -batch.start)).T
        column_norms += squared_norms(rows.T)
        coef = rows if form is None else form.compute_coef(rows)
        sketch[batch] = coef[:, indices]
        gram[:, batch] = forward @ coef.T
    if form is not None:
        gram = form.null_fit.project_out(form.null_fit.project_out(gram).T)
    sketch *= np.sqrt(n_unknowns / len(indices))
    return (gram + gram.T) / 2, column_norms, sketch
