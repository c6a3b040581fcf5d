"""The problem type, which depends on the arguments of the call and not on the data values."""

from enum import Enum


class ProblemType(Enum):
    #: There is an operator. The result is f, which satisfies the discrete Picard condition.
    INVERSE_PROBLEM = "inverse_problem"
    #: There is only X, with no intercept and the estimation loss. The result is f, which may lie in
    #: the singular vectors of small singular values.
    LINEAR_SYSTEM = "linear_system"
    #: There is only X, with an intercept or the prediction loss. The results are the predictions.
    REGRESSION = "regression"
