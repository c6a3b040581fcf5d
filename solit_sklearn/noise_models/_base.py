"""The two ways in which a noise model can depart from white noise. A model may take both."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .._common import Array
from .._linalg._base import SpectralDecomposition
from .._problem._linear_problem import LinearProblem
from ..filters import Tikhonov
from ..linear._choice import Chooser
from ..linear._estimate import Estimate
from ..linear._model import Model
from ..linear._noise_model import NoiseModel, estimate_white_noise
from ..linear._params import Params
from ..noise._level import Noise
from ..selection._refined import Refined


class Variances(NamedTuple):
    """What a `Heteroscedastic` model says of the noise."""

    #: Of the shape of ``problem.data``, so after any weights, and with a complex sample as two real
    #: ones. It is 0 where a sample was dropped.
    variances: Array
    #: An unbiased estimate of each variance's square, of the same shape.
    squares: Array
    #: For each target, whether the data fail to tell the noise from the signal.
    unidentifiable: Array


class PilotResiduals(NamedTuple):
    """Of the shape of ``problem.data``. The unwhitened y is ``problem.get_raw_samples()``."""

    residuals: Array
    #: The square of each that white noise of size 1 would leave.
    expected: Array
    #: The noise, if it were white.
    white: Noise


def pilot_residuals(
    problem: LinearProblem, decomposition: SpectralDecomposition, chooser: Chooser
) -> PilotResiduals:
    """Those of a Tikhonov fit that takes the noise as white, and aims at predicting the data."""
    white = estimate_white_noise(problem, decomposition.spectrum)
    pilot = chooser.with_rule(
        filter=Tikhonov(), rule=Refined(), candidates="auto", loss="prediction"
    )
    # Calling sigma given keeps the check for model error from smoothing the pilot further.
    alphas = pilot.choose(
        decomposition.spectrum, white._replace(is_known=True), problem.cache
    ).alpha
    assert decomposition.factorization is not None
    return PilotResiduals(
        *decomposition.factorization.compute_pilot_residuals(problem, alphas), white
    )


class Heteroscedastic(NoiseModel, ABC):
    """Independent noise with a variance for each sample, which `variances` gives.

    The estimate stays unweighted, as in the paper. The thresholds and error bars follow the noise.
    A sparsity-promoting penalty has no thresholds, so it refuses a model that is only this.
    """

    is_heteroscedastic = True

    @abstractmethod
    def variances(
        self, problem: LinearProblem, decomposition: SpectralDecomposition, chooser: Chooser
    ) -> Variances:
        """From the samples, or from `pilot_residuals`."""

    def level(
        self, problem: LinearProblem, decomposition: SpectralDecomposition, chooser: Chooser
    ) -> Noise:
        variances, squares, unidentifiable = self.variances(problem, decomposition, chooser)
        factorization = decomposition.factorization
        assert factorization is not None
        means = variances.sum(axis=1) / problem.sample_mask.sum()
        shapes = tuple(
            factorization.compute_noise_shape(
                problem, row / mean, max(square.mean() / mean**2, 1.0)
            )
            if mean > 0
            else factorization.compute_noise_shape(problem, np.ones(len(row)), 1.0)
            for row, square, mean in zip(variances, squares, means, strict=True)
        )
        return Noise(np.sqrt(means), unidentifiable, shapes)


class Whitened(NoiseModel):
    """The white noise that is left once real samples have their weights.

    Without a `settled_sigma` its size is estimated. With one, the check for model error only warns,
    and does not move alpha.
    """


class Reweighted(NoiseModel, ABC):
    """Noise that is made white by weights on the samples, which `fit` learns from pilot fits.

    All targets of a problem share their weights. They are passed one at a time under a
    sparsity-promoting penalty, or if `has_weights_per_target`.
    Weights take a `Convolution` off the fast transform, and very unequal ones make it slow.
    The weighted fit gets white noise's checks, and so its advice to try ``noise="auto"``.
    """

    @abstractmethod
    def reweights(self, params: Params, problem: LinearProblem) -> bool:
        """Whether `fit` is to take the place of `fit_quadratic`."""

    def has_weights_per_target(self, params: Params, problem: LinearProblem) -> bool:
        """Whether each target needs its own weights, and therefore a separate call of `fit`."""
        return False

    @abstractmethod
    def fit(self, params: Params, model: Model, problem: LinearProblem) -> Estimate:
        """The linear fit to ``problem.with_samples(...)``, for the weights that were learned.

        Learn them from ``fit_quadratic(params.for_pilot(), model, problem)``, and end with
        ``fit_quadratic(params, model, reweighted_problem)``, which takes the noise as white.
        Multiply them into ``problem.samples.weights``, which are the user's.
        `sigma_` is the noise of a sample of weight 1, so scale them to keep it meaningful.

        A finished `Fit` keeps these weights, but builds the noise model anew from the estimator's
        parameters. So whatever else was learned is not at hand for intervals or `standardize`.

        If the model is also `Heteroscedastic`, pass ``model.with_noise(self.whitened(...))``.
        """

    def whitened(self, sigma: Array | None) -> Whitened:
        """What a model that is also `Heteroscedastic` gives way to, once it has weights."""
        return Whitened(settled_sigma=sigma)
