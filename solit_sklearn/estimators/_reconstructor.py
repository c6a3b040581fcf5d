"""The transformer for many signals through one operator."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._cache import Cache
from .._common import Array, Matrix
from .._problem._bounds import warn_if_ambiguous
from .._problem._checks import check_finite, check_operator, get_array_shapes, to_numpy
from .._problem._forward import ForwardMap
from .._problem._neighbor_graph import check_structure
from ..filters import Filter
from ..fitting._many import prepare, run_apart
from ..fitting._params import check_params
from ..linear._model import Model
from ..linear._params import Params
from ..operators import Convolution
from ..selection._rules import Rule
from ._base import SolitBase
from ._migration import State
from ._validation import check_samples

# Beyond this length the identity is a convolution, since its matrix would be slow to factorize.
_DENSE_IDENTITY_UP_TO = 2000


@dataclass(frozen=True, eq=False)
class _Instrument:
    """What ``fit`` leaves: the parameters of that time, and the factorization in `cache`."""

    params: State
    cache: Cache

    def checked(self) -> tuple[Params, Model]:
        params, model = check_params(self.params)
        return replace(params, solving=replace(params.solving, many_targets=True)), model

    def forward(self, n_measurements: int) -> ForwardMap:
        operator = check_operator(self.params["operator"])
        if operator is None:
            short = n_measurements <= _DENSE_IDENTITY_UP_TO
            operator = (
                np.eye(n_measurements) if short else Convolution([1], n_measurements, "reflect")
            )
        return ForwardMap(None, operator).with_structure(check_structure(self.params["structure"]))


class SolitReconstructor(ClassNamePrefixFeaturesOutMixin, TransformerMixin, SolitBase):
    """Reconstruct many signals that one instrument has measured, each with its own alpha.

    ``fit`` factorizes the operator and computes the thresholds; it learns nothing from the
    signals. Each row's result is that of `SolitRegularizedRegressor` on that row alone.

    Parameters
    ----------
    operator : {array-like, sparse matrix, LinearOperator}, optional
        The instrument, of shape (n_measurements, n_unknowns). None is the identity.
    filter, sigma, rule, beta, gamma, theta, candidates, loss, noise, penalty, positive
        As in `SolitRegularizedRegressor`. With ``sigma=None`` each row gets its own estimate.
    bounds, reference, solver, max_iter, memory, random_state, verbose, structure
        As in `SolitRegularizedRegressor`.

    Attributes
    ----------
    solver_ : str
        The solver that was prepared.
    n_iter_ : int
        The Krylov steps taken in advance; 1 for a factorization.
    n_features_in_ : int
        The number of measurements.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only if X had names.

    Examples
    --------
    >>> from solit_sklearn.experiments import make_problem
    >>> problem = make_problem("phillips", n=128)
    >>> Y = problem.data + 0.01 * np.random.default_rng(0).standard_normal((20, 128))
    >>> signals = SolitReconstructor(problem.operator).fit_transform(Y)
    >>> signals.shape, bool(abs(signals - problem.truth).max() < 0.2)
    ((20, 128), True)
    """

    def __init__(
        self,
        operator: Any = None,
        filter: str | Filter = "tikhonov",
        *,
        sigma: float | None = None,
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
        self.solver = solver
        self.max_iter = max_iter
        self.memory = memory
        self.random_state = random_state
        self.verbose = verbose
        self.structure = structure

    def fit(self, X: Any = None, y: Any = None) -> Self:
        """Factorize the operator and compute the thresholds.

        Parameters
        ----------
        X : array-like of shape (n_signals, n_measurements), optional
            Only its width and feature names are used.
        y : ignored

        Returns
        -------
        self : SolitReconstructor
        """
        operator = check_operator(self.operator)
        if X is not None:
            self._check_signals(X, operator, reset=True)
        elif operator is None:
            raise ValueError("X is None and there is no operator. Pass one of them.")
        else:
            self.n_features_in_ = operator.shape[0]
            self.__dict__.pop("feature_names_in_", None)
        params = dict(check_params(self.get_params(deep=False))[0].given)
        warn_if_ambiguous(self.bounds)
        instrument = _Instrument(params, self._new_cache())
        forward = instrument.forward(self.n_features_in_)
        decomposition = prepare(*instrument.checked(), forward, instrument.cache)
        instrument.cache.forget_previous()
        self._fit = instrument
        self._n_features_out = forward.shape[1]
        self.solver_ = decomposition.name
        self.n_iter_ = max(decomposition.n_iter, 1)
        return self

    def transform(self, X: Any) -> Array:
        """Reconstruct each row.

        Parameters
        ----------
        X : array-like of shape (n_signals, n_measurements)
            Or (n_signals, *operator.output_shape), such as a stack of images.

        Returns
        -------
        signals : ndarray of shape (n_signals, n_unknowns)
        """
        check_is_fitted(self, "solver_")
        X = self._check_signals(X, check_operator(self._fit.params["operator"]), reset=False)
        forward = self._fit.forward(self.n_features_in_)
        params, model = self._fit.checked()
        return run_apart(params, model, forward, X, self._fit.cache)

    def inverse_transform(self, X: Any) -> Array:
        """Apply the operator to each row.

        Parameters
        ----------
        X : array-like of shape (n_signals, n_unknowns)

        Returns
        -------
        measurements : ndarray of shape (n_signals, n_measurements)
        """
        check_is_fitted(self, "solver_")
        forward = self._fit.forward(self.n_features_in_)
        X = check_finite(X, "X")
        if X.shape[1:] != forward.shape[1:]:
            raise ValueError(f"X has shape {X.shape}, but operator has shape {forward.shape}.")
        return forward.apply(X.T).T

    def _dump_fit(self) -> State:
        return {"params": self._fit.params}

    def _load_fit(self, state: State) -> _Instrument:
        return _Instrument(state["params"], Cache(state["params"]["memory"], is_loaded=True))

    def _check_signals(self, X: Any, operator: Matrix | None, *, reset: bool) -> Array:
        if np.ma.is_masked(X):
            raise ValueError(
                "X has masked samples, but all rows share one factorization. Reconstruct each such "
                "row with SolitRegularizedRegressor(operator).fit(None, row), which takes a mask."
            )
        X = to_numpy(X)
        if operator is not None and getattr(X, "shape", ())[1:] == get_array_shapes(operator)[1]:
            X = X.reshape(len(X), -1) if X.ndim > 2 else X
        X = check_samples(
            self, X, reset=reset, allow_complex=operator is not None, dtype=np.float64
        )
        if operator is not None and X.shape[1] != operator.shape[0]:
            raise ValueError(
                f"X has shape {X.shape} and operator has shape {operator.shape}: each row of X "
                "needs one measurement for each row of operator. A psf goes in Convolution."
            )
        return X
