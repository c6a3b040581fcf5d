"""What the displays share."""

from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._common import check_count, import_pyplot
from ..estimators._regressor import SolitRegularizedRegressor, fit_of
from ..operators import IntegralKernel


class Display:
    ax_: Any
    figure_: Any

    def _use(self, ax: Any, panels: int = 1) -> Any:
        """Keep the axes, or a new figure's, in `ax_` and `figure_`."""
        if ax is None:
            size = (6.4, 4.2) if panels == 1 else (4.2 * panels, 4.0)
            ax = import_pyplot().subplots(1, panels, figsize=size, layout="constrained")[1]
        self.ax_ = ax
        self.figure_ = np.ravel(ax)[0].figure
        return ax


def final_step(estimator: Any) -> Any:
    """The estimator itself, or the one that ends a pipeline or won a search."""
    estimator = getattr(estimator, "best_estimator_", estimator)
    return final_step(estimator[-1]) if isinstance(estimator, Pipeline) else estimator


def final_regressor(estimator: Any) -> SolitRegularizedRegressor:
    """`final_step`, checked to be the regressor."""
    estimator = final_step(estimator)
    if not isinstance(estimator, SolitRegularizedRegressor):
        raise TypeError(
            "Expected a SolitRegularizedRegressor, or a pipeline or fitted search that ends in "
            f"one; got {type(estimator).__name__}."
        )
    return estimator


def fitted_regressor(estimator: Any, target: int) -> SolitRegularizedRegressor:
    """`final_regressor`, checked to be fitted and to have this target."""
    regressor = final_regressor(estimator)
    check_is_fitted(regressor, "coef_")
    check_target(regressor, target)
    return regressor


def check_target(model: Any, target: int) -> None:
    if check_count("target", target, least=0) >= np.size(model.sigma_):
        raise ValueError(f"target={target}, but the model has {np.size(model.sigma_)} targets.")


def kernel_grid(estimator: Any) -> Any:
    """The 1-D grid of an `IntegralKernel` that comes right before the regressor, if one does."""
    estimator = getattr(estimator, "best_estimator_", estimator)
    kernel = estimator[-2] if isinstance(estimator, Pipeline) and len(estimator) > 1 else None
    if (
        not isinstance(kernel, IntegralKernel)
        or fit_of(final_regressor(estimator)).operator is not None
    ):
        return None
    return np.asarray(kernel.grid) if np.ndim(kernel.grid) == 1 else None


def feature_names(estimator: Any) -> Any:
    """The names of the regressor's unknowns, if they are the columns of a table that had names."""
    regressor = final_regressor(estimator)
    estimator = getattr(estimator, "best_estimator_", estimator)
    if fit_of(regressor).operator is not None or not hasattr(estimator, "feature_names_in_"):
        return None
    if hasattr(regressor, "feature_names_in_"):
        return regressor.feature_names_in_
    try:
        return estimator[:-1].get_feature_names_out()
    except AttributeError:  # some step cannot name its output
        return None
