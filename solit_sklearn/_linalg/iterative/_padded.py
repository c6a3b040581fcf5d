"""Tikhonov solves for an image with unknown edges, on the padded domain and in the Fourier basis.

The penalty wraps around that domain, which changes the minimizer only far into the margin. An
iteration takes two float32 transforms instead of six in float64.
"""

import numpy as np

from ..._common import ROUNDING, Array, squared_norms
from .._pcg import pcg
from .._progress import Progress
from ._convolution import ConvolutionApproximation
from ._tikhonov import RESTART_FACTOR, Iterate

# The smallest relative residual that one run in float32 can reach.
_MIN_FLOAT32_RTOL = 1e-5


def solve_on_padded_domain(
    circulant: ConvolutionApproximation,
    alpha: float,
    data: Array,
    modes: Array,
    tolerance: float,
    max_iter: int,
    bar: Progress,
) -> Iterate:
    """Improve the estimate whose transform is `modes`. `tolerance` is as in `_tikhonov.py`."""
    basis = circulant.basis
    # The unknowns are scaled by the root of the preconditioner. The multiplicities give the half
    # spectrum of a real FFT the inner product of the whole.
    inverse_root = 1 / np.sqrt(circulant.compute_normal_symbol(alpha))
    unknown_scales = inverse_root / np.sqrt(basis.multiplicity)
    gradient_scales = inverse_root * np.sqrt(basis.multiplicity)

    residual = circulant.compute_padded_residual(data, modes)
    penalty_gradient = alpha * circulant.penalty_symbol * modes
    adjoint = basis.transfer.conj() * gradient_scales
    gradient = adjoint * basis.transform(circulant.padded_weight_roots * residual)[0]
    gradient -= gradient_scales * penalty_gradient
    penalty_value = np.vdot(modes, penalty_gradient * basis.multiplicity).real
    objective = squared_norms(residual.ravel()) + penalty_value
    atol = tolerance * np.sqrt(objective) + ROUNDING * np.linalg.norm(data)
    norm = np.linalg.norm(gradient)
    if norm <= atol:
        return Iterate(np.empty(0), modes=modes)

    # Dividing the weights by the density keeps every factor near 1, within the range of float32.
    root = np.sqrt(circulant.density)
    forward = (basis.transfer * unknown_scales * root).astype(np.complex64)
    adjoint = (adjoint * root).astype(np.complex64)
    weights = ((circulant.padded_weight_roots / root) ** 2).astype(np.float32)
    penalty_diagonal = (alpha * circulant.penalty_symbol * inverse_root**2).astype(np.float32)

    def matvec(vector: Array) -> Array:
        scaled = vector.view(np.complex64).reshape(modes.shape)
        fitted = basis.inverse_transform((scaled * forward)[None])
        fitted *= weights
        product = basis.transform(fitted)[0]
        product *= adjoint
        product += penalty_diagonal * scaled
        return product.ravel().view(np.float32)

    right_hand_side = (gradient / norm).astype(np.complex64).ravel().view(np.float32)
    rtol = max(RESTART_FACTOR * atol / norm, _MIN_FLOAT32_RTOL)
    result = pcg(matvec, right_hand_side, rtol=rtol, maxiter=max_iter, callback=bar)
    change = result.x.view(np.complex64).reshape(modes.shape) * (norm * unknown_scales)
    return Iterate(np.empty(0), modes=modes + change, n_iter=result.n_iter, status=result.status)
