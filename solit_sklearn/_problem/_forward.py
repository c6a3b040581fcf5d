"""The forward map ``X @ operator``, where None stands for the identity."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._cache import Cache, fingerprint
from .._common import Array, Matrix, is_dask
from ..operators import Convolution
from ..operators._adjoint import ForeignOperator, dot_test_error, products, rounding_of
from ..operators._base import ArrayOperator
from ._checks import get_array_shapes
from ._neighbor_graph import NeighborGraph, Structure

# Maximum relative error in the dot test. The unmatched backprojectors of tomography toolboxes have
# errors up to about 0.25; a missing transpose gives about 1.
_MAX_ADJOINT_ERROR = 0.35
# Number of random vectors in the dot test that distinguishes these cases.
_N_DOT_TEST_PROBES = 8


@dataclass(frozen=True, eq=False)
class ForwardMap:
    """Validated `X` and `operator`, of which at most one is None."""

    X: Matrix
    operator: Matrix
    structure: Structure = "auto"
    #: Whether the rows of X are the samples of a series, in order.
    is_series: bool = False

    def with_structure(self, structure: Structure) -> ForwardMap:
        """Return the map with `structure`; raise if that conflicts with `input_shape`."""
        input_shape = self.input_shape
        if not isinstance(structure, NeighborGraph):
            return replace(self, structure=structure)
        is_convolution = isinstance(self.operator, Convolution)
        if structure.is_grid and is_convolution and structure.shape == self.operator.output_shape:
            return self  # it describes the output; the padded input may be larger
        if prod(structure.shape) != self.shape[1]:
            raise ValueError(
                f"structure describes {prod(structure.shape)} unknowns, but the forward map has "
                f"{self.shape[1]} columns. It must cover every column, and not the intercept."
            )
        if (is_convolution or len(input_shape) > 1) and not (
            structure.is_grid and structure.shape == input_shape
        ):
            raise ValueError(
                "structure conflicts with operator, whose unknowns are a grid of shape "
                f"{input_shape}. Leave structure out."
            )
        return replace(self, structure=structure)

    @property
    def factors(self) -> list[Matrix]:
        return [factor for factor in (self.X, self.operator) if factor is not None]

    @property
    def shape(self) -> tuple[int, int]:
        return self.factors[0].shape[0], self.factors[-1].shape[1]

    @property
    def input_shape(self) -> tuple[int, ...]:
        if isinstance(self.structure, NeighborGraph):
            return self.structure.shape
        return get_array_shapes(self.factors[-1])[0]

    @property
    def has_ordered_rows(self) -> bool:
        """Whether the call defines a row order. If not, estimates must be permutation invariant."""
        return (
            self.operator is not None or self.is_series or isinstance(self.structure, NeighborGraph)
        )

    @property
    def is_lazy(self) -> bool:
        return is_dask(self.X)

    @property
    def requires_real_input(self) -> bool:
        """Whether the operator is defined for real unknowns only."""
        return isinstance(self.operator, ForeignOperator) and self.operator.real_input

    @property
    def storage(self) -> str:
        """The storage of the product: "dense", "sparse" or "matrix-free"."""
        if isinstance(self._effective_factors[-1], LinearOperator):
            return "matrix-free"
        return "sparse" if all(map(sparse.issparse, self._effective_factors)) else "dense"

    @property
    def is_single_tap(self) -> bool:
        """Whether the operator is a convolution with a single tap."""
        return isinstance(self.operator, Convolution) and self.operator.psf.size == 1

    @property
    def _effective_factors(self) -> list[Matrix]:
        """The factors, without an identity convolution that only shapes a sparse X's unknowns."""
        if self.is_single_tap and self.operator.psf.item() == 1 and sparse.issparse(self.X):
            return [self.X]
        return self.factors

    @cached_property
    def key(self) -> str:
        if isinstance(self.operator, ArrayOperator):
            return fingerprint(self.X, type(self.operator), *self.operator.__reduce__()[1])
        if isinstance(self.operator, ForeignOperator):
            # Its products with random vectors identify the operator, whatever its implementation.
            return fingerprint(self.X, *self._probe_products[:2])
        return fingerprint(*self.factors)

    @cached_property
    def adjoint_error(self) -> float:
        """The relative dot-test error of an approximate adjoint; 0 if it is exact to rounding."""
        operator = self.operator
        if not isinstance(operator, ForeignOperator) or self._probe_products[2] <= rounding_of(
            operator
        ):
            return 0.0
        if (mismatch := products(operator, _N_DOT_TEST_PROBES)[2]) > _MAX_ADJOINT_ERROR:
            raise dot_test_error(mismatch)
        return mismatch

    @cached_property
    def _probe_products(self) -> tuple[Array, Array, float]:
        return products(self.operator)

    def get_matrix(self, cache: Cache) -> Matrix:
        """Return the product. It may alias the caller's array, so do not modify or store it."""
        if len(self._effective_factors) == 1:
            return self._effective_factors[0]
        if self.storage == "matrix-free":
            return (
                aslinearoperator(self.X.astype(np.result_type(self.X.dtype, float))) @ self.operator
            )
        return cache.get(("product", self.key), lambda: self.X @ self.operator, share=False)

    def apply(self, columns: Array) -> Array:
        """Return the product with `columns`, which is lazy if X is a Dask array."""
        for factor in reversed(self.factors):
            columns = factor @ columns
        return columns
