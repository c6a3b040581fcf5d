"""The fits of several targets that each have their own penalty or weights, as one."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._cache import Cache
from .._common import Array, Matrix
from .._problem._forward import ForwardMap
from ..noise._check import ResidualCheck
from ..noise._learned import LearnedNoise
from ..selection._grid import Grid
from ._fit import Fit
from ._layout import Layout

# Where no common grid of candidates was searched, `alphas_` goes so many octaves beyond.
_OCTAVES = 5


@dataclass(frozen=True, eq=False)
class SeparateFits:
    """It answers an estimator as a `Fit` does. The `fits` share their candidates."""

    fits: tuple[Fit, ...]

    def of_target(self, target: int) -> tuple[Fit, int]:
        return self.fits[target], 0

    @property
    def given(self) -> Mapping[str, Any]:
        return self.fits[0].given

    @property
    def layout(self) -> Layout:
        return self.fits[0].layout

    @property
    def cache(self) -> Cache:
        return self.fits[0].cache

    @property
    def operator(self) -> Matrix | None:
        return self.fits[0].operator

    @property
    def learned_noise(self) -> LearnedNoise | None:
        found = [fit.learned_noise for fit in self.fits if fit.learned_noise]
        return replace(found[0], outliers=_joined(f.outliers for f in found)) if found else None

    @property
    def penalty(self) -> Any:
        """A list if they differ by design, and otherwise the one that they share."""
        first = self.fits[0]
        is_learned = first.params.penalty_name in ("auto", "adaptive") or first.params.blocks
        return first.penalty if not is_learned else [fit.penalty for fit in self.fits]

    @property
    def thresholds(self) -> Array:
        return _joined(fit.thresholds for fit in self.fits)

    @property
    def distances(self) -> Array:
        return _joined(fit.distances for fit in self.fits)

    def std(self, forward: ForwardMap | None = None) -> Array:
        return _joined(fit.std(forward) for fit in self.fits)

    def checks(
        self, coef: Array, intercept: Array, most: int | None = None
    ) -> list[ResidualCheck] | None:
        fits = enumerate(self.fits[:most])
        found = [fit.checks(coef[t : t + 1], intercept[t : t + 1]) for t, fit in fits]
        return [checks[0] for checks in found if checks] or None

    def path(self, coef: Array) -> Array:
        return _joined(fit.path(row[None]) for fit, row in zip(self.fits, coef, strict=True))

    def interval(
        self, coef: Array, level: float, targets: Array, weights: Array | None = None
    ) -> Array:
        only = np.zeros(1, dtype=np.intp)
        found = [self.fits[t].interval(coef[t : t + 1], level, only, weights) for t in targets]
        return np.concatenate(found, axis=1)


def on_shared_alphas(fits: list[Fit]) -> list[Fit]:
    """Fits of single targets, on one list of candidates that holds each one's choice."""
    if (alphas := fits[0].params.candidates) is None:
        chosen = np.concatenate([fit.selected.alpha for fit in fits])
        octaves = np.arange(-_OCTAVES, np.log2(chosen.max() / chosen.min()) + _OCTAVES + 0.5)
        alphas = np.union1d(chosen, chosen.min() * 2**octaves)[::-1]
    return [replace(fit, selected=replace(fit.selected, alphas=alphas)) for fit in fits]


def unit_variances(fit: Fit) -> Array:
    """Under unit noise, that of one target's estimate at each candidate; NaN for "l1" and "tv"."""
    selected = fit.selected
    if fit.readout is None:
        return np.full(len(selected.alphas), np.nan)
    spectrum = fit.spectrum.shaped(0, fit.readout.shapes[0]) if fit.readout.shapes else fit.spectrum
    return Grid(spectrum, selected.filter, fit.given["loss"], selected.alphas).variances


def _joined(arrays: Iterable[Array]) -> Array:
    return np.concatenate(list(arrays))
