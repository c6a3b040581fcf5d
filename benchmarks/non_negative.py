"""Problems with a non-negative truth, for priors.py. Each is an operator and a truth."""

import numpy as np

from solit_sklearn.experiments import make_problem


def peak(x, centre, width):
    return np.exp(-0.5 * ((x - centre) / width) ** 2)


def named_problems():
    t, u = np.linspace(0, 1, 120), np.linspace(-3, 1, 80)
    blur, decay = peak(t[:, None], t, 0.03), np.exp(-0.004 * np.arange(1, 501)[:, None] / 10**u)
    lorentz = 1 / (1 + ((t[:, None] - t) / 0.04) ** 2)
    spikes, lines = np.zeros(120), peak(t, 0.3, 0.012) + peak(t, 0.37, 0.012) + peak(t, 0.7, 0.04)
    spikes[[20, 45, 53, 90]] = 1, 0.7, 0.5, 0.9
    classic = [make_problem(name, 100) for name in ("phillips", "inverse_heat")]
    return {
        "spikes": (blur, spikes),
        "spikes on a hump": (blur, spikes + 0.1 * peak(t, 0.6, 0.15)),
        "overlapping peaks": (blur, peak(t, 0.4, 0.02) + 0.6 * peak(t, 0.47, 0.025)),
        "Lorentzian lines": (lorentz, lines),
        "box and bump": (blur, 1.0 * (abs(t - 0.25) < 0.1) + peak(t, 0.7, 0.05)),
        "T2, two peaks": (decay, peak(u, -1.7, 0.15) + peak(u, -0.5, 0.15)),
        "T2, broad": (decay, peak(u, -1.0, 0.4)),
        "T2, narrow and broad": (decay, 2 * peak(u, -1.8, 0.07) + peak(u, -0.7, 0.25)),
        **{problem.name: (problem.operator, problem.truth) for problem in classic},
    }


def random_problems(count):
    """Two to five peaks, with widths from a fraction of a sample to eight samples."""
    rng, problems = np.random.default_rng(0), {}
    for number in range(count):
        size = rng.integers(60, 160)
        t, samples = np.linspace(0, 1, size), np.arange(size)
        kind, T = [
            ("blur", peak(t[:, None], t, rng.uniform(0.015, 0.05))),
            ("decay", np.exp(-np.geomspace(1e-3, 10, 200)[:, None] / 10 ** (4 * t - 3))),
            ("Lorentzian", 1 / (1 + ((t[:, None] - t) / 0.03) ** 2)),
        ][number % 3]
        width = [0.2, 0.6, 1.0, 1.5, 2.0, 3.0, 5.0, 8.0][number // 3 % 8]
        centres = rng.integers(
            size // 8, 7 * size // 8, rng.integers(2, 4 if kind == "decay" else 6)
        )
        truth = sum(rng.uniform(0.4, 1) * peak(samples, at, width) for at in centres)
        problems[f"random {number}: {kind}, width {width}"] = T, truth
    return problems
