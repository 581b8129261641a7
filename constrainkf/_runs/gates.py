"""What the gates decided in a run, and a batch in which those decisions stand."""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np

from .._diagnostics.record import Record
from .._diagnostics.rows import constraint_names
from .._errors import silenced
from .._gating.rivals import Choice
from .._linalg.arrays import Array
from .._tables.timeline import Steps
from .batch import Batch, Decision, Schedule
from .result import ManyResult

Run = Callable[[Batch], ManyResult]  # filters a batch
_VARYING = 10  # steps, in which a rival that explains nothing dies


def has_gates(batch: Batch) -> bool:
    return bool(batch.gate) or any(getattr(c, "_gate", None) for c in batch.stated())


class Notes:
    """Keeps what the gates did in one series, and what they made of it later."""

    def __init__(self, result: ManyResult, series: int, zs: Array) -> None:
        self.result, self.series, self.zs = result, series, zs
        self.weighed: list[int] = []  # the steps that have a verdict

    def note(self, step: int, record: Record) -> None:
        result, (choice, traces, past) = self.result, record.verdict
        if record.left_out:
            names = record.gated()[: len(record.left_out)]
            result._decisions[self.series, step] = names, None, None
        if traces is None or result.gated is None:
            return
        is_whole = traces[0].size != result.gated.shape[2]  # an override may change z
        result.gated[self.series, step, self._entries(choice, is_whole)] = True
        self.weighed.append(step)
        if past or choice.widening is not None:
            for k, own in zip(self.weighed[-1 - len(past) :], (*past, choice), strict=False):
                self._revise(k, self._entries(own, is_whole), own)

    def _entries(self, choice: Choice, is_whole: bool) -> list[int]:
        return [*(range(self.zs.shape[1]) if is_whole and choice.dropped else choice.dropped)]

    def _revise(self, step: int, dropped: list[int], choice: Choice) -> None:
        decisions, widening = self.result._decisions, choice.widening
        if choice.unchecked:  # there was no jump, but a bad reading before
            measured = np.flatnonzero(~np.isnan(self.zs[:step]).all(axis=1))
            for k in measured[-choice.unchecked :].tolist():
                self._revise(k, np.flatnonzero(~np.isnan(self.zs[k])).tolist(), Choice())
            widening = None
        names = decisions.get((self.series, step), ((),))[0]
        decisions[self.series, step] = names, tuple(dropped), widening


def has_second_strike(batch: Batch, gated: Array) -> Array:
    """The series in which an entry was dropped before one that was dropped earlier was taken."""
    (series,) = (gated.any(axis=2).sum(axis=1) > 1).nonzero()
    own, steps, entries = gated[series].nonzero()
    found, own = np.zeros(len(gated), bool), series[own]
    # A model that varies may take some steps to measure the same thing again.
    wait = np.full(len(own), _VARYING if {"Hs", "Rs"} & {*batch.each} else 1)
    while len(own):
        steps, wait = steps + 1, wait - 1
        left = steps < gated.shape[1]
        own, steps, entries, wait = (a[left] for a in (own, steps, entries, wait))
        is_open = (wait > 0) | np.isnan(batch.zs[own, steps, entries]) | gated[own, steps, entries]
        found[own[is_open & gated[own, steps].any(axis=1)]] = True
        own, steps, entries, wait = (a[is_open & ~found[own]] for a in (own, steps, entries, wait))
    return np.flatnonzero(found)


def _dropped(found: ManyResult) -> Array | None:
    """The entries that the account which led at the end had dropped."""
    gated = copy.copy(found.gated)
    for (series, step), (_, dropped, _) in found._decisions.items():
        if gated is not None and dropped is not None:
            gated[series, step] = np.isin(np.arange(gated.shape[2]), dropped)
    return gated


def as_decided(batch: Batch, found: ManyResult) -> Batch:
    """With the gaps and the jumps of the account that led at the end of that run."""
    plans = batch.plans() if found._decisions else Schedule([], Steps([]))
    decisions: list[dict[int, Decision]] = [{} for _ in batch.zs]
    for (series, step), (names, _, widening) in found._decisions.items():
        if names or widening is not None:
            every = plans.distinct[plans.places.of(series, step + 1)[step]].system.constraints
            named = zip(every, constraint_names(every), strict=True)
            left_out = tuple(c for c, name in named if name in names)
            decisions[series][step] = Decision(left_out, widening)
    zs = batch.zs if (gated := _dropped(found)) is None else np.where(gated, np.nan, batch.zs)
    return batch._replace(zs=zs, decisions=decisions).rewrapped(gate=None)


def in_hindsight(batch: Batch, run: Run) -> tuple[ManyResult, list[int]]:
    """A forward pass as its last leader saw it, and the series that had more than lone spikes."""
    with silenced():
        found = run(batch._replace(keep_P=False))
    doubted = [] if found.gated is None else has_second_strike(batch, found.gated).tolist()
    found.gated, decided = _dropped(found), found._decisions.items()
    doubted = sorted({*doubted, *(series for (series, _), d in decided if d[1] is not None)})
    found._decisions = {at: (d[0], None, d[2]) for at, d in decided if d[0] or d[2] is not None}
    return found, doubted
