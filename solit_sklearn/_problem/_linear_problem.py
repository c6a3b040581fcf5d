"""The whitened real problem ``data = A f + white noise``, which is the input of every solver."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._cache import Cache, fingerprint
from .._common import ROUNDING, TINY, Array, Matrix, check_scale, squared_norms
from .._sizes import SIZES
from ..operators import Convolution, Kronecker
from ._blocks import compress_kronecker
from ._checks import get_array_shapes
from ._column_similarity import infer_neighbor_graph
from ._dask import summarize_blocks
from ._definition import ProblemDefinition, Samples
from ._matrices import build_real_form, stack_real_imag, to_dense, unstack_real_imag
from ._neighbor_graph import NeighborGraph
from ._penalty import Penalty
from ._penalty_structure import bind_penalty
from ._problem_type import ProblemType
from ._samples import (
    count_duplicates,
    estimate_sigma_from_differences,
    find_duplicate_rows,
    has_ties,
)
from ._whitening import Whitening, factorize_covariance

# A target has an offset if the relative residual norm of the best constant f is below this.
_MAX_OFFSET_RESIDUAL = 0.01


class OffsetSplit(NamedTuple):
    """For each target: the data minus those of a dominant constant in f, and whether it has one."""

    data: Array
    has_offset: Array
    #: The constant, or 0, with one column per real component of f.
    offsets: Array


@dataclass(frozen=True, eq=False)
class InverseTransform:
    """The map from the whitened real problem back to the user's coefficients and intercept."""

    complex_unknowns: bool
    #: The mean row of the forward map; the intercept is ``y_mean - column_means @ coef``.
    column_means: Array
    #: The change in the intercept per unit of noise along each column of `intercept_basis`.
    constant_gains: Array

    def restore_complex(self, coef: Array) -> Array:
        """Return `coef`, unstacked along the last axis to complex values if f is complex."""
        return unstack_real_imag(coef.T).T if self.complex_unknowns else coef


class LinearProblem:
    """The whitened real problem of one fit.

    A complex problem becomes a real one of twice the size. A Dask array is compressed, after which
    the rows are not samples, and their noise has `dof` degrees of freedom.

    Attributes
    ----------
    definition : ProblemDefinition
        The validated inputs.
    y : ndarray of shape (n_targets, n_samples) or None
        The samples before whitening; None for a Dask array.
    data : ndarray of shape (n_targets, n_rows)
    component_penalty, penalty : Penalty or None
        The penalty on one real component of f, and on all real unknowns. They differ only if f is
        complex.
    dof, n_duplicates : ndarray of shape (n_targets,)
        The degrees of freedom of the noise in `data`, and the number of duplicate rows.
    n_real_components : int
        Real numbers per sample: 2 in a complex problem.
    reference : ndarray of shape (n_real_unknowns,) or None
        ``A @ reference`` has been subtracted from `data`, so the unknown is ``f - reference``.
    key : str
        A fingerprint of `matrix`, computed without forming it.
    """

    def __init__(
        self,
        definition: ProblemDefinition,
        cache: Cache,
        graph_cache: dict[str, NeighborGraph] | None = None,
    ) -> None:
        forward = definition.forward
        samples = definition.samples
        self.adjoint_error = forward.adjoint_error
        self.cache = cache
        # Shared between copies, so that the graph is inferred lazily and at most once.
        self._graph_cache = {} if graph_cache is None else graph_cache
        self.n_real_components = 1 + definition.is_complex
        self.complex_unknowns = definition.is_complex and not definition.real
        self.definition = definition
        self.options = definition.get_options()
        self.component_penalty, self.penalty = self._bind_penalty(definition.penalty)
        if forward.is_lazy:
            summary = summarize_blocks(forward.X, samples)
            upper, self.data = summary.rows.to_problem()
            self.forward = replace(forward, X=upper)
            self.whitening = Whitening(len(upper))
            means, self.y_mean = np.split(summary.mean, [upper.shape[1]])
            self._means = means if forward.operator is None else means @ forward.operator
            self._mean_variance = samples.intercept / summary.total_weight
            self.y = None
            n_samples = summary.n_samples
            dof = n_samples - samples.intercept
        else:
            self.forward = forward
            self.whitening = self._build_whitening(definition)
            data, self.y_mean = self.whitening.transform_dense(samples.y.T)
            self.data = (stack_real_imag(data) if definition.is_complex else data).T
            self._means = None
            self._mean_variance = self.whitening.mean_variance
            self.y = samples.y
            n_samples = forward.shape[0]
            dof = self.whitening.dof
        n_rows, n_unknowns = self.forward.shape
        self.shape = self.n_real_components * n_rows, (1 + self.complex_unknowns) * n_unknowns
        self.n_samples = self.n_real_components * n_samples
        self.key = fingerprint(self.forward.key, self.whitening.key, self.shape, n_samples)
        self.reference = self._to_real_reference(definition.reference)
        if self.reference is not None:
            self.data = self.data - self.matrix @ self.reference
        check_scale("y", max(self.data.max(), -self.data.min()))
        self.n_duplicates = self.n_real_components * self._count_duplicates()
        self.dof = self.n_real_components * dof - self.n_duplicates

    def with_penalty(self, penalty: Penalty | None) -> LinearProblem:
        """Return the problem with `penalty` instead of its own."""
        if penalty is self.definition.penalty:
            return self
        problem_copy = copy(self)
        problem_copy.definition = replace(self.definition, penalty=penalty)
        problem_copy.component_penalty, problem_copy.penalty = self._bind_penalty(penalty)
        return problem_copy

    def with_samples(self, samples: Samples, cache: Cache | None = None) -> LinearProblem:
        """Return the problem with the same forward map and penalty, and with `samples`."""
        return LinearProblem(
            replace(self.definition, samples=samples), cache or self.cache, self._graph_cache
        )

    def take(self, targets: Array) -> LinearProblem:
        """Return the problem restricted to `targets`."""
        problem_copy = copy(self)
        for cached_name in ("compressed", "offset_split"):
            vars(problem_copy).pop(cached_name, None)
        problem_copy.data = self.data[targets]
        problem_copy.dof = self.dof[targets]
        problem_copy.n_duplicates = self.n_duplicates[targets]
        problem_copy.y = None if self.y is None else self.y[targets]
        return problem_copy

    def with_data(self, data: Array, targets: Array | None = None) -> LinearProblem:
        """Return the problem with the whitened `data`, for `targets` (default: target 0)."""
        problem_copy = self.take(np.zeros(len(data), dtype=np.intp) if targets is None else targets)
        problem_copy.data = data
        return problem_copy

    @property
    def samples(self) -> Samples:
        return self.definition.samples

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """The array shape of one target's samples, such as an image shape."""
        return get_array_shapes(self.forward.factors[0])[1]

    @property
    def type(self) -> ProblemType:
        if self.forward.operator is not None:
            return ProblemType.INVERSE_PROBLEM
        is_regression = self.samples.intercept or self.definition.aims_at_prediction
        return ProblemType.REGRESSION if is_regression else ProblemType.LINEAR_SYSTEM

    @property
    def n_visible_unknowns(self) -> int:
        """The number of real unknowns, without those in the margins of a convolution."""
        operator = self.forward.operator
        is_convolution = isinstance(operator, Convolution) and self.forward.X is None
        return min(self.shape) if is_convolution else self.shape[1]

    @property
    def is_wide_design(self) -> bool:
        """Whether X is the forward map, and could fit any centered y exactly."""
        return self.forward.operator is None and self.shape[1] >= self.dof.max() - 1

    @property
    def neighbor_graph(self) -> NeighborGraph:
        """The neighbor graph of the unknowns."""
        if not self._graph_cache:
            forward = self.forward
            self._graph_cache["graph"] = infer_neighbor_graph(
                forward.structure, forward.operator, self.matrix, forward.input_shape
            )
        return self._graph_cache["graph"]

    @cached_property
    def offset_split(self) -> OffsetSplit:
        """The data for learning a prior. If `has_offset`, the prior must not penalize constants."""
        n_components = 1 + self.complex_unknowns
        constants = np.eye(n_components).repeat(self.shape[1] // n_components, axis=0)
        responses = (self.matrix @ constants).T
        offsets = self.data @ responses.T / (squared_norms(responses) + TINY)
        residuals = self.data - offsets @ responses
        relative_norms = np.sqrt(squared_norms(residuals) / (squared_norms(self.data) + TINY))
        has_offset = (
            (relative_norms < _MAX_OFFSET_RESIDUAL)
            & offsets.any(axis=1)
            & (self.type is ProblemType.INVERSE_PROBLEM)
        )
        residuals[relative_norms < ROUNDING] = 0  # only rounding error remains
        data = (
            np.where(has_offset[:, None], residuals, self.data) if has_offset.any() else self.data
        )
        return OffsetSplit(data, has_offset, offsets * has_offset[:, None])

    @property
    def is_penalized(self) -> bool:
        return self.definition.penalty is not None

    @property
    def penalty_or_identity(self) -> Penalty:
        return self.penalty or Penalty.from_identity(self.shape[1])

    @property
    def difference_penalty(self) -> Penalty | None:
        """The penalty, if it is uniform differences on a real f."""
        is_uniform = self.penalty is not None and self.penalty.is_uniform
        return self.penalty if is_uniform and not self.complex_unknowns else None

    def get_inverse_transform(self) -> InverseTransform:
        means = self._means
        if means is None and self.whitening.intercept:
            means = self.cache.get(("means", self.key), lambda: self._whitened[1], share=False)
        units = [1, 1j][: self.n_real_components] if self._mean_variance else []
        return InverseTransform(
            self.complex_unknowns,
            np.broadcast_to(0.0, self.forward.shape[1]) if means is None else means,
            np.sqrt(self._mean_variance) * np.array(units),
        )

    def predict(self, coef: Array) -> Array:
        """Return the predicted samples, (n_targets, n_samples), for rows of real unknowns."""
        transform = self.get_inverse_transform()
        coef = transform.restore_complex(coef if self.reference is None else coef + self.reference)
        offsets = self.y_mean[: len(coef)] - coef @ transform.column_means
        return np.asarray(self.forward.apply(coef.T)).T + offsets[:, None]

    def get_raw_samples(self) -> Array:
        """Return the unwhitened samples, for signal-dependent noise; 0 where the weight is 0."""
        if self.y is None:
            raise RuntimeError("The samples y are not stored when X is a Dask array.")
        return self.y * self.sample_mask

    def _bind_penalty(self, penalty: Penalty | None) -> tuple[Penalty | None, Penalty | None]:
        """Return `component_penalty` and `penalty`."""
        forward = self.definition.forward
        penalty = bind_penalty(penalty, forward.input_shape, forward.operator)
        return penalty, penalty.replicate(2) if penalty and self.complex_unknowns else penalty

    def _to_real_reference(self, reference: Array | None) -> Array | None:
        if reference is None:
            return None
        if np.iscomplexobj(reference) and not self.complex_unknowns:
            raise ValueError("reference is complex, but the unknowns are real. Pass its real part.")
        return stack_real_imag(reference) if self.complex_unknowns else reference

    def _build_whitening(self, definition: ProblemDefinition) -> Whitening:
        size = definition.forward.shape[0]
        samples = definition.samples
        covariance = definition.covariance
        if covariance is None:
            return Whitening(
                size, samples.weights, samples.intercept, autocorrelation=samples.autocorrelation
            )
        if covariance.shape != (size, size):
            raise ValueError(
                f"The covariance matrix in noise= has shape {covariance.shape}; the {size} "
                f"samples need {(size, size)}. For independent samples, pass "
                "sample_weight=1 / variances to fit."
            )
        if np.iscomplexobj(covariance) and not definition.is_complex:
            raise ValueError("The covariance matrix in noise= is complex, but the problem is real.")
        return Whitening(
            size, None, samples.intercept, factorize_covariance(covariance, self.cache)
        )

    @property
    def storage(self) -> str:
        """The storage of `matrix`: "dense", "sparse" (a CenteredSparse) or "matrix-free"."""
        if self.forward.storage == "sparse" and (
            self.n_real_components == 2 or self.whitening.is_correlated
        ):
            return "dense" if prod(self.shape) <= SIZES.dense_entries else "matrix-free"
        return self.forward.storage

    @cached_property
    def _whitened(self) -> tuple[Matrix, Array]:
        return self._whiten(self.storage)

    def _whiten(self, storage: str) -> tuple[Matrix, Array]:
        matrix = self.forward.get_matrix(self.cache)
        if storage == "dense":
            dense = to_dense(matrix, by_adjoint=not self.adjoint_error)
            matrix, means = self.whitening.transform_dense(dense)
        elif storage == "sparse":
            matrix, means = self.whitening.transform_sparse(matrix)
        else:
            matrix, means = self.whitening.transform_operator(aslinearoperator(matrix))
        return (
            build_real_form(matrix, not self.complex_unknowns)
            if self.n_real_components == 2
            else matrix
        ), means

    @property
    def matrix(self) -> Matrix:
        """A, as a dense array that may alias the caller's, or else as a LinearOperator."""
        return self._whitened[0]

    def get_owned_matrix(self) -> Matrix:
        """Return A, copied if it aliases an array that the caller could modify later."""
        is_aliased = self.storage == "dense" and self.matrix is self.forward.factors[0]
        return np.array(self.matrix) if is_aliased else self.matrix

    def toarray(self) -> Array:
        """Return A as a dense array."""
        return self.matrix if self.storage == "dense" else self._whiten("dense")[0]

    @cached_property
    def compressed(self) -> tuple[Array, Array] | None:
        """An equivalent matrix and data with fewer rows, for a low-rank Kronecker operator."""
        operator = self.forward.operator
        is_real_unweighted = self.whitening.is_identity and self.n_real_components == 1
        if not (isinstance(operator, Kronecker) and self.forward.X is None and is_real_unweighted):
            return None
        rows = compress_kronecker(*operator.factors, self.data.T)
        return rows and rows.to_problem()

    @property
    def intercept_basis(self) -> Array:
        """An orthonormal basis of the subspace that centering has projected out of `data`."""
        constant = self.whitening.intercept_basis
        return (
            build_real_form(constant, real_unknowns=False)
            if self.n_real_components == 2
            else constant
        )

    @property
    def sample_mask(self) -> Array:
        """Whether each row has a positive weight."""
        weights = self.whitening.weights
        return (
            np.full(self.shape[0], True)
            if weights is None
            else np.tile(weights > 0, self.n_real_components)
        )

    def project_noise(self, rows: Array) -> Array:
        """Project `rows` of white noise onto the subspace of the noise in `data`."""
        return rows * self.sample_mask - rows @ self.intercept_basis @ self.intercept_basis.T

    def estimate_difference_sigma(self, targets: Array) -> Array:
        """Return the difference-based estimate of sigma for `targets`, or inf if there is none."""
        if self.y is None or self.whitening.is_correlated or not self.forward.has_ordered_rows:
            return np.full(len(targets), np.inf)
        samples = self.y[targets]
        weights = self.whitening.weights
        if self.n_real_components == 2:
            samples = stack_real_imag(samples.T).T
        if weights is None:
            return estimate_sigma_from_differences(samples, None)
        return estimate_sigma_from_differences(
            samples[:, self.sample_mask], np.tile(weights, self.n_real_components)[self.sample_mask]
        )

    def _count_duplicates(self) -> Array:
        rows = self.forward.factors[0]
        is_independent = not self.whitening.is_correlated
        if self.y is None or isinstance(rows, LinearOperator):
            return np.zeros(len(self.data))
        if not (is_independent and has_ties(self.y)):
            return np.zeros(len(self.data))
        duplicates = self.cache.get(
            ("duplicate_rows", self.key),
            lambda: find_duplicate_rows(rows, self.whitening.sample_indices),
            share=False,
        )
        return count_duplicates(self.y, *duplicates)
