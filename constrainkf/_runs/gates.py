"""What the gates decided in a run, and a batch in which those decisions stand."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._diagnostics.record import Record
from .._diagnostics.rows import constraint_names
from .._errors import silenced
from .._gating.lockout import PATIENCE
from .._linalg.arrays import Array
from .._tables.per_step import Steps
from .batch import Batch, Decision, Schedule
from .result import ManyResult

Run = Callable[[Batch], ManyResult]  # filters a batch


def has_gates(batch: Batch) -> bool:
    return bool(batch.gate) or any(getattr(c, "_gate", None) for c in batch.stated())


def note(result: ManyResult, series: int, step: int, record: Record) -> None:
    """Keep what the gates did in this step."""
    dropped, traces, released, widening = record.verdict
    if traces and result.gated is not None:
        same_entries = traces[0].size == result.gated.shape[2]  # an override may change z
        result.gated[series, step, [*dropped] if same_entries else slice(None)] = True
    if record.left_out or released:
        result._decisions[series, step] = record.gated()[: len(record.left_out)], released, widening


def may_lock_out(batch: Batch, gated: Array) -> Array:
    """The series in which one sensor may have been gated so often in a row that it is let in."""
    (series,) = (gated.sum(axis=1) >= PATIENCE).any(axis=1).nonzero()
    gated = gated[series]
    accepted = ~gated & ~np.isnan(batch.zs[series])
    if "Hs" in batch.each:  # where an entry reads other states, it is another sensor
        reads = batch.each["Hs"].entries != 0
        accepted &= (reads == reads[0]).all(axis=(0, 2))
    so_far = gated.cumsum(axis=1)
    in_a_row = so_far - np.maximum.accumulate(so_far * accepted, axis=1)
    return series[(in_a_row >= PATIENCE).any(axis=(1, 2))]  # type: ignore[no-any-return]


def as_decided(batch: Batch, found: ManyResult) -> Batch:
    """With gaps for the entries that were gated, and with all else done as in that run."""
    plans = batch.plans() if found._decisions else Schedule([], Steps([]))
    decisions: list[dict[int, Decision]] = [{} for _ in batch.zs]
    for (series, step), (names, _, widening) in found._decisions.items():
        every = plans.distinct[plans.places.of(series, step + 1)[step]].system.constraints
        named = zip(every, constraint_names(every), strict=True)
        decisions[series][step] = Decision(tuple(c for c, name in named if name in names), widening)
    zs = batch.zs if found.gated is None else np.where(found.gated, np.nan, batch.zs)
    return batch._replace(zs=zs, decisions=decisions).rewrapped(gate=None)


def _ungate(gated: Array, z: Array) -> None:
    """Take back the strikes that one entry has had since it was last let in."""
    accepted = np.flatnonzero(~gated & ~np.isnan(z))
    since = gated[accepted[-1] if len(accepted) else 0 :]
    since[np.flatnonzero(since)[1 - PATIENCE :]] = False


def in_hindsight(batch: Batch, run: Run) -> ManyResult:
    """What a forward pass gates, but for lock-outs: there the data were right, and it was wrong."""
    with silenced():
        found = run(batch._replace(keep_P=False))
    for (series, step), (names, released, _) in list(found._decisions.items()):
        found._decisions[series, step] = names, (), None
        if found.gated is not None:
            for entry in released:
                _ungate(found.gated[series, :step, entry], batch.zs[series, :step, entry])
    found._decisions = {at: decided for at, decided in found._decisions.items() if decided[0]}
    return found
