"""Drawn problems with edges, spikes and kinks, and the best that classical penalties do on them."""

import numpy as np
from drawn import (
    OPERATORS,
    STREAMS,
    Drawn,
    bump,
    log_uniform,
    midpoints,
    peaks,
    polygon,
    spikes,
    steps,
    waves,
)
from sklearn.linear_model import lars_path

from solit_sklearn import SolitRegularizedRegressor


def narrow_peaks(t, rng):
    count = rng.integers(2, 6)
    widths = log_uniform(rng, 0.008, 0.03, count)
    return bump(t[:, None], rng.uniform(0.1, 0.9, count), widths) @ rng.uniform(0.3, 1, count)


def step_on_a_wave(t, rng):
    wave = np.sin(2 * np.pi * (rng.uniform(0.5, 2) * t + rng.random()))
    return 0.5 * wave + rng.uniform(0.5, 1) * (t > rng.uniform(0.2, 0.8))


def smooth(t, rng):
    return rng.choice([waves, peaks])(t, rng)


def random_walk(t, rng):
    return np.cumsum(rng.standard_normal(len(t))) / np.sqrt(len(t))


TRUTHS = {
    "blocks": steps,
    "spikes": spikes,
    "ramps": polygon,
    "narrow peaks": narrow_peaks,
    "step on a wave": step_on_a_wave,
    "smooth": smooth,
    "random walk": random_walk,
}
# These kernels pass too few components for any method to find an edge.
TOO_SMOOTH = "laplace", "potential_field", "relaxation"


def draw_sharp(kind, count, stream, sizes=(80, 400)):
    """Yield square problems with this kind of truth, at 0.03% to 3% noise."""
    kept_apart = STREAMS.index(stream)
    kernels = [k for k in OPERATORS[0] + kept_apart * OPERATORS[1] if k.__name__ not in TOO_SMOOTH]
    for number in range(count):
        rng = np.random.default_rng([kept_apart, list(TRUTHS).index(kind), number])
        t, kernel = midpoints(round(log_uniform(rng, *sizes))), rng.choice(kernels)
        operator, truth = kernel(t[:, None], t, rng), TRUTHS[kind](t, rng)
        operator /= abs(operator).sum(axis=1).max()
        name, level = (
            f"{kernel.__name__} {len(t)}, {kind}, no. {number}",
            log_uniform(rng, 3e-4, 0.03),
        )
        yield Drawn(
            name, operator, truth, operator @ truth, t, float(level), int(rng.integers(2**31))
        )


def best_classical(problem, y):
    """The least squared errors of the L1 and the L2 penalty on differences of orders 0 to 2."""
    T, size, errors = problem.operator, len(problem.truth), np.empty((2, 3))
    for order in range(3):
        sums = np.linalg.matrix_power(np.tri(size), order)
        free, columns = sums[:, :order], sums[:, order:]
        # What the penalty leaves free is fitted by least squares, and taken out.
        to_free = free @ np.linalg.pinv(T @ free) if order else np.zeros((size, len(T)))
        columns = columns - to_free @ T @ columns
        design, rest = T @ columns, y - T @ to_free @ y
        unit = abs(rest @ design).max() * 1e-6  # LARS stops at an absolute alpha
        lasso = (
            lars_path(design, rest / unit, method="lasso", max_iter=6 * size, eps=1e-14)[2] * unit
        )
        between = np.hstack([(1 - w) * lasso[:, :-1] + w * lasso[:, 1:] for w in (0, 0.33, 0.67)])
        left, singular, right = np.linalg.svd(design, full_matrices=False)
        gains = singular / (singular**2 + singular[0] ** 2 * np.logspace(-16, 2, 145)[:, None])
        for norm, path in enumerate([between.T, gains * (rest @ left) @ right]):
            estimates = path @ columns.T + to_free @ y
            errors[norm, order] = np.min(np.sum((estimates - problem.truth) ** 2, axis=1))
    # Rounding can end least angle regression early, which would flatter whatever is compared.
    for order, penalty in enumerate(["l1", "tv"]):
        path = SolitRegularizedRegressor(T, penalty=penalty, max_iter=50).fit(None, y).path()
        errors[0, order] = min(errors[0, order], *np.sum((path - problem.truth) ** 2, axis=1))
    return errors
