"""Numerical utilities shared by the solvers."""

import numpy as np
from scipy.linalg import lapack

from .._common import EPS, Array, Matrix, squared_norms
from .._problem._linear_problem import LinearProblem
from .._problem._matrices import rank_rows
from ..filters import Filter

#: Relative tolerance below which the result of a factorization or a long recurrence is treated as
#: 0, which allows for accumulated rounding errors.
ZERO_RTOL = 1e-10
#: The fraction of its diagonal that is added to a normal matrix before factorization, so that
#: rounding errors cannot make it indefinite.
DIAGONAL_JITTER = 32 * EPS
#: The standard deviation, in units of sigma, of the perturbation in the Monte Carlo estimate of a
#: nonlinear fit's degrees of freedom.
PERTURBATION_SIGMAS = 0.3


def evaluate_filter(filter: Filter, eigenvalues: Array, alphas: Array) -> Array:
    """Return ``q`` of shape ``alphas.shape + eigenvalues.shape``, evaluated per distinct alpha."""
    if eigenvalues.size == 0:
        return np.zeros((*alphas.shape, 0))
    if alphas.size == 1:
        q = np.require(filter(eigenvalues, alphas.reshape(1, 1)), float, "W")
        return q.reshape(*alphas.shape, -1)
    distinct, inverse = np.unique(alphas, return_inverse=True)
    return np.asarray(filter(eigenvalues, distinct[:, None]), float)[inverse.reshape(alphas.shape)]


def compute_rank_tolerance(shape: tuple[int, ...]) -> float:
    """Return the fraction of the largest singular value below which others are rounding errors."""
    return 4 * EPS * np.sqrt(max(*shape, 4))


def draw_random_signs(rng: np.random.Generator, shape: int | tuple[int, ...]) -> Array:
    """Draw Rademacher probes, whose trace estimates have less variance than Gaussian ones."""
    return rng.choice([-1.0, 1.0], shape)


def draw_noise_probes(problem: LinearProblem, rng: np.random.Generator, n_probes: int) -> Array:
    """Draw `n_probes` Rademacher rows, projected onto the noise subspace of `problem`."""
    signs = draw_random_signs(rng, (n_probes, problem.shape[0]))
    if not problem.forward.has_ordered_rows:
        signs = signs[:, rank_rows(problem.matrix)]
    return problem.project_noise(signs)


def estimate_squared_frobenius_norm(matrix: Matrix, rng: np.random.Generator) -> float:
    """Estimate the squared Frobenius norm of `matrix` from one Rademacher probe."""
    return float(squared_norms(matrix @ draw_random_signs(rng, matrix.shape[1])))


def solve_upper_banded(bands: Array, columns: Array, trans: str = "N") -> Array:
    """Solve ``R @ x = columns``, or with ``R.T`` if `trans` is "T"; R is in LAPACK band storage."""
    if columns.size == 0:  # SciPy's wrapper of dtbtrs writes out of bounds on an empty array.
        return np.empty(columns.shape)
    return lapack.dtbtrs(bands, columns, trans=trans)[0]


def extract_upper_bands(matrix: Matrix, bandwidth: int) -> Array:
    """Return the upper bands of a symmetric sparse matrix, in LAPACK band storage."""
    bands = np.zeros((bandwidth + 1, matrix.shape[0]), order="F")
    for lag in range(min(bandwidth + 1, matrix.shape[0])):
        bands[bandwidth - lag, lag:] = matrix.diagonal(lag)
    return bands
