"""What a matrix's columns show of the arrangement of the unknowns."""

import numpy as np

from solit_sklearn._problem._column_similarity import infer_neighbor_graph
from solit_sklearn.experiments import make_problem
from solit_sklearn.operators import Convolution

rng = np.random.default_rng(0)


def test_a_kernel_shows_its_order_and_a_shuffled_one_does_not():
    T = make_problem("gravity", 64).operator
    assert infer_neighbor_graph("auto", None, T, (64,)).is_ordered
    assert not infer_neighbor_graph("auto", None, rng.permutation(T, axis=1), (64,)).is_ordered
    assert not infer_neighbor_graph("auto", None, rng.standard_normal((50, 64)), (64,)).is_ordered


def test_a_ravelled_image_is_recognized():
    blur = Convolution(np.ones((3, 3)), (12, 20), "zero") @ np.eye(240)
    assert infer_neighbor_graph("auto", None, blur, (240,)).shape == (12, 20)
    for name in "gravity", "phillips", "abel":
        assert infer_neighbor_graph(
            "auto", None, make_problem(name, 240).operator, (240,)
        ).shape == (240,)
