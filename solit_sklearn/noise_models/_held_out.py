"""A linear fit's residuals, and how large they should be."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from sklearn.utils import gen_batches

from .._common import Array
from .._linalg._solvers import decompose_at
from .._linalg.dense._svd import Expansion
from .._problem._linear_problem import LinearProblem
from ..filters import Tikhonov
from ..linear._estimate import Estimate

# So many components are taken through the forward map at a time.
_BATCH = 64
# A sample that the fit follows this closely shows nothing of its noise.
_LEAST_SHARE = 1e-6


class Residuals(NamedTuple):
    """Each sample beside what the others predict for it. Arrays are (n_targets, n_samples)."""

    fitted: Array
    #: The prediction from the other samples, and the sample's distance from that times the root of
    #: its weight. To learn new weights, take ``y - expected``, which the last ones do not shrink.
    expected: Array
    held_out: Array
    #: The variance of that prediction over the noise's; inf where the sample shows nothing.
    uncertainty: Array

    @classmethod
    def of(cls, fit: Estimate, y: Array, weights: Array) -> Self:
        """`y` and the `weights` include the samples that the fit has left out or replaced."""
        fitted = fit.predicted()
        leverage = _posterior_variances(fit, weights)
        # A fit is drawn towards its own samples, and leaves this share of their errors.
        left = np.where(fit.problem.sample_mask, 1 - leverage, 1)
        usable = (left > _LEAST_SHARE) & (weights > 0)
        left = np.where(usable, left, 1)
        expected = fit.problem.samples.y - (fit.problem.samples.y - fitted) / left
        held_out = usable * (y - expected) * np.sqrt(weights)
        return cls(fitted, expected, held_out, np.where(usable, leverage / left, np.inf))

    @property
    def standardized(self) -> Array:
        """If the model is right, these have the variance ``sigma**2``, or are 0."""
        return self.held_out / np.sqrt(1 + self.uncertainty)


def smoothed(fit: Estimate, rows: Array, share_of_alpha: float = 1.0) -> Array:
    """What the fit would predict from other rows of real samples, near its typical alpha."""
    samples = replace(fit.problem.samples, y=rows)
    task = replace(fit.problem.definition, samples=samples, reference=None)
    problem = LinearProblem(task, fit.problem.cache)
    alphas = np.full(len(rows), share_of_alpha * np.median(fit.choice.alpha))
    solution = decompose_at(problem, fit.request, alphas).solution
    return problem.predict(solution.solve(Tikhonov(), alphas[:, None]).coef[:, 0])


def _posterior_variances(fit: Estimate, weights: Array) -> Array:
    """Of the predictions, over the noise's. Without a factorization, all get the mean of them."""
    decomposition = fit.decomposition
    alphas = fit.choice.alpha
    kept = fit.problem.sample_mask
    if decomposition.solution.expansion_size == np.inf:
        leverage = decomposition.spectrum.effective_dof(alphas)[:, None] / (kept.sum() + 1)
        leverage = np.minimum(leverage, 1 - _LEAST_SHARE)
        return np.where(kept, leverage, leverage / (1 - leverage))
    expansion = decomposition.solution.to_expansion()
    frame = fit.problem.get_inverse_transform()
    assert isinstance(expansion, Expansion)
    gains = expansion.compute_gains(Tikhonov(), alphas)
    # A Gram matrix's smallest eigenvalues are rounding, and may be far below their vectors' gains.
    eigenvalues = np.maximum(expansion.eigenvalues, decomposition.spectrum.floor)
    gains[:, : len(eigenvalues)] /= eigenvalues
    spread = np.full((len(alphas), len(kept)), frame.constant_gains @ frame.constant_gains)
    for batch in gen_batches(len(expansion.basis), _BATCH) if gains.size else ():
        directions = expansion.basis[batch]
        images = fit.problem.forward.apply(directions.T) - directions @ frame.column_means
        spread += gains[:, batch] @ (images**2).T
    return weights * spread
