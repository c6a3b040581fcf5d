"""What each exception earns: the squared error with it switched off, over that with it.

Usage: python benchmarks/ablation.py [family ...]
To try another, add its constant to SWITCHES, with a value that switches it off.
"""

import sys
import warnings
from unittest import mock

import ablation_problems
import numpy as np
from common import geometric_mean, header, row

from solit_sklearn import SolitRegularizedRegressor

# For each family in ablation_problems.py: the constants, and the values that switch them off.
SWITCHES = {
    "fine_detail": {"noise._misfit._SPIKE_INFLATION": np.inf, "noise._misfit._SWAMPING_DOF": 0},
    "model_error": {"noise._misfit._STEEP_GROWTH": np.inf},
    "tones": {
        "noise._misfit._ENDED_SHARE": 0,
        "noise._misfit._LEVEL_DATA": np.inf,
        "noise._misfit._LOUDEST_ERROR": np.inf,
        "linear._model_error._MOST_UNSEEN_SIGMAS": np.inf,
    },
    "measured_kernels": {
        "noise._misfit._SWAMPING_GROWTH": np.inf,
        "noise._misfit._SWAMPING_SCORE": 0,
    },
    "mild_blurs": {
        "noise._level._WELL_POSED": 0,
        "noise._level._INVISIBLE": 0,
        "linear._model_error._TEXTURE_SHARE": np.inf,
    },
    "noisy_steps": {"learning._quadratic._HEAVY_TAILS": 0},
    "loud_noise": {"selection._prediction._PLAIN_DEVIATIONS": 0},
    "useless_feature": {"selection._prediction._PLAIN_SHARE": np.inf},
    "weighted_histograms": {"noise._signal_model._PEAK": np.inf},
    "short_series": {
        "learning._adaptive._COST_PER_ORDER": 0,
        "learning._adaptive._MOST_GROWTH": np.inf,
        "priors._breaks._STEP_START": 1,
    },
    "long_series": {
        "learning._reweighting._EXCESS_KURTOSIS": -np.inf,
        "learning._reweighting._STEP_FLOOR": 3e-3,
    },
    "positive_peaks": {"convex._bounds._SPIKE_ROUGHNESS": np.inf},
    "outliers": {
        "noise._outliers._PATCH_SIGMAS": np.inf,
    },
    "sparse_counts": {"noise_models._learned._MOST_VARIANCE_RATIO": np.inf},
    "flawed_images": {
        "linear._model_error._CREDIBLE_DOF": np.inf,
    },
    "defocused_jpegs": {"noise._removed_modes._REMOVED": 0},
    "noisy_images": {"priors._axes._MARGIN": 0},
    "weights_and_gaps": {
        "_linalg.iterative._convolution._MAX_LOG_WEIGHT_STD": np.inf,
        "_linalg.iterative._convolution._MAX_GAP_RATE": np.inf,
        "_linalg.iterative._periodogram._MIN_RELATIVE_WEIGHT": 0,
    },
}


def outcome(case):
    """The squared error, and whether the fit warned."""
    model = SolitRegularizedRegressor(case.operator, rule="refined", **case.params)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(case.X, case.y, case.weights)
    return np.sum((model.solution_ - case.truth) ** 2), bool(caught)


def main(families):
    header("switched off", "problems", "typical", "worst", "over 10 times, with no warning")
    for family in families:
        cases = list(getattr(ablation_problems, family)(np.random.default_rng(0)))
        before = np.array([outcome(case)[0] for case in cases])
        for name, value in SWITCHES[family].items():
            with mock.patch(f"solit_sklearn.{name}", value):
                errors, warned = np.transpose([outcome(case) for case in cases])
            ratios = errors / before
            silent = np.count_nonzero((ratios > 10) & (warned == 0))
            problems = f"{len(cases)} {family.replace('_', ' ')}"
            row(f"`{name}`", problems, geometric_mean(ratios), ratios.max(), silent)


if __name__ == "__main__":
    main(sys.argv[1:] or SWITCHES)
