"""One update under a gate. If it took in entries that fail, it is done again with gaps for them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._errors import ConstraintError
from .._gating.innovation import Innovation
from .._gating.lockout import Sensor, Watch, covering
from .._gating.measurements import NO_VERDICT, Rejected, Verdict
from .._inputs import numbers
from .._linalg.arrays import Array
from .._step.update import Traces
from .call import Call


class Screening:
    """``call`` is the update to try next, and ``verdict`` what the gate has decided so far."""

    verdict = NO_VERDICT

    def __init__(self, call: Call, watch: Watch) -> None:
        self.call, self.watch = call, watch

    def answer(self, rejected: Rejected) -> Array | None:
        """Make gaps of the entries, or else, after a lock-out, return what to add to P."""
        verdict, sensors = self.verdict, _sensors(self.call, rejected.traces)
        if verdict is NO_VERDICT and (lost := self.watch.lost(sensors, rejected.entries)):
            self.watch = self.watch.released(sensors, lost)
            self.verdict = Verdict(released=lost, widening=covering(rejected.innovation, lost))
            return self.verdict.widening
        dropped = (*verdict.dropped, *rejected.entries)
        self.verdict = verdict._replace(dropped=dropped, traces=verdict.traces or rejected.traces)
        self.call = _with_gaps(self.call, dropped, len(sensors))
        return None

    @property
    def all_is_well(self) -> bool:
        return self.verdict is NO_VERDICT and not (self.watch.strikes or self.watch.recovering)

    def next_watch(self, seen: Innovation | None, x: Array) -> Watch:
        """After the update has seen this whole measurement, and has ended at x."""
        if seen is None:
            return self.watch
        return self.watch.after(_sensors(self.call, seen.traces), self.verdict.dropped, seen, x)


def _with_gaps(call: Call, entries: tuple[int, ...], size: int) -> Call:
    """The call with NaN for those entries of its innovation, which has this size."""
    place, name = (1, "z_i") if call.name == "update_sequential" else (0, "z")
    by_position = place < len(call.args)
    if not by_position and name not in call.kwargs:
        raise ConstraintError(
            f"the gate cannot find the measurement among the arguments of {call.name}. "
            "Pass it first, and not by name."
        )
    z = numbers(call.args[place] if by_position else call.kwargs[name], "the measurement z")
    z.flat[list(entries) if len(entries) < size else slice(None)] = np.nan
    if by_position:
        return replace(call, args=(*call.args[:place], z, *call.args[place + 1 :]))
    return replace(call, kwargs={**call.kwargs, name: z})


def _where_defined(function: object) -> str:
    """The same for a lambda or a partial that is made anew at each step."""
    code = getattr(getattr(function, "func", function), "__code__", None)
    return f"{code.co_name}:{code.co_firstlineno}" if code else type(function).__name__


def _sensors(call: Call, traces: Traces) -> list[Sensor]:
    """Updates may take turns. They differ in their functions, or in the states that H reads."""
    y, _, _, H, start = traces
    functions = [_where_defined(v) for v in (*call.args, *call.kwargs.values()) if callable(v)]
    states = [[]] * y.size if H is None or functions else [row.nonzero()[0].tolist() for row in H]
    return [(start + i, f"{functions}{read}") for i, read in enumerate(states)]
