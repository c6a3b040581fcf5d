"""The curve from which each built-in rule reads its choice, for plots."""

from typing import NamedTuple

import numpy as np

from .._common import Array
from ._classical import (
    GCV,
    Discrepancy,
    LCurve,
    QuasiOptimality,
    allowed_residual,
    changes,
    gcv_scores,
)
from ._path import RegularizationPath
from ._prediction import prediction_scores
from ._refined import Refined, aims_at_prediction, best_for_estimation, posterior_risk
from ._rules import Lepskii, Rule, lepskii_bounds


class Curve(NamedTuple):
    """A rule's criterion along the candidates. Arrays are of shape (n_alphas,)."""

    label: str
    alphas: Array
    values: Array
    #: The rule takes the largest alpha at or below this level; None if it seeks an extreme.
    level: float | None = None
    #: Which candidates it may take; None for all.
    allowed: Array | None = None
    #: What to draw against, with its label, if not alpha.
    against: tuple[str, Array] | None = None


def curve_of(rule: Rule, path: RegularizationPath) -> Curve | None:
    """That of the first target; None for SOLIT, whose test is drawn apart, or a user's rule."""
    alphas = path.alphas
    residuals = path.residual_norms[0]
    if isinstance(rule, Refined):
        if aims_at_prediction(path, best_for_estimation(path))[0]:
            scores = prediction_scores(path)[0]
            return Curve("prediction score, from 1 at its least", alphas, 1 + scores - scores.min())
        risk, allowed = posterior_risk(path)
        return Curve("estimated relative squared error", alphas, risk[0], allowed=allowed[0])
    if isinstance(rule, GCV):
        return Curve("GCV score", alphas, path.n_samples[0] * gcv_scores(path)[0] ** 2)
    if isinstance(rule, LCurve):
        against = "residual norm", residuals
        return Curve("solution norm", alphas, path.solution_norms[0], against=against)
    if isinstance(rule, Discrepancy):
        return Curve("residual norm", alphas, residuals, level=allowed_residual(rule, path)[0])
    if isinstance(rule, QuasiOptimality):
        inside, change = changes(path)
        return Curve("change of the estimate with log alpha", alphas[inside[:-1]], change[0])
    if isinstance(rule, Lepskii):
        bounds = path.sigma[0] * lepskii_bounds(rule, path)
        later = np.arange(len(alphas))
        ratios = [(path.distances(m, later[m:])[0] / bounds[m:]).max() for m in later.tolist()]
        return Curve("worst distance / Lepskii's bound", alphas, np.array(ratios), level=1.0)
    return None
