"""Warnings about the accuracy of the linear algebra."""

from collections.abc import Iterator

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._common import TINY, squared_norms
from .._linalg._base import Status
from ..exceptions import NarrowGridWarning
from ..linear._convergence import build_convergence_warning
from ..linear._estimate import Estimate

# With a smaller residual, relative to the data, the fit is good although the solver limited alpha.
_MAX_RELATIVE_RESIDUAL = 1e-3


def diagnose_solver(estimate: Estimate) -> Iterator[Warning]:
    """Yield a warning if the solve did not converge, or its limit on alpha may harm the fit."""
    choice = estimate.choice
    decomposition = estimate.decomposition
    max_iter = estimate.params.solving.max_iter
    alpha = choice.alpha.min()
    is_linear = estimate.trial is None
    if estimate.status is not Status.CONVERGED:
        if estimate.params.is_nonquadratic:  # ADMM may have raised the default limit.
            max_iter = max(max_iter, decomposition.n_iter)
        yield build_convergence_warning(estimate.status, "coef_", alpha, max_iter)
    elif choice.is_solver_limited:
        if (residual := _compute_relative_residual(estimate)) > _MAX_RELATIVE_RESIDUAL:
            yield NarrowGridWarning(
                f"Solver {decomposition.name!r} cannot resolve alphas much below alpha_ = "
                f"{alpha:.3g} in max_iter={max_iter} iterations, so coef_ may be too smooth: its "
                f"residual is {residual:.2g} of the data. Bring the columns to similar units, or "
                "raise max_iter."
            )
    elif is_linear and not choice.is_accurate:
        message = decomposition.remedy
        if decomposition.n_iter:
            message = (
                f"The spectrum has not converged in max_iter={max_iter} iterations, so alpha_ = "
                f"{alpha:.3g} and sigma_ are unreliable. {message}"
            )
        yield ConvergenceWarning(message)
    linear = estimate.linear
    check_optimality = linear.decomposition.check_optimality
    is_checked = is_linear and linear.params.is_tikhonov
    if (
        is_checked
        and check_optimality
        and (text := check_optimality(linear.choice.alpha, linear.coef))
    ):
        yield ConvergenceWarning(text)


def _compute_relative_residual(estimate: Estimate) -> float:
    """Return the largest over the targets."""
    problem = estimate.problem
    residual = problem.data - (problem.matrix @ estimate.coef.T).T
    return float(np.sqrt(np.max(squared_norms(residual) / (squared_norms(problem.data) + TINY))))
