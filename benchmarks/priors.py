"""The automatic penalty, intervals and positivity, with `refined` and sigma unknown.

Usage: python benchmarks/priors.py [section ...]
Sections: drawn cost photographs wrong_kernels positivity relaxation
"""

import io
import sys
import warnings
from collections import defaultdict
from functools import partial

import numpy as np
from common import (
    PHOTOGRAPHS,
    add_noise,
    best_errors,
    disk_psf,
    gaussian_psf,
    geometric_mean,
    header,
    median_times,
    photograph,
    row,
    run_sections,
    shake_psf,
)
from drawn import draw_problems
from non_negative import named_problems, peak, random_problems
from PIL import Image
from scipy import ndimage, optimize, signal

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn.experiments import (
    MISFITS,
    make_misfit,
    make_problem,
)
from solit_sklearn.operators import Convolution, IntegralKernel, difference

Refined = partial(SolitRegularizedRegressor, rule="refined")


def span(ratios):
    return f"{geometric_mean(ratios):.2f} (worst {max(ratios):.3g})"


def drawn():
    """The recommended call and its intervals, one draw to a fit, on the problems kept apart."""
    header(
        "drawn problems",
        "fits",
        "over the best alpha without a penalty",
        "coverage",
        "lowest tenth",
        "least",
        "width over the ideal",
    )
    for label, count in ("white noise", 120), ("true fine detail", 40), ("misfit", 72):
        results = []
        problems = draw_problems(count, "reporting", detail="detail" in label, seed=count)
        for number, problem in enumerate(problems):
            y, truth = problem.noisy(1), problem.truth
            if label == "misfit":
                size = (0.03, 0.003)[number // len(MISFITS) % 2] / problem.level * problem.sigma
                kind = MISFITS[number % len(MISFITS)]
                y = problem.data + make_misfit(kind, problem.data, size, 1, problem.seed)
            model = Refined(problem.operator, penalty="auto").fit(None, y[0])
            (lower, upper), error = model.coef_interval(), np.sum((model.coef_ - truth) ** 2)
            covered = np.mean((lower <= truth) & (truth <= upper))
            width = np.mean(upper - lower) / (2 * 1.96 * np.sqrt(error / len(truth)))
            results.append([error / best_errors(problem, y)[0], covered, width])
        ratios, covered, widths = np.transpose(results)
        shares = (
            f"{share:.0%}" for share in (covered.mean(), np.quantile(covered, 0.1), covered.min())
        )
        row(label, count, span(ratios), *shares, np.median(widths))


def cost():
    rng, cases = np.random.default_rng(0), {}
    for name in "shaw", "deriv2", "abel":
        for size in 64, 256, 1024, 2048:
            problem = make_problem(name, size)
            cases[f"{name}, {size}"] = problem.operator, None, add_noise(problem.data, 0.01, rng)
    for shape in (442, 10), (500, 50), (5000, 500):
        X = rng.standard_normal(shape)
        cases[f"table, {shape}"] = None, X, add_noise(X @ rng.standard_normal(shape[1]), 0.5, rng)
    scene = photograph("camera")
    kernels = {"disk": disk_psf(3.0), "Gaussian": gaussian_psf(2.0), "shake": shake_psf(15, rng)}
    for boundary in "periodic", "reflect", "unknown":
        for kernel, psf in kernels.items():
            shape = np.subtract(scene.shape, (boundary == "unknown") * (np.array(psf.shape) - 1))
            blur = Convolution(psf, tuple(shape), boundary)
            y = add_noise(blur @ scene.ravel(), 0.01, rng)
            cases[f"photograph, {kernel}, {boundary}"] = blur, None, y
    header("problem", "no penalty, s", "`auto` over that")
    for label, (operator, X, y) in cases.items():

        def fit(penalty, operator=operator, X=X, y=y):
            Refined(operator, penalty=penalty).fit(X, y)

        plain, auto = median_times(partial(fit, None), partial(fit, "auto"), repeats=5)
        row(label, plain, auto / plain)


def as_jpeg(image, quality):
    file, levels = io.BytesIO(), (255 * image).round().clip(0, 255).astype(np.uint8)
    Image.fromarray(levels).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file)) / 255


def photographs():
    rng, results = np.random.default_rng(0), defaultdict(list)
    for name in PHOTOGRAPHS:
        scene = photograph(name)[:200, :200]
        for psf in gaussian_psf(2.0), disk_psf(3.0), shake_psf(15, rng):
            inner = tuple(np.subtract(scene.shape, psf.shape) + 1)
            for label, blur in {
                "reflect": Convolution(psf, scene.shape, "reflect"),
                "unknown": Convolution(psf, inner, "unknown"),
                "unknown, JPEG 75": Convolution(psf, inner, "unknown"),
            }.items():
                y, truth = add_noise(blur @ scene.ravel(), 0.01, rng), scene[blur.window]
                if "JPEG" in label:
                    y = as_jpeg(y.reshape(inner), 75)
                penalties = None, difference(scene.shape), "auto"
                models = [Refined(blur, penalty=each).fit(None, y) for each in penalties]
                errors = [np.mean((model.solution_ - truth) ** 2) for model in models]
                lower, upper = models[-1].coef_interval()
                covered = np.mean((lower <= scene.ravel()) & (scene.ravel() <= upper))
                results[label].append([*(errors[2] / np.array(errors[:2])), covered])
    header("edges", "`auto` over no penalty", "over first differences", "coverage, mean (worst)")
    for boundary, values in results.items():
        plain, first, covered = np.transpose(values)
        row(boundary, span(plain), span(first), f"{covered.mean():.0%} (worst {covered.min():.0%})")


def inexact(psf, rng):
    """Kernels that are slightly wrong, as a measured or estimated one is."""
    errors = psf * rng.standard_normal(psf.shape)
    kernels = {
        "15% noise": psf + 0.15 * np.linalg.norm(psf) / np.linalg.norm(errors) * errors,
        "too wide": ndimage.gaussian_filter(psf, 0.6, mode="constant"),
        "too narrow": psf**1.3,
        "turned by 6 degrees": ndimage.rotate(psf, 6, reshape=False, order=1),
    }
    return {name: kernel / kernel.sum() for name, kernel in kernels.items()}


def wrong_kernels():
    rng, gains = np.random.default_rng(2), defaultdict(list)
    for name in PHOTOGRAPHS:
        scene = photograph(name)[60:280, 60:280]
        for psf in gaussian_psf(1.5), disk_psf(3.0), shake_psf(15, rng), shake_psf(23, rng):
            for flaw, kernel in inexact(psf, rng).items():
                # A camera's noise is white, or smoothed by its demosaicing.
                light = signal.fftconvolve(scene, psf, "valid")
                noise = ndimage.gaussian_filter(
                    rng.standard_normal(light.shape), rng.choice([0, 0.6])
                )
                y = light + rng.choice([0.002, 0.005, 0.02]) * noise / noise.std()
                blur = Convolution(kernel, y.shape, "unknown")
                fits = (
                    Refined(blur, penalty=p).fit(None, y) for p in (difference(scene.shape), "auto")
                )
                first, auto = (np.mean((fit.solution_ - scene[blur.window]) ** 2) for fit in fits)
                gains[flaw].append(10 * np.log10(first / auto))
    header("kernel", '`"auto"` over first differences, mean dB', "worst")
    for flaw, values in gains.items():
        row(flaw, f"{np.mean(values):+.2f}", f"{min(values):+.2f}")


def least_constrained_error(T, truth, y, alphas):
    upper, identity = np.linalg.qr(np.c_[T, y], mode="r"), np.eye(len(truth), len(truth) + 1)
    stacks = (np.r_[upper, np.sqrt(alpha) * identity] for alpha in alphas)
    path = [optimize.nnls(each[:, :-1], each[:, -1], maxiter=10**5)[0] for each in stacks]
    return ((np.array(path) - truth) ** 2).sum(axis=1).min()


def positivity():
    rng, ratios = np.random.default_rng(0), defaultdict(list)
    header("over the best constrained alpha", "1% noise", "0.1% noise", "linear alpha, 1%", "0.1%")
    for name, (T, truth) in (named_problems() | random_problems(24)).items():
        cell = []
        for level in 1e-2, 1e-3:
            errors = []
            for y in (add_noise(T @ truth, level, rng) for _ in range(8)):
                alpha = Refined(T).fit(None, y).alpha_
                models = Refined(T, positive=True), Refined(T, positive=True, candidates=[alpha])
                best = least_constrained_error(T, truth, y, alpha * np.logspace(1.5, -6, 31))
                errors.append(
                    [*(np.sum((m.fit(None, y).coef_ - truth) ** 2) for m in models), best]
                )
            cell.append(np.mean(errors, axis=0)[:2] / np.mean(errors, axis=0)[2])
        ratios["random" if name.startswith("random") else "named"].extend(cell)
        row(name, *np.transpose(cell).ravel())
    header("geometric mean (worst)", "constrained choice", "linear alpha")
    for kind, values in ratios.items():
        row(kind, *map(span, np.transpose(values)))


def relaxation():
    """The recipe's share of draws with more peaks than the truth has."""
    rng, times = np.random.default_rng(1), 0.002 * np.arange(1, 1001)
    u = np.linspace(np.log10(2 * times[0]), np.log10(2 * times[-1]), 100)
    T = IntegralKernel(lambda t, u: np.exp(-t / 10**u), u).fit_transform(times)
    model = Refined(penalty="auto", positive=True, fit_intercept=False)
    spectra = {  # each peak's centre and width, in decades
        "one broad": [(-1.0, 0.35)],
        "two": [(-1.7, 0.14), (-0.5, 0.14)],
        "two exponentials": [(-1.52, 0.01), (-0.52, 0.01)],
        "narrow and broad": [(-1.8, 0.07), (-0.7, 0.25)],
        "three": [(-1.9, 0.1), (-1.1, 0.1), (-0.3, 0.1)],
    }
    header("draws with a false peak", "over 1/6 of the tallest", "over 1/20")
    for name, peaks in spectra.items():
        decay, counts = T @ sum(peak(u, at, width) / width for at, width in peaks), []
        for noise in np.repeat([1e-2, 2e-3, 2e-4], 20):
            f = model.fit(T, decay / decay[0] + rng.normal(0, noise, len(times))).coef_
            found = (signal.find_peaks(np.r_[0, f, 0], prominence=f.max() / k) for k in (6, 20))
            counts.append([len(each[0]) for each in found])
        row(name, *(f"{share:.0%}" for share in np.mean(np.array(counts) > len(peaks), axis=0)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(
        [drawn, cost, photographs, wrong_kernels, positivity, relaxation],
        sys.argv[1:],
    )
