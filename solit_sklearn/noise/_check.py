"""What a fit's residuals show: their size, serial correlation, changing levels and outliers.

White noise raises each of the findings in about 1% of fits, or fewer.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from .._common import TINY, Array
from ._outliers import robust_scale, threshold
from ._profile import SECOND_DIFFERENCE_WORTH

# A finding needs so many standard deviations of evidence. A correlation does the most harm to
# intervals and is the hardest to see, so it needs fewer.
_SIGNIFICANT = 2.8
_SIGNIFICANT_CORRELATION = 2.2
# It must also be large enough to matter: the correlation at lag 1, the residuals' size over sigma,
# and the ratio of two levels.
_LEAST_CORRELATION = 0.1
_LEAST_SIZE = 1.3
_LEAST_CONTRAST = 2.0
# Levels are compared among at most so many blocks, each of at least so many samples.
_MOST_BLOCKS = 16
_SHORTEST_BLOCK = 16
# By chance, the logarithms of their levels rarely span so many standard deviations.
_RANGE = 5.0
# The median size of n normal numbers has a relative variance of this over n.
_MEDIAN_VARIANCE = 1.36
# A fit follows an instrument's slowest modes, and with them the noise there. The modes that show a
# correlation start at this many times its degrees of freedom.
_BEYOND_THE_FIT = 1.2
# Fewer residuals than this show nothing.
_FEWEST = 12


class ResidualCheck(NamedTuple):
    """One target's findings. Each figure is NaN where there are too few residuals to tell."""

    #: The noise that the residuals suggest, over sigma.
    size: float = np.nan
    #: That of neighbours; and the evidence for correlated noise, in standard deviations.
    correlation: float = np.nan
    correlation_evidence: float = np.nan
    #: The level in a loud stretch over that in a quiet one: in order, and sorted by fitted value.
    contrast_by_position: float = np.nan
    contrast_by_value: float = np.nan
    n_outliers: int = 0
    #: The most outliers that touch each other.
    longest_run: int = 0
    #: Those of "size", "correlation", "position", "value" and "outliers" that are beyond chance.
    findings: tuple[str, ...] = ()

    def without(self, *findings: str) -> ResidualCheck:
        """A copy that does not report these findings."""
        return self._replace(findings=tuple(name for name in self.findings if name not in findings))

    def describe(self, finding: str) -> str:
        """One of the `findings`, in words that go on from "the residuals"."""
        runs = f", up to {self.longest_run} together" * (self.longest_run > 1)
        return {
            "size": f"are {self.size:.2g} times as large as sigma allows",
            "correlation": f"are correlated ({self.correlation:.2f} at lag 1), as from correlated "
            "noise or missed signal",
            "position": f"are {self.contrast_by_position:.2g} times as large in some stretches of "
            "y as in others",
            "value": f"change {self.contrast_by_value:.2g}-fold in size with the fitted value",
            "outliers": f"hold {self.n_outliers} outlier{'s' * (self.n_outliers > 1)}{runs}",
        }[finding]


def check_residuals(
    residuals: Array,
    fitted: Array,
    kept: Array,
    sigma: float,
    dof: float,
    n_resolved: float | None,
) -> ResidualCheck:
    """Examine whitened `residuals`, which like `fitted` and `kept` have the shape of the samples.

    `dof` is the fit's. An instrument's signal reaches into its `n_resolved` slowest modes. That
    is None for a table, whose rows need have no order.
    """
    values = residuals[kept]
    fitted = fitted[kept]
    left = len(values) - dof
    is_ordered = n_resolved is not None
    if min(len(values), 2 * left) < _FEWEST or not values.any():
        return ResidualCheck()
    size = float(np.linalg.norm(values) / np.sqrt(left) / (sigma + TINY**0.5))
    outliers = kept & (abs(residuals) > threshold(len(values), left / 3) * robust_scale(values))
    runs = np.bincount(ndimage.label(outliers)[0].ravel())[1:]
    correlation, evidence = serial_correlation(residuals, kept, n_resolved or 0)
    # Second differences remove what the fit has missed of an instrument's smooth signal.
    rough, worth = (
        (np.diff(values, 2), SECOND_DIFFERENCE_WORTH) if is_ordered else (values[1:-1], 1.0)
    )
    by_position, position_matters = level_contrast(rough, worth)
    by_value, value_matters = level_contrast(rough[np.argsort(fitted[1:-1], kind="stable")], worth)
    # Of an instrument only the faster modes are tested, which show about half of it.
    least_correlation = _LEAST_CORRELATION / (2 if is_ordered else 1)
    flags = {
        "size": size > max(_LEAST_SIZE, 1 + _SIGNIFICANT / np.sqrt(2 * left)),
        "correlation": evidence > max(_SIGNIFICANT_CORRELATION, least_correlation * np.sqrt(left)),
        "position": position_matters and is_ordered,
        "value": value_matters,
        "outliers": outliers.any(),
    }
    findings = tuple(name for name, flag in flags.items() if flag)
    counts = int(outliers.sum()), int(runs.max(initial=0))
    return ResidualCheck(size, correlation, evidence, by_position, by_value, *counts, findings)


def serial_correlation(residuals: Array, kept: Array, n_followed: float) -> tuple[float, float]:
    """The lag-1 correlation, and the evidence that the noise has a positive one.

    The evidence is a score test on the residuals' modes, but for the `n_followed` slowest. On a
    grid, both are means over the axes.
    """
    values = np.squeeze(residuals * kept)
    if values.ndim < 2:
        values = residuals[kept]
        values = values[np.diff(values, prepend=np.inf) != 0]  # a repeated row is no correlation
    first = int(_BEYOND_THE_FIT * n_followed * values.size / max(kept.sum(), 1)) + 1
    if values.size - first < _FEWEST:
        return np.nan, np.nan
    power = fft.dctn(values, norm="ortho").ravel() ** 2 + TINY
    along_axes = np.ix_(*(np.cos(np.pi * np.arange(size) / size) for size in values.shape))
    cosines = np.ravel(sum(along_axes)) / values.ndim
    is_fast = cosines < np.partition(cosines, -first)[-first]
    power = power[is_fast]
    cosines = cosines[is_fast] - cosines[is_fast].mean()
    evidence = power @ cosines / (power.mean() * np.sqrt(2 * cosines @ cosines) + TINY)
    lines = (np.moveaxis(values, axis, 0) for axis in range(values.ndim))
    products = np.mean([np.vdot(each[1:], each[:-1]) for each in lines])
    return float(products / (np.vdot(values, values) + TINY)), float(evidence)


def level_contrast(values: Array, worth: float) -> tuple[float, bool]:
    """The size of the `values` in a loud block over that in a quiet one, and whether it matters.

    Each value is `worth` so many independent ones. Among many blocks the second loudest and
    quietest count, so that one burst or gap does not.
    """
    count = min(len(values) // _SHORTEST_BLOCK, _MOST_BLOCKS)
    if count < 2:
        return np.nan, False
    blocks = abs(values[: len(values) // count * count]).reshape(count, -1)
    skipped = int(count >= _MOST_BLOCKS // 4)
    levels = np.sort(np.median(blocks, axis=1))[skipped : count - skipped]
    if levels[0] == 0:
        return np.nan, False
    contrast = float(levels[-1] / levels[0])
    by_chance = np.exp(_RANGE * np.sqrt(_MEDIAN_VARIANCE / (worth * blocks.shape[1])))
    return contrast, bool(contrast > max(_LEAST_CONTRAST, by_chance))
