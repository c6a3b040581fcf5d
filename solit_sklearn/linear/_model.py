"""What a fit assumes of f and of the noise. Whatever is learned from the data goes here."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from .._common import Array, Matrix
from .._problem._penalty import Penalty
from ._model_error import UnpenalizedFit
from ._noise_model import NoiseModel


class Step(Enum):
    """What can be learned. ``summary()`` shows the values."""

    SMOOTHNESS = "a smooth prior"
    WEIGHTS = "uneven weights in the penalty"
    OUTLIERS = "the removal of outliers"
    BLUNDERS = "the removal of very large outliers"
    NOISE = "uneven or correlated noise"
    LOWER_ALPHA = "a lower alpha for the bounds"
    POSITIVITY = "trust in positivity to suppress the model error"


class Rejection(NamedTuple):
    """A learned step that failed the check against the fit without it."""

    step: Step
    message: str


@dataclass(frozen=True, eq=False)
class Model:
    """It starts as the user's `noise` and `penalty`. Each step that learns returns a new one."""

    noise: NoiseModel
    #: The quadratic penalty; None is the identity.
    penalty: Penalty | None = None
    #: Whether that is still to be chosen from the data.
    penalty_is_open: bool = False
    #: For a list of penalties, the weights with which they were joined.
    block_weights: Array | None = None
    #: For a penalty that ``"auto"`` chose, what the fit without one found.
    unpenalized: UnpenalizedFit | None = None
    #: What was learned, but has not passed the check against the fit without it; and why.
    set_aside: tuple[Rejection, ...] = ()

    def with_penalty(
        self, penalty: Penalty | None, unpenalized: UnpenalizedFit | None = None
    ) -> Self:
        return replace(self, penalty=penalty, penalty_is_open=False, unpenalized=unpenalized)

    def with_blocks(self, blocks: tuple[Matrix, ...], weights: Array) -> Self:
        """With the `blocks` joined to one penalty."""
        pairs = zip(weights, blocks, strict=True)
        penalty = sparse.vstack([np.sqrt(weight) * block for weight, block in pairs], format="csr")
        return replace(self.with_penalty(Penalty.from_matrix(penalty)), block_weights=weights)

    def with_noise(self, noise: NoiseModel) -> Self:
        return replace(self, noise=noise)

    def with_learned_sigma(self, sigma: Array | None) -> Self:
        return self.with_noise(replace(self.noise, learned_sigma=sigma))
