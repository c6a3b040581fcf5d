"""What ``noise="auto"`` has found, as the user sees it."""

from dataclasses import dataclass, replace

import numpy as np

from .._common import Array


@dataclass(frozen=True, eq=False, repr=False)
class LearnedNoise:
    """The value of ``noise_``: the model that the fit used. Print it for a summary.

    Attributes
    ----------
    outliers : ndarray of bool, of y's shape
        The samples that were left out.
    varies_with : {"record", "signal", "features", None}
        Whether the noise's level changes in steps along the samples, with their fitted values, or
        smoothly along a basis of splines in X.
    levels : ndarray of the shape of one target's samples, or None
        If so, each sample's standard deviation over ``sigma_``, on top of any weights.
    correlation : {"autoregressive", "low_pass", None}
    correlation_length : float or None
        In samples: the lag at which an autoregressive correlation has fallen to 1/e, or the
        standard deviation of the Gaussian that has smoothed low-pass noise.
    lag_1_correlation : float
        That of neighbouring samples' noise, with its white share; 0 if there is no `correlation`.
    white_share : float
        The share of the variance that is not correlated.
    hum : float or None
        The frequency of a sine wave that was taken out of y, in cycles per sample.

    Examples
    --------
    >>> LearnedNoise(np.array([False, True, False]), hum=0.05)
    LearnedNoise(outliers: 1 of 3; hum at 0.05 cycles per sample; otherwise white)
    """

    outliers: Array
    varies_with: str | None = None
    levels: Array | None = None
    correlation: str | None = None
    correlation_length: float | None = None
    white_share: float = 1.0
    hum: float | None = None

    @property
    def lag_1_correlation(self) -> float:
        if not (length := self.correlation_length):
            return 0.0
        if self.correlation == "autoregressive":
            return float((1 - self.white_share) * np.exp(-1 / length))
        taps = np.exp(-0.5 * (np.arange(-1 - int(6 * length), 2 + int(6 * length)) / length) ** 2)
        return float((1 - self.white_share) * (taps[1:] @ taps[:-1]) / (taps @ taps))

    def __repr__(self) -> str:
        found = []
        if self.outliers.any():
            found.append(f"outliers: {np.count_nonzero(self.outliers)} of {self.outliers.size}")
        if self.hum is not None:
            found.append(f"hum at {self.hum:.3g} cycles per sample")
        if self.levels is not None:
            contrast = self.levels.max() / self.levels.min()
            found.append(f"the level varies {contrast:.3g}-fold with the {self.varies_with}")
        if self.correlation is not None:
            length = self.correlation_length
            share = self.white_share
            found.append(f"{self.correlation} over {length:.2g} samples, {share:.1%} white")
            found.append(f"lag-1 correlation {self.lag_1_correlation:.2f}")
        elif self.levels is None:
            found.append("otherwise white" if found else "white")
        return f"LearnedNoise({'; '.join(found)})"


def on_all_rows(noise: LearnedNoise, places: Array, kept: Array) -> LearnedNoise:
    """What was found on some rows, for all: those that were `kept` had these `places` there."""
    levels = None if noise.levels is None else np.where(kept, noise.levels[places], 1)
    return replace(noise, outliers=noise.outliers[:, places] & kept, levels=levels)


def in_shape(noise: LearnedNoise, shape: tuple[int, ...], targets: tuple[int, ...]) -> LearnedNoise:
    """A copy for the user, whose samples had this `shape`, and then any axis of `targets`."""
    levels = None if noise.levels is None else noise.levels.reshape(shape).copy()
    return replace(noise, outliers=noise.outliers.T.reshape(*shape, *targets).copy(), levels=levels)
