"""The size thresholds that select between algorithms (listed in docs/scaling.md).

Most affect only the run time and the sampling error, but `learning_work`, `slow_svd` and
`slow_dense_svd` change the algorithm of penalty="adaptive". Tests lower them to run the large-scale
solvers on small problems.
"""

from dataclasses import dataclass


@dataclass
class Sizes:
    #: Maximum number of entries of a matrix that is densified automatically.
    dense_entries: float = 2e7
    #: Maximum number of unknowns for which the SVD is preferred to an approximate spectrum.
    few_unknowns: int = 1024
    #: The same limit when the penalty is selected from the data, which takes several fits.
    quick_svd: int = 450
    #: Maximum of ``min(shape)`` for which a sparse matrix is factorized.
    short_side: int = 2000
    #: Maximum of ``n_rows * n_columns * min(shape)`` for which the SVD takes milliseconds.
    small_work: float = 2e7
    #: Maximum axis length for which per-axis SVDs of a separable blur are faster than iterating.
    short_axis: int = 300
    #: Maximum length of a fast transform's spectrum that is not binned.
    exact_spectrum: int = 4096
    #: Maximum number of unknowns for which conjugate gradients iterate to machine precision.
    cheap_solve: int = 20_000
    #: Budget of ``n_iter * n_unknowns`` for iterating past the required tolerance in other solvers.
    cheap_work: float = 2e6
    #: Maximum support size for which the exact non-negative solve takes milliseconds.
    quick_active_set: int = 200
    #: Maximum of ``n_components**2 * n_unknowns``, the cost per iteration, for learning individual
    #: weights by maximizing the marginal likelihood.
    learning_work: float = 8e7
    #: Maximum cost of the SVD that computes those components, counted as for `small_work`.
    slow_svd: float = 1e8
    #: The same limit for a dense matrix, whose first fit has a similar cost.
    slow_dense_svd: float = 3e9
    #: Approximate total number of values in the samples from a posterior.
    sampled_values: int = 2**17


SIZES = Sizes()
