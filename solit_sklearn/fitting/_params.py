"""The checks of an estimator's parameters, and of the pairs that cannot be used together."""

from collections.abc import Mapping
from copy import deepcopy
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .._common import check_count, check_name
from .._linalg._base import DEFAULT_MAX_ITER, SolverOptions
from .._linalg._solvers import SOLVER_NAMES
from .._problem._bounds import check_bounds
from .._problem._checks import check_blocks, check_penalty, check_penalty_name
from .._problem._neighbor_graph import check_structure
from .._problem._penalty import Penalty
from .._problem._unknowns import check_values
from ..filters import Tikhonov
from ..linear._model import Model
from ..linear._noise_model import NoiseModel
from ..linear._params import Params
from ..noise_models._base import Reweighted
from ..noise_models._registry import check_noise
from ..selection._refined import Refined
from ..selection._rules import Solit
from ..selection._selector import SELECTOR_PARAMS, Selector

# The parameters that are cheap to copy, and that ``set_params`` or a user may change in place.
_COPIED = ("filter", "rule", "sigma", "candidates", "bounds", "reference", "structure")


def check_params(given: Mapping[str, Any]) -> tuple[Params, Model]:
    """From ``get_params()``: what is fixed, and the model from which the fit starts."""
    user_loss = given["loss"]
    given = {**given, "loss": _resolve_loss(given)}
    selector = Selector.from_params(**{name: given[name] for name in SELECTOR_PARAMS})
    noise = check_noise(given["noise"], given["sigma"], selector.rule)
    penalty_name = check_penalty_name(given["penalty"])
    blocks = check_blocks(given["penalty"])
    matrix = None if penalty_name or blocks else check_penalty(given["penalty"])
    penalty = None if matrix is None else Penalty.from_matrix(matrix)
    reference = given["reference"]
    max_iter = given["max_iter"]
    is_plain = type(selector.filter) is Tikhonov and not noise.is_heteroscedastic
    solving = SolverOptions(
        solver=check_name("solver", given["solver"], SOLVER_NAMES),
        max_iter=DEFAULT_MAX_ITER if max_iter is None else check_count("max_iter", max_iter),
        has_default_max_iter=max_iter is None,
        seed=_seed(given["random_state"]),
        verbose=bool(given["verbose"]),
        prefers_speed=is_plain if penalty_name == "auto" else bool(penalty_name),
    )
    copies = {name: deepcopy(given[name]) for name in _COPIED}
    params = Params(
        given={**given, **copies, "random_state": solving.seed},
        selector=selector,
        # SolitReconstructor has no such parameter: its rows never share anything.
        shares_alpha=not _check_flag("alpha_per_target", given.get("alpha_per_target", True)),
        candidates=None if isinstance(selector.candidates, str) else selector.candidates,
        penalty_name=penalty_name,
        blocks=blocks,
        bounds=check_bounds(given["bounds"], _check_flag("positive", given["positive"])),
        reference=None if reference is None else np.array(check_values(reference, "reference")),
        structure=check_structure(given["structure"]),
        solving=solving,
        only_predicts=user_loss == "prediction",
    )
    if params.promotes_sparsity:
        _refuse_what_needs_a_linear_path(params, noise)
    if params.bounds and not params.is_tikhonov:
        raise ValueError(
            f"{'positive=True' if given['positive'] else 'bounds'} cannot be used with "
            f"filter={given['filter']!r}: only filter='tikhonov' is a minimization that can be "
            "constrained."
        )
    is_open = penalty_name in ("auto", "adaptive") or bool(blocks)
    return params, Model(noise, penalty, penalty_is_open=is_open)


def resolve_fit_intercept(given: Mapping[str, Any]) -> bool:
    """The value of ``fit_intercept`` as a bool. SolitReconstructor has no such parameter."""
    fit_intercept = given.get("fit_intercept", False)
    if isinstance(fit_intercept, bool | np.bool_):
        return bool(fit_intercept)
    check_name("fit_intercept", fit_intercept, ["auto"], "True or False")
    return given["operator"] is None


def _resolve_loss(given: Mapping[str, Any]) -> str:
    """The value of ``loss``, with "auto" replaced by "prediction" or "estimation"."""
    if check_name("loss", given["loss"], ["auto", "estimation", "prediction"]) != "auto":
        return given["loss"]
    is_regression = given["operator"] is None and resolve_fit_intercept(given)
    return "prediction" if is_regression and given["sigma"] is None else "estimation"


def _refuse_what_needs_a_linear_path(params: Params, noise: NoiseModel) -> None:
    selector = params.selector
    needs_thresholds = noise.is_heteroscedastic and not isinstance(noise, Reweighted)
    others = [
        ("filter", not params.is_tikhonov, "Use filter='tikhonov'"),
        ("rule", type(selector.rule) not in (Solit, Refined), "Leave rule= out"),
        ("candidates", selector.candidate_kind == "paper", "Use candidates='auto', or an array"),
        ("noise", needs_thresholds, "Use noise='auto', or sample_weight=1 / variances"),
        ("alpha_per_target", params.shares_alpha, "Each target needs its own alpha"),
    ]
    for other, is_used, cure in others:
        if is_used:
            raise ValueError(
                f"penalty={params.penalty_name!r} cannot be used with "
                f"{other}={params.given[other]!r}, which needs a linear path of estimates. {cure}."
            )


def _check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def _seed(random_state: Any) -> int:
    if isinstance(random_state, Integral):  # seeding a generator would slow a small fit
        return check_count("random_state", random_state, least=0)
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return int(check_random_state(random_state).randint(2**31 - 1))
