"""Settings for the tests and the docstrings' examples alike."""

import os

import matplotlib
import pytest
from hypothesis import settings
from matplotlib import pyplot

# The workers inherit this. Each has a core, so BLAS threads would only get in each other's way.
os.environ.setdefault("OMP_NUM_THREADS", "1")
matplotlib.use("Agg")
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")
