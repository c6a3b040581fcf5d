"""Test problems with a known truth, on midpoint grids."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, special

from .._common import Array, check_count, check_name


@dataclass(frozen=True, eq=False)
class Problem:
    """A linear inverse problem without its noise.

    Attributes
    ----------
    name : str
    operator : ndarray of shape (n_samples, n_unknowns)
    truth : ndarray of shape (n_unknowns,)
    data : ndarray of shape (n_samples,)
        The exact data.
    grid : ndarray of shape (n_unknowns,)
        Where `truth` is sampled.

    Examples
    --------
    >>> t = np.linspace(0, 1, 50)
    >>> T = np.tri(50) / 50
    >>> Problem("integration", T, truth=2 * t, data=t**2, grid=t).name
    'integration'
    """

    name: str
    operator: Array
    truth: Array
    data: Array
    grid: Array


# operator, truth, exact data (None for operator @ truth), grid
_Parts = tuple[Array, Array, Array | None, Array]


def _midpoints(start: float, stop: float, n: int) -> Array:
    return start + (stop - start) * (np.arange(n) + 0.5) / n


def _green(t: Array) -> Array:
    """The Green's function of ``-g'' = f`` with zero ends, as a quadrature matrix."""
    return np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t)) / len(t)


def _antiderivative(n: int) -> _Parts:
    t = _midpoints(0, 1, n)
    hat = np.minimum(t, 1 - t)
    return _green(t), hat, hat * (3 - 4 * hat**2) / 24, t


def _periodic(n: int, symbol: Callable[[Array], Array]) -> _Parts:
    """A Fourier multiplier applied to ``pi / 2 - |t|``, whose cosine series gives the data."""
    t = _midpoints(-np.pi, np.pi, n)
    operator = linalg.circulant(np.fft.irfft(symbol(np.arange(n // 2 + 1.0)), n))
    odd = 2.0 * np.arange(129) + 1
    data = np.cos(np.outer(t, odd)) @ (4 / np.pi * symbol(odd) / odd**2)
    return operator, np.pi / 2 - abs(t), data, t


def _gradiometry(n: int) -> _Parts:
    return _periodic(n, lambda k: k * (k + 1) * 2.0 ** (-k - 2))


def _heat(n: int) -> _Parts:
    return _periodic(n, lambda k: np.exp(-0.1 * k**2))


def _shaw(n: int) -> _Parts:
    t = _midpoints(-np.pi / 2, np.pi / 2, n)
    cos = np.add.outer(np.cos(t), np.cos(t))
    sin = np.add.outer(np.sin(t), np.sin(t))
    truth = 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)
    return (cos * np.sinc(sin)) ** 2 * np.pi / n, truth, None, t


def _baart(n: int) -> _Parts:
    s = _midpoints(0, np.pi / 2, n)
    t = _midpoints(0, np.pi, n)
    return np.exp(np.outer(s, np.cos(t))) * np.pi / n, np.sin(t), None, t


def _phillips(n: int) -> _Parts:
    def bump(x: Array) -> Array:
        return (1 + np.cos(np.pi * x / 3)) * (abs(x) < 3)

    t = _midpoints(-6, 6, n)
    return bump(t[:, None] - t) * 12 / n, bump(t), None, t


def _foxgood(n: int) -> _Parts:
    t = _midpoints(0, 1, n)
    return np.hypot.outer(t, t) / n, t.copy(), None, t


def _gravity(n: int) -> _Parts:
    t = _midpoints(0, 1, n)
    depth = 0.25
    operator = depth / (depth**2 + (t[:, None] - t) ** 2) ** 1.5 / n
    return operator, np.sin(np.pi * t) + 0.5 * np.sin(2 * np.pi * t), None, t


def _inverse_heat(n: int) -> _Parts:
    t = _midpoints(0, 1, n)
    kernel = t**-1.5 * np.exp(-1 / (4 * t)) / (2 * np.sqrt(np.pi) * n)
    u = 20 * t
    truth = np.select(
        [u < 2, u < 3, t <= 0.5],
        [0.75 * u**2 / 4, 0.75 + (u - 2) * (3 - u), 0.75 * np.exp(-2 * (u - 3))],
    )
    return np.tril(linalg.toeplitz(kernel)), truth, None, t


def _deriv2(n: int) -> _Parts:
    t = _midpoints(0, 1, n)
    return -_green(t), t.copy(), None, t


def _inverse_laplace(n: int) -> _Parts:
    # The truth is below 1e-8 beyond t = 40. Gauss-Laguerre weights overflow for n this large.
    nodes, weights = special.roots_legendre(n)
    s = 10 * np.arange(1, n + 1) / n
    t = 20 * (nodes + 1)
    return np.exp(-np.outer(s, t)) * 20 * weights, np.exp(-t / 2), None, t


def _abel(n: int) -> _Parts:
    t = _midpoints(0, 1, n)
    # The singular kernel (s - t)**-0.5 is integrated exactly over each cell.
    kernel = 2 * np.diff(np.sqrt(np.arange(n + 1) / n))
    return np.tril(linalg.toeplitz(kernel)), np.sin(np.pi * t) + t, None, t


def _gaussian_blur(n: int) -> _Parts:
    t = _midpoints(0, 1, n)
    width = 0.03
    operator = np.exp(-0.5 * ((t[:, None] - t) / width) ** 2) / (width * np.sqrt(2 * np.pi) * n)
    truth = 0.75 * (abs(t - 0.2) < 0.1) + np.sin(2 * np.pi * t) ** 4 * (t > 0.5)
    return operator, truth, None, t


_BUILDERS = {
    "antiderivative": _antiderivative,
    "gradiometry": _gradiometry,
    "heat": _heat,
    "shaw": _shaw,
    "baart": _baart,
    "phillips": _phillips,
    "foxgood": _foxgood,
    "gravity": _gravity,
    "inverse_heat": _inverse_heat,
    "deriv2": _deriv2,
    "inverse_laplace": _inverse_laplace,
    "abel": _abel,
    "gaussian_blur": _gaussian_blur,
}
PROBLEMS = tuple(_BUILDERS)


def _peak(t: Array, centre: Array | float, width: float) -> Array:
    return np.exp(-0.5 * ((t - centre) / width) ** 2)


_CORNERS = np.array([0, 0.15, 0.35, 0.45, 0.7, 0.85, 1])


def _spikes(t: Array) -> Array:
    truth = np.zeros(len(t))
    truth[(np.array([0.13, 0.3, 0.37, 0.61, 0.84]) * len(t)).astype(int)] = [1, 0.6, 0.8, 1.2, 0.5]
    return truth


# Mild kernels of the lag ``s - t``, through which fine detail can be seen.
_MILD_KERNELS: dict[str, Callable[[Array], Array]] = {
    "integration": lambda lag: 1.0 * (lag >= 0),
    "exponential": lambda lag: (lag >= 0) * np.exp(-abs(lag) / 0.05) / 0.05,
    "narrow_blur": lambda lag: _peak(lag, 0, 0.008) / (0.008 * np.sqrt(2 * np.pi)),
}
_DETAILS: dict[str, Callable[[Array], Array]] = {
    "tone": lambda t: 1 + t + 0.3 * np.sin(2 * np.pi * 20 * t),
    "spikes": _spikes,
    "texture": lambda t: 1 + 0.3 * np.random.default_rng(0).standard_normal(len(t)),
    "doublet": lambda t: _peak(t, 0.5, 0.2) + _peak(t, 0.4, 0.006) + _peak(t, 0.43, 0.006),
}


_SHARP: dict[str, Callable[[Array], Array]] = {
    "blocks": lambda t: np.array([0.2, 1, 0.5, 0, 0.8, 0.3])[np.digitize(t, _CORNERS[1:-1])],
    "spikes": _spikes,
    "ramps": lambda t: np.interp(t, _CORNERS, [0, 0.1, 1, 0.4, 0.5, 0.9, 0.2]),
    "peaks": lambda t: _peak(t[:, None], _CORNERS[1:5], 0.012) @ [0.6, 1, 0.4, 0.8],
    "step_on_a_wave": lambda t: 0.5 * np.sin(8 * t) + 0.8 * (t > 0.55),
}


def _detailed(kernel: str, detail: str, n: int) -> _Parts:
    t = _midpoints(0, 1, n)
    return _MILD_KERNELS[kernel](t[:, None] - t) / n, (_DETAILS | _SHARP)[detail](t), None, t


_DETAILED = {f"{k}_{d}": partial(_detailed, k, d) for k in _MILD_KERNELS for d in _DETAILS}
DETAILED_PROBLEMS = tuple(_DETAILED)
_EDGED = {f"{k}_{d}": partial(_detailed, k, d) for k in _MILD_KERNELS for d in _SHARP}
SHARP_PROBLEMS = tuple(_EDGED)


def make_problem(name: str, n: int = 512) -> Problem:
    """Build a test problem.

    The paper's three have analytic data, so that discretization error is part of the problem.
    The classic ones have ``data = operator @ truth``, as is customary.

    Parameters
    ----------
    name : str
        One of `PROBLEMS`. From the paper: "antiderivative", "gradiometry", "heat". Classic:
        "shaw", "baart", "phillips", "foxgood", "gravity", "inverse_heat", "deriv2",
        "inverse_laplace", "abel", "gaussian_blur". Or one of `DETAILED_PROBLEMS`, whose truths
        have real fine detail: "integration", "exponential" or "narrow_blur", joined by an
        underscore to "tone", "spikes", "texture" or "doublet". Or one of `SHARP_PROBLEMS`: the
        same kernels with "blocks", "spikes", "ramps", "peaks" or "step_on_a_wave".
    n : int, default=512
        The number of samples, and of unknowns.

    Returns
    -------
    problem : Problem

    Examples
    --------
    >>> make_problem("shaw", n=64).operator.shape
    (64, 64)
    """
    builders = _BUILDERS | _DETAILED | _EDGED
    build = builders[check_name("problem", name, builders)]
    operator, truth, data, grid = build(check_count("n", n, least=2))
    return Problem(name, operator, truth, operator @ truth if data is None else data, grid)
