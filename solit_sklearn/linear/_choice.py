"""The choice of alpha on a spectrum: the rule, and then the check for model error."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._cache import Cache
from .._common import TINY, Array
from .._spectrum import Spectrum
from ..noise._level import Noise, usable_sigma
from ..noise._misfit import INSTRUMENT, Assumptions
from ..selection._grid import Grid
from ..selection._selector import Selection, Selector
from ._model_error import Misfit, UnpenalizedFit, find_misfit


@dataclass(frozen=True, eq=False)
class Choice(Selection):
    """The rule's selection, moved to a larger alpha where the data do not fit the model."""

    #: Where alpha was moved, sigma is that of white noise which would do as much harm.
    noise: Noise
    #: Whether the choice rests on a sigma that the data do not identify.
    lacks_sigma: Array
    misfit: Misfit
    #: Whether the spectrum was accurate enough for the choice.
    is_accurate: bool = True
    #: Whether the rule might have chosen a smaller alpha, which the solver cannot reach.
    is_solver_limited: bool = False

    def usable_sigma(self, spectrum: Spectrum) -> Array:
        """Sigma; but an upper bound where that was taken for zero."""
        sigma = usable_sigma(spectrum, self.noise.sigma, self.noise.is_taken_for_zero)
        return np.maximum(sigma, self.compute_min_resolved_sigma(spectrum))

    def compute_min_resolved_sigma(self, spectrum: Spectrum) -> Array:
        """If the solver limits alpha, return the sigma for which that alpha is right; else 0.

        By MacKay's (1992) fixed point, that is ``sqrt(alpha * ||L f||**2 / effective_dof)``.
        """
        if not self.is_solver_limited:
            return np.zeros(len(self.index))
        factors = spectrum.nodes / (spectrum.nodes + self.alpha[:, None])
        penalty_term = np.sum(spectrum.energy * factors * (1 - factors), axis=1)
        return np.sqrt(penalty_term / (factors @ spectrum.counts + TINY))

    def down_to(self, alpha: float) -> Choice:
        """The same, without the candidates below `alpha`, which no target has chosen."""
        size = np.count_nonzero(self.alphas >= alpha)
        sizes = np.minimum(self.sizes, size)
        return replace(
            self, alphas=self.alphas[:size], variances=self.variances[:, :size], sizes=sizes
        )

    def clip_alpha(self, min_alpha: float) -> Choice:
        """Return the choice among the candidates down to `min_alpha`; at least the largest."""
        last = max(int(np.count_nonzero(self.alphas >= min_alpha * (1 - 1e-9))) - 1, 0)
        if self.index.max() <= last:
            return self
        index = np.minimum(self.index, last)
        # The spectrum below that alpha is not resolved, so it is no evidence of model error.
        misfit = Misfit.none(self.alphas[index], self.misfit.white_sigma)
        clipped = replace(self, index=index, misfit=misfit, is_solver_limited=True)
        return clipped.down_to(self.alphas[last])

    def settled(self, alpha: float, sigma: float) -> Choice:
        """One target's, once a later step has found its own alpha and sigma."""
        alphas = np.array([alpha])
        sigmas = np.array([sigma])
        return replace(
            self,
            alphas=alphas,
            variances=self.variance[:, None],
            index=np.zeros(1, dtype=np.intp),
            noise=Noise(sigmas, np.full(1, False), self.noise.shapes, self.noise.is_known),
            sizes=np.ones(1, dtype=np.intp),
            misfit=Misfit.none(alphas, sigmas),
            is_solver_limited=False,
        )


@dataclass(frozen=True, eq=False)
class Chooser:
    """A rule, and what the check for model error needs to know."""

    selector: Selector
    #: What may be assumed of f. None skips the check: in a table, whatever predicts y is signal.
    assumed: Assumptions | None = INSTRUMENT
    #: If the penalty was chosen from the data, what the fit without one found.
    unpenalized: UnpenalizedFit | None = None
    shares_alpha: bool = False

    def choose(self, spectrum: Spectrum, noise: Noise, cache: Cache) -> Choice:
        """Choose alpha for each target."""
        if self.shares_alpha and len(spectrum.energy) > 1:
            return self._choose_for_all(spectrum, noise, cache)
        rule = self.selector.rule
        selection = self.selector.select(spectrum, noise, cache)
        index = selection.index
        # With a given sigma the check only warns, so that the choice is the rule's own.
        may_move = rule.allows_for_misfit and not noise.is_known
        if may_move and self.unpenalized is not None:
            index = np.minimum(index, self.unpenalized.last_allowed(spectrum, selection.variances))
        misfit = Misfit.none(selection.alphas[index], noise.sigma)
        if self.assumed and selection.sizes.max() > 1 and len(spectrum.nodes):
            misfit = find_misfit(
                spectrum, noise, selection, index, self.assumed, self.unpenalized, cache
            )
        if may_move:
            index, noise, misfit = misfit.allowed_for(index, noise)
        uses_sigma = rule.uses_sigma and (
            rule.uses_sigma_on_tables or not self.selector.is_regression
        )
        return Choice(
            selection.filter,
            selection.alphas,
            selection.variances,
            index,
            selection.sizes,
            noise,
            noise.unidentifiable & uses_sigma,
            misfit,
        )

    def take(self, targets: Array) -> Chooser:
        """That of some of the targets."""
        return replace(self, unpenalized=self.unpenalized and self.unpenalized.take(targets))

    def with_rule(self, **changes: Any) -> Chooser:
        """The same with other fields of the `selector`."""
        return replace(self, selector=replace(self.selector, **changes))

    def _choose_for_all(self, spectrum: Spectrum, noise: Noise, cache: Cache) -> Choice:
        """One alpha, for the sum of the targets' errors. Each keeps its own sigma."""
        first = np.zeros(len(spectrum.energy), dtype=np.intp)
        pooled = noise.pooled()
        joint = self.take(first[:1]).choose(spectrum.pooled(), pooled, cache)
        # Whatever the check has added to the pooled noise, it adds to each target's.
        sigma = np.sqrt(noise.sigma**2 + (joint.noise.sigma**2 - pooled.sigma**2))
        grid = Grid(spectrum, joint.filter, self.selector.loss, joint.alphas)
        shapes = noise.shapes or [None] * len(first)
        counts = [spectrum.counts * (1 if shape is None else shape.variances) for shape in shapes]
        return replace(
            joint,
            variances=np.array(counts) @ (grid.gains**2).T,
            index=joint.index[first],
            noise=noise.raised(np.maximum(sigma, noise.sigma)),
            lacks_sigma=joint.lacks_sigma[first],
            sizes=joint.sizes[first],
            misfit=replace(joint.misfit.take(first), white_sigma=noise.sigma),
        )
