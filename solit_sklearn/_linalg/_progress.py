"""The progress bar of ``verbose=1``."""

import sys
from typing import Any, Self

lazy from tqdm import tqdm


class Progress:
    """A bar that counts iterations. It is displayed at the first `update`.

    Even a disabled tqdm starts a thread and fixes multiprocessing's start method, so none is
    created unless `verbose` is set.
    """

    def __init__(self, description: str, verbose: bool, total: int | None = None) -> None:
        self._description = description
        self._verbose = verbose
        self._total = total
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def __call__(self, _iterate: object) -> None:
        """Count one iteration, as a solver's `callback`."""
        self.update()

    def update(self, n_iter: int = 1) -> None:
        if not self._verbose or sys.stderr is None:  # pythonw has no stderr.
            return
        if self._bar is None:
            self._bar = tqdm(desc=self._description, total=self._total, unit="step")
        self._bar.update(n_iter)
