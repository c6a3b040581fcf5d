"""Golub-Kahan bidiagonalization, and the Gauss quadrature that it defines."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.sparse.linalg import LinearOperator

from ..._common import ROUNDING, Array, check_scale, squared_norms
from ..._problem._matrices import rank_rows
from .._numerics import ZERO_RTOL
from ..dense._decompose import robust_svd

# A basis of up to this many values, 128 MB, is stored, which saves the products of a second pass.
_MAX_STORED_VALUES = 2**24
# A singular triplet has converged if its residual is below this fraction of its singular value.
_TRIPLET_TOLERANCE = 1e-9
# The search for dominant triplets continues while it yields at least this many per iteration.
_MIN_TRIPLETS_PER_ITER = 0.2

#: Maps standard-form rows z to short rows that have about the norm of the corresponding f.
type Sketch = Callable[[Array], Array]


def _normalize(rows: Array, threshold: Array | float = 0.0) -> Array:
    """Normalize `rows` in place, zeroing those of norm up to `threshold`; return the norms."""
    norms = np.sqrt(squared_norms(rows))
    norms[norms <= threshold] = 0
    rows *= np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)[:, None]
    return norms


def _project_out(basis: Array, rows: Array) -> Array:
    return rows - (rows @ basis.T) @ basis if len(basis) else rows


@dataclass(frozen=True, eq=False)
class DominantTriplets:
    """Converged singular triplets, as rows, and an estimate of the operator's norm."""

    left: Array
    singular: Array
    right: Array
    norm: float


def compute_dominant_triplets(matrix: LinearOperator, rng: np.random.Generator) -> DominantTriplets:
    """Run Golub-Kahan with full reorthogonalization for as long as triplets keep converging.

    A random probe counts an isolated eigenvalue badly; these are counted exactly instead, and
    deflating them accelerates every later run.
    """
    n_rows, n_columns = matrix.shape
    max_iter = min(n_rows, n_columns, int(np.clip(2**22 // (n_rows + n_columns), 32, 512)))
    left = np.zeros((max_iter + 1, n_rows))
    right = np.zeros((max_iter + 1, n_columns))
    upper = np.zeros((max_iter, max_iter + 1))
    # Starting in the range of the adjoint keeps the null space out of the run.
    right[0] = matrix.rmatvec(rng.standard_normal(n_rows)[rank_rows(matrix)])
    check_scale("the forward map", abs(right[0]).max())
    _normalize(right[:1])
    next_check = 16
    for n_iter in range(1, max_iter + 1):
        k = n_iter - 1
        threshold = ROUNDING * upper.max()
        left[k] = _project_out(left[:k], _project_out(left[:k], matrix.matvec(right[k])))
        upper[k, k] = _normalize(left[k:n_iter], threshold)[0]
        right[n_iter] = _project_out(
            right[:n_iter], _project_out(right[:n_iter], matrix.rmatvec(left[k]))
        )
        upper[k, n_iter] = _normalize(right[n_iter : n_iter + 1], ROUNDING * upper.max())[0]
        is_finished = n_iter == max_iter or upper[k, n_iter] == 0
        if is_finished or n_iter == next_check:
            u, singular, vt = robust_svd(upper[:n_iter, :n_iter])
            error = abs(upper[k, n_iter] * u[-1])
            is_converged = (error <= _TRIPLET_TOLERANCE * singular) & (
                singular > ZERO_RTOL * singular[0]
            )
            if is_finished or is_converged.sum() < _MIN_TRIPLETS_PER_ITER * n_iter:
                break
            next_check *= 2
    return DominantTriplets(
        u.T[is_converged] @ left[:n_iter],
        singular[is_converged],
        vt[is_converged] @ right[:n_iter],
        singular[0],
    )


@dataclass(frozen=True, eq=False)
class Quadrature:
    """A Gauss quadrature: Ritz values of ``A.T @ A``, and the start vector's energy on them."""

    nodes: Array
    #: The coordinates of ``A.T @ start`` on the Ritz vectors.
    coordinates: Array
    residual: float
    #: The logarithm of the product of the recurrence's couplings; -inf after termination.
    log_coupling: float
    #: Ritz values that are numerically zero; their energy is in the residual.
    dropped: Array
    #: The squared norm of the `Sketch` of each Ritz vector, if there is one.
    norms: Array | None = None

    @property
    def energy(self) -> Array:
        return self.coordinates**2 / self.nodes

    def find_min_alpha(self, tolerance: float) -> float:
        """Return the alpha above which Tikhonov's estimate has a relative error below `tolerance`.

        The error is at most the residual of the normal equations over alpha.
        """
        if self.log_coupling == -np.inf or len(self.nodes) == 0:
            return 0.0
        # Far below the smallest Ritz value, the estimate no longer depends on alpha.
        alphas = np.geomspace(1e3 * self.nodes[-1], 1e-2 * self.nodes[0], 400)
        shifted = self.nodes + alphas[:, None]
        coef_norms = np.sqrt(squared_norms(self.coordinates / shifted))
        shifted_dropped = self.dropped + alphas[:, None]
        all_shifted = np.c_[shifted, shifted_dropped]
        log_det = np.log(all_shifted).sum(axis=1)
        log_error = self.log_coupling - log_det - np.log(alphas * coef_norms)
        is_inaccurate = log_error > np.log(tolerance)
        return float(alphas[max(is_inaccurate.argmax() - 1, 0)]) if is_inaccurate.any() else 0.0


class Bidiagonalization:
    """Independent runs on the rows of `starts`, with the dominant triplets deflated.

    With `store_basis`, the basis is stored while it is small. Beyond that, memory does not grow
    with the iterations, and a solution needs a second pass.
    """

    def __init__(
        self,
        matrix: LinearOperator,
        dominant: DominantTriplets,
        starts: Array,
        *,
        store_basis: bool = False,
        sketch: Sketch | None = None,
    ) -> None:
        self._matrix = matrix
        self._dominant = dominant
        self._sketch = sketch
        #: The right vectors of all iterations, or None.
        self.basis: list[Array] | None = [] if store_basis else None
        self._sketches: list[Array] = []
        # The remainder may be tiny, so it is orthogonalized twice.
        self._left = np.array(
            _project_out(dominant.left, _project_out(dominant.left, starts)), order="C"
        )
        self._subdiagonal = [
            _normalize(self._left, ROUNDING / 100 * np.sqrt(squared_norms(starts)))
        ]
        self.right = np.array(
            _project_out(dominant.right, matrix.rmatmat(self._left.T).T), order="C"
        )
        #: The diagonal of the bidiagonal matrix, with an entry for each run.
        self.diagonal = [_normalize(self.right, ROUNDING * dominant.norm)]
        # LSQR's recurrences give the least squares residual, and the termination test.
        self._rho = self.diagonal[0]
        self._residuals = [self._subdiagonal[0]]
        self._store_vectors()

    @property
    def n_iter(self) -> int:
        return len(self.diagonal) - 1

    def _store_vectors(self) -> None:
        if self.basis is not None and len(self.diagonal) * self.right.size <= _MAX_STORED_VALUES:
            self.basis.append(self.right.copy())
        else:
            self.basis = None
        if self._sketch is not None:
            self._sketches.append(self._sketch(self.right))

    def copy(self) -> Bidiagonalization:
        """Return runs that can advance without modifying these."""
        shared = self._matrix, self._dominant, self._sketch, *(self.basis or [])
        return deepcopy(self, {id(part): part for part in shared})

    def advance(self, n_iter: int) -> None:
        """Iterate until `n_iter` iterations are done in total, or every run has terminated."""
        while self.n_iter < n_iter and self.diagonal[-1].any():
            threshold = ROUNDING * self._dominant.norm
            self._left *= -self.diagonal[-1][:, None]
            self._left += self._matrix.matmat(self.right.T).T
            self._left = _project_out(self._dominant.left, self._left)
            beta = _normalize(self._left, threshold)
            self.right *= -beta[:, None]
            self.right += self._matrix.rmatmat(self._left.T).T
            self.right = _project_out(self._dominant.right, self.right)
            alpha = _normalize(self.right, threshold)

            angle = np.arctan2(beta, self._rho)
            is_running = self.diagonal[-1] > 0
            residual = self._residuals[-1] * np.where(is_running, np.sin(angle), 1)
            self._rho = alpha * np.cos(angle)
            is_finished = (self._rho <= threshold) | (residual <= ROUNDING * self._subdiagonal[0])
            alpha[is_finished] = 0
            self.right[is_finished] = 0
            self.diagonal.append(alpha)
            self._subdiagonal.append(beta)
            self._residuals.append(residual)
            self._store_vectors()

    def compute_quadratures(self) -> list[Quadrature]:
        """Return the quadrature of each run."""
        return [self.compute_ritz_pairs(run)[0] for run in range(len(self.right))]

    def compute_ritz_pairs(self, run: int) -> tuple[Quadrature, Array]:
        """Return one run's quadrature, and its Ritz vectors as columns, in the Lanczos basis."""
        alphas = np.array(self.diagonal)[:, run]
        betas = np.array(self._subdiagonal)[:, run]
        size = np.count_nonzero(alphas[:-1])
        if size == 0:
            empty = np.empty(0)
            return Quadrature(empty, empty, betas[0] ** 2, -np.inf, empty), np.empty((0, 0))
        couplings = (alphas * betas)[: size + 1]
        diagonal = alphas[:size] ** 2 + betas[1 : size + 1] ** 2
        nodes, vectors = eigh_tridiagonal(diagonal, couplings[1:size])
        # A run terminates before it resolves singular values near the rounding error.
        is_resolved = nodes > max((ZERO_RTOL * self._dominant.norm) ** 2, 1e-14 * nodes[-1])
        with np.errstate(divide="ignore"):
            log_coupling = np.log(couplings).sum()
        coordinates = couplings[0] * vectors[0, is_resolved]
        residual = self._residuals[size][run] ** 2
        if not is_resolved.all():
            residual = max(residual, betas[0] ** 2 - (coordinates**2 / nodes[is_resolved]).sum())
        dropped = np.maximum(nodes[~is_resolved], 0)
        vectors = vectors[:, is_resolved]
        norms = None
        if self._sketches:
            norms = squared_norms(vectors.T @ np.array(self._sketches)[:size, run])
        quadrature = Quadrature(
            nodes[is_resolved], coordinates, residual, log_coupling, dropped, norms
        )
        return quadrature, vectors
