"""SOLIT without an SVD: Lanczos quadrature of the data, and of random probes for the traces."""

from functools import cache, partial

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from ..._common import Array, squared_norms
from ..._problem._linear_problem import LinearProblem
from ..._problem._matrices import compute_squared_column_norms
from .._base import Refinement, SolverOptions, SpectralDecomposition
from .._numerics import draw_noise_probes
from .._progress import Progress
from .._pseudoinverse import Pseudoinverse
from .._standard_form import StandardForm, transform_to_standard_form
from ..dense._solver import format_svd_remedy
from ._lanczos import Bidiagonalization, Quadrature, Sketch, compute_dominant_triplets
from ._solution import GROWTH_FACTOR, SOLUTION_TOLERANCE, KrylovSolution
from ._spectrum import COMPARISON_TOLERANCE, merge_quadratures

# Selecting alpha requires resolved candidates down to an alpha that is smaller by this factor.
_RESOLUTION_FACTOR = 10.0
# The maximum ratio of a column's norm to the median. The runs resolve ten decades of singular
# values, and need a few of them below the typical column.
_MAX_COLUMN_RATIO = 1e8
# The probes have about this many entries in total, which gives the traces to a few percent.
_PROBE_ENTRIES = 8192
# Each probe costs a run, so a small problem gets no more than this.
_MAX_PROBES = 16
# The norm of f is estimated from this many of its entries.
_SKETCH_ENTRIES = 1024
# The number of iterations before the first decomposition.
_INITIAL_N_ITER = 8


def decompose_by_lanczos(problem: LinearProblem, options: SolverOptions) -> Refinement:
    """Yield the decomposition after increasingly many iterations, up to ``max_iter``."""
    if problem.storage != "matrix-free":
        _check_column_norms(compute_squared_column_norms(problem.matrix))
    key = problem.key, problem.penalty and problem.penalty.key, options.seed
    # A second pass must reproduce the first bit for bit, so the inputs are copied.
    matrix = aslinearoperator(problem.get_owned_matrix())
    form: StandardForm | None = None
    sketch: Sketch | None = None
    if problem.penalty is not None:
        matrix, form = transform_to_standard_form(matrix, problem.penalty)
        sketch = _build_sketch(form.pseudoinverse, problem.shape[1], options.seed)
    rng = np.random.default_rng(options.seed)
    dominant = problem.cache.get(("dominant", *key), lambda: compute_dominant_triplets(matrix, rng))
    solution = KrylovSolution.from_data(matrix, dominant, form, problem.data.copy(), options)
    dominant_energy = (solution.data @ dominant.left.T) ** 2
    dominant_norms = None if sketch is None else squared_norms(sketch(dominant.right))

    @cache
    def get_probe_runs() -> Bidiagonalization:
        n_probes = int(np.clip(_PROBE_ENTRIES // min(problem.shape), 1, _MAX_PROBES))
        probes = draw_noise_probes(problem, np.random.default_rng([options.seed, 1]), n_probes)
        probes = probes if form is None else form.null_fit.project_out(probes)
        return Bidiagonalization(matrix, dominant, probes, sketch=sketch)

    def compute_traces(n_iter: int) -> list[Quadrature]:
        get_probe_runs().advance(n_iter)
        return get_probe_runs().compute_quadratures()

    remedy = f"Raise max_iter{format_svd_remedy(problem)}"
    n_iter = 0
    with Progress("Krylov", options.verbose) as bar:
        while n_iter < options.max_iter:
            next_n_iter = min(max(int(GROWTH_FACTOR * n_iter), _INITIAL_N_ITER), options.max_iter)
            bar.update(next_n_iter - n_iter)
            n_iter = next_n_iter
            # The probes do not depend on y, so a refit reuses their quadratures.
            traces = problem.cache.get(("probes", *key, n_iter), partial(compute_traces, n_iter))
            solution.runs.advance(n_iter)
            runs = solution.runs.compute_quadratures()
            spectrum = merge_quadratures(
                problem, dominant, dominant_energy, dominant_norms, traces, runs
            )
            # The solution continues the runs on the data as far as it needs, without the probes.
            min_resolved_alpha = max(spectrum.floor, _find_min_alpha(runs, COMPARISON_TOLERANCE))
            min_solvable_alpha = 0.0
            if n_iter == options.max_iter:
                min_converged_alpha = _find_min_alpha(runs, SOLUTION_TOLERANCE)
                min_solvable_alpha = max(min_resolved_alpha, min_converged_alpha)
            yield SpectralDecomposition(
                "krylov",
                spectrum,
                solution,
                min_accurate_alpha=_RESOLUTION_FACTOR * min_resolved_alpha,
                min_solvable_alpha=min_solvable_alpha,
                remedy=remedy,
                n_iter=n_iter,
                check_optimality=None if form is None else form.check_null_space,
                solve_tikhonov=solution.solve_tikhonov,
            )


def _find_min_alpha(runs: list[Quadrature], tolerance: float) -> float:
    return max(run.find_min_alpha(tolerance) for run in runs)


def _build_sketch(inverse: Pseudoinverse, n_unknowns: int, seed: int) -> Sketch:
    indices = np.random.default_rng([seed, 5]).permutation(n_unknowns)[:_SKETCH_ENTRIES]
    return lambda rows: inverse.apply(rows)[:, indices] * np.sqrt(n_unknowns / len(indices))


def _check_column_norms(squared_column_norms: Array) -> None:
    """Raise an error if a few columns are so large that the runs would treat the others as zero."""
    positive = squared_column_norms[squared_column_norms > 0]
    if len(positive) and positive.max() > _MAX_COLUMN_RATIO**2 * np.median(positive):
        raise ValueError(
            f"Column {squared_column_norms.argmax()} is over {_MAX_COLUMN_RATIO:.0e} times the "
            "size of most others, which the Krylov solver cannot resolve. Standardize the columns; "
            "is that one a timestamp?"
        )
