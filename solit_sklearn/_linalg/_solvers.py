"""The table of solvers, the choice among them, and the loop that refines a decomposition."""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

from .._common import Array
from .._problem._definition import Option
from .._problem._linear_problem import LinearProblem
from ._base import Refinement, SolverOptions, SpectralDecomposition
from .dense._solver import (
    decompose_by_gram,
    decompose_by_svd,
    format_svd_remedy,
    has_few_samples,
    is_gram_applicable,
    is_svd_applicable,
)
from .iterative._solver import decompose_by_cg, is_cg_applicable
from .krylov._solver import decompose_by_lanczos
from .transform._solver import decompose_by_transform, is_transform_applicable


class SpectralSolver(NamedTuple):
    """A method that computes a problem's `SpectralDecomposition`."""

    #: Its column heading in the table of docs/recipes.md.
    name: str
    #: The value of ``solver=`` that requests it; None if only "auto" selects it.
    parameter: str | None
    #: It may end without yielding, or early, if it finds that it cannot solve the problem.
    decompose: Callable[[LinearProblem, SolverOptions], Refinement]
    unsupported: set[Option]
    #: The table's entry for `Solution.compute_variance`.
    error_bars: str


_MATRIX_FREE = {Option.CUTOFF, Option.HETEROSCEDASTIC, Option.DASK}
_NOT_DIAGONAL = {Option.WEIGHTS, Option.COVARIANCE, Option.COMPLEX, Option.DASK}
_NOT_BLOCKWISE = {Option.COVARIANCE, Option.COMPLEX, Option.HETEROSCEDASTIC}

DASK = SpectralSolver("dask", "svd", decompose_by_svd, _NOT_BLOCKWISE, "`coef_std_`")
TRANSFORM = SpectralSolver(
    "fft, dct, kronecker", None, decompose_by_transform, _NOT_DIAGONAL, "yes"
)
GRAM = SpectralSolver(
    "eigh", "eigh", decompose_by_gram, {Option.HETEROSCEDASTIC, Option.DASK}, "yes"
)
SVD = SpectralSolver("svd", "svd", decompose_by_svd, {Option.DASK}, "yes")
CG = SpectralSolver(
    "cg", None, decompose_by_cg, _MATRIX_FREE | {Option.FILTER, Option.COVARIANCE}, "no"
)
KRYLOV = SpectralSolver("krylov", "krylov", decompose_by_lanczos, _MATRIX_FREE, "no")
SOLVERS = DASK, TRANSFORM, GRAM, SVD, CG, KRYLOV
#: The valid values of ``solver=``.
SOLVER_NAMES = ["auto", *dict.fromkeys(s.parameter for s in SOLVERS if s.parameter)]

_REMEDIES = {
    Option.CUTOFF: "Use filter='showalter', which is the nearest to it",
    Option.HETEROSCEDASTIC: "Use noise='white' with sample_weight=1 / variances",
    Option.DASK: "Pass X.compute()",
}


def choose_solvers(problem: LinearProblem, options: SolverOptions) -> list[SpectralSolver]:
    """Return the solvers to try, in order. Each takes over if the one before is not accurate."""
    supported = find_supported_solvers(options)
    if options.solver != "auto":
        return supported[-1:]
    if Option.DASK in options.options:
        return [DASK]
    transform = [TRANSFORM] if is_transform_applicable(problem, options) else []
    dense = [GRAM] if is_gram_applicable(problem, options) else []
    dense += [SVD] if is_svd_applicable(problem, options) else []
    cg = [CG] if is_cg_applicable(problem, options) else []
    krylov = [KRYLOV] if problem.storage != "dense" else []
    if options.prefers_iterative(problem) and not has_few_samples(problem):
        return [solver for solver in transform + cg + dense + krylov if solver in supported]
    return [solver for solver in transform + dense + cg + krylov if solver in supported]


def find_supported_solvers(options: SolverOptions) -> list[SpectralSolver]:
    """Return the solvers that support every option, or raise an error that names a conflict."""
    requirements = {
        name: [solver for solver in SOLVERS if option not in solver.unsupported]
        for option, name in options.options.items()
    }
    if options.solver != "auto":
        requested = [solver for solver in SOLVERS if solver.parameter == options.solver]
        requirements = {f"solver={options.solver!r}": requested, **requirements}

    def intersect(names: tuple[str, ...]) -> list[SpectralSolver]:
        return [s for s in SOLVERS if all(s in requirements[name] for name in names)]

    for count in range(2, len(requirements) + 1):
        for names in combinations(requirements, count):
            if not intersect(names):
                is_lazy = options.options.get(Option.DASK) in names
                remedy = _REMEDIES[Option.DASK] if is_lazy else "Use solver='auto' or solver='svd'"
                raise ValueError(
                    f"{' with '.join(names[:-1])} cannot be used with {names[-1]}. {remedy}."
                )
    return intersect(tuple(requirements))


def iterate_decompositions(problem: LinearProblem, options: SolverOptions) -> Refinement:
    """Yield increasingly accurate decompositions, from one solver after another."""
    used = {**options.options, **problem.options}
    if problem.is_penalized:
        used[Option.PENALTY] = "penalty"
    options = replace(options, options=used)
    solvers = choose_solvers(problem, options)
    if not solvers:
        option = next(option for option in used if option in KRYLOV.unsupported)
        raise ValueError(
            f"{used[option]} cannot be used with solver='krylov', which a large sparse or "
            f"matrix-free forward map gets (this one has shape {problem.forward.shape}). "
            f"{_REMEDIES[option]}{format_svd_remedy(problem)}"
        )
    for solver in solvers:
        yield from solver.decompose(problem, options)


def decompose(
    problem: LinearProblem,
    options: SolverOptions,
    select: Callable[[SpectralDecomposition], Array | None] | None = None,
) -> SpectralDecomposition:
    """Refine a decomposition until `select` accepts it, or no solver can improve it.

    `select` returns None to accept, or else the alphas near which more accuracy is required.
    Without it, the result is the first and fastest decomposition.
    """
    with closing(iterate_decompositions(problem, options)) as refinement:
        decomposition = next(refinement)
        with suppress(StopIteration):
            while select is not None and (alphas := select(decomposition)) is not None:
                decomposition = refinement.send(alphas)
        return decomposition


def decompose_at(
    problem: LinearProblem, options: SolverOptions, alphas: Array
) -> SpectralDecomposition:
    """Return the first decomposition that is accurate at each target's alpha."""

    def select(decomposition: SpectralDecomposition) -> Array | None:
        return None if decomposition.is_accurate_at(alphas, alphas.min()) else alphas

    return decompose(problem, options, select)


def format_options_table() -> str:
    """Return the Markdown table of docs/recipes.md, which a test keeps up to date."""
    rows = [["option", *(solver.name for solver in SOLVERS)], ["---"] * (len(SOLVERS) + 1)]
    for option in Option:
        rows.append([option.value, *("no" if option in s.unsupported else "yes" for s in SOLVERS)])
    rows.append(["error bars", *(solver.error_bars for solver in SOLVERS)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
