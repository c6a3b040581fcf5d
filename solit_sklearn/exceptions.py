"""The warnings that are particular to this package."""

__all__ = ["MisfitWarning", "NarrowGridWarning", "NoiseLevelWarning"]


class NarrowGridWarning(UserWarning):
    """The rule chose an end of the user's candidates and would have gone further.

    Widen the candidates, or use ``candidates="auto"``. It is also given if an iterative solver
    cannot reach the alpha that the rule asks for; then raise `max_iter`.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", NarrowGridWarning)
    """


class NoiseLevelWarning(UserWarning):
    """The noise level is doubtful, and with it the choice of alpha.

    Either the data do not tell noise from signal, or they hold errors larger than sigma.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", NoiseLevelWarning)
    """


class MisfitWarning(NoiseLevelWarning):
    """The data do not fit ``y = T f + noise``, or they support two values of alpha.

    They may also conflict with the bounds, the penalty or the noise that was assumed. The message
    says what the fit did, the likely causes, and what to pass instead.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", MisfitWarning)
    """
