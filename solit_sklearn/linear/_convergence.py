"""What a fit does if its solver does not converge: it increases alpha, or else warns."""

from collections.abc import Callable
from typing import Protocol

from sklearn.exceptions import ConvergenceWarning

from .._linalg._base import Status
from ..selection._rules import Solit
from ._model import Model
from ._params import Params

# The factors on alpha that are tried in turn. The iterations needed fall about as its square root.
_ALPHA_FACTORS = 1e1, 1e2, 1e3, 1e4


class HasStatus(Protocol):
    @property
    def status(self) -> Status: ...


def is_papers_rule(params: Params, model: Model) -> bool:
    """Return whether the fit is the paper's definition: its rule, with a given sigma."""
    return type(params.selector.rule) is Solit and model.noise.sigma is not None


def may_increase_alpha(params: Params, model: Model) -> bool:
    """Return False if the user, or the paper's definition, determines alpha."""
    is_fixed = params.candidates is not None and len(params.candidates) == 1
    return not (is_fixed or (is_papers_rule(params, model) and params.penalty_name is None))


def increase_alpha_until_converged[Result: HasStatus](
    solve: Callable[[float], Result], may_increase: bool
) -> tuple[float, Result]:
    """Call `solve` with increasing factors on alpha; return the first that converges.

    If none does, the result is that for the factor 1.
    """
    first = solve(1.0)
    if may_increase and first.status is Status.MAX_ITER_REACHED:
        for factor in _ALPHA_FACTORS:
            if (result := solve(factor)).status is Status.CONVERGED:
                return factor, result
    return 1.0, first


def build_convergence_warning(
    status: Status, subject: str, alpha: float, max_iter: int
) -> ConvergenceWarning:
    """Return the warning for a solve that did not converge. `subject` names its result."""
    if status is Status.MAX_ITER_REACHED:
        return ConvergenceWarning(
            f"The solver has not converged in max_iter={max_iter} iterations at alpha = "
            f"{alpha:.3g}, so {subject} is inaccurate. Raise max_iter, or pass larger candidates= "
            "or a larger sigma=."
        )
    return ConvergenceWarning(
        f"Rounding errors stopped the solver at alpha = {alpha:.3g}, so {subject} is inaccurate. "
        "Use a penalty of lower order, or give difference() the Convolution's boundary=; a custom "
        "operator must compute in float64."
    )
