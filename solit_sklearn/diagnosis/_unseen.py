"""Unknowns that the data do not see, and that no prior has bridged."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from .._problem._problem_type import ProblemType
from ..linear._estimate import Estimate

# A coefficient is zero, and a column is, below this share of the others' size.
_ZERO = 1e-9
# Below this share of the unknowns they are stray pixels, as at the rim of a mask.
_FEWEST = 0.002


def unseen_unknowns(estimate: Estimate) -> Iterator[Warning]:
    """A warning if they lie among seen ones. Zeros in a margin, or in a table, surprise nobody."""
    linear = estimate.linear
    problem = linear.problem
    if (
        problem.is_penalized
        or problem.type is not ProblemType.INVERSE_PROBLEM
        or problem.reference is not None
    ):
        return
    sizes = abs(linear.coef[0])
    is_zero = sizes < _ZERO * sizes.max()
    if not is_zero.any():
        return
    grid = (is_zero & (abs(estimate.coef[0]) < _ZERO * sizes.max())).reshape(
        -1, *problem.forward.input_shape
    )
    gaps = grid.all(axis=0)
    if (domain := problem.neighbor_graph).extent == 1 or not domain.may_be_smooth:
        return
    if domain.is_grid:
        gaps &= ndimage.binary_fill_holes(~gaps.squeeze()).reshape(gaps.shape)
    probe = np.random.default_rng(0).standard_normal(len(sizes))
    inside, whole = (
        np.linalg.norm(problem.matrix @ each)
        for each in (probe * np.resize(gaps, len(probe)), probe)
    )
    if gaps.mean() > _FEWEST and inside < _ZERO * whole:
        yield UserWarning(
            f"The data do not see {gaps.sum()} of the unknowns, so these are set to zero. To "
            "bridge them from their neighbours, pass penalty=operators.difference(shape); or give "
            "their likely value in reference=."
        )
