"""Why a fit chose as it did: its tests and criteria, worked out again for plots."""

from dataclasses import replace

import numpy as np

from .._common import Array
from .._spectrum import Spectrum
from ..noise._level import Noise
from ..selection._curves import Curve, curve_of
from ._fit import Fit


def solit_ratios(fit: Fit, target: int) -> tuple[Array, Array]:
    """SOLIT's own candidates for one target, and each one's worst distance over threshold."""
    spectrum, noise = _as_chosen(fit, target)
    if fit.stored_thresholds is not None and not fit.params.shares_alpha:
        alphas = fit.selected.alphas
        thresholds = fit.stored_thresholds[target]
    else:
        solit = fit.solit_on(fit.given["candidates"])
        selection = solit.select(spectrum, Noise.known(noise.sigma), fit.cache)
        alphas = selection.alphas[: selection.sizes[0]]
        thresholds = noise.sigma * fit.solit_on(alphas).thresholds(
            _shaped(spectrum, noise), fit.cache
        )
    distances = fit.solit_on(alphas).distances(spectrum, fit.cache)[0]
    ratios = np.divide(distances, thresholds, out=np.zeros_like(distances), where=thresholds > 0)
    return alphas, ratios.max(axis=1)


def rule_curve(fit: Fit, target: int) -> Curve | None:
    """The criterion of the rule that ran, if that is not SOLIT and it had anything to choose."""
    spectrum, noise = _as_chosen(fit, target)
    if len(fit.selected.alphas) < 2 or len(spectrum.nodes) == 0:
        return None
    selector = fit.params.selector
    spectrum = _shaped(spectrum, noise)
    selector = replace(selector, is_regression=fit.selected.is_table)
    grid = fit.solit_on(fit.selected.alphas).grid(spectrum, fit.cache)
    known = fit.given["sigma"] is not None or fit.is_heteroscedastic
    path = selector.path(spectrum, noise.sigma, grid, len(grid.alphas), fit.cache, known)
    return curve_of(selector.rule, path)


def _as_chosen(fit: Fit, target: int) -> tuple[Spectrum, Noise]:
    """What the rule saw when it chose for this target."""
    # A pickle that holds the thresholds may lack what they were built from.
    shapes = (
        fit.noise_shapes() if fit.is_heteroscedastic and fit.stored_thresholds is None else None
    )
    noise = Noise.known(fit.selected.white_sigma)._replace(shapes=shapes)
    if fit.params.shares_alpha and len(noise.sigma) > 1:
        return fit.spectrum.pooled(), noise.pooled()
    return fit.spectrum.take(np.array([target])), noise.take(np.array([target]))


def _shaped(spectrum: Spectrum, noise: Noise) -> Spectrum:
    return spectrum if noise.shapes is None else spectrum.shaped(0, noise.shapes[0])
