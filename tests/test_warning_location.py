"""The location of warnings, and the modules that the package imports on demand."""

import subprocess
import sys

import numpy as np
import pytest
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from solit_sklearn import NoiseLevelWarning, SolitReconstructor, SolitRegularizedRegressor

X = np.random.default_rng(0).standard_normal((20, 4))


@pytest.mark.parametrize("wrap", [lambda step: step, make_pipeline], ids=["direct", "pipeline"])
def test_warning_from_transform_names_the_calling_file(wrap):
    transformer = wrap(SolitReconstructor(np.eye(4))).fit(X)
    with pytest.warns(NoiseLevelWarning) as records:
        transformer.transform(X)
    assert {record.filename for record in records} == {__file__}


def test_warning_from_cross_validation_names_the_calling_file():
    model = SolitRegularizedRegressor(bounds=[(0, 1), (0, 5)], sigma=1.0)
    with pytest.warns(UserWarning, match="scipy.optimize.Bounds") as records:
        cross_val_score(model, X[:, :2], X[:, 1], cv=2)
    assert {record.filename for record in records} == {__file__}


@pytest.mark.slow
def test_import_and_fit_do_not_load_optional_modules():
    script = """
import sys
from solit_sklearn import SolitRegularizedRegressor, experiments, plotting
SolitRegularizedRegressor(sigma=1).fit([[0], [1], [2]], [0, 1, 2])
print(*{"matplotlib", "dask", "tqdm", "scipy.signal", "sklearn.datasets"} & sys.modules.keys())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []
