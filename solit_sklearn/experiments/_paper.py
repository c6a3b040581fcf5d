"""The paper's four figures, recomputed and set beside the published values."""

import csv
from collections import defaultdict
from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np
lazy from matplotlib.figure import Figure

from .._common import BLACK, BLUE, GREEN, ORANGE, PURPLE, Array, import_pyplot
from ._study import run_study

# For each curve: the rule, the study's column, the legend's entry, and a colour.
_CURVES = {
    "solit": ("solit", "mse", "SOLIT", BLUE),
    "lepskii": ("lepskii", "mse", "Lepskii", PURPLE),
    "optimal": ("solit", "optimal_mse", "best candidate", GREEN),
    "oracle": ("solit", "oracle_mse", "oracle m*", ORANGE),
    "price_of_adaptation": ("solit", "price_of_adaptation", "price of adaptation", BLACK),
}
_KEYS = ("figure", "problem", "filter", "curve")


@dataclass(frozen=True, eq=False)
class PaperComparison:
    """The result of `reproduce_paper`.

    Attributes
    ----------
    points : dict of ndarray of shape (762,)
        Columns ``figure``, ``problem``, ``filter``, ``curve``, ``sigma``, and the mean squared
        errors ``paper`` and ``ours``.

    Examples
    --------
    >>> reproduce_paper(n_draws=5, progress=False).points["ours"].shape
    (762,)
    """

    points: dict[str, Array]

    def agreement(self) -> dict[str, Array]:
        """Summarize ours over the paper's value, curve by curve.

        Returns
        -------
        agreement : dict of ndarray
            Columns ``figure``, ``problem``, ``filter``, ``curve``, ``geometric_mean`` and
            ``share_within_1.5``.
        """
        logs = np.log(self.points["ours"] / self.points["paper"])
        groups = defaultdict(list)
        for log, *key in zip(logs, *(self.points[name] for name in _KEYS), strict=True):
            groups[tuple(key)].append(log)
        return {
            **{name: np.array([key[i] for key in groups]) for i, name in enumerate(_KEYS)},
            "geometric_mean": np.exp([np.mean(logs) for logs in groups.values()]),
            "share_within_1.5": np.array(
                [np.mean(np.abs(logs) <= np.log(1.5)) for logs in groups.values()]
            ),
        }

    def plot(self, number: int) -> Figure:
        """Draw one of the paper's figures: our curves as lines, the published values as rings.

        Parameters
        ----------
        number : {1, 2, 3, 4}

        Returns
        -------
        figure : matplotlib.figure.Figure
        """
        if number not in (1, 2, 3, 4):
            raise ValueError(f"The paper has figures 1 to 4; got {number!r}.")
        points = {
            name: column[self.points["figure"] == number] for name, column in self.points.items()
        }
        varied, fixed = ("problem", "filter") if number == 4 else ("filter", "problem")
        figure, axes = import_pyplot().subplots(1, 3, figsize=(10, 3.9), layout="constrained")
        for ax, panel in zip(axes, dict.fromkeys(points[varied]), strict=True):
            for curve, (*_, label, colour) in _CURVES.items():
                rows = (points[varied] == panel) & (points["curve"] == curve)
                if rows.any():
                    sigma = points["sigma"][rows]
                    ax.loglog(sigma, points["ours"][rows], color=colour, label=label)
                    ax.loglog(sigma, points["paper"][rows], "o", color=colour, mfc="none", ms=4)
            ax.set(title=panel, xlabel="noise level sigma")
        axes[0].set_ylabel("mean squared error")
        figure.suptitle(
            f"Figure {number} ({points[fixed][0]}): lines are ours, rings Li and Werner's"
        )
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
        return figure


def reproduce_paper(
    n_draws: int = 10_000, *, random_state: Any = 0, progress: bool = True
) -> PaperComparison:
    """Recompute every plotted value of Li and Werner's figures (arXiv:2304.10356).

    Parameters
    ----------
    n_draws : int, default=10000
        Noise draws for each value; the default is the paper's.
    random_state : int, RandomState or None, default=0
    progress : bool, default=True
        Whether to show a progress bar for each problem.

    Returns
    -------
    comparison : PaperComparison

    Examples
    --------
    >>> agreement = reproduce_paper(n_draws=50, progress=False).agreement()
    >>> bool(0.9 < agreement["geometric_mean"][0] < 1.1)
    True
    """
    text = resources.files(__package__).joinpath("paper_figures.csv").read_text()
    rows = list(csv.DictReader(line for line in text.splitlines() if not line.startswith("#")))
    points = {name: np.array([row[name] for row in rows]) for name in _KEYS}
    points["figure"] = points["figure"].astype(int)
    points["sigma"] = np.array([2.0 ** int(row["log2_sigma"]) for row in rows])
    points["paper"] = np.array([float(row["mse"]) for row in rows])
    points["ours"] = np.empty(len(rows))
    for problem in dict.fromkeys(points["problem"]):
        indices = np.flatnonzero(points["problem"] == problem)
        study = run_study(
            [problem],
            list(dict.fromkeys(points["filter"][indices])),
            ["solit", "lepskii"],
            np.unique(points["sigma"][indices]),
            relative=False,
            known_sigma=True,
            candidates="paper",
            n_draws=n_draws,
            random_state=random_state,
            progress=progress,
        )
        for index in indices:
            rule, column, *_ = _CURVES[points["curve"][index]]
            cell = (study["rule"] == rule) & (study["sigma"] == points["sigma"][index])
            cell &= study["filter"] == points["filter"][index]
            points["ours"][index] = study[column][cell].item()
    return PaperComparison(points)
