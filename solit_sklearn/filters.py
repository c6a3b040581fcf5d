"""Ordered filters: the estimate is ``q_alpha(T*T) T* y``."""

from abc import ABC, abstractmethod

import numpy as np
from sklearn.base import BaseEstimator

from ._common import EPS, Array, check_count, check_number

__all__ = ["Cutoff", "Filter", "IteratedTikhonov", "Landweber", "Showalter", "Tikhonov"]


class Filter(BaseEstimator, ABC):
    """Base class of filters. Implement ``__call__``; take parameters as an estimator does.

    A filter must be *ordered*: ``0 <= lam * q <= 1``, and ``q`` does not fall as alpha falls.
    This is checked in ``fit``. Override `bound_to` if the filter needs the operator's norm, and
    `round_down` if only some alphas make sense.

    Examples
    --------
    >>> class Capped(Filter):
    ...     def __call__(self, lam, alpha):
    ...         return 1 / np.maximum(lam, alpha)
    >>> Capped()(np.array([4.0, 0.5]), 1.0).tolist()
    [0.25, 1.0]
    """

    @abstractmethod
    def __call__(self, lam: Array, alpha: Array) -> Array:
        """Evaluate ``q_alpha(lam)``.

        Parameters
        ----------
        lam : ndarray
            Positive eigenvalues of ``T*T``.
        alpha : ndarray or float
            Positive regularization parameters, which broadcast against `lam`.

        Returns
        -------
        q : ndarray of the broadcast shape
        """

    def bound_to(self, top: float) -> Filter:
        """The filter to use for a given operator.

        Parameters
        ----------
        top : float
            The largest eigenvalue of ``T*T``.

        Returns
        -------
        filter : Filter
        """
        return self

    def round_down(self, alphas: Array, nodes: Array) -> Array:
        """Round each alpha down to one that the filter can take.

        Parameters
        ----------
        alphas : ndarray of shape (n_alphas,)
        nodes : ndarray of shape (n_nodes,)
            The eigenvalues, decreasing.

        Returns
        -------
        alphas : ndarray of shape (n_alphas,)
        """
        return alphas


class Tikhonov(Filter):
    """Ridge regression: ``q = 1 / (lam + alpha)``.

    Examples
    --------
    >>> Tikhonov()(np.array([3.0, 1.0]), 1.0).tolist()
    [0.25, 0.5]
    """

    def __call__(self, lam: Array, alpha: Array) -> Array:
        return 1.0 / (lam + alpha)


class IteratedTikhonov(Filter):
    """Tikhonov, repeated on the residual: ``q = (1 - (alpha / (lam + alpha))**order) / lam``.

    Parameters
    ----------
    order : int, default=2
        Number of Tikhonov solves. Higher orders gain more from a smooth solution.

    Examples
    --------
    >>> IteratedTikhonov(order=2)(np.array([1.0]), 1.0).round(12).tolist()
    [0.75]
    """

    def __init__(self, order: int = 2) -> None:
        self.order = order

    def __call__(self, lam: Array, alpha: Array) -> Array:
        order = check_count("order", self.order)
        with np.errstate(over="ignore"):
            return _saturate(order * np.log1p(lam / alpha), lam, order / alpha)


class Showalter(Filter):
    """Gradient flow until time ``1 / alpha``: ``q = (1 - exp(-lam / alpha)) / lam``.

    Examples
    --------
    >>> Showalter()(np.array([1e-30, 1e3]), 1.0).tolist()
    [1.0, 0.001]
    """

    def __call__(self, lam: Array, alpha: Array) -> Array:
        with np.errstate(over="ignore"):
            return _saturate(lam / alpha, lam, 1.0 / alpha)


class Landweber(Filter):
    """Gradient descent: ``q = (1 - (1 - step * lam)**k) / lam``.

    The number of iterations is ``k = 1 / (step * alpha)``, rounded and at least 1, which puts
    alpha on Showalter's scale.

    Parameters
    ----------
    step : float, optional
        The step size, at most ``1 / ||T||**2``, which is the default. Called directly, the filter
        takes the largest of `lam` for ``||T||**2``.

    Examples
    --------
    >>> Landweber(step=0.5)(np.array([1.0]), 1.0).round(12).tolist()  # two iterations
    [0.75]
    """

    def __init__(self, step: float | None = None) -> None:
        self.step = step

    def __call__(self, lam: Array, alpha: Array) -> Array:
        step = self._step(lam)
        with np.errstate(divide="ignore", over="ignore"):
            iterations = np.maximum(np.round(1.0 / (step * alpha)), 1.0)
            rate = -np.log1p(-np.minimum(step * lam, 1.0))
            return _saturate(iterations * rate, lam, iterations * step)

    def _step(self, lam: Array) -> float:
        return 1.0 / np.max(lam) if self.step is None else check_number("step", self.step)

    def bound_to(self, top: float) -> Filter:
        step = self._step(np.array(top))
        if step * top > 1 + 1e-9:
            raise ValueError(
                f"Landweber(step={step:g}) is not an ordered filter here: the step must be at "
                f"most 1 / ||T||**2 = {1 / top:g}. Leave step=None to use that value."
            )
        return Landweber(step)

    def round_down(self, alphas: Array, nodes: Array) -> Array:
        step = self._step(nodes)
        return 1.0 / (step * np.ceil((1 - 1e-9) / (step * alphas)))


class Cutoff(Filter):
    """Spectral cut-off, or truncated SVD: ``q = 1 / lam`` where ``lam >= alpha``, else 0.

    Examples
    --------
    >>> Cutoff()(np.array([4.0, 0.5]), 1.0).tolist()
    [0.25, 0.0]
    """

    def __call__(self, lam: Array, alpha: Array) -> Array:
        return (lam >= alpha) / np.maximum(lam, alpha)

    def round_down(self, alphas: Array, nodes: Array) -> Array:
        # Eigenvalues that differ only by rounding enter together, and the cut sits just below
        # them, so that the result does not hang on the last bit.
        singular = np.sqrt(nodes)
        apart = -np.diff(singular) > 1e-6 * singular[:-1] + 16 * EPS * singular[0]
        cuts = nodes[np.append(apart, True)] * (1 - 1e-6)
        indices = np.searchsorted(-cuts, -alphas)
        return cuts.take(indices, mode="clip")


def _saturate(exponent: Array, lam: Array, limit: Array) -> Array:
    """``(1 - exp(-exponent)) / lam``, which tends to `limit` as the exponent vanishes."""
    with np.errstate(invalid="ignore"):
        return np.where(exponent < 1e-200, limit, -np.expm1(-exponent) / lam)


FILTERS: dict[str, type[Filter]] = {
    "tikhonov": Tikhonov,
    "iterated_tikhonov": IteratedTikhonov,
    "showalter": Showalter,
    "landweber": Landweber,
    "cutoff": Cutoff,
}
