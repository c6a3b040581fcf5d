"""The evidence for an operator, on coordinates of the data that do not depend on it.

Sigma and the prior are set to their best. A blur cannot be told from the same blur in f itself, so
f is taken to be sharp but for a *softness*: the width of a Gaussian blur of its own.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from .._common import ROUNDING, TINY, Array, squared_magnitude, squared_norms, taper
from .._evidence import Evidence
from .._problem._linear_problem import LinearProblem
from .._spectrum import Spectrum
from ..operators._convolution import Convolution, kernel_of
from ._components import Rows
from ._family import Prior

# The power spectrum of f falls as one of these powers of the frequency. For a series they range
# from spikes (0) over steps (2) to kinks; a scene's is mostly between 2 and 3, and less in foliage.
_POWERS_OF_SERIES = np.arange(0, 4.1, 0.25)
_POWERS_OF_SCENES = np.array([2, 2.5, 3, 1.25])
# For a series those three are likelier than the ones between, by this much deviance.
_COST_OF_ODD_POWER = 3.0
# A scene with a power under 2 must gain this much for each value.
_COST_OF_FLAT_SCENE = 0.03
# A sharp photograph has about this softness, and at most that, in pixels.
_USUAL_SOFTNESS = 0.35
_MOST_SOFTNESS = 0.6
# A series' spikes, with a power up to this, may be peaks of any width. Its steps count as sharp.
_SPIKY = 1.0
# Periodograms are averaged over at most so many tiles. For each number of axes, these have so many
# samples a side, or so many times the widest kernel's spread.
_MOST_TILES = 200
_SIDES = {1: (256, 40), 2: (96, 10), 3: (24, 6)}
# Modes with fewer cycles across a tile are left out, since the window mixes them with the mean.
_FEWEST_CYCLES = 2.5
# Walls and horizons make a scene stronger in some directions, so each of so many gets a factor.
_SECTORS = 12
_SCORING_STEPS = 6
_DECADES = np.arange(-2, 30, 0.05)


class ByPeriodogram:
    """Whittle's likelihood for a convolution, on the mean periodogram of tiles of the `images`."""

    def __init__(self, images: Array, spread: Array) -> None:
        shape = images.shape[1:]
        side, spreads = _SIDES[len(shape)]
        sides = np.maximum(side, spreads * spread).astype(int)
        self._tile = tuple(
            min(fft.next_fast_len(a, True), b) for a, b in zip(sides, shape, strict=True)
        )
        window = taper(self._tile)
        axes = tuple(range(1, images.ndim))
        counts = 3 * np.divide(shape, self._tile) - 2
        counts = np.ceil(counts.clip(max=_MOST_TILES ** (1 / len(shape))))
        starts = (
            np.linspace(0, n - k, int(c)) for n, k, c in zip(shape, self._tile, counts, strict=True)
        )
        places = np.ix_(*(each.astype(int) for each in starts))
        power = np.zeros(1)
        for image in images:
            tiles = sliding_window_view(image, self._tile)[places].reshape(-1, *self._tile)
            tiles -= np.mean(tiles * window, axes, keepdims=True) / window.mean()
            own = squared_magnitude(fft.rfftn(tiles * window, axes=axes)).mean(axis=0)
            power = power + own / (np.median(own) + TINY**0.5)  # all targets have the same say

        frequencies = [*map(fft.fftfreq, self._tile[:-1]), fft.rfftfreq(self._tile[-1])]
        radii = np.sqrt(sum(each**2 for each in np.ix_(*frequencies)))
        kept = np.flatnonzero(radii > _FEWEST_CYCLES / max(self._tile))
        sectors = np.zeros(len(kept), dtype=int)
        if len(shape) == 2:
            angles = np.arctan2(*np.ix_(*frequencies)).ravel()[kept]
            sectors = np.round(_SECTORS * angles / np.pi).astype(int) % _SECTORS
        self._kept = kept[np.argsort(sectors, kind="stable")]
        self._starts, self._counts = np.unique(np.sort(sectors), True, return_counts=True)[1:]
        self._radii = radii.ravel()[self._kept]
        self._power = power.ravel()[self._kept] / (np.median(power) + TINY**0.5) + ROUNDING**2
        self._first_variances = self._power + np.quantile(self._power, 0.3)
        # The window smooths the spectrum, which multiplies the autocorrelation by its own.
        self._lags = fft.irfftn(squared_magnitude(fft.rfftn(window)), self._tile) / window.size
        self._powers = _POWERS_OF_SERIES if len(shape) == 1 else _POWERS_OF_SCENES
        self._laws = self._radii ** -self._powers[:, None]
        self.usual_softness = 0.0 if len(shape) == 1 else _USUAL_SOFTNESS
        self.most_softness = float(spread.max()) if len(shape) == 1 else _MOST_SOFTNESS
        #: The number of independent values in the data; see `calibrate`.
        self.size = float(min(images.size, len(images) * counts.prod() * window.size))

    def calibrate(self, operator: Convolution) -> None:
        """Count only as many values as the scatter about this operator's fit allows.

        No real spectrum is a power law, and a million pixels would prove any value too precisely.
        """
        deviances, variances = self._fitted(operator, self.usual_softness, slice(None))
        ratios = self._power / variances[deviances.argmin()]
        independent = 2 * len(ratios) / 2 ** len(self._tile)  # the window ties neighbouring modes
        self.size = min(self.size, independent * ratios.mean() ** 2 / (ratios.var() + TINY))

    def deviance(self, operator: Convolution, softness: float, is_rough: bool = False) -> float:
        """A rough one tries fewer priors."""
        which: slice | Array = slice(None)
        if len(self._tile) > 1 and is_rough:
            which = slice(1)
        elif len(self._tile) == 1 and softness:
            which = self._powers <= _SPIKY
        powers = self._powers[which]
        costs = _COST_OF_ODD_POWER * (powers % 2 > 0)
        if len(self._tile) > 1:
            costs = _COST_OF_FLAT_SCENE * self.size * (powers < 2)
        return float(np.min(self.size * self._fitted(operator, softness, which)[0] + costs))

    def _fitted(
        self, operator: Convolution, softness: float, which: slice | Array
    ) -> tuple[Array, Array]:
        """For some of the power laws: the deviance for each value, and the modes' variances."""
        gain = squared_magnitude(kernel_of(operator).fourier_transfer(self._tile))
        if softness:
            gain = ndimage.fourier_gaussian(gain, 2**0.5 * softness, self._tile[-1])
        gain = fft.rfftn(fft.irfftn(gain, self._tile) * self._lags).real.ravel()[self._kept]
        signal = self._laws[which] * np.maximum(gain / (gain.max() + TINY), ROUNDING**2)
        # Fisher's scoring, for the noise and for the signal's factor in each sector.
        power = self._power
        last = self._first_variances[None]
        for _ in range(_SCORING_STEPS if len(signal) > 1 else _SCORING_STEPS // 2):
            weights = 1 / (last * last)
            weighted = weights * signal
            terms = weighted, weighted * signal, weighted * power
            both, own, seen = (np.add.reduceat(each, self._starts, axis=1) for each in terms)
            left = weights.sum(axis=1) - np.sum(both**2 / own, axis=1)
            noise = (weights @ power - np.sum(both * seen / own, axis=1)) / (abs(left) + TINY)
            noise = np.clip(noise, power.min() / 1e4, power.max())[:, None]
            scales = np.maximum(seen - noise * both, 0) / own
            variances = scales.repeat(self._counts, axis=1) * signal + noise
            last = np.sqrt(variances * last)  # whole steps can swing, where the fit is poor
        return np.log(np.mean(power / variances, axis=1)) + np.log(variances).mean(
            axis=1
        ), variances


class Exactly:
    """The same for any forward map that is small enough to be written out."""

    usual_softness = 0.0

    def __init__(self, pose: Callable[[object], LinearProblem], first: object) -> None:
        self._pose = pose
        self._domain = domain = pose(first).neighbor_graph
        is_line = domain.is_grid and len(domain.shape) == 1
        self.most_softness = domain.extent / 20 if is_line else 0.0
        smooth = [Prior(1, 1.0), Prior(2, 0.1), Prior(2, 1.0)]
        self._priors = [Prior(), *smooth * domain.may_be_smooth]

    def calibrate(self, operator: object) -> None:
        """Keep only the two priors that suit this operator best."""
        deviances = [self._under(prior, self._pose(operator), 0) for prior in self._priors]
        self._priors = [self._priors[at] for at in np.argsort(deviances)[:2]]

    def deviance(self, operator: object, softness: float, is_rough: bool = False) -> float:
        """A rough one tries fewer priors."""
        problem = self._pose(operator)
        priors = [Prior()] if softness else self._priors[: 2 if is_rough else None]
        return min(self._under(prior, problem, softness) for prior in priors)

    def _under(self, prior: Prior, problem: LinearProblem, softness: float) -> float:
        rows = problem.toarray()
        rows = ndimage.gaussian_filter1d(rows, softness, axis=1) if softness else rows
        whitened = Rows(rows, problem.data, self._domain).whitened(prior)
        values, vectors = np.linalg.eigh(whitened @ whitened.T)
        count = int(min(np.sum(values > ROUNDING * values[-1]), problem.dof.min()))
        values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
        inside = problem.data @ vectors
        residual = squared_norms(problem.data - inside @ vectors.T)
        spectrum = Spectrum(values, np.ones(count), inside**2, residual, problem.dof - count)
        signal = 10.0 ** _DECADES[:, None] * values / (values.max(initial=0) + TINY)
        return float(Evidence(signal, spectrum.counts).likeliest(spectrum)[1].sum())
