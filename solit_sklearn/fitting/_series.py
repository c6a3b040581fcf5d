"""One series of a `SolitSmoother`. Other rules and noise models than its own go through `run`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._cache import Cache
from .._common import Array, warn
from .._linalg._spline import (
    build_derivative_penalty,
    build_design_matrix,
    build_uniform_knots,
    generate_refined_knots,
    project_onto_increasing,
)
from .._problem._definition import Samples
from .._problem._distinct import DistinctRows
from .._problem._forward import ForwardMap
from .._problem._penalty import Penalty
from .._sizes import SIZES
from ..exceptions import MisfitWarning
from ..learning._spline import SampledCurve, Spline, choose_spline, noise_levels, normal_bands
from ..linear._model import Model
from ..linear._params import Params
from ..noise._check import ResidualCheck, check_residuals
from ..noise._learned import LearnedNoise, on_all_rows
from ._run import run


class Smoothed(NamedTuple):
    spline: Spline
    #: See `results._curve.FittedSpline`.
    precision: Array
    levels: Array
    residual_dof: float
    check: ResidualCheck
    noise: LearnedNoise | None
    set_aside: tuple[str, ...]


def smooth(params: Params, model: Model, given: SampledCurve, direction: int) -> Smoothed:
    """For samples in any order, with the weight 0 in gaps. A `direction` of 0 is no constraint."""
    series, places, model = _in_order(given, model)
    noise = model.noise
    sigma = None if noise.sigma is None else np.ravel(noise.sigma).item()
    spline, is_rounded = choose_spline(series, sigma)
    found = whitened = None
    set_aside: tuple[str, ...] = ()
    has_model = noise.name != "white" or noise.covariance is not None
    is_wanted = not params.is_refined or (has_model and not (is_rounded and noise.is_auto))
    if is_wanted and (regression := _by_regression(params, model, series, spline)):
        spline, series, whitened, found, set_aside = regression

    precision = normal_bands(series, spline)
    basis = build_design_matrix(spline.knots, series.points)
    if direction:
        free = spline.coef
        spline = spline._replace(
            coef=direction * project_onto_increasing(precision, direction * free)
        )
        _warn_of_conflict(series, basis @ free, basis @ spline.coef, spline)
    fitted = basis @ spline.coef
    residuals = np.sqrt(series.weights) * (series.y - fitted) if whitened is None else whitened
    kept = series.weights > 0
    levels = np.ones((2, 1))
    if sigma is None and not is_rounded:
        levels = noise_levels(series.points[kept], residuals[kept])
    residuals = residuals / np.sqrt(np.interp(series.points, *levels))
    check = check_residuals(residuals, fitted, kept, spline.sigma, spline.dof, 0)
    if is_rounded:  # such errors are correlated, which raises their variance on slow modes
        levels[1] = np.fmax((1 + check.correlation) / (1 - check.correlation), 1)
        check = check._replace(findings=())
    return Smoothed(
        spline,
        precision,
        levels,
        np.inf if sigma else max(kept.sum() - spline.dof, 1.0),
        check,
        found and on_all_rows(found, places, given.weights > 0),
        set_aside,
    )


def _in_order(given: SampledCurve, model: Model) -> tuple[SampledCurve, Array, Model]:
    """The samples that count, the place of each given one among them, and their noise's model."""
    rows = np.lexsort((given.y, given.points))
    rows = rows[given.weights[rows] > 0]
    if not np.diff(given.points[rows]).all():  # ties in the order of y would look correlated
        rows = rows[np.lexsort((np.random.default_rng(0).random(len(rows)), given.points[rows]))]
    points, y, weights = (each[rows] for each in given)
    places = np.zeros(len(given.y), dtype=np.intp)
    places[rows] = np.arange(len(rows))
    if (covariance := model.noise.covariance) is not None:
        model = model.with_noise(replace(model.noise, covariance=covariance[np.ix_(rows, rows)]))
    elif not model.noise.holds_counts and (
        merged := DistinctRows.from_samples(
            ForwardMap(points[:, None], None), Samples(y[None], weights)
        )
    ):  # a repeated record would show that there is no noise
        points, y, weights = merged.forward.X[:, 0], merged.samples.y[0], merged.samples.weights
        places = merged.inverse_indices[places]
    return SampledCurve(points, y, weights), places, model


def _by_regression(
    params: Params, model: Model, series: SampledCurve, pilot: Spline
) -> tuple[Spline, SampledCurve, Array, LearnedNoise | None, tuple[str, ...]] | None:
    """With the samples as that fit has weighted them, and its whitened residuals."""
    levels = (knots for knots, _ in generate_refined_knots(np.unique(series.points)))
    knots, order = next((k for k in levels if len(k) > 4 * pilot.dof + 8), pilot.knots), pilot.order
    if len(knots) > SIZES.quick_svd or len(knots) * len(series.y) > SIZES.dense_entries:
        if model.noise.is_heteroscedastic and params.is_refined:
            return None  # it would be the same unweighted fit, and `noise_levels` does the rest
        # Conjugate gradients need plain second differences.
        spacing = np.diff(np.unique(knots)).min()
        knots, order = build_uniform_knots(min(round(1 / spacing), 4 * len(knots))), 2
    forward = ForwardMap(build_design_matrix(knots, series.points), None, is_series=True)
    mean = 0 if model.noise.holds_counts else np.average(series.y, weights=series.weights)
    weights = None if (series.weights == 1).all() else series.weights
    params = replace(params, solving=replace(params.solving, prefers_speed=True))
    model = model.with_penalty(Penalty.from_matrix(build_derivative_penalty(knots, order)[0]))
    (fit,) = run(params, model, forward, Samples(series.y[None] - mean, weights), Cache())

    (alpha,), (dof,), (sigma,) = fit.choice.alpha, fit.effective_dof, fit.choice.noise.sigma
    spline = Spline(knots, order, alpha, fit.coef[0] + mean, dof, sigma)
    y = fit.problem.samples.y[0] + mean
    # To a smooth curve, correlated noise is like white noise with the weight that a constant gets.
    columns = np.c_[np.ones(len(y)), y - forward.X @ spline.coef]
    roots, residuals = fit.problem.whitening.transform_dense(columns)[0].T
    weighted = SampledCurve(series.points, y, roots**2)
    messages = tuple(rejection.message for rejection in fit.model.set_aside)
    return spline, weighted, residuals, fit.model.noise.found, messages


def _warn_of_conflict(series: SampledCurve, free: Array, bound: Array, spline: Spline) -> None:
    before, after = (series.y - [free, bound]) ** 2 @ series.weights
    if after - before > spline.sigma**2 * special.chdtri(2 * spline.dof, 1e-6):
        message = (
            f"With monotone= the residual is {np.sqrt(after / before):.3g} times that without: the "
            "constraint conflicts with the data. Check its direction, or use monotone=None."
        )
        warn(MisfitWarning(message))
