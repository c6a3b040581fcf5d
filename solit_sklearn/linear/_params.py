"""An estimator's parameters, once `fitting/_params.py` has checked them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any, Self

import numpy as np

from .._common import Array, Matrix
from .._linalg._base import SolverOptions
from .._problem._bounds import Bounds
from .._problem._definition import Option
from .._problem._linear_problem import LinearProblem
from .._problem._neighbor_graph import Structure
from .._problem._problem_type import ProblemType
from .._problem._unknowns import UnknownsGrid
from ..filters import Cutoff, Tikhonov
from ..selection._refined import Refined
from ..selection._selector import Selector
from ._choice import Chooser
from ._model import Model
from ._model_error import assumptions

# A fit that serves only to compare priors takes at most so many iterations.
_QUICK_FIT_STEPS = 300


@dataclass(frozen=True, eq=False)
class Params:
    """What a fit is asked for. A pilot or a refit gets its own, from the ``for_`` methods."""

    #: The estimator's own, with a seed in place of `random_state`. A pickle holds these.
    given: Mapping[str, Any]
    selector: Selector
    shares_alpha: bool
    #: The user's array of candidates, if any. A pilot's `selector` has the automatic ones.
    candidates: Array | None
    #: "auto", "adaptive", "l1" or "tv", if the penalty was given by name.
    penalty_name: str | None
    #: The matrices of a penalty that was given as a list.
    blocks: tuple[Matrix, ...]
    bounds: Bounds | None
    reference: Array | None
    structure: Structure
    #: The solver's parameters, without the options that `request` adds.
    solving: SolverOptions
    #: Whether the user passed ``loss="prediction"``, rather than leaving it to ``"auto"``.
    only_predicts: bool
    #: Whether a lower bound of 0 is taken to suppress most model errors.
    trusts_positivity: bool = False

    @property
    def is_nonquadratic(self) -> bool:
        """Whether the penalty is "l1" or "tv", which no linear solve minimizes."""
        return self.penalty_name in ("l1", "tv")

    @property
    def promotes_sparsity(self) -> bool:
        """Whether the penalty favours edges or spikes. Each target then needs its own pilot."""
        return self.is_nonquadratic or self.penalty_name == "adaptive"

    @property
    def is_tikhonov(self) -> bool:
        return type(self.selector.filter) is Tikhonov

    @property
    def is_refined(self) -> bool:
        return type(self.selector.rule) is Refined

    @property
    def shifted_bounds(self) -> Bounds | None:
        """The bounds on what the solvers find, which is f less the reference."""
        return self.bounds and self.bounds.shift_origin(self.reference)

    @property
    def has_lower_bound_zero(self) -> bool:
        """Whether what the solvers find, which is f less the reference, has the lower bound 0."""
        return self.shifted_bounds is not None and bool(np.all(self.shifted_bounds.lower == 0))

    def restored(self, coef: Array) -> Array:
        """f itself, from what the solvers find."""
        if self.reference is None:
            return coef
        coef = coef + self.reference
        return coef if self.bounds is None else self.bounds.clip(coef)  # against rounding

    def on(self, grid: UnknownsGrid) -> Self:
        """With an entry of the bounds and of the reference for each unknown."""
        reference = self.reference
        if reference is not None:
            reference = np.broadcast_to(grid.ravel_values(reference, "reference"), prod(grid.shape))
        return replace(
            self, bounds=self.bounds and self.bounds.bind_to_grid(grid), reference=reference
        )

    def request(self, model: Model) -> SolverOptions:
        """What the solver is asked for."""
        filter = self.selector.filter
        candidates = self.selector.candidates
        options = {}
        if isinstance(filter, Cutoff):
            options[Option.CUTOFF] = "filter='cutoff'"
        if not self.is_tikhonov:
            options[Option.FILTER] = f"filter={filter!r}"
        # Under a sparsity-promoting penalty the noise model fits with white noise in its place.
        if model.noise.is_heteroscedastic and not self.promotes_sparsity:
            options[Option.HETEROSCEDASTIC] = f"noise={model.noise.name!r}"
        has_alpha = not isinstance(candidates, str) and len(candidates) == 1
        return replace(self.solving, options=options, has_alpha=has_alpha)

    def chooser(self, model: Model, problem: LinearProblem) -> Chooser:
        selector = replace(self.selector, is_regression=problem.type is ProblemType.REGRESSION)
        assumed = assumptions(problem.type, self.trusts_positivity)
        return Chooser(selector, assumed, model.unpenalized, self.shares_alpha)

    def for_candidates(self, candidates: str | Array) -> Self:
        return replace(self, selector=replace(self.selector, candidates=candidates))

    def as_start(self, is_start: bool) -> Self:
        return replace(self, solving=replace(self.solving, is_start=is_start))

    def for_pilot(self) -> Self:
        """Those of a fit that serves only to learn from: Tikhonov's filter and the refined rule."""
        selector = replace(self.selector, filter=Tikhonov(), rule=Refined(), candidates="auto")
        return replace(self, selector=selector)

    def for_quick_pilot(self) -> Self:
        """The same where a problem that only resembles this one will do, as to compare priors."""
        max_iter = min(self.solving.max_iter, _QUICK_FIT_STEPS)
        solving = replace(self.solving, solver="auto", max_iter=max_iter, approximate=True)
        return replace(self.for_pilot(), solving=solving)
