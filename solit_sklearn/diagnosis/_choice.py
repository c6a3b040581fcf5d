"""Warnings about a linear fit's alpha: model error, a wrong sigma, and narrow candidates."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._common import TINY, Array
from .._problem._problem_type import ProblemType
from ..exceptions import MisfitWarning, NarrowGridWarning, NoiseLevelWarning
from ..linear._estimate import Estimate, Trial
from ..linear._model_error import Misfit, find_misfit
from ..noise._level import DISAGREE_FACTOR, Noise, estimate_noise
from ..noise._misfit import MAX_RESIDUAL_FRACTION, MIN_OMITTED_COMPONENTS, REGRESSION
from ..operators import Convolution
from ..selection._grid import Grid, loss_weights
from ..selection._rules import Solit
from ._residuals import could_learn_noise
from ._wording import among, likely_causes, unidentifiable_sigma

# Among many targets, up to this share raise a doubt by chance.
_FALSE_ALARM_RATE = 0.02
# An alpha or a variance that is off by this factor is reported, however many targets there are.
_GROSS_FACTOR = 1e4
# Too small a given sigma matters if believing it multiplies the solution's variance by this.
_INFLATED_VARIANCE = 100.0

# If this many times the true variance is taken for noise, the error can grow by the same factor.
_DOUBTFUL_VARIANCE = 2.0


def diagnose_choice(fit: Estimate) -> Iterator[Warning]:
    """At most one warning about the noise, which names the likeliest cause; and one of the grid."""
    choice = fit.choice
    if found := list(too_small_sigma(fit)):
        yield from found
    elif _beyond_chance(choice.misfit):
        yield MisfitWarning(_describe_misfit(fit) + _cure_for_noise(fit))
    elif message := _describe_amplified_coefficients(fit):
        yield MisfitWarning(message)
    elif (flags := _is_mostly_noise(fit)).any():
        yield NoiseLevelWarning(
            f"The estimate of rule={fit.params.given['rule']!r} is mostly noise{among(flags)}: it "
            f"has over {_GROSS_FACTOR:,.0f} times the variance of SOLIT's. Use rule='refined'."
        )
    elif choice_lacks_sigma(fit):
        is_table = fit.problem.type is ProblemType.REGRESSION
        cure = "Use rule='refined', which does not need it." if is_table else "Pass sigma=."
        yield NoiseLevelWarning(unidentifiable_sigma(among(choice.lacks_sigma), cure))
    if len(wanted := _wanted_beyond_candidates(fit)):
        yield NarrowGridWarning(
            f"The candidates are too narrow: they span alpha = {choice.alphas[-1]:.3g} to "
            f"{choice.alphas[0]:.3g}, but the data ask for about {np.median(wanted):.3g}. "
            "Widen them, or use candidates='auto'."
        )


def choice_lacks_sigma(fit: Estimate) -> bool:
    """Whether more targets' alphas rest on an unidentified sigma than chance would cause."""
    return bool(fit.choice.lacks_sigma.mean() > _FALSE_ALARM_RATE)


def too_small_sigma(fit: Estimate) -> Iterator[Warning]:
    """A warning if the user's sigma is below what the data show, and that spoils the estimate."""
    problem = fit.problem
    choice = fit.choice
    if fit.params.given["sigma"] is None or not fit.params.selector.rule.uses_sigma:
        return
    if choice.is_solver_limited:  # A smaller sigma would not change the estimate.
        return
    if not (choice.variance > _INFLATED_VARIANCE * choice.variances[:, 0]).any():
        return
    seen = estimate_noise(fit.spectrum, problem.estimate_difference_sigma, problem.cache)
    flags = ~seen.unidentifiable & (seen.sigma > DISAGREE_FACTOR * choice.noise.sigma)
    if flags.any():
        other = fit.params.chooser(fit.model, problem).choose(fit.spectrum, seen, problem.cache)
        flags &= choice.variance > _INFLATED_VARIANCE * other.variance
    if flags.any():
        factor = (seen.sigma / choice.noise.sigma)[flags].max()
        category = MisfitWarning if choice.misfit.reported.any() else NoiseLevelWarning
        yield category(
            f"The data look {factor:.3g} times as noisy as sigma says{among(flags)}, so the "
            "estimate may be mostly noise. Raise sigma (a standard deviation, not a variance), or "
            "pass sigma=None."
        )


def sigma_rests_on_prior(fit: Estimate, trial: Trial | None) -> Iterator[Warning]:
    """A warning if the smooth prior takes for noise what a fit without one takes for signal."""
    choice = fit.choice
    if (plain := fit.model.unpenalized) is None or fit.model.noise.known_sigma is not None:
        return
    sigma = choice.misfit.white_sigma if trial is None else np.array([trial.sigma])
    ratios = sigma / (plain.white_sigma + TINY)
    flags = (ratios > _DOUBTFUL_VARIANCE**0.5) & plain.follows_samples & ~choice.misfit.reported
    if flags.mean() > 0.5:
        yield NoiseLevelWarning(
            f"The smooth prior takes {ratios[flags].max():.2g} times as much for noise as a fit "
            f"without a penalty does{among(flags)}. If f has a fine texture, it has been smoothed "
            "away. Pass sigma= to settle it."
        )


def _beyond_chance(misfit: Misfit) -> bool:
    """Whether to report misfit. Among many targets, a few mild cases arise by chance."""
    gross = misfit.reported & (misfit.safe_alpha > _GROSS_FACTOR * misfit.rule_alpha)
    return bool(misfit.reported.mean() > _FALSE_ALARM_RATE or gross.any())


def _describe_misfit(fit: Estimate) -> str:
    """Both alphas of the target for which they are furthest apart."""
    misfit = fit.choice.misfit
    target = int(np.where(misfit.reported, misfit.safe_alpha / misfit.rule_alpha, 0).argmax())
    safe = f"{misfit.safe_alpha[target]:.3g}"
    own = f"{misfit.rule_alpha[target]:.3g}"
    where = among(misfit.reported) + (
        f" (most in target {target})" if len(misfit.reported) > 1 else ""
    )
    causes = likely_causes(fit.problem)
    if misfit.taken[target]:
        return (
            f"The data do not fit the model{where}: they hold errors that white noise does not "
            f"explain. Likely causes: {causes}. The fit allows for them with alpha = {safe}. If "
            f"they are real detail, alpha = {own} is right: pass candidates=[{own}]."
        )
    if misfit.likelier[target]:
        is_given = fit.params.given["sigma"] is not None
        cure = "pass sigma=None with rule='solit' or 'refined', or" if is_given else "pass"
        return (
            f"The data do not fit the model{where}, and the estimate at alpha = {own} is "
            f"probably amplified error. Likely causes: {causes}. To allow for that, {cure} "
            f"candidates=[{safe}]."
        )
    return (
        f"The data support two values of alpha{where}. The fit, at alpha = {own}, takes their fine "
        f"structure for real detail. If it is an error ({causes}), alpha = {safe} is right: pass "
        f"candidates=[{safe}]."
    )


def _describe_amplified_coefficients(fit: Estimate) -> str | None:
    """A message if a regression's X resembles an operator, and model error dominates ``coef_``."""
    problem, spectrum, choice = fit.problem, fit.spectrum, fit.choice
    is_checked = problem.type is ProblemType.REGRESSION and not fit.params.only_predicts
    if not is_checked or choice.sizes.max() < 2 or spectrum.counts.sum() < MIN_OMITTED_COMPONENTS:
        return None
    noise_squares = choice.noise.sigma**2 * spectrum.n_samples
    if (noise_squares > MAX_RESIDUAL_FRACTION * spectrum.total).all():  # a shortcut
        return None
    misfit = find_misfit(
        spectrum, choice.noise, choice, choice.index, REGRESSION, None, problem.cache
    )
    weights = spectrum.energy * loss_weights(spectrum, "estimation")
    squared_norm, safe_squared_norm = (
        np.vecdot(weights, choice.filter(spectrum.nodes, alpha[:, None]) ** 2)
        for alpha in (misfit.rule_alpha, misfit.safe_alpha)
    )
    flags = misfit.reported & (squared_norm > 2 * safe_squared_norm)
    if not _beyond_chance(replace(misfit, reported=flags)):
        return None
    factor = np.sqrt(np.max(squared_norm[flags] / safe_squared_norm[flags]))
    return (
        f"coef_ may be dominated by amplified model error{among(flags)}: under "
        f"{MAX_RESIDUAL_FRACTION:.0%} of the variance of y multiplies its norm by {factor:.3g}. If "
        "X is the forward operator of an inverse problem, pass it as operator= and call "
        "fit(None, y). If only the predictions matter, pass loss='prediction'."
    )


def _cure_for_noise(fit: Estimate) -> str:
    operator = fit.problem.forward.operator
    is_series = isinstance(operator, Convolution) and operator.psf.ndim == 1
    if is_series and abs(operator.psf.sum()) < np.linalg.norm(operator.psf) / 5:
        return (
            " The kernel blocks low frequencies. If y has noise there, such as rumble, pass y and "
            "the kernel through the same high-pass filter (scipy.signal.sosfilt) first."
        )
    return " If the errors are noise, noise='auto' can learn them." * could_learn_noise(fit)


def _is_mostly_noise(fit: Estimate) -> Array:
    """Where a rule that searches all alphas has found a chance minimum deep in the noise."""
    problem = fit.problem
    choice = fit.choice
    if not fit.params.selector.rule.searches_everywhere or problem.type is ProblemType.REGRESSION:
        return np.zeros(len(choice.index), dtype=bool)
    variances = Grid(fit.spectrum, choice.filter, "estimation", choice.alphas).variances
    flags = (variances[choice.index] > _GROSS_FACTOR * variances[0]) & ~choice.noise.unidentifiable
    if flags.any():
        chooser = fit.params.chooser(fit.model, problem)
        solit = chooser.with_rule(rule=Solit(), candidates="auto", loss="estimation")
        safe = solit.choose(fit.spectrum, choice.noise._replace(is_known=True), problem.cache)
        flags &= variances[choice.index] > _GROSS_FACTOR * safe.variance
    return flags


def _wanted_beyond_candidates(fit: Estimate) -> Array:
    """For the targets that the user's candidates have cut short, the alphas of "auto"."""
    selector = fit.params.selector
    choice = fit.choice
    is_fixed = selector.candidate_kind == "array" and len(choice.alphas) == 1
    edge = np.flatnonzero((choice.index == 0) | (choice.index == choice.sizes - 1))
    if selector.candidate_kind == "auto" or is_fixed or not (len(edge) and len(fit.spectrum.nodes)):
        return np.empty(0)
    spectrum = fit.spectrum.take(edge)
    sigma = choice.noise.sigma[edge]
    noise = Noise(
        choice.misfit.white_sigma[edge], choice.lacks_sigma[edge], is_known=choice.noise.is_known
    )
    chooser = fit.params.chooser(fit.model, fit.problem).take(edge).with_rule(candidates="auto")
    free = chooser.choose(spectrum, noise, fit.problem.cache).alpha
    is_outside = (free > choice.alphas[0]) | (free < choice.alphas[choice.sizes[edge] - 1])

    loss = "prediction" if fit.params.only_predicts else "estimation"
    root_weights = np.sqrt(loss_weights(spectrum, loss))
    got = root_weights * choice.filter(spectrum.nodes, choice.alpha[edge, None])
    wanted = root_weights * choice.filter(spectrum.nodes, free[:, None])
    gap = (spectrum.energy * (got - wanted) ** 2).sum(axis=1)
    # The gap must exceed the noise in the wanted estimate, and 1% of its size.
    exceeds_noise = gap > sigma**2 * (wanted**2 @ spectrum.counts)
    is_visible = gap > 1e-4 * (spectrum.energy * wanted**2).sum(axis=1)
    return free[is_outside & exceeds_noise & is_visible]
