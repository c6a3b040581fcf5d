"""Alpha and the path under ``f >= 0``, against SciPy's NNLS."""

from functools import partial

import numpy as np
import pytest
from helpers import each_value, relative
from scipy import optimize

from solit_sklearn import MisfitWarning, SolitRegularizedRegressor
from solit_sklearn.operators import Convolution, difference

Positive = partial(SolitRegularizedRegressor, rule="refined", positive=True)
t = np.linspace(0, 1, 90)
BLUR = np.exp(-(((t[:, None] - t) / 0.05) ** 2))
TRUTHS = {
    "spikes": 1.0 * np.isin(np.arange(90), [15, 40, 47, 70]),
    "peaks": np.exp(-(((t - 0.4) / 0.03) ** 2)) + 0.5 * np.exp(-(((t - 0.5) / 0.04) ** 2)),
}


def measure(truth, seed=0, T=BLUR):
    data = T @ truth
    return data + 0.01 * data.std() * np.random.default_rng(seed).standard_normal(len(data))


def nnls(y, alpha, L=None, T=BLUR):
    L = np.eye(T.shape[1]) if L is None else L.toarray()
    return optimize.nnls(np.r_[T, alpha**0.5 * L], np.r_[y, np.zeros(len(L))], maxiter=10**5)[0]


@pytest.mark.parametrize("truth", TRUTHS.values(), ids=TRUTHS)
def test_refined_is_near_the_best_constrained_alpha(truth):
    chosen, best = [], []
    for y in (measure(truth, seed) for seed in range(8)):
        chosen.append(relative(Positive(BLUR).fit(None, y).coef_, truth) ** 2)
        best.append(min(relative(nnls(y, a), truth) for a in np.logspace(-9, 0, 28)) ** 2)
    assert np.mean(chosen) < 1.6 * np.mean(best)


@each_value(penalty=[None, "auto", difference(90, 2)], rule=["solit", "refined"])
def test_the_path_is_nnls(rule, penalty):
    y = measure(TRUTHS["peaks"])
    model = Positive(BLUR, rule=rule, penalty=penalty).fit(None, y)
    path = model.path()
    assert path.min() >= 0
    assert model.alphas_[model.best_index_] == model.alpha_
    assert relative(model.coef_, nnls(y, model.alpha_, model.penalty_)) < 1e-6
    for alpha, coef in list(zip(model.alphas_, path, strict=True))[:: len(path) // 20]:
        if alpha > 1e-4 * model.alpha_:
            assert relative(coef, nnls(y, alpha, model.penalty_)) < 1e-5


def test_a_constraint_that_does_not_bind_changes_nothing():
    y = measure(2 + np.sin(5 * t))
    constrained, free = (Positive(BLUR, positive=flag).fit(None, y) for flag in (True, False))
    assert constrained.alpha_ == free.alpha_
    assert relative(constrained.coef_, free.coef_) < 1e-12


@pytest.mark.parametrize("size", [100, 450])
def test_a_forgotten_baseline_gives_a_warning_and_no_needles(size):
    u = np.linspace(0.3, 3.6, size)
    T = np.exp(-np.arange(1, 2001)[:, None] / 10**u) * 100 / size
    truth = np.exp(-(((u - 1.3) / 0.3) ** 2)) + 1.5 * np.exp(-(((u - 2.3) / 0.3) ** 2))
    y = T @ truth + 0.2 * np.random.default_rng(0).standard_normal(2000)
    assert relative(Positive(T).fit(None, y).coef_, truth) < 0.25
    with pytest.warns(MisfitWarning, match="baseline"):
        biased = Positive(T).fit(None, y - 0.2).coef_
    assert relative(biased, truth) < 0.85
    assert biased.max() < 2.5 * truth.max()
    assert relative(Positive(T, fit_intercept=True).fit(None, y - 0.2).coef_, truth) < 0.25


def test_targets_do_not_affect_each_other():
    Y = np.transpose([measure(truth) for truth in TRUTHS.values()])
    together = Positive(BLUR).fit(None, Y)
    assert relative(together.coef_, [Positive(BLUR).fit(None, y).coef_ for y in Y.T]) < 1e-6


@pytest.mark.parametrize("size", [1500, 1501, 6000])
def test_a_large_solution_meets_the_conditions_for_a_minimum(size):
    T = Convolution(np.hanning(21), size)
    y = measure(np.maximum(np.sin(np.arange(size) / 15), 0), T=T)
    model = Positive(T).fit(None, y)
    gradient = T.T @ (T @ model.coef_ - y) + model.alpha_ * model.coef_
    assert model.coef_.min() == 0
    assert abs(np.minimum(model.coef_, gradient / abs(T.T @ y).max())).max() < 1e-5


def test_a_large_star_field_is_no_conflict():
    rng, psf = np.random.default_rng(0), np.hypot(*np.ogrid[-3:4, -3:4]) <= 3
    blur = Convolution(psf / psf.sum(), (150, 150), "unknown")
    stars = (rng.random(blur.shape[1]) < 0.005) * rng.random(blur.shape[1])
    y = blur @ stars + 0.001 * rng.standard_normal(150**2)
    linear, positive = (
        SolitRegularizedRegressor(blur, rule="refined", positive=each).fit(None, y)
        for each in (False, True)
    )
    assert positive.alpha_ < linear.alpha_ / 3
    assert relative(positive.coef_, stars) < 0.4 * relative(linear.coef_, stars)
