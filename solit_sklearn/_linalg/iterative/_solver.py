"""Alternate between solving the real problem, and selecting alpha on its diagonal approximation."""

from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy import ndimage

from ..._common import Array
from ..._problem._linear_problem import LinearProblem
from ..._sizes import SIZES
from ...operators import Convolution
from ...operators._convolution import kernel_of
from .._base import (
    MAX_PILOT_ITER,
    Refinement,
    SolverOptions,
    SpectralDecomposition,
    Status,
    update_pilot_alphas,
)
from .._numerics import draw_noise_probes
from .._progress import Progress
from .._standard_form import NullSpaceFit
from ..transform._bases import is_diagonalizable
from ._approximation import DiagonalApproximation, HatTraces
from ._convolution import ConvolutionApproximation
from ._padded import solve_on_padded_domain
from ._periodogram import decompose_by_periodogram
from ._probing import ProbedApproximation
from ._solution import IterativeSolution
from ._tikhonov import EXACT_TOLERANCE, PILOT_TOLERANCE, RESULT_TOLERANCE, Iterate, TikhonovSolver

# The pilot's alpha decreases by at most this factor per iteration, and the path ends this far below
# the selected alpha. CG removes errors in the margins and gaps only slowly at a small alpha, so
# each solve needs a warm start that has none.
_MAX_ALPHA_DECREASE = 100.0
# The first pilot amplifies the errors of the initial imputation by at most this factor.
_MAX_INITIAL_AMPLIFICATION = 300.0
# If the estimate amplifies errors by more than this, a small preconditioned gradient no longer
# implies a small error next to the edges, and only `EXACT_TOLERANCE` does.
_MAX_AMPLIFICATION = 2000.0
# Only the penalty determines the unknowns in margins and gaps. Below this fraction of ``A.T @ A``,
# it is lost in the rounding errors of the normal equations.
_MIN_RELATIVE_PENALTY = 1e-11
# The tolerance of an estimate that only initializes another; see `_tikhonov.py`.
_START_TOLERANCE = 0.3
# If a kernel's standard deviation is over this fraction of an axis, the edges dominate.
_MAX_RELATIVE_KERNEL_WIDTH = 0.1
# The limit for stacks, which are often shallow. The other solvers take over three times as long on
# one of 12 x 28 x 28.
_MAX_RELATIVE_KERNEL_WIDTH_3D = 0.35
# The solution on the padded domain is accepted as the result only with at least this many degrees
# of freedom per pixel, and kernel taps per axis. With fewer, the error was 56% and 22% larger.
_MIN_PADDED_DOF_FRACTION = 0.01
_MIN_PADDED_TAPS = 6
# A smaller image without a blur is left to the other solvers. Its sigma rests on the curvature of a
# short spectrum, where the approximation made the error up to 18 times larger.
_MIN_DENOISING_PIXELS = 2000


def is_cg_applicable(problem: LinearProblem, options: SolverOptions) -> bool:
    """Return whether a harmonic basis approximately diagonalizes the operator and the penalty."""
    penalty = problem.penalty
    if penalty is None:
        return _is_local_convolution(problem, options)
    if problem.storage == "dense" or not penalty.stencils:
        return False
    if problem.n_real_components == 1:
        return penalty.is_uniform or len(penalty.shape) == 1
    is_image = problem.complex_unknowns and len(penalty.shape) > 2
    has_full_rank = penalty.is_uniform and penalty.identity_weight > 0
    return is_image and has_full_rank and options.prefers_iterative(problem)


def build_diagonal_approximation(
    problem: LinearProblem, options: SolverOptions
) -> DiagonalApproximation:
    """Return the approximation of a convolution, or of any operator under a difference penalty."""
    penalty = problem.penalty
    is_convolution = _is_local_convolution(problem, options)
    if penalty is None or (is_convolution and penalty.shape == problem.forward.input_shape):
        return ConvolutionApproximation(problem)
    return ProbedApproximation(problem, penalty.shape, options.seed)


def decompose_by_cg(problem: LinearProblem, options: SolverOptions) -> Refinement:
    """Yield spectra of data that are imputed from a pilot estimate near the last selected alpha.

    The iteration ends early if the diagonal approximation turns out to be inadequate.
    """
    if options.approximate:
        yield decompose_by_periodogram(problem)
        return
    null_space = np.empty((0, problem.shape[1]))
    if problem.penalty is not None:
        null_space = problem.penalty.compute_null_space()
    null_fit = NullSpaceFit.from_null_space(problem.matrix, null_space)
    data = np.array(null_fit.project_out(problem.data))
    approximation = build_diagonal_approximation(problem, options)
    solver = _PilotSolver(approximation, options)
    imputed = np.array([approximation.impute_initial_data(row) for row in data])
    spectrum = approximation.compute_spectrum(imputed)
    is_small_image = len(approximation.shape) > 1 and problem.shape[1] < _MIN_DENOISING_PIXELS
    if is_small_image and spectrum.hardly_smooths:
        return
    solution = IterativeSolution(
        solver.tikhonov,
        problem.penalty,
        solver.solve_result,
        data,
        null_fit.compute_coef(problem.data),
        starts=(),
        start_alphas=np.empty(0),
    )
    decomposition = SpectralDecomposition(
        "cg",
        spectrum,
        solution,
        min_accurate_alpha=np.inf,
        min_solvable_alpha=solver.min_solvable_alpha,
        min_path_ratio=1 / _MAX_ALPHA_DECREASE,
        solve_tikhonov=partial(_solve_tikhonov, solver, null_fit),
    )
    alphas = yield decomposition

    pilot_alphas = np.maximum(alphas, solver.min_initial_alpha)
    pilots = list(map(solver.initialize, imputed, pilot_alphas, strict=True))
    with Progress("Choosing alpha", options.verbose) as bar:
        for n_pilot_iter in range(1, MAX_PILOT_ITER + 1):
            median_alpha = float(np.median(pilot_alphas))
            estimate_traces = partial(solver.estimate_traces, median_alpha, bar)
            if not approximation.calibrate(median_alpha, estimate_traces):
                return
            for target, alpha in enumerate(pilot_alphas):
                pilots[target] = solver.solve_pilot(alpha, data[target], pilots[target], bar)
                imputed[target] = solver.impute_data(data[target], pilots[target])
            is_last = n_pilot_iter == MAX_PILOT_ITER
            is_accurate = approximation.is_accurate or options.has_alpha
            is_final = is_last and not approximation.requires_fixed_point
            decomposition = replace(
                decomposition,
                spectrum=approximation.compute_spectrum(imputed),
                solution=replace(solution, starts=tuple(pilots), start_alphas=pilot_alphas),
                min_accurate_alpha=0.0 if is_accurate else np.inf,
                n_iter=max(pilot.n_iter for pilot in pilots),
                pilot_alphas=None if is_final else pilot_alphas,
            )
            alphas = yield decomposition
            if decomposition.is_accurate_at(alphas, np.inf):
                return  # It was rejected for a reason that another pilot cannot change.
            pilot_alphas = update_pilot_alphas(pilot_alphas, alphas, _MAX_ALPHA_DECREASE)


class _PilotSolver:
    """Solves under the problem's own penalty, with tolerances from the diagonal approximation."""

    def __init__(self, approximation: DiagonalApproximation, options: SolverOptions) -> None:
        problem = approximation.problem
        self.approximation = approximation
        self.tikhonov = TikhonovSolver(problem, options, approximation)
        self._options = options
        self._penalty = problem.penalty_or_identity
        self._is_banded = self.tikhonov.gram.is_banded(self._penalty)
        self._probe_coef = np.zeros(problem.shape[1])
        #: The approximation, if the solves run on its padded domain.
        self._padded: ConvolutionApproximation | None = None
        if isinstance(approximation, ConvolutionApproximation):
            operator = approximation.operator
            is_image = len(operator.input_shape) > 1 and operator.psf.size > 1
            is_pointwise = not (problem.whitening.intercept or problem.whitening.is_correlated)
            if is_image and is_pointwise and operator.boundary == "unknown":
                self._padded = approximation
        max_gain = approximation.density * approximation.gain.max()
        min_alpha = _MIN_RELATIVE_PENALTY * max_gain / approximation.penalty_symbol.mean()
        limits = [0.0, 0.0]
        if not self._is_banded:  # A banded Cholesky factor is accurate at the edges.
            amplifications = _MAX_INITIAL_AMPLIFICATION, _MAX_AMPLIFICATION
            limits = approximation.compute_stable_alphas(amplifications)
        #: The smallest alphas for a solve without and with a warm start.
        self.min_initial_alpha, self.min_solvable_alpha = (max(x, min_alpha) for x in limits)

    def initialize(self, imputed: Array, alpha: float) -> Iterate:
        """Return the first iterate, given the initial imputed data."""
        approximation = self.approximation
        if isinstance(approximation, ProbedApproximation):  # Its edges are too inaccurate.
            return Iterate(np.zeros(approximation.problem.shape[1]))
        modes = approximation.solve(imputed, alpha)
        if self._padded:
            return Iterate(np.empty(0), modes=modes)
        return Iterate(approximation.inverse_transform(modes))

    def solve_pilot(self, alpha: float, data: Array, start: Iterate, bar: Progress) -> Iterate:
        """Solve accurately enough to impute the missing data."""
        solve = self._solve_padded if self._padded else self._solve_real
        pilot = solve(alpha, data, start, PILOT_TOLERANCE, bar)
        return replace(pilot, n_iter=start.n_iter + pilot.n_iter)

    def impute_data(self, data: Array, pilot: Iterate) -> Array:
        if self._padded and pilot.modes is not None:
            return self._padded.impute_from_modes(data, pilot.modes)
        return self.approximation.impute_data(pilot.coef, pilot.residual)

    def estimate_traces(self, alpha: float, bar: Progress) -> HatTraces:
        """Apply Hutchinson's estimator to the real problem."""
        rng = np.random.default_rng([self._options.seed, 3])
        probe = draw_noise_probes(self.approximation.problem, rng, 1)[0]
        result = self._solve_real(alpha, probe, Iterate(self._probe_coef), PILOT_TOLERANCE, bar)
        self._probe_coef = result.coef
        residual = result.residual
        return HatTraces(float(probe @ (probe - residual)), float(residual @ residual))

    def solve_result(self, alpha: float, data: Array, start: Iterate, bar: Progress) -> Iterate:
        """Solve to the accuracy of a result."""
        if self._options.is_start:
            return self.solve(alpha, data, start, _START_TOLERANCE, bar)
        if alpha < self.min_solvable_alpha:
            return self.solve(alpha, data, start, EXACT_TOLERANCE, bar)
        result = self.solve(alpha, data, start, RESULT_TOLERANCE, bar)
        if len(result.coef) > SIZES.cheap_solve:
            return result
        return self.tikhonov.improve(self._penalty, alpha, data, result, bar)

    def solve(
        self, alpha: float, data: Array, start: Iterate, tolerance: float, bar: Progress
    ) -> Iterate:
        """Solve on the padded domain if there is one, and then on the real one if they differ."""
        if padded := self._padded:
            start = self._solve_padded(alpha, data, start, max(tolerance, RESULT_TOLERANCE), bar)
            start = replace(start, coef=padded.inverse_transform(np.array(start.modes)))
            # The two differ only in pixels that are barely observed if the margin is wide and f is
            # sharp. Solving again would nearly double the time.
            is_wide = min(padded.operator.psf.shape) >= _MIN_PADDED_TAPS
            is_sharp = padded.compute_dof_fraction(alpha) > _MIN_PADDED_DOF_FRACTION
            is_loose = tolerance * self._gap_factor >= RESULT_TOLERANCE
            if (is_wide and is_sharp and is_loose) or start.status is not Status.CONVERGED:
                return start
        return self._solve_real(alpha, data, start, tolerance, bar)

    def _solve_padded(
        self, alpha: float, data: Array, start: Iterate, tolerance: float, bar: Progress
    ) -> Iterate:
        circulant = cast("ConvolutionApproximation", self._padded)
        tolerance *= np.sqrt(circulant.compute_dof_fraction(alpha))
        modes = cast("Array", start.modes)
        max_iter = self._options.max_iter
        return solve_on_padded_domain(circulant, alpha, data, modes, tolerance, max_iter, bar)

    def _solve_real(
        self, alpha: float, data: Array, start: Iterate, tolerance: float, bar: Progress
    ) -> Iterate:
        # The estimate contains only this fraction of the noise's squared norm.
        tolerance *= np.sqrt(self.approximation.compute_dof_fraction(alpha))
        if not self._is_banded:
            tolerance *= self._gap_factor
        result = self.tikhonov.solve(self._penalty, alpha, data, start.coef, tolerance, bar)
        return replace(result, modes=start.modes)

    @cached_property
    def _gap_factor(self) -> float:
        """The factor by which a transform preconditioner may understate the error in a gap.

        There only the penalty constrains f, the more weakly the wider the gap and the higher the
        order.
        """
        problem = self.approximation.problem
        if not problem.is_penalized or problem.sample_mask.all() or problem.n_real_components > 1:
            return 1.0
        is_missing = ~problem.sample_mask.reshape(problem.sample_shape)
        radius = float(ndimage.distance_transform_cdt(is_missing).max())
        return max(radius**-self._penalty.order, EXACT_TOLERANCE / RESULT_TOLERANCE)


def _solve_tikhonov(
    solver: _PilotSolver, null_fit: NullSpaceFit, data: Array, alpha: float
) -> Array:
    """Implement `SpectralDecomposition.solve_tikhonov`."""
    coef = null_fit.compute_coef(data)
    bar = Progress("", verbose=False)
    initial_alpha = max(alpha, solver.min_initial_alpha)
    for target_coef, row in zip(coef, null_fit.project_out(data), strict=True):
        start = solver.initialize(solver.approximation.impute_initial_data(row), initial_alpha)
        target_coef += solver.solve(alpha, row, start, PILOT_TOLERANCE, bar).coef
    solver.tikhonov.clear_cache()
    return coef


def _is_local_convolution(problem: LinearProblem, options: SolverOptions) -> bool:
    """Return whether the operator is a convolution whose edges affect a small part of f."""
    operator = problem.forward.operator
    is_real = problem.n_real_components == 1
    if not (isinstance(operator, Convolution) and problem.forward.X is None and is_real):
        return False
    is_stack = options.prefers_iterative(problem) and operator.psf.ndim > 2
    max_width = _MAX_RELATIVE_KERNEL_WIDTH_3D if is_stack else _MAX_RELATIVE_KERNEL_WIDTH
    is_narrow = kernel_of(operator).spread() <= max_width * np.array(operator.output_shape)
    return bool(operator.psf.any() and (is_narrow.all() or is_diagonalizable(operator)))
