"""Refusing a run that cannot fit in memory, before it starts.

The system may promise memory that it lacks, and end the process once that is used.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ._errors import TooLargeError

# Bytes that any machine has to spare, so that small runs need not ask.
_SMALL = 2**28
# A container's limit, in versions 2 and 1 of Linux's control groups.
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def _available() -> float:
    """Bytes that the machine, its container and this process may have, as far as is known."""
    found = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        found.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            found.append(int(Path(path).read_text()))
    with suppress(ImportError):
        from resource import RLIMIT_AS, RLIMIT_DATA, getrlimit

        found += [getrlimit(RLIMIT_AS)[0], getrlimit(RLIMIT_DATA)[0]]
    return min(limit for limit in found if limit > 0)  # no limit is written as -1


@contextmanager
def room_for(needed: float, what: str, remedy: str) -> Iterator[None]:
    """For work that needs about so many bytes."""
    error = TooLargeError(
        f"{what} needs about {needed / 1e9:.3g} GB, which is more memory than there is. {remedy}"
    )
    if needed > _SMALL and needed > _available():
        raise error
    try:
        yield
    except MemoryError as cause:
        raise error from cause
