"""The check of whatever is learned: does it predict y better than the fit without it?

A table is judged on held-out rows, since its predictions are the result. An instrument is judged by
Mallows' criterion on all its samples. Its result is f, and quite different f predict about equally
well, so there the check is only a veto. docs/method.md has the reasoning.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._cache import Cache
from .._common import TINY, Array, squared_norms
from .._linalg._standard_form import SharedNullSpaceError
from .._problem._problem_type import ProblemType
from ..convex._score import explains_data, least_noise, score
from ..linear._estimate import Estimate, Proposal
from ..linear._fit import fit_linear
from ..linear._model import Rejection, Step
from ..noise_models._held_out import smoothed


class Burden(NamedTuple):
    """A step stands if its gain, plus the `allowance`, is at least so many standard `errors`."""

    errors: float
    allowance: float = 0.0


# On held-out rows, the allowance is a share of the squared error. The noise matters for intervals
# too, so it need only be shown to do no harm. A step that is not listed is judged on all samples.
_ON_HELD_OUT_ROWS = {
    Step.WEIGHTS: Burden(0.5),
    Step.OUTLIERS: Burden(1.0, 0.04),
    Step.NOISE: Burden(1.0, 0.04),
    # They make up most of the held-out error, which is then too uncertain to rule harm out.
    Step.BLUNDERS: Burden(-1.0),
}
# On all samples, the allowance is a multiple of the noise that the plain fit takes up. Outliers are
# not listed: they spoil the noise level on which this criterion rests.
_ON_ALL_SAMPLES = {
    Step.SMOOTHNESS: Burden(-1.5),
    # Flat stretches and sharp edges come at the price of some faint detail.
    Step.WEIGHTS: Burden(0.0, 4.0),
    Step.NOISE: Burden(0.0, 1.0),
    Step.LOWER_ALPHA: Burden(-1.5),
    Step.POSITIVITY: Burden(1.5, 0.01),
}
_FOLDS = 3
# Fitted values that differ by less than this share of their range belong to equal rows.
_EQUAL = 1e-9
# A fit follows much of a correlated noise, so that may be this many times its residuals. A larger
# claim is not believed: any signal could be explained away by it.
_MOST_HIDDEN_NOISE = 3.0
# There was no model error if a positive f leaves under this share of it.
_ERROR_LEFT = 0.1
# The draws of a learned noise have about so many degrees of freedom in all.
_SIMULATED_DOF = 256
_MOST_DRAWS = 16


class Gain(NamedTuple):
    """For each target: the fall in the squared error of predictions, and its standard error.

    Both are shares of the plain fit's squared error, as is the `unit` of a `Burden`'s allowance.
    """

    mean: Array
    error: Array
    unit: Array

    def pooled(self) -> Gain:
        mean, variance, unit = np.mean([self.mean, self.error**2, self.unit], 1, keepdims=True)
        return Gain(mean, np.sqrt(variance), unit)


def check(plain: Estimate, proposals: Proposal | Iterable[Proposal] | None) -> Estimate:
    """The first of the `proposals` that has earned its place; else `plain`, with the reasons."""
    for proposal in [proposals] if isinstance(proposals, Proposal) else proposals or ():
        # Targets share all that is learned, but for alpha.
        each_alone = proposal.step is Step.LOWER_ALPHA and not plain.params.shares_alpha
        stands, reason = verdicts(plain, proposal, each_alone)
        reasons = plain.model.set_aside
        if not stands.all():
            reasons = (*reasons, Rejection(proposal.step, reason))
        if stands.any():
            estimate = proposal.estimate if stands.all() else proposal.estimate.where(stands, plain)
            return replace(estimate, model=replace(estimate.model, set_aside=reasons))
        plain = replace(plain, model=replace(plain.model, set_aside=reasons))
    return plain


def verdicts(plain: Estimate, proposal: Proposal, each_alone: bool) -> tuple[Array, str]:
    """Whether it stands, for each target or for them all; and what to say if it does not."""
    problem = plain.problem
    step = proposal.step
    gain = _on_held_out_rows(plain, proposal) if step in _ON_HELD_OUT_ROWS else None
    is_held_out = gain is not None
    if (burden := (_ON_HELD_OUT_ROWS if is_held_out else _ON_ALL_SAMPLES).get(step)) is None:
        return np.full(1, True), ""
    gain = gain or _on_all_samples(plain, proposal)
    gain = gain if each_alone else gain.pooled()
    stands = gain.mean + burden.allowance * gain.unit >= burden.errors * gain.error
    if is_held_out:  # no allowance covers a loss that is plain
        stands &= gain.mean >= -gain.error
    if step is Step.SMOOTHNESS:
        # Without a penalty an offset would be shrunk; and without sigma there is no criterion.
        exempt = problem.offset_split.has_offset | proposal.estimate.choice.noise.is_taken_for_zero
        stands |= exempt if each_alone else exempt.any()
    worst = gain.mean.argmin()
    return stands, (
        f"{proposal.step.value}: it would change the squared error of "
        f"{'held-out' if is_held_out else 'all'} predictions by {-gain.mean[worst]:+.1%} "
        f"(standard error {gain.error[worst]:.1%})"
    )


def _on_held_out_rows(plain: Estimate, proposal: Proposal) -> Gain | None:
    """None unless the problem is a table whose rows can be held out."""
    problem = plain.problem
    has_rows = (
        problem.y is not None
        and problem.definition.covariance is None
        and problem.n_real_components == 1
    )
    if problem.type is ProblemType.INVERSE_PROBLEM or not has_rows:
        return None
    groups = _distinct_rows(plain)
    if groups.max() < _FOLDS:
        return None
    y = problem.samples.y
    weights = _weights(plain)
    errors = np.zeros((2, *y.shape))
    for fold in range(_FOLDS):
        is_out = groups % _FOLDS == fold
        try:
            old = _without_rows(plain, is_out)
        except SharedNullSpaceError:  # only those rows show something that the penalty leaves free
            return None
        if proposal.relearn:
            new = old.problem.predict(proposal.relearn(old)[None])
        else:
            new = _without_rows(proposal.estimate, is_out).predicted()
        errors[..., is_out] = (y - [old.predicted(), new])[..., is_out]
    if proposal.step in (Step.OUTLIERS, Step.BLUNDERS):
        # Outliers to one side would shift the mean, which is no sign that they are real.
        errors -= np.average(errors, -1, weights, keepdims=True)
    before, after = errors**2 * weights
    gains = np.array([np.bincount(groups, each) for each in before - after])
    total = before.sum(axis=1) + TINY
    error = gains.std(axis=1) * np.sqrt(gains.shape[1])
    return Gain(gains.sum(axis=1) / total, error / total, np.ones(len(y)))


def _weights(fit: Estimate) -> Array:
    weights = fit.problem.samples.weights
    return np.ones(len(fit.problem.sample_mask)) if weights is None else weights


def _distinct_rows(fit: Estimate) -> Array:
    """A number for each row, which its copies share. Neither rows' nor columns' order changes it.

    The numbers follow the fitted values, so every fold gets a like share of the high and the low.
    """
    kept = fit.problem.sample_mask
    fitted = fit.predicted()[0, kept]
    steps = np.round((fitted - fitted.min()) / (_EQUAL * np.ptp(fitted) + TINY))
    groups = np.zeros(len(kept), dtype=np.intp)
    keys = steps + 1j * fit.problem.samples.y[0, kept]  # complex numbers sort by both parts
    groups[kept] = np.unique(keys, return_inverse=True)[1]
    return groups


def _without_rows(fit: Estimate, is_out: Array) -> Estimate:
    """They get the weight 0, which keeps the others' places in a correlated noise."""
    samples = replace(fit.problem.samples, weights=_weights(fit) * ~is_out)
    problem = fit.problem.with_samples(samples, Cache())
    params = fit.params
    if problem.storage == "dense":  # predictions need no more accuracy than a Gram matrix has
        params = replace(params, solving=replace(params.solving, solver="eigh"))
    return fit_linear(params, fit.model, problem)


def _on_all_samples(plain: Estimate, proposal: Proposal) -> Gain:
    """By Mallows' criterion: the squared residual, plus twice the noise that a fit has taken up."""
    problem = plain.problem
    new = proposal.estimate
    before, after = (problem.data - (problem.matrix @ fit.coef.T).T for fit in (plain, new))
    if new.problem.whitening.key == problem.whitening.key:
        sigma = np.maximum(_noise_in_question(plain, proposal), least_noise(plain))
        taken_up = sigma**2 * (new.effective_dof - plain.effective_dof)
        error = 2 * sigma * np.sqrt(squared_norms(before - after))
    else:
        taken_up, error = _under_learned_noise(plain, new)
    gain = squared_norms(before) - squared_norms(after) - 2 * taken_up
    unit = plain.usable_sigma**2 * plain.effective_dof
    total = squared_norms(before) + 2 * unit + TINY
    return Gain(gain / total, error / total, unit / total)


def _noise_in_question(plain: Estimate, proposal: Proposal) -> Array:
    """The white noise that the new fit finds. But a lower alpha may follow a model error too."""
    new = proposal.estimate
    if proposal.step not in (Step.LOWER_ALPHA, Step.POSITIVITY):
        return new.choice.misfit.white_sigma
    linear = plain.linear
    white = linear.choice.misfit.white_sigma
    if len(new.coef) == 1:
        old, trial = (score(linear, fit.coef[0], *fit.effective_dof) for fit in (plain, new))
        left, at_first = (each.sigma**2 - white[0] ** 2 for each in (trial, old))
        is_gone = at_first > white[0] ** 2 and left < _ERROR_LEFT * at_first
        if explains_data(linear, trial) or (is_gone and proposal.step is Step.POSITIVITY):
            return white
    unpenalized = linear.model.unpenalized
    return np.fmax(linear.usable_sigma, unpenalized.sigma if unpenalized else 0)


def _under_learned_noise(plain: Estimate, new: Estimate) -> tuple[Array, Array]:
    """How much more of its own noise the `new` fit takes up, and the gain's standard error."""
    problem = plain.problem
    weights = _weights(plain)
    whitening = new.problem.whitening
    residuals = problem.samples.y - plain.predicted()
    shown = np.sqrt(residuals**2 @ weights / problem.sample_mask.sum())
    sigma = np.minimum(new.choice.noise.sigma, _MOST_HIDDEN_NOISE * shown)
    rng = np.random.default_rng(plain.request.seed)
    draws = int(np.clip(_SIMULATED_DOF / (1 + plain.penalized_dof.mean()), 1, _MOST_DRAWS))
    noise = whitening.color_noise(rng.standard_normal((len(weights), draws))).T
    taken_up = np.mean((noise * (smoothed(new, noise) - smoothed(plain, noise))) @ weights)
    change = whitening.color_noise(
        ((new.predicted() - plain.predicted()) * weights).T, adjoint=True
    )
    return sigma**2 * taken_up, 2 * sigma * np.linalg.norm(change, axis=0)
