"""The one value that passes from a solver to the selection of alpha."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ._cache import fingerprint
from ._common import Array

#: Eigenvalues below this share of the largest are lost in the rounding of a Gram matrix.
GRAM_FLOOR = 1e-12


@dataclass(frozen=True, eq=False)
class NoiseShape:
    """How one target's noise departs from white, in units of its mean variance.

    Attributes
    ----------
    variances : ndarray of shape (n_nodes,)
    covariance : callable or None
        Computes that of the data's coefficients, the nodes' first. It is too large to keep for
        each of many targets.
    clumping : float
        Without a covariance: correlation leaves at least 1 / clumping of the degrees of freedom.
    samples : ndarray of shape (n_rows,), optional
        Without a covariance: the variance of each sample.
    """

    variances: Array
    covariance: Callable[[], Array] | None
    clumping: float = 1.0
    samples: Array | None = None


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Eigenvalues of ``T*T`` and the data's energy on them, in real degrees of freedom.

    Attributes
    ----------
    nodes : ndarray of shape (n_nodes,)
        Positive, decreasing: eigenvalues, or points of a quadrature over them.
    counts : ndarray of shape (n_nodes,)
        The number of eigenvalues that each node stands for.
    energy : ndarray of shape (n_targets, n_nodes)
        Sum of the squared data coefficients ``(u_k . y)**2`` at each node.
    residual, residual_dof : ndarray of shape (n_targets,)
        Energy and dimension of the data outside the range of T.
    floor : float
        Results for alphas below this are not to be trusted; 0 for an exact spectrum.
    norms : ndarray of shape (n_nodes,), optional
        With a penalty L, the squared length of each node's direction f, scaled to ``||L f|| = 1``.
    shape : NoiseShape, optional
        For a single target whose noise is not white.
    """

    nodes: Array
    counts: Array
    energy: Array
    residual: Array
    residual_dof: Array
    floor: float = 0.0
    norms: Array | None = None
    shape: NoiseShape | None = None

    @property
    def top(self) -> float:
        """The largest eigenvalue; 1 for a zero operator, which has no scale."""
        return float(self.nodes[0]) if len(self.nodes) else 1.0

    @property
    def n_samples(self) -> Array:
        """The dimension of each target's data."""
        return self.counts.sum() + self.residual_dof

    @cached_property
    def total(self) -> Array:
        """The squared norm of each target's data."""
        return np.maximum(self.energy.sum(axis=1) + self.residual, 0)

    @cached_property
    def key(self) -> str:
        """A digest of the part that does not depend on the data."""
        return fingerprint(self.nodes, self.counts, self.floor, self.norms)

    @property
    def hardly_smooths(self) -> bool:
        """Whether T has about the same gain on most components, so that it amplifies no error."""
        if not len(self.nodes):
            return False
        gains = self.nodes if self.norms is None else self.nodes / self.norms
        order = np.argsort(gains)
        shares = self.counts[order].cumsum() / self.counts.sum()
        weak, strong = gains[order[np.searchsorted(shares, [0.1, 0.9])]]
        return bool(self.floor == 0 and weak > strong / 4)

    @property
    def noise_variances(self) -> Array:
        """The variance of the noise at each node, over ``sigma**2``."""
        return np.ones(len(self.nodes)) if self.shape is None else self.shape.variances

    def shaped(self, target: int, shape: NoiseShape) -> Spectrum:
        """The spectrum of one target, under its own noise."""
        return replace(self.take(np.array([target])), shape=shape)

    def beyond(self, start: int) -> Spectrum:
        """The spectrum without its first `start` nodes, or any covariances of the noise."""
        if start == 0:
            return self
        return replace(
            self,
            nodes=self.nodes[start:],
            counts=self.counts[start:],
            energy=self.energy[:, start:],
            norms=None if self.norms is None else self.norms[start:],
            shape=self.shape and NoiseShape(self.shape.variances[start:], None),
        )

    def pooled(self) -> Spectrum:
        """All targets as one: the problem whose operator has a copy of T for each."""
        return replace(
            self,
            counts=len(self.energy) * self.counts,
            energy=self.energy.sum(axis=0, keepdims=True),
            residual=self.residual.sum(keepdims=True),
            residual_dof=self.residual_dof.sum(keepdims=True),
        )

    def effective_dof(self, alphas: Array) -> Array:
        """The degrees of freedom of Tikhonov's estimate at each alpha, without the free terms."""
        return (self.nodes / (self.nodes + alphas[:, None])) @ self.counts

    def scaled(self, factor: float) -> Spectrum:
        """That of the same estimates, if each belongs to an alpha that is `factor` times larger."""
        norms = factor * (np.ones(len(self.nodes)) if self.norms is None else self.norms)
        return replace(self, nodes=factor * self.nodes, floor=factor * self.floor, norms=norms)

    def take(self, targets: Array) -> Spectrum:
        """The spectrum of some of the targets, given by increasing indices."""
        if len(targets) == len(self.energy):
            return self
        return replace(
            self,
            energy=self.energy[targets],
            residual=self.residual[targets],
            residual_dof=self.residual_dof[targets],
        )
