"""Pickles written by earlier releases load with all their results. Never regenerate the files."""

import ast
import io
import pickle
import shutil
import sys
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pytest
from helpers import API, STORABLE, ill_posed, reloaded
from numpy.testing import assert_allclose, assert_equal
from pickles.generate import get_result
from scipy import sparse

from solit_sklearn import (
    MisfitWarning,
    OperatorSearch,
    SolitReconstructor,
    SolitRegularizedRegressor,
    SolitSmoother,
)
from solit_sklearn.estimators import _migration

FIXTURE_DIRECTORY = Path(__file__).parent.parent / "pickles"
parametrize_fixtures = pytest.mark.parametrize(
    "path", sorted(FIXTURE_DIRECTORY.glob("*.pkl")), ids=lambda path: path.stem
)
# A fixture with a Pipeline warns under any other scikit-learn version.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

# Results that are computed after loading. All others are stored, and must be equal.
RECOMPUTED_NAMES = {
    "coef_std_",
    "thresholds_",
    "distances_",
    "penalty_",
    "path",
    "path.take",
    "coef_interval",
    "interval",
    "predict",
    "transform",
    "inverse_transform",
    "summary.residuals.size",
}
# Direct solvers differ by rounding errors, which the condition number amplifies to 2e-9.
DIRECT_RTOL = 1e-7
# Conjugate gradients stop at a relative residual of 1e-8.
ITERATIVE_RTOL = 1e-6
# ADMM stops at a relative residual of 1e-6, up to 2e-6 from the minimizer. Rounding errors change
# its iterates, so two runs can differ by twice that.
ADMM_RTOL = 5e-6
# With penalty="auto", transform selects a penalty for each row, and a later release may improve it.
AUTO_PENALTY_RTOL = 0.05


def load_fixture(path):
    """Return {label: (model, results)}; see pickles/generate.py. Older files hold a list."""
    fixture = pickle.loads(path.read_bytes())
    return fixture if isinstance(fixture, dict) else dict(enumerate(fixture))


def get_tolerance(model, name):
    if name == "transform" and isinstance(model.penalty, str):
        return AUTO_PENALTY_RTOL
    if not name.startswith(("path", "coef_")):
        return DIRECT_RTOL
    tolerances = {"admm": ADMM_RTOL, "cg": ITERATIVE_RTOL, "krylov": ITERATIVE_RTOL}
    return tolerances.get(model.solver_, DIRECT_RTOL)


def assert_rows_close(actual, expected, rtol):
    """Compare each row in the 2-norm, since solvers do not bound the error of single entries."""
    if isinstance(expected, list | tuple):
        for actual_item, expected_item in zip(actual, expected, strict=True):
            assert_rows_close(actual_item, expected_item, rtol)
    elif sparse.issparse(expected):
        assert_rows_close(actual.toarray(), expected.toarray(), rtol)
    elif expected is None:
        assert actual is None
    else:
        assert np.shape(actual) == np.shape(expected)
        actual, expected = np.atleast_2d(actual, expected)
        is_finite = np.isfinite(expected)
        assert_equal(actual[~is_finite], expected[~is_finite])
        actual, expected = np.where(is_finite, [actual, expected], 0)
        compute_norms = partial(np.linalg.norm, axis=-1)
        assert np.all(compute_norms(actual - expected) <= rtol * compute_norms(expected))


def check_result(model, name, arguments, expected):
    actual = get_result(model, name, arguments)
    if name in RECOMPUTED_NAMES:
        assert_rows_close(actual, expected, get_tolerance(model, name))
    else:
        assert_equal(actual, expected)


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.filterwarnings("ignore:The residuals")  # some were fitted with too small a sigma
@pytest.mark.filterwarnings("ignore:sigma cannot be told")
@parametrize_fixtures
def test_stored_models_give_their_stored_results(path, subtests):
    for label, (model, results) in load_fixture(path).items():
        with subtests.test(model=label):
            for result in results:
                check_result(model, *result)


@parametrize_fixtures
def test_stored_models_can_be_pickled_again(path):
    for model, _ in load_fixture(path).values():
        copy = pickle.loads(pickle.dumps(model))
        assert vars(copy).keys() == vars(model).keys()
        assert_equal(getattr(copy, "coef_", None), getattr(model, "coef_", None))


@parametrize_fixtures
def test_fixtures_reference_only_public_names(path):
    class Unpickler(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("solit_sklearn."):
                assert module.removeprefix("solit_sklearn.") in STORABLE
                assert name == "_blur" or name in API
            return super().find_class(module, name)

    Unpickler(io.BytesIO(path.read_bytes())).load()


def test_the_current_format_has_a_fixture():
    assert (FIXTURE_DIRECTORY / f"format_{_migration.FORMAT}.pkl").exists()


def test_migration_imports_nothing_from_the_package():
    modules = set()
    for node in ast.walk(ast.parse(Path(_migration.__file__).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            modules |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            modules.add("solit_sklearn" if node.level else node.module)
    assert {name.partition(".")[0] for name in modules} <= {"numpy", *sys.stdlib_module_names}


@pytest.mark.parametrize("filename", ["format_7_options.pkl", "format_8.pkl"])
def test_intervals_warn_of_a_rejected_noise_model_after_loading(filename):
    model, _ = load_fixture(FIXTURE_DIRECTORY / filename)["X_rejected_noise"]
    assert not model.summary().residuals.findings
    for loaded in model, reloaded(model):
        with pytest.warns(MisfitWarning, match="uneven or correlated"):
            loaded.coef_interval()


@pytest.mark.parametrize(
    "model",
    [
        SolitRegularizedRegressor(),
        SolitReconstructor(),
        SolitSmoother(),
        OperatorSearch(None, None, {}),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_later_format_is_refused(model):
    state = model.__getstate__()
    assert state["_pickle_format"] == _migration.FORMAT
    assert "_pickle_format" not in vars(reloaded(model))
    with pytest.raises(ValueError, match="upgrade"):
        model.__setstate__(state | {"_pickle_format": _migration.FORMAT + 1})


@pytest.mark.parametrize("penalty", [None, "l1"])
def test_joblib_writes_the_operator_once(penalty):
    T, y, *_ = ill_posed(300, 60, condition=10)
    model = SolitRegularizedRegressor(T, penalty=penalty).fit(None, np.outer(y, [1, 2, 3, 4]))
    joblib.dump(model, file := io.BytesIO())
    assert file.tell() < 1.5 * T.nbytes
    # The fit keeps its own operator, even if the estimator's is changed.
    assert_allclose(reloaded(model.set_params(operator=2 * T)).predict(None), model.predict(None))


def test_pickling_checks_only_the_first_targets_and_factorizes_nothing(monkeypatch):
    rng = np.random.default_rng(0)
    X, Y = rng.standard_normal((40, 3)), rng.standard_normal((40, 50))
    model = SolitRegularizedRegressor(noise=np.eye(40) + 0.1).fit(X, Y)
    monkeypatch.delattr(np.linalg, "cholesky")
    checks = reloaded(model).summary().residuals
    assert_allclose([c.size for c in checks[:32]], [c.size for c in model.summary().residuals[:32]])
    assert len(checks) == 50
    assert np.isnan(checks[32].size)


def test_a_reconstructor_works_where_its_memory_directory_cannot_be_made(tmp_path):
    T, y, *_ = ill_posed(30, 20)
    model = SolitReconstructor(T, memory=tmp_path / "home/cache").fit()
    expected, stored = model.transform([y]), pickle.dumps(model)
    shutil.rmtree(tmp_path / "home")
    pickle.loads(stored)
    assert not (tmp_path / "home").exists()
    (tmp_path / "home").touch()
    assert_allclose(pickle.loads(stored).transform([y]), expected)
