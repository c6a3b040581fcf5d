"""Where a series is smooth and where it breaks: a variance for each difference, or each peak."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from .._common import TINY, Array, Matrix
from .._linalg._pseudoinverse import factorize_penalty
from .._linalg.dense._decompose import robust_svd
from .._problem._penalty import Penalty, Stencil
from ._weights import AnalysisLikelihood, SparseBayesPosterior, SynthesisLikelihood

# The most updates of the variances.
_STEPS = 30
# No variance is taken below this share of the largest, which keeps the penalty well conditioned.
_LEAST = 1e-12
# The same two on a mesh, where each update takes a factorization of the precision matrix.
_STEPS_ON_MESH = 4
_LEAST_ON_MESH = 1e-6
# Peaks are from one sample to this share of the series wide.
_WIDEST_PEAK = 0.1
# Those of one width are so many widths apart.
_PEAK_SPACING = 0.7
# Steps among them start with this many times the pilot's squared differences. With less, narrow
# peaks take their place before they can grow, which can cost a hundredfold on a short series.
_STEP_START = 3.0
# Beside them f has a white part, with this share of the largest one's norm.
_WHITE = 1e-6
# If f is positive, a spike or peak that is not gets this share of its variance, and so dies out.
# Without that, one drawn problem with positive peaks in twenty gets three times the error.
_IF_NEGATIVE = 0.3


class Breaks(NamedTuple):
    """One way of explaining the data."""

    order: int
    #: The variances are pooled over about so many neighbours: 0 for none, or inf for all.
    width: float
    learned: SparseBayesPosterior
    deviance: float
    coef: Array
    #: If the parts are peaks (at order 1, and steps) and not differences, these as columns.
    peaks: Array | None = None
    #: Whether f lies on a large constant, which the penalty must leave free.
    is_on_offset: bool = False
    #: If the parts are the differences along a mesh's edges, the penalty.
    weighted: Penalty | None = None

    @property
    def effective_dof(self) -> float:
        return float(self.learned.gamma.sum())

    def penalty(self) -> Penalty:
        """That whose estimate at ``alpha = sigma**2`` is `coef`."""
        if self.weighted:
            return self.weighted
        if self.peaks is not None:  # the inverse root of their covariance, with a little white
            left, spreads, _ = robust_svd(self.peaks * np.sqrt(self.learned.variances))
            white = _WHITE * spreads[0] + TINY**0.25
            inside = 1 / np.hypot(spreads, white) - 1 / white
            matrix = np.eye(len(left)) / white + left * inside @ left.T
            return Penalty.from_matrix(matrix, is_adaptive=True)
        free, variances = np.split(self.learned.variances, [self.order])
        variances = np.maximum(variances, _LEAST * variances.max() + TINY**0.5)
        stencils = [Stencil(self.order, 0, 1 / variances)]
        if self.order and not self.is_on_offset:
            stencils.append(Stencil(0, 0, float(1 / free[0])))
        return Penalty((len(self.coef),), tuple(stencils), is_adaptive=True)


@dataclass(frozen=True, eq=False)
class Series:
    """One target's problem, with f itself as the parts, and a `pilot` estimate."""

    model: SynthesisLikelihood
    pilot: Array
    sigma: float
    learns_sigma: bool
    #: A large constant that was taken out of f, and so of the data and the pilot.
    offset: float = 0.0
    #: Whether f is known not to be negative.
    is_positive: bool = False

    def explained(self, order: int, width: float) -> Breaks:
        """From uniform variances, as large as those of the pilot's differences."""
        rows = self.model.design
        size = len(self.pilot)
        free = Penalty.from_differences((size,), order).compute_null_space()
        model = replace(self.model, design=np.c_[rows @ free.T, _on_differences(rows, free)])
        first = np.full(size, np.mean(np.diff(self.pilot, order) ** 2) + TINY**0.5)
        # What the differences leave free may be as large as all of f.
        first[:order] = self.pilot @ self.pilot + TINY**0.5
        update = partial(_update, first[:order], width, self.is_positive and order == width == 0)
        learned = model.learn_variances(first, self.sigma, update, _STEPS, self.learns_sigma)
        coef = _from_differences(learned.means[0], free)
        deviance = model.compute_deviance(learned)
        return Breaks(order, width, learned, deviance, coef + self.offset, None, bool(self.offset))

    def under(self, penalty: Matrix, alpha: float) -> float:
        """The deviance under uniform variances for the rows of a `penalty`, from near `alpha`."""
        whitened = factorize_penalty(Penalty.from_matrix(penalty)).apply_transpose(
            self.model.design
        )
        model = replace(self.model, design=np.transpose(np.linalg.qr(whitened.T, "r")))
        first = np.full(model.design.shape[1], self.sigma**2 / alpha)
        update = partial(_update, first[:0], np.inf, False)
        return model.compute_deviance(
            model.learn_variances(first, self.sigma, update, 2, self.learns_sigma)
        )

    def with_edges(self, differences: Matrix, rival: float) -> Breaks:
        """With a variance for each of a mesh's `differences`, pooled over those that it touches.

        It stops early if the first update does not beat the `rival` deviance.
        """
        own = self.model
        vague = self.pilot @ self.pilot + TINY**0.5
        model = AnalysisLikelihood(
            own.data, own.residual, own.residual_dof, own.design, differences, vague
        )
        touches = abs(differences) @ abs(differences).T

        def update(means: Array, shares: Array) -> Array:
            variances = touches @ means[0] ** 2 / (touches @ shares)
            return np.maximum(variances, _LEAST_ON_MESH * variances.max() + TINY**0.5)

        first = np.full(differences.shape[0], np.mean((differences @ self.pilot) ** 2) + TINY**0.5)
        learned = model.learn_variances(first, self.sigma, update, 1, self.learns_sigma)
        if model.compute_deviance(learned) < rival:
            learned = model.learn_variances(
                learned.variances, learned.sigma, update, _STEPS_ON_MESH, self.learns_sigma
            )
        rows = [sparse.diags_array(learned.variances**-0.5) @ differences]
        rows += [vague**-0.5 * sparse.eye_array(len(self.pilot))]
        penalty = sparse.vstack(rows, format="csr")
        root = factorize_penalty(Penalty.from_matrix(penalty))
        whitened = root.apply_transpose(model.rows)
        gram = whitened @ whitened.T + learned.sigma**2 * np.eye(len(whitened))
        coef = root.apply(np.linalg.solve(gram, model.data.T).T @ whitened)[0] + self.offset
        matrix = sparse.csr_array(rows[0]) if self.offset else penalty
        weighted = Penalty.from_matrix(matrix, is_adaptive=True)
        return Breaks(1, 1, learned, model.compute_deviance(learned), coef, weighted=weighted)

    def as_peaks(self, with_steps: bool) -> Breaks:
        """With Gaussian peaks of all widths as the parts, of which the evidence keeps a few."""
        index = np.arange(len(self.pilot))
        widths = 2 ** np.arange(0, np.log2(_WIDEST_PEAK * len(index)), 0.5)
        offsets = ((index[:, None] - index[:: max(int(_PEAK_SPACING * w), 1)]) / w for w in widths)
        pairs = zip(offsets, widths, strict=True)
        parts = np.hstack([np.exp(-(t**2) / 2) / np.sqrt(w) for t, w in pairs])  # of equal norm
        first = np.full(count := parts.shape[1], np.mean(self.pilot**2) / len(widths))
        if with_steps:
            steps = np.full(len(index), _STEP_START * np.mean(np.diff(self.pilot) ** 2))
            parts = np.c_[parts, np.tri(len(index))]
            first = np.r_[first, steps]
        model = replace(self.model, design=self.model.design @ parts)
        update = partial(_update, first[:0], 0, self.is_positive & (np.arange(len(first)) < count))
        learned = model.learn_variances(first, self.sigma, update, _STEPS, self.learns_sigma)
        coef = parts @ learned.means[0]
        return Breaks(int(with_steps), 0, learned, model.compute_deviance(learned), coef, parts)


def _update(
    free: Array, width: float, is_positive: Array | bool, means: Array, shares: Array
) -> Array:
    means = means[0, len(free) :]
    shares = shares[len(free) :]
    squares = means**2 * np.where(is_positive & (means < 0), _IF_NEGATIVE, 1)
    if width == 0:  # halving prunes the differences that noise alone would keep
        return np.r_[free, squares / shares / 2]
    if width == np.inf:
        return np.r_[free, np.full(len(squares), squares.sum() / shares.sum())]
    squares, shares = ndimage.gaussian_filter1d([squares, shares], width)
    return np.r_[free, squares / shares]


def _on_differences(rows: Array, free: Array) -> Array:
    """What the `rows` measure of the differences of an f that is orthogonal to the `free` rows."""
    rows = rows - rows @ free.T @ free
    for _ in free:
        rows = np.cumsum(rows[:, ::-1], axis=1)[:, -2::-1]
    return rows


def _from_differences(parts: Array, free: Array) -> Array:
    """The f with these coefficients on the `free` rows, followed by these differences."""
    coef = parts[len(free) :]
    for _ in free:
        coef = np.r_[0, np.cumsum(coef)]
    return coef + (parts[: len(free)] - free @ coef) @ free
