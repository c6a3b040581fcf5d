"""Reuse of whatever does not depend on y. Keys are digests of content, so never stale."""

import functools
import hashlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import gen_batches
from sklearn.utils.validation import check_memory

from ._common import Array
from ._version import __version__

# Raise this whenever a cached value changes its layout or meaning: old entries are then missed.
_FORMAT = 9

# What joblib raises if its folder is deleted under its hands.
_VANISHED = (FileNotFoundError, FileExistsError, KeyError)


def fingerprint(*parts: Any) -> str:
    """Digest of arrays, sparse arrays and values with a faithful ``repr``.

    ``joblib.hash`` would do, but on a large X it takes longer than the factorization.
    """
    digest = hashlib.sha256()
    for part in parts:
        if sparse.issparse(part):
            part = part.tocsr()
            part = fingerprint(part.shape, part.data, part.indices, part.indptr)
        if isinstance(part, np.ndarray):
            digest.update(_digest_array(part))
        else:
            digest.update(f"<{part!r}>".encode())
    return digest.hexdigest()


def _digest_array(array: Array) -> bytes:
    digest = hashlib.sha256(f"<{array.shape}{array.dtype.str}{array.flags.fnc}>".encode())
    array = array.T if array.flags.fnc else array
    large_matrix = array.ndim == 2 and array.dtype.kind == "f" and array.size > 2**20
    for part in _sketch(array) if large_matrix else [array]:
        digest.update(np.ascontiguousarray(part).data)
    return digest.digest()


def _sketch(matrix: Array) -> Iterator[Array]:
    """What is hashed in place of a large matrix, in a third of the time.

    Random combinations of each row and each column show any change above rounding, whatever the
    units of the features. Sums of the bit patterns show changes below it.
    """
    rng = np.random.default_rng(0)
    left, right = np.split(rng.uniform(1, 2, matrix.shape[0] + matrix.shape[1]), [len(matrix)])
    columns = np.zeros(len(right))
    # Blocks stay in the processor's cache. BLAS would round differently with other thread counts.
    for batch in gen_batches(len(left), max(2**16 // len(right), 4)):
        block = np.ascontiguousarray(matrix[batch])
        yield np.asarray(block.view(f"u{block.itemsize}").sum(dtype=np.uint64))
        yield np.einsum("ij,j->i", block, right)
        columns += np.einsum("i,ij->j", left[batch], block)
    yield columns


def _stored[T](key: str, build: Callable[[], T]) -> T:
    return build()


class Cache:
    """The values that one fit used, drawn from the previous fit or from `memory` if possible.

    Whatever the previous fit used and this one does not is forgotten, which bounds the size.
    """

    def __init__(
        self, memory: Any = None, previous: Cache | None = None, *, is_loaded: bool = False
    ) -> None:
        """If it `is_loaded` from a pickle, its folder may belong to another machine."""
        self._given = os.fspath(memory) if isinstance(memory, os.PathLike) else memory
        self._harmless = (*_VANISHED, OSError) if is_loaded else _VANISHED
        self.is_shared = memory is not None
        self._previous = {} if previous is None else previous.values
        #: What this fit has used so far.
        self.values: dict[tuple[Any, ...], Any] = {}

    @functools.cached_property
    def _memory(self) -> Any:
        """The ``joblib.Memory``, which makes its folder; None if there is none to be had."""
        try:
            return None if self._given is None else check_memory(self._given)
        except self._harmless:
            return None

    def get[T](self, key: tuple[Any, ...], build: Callable[[], T], *, share: bool = True) -> T:
        """The value under `key`. With ``share=False`` it is not worth writing to `memory`."""
        # A new `memory` has to be filled even where the previous fit knows the value.
        slot = (*key, getattr(self._memory, "location", None)) if share else key
        if slot not in self.values:
            if slot in self._previous:
                self.values[slot] = self._previous[slot]
            elif share and self._memory is not None:
                self.values[slot] = self._from_memory(key, build)
            else:
                self.values[slot] = build()
        return self.values[slot]

    def _from_memory[T](self, key: tuple[Any, ...], build: Callable[[], T]) -> T:
        assert self._memory is not None
        once = functools.cache(build)
        try:
            stored = self._memory.cache(_stored, ignore=["build"])
            return stored(fingerprint(__version__, _FORMAT, *key), once)
        except self._harmless:
            return once()

    def forget_previous(self) -> None:
        """Release what only the previous fit used."""
        self._previous = {}
