"""The evidence for each prior, at the size of f that suits it best."""

from collections.abc import Sequence

import numpy as np

from .._cache import Cache
from .._common import TINY, Array
from .._evidence import Evidence
from .._linalg._base import Solution
from .._problem._linear_problem import LinearProblem
from .._problem._neighbor_graph import NeighborGraph
from .._sizes import SIZES
from .._spectrum import Spectrum
from ._components import Components, Diagonals, Rows
from ._family import Prior

# The strongest component's signal-to-noise ratio is sought among these powers of ten, and then
# around the best of them in finer steps.
_DECADES = np.arange(-2, 41)
_STEPS_PER_DECADE = 16
# Where the matrix shows no order among the unknowns, the data must: by this much deviance over the
# same prior on shuffled unknowns. Chance does that less than once in a thousand times.
_PROOF_OF_ORDER = 25.0


def components_of(
    solution: Solution, problem: LinearProblem, domain: NeighborGraph
) -> Rows | Diagonals:
    """Those of a problem without a penalty, in the cheapest way that its solution allows."""
    # Beside an intercept the mean shows only at the edges, of which modes know nothing.
    if domain.is_grid and not problem.whitening.intercept and (modes := solution.get_modes()):
        return Diagonals(modes, domain)
    # Multiplying out the eigenvectors of a large matrix costs more than sampling the matrix itself.
    is_large_array = problem.storage == "dense" and min(problem.shape) > SIZES.few_unknowns
    is_large = is_large_array or solution.expansion_size > SIZES.dense_entries
    projection = None if is_large else solution.get_projection()
    matrix, data = projection or (problem.matrix, problem.data)
    return Rows.sample(matrix, data, domain, problem.cache)


def best_scale(spectrum: Spectrum, sigma: Array | None) -> tuple[Array, Array]:
    """For each target, the least deviance over the prior's scale, and the scale to use.

    The scale is the prior's variance over ``sigma**2``, so it is Tikhonov's ``1 / alpha``. It is
    taken one standard deviation above the best. On weak data that is often zero, which would claim
    that f is known exactly. If `sigma` is None, the deviance is also minimized over it.
    """

    def deviances(decades: Array) -> Array:
        signal = 10.0 ** decades[:, None] * (spectrum.nodes / top)
        return Evidence(signal, spectrum.counts).deviance(spectrum, sigma)

    top = max(spectrum.top, TINY**0.5)
    coarse = deviances(_DECADES)
    best = _DECADES[coarse.argmin(axis=1)]
    fine = (
        np.arange(_STEPS_PER_DECADE * (best.min() - 1), _STEPS_PER_DECADE * (best.max() + 1) + 1)
        / _STEPS_PER_DECADE
    )
    is_near_best = abs(fine - best[:, None]) <= 1
    fine_deviances = np.where(is_near_best, deviances(fine), np.inf)
    table = np.c_[coarse, fine_deviances]
    least = table.min(axis=1)
    plausible = np.where(table <= least[:, None] + 1, np.r_[_DECADES, fine], -np.inf)
    return least, 10 ** plausible.max(axis=1) / top


def deviances(
    components: Components, priors: Sequence[Prior], sigma: Array | None, cache: Cache
) -> Array:
    """Of shape (n_priors, n_targets); inf where a prior is ruled out. The first must be white."""

    def least(components: Components) -> Array:
        return np.array([best_scale(each, sigma)[0] for each in components.spectra(priors, cache)])

    table = least(components)
    domain = components.domain
    if not domain.is_grid:
        return table
    for row, prior in zip(table, priors, strict=True):
        penalty = prior.penalty(domain)
        if (
            penalty
            and penalty.is_uniform
            and not penalty.identity_weight
            and not components.sees(penalty)
        ):
            row[:] = np.inf
    if not domain.is_ordered:
        assert isinstance(components, Rows)
        smooth = np.array([prior.order > 0 for prior in priors])
        proven = table[smooth] < table[0]
        if proven.any():
            proven &= table[smooth] + _PROOF_OF_ORDER < least(components.shuffled())[smooth]
        table[smooth] = np.where(proven, table[smooth], np.inf)
    return table
