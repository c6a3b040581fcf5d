"""The base class of rules, and the paper's rules."""

from abc import ABC, abstractmethod

import numpy as np
from sklearn.base import BaseEstimator

from .._common import TINY, Array, check_number
from ._path import RegularizationPath


class Rule(BaseEstimator, ABC):
    """Base class of rules for choosing alpha. Implement :meth:`select`.

    Attributes
    ----------
    fine_grid : bool, default=True
        Whether ``candidates="auto"`` means 12 log-spaced alphas a decade, rather than SOLIT's.
    searches_everywhere : bool, default=True
        Whether alphas far below the choice can change it. If not, a faster solver may be used.
    uses_sigma, uses_sigma_on_tables : bool, default=True
        Whether a doubtful sigma makes the choice doubtful: at all, and in a regression. A rule
        that does not use sigma is refused with ``noise="poisson"`` and ``"bootstrap"``.
    allows_for_misfit : bool, default=False
        Whether, with sigma unknown, ``fit`` may stop short of the choice to avoid amplified errors.

    Examples
    --------
    >>> class MallowsCp(Rule):
    ...     def select(self, path):
    ...         penalty = 2 * path.sigma[:, None] ** 2 * path.degrees_of_freedom
    ...         return (path.residual_norms**2 + penalty).argmin(axis=1)
    """

    fine_grid = True
    searches_everywhere = True
    uses_sigma = True
    uses_sigma_on_tables = True
    allows_for_misfit = False

    @abstractmethod
    def select(self, path: RegularizationPath) -> Array:
        """Choose a candidate for each target.

        Parameters
        ----------
        path : RegularizationPath

        Returns
        -------
        index : ndarray of int of shape (n_targets,)
            Indices into ``path.alphas``.
        """


class Solit(Rule):
    """The paper's rule: the largest alpha whose estimate is within eta of all rougher ones.

    Its three parts are the candidates (`_candidates.geometric_candidates`), the thresholds eta
    (`_thresholds.py`), and the comparison (`RegularizationPath.first_within`).
    """

    fine_grid = False
    searches_everywhere = False
    uses_sigma_on_tables = False
    allows_for_misfit = True

    def select(self, path: RegularizationPath) -> Array:
        return path.first_within(path.thresholds())


class Lepskii(Rule):
    """The classical balancing principle that the paper compares with, on SOLIT's candidates.

    It takes the largest alpha whose estimate is within ``4 * kappa * sqrt(v_m)`` of each rougher
    estimate m.

    Parameters
    ----------
    kappa : float, default=1.0
        Larger values smooth more.

    Examples
    --------
    >>> Lepskii(kappa=0.5)
    Lepskii(kappa=0.5)
    """

    fine_grid = False
    searches_everywhere = False

    def __init__(self, kappa: float = 1.0) -> None:
        self.kappa = kappa

    def select(self, path: RegularizationPath) -> Array:
        return path.first_within(np.tile(lepskii_bounds(self, path), (len(path.alphas), 1)))


def lepskii_bounds(rule: Lepskii, path: RegularizationPath) -> Array:
    """For each estimate, how far smoother ones may be from it, over sigma."""
    return 4 * check_number("kappa", rule.kappa) * np.sqrt(path.variances)


class NoiseLevel(Rule):
    """The rule of the paper's appendix: the candidate nearest to ``constant * sigma``.

    Parameters
    ----------
    constant : float, optional
        The paper leaves it open. The default, ``||T||**2 / ||y||``, makes the rule free of units.

    Examples
    --------
    >>> NoiseLevel(constant=1.0)
    NoiseLevel(constant=1.0)
    """

    searches_everywhere = False

    def __init__(self, constant: float | None = None) -> None:
        self.constant = constant

    def select(self, path: RegularizationPath) -> Array:
        if self.constant is None:
            wanted = path.eigenvalues[0] * path.sigma / np.sqrt(np.maximum(path.total, TINY))
        else:
            wanted = check_number("constant", self.constant) * path.sigma
        return abs(np.log(np.maximum(wanted, TINY))[:, None] - np.log(path.alphas)).argmin(axis=1)
