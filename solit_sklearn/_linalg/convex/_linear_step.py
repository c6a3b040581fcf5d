"""The linear step of ADMM: ``(A.T A + rho * L.T L) f = b``, for rows b and a varying rho."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ..._common import Array, squared_norms
from ..._problem._linear_problem import LinearProblem
from ..._problem._penalty import Penalty
from ..._sizes import SIZES
from ...operators import Convolution
from .._base import SolverOptions
from .._pcg import pcg
from ..iterative._preconditioner import GramApproximation, build_preconditioner
from ..iterative._solver import build_diagonal_approximation

# The next ADMM iteration changes b again, so the inner solve has a loose tolerance and limit.
_INNER_RTOL = 0.3
_INNER_MAX_ITER = 30
# With an iterative step, the final tolerance of ADMM at `SIZES.cheap_solve` unknowns. It grows with
# the square of their number, within the following range.
_REFERENCE_TOLERANCE = 1e-3
_TOLERANCE_RANGE = (3e-5, 3e-3)
# A dense matrix with a smaller fraction of non-zero entries is converted to sparse. That halves the
# time for a banded one with 2,100 unknowns.
_MAX_SPARSE_DENSITY = 0.15


class Tolerances(NamedTuple):
    """The stopping criteria of ADMM, which depend on the cost of its linear step."""

    #: The largest relative residual during the search for alpha.
    search: float
    #: The relative residual of the result.
    final: float
    #: The factor on the default ``max_iter`` for the result.
    max_iter_factor: int


class LinearStep(ABC):
    tolerances: Tolerances

    @abstractmethod
    def solve(self, right_hand_sides: Array, rho: float, x0: Array) -> Array:
        """Return the rows f. `x0` is the previous result, or its first rows."""


def build_linear_step(
    problem: LinearProblem, penalty: Penalty, options: SolverOptions
) -> LinearStep:
    """Return the exact step for a small problem, and the iterative one otherwise."""
    problem = problem.with_penalty(penalty)
    n_rows, n_unknowns = problem.shape
    is_real = problem.n_real_components == 1
    # Convolutions and images have good preconditioners, so their size limits are lower.
    max_unknowns = SIZES.few_unknowns if len(penalty.shape) > 1 else SIZES.short_side
    if is_real and isinstance(problem.forward.operator, Convolution):
        max_unknowns = SIZES.quick_svd
    can_be_dense = problem.storage == "dense" or n_rows * n_unknowns <= SIZES.dense_entries
    if n_unknowns <= max_unknowns and can_be_dense:
        return SpectralStep(problem)
    has_symbol = is_real and penalty.stencils
    diagonalized = build_diagonal_approximation(problem, options) if has_symbol else None
    return CGStep(problem, GramApproximation(problem, options.seed, diagonalized))


class SpectralStep(LinearStep):
    """One generalized eigendecomposition serves every rho."""

    tolerances = Tolerances(search=1e-3, final=1e-6, max_iter_factor=10)

    def __init__(self, problem: LinearProblem) -> None:
        self._matrix = problem.toarray()
        self._penalty = problem.penalty_or_identity
        self._vectors = np.empty(0)

    def solve(self, right_hand_sides: Array, rho: float, x0: Array) -> Array:
        if not self._vectors.size:
            gram = self._matrix.T @ self._matrix
            penalty_gram = self._penalty.compute_gram().toarray()
            shift = rho + 1e-9 * gram.trace() / penalty_gram.trace()
            self._vectors = linalg.eigh(gram, gram + shift * penalty_gram, check_finite=False)[1]
            # The eigenvalues give these only to the rounding of their sum, and the null space of L
            # must have no penalty however large rho is.
            self._data_symbol = squared_norms((self._matrix @ self._vectors).T)
            self._penalty_symbol = squared_norms((self._penalty.matrix @ self._vectors).T)
        symbol = self._data_symbol + rho * self._penalty_symbol
        return (right_hand_sides @ self._vectors / symbol) @ self._vectors.T


class CGStep(LinearStep):
    """A few iterations of `pcg` from the previous result."""

    def __init__(self, problem: LinearProblem, gram: GramApproximation) -> None:
        # A large problem stops once its error is far below that from the noise.
        relative_size = problem.shape[1] / (SIZES.cheap_solve + 1)
        final = np.clip(_REFERENCE_TOLERANCE * relative_size**2, *_TOLERANCE_RANGE)
        self.tolerances = Tolerances(search=1e-2, final=float(final), max_iter_factor=1)
        matrix = problem.matrix
        is_dense = isinstance(matrix, np.ndarray)
        if is_dense and np.count_nonzero(matrix) < _MAX_SPARSE_DENSITY * matrix.size:
            matrix = sparse.csr_array(matrix)
        self._matrix = matrix
        self._gram = gram
        self._penalty = problem.penalty_or_identity
        self._penalty_gram = self._penalty.compute_gram()
        self._rho = np.nan
        # The previous result, and its products with the system's matrix.
        self._coef: Array = np.empty(0)
        self._products: Array = np.empty(0)

    def solve(self, right_hand_sides: Array, rho: float, x0: Array) -> Array:
        if rho != self._rho:
            self._M = build_preconditioner(self._gram, self._penalty, rho)
        if rho != self._rho or x0 is not self._coef:
            self._rho = rho
            self._products = np.array([self._matvec(row) for row in x0])
        self._coef = x0.copy()
        for coef, product, b in zip(self._coef, self._products, right_hand_sides, strict=True):
            result = pcg(
                self._matvec, b - product, rtol=_INNER_RTOL, maxiter=_INNER_MAX_ITER, M=self._M
            )
            coef += result.x
            np.subtract(b, result.residual, out=product)
        return self._coef

    def _matvec(self, coef: Array) -> Array:
        return (self._matrix @ coef) @ self._matrix + self._rho * (self._penalty_gram @ coef)
