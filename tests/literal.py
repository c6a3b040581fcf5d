"""The paper's definitions, transcribed with no regard for speed and none of the package's code."""

import numpy as np
from scipy import optimize, stats


def q(name, lam, alpha):
    if name == "tikhonov":
        return 1 / (lam + alpha)
    if name == "iterated_tikhonov":
        return (1 + alpha / (lam + alpha)) / (lam + alpha)
    if name == "showalter":
        return -np.expm1(-lam / alpha) / lam
    if name == "landweber":
        with np.errstate(divide="ignore"):
            return -np.expm1(round(lam.max() / alpha) * np.log1p(-lam / lam.max())) / lam
    return np.where(lam >= alpha, 1 / lam, 0)


def candidates(name, lam, sigma, theta):
    def log_variance(log_alpha, target):
        return np.log(np.sum(lam * q(name, lam, np.exp(log_alpha)) ** 2) / target)

    alphas, target = [], 1.0
    while True:
        alphas.append(np.exp(optimize.brentq(log_variance, -60, 20, args=(target,), xtol=1e-13)))
        if sigma**2 * target >= 1:
            return np.array(alphas)
        target *= theta


def critical_value(w, x):
    c1, c2, c3, c4 = (np.sum((w / w.max()) ** k) for k in (1, 2, 3, 4))
    s1, s2 = c3 / c2**1.5, c4 / c2**2
    if s1**2 > s2 * (1 + 1e-12):
        a = 1 / (s1 - np.sqrt(s1**2 - s2))
        delta = s1 * a**3 - a**2
        dof = a**2 - 2 * delta
        point = stats.ncx2.isf(np.exp(-x), dof, delta)
    else:
        a, delta, dof = 1 / s1, 0, c2**3 / c3**2
        point = stats.chi2.isf(np.exp(-x), dof)
    return np.sqrt(w.max() * (c1 + (point - dof - delta) * np.sqrt(2 * c2) / (np.sqrt(2) * a)))


def solit(name, T, y, sigma, alphas, beta=1.0, gamma=0.5, loss="estimation"):
    """The chosen index, the estimates, and the thresholds and distances of all pairs."""
    _, singular, right = np.linalg.svd(T, full_matrices=False)
    lam = singular**2
    weight, view = (lam**2, T) if loss == "prediction" else (lam, np.eye(T.shape[1]))
    filters = [q(name, lam, alpha) for alpha in alphas]
    estimates = [right.T @ (values * (right @ (T.T @ y))) for values in filters]
    v = [sigma**2 * np.sum(weight * values**2) for values in filters]
    eta, distance = np.zeros((2, len(alphas), len(alphas)))
    for m1 in range(len(alphas)):
        for m2 in range(m1 + 1, len(alphas)):
            w = weight * (filters[m1] - filters[m2]) ** 2
            x = 2 * (1 + gamma) * np.log(v[m1 + 1] / v[0])
            eta[m1, m2] = sigma * critical_value(w, x) + beta * np.sqrt(sigma**2 * w.sum())
            distance[m1, m2] = np.linalg.norm(view @ (estimates[m1] - estimates[m2]))
    index = min(m for m in range(len(alphas)) if (distance[m] <= eta[m]).all())
    return index, estimates, eta, distance
