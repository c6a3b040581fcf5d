"""Sigma from the data (not in the paper, which takes it as known).

1. A residual with many dimensions gives sigma.
2. Otherwise it is that of the likeliest power law plus noise, capped by a bound from the weakest
   components.
3. That fails if T is nearly well-posed, so that no coefficient is pure noise. Differences of
   neighbouring samples may then give sigma.
4. If they do not, and data without noise could look the same, sigma is not identifiable. It is
   then taken for zero: least squares loses little on such a problem, whereas smoothing away a real
   signal loses much. `_wide_design.py` makes an exception for a wide design matrix.

A *texture* is a part of f that varies independently from point to point, and so resembles noise.
Steps 3 and 4 prevent silent, gross failures on mild blurs (docs/ablation.md).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._cache import Cache
from .._common import EPS, TINY, Array
from .._spectrum import NoiseShape, Spectrum
from ._estimators import from_residual, upper_bound, weak_part_falls
from ._signal_model import SignalModel

# Noise is proven if it lowers the deviance by this: the 95% point for a variance on the boundary of
# its range.
_SIGNIFICANT = 2.7
# Noise is more common than a texture, so a noise-free model must lead by this deviance to refute
# it.
_LEAD = 1.5
# The problem is nearly well-posed if noise is below this share of the least squares solution's
# energy.
_WELL_POSED = 0.3
# Below this share, which is 3% in amplitude, it hardly matters whether it is noise.
_INVISIBLE = 1e-3
# Neighbouring samples give sigma to within this factor.
_SCATTER = 1.2
#: Two estimates of sigma disagree if they are this factor apart.
DISAGREE_FACTOR = 1.5


class Noise(NamedTuple):
    """Sigma for each target, and whether the data fail to tell it from the signal."""

    sigma: Array
    unidentifiable: Array
    #: For heteroscedastic noise, each target's departure from white.
    shapes: tuple[NoiseShape, ...] | None = None
    #: Whether sigma is taken as known: it is the user's, or an earlier step has settled it.
    is_known: bool = False
    #: Of the unidentifiable targets, those whose weak components are likeliest a texture in f.
    textured: Array | None = None
    #: Of the unidentifiable targets, those for which the rule is told that there is no noise.
    is_taken_for_zero: Array = np.zeros(1, dtype=bool)

    @classmethod
    def known(cls, sigma: Array) -> Noise:
        return cls(sigma, np.zeros(len(sigma), dtype=bool), is_known=True)

    def take(self, targets: Array) -> Noise:
        shapes = self.shapes and tuple(self.shapes[target] for target in targets)
        noise = Noise(self.sigma[targets], self.unidentifiable[targets], shapes, self.is_known)
        is_zero = np.broadcast_to(self.is_taken_for_zero, self.sigma.shape)
        return noise._replace(is_taken_for_zero=is_zero[targets])

    def raised(self, sigma: Array) -> Noise:
        """With a `sigma` that is nowhere smaller."""
        is_zero = self.is_taken_for_zero & (sigma <= self.sigma)
        return self._replace(sigma=sigma, is_taken_for_zero=is_zero)

    def at_least(self, bound: Array, is_precise: bool = False) -> Noise:
        """With `bound` for sigma, where that is larger by more than its scatter."""
        is_larger = bound > (1 if is_precise else DISAGREE_FACTOR) * self.sigma
        raised = self.raised(np.where(is_larger, bound, self.sigma))
        return raised._replace(unidentifiable=self.unidentifiable & ~is_larger)

    def pooled(self) -> Noise:
        """That of `Spectrum.pooled`. It is unidentifiable if most targets' is."""
        variances = self.sigma**2 + TINY
        shapes = None
        if self.shapes is not None:
            mean = np.average([shape.variances for shape in self.shapes], 0, variances)
            shapes = (NoiseShape(mean, None, max(shape.clumping for shape in self.shapes)),)
        sigma = np.sqrt(variances.mean(keepdims=True))
        unidentifiable = self.unidentifiable.mean(keepdims=True)
        return Noise(sigma, unidentifiable > 0.5, shapes, self.is_known)


def estimate_noise(spectrum: Spectrum, roughness: Callable[[Array], Array], cache: Cache) -> Noise:
    """Estimate each target's sigma.

    `roughness` gives, for the indices of some targets, sigma as seen in neighbouring samples.
    """
    sigma, known = from_residual(spectrum)
    unidentifiable, textured = np.zeros((2, len(sigma)), dtype=bool)
    rest = np.flatnonzero(~known & (spectrum.total > 0))
    if len(rest):
        sigma[rest], unidentifiable[rest], textured[rest] = _from_model(
            spectrum.take(rest), lambda targets: roughness(rest[targets]), cache
        )
    sigma = np.maximum(sigma, rounding_of(spectrum))
    return Noise(sigma, unidentifiable, textured=textured, is_taken_for_zero=unidentifiable)


def rounding_of(spectrum: Spectrum) -> Array:
    """The sigma of data that have no other noise."""
    return EPS * np.sqrt(spectrum.total / np.maximum(spectrum.n_samples, 1))


def usable_sigma(spectrum: Spectrum, sigma: Array, is_taken_for_zero: Array) -> Array:
    """Sigma, with an upper bound wherever it was taken for zero."""
    if is_taken_for_zero.any() and len(spectrum.nodes):
        sigma = np.where(is_taken_for_zero, np.fmax(sigma, upper_bound(spectrum)), sigma)
    return np.maximum(sigma, TINY**0.5)


def _from_model(
    spectrum: Spectrum, roughness: Callable[[Array], Array], cache: Cache
) -> tuple[Array, Array, Array]:
    """Step 2: sigma, `Noise.unidentifiable` and `Noise.textured`."""
    model = SignalModel.of(spectrum, cache)
    sigma, deviance = model.fit(spectrum)
    bound = upper_bound(spectrum)
    sigma = np.minimum(sigma, bound)
    unidentifiable, textured = np.zeros((2, len(sigma)), dtype=bool)

    is_unproven = model.deviance_of_power_law(spectrum) < deviance + _SIGNIFICANT
    is_well_posed = _noise_gain(spectrum) * sigma**2 < _WELL_POSED
    has_residual = spectrum.residual_dof > 0.5  # any at all shows that there is noise
    if len(rows := np.flatnonzero((is_unproven | is_well_posed) & ~has_residual)):
        sigma[rows], unidentifiable[rows], textured[rows] = _without_pure_noise(
            spectrum.take(rows), model, sigma[rows], bound[rows], deviance[rows], roughness(rows)
        )
    return sigma, unidentifiable, textured


def _without_pure_noise(
    spectrum: Spectrum,
    model: SignalModel,
    fitted: Array,
    bound: Array,
    deviance: Array,
    seen: Array,
) -> tuple[Array, Array, Array]:
    """Steps 3 and 4, from the results of step 2 and the sigma that is `seen` in the samples."""
    # Data without noise could be a power law, or have a texture where the model has noise.
    falls = weak_part_falls(spectrum)
    power_law = model.deviance_of_power_law(spectrum)
    texture = model.deviance_of_texture(spectrum)
    is_textured = falls & (texture < np.minimum(power_law, deviance) - _LEAD)
    noise_free = np.where(is_textured, texture, power_law)
    is_unproven = noise_free < deviance + _SIGNIFICANT

    # The samples' sigma passes over outliers, so it cannot overrule a floor that is plainly flat.
    most = np.where(is_unproven, _SCATTER * bound, falls * fitted / DISAGREE_FACTOR)
    by_samples = seen < most
    # It also takes a texture for noise, so where that matters the spectrum must allow as much.
    matters = _noise_gain(spectrum) * seen**2 > _INVISIBLE
    if len(rows := np.flatnonzero(by_samples & is_unproven & matters)):
        least = np.maximum(seen / _SCATTER, fitted)[rows]
        by_samples[rows] = model.deviance(spectrum.take(rows), least) < noise_free[rows] + _LEAD

    unidentifiable = is_unproven & ~by_samples
    sigma = np.where(by_samples, seen, fitted * ~is_unproven)
    return sigma, unidentifiable, is_textured & unidentifiable


def _noise_gain(spectrum: Spectrum) -> Array:
    """Times sigma**2, this is the noise's share of the least squares solution's energy."""
    to_solution = (1 if spectrum.norms is None else spectrum.norms) / spectrum.nodes
    return spectrum.counts @ to_solution / np.maximum(spectrum.energy @ to_solution, TINY)
