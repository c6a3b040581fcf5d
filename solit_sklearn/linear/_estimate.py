"""The value that each step of a fit takes and returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._common import Array
from .._linalg._base import SolverOptions, SpectralDecomposition, Status
from .._linalg.convex._bounded import BoundedLeastSquares
from .._problem._linear_problem import LinearProblem
from .._spectrum import Spectrum
from ._choice import Choice
from ._model import Model, Step
from ._params import Params


class Trial(NamedTuple):
    """One target's estimate under a sparsity-promoting penalty, scored by `convex/_score.py`."""

    score: float
    alpha: float
    coef: Array
    effective_dof: float
    #: What its residual says of the noise.
    sigma: float


class Conflict(NamedTuple):
    """For each target, how bounds have changed the fit to the data."""

    #: The residual over that without bounds, where chance cannot explain the rise; else 0.
    rise: Array
    #: Whether no f within the bounds fits as well as chance allows, however rough it is.
    is_inherent: Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate, and what it was made with. Arrays have a leading axis of targets."""

    params: Params
    model: Model
    problem: LinearProblem
    #: The spectrum, and the solution at any alpha. For "l1" and "tv" they are the pilot's.
    decomposition: SpectralDecomposition
    choice: Choice
    #: In the standard form: real, and without the reference. Of shape (n_targets, n_unknowns).
    coef: Array
    #: The effective degrees of freedom, with what the penalty leaves free but without an intercept.
    effective_dof: Array
    #: That of the solve that gave `coef`.
    status: Status = Status.CONVERGED
    #: If it is a table, the targets whose alpha allows for serially correlated errors.
    is_serial: Array | None = None

    # The steps after the linear fit fill in the rest.

    #: For a sparsity-promoting penalty, the linear estimate from which it set out.
    pilot: Estimate | None = None
    #: How a sparsity-promoting penalty scored, if one replaced the pilot's.
    trial: Trial | None = None
    #: Under bounds: the estimate without them, and what they have changed.
    free: Estimate | None = None
    conflict: Conflict | None = None
    #: The solver that imposed the bounds.
    bounded: BoundedLeastSquares | None = None

    @property
    def spectrum(self) -> Spectrum:
        return self.decomposition.spectrum

    @property
    def linear(self) -> Estimate:
        """The one with a quadratic penalty and no bounds, from which this came."""
        return self.pilot or self.free or self

    @property
    def request(self) -> SolverOptions:
        return self.params.request(self.model)

    @property
    def penalized_dof(self) -> Array:
        """The effective degrees of freedom without those that the penalty leaves free."""
        return self.spectrum.effective_dof(self.choice.alpha)

    @property
    def usable_sigma(self) -> Array:
        """The choice's sigma; but an upper bound where that was taken for zero."""
        return self.choice.usable_sigma(self.spectrum)

    def in_users_terms(self) -> tuple[Array, Array, Array]:
        """Each target's coefficients, intercept, and noise in a sample, even a complex one."""
        problem = self.problem
        frame = problem.get_inverse_transform()
        coef = self.params.restored(frame.restore_complex(self.coef))
        intercept = np.zeros(len(coef))
        if problem.samples.intercept:
            intercept = problem.y_mean - coef @ frame.column_means
        return coef, intercept, self.choice.noise.sigma * np.sqrt(problem.n_real_components)

    def predicted(self) -> Array:
        """The fitted samples, of shape (n_targets, n_samples)."""
        return self.problem.predict(self.coef)

    def where(self, targets: Array, other: Estimate) -> Estimate:
        """This for the flagged `targets`, and else the `other`, which differs only in alpha."""
        index = np.where(targets, self.choice.index, other.choice.index)
        return replace(
            self,
            choice=replace(self.choice, index=index),
            coef=np.where(targets[:, None], self.coef, other.coef),
            effective_dof=np.where(targets, self.effective_dof, other.effective_dof),
        )


class Proposal(NamedTuple):
    """An estimate with something learned, for `fitting/_check.py` to compare with one without."""

    step: Step
    estimate: Estimate
    #: If what was learned could have followed the noise: how to learn it anew. It takes the plain
    #: fit to a part of the samples, and gives the coefficients.
    relearn: Callable[[Estimate], Array] | None = None
