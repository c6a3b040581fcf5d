"""Serialization of a regressor's fit in the current format.

A pickle holds arrays, built-in types and public classes only, so private classes are free to
change. To change the layout, raise `FORMAT` and add a step in `_migration.py`.
"""

from collections.abc import Mapping
from dataclasses import asdict, fields
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np

from .._linalg.dense._svd import Expansion
from .._problem._autocorrelation import Autocorrelation
from .._problem._definition import Samples
from .._problem._linear_problem import InverseTransform
from .._problem._penalty import Penalty, Stencil
from .._sizes import SIZES
from .._spectrum import NoiseShape, Spectrum
from ..noise._check import ResidualCheck
from ..noise._learned import LearnedNoise
from ..results._fit import Fit
from ..results._layout import Layout
from ..results._readout import Readout
from ..results._selected import Selected
from ..results._separate import SeparateFits
from ._migration import State

# Singular vectors are stored up to this many values, or up to this share of the size of X.
_SMALL_BASIS = 8192
_SHARE_OF_X = 1 / 8
# Checking residuals takes longer than fitting them, so only so many targets' checks are stored.
_CHECKED = 32
# The stored keys of `Selected`, and the fields that they fill.
_VERDICT = {
    "filter": "filter",
    "alphas": "alphas",
    "alpha": "alpha",
    "sigma": "sigma",
    "floor": "white_sigma",
    "no_sigma": "sigma_is_taken_for_zero",
    "readings": "two_alphas",
    "quiet_doubt": "error_bars_lack_sigma",
    "coef_norm": "coef_norm",
    "is_table": "is_table",
    "tilts": "linear_terms",
    "freedom": "effective_dof",
    "is_ordered": "is_instrument",
    "is_weighted": "is_whitened",
    "doubt": "choice_lacks_sigma",
    "squared_bias": "squared_bias",
    "is_solver_limited": "is_solver_limited",
}


def dump(fit: Fit | SeparateFits) -> State:
    """Plain data from which `load` makes an equivalent fit."""
    if isinstance(fit, SeparateFits):
        parts = [_dump_one(each, place < _CHECKED) for place, each in enumerate(fit.fits)]
        parts = [part | {"params": without(part["params"], fit.given)} for part in parts]
        return {"params": dict(fit.given), "parts": parts}
    return _dump_one(fit, True)


def without(params: Mapping[str, Any], others: Mapping[str, Any]) -> State:
    """Those that are not the very objects in `others`; joblib would write an array each time."""
    return {k: value for k, value in params.items() if k not in others or others[k] is not value}


def load(state: State) -> Fit | SeparateFits:
    """The inverse of `dump`."""
    if "parts" in state:
        parts = (part | {"params": state["params"] | part["params"]} for part in state["parts"])
        return SeparateFits(tuple(map(_load_one, parts)))
    return _load_one(state)


def _dump_one(fit: Fit, is_checked: bool) -> State:
    readout = None
    std = fit.stored_std
    thresholds = fit.stored_thresholds
    is_linear = not fit.params.bounds
    if fit.readout is not None:
        solution = fit.readout.solution
        size = solution.expansion_size
        if size <= max(_SMALL_BASIS, _SHARE_OF_X * fit.layout.matrix_size):
            # Heteroscedastic noise adds a covariance for each target, which the samples can stand
            # in for.
            if not (fit.is_heteroscedastic and fit.samples) and (
                is_linear or solution.has_projection
            ):
                readout = _dump_readout(fit.readout)
        elif (
            is_linear
            and not fit.samples
            and (size <= SIZES.dense_entries or "coef_std" in vars(fit))
        ):
            std = fit.coef_std
    if fit.is_heteroscedastic and fit.samples is None:
        thresholds = fit.thresholds  # they are far smaller than what they are built from
    # With an X, the check needs no coefficients. Without one, it can be made after loading.
    most = None if fit.stored_checks else _CHECKED * is_checked
    checks = None if fit.samples else fit.checks(np.empty(0), np.empty(0), most)
    if checks is not None:
        checks += [ResidualCheck()] * (len(fit.selected.alpha) - len(checks))
    return {
        "params": dict(fit.given),
        "layout": asdict(fit.layout),
        "spectrum": _values(fit.spectrum),
        "verdict": {key: getattr(fit.selected, name) for key, name in _VERDICT.items()},
        "solver": fit.solver,
        "samples": fit.samples and _dump_samples(fit.samples),
        "learned_noise": fit.learned_noise and _values(fit.learned_noise),
        "chosen_penalty": _dump_penalty(fit.chosen_penalty),
        "block_weights": fit.block_weights,
        "warnings": fit.warnings,
        "set_aside": fit.set_aside,
        "ignores_noise": fit.ignores_noise,
        "checks": checks and list(map(tuple, checks)),
        "readout": readout,
        "std": std,
        "thresholds": thresholds,
    }


def _load_one(state: State) -> Fit:
    return Fit(
        state["params"],
        Layout(**state["layout"]),
        Spectrum(**state["spectrum"]),
        Selected(**{_VERDICT[key]: value for key, value in state["verdict"].items()}),
        state["solver"],
        state["samples"] and _load_samples(state["samples"]),
        _load_penalty(state["chosen_penalty"]),
        state["readout"] and _load_readout(state["readout"]),
        state["std"],
        state["thresholds"],
        learned_noise=LearnedNoise(**noise) if (noise := state["learned_noise"]) else None,
        block_weights=state["block_weights"],
        warnings=state["warnings"],
        set_aside=state["set_aside"],
        ignores_noise=state["ignores_noise"],
        stored_checks=(checks := state["checks"]) and list(starmap(ResidualCheck, checks)),
    )


def _dump_penalty(penalty: Penalty | None) -> State | None:
    if penalty is None:
        return None
    return {
        "shape": penalty.shape,
        "stencils": list(map(tuple, penalty.stencils)),
        "boundary": penalty.boundary,
        "matrix": penalty.explicit_matrix,
        "is_adaptive": penalty.is_adaptive,
    }


def _load_penalty(state: State | None) -> Penalty | None:
    if state is None:
        return None
    stencils = tuple(starmap(Stencil, state["stencils"]))
    return Penalty(
        state["shape"], stencils, state["boundary"], state["matrix"], state["is_adaptive"]
    )


def _dump_samples(samples: Samples) -> State:
    return {
        "y": samples.y,
        "weights": samples.weights,
        "intercept": samples.intercept,
        "colour": samples.autocorrelation and tuple(samples.autocorrelation),
    }


def _load_samples(state: State) -> Samples:
    correlation = state["colour"] and Autocorrelation(*state["colour"])
    return Samples(state["y"], state["weights"], state["intercept"], correlation)


def _values(instance: Any) -> State:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def _dump_readout(readout: Readout) -> State:
    shapes = readout.shapes
    return {
        "solution": _values(readout.solution.to_expansion()),
        "covariances": shapes and [shape.covariance and shape.covariance() for shape in shapes],
        **_values(readout.frame),
    }


def _load_readout(state: State) -> Readout:
    solution = Expansion(**state["solution"])
    shapes = None
    if state["covariances"] is not None:
        rank = len(solution.eigenvalues)
        shapes = tuple(
            NoiseShape(covariance.diagonal()[:rank], partial(np.asarray, covariance))
            for covariance in state["covariances"]
        )
    frame = InverseTransform(
        **{field.name: state[field.name] for field in fields(InverseTransform)}
    )
    return Readout(solution, frame, shapes)
