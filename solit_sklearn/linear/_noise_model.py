"""What a fit assumes of the noise, and so where its sigma comes from.

This is white noise, or noise with a given covariance. The other models are in `noise_models/`.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from .._common import Array
from .._linalg._base import SpectralDecomposition
from .._problem._checks import check_sigma
from .._problem._definition import ProblemDefinition
from .._problem._linear_problem import LinearProblem
from .._problem._problem_type import ProblemType
from .._problem._samples import estimate_quantization_std
from .._spectrum import Spectrum
from ..noise._estimators import from_residual
from ..noise._learned import LearnedNoise
from ..noise._level import Noise, estimate_noise
from ..noise._removed_modes import noise_at_removed_modes, noise_in_finest_detail
from ..noise._wide_design import replace_zero_sigma
from ..operators._convolution import Convolution, kernel_of
from ._choice import Chooser


def estimate_white_noise(problem: LinearProblem, spectrum: Spectrum) -> Noise:
    """Estimate each target's sigma from the `spectrum` of `problem`."""
    noise = estimate_noise(spectrum, problem.estimate_difference_sigma, problem.cache)
    is_underdetermined = problem.is_wide_design and (
        problem.type is ProblemType.REGRESSION or spectrum.n_samples.max() < problem.shape[1]
    )
    return replace_zero_sigma(noise, spectrum, problem.cache) if is_underdetermined else noise


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """Noise that is white once the weights or the `covariance` have been applied."""

    #: The value of ``noise=`` that asks for it.
    name: ClassVar[str] = "white"
    #: Whether `level` gives each sample a variance of its own, which only some solvers support.
    is_heteroscedastic: ClassVar[bool] = False
    #: Whether this is ``noise="auto"``, whose targets share what it learns.
    is_auto: ClassVar[bool] = False
    #: Whether y holds counts, whose dispersion is then checked.
    holds_counts: ClassVar[bool] = False
    #: Whether it learns from residuals, so that repeated rows must first be merged.
    reads_residuals: ClassVar[bool] = False
    #: Which of the findings "position", "value" and "correlation" do not contradict it.
    allows: ClassVar[frozenset[str]] = frozenset()

    #: The user's: None, a number, or one for each target.
    sigma: Any = None
    covariance: Array | None = None
    #: Each target's sigma, if an earlier fit has shown it better than the spectrum can.
    learned_sigma: Array | None = None
    #: The same if nothing is left to estimate: it follows from counts, or belongs to a penalty.
    settled_sigma: Array | None = None
    #: What ``noise="auto"`` has found so far, with the outliers of shape (n_targets, n_samples).
    found: LearnedNoise | None = None

    @property
    def known_sigma(self) -> Any:
        """The sigma that is not to be estimated, if there is one."""
        return self.sigma if self.settled_sigma is None else self.settled_sigma

    @property
    def estimates_sigma(self) -> bool:
        """Whether the noise is taken to be white, and of a size that is unknown."""
        is_white = self.covariance is None and not self.is_heteroscedastic
        return is_white and self.known_sigma is None

    def check(self, task: ProblemDefinition) -> None:
        """Refuse samples that do not suit this model."""
        check_sigma(self.sigma, len(task.samples.y))
        if self.covariance is not None and task.samples.weights is not None:
            raise ValueError(
                "sample_weight cannot be used with a covariance matrix in noise=, which already "
                "gives each sample's variance. To drop samples, select rows with X."
            )

    def level(
        self, problem: LinearProblem, decomposition: SpectralDecomposition, chooser: Chooser
    ) -> Noise:
        """The noise in each real number of the standard form."""
        sigma = check_sigma(self.known_sigma, len(problem.data))
        if sigma is not None:
            return Noise.known(sigma / np.sqrt(problem.n_real_components))
        if self.learned_sigma is not None:
            # Whitening bends the spectrum away from a power law, so only a residual can do better.
            sigma, has_residual = from_residual(decomposition.spectrum)
            return Noise.known(np.where(has_residual, sigma, self.learned_sigma))
        noise = estimate_white_noise(problem, decomposition.spectrum)
        unpenalized = chooser.unpenalized
        return unpenalized.unless_texture(noise, decomposition.spectrum) if unpenalized else noise

    def lower_bound(self, problem: LinearProblem, is_own_penalty: bool) -> Array:
        """For each target, a series' rounding, or the sigma that an image shows beside its signal.

        It is 0 for any other problem.
        """
        is_series = problem.type is ProblemType.INVERSE_PROBLEM and len(problem.sample_shape) == 1
        if (
            self.estimates_sigma
            and is_series
            and problem.y is not None
            and problem.n_real_components == 1
        ):
            weights = problem.whitening.weights
            scale = 1 if weights is None else np.sqrt(weights[problem.sample_mask].min())
            is_white = not problem.whitening.is_correlated
            return is_white * scale * estimate_quantization_std(problem.y[:, problem.sample_mask])
        operator = problem.forward.operator
        is_image = isinstance(operator, Convolution) and len(operator.output_shape) > 1
        is_whole = (
            problem.forward.X is None
            and problem.whitening.is_unweighted
            and problem.n_real_components == 1
        )
        is_due = self.estimates_sigma and is_image and is_whole
        is_denoising = is_due and is_own_penalty and problem.forward.is_single_tap
        # Recognizing a penalty takes time, so that is asked last.
        if not (is_denoising or (is_due and problem.difference_penalty)):
            return np.zeros(len(problem.data))
        images = problem.data.reshape(-1, *operator.output_shape)
        if problem.forward.is_single_tap:
            return noise_in_finest_detail(images)
        return noise_at_removed_modes(images, kernel_of(operator))

    def standardize(self, residuals: Array, fitted: Array, kept: Array) -> Array:
        """One target's residuals, without any dependence of their size on the `fitted` values."""
        return residuals

    def of_target(self, target: int) -> Self:
        """That of one target alone."""

        def own(values: Any) -> Any:
            return np.asarray(values)[target : target + 1] if np.ndim(values) else values

        names = "sigma", "learned_sigma", "settled_sigma"
        found = self.found and replace(self.found, outliers=self.found.outliers[[target]])
        return replace(self, found=found, **{name: own(getattr(self, name)) for name in names})
