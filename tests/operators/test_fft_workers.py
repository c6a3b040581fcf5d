"""The number of FFT threads follows the user's limits."""

from unittest import mock

import numpy as np
import pytest
from scipy import fft
from threadpoolctl import threadpool_limits

from solit_sklearn.operators import Convolution, _base


@pytest.mark.parametrize(
    ("size", "thread_limit", "scipy_workers", "expected"),
    [(256, 1, 1, 1), (256, 2, 1, 2), (256, 4, 1, 3), (256, 1, 2, 2), (16, 2, 2, 1)],
)
def test_convolution_obeys_thread_limits(size, thread_limit, scipy_workers, expected, monkeypatch):
    monkeypatch.setattr(_base, "_get_cpu_count", lambda: 3)
    operator = Convolution(np.ones((3, 3)), (size, size))
    with (
        threadpool_limits(thread_limit),
        fft.set_workers(scipy_workers),
        mock.patch.object(fft, "irfft", wraps=fft.irfft) as inverse_transform,
    ):
        operator.matvec(np.ones(size**2))
    assert inverse_transform.call_args.kwargs["workers"] == expected
