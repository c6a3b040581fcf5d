"""The leading singular triplets of a dense standard form, whose spectrum usually decays fast.

The data outside their span count as residual. That is accurate if alpha is far above the smallest
computed eigenvalue, and if that residual is noise.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import linalg

from ..._common import TINY, Array, squared_norms
from ..._problem._linear_problem import LinearProblem
from ..._problem._matrices import compute_squared_column_norms
from .._base import Refinement
from .._numerics import compute_rank_tolerance, draw_noise_probes
from .._standard_form import StandardForm, transform_to_standard_form
from ._decompose import is_graded, robust_svd
from ._svd import Svd

# The rank of the first approximation, which costs under one Gram product from 1,000 unknowns on.
_INITIAL_RANK = 128
# Above this fraction of the full rank, the Gram matrix's eigendecomposition is about as fast.
_MAX_RANK_FRACTION = 1 / 3
# The rank is raised by this factor beyond the extrapolated one, to avoid another refinement.
_RANK_SAFETY_FACTOR = 1.25
# At an alpha that exceeds the smallest computed eigenvalue by this factor, the omitted components
# have filter factors below its reciprocal.
_ACCURATE_ALPHA_FACTOR = 500.0
# Candidates end at this multiple of the smallest computed eigenvalue.
_FLOOR_FACTOR = 10.0
# The number of noise vectors that give the null distribution of the residual's test statistics.
_N_PROBES = 32
# The critical value of those statistics, in standard deviations.
_CRITICAL_VALUE = 4.0


def decompose_by_partial_svd(problem: LinearProblem) -> Refinement:
    """Yield decompositions of increasing rank, while they are faster than a full factorization."""
    max_rank = _MAX_RANK_FRACTION * min(problem.shape)
    if problem.penalty is None or max_rank < _INITIAL_RANK:
        return
    forward = problem.toarray()
    with np.errstate(over="ignore"):
        if is_graded(compute_squared_column_norms(forward)):
            return
    # A refit finds the factors in the cache, and does not need the standard form.
    get_standard_form = cache(partial(transform_to_standard_form, forward, problem.penalty))

    def factorize(rank: int) -> tuple[Svd, StandardForm]:
        matrix, form = get_standard_form()
        return _compute_partial_svd(matrix, form, rank), form

    rank = _INITIAL_RANK
    while rank <= max_rank:
        svd, form = problem.cache.get(
            ("partial svd", problem.key, problem.penalty.key, rank),
            partial(factorize, rank),
        )
        eigenvalues = svd.eigenvalues
        if len(eigenvalues) == 0 or (svd.floor and _has_signal(problem, forward, svd, form)):
            return
        min_alpha = _ACCURATE_ALPHA_FACTOR / _FLOOR_FACTOR * svd.floor
        decomposition = svd.decompose(problem.data, problem.dof)
        alphas = yield replace(decomposition, min_accurate_alpha=min_alpha, factorization=None)
        # The eigenvalues are extrapolated by a power law. Only the first half are accurate.
        exponent = np.log2(eigenvalues[len(eigenvalues) // 4] / eigenvalues[len(eigenvalues) // 2])
        log_growth = np.log(max(min_alpha / alphas.min(), 1)) / max(exponent, 1)
        rank = int(_RANK_SAFETY_FACTOR * rank * np.exp(log_growth))


def _compute_partial_svd(matrix: Array, form: StandardForm, rank: int) -> Svd:
    """Return the SVD of the standard form's `matrix` on a subspace of dimension `rank`.

    The subspace comes from randomized subspace iteration (Halko, Martinsson and Tropp, 2011).
    """
    probes = np.random.default_rng(0).standard_normal((matrix.shape[1], rank))
    left = _orthonormalize(matrix @ probes)
    right = _orthonormalize((left.T @ matrix).T)
    left, singular, rotation = robust_svd(matrix @ right)
    scale = max(singular[0], np.linalg.norm(form.coupling))
    count = np.count_nonzero(singular > compute_rank_tolerance(matrix.shape) * scale)
    right = rotation[:count] @ right.T
    svd = Svd.from_standard_form(form, left[:, :count], singular[:count], right)
    # If the numerical rank is below `rank`, the spectrum is complete.
    return replace(svd, floor=_FLOOR_FACTOR * singular[-1] ** 2 * (count == rank))


def _orthonormalize(columns: Array) -> Array:
    return linalg.qr(columns, mode="economic", overwrite_a=True, check_finite=False)[0]


def _has_signal(problem: LinearProblem, forward: Array, svd: Svd, form: StandardForm) -> bool:
    """Return whether any target's residual outside `svd` differs significantly from white noise.

    The statistics are its Rayleigh quotients under ``A @ A.T`` and under the same in standard form,
    which weight the omitted components differently.
    """
    probes = draw_noise_probes(problem, np.random.default_rng(0), _N_PROBES)
    residuals = np.vstack([probes, problem.data])
    residuals -= residuals @ svd.left @ svd.left.T
    images = residuals @ forward
    norms = [squared_norms(images), squared_norms(form.pseudoinverse.apply_transpose(images))]
    quotients = np.array(norms) / (squared_norms(residuals) + TINY)
    null_sample, observed = np.split(np.log(quotients + TINY), [_N_PROBES], axis=1)
    deviations = abs(observed - null_sample.mean(axis=1, keepdims=True))
    return bool((deviations > _CRITICAL_VALUE * null_sample.std(axis=1, keepdims=True)).any())
