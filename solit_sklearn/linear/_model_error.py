"""The check for model error: from the local minima of `noise/_misfit.py` to a second alpha."""

from dataclasses import dataclass, replace

import numpy as np

from .._cache import Cache
from .._common import Array
from .._problem._problem_type import ProblemType
from .._spectrum import NoiseShape, Spectrum
from ..filters import Filter
from ..noise._bands import Bands
from ..noise._estimators import upper_bound
from ..noise._level import Noise, rounding_of
from ..noise._misfit import INSTRUMENT, MATRIX, NON_NEGATIVE, Assumptions, Minima, find_minima
from ..noise._profile import MOST_FITTED
from ..selection._candidates import evaluate_ordered
from ..selection._selector import Selection

# What Tikhonov's filter keeps half a band below alpha, so that alpha goes to the nearest band.
_ABOUT_HALF = 0.43
# A smooth prior has taken a texture in f for noise, if its sigma is over this share of the texture.
_TEXTURE_SHARE = 0.8
# Under a smooth prior a few real coefficients can look like a local minimum. One that comes after
# so many degrees of freedom, as in an image, is as credible as one without a penalty. Heeding those
# lowers the error on flawed photographs. docs/ablation.md has the figures, here and above.
_CREDIBLE_DOF = 30
# But errors of over this many sigma would have shown without a penalty, so they are detail.
_MOST_UNSEEN_SIGMAS = 20.0


@dataclass(frozen=True, eq=False)
class Misfit:
    """What the check has found. Arrays have an entry for each target.

    `minima` says whether the safe alpha is the likelier. It is then `taken`, if the rule allows for
    model error and sigma is not known. Whether it is `reported` depends on how much is at stake.
    """

    rule_alpha: Array
    #: The larger alpha that allows for a model error, and its index; the rule's if there is none.
    safe_alpha: Array
    safe_index: Array
    #: The noise in the weakest components, which is sigma if there is no model error.
    white_sigma: Array
    minima: Minima
    #: Whether the fit took the safe alpha.
    taken: Array
    #: Whether the user is to be told.
    reported: Array

    @classmethod
    def none(cls, alpha: Array, sigma: Array) -> Misfit:
        no = np.zeros(len(alpha), dtype=bool)
        return cls(alpha, alpha, no.astype(np.intp), sigma, Minima.none(len(alpha)), no, no)

    @property
    def likelier(self) -> Array:
        """Whether the safe alpha is another one, and the likelier."""
        return self.minima.likelier & (self.safe_alpha > self.rule_alpha)

    @property
    def deciding_alpha(self) -> Array:
        """The alpha down to which a solver must be accurate for this verdict to stand."""
        return np.where(self.taken & self.minima.is_final, self.safe_alpha, self.rule_alpha)

    def take(self, targets: Array) -> Misfit:
        return Misfit(*(values.take(targets) for values in vars(self).values()))

    def allowed_for(self, index: Array, noise: Noise) -> tuple[Array, Noise, Misfit]:
        """The choice and its noise after taking the likelier alpha. Close calls are told too."""
        taken = self.likelier
        matters = self.minima.is_far | (taken & noise.unidentifiable)
        reported = matters & (self.safe_alpha > self.rule_alpha)
        sigma = np.where(taken & reported, np.fmax(self.minima.sigma, noise.sigma), noise.sigma)
        return (
            np.where(taken, self.safe_index, index),
            noise.raised(sigma),
            replace(self, taken=taken, reported=reported),
        )


@dataclass(frozen=True, eq=False)
class UnpenalizedFit:
    """What a fit without a penalty found of model errors, for one with a penalty.

    Under a smooth prior, any fine detail looks like an error, and large errors can look like noise.
    """

    minima: Minima
    #: For each dimension of the data: the degrees of freedom of an estimate that stops at the
    #: local minimum, and the variance of the one that was chosen.
    fitted: Array
    variance: Array
    #: Where the weakest components look like a texture in f, their size as noise; else inf.
    texture: Array
    #: The noise in the weakest components.
    white_sigma: Array
    #: Whether it found a sigma, but one so small that it leaves no residual to confirm it.
    follows_samples: Array

    @classmethod
    def of(
        cls, spectrum: Spectrum, noise: Noise, misfit: Misfit, variance: Array
    ) -> UnpenalizedFit:
        share = spectrum.effective_dof(misfit.rule_alpha) / spectrum.n_samples
        follows = (share > MOST_FITTED) & ~noise.unidentifiable & ~misfit.taken
        fitted = spectrum.effective_dof(misfit.minima.level) / spectrum.n_samples
        texture = np.full(len(fitted), np.inf)
        if noise.textured is not None and noise.textured.any():
            texture[noise.textured] = upper_bound(spectrum)[noise.textured]
        variance = variance / spectrum.n_samples
        return cls(misfit.minima, fitted, variance, texture, misfit.white_sigma, follows)

    @property
    def sigma(self) -> Array:
        """The white noise, or the size of a model error that was found."""
        return np.fmax(self.white_sigma, np.where(self.minima.likelier, self.minima.sigma, 0))

    def unless_texture(self, noise: Noise, spectrum: Spectrum) -> Noise:
        """The penalized fit's `noise`; but not identifiable, if it is just that texture."""
        is_texture = noise.sigma > _TEXTURE_SHARE * self.texture
        sigma = np.where(is_texture, rounding_of(spectrum), noise.sigma)
        is_zero = noise.is_taken_for_zero | is_texture
        return Noise(sigma, noise.unidentifiable | is_texture, is_taken_for_zero=is_zero)

    def take(self, targets: Array) -> UnpenalizedFit:
        return UnpenalizedFit(*(values.take(targets) for values in vars(self).values()))

    def last_allowed(self, spectrum: Spectrum, variances: Array) -> Array:
        """For each target, the last candidate with no more variance than without the penalty.

        A rule that wants more is following errors that are too small for the check to see. Without
        this limit, photographs with a flaw in their model get a fifth more error.
        """
        limit = (1 + 1e-6) * self.variance * spectrum.n_samples
        return np.maximum(np.count_nonzero(variances <= limit[:, None], axis=1) - 1, 0)

    def joined(self, own: Minima, sigma: Array, spectrum: Spectrum, levels: Array) -> Minima:
        """These minima, moved to the `levels` at which the penalized `spectrum` fits as much.

        That spectrum's `own` minimum is taken instead, if it is credible and stops earlier.
        """
        target_dof = (self.fitted * spectrum.n_samples)[:, None]
        gaps = abs(spectrum.effective_dof(levels) - target_dof)
        level = np.where(np.isnan(self.fitted), np.nan, levels[gaps.argmin(axis=1)])
        wins = own.likelier & ~(self.minima.likelier & (level >= own.level))
        wins &= spectrum.effective_dof(np.nan_to_num(own.level, nan=1.0)) > _CREDIBLE_DOF
        wins &= own.sigma < _MOST_UNSEEN_SIGMAS * np.maximum(sigma, self.white_sigma)
        pairs = zip(own, self.minima._replace(level=level), strict=True)
        return Minima(*(np.where(wins, *pair) for pair in pairs))


def assumptions(kind: ProblemType, positive: bool) -> Assumptions | None:
    """What the check may assume of f; None for a table, which is not checked."""
    if kind is ProblemType.REGRESSION:
        return None
    return (
        NON_NEGATIVE if positive else INSTRUMENT if kind is ProblemType.INVERSE_PROBLEM else MATRIX
    )


def find_misfit(
    spectrum: Spectrum,
    noise: Noise,
    selection: Selection,
    index: Array,
    assumed: Assumptions,
    unpenalized: UnpenalizedFit | None,
    cache: Cache,
) -> Misfit:
    """Look for a safer alpha than the candidates at `index`, and change nothing yet.

    The rule's `selection` is these or later ones, and the data are examined that far.
    """
    bands = Bands.of(spectrum, cache)
    alphas = selection.alphas
    if noise.shapes is not None:
        variances = np.mean([shape.variances for shape in noise.shapes], axis=0)
        spectrum = replace(spectrum, shape=NoiseShape(variances, None))
    last_bands = _last_bands(bands, selection.filter, alphas, spectrum.top)[selection.index]
    minima = find_minima(spectrum, noise.sigma, last_bands, assumed, cache)
    if unpenalized is not None:
        minima = unpenalized.joined(minima, noise.sigma, spectrum, bands.levels)

    if minima.likelier.any() or minima.is_far.any():
        # Where nothing is amplified, taking a season for an error would do the greater harm.
        is_real = spectrum.hardly_smooths and _is_cycle(spectrum, minima.level)
        pairs = zip(Minima.none(len(index)), minima, strict=True)
        minima = Minima(*(np.where(is_real, *pair) for pair in pairs))

    safe = index.copy()
    if len(found := np.flatnonzero(~np.isnan(minima.level))):
        # Whatever the filter, take the candidate whose estimate is nearest to Tikhonov's there.
        wanted = spectrum.nodes / (spectrum.nodes + minima.level[found, None])
        factors = spectrum.nodes * evaluate_ordered(selection.filter, spectrum.nodes, alphas)
        energy = spectrum.energy[found] * bands.to_solution
        distances = energy @ (factors**2).T - 2 * (energy * wanted) @ factors.T
        nearest_index = distances.argmin(axis=1)
        safe[found] = nearest_index.clip(max=index[found])
    taken = np.zeros(len(index), dtype=bool)
    reported = minima.likelier & minima.is_far & (safe < index)
    return Misfit(alphas[index], alphas[safe], safe, noise.sigma, minima, taken, reported)


def _is_cycle(spectrum: Spectrum, levels: Array) -> Array:
    """Whether a narrow band of modes holds much of what is left unfitted at these `levels`.

    A third of an octave holds about a fifth of a broad noise at most, and all of a sine wave.
    """
    missed = levels[:, None] / (spectrum.nodes + levels[:, None])
    sums = np.cumsum(spectrum.energy * missed**2, axis=1)
    ranks = spectrum.counts.cumsum()
    ends = np.searchsorted(ranks, 1.25 * ranks, "right") - 1
    return (sums[:, ends[1:]] - sums[:, :-1]).max(axis=1, initial=0) > sums[:, -1] / 3


def _last_bands(bands: Bands, filter: Filter, alphas: Array, top: float) -> Array:
    """For each alpha, the last band of which the filter keeps about half, or more."""
    levels = np.minimum(bands.levels, top)  # Landweber is defined only up to the top
    kept = levels * filter(levels, alphas[:, None])
    return np.maximum(np.count_nonzero(kept > _ABOUT_HALF, axis=1) - 1, 0)
