"""The evidence is the normal likelihood of the data's coefficients."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from solit_sklearn._evidence import Evidence
from solit_sklearn._spectrum import Spectrum

COUNTS = np.array([1, 3, 2, 4])
SIGNAL = np.array([[0, 0, 0, 0], [50, 9, 1, 0.1], [1e6, 1e2, 1e-2, 0]])


def draw(n_targets, n_outside):
    """Coefficients, with those outside the range of T last, and their spectrum."""
    rng = np.random.default_rng(0)
    sizes = rng.choice([1, 10, 1000], (n_targets, 1)) ** (np.arange(10 + n_outside) < 2)
    data = sizes * rng.standard_normal(sizes.shape)
    energy = np.add.reduceat(data[:, :10] ** 2, COUNTS.cumsum() - COUNTS, axis=1)
    outside = (data[:, 10:] ** 2).sum(axis=1), np.full(n_targets, float(n_outside))
    return data, Spectrum(np.geomspace(1, 1e-3, 4), COUNTS, energy, *outside)


def literal(coefficients, signal, sigma):
    signal = np.r_[np.repeat(signal, COUNTS), np.zeros(len(coefficients) - 10)]
    log_density = stats.norm.logpdf(coefficients, scale=sigma * np.sqrt(1 + signal))
    return -2 * log_density.sum() - len(coefficients) * np.log(2 * np.pi)


@pytest.mark.parametrize("n_outside", [0, 5])
def test_the_deviance_at_a_given_sigma(n_outside):
    (data, spectrum), sigmas = draw(2, n_outside), np.array([0.3, 2.0])
    expected = [
        [literal(b, s, sigma) for s in SIGNAL] for b, sigma in zip(data, sigmas, strict=True)
    ]
    assert_allclose(Evidence(SIGNAL, COUNTS).deviance(spectrum, sigmas), expected)


@pytest.mark.parametrize("n_outside", [0, 5])
def test_without_sigma_each_model_takes_its_best(n_outside):
    (data, spectrum), evidence = draw(1, n_outside), Evidence(SIGNAL, COUNTS)
    fits = [optimize.minimize_scalar(lambda x, s=s: literal(data[0], s, np.exp(x))) for s in SIGNAL]
    assert_allclose(evidence.deviance(spectrum)[0], [fit.fun for fit in fits])
    assert_allclose(evidence.sigma(spectrum)[0], np.exp([fit.x for fit in fits]), rtol=1e-5)


def test_the_likeliest_model_is_the_best_in_the_table():
    spectrum, evidence = draw(600, 5)[1], Evidence(SIGNAL, COUNTS)
    table = evidence.deviance(spectrum)
    sigma, deviance = evidence.likeliest(spectrum)
    assert_allclose(deviance, table.min(axis=1))
    assert_allclose(sigma, evidence.sigma(spectrum)[np.arange(600), table.argmin(axis=1)])
