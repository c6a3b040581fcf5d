"""The whole fit. Start reading here.

Each step that learns from the data only proposes a fit. `check` compares it with the one before.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._cache import Cache
from .._common import warn
from .._problem._checks import check_sigma
from .._problem._definition import Samples
from .._problem._distinct import DistinctRows
from .._problem._forward import ForwardMap
from .._problem._linear_problem import LinearProblem
from .._problem._unknowns import UnknownsGrid
from ..convex._bounds import lower_alpha, polish, positivity_may_help, within_bounds
from ..convex._search import convex_pilot, minimize
from ..diagnosis._choice import sigma_rests_on_prior
from ..diagnosis._diagnose import diagnose
from ..learning._adaptive import adapt, adaptive_pilot, with_uniform_weights
from ..learning._quadratic import fit_quadratic, replace_rejected_prior, without_smooth_prior
from ..linear._estimate import Estimate, Proposal
from ..linear._fit import build_problem
from ..linear._model import Model, Step
from ..linear._params import Params
from ..noise._learned import on_all_rows
from ..noise_models._base import Reweighted
from ..noise_models._learned import (
    under_users_rule,
    white_noise,
    whitened,
    with_findings,
    without_gross_errors,
)
from ._check import check


def run(
    params: Params, model: Model, forward: ForwardMap, samples: Samples, cache: Cache
) -> Iterator[Estimate]:
    """Choose alpha, solve, and warn of whatever is doubtful.

    There is one estimate for all targets, unless each has its own weights or a sparsity-promoting
    penalty. They come one at a time, so that their large arrays need not all be kept.
    """
    params = params.on(UnknownsGrid.from_forward_map(forward))
    if np.ndim(samples.weights) < 2:
        yield from _with_shared_weights(params, model, forward, samples, cache, "")
        return
    check_sigma(model.noise.sigma, len(samples.y))
    if params.shares_alpha:
        raise ValueError(
            "alpha_per_target=False cannot be used with a sample_weight that differs between the "
            "targets. Pass one weight for each sample."
        )
    for target, weights in enumerate(samples.weights.T):
        own = replace(samples, y=samples.y[[target]], weights=weights)
        label = f"In target {target}: "
        yield from _with_shared_weights(
            *_of_target(params, model, target), forward, own, cache, label
        )


def _with_shared_weights(
    params: Params, model: Model, forward: ForwardMap, samples: Samples, cache: Cache, label: str
) -> Iterator[Estimate]:
    rows = DistinctRows.from_samples(forward, samples) if model.noise.reads_residuals else None
    if rows:
        forward = rows.forward
        samples = rows.samples
    problem = build_problem(params, model, forward, samples, cache)

    # "l1", "tv" and "adaptive" start from a linear fit under a quadratic penalty: their pilot.
    if params.is_nonquadratic:
        params, model = convex_pilot(params, model, problem)
    elif params.penalty_name == "adaptive":
        params, model = adaptive_pilot(params, model, problem)

    for own_label, part in _split_targets(params, model, problem):
        estimate = _fit(*part)
        for warning in diagnose(estimate):
            warn(type(warning)(f"{label or own_label}{warning}"))
        if rows and (found := estimate.model.noise.found):
            estimate = with_findings(
                estimate, on_all_rows(found, rows.inverse_indices, rows.sample_mask)
            )
        yield estimate


def _fit(params: Params, model: Model, problem: LinearProblem) -> Estimate:
    """Bounds come last, so that they change nothing if the linear fit obeys them."""
    linear = _linear_fit(params, model, problem)
    if not positivity_may_help(linear).any():
        return _finished(linear)
    trusting = _linear_fit(replace(params, trusts_positivity=True), model, problem)
    if (trusting.coef == linear.coef).all():
        return _finished(trusting)
    return check(_finished(linear), Proposal(Step.POSITIVITY, _finished(trusting)))


def _finished(linear: Estimate) -> Estimate:
    if linear.params.is_nonquadratic:
        return minimize(linear)  # within any bounds
    if linear.params.penalty_name == "adaptive":
        return _with_learned_weights(linear)
    return _with_bounds(linear)


def _linear_fit(params: Params, model: Model, problem: LinearProblem) -> Estimate:
    """With whatever is to be learned of a quadratic penalty and of the noise."""
    if isinstance(model.noise, Reweighted) and model.noise.reweights(params, problem):
        return model.noise.fit(params, model, problem)
    learns_noise = model.noise.is_auto and model.noise.found is None
    estimate = fit_quadratic(params.for_pilot() if learns_noise else params, model, problem)
    if model.penalty_is_open and (plain := without_smooth_prior(estimate)):
        checked = check(plain, Proposal(Step.SMOOTHNESS, estimate))
        is_accepted = checked.problem.is_penalized
        estimate = checked if is_accepted else replace_rejected_prior(estimate, checked)
        model = model if estimate.problem.is_penalized else estimate.model
    if not learns_noise:
        return estimate
    estimate = white_noise(estimate)
    # Complex residuals are checked, but not modelled; and those of a constant are only rounding.
    if problem.n_real_components == 1 and problem.offset_split.data.any():
        estimate = check(estimate, without_gross_errors(model, estimate))
        if not any(sigma_rests_on_prior(estimate, None)):  # it may be a texture, and no noise
            estimate = check(estimate, whitened(model, estimate))
    return under_users_rule(params, model, estimate)


def _with_learned_weights(pilot: Estimate) -> Estimate:
    estimate = check(pilot, adapt(pilot))
    if estimate.trial is None:
        return _with_bounds(with_uniform_weights(estimate))
    estimate = _with_bounds(estimate)
    if estimate.conflict and estimate.conflict.rise[0]:  # the weights may be to blame
        return check(_with_bounds(with_uniform_weights(pilot)), Proposal(Step.WEIGHTS, estimate))
    return estimate


def _with_bounds(free: Estimate) -> Estimate:
    if free.params.bounds is None:
        return free
    rough = within_bounds(free)
    return polish(check(rough, lower_alpha(rough)))


def _split_targets(
    params: Params, model: Model, problem: LinearProblem
) -> Iterator[tuple[str, tuple[Params, Model, LinearProblem]]]:
    """The parts that are fitted separately, each with the words that begin its warnings."""
    n_targets = len(problem.data)
    needs_separate_fits = params.promotes_sparsity or (
        isinstance(model.noise, Reweighted) and model.noise.has_weights_per_target(params, problem)
    )
    if n_targets == 1 or not needs_separate_fits:
        yield "", (params, model, problem)
        return
    samples = problem.samples
    if model.noise.is_auto:  # the targets share their noise, so it is learned from them all
        shared = _linear_fit(params, model, problem)
        model = replace(model, noise=shared.model.noise, set_aside=shared.model.set_aside)
        samples = shared.problem.samples
    for target in range(n_targets):
        own = problem.with_samples(replace(samples, y=samples.y[target : target + 1]))
        yield f"In target {target}: ", (*_of_target(params, model, target), own)


def _of_target(params: Params, model: Model, target: int) -> tuple[Params, Model]:
    noise = model.noise.of_target(target)
    return replace(params, given={**params.given, "sigma": noise.sigma}), model.with_noise(noise)
