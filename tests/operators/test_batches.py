"""Every LinearOperator of the package follows SciPy's conventions for batched products."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from solit_sklearn._problem._matrices import CenteredSparse, build_real_form
from solit_sklearn.operators import Convolution, Kronecker, check_adjoint
from solit_sklearn.operators._adjoint import ForeignOperator

MATRIX = np.random.default_rng(0).standard_normal((5, 3))
OPERATORS = {
    "convolution": Convolution([1.0, 2j, -3.0], 4, "unknown"),
    "convolution_2d": Convolution(MATRIX[:2], (3, 4), "reflect"),
    "kronecker": Kronecker(MATRIX, MATRIX[:2]),
    "foreign": ForeignOperator(aslinearoperator((1 + 2j) * MATRIX)),
    "centred_sparse": CenteredSparse(sparse.csr_array(MATRIX), MATRIX[:, 0], MATRIX[0]),
    "build_linear_operator": build_real_form(
        aslinearoperator((1 + 2j) * MATRIX), real_unknowns=False
    ),
}


@pytest.mark.parametrize("batch_shape", [(), (1,), (3,), (2, 3)], ids=str)
@pytest.mark.parametrize("name", OPERATORS)
def test_batched_products_match_the_dense_matrix(name, batch_shape):
    operator = OPERATORS[name]
    reference = aslinearoperator(operator @ np.eye(operator.shape[1]))
    n_rows, n_columns = operator.shape
    core_shapes = {
        "matvec": (n_columns,),
        "rmatvec": (n_rows,),
        "matmat": (n_columns, 2),
        "rmatmat": (n_rows, 2),
    }
    for method, core_shape in core_shapes.items():
        values = np.random.default_rng(1).standard_normal(batch_shape + core_shape)
        expected = getattr(reference, method)(values)
        assert_allclose(getattr(operator, method)(values), expected, atol=1e-12, strict=True)


def test_operator_with_batch_axes_is_rejected():
    with pytest.raises(ValueError, match=r"must be 2-D.*\(2, 5, 3\)"):
        check_adjoint(aslinearoperator(np.stack([MATRIX, MATRIX])))
