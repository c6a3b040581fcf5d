"""Preconditioned conjugate gradients, without and with bounds on the unknowns."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from .._common import TINY, Array
from .._problem._bounds import Bounds
from ._base import Status
from ._numerics import ZERO_RTOL

#: The product of a symmetric positive semidefinite matrix with a vector, as a new array.
type Matvec = Callable[[Array], Array]

# The projected method solves for the inactive unknowns only to this relative tolerance, since the
# active set may still change.
_INNER_RTOL = 0.1
# The initial limit on those iterations. It doubles for as long as the active set is unchanged.
_INNER_MAX_ITER = 10


class CGResult(NamedTuple):
    """The last iterate x, and its residual ``b - A x``."""

    x: Array
    residual: Array
    n_iter: int
    status: Status


def pcg(
    A: Matvec,
    b: Array,
    x0: Array | None = None,
    *,
    rtol: float = 0.0,
    atol: float = 0.0,
    maxiter: int,
    M: Matvec | None = None,
    callback: Callable[[Array], object] | None = None,
) -> CGResult:
    """Solve ``A x = b`` in the precision of b (Saad, 2003, algorithm 9.1).

    The arguments are those of ``scipy.sparse.linalg.cg``, with M an approximate inverse of A. But
    the residual r is measured by ``sqrt(r @ M(r))``, which estimates the error in the energy norm,
    and `rtol` is relative to the initial residual.
    """
    x = np.zeros_like(b) if x0 is None else x0.astype(b.dtype)
    residual = b.copy() if x0 is None else b - A(x)
    direction = np.zeros_like(b)
    axpy = blas.get_blas_funcs("axpy", [b])  # Updates its second argument in place.
    previous_rho = np.inf
    for n_iter in range(maxiter):
        preconditioned = residual.copy() if M is None else M(residual)
        rho = float(residual @ preconditioned)
        if n_iter == 0:
            min_rho = max(rtol**2 * rho, atol**2, TINY)
        if rho <= min_rho:
            return CGResult(x, residual, n_iter, Status.CONVERGED)
        direction = axpy(direction, preconditioned, a=rho / previous_rho)
        previous_rho = rho
        product = A(direction)
        step = rho / (abs(float(direction @ product)) + TINY)
        x = axpy(direction, x, a=step)
        residual = axpy(product, residual, a=-step)
        if callback is not None:
            callback(x)
    return CGResult(x, residual, maxiter, Status.MAX_ITER_REACHED)


def projected_pcg(
    A: Matvec,
    b: Array,
    x0: Array,
    bounds: Bounds,
    *,
    atol: float,
    maxiter: int,
    build_preconditioner: Callable[[Array], Matvec],
    callback: Callable[[Array], object] | None = None,
) -> CGResult:
    """Minimize ``x @ A(x) / 2 - b @ x`` within `bounds` (Moré and Toraldo, 1991).

    Each outer iteration fixes the active set, which is the unknowns that the gradient pushes across
    a bound. It runs `pcg` on the others, and searches along the projection of that step.
    `build_preconditioner` maps the mask of the active set to M.
    """
    x = bounds.clip(x0)
    n_iter = 0
    previous_active = np.empty(0)
    inner_max_iter = _INNER_MAX_ITER
    while True:
        residual = b - A(x)
        is_active = (x <= bounds.lower) & (residual <= 0)
        is_active |= (x >= bounds.upper) & (residual >= 0)
        inner_max_iter *= 2
        if not np.array_equal(is_active, previous_active):
            M = partial(_apply_restricted, build_preconditioner(is_active), ~is_active)
            inner_max_iter = _INNER_MAX_ITER
            previous_active = is_active
        if residual @ M(residual) <= atol**2:
            return CGResult(x, residual, n_iter, Status.CONVERGED)
        if n_iter >= maxiter:
            return CGResult(x, residual, n_iter, Status.MAX_ITER_REACHED)

        limit = min(inner_max_iter, maxiter - n_iter)
        newton = pcg(A, residual, rtol=_INNER_RTOL, maxiter=limit, M=M, callback=callback)
        n_iter += newton.n_iter
        step = 1.0
        while True:  # Backtrack until the objective decreases.
            candidate = bounds.clip(x + step * newton.x)
            change = candidate - x
            if (linear_decrease := residual @ change) > 0:
                n_iter += 1
                if change @ A(change) / 2 < linear_decrease:
                    break
            step /= 2
            if step < ZERO_RTOL:
                return CGResult(x, residual, n_iter, Status.STAGNATED)
        x = candidate


def _apply_restricted(M: Matvec, is_inactive: Array, residual: Array) -> Array:
    return M(residual * is_inactive) * is_inactive
