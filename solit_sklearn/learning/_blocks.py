"""``penalty=[L1, L2, ...]``: a weight for each block, learned by maximum marginal likelihood."""

from functools import partial
from typing import cast

import numpy as np
from scipy import sparse, special

from .._common import TINY, Array, Matrix, squared_norms
from .._linalg._base import Projection, Solution
from .._linalg._pseudoinverse import has_identity_rows
from .._problem._linear_problem import LinearProblem
from .._problem._penalty import Penalty
from .._problem._problem_type import ProblemType
from .._problem._unknowns import UnknownsGrid
from .._sizes import SIZES
from ..filters import Tikhonov
from ..linear._fit import choose_without_penalty
from ..linear._model import Model
from ..linear._params import Params
from ..priors._components import Rows
from ..priors._projection import projection_of, strongest
from ..priors._weights import AnalysisLikelihood, MarginalLikelihood, SynthesisLikelihood

# The maximum number of updates of the weights.
_MAX_ITER = 60
# The blocks keep equal weights unless the likelihood ratio test rejects them at this level.
_SIGNIFICANCE_LEVEL = 0.05
# The maximum ratio of two weights, which keeps the penalty well conditioned.
_MAX_WEIGHT_RATIO = 1e10
# A Gram matrix's eigenvalues below this fraction of the largest are numerically zero.
_NULL_EIGENVALUE_RATIO = 1e-14


def weigh_blocks(params: Params, model: Model, problem: LinearProblem) -> Model:
    """Return `model` with the block weights that maximize the likelihood of all targets."""
    model = model.with_blocks(params.blocks, _compute_block_weights(params, model, problem))
    penalty = sparse.csr_array(cast("Penalty", model.penalty).matrix)
    is_small = problem.shape[1] <= SIZES.short_side and problem.n_real_components == 1
    if problem.type is ProblemType.INVERSE_PROBLEM or not is_small or has_identity_rows(penalty):
        return model
    # A constant can move between the terms of an additive model without changing any prediction.
    # Penalizing such directions makes the minimizer unique.
    blocks = sparse.vstack([block / abs(block).max() for block in params.blocks])
    values, vectors = np.linalg.eigh((blocks.T @ blocks).toarray())
    null_space = vectors[:, values < _NULL_EIGENVALUE_RATIO * values[-1]]
    images = problem.matrix @ null_space if null_space.size else np.empty((0, 0))
    values, vectors = np.linalg.eigh(images.T @ images)
    unidentifiable_rows = (
        null_space @ vectors[:, values < _NULL_EIGENVALUE_RATIO * values.max(initial=0)]
    ).T
    if not unidentifiable_rows.size:
        return model
    penalty = sparse.vstack([penalty, abs(penalty).max() * unidentifiable_rows], format="csr")
    return model.with_penalty(Penalty.from_matrix(penalty))


def _compute_block_weights(params: Params, model: Model, problem: LinearProblem) -> Array:
    problem.with_penalty(Penalty.from_matrix(params.blocks[0]))  # Validates the shape.
    if params.blocks[0].shape[1] != problem.forward.shape[1]:
        raise ValueError(
            "A list of penalties must be on the operator's input_shape, with the margin."
        )
    decomposition, choice = choose_without_penalty(params, model, problem)
    if len(params.blocks) == 1 or not decomposition.spectrum.energy.any():
        return np.ones(len(params.blocks))

    # Dividing by sigma gives all targets the same weight.
    sigma = choice.usable_sigma(decomposition.spectrum)[:, None]
    pilot = decomposition.solution.solve(Tikhonov(), choice.alpha[:, None]).coef[:, 0] / sigma
    if pilot.shape[1] < problem.shape[1]:  # A periodogram's estimate lacks the unknown margin.
        grid = UnknownsGrid.from_forward_map(problem.forward)
        pilot = np.array([grid.ravel_values(row.reshape(grid.shapes[-1]), "f") for row in pilot])
    max_squared_norm = squared_norms(pilot).max()
    is_regression = problem.type is ProblemType.REGRESSION
    effective_dof = decomposition.spectrum.effective_dof(choice.alpha).max()
    (rows, data), is_complete = _select_components(
        problem, decomposition.solution, effective_dof, np.sqrt(max_squared_norm)
    )
    data = data / sigma
    residual = 0.0
    residual_dof = 0.0
    if is_complete:
        residual = max(np.mean(squared_norms(problem.data / sigma) - squared_norms(data)), 0.0)
        residual_dof = max(problem.dof.mean() - len(rows), 0.0)

    identity = sparse.eye_array(1 + problem.complex_unknowns)
    blocks = [sparse.kron(identity, block, format="csr") for block in params.blocks]
    labels = np.repeat(np.arange(len(blocks)), [block.shape[0] for block in blocks])
    penalty = sparse.vstack(blocks, format="csr")
    likelihood: MarginalLikelihood = AnalysisLikelihood(
        data,
        residual,
        residual_dof,
        rows,
        penalty,
        max_squared_norm + 1 / squared_norms(rows).max(),
    )
    if _is_scaled_permutation(penalty):
        likelihood = SynthesisLikelihood(
            data, residual, residual_dof, rows[:, penalty.indices] / penalty.data
        )
    # If sigma was inflated for model error, maximum likelihood would undo that.
    learns_sigma = not choice.noise.is_known and (
        is_regression or bool(choice.noise.unidentifiable.any())
    )
    initial_variance = np.mean((penalty @ pilot.T) ** 2) + TINY**0.25
    return _learn_weights(likelihood, labels, initial_variance, learns_sigma)


def _select_components(
    problem: LinearProblem, solution: Solution, effective_dof: float, coef_norm: float
) -> tuple[Projection, bool]:
    """Return the components for learning the weights, and whether all others are noise."""
    is_inverse_problem = problem.type is ProblemType.INVERSE_PROBLEM
    max_components = np.sqrt(SIZES.learning_work / problem.shape[1])
    rows, data = problem.matrix, problem.data
    # At least `effective_dof` components hold signal. If those are too many, an SVD is useless.
    if not is_inverse_problem or effective_dof <= max_components:
        projection, is_complete = projection_of(problem, solution)
        if problem.type is not ProblemType.REGRESSION:
            projection = strongest(projection, coef_norm)
        if not is_inverse_problem or len(projection.rows) <= max_components:
            return projection, is_complete
        rows, data = projection
    sample = Rows.sample(rows, data, problem.neighbor_graph)
    return Projection(sample.rows, sample.coefficients), False


def _is_scaled_permutation(penalty: Matrix) -> bool:
    """Return whether each row and each column has exactly one nonzero entry."""
    is_single = (np.diff(penalty.indptr) == 1).all() and penalty.data.all()
    return bool(is_single and np.array_equal(np.sort(penalty.indices), range(penalty.shape[1])))


def _learn_weights(
    likelihood: MarginalLikelihood, labels: Array, initial_variance: float, learns_sigma: bool
) -> Array:
    """Return the weight of each block in `labels`, normalized to a geometric mean of about 1."""
    learn = partial(
        likelihood.learn_variances, sigma=1.0, max_iter=_MAX_ITER, learns_sigma=learns_sigma
    )
    equal = learn(
        np.full(len(labels), initial_variance), update=partial(_pool_variances, 0 * labels)
    )
    separate = learn(equal.variances, update=partial(_pool_variances, labels))
    gain = len(likelihood.data) * (
        likelihood.compute_deviance(equal) - likelihood.compute_deviance(separate)
    )
    if not gain > special.chdtri(labels.max(), _SIGNIFICANCE_LEVEL):
        return np.ones(labels.max() + 1)
    mean_variance = np.exp(np.average(np.log(separate.variances), weights=separate.gamma + TINY))
    return mean_variance / separate.variances[np.unique(labels, return_index=True)[1]]


def _pool_variances(labels: Array, means: Array, gamma: Array) -> Array:
    variances = np.bincount(labels, np.mean(means**2, axis=0)) / np.bincount(labels, gamma)
    return np.maximum(variances, variances.max() / _MAX_WEIGHT_RATIO + TINY**0.25)[labels]
