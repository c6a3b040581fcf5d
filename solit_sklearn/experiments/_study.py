"""Monte Carlo studies, run through the estimator's own solver and selection."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .._cache import Cache
from .._common import Array, check_count, check_number
from .._linalg._base import SolverOptions
from .._linalg._progress import Progress
from .._linalg._solvers import decompose
from .._linalg.dense._svd import Expansion
from .._problem._definition import ProblemDefinition, Samples
from .._problem._forward import ForwardMap
from .._problem._linear_problem import LinearProblem
from ..filters import Filter
from ..linear._choice import Chooser
from ..noise._level import Noise, estimate_noise
from ..selection._rules import Rule, Solit
from ..selection._selector import Selector
from ._misfit import make_misfit
from ._oracle import Errors, oracle
from ._problems import PROBLEMS, Problem, make_problem

_LABELS = ("problem", "filter", "rule")


def run_study(
    problems: Iterable[str | Problem] = PROBLEMS,
    filters: Iterable[str | Filter] = ("tikhonov",),
    rules: Iterable[str | Rule] = ("solit",),
    noise_levels: Iterable[float] = (1e-1, 1e-2, 1e-3, 1e-4),
    *,
    relative: bool = True,
    known_sigma: bool = False,
    misfit: str | None = None,
    n_draws: int = 200,
    beta: float = 1.0,
    gamma: float = 0.5,
    theta: float = 1.5,
    candidates: Any = "auto",
    random_state: Any = 0,
    progress: bool = True,
) -> dict[str, Array]:
    """Measure the error of every combination of problem, filter, rule and noise level.

    Without `misfit`, all combinations on one problem see the same standard normal draws.

    Parameters
    ----------
    problems : iterable of str or Problem, default=all
    filters : iterable of str or Filter, default=("tikhonov",)
    rules : iterable of str or Rule, default=("solit",)
    noise_levels : iterable of float, default=(0.1, 0.01, 0.001, 0.0001)
    relative : bool, default=True
        Whether `noise_levels` are shares of the exact data's root mean square, or sigma itself.
    known_sigma : bool, default=False
        Whether the rules are told sigma.
    misfit : str, optional
        One of `MISFITS`: errors of that kind take the place of white noise.
    n_draws : int, default=200
    beta, gamma, theta, candidates
        As in `SolitRegularizedRegressor`.
    random_state : int, RandomState or None, default=0
    progress : bool, default=True
        Whether to show a progress bar.

    Returns
    -------
    study : dict of ndarray of shape (n_combinations,)
        Columns, ready for ``pandas.DataFrame(study)``. Errors are squared Euclidean norms.

        - ``problem``, ``filter``, ``rule``, ``noise_level``, ``sigma``: the combination.
        - ``mse``, ``alpha``: the rule's mean error and median choice.
        - ``best_mse``, ``best_alpha``: the same for each draw's best alpha, on a fine grid.
        - ``ratio``: ``mse / best_mse``. ``median_ratio`` and ``share_over_10`` are draw by draw.
        - ``optimal_mse``: the mean error of each draw's best among SOLIT's candidates.
        - ``oracle_index``, ``oracle_mse``: the paper's m*, and its mean error.
        - ``price_of_adaptation``, ``oracle_bound``: from the paper's oracle inequality.
        - ``sigma_ratio``: the median of the sigma used over the true one.
        - ``share_warned``: the share of draws on which ``fit`` would doubt sigma or the model.

    Examples
    --------
    >>> study = run_study(["shaw"], rules=["solit", "gcv"], noise_levels=[0.01], progress=False)
    >>> (study["ratio"] < 5).tolist()
    [True, False]
    """
    problems = [p if isinstance(p, Problem) else make_problem(p) for p in _listed(problems)]
    levels = [check_number("noise level", level) for level in _listed(noise_levels)]
    n_draws = check_count("n_draws", n_draws)
    rng = check_random_state(random_state)
    shared = {"beta": beta, "gamma": gamma, "theta": theta, "candidates": candidates}
    selectors = [
        (
            str(filter),
            str(rule),
            Selector.from_params(filter=filter, rule=rule, loss="estimation", sigma=None, **shared),
        )
        for filter, rule in product(_listed(filters), _listed(rules))
    ]
    rows = []
    with Progress("", progress, total=len(problems) * len(levels) * len(selectors)) as bar:
        for problem in problems:
            cache = Cache()
            draws = rng.standard_normal((n_draws, len(problem.data)))
            for level in levels:
                sigma = level * np.sqrt(np.mean(problem.data**2)) if relative else level
                if misfit is not None:
                    seed = rng.randint(2**31 - 1)
                    draws = make_misfit(misfit, problem.data, sigma, n_draws, seed) / sigma
                cell = _Cell(problem, sigma, draws, known_sigma, cache)
                for filter, rule, selector in selectors:
                    labels = dict(zip(_LABELS, (problem.name, filter, rule), strict=True))
                    figures = cell.measure(selector)
                    rows.append({**labels, "noise_level": level, "sigma": sigma, **figures})
                    bar.update()
    return _columns(rows)


def convergence_rates(study: Mapping[str, Any], column: str = "mse") -> dict[str, Array]:
    """Fit ``error = constant * sigma**rate`` for each problem, filter and rule of a study.

    Parameters
    ----------
    study : dict of ndarray, or DataFrame
        The result of `run_study`, with at least two noise levels.
    column : str, default="mse"
        The error to fit.

    Returns
    -------
    rates : dict of ndarray
        The columns ``problem``, ``filter``, ``rule`` and ``rate``.

    Examples
    --------
    >>> study = run_study(["antiderivative"], known_sigma=True, progress=False)
    >>> bool(0.6 < convergence_rates(study)["rate"][0] < 0.9)
    True
    """
    rows = []
    for labels, sigma, error in curves(study, column):
        if len(np.unique(sigma)) < 2:
            raise ValueError("A rate needs a study with at least two noise levels.")
        rows.append({**labels, "rate": fitted_rate(sigma, error)})
    return _columns(rows)


def fitted_rate(sigma: Array, error: Array) -> float:
    """The slope of the least squares line on log scales."""
    return float(np.polyfit(np.log(sigma), np.log(error), 1)[0])


def curves(study: Mapping[str, Any], column: str) -> Iterator[tuple[dict[str, str], Array, Array]]:
    """For each problem, filter and rule: those labels, the sigmas, and the column's values."""
    keys = list(zip(*(study[name] for name in _LABELS), strict=True))
    for key in dict.fromkeys(keys):
        rows = [row for row, other in enumerate(keys) if other == key]
        labels = dict(zip(_LABELS, map(str, key), strict=True))
        yield labels, np.asarray(study["sigma"])[rows], np.asarray(study[column])[rows]


class _Cell:
    """All draws of one problem at one noise level."""

    def __init__(
        self, problem: Problem, sigma: float, draws: Array, known_sigma: bool, cache: Cache
    ) -> None:
        self.sigma = sigma
        self.cache = cache
        forward = ForwardMap(None, np.asarray(problem.operator, dtype=np.float64))
        forms = [
            LinearProblem(ProblemDefinition(forward, Samples(y)), cache)
            for y in (problem.data[None], problem.data + sigma * draws)
        ]
        exact, noisy = (decompose(form, SolverOptions("svd")) for form in forms)
        if known_sigma:
            self.level = Noise.known(np.full(len(draws), sigma))
        else:
            self.level = estimate_noise(noisy.spectrum, forms[1].estimate_difference_sigma, cache)
        assert isinstance(exact.solution, Expansion)
        assert isinstance(noisy.solution, Expansion)
        self.spectrum = noisy.spectrum
        self.errors = Errors(exact.solution, problem.truth)
        self.mean = exact.solution.coefficients[0]
        self.noise = noisy.solution.coefficients - self.mean

    def measure(self, selector: Selector) -> dict[str, Any]:
        choice = Chooser(selector).choose(self.spectrum, self.level, self.cache)
        error = self._table(choice.filter, choice.alphas)[np.arange(len(self.noise)), choice.index]

        fine = replace(selector, candidates="auto").grid(self.spectrum, self.cache, fine=True)
        table = self._table(choice.filter, fine.alphas)
        best = table.min(axis=1)
        return {
            "mse": error.mean(),
            "alpha": np.median(choice.alpha),
            "best_mse": best.mean(),
            "best_alpha": np.median(fine.alphas[table.argmin(axis=1)]),
            "ratio": error.mean() / best.mean(),
            "median_ratio": np.median(error / best),
            "share_over_10": np.mean(error > 10 * best),
            **self._oracle(replace(selector, rule=Solit())),
            "sigma_ratio": np.median(choice.noise.sigma) / self.sigma,
            "share_warned": (choice.lacks_sigma | choice.misfit.reported).mean(),
        }

    def _oracle(self, selector: Selector) -> dict[str, Any]:
        known = Noise.known(np.array([self.sigma]))
        one = selector.select(self.spectrum.take(np.arange(1)), known, self.cache)
        gains = self.errors.gains(one.filter, one.alphas)
        bias = self.errors.table(gains, self.mean, np.zeros_like(self.mean))
        index, price, bound = oracle(
            gains, self.mean, bias, self.sigma, selector.beta, selector.gamma, selector.theta
        )
        table = self.errors.table(gains, self.mean, self.noise)
        return {
            "optimal_mse": table.min(axis=1).mean(),
            "oracle_index": index,
            "oracle_mse": table[:, index].mean(),
            "price_of_adaptation": price,
            "oracle_bound": bound,
        }

    def _table(self, filter: Filter, alphas: Array) -> Array:
        return self.errors.table(self.errors.gains(filter, alphas), self.mean, self.noise)


def _listed(values: Any) -> list[Any]:
    values = (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )
    if not values:
        raise ValueError("A study needs at least one problem, filter, rule and noise level.")
    return values


def _columns(rows: list[dict[str, Any]]) -> dict[str, Array]:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
