"""Images that a deblurring does not suit, though its residuals look well."""

from collections.abc import Iterator

import numpy as np

from .._common import Array
from ..exceptions import MisfitWarning
from ..learning._blurred_image import is_blurred_image, roughening_by_bright_points
from ..linear._estimate import Estimate

# A bar is so many constant lines at an edge. It was not blurred if the next line already differs
# from it by this share of what the line a kernel's width further on does, and by so many sigma.
_BAR_LINES = 3
_ABRUPT = 0.5
_BAR_SIGMAS = 10.0
# Bright points do plain harm if the estimate is this many times as rough as the data.
_FAR_ROUGHER = 15.0


def of_image(estimate: Estimate) -> Iterator[Warning]:
    """For a penalty that the estimator chose; the first target stands for all."""
    problem = estimate.problem
    if not (estimate.params.penalty_name and is_blurred_image(estimate)):
        return
    operator = problem.forward.operator
    y = problem.samples.y[0].reshape(operator.output_shape)
    sides = (y, y[::-1], y.T, y.T[::-1]) if y.ndim == 2 and problem.sample_mask.all() else ()
    sigma = estimate.linear.choice.misfit.white_sigma[0]
    if any(_has_bar(each, max(operator.psf.shape), sigma) for each in sides):
        yield MisfitWarning(
            "The image has a constant bar at its edge, which the kernel has not blurred, so the "
            "estimate may ring. Crop the bar, or give it a sample_weight of 0."
        )
    if estimate.trial is None and roughening_by_bright_points(estimate) > _FAR_ROUGHER:
        yield MisfitWarning(
            "A few bright points have set the penalty for the whole image, which leaves the rest "
            "full of noise. Use penalty='adaptive'."
        )


def _has_bar(image: Array, width: int, sigma: float) -> bool:
    if len(image) <= _BAR_LINES + width or (image[:_BAR_LINES] != image[0, 0]).any():
        return False
    heights = np.median(abs(image - image[0, 0]), axis=1)
    first = int((heights > 0).argmax())
    further = heights[min(first + width, len(image) - 1)]
    return bool(heights[first] > max(_ABRUPT * further, _BAR_SIGMAS * sigma))
