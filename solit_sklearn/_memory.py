"""Refusing at once what cannot fit in memory."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil

#: The dense SVD and its work space take about this many copies of the matrix.
SVD_COPIES = 9
# Smaller tasks are not worth the system calls.
_NEGLIGIBLE_BYTES = 5e7
_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


def fits_in_memory(n_values: float) -> bool:
    """Whether this process can hold so many more floats."""
    return 8 * n_values < _NEGLIGIBLE_BYTES or 8 * n_values <= _room()


def check_memory_for(n_values: float, task: str, alternative: str) -> None:
    """Refuse a `task` that needs more floats than this process can hold."""
    if not fits_in_memory(n_values):
        raise ValueError(
            f"{task} needs about {8 * n_values / 1e9:,.1f} GB, and this process can have only "
            f"{max(_room(), 0) / 1e9:,.1f} GB more. {alternative}"
        )


def _room() -> float:
    """The bytes left under the tightest limit: the machine's, the container's or the process's.

    What other processes use is not counted, so that a fit does not fail by their timing.
    """
    process = psutil.Process()
    used = process.memory_info()
    rooms = [total - used.rss for total in (psutil.virtual_memory().total, *_container_limits())]
    if hasattr(process, "rlimit"):  # Linux and FreeBSD
        for resource, taken in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
            if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                rooms.append(limit - taken)
    return min(rooms)


def _container_limits() -> Iterator[int]:
    """The limits of our Linux control groups and their parents, which psutil does not read."""
    groups = {Path("/")}
    with contextlib.suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            group = Path(line.split(":", 2)[-1])
            groups |= {group, *group.parents}
    for group in groups:
        for root, name in (_CGROUPS, "memory.max"), (_CGROUPS / "memory", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                yield int((root / group.relative_to("/") / name).read_text())
