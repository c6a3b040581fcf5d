"""From a spectrum and sigma to a rule's choice: the candidates, their path, the rule."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._cache import Cache, fingerprint
from .._common import Array, check_name, check_number, check_unmasked, resolve
from .._spectrum import Spectrum
from ..filters import FILTERS, Filter
from ..noise._level import Noise
from ._candidates import (
    MAX_CANDIDATES,
    check_grid_size,
    evaluate_ordered,
    fine_candidates,
    geometric_candidates,
    limit_variance_steps,
)
from ._grid import Grid, loss_weights
from ._path import Context, RegularizationPath
from ._registry import RULES
from ._rules import Rule
from ._thresholds import Thresholds

SELECTOR_PARAMS = ("filter", "rule", "beta", "gamma", "theta", "candidates", "loss", "sigma")


@dataclass(frozen=True, eq=False)
class Selection:
    """A rule's choice for each target, among `alphas` that all targets share."""

    filter: Filter
    alphas: Array
    #: Of shape (n_targets, n_alphas): each estimate's total variance under unit noise.
    variances: Array
    index: Array
    #: The number of `alphas` that were open to each target.
    sizes: Array

    @property
    def alpha(self) -> Array:
        return self.alphas[self.index]

    @property
    def variance(self) -> Array:
        return self.variances[np.arange(len(self.index)), self.index]


@dataclass(frozen=True, eq=False)
class Selector:
    """The checked parameters of a rule and its candidates."""

    filter: Filter
    rule: Rule
    beta: float
    gamma: float
    theta: float
    candidates: str | Array
    loss: str
    #: Whether ``candidates="auto"`` also limits the steps in the variance of f.
    limits_solution_variance: bool
    #: Whether the problem is a regression on a table, where the predictions are the result.
    is_regression: bool = False

    @classmethod
    def from_params(
        cls,
        *,
        filter: Any,
        rule: Any,
        beta: Any,
        gamma: Any,
        theta: Any,
        candidates: Any,
        loss: str,
        sigma: Any,
    ) -> Selector:
        theta = check_number("theta", theta, above=1.0)
        check_grid_size(4.0, theta)  # the least growth, from half a component to the whole
        return cls(
            resolve("filter", filter, FILTERS, Filter),
            resolve("rule", rule, RULES, Rule),
            check_number("beta", beta, inclusive=True),
            check_number("gamma", gamma, inclusive=True),
            theta,
            _check_candidates(candidates),
            loss,
            # With a given sigma the candidates are the paper's, and nothing is added to them.
            limits_solution_variance=loss == "prediction" and sigma is None,
        )

    @property
    def candidate_kind(self) -> str:
        """One of "auto", "paper" and "array"."""
        return self.candidates if isinstance(self.candidates, str) else "array"

    @property
    def needs_whole_spectrum(self) -> bool:
        """Whether the choice could differ on a spectrum with a floor."""
        return self.rule.searches_everywhere or self.candidate_kind != "auto"

    def select(self, spectrum: Spectrum, noise: Noise, cache: Cache) -> Selection:
        """Apply the rule to each target."""
        grid = self.grid(spectrum, cache, fine=self.rule.fine_grid)
        sizes = self._sizes(spectrum, grid, noise.sigma)
        index = np.zeros(len(sizes), dtype=np.intp)
        variances = np.tile(grid.variances, (len(sizes), 1))
        for group, part in _groups(spectrum, noise, sizes):
            own = self._under_noise(grid, part)
            size = sizes[group[0]]
            variances[group] = own.variances
            if size > 1 and len(spectrum.nodes):
                known = noise.is_known or noise.shapes is not None
                path = self.path(part, noise.sigma[group], own, size, cache, known)
                index[group] = _check_index(self.rule, self.rule.select(path), len(group), size)
        shown = sizes.max() if self.candidate_kind == "paper" else None
        filter = self.filter.bound_to(spectrum.top)
        return Selection(filter, grid.alphas[:shown], variances[:, :shown], index, sizes)

    def prepare(self, spectrum: Spectrum, cache: Cache) -> None:
        """Put the candidates and SOLIT's thresholds in the cache."""
        self.grid(spectrum, cache, fine=self.rule.fine_grid)
        self.thresholds(spectrum, cache)

    def _under_noise(self, grid: Grid, spectrum: Spectrum) -> Grid:
        """Heteroscedastic noise has its own thresholds, on white noise's candidates."""
        if spectrum.shape is None:
            return grid
        return Grid(spectrum, self.filter.bound_to(spectrum.top), self.loss, grid.alphas)

    def grid(self, spectrum: Spectrum, cache: Cache, *, fine: bool = False) -> Grid:
        """The candidates; under "paper", all that any sigma could need."""
        filter = self.filter.bound_to(spectrum.top)
        fine = fine and self.candidate_kind == "auto"

        def build() -> Grid:
            if not isinstance(self.candidates, str):
                alphas = self.candidates
            elif fine:
                alphas = fine_candidates(spectrum, filter)
            else:
                weights = loss_weights(spectrum, self.loss)
                paper = self.candidate_kind == "paper"
                alphas = geometric_candidates(spectrum, filter, weights, self.theta, paper=paper)
                if self.limits_solution_variance and not paper:
                    weights = loss_weights(spectrum, "estimation")
                    alphas = limit_variance_steps(spectrum, filter, weights, alphas)
            return Grid(replace(spectrum, shape=None), filter, self.loss, alphas)

        # A filter is known by its values, since a notebook may redefine a class under its name.
        values = evaluate_ordered(filter, spectrum.nodes, spectrum.top * np.logspace(1, -31, 17))
        key = fingerprint(type(filter), filter.get_params(), values, self.candidates)
        slot = (
            "grid",
            spectrum.key,
            key,
            self.theta,
            self.loss,
            fine,
            self.limits_solution_variance,
        )
        return self._under_noise(cache.get(slot, build, share=False), spectrum)

    def path(
        self,
        spectrum: Spectrum,
        sigma: Array,
        grid: Grid,
        size: int,
        cache: Cache,
        known: bool = True,
    ) -> RegularizationPath:
        """The data along the first `size` candidates of `grid`."""

        def thresholds() -> Thresholds:
            return grid.thresholds(self.beta, self.gamma, cache)

        def solit_path() -> RegularizationPath:
            selector = self
            if self.is_regression:  # the refined rule uses this path only to estimate f
                selector = replace(self, loss="estimation", limits_solution_variance=False)
            coarse = selector.grid(spectrum, cache)
            length = len(coarse.alphas) if self.candidate_kind == "auto" else size
            return selector.path(spectrum, sigma, coarse, length, cache)

        context = Context(thresholds, solit_path, cache, known, self.is_regression)
        return RegularizationPath(spectrum, sigma, grid, size, context)

    def thresholds(self, spectrum: Spectrum, cache: Cache) -> Array:
        """``eta / sigma`` for all pairs of candidates."""
        return self.grid(spectrum, cache).thresholds(self.beta, self.gamma, cache).toarray()

    def distances(self, spectrum: Spectrum, cache: Cache) -> Array:
        """For each target, the distances between all pairs of estimates, above the diagonal."""
        gains = self.grid(spectrum, cache).gains
        distances = np.zeros((len(spectrum.energy), len(gains), len(gains)))
        for first, row in enumerate(gains):
            later = slice(first + 1, None)
            distances[:, first, later] = np.sqrt(spectrum.energy @ ((gains[later] - row) ** 2).T)
        return distances

    def _sizes(self, spectrum: Spectrum, grid: Grid, sigma: Array) -> Array:
        trusted = max(1, np.count_nonzero(grid.alphas >= spectrum.floor * (1 - 1e-9)))
        sizes = np.full(len(sigma), trusted)
        if self.candidate_kind == "paper":
            below_one = (sigma[:, None] ** 2 * grid.variances < 1 - 1e-9).sum(axis=1)
            sizes = np.minimum(sizes, below_one + 1)
        return sizes


def _groups(spectrum: Spectrum, noise: Noise, sizes: Array) -> Iterator[tuple[Array, Spectrum]]:
    """Targets that share their candidates and thresholds, with their spectrum."""
    if noise.shapes is not None:
        for target, shape in enumerate(noise.shapes):
            yield np.array([target]), spectrum.shaped(target, shape)
    else:
        for size in np.unique(sizes):
            group = np.flatnonzero(sizes == size)
            yield group, spectrum.take(group)


def _check_candidates(candidates: Any) -> str | Array:
    if isinstance(candidates, str):
        return check_name("candidates", candidates, ["auto", "paper"], "one or more alphas")
    candidates = check_unmasked(candidates, "candidates")
    try:
        alphas = np.array(candidates, dtype=np.float64, ndmin=1)
    except TypeError, ValueError:
        alphas = np.empty(0)
    if alphas.ndim != 1 or len(alphas) == 0 or not (np.isfinite(alphas) & (alphas > 0)).all():
        raise ValueError(
            "candidates must be 'auto', 'paper', a positive finite number, or a non-empty 1-D "
            f"array of such numbers; got {candidates!r}."
        )
    if len(alphas) > MAX_CANDIDATES:
        raise ValueError(f"candidates holds {len(alphas)} alphas; the limit is {MAX_CANDIDATES}.")
    return np.unique(alphas)[::-1]


def _check_index(rule: Rule, index: Any, n_targets: int, size: int) -> Array:
    index = np.atleast_1d(index)
    valid = index.dtype.kind in "iu" and index.shape == (n_targets,)
    if not valid or index.min() < 0 or index.max() >= size:
        raise ValueError(
            f"{rule!r}.select must return, for each of the {n_targets} targets, one integer "
            f"index from 0 to {size - 1}; got {index!r}."
        )
    return index
