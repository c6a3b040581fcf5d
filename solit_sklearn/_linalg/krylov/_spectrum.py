"""One spectrum from the quadratures of the probes and of the data."""

import numpy as np
from scipy import ndimage, sparse

from ..._common import TINY, Array, Matrix
from ..._problem._linear_problem import LinearProblem
from ..._spectrum import Spectrum
from ._lanczos import DominantTriplets, Quadrature

# The density of the common nodes.
_NODES_PER_DECADE = 32
#: The bound on the relative error of an estimate that is only compared with others.
COMPARISON_TOLERANCE = 0.5


def merge_quadratures(
    problem: LinearProblem,
    dominant: DominantTriplets,
    dominant_energy: Array,
    dominant_norms: Array | None,
    traces: list[Quadrature],
    runs: list[Quadrature],
) -> Spectrum:
    """Interpolate the masses of `traces` and `runs` to nodes that do not depend on the data."""
    exact = dominant.singular**2
    points = np.concatenate([exact, *(trace.nodes for trace in traces)])
    masses = np.concatenate([np.ones(len(exact)), *(t.energy / len(traces) for t in traces)])
    residual = np.array([run.residual for run in runs])
    if len(points) == 0:
        return Spectrum(points, points, np.empty((len(runs), 0)), residual, problem.dof)
    max_eigenvalue = points.max()
    size = int(_NODES_PER_DECADE * np.log10(max_eigenvalue / points.min())) + 2
    nodes = max_eigenvalue * 10 ** (-np.arange(size) / _NODES_PER_DECADE)

    def interpolate_masses(points: Array, masses: Array) -> Array:
        return masses @ _build_interpolation(
            _NODES_PER_DECADE * np.log10(max_eigenvalue / points), size
        )

    energy = interpolate_masses(exact, dominant_energy)
    for target, run in enumerate(runs):
        # Below the last node, mass is split with the residual, whose node is 0.
        fraction = np.minimum(run.nodes / nodes[-1], 1)
        energy[target] += interpolate_masses(run.nodes, fraction * run.energy)
        residual[target] += (1 - fraction) @ run.energy
    counts = interpolate_masses(points, masses)
    norms = None
    if dominant_norms is not None:
        probe_norms = [trace.norms for trace in traces if trace.norms is not None]
        logs = np.log(np.maximum(np.concatenate([dominant_norms, *probe_norms]), TINY))
        norms = _compute_geometric_means(interpolate_masses(points, masses * logs), counts)
    # The probes also count the null directions of duplicate samples, with a sampling error.
    null_dimension = np.mean([trace.residual for trace in traces]) - problem.n_duplicates
    has_null_space = null_dimension > 0.5 + 3 * np.sqrt(2 * problem.n_duplicates / len(traces))
    residual_dof = np.where(has_null_space, np.maximum(null_dimension, 0), 0)
    floor = max(trace.find_min_alpha(COMPARISON_TOLERANCE) for trace in traces)
    return Spectrum(nodes, counts, energy, residual, residual_dof, floor, norms)


def _compute_geometric_means(weighted_logs: Array, counts: Array) -> Array:
    """Return geometric means over about half a decade, interpolated where no mass is near."""
    stacked = np.array([weighted_logs, counts])
    sums, weights = ndimage.gaussian_filter1d(stacked, _NODES_PER_DECADE / 8, mode="constant")
    (indices,) = np.nonzero(weights > 1e-3 * min(weights.max(), 1 / _NODES_PER_DECADE))
    return np.exp(np.interp(np.arange(len(counts)), indices, sums[indices] / weights[indices]))


def _build_interpolation(positions: Array, size: int) -> Matrix:
    """Return linear interpolation weights from fractional `positions` to ``0, ..., size - 1``.

    Moving masses with them changes the sum of a smooth function only to second order.
    """
    positions = np.clip(positions, 0, size - 1)
    left = np.minimum(positions.astype(np.intp), size - 2)
    fraction = positions - left
    return sparse.csr_array(
        (
            np.c_[1 - fraction, fraction].ravel(),
            np.c_[left, left + 1].ravel(),
            np.arange(0, 2 * len(left) + 1, 2),
        ),
        shape=(len(left), size),
    )
