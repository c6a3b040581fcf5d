"""A solver's solution, which gives the estimate at any alpha, in the user's terms."""

from dataclasses import dataclass

from .._common import Array
from .._linalg._base import Solution, SolveResult, VarianceQuery
from .._linalg.convex._bounded import BoundedLeastSquares
from .._problem._forward import ForwardMap
from .._problem._linear_problem import InverseTransform
from .._spectrum import NoiseShape
from ..filters import Filter


@dataclass(frozen=True, eq=False)
class Readout:
    solution: Solution
    frame: InverseTransform
    #: For heteroscedastic noise, each target's.
    shapes: tuple[NoiseShape, ...] | None
    #: With bounds, unless the fit comes from a pickle.
    bounded: BoundedLeastSquares | None = None

    def solve(self, filter: Filter, alphas: Array) -> SolveResult:
        """Coefficients (n_targets, n_alphas, n_unknowns) for `alphas` (n_targets, n_alphas)."""
        coef, status = self.solution.solve(filter, alphas)
        return SolveResult(self.frame.restore_complex(coef), status)

    def variance(self, filter: Filter, alphas: Array, forward: ForwardMap | None) -> Array:
        """For each target, per unit noise: the variance of coef, or of `forward`'s predictions."""
        return self.solution.compute_variance(
            VarianceQuery(filter, alphas, self.frame, forward, self.shapes)
        )
