"""Blocks side by side, such as several inputs' lags, each get a strength and a smoothness."""

from collections.abc import Mapping

import numpy as np
from scipy import linalg

from .._cache import Cache, fingerprint
from .._common import ROUNDING, TINY, Array, squared_norms
from .._problem._neighbor_graph import NeighborGraph
from ._comparison import best_scale
from ._components import Rows, sorted_spectrum
from ._family import Prior

# A block keeps the smoothness of them all, unless its own gains this much deviance.
_MARGIN = 4.0
# No block's variance is under this share of another's, in its effect on the data.
_WEAKEST = 1e-8


def with_own_priors(
    shared: Prior, components: Rows, choices: Mapping[Prior, float], sigma: Array, cache: Cache
) -> Prior:
    """From the `shared` prior, by the evidence for one block at a time, given the others.

    `choices` are the priors that a block may take instead, with the margin that each must win by.
    In units of their noise, all targets have the same say.
    """
    data = components.coefficients / sigma[:, None]
    count = len(components.rows)
    stacked = components.rows.reshape(count, -1, *components.domain.shape)
    blocks = [
        Rows(
            stacked[..., place].reshape(count, -1),
            data,
            NeighborGraph.from_blocks([grid.shape], grid.boundary),
        )
        for place, grid in components.domain.block_grids
    ]
    key = fingerprint(components.rows, *vars(components.domain).values())

    rounding = 0.0
    total = np.zeros((count, count))

    def covariance(index: int, prior: Prior) -> Array:
        def build() -> Array:
            whitened = blocks[index].whitened(prior)
            return whitened @ whitened.T

        return cache.get(("block", key, index, prior), build, share=False)

    def best(own: Array, others: Array) -> tuple[float, float]:
        """The deviance and the scale of one covariance, with the others as part of the noise."""
        nonlocal rounding
        rounding = max(rounding, ROUNDING * total.trace())  # `others` is a difference from that
        noise = others + (1 + rounding) * np.eye(count)
        values, vectors = linalg.eigh(own, noise, check_finite=False)
        energy = np.mean((data @ vectors) ** 2, axis=0, keepdims=True)
        spectrum = sorted_spectrum(np.maximum(values, 0), np.ones(count), energy)
        deviance, scale = best_scale(spectrum, np.ones(1))
        return deviance[0], scale[0]

    priors = [shared] * len(blocks)
    terms = [covariance(index, shared) for index in range(len(blocks))]
    # Equal effects on the data are a start that no block's units can spoil.
    sizes = np.array([term.trace() + TINY**0.5 for term in terms])
    first = np.einsum("b,bij->ij", 1 / sizes, terms)
    scales = best(first, total)[1] / sizes
    total = np.einsum("b,bij->ij", scales, terms)
    # The strongest block goes first, so that their order does not matter.
    order = np.argsort([-squared_norms(data @ block.rows).sum() for block in blocks])
    for rivals in choices, {}:
        for index in order:
            others = total - scales[index] * covariance(index, priors[index])
            margins = {prior: margin + _MARGIN for prior, margin in rivals.items()}
            margins[priors[index]] = rivals.get(priors[index], 0.0)
            found = {prior: best(covariance(index, prior), others) for prior in margins}
            priors[index] = min(margins, key=lambda prior: found[prior][0] + margins[prior])
            scales[index] = found[priors[index]][1]
            total = others + scales[index] * covariance(index, priors[index])
    sizes = np.array([covariance(*pair).trace() + TINY**0.5 for pair in enumerate(priors)])
    scales = np.where(sizes > TINY**0.4, scales, np.median(scales))  # some may not be seen at all
    scales = np.maximum(scales, _WEAKEST * (scales * sizes).max() / np.maximum(sizes, sizes.mean()))
    scales /= np.exp(np.log(scales).mean())
    return shared._replace(blocks=tuple(zip(priors, scales.tolist(), strict=True)))
