"""The data seen through overlapping bands of eigenvalues, from the strongest to the weakest."""

from functools import cached_property

import numpy as np

from .._cache import Cache
from .._common import TINY, Array
from .._spectrum import Spectrum

PER_DECADE = 4


class Bands:
    """Windows ``(F * (1 - F))**2``, where ``F = lam / (lam + level)`` is Tikhonov's filter factor.

    The solution's energy in the band at `level` is thus ``||alpha * df / dalpha||**2`` at that
    alpha. The windows are smooth, so a Krylov solver's quadrature gets their sums right.

    Attributes
    ----------
    levels : ndarray of shape (n_bands,)
        Decreasing, from above the largest eigenvalue to far below the smallest.
    n_inside : int
        The number of levels that are not below the smallest eigenvalue.
    factors, windows : ndarray of shape (n_bands, n_nodes)
    to_solution : ndarray of shape (n_nodes,)
        What turns the data's energy at a node into the solution's.
    sizes : ndarray of shape (n_bands,)
        The energy in each band of a solution whose coefficients are all 1.
    """

    def __init__(self, spectrum: Spectrum) -> None:
        nodes = spectrum.nodes
        self._counts = spectrum.counts
        decades = np.log10(spectrum.top / max(nodes[-1] / 100, min(spectrum.floor, spectrum.top)))
        steps = np.arange(-PER_DECADE // 2, PER_DECADE * decades + 0.5)
        self.levels = spectrum.top * 10 ** (-steps / PER_DECADE)
        self.n_inside = int(np.count_nonzero(self.levels >= nodes[-1]))
        shifted = nodes + self.levels[:, None]
        self.factors = nodes / shifted
        self.windows = (self.factors * self.levels[:, None] / shifted) ** 2
        self.to_solution = (1 if spectrum.norms is None else spectrum.norms) / nodes
        self.sizes = np.maximum(self.windows @ self._counts, TINY)

    @classmethod
    def of(cls, spectrum: Spectrum, cache: Cache) -> Bands:
        return cache.get(("bands", spectrum.key), lambda: cls(spectrum), share=False)

    @cached_property
    def dof(self) -> Array:
        """The number of independent coefficients that each band averages over."""
        return np.maximum(self.sizes**2 / np.maximum(self.windows**2 @ self._counts, TINY), 1)

    def energy(self, energy: Array, n_bands: int) -> Array:
        """The solution's energy in the first bands, given rows of the data's at the nodes."""
        return np.maximum(energy @ (self.windows[:n_bands] * self.to_solution).T, TINY)
