"""Candidate alphas with everything about them that does not depend on the data."""

from functools import cached_property

import numpy as np

from .._cache import Cache, fingerprint
from .._common import Array
from .._spectrum import Spectrum
from ..filters import Filter
from ._candidates import evaluate_ordered
from ._thresholds import Thresholds


def loss_weights(spectrum: Spectrum, loss: str) -> Array:
    """The weights with which ``q**2`` times a node's energy enters the loss."""
    if loss == "prediction":
        return spectrum.nodes**2
    return spectrum.nodes if spectrum.norms is None else spectrum.nodes * spectrum.norms


class Grid:
    """The filter, tabulated on candidates and nodes.

    Attributes
    ----------
    alphas : ndarray of shape (M,)
    factors : ndarray of shape (M, n_nodes)
        ``lam * q``: the share of each data coefficient that is fitted.
    scales : ndarray of shape (n_nodes,)
        The size, in the loss, of a fully fitted unit data coefficient.
    gains : ndarray of shape (M, n_nodes)
        ``factors * scales``.
    variances : ndarray of shape (M,)
        ``V(alpha)``.
    """

    def __init__(self, spectrum: Spectrum, filter: Filter, loss: str, alphas: Array) -> None:
        self.alphas = alphas
        self.counts = spectrum.counts
        self._shape = spectrum.shape
        self.factors = spectrum.nodes * evaluate_ordered(filter, spectrum.nodes, alphas)
        self.scales = np.sqrt(loss_weights(spectrum, loss)) / spectrum.nodes
        self.gains = self.factors * self.scales
        self.variances = self.gains**2 @ (self.counts * spectrum.noise_variances)

    @cached_property
    def _key(self) -> str:
        return fingerprint(self.gains, self.counts)

    def thresholds(self, beta: float, gamma: float, cache: Cache) -> Thresholds:
        """SOLIT's ``eta / sigma``."""
        arguments = self.gains, self.counts, self.variances, beta, gamma, self._shape
        if self._shape is not None:  # it comes from the data, so there is nothing to reuse
            return Thresholds(*arguments)

        def build() -> Thresholds:
            thresholds = Thresholds(*arguments)
            if cache.is_shared:  # what is stored cannot be added to later
                thresholds.toarray()
            return thresholds

        return cache.get(("thresholds", self._key, beta, gamma), build)
