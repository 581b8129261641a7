"""The compiled engine's stage for inequalities. It hands each lane to ordinary Numba in turn.

They meet in the matrix ``lanes``, which has a column for each lane and the rows of ``LaneRows``.
``table`` has the rows of each system: G, its two ends, and the state that it bounds or −1.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf, sqrt
from typing import NamedTuple

from .._linalg.arrays import TINY_ROOT, Array
from .active_set import C, X, solver
from .cache import inner, specialized
from .propagation import cutter, tails_of

# A lane's first rows. The flag asks for work, and is left true if that could not be settled.
FLAG, SYSTEM, MEASURED = range(3)
WITH_CHANGES = -1  # a flag
_OF_SIZE, _OF_DEVIATION = 1e-12, 1e-10  # as in the plugin ``adaptive``


class LaneRows(NamedTuple):
    """Where the rest begins. An estimate is x and then P."""

    estimate: int  # for the recursion
    output: int
    violations: int  # from here on, it is kept from step to step
    cut_system: int  # plus one, so that zero is none
    cut: int
    end: int

    @classmethod
    def of(cls, n: int) -> LaneRows:
        first, size = MEASURED + 1, n + n * n
        kept = first + 2 * size
        return cls(first, first + size, kept, kept + 1, kept + 2, kept + 2 + size)


def _loader(n: int) -> Callable[[Array, Array, int, int], None]:
    @inner
    def load(w: Array, lanes: Array, at: int, lane: int) -> None:
        for i in range(n):
            w[X, i] = lanes[at + i, lane]
            for j in range(n):
                w[C + i, j] = lanes[at + n + n * i + j, lane]

    return load


def projector(n: int) -> Callable[..., None]:
    """For n states, which as a constant lets the loops be unrolled.

    Any ``changes`` are measured from the lane's output, and join the other rows in ``windows``.
    """
    load, nearest = _loader(n), solver(n)
    at, earlier, *_ = LaneRows.of(n)

    def project(
        lanes: Array, w: Array, table: Array, metrics: Array, changes: Array, windows: Array
    ) -> None:
        for lane in range(lanes.shape[1]):
            if lanes[FLAG, lane]:
                system = int(lanes[SYSTEM, lane])
                load(w, lanes, at, lane)
                for i in range(metrics.shape[1]):
                    for j in range(n):
                        w[C + i, j] = metrics[system, i, j]
                rows = table[system]
                if lanes[FLAG, lane] == WITH_CHANGES:
                    for i in range(len(windows)):
                        row = rows[i] if i < len(rows) else changes[system, i - len(rows)]
                        for j in range(n + 3):
                            windows[i, j] = row[j]
                        for j in range(n, n + 2 * (i >= len(rows) and row[n + 2] >= 0)):
                            windows[i, j] += lanes[earlier + int(row[n + 2]), lane]
                    rows = windows
                lanes[FLAG, lane] = not nearest(w, rows)
                for i in range(n):
                    lanes[at + i, lane] = w[X, i]

    return specialized(project)


def truncator(n: int) -> Callable[..., None]:
    """Truncation, or the adaptive method that ``blends``. Gaps are as in ``_step/recursion.py``."""
    load, nearest, cut, tails = _loader(n), solver(n), cutter(n), tails_of(n)
    ESTIMATE, OUTPUT, VIOLATIONS, CUT_SYSTEM, CUT, _ = LaneRows.of(n)

    @inner
    def is_violated(w: Array, rows: Array) -> bool:
        for row in rows:
            value = rounding = 0.0
            for j in range(n):
                if row[j]:
                    value += row[j] * w[X, j]
                    sigma = sqrt(abs(w[C + j, j]))
                    rounding += abs(row[j]) * (_OF_SIZE * abs(w[X, j]) + _OF_DEVIATION * sigma)
            if max(row[n] - value, value - row[n + 1]) > rounding:
                return True
        return False

    @inner
    def repeats(sources: Array, system: int, earlier: int) -> bool:
        """Whether the earlier system had all of this one's inequalities."""
        found = 0
        for own in sources[system]:
            for other in sources[earlier]:
                found += own == other >= 0
            found += own < 0
        return earlier >= 0 and found == sources.shape[1]

    @inner
    def new_share(lanes: Array, lane: int, w: Array, rows: Array, sites: Array) -> float:
        load(w, lanes, CUT, lane)
        for i in range(len(rows)):
            sites[i, 0], sites[i, 1] = tails(w, rows[i])
        load(w, lanes, ESTIMATE, lane)
        new = whole = 0.0
        for i in range(len(rows)):
            below, above = tails(w, rows[i])
            new += max(below - sites[i, 0], 0.0) + max(above - sites[i, 1], 0.0)
            whole += below + above
        return new / (whole + TINY_ROOT)

    @inner
    def enforce(
        lanes: Array, lane: int, w: Array, rows: Array, sites: Array, known: bool, blends: bool
    ) -> bool:
        """Leave the output in the workspace. Where the cut is ``known``, x is only projected."""
        load(w, lanes, ESTIMATE, lane)
        cuts = not blends or is_violated(w, rows)
        lanes[VIOLATIONS, lane] += cuts
        weight = 1 / lanes[VIOLATIONS, lane] if blends and cuts else 1.0
        settled = nearest(w, rows) if known or weight < 1 or not cuts else True
        for i in range(n):
            lanes[OUTPUT + i, lane] = w[X, i]
        if cuts:
            share = new_share(lanes, lane, w, rows, sites) if known else 1.0
            load(w, lanes, ESTIMATE, lane)
            settled &= not share or cut(w, rows, sites)
            for i in range(n * (share * weight < 1)):
                x, projected = lanes[ESTIMATE + i, lane], lanes[OUTPUT + i, lane]
                w[X, i] = projected + (x + share * (w[X, i] - x) - projected) * weight
                for j in range(n):
                    P = lanes[ESTIMATE + n + n * i + j, lane]
                    w[C + i, j] = P + (w[C + i, j] - P) * (share * weight)
            settled &= nearest(w, rows)
        for i in range(n * known):
            lanes[ESTIMATE + i, lane] = lanes[OUTPUT + i, lane]
        return settled

    @inner
    def store(lanes: Array, at: int, lane: int, w: Array) -> None:
        for i in range(n):
            lanes[at + i, lane] = w[X, i]
            for j in range(n):
                lanes[at + n + n * i + j, lane] = w[C + i, j]

    def truncate(
        lanes: Array,
        w: Array,
        table: Array,
        sites: Array,
        sources: Array,
        feedback: bool,
        blends: bool,
    ) -> None:
        for lane in range(lanes.shape[1]):
            system = int(lanes[SYSTEM, lane])
            rows = table[system]
            if rows[0, n] == -inf and rows[0, n + 1] == inf:  # it has only padding
                load(w, lanes, ESTIMATE, lane)
            else:
                earlier = int(lanes[CUT_SYSTEM, lane]) - 1
                known = not lanes[MEASURED, lane] and repeats(sources, system, earlier)
                lanes[FLAG, lane] = not enforce(lanes, lane, w, rows, sites, known, blends)
                if feedback and not known:
                    store(lanes, ESTIMATE, lane, w)
                    store(lanes, CUT, lane, w)
                    lanes[CUT_SYSTEM, lane] = system + 1
            store(lanes, OUTPUT, lane, w)

    return specialized(truncate)
