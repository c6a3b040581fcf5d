import pickle

import numpy as np
import pytest
from helpers import relative
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from sklearn.utils.estimator_checks import parametrize_with_checks

from solit_sklearn import SolitReconstructor, SolitRegularizedRegressor
from solit_sklearn._linalg.dense import _decompose
from solit_sklearn.experiments import make_problem
from solit_sklearn.operators import Convolution

problem = make_problem("phillips", 100)
T = problem.operator
Y = problem.data + np.geomspace(1e-3, 1, 8)[:, None] * np.random.default_rng(0).normal(
    size=(8, 100)
)


@pytest.mark.filterwarnings("ignore::solit_sklearn.NoiseLevelWarning")
@parametrize_with_checks([SolitReconstructor(), SolitReconstructor(sigma=0.5)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("rule", ["solit", "refined"])
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, aslinearoperator])
def test_each_row_is_the_regressors_fit(rule, kind):
    model = SolitReconstructor(kind(T), rule=rule)
    signals = model.fit_transform(Y)
    for signal, y in zip(signals, Y, strict=True):
        alone = SolitRegularizedRegressor(kind(T), rule=rule).fit(None, y)
        assert relative(signal, alone.coef_) < 1e-6
    assert_allclose(model.inverse_transform(signals), signals @ T.T)


def test_transform_does_not_factorize(monkeypatch):
    model = SolitReconstructor(T).fit()
    stored = pickle.dumps(model)
    with monkeypatch.context() as patch:
        patch.setattr(_decompose, "robust_svd", None)
        signals = model.transform(Y)
    assert_allclose(pickle.loads(stored).transform(Y), signals)


def test_stack_of_images():
    images = np.random.default_rng(0).random((3, 8, 9))
    model = SolitReconstructor(Convolution(np.ones((3, 3)), (8, 9)), sigma=0.3).fit(images)
    assert_allclose(model.transform(images), model.transform(images.reshape(3, 72)))


def test_wrong_width_gives_both_shapes():
    with pytest.raises(ValueError, match=r"\(8, 99\).*\(100, 100\)"):
        SolitReconstructor(T).fit(Y[:, 1:])
