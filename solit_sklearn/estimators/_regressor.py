"""The regressor."""

import functools
from copy import deepcopy
from dataclasses import replace
from math import prod
from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._common import Array, check_level, recorded_warnings, warn
from .._linalg._base import UnavailableError
from .._problem._bounds import warn_if_ambiguous
from .._problem._checks import check_operator
from .._problem._definition import Samples
from .._problem._forward import ForwardMap
from ..diagnosis._residuals import EXAMINED_TARGETS, diagnose_error_bars, diagnose_hidden_noise
from ..filters import Filter
from ..fitting._params import check_params, resolve_fit_intercept
from ..fitting._run import run
from ..noise._learned import in_shape
from ..results._fit import Fit
from ..results._layout import Layout
from ..results._separate import SeparateFits, on_shared_alphas, unit_variances
from ..selection._rules import Rule
from ._base import SolitBase
from ._pickling import State, dump, load
from ._summary import Summary, summarize
from ._validation import check_design, check_measured, weighted_r2


class SolitRegularizedRegressor(MultiOutputMixin, RegressorMixin, SolitBase):
    """Regularized least squares, with the regularization parameter chosen from the data.

    The model is ``y = X @ operator @ f + sigma * noise``, where None stands for the identity.
    With T that forward map, the estimate is ``q_alpha(T*T) T* y`` for a filter q, and alpha comes
    from the SOLIT rule of Li and Werner (arXiv:2304.10356).

    Parameters
    ----------
    operator : {array-like, sparse matrix, LinearOperator}, optional
        Real or complex. Anything with ``shape``, ``matvec`` and ``rmatvec`` will do; those in
        `solit_sklearn.operators` are solved fastest.
    filter : str or Filter, default="tikhonov"
        Or "iterated_tikhonov", "showalter", "landweber", "cutoff".
    sigma : float or array-like of shape (n_targets,), optional
        The noise's standard deviation; for complex data, the root of ``E|noise|**2``. By default
        it is estimated, and "solit" and "refined" also allow for errors that are not white noise.
    rule : str or Rule, default="solit"
        "refined" is more accurate in practice, but outside the paper's theorems. For comparison:
        "lepskii", "noise_level", "gcv", "discrepancy", "lcurve", "quasi_optimality".
    beta, gamma : float, default=1.0 and 0.5
        The paper's constants in the thresholds. Larger values smooth more.
    theta : float, default=1.5
        The factor by which the variance grows from one of SOLIT's candidates to the next.
    candidates : {"auto", "paper"}, float or array-like of shape (n_alphas,), default="auto"
        "auto" is free of units and reaches least squares; "paper" is the paper's grid, which
        depends on units. A number fixes alpha.
    loss : {"auto", "estimation", "prediction"}, default="auto"
        Whether the rule aims at the error in f or in ``T f``. "auto" is "prediction" if there is no
        `operator`, an intercept is fitted and `sigma` is not given, and "estimation" otherwise.
    noise : str or array-like of shape (n_samples, n_samples), default="white"
        "auto" learns outliers, hum, a varying level and serial correlation, and shows them in
        `noise_`. Or a covariance matrix, up to the factor ``sigma**2``; "poisson" for counts;
        "bootstrap" for independent noise of unknown, uneven size.
    penalty : str, matrix of shape (n_rows, n_unknowns), or list of such matrices, optional
        A real matrix L: roughness is ``||L f||`` rather than ``||f||``, and L's null space is free.
        A list learns a weight for each. "auto" chooses one from the data, or none; all targets get
        the same. "adaptive" also learns where f has edges, spikes or peaks. With "l1" and "tv",
        `coef_` minimizes ``||y - T f||**2 + alpha_ * R(f)``, where R is the sum of ``|f|`` or the
        isotropic total variation. These three choose alpha in their own way, under "solit" and
        "refined" alike.
    positive : bool, default=False
        With Tikhonov, solve for ``f >= 0``. The rule "refined" chooses alpha for that problem; the
        others take the linear problem's. Weights that "adaptive" has learned keep their own alpha.
    bounds : (lower, upper), optional
        The same for ``lower <= f <= upper``. Each is None, a number, or an array in the shape of
        `solution_` or of one target's `coef_`. Bounds that the free fit obeys change nothing.
    reference : float or array-like of such a shape, optional
        A guess f0: the penalty acts on ``f - f0``. Bounds act on f itself.
    alpha_per_target : bool, default=True
        False gives all targets one alpha, as suits replicates or the rows of one image.
    fit_intercept : bool or "auto", default="auto"
        "auto" fits one only if there is no `operator`.
    solver : {"auto", "svd", "eigh", "krylov"}, default="auto"
        "auto" takes the fastest solver that is accurate.
    max_iter : int, optional
        The maximum number of iterations in each iterative solve. The default is 3,000, and 30,000
        for the final solve by ADMM on a small problem. An alpha that needs more is not selected.
    memory : str, path or joblib.Memory, optional
        Where clones and processes share factorizations and thresholds. One estimator reuses its
        own in any case.
    random_state : int, RandomState or None, default=0
        Seeds the iterative solvers' probes.
    verbose : int, default=0
        If positive, the iterative solvers show a progress bar.
    structure : "auto", None, tuple, list or sparse matrix, default="auto"
        Which unknowns are neighbours, for "auto", "adaptive", "tv", intervals and plots. None: none
        are. A tuple: a grid's shape, which `solution_` takes. A list of lengths or shapes: blocks
        side by side, such as each input's lags. A sparse matrix of shape (n_unknowns, n_unknowns):
        a mesh, whose neighbours are its non-zero entries. "auto": what the operator says, or else
        what the columns show.

    Attributes
    ----------
    alpha_ : float
        The choice; for Tikhonov, on the scale of ``Ridge(alpha)``. With several targets this and
        the other values of one target gain a leading axis, but a shared alpha stays a number.
    coef_ : ndarray of shape (n_unknowns,)
    intercept_ : float
    sigma_ : float
        The noise level used; for heteroscedastic noise, its root mean square. If the fit has
        allowed for model error, the size of white noise that would do as much harm.
    alphas_ : ndarray of shape (M,)
        The candidates, decreasing, shared by all targets. "l1", "tv" and learned "adaptive"
        weights find alpha without a grid; this is then a grid around it, for `path`.
    best_index_ : int
        The position of `alpha_` in `alphas_`.
    variances_ : ndarray of shape (M,)
        The total variance of each candidate's estimate; NaN for "l1" and "tv".
    solver_ : str
        The solver that ran: "svd", "eigh", "fft", "dct", "kronecker", "cg", "krylov" or "dask";
        for "l1" and "tv", "lars", "admm" or "cg".
    n_iter_ : int
        An iterative solver's steps, for ADMM those of the final solve; 1 for a factorization.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only if X had names.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> round(SolitRegularizedRegressor().fit(X, y).score(X, y), 1)
    0.5

    >>> from solit_sklearn.experiments import make_problem
    >>> problem = make_problem("phillips")
    >>> y = problem.data + 0.01 * np.random.default_rng(0).standard_normal(512)
    >>> model = SolitRegularizedRegressor(problem.operator).fit(None, y)
    >>> round(model.sigma_, 2), bool(abs(model.coef_ - problem.truth).max() < 0.1)
    (0.01, True)
    """

    def __init__(
        self,
        operator: Any = None,
        filter: str | Filter = "tikhonov",
        *,
        sigma: Any = None,
        rule: str | Rule = "solit",
        beta: float = 1.0,
        gamma: float = 0.5,
        theta: float = 1.5,
        candidates: Any = "auto",
        loss: str = "auto",
        noise: Any = "white",
        penalty: Any = None,
        positive: bool = False,
        bounds: Any = None,
        reference: Any = None,
        alpha_per_target: bool = True,
        fit_intercept: bool | str = "auto",
        solver: str = "auto",
        max_iter: int | None = None,
        memory: Any = None,
        random_state: Any = 0,
        verbose: int = 0,
        structure: Any = "auto",
    ) -> None:
        self.operator = operator
        self.filter = filter
        self.sigma = sigma
        self.rule = rule
        self.beta = beta
        self.gamma = gamma
        self.theta = theta
        self.candidates = candidates
        self.loss = loss
        self.noise = noise
        self.penalty = penalty
        self.positive = positive
        self.bounds = bounds
        self.reference = reference
        self.alpha_per_target = alpha_per_target
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.max_iter = max_iter
        self.memory = memory
        self.random_state = random_state
        self.verbose = verbose
        self.structure = structure

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose alpha and reconstruct.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features) or None
            The forward map is ``X @ operator``, where None stands for the identity. The order
            of the rows matters only with `operator`, `structure` or `noise`.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            By default each target gets its own alpha. With ``X=None`` the samples may come in the
            operator's output shape, such as an image.
        sample_weight : array-like of shape (n_samples,) or of y's shape, optional
            Precisions: sample i has noise variance ``sigma**2 / sample_weight[i]``. Targets whose
            weights differ are fitted one by one, and learn their own penalty and noise.

        Returns
        -------
        self : SolitRegularizedRegressor
        """
        params, model = check_params(self.get_params(deep=False))
        with recorded_warnings() as messages:
            warn_if_ambiguous(self.bounds)
            operator = check_operator(self.operator)
            forward = ForwardMap(check_design(self, X, operator, reset=True), operator)
            forward = forward.with_structure(params.structure)
            y, weights, shape = check_measured(y, sample_weight, forward, lazy=forward.is_lazy)
            fit_intercept = resolve_fit_intercept(params.given)
            samples = Samples(y[None] if y.ndim == 1 else y.T, weights, fit_intercept)

            cache = self._new_cache()
            own_x = functools.cache(lambda: forward.X.copy())  # the caller may change theirs
            fits, values, variances, steps = [], [], [], [1]
            for estimate in run(params, model, forward, samples, cache):
                layout = Layout.of(estimate.problem.definition.forward, y.ndim == 1, shape, weights)
                fits.append(Fit.of(estimate, layout, lambda X: own_x() if X is forward.X else X))
                values.append(estimate.in_users_terms())
                variances.append(estimate.choice.variances)
                steps.append(estimate.decomposition.n_iter)
            cache.forget_previous()

        fits = [replace(fit, warnings=tuple(messages)) for fit in fits]
        if len(fits) > 1 or (params.promotes_sparsity and len(fits[0].selected.alphas) == 1):
            fits = on_shared_alphas(fits)
            variances = [unit_variances(fit)[None] for fit in fits]
        self._fit = fits[0] if len(fits) == 1 else SeparateFits(tuple(fits))
        self.coef_, self.intercept_, self.sigma_ = map(self._gathered, zip(*values, strict=True))
        self.alphas_ = fits[0].selected.alphas.copy()
        alpha = np.concatenate([fit.selected.alpha for fit in fits])
        self.alpha_, self.best_index_ = (
            each[0].item() if params.shares_alpha else layout.per_target(each)
            for each in (alpha, np.searchsorted(-self.alphas_, -alpha))
        )
        noise = np.concatenate([fit.selected.sigma for fit in fits])[:, None]
        self.variances_ = layout.per_target(noise**2 * np.concatenate(variances))
        self.solver_ = fits[0].solver
        self.n_iter_ = max(steps)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Apply the forward map to the reconstruction.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features) or None
            None gives ``operator @ coef_``, in the shape that y had. A Dask array stays lazy.
        return_std : bool, default=False
            Whether to give the prediction's standard deviation too. Like `coef_std_` it leaves
            out bias and the choice of alpha; nor does it hold the noise of a new measurement. If
            X had over a third as many columns as rows, and there is no `operator` or `sigma`, it
            includes the mean squared bias, without which prediction intervals would not cover.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_targets)
        std : ndarray of the same shape
            Only if `return_std`.
        """
        fit = fit_of(self)
        forward = self._forward(X)
        values = forward.apply(self.coef_.T) + self.intercept_
        if X is None:
            values = values.reshape(*fit.layout.output_shape, *values.shape[1:])
        if return_std and forward.is_lazy:
            raise ValueError("return_std cannot be used with a Dask array. Pass X.compute().")
        if not return_std:
            return values
        std = fit.std(forward).T.reshape(values.shape)
        check_error_bars(self)
        return values, std

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The coefficient of determination of the predicted data, averaged over targets.

        Parameters
        ----------
        X, y, sample_weight
            As in :meth:`fit`.

        Returns
        -------
        score : float
        """
        forward = self._forward(X)
        y, weights, _ = check_measured(y, sample_weight, forward, lazy=False)
        y = np.asarray(y)
        predicted = np.asarray(forward.apply(self.coef_.T) + self.intercept_)
        return weighted_r2(y, predicted, weights)

    def path(self) -> Array:
        """The reconstruction at every candidate in `alphas_`.

        Returns
        -------
        coefs : ndarray of shape (M, n_unknowns) or (n_targets, M, n_unknowns)
        """
        fit = fit_of(self)
        return fit.layout.per_target(fit.path(np.atleast_2d(self.coef_)))

    def coef_interval(self, level: float = 0.95, weights: Any = None) -> tuple[Any, Any]:
        """Intervals for the true coefficients, or for sums of them. They include the bias.

        They assume that the model is right, and that f is about equally smooth everywhere. They
        hold on average over the points: expect misses at an isolated jump or spike.

        Parameters
        ----------
        level : float, default=0.95
            The probability that each is meant to have.
        weights : array-like of shape (n_unknowns,) or (n_sums, n_unknowns), optional
            Gives the interval of ``weights @ coef_``, such as a peak's area or a region's mean.
            Each row may be in the shape of `solution_`.

        Returns
        -------
        lower, upper : ndarray of the shape of `coef_`, or of ``coef_ @ weights.T``
            If that is complex, they bound the real and the imaginary part separately.

        Examples
        --------
        >>> from solit_sklearn.experiments import make_problem
        >>> problem = make_problem("gravity", 100)
        >>> y = problem.data + 0.01 * np.random.default_rng(0).standard_normal(100)
        >>> model = SolitRegularizedRegressor(problem.operator, rule="refined", penalty="auto")
        >>> lower, upper = model.fit(None, y).coef_interval()
        >>> bool(np.mean((lower < problem.truth) & (problem.truth < upper)) > 0.9)
        True
        >>> lower, upper = model.coef_interval(weights=np.full(100, 0.01))
        >>> bool(lower < problem.truth.mean() < upper)
        True
        """
        fit = fit_of(self)
        level = check_level(level)
        coef = np.atleast_2d(self.coef_)
        rows, is_one = (
            (None, False) if weights is None else fit.layout.grid.ravel_rows(weights, "weights")
        )
        ends = fit.interval(coef, level, np.arange(len(coef)), rows)
        check_error_bars(self)
        if weights is not None and (first := fit.of_target(0)[0]).selected.is_instrument:
            share = first.effective_dof.mean() / prod(fit.layout.data_shape)
            for warning in diagnose_hidden_noise(fit.learned_noise, share):
                warn(warning)
        lower, upper = map(fit.layout.per_target, ends[..., 0] if is_one else ends)
        return lower, upper

    def summary(self) -> Summary:
        """What the fit chose, where sigma came from, what the residuals show, and any warnings.

        No figure in it ranks reconstructions: one with false detail fits the data best.

        Returns
        -------
        summary : Summary
            A short table to print, with its figures as attributes.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> model = SolitRegularizedRegressor().fit(*load_diabetes(return_X_y=True))
        >>> model.summary().sigma_source
        'estimated'
        """
        return summarize(self, fit_of(self))

    @property
    def penalty_(self) -> Any:
        """The matrix L that was used, of shape (n_rows, n_unknowns), or None.

        For "tv" it holds the differences whose lengths are summed. For "adaptive" with a 2-D y it
        is a list, with each target's.
        """
        fit = fit_of(self)
        penalty = deepcopy(fit.penalty)
        is_adaptive = isinstance(name := fit.given["penalty"], str) and name == "adaptive"
        return (
            [penalty] if is_adaptive and isinstance(fit, Fit) and not fit.layout.single else penalty
        )

    @property
    def penalty_weights_(self) -> Array:
        """For ``penalty=[L1, L2, ...]``, the w in ``alpha_ * sum(w[j] * ||Lj f||**2)``."""
        fit = fit_of(self)
        if (weights := fit.of_target(0)[0].block_weights) is None:
            raise UnavailableError("penalty_weights_ needs a fit with a list of penalties.")
        return (
            weights.copy()
            if isinstance(fit, Fit)
            else np.array([f.block_weights for f in fit.fits])
        )

    @property
    def noise_(self) -> Any:
        """What ``noise="auto"`` found; a list if each target had weights of its own."""
        fit = fit_of(self)
        if (found := fit.learned_noise) is None:
            raise UnavailableError("noise_ needs a fit with noise='auto'.")
        shape = fit.layout.output_shape
        if isinstance(fit, SeparateFits) and fit.layout.has_own_weights:
            return [in_shape(each.learned_noise or found, shape, ()) for each in fit.fits]
        return in_shape(found, shape, () if fit.layout.single else (len(self.coef_),))

    @property
    def solution_(self) -> Array:
        """`coef_` in the operator's input shape; with unknown edges, the part that y shows.

        Several targets, such as colour channels, come first, as in `coef_`.
        """
        return fit_of(self).layout.visible(self.coef_)

    @property
    def coef_std_(self) -> Array:
        """The noise carried into each coefficient. Bias and the choice of alpha are left out."""
        return self._handed_out(fit_of(self).std())

    @property
    def thresholds_(self) -> Array:
        """SOLIT's thresholds eta, of shape (M, M), above the diagonal."""
        return self._handed_out(fit_of(self).thresholds)

    @property
    def distances_(self) -> Array:
        """The distances between the candidates' estimates, of shape (M, M), above the diagonal."""
        return self._handed_out(fit_of(self).distances)

    def __dir__(self) -> list[str]:
        # scikit-learn's dir() and HTML view read every attribute, and these can take gigabytes.
        costly = {"coef_std_", "penalty_", "thresholds_", "distances_"}
        return [n for n in object.__dir__(self) if n not in costly and hasattr(self, n)]

    def _gathered(self, parts: tuple[Array, ...]) -> Any:
        return self._fit.layout.per_target(np.concatenate(parts) if len(parts) > 1 else parts[0])

    def _handed_out(self, values: Array) -> Array:
        """A copy, so that the caller cannot change the fit."""
        return self._fit.layout.per_target(values).copy()

    def _forward(self, X: Any) -> ForwardMap:
        operator = fit_of(self).operator
        return ForwardMap(check_design(self, X, operator, reset=False), operator)

    def _dump_fit(self) -> State:
        return dump(self._fit)

    def _load_fit(self, state: State) -> Fit | SeparateFits:
        return load(state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def fit_of(model: SolitRegularizedRegressor) -> Fit | SeparateFits:
    """The result of the last ``fit``."""
    check_is_fitted(model, "coef_")
    return vars(model)["_fit"]


def check_error_bars(model: SolitRegularizedRegressor) -> None:
    """Warn if the residuals contradict the noise that error bars and intervals assume."""
    fit = fit_of(model)
    coef, intercept = np.atleast_2d(model.coef_), np.atleast_1d(model.intercept_)
    checks = fit.checks(coef, intercept, EXAMINED_TARGETS) or []
    first = fit.of_target(0)[0]
    for warning in diagnose_error_bars(checks, first.model.noise, first.ignores_noise):
        warn(warning)
