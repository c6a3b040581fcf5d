"""Alpha under bounds (not in the paper; docs/method.md has the reasoning).

The constraint removes noise by itself, so the best alpha is smaller than the linear problem's: the
fewer unknowns are left off the bounds, the smaller. The refined rule lowers alpha accordingly.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from .._common import TINY, Array, squared_norms
from .._linalg._base import NOISE_FREE, SOLVER_ACCURACY, Status
from .._linalg.convex._bounded import BoundedLeastSquares
from .._problem._bounds import Bounds
from .._problem._linear_problem import LinearProblem
from ..linear._choice import Choice
from ..linear._convergence import increase_alpha_until_converged, may_increase_alpha
from ..linear._estimate import Conflict, Estimate, Proposal
from ..linear._model import Step
from ._baseline import can_trade_baseline, raise_baselines

# Alpha falls as this power of the support's share of the unknowns. Higher powers gain a little on
# narrow peaks, and make more false ones in relaxation spectra.
_POWER = 0.5
# An estimate consists of spikes if its differences hold this share of its energy, as those of peaks
# narrower than a sample do.
_SPIKE_ROUGHNESS = 0.6
# Spikes need no regularization but the constraint, and get this share of the linear alpha. Without
# that, true spikes can silently get over ten times the error (docs/ablation.md).
_VANISHING = 1e-5
# Whether a conflict remains at that alpha shows within so many steps of an iterative solve.
_TRIAL_STEPS = 300
# If the model is right, the constraint adds at most a chi-square to the squared residual. Beyond
# its quantile at this tail probability, the constraint conflicts with the data.
_CONFLICT_PROBABILITY = 1e-6


def within_bounds(free: Estimate) -> Estimate:
    """A rough estimate within the bounds, at the `free` one's alpha."""
    bounds = free.params.shifted_bounds
    assert bounds is not None
    solver = BoundedLeastSquares.from_problem(free.problem, bounds, free.request)
    coef = free.coef.copy()
    conflicts = np.zeros(len(coef), dtype=bool)
    for target in np.flatnonzero(_is_bound(free)).tolist():
        alpha = free.choice.alpha[target]
        coef[target] = solver.solve_approximately(target, alpha, free.coef[target])
        test = _ResidualTest(free, target, bounds.compute_inactive_mask(coef[target]))
        # The penalty may be to blame rather than the constraint, so it is tested without one too.
        conflicts[target] = test.rise(coef[target]) and test.rise(
            solver.solve_approximately(target, _VANISHING * alpha, coef[target], _TRIAL_STEPS)
        )
    conflict = Conflict(np.zeros(len(coef)), conflicts)
    return _moved(replace(free, free=free, conflict=conflict, bounded=solver), free.choice, coef)


def lower_alpha(start: Estimate) -> Proposal | None:
    """For the targets that `within_bounds` has changed. None if no alpha is to be lowered."""
    params = start.params
    choice = start.choice
    solver = start.bounded
    assert solver is not None
    coef = start.coef.copy()
    index = choice.index.copy()
    movable = _movable(start)

    def move(wanted: Array) -> None:
        """To the candidate nearest each target's `wanted` alpha, if that is a smaller one."""
        targets = movable
        if params.shares_alpha:
            targets = np.arange(len(index))
            wanted = np.full(len(index), np.quantile(wanted, 0.5, method="higher"))
        nearest = abs(np.log(choice.alphas / wanted[:, None])).argmin(axis=1)
        nearest = np.minimum(nearest, choice.sizes[targets] - 1)
        for target, place in zip(targets, nearest, strict=True):
            if place > index[target]:
                index[target] = place
                coef[target] = solver.solve_approximately(
                    target, choice.alphas[place], coef[target]
                )

    if params.is_refined and len(choice.alphas) > 1 and len(movable):
        shares = np.mean(solver.bounds.compute_inactive_mask(coef[movable]), axis=1)
        move(choice.alpha[movable] * np.where(shares > 0, shares, 1) ** _POWER)
        are_spikes = [_are_spikes(start.problem, solver.bounds, coef[each]) for each in movable]
        move(choice.alpha[movable] * np.where(are_spikes, _VANISHING, 1))
    if (index == choice.index).all():
        return None
    return Proposal(Step.LOWER_ALPHA, _moved(start, replace(choice, index=index), coef))


def polish(rough: Estimate) -> Estimate:
    """The accurate estimate within the bounds, and how far they have raised the residual."""
    free = rough.free
    solver = rough.bounded
    assert free is not None
    assert solver is not None
    assert rough.conflict is not None
    choice = rough.choice
    coef = rough.coef.copy()
    is_bound = _is_bound(free)
    rises = np.zeros(len(coef))
    for target in np.flatnonzero(is_bound).tolist():
        test = _ResidualTest(free, target, solver.bounds.compute_inactive_mask(coef[target]))
        rises[target] = test.rise(coef[target])
    if rough.params.is_refined and can_trade_baseline(rough.params, rough.problem):
        solver = raise_baselines(rough.problem, solver, choice, coef, _movable(rough))
    conflict = rough.conflict._replace(rise=rises)
    start = replace(rough, conflict=conflict, bounded=solver)

    def solve(factor: float) -> Estimate:
        clipped = choice.clip_alpha(factor * choice.alpha.min())
        solved = coef.copy()
        statuses = [Status.CONVERGED if is_bound.all() else free.status]
        for target in np.flatnonzero(is_bound | (clipped.index != free.choice.index)).tolist():
            alpha = clipped.alpha[target]
            # The active-set method has already found the exact solution at the first alpha.
            if factor > 1 or solver.is_iterative(alpha):
                solved[target], status = solver.solve(target, alpha, coef[target])
                statuses.append(status)
        return replace(_moved(start, clipped, solved), status=max(statuses))

    may_increase = may_increase_alpha(rough.params, rough.model) and len(choice.alphas) > 1
    return increase_alpha_until_converged(solve, may_increase)[1]


def positivity_may_help(free: Estimate) -> Array:
    """The targets that break a lower bound of 0, and whose spikes may have passed for errors."""
    if not free.params.has_lower_bound_zero:
        return np.full(len(free.coef), False)
    misfit = free.choice.misfit
    has_errors = misfit.taken | misfit.reported
    if unpenalized := free.model.unpenalized:
        has_errors |= unpenalized.minima.likelier
    return has_errors & (free.coef < 0).any(axis=1)


def _is_bound(free: Estimate) -> Array:
    """Which targets the bounds change."""
    bounds = free.params.shifted_bounds
    assert bounds is not None
    return (bounds.clip(free.coef) != free.coef).any(axis=1)


def _movable(bounded: Estimate) -> Array:
    """The targets whose alpha may fall. That would squeeze a conflict into false spikes."""
    assert bounded.free is not None
    assert bounded.conflict is not None
    return np.flatnonzero(_is_bound(bounded.free) & ~bounded.conflict.is_inherent)


def _moved(bounded: Estimate, choice: Choice, coef: Array) -> Estimate:
    """With this choice and these coefficients, and their degrees of freedom."""
    free = bounded.free
    assert free is not None
    assert bounded.bounded is not None
    dof = free.effective_dof - free.penalized_dof + free.spectrum.effective_dof(choice.alpha)
    dof = np.minimum(dof, bounded.bounded.bounds.compute_inactive_mask(coef).sum(axis=1))
    return replace(bounded, choice=choice, coef=coef, effective_dof=dof)


def _are_spikes(problem: LinearProblem, bounds: Bounds, coef: Array) -> bool:
    """Whether the peaks of an estimate are as narrow as its grid allows."""
    if not np.isfinite(bounds.lower).all():
        return False
    shape = problem.forward.input_shape
    coef = coef - bounds.lower
    on_grid = coef.reshape(shape)
    steps = [np.sum(np.diff(on_grid, axis=a) ** 2) for a, size in enumerate(shape) if size > 1]
    is_rough = min(steps, default=0) > _SPIKE_ROUGHNESS * (coef @ coef)
    # A table's coefficients have no order, so they always look like spikes.
    return is_rough and problem.neighbor_graph.is_ordered and problem.neighbor_graph.is_grid


class _ResidualTest:
    """Whether a bounded estimate fits one target worse than the `linear` one, beyond chance."""

    def __init__(self, linear: Estimate, target: int, is_loose: Array) -> None:
        """`is_loose` tells which unknowns are off their bounds."""
        self._matrix = linear.problem.matrix
        self._data = linear.problem.data[target]
        self._linear_residual = self._data - self._matrix @ linear.coef[target]
        sigma = linear.choice.noise.sigma[target]
        self._variance = max(sigma**2, SOLVER_ACCURACY**2 * np.mean(self._data**2))
        # Of a component's noise, a filter factor F takes F * (2 - F) out of the residual. Bounds
        # give back up to all of that, as far as they hold the unknowns.
        nodes = linear.spectrum.nodes
        factors = nodes / (nodes + linear.choice.alpha[target])
        dof = factors * (1 + (1 - np.mean(is_loose)) * (1 - factors)) @ linear.spectrum.counts
        self._limit = special.chdtri(1 + dof, _CONFLICT_PROBABILITY)

    def rise(self, coef: Array) -> float:
        """The factor by which the residual has grown, if chance cannot explain that; else 0."""
        free = self._linear_residual
        bound = self._data - self._matrix @ coef
        # The noise that counts is that of the samples where the two fits differ.
        local = np.average(free**2, weights=(bound - free) ** 2 + TINY)
        before = squared_norms(free)
        after = squared_norms(bound)
        if after - before <= self._limit * max(local, self._variance):
            return 0.0
        # Any grid conflicts a little with data that have no noise.
        return float(np.sqrt(after / max(before, NOISE_FREE**2 * squared_norms(self._data))))
