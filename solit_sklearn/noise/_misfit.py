"""Finding errors that a rule has taken for signal (not in the paper; see docs/method.md).

The quasi-optimality function ``psi = ||alpha * df / dalpha||**2`` is the solution's energy in a
band of eigenvalues around alpha. Follow it from the top of the spectrum down to the rule's choice.
A true solution's coefficients do not grow on the way (the discrete Picard condition). A band after
which they do is a *local minimum*, and offers a second alpha: stop there, and take all beyond it
for amplified error. A score decides between stopping and the rule's own alpha.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .._cache import Cache
from .._common import TINY, Array
from .._spectrum import Spectrum
from ._bands import Bands

# The constants were fitted to the error on the development stream of benchmarks/drawn.py, the
# classic problems, photographs and measured data. docs/ablation.md has what the exceptions earn.
#
# After a local minimum, the mean square of the solution's coefficients grows by this factor.
_GROWTH = 1.27
# Stopping there gives up less than this share of the data's energy.
_ERROR_SHARE = 0.1
# Spikes, as in a calcium trace, hold most of a solution's energy in coefficients that are nearly
# level. So if what follows multiplies that energy by over this, the growth must be larger.
_SPIKE_INFLATION = 2.0
_SPIKE_GROWTH = 2.3
# From this many coefficients, a band's noise is known to about 10%, and is not counted as growth.
_WELL_KNOWN_DOF = 200.0

# What a penalty leaves free may be most of the data, and must not change the verdict. So with a
# penalty any share may be error, if f's coefficients grow by this factor.
_STEEP_GROWTH = 10.0
# The data's own must then grow by less than this, unlike a tone's; and have at most this many times
# the noise's energy.
_LEVEL_DATA = 10.0
_LOUDEST_ERROR = 1e4

# Errors as large as the signal, as from a measured kernel, leave no minimum. They show as
# coefficients that outgrow all earlier ones by this factor, in a band of so many of them.
_SWAMPING_GROWTH = 1.6
_SWAMPING_DOF = 75.0
# They multiply the solution's energy by this, and hold up to this share of the data's.
_SWAMPING_INFLATION = 10.0
_SWAMPING_SHARE = 0.3
# They add this to the score, and half the log of that multiple, so that the fit stops before them.
_SWAMPING_SCORE = 0.6

# The weights of the five ratios in `_score`, and the sum at which the two alphas tie.
_WEIGHTS = 1.0, 0.8, 0.8, 0.4, 0.45
_TIE = 4.4
# Detail such as a tone is real if psi ends below this share of the minimum; and if it is nearly
# level, or multiplies the solution's energy by only a modest factor.
_ENDED_SHARE = 0.6
_MODEST_INFLATION = 1.4

# Chance can multiply the noise's energy in a band by this; or, in a band of few coefficients, by
# what a chi-square exceeds with this probability.
_CHANCE_FACTOR = 2.0
_CHANCE_PROBABILITY = 0.003
# Beyond chance, the user is told if the score, plus half the log of psi's rise, exceeds this.
_REPORTED_SCORE = 1.0
# But not of errors below this share of the solution's energy, as on noise-free data.
_IMPERCEPTIBLE = 1e-4


#: A design matrix is checked as an operator is wherever it resembles one: stopping there leaves at
#: most this fraction of the data's sum of squares, although at least so many components are left
#: out. Infrared spectra and gravity data, whose weak components are signal, leave over 1.5%.
MAX_RESIDUAL_FRACTION = 0.01
MIN_OMITTED_COMPONENTS = 10


class Assumptions(NamedTuple):
    """What may be assumed of the solution."""

    #: Its energy must have fallen by this factor before a local minimum.
    fall: float
    #: Whether it lies in the strong components, so that errors can be found without any minimum.
    decays: bool
    #: Whether `INSTRUMENT` applies instead at the bands that meet `MAX_RESIDUAL_FRACTION`.
    may_be_operator: bool = False


#: An instrument's solution is expected to satisfy the Picard condition.
INSTRUMENT = Assumptions(fall=1.0, decays=True)
#: A design matrix's coefficients may lie in its weak components, as those of spectra do. An
#: instrument's assumptions would more than double the error on infrared spectra and gravity data.
MATRIX = Assumptions(fall=2.0, decays=False, may_be_operator=True)
#: In a regression no local minimum counts, unless the matrix resembles an operator.
REGRESSION = Assumptions(fall=np.inf, decays=False, may_be_operator=True)
#: Positivity suppresses most amplified errors by itself, unless the solution is plainly smooth.
#: A grossly wrong operator is then reported as a conflict with the bounds, and not allowed for.
NON_NEGATIVE = Assumptions(fall=30.0, decays=False)


class Minima(NamedTuple):
    """For each target, the most credible place to stop short of the rule's choice."""

    #: The eigenvalue at the local minimum; NaN if there is none.
    level: Array
    #: The size of white noise that would put the minimum's energy there.
    sigma: Array
    #: Whether it is likelier right to stop there than at the rule's alpha.
    likelier: Array
    #: Whether the two alphas are far enough apart to tell the user.
    is_far: Array
    #: Whether nothing at still weaker eigenvalues could speak for the rule's alpha.
    is_final: Array

    @classmethod
    def none(cls, n_targets: int) -> Minima:
        return cls(*np.full((2, n_targets), np.nan), *np.zeros((3, n_targets), dtype=bool))

    def take(self, targets: Array) -> Minima:
        return Minima(*(values[targets] for values in self))


def find_minima(
    spectrum: Spectrum, sigma: Array, last_bands: Array, assumed: Assumptions, cache: Cache
) -> Minima:
    """Examine each target's bands down to the one in `last_bands`, where the rule has stopped."""
    bands = Bands.of(spectrum, cache)
    found = Minima.none(len(sigma))
    curve = _Psi(spectrum, sigma, last_bands, bands)
    # Most targets show no growth, and need no further work.
    if not len(rows := np.flatnonzero((curve.growth > _GROWTH).any(axis=1))):
        return found
    if len(rows) < len(sigma):
        curve = _Psi(spectrum.take(rows), sigma[rows], last_bands[rows], bands)

    # From here on, arrays have an entry for each place at which some target could stop.
    is_operator = assumed.may_be_operator and curve.resembles_operator()
    is_swamped = curve.is_swamped() & (assumed.decays | is_operator)
    fall = np.where(is_operator, INSTRUMENT.fall, assumed.fall)
    at = target, band = np.nonzero(curve.is_minimum(fall) | is_swamped)
    is_swamped = is_swamped[at]
    psi = curve.psi[at]
    peak = _largest_from_here(curve.psi)[at]
    last = curve.psi[target, -1]
    solution = curve.solution[at]
    inflation = curve.solution[target, -1] / solution
    depth = bands.levels[0] / bands.levels[band]

    score = _score(peak / psi, last / psi, solution / psi, bands.dof[band], depth)
    score += is_swamped * (_SWAMPING_SCORE + np.log(inflation) / 2)
    is_level = (curve.growth[at] < _SPIKE_GROWTH) & ~is_swamped
    is_real = (last < _ENDED_SHARE * psi) & ((inflation < _MODEST_INFLATION) | is_level)
    score[is_real] = score[is_real].clip(max=0)

    # A rule that merely goes too far into white noise has not met any model error.
    excess = _largest_from_here(curve.psi - curve.chance)[at] / psi
    is_final = (score > 0) & (inflation > _MODEST_INFLATION)
    is_close = score + np.log(np.maximum(excess, 1)) / 2 > _REPORTED_SCORE
    is_visible = peak > _IMPERCEPTIBLE * solution
    is_far = (excess > 1) & (is_final | is_close) & is_visible

    # Each target takes its highest score; a minimum that is worth telling of goes first.
    order = np.lexsort((score, is_far, target))
    best = order[np.diff(target[order], append=-1) != 0]
    targets = rows[target[best]]
    found.level[targets] = bands.levels[band[best]]
    unit_noise = curve.unit_noise[band[best]]
    variances = psi[best] / unit_noise
    found.sigma[targets] = np.sqrt(variances)
    found.likelier[targets] = score[best] > 0
    found.is_far[targets] = is_far[best]
    found.is_final[targets] = is_final[best]
    return found


class _Psi:
    """The data from band to band. Arrays are of shape (n_targets, n_bands).

    Past the rule's choice, each target repeats its last band.
    """

    def __init__(self, spectrum: Spectrum, sigma: Array, last_bands: Array, bands: Bands) -> None:
        self._spectrum = spectrum
        self._bands = bands
        n_bands = last_bands.max() + 1
        self._sigma = sigma
        self._band = np.minimum(np.arange(n_bands), last_bands[:, None])
        self._factors = bands.factors[:n_bands]
        self._is_penalized = spectrum.norms is not None
        self.psi = self._up_to_last(bands.energy(spectrum.energy, n_bands))
        #: Psi of unit noise, of shape (n_bands,), and of each target's.
        self.unit_noise = bands.energy(spectrum.counts * spectrum.noise_variances, n_bands)
        self.noise = sigma[:, None] ** 2 * self.unit_noise[self._band]
        sizes = bands.sizes[self._band]
        self._mean_square = self.psi / sizes
        # With a penalty, or spikes, the best alpha lies where noise dominates, so known noise does
        # not count.
        is_known = bands.dof[:n_bands] > _WELL_KNOWN_DOF
        later = (self.psi - is_known[self._band] * self.noise) / sizes
        #: The largest later mean square of the solution's coefficients, over this band's. Below
        #: the smallest eigenvalue every band shows the same components, which proves nothing.
        self.growth = _largest_from_here(later) / self._mean_square
        self.growth[:, bands.n_inside + 2 :] = 0

    @property
    def chance(self) -> Array:
        """The most psi that white noise gives by chance."""
        dof = np.maximum(self._bands.dof[: self._band.max() + 1], 1)
        multiples = np.maximum(special.chdtri(dof, _CHANCE_PROBABILITY) / dof, _CHANCE_FACTOR)
        return multiples[self._band] * self.noise

    @cached_property
    def solution(self) -> Array:
        """The energy of the estimate that stops at each band."""
        weights = self._factors**2 * self._bands.to_solution
        return self._up_to_last(self._spectrum.energy @ weights.T) + TINY

    @cached_property
    def _unfitted_squares(self) -> Array:
        """The sum of squares that stopping there leaves within the range of T."""
        return self._up_to_last(self._spectrum.energy @ ((1 - self._factors) ** 2).T)

    @cached_property
    def share(self) -> Array:
        """The share of the data's energy that is given up by stopping there."""
        missed = self._unfitted_squares
        return (missed - missed[:, -1:]) / (self._spectrum.total[:, None] + TINY)

    def resembles_operator(self) -> Array:
        """Whether stopping there explains nearly all of the data, and omits many components."""
        spectrum = self._spectrum
        squares = self._unfitted_squares + spectrum.residual[:, None]
        n_omitted = ((1 - self._factors) @ spectrum.counts)[self._band]
        is_explained = squares < MAX_RESIDUAL_FRACTION * spectrum.total[:, None]
        return is_explained & (n_omitted > MIN_OMITTED_COMPONENTS)

    def is_minimum(self, fall: Array) -> Array:
        """Whether psi has fallen by `fall`, and what follows grows but holds little of the data."""
        has_fallen = _largest_so_far(self.psi) >= fall * self.psi
        inflation = self.solution[:, -1:] / self.solution
        grows = self.growth > np.where(inflation > _SPIKE_INFLATION, _SPIKE_GROWTH, _GROWTH)
        inflates = (self.growth > _STEEP_GROWTH) & (inflation > _MODEST_INFLATION)
        in_data = self.psi / np.maximum(self.noise, TINY**0.5)
        limit = np.minimum(_LEVEL_DATA * _largest_so_far(in_data), _LOUDEST_ERROR)
        inflates &= _largest_from_here(in_data) < limit
        is_small = (self.share < _ERROR_SHARE) | (inflates & self._is_penalized)
        return has_fallen & grows & is_small

    def is_swamped(self) -> Array:
        """Whether what follows outgrows all earlier coefficients, and dwarfs the solution."""
        earlier = _largest_so_far(self._mean_square)
        spectrum = self._spectrum
        # A field of spikes also dwarfs its first bands, merely by having more coefficients.
        weights = self._factors**2 * spectrum.counts
        noise = weights @ (self._bands.to_solution * spectrum.noise_variances)
        signal = self.solution - self._sigma[:, None] ** 2 * noise[self._band]
        count = weights.sum(axis=1)[self._band]
        if_level = self._mean_square * (count[:, -1:] - count)
        return (
            (self.growth * self._mean_square > _SWAMPING_GROWTH * earlier)
            & (signal[:, -1:] - signal > _GROWTH * if_level)
            & (_largest_from_here(self._bands.dof[self._band]) > _SWAMPING_DOF)
            & (self.solution[:, -1:] > _SWAMPING_INFLATION * self.solution)
            & (self.share < _SWAMPING_SHARE)
        )

    def _up_to_last(self, values: Array) -> Array:
        return np.take_along_axis(values, self._band, axis=1)


def _score(rise: Array, end: Array, drop: Array, dof: Array, depth: Array) -> Array:
    """Positive where it is likelier right to stop. Each of five ratios speaks for it.

    Psi at an alpha is about the error there, if that alpha is right. `rise` is the largest
    later psi over the minimum's, `end` the last psi over it, and `drop` the solution's energy over
    it. A band of many coefficients (`dof`) is not low by chance, and a true solution seldom lies
    far below the top eigenvalue (`depth`). The ratios range over many decades, of which the first
    say the most, so each enters as ``log(1 + log(ratio))``.
    """
    ratios = np.maximum([rise, end, drop, dof, depth], 1)
    return _WEIGHTS @ np.log1p(np.log(ratios)) - _TIE


def _largest_from_here(values: Array) -> Array:
    return np.maximum.accumulate(values[:, ::-1], axis=1)[:, ::-1]


def _largest_so_far(values: Array) -> Array:
    return np.maximum.accumulate(values, axis=1)
