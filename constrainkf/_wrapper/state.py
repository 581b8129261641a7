"""The estimate of the step before, which limits on change are measured from."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._diagnostics.record import Facts
from .._linalg.arrays import Array

# The record that has been taken into account; the last x shown before the present step, and how
# many steps ago; and the last x shown in the present step. A plain tuple is the quickest object.
Past = tuple[Facts | None, bytes | None, int, bytes | None]
BEGINNING: Past = None, None, 0, None


def latest(past: Past, record: Facts | None) -> bytes | None:
    return past[3] if record is past[0] or record is None else record[-1][0]


def advanced(past: Past, record: Facts | None) -> Past:
    """After a prediction."""
    x = latest(past, record)
    return (record, past[1], past[2] + 1, None) if x is None else (record, x, 1, None)


def edited(past: Past, record: Facts | None, x: Array) -> Past:
    """After the user has put x in the place of this step's estimate."""
    return record, past[1], past[2], x.tobytes()


def earlier(past: Past, n: int) -> tuple[Array | None, int]:
    x = None if past[1] is None else np.frombuffer(past[1])
    return x if x is not None and len(x) == n else None, past[2]


def stored(past: Past, record: Facts | None) -> dict[str, Any]:
    before, last = (x and np.frombuffer(x).copy() for x in (past[1], latest(past, record)))
    return {"earlier": before, "steps": past[2], "latest": last}


def restored(state: dict[str, Any], record: Facts | None) -> Past:
    before, last = (
        None if x is None else np.asarray(x, float).tobytes()
        for x in (state["earlier"], state["latest"])
    )
    return record, before, state["steps"], last
