"""Random one-dimensional problems: the size, operator, truth and noise level are all drawn.

There are two streams. Constants may be tuned on "development". "reporting" is kept apart for the
figures in the docs: it has other seeds, and further families of operators and truths.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from solit_sklearn.experiments import Problem

STREAMS = "development", "reporting"


@dataclass(frozen=True, eq=False)
class Drawn(Problem):
    """A problem, with a noise level as a share of the data's root mean square, and a seed."""

    level: float
    seed: int

    @property
    def sigma(self):
        return self.level * np.sqrt(np.mean(self.data**2))

    def noisy(self, n_draws):
        """The data with white noise, as rows."""
        noise = np.random.default_rng(self.seed).standard_normal((n_draws, len(self.data)))
        return self.data + self.sigma * noise


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def midpoints(n):
    return (np.arange(n) + 0.5) / n


def bump(t, centre, width):
    return np.exp(-0.5 * ((t - centre) / width) ** 2)


# Operators, as kernels of a column of sample positions s and a row of unknowns' positions t.
def gaussian(s, t, rng):
    return bump(s, t, log_uniform(rng, max(0.005, 0.7 / t.size), 0.1))


def fractional_integral(s, t, rng):
    order, half = rng.uniform(0.5, 2.5), 0.5 / t.size
    return np.maximum(s - t + half, 0) ** order - np.maximum(s - t - half, 0) ** order


def exponential_response(s, t, rng):
    return (s >= t) * np.exp(-abs(s - t) / log_uniform(rng, 0.02, 0.3))


def potential_field(s, t, rng):
    return (log_uniform(rng, 0.04, 0.4) ** 2 + (s - t) ** 2) ** -1.5


def laplace(s, t, rng):
    return np.exp(-log_uniform(rng, 5, 60) * s * t)


def green(s, t, rng):
    k = log_uniform(rng, 0.5, 20)
    return np.sinh(k * np.minimum(s, t)) * np.sinh(k * (1 - np.maximum(s, t)))


def lorentzian(s, t, rng):
    return 1 / (1 + ((s - t) / log_uniform(rng, max(0.005, 1 / t.size), 0.1)) ** 2)


def moving_average(s, t, rng):
    half = log_uniform(rng, max(0.01, 1.5 / t.size), 0.12)
    return np.clip((half - abs(s - t)) * t.size + 0.5, 0, 1)


def widening_blur(s, t, rng):
    width = log_uniform(rng, max(0.005, 0.7 / t.size), 0.04) * (1 + rng.uniform(1, 4) * t)
    return bump(s, t, width) / width


def diffraction(s, t, rng):
    return np.sinc((s - t) / log_uniform(rng, max(0.02, 3 / t.size), 0.25)) ** 2


def relaxation(s, t, rng):
    return special.expit(rng.uniform(8, 30) * (t - s))


# Truths on a grid t.
def waves(t, rng):
    k = np.arange(rng.integers(2, 8))[:, None]
    terms = np.cos(np.pi * k * t + rng.uniform(0, 2 * np.pi, k.shape)) / (1 + k)
    return rng.standard_normal(len(k)) @ terms


def peaks(t, rng):
    count = rng.integers(1, 5)
    shapes = bump(t[:, None], rng.uniform(0.15, 0.85, count), log_uniform(rng, 0.03, 0.2, count))
    return shapes @ rng.uniform(0.3, 1, count)


def steps(t, rng):
    edges = np.sort(rng.uniform(0.1, 0.9, rng.integers(1, 6)))
    return rng.uniform(0, 1, len(edges) + 1)[np.searchsorted(edges, t)]


def rough(t, rng):
    decay = (1.0 + np.arange(len(t))) ** -rng.uniform(1, 2)
    return fft.idct(decay * rng.standard_normal(len(t))) * len(t)


def polygon(t, rng):
    knots = np.r_[0, np.sort(rng.uniform(0, 1, rng.integers(1, 6))), 1]
    return np.interp(t, knots, rng.uniform(-0.3, 1, len(knots)))


def pulse(t, rng):
    x = np.maximum(t - rng.uniform(0, 0.4), 0) / log_uniform(rng, 0.04, 0.25)
    return x ** rng.uniform(0.5, 3) * np.exp(-x)


def dome(t, rng):
    inside = np.maximum(1 - ((t - rng.uniform(0.35, 0.65)) / rng.uniform(0.15, 0.5)) ** 2, 0)
    return rng.uniform(0, 0.5) + inside ** rng.uniform(0.5, 2)


# Truths with real fine detail, which must not be taken for an error.
def tone(t, rng):
    cycles = rng.uniform(5, np.clip(len(t) / 5, 6, 30))
    return peaks(t, rng) + rng.uniform(0.1, 0.5) * np.sin(2 * np.pi * (cycles * t + rng.random()))


def spikes(t, rng):
    truth, count = np.zeros(len(t)), rng.integers(2, 9)
    truth[rng.integers(len(t) // 10, len(t) - len(t) // 10, count)] = rng.uniform(0.3, 1, count)
    return truth


def texture(t, rng):
    return peaks(t, rng) + log_uniform(rng, 0.05, 0.5) * rng.standard_normal(len(t))


def lines(t, rng):
    count, width = rng.integers(2, 6), max(log_uniform(rng, 0.003, 0.015), 0.5 / len(t))
    return peaks(t, rng) + bump(t[:, None], rng.uniform(0.1, 0.9, count), width).sum(axis=1)


def chirp(t, rng):
    cycles = rng.uniform(3, np.clip(len(t) / 10, 4, 15))
    return rng.uniform(0, 2) + np.sin(2 * np.pi * cycles * t**2)


def ringing(t, rng):
    x, cycles = np.maximum(t - rng.uniform(0.1, 0.5), 0), rng.uniform(5, np.clip(len(t) / 5, 6, 25))
    return np.exp(-x / rng.uniform(0.05, 0.3)) * np.sin(2 * np.pi * cycles * x) + rng.uniform(0, 1)


# Each pair holds the families of both streams, and those that only "reporting" has.
OPERATORS = (
    [gaussian, fractional_integral, exponential_response, potential_field, laplace, green],
    [lorentzian, moving_average, widening_blur, diffraction, relaxation],
)
PLAIN_TRUTHS = [waves, peaks, steps, rough], [polygon, pulse, dome]
DETAILED_TRUTHS = [tone, spikes, texture, lines], [chirp, ringing]


def draw_problems(count, stream, sizes=(30, 3000), *, detail=False, seed=0):
    """Yield `count` problems, as `Drawn`. The first ones do not depend on `count`.

    `sizes` is the number of samples, or the range from which it is drawn log-uniformly. Half of
    the operators are square; the others have from half to twice as many unknowns as samples, but
    no more than 3,000. With `detail`, the truths have real fine detail. Noise levels are
    log-uniform from 0.01% to 10%.
    """
    kept_apart = STREAMS.index(stream)
    low, high = map(int, np.broadcast_to(sizes, 2))
    for number in range(count):
        rng = np.random.default_rng([kept_apart, seed, low, high, detail, number])
        kernel, shape = (
            rng.choice(shared + kept_apart * own)
            for shared, own in (OPERATORS, DETAILED_TRUTHS if detail else PLAIN_TRUTHS)
        )
        n_samples = round(log_uniform(rng, low, high))
        ratio = rng.choice([1, log_uniform(rng, 0.5, 2)])
        t = midpoints(min(round(ratio * n_samples), max(high, 3000)))
        operator, truth = kernel(midpoints(n_samples)[:, None], t, rng), shape(t, rng)
        operator /= abs(operator).sum(axis=1).max()
        name = f"{kernel.__name__} {n_samples} x {len(t)}, {shape.__name__}, no. {number}"
        level, noise_seed = log_uniform(rng, 1e-4, 1e-1), int(rng.integers(2**31))
        yield Drawn(name, operator, truth, operator @ truth, t, float(level), noise_seed)
