"""Outliers and hum: found in the residuals of one fit, and kept out of the next."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._common import Array
from .._problem._neighbor_graph import MIN_AXIS_LENGTH
from .._problem._problem_type import ProblemType
from ..learning._quadratic import fit_quadratic
from ..linear._estimate import Estimate
from ..linear._model import Model
from ..noise._hum import hum_frequency, hum_waves
from ..noise._outliers import is_abrupt, patches, suspects, threshold
from ..noise._profile import MOST_FITTED, Profile, common_level, fit_profile
from ._held_out import Residuals, smoothed

# Large outliers hide smaller ones, so the search is repeated, in all at most so many times.
_ROUNDS = 4
# At an edge or a spike, a signal is far rougher than its prior expects. So to confirm an outlier,
# the variance of its prediction is taken this many times.
_AT_AN_EDGE = 10.0

# A fit has found a signal if its predictions vary by this many times what noise alone would cause.
_SIGNAL_OVER_NOISE = 2.0


class Cleaned(NamedTuple):
    """A fit with white noise to what is left of the samples."""

    fit: Estimate
    #: Of shape (n_targets, n_samples).
    outliers: Array
    #: In cycles per sample.
    hum: float | None


def clean(model: Model, first: Estimate) -> Cleaned:
    """From the `first` fit, which was to all samples. Each later fit starts from `model` again."""
    samples = first.problem.samples
    shape = first.problem.sample_shape
    weights = np.ones(samples.y.shape[1]) if samples.weights is None else samples.weights
    is_ordered = first.problem.type is ProblemType.INVERSE_PROBLEM
    # Only a cycle that the operator would have damped is known to be no part of f.
    may_hum = is_ordered and len(shape) == 1 and not first.spectrum.hardly_smooths
    outliers = np.zeros(samples.y.shape, dtype=bool)
    cleared = outliers.copy()  # those that were left out and let in again
    fit = first
    y = samples.y
    hum = None
    for rounds_left in range(_ROUNDS, 0, -1):
        residuals, profile = residuals_and_profile(fit, y, weights, outliers)
        confirmed, new = _judge(residuals, profile.variances, outliers, is_ordered)
        if is_ordered and rounds_left == _ROUNDS and max(shape) >= MIN_AXIS_LENGTH:
            present = (weights > 0).reshape(shape)
            new |= np.array([patches(row.reshape(shape), present).ravel() for row in y])
        cleared |= outliers & ~confirmed
        # A suspect needs one more round to be confirmed, and one to be let in again.
        found = confirmed | (new & ~cleared & (rounds_left > 1))

        wave = None
        if may_hum and hum is None and _shows_noise(fit, weights):
            frequency = hum_frequency(residuals.standardized * ~(outliers | found))
            wave = None if frequency is None else _hum_in(fit, frequency, weights)
        if wave is not None:
            y = y - wave
            hum = frequency

        dropped = _dropped(found, first, shape)
        mended = np.where(found & ~dropped, residuals.expected, y)
        changes = np.where(dropped, 0, mended - fit.problem.samples.y) * np.sqrt(weights)
        is_settled = (found == outliers).all() and (
            abs(changes).max(axis=1) <= fit.usable_sigma
        ).all()
        if is_settled and wave is None:
            break
        outliers = found
        fit = first
        if hum is not None or outliers.any():
            kept = weights * ~dropped if dropped.any() else samples.weights
            problem = first.problem.with_samples(replace(samples, y=mended, weights=kept))
            fit = fit_quadratic(first.params, model, problem)
    # Samples that hold all the signal are rare events. And a fit that follows every sample cannot
    # confirm an outlier, unless the noise falls without it.
    is_clearer = _shows_noise(fit, weights) or (fit.usable_sigma < first.usable_sigma).any()
    if outliers.any() and not (_has_signal(fit) and is_clearer):
        return Cleaned(first, np.zeros_like(outliers), None)
    return Cleaned(fit, outliers, hum)


def residuals_and_profile(
    fit: Estimate, y: Array, weights: Array, outliers: Array
) -> tuple[Residuals, Profile]:
    """As `Residuals.of`, and what those that are no `outliers` show of the noise's levels."""
    residuals = Residuals.of(fit, y, weights)
    counted = np.isfinite(residuals.uncertainty) & ~outliers
    is_ordered = fit.problem.type is ProblemType.INVERSE_PROBLEM
    is_curve = not is_ordered and _has_local_basis(fit)
    profile = fit_profile(
        residuals.standardized * counted,
        counted & _shows_noise(fit, weights),
        residuals.fitted,
        fit.problem.sample_shape,
        is_ordered,
        (partial(smoothed, fit), fit.effective_dof.mean()) if is_curve else None,
    )
    return residuals, profile


def _has_local_basis(fit: Estimate) -> bool:
    """Whether X seems to hold splines or the like: they sum to a constant, or have a penalty.

    A variance that is fitted to ordinary features gets extreme at their extremes, and does harm.
    """
    X = fit.problem.forward.X
    sums = np.ravel(X.sum(axis=1))
    return fit.problem.is_penalized or bool(X.min() >= 0 and np.allclose(sums, sums[0], atol=0))


def _shows_noise(fit: Estimate, weights: Array) -> bool:
    return bool(fit.penalized_dof.mean() < MOST_FITTED * np.count_nonzero(weights))


def _has_signal(fit: Estimate) -> bool:
    """Whether the predictions vary by more than the noise that they have taken up."""
    kept = fit.problem.sample_mask
    variation = fit.predicted()[:, kept].var(axis=1) * kept.sum()
    weights = fit.problem.samples.weights
    noise = fit.usable_sigma**2 / (1 if weights is None else weights[kept].mean())
    return bool((variation > _SIGNAL_OVER_NOISE * noise * (1 + fit.effective_dof)).any())


def _dropped(outliers: Array, first: Estimate, shape: tuple[int, ...]) -> Array:
    """The samples that get no weight. Other outliers are replaced by their predictions.

    That comes to the same after a few rounds. It is needed since targets share their weights, and
    a fast transform remains applicable, unless outliers come in runs that it would fill slowly.
    """
    shared = outliers.mean(axis=0) > 0.5
    decomposition = first.decomposition
    if not decomposition.n_iter and decomposition.solution.expansion_size == np.inf:
        grid = shared.reshape(shape)
        runs = (
            ndimage.minimum_filter1d(grid, 3, axis, mode="constant") for axis in range(grid.ndim)
        )
        return shared & any(each.any() for each in runs)
    return shared


def _judge(residuals: Residuals, variances: Array, out: Array, is_ordered: bool) -> Array:
    """Which of the samples that were left `out` are confirmed, and which others are suspects."""
    verdicts = np.zeros((2, len(out), *variances.shape), dtype=bool)
    shape = variances.shape
    arrays = (each.reshape(-1, *shape) for each in (residuals.held_out, residuals.uncertainty, out))
    for target, (held_out, uncertainty, is_out) in enumerate(zip(*arrays, strict=True)):
        is_usable = np.isfinite(uncertainty)
        scaled = held_out / np.sqrt(variances + uncertainty)
        if not (kept := is_usable & ~is_out).any():
            continue
        # Where the fit's own uncertainty outweighs the noise, a residual says little of sigma.
        sigma = np.sqrt(common_level(scaled**2, ~is_out * variances / (variances + uncertainty)))
        limit = sigma * threshold(int(kept.sum()), np.sum(1 / (1 + uncertainty[kept])))
        confirmed = is_out & (abs(scaled) > limit)
        if is_ordered and confirmed.any():
            least = abs(held_out) / np.sqrt(variances + _AT_AN_EDGE * uncertainty)
            confirmed &= (least > limit) & is_abrupt(least, held_out / np.sqrt(variances), kept)
        verdicts[:, target] = confirmed, suspects(scaled, kept, is_ordered)
    return verdicts.reshape(2, *out.shape)


def _hum_in(fit: Estimate, frequency: float, weights: Array) -> Array | None:
    """Each target's hum, by generalized least squares; None if the line is the signal's own."""
    waves = hum_waves(frequency, len(weights))
    missed = (waves - smoothed(fit, waves)) * weights * fit.problem.sample_mask
    # A sine wave that the fit mostly follows shows in its residuals merely because the fit shrinks
    # it.
    if np.vdot(missed, waves) < np.sum(waves**2 @ weights) / 2:
        return None
    return np.linalg.lstsq(missed @ waves.T, missed @ fit.problem.samples.y.T)[0].T @ waves
