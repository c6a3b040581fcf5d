"""Restore a photograph as it would really arrive: shaken by an unknown motion, and in 8 bits."""

from pathlib import Path

import numpy as np
lazy from scipy import signal
lazy from sklearn.datasets import load_sample_image

from .._common import Array, import_pyplot
from ..estimators._deconvolve import deconvolve
from ..operators import Convolution, streak_psf

_MOTION = {"length": 13.0, "angle": 25.0}
# The part that is also shown enlarged: a roof against the sky.
_DETAIL = slice(30, 150), slice(190, 310)


def run_demo(output: Path) -> None:
    """Print the comparison, and save the picture to `output`."""
    pyplot = import_pyplot()
    scene = load_sample_image("china.jpg").astype(float)
    psf = streak_psf(**_MOTION)
    light = signal.fftconvolve(scene, psf[..., None], "valid")
    light += np.random.default_rng(0).standard_normal(light.shape)
    photo = light.round().clip(0, 255).astype(np.uint8)
    truth = scene[Convolution(psf, photo.shape[:2], "unknown").window]

    def decibels(image: Array) -> float:
        return float(10 * np.log10(255**2 / np.mean((image.clip(0, 255) - truth) ** 2)))

    print("A photograph, shaken by {length:.3g} pixels at {angle:.3g} degrees.".format(**_MOTION))
    restored, search = deconvolve(photo, "streak", return_model=True)
    print(
        "Not told that, deconvolve finds {length:.3g} at {angle:.3g}.".format(**search.best_params_)
    )
    panels = {"as taken": photo, "restored": restored, "told the blur": deconvolve(photo, psf)}
    for name, image in panels.items():
        print(f"  {name:15} PSNR in dB {decibels(image):.2f}")

    figure, axes = pyplot.subplots(
        2, 3, figsize=(10.5, 6.4), layout="constrained", height_ratios=(2, 3)
    )
    titles = {
        f"as taken: {decibels(photo):.1f} dB": photo,
        f'deconvolve(photo, "streak"): {decibels(restored):.1f} dB': restored,
        "the scene": truth,
    }
    for (whole, close), (title, image) in zip(axes.T, titles.items(), strict=True):
        whole.set_title(title)
        for ax, part in (whole, image), (close, image[_DETAIL]):
            ax.imshow(part.clip(0, 255) / 255)
            ax.set_axis_off()
    figure.supxlabel("Photograph by danielbuechele, CC BY 2.0, from scikit-learn", size="small")
    figure.savefig(output)
    pyplot.close(figure)
    print(f"\nSaved {output}")
