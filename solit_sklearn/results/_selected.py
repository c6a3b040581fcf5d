"""What is kept of the choice of alpha: plain arrays, which a pickle can hold."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._common import Array
from .._problem._problem_type import ProblemType
from ..diagnosis._diagnose import lacks_sigma
from ..filters import Filter
from ..linear._estimate import Estimate
from ..noise._wide_design import estimate_squared_bias
from ..noise_models._base import Whitened

# With fewer columns, 95% prediction intervals cover at least 92% without the bias.
_MIN_COLUMNS_PER_ROW = 1 / 3


@dataclass(frozen=True, eq=False)
class Selected:
    """All arrays but `alphas` have an axis of targets."""

    filter: Filter
    alphas: Array
    alpha: Array
    #: The noise in each real number; and the same before any model error was allowed for.
    sigma: Array
    white_sigma: Array
    sigma_is_taken_for_zero: Array
    #: Of shape (2, n_targets): the alpha that allows for a model error and the rule's own, or NaN.
    two_alphas: Array
    #: Whether sigma is not identified, although the choice did not use it and so gave no warning.
    error_bars_lack_sigma: bool
    coef_norm: Array
    is_table: bool
    #: What keeps each intercept from being traded for false peaks, if anything does.
    linear_terms: Array | None = None
    #: With any intercept. None in older pickles.
    effective_dof: Array | None = None
    #: Whether the problem is an instrument's, whose samples follow each other.
    is_instrument: bool = True
    #: Whether the noise model gave way to weights that leave white noise.
    is_whitened: bool = False
    #: Whether the choice rests on a sigma that is not identified.
    choice_lacks_sigma: bool = False
    #: What ``return_std`` adds to the variance of a new prediction; None if it adds nothing.
    squared_bias: Array | None = None
    #: Whether alpha is the smallest that the solver can reach, rather than the rule's choice.
    is_solver_limited: bool = False

    @classmethod
    def of(cls, estimate: Estimate, coef: Array) -> Self:
        """`coef` is in the user's terms."""
        problem = estimate.problem
        choice = estimate.choice
        misfit = choice.misfit
        bounded = None if estimate.params.is_nonquadratic else estimate.bounded
        has_two = misfit.reported | misfit.taken
        return cls(
            filter=deepcopy(choice.filter),
            alphas=choice.alphas,
            alpha=choice.alpha,
            sigma=choice.noise.sigma,
            white_sigma=misfit.white_sigma,
            sigma_is_taken_for_zero=np.resize(choice.noise.is_taken_for_zero, len(choice.index)),
            two_alphas=np.where(has_two, [misfit.safe_alpha, misfit.rule_alpha], np.nan),
            error_bars_lack_sigma=bool((choice.noise.unidentifiable & ~choice.lacks_sigma).any()),
            coef_norm=row_norms(coef),
            is_table=problem.type is ProblemType.REGRESSION,
            linear_terms=bounded.linear_terms if bounded else None,
            effective_dof=estimate.effective_dof
            + problem.n_real_components * problem.samples.intercept,
            is_instrument=problem.type is ProblemType.INVERSE_PROBLEM,
            is_whitened=isinstance(estimate.model.noise, Whitened),
            choice_lacks_sigma=lacks_sigma(estimate),
            squared_bias=_estimate_prediction_bias(estimate),
            is_solver_limited=choice.is_solver_limited,
        )


def _estimate_prediction_bias(estimate: Estimate) -> Array | None:
    """The squared bias, if sigma is estimated and X has so many columns that the bias matters."""
    problem = estimate.problem
    is_estimated = estimate.model.noise.known_sigma is None and not problem.whitening.is_correlated
    if problem.forward.operator is not None or not is_estimated:
        return None
    if problem.shape[1] <= _MIN_COLUMNS_PER_ROW * problem.dof.max():
        return None
    choice = estimate.choice
    squared_bias = estimate_squared_bias(estimate.spectrum, choice.alpha, choice.noise.sigma)
    weights = problem.whitening.weights
    mean_weight = 1.0 if weights is None else weights[weights > 0].mean()
    return problem.n_real_components * squared_bias / mean_weight


def row_norms(coef: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", coef, coef.conj() if np.iscomplexobj(coef) else coef).real)
