"""The evidence for the noise's autocorrelation, together with the prior (not in the paper).

It rests on the data's coefficients on some cosine modes along the samples, in which any stationary
noise is independent.
"""

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from .._common import TINY, Array, squared_norms
from .._evidence import Evidence
from .._linalg._base import Modes
from .._linalg.dense._decompose import robust_svd
from .._problem._autocorrelation import AUTOREGRESSIVE, LOW_PASS, Autocorrelation
from .._problem._linear_problem import LinearProblem
from .._problem._penalty import Penalty
from .._spectrum import Spectrum
from ._components import Diagonals, Rows, cosines, sample_of_modes, sorted_spectrum
from ._family import Prior

# The last two keep a very smooth signal from passing for low-pass noise.
_SMOOTH_PRIORS = [Prior(1, 0.3), Prior(2, 0.3), Prior(2, np.inf), Prior(4, 0.1), Prior(4, 0.5)]
# The search moves on a lattice of correlation lengths, in samples, and of white shares. Whitening
# for a smaller share than the last would amplify any flaw of the model.
_LENGTHS = {AUTOREGRESSIVE: np.geomspace(0.5, 64, 15), LOW_PASS: np.geomspace(0.5, 8, 17)}
_FLOORS = np.logspace(-0.5, -3, 6)
# It starts from the best of these places.
_STARTS = [(AUTOREGRESSIVE, 7, 3), (AUTOREGRESSIVE, 3, 2), (LOW_PASS, 8, 3), (LOW_PASS, 2, 3)]
# Correlated noise must beat white by this much deviance. False low-pass noise does the more harm.
_MARGINS = {AUTOREGRESSIVE: 9.0, LOW_PASS: 12.0}
# The strongest component's signal-to-noise ratio is sought among these powers of ten.
_DECADES = np.arange(-2, 30, 0.25)

#: An autocorrelation's kind, and its places on the two lattices.
_Place = tuple[str, int, int]


class _Modes(NamedTuple):
    """The data on a sample of modes, without the constant."""

    angles: list[Array]
    counts: Array
    priors: list[Prior]
    #: The spectrum under a prior, after each mode's coefficient is multiplied by a gain.
    spectrum: Callable[[Prior, Array], Spectrum]


class AutocorrelationEvidence:
    """For a problem that is posed with white noise. Its samples have this `shape`, and no gaps."""

    def __init__(
        self,
        problem: LinearProblem,
        modes: Modes | None,
        shape: tuple[int, ...],
        differences: Penalty | None,
    ) -> None:
        self._modes = (
            _of_rows(problem, shape, differences) if modes is None else _of_modes(problem, modes)
        )
        self._shape = shape
        self._fit = cache(self._evaluate)

    def white(self) -> tuple[float, Array]:
        """The least deviance under white noise, and each target's sigma."""
        return min((self._fit(prior, None) for prior in self._modes.priors), key=lambda f: f[0])

    def likeliest(self, may_be_low_pass: bool) -> tuple[Autocorrelation, Array] | None:
        """The likeliest, and each target's sigma under it; if it beats white noise by a margin.

        A filter leaves an instrument's noise low-pass. In a table it would have smoothed the signal
        too, and whitening would rest the fit on the fast modes, where the model is wrong.
        """
        starts = [start for start in _STARTS if may_be_low_pass or start[0] != LOW_PASS]
        prior, place = min(product(self._modes.priors, starts), key=lambda at: self._fit(*at)[0])
        last = None
        while place != last:
            last = place
            place = min(_around(place), key=lambda near: self._fit(prior, near)[0])
        deviance, sigma = self._fit(prior, place)
        wins = deviance + _MARGINS[place[0]] < self.white()[0]
        return (self._autocorrelation(place), sigma) if wins else None

    def _autocorrelation(self, place: _Place) -> Autocorrelation:
        kind, length, floor = place
        return Autocorrelation(
            kind, float(_LENGTHS[kind][length]), float(_FLOORS[floor]), self._shape
        )

    def _evaluate(self, prior: Prior, place: _Place | None) -> tuple[float, Array]:
        angles, counts, _, spectrum_under = self._modes
        variances = (
            self._autocorrelation(place).compute_variances(angles)
            if place
            else np.ones(len(counts))
        )
        spectrum = spectrum_under(prior, variances**-0.5)
        signal = 10.0 ** _DECADES[:, None] * (spectrum.nodes / max(spectrum.top, TINY**0.5))
        sigma, deviance = Evidence(signal, spectrum.counts).likeliest(spectrum)
        return float(deviance.mean() + counts @ np.log(variances)), sigma


def _around(place: _Place) -> list[_Place]:
    kind, length, floor = place
    steps = (0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)
    near = ((kind, length + along, floor + across) for along, across in steps)
    return [at for at in near if 0 <= at[1] < len(_LENGTHS[kind]) and 0 <= at[2] < len(_FLOORS)]


def _of_rows(problem: LinearProblem, shape: tuple[int, ...], differences: Penalty | None) -> _Modes:
    index = np.unique(sample_of_modes(shape, 1)[0], axis=0)[1:]
    left = cosines(index, shape)
    domain = problem.neighbor_graph.merge_penalty(differences)
    rows = Rows(left @ problem.matrix, problem.data @ left.T, domain)

    @cache
    def triangle(prior: Prior) -> Array:
        return np.transpose(np.linalg.qr(rows.whitened(prior).T, "r"))

    def spectrum(prior: Prior, gains: Array) -> Spectrum:
        directions, singular, _ = robust_svd(gains[:, None] * triangle(prior))
        inside = (data := rows.coefficients * gains) @ directions
        residual = squared_norms(data - inside @ directions.T)
        dof = np.full(len(data), len(gains) - len(singular))
        return Spectrum(singular**2, np.ones(len(singular)), inside**2, residual, dof)

    priors = [Prior(standardized=domain.column_norms is not None)]
    if domain.is_ordered and domain.may_be_smooth:
        priors += [prior for prior in _SMOOTH_PRIORS if prior.order <= domain.max_difference_order]
    angles = list(np.pi * index.T / np.array(shape)[:, None])
    return _Modes(angles, np.ones(len(index)), priors, spectrum)


def _of_modes(problem: LinearProblem, modes: Modes) -> _Modes:
    domain = problem.neighbor_graph
    angles, counts, gains, energy = Diagonals(modes, domain).sample()
    angles = [a[1:] for a in angles]
    counts = counts[1:]
    gains = gains[1:]
    energy = energy[:, 1:]

    def spectrum(prior: Prior, filter: Array) -> Spectrum:
        nodes = gains * prior.variances(domain, angles) * filter**2
        return sorted_spectrum(nodes, counts, energy * filter**2)

    return _Modes(angles, counts, [Prior(), *_SMOOTH_PRIORS], spectrum)
