"""What a rule sees: the candidates, and the data along them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._cache import Cache
from .._common import TINY, Array
from .._evidence import Evidence
from .._spectrum import Spectrum
from ..noise._bands import Bands
from ..noise._signal_model import signal_share
from ._grid import Grid, loss_weights
from ._thresholds import Thresholds


@dataclass(frozen=True, eq=False)
class Context:
    """What a path needs from its selector."""

    thresholds: Callable[[], Thresholds]
    solit_path: Callable[[], RegularizationPath]
    cache: Cache
    sigma_is_known: bool
    is_regression: bool


class RegularizationPath:
    """The argument of :meth:`Rule.select`. It is built by ``fit``, not by the user.

    Norms of estimates are those of the estimator's `loss`. The spectrum comes as *nodes*, each of
    which stands for `counts` nearly equal eigenvalues. The built-in rules use nothing but what is
    listed here. Do not write to the arrays.

    Attributes
    ----------
    alphas : ndarray of shape (n_alphas,)
        The candidates, decreasing.
    variances : ndarray of shape (n_alphas,)
        Total variance of each estimate, divided by ``sigma**2``.
    sigma : ndarray of shape (n_targets,)
        The noise level, given or estimated.
    n_samples : ndarray of shape (n_targets,)
        Dimension of the data, less what the intercept and other free terms take.
    degrees_of_freedom : ndarray of shape (n_alphas,)
        Trace of each estimate's hat matrix, without the free terms.
    residual_norms : ndarray of shape (n_targets, n_alphas)
        ``||T f - y||``, weighted if there are weights.
    solution_norms : ndarray of shape (n_targets, n_alphas)
        ``||f||``.
    eigenvalues, counts : ndarray of shape (n_nodes,)
        The nodes, decreasing, and how many eigenvalues of ``T*T`` each stands for.
    energy, noise_energy : ndarray of shape (n_targets, n_nodes) and (n_nodes,)
        The sum of the data's squared coefficients at each node, and unit noise's expected sum.
    unexplained, total : ndarray of shape (n_targets,)
        The data's energy outside the range of T, and in all.
    factors : ndarray of shape (n_alphas, n_nodes)
        ``lam * q``: the share of each coefficient that is fitted.
    loss_weights, solution_weights : ndarray of shape (n_nodes,)
        What a fully fitted unit coefficient adds to the squared loss, and to ``||f||**2``.
    sigma_is_known : bool
        Whether sigma comes from the user or a noise model, rather than from this spectrum.
    is_regression : bool
        Whether there is no operator, and either an intercept or the prediction loss.

    Examples
    --------
    >>> def mallows_cp(path):
    ...     penalty = 2 * path.sigma[:, None] ** 2 * path.degrees_of_freedom
    ...     return (path.residual_norms**2 + penalty).argmin(axis=1)
    """

    def __init__(
        self, spectrum: Spectrum, sigma: Array, grid: Grid, size: int, context: Context
    ) -> None:
        self.sigma = sigma
        self.n_samples = spectrum.n_samples
        self.alphas = grid.alphas[:size]
        self.variances = grid.variances[:size]
        self.eigenvalues = spectrum.nodes
        self.counts = spectrum.counts
        self.energy = spectrum.energy
        self.noise_energy = spectrum.counts * spectrum.noise_variances
        self.unexplained = spectrum.residual
        self.total = spectrum.total
        self.factors = grid.factors[:size]
        self.loss_weights = grid.scales**2
        self.solution_weights = (
            loss_weights(spectrum, "estimation") / spectrum.nodes / spectrum.nodes
        )
        self.sigma_is_known = context.sigma_is_known
        self.is_regression = context.is_regression
        self._spectrum = spectrum
        self._gains = grid.gains[:size]
        self._context = context

    @cached_property
    def degrees_of_freedom(self) -> Array:
        return self.factors @ self.counts

    @cached_property
    def residual_norms(self) -> Array:
        inside = self.energy @ ((1 - self.factors) ** 2).T
        squared_residuals = inside + self.unexplained[:, None]
        return np.sqrt(squared_residuals.clip(0))

    @cached_property
    def solution_norms(self) -> Array:
        return np.sqrt(self.energy @ (self._gains**2).T)

    def thresholds(self) -> Thresholds:
        """SOLIT's ``eta / sigma`` for these candidates, for :meth:`first_within`.

        Returns
        -------
        thresholds : indexed like an array of shape (n_alphas, n_alphas)
            ``thresholds[m1, m2]`` takes arrays of indices, and computes only those pairs.
        """
        return self._context.thresholds()

    def on_solit_grid(self) -> RegularizationPath:
        """The same data along SOLIT's own candidates, whose variance grows by `theta` a step.

        In a regression, that path has the estimation loss.

        Returns
        -------
        path : RegularizationPath
        """
        return self._context.solit_path()

    def noise_share(self) -> Array:
        """The share of the data's energy that is noise.

        Returns
        -------
        share : ndarray of shape (n_targets,)
        """
        return np.minimum(self.sigma**2 * self.n_samples / np.maximum(self.total, TINY), 1.0)

    def signal_share(self) -> Array:
        """The share of each node's energy that is signal, if that decays as a power law.

        Returns
        -------
        share : ndarray of shape (n_targets, n_nodes)
            The posterior mean; docs/method.md gives the model.
        """
        return signal_share(self._spectrum, self.sigma, self._context.cache)

    def deviance(self) -> Array:
        """-2 times the log likelihood, up to a constant, if f is ``N(0, sigma**2 / alpha)``.

        Unless `sigma_is_known`, each alpha takes the sigma that suits it best.

        Returns
        -------
        deviance : ndarray of shape (n_targets, n_alphas)
        """
        evidence = Evidence(self.eigenvalues / self.alphas[:, None], self.counts)
        return evidence.deviance(self._spectrum, self.sigma if self.sigma_is_known else None)

    def band_energy(self) -> tuple[Array, Array]:
        """The solution's energy in overlapping bands: Tikhonov's ``||alpha df/dalpha||**2``.

        Returns
        -------
        levels : ndarray of shape (n_bands,)
            The eigenvalue at the centre of each band, decreasing.
        energy : ndarray of shape (n_targets, n_bands)
        """
        bands = Bands.of(self._spectrum, self._context.cache)
        return bands.levels, bands.energy(self.energy, len(bands.levels))

    def distances(self, first: Array | int, second: Array | int) -> Array:
        """Distances between the estimates at pairs of candidates.

        Parameters
        ----------
        first, second : int or ndarray of shape (n_pairs,)
            Indices into `alphas`.

        Returns
        -------
        distances : ndarray of shape (n_targets, n_pairs)
        """
        return np.sqrt(self.energy @ self._pair_weights(first, second))

    def first_within(self, bounds: Array | Thresholds) -> Array:
        """The first candidate that is close to all later ones: the test of Lepskii-type rules.

        Parameters
        ----------
        bounds : ndarray of shape (n_alphas, n_alphas)
            Estimates ``m1 < m2`` are close if their distance is at most
            ``sigma * bounds[m1, m2]``.

        Returns
        -------
        index : ndarray of shape (n_targets,)
        """
        last = len(self.alphas) - 1
        energy = self.energy
        noise = self.sigma[:, None] ** 2
        # One comparison each rejects most candidates; only the rest meet all their successors.
        first = np.arange(last)
        second = np.minimum(first + 3, last)
        hopeful = energy @ self._pair_weights(first, second) <= noise * bounds[first, second] ** 2
        index = np.full(len(energy), last)
        for m1 in np.flatnonzero(hopeful.any(axis=0)).tolist():
            if index.max() < last:
                break
            targets = np.flatnonzero(hopeful[:, m1] & (index == last))
            if len(targets):
                later = np.arange(m1 + 1, last + 1)
                squared = energy[targets] @ self._pair_weights(m1, later)
                close = (squared <= noise[targets] * bounds[m1, later] ** 2).all(axis=1)
                index[targets[close]] = m1
        return index

    def _pair_weights(self, first: Array | int, second: Array | int) -> Array:
        return np.atleast_2d((self._gains[second] - self._gains[first]) ** 2).T
