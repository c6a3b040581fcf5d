"""``penalty="auto"``: the prior with the greatest evidence, if it leads by a margin."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._cache import Cache
from .._common import Array
from .._linalg._base import NOISE_FREE
from .._problem._linear_problem import LinearProblem
from .._problem._neighbor_graph import NeighborGraph
from .._problem._problem_type import ProblemType
from .._spectrum import Spectrum
from ..linear._choice import Choice
from ..linear._fit import choose_without_penalty
from ..linear._model import Model
from ..linear._model_error import UnpenalizedFit
from ..linear._params import Params
from ..priors._axes import with_strength_per_axis
from ..priors._blocks import with_own_priors
from ..priors._comparison import components_of, deviances
from ..priors._components import Components, Diagonals, Rows
from ..priors._family import Prior, shorter_lengths
from ._serial import allows_for_correlation, covariances, least_risks, noise_in_fit, noise_power

# For each order of differences, the priors' lengths as shares of the longest axis. They are about
# a factor of 3 apart. Higher orders did more harm than good.
_LENGTHS = {1: [0.03, 0.1, 0.3, np.inf], 2: [0.03, 0.1, 0.3, 1, np.inf]}
# A prior must beat no penalty by this much deviance, and by as much again for each longer length,
# since it then makes up more where the data see little. Margins hardly move the mean error, but
# without them an inverse Laplace transform does worse than with no penalty.
_MARGIN = 3.0
# Columns can be alike for other reasons than being neighbours, so a mesh that they show needs more.
_FOUND_MESH_MARGIN = 3.0
# Each further strength or smoothness that is learned costs this much deviance.
_COST_PER_BLOCK = 2.0
# Mallows' criterion differs less between priors than the deviance does, so it takes this share.
_SHARE_OF_MARGIN = 0.1


def _margins(domain: NeighborGraph) -> dict[Prior, float]:
    """The first prior is no penalty. A long axis also gets shorter lengths."""
    margins = {Prior(): 0.0}
    if not domain.may_be_smooth:
        return margins
    for order, lengths in _LENGTHS.items():
        margins |= {Prior(order, each): _MARGIN * step for step, each in enumerate(lengths, 1)}
    for order, lengths in _LENGTHS.items():
        shorter = shorter_lengths(lengths[0], 3.0, domain)
        margins |= {Prior(order, each): _MARGIN for each in shorter}
    return margins


def interpolates(problem: LinearProblem, spectrum: Spectrum, choice: Choice) -> bool:
    """Return whether a fit without a penalty only reproduces samples of some of the unknowns."""
    is_underdetermined = problem.sample_mask.sum() < problem.n_visible_unknowns
    return bool(
        is_underdetermined and spectrum.hardly_smooths and choice.noise.is_taken_for_zero.all()
    )


def _compared(
    components: Components, sigma: Array | None, noise: Array | None, on_offset: bool, cache: Cache
) -> tuple[list[tuple[Prior, NeighborGraph]], Array]:
    """The priors on one domain, and their deviances plus margins.

    If the `noise` has covariances among the components, Mallows' criterion takes their place.
    """

    def scored(priors: list[Prior], margins: list[float]) -> Array:
        table = deviances(components, priors, sigma, cache)
        if noise is None:
            return table + np.c_[margins]
        assert isinstance(components, Rows)
        risks = least_risks(components, noise, priors, cache)
        scores = risks + _SHARE_OF_MARGIN * np.c_[margins]
        return np.where(table < np.inf, scores, np.inf)

    domain = components.domain
    margins = _margins(domain)
    if not domain.is_grid:  # a constant is left free only where that is needed
        free = [Prior(1, np.inf)] if on_offset else []
        margins = {p: each for p, each in margins.items() if p.length < np.inf or p in free}
    priors = list(margins)
    scores = scored(priors, list(margins.values()))
    if domain.edges is not None and not domain.is_ordered:
        scores[1:] += _FOUND_MESH_MARGIN
    if domain.blocks and sigma is not None and not on_offset:
        assert isinstance(components, Rows)
        shared = priors[scores.mean(axis=1).argmin()]
        priors.append(with_own_priors(shared, components, margins, sigma, cache))
        n_learned = sum(1 + (own != shared) for own, _ in priors[-1].blocks) - 1
        own_scores = scored([Prior(), priors[-1]], [0, margins[shared]])[1:]
        scores = np.r_[scores, own_scores + _COST_PER_BLOCK * n_learned]
    return [(prior, domain) for prior in priors], scores


@dataclass(frozen=True, eq=False)
class PenaltyScores:
    """How well each prior explains each target."""

    #: The first is no penalty.
    priors: list[tuple[Prior, NeighborGraph]]
    #: Deviances plus margins, of shape (n_priors, n_targets); least is best.
    scores: Array
    unpenalized: UnpenalizedFit | None = None

    @classmethod
    def of(cls, params: Params, model: Model, problem: LinearProblem) -> Self:
        """For a `problem` without a penalty."""
        domain = problem.neighbor_graph
        if domain.blocks:  # intervals leave the ends free instead, or they would miss a first lag
            domain = replace(domain, boundary="stationary")
        only_white = cls([(Prior(), domain)], np.zeros((1, len(problem.data))))
        if not (domain.may_be_smooth or domain.blocks):
            return only_white
        data, on_offset, _ = problem.offset_split
        if on_offset.any():
            problem = problem.with_data(data, np.arange(len(data)))
        decomposition, choice = choose_without_penalty(params, model, problem)
        if len(decomposition.spectrum.nodes) == 0:
            return only_white
        sigma = choice.usable_sigma(decomposition.spectrum)
        if decomposition.is_approximate:  # Its own error would pass for a white component of f.
            sigma = np.maximum(sigma, NOISE_FREE * np.sqrt(np.mean(problem.data**2, axis=1)))
        serial = noise = None
        if allows_for_correlation(params, model, problem):
            coef = decomposition.solution.solve(choice.filter, choice.alpha[:, None]).coef[:, 0]
            serial = noise_power(problem, coef, decomposition.spectrum.effective_dof(choice.alpha))
        components: Rows | Diagonals
        if serial and serial[1].mean() > 0.5:
            components = Rows.sample(problem.matrix, problem.data, domain, problem.cache)
            noise = covariances(components, serial[0])
            sigma = np.maximum(np.sqrt(noise_in_fit(components, noise, problem.cache)), sigma)
        else:
            components = components_of(decomposition.solution, problem, domain)
        # If the fit without a prior says nothing about sigma, each prior estimates its own.
        is_interpolation = noise is None and interpolates(problem, decomposition.spectrum, choice)
        shared_sigma = None if is_interpolation else sigma
        stretched = with_strength_per_axis(components, shared_sigma, problem.cache)
        priors, scores = _compared(stretched, shared_sigma, noise, any(on_offset), problem.cache)
        if domain.edges is not None and not domain.is_ordered:  # the columns' order competes too
            in_order = replace(components, domain=NeighborGraph(domain.shape, is_ordered=False))
            rivals, their_scores = _compared(in_order, shared_sigma, noise, False, problem.cache)
            priors += rivals[1:]
            scores = np.r_[scores, their_scores[1:]]
        leaves_constant = np.array([prior.length == np.inf for prior, _ in priors])
        if on_offset.any() and np.isfinite(scores[leaves_constant]).any():
            scores[np.ix_(~leaves_constant, on_offset)] = np.inf

        if not params.is_tikhonov:
            if decomposition.is_approximate:
                raise ValueError(
                    f"penalty='auto' cannot be used with filter={params.selector.filter!r} on a "
                    "large Convolution with edges or gaps: the solve would take hundreds of times "
                    "as long. Use filter='tikhonov'."
                )
            if (
                modes := decomposition.solution.get_modes()
            ):  # a free boundary needs Tikhonov's filter
                priors = [(p, replace(on, boundary=modes.basis.boundary)) for p, on in priors]
        if problem.type is ProblemType.REGRESSION or is_interpolation or not choice.is_accurate:
            return cls(priors, scores)  # the fit has not checked for model error
        unpenalized = UnpenalizedFit.of(
            decomposition.spectrum, choice.noise, choice.misfit, choice.variance
        )
        if len(problem.forward.input_shape) == 1:
            # A series whose neighbours do not show its noise is rough, and a smooth prior would
            # take that roughness for noise.
            is_rough = choice.noise.is_taken_for_zero
            unpenalized = replace(unpenalized, texture=np.where(is_rough, 0, unpenalized.texture))
        return cls(priors, scores, unpenalized)

    def best_for_each(self) -> Array:
        return self.scores.argmin(axis=0)

    def best_for_all(self) -> int:
        return int(self.scores.mean(axis=1).argmin())

    def model(self, model: Model, index: int, targets: Array | None = None) -> Model:
        """`model` with one of the priors as its penalty, for all targets or for some."""
        prior, domain = self.priors[index]
        penalty = prior.penalty(domain)
        if penalty is None or self.unpenalized is None:
            return model.with_penalty(penalty)
        unpenalized = self.unpenalized if targets is None else self.unpenalized.take(targets)
        return model.with_penalty(penalty, unpenalized)


def choose_penalty(params: Params, model: Model, problem: LinearProblem) -> Model:
    """`model`, with the prior that suits all targets best."""
    scores = PenaltyScores.of(params, model, problem)
    return scores.model(model, scores.best_for_all())
