"""A more accurate choice near SOLIT's (not in the paper; docs/method.md has the reasoning)."""

import numpy as np

from .._common import TINY, Array
from ._path import RegularizationPath
from ._prediction import best_for_prediction, is_inverse_problem, is_noisy_table, misses_signal
from ._rules import Rule, Solit

# How many times the variance of SOLIT's choice the refinement may take on.
_REACH = 64.0


class Refined(Rule):
    """Minimize the posterior risk, among alphas at or a little below SOLIT's choice."""

    searches_everywhere = False
    allows_for_misfit = True
    uses_sigma_on_tables = False

    def select(self, path: RegularizationPath) -> Array:
        if is_noisy_table(path).all():  # the other choice would be set aside in any case
            return best_for_prediction(path)
        index = best_for_estimation(path)
        predicts = aims_at_prediction(path, index)
        return np.where(predicts, best_for_prediction(path), index) if predicts.any() else index


def aims_at_prediction(path: RegularizationPath, index: Array) -> Array:
    """Whether to set aside `index`, which is best for estimation."""
    predicts = misses_signal(path, index)
    return predicts | ~is_inverse_problem(path, index) if path.is_regression else predicts


def best_for_estimation(path: RegularizationPath) -> Array:
    """Minimize `posterior_risk` within its window.

    The risk itself can be far larger than its changes, which rounding would then swamp. So the
    changes from one candidate to the next are computed directly, and summed within the window.
    """
    allowed = _window(path)
    (open_to_any,) = np.nonzero(allowed.any(axis=0))
    span = slice(open_to_any[0], open_to_any[-1] + 1)
    allowed = allowed[:, span]
    factors = path.factors[span]

    energy = path.energy * _get_risk_weights(path)
    change = factors[1:] - factors[:-1]
    both = factors[1:] + factors[:-1]
    steps = energy @ (change * both).T - 2 * (energy * path.signal_share()) @ change.T
    risk = np.zeros(allowed.shape)
    risk[:, 1:] = np.cumsum(steps * (allowed[:, :-1] & allowed[:, 1:]), axis=1)
    return span.start + np.where(allowed, risk, np.inf).argmin(axis=1)


def posterior_risk(path: RegularizationPath) -> tuple[Array, Array]:
    """Each candidate's expected relative squared error, and the window of the search.

    The posterior mean of f keeps the signal's share of each coefficient. The risk is an estimate's
    squared distance from that mean, plus the posterior variance.
    """
    share = path.signal_share()
    energy = path.energy * _get_risk_weights(path)
    distance = np.einsum("tj,taj->ta", energy, (path.factors - share[:, None]) ** 2)
    variance = path.sigma**2 * (share @ (_get_risk_weights(path) * path.noise_energy))
    size = np.maximum((energy * share**2).sum(axis=1), TINY)
    return (distance + variance[:, None]) / size[:, None], _window(path)


def _get_risk_weights(path: RegularizationPath) -> Array:
    """In a regression the risk is that of f: `best_for_prediction` serves the predictions."""
    return path.solution_weights if path.is_regression else path.loss_weights


def _window(path: RegularizationPath) -> Array:
    """Which candidates SOLIT's choice leaves open, of shape (n_targets, n_alphas)."""
    solit = path.on_solit_grid()
    chosen = Solit().select(solit)
    # SOLIT's last step, to least squares, is long, and its first candidate has no predecessor.
    start = np.minimum(chosen, max(len(solit.alphas) - 2, 0))[:, None]
    allowed = (path.alphas <= solit.alphas[start] * (1 + 1e-9)) | (start == 0)
    # The variance of f, whatever the loss: that of T f hardly grows while f blows up.
    weights = path.solution_weights * path.noise_energy
    allowed &= path.factors**2 @ weights <= _REACH * (solit.factors**2 @ weights)[chosen, None]
    # A discrete filter's fine grid may step over the whole window.
    nearest = abs(np.log(path.alphas) - np.log(solit.alphas)[:, None]).argmin(axis=1)
    allowed[np.arange(len(chosen)), nearest[chosen]] = True
    return allowed
