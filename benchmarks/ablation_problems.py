"""Families of problems for ablation.py. Each yields the fits on which some exception matters."""

from typing import NamedTuple

import numpy as np
from common import PHOTOGRAPHS, add_noise, disk_psf, gaussian_psf, photograph
from drawn import (
    bump,
    draw_problems,
    lines,
    log_uniform,
    midpoints,
    peaks,
    rough,
    spikes,
    steps,
    texture,
    tone,
    waves,
)
from misfit import flawed_photographs
from non_negative import named_problems, random_problems
from priors import as_jpeg
from scipy import ndimage, signal, stats
from sharp_problems import TRUTHS, draw_sharp

from solit_sklearn.experiments import MISFITS, make_misfit
from solit_sklearn.operators import Convolution, difference

STREAM = "development"


class Case(NamedTuple):
    operator: object
    y: np.ndarray
    truth: np.ndarray
    params: dict
    weights: np.ndarray | None = None
    X: np.ndarray | None = None


def with_misfit(problem, number, kinds=MISFITS):
    size = (0.03, 0.003)[number // len(kinds) % 2] * np.sqrt(np.mean(problem.data**2))
    errors = make_misfit(kinds[number % len(kinds)], problem.data, size, 1, problem.seed)
    return problem.data + errors[0]


def fine_detail(rng):
    for problem in draw_problems(120, STREAM, (30, 300), detail=True, seed=126):
        yield Case(problem.operator, problem.noisy(1)[0], problem.truth, {})


def model_error(rng):
    for number, problem in enumerate(draw_problems(288, STREAM, (30, 300), seed=294)):
        penalty = difference(len(problem.truth), 1 + number % 2)
        yield Case(
            problem.operator, with_misfit(problem, number), problem.truth, {"penalty": penalty}
        )


def tones(rng):
    t = midpoints(300)
    for number in range(90):
        blur = Convolution(bump(np.arange(-25, 26), 0, rng.uniform(2, 5)), len(t))
        wave = np.sin(2 * np.pi * rng.integers(10, 35) * t)
        truth = 1 + number % 2 * peaks(t, rng) + log_uniform(rng, 0.03, 0.5) * wave
        y = add_noise(blur @ truth, log_uniform(rng, 1e-8, 1e-3), rng)
        yield Case(blur, y, truth, {"penalty": difference(len(t), 2) if number % 3 else "auto"})


def measured_kernels(rng):
    for _ in range(40):
        truth = np.zeros(500)
        truth[rng.integers(0, 60, 3)] = rng.uniform(0.3, 1, 3)
        white = rng.standard_normal((3, 500))
        source, *noises = ndimage.gaussian_filter1d(white, rng.uniform(1, 2.5), mode="wrap")
        level = rng.uniform(0.3, 1)
        y = Convolution(source, 500) @ truth + level * noises[0]
        yield Case(Convolution(source + level * noises[1], 500), y, truth, {})


def mild_blurs(rng):
    for _ in range(200):
        t = midpoints(round(log_uniform(rng, 40, 400)))
        truth = rng.choice([waves, peaks, steps, rough, spikes, texture, lines, tone])(t, rng)
        blur = Convolution(bump(np.arange(-3, 4), 0, rng.uniform(0.1, 0.9)), len(t), "reflect")
        y = add_noise(blur @ truth, log_uniform(rng, 1e-3, 0.3), rng)
        yield Case(blur, y, truth, {"penalty": "auto"})


def noisy_steps(rng):
    for _ in range(30):
        truth = rng.choice([steps, spikes])(midpoints(rng.integers(60, 400)), rng)
        y = add_noise(truth, log_uniform(rng, 1e-3, 0.1), rng)
        yield Case(Convolution([1.0], len(y), "reflect"), y, truth, {"penalty": "tv"})


def loud_noise(rng):
    for problem in draw_problems(200, STREAM, (20, 100), seed=4):
        y = add_noise(problem.data, log_uniform(rng, 0.3, 1.5), rng)
        yield Case(problem.operator, y, problem.truth, {})


def useless_feature(rng):
    for _ in range(40):
        X = rng.standard_normal((100, 20))
        X[:, 0] *= log_uniform(rng, 30, 1e4)
        truth = np.r_[0, rng.standard_normal(19)]
        y = add_noise(X @ truth, rng.uniform(0.2, 1), rng)
        yield Case(None, y, truth, {"fit_intercept": False}, X=X)


def weighted_histograms(rng):
    x = np.linspace(-5, 5, 50)
    for _ in range(40):
        T = 0.2 * stats.norm.pdf(x[:, None], x, rng.uniform(0.25, 0.5))
        truth = log_uniform(rng, 1e3, 1e5) * stats.norm.pdf(x, 0, rng.uniform(0.7, 1.3))
        yield Case(T, 1.0 * rng.poisson(T @ truth), truth, {}, 1 / np.maximum(T @ truth, 1))


def short_series(rng):
    for kind in TRUTHS:
        for number, problem in enumerate(draw_sharp(kind, 20, STREAM, (60, 200))):
            y = problem.noisy(1)[0] if number < 14 else with_misfit(problem, rng.integers(24))
            yield Case(problem.operator, y, problem.truth, {"penalty": "adaptive"})


def long_series(rng):
    for number, shape in enumerate(8 * list(TRUTHS.values())):
        truth = shape(midpoints(rng.integers(600, 2500)), rng)
        psf = bump(np.arange(-15, 16), 0, rng.uniform(1, 5))
        blur = Convolution(np.exp(-np.arange(50) / 8) if number % 2 else psf, len(truth), "zero")
        y = add_noise(blur @ truth, log_uniform(rng, 0.003, 0.2), rng)
        yield Case(blur, y, truth, {"penalty": "adaptive"})


def positive_peaks(rng):
    for T, truth in (named_problems() | random_problems(24)).values():
        for level in 1e-2, 1e-3:
            yield Case(T, add_noise(T @ truth, level, rng), truth, {"positive": True})


def outliers(rng):
    """Single ones, and runs."""
    for number, problem in enumerate(draw_problems(80, STREAM, (40, 250), seed=5)):
        y = with_misfit(problem, number // 2, ["outliers"])
        if number % 2:
            y = problem.noisy(1)[0]
            start = rng.integers(5, len(y) - 12)
            y[start : start + rng.integers(2, 7)] += rng.uniform(0.3, 1) * abs(y).max()
        yield Case(problem.operator, y, problem.truth, {"penalty": "auto", "noise": "auto"})


def sparse_counts(rng):
    for problem in draw_problems(30, STREAM, (40, 300), seed=3):
        T = abs(problem.operator)
        truth = abs(problem.truth) ** 3
        truth *= log_uniform(rng, 0.3, 10) / np.mean(T @ truth)
        yield Case(T, 1.0 * rng.poisson(T @ truth), truth, {"penalty": "auto", "noise": "auto"})


def flawed_images(rng):
    for name in PHOTOGRAPHS:
        scene = 255 * photograph(name)[20:210, 20:210]
        for kernel, width in (gaussian_psf, 1.0), (disk_psf, 3.0):
            for blur, y, truth in flawed_photographs(scene, kernel, width, rng).values():
                yield Case(blur, y, truth, {"penalty": "auto"})


def defocused_jpegs(rng):
    for name in 2 * PHOTOGRAPHS:
        scene = photograph(name)[20:220, 20:220]
        psf = disk_psf(rng.uniform(3, 6))
        y = as_jpeg(signal.convolve(scene, psf, "valid"), int(rng.integers(50, 90)))
        blur = Convolution(psf, y.shape, "unknown")
        yield Case(blur, y, scene[blur.window], {"penalty": difference(scene.shape)})


def noisy_images(rng):
    for name in 6 * PHOTOGRAPHS:
        side = rng.choice([64, 100, 200])
        top, left = rng.integers(100, size=2)
        scene = photograph(name)[top : top + side, left : left + side]
        y = add_noise(scene, log_uniform(rng, 0.03, 0.2), rng)
        yield Case(Convolution([[1.0]], y.shape, "reflect"), y, scene, {"penalty": "auto"})


def weights_and_gaps(rng):
    blur = Convolution(np.hanning(15) / 7, 2000, "reflect")
    for number in range(24):
        truth = ndimage.gaussian_filter1d(rng.standard_normal(2000), 8) + number % 2
        weights, penalty = [
            (np.exp(rng.uniform(1, 2) * rng.standard_normal(2000)), None),
            (1.0 * (rng.random(2000) > rng.uniform(0.02, 0.3)), None),
            (np.where(rng.random(2000) < 0.01, 1e-6, 1.0), "auto"),
        ][number % 3]
        noise = rng.standard_normal(2000) / np.sqrt(np.where(weights, weights, 1))
        y = blur @ truth + 0.03 * truth.std() * noise
        yield Case(blur, y, truth, {"penalty": penalty}, weights)
