"""What the estimators share."""

from copy import deepcopy
from typing import Any, Self

from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import AutoRequestMixin

from .._cache import Cache
from .._common import resolve
from ..filters import FILTERS, Filter
from ..selection._registry import RULES
from ..selection._rules import Rule
from ._migration import FORMAT, State, migrate_state
from ._pickling import without


class VersionedEstimator(BaseEstimator):
    """An estimator whose pickles carry a format version, and are migrated on loading."""

    def __getstate__(self) -> State:
        return {**super().__getstate__(), "_pickle_format": FORMAT}

    def __setstate__(self, state: State) -> None:
        super().__setstate__(migrate_state(state, self._get_default_params()))

    def _get_default_params(self) -> State:
        """The values of the parameters that an older pickle may lack."""
        return {}


class SolitBase(AutoRequestMixin, VersionedEstimator):
    """Parameters, cache, copying and pickling.

    ``fit`` leaves all that later calls need in `_fit`, which is immutable and has a `cache`.
    """

    _fit: Any
    memory: Any

    def set_params(self, **params: Any) -> Self:
        """Set parameters. ``filter__order`` and the like also work on a filter or rule's name.

        They take effect at the next ``fit``.

        Parameters
        ----------
        **params : dict
            Estimator parameters.

        Returns
        -------
        self : estimator
        """
        for name, known, base in (("filter", FILTERS, Filter), ("rule", RULES, Rule)):
            if any(key.startswith(f"{name}__") for key in params):
                params[name] = resolve(name, params.get(name, getattr(self, name)), known, base)
        return super().set_params(**params)

    def _new_cache(self) -> Cache:
        return Cache(self.memory, self._fit.cache if "_fit" in vars(self) else None)

    def _dump_fit(self) -> State:
        raise NotImplementedError

    def _load_fit(self, state: State) -> Any:
        raise NotImplementedError

    # By default, copying uses __getstate__, which omits the factorization.
    def __copy__(self) -> Self:
        copy = type(self).__new__(type(self))
        copy.__dict__.update(vars(self))
        return copy

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        copy = memo[id(self)] = type(self).__new__(type(self))
        copy.__dict__.update(deepcopy(vars(self), memo))
        return copy

    def __getstate__(self) -> State:
        state = super().__getstate__()
        if "_fit" in state:
            fit = self._dump_fit()
            state["_fit"] = fit | {"params": without(fit["params"], state)}
        return state

    def __setstate__(self, state: State) -> None:
        super().__setstate__(state)
        if "_fit" in vars(self):
            self._fit = self._load_fit(self._fit)

    def _get_default_params(self) -> State:
        # A user's subclass may have required parameters, or omit some of its parent's.
        public_class = next(cls for cls in type(self).__mro__ if SolitBase in cls.__bases__)
        return vars(public_class())
