"""`deconvolve` with nullable dtypes, degenerate shapes and explicit default options."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from solit_sklearn import deconvolve
from solit_sklearn.operators import Convolution

PSF = np.outer([1, 2, 1], [1, 2, 1])
SCENE = np.tri(24)[..., None] * [200, 120, 60] + 20
IMAGE = ndimage.convolve(SCENE, PSF[..., None] / 16)
IMAGE = np.random.default_rng(0).normal(IMAGE, 2).round()

CONVERTERS = {
    "Int64": lambda values: pd.DataFrame(values).astype("Int64"),
    "Float64": lambda values: pd.DataFrame(values).astype("Float64"),
    "object_with_na": lambda values: pd.DataFrame(values).astype("Int64").to_numpy(object),
    "object_with_none": lambda values: np.where(np.isnan(values), None, values),
}


@pytest.mark.parametrize("convert", CONVERTERS.values(), ids=CONVERTERS)
def test_nullable_input_matches_float_input(convert):
    y = IMAGE[..., 0].copy()
    y[5, 7] = np.nan
    expected = deconvolve(y, PSF, penalty=None)
    assert_allclose(deconvolve(convert(y), convert(PSF), penalty=None), expected, strict=True)


@pytest.mark.parametrize("convert", CONVERTERS.values(), ids=CONVERTERS)
def test_missing_psf_entry_is_rejected(convert):
    psf = convert(np.array([[1, np.nan]]))
    with pytest.raises(ValueError, match="psf must be finite"):
        deconvolve(IMAGE, psf)
    with pytest.raises(ValueError, match=r"psf must be .* free of NaN"):
        Convolution(psf, (4, 4))


@pytest.mark.filterwarnings("ignore::solit_sklearn.NoiseLevelWarning")  # too few samples for sigma
@pytest.mark.parametrize("shape", [(1,), (1, 1), (1, 9), (9, 1)], ids=str)
def test_constant_input_with_an_axis_of_length_one_is_unchanged(shape):
    y = np.full(shape, 7.0)
    assert_allclose(deconvolve(y, np.ones((7,) * len(shape))), y, strict=True)


def test_explicit_default_options_do_not_change_a_colour_image():
    expected = deconvolve(IMAGE, PSF)
    defaults = {"positive": False, "bounds": None, "noise": "white", "reference": None}
    assert_array_equal(deconvolve(IMAGE, PSF, **defaults), expected)
