"""The rules in common use, for comparison."""

import numpy as np

from .._common import EPS, TINY, Array, check_number
from ._path import RegularizationPath
from ._rules import Rule


class GCV(Rule):
    """Generalized cross-validation: minimize ``||T f - y|| / (n - degrees of freedom)``."""

    uses_sigma = False

    def select(self, path: RegularizationPath) -> Array:
        return gcv_scores(path).argmin(axis=1)


class Discrepancy(Rule):
    """Morozov's principle: the largest alpha with ``||T f - y|| <= tau * sigma * sqrt(n)``.

    Parameters
    ----------
    tau : float, default=1.01
        The safety factor. Larger values smooth more, and fail less often.

    Examples
    --------
    >>> Discrepancy(tau=1.1)
    Discrepancy(tau=1.1)
    """

    searches_everywhere = False

    def __init__(self, tau: float = 1.01) -> None:
        self.tau = tau

    def select(self, path: RegularizationPath) -> Array:
        met = path.residual_norms <= allowed_residual(self, path)[:, None]
        met[:, -1] = True
        return met.argmax(axis=1)


class QuasiOptimality(Rule):
    """Minimize ``||alpha * df / dalpha||``, the change between neighbouring estimates."""

    uses_sigma = False

    def select(self, path: RegularizationPath) -> Array:
        inside, change = changes(path)
        if len(inside) < 2:
            return np.full(len(path.sigma), len(path.alphas) - 1)
        return inside[change.argmin(axis=1)]


class LCurve(Rule):
    """Take the corner of the curve of ``log ||f||`` against ``log ||T f - y||``."""

    uses_sigma = False

    def select(self, path: RegularizationPath) -> Array:
        inside = _within_spectrum(path)
        if len(inside) < 3:
            return np.full(len(path.sigma), len(path.alphas) - 1)
        logs = np.log(np.maximum([path.residual_norms, path.solution_norms], TINY))[..., inside]
        corners = [_corner(curve) for curve in logs[0] + 1j * logs[1]]
        return np.array([len(path.alphas) - 1 if at is None else inside[at] for at in corners])


def gcv_scores(path: RegularizationPath) -> Array:
    left = path.n_samples[:, None] - path.degrees_of_freedom
    # Near interpolation the criterion is zero over zero.
    return np.where(left >= 1, path.residual_norms / np.maximum(left, 1), np.inf)


def allowed_residual(rule: Discrepancy, path: RegularizationPath) -> Array:
    return check_number("tau", rule.tau) * path.sigma * np.sqrt(path.n_samples)


def changes(path: RegularizationPath) -> tuple[Array, Array]:
    """The candidates that quasi-optimality considers, and the change from each to the next."""
    inside = _within_spectrum(path)
    steps = -np.diff(np.log(path.alphas[inside]))
    return inside, path.distances(inside[:-1], inside[1:]) / steps


def _within_spectrum(path: RegularizationPath) -> Array:
    """The candidates between the extreme eigenvalues: outside, the path stands still."""
    nodes = path.eigenvalues
    # A few nearly empty columns add eigenvalues at the level of rounding, and the path stands still
    # on the way down to them too. If most eigenvalues are that small, the cause is the units.
    above_rounding = nodes[nodes > nodes[0] * (len(nodes) * EPS) ** 2]
    if 2 * len(above_rounding) > len(nodes):
        nodes = above_rounding
    inside = (path.alphas <= nodes[0] * 1.001) & (path.alphas >= nodes[-1] * 0.999)
    return np.flatnonzero(inside & (path.variances > 0))


def _corner(curve: Array) -> int | None:
    """The point of greatest curvature of a curve in the complex plane, if it bends like an L."""
    length = np.r_[0, np.cumsum(abs(np.diff(curve)))]
    # Where the path crawls, neighbouring points would show sharp kinks too small to matter.
    reach = 0.01
    before = np.interp(length - reach, length, curve)
    after = np.interp(length + reach, length, curve)
    turn = -np.angle((after - curve) * np.conj(curve - before))
    turn[(length < reach) | (length > length[-1] - reach)] = 0
    return int(turn.argmax()) if turn.max() > 0 else None
