"""The knots, the order and alpha of a smoothing spline (not in the paper; see docs/method.md).

The evidence seldom fails on a smooth curve, but a measured series is often no draw from its prior.
Cross-validation predicts those better, but now and then it interpolates the noise. So the evidence
chooses, unless leaving samples out speaks plainly against it.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special
lazy from scipy import optimize
lazy from scipy.interpolate import BSpline, make_interp_spline

from .._common import ROUNDING, TINY, Array, Matrix, check_scale, squared_norms
from .._linalg._spline import (
    DEGREE,
    build_derivative_penalty,
    build_design_matrix,
    compute_gram_bands,
    compute_quadratic_forms,
    evaluate_basis,
    generate_refined_knots,
)
from .._problem._samples import estimate_quantization_std

# The third derivative gives better slopes, so it is penalized unless the second leads by this
# deviance.
_MARGIN = 4.0
# Cross-validation must gain so many standard errors. With fewer, over 1% of short smooth series get
# ten times the error in their slopes; with more, real series are predicted worse.
_SIGNIFICANT = 1.5
# At most so many samples are left out in turn.
_LEFT_OUT = 2000
# A noise level is read from groups of at least so many samples, if they differ beyond this chance.
_GROUP = 8
_BY_CHANCE = 0.01


class SampledCurve(NamedTuple):
    """Samples at sorted points from 0 to 1, with positive weights."""

    points: Array
    y: Array
    weights: Array


class Spline(NamedTuple):
    """For the weighted squared residual, plus `alpha` times the roughness of a derivative."""

    knots: Array
    order: int
    alpha: float
    coef: Array
    dof: float
    sigma: float


class _Candidate(NamedTuple):
    #: Without its coefficients, which would take too much room.
    spline: Spline
    deviance: float
    #: Of the residuals: the largest, and the correlation of neighbours.
    largest: float
    correlation: float
    #: For the second derivative, `_System.left_out`.
    left_out: Array


def choose_spline(series: SampledCurve, sigma: float | None) -> tuple[Spline, bool]:
    """With whether the noise is only that of rounding. `sigma` is estimated if it is None."""
    mean = np.average(series.y, weights=series.weights)
    rounding = estimate_quantization_std(series.y[None])[0]
    series = series._replace(y=series.y - mean)
    check_scale("y", abs(series.y).max())
    candidates = _candidates(series, sigma)
    spline = min(candidates, key=lambda each: each.deviance - _MARGIN * each.spline.order).spline

    rivals = [each for each in candidates if each.spline.order == 2]
    errors = np.array([each.left_out for each in rivals])
    is_beaten = sigma is None and _is_beaten(series, spline, errors)

    # The errors of rounding a slow signal are correlated, so both criteria follow its steps.
    # The smoothest curve that is about as close to the samples as the truth then serves instead.
    least = rounding * np.sqrt(series.weights.mean())
    if is_rounded := bool(spline.sigma < least * (1.4 if is_beaten or sigma else 0.9)):
        least = max(least, spline.sigma)
        close = [each.spline for each in candidates if each.largest < np.sqrt(12) * rounding]
        close = [each for each in close if each.sigma < 1.05 * least]
        spline = min([spline, *close], key=lambda each: each.dof)._replace(sigma=least)
    if is_beaten and not is_rounded:
        spline = _stacked(series, [each.spline for each in rivals], errors)
    else:
        spline = spline._replace(coef=_solved(series, spline))
    return spline._replace(coef=spline.coef + mean, sigma=sigma or spline.sigma), is_rounded


def _solved(series: SampledCurve, spline: Spline) -> Array:
    return _System.of(series, spline.knots, spline.order).solve(spline.alpha)


def _is_beaten(series: SampledCurve, spline: Spline, errors: Array) -> bool:
    """Whether the best row of left-out `errors` is plainly smaller than the spline's own."""
    system = _System.of(series, spline.knots, spline.order)
    own = abs(system.left_out(spline.alpha, system.solve(spline.alpha)))
    # Sizes, and not squares, so that one jump in a series does not hide what all else shows.
    gains = own - abs(errors[squared_norms(errors).argmin()])
    return bool(gains.sum() > own.mean() + _SIGNIFICANT * gains.std() * np.sqrt(len(gains)))


def _stacked(series: SampledCurve, splines: list[Spline], errors: Array) -> Spline:
    """The average with the least left-out `errors` (Breiman, 1996), on the finest of its knots.

    A season on a trend often has two good alphas, and a mixture predicts better than either. It
    gets the alpha and sigma of the single spline with as many degrees of freedom.
    """
    scaled = errors.T / np.sqrt(squared_norms(errors).min() + TINY)
    # With shares that sum to 1, the least squares solution is a multiple of this one.
    last = np.eye(1, len(scaled) + 1, len(scaled))[0]
    shares = optimize.nnls(np.r_[scaled, np.ones((1, len(splines)))], last, maxiter=10_000)[0]
    shares[shares < shares.max() / 20] = 0
    shares /= shares.sum()
    used = np.flatnonzero(shares)
    knots = splines[used[-1]].knots
    sites = np.convolve(knots[1:-1], np.full(DEGREE, 1 / DEGREE), "valid").clip(0, 1)
    values = np.zeros(len(sites))
    for index in used:
        own = splines[index]
        values += shares[index] * BSpline(own.knots, _solved(series, own), DEGREE)(sites)
    dof = shares @ [each.dof for each in splines]
    alike = min(splines, key=lambda each: abs(each.dof - dof))
    coef = make_interp_spline(sites, values, DEGREE, knots).c
    return alike._replace(knots=knots, coef=coef, dof=dof)


def normal_bands(series: SampledCurve, spline: Spline) -> Array:
    """Those of the posterior precision of the coefficients, times ``sigma**2``."""
    data = compute_gram_bands(build_design_matrix(spline.knots, series.points), series.weights)
    rough = compute_gram_bands(build_derivative_penalty(spline.knots, spline.order)[0])
    # Beyond this alpha the data would be lost in rounding. A smaller one errs on the wide side.
    return data + min(spline.alpha, data[-1].max() / rough[-1].max() / ROUNDING) * rough


def _candidates(series: SampledCurve, sigma: float | None) -> list[_Candidate]:
    """From nearly a polynomial towards an interpolant, for as long as that may gain something.

    A spline averages over a bandwidth of ``(alpha / density)**(1 / (2 * order))``. Knots far closer
    than that would only cost time and digits, so they are refined as it falls.
    """
    alphas = dict.fromkeys((2, 3), series.weights.sum())
    found: list[_Candidate] = []
    for knots, is_finest in generate_refined_knots(np.unique(series.points)):
        n_before = len(found)
        for order in alphas:
            system = _System.of(series, knots, order)
            spacing = np.diff(knots[DEGREE:-DEGREE]).min()
            bandwidth = spacing / 8 if is_finest else 2 * spacing
            while alphas[order] > system.data[-1].max() / spacing * bandwidth ** (2 * order):
                found += system.scores(alphas[order], sigma)
                alphas[order] /= 2 ** (order / 2)  # four steps halve the bandwidth
        if 0 < n_before < len(found):
            likeliest = np.argmin([each.deviance for each in found])
            # A season that these knots cannot follow would leave correlated residuals.
            if likeliest < n_before and found[-1].correlation < len(series.y) ** -0.5:
                break
    return found


class _System(NamedTuple):
    """The normal equations on some knots: ``(data + alpha * rough) coef = moments``, in bands."""

    series: SampledCurve
    knots: Array
    order: int
    basis: Matrix
    data: Array
    moments: Array
    penalty: Matrix
    rough: Array
    log_volume: float

    @classmethod
    def of(cls, series: SampledCurve, knots: Array, order: int) -> _System:
        basis = build_design_matrix(knots, series.points)
        fit = basis, compute_gram_bands(basis, series.weights), series.weights * series.y @ basis
        penalty, log_volume = build_derivative_penalty(knots, order)
        return cls(series, knots, order, *fit, penalty, compute_gram_bands(penalty), log_volume)

    def solve(self, alpha: float) -> Array:
        return linalg.solveh_banded(self.data + alpha * self.rough, self.moments)

    def left_out(self, alpha: float, coef: Array) -> Array:
        """The weighted errors in predicting some of the samples, each from all the others."""
        size = len(self.series.y)
        some = np.sort(np.random.default_rng(0).choice(size, min(size, _LEFT_OUT), replace=False))
        points, y, weights = (each[some] for each in self.series)
        first, rows = evaluate_basis(self.knots, points, 0)
        leverage = weights * compute_quadratic_forms(self.data + alpha * self.rough, first, rows)
        residuals = y - BSpline(self.knots, coef, DEGREE)(points)
        return np.sqrt(weights) * residuals / np.maximum(1 - leverage, 1e-9)

    def scores(self, alpha: float, sigma: float | None) -> list[_Candidate]:
        """One; or none, if rounding has spoilt the solve."""
        _, y, weights = self.series
        size, order = len(y), self.order
        try:
            upper, nearby = (
                linalg.cholesky_banded(self.data + each * self.rough, check_finite=False)
                for each in (alpha, 1.001 * alpha)
            )
            coef = linalg.cho_solve_banded((upper, False), self.moments, check_finite=False)
            left_out = self.left_out(alpha, coef) if order == 2 and sigma is None else np.empty(0)
        except linalg.LinAlgError:
            return []
        # The log determinant grows with log(alpha) by the degrees of freedom that are lost.
        dof = len(self.moments) - 2 * np.log(nearby[-1] / upper[-1]).sum() / np.log(1.001)
        if not order / 2 < dof < size - (0.05 if sigma else 1):
            return []
        residuals = y - self.basis @ coef
        weighted = weights * residuals
        squares = weighted @ residuals + ROUNDING * (self.moments @ coef) + TINY**0.5
        objective = squares + alpha * squared_norms(self.penalty @ coef)

        variance = objective / size if sigma is None else sigma**2
        deviance = objective / variance + (size - order) * np.log(variance)
        deviance += 2 * (np.log(upper[-1]).sum() - self.log_volume)
        deviance -= (len(coef) - order) * np.log(alpha)
        if order == 3:
            # Its curvature at 0 is free. To compare the orders, that gets a prior as wide as the
            # curvature that is seen, or as the noise in a fitted parabola's.
            curvature = BSpline(self.knots, coef, DEGREE)(self.knots[DEGREE:-DEGREE], 2)
            deviance += 1 + np.log(np.mean(curvature**2) + 720 * variance / weights.sum())
        spline = Spline(self.knots, order, alpha, np.empty(0), dof, np.sqrt(squares / (size - dof)))
        correlation = weighted[1:] @ weighted[:-1] / (weighted @ weighted + TINY)
        largest = max(residuals.max(), -residuals.min())
        return [_Candidate(spline, deviance, largest, correlation, left_out)]


def noise_levels(points: Array, residuals: Array) -> Array:
    """Points, and the variance of weighted `residuals` there over its mean; of shape (2, n)."""
    length = max(_GROUP, int(np.sqrt(len(points))))
    if len(points) < 5 * length:
        return np.ones((2, 1))
    starts = np.arange(len(points) // length) * length
    counts = np.diff(starts, append=len(points))
    centres, squares = np.add.reduceat([points, residuals**2], starts, axis=1) / counts
    logs = np.log(squares + 1e-6 * squares.mean() + TINY)
    # The log of a chi-square's mean has a known variance.
    scatter = special.polygamma(1, length / 2)
    is_even = special.chdtrc(len(logs) - 1, len(logs) * logs.var() / scatter) > _BY_CHANCE
    if len(np.unique(centres)) < 5 or is_even:
        return np.ones((2, 1))
    along = (centres - centres[0]) / np.ptp(centres)
    spline, _ = choose_spline(SampledCurve(along, logs, np.ones(len(logs))), None)
    curve = BSpline(spline.knots, spline.coef, DEGREE)
    ends = curve([0, 1]) + curve([0, 1], 1) * [-centres[0], 1 - centres[-1]] / np.ptp(centres)
    variances = np.exp(np.r_[ends[0], curve(along), ends[1]].clip(logs.min(), logs.max() + 1))
    return np.array([np.r_[0, centres, 1], variances / variances[1:-1].mean()])
