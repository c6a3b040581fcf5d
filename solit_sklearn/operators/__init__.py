"""Forward maps with structure that the solvers exploit, and a test for any operator."""

from ._adjoint import check_adjoint
from ._convolution import Convolution
from ._difference import difference
from ._groups import groups
from ._integral import IntegralKernel
from ._kronecker import Kronecker
from ._psf import disc_psf, gaussian_psf, streak_psf

__all__ = [
    "Convolution",
    "IntegralKernel",
    "Kronecker",
    "check_adjoint",
    "difference",
    "disc_psf",
    "gaussian_psf",
    "groups",
    "streak_psf",
]
