"""Warnings about residuals that contradict the model of the noise."""

from collections.abc import Iterator

import numpy as np

from .._common import TINY, Array
from .._problem._autocorrelation import AUTOREGRESSIVE
from .._problem._problem_type import ProblemType
from ..exceptions import MisfitWarning
from ..linear._estimate import Estimate
from ..linear._noise_model import NoiseModel
from ..noise._check import ResidualCheck
from ..noise._learned import LearnedNoise
from ..noise._level import estimate_noise
from ..noise._profile import MOST_FITTED
from ._observed import Observed
from ._wording import among

# Counts are too dispersed at this multiple of Poisson's variance, and so many standard deviations.
_OVERDISPERSION = 1.5
_DISPERSION_DEVIATIONS = 6.0
# A fit warns of its noise only where that spoils the estimate: at this ratio of two levels, or,
# if the noise was to be learned, at this correlation of neighbouring residuals.
_GROSS_CONTRAST = 8.0
_GROSS_CORRELATION = 0.5
# Autoregressive noise is hidden if the fit follows modes of this many times its corner frequency.
_HIDDEN_NOISE = 1.5
#: The residuals of so many targets are examined.
EXAMINED_TARGETS = 8


def could_learn_noise(fit: Estimate) -> bool:
    """Whether the noise is taken as white where ``noise="auto"`` would be accepted."""
    noise = fit.model.noise
    return (
        noise.estimates_sigma and not noise.is_auto and not fit.problem.definition.forward.is_lazy
    )


def unmodelled_noise(fit: Estimate, coef: Array, dof: Array) -> Iterator[Warning]:
    """A warning if the residuals of `coef` show noise that is far from the fit's model of it."""
    problem = fit.problem
    noise = fit.model.noise
    is_auto = noise.is_auto
    is_ordered = problem.type is ProblemType.INVERSE_PROBLEM
    # A plain fit looks only at a series, where unequal levels are common and the check is cheap.
    is_series = is_ordered and len(problem.sample_shape) == 1
    is_checked = is_series and fit.params.selector.rule.allows_for_misfit and could_learn_noise(fit)
    if not (is_auto or is_checked):
        return
    fitted = problem.predict(coef[:EXAMINED_TARGETS])
    observed = Observed(
        problem.samples, fitted, problem.sample_shape, noise.covariance, problem.cache
    )
    shows_noise = (dof < MOST_FITTED * problem.dof) & ~fit.choice.misfit.reported
    found: list[str] = []
    n_rounded = 0
    for target in np.flatnonzero(shows_noise[:EXAMINED_TARGETS]).tolist():
        n_resolved = dof[target] if is_ordered else None
        check = observed.check(target, noise, fit.usable_sigma[target], dof[target], n_resolved)
        if not is_auto and observed.is_rounded(target, fit.usable_sigma[target]):
            n_rounded += check.correlation > _GROSS_CORRELATION / 2
        is_gross = {
            "position": check.contrast_by_position > _GROSS_CONTRAST,
            "value": is_auto and check.contrast_by_value > _GROSS_CONTRAST,
            "correlation": is_auto and check.correlation > _GROSS_CORRELATION,
        }
        names = [name for name in check.findings if is_gross.get(name) and name not in noise.allows]
        found += map(check.describe, names[:1])
    if 2 * n_rounded > len(observed.fitted):
        yield MisfitWarning(
            "The samples are rounded, and the errors of that are correlated, so the estimate may "
            "keep a trace of their steps. Use noise='auto'."
        )
    elif 2 * len(found) > len(observed.fitted):
        cure = (
            "noise='auto' found no model of that which helps the fit, so the estimate may be poor "
            "and its intervals too narrow. Pass sample_weight= or a covariance, if you know them."
            if is_auto
            else "So the quiet ones are smoothed too much. Pass sample_weight=1 / variances, or "
            "use noise='auto'."
        )
        yield MisfitWarning(f"The residuals {found[0]}. {cure}")


def diagnose_error_bars(
    checks: list[ResidualCheck], model: NoiseModel, is_ignored: bool = False
) -> Iterator[Warning]:
    """A warning if most targets' residuals contradict the noise that error bars assume.

    They do if a model of the noise was found, but `is_ignored`.
    """
    # A sigma that was estimated has the residuals' size and outliers in it.
    names = {"correlation", "position", "value"} - model.allows
    if model.known_sigma is not None:
        names.add("size")
    found = [[check.describe(name) for name in check.findings if name in names] for check in checks]
    if is_ignored:
        found = [each or ["are uneven or correlated"] for each in found]
    if 2 * sum(map(bool, found)) > len(found):
        cure = "Pass sample_weight= or a covariance in noise=, if you know them"
        cure = cure if model.is_auto else "Fit with noise='auto'"
        cure += ", and without sigma=" * (model.sigma is not None)
        yield MisfitWarning(
            f"The residuals {' and '.join(next(filter(None, found)))}, which the fit's noise does "
            f"not allow for. So error bars and intervals may be far too narrow. {cure}."
        )


def diagnose_hidden_noise(noise: LearnedNoise | None, fitted_share: float) -> Iterator[Warning]:
    """A warning if an instrument's learned noise has most of its power where the signal is."""
    if noise is None or noise.correlation != AUTOREGRESSIVE or noise.correlation_length is None:
        return
    if np.pi * fitted_share * noise.correlation_length > _HIDDEN_NOISE:
        yield MisfitWarning(
            f"The noise is correlated over {noise.correlation_length:.2g} samples or more. Its "
            "slow modes cannot be told from the signal, so the intervals of areas may be far too "
            "narrow. Pass a covariance in noise=, from a record without signal."
        )


def overdispersion(fit: Estimate) -> Iterator[Warning]:
    """A warning if counts scatter more than Poisson's law allows."""
    problem = fit.problem
    spectrum = fit.spectrum
    seen = estimate_noise(spectrum, problem.estimate_difference_sigma, problem.cache)
    counts = problem.get_raw_samples()[:, problem.sample_mask]
    mean = np.maximum(counts.mean(axis=1), TINY)
    # A few large counts dominate the estimate of their variance, which then scatters more.
    scatter = np.sqrt(2 * np.mean(counts**2, axis=1) / counts.shape[1]) / mean
    ratios = seen.sigma**2 / mean
    flags = ~seen.unidentifiable & (
        ratios > np.maximum(_OVERDISPERSION, 1 + _DISPERSION_DEVIATIONS * scatter)
    )
    if flags.any():
        yield MisfitWarning(
            f"The counts{among(flags)} have {ratios[flags].max():.2g} times the variance that "
            "noise='poisson' allows, so the estimate may follow the noise. Pass raw counts, not "
            "scaled ones, or use noise='bootstrap'."
        )
