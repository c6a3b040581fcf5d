"""When a problem is factorized, and which compression of its rows precedes the factorization."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from math import prod

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator
from sklearn.utils import gen_batches

from ..._common import TINY, Array, Matrix
from ..._memory import SVD_COPIES, check_memory_for, fits_in_memory
from ..._problem._blocks import compress_rows, compute_block_size, merge_compressed
from ..._problem._definition import Option
from ..._problem._linear_problem import LinearProblem
from ..._problem._matrices import compute_squared_column_norms, to_dense
from ..._sizes import SIZES
from ...operators import Convolution
from .._base import Refinement, SolverOptions, SpectralDecomposition
from .._standard_form import check_optimality
from ._gram import Gram
from ._partial_svd import decompose_by_partial_svd
from ._svd import Svd

# A design matrix X is usually well conditioned, so its Gram matrix is tried at a work that is
# smaller by this factor than an operator's. That makes a fit of 5,000 x 60 over twice as fast.
_REGRESSION_WORK_DIVISOR = 40
# A matrix with more rows per column is compressed by QR first. For a sparse one of 200,000 x 60,
# that is five times faster than the SVD of the dense array.
_TALL_ASPECT_RATIO = 4
# `has_few_samples` allows this many times `SIZES.dense_entries`, since the rows are computed in
# batches. That is about ten seconds of products.
_BATCHED_ENTRIES_FACTOR = 8


def has_few_samples(problem: LinearProblem) -> bool:
    """Return whether a sparse or matrix-free problem is factorized on its observed rows alone.

    The cost is then that of a few products for each sample, and the spectrum is exact.
    """
    n_observed = np.count_nonzero(problem.sample_mask)
    # Without a penalty or a mask, the other rules for a short side apply.
    is_eligible = problem.is_penalized or n_observed < problem.shape[0]
    return bool(
        problem.storage != "dense"
        and is_eligible
        and n_observed <= min(SIZES.short_side, problem.n_visible_unknowns / 2)
        and n_observed * problem.shape[1] <= _BATCHED_ENTRIES_FACTOR * SIZES.dense_entries
    )


def is_gram_applicable(problem: LinearProblem, options: SolverOptions) -> bool:
    """Return whether the Gram matrix saves enough time to risk a fallback to the SVD."""
    if has_few_samples(problem):
        n_observed = np.count_nonzero(problem.sample_mask)
        n_entries = n_observed * problem.shape[1]
        return bool(
            n_entries > SIZES.dense_entries or n_observed * n_entries > SIZES.slow_dense_svd
        )
    if problem.is_penalized:  # The standard form is ill-conditioned, so only a slow SVD is avoided.
        is_slow = min(problem.shape) > SIZES.few_unknowns and not options.many_targets
        return is_slow and _can_densify(problem, options)
    divisor = _REGRESSION_WORK_DIVISOR if problem.forward.operator is None else 1
    is_slow = prod(problem.shape) * min(problem.shape) > SIZES.small_work / divisor
    saves_time = is_slow and not options.many_targets
    return _has_short_side(problem) and (saves_time or _must_stay_sparse(problem))


def is_svd_applicable(problem: LinearProblem, options: SolverOptions) -> bool:
    """Return whether the matrix, or a compression of it, is small enough for the SVD."""
    if has_few_samples(problem) and Option.HETEROSCEDASTIC not in options.options:
        n_observed = np.count_nonzero(problem.sample_mask)
        n_entries = n_observed * problem.shape[1]
        is_fast = n_observed * n_entries <= SIZES.short_side * SIZES.dense_entries
        return bool(is_fast) and fits_in_memory(float(SVD_COPIES * n_entries))
    is_small = problem.shape[1] <= SIZES.few_unknowns and prod(problem.shape) <= SIZES.dense_entries
    if is_small and (options.approximate or isinstance(problem.forward.operator, Convolution)):
        return True
    if _get_kronecker_rows(problem, options):
        return True
    if problem.is_penalized or Option.HETEROSCEDASTIC in options.options:
        return _can_densify(problem, options)
    return _has_short_side(problem) and (_is_tall(problem) or not _must_stay_sparse(problem))


def _can_densify(problem: LinearProblem, options: SolverOptions) -> bool:
    """Return whether a problem with a penalty or heteroscedastic noise may become an array."""
    if problem.storage == "dense":
        return True
    if prod(problem.shape) > SIZES.dense_entries:
        return False
    if options.options.keys() & {Option.HETEROSCEDASTIC, Option.CUTOFF}:  # These need factors.
        return True
    prefers_iterative = options.prefers_iterative(problem)
    is_convolution = isinstance(problem.forward.operator, Convolution)
    if prefers_iterative and is_convolution and problem.complex_unknowns:
        return False  # The real form has four times the entries.
    if not (problem.penalty and problem.penalty.stencils):  # Beyond this size, Krylov is faster.
        return min(problem.shape) <= SIZES.short_side
    if not prefers_iterative and options.options.keys() <= {Option.WEIGHTS, Option.PENALTY}:
        return problem.shape[1] <= SIZES.short_side  # Beyond this size, CG is much faster.
    # A larger factorization takes half a minute, in a call that cannot be interrupted.
    return prod(problem.shape) <= SIZES.dense_entries / 2


def _has_short_side(problem: LinearProblem) -> bool:
    is_short = problem.storage == "sparse" and min(problem.shape) <= SIZES.short_side
    return is_short or problem.storage == "dense"


def _must_stay_sparse(problem: LinearProblem) -> bool:
    return problem.storage == "sparse" and prod(problem.shape) > SIZES.dense_entries


def _is_tall(problem: LinearProblem) -> bool:
    return problem.shape[0] > _TALL_ASPECT_RATIO * problem.shape[1]


def _get_kronecker_rows(
    problem: LinearProblem, options: SolverOptions
) -> tuple[Array, Array] | None:
    """Return the compressed rows and data of a low-rank Kronecker product, if they are useful."""
    is_useful = problem.is_penalized or options.approximate
    is_white = Option.HETEROSCEDASTIC not in options.options
    return problem.compressed if is_useful and is_white else None


def _get_cache_key(problem: LinearProblem, name: str) -> tuple[str | None, ...]:
    return name, problem.key, problem.penalty.key if problem.penalty else None


def _select_observed_rows(problem: LinearProblem) -> Matrix:
    """Return the operator of the rows with positive weight."""
    selection = sparse.eye_array(problem.shape[0], format="csr")[problem.sample_mask]
    return aslinearoperator(selection) @ problem.matrix


def decompose_by_gram(problem: LinearProblem, options: SolverOptions) -> Refinement:
    """Yield the decomposition by the smaller Gram matrix, after any partial SVDs."""
    if has_few_samples(problem):
        matrix = _select_observed_rows(problem)
        key = _get_cache_key(problem, "eigh of observed rows")
        gram = problem.cache.get(key, lambda: Gram(matrix, problem.penalty))
        compress_data = partial(np.compress, problem.sample_mask, axis=1)
        decomposition = gram.decompose(matrix, compress_data(problem.data), problem.dof)
        solve = partial(gram.solve_tikhonov, matrix)
        yield replace(
            decomposition,
            solve_tikhonov=partial(_solve_compressed, solve, compress_data),
            check_optimality=None if gram.form is None else gram.form.check_null_space,
        )
        return
    stays_sparse = problem.storage == "sparse" and not problem.is_penalized
    n_copies = 4 if problem.is_penalized else int(not stays_sparse)
    n_values = n_copies * prod(problem.shape) + 4 * min(problem.shape) ** 2
    _check_memory(n_values, "The eigendecomposition")
    if options.allows_truncation and options.solver == "auto":
        yield from decompose_by_partial_svd(problem)
    matrix = problem.matrix if stays_sparse else problem.toarray()
    gram = problem.cache.get(_get_cache_key(problem, "eigh"), lambda: Gram(matrix, problem.penalty))
    if problem.storage == "dense" and not (gram.is_tall or problem.is_penalized):
        matrix = problem.get_owned_matrix()  # The solution keeps a wide matrix.
    decomposition = gram.decompose(matrix, problem.data, problem.dof)
    yield _add_optimality_check(decomposition, problem, matrix)


def decompose_by_svd(problem: LinearProblem, options: SolverOptions) -> Refinement:
    """Yield the decomposition by the SVD, after the compression that suits the matrix."""
    is_large_sparse = problem.storage == "sparse" and prod(problem.shape) > SIZES.dense_entries / 10
    if Option.HETEROSCEDASTIC in options.options:  # It needs the left singular vectors of A itself.
        yield _decompose_array(problem)
    elif has_few_samples(problem):
        yield _decompose_observed_rows(problem)
    elif is_large_sparse and _is_tall(problem) and not problem.is_penalized:
        yield _decompose_blockwise(problem)
    elif compressed := _get_kronecker_rows(problem, options):
        rows, data = compressed
        yield Svd.from_matrix(rows, problem.shape, problem.penalty).decompose(data, problem.dof)
    elif _is_tall(problem) and problem.is_penalized and options.prefers_speed:
        yield _decompose_after_qr(problem)
    else:
        yield _decompose_array(problem)


def _decompose_array(problem: LinearProblem) -> SpectralDecomposition:
    _check_memory(4 * prod(problem.shape) + 5 * min(problem.shape) ** 2, "The dense SVD")
    decomposition = _decompose_rows(problem, "svd", problem.toarray, None)
    return replace(decomposition, name="dask" if problem.y is None else "svd")


def _decompose_observed_rows(problem: LinearProblem) -> SpectralDecomposition:
    mask = problem.sample_mask
    _check_memory(5 * mask.sum() * problem.shape[1], "The dense SVD")
    operator = _select_observed_rows(problem)
    build_rows = partial(to_dense, operator, by_adjoint=not problem.adjoint_error)
    compress_data = partial(np.compress, mask, axis=1)
    return _decompose_rows(problem, "svd of observed rows", build_rows, compress_data)


def _decompose_after_qr(problem: LinearProblem) -> SpectralDecomposition:
    """Factorize the triangular factor of a tall matrix, which all candidate penalties share."""
    _check_memory(4 * prod(problem.shape), "The dense SVD")
    left, upper = problem.cache.get(
        ("qr", problem.key), lambda: linalg.qr(problem.toarray(), mode="economic")
    )
    build_rows = partial(np.pad, upper, [(0, 1), (0, 0)])
    return _decompose_rows(problem, "svd of qr", build_rows, partial(_project_data, left))


def _project_data(left: Array, data: Array) -> Array:
    """Return the coordinates of `data` along the columns of `left`, and the residual's norm."""
    coordinates = data @ left
    residual = data - coordinates @ left.T
    return np.c_[coordinates, np.linalg.norm(residual, axis=1)]


def _decompose_blockwise(problem: LinearProblem) -> SpectralDecomposition:
    """Compress a sparse matrix by QR, with one block of rows dense at a time."""
    n_rows, n_columns = problem.shape
    _check_memory(25 * n_columns**2, "The SVD")
    batches = gen_batches(n_rows, compute_block_size(n_columns))
    blocks = (
        compress_rows(problem.matrix.get_dense_rows(batch), problem.data[:, batch].T)
        for batch in batches
    )
    matrix, data = reduce(
        lambda merged, block: merge_compressed([merged, block]), blocks
    ).to_problem()
    return Svd.from_matrix(matrix, problem.shape).decompose(data, problem.dof)


def _decompose_rows(
    problem: LinearProblem,
    cache_name: str,
    build_rows: Callable[[], Array],
    compress_data: Callable[[Array], Array] | None,
) -> SpectralDecomposition:
    """Use the cached SVD of ``build_rows()``, whose data are ``compress_data(problem.data)``."""

    def factorize() -> tuple[Svd, Array | None]:
        rows = build_rows()
        shape = problem.n_samples, problem.shape[1]
        # The FFT spreads its rounding errors evenly, so small columns have no relative accuracy.
        scale = TINY * isinstance(problem.forward.operator, Convolution)
        svd = Svd.from_matrix(rows, shape, problem.penalty, scale)
        return svd, compute_squared_column_norms(rows) if problem.is_penalized else None

    svd, column_norms = problem.cache.get(_get_cache_key(problem, cache_name), factorize)
    if compress_data is None:
        decomposition = svd.decompose(problem.data, problem.dof)
    else:
        decomposition = svd.decompose(compress_data(problem.data), problem.dof)
        solve = partial(_solve_compressed, svd.solve_tikhonov, compress_data)
        decomposition = replace(decomposition, factorization=None, solve_tikhonov=solve)
    if column_norms is None:
        return decomposition
    return replace(decomposition, check_optimality=partial(check_optimality, problem, column_norms))


def _solve_compressed(
    solve: Callable[[Array, float], Array],
    compress_data: Callable[[Array], Array],
    data: Array,
    alpha: float,
) -> Array:
    return solve(compress_data(data), alpha)


def _add_optimality_check(
    decomposition: SpectralDecomposition, problem: LinearProblem, matrix: Matrix
) -> SpectralDecomposition:
    if not problem.is_penalized:
        return decomposition
    check = partial(check_optimality, problem, compute_squared_column_norms(matrix))
    return replace(decomposition, check_optimality=check)


def _check_memory(n_values: float, task: str) -> None:
    remedy = "Use solver='krylov', without filter='cutoff' or heteroscedastic noise."
    check_memory_for(n_values, task, remedy)


def format_svd_remedy(problem: LinearProblem) -> str:
    """Return the end of a sentence that suggests the dense SVD, if it fits in memory."""
    return ", or use solver='svd'." if fits_in_memory(SVD_COPIES * prod(problem.shape)) else "."
