"""The arguments and results that all solvers share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._common import Array
from .._problem._definition import Option
from .._problem._forward import ForwardMap
from .._problem._linear_problem import InverseTransform, LinearProblem
from .._sizes import SIZES
from .._spectrum import NoiseShape, Spectrum
from ..filters import Filter

#: The value of ``max_iter=None``.
DEFAULT_MAX_ITER = 3000
#: A residual below this fraction of the data's norm may be an iterative solver's error.
SOLVER_ACCURACY = 1e-5
#: Data whose noise is below this fraction of their norm count as nearly noise-free.
NOISE_FREE = 1e-4
#: The maximum number of pilot estimates that a solver computes while alpha is selected.
MAX_PILOT_ITER = 8
# A spectrum that depends on a pilot estimate is accurate within this factor of the pilot's alpha.
_PILOT_VALIDITY_FACTOR = 2.0


class UnavailableError(ValueError, AttributeError):
    """The fit cannot provide this result. As with NotFittedError, ``hasattr`` returns False."""


class Status(IntEnum):
    """Why a solver stopped. The maximum of several statuses describes them all."""

    CONVERGED = 0
    #: Rounding errors prevent further progress.
    STAGNATED = 1
    MAX_ITER_REACHED = 2


class SolveResult(NamedTuple):
    """Coefficients, and whether the solver reached its tolerance on all of them."""

    coef: Array
    status: Status = Status.CONVERGED


@dataclass(frozen=True, eq=False)
class VarianceQuery:
    """The arguments of `Solution.compute_variance`."""

    filter: Filter
    #: Of shape (n_targets,).
    alphas: Array
    inverse_transform: InverseTransform
    #: If given, the variance is that of its predictions; otherwise that of the coefficients.
    forward: ForwardMap | None = None
    #: For heteroscedastic noise, the covariance structure of each target.
    shapes: Sequence[NoiseShape] | None = None


class Projection(NamedTuple):
    """The problem along orthonormal directions of the data: ``coefficients = rows @ f + noise``."""

    #: Of shape (n_components, n_unknowns).
    rows: Array
    #: Of shape (n_targets, n_components).
    coefficients: Array


class Modes(NamedTuple):
    """The problem in a harmonic basis: ``coefficients = basis.transfer * basis(f) + noise``."""

    #: A `transform.HarmonicBasis`.
    basis: Any
    #: With a leading axis of targets.
    coefficients: Array


class Solution(ABC):
    """The estimates for fixed data, as a function of alpha. Its methods do not modify it."""

    @abstractmethod
    def solve(self, filter: Filter, alphas: Array) -> SolveResult:
        """Map alphas (n_targets, n_alphas) to coefficients (n_targets, n_alphas, n_unknowns)."""

    def compute_variance(self, query: VarianceQuery) -> Array:
        """Return, for each target, the variances under unit noise."""
        raise UnavailableError(
            "Error bars need a factorization, and an iterative solver ('krylov' or 'cg') has "
            "none. Fit with solver='svd', if the problem is small enough."
        )

    @property
    def expansion_size(self) -> float:
        """The number of values that `to_expansion` would store; inf if it is not available."""
        return np.inf

    @property
    def has_projection(self) -> bool:
        """Whether `get_projection` would return a projection."""
        return self.expansion_size < np.inf

    def to_expansion(self) -> Solution:
        """Return the same solution as a `dense.Expansion`, which can be pickled."""
        raise NotImplementedError

    def get_projection(self) -> Projection | None:
        """Return the problem along the solution's left singular vectors, if they are known."""
        return None

    def get_modes(self) -> Modes | None:
        """Return the problem in a harmonic basis, if one diagonalizes it."""
        return None

    def compute_posterior_variance(self, alpha: float) -> Array | None:
        """Return the diagonal of ``inv(A.T A + alpha L.T L)``, if it has a closed form."""
        return None


class Factorization(Protocol):
    """The operations on the left singular vectors that heteroscedastic noise requires."""

    def compute_pilot_residuals(self, problem: LinearProblem, alphas: Array) -> tuple[Array, Array]:
        """Return each target's Tikhonov residuals, and their expected squares under unit noise."""

    def compute_noise_shape(
        self, problem: LinearProblem, relative_variances: Array, variance_inflation: float
    ) -> NoiseShape:
        """Return the covariance, in the spectral basis, of noise with these sample variances."""


@dataclass(frozen=True, eq=False)
class SpectralDecomposition:
    """A problem's spectrum, for selecting alpha, and its solution. `name` becomes ``solver_``."""

    name: str
    spectrum: Spectrum
    solution: Solution
    #: The spectrum is accurate for alphas down to this; inf if it is only an initial guess.
    min_accurate_alpha: float = 0.0
    #: The solver has established that it cannot converge within ``max_iter`` below this alpha.
    min_solvable_alpha: float = 0.0
    #: The warning, or for an iterative solver the remedy, if the accuracy cannot be improved.
    remedy: str = ""
    #: The iterations so far; 0 for a factorization.
    n_iter: int = 0
    #: If the spectrum depends on a pilot estimate, the pilot's alpha for each target.
    pilot_alphas: Array | None = None
    #: If solves slow down as alpha decreases, automatic candidates end at this ratio to ``alpha_``.
    min_path_ratio: float = 0.0
    #: Computes Tikhonov estimates for other rows of data at one alpha, to simulation accuracy.
    solve_tikhonov: Callable[[Array, float], Array] | None = None
    #: Whether it decomposes an approximation of the problem; see `SolverOptions.approximate`.
    is_approximate: bool = False
    #: Set by the solvers that support `Option.HETEROSCEDASTIC`.
    factorization: Factorization | None = None
    #: Maps each target's alpha and Tikhonov coefficients to a message if they are not optimal.
    check_optimality: Callable[[Array, Array], str | None] | None = None

    def is_accurate_at(self, alphas: Array, min_alpha: float) -> bool:
        """Return whether it suffices for selecting `alphas` from candidates down to `min_alpha`."""
        if self.pilot_alphas is not None:
            log_distance = abs(np.log(alphas / self.pilot_alphas)).max()
            if log_distance > np.log(_PILOT_VALIDITY_FACTOR):
                return False
        return bool(min_alpha >= self.min_accurate_alpha)


#: A solver's decompositions of one problem. The caller sends each target's current alpha, and
#: receives a decomposition that is more accurate there. A factorization yields only once.
type Refinement = Generator[SpectralDecomposition, Array]


@dataclass(frozen=True)
class SolverOptions:
    """The parameters that concern the solver."""

    solver: str = "auto"
    #: The options in use, with the name of each in error messages.
    options: Mapping[Option, str] = field(default_factory=dict)
    max_iter: int = DEFAULT_MAX_ITER
    #: Whether the user left `max_iter` to the solver, which may raise it if iterations are cheap.
    has_default_max_iter: bool = True
    seed: int = 0
    verbose: bool = False
    #: Whether the factorization will serve so many targets that its own cost is negligible.
    many_targets: bool = False
    #: Whether the solver may substitute an approximate problem that is much faster to decompose.
    approximate: bool = False
    #: Whether the estimate only initializes another, so that a loose tolerance suffices.
    is_start: bool = False
    #: Whether alpha is fixed, so that the accuracy of the spectrum is irrelevant.
    has_alpha: bool = False
    #: Whether the penalty is learned. That takes several fits and does not promise the paper's
    #: exact spectrum, so iterative solvers replace factorizations at a smaller size.
    prefers_speed: bool = False
    #: Whether alpha may be selected without the eigenvalues that are far below it.
    allows_truncation: bool = False

    def prefers_iterative(self, problem: LinearProblem) -> bool:
        """Return whether transforms and conjugate gradients take precedence over factorizations."""
        is_auxiliary = self.prefers_speed and (problem.is_penalized or self.approximate)
        return is_auxiliary and problem.shape[1] > SIZES.quick_svd


def update_pilot_alphas(previous: Array | None, selected: Array, max_factor: float) -> Array:
    """Return the alphas of the next pilot estimates, within `max_factor` of the `previous` ones.

    An undersmoothed pilot biases the selection downward, so an increase is applied twice.
    """
    if previous is None:
        return selected
    increase = np.clip(selected / previous, 1, max_factor)
    return np.maximum(selected * increase, previous / max_factor)
