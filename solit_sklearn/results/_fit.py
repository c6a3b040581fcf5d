"""A finished fit: what it was fitted with, what it found, and what follows from that on demand."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._cache import Cache
from .._common import Array, Matrix, warn
from .._linalg._base import Status, UnavailableError
from .._linalg._solvers import decompose_at
from .._linalg.convex._bounded import BoundedLeastSquares
from .._linalg.iterative._solution import IterativeSolution
from .._linalg.iterative._tikhonov import TikhonovSolver
from .._memory import check_memory_for
from .._problem._checks import check_operator
from .._problem._column_similarity import infer_neighbor_graph
from .._problem._definition import Samples
from .._problem._forward import ForwardMap
from .._problem._linear_problem import LinearProblem
from .._problem._penalty import Penalty
from .._problem._penalty_structure import bind_penalty
from .._problem._problem_type import ProblemType
from .._spectrum import NoiseShape, Spectrum
from ..convex._search import convex_path
from ..diagnosis._observed import Observed
from ..exceptions import NoiseLevelWarning
from ..fitting._params import check_params
from ..linear._convergence import build_convergence_warning
from ..linear._estimate import Estimate
from ..linear._fit import build_problem
from ..linear._model import Model, Step
from ..linear._params import Params
from ..noise._check import ResidualCheck
from ..noise._learned import LearnedNoise
from ..noise._level import usable_sigma
from ..noise_models._base import Reweighted
from ..priors._factorized import Factorized
from ..priors._posterior import Posterior
from ..selection._rules import Solit
from ..selection._selector import SELECTOR_PARAMS, Selector
from ._intervals import around, for_intervals, posterior_of, quantiles, reach, real_weights
from ._layout import Layout
from ._readout import Readout
from ._selected import Selected, row_norms

# A factorization that is made again must reproduce the size of the coefficients this closely.
_REPRODUCED = 2e-3
# The paper's rule leaves some signal in the residuals, down to an alpha this many times smaller.
_OVERSMOOTHED = 10.0


@dataclass(frozen=True, eq=False)
class Fit:
    """Estimators and plots ask this, and it asks no estimator. Results have an axis of targets.

    A fit that was loaded from a pickle may lack `readout`. It then factorizes again if it has its
    `samples`, and otherwise falls back on the results in `stored_std` and `stored_thresholds`.
    """

    #: The estimator's parameters at the time of the fit.
    given: Mapping[str, Any]
    layout: Layout
    spectrum: Spectrum
    selected: Selected
    solver: str
    #: Kept only if there was no X, since the operator is at hand in any case.
    samples: Samples | None
    #: What a penalty that was given by name came to; for "l1" and "tv", the pilot's.
    chosen_penalty: Penalty | None = None
    readout: Readout | None = None
    stored_std: Array | None = None
    stored_thresholds: Array | None = None
    cache: Cache = field(default_factory=Cache)
    #: A copy of X, and the samples, if intervals need them. They are never pickled.
    inputs: tuple[Matrix, Samples] | None = None
    #: What ``noise="auto"`` found; its outliers are of shape (n_targets, n_samples).
    learned_noise: LearnedNoise | None = None
    #: For a penalty that was given as a list.
    block_weights: Array | None = None
    #: The messages of the warnings that the fit gave.
    warnings: tuple[str, ...] = ()
    #: What was learned, but has not passed the check against the fit without it; and why.
    set_aside: tuple[str, ...] = ()
    #: Whether a regression assumes white noise because a detected noise model was rejected.
    ignores_noise: bool = False
    #: If there was an X, what is needed to check the residuals. A pickle holds only the outcome.
    observed_with_x: Observed | None = None
    stored_checks: list[ResidualCheck] | None = None

    @classmethod
    def of(cls, estimate: Estimate, layout: Layout, keep: Callable[[Matrix], Matrix]) -> Self:
        """It holds none of the problem's large arrays, but for a copy of X that `keep` may make."""
        params, model, problem = estimate.params, estimate.model, estimate.problem
        forward = problem.definition.forward
        samples = problem.samples
        coef, intercept, _ = estimate.in_users_terms()
        observed = readout = None
        if not forward.is_lazy:
            samples = replace(samples, y=samples.y.copy())
            if forward.X is not None:
                fitted = _predictions(forward, coef, intercept)
                observed = Observed(
                    samples, fitted, layout.data_shape, problem.definition.covariance, problem.cache
                )
        if not params.is_nonquadratic:
            solution, shapes = estimate.decomposition.solution, estimate.choice.noise.shapes
            readout = Readout(solution, problem.get_inverse_transform(), shapes, estimate.bounded)
        needs_x = forward.X is not None and not (readout and readout.solution.has_projection)
        return cls(
            given=params.given,
            layout=layout,
            spectrum=estimate.spectrum,
            selected=Selected.of(estimate, coef),
            solver=estimate.decomposition.name,
            samples=samples if forward.X is None else None,
            chosen_penalty=model.penalty if params.penalty_name else None,
            readout=readout,
            cache=problem.cache,
            inputs=(keep(forward.X), samples) if needs_x else None,
            learned_noise=model.noise.found,
            block_weights=model.block_weights,
            set_aside=tuple(rejection.message for rejection in model.set_aside),
            ignores_noise=_is_noise_model_rejected(model)
            and problem.type is not ProblemType.INVERSE_PROBLEM,
            observed_with_x=observed,
        )

    @cached_property
    def operator(self) -> Matrix | None:
        return check_operator(self.given["operator"])

    @cached_property
    def _checked(self) -> tuple[Params, Model]:
        return check_params(self.given)

    @cached_property
    def params(self) -> Params:
        params = self._checked[0].on(self.layout.grid)
        return params.for_candidates(self.selected.alpha[:1]) if self.is_adapted else params

    @cached_property
    def model(self) -> Model:
        """With what the fit has learned."""
        params, model = self._checked
        if self.block_weights is not None:
            model = model.with_blocks(params.blocks, self.block_weights)
        if params.penalty_name:
            model = model.with_penalty(self.chosen_penalty)
        if self.selected.is_whitened:
            assert isinstance(model.noise, Reweighted)
            model = model.with_noise(model.noise.whitened(self.selected.sigma))
        return model

    @property
    def is_adapted(self) -> bool:
        """Whether ``penalty="adaptive"`` has learned weights, which come with their alpha."""
        return self.chosen_penalty is not None and self.chosen_penalty.is_adaptive

    def of_target(self, target: int) -> tuple[Fit, int]:
        """The fit that holds a target, and its place there."""
        return self, target

    def check_quadratic(self, purpose: str) -> None:
        if self.params.is_nonquadratic:
            raise UnavailableError(
                f"{purpose} needs a quadratic penalty, and cannot be used with "
                f"penalty={self.params.penalty_name!r}. Use penalty='adaptive'."
            )

    @property
    def penalty(self) -> Matrix | None:
        if (penalty := self._penalty) is None:
            return None
        return sparse.csr_array(penalty.matrix) if penalty.is_adaptive else penalty.matrix

    @property
    def _penalty(self) -> Penalty | None:
        return bind_penalty(self.model.penalty, self.layout.input_shape, self.operator)

    @property
    def is_heteroscedastic(self) -> bool:
        return self.model.noise.is_heteroscedastic

    @property
    def effective_dof(self) -> Array:
        dof = self.selected.effective_dof
        return np.full(len(self.selected.alpha), np.nan) if dof is None else dof

    def observed(self, coef: Array, intercept: Array) -> Observed | None:
        """None if the samples are not at hand. Without an X, nothing is predicted until now."""
        if self.samples is None:
            return self.observed_with_x
        fitted = _predictions(ForwardMap(None, self.operator), coef, intercept)
        covariance = self.model.noise.covariance
        return Observed(self.samples, fitted, self.layout.data_shape, covariance, self.cache)

    def checks(
        self, coef: Array, intercept: Array, most: int | None = None
    ) -> list[ResidualCheck] | None:
        """What the residuals of the first `most` targets show."""
        if (observed := self.observed(coef[:most], intercept[:most])) is None:
            return self.stored_checks and self.stored_checks[:most]
        selected = self.selected
        model = self.model.noise
        dof = (
            self.spectrum.effective_dof(selected.alpha)
            if selected.effective_dof is None
            else self.effective_dof
        )
        resolved: Any = dof if selected.is_instrument else [None] * len(dof)
        if selected.is_instrument and isinstance(self.params.selector.rule, Solit):
            resolved = np.maximum(dof, self.spectrum.effective_dof(selected.alpha / _OVERSMOOTHED))
        checks = [
            observed.check(target, model, sigma, dof[target], resolved[target])
            for target, sigma in enumerate(selected.sigma[:most])
        ]
        if selected.is_instrument or self.spectrum.residual_dof.any():
            return checks
        # A wide X shrinks each sample, so the residuals are proportional to the fitted values.
        return [check.without("value") for check in checks]

    def path(self, coef: Array) -> Array:
        """The estimates at all candidates, (n_targets, M, n_unknowns); `coef` is the chosen."""
        return self.params.restored(self._path(self._less_reference(coef)))

    def _less_reference(self, coef: Array) -> Array:
        return coef if self.params.reference is None else coef - self.params.reference

    def _path(self, coef: Array) -> Array:
        selected = self.selected
        alphas = np.tile(selected.alphas, (len(selected.alpha), 1))
        work = 4.0 * alphas.size * np.prod(self.layout.input_shape)
        check_memory_for(work, "path()", "Fit with fewer candidates=.")
        index = (alphas == selected.alpha[:, None]).argmax(axis=1)
        if self.params.is_nonquadratic:
            path, status = convex_path(*self._posed("path()"), selected.alphas, index[0], coef[0])
        elif self.params.bounds:
            solver = self._bounded(self._any_readout("path()"))
            path, status = solver.solve_path(selected.alphas, index, coef)
        else:
            path, status = self._any_readout("path()").solve(selected.filter, alphas)
        if status is not Status.CONVERGED:
            max_iter = self.params.solving.max_iter
            warn(build_convergence_warning(status, "the end of path()", alphas.min(), max_iter))
        return path

    def interval(
        self, coef: Array, level: float, targets: Array, weights: Array | None = None
    ) -> Array:
        """For some `targets`, the ends of intervals that enclose `coef`, or ``weights @ coef``.

        The result has shape (2, len(targets), n_unknowns or len(weights)).
        """
        self._warn_if_sigma_is_lacking()
        params = self.params
        estimate = self._less_reference(coef[targets])
        origin = coef[targets] - estimate
        rows = None
        if weights is not None:
            estimate = estimate @ weights.T
            origin = origin @ weights.T
            rows = real_weights(weights, np.iscomplexobj(coef))
        if len(self.spectrum.nodes) == 0 and self.penalty is None:  # the data say nothing
            size = estimate.shape[1] * (1 + np.iscomplexobj(estimate))
            found = np.multiply.outer([-np.inf, np.inf], np.ones((len(targets), size)))
        else:
            is_bound = self.selected.sigma_is_taken_for_zero
            sigma = usable_sigma(self.spectrum, self.selected.sigma, is_bound)
            posterior = self._posterior(sigma)
            found = quantiles(
                posterior, sigma, is_bound, targets, level, rows, params.shifted_bounds
            )
        found = around(found, estimate, bool(params.bounds or params.promotes_sparsity)) + origin
        if params.bounds is None or np.iscomplexobj(found):
            return found
        return reach(params.bounds, weights).clip(found)

    def std(self, forward: ForwardMap | None = None) -> Array:
        """The noise carried into the coefficients, or into the predictions of `forward`."""
        if forward is not None and self.selected.squared_bias is not None:
            # With the bias, the prediction error is cross-validation's, whatever sigma is.
            return np.sqrt(self._std(forward) ** 2 + self.selected.squared_bias[:, None])
        self._warn_if_sigma_is_lacking()
        return self.coef_std if forward is None else self._std(forward)

    @cached_property
    def coef_std(self) -> Array:
        return self._std(None) if self.stored_std is None else self.stored_std

    @cached_property
    def thresholds(self) -> Array:
        """eta, of shape (n_targets, M, M)."""
        self.check_quadratic("thresholds_")
        if self.stored_thresholds is not None:
            return self.stored_thresholds
        spectra = [self.spectrum]
        if self.is_heteroscedastic:
            spectra = [self.spectrum.shaped(*pair) for pair in enumerate(self.noise_shapes())]
        selector = self.solit_on(self.selected.alphas)
        tables = [selector.thresholds(spectrum, self.cache) for spectrum in spectra]
        return self.selected.sigma[:, None, None] * np.array(tables)

    @cached_property
    def distances(self) -> Array:
        """The distances between estimates, of shape (n_targets, M, M), above the diagonal."""
        self.check_quadratic("distances_")
        return self.solit_on(self.selected.alphas).distances(self.spectrum, self.cache)

    def solit_on(self, candidates: Any) -> Selector:
        """The paper's rule, with this fit's filter and constants."""
        given = {name: self.given[name] for name in SELECTOR_PARAMS}
        given |= {"filter": self.selected.filter, "rule": "solit", "candidates": candidates}
        return Selector.from_params(**given)

    def noise_shapes(self) -> tuple[NoiseShape, ...]:
        """For heteroscedastic noise, each target's."""
        shapes = self._any_readout("thresholds_").shapes
        assert shapes is not None
        return shapes

    def _warn_if_sigma_is_lacking(self) -> None:
        if self.selected.error_bars_lack_sigma:
            message = "sigma cannot be told from the signal, so error bars are doubtful."
            warn(NoiseLevelWarning(message))

    def _posterior(self, sigma: Array) -> Posterior:
        if self.params.is_nonquadratic:
            return posterior_of(*self._posed("coef_interval()"), None, sigma)
        readout = self._any_readout("coef_interval()")
        shape = self.layout.input_shape
        if readout.shapes and not readout.solution.has_projection:  # format 2 stored too little
            readout = self._made_again or readout
        if projection := readout.solution.get_projection():
            structure = self.params.structure
            found = infer_neighbor_graph(structure, self.operator, projection.rows, shape)
            is_table = self.selected.is_table
            domain = for_intervals(found, is_table, structure, self._penalty)
            return Factorized.of(projection, domain, readout.shapes, sigma)
        return posterior_of(*self._posed("coef_interval()"), readout.shapes, sigma)

    def _posed(self, purpose: str) -> tuple[Params, Model, LinearProblem]:
        X, samples = self.inputs or (None, self.samples)
        if samples is None:
            raise UnavailableError(f"{purpose} needs X, which is not pickled. Fit again.")
        forward = ForwardMap(X, self.operator).with_structure(self.params.structure)
        cache = Cache(None, self.cache)
        return (
            self.params,
            self.model,
            build_problem(self.params, self.model, forward, samples, cache),
        )

    def _bounded(self, readout: Readout) -> BoundedLeastSquares:
        if (solver := readout.bounded) is None:
            projection = readout.solution.get_projection()
            bounds = self.params.shifted_bounds
            assert projection is not None  # a bounded fit is pickled with it, or not at all
            assert bounds is not None
            size = projection.rows.shape[1]
            penalty = self._penalty or Penalty.from_identity(size)
            solver = BoundedLeastSquares(
                *projection, penalty, bounds, self.params.request(self.model)
            )
        return replace(
            solver, linear_terms=self.selected.linear_terms, direction=readout.frame.column_means
        )

    def _std(self, forward: ForwardMap | None) -> Array:
        self.check_quadratic("An error bar")
        if self.params.bounds:
            raise UnavailableError(
                "coef_std_ and return_std need a linear estimate: fit with positive=False and no "
                "bounds, or use coef_interval()."
            )
        readout = self._any_readout("An error bar")
        selected = self.selected
        variance = readout.variance(selected.filter, selected.alpha, forward)
        return selected.sigma[:, None] * np.sqrt(variance)

    def _any_readout(self, purpose: str) -> Readout:
        readout = self.readout or self._made_again
        if readout is None:
            raise UnavailableError(
                f"{purpose} needs the factorization, which was too large to pickle. Fit again."
            )
        return readout

    @cached_property
    def _made_again(self) -> Readout | None:
        """After loading a pickle. Nothing is chosen anew."""
        if self.samples is None:
            return None
        params = self.params
        model = self.model
        selected = self.selected
        forward = ForwardMap(None, self.operator).with_structure(params.structure)
        problem = build_problem(params, model, forward, self.samples, self.cache)
        readout = _readout_at(params, model, problem, selected.alpha)
        if params.bounds:
            return readout
        # The operator is the user's own object, which may have been changed in place.
        coef = readout.solve(selected.filter, selected.alpha[:, None]).coef[:, 0]
        norms = row_norms(params.restored(coef))
        return readout if np.allclose(norms, selected.coef_norm, _REPRODUCED, 0) else None


def _is_noise_model_rejected(model: Model) -> bool:
    """Whether ``noise="auto"`` detected non-white noise and fell back to white noise."""
    noise = model.noise.found
    is_white = noise is not None and noise.levels is None and noise.correlation is None
    return is_white and any(rejection.step is Step.NOISE for rejection in model.set_aside)


def _readout_at(params: Params, model: Model, problem: LinearProblem, alphas: Array) -> Readout:
    request = params.request(model)
    bounds = params.shifted_bounds
    bounded = BoundedLeastSquares.from_problem(problem, bounds, request) if bounds else None
    penalty = problem.penalty_or_identity
    if penalty.is_adaptive and penalty.stencils and request.prefers_iterative(problem):
        solver = TikhonovSolver(problem, request)
        x0 = np.zeros(problem.shape[1])
        solution = IterativeSolution.from_adaptive_penalty(solver, penalty, alphas[0], x0)
        return Readout(solution, problem.get_inverse_transform(), None, bounded)
    decomposition = decompose_at(problem, request, alphas)
    shapes = None
    if model.noise.is_heteroscedastic:
        shapes = model.noise.level(problem, decomposition, params.chooser(model, problem)).shapes
    return Readout(decomposition.solution, problem.get_inverse_transform(), shapes, bounded)


def _predictions(forward: ForwardMap, coef: Array, intercept: Array) -> Array:
    return np.asarray(forward.apply(coef.T)).T + intercept[:, None]
