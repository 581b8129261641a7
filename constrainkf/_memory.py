"""Refusing a run that cannot fit in memory, before it starts.

The system may promise memory that it lacks, and end the process once that is used.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import inf
from pathlib import Path

from ._errors import TooLargeError

# Bytes that any machine has to spare, so that small runs need not ask.
_SMALL = 2**28
_PROC, _GROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# For versions 2 and 1 of Linux's control groups, by controller: the files with the limit and with
# what is in use, and the prefix of the entries for cached files among that, which can be dropped.
_CONTROLLERS = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
_KILOBYTE = 1024


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _figures(path: Path) -> dict[str, int]:
    """From lines of a name and a number."""
    return {name: int(value) for name, value in re.findall(r"(?m)^(\w+):?\s+(\d+)", _text(path))}


def _left_in_machine() -> Iterator[int]:
    if "MemAvailable" in (figures := _figures(_PROC / "meminfo")):
        yield _KILOBYTE * (figures["MemAvailable"] + figures.get("SwapFree", 0))
    with suppress(AttributeError, OSError, ValueError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            yield pages * os.sysconf("SC_PAGE_SIZE")


def _left_in_groups() -> Iterator[int]:
    """In this process's control group, and in each that it is nested in."""
    own = dict(re.findall(r"(?m)^\d+:(\w*):/(.*)", _text(_PROC / "self" / "cgroup")))
    for controller, (limit, used, prefix) in _CONTROLLERS.items():
        group = Path(own.get(controller, ""))
        for folder in (_GROUPS / controller / name for name in (group, *group.parents)):
            with suppress(ValueError):  # it has no limit
                figures = _figures(folder / "memory.stat")
                droppable = sum(figures.get(f"{prefix}{k}active_file", 0) for k in ("", "in"))
                yield int(_text(folder / limit)) - int(_text(folder / used) or 0) + droppable


def _left_in_process() -> Iterator[int]:
    with suppress(ImportError):
        from resource import RLIMIT_AS, RLIMIT_DATA, getrlimit

        used = _figures(_PROC / "self" / "status")
        for kind, name in (RLIMIT_AS, "VmSize"), (RLIMIT_DATA, "VmData"):
            if (limit := getrlimit(kind)[0]) > 0:  # no limit is written as -1
                yield limit - _KILOBYTE * used.get(name, 0)


def _available() -> float:
    """Bytes that this process may still take, as far as is known."""
    return min((*_left_in_machine(), *_left_in_groups(), *_left_in_process()), default=inf)


@contextmanager
def room_for(needed: float, what: str, remedy: str) -> Iterator[None]:
    """For work that needs about so many bytes."""
    error = TooLargeError(
        f"{what} needs about {needed / 1e9:.3g} GB, which is more memory than is left. {remedy}"
    )
    if needed > _SMALL and needed > _available():
        raise error
    try:
        yield
    except TooLargeError:  # a part of the work has said what it needs
        raise
    except MemoryError as cause:
        raise error from cause
