"""``noise="poisson"``: counts, whose variance is their mean.

The paper's rule allows for that in its thresholds, and leaves the estimate unweighted. This wastes
the faint tail of a decay. But under a local blur, weights make a faint stretch follow its noise,
since the penalty is the same everywhere. So the refined rule compares the two. On images weights
measured no better, and they would slow the solver. Where an image has no such thresholds, its noise
is taken as white, of a size that is estimated.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._common import TINY, Array
from .._linalg._base import SpectralDecomposition
from .._linalg.transform._bases import is_diagonalizable
from .._problem._definition import ProblemDefinition
from .._problem._linear_problem import LinearProblem
from .._sizes import SIZES
from ..learning._quadratic import fit_quadratic
from ..linear._choice import Chooser
from ..linear._estimate import Estimate
from ..linear._model import Model
from ..linear._params import Params
from ..operators import Convolution
from ._base import Heteroscedastic, Reweighted, Variances, Whitened

# The fit is unsure of a faint signal, and a few samples would get nearly all the weight. So no mean
# is taken below this count, or below this share of the average one.
_LEAST_COUNT = 1.0
_LEAST_SHARE = 0.01
# The first weights come from the counts, averaged over so many neighbours.
_NEIGHBOURS = 5
# Weights must gain this much in Mallows' criterion, which is what one degree of freedom costs.
_MARGIN = 2.0


def _is_large_image(problem: LinearProblem) -> bool:
    """Only a transform can then give the thresholds for counts."""
    return len(problem.sample_shape) > 1 and problem.shape[1] > SIZES.few_unknowns


class WeightedCounts(Whitened):
    holds_counts = True


class Poisson(Heteroscedastic, Reweighted):
    name = "poisson"
    holds_counts = True

    def check(self, task: ProblemDefinition) -> None:
        y = task.samples.y
        weights = task.samples.weights
        if weights is not None and not np.isin(weights, [0, 1]).all():
            raise ValueError(
                "sample_weight cannot be used with noise='poisson', but for 0 and 1: the counts "
                "already give each sample's variance."
            )
        if np.iscomplexobj(y) or y.min() < 0:
            raise ValueError(
                "noise='poisson' needs raw counts, but y has negative or complex values. Leave a "
                "background in y and model it, or use noise='bootstrap'."
            )
        if task.is_complex:
            raise ValueError("noise='poisson' cannot be used with a complex operator.")

    def variances(
        self, problem: LinearProblem, decomposition: SpectralDecomposition, chooser: Chooser
    ) -> Variances:
        # A count c estimates its variance without bias, and c (c - 1) that variance's square.
        counts = problem.get_raw_samples()
        return Variances(counts, counts * (counts - 1), np.full(len(counts), False))

    def standardize(self, residuals: Array, fitted: Array, kept: Array) -> Array:
        return residuals * np.sqrt(fitted[kept].mean().clip(0) / np.maximum(fitted, 1))

    def whitened(self, sigma: Array | None) -> Whitened:
        return WeightedCounts(settled_sigma=sigma)

    def reweights(self, params: Params, problem: LinearProblem) -> bool:
        if params.promotes_sparsity:  # such a penalty has no thresholds
            return True
        if _is_large_image(problem):
            return (
                not is_diagonalizable(problem.forward.operator)
                or not problem.whitening.is_unweighted
            )
        # The other rules stay as they are defined, on the unweighted samples.
        has_choice = params.candidates is None or len(params.candidates) > 1
        # Weights rarely win on a convolution, and would cost it the fast transform and error bars.
        is_convolution = isinstance(problem.forward.operator, Convolution)
        is_series = len(problem.sample_shape) == 1
        # A shared alpha requires one factorization, and therefore equal weights for all targets.
        is_separable = len(problem.data) == 1 or not params.shares_alpha
        return (
            params.is_refined and has_choice and is_series and is_separable and not is_convolution
        )

    def has_weights_per_target(self, params: Params, problem: LinearProblem) -> bool:
        return len(problem.sample_shape) == 1 and self.reweights(params, problem)

    def fit(self, params: Params, model: Model, problem: LinearProblem) -> Estimate:
        samples = problem.samples
        counts = samples.y[0]
        kept = np.ones(len(counts)) if samples.weights is None else samples.weights
        mean = max(float(np.average(counts, weights=kept)), TINY**0.5)
        if len(problem.sample_shape) > 1:
            # An image's counts cluster, and their mean says little of the noise where they are.
            return fit_quadratic(params, model.with_noise(Whitened()), problem)
        white = model.with_noise(self.whitened(np.sqrt([mean])))
        unweighted = fit_quadratic(params, white if params.promotes_sparsity else model, problem)
        if not counts @ kept:
            return unweighted
        # Raw counts as their own variances would bias the fit downwards, so they only start it.
        sums, numbers = ndimage.uniform_filter1d([counts * kept, kept], _NEIGHBOURS)
        means = sums / np.maximum(numbers, 1 / _NEIGHBOURS)
        for _ in range(2):
            precisions = kept / np.maximum(means, max(_LEAST_COUNT, _LEAST_SHARE * mean))
            reweighted = problem.with_samples(replace(samples, weights=mean * precisions))
            weighted = fit_quadratic(params, white, reweighted)
            means = weighted.predicted()[0]
        # With its sigma known, the weighted fit would follow a model error that the other avoids.
        if weighted.choice.misfit.reported[0] and unweighted.choice.misfit.taken[0]:
            return unweighted

        def risk(fit: Estimate) -> float:
            """Mallows' criterion, with each count's error against its own variance."""
            return float((counts - fit.predicted()[0]) ** 2 @ precisions + 2 * fit.effective_dof[0])

        return weighted if risk(weighted) + _MARGIN < risk(unweighted) else unweighted
