"""The components of the data on which `_weights.py` learns the variances of f's parts."""

from math import prod

import numpy as np

from .._common import TINY, squared_norms
from .._linalg._base import Projection, Solution
from .._linalg.dense._decompose import robust_svd
from .._problem._linear_problem import LinearProblem
from .._problem._problem_type import ProblemType
from .._sizes import SIZES
from ._components import Rows

# A component counts as noise if all of f would give it under this many sigma.
_UNSEEN_SIGMAS = 0.1
# A table that is too large to factorize is judged by at most so many of its rows.
_MOST_ROWS = 1000


def projection_of(problem: LinearProblem, solution: Solution) -> tuple[Projection, bool]:
    """As many components as can be afforded, and whether all others are noise."""
    if projection := solution.get_projection():
        return projection, True
    if prod(problem.shape) * min(problem.shape) <= SIZES.slow_dense_svd:
        return singular_components(problem), True
    if problem.type is ProblemType.INVERSE_PROBLEM:
        sample = Rows.sample(problem.matrix, problem.data, problem.neighbor_graph)
        return Projection(sample.rows, sample.coefficients), False
    count = int(np.clip(SIZES.dense_entries / problem.shape[1], 1, _MOST_ROWS))
    some = np.random.default_rng(0).permutation(np.flatnonzero(problem.sample_mask))[:count]
    rows = [(np.arange(problem.shape[0]) == row).astype(float) @ problem.matrix for row in some]
    return Projection(np.array(rows), problem.data[:, some]), False


def singular_components(problem: LinearProblem) -> Projection:
    """All of them, by the SVD."""
    left, singular, right = problem.cache.get(
        ("plain svd", problem.key), lambda: robust_svd(problem.toarray()), share=False
    )
    count = max(int(problem.dof.min()), 1)
    return Projection((singular[:, None] * right)[:count], problem.data @ left[:, :count])


def strongest(projection: Projection, size: float) -> Projection:
    """The components in which an f of this norm, in units of sigma, could show; at least one."""
    gains = squared_norms(projection.rows)
    seen = gains >= min(_UNSEEN_SIGMAS**2 / (size**2 + TINY), gains.max())
    return Projection(projection.rows[seen], projection.coefficients[:, seen])
