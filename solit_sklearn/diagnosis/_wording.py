"""Phrases that several warnings share."""

from .._common import Array
from .._problem._linear_problem import LinearProblem
from ..operators import Convolution


def unidentifiable_sigma(where: str, cure: str) -> str:
    return (
        f"sigma cannot be told from the signal{where}: no part of the data is clearly pure noise, "
        f"so sigma_ and alpha_ are doubtful. {cure}"
    )


def among(flags: Array) -> str:
    """In how many of several targets something was found."""
    return f" in {flags.sum()} of {len(flags)} targets" if len(flags) > 1 else ""


def likely_causes(problem: LinearProblem) -> str:
    """Of a model error."""
    if not isinstance(operator := problem.forward.operator, Convolution):
        return "correlated noise, hum, outliers, or an inexact operator"
    jpeg = "JPEG, " * (operator.psf.ndim == 2)
    causes = f"an inexact psf or origin, {jpeg}clipping, correlated noise"
    if operator.boundary == "unknown":
        return causes
    whole = "scene" if jpeg else "signal"
    return f"a {whole} that goes on beyond the edges (use boundary='unknown'), {causes}"
