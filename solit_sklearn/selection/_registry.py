"""The rules that can be asked for by name. Tests and benchmarks run all that are listed here."""

from ._classical import GCV, Discrepancy, LCurve, QuasiOptimality
from ._refined import Refined
from ._rules import Lepskii, NoiseLevel, Rule, Solit

RULES: dict[str, type[Rule]] = {
    "solit": Solit,
    "refined": Refined,
    "lepskii": Lepskii,
    "noise_level": NoiseLevel,
    "gcv": GCV,
    "discrepancy": Discrepancy,
    "lcurve": LCurve,
    "quasi_optimality": QuasiOptimality,
}
