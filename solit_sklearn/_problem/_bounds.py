"""Bounds on the unknowns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._common import Array, warn
from ._unknowns import UnknownsGrid, check_values


@dataclass(frozen=True, eq=False)
class Bounds:
    """``lower <= f <= upper``. Each bound is a scalar or has one entry per unknown."""

    lower: Any = -np.inf
    upper: Any = np.inf

    @property
    def is_positivity(self) -> bool:
        return bool(np.all(self.lower == 0) and np.all(self.upper == np.inf))

    def shift_origin(self, origin: Array | None) -> Bounds:
        """Return the bounds on ``f - origin``."""
        return self if origin is None else Bounds(self.lower - origin, self.upper - origin)

    def bind_to_grid(self, grid: UnknownsGrid) -> Bounds:
        """Return the bounds with arrays raveled on `grid`; raise if they are infeasible."""
        lower, upper = (
            grid.ravel_values(bound, "A bound in bounds") for bound in (self.lower, self.upper)
        )
        if (is_infeasible := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
            location = f", first at index {is_infeasible.argmax()}" if is_infeasible.ndim else ""
            raise ValueError(
                f"bounds are crossed{location}: no finite f satisfies lower <= f <= upper. Pass "
                "(lower, upper), with None for no bound. positive=True raises the lower bound to 0."
            )
        return Bounds(lower, upper)

    def broadcast_to(self, size: int) -> Array:
        """Return the lower and upper bounds as an array of shape (2, size)."""
        return np.array([np.broadcast_to(bound, size) for bound in (self.lower, self.upper)], float)

    def clip(self, coef: Array) -> Array:
        return np.clip(coef, self.lower, self.upper)

    def compute_inactive_mask(self, coef: Array) -> Array:
        """Return the mask of the entries of `coef` that are strictly between the bounds."""
        return (self.lower < coef) & (coef < self.upper)


def check_bounds(bounds: Any, positive: bool) -> Bounds | None:
    """Validate and combine `bounds` and `positive`; return None if f is unconstrained."""
    if bounds is None:
        return Bounds(0.0) if positive else None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        bounds = np.squeeze(bounds.lb), np.squeeze(bounds.ub)
    is_pair = hasattr(bounds, "__len__") and not isinstance(bounds, str | dict | set)
    if not is_pair or len(bounds) != 2 or any(map(_contains_none, bounds)):
        raise TypeError(
            "bounds must be a pair (lower, upper), each a number, an array with an entry for each "
            f"unknown, or None; got {bounds!r}. For a pair for each unknown, pass "
            "scipy.optimize.Bounds(*zip(*pairs)), with numpy.inf for no bound."
        )
    lower, upper = (
        np.array(default if bound is None else check_values(bound, "bounds", allow_infinite=True))
        for bound, default in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if np.iscomplexobj(lower) or np.iscomplexobj(upper):
        raise TypeError("bounds must be real; they constrain the unknowns to be real.")
    lower = np.maximum(lower, 0) if positive else lower
    return None if np.all(lower == -np.inf) and np.all(upper == np.inf) else Bounds(lower, upper)


def _contains_none(side: Any) -> bool:
    return isinstance(side, list | tuple) and any(bound is None for bound in side)


def warn_if_ambiguous(bounds: Any) -> None:
    """Warn if valid `bounds` on two unknowns could also be one (min, max) pair per unknown."""
    if bounds is None or hasattr(bounds, "lb") or any(np.shape(side) != (2,) for side in bounds):
        return
    lower, upper = np.array(list(bounds))
    if lower[0] < lower[1] and upper[0] < upper[1] and lower[1] != upper[0]:
        message = (
            f"bounds was read as lower = {lower.tolist()} and upper = {upper.tolist()}, and not as "
            "a pair for each unknown. To remove the ambiguity, pass "
            "scipy.optimize.Bounds(lower, upper)."
        )
        warn(UserWarning(message))
