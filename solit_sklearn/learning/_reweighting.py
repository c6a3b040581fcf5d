"""``penalty="adaptive"`` on grids and long series, by iteratively reweighted least squares.

Each value and difference of f is taken to be normal with a variance of its own, which is read from
the last estimate. The usual model suits edges and peaks of any width. Two sparse ones, for isolated
points on a smooth background and for the steps of a series, replace it only if they win decisively.
docs/method.md has the reasoning. The constants were chosen on photographs, drawn scenes and
measured data together; docs/ablation.md has what they earn.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._common import ROUNDING, TINY, Array, squared_norms
from .._linalg._numerics import draw_noise_probes
from .._linalg.iterative._tikhonov import TikhonovSolver
from .._problem._penalty import Penalty, Stencil
from .._sizes import SIZES
from ..convex._score import least_noise, noise_of
from ..linear._estimate import Estimate
from ._blurred_image import (
    error_over_noise,
    is_blurred_image,
    roughening_by_bright_points,
    unrestored,
)

# A normal field has kurtosis 3, or 2 if it is complex, and no use for weights. The differences must
# exceed that by this much.
_EXCESS_KURTOSIS = 1.0

# The model of edges takes so many rounds, each of so many steps of conjugate gradients. More of
# either only flatten f.
_EDGE_ROUNDS = 4
_EDGE_STEPS = 10
# A transform preconditions a blurred image so well that these do, for under 0.1 dB.
_FOR_BLURRED_IMAGE = 3, 6
# If bright points have made its pilot this many times as rough as the data, the weights start from
# the data instead. The points then take more rounds and steps to become sharp.
_SPOILED = 3.0
_FROM_BLURRED_IMAGE = 10, 40
# It starts from the pilot plus this share of a step of steepest descent on the residual. In
# denoising a whole step gives back the data, and none leaves the edges smoothed away.
_START = 0.5
# The factors on the weights of the values, and of the first and second differences. The second
# differences keep smooth peaks from turning into stairs.
_STRENGTHS = 2.0, 0.7, 0.2
# The values get weights only on a background near zero: if over this share has the other sign.
_DARK = 0.03
# A variance is the mean square over a window, in which each neighbour along an axis has this share.
_WINDOW = 0.22
# This share of the typical variance is added, for the detail that the estimate has smoothed away.
_FLOOR = 0.3
# A bright star must not set what is typical, so no size counts for over this many times that of the
# top tenth. So many values tell that one.
_MOST_OVER_USUAL = 10.0
_ENOUGH_VALUES = 20_000
# A pilot that cannot tell sigma gives only a bound. Sigma then starts at this share of it, since
# too much would smooth the edges away for good, and is learned in further rounds.
_FIRST_SIGMA = 0.03

# A sparse model is tried below this `_density`.
_SPARSE = 0.4
# Its solves are ill-conditioned, and need more rounds and steps.
_SPARSE_ROUNDS = 8
_SPARSE_STEPS = 40
# A variance is then a single square plus a floor. The floor starts at this share of the mean
# square, and is multiplied by this factor each round.
_FIRST_FLOOR = 0.03
_FLOOR_DECAY = 0.3
# It ends at this share of an isolated point's noise variance. Small steps add up, so it is less for
# them: with the points' floor, a long series of steps can get hundreds of times the error.
_POINT_FLOOR = 3e-3
_STEP_FLOOR = 1e-6
# With this factor on the weights, a term dies out unless it is about so many standard errors.
_SPARSE_STRENGTH = 2.0
_SIGNIFICANT = 3.0
# The background is the weighted mean over a Gaussian window of this width, in samples.
_BACKGROUND = 4.0
# About so many unknowns share it, so each may shrink it only that much less than it does itself.
_SHARED_BY = 100.0
# A smooth source also breaks into points or steps, but into about as many as the model of edges has
# degrees of freedom. True ones need under this share of those.
FAR_FEWER_DOF = 1 / 3
# The points of a smooth source also crowd together. True ones have less than this `_overlap`.
_MOST_OVERLAP = 1.5
# They also hold at least this share of the signal. Otherwise the model is just a smooth background.
_LEAST_IN_POINTS = 0.1
# What a degree of freedom is worth in the squared residual over sigma**2. Mallows' 2 is too little
# for weights that follow the noise.
_COST_PER_DOF = 4.0


class Weighted(NamedTuple):
    """A penalty for ``alpha = sigma**2``, and a rough solution under it."""

    penalty: Penalty
    coef: Array
    #: Its degrees of freedom, or the pilot's if they were not measured.
    effective_dof: float


class Reweighting:
    """The models for one target, whose unknowns lie on a grid.

    Grids have a leading axis for the real and the imaginary part, which share their weights.
    """

    def __init__(self, pilot: Estimate, solver: TikhonovSolver) -> None:
        self._pilot = pilot
        self._solver = solver
        shape = self._shape = pilot.problem.neighbor_graph.shape
        #: The pilot's, or if that was not identifiable, the one that has been learned so far.
        self.sigma = noise_of(pilot)
        self._data = pilot.problem.data[0]
        self._learns_sigma = bool(pilot.choice.noise.unidentifiable[0])
        if self._learns_sigma:
            self.sigma = max(_FIRST_SIGMA * self.sigma, least_noise(pilot))
        self._axes = [axis for axis, size in enumerate(shape) if size > 1]
        # Unknowns in margins and gaps only echo the prior, so averages weigh how well each is seen.
        energy = self._energy = np.resize(solver.gram.diagonal, shape) + TINY
        self._seen = np.minimum(energy / energy.mean(), 1).astype(np.float32)
        self._typical_energy = np.average(energy, weights=energy / energy.max())
        self._is_dark = bool(_DARK < self._mean(self._grid(pilot.coef[0]) < 0) < 1 - _DARK)
        # If the data show each value of an image, such weights would only shrink the faint ones.
        forward = pilot.problem.forward
        if forward.is_single_tap and forward.X is None and len(self._axes) > 1:
            self._is_dark = False
        self._caution = np.broadcast_to(error_over_noise(pilot, self.sigma), shape)

    @property
    def _point_variance(self) -> float:
        return float(self.sigma**2 / self._typical_energy)

    def best(self) -> Weighted | None:
        """None if the pilot is to stand: it looks like a normal field."""
        coef = self._pilot.coef[0]
        dof = float(self._pilot.effective_dof[0])
        if not self._has_heavy_tails(coef):
            return None
        effort = (
            _FOR_BLURRED_IMAGE if is_blurred_image(self._pilot) else (_EDGE_ROUNDS, _EDGE_STEPS)
        )
        if roughening_by_bright_points(self._pilot) > _SPOILED:
            coef = unrestored(self._pilot)
            effort = _FROM_BLURRED_IMAGE
        edges = Weighted(*self._iterate(self._edges, self._start(coef), *effort), dof)
        for _ in range(_EDGE_ROUNDS * self._learns_sigma):
            self._learn_sigma(edges)
            edges = Weighted(*self._iterate(self._edges, edges.coef, 1, _SPARSE_STEPS), dof)
        # The pilot's degrees of freedom are too many, but on a large grid they mostly will do.
        is_measured = len(coef) <= SIZES.cheap_solve or dof > self._pilot.problem.dof[0] / 2
        if is_measured:
            edges = edges._replace(effective_dof=self._effective_dof(edges.penalty))
        grid = self._grid(edges.coef)
        models = {self._as_points: self._density(grid)}
        if len(self._axes) == 1:
            models[self._as_steps] = self._density(np.diff(grid, axis=self._axes[0] + 1))
        model = min(models, key=models.__getitem__)
        if models[model] > _SPARSE or (sparse := model(edges.coef)) is None:
            return edges
        if not is_measured:
            edges = edges._replace(effective_dof=self._effective_dof(edges.penalty))
        return sparse if self._is_decisive(sparse, edges) else edges

    def _learn_sigma(self, fit: Weighted) -> None:
        """From the residual, and the degrees of freedom that are left in it."""
        left = max(self._pilot.problem.dof[0] - self._effective_dof(fit.penalty), 1)
        sigma = self.sigma * np.sqrt(self._chi_square(fit.coef) / left)
        self.sigma = float(np.clip(sigma, least_noise(self._pilot), noise_of(self._pilot)))

    def _is_decisive(self, sparse: Weighted, edges: Weighted) -> bool:
        """Whether it fits as well with far fewer terms, or gains more than all its terms cost."""
        gain = self._chi_square(edges.coef) - self._chi_square(sparse.coef)
        is_simpler = sparse.effective_dof < FAR_FEWER_DOF * edges.effective_dof
        return gain > _COST_PER_DOF * (sparse.effective_dof - edges.effective_dof * is_simpler)

    def _iterate(
        self, weigh: Callable[[Array], list[Stencil]], coef: Array, rounds: int, steps: int
    ) -> tuple[Penalty, Array]:
        for _ in range(rounds):
            penalty = None  # the last one need not take up memory beside the next
            self._solver.clear_cache()
            penalty = Penalty(self._shape, tuple(weigh(self._grid(coef))), is_adaptive=True)
            coef = self._run_solver(penalty, self._data, coef, steps)
        assert penalty is not None
        return penalty, coef

    def _edges(self, grid: Array) -> list[Stencil]:
        stencils = []
        floor = 0.0
        # In these units single precision has room for any square, and weights need no more digits.
        unit = self._point_variance
        precision = np.float32 if ROUNDING < unit < 1 / ROUNDING else np.float64
        # The values come last, and take the floor of the first differences.
        for order in (2, 1, 0) if self._is_dark else (2, 1):
            axes = [a for a in self._axes if self._shape[a] > order] if order else [0]
            steps = (np.diff(grid, order, axis + 1) / np.sqrt(unit) for axis in axes)
            local = [_smoothed(_squares(each.astype(np.float32))) for each in steps]
            if order and local:
                floor = _FLOOR * np.mean([self._typical(np.sqrt(each)) for each in local]) ** 2
            strength = float(_STRENGTHS[order] / len(self._axes))
            for axis, variances in zip(axes, local, strict=True):
                variances += float(max(floor, ROUNDING**2))
                weights = strength * self._caution[tuple(map(slice, variances.shape))] / variances
                stencils.append(Stencil(order, axis, np.divide(weights, unit, dtype=precision)))
        return stencils

    def _typical(self, sizes: Array) -> float:
        """Their mean, but that a few huge ones, as at a bright star, do not set it."""
        some = sizes.ravel()[:: 1 + sizes.size // _ENOUGH_VALUES]
        return self._mean(np.minimum(sizes, _MOST_OVER_USUAL * np.quantile(some, 0.9) + TINY))

    def _start(self, coef: Array) -> Array:
        matrix = self._solver.matrix
        gradient = (self._data - matrix @ coef) @ matrix
        length = squared_norms(gradient) / (squared_norms(matrix @ gradient) + TINY)
        return coef + _START * length * gradient

    def _as_points(self, coef: Array) -> Weighted | None:
        """None if the points crowd together, or hold little of the signal."""
        grid = background = self._grid(coef)
        squares = _squares(_about_median(grid))
        floor = _FIRST_FLOOR * self._mean(squares) / _FLOOR_DECAY

        def weigh(grid: Array) -> list[Stencil]:
            nonlocal background, squares, floor
            floor = max(_FLOOR_DECAY * floor, _POINT_FLOOR * self._point_variance)
            background = _weighted_mean(grid, 1 / (squares + floor))
            squares = _squares(grid - background)
            shared = _SHARED_BY * _squares(background)
            stencils = [Stencil(0, 0, _SPARSE_STRENGTH / (squares + shared + floor))]
            for axis in self._axes:  # a difference is free if either of its ends is a point
                ends = np.delete(squares, 0, axis) + np.delete(squares, -1, axis)
                stencils.append(Stencil(1, axis, 1 / (len(self._axes) * (ends + floor))))
            return stencils

        penalty, coef = self._iterate(weigh, coef, _SPARSE_ROUNDS, _SPARSE_STEPS)
        counted = squares * self._seen > _SIGNIFICANT**2 * self._point_variance
        points = (self._grid(coef) - background) * counted
        varying = squared_norms(self._solver.matrix @ _about_median(self._grid(coef)).ravel())
        is_faint = squared_norms(self._solver.matrix @ points.ravel()) < _LEAST_IN_POINTS * varying
        if is_faint or self._overlap(points) > _MOST_OVERLAP:
            return None
        return Weighted(penalty, coef, float(len(grid) * counted.sum()))

    def _as_steps(self, coef: Array) -> Weighted:
        def squares(grid: Array) -> Array:
            return _squares(np.diff(grid, axis=self._axes[0] + 1))

        floor = _FIRST_FLOOR * self._mean(squares(self._grid(coef))) / _FLOOR_DECAY

        def weigh(grid: Array) -> list[Stencil]:
            nonlocal floor
            floor = max(_FLOOR_DECAY * floor, _STEP_FLOOR * self._point_variance)
            return [Stencil(1, self._axes[0], _SPARSE_STRENGTH / (squares(grid) + floor))]

        penalty, coef = self._iterate(weigh, coef, _SPARSE_ROUNDS, _SPARSE_STEPS)
        return Weighted(penalty, coef, self._effective_dof(penalty))

    def _overlap(self, points: Array) -> float:
        """The energy of their joint image over that of their separate ones: 1 if each stands alone.

        A point that falls between samples is shared by neighbours, which count as one.
        """
        neighbourhood = np.ones((1, *(3 for _ in self._shape)))
        apart = np.sum(self._energy * abs(points * ndimage.convolve(points, neighbourhood)))
        return float(squared_norms(self._solver.matrix @ points.ravel()) / (apart + TINY))

    def _has_heavy_tails(self, coef: Array) -> bool:
        grid = self._grid(coef / abs(coef).max())
        least = 1 + 2 / len(grid) + _EXCESS_KURTOSIS
        squares = (_squares(np.diff(grid, axis=axis + 1)) for axis in self._axes)
        return any(self._mean(each**2) > least * self._mean(each) ** 2 for each in squares)

    def _density(self, grid: Array) -> float:
        """The mean size over the rms, about the median: 0.8 if normal, and near 0 if sparse."""
        sizes = np.sqrt(_squares(_about_median(grid)))
        return self._mean(sizes) / np.sqrt(self._mean(sizes**2) + TINY)

    def _effective_dof(self, penalty: Penalty) -> float:
        """Hutchinson's estimate of the trace of the hat matrix."""
        problem = self._pilot.problem
        rng = np.random.default_rng([self._solver.options.seed, 9])
        probe = draw_noise_probes(problem, rng, 1)[0]
        start = np.zeros(problem.shape[1])
        found = self._run_solver(penalty, probe, start, _SPARSE_STEPS)
        return float(probe @ (self._solver.matrix @ found))

    def _run_solver(self, penalty: Penalty, data: Array, x0: Array, max_iter: int) -> Array:
        if self._pilot.problem.complex_unknowns:
            penalty = penalty.replicate(2)
        return self._solver.iterate(penalty, self.sigma**2, data, x0, max_iter)

    def _chi_square(self, coef: Array) -> float:
        return float(squared_norms(self._data - self._solver.matrix @ coef)) / self.sigma**2

    def _grid(self, coef: Array) -> Array:
        return coef.reshape(-1, *self._shape)

    def _mean(self, values: Array) -> float:
        """Over a grid, or over its differences, which are a little fewer."""
        seen = self._seen[tuple(map(slice, values.shape[-len(self._shape) :]))]
        return float(np.mean(values * seen) / seen.mean())


def _squares(grid: Array) -> Array:
    """The mean over the real and the imaginary part, which no common phase changes."""
    return grid[0] ** 2 if len(grid) == 1 else np.mean(grid**2, axis=0)


def _smoothed(values: Array) -> Array:
    """The mean with the nearest neighbours. SciPy's filters take five times as long."""
    for axis in range(values.ndim):
        flow = np.diff(values, axis=axis)
        flow *= _WINDOW
        before = [slice(None)] * axis
        values[*before, :-1] += flow
        values[*before, 1:] -= flow
    return values


def _about_median(grid: Array) -> Array:
    return grid - np.median(grid, axis=tuple(range(1, grid.ndim)), keepdims=True)


def _weighted_mean(grid: Array, weights: Array) -> Array:
    """Around each unknown."""
    total = ndimage.gaussian_filter(weights, _BACKGROUND)
    return np.array([ndimage.gaussian_filter(part * weights, _BACKGROUND) / total for part in grid])
