"""Covariances, counts, noise of unknown size, and complex data."""

from unittest import mock

import numpy as np
import pytest
from helpers import ill_posed, relative
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator
from sklearn.base import clone

from solit_sklearn import MisfitWarning, SolitRegularizedRegressor
from solit_sklearn.experiments import make_problem
from solit_sklearn.operators import Convolution, difference

X, y, *_ = ill_posed(60, 40)
AR1 = linalg.toeplitz(0.8 ** np.arange(60))
KINDS = [np.asarray, sparse.csr_array, aslinearoperator]


@pytest.mark.parametrize("kind", KINDS)
def test_covariance_gives_generalized_least_squares(kind):
    model = SolitRegularizedRegressor(kind(X), noise=AR1, fit_intercept=True).fit(None, y + 5)
    design, precision = np.c_[X, np.ones(60)], np.linalg.inv(AR1)
    normal = design.T @ precision @ design + model.alpha_ * np.diag(np.r_[np.ones(40), 0])
    expected = np.linalg.solve(normal, design.T @ precision @ (y + 5))
    assert relative(np.r_[model.coef_, model.intercept_], expected) < 1e-6


def test_diagonal_covariance_equals_weights():
    weights = np.linspace(1, 9, 60)
    weighted = SolitRegularizedRegressor().fit(X, y, weights)
    model = SolitRegularizedRegressor(noise=sparse.diags_array(1 / weights)).fit(X, y)
    assert relative(model.coef_, weighted.coef_) < 1e-9
    assert model.sigma_ == pytest.approx(weighted.sigma_)


def noise_of(kind, n):
    """Estimator parameters, the mean of the data, and a sampler of data."""
    rng, profile = np.random.default_rng(0), np.geomspace(1, 30, n)
    if kind == "covariance":
        covariance = linalg.toeplitz(0.8 ** np.arange(n))
        root = np.linalg.cholesky(covariance)
        return {"noise": covariance, "sigma": 1.0}, 0, lambda k: root @ rng.standard_normal((n, k))
    if kind == "complex":
        return {"sigma": 2**0.5}, 0, lambda k: rng.standard_normal((n, k, 2)) @ [1, 1j]
    if kind == "poisson":
        mean = profile[:, None] ** 2
        return {"noise": kind}, mean, lambda k: rng.poisson(mean, (n, k))
    return {"noise": kind}, 0, lambda k: profile[:, None] * rng.standard_normal((n, k))


@pytest.mark.parametrize(
    ("kind", "operator"),
    [
        (kind, make_problem("gaussian_blur", 200).operator)
        for kind in ("covariance", "complex", "poisson", "bootstrap")
    ]
    + [(kind, Convolution(np.hanning(31) / 15, 1200)) for kind in ("poisson", "bootstrap")],
)
@pytest.mark.filterwarnings("ignore::solit_sklearn.NarrowGridWarning")
@pytest.mark.filterwarnings("ignore::solit_sklearn.MisfitWarning")  # no signal underlies these data
@pytest.mark.slow
def test_quantiles_are_exceeded_at_their_nominal_rate(kind, operator):
    params, mean, draw = noise_of(kind, operator.shape[0])
    alphas = [1.0, 0.5, 0.2, 0.02]
    data = draw(600)
    model = SolitRegularizedRegressor(operator, beta=0.0, gamma=0.0, candidates=alphas, **params)
    model.fit(None, data)
    twin = (
        {**params, "noise": "white", "sigma": 1.0} if kind in ("poisson", "bootstrap") else params
    )
    pure = clone(model).set_params(**twin)
    distances = pure.fit(None, data - mean).distances_
    # The bootstrap's thresholds are themselves random, which fattens the tail in small samples.
    factor = 3 if kind == "bootstrap" else 1.5
    for m1, m2 in [(0, 1), (0, 3), (1, 3)]:
        nominal = np.mean((model.variances_[:, 0] / model.variances_[:, m1 + 1]) ** 2)
        rate = np.mean(distances[:, m1, m2] > model.thresholds_[:, m1, m2])
        assert nominal / 1.5 < rate < nominal * factor


@pytest.mark.parametrize("noise", ["poisson", "bootstrap"])
def test_heteroscedastic_noise_fits_targets_separately(noise):
    problem = make_problem("phillips", 80)
    counts = np.random.default_rng(0).poisson(problem.data[:, None] * [10, 1000])
    model = SolitRegularizedRegressor(problem.operator, noise=noise).fit(None, counts)
    alone = clone(model).fit(None, counts[:, 1])
    assert_allclose(model.coef_[1], alone.coef_, atol=1e-6)
    assert_allclose(model.thresholds_[1], alone.thresholds_, rtol=1e-6)
    assert_allclose(model.sigma_, np.sqrt(counts.mean(axis=0)), rtol=0.3)
    assert not model.fit(None, np.zeros(80)).coef_.any()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rule", ["solit", "refined"])
def test_complex_equals_its_stacked_real_form(kind, rule):
    rng = np.random.default_rng(0)
    T = np.exp(1j * rng.random((60, 1))) * X * np.exp(1j * rng.random(40))
    data = T @ (1 + 1j * rng.random(40)) + 1e-3 * rng.standard_normal((60, 2)) @ [1, 1j]
    model = SolitRegularizedRegressor(kind(T), rule=rule).fit(None, data)
    stacked = np.block([[T.real, -T.imag], [T.imag, T.real]]), np.r_[data.real, data.imag]
    real = SolitRegularizedRegressor(kind(stacked[0]), rule=rule).fit(None, stacked[1])
    assert relative(np.r_[model.coef_.real, model.coef_.imag], real.coef_) < 1e-6
    assert model.sigma_ == pytest.approx(np.sqrt(2) * real.sigma_)
    assert relative(model.thresholds_, real.thresholds_) < 1e-6
    spread = np.sum(abs(data - data.mean()) ** 2)
    assert model.score(None, data) == pytest.approx(
        1 - np.sum(abs(T @ model.coef_ - data) ** 2) / spread
    )


@pytest.mark.parametrize("kind", KINDS)
def test_complex_with_a_hermitian_covariance_and_an_intercept(kind):
    T, data = X * np.exp(1j * np.arange(40)), y * (1 + 2j) + 3j
    covariance = linalg.toeplitz((0.6 + 0.3j) ** np.arange(60))
    model = SolitRegularizedRegressor(kind(T), noise=covariance, fit_intercept=True).fit(None, data)
    design = np.c_[T, np.ones(60)]
    left = design.conj().T @ np.linalg.inv(covariance)
    normal = left @ design + model.alpha_ * np.diag(np.r_[np.ones(40), 0])
    assert (
        relative(np.r_[model.coef_, model.intercept_], np.linalg.solve(normal, left @ data)) < 1e-5
    )


def test_positive_impedance_with_a_free_series_resistance():
    omega, times = np.geomspace(1, 1e4, 50), np.geomspace(1e-4, 1, 41)
    T = np.c_[np.ones(50), 1 / (1 + 1j * np.outer(omega, times))]
    noise = 0.01 * np.random.default_rng(0).standard_normal((50, 2)) @ [1, 1j]
    model = SolitRegularizedRegressor(T, penalty=np.eye(42)[1:], positive=True)
    coef = model.fit(None, 20 + 50 / (1 + 0.01j * omega) + noise).coef_
    assert coef.dtype == float
    assert (coef[0], coef[1:].sum(), times[coef[1:].argmax()]) == pytest.approx(
        (20, 50, 0.01), rel=0.01
    )


@pytest.mark.parametrize(
    ("params", "data", "message"),
    [
        ({"noise": np.eye(59)}, y, r"\(59, 59\).*\(60, 60\)"),
        ({"noise": np.ones(60)}, y, "sample_weight=1 / variances"),
        ({"noise": np.ones((60, 60))}, y, "not positive definite"),
        ({"noise": np.tril(AR1)}, y, "not symmetric"),
        ({"noise": "pink"}, y, "'white', 'auto', 'poisson', 'bootstrap'"),
        ({"noise": "poisson"}, y, "raw counts"),
        ({"positive": "yes"}, y, "True or False"),
        ({"penalty": 1j * difference(40)}, y, "real 2-D"),
    ],
)
def test_bad_input(params, data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SolitRegularizedRegressor(**params).fit(X, data)


def test_weighted_counts_do_not_amplify_a_model_error():
    t = np.linspace(0, 1, 200)
    blur = np.exp(-0.5 * ((t[:, None] - t) / 0.03) ** 2) / 15
    truth = 1e5 * np.exp(-8 * t) + 20
    counts = np.random.default_rng(0).poisson(blur @ truth * (1 + 0.05 * np.sin(120 * t)))
    with pytest.warns(MisfitWarning, match="The fit allows for them"):
        model = SolitRegularizedRegressor(blur, rule="refined", noise="poisson").fit(None, counts)
    assert relative(model.coef_, truth) < 0.1


def make_decay_counts():
    """Return a design matrix and two targets of Poisson counts that span several decades."""
    design = np.exp(-np.outer(np.linspace(0, 10, 150), np.geomspace(0.3, 5, 25)))
    amplitudes = np.exp(-0.5 * ((np.arange(25)[:, None] - [12, 17]) / 3) ** 2)
    return design, np.random.default_rng(0).poisson(design @ amplitudes * [2000, 500])


@pytest.mark.parametrize("columns", [[0, 0], [0, 1]])
@pytest.mark.parametrize("penalty", [None, "auto"])
def test_each_poisson_target_matches_its_single_target_fit(columns, penalty):
    design, counts = make_decay_counts()
    model = SolitRegularizedRegressor(design, noise="poisson", rule="refined", penalty=penalty)
    joint = clone(model).fit(None, counts[:, columns])
    for target, column in enumerate(columns):
        expected = model.fit(None, counts[:, column])
        assert relative(joint.coef_[target], expected.coef_) < 1e-8
        assert relative(joint.coef_std_[target], expected.coef_std_) < 1e-8
        assert joint.alpha_[target] == pytest.approx(expected.alpha_)


@pytest.mark.parametrize("params", [{"rule": "solit"}, {"alpha_per_target": False}])
def test_unweighted_poisson_targets_share_one_fit(params):
    design, counts = make_decay_counts()
    model = SolitRegularizedRegressor(design, noise="poisson", rule="refined").set_params(**params)
    with mock.patch.object(np.linalg, "svd", wraps=np.linalg.svd) as svd:
        model.fit(None, counts)
    assert svd.call_count == 1
