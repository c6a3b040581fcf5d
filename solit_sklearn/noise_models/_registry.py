"""The noise models that can be asked for by name."""

from typing import Any

import numpy as np

from .._common import check_name
from .._problem._checks import check_covariance
from ..linear._noise_model import NoiseModel
from ..selection._rules import Rule
from ._bootstrap import Bootstrap
from ._learned import AutoNoise
from ._poisson import Poisson

NOISE_MODELS: dict[str, type[NoiseModel]] = {
    model.name: model for model in (NoiseModel, AutoNoise, Poisson, Bootstrap)
}


def check_noise(noise: Any, sigma: Any, rule: Rule) -> NoiseModel:
    """The model for the parameters `noise` and `sigma`."""
    if not (noise is None or np.isscalar(noise)):
        return NoiseModel(sigma, check_covariance(noise))
    model = NOISE_MODELS[check_name("noise", noise, NOISE_MODELS, "a covariance matrix")]
    if model is not NoiseModel and sigma is not None:
        raise ValueError(
            f"sigma cannot be used with noise={noise!r}, which takes the noise from the data."
        )
    if model.is_heteroscedastic and not rule.uses_sigma:
        raise ValueError(
            f"noise={noise!r} cannot be used with rule={rule!r}, which has no model of the "
            "noise. Use rule='solit' or rule='refined'."
        )
    return model(sigma)
