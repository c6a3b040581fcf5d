"""Conversion of pickled estimator states to the current format.

This module maps plain data to plain data and imports nothing from the package, so the meaning of
an old pickle does not depend on the current code. To change the layout, raise `FORMAT` and append
a step to `migrate_state` or `_migrate_result`.
"""

from typing import Any

import numpy as np

State = dict[str, Any]

FORMAT = 8
# OperatorSearch stored no version in formats 6 and 7, which give it the same layout.
_UNVERSIONED_FORMAT = 7

_FORMAT_1_LAYOUT_KEYS = ("single", "input_shape", "output_shape", "data_shape", "matrix_size")
# Up to format 7 this value meant what None does now, and allowed ADMM ten times as many iterations.
_FORMAT_7_DEFAULT_MAX_ITER = 3000
# Message texts that were the only record of a flag.
_FORMAT_6_SIGMA_WARNING = "sigma cannot be told"
_FORMAT_7_REJECTED_NOISE_PREFIX = "uneven or correlated noise"


def migrate_state(state: State, default_params: State) -> State:
    """Convert an estimator's pickled state to the current format.

    `default_params` provides the parameters that were added after the state was pickled.
    """
    state = default_params | state
    version = state.pop("_pickle_format", _UNVERSIONED_FORMAT)
    if version > FORMAT:
        raise ValueError(
            f"This estimator was pickled in format {version}, but this version of solit-sklearn "
            f"reads formats up to {FORMAT}; please upgrade."
        )
    params = {name: state[name] for name in default_params}
    if version == 1:
        state = _migrate_format_1(state, params)
    if "_fit" not in state:
        return state

    # Since format 7, a fit omits the parameters that are identical to the estimator's.
    omitted_params = params if version >= 7 else default_params
    fit = state["_fit"] | {"params": omitted_params | state["_fit"].get("params", {})}
    if version <= 7 and fit["params"].get("max_iter") == _FORMAT_7_DEFAULT_MAX_ITER:
        fit["params"]["max_iter"] = None
    if "parts" in fit:
        fit["parts"] = [_migrate_result(part, version) for part in fit["parts"]]
    elif "verdict" in fit:
        fit = _migrate_result(fit, version)
    return state | {"_fit": fit}


def _migrate_result(fit: State, version: int) -> State:
    """Convert a regressor's fit, or that of one of its separately fitted targets."""
    if version <= 2:
        fit = _migrate_format_2(fit)
    if version <= 3:
        fit = _migrate_format_3(fit)
    if version <= 5:
        fit = _migrate_format_5(fit)
    if version <= 6:
        fit = _migrate_format_6(fit)
    if version <= 7:
        fit = _migrate_format_7(fit)
    return fit


def _migrate_format_1(state: State, params: State) -> State:
    """Build `_fit` from `_record` and `_live`, which hold only some of the fit's parameters."""
    state = dict(state)
    record = state.pop("_record", None)
    live = state.pop("_live", {})
    if "_seed" in state:  # a fitted SolitReconstructor
        state["_fit"] = {"params": params | {"random_state": state.pop("_seed")}}
    if record is None:
        return state

    params = params | record["settings"] | {"rule": params["rule"], "positive": record["positive"]}
    if record["uneven"] != (isinstance(params["noise"], str) and params["noise"] != "white"):
        params["noise"] = "bootstrap" if record["uneven"] else "white"  # set after the fit
    samples = None
    if record["data"] is not None:
        y, weights, params["random_state"] = record["data"]
        intercept = not isinstance(params["fit_intercept"], str) and bool(params["fit_intercept"])
        samples = {"y": y, "weights": weights, "intercept": intercept}

    def get_per_target(name: str) -> Any:
        return live[name][None] if name in live and record["single"] else live.get(name)

    coef = np.atleast_2d(state["coef_"])
    state["_fit"] = {
        "params": params,
        "layout": {name: record[name] for name in _FORMAT_1_LAYOUT_KEYS},
        "spectrum": record["spectrum"],
        "verdict": {
            "filter": record["settings"]["filter"],
            **{name: record[name] for name in ("alphas", "alpha", "sigma")},
            "floor": record["sigma"],
            "readings": np.full((2, len(coef)), np.nan),
            "quiet_doubt": False,
            "coef_norm": np.linalg.norm(coef, axis=1),
        },
        "solver": state["solver_"],
        "samples": samples,
        "readout": live.get("plain_readout"),
        "std": get_per_target("coef_std"),
        "thresholds": get_per_target("thresholds"),
    }
    return state


def _migrate_format_2(fit: State) -> State:
    """Add `chosen_penalty` and the solution's `penalized` flag."""
    if (readout := fit["readout"]) is not None:
        penalized = fit["params"]["penalty"] is not None
        readout = readout | {"solution": readout["solution"] | {"penalized": penalized}}
    return fit | {"chosen_penalty": None, "readout": readout}


def _migrate_format_3(fit: State) -> State:
    """Derive `is_table` from the parameters, and drop the spectrum's `free` entry."""
    params = fit["params"]
    is_predictive = bool(params["fit_intercept"]) or params["loss"] == "prediction"
    verdict = fit["verdict"] | {"is_table": params["operator"] is None and is_predictive}
    spectrum = {name: value for name, value in fit["spectrum"].items() if name != "free"}
    return fit | {"verdict": verdict, "spectrum": spectrum}


def _migrate_format_5(fit: State) -> State:
    """Add `no_sigma`, which was encoded as a sigma of at most 50 times the rounding error of y."""
    spectrum = fit["spectrum"]
    sum_of_squares = np.maximum(spectrum["energy"].sum(axis=1) + spectrum["residual"], 0)
    n_samples = np.maximum(spectrum["counts"].sum() + spectrum["residual_dof"], 1)
    rounding_error = np.finfo(np.float64).eps * np.sqrt(sum_of_squares / n_samples)
    no_sigma = fit["verdict"]["sigma"] <= 50 * rounding_error
    return fit | {"verdict": fit["verdict"] | {"no_sigma": no_sigma}}


def _migrate_format_6(fit: State) -> State:
    """Add `doubt`, and the keys that formats 2 to 7 introduced with a constant default."""
    fit = dict.fromkeys(["learned_noise", "block_weights", "checks"]) | fit
    fit = {"warnings": (), "set_aside": ()} | fit
    fit["layout"] = {"window": None, "has_own_weights": False} | fit["layout"]
    fit["spectrum"] = {"shape": None} | fit["spectrum"]
    fit["verdict"] = {
        "tilts": None,
        "freedom": None,
        "is_ordered": True,
        "is_weighted": False,
        **fit["verdict"],
        "doubt": any(_FORMAT_6_SIGMA_WARNING in message for message in fit["warnings"]),
    }
    if fit["samples"] is not None:
        fit["samples"] = {"colour": None} | fit["samples"]
    if (readout := fit["readout"]) is not None:
        fit["readout"] = readout | {"solution": {"rows": None} | readout["solution"]}
    if isinstance(penalty := fit["chosen_penalty"], tuple):
        fit["chosen_penalty"] = _pad_differences(penalty)
    elif type(penalty) is dict and "ends" in penalty:
        fit["chosen_penalty"] = penalty | {"ends": _pad_differences(penalty["ends"])}
    return fit


def _pad_differences(fields: tuple[Any, ...]) -> tuple[Any, ...]:
    """Extend (shape, order, boundary, scale) with the defaults of shift and axis factors."""
    return fields + (0.0, ())[len(fields) - 4 :]


def _migrate_format_7(fit: State) -> State:
    """Unify the penalty; extend the verdict; derive `ignores_noise` from `set_aside`."""
    if fit["chosen_penalty"] is not None:
        fit = fit | {"chosen_penalty": _migrate_penalty(fit["chosen_penalty"])}
    fit = fit | {"verdict": fit["verdict"] | {"squared_bias": None, "is_solver_limited": False}}
    noise = fit["learned_noise"]
    is_white = noise is not None and noise["levels"] is None and noise["correlation"] is None
    is_rejected = any(text.startswith(_FORMAT_7_REJECTED_NOISE_PREFIX) for text in fit["set_aside"])
    return fit | {"ignores_noise": is_white and is_rejected and not fit["verdict"]["is_ordered"]}


def _migrate_penalty(penalty: Any) -> State:
    """Convert any of format 7's six representations of a penalty to stencils or a matrix."""
    state: State = {"stencils": [], "boundary": "free", "matrix": None, "is_adaptive": True}
    if isinstance(penalty, tuple):  # Uniform differences.
        shape, order, boundary, scale, shift, axis_scales = penalty
        scales = enumerate(axis_scales or (1.0,) * len(shape))
        stencils = [(order, axis, (scale * factor) ** 2) for axis, factor in scales]
        stencils += [(0, 0, shift**2)] if shift else []
        fields = {"shape": shape, "stencils": stencils, "boundary": boundary}
        return state | fields | {"is_adaptive": False}
    if type(penalty) is not dict:  # A dense matrix was learned; a sparse one is a mesh's prior.
        is_adaptive = isinstance(penalty, np.ndarray)
        return state | {"shape": penalty.shape[1:], "matrix": penalty, "is_adaptive": is_adaptive}
    if "rows" in penalty:
        return state | {"shape": penalty["rows"].shape[1:], "matrix": penalty["rows"]}
    if "ends" in penalty:  # Differences with a factor on each row, one axis after another.
        shape, order, _, scale, shift, _ = penalty["ends"]
        weights = (scale * penalty["factors"]) ** 2
        stencils = []
        for axis in range(len(shape) if order else 1):
            template = np.diff(np.zeros(shape), order, axis)
            axis_weights, weights = np.split(weights, [template.size])
            stencils.append((order, axis, axis_weights.reshape(template.shape)))
        stencils += [(0, 0, shift**2)] if shift else []
        return state | {"shape": shape, "stencils": stencils}
    return state | penalty
