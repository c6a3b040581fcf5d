"""The validated inputs of a fit, and the options that only some solvers support."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

from .._common import Array
from ._autocorrelation import Autocorrelation
from ._forward import ForwardMap
from ._penalty import Penalty


class Option(Enum):
    """The values are the rows of the table in docs/recipes.md."""

    CUTOFF = '`filter="cutoff"`'
    FILTER = "other filters than Tikhonov"
    WEIGHTS = "weights, an intercept, X"
    COVARIANCE = "a covariance matrix"
    COMPLEX = "complex data"
    HETEROSCEDASTIC = '`"poisson"`, `"bootstrap"`'
    PENALTY = "`penalty`"
    DASK = "a Dask array"


@dataclass(frozen=True, eq=False)
class Samples:
    """The measurements. `y` has one target per row; with a Dask X, the arrays may be lazy too."""

    y: Any
    weights: Any = None
    intercept: bool = False
    #: The autocorrelation of the noise after weighting.
    autocorrelation: Autocorrelation | None = None


@dataclass(frozen=True, eq=False)
class ProblemDefinition:
    """Minimize ``||y - forward f - intercept||**2 + alpha ||penalty f||**2``, for whitened y."""

    forward: ForwardMap
    samples: Samples
    penalty: Penalty | None = None
    covariance: Array | None = None
    #: Whether the unknowns are real even if the data are complex.
    real: bool = False
    #: The prior mean: the penalty applies to ``f - reference``. None means 0.
    reference: Array | None = None
    #: Whether the loss is the prediction error rather than the estimation error in f.
    aims_at_prediction: bool = False

    @property
    def is_complex(self) -> bool:
        return any(array.dtype.kind == "c" for array in (self.samples.y, *self.forward.factors))

    def get_options(self) -> dict[Option, str]:
        """Return the options in use, each with its description for error messages."""
        samples = self.samples
        is_weighted = (
            samples.weights is not None or samples.intercept or samples.autocorrelation is not None
        )
        usage = [
            (
                Option.WEIGHTS,
                is_weighted or self.forward.X is not None,
                "X, weights or an intercept",
            ),
            (Option.COVARIANCE, self.covariance is not None, "a covariance matrix in noise="),
            (Option.COMPLEX, self.is_complex, "a complex operator or y"),
            (Option.DASK, self.forward.is_lazy, "a Dask array"),
        ]
        return {option: description for option, is_used, description in usage if is_used}
