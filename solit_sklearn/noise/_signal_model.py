"""A two-parameter model of signal and noise in the data's coefficients (not in the paper).

The coefficient at eigenvalue ``lam`` is ``N(0, sigma**2 * (1 + snr * (lam / top)**power))``.
The likelihood is tabulated on a lattice of ``(power, snr)``: there is no local optimum to get
caught in, and many targets cost one matrix product.
"""

import numpy as np
from scipy import special

from .._cache import Cache
from .._common import TINY, Array
from .._evidence import Evidence, batches
from .._spectrum import Spectrum

# The nodes are moved to a grid in log(lam), of about so many points but with no coarser a step.
_GRID_POINTS = 48
_COARSEST_STEP = np.log(10.0) / 6
# The lattice. At power 1 the solution is white; at the largest snr the noise is rounding.
_POWERS = np.geomspace(1, 8, 13)
_SNRS = np.logspace(-2, 34, 217)
# Only a power above 1 gives a solution of finite norm (the Picard condition). Without this prior,
# one weak coefficient that is large by chance can drag alpha down.
_LOG_PRIOR = 2 * np.log(np.maximum(1 - 1 / _POWERS, 1e-3))
# A first pass over the lattice takes every so many values of snr, the last included.
_STRIDE = 18
# A deviance this far above the least leaves a posterior weight below rounding, whatever the prior.
_NEGLIGIBLE = 100.0
# A band's mean square must be this many times the first band's, and the noise's, to be a peak.
_PEAK = 100.0


class SignalModel:
    """The model, tabulated for one operator."""

    def __init__(self, spectrum: Spectrum) -> None:
        depth = np.log(spectrum.top / spectrum.nodes)
        step = max(min(depth[-1] / _GRID_POINTS, _COARSEST_STEP), 1e-3)
        # Each node is shared between its two neighbours on the grid, of which only some are used.
        left, share = np.divmod(depth / step, 1)
        used = np.union1d(left, left + 1)
        rows = np.arange(len(depth))
        columns = np.searchsorted(used, left)
        self._spread = np.zeros((len(depth), len(used)))
        self._spread[rows, columns] = 1 - share
        self._spread[rows, columns + 1] = share
        self._nodes = np.exp(-step * used)
        self._counts = spectrum.counts @ self._spread
        log_decay = -_POWERS[:, None] * step * used
        self._decay = np.exp(log_decay.clip(-100.0))
        signal = _SNRS[::_STRIDE, None] * self._decay[:, None]
        self._first_pass = Evidence(signal.reshape(-1, len(used)), self._counts)

    @classmethod
    def of(cls, spectrum: Spectrum, cache: Cache) -> SignalModel:
        return cache.get(("signal model", spectrum.key), lambda: cls(spectrum), share=False)

    def fit(self, spectrum: Spectrum) -> tuple[Array, Array]:
        """Each target's likeliest sigma, and that fit's deviance."""
        return self._likeliest(self._on_grid(spectrum))

    def compute_posterior_sigma(self, spectrum: Spectrum) -> Array:
        """The geometric mean of sigma under its posterior, which unlike the mode is never zero.

        The prior is uniform in the ratio of sigma to the data's standard deviation. That ratio is
        ``(1 + snr)**-0.5`` for the mean snr, and the lattice is uniform in ``log(snr)``.
        """
        data = self._on_grid(spectrum)
        evidence = self._plausible(data, None, _NEGLIGIBLE)[1]
        snr = (1 / evidence.noise_shares - 1) @ self._counts / self._counts.sum()
        log_prior = np.log(snr + TINY) - 1.5 * np.log1p(snr)
        weights = special.softmax(log_prior - evidence.deviance(data) / 2, axis=1)
        return np.exp(np.vecdot(weights, np.log(evidence.sigma(data))))

    def deviance(self, spectrum: Spectrum, sigma: Array) -> Array:
        """Each target's least deviance, at a given sigma."""
        data = self._on_grid(spectrum)
        return self._plausible(data, sigma, margin=0.0)[1].deviance(data, sigma).min(axis=1)

    def deviance_of_power_law(self, spectrum: Spectrum) -> Array:
        """The least deviance if there is no noise. The data must have no residual."""
        evidence = Evidence(self._decay / self._decay.min(axis=1)[:, None] - 1, self._counts)
        return evidence.deviance(self._on_grid(spectrum)).min(axis=1)

    def deviance_of_texture(self, spectrum: Spectrum) -> Array:
        """The same, if the solution is a smooth trend plus a white texture.

        That is the model of signal and noise once more, for the coefficients of f, not of y.
        """
        solution = self._on_grid(spectrum, spectrum.top / spectrum.nodes)
        return self._likeliest(solution)[1] + np.log(self._nodes) @ self._counts

    def signal_share(self, spectrum: Spectrum, sigma: Array) -> Array:
        """The posterior mean of signal over signal plus noise, of shape (n_targets, n_nodes)."""
        data = self._on_grid(spectrum, 1 / spectrum.noise_variances)
        powers, evidence = self._plausible(data, sigma, _NEGLIGIBLE)
        noise_shares = np.empty_like(data.energy)
        for rows in batches(np.arange(len(sigma))):
            weights = _LOG_PRIOR[powers] - evidence.deviance(data.take(rows), sigma[rows]) / 2
            weights -= weights.max(axis=1, keepdims=True)
            np.exp(np.maximum(weights, -_NEGLIGIBLE, out=weights), out=weights)
            noise_shares[rows] = weights @ evidence.noise_shares / weights.sum(axis=1)[:, None]
        return (1 - noise_shares) @ self._spread.T

    def _on_grid(self, spectrum: Spectrum, gains: Array | None = None) -> Spectrum:
        """The spectrum moved to the grid, after multiplying its energy by `gains`."""
        spread = self._spread if gains is None else self._spread * gains[:, None]
        # Without dimensions of its own, the residual is rounding.
        residual = spectrum.residual * (spectrum.residual_dof > 0)
        dof = spectrum.residual_dof
        return Spectrum(self._nodes, self._counts, spectrum.energy @ spread, residual, dof)

    def _likeliest(self, data: Spectrum) -> tuple[Array, Array]:
        return self._plausible(data, None, margin=0.0)[1].likeliest(data)

    def _plausible(
        self, data: Spectrum, sigma: Array | None, margin: float
    ) -> tuple[Array, Evidence]:
        """The models that may come within `margin` of a least deviance, and their powers' indices.

        As snr grows, the log determinant rises and the rest of the deviance falls. So the two ends
        of an interval of the first pass give a lower bound for the deviance within it.
        """
        least: Array = np.full(len(self._first_pass.log_det), np.inf)
        for rows in batches(np.arange(len(data.energy))):
            deviance = self._first_pass.deviance(
                data.take(rows), None if sigma is None else sigma[rows]
            )
            least = np.minimum(least, (deviance - deviance.min(axis=1)[:, None]).min(axis=0))
        least = least.reshape(len(_POWERS), -1)
        rise = np.diff(self._first_pass.log_det.reshape(least.shape))
        wanted = np.zeros((len(_POWERS), len(_SNRS)), dtype=bool)
        wanted[:, :-1] = np.repeat(least[:, 1:] - rise <= margin, _STRIDE, axis=1)
        wanted[:, ::_STRIDE] = least <= margin
        powers, snrs = np.nonzero(wanted)
        return powers, Evidence(_SNRS[snrs, None] * self._decay[powers], self._counts)


def signal_share(spectrum: Spectrum, sigma: Array, cache: Cache) -> Array:
    """`SignalModel.signal_share`, with the model fitted from the data's peak onwards.

    Weights can put the bulk of the signal in the middle of the spectrum. A power law through the
    empty components before it would fall too slowly, and see signal in the noise after it.
    In unfolding weighted histograms, that would raise the squared error by about 40%.
    """
    starts = _peaks(spectrum, sigma)
    shares = np.ones_like(spectrum.energy)
    for start in set(starts.tolist()):
        group = np.flatnonzero(starts == start)
        part = spectrum.take(group).beyond(start)
        shares[group, start:] = SignalModel.of(part, cache).signal_share(part, sigma[group])
    return shares


def _peaks(spectrum: Spectrum, sigma: Array) -> Array:
    """For each target, the first node of the band with the largest coefficients, if it stands out.

    Bands are half a decade wide. The result is 0 for a spectrum that falls from the start.
    """
    band = np.floor(2 * np.log10(spectrum.top / spectrum.nodes))
    firsts = np.unique(band, return_index=True)[1]
    energy = np.add.reduceat(spectrum.energy, firsts, axis=1)
    counts = np.add.reduceat(spectrum.counts * spectrum.noise_variances, firsts)
    means = energy / np.maximum(counts, 1)
    stands_out = means.max(axis=1) > _PEAK * np.maximum(means[:, 0], sigma**2)
    return np.where(stands_out, firsts[means.argmax(axis=1)], 0)
