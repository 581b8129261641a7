"""The compiled loop over series and steps. Importing this module imports Numba."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.extending import intrinsic

from .._gaussian import limits
from .._linalg.arrays import Array
from .._step.divergence import SUSPECT_MOVE
from . import active_set, censoring, propagation
from .blocks import Block, Index, Machine
from .cache import built
from .equations import EqualityBlocks, Expected, Filter
from .gate import condition, improbable
from .inequalities import FLAG, MEASURED, SYSTEM, WITH_CHANGES, LaneRows, projector, truncator
from .memory import INTEGERS, MATRIX, OUT, STACK, STARTS, Arguments, Memory
from .rts import backward

PROJECTED, TRUNCATED = 1, 2  # what is done about inequalities, if there are any
_ARGUMENTS = types.Tuple(tuple(Arguments()))


class Variant(NamedTuple):
    """What a loop is compiled for."""

    lanes: int
    n: int  # states, measurements and equalities
    m: int
    q: int
    inequalities: int
    has_gate: int
    censors: int
    changes: int
    own: int  # a bit for each of ``VARYING`` that differs between the series

    @property
    def room(self) -> int:
        n, m, q = self.n, self.m, self.q
        return 50 * max(n, m) ** 2 + q * (n + 8) + 12 * (m + q) * (n + m + q)


def _estimate(memory: Memory, start: int, n: int) -> tuple[Block, Block]:
    return memory.in_lanes(start, n, 1), memory.in_lanes(start + n, n, n)


def _hand_over(
    memory: Memory,
    kf: Filter,
    estimate: tuple[Block, Block],
    systems: list[ir.Value],
    function: Callable[..., None],
    names: str,
) -> tuple[Block, Block]:
    """Call a function of ``inequalities`` with the arguments so named. Returns its x and P."""
    n = kf.x.rows
    memory.in_lanes(SYSTEM, 1, 1).set(memory.machine.numbers(systems))
    x, P = _estimate(memory, LaneRows.of(n).estimate, n)
    x.set(estimate[0])
    P.set(estimate[1])
    memory.call(function, names)
    kf.doubt.set(kf.doubt | memory.in_lanes(FLAG, 1, 1))
    return x, P


def _is_broken(memory: Memory, name: str, systems: list[ir.Value], x: Block) -> Block:
    """Whether x breaks any of the rows in the argument of that name."""
    machine, n = memory.machine, x.rows
    rows, broken = memory.entries(name, systems, 2, n + 3), machine.block(0).kept()
    for i in machine.each(memory.length(name, 1)):
        value = Block(machine, 1, n, rows[i].entry) @ x
        broken.set(broken | (value < rows[i].T[n]) | (value > rows[i].T[n + 1]))
    return broken


def _project(memory: Memory, kf: Filter, systems: list[ir.Value], rows: str, metric: str) -> None:
    """Project the lanes that break an inequality. ``rows`` and ``metric`` name arguments."""
    machine, broken = memory.machine, _is_broken(memory, rows, systems, kf.x)
    with machine.if_any(broken):
        memory.in_lanes(FLAG, 1, 1).set(broken)
        names = f"lanes workspace {rows} {metric} changes windows"
        x, _ = _hand_over(memory, kf, (kf.x, kf.P), systems, projector(kf.x.rows), names)
        b = machine.builder
        with b.if_then(b.icmp_signed(">", memory.length(metric, 1), machine.index(0))):
            # Under another weight, stepping watches whether such moves mean divergence.
            move, variances = x - kf.x, kf.P.diagonal()
            suspect = (move * move >= variances * SUSPECT_MOVE**2) & (variances > 0)
            kf.doubt.set(kf.doubt | suspect.sum())
        kf.x.set(x)


def _truncate(memory: Memory, kf: Filter, systems: list[ir.Value]) -> tuple[Block, Block]:
    """Returns the output, which in a gap is not what the filter goes on from."""
    n, names = kf.x.rows, "lanes workspace inequalities sites sources feedback blends"
    memory.in_lanes(FLAG, 1, 1).set(0)
    x, P = _hand_over(memory, kf, (kf.x, kf.P), systems, truncator(n), names)
    kf.x.set(x)
    kf.P.set(P)
    return _estimate(memory, LaneRows.of(n).output, n)


def _limit_change(
    memory: Memory, kf: Filter, systems: list[ir.Value], t: ir.Value, start: tuple[Block, Block]
) -> None:
    """Put step t's output within its bounds on change, by one projection from ``start``."""
    machine, b, n = memory.machine, memory.machine.builder, kf.x.rows
    with b.if_then(b.icmp_signed(">", t, machine.index(0))):
        x, earlier = (memory.own("xs", k, n, 1) for k in (t, b.sub(t, machine.index(1))))
        broken = _is_broken(memory, "changes", systems, (x - earlier).kept())
        with machine.if_any(broken):
            start = start[0].kept(), start[1]  # it may be where ``earlier`` is to go
            memory.in_lanes(FLAG, 1, 1).set(broken.where(WITH_CHANGES, 0))
            memory.in_lanes(LaneRows.of(n).output, n, 1).set(earlier)
            names = "lanes workspace inequalities metric changes windows"
            x.set(broken.where(_hand_over(memory, kf, start, systems, projector(n), names)[0], x))


def _censor(
    memory: Memory, kf: Filter, rows: EqualityBlocks, expected: Expected, y: Block, ends: Block
) -> tuple[Block, Block, Block]:
    """The mean and covariance of an innovation that is between the ``ends``, and its likelihood."""
    m, at = y.rows, censoring.CensoringRows.of(y.rows)

    def lanes(start: int, rows: int) -> Block:
        return memory.in_lanes(start, rows, m, "censoring")

    lanes(at.lower, 2).set(ends)
    for start in (at.free, at.given):
        lanes(start, m).set(expected.S)
        lanes(start + m * m, 1).set(0)
    if rows.A.rows:
        with memory.machine.builder.if_then(memory.given.feedback):
            shift = memory.machine.variable(m, 1)
            shift.set(0)
            condition(kf, rows, expected.C, shift, lanes(at.given, m))
            lanes(at.given + m * m, 1).set(shift.T * -1)
    memory.call(censoring.censorer(m, int(rows.A.rows > 0)), "censoring W limits")
    score = memory.in_lanes(at.score, 1, 1, "censoring")
    return lanes(at.free + m * m, 1).T, lanes(at.free, m), score


def _measure(
    memory: Memory, kf: Filter, rows: EqualityBlocks, systems: list[ir.Value], t: Index, of: Variant
) -> None:
    machine, m = memory.machine, of.m
    z, is_censored = memory.given_at("zs", t, m).kept(), machine.block(0).kept()
    H, R = memory.matrix("H", m, kf.x.rows, t), memory.matrix("R", m, m, t)
    expected = kf.expect(H, R)
    with machine.builder.if_then(memory.given.innovations):
        memory.own("expected", t, m, 1).set(expected.z)
        memory.own("Ss", t, m, m).set(expected.S)

    if of.censors:
        lower, upper = (memory.entries("ranges", systems, 2, m)[i].T for i in range(2))
        below, above = ((z <= lower) & (lower > -inf)).kept(), ((z >= upper) & (upper < inf)).kept()
        z.set(below.where(lower, above.where(upper, z)))
        is_censored.set((below | above).sum())
        spread = machine.variable(m, m)
        spread.set(0)
        with machine.if_any(is_censored):
            y, ends = (z - expected.z).kept(), machine.variable(2, m)
            ends[0].set((below | ~(z >= z)).where(-inf, y).T)
            ends[1].set((above | ~(z >= z)).where(inf, y).T)
            memory.in_lanes(0, 1, 1, "censoring").set(is_censored)
            mean, covariance, score = _censor(memory, kf, rows, expected, y, ends)
            z.set((below | above).where(expected.z + mean, z))
            spread.set(is_censored.where(covariance, 0))
            kf.add_score(score)
    if of.has_gate:
        dropped = improbable(kf, z, expected, rows, memory.shared("limit", 1, 1))
        with machine.if_any(dropped.sum()):
            memory.own("gated", t, m, 1).set(dropped)
            z.set(dropped.where(np.nan, z))
            kf.doubt.set(kf.doubt | (is_censored & dropped.sum()))
    K = kf.update(z, expected, H, R, ~is_censored)
    if of.censors:
        with machine.if_any(is_censored):
            kf.P.set(kf.P + K @ spread @ K.T)
            kf.symmetrize()


def _step(memory: Memory, kf: Filter, t: ir.Value, of: Variant) -> None:
    machine, given, shared = memory.machine, memory.given, memory.shared
    b, index, (_, n, _, q, inequalities, *_) = machine.builder, machine.index, of
    shapes = dict(
        zip(EqualityBlocks._fields, ((q, n), (q, 1), (q, 1), (q, n), (q, 1), (n, 1)), strict=True)
    )
    internal, cuts = (machine.variable(n, 1), machine.variable(n, n)), inequalities == TRUNCATED
    systems = memory.places("systems", t)
    rows = EqualityBlocks(
        *(memory.entries(name, systems, *shape) for name, shape in shapes.items())
    )
    kf.predict(memory.matrix("F", n, n, t), memory.matrix("Q", n, n, t), shared("fading", 1, 1))
    for k in machine.each(given.controls):
        # Two stands for a length that is only known at run time, and does not broadcast.
        kf.x.set(kf.x + shared("B", n, 2).T[k].T * memory.given_at("us", t, 2)[k])
    if inequalities:
        with b.if_then(given.confines):
            _project(memory, kf, systems, "confining", "free_metric")
    # One copy of the constraints' code serves both the prediction and the update.
    for stage in machine.each(2, b.select(given.early, index(0), index(1))):
        updates = b.icmp_signed("==", stage, index(1))
        variances = kf.P.diagonal().kept()
        with b.if_then(updates):
            _measure(memory, kf, rows, systems, t, of)
        if cuts:
            memory.in_lanes(MEASURED, 1, 1).set(abs(kf.P.diagonal() - variances).sum())
        with b.if_then(b.not_(given.feedback)):
            internal[0].set(kf.x)
            internal[1].set(kf.P)
        if q:
            kf.project(rows, b.select(b.and_(given.early, updates), given.rows_once, index(0)))
        unbounded = kf.x.kept()
        if inequalities == PROJECTED:
            _project(memory, kf, systems, "inequalities", "metric")
        output = _truncate(memory, kf, systems) if cuts else (kf.x, kf.P)
        memory.own("xs", t, n, 1).set(output[0])
        with b.if_then(b.and_(given.keep_P, updates)):
            memory.own("Ps", t, n, n).set(output[1])
        if of.changes:
            with b.if_then(updates):
                _limit_change(memory, kf, systems, t, output if cuts else (unbounded, kf.P))
        with b.if_then(b.not_(given.feedback)):
            kf.x.set(internal[0])
            kf.P.set(internal[1])


def _emit(memory: Memory, of: Variant) -> None:
    machine, n, layout = memory.machine, of.n, LaneRows.of(of.n)
    x, P, score = memory.own("x", 0, n, 1), memory.own("P", 0, n, n), memory.own("scores", 0, 1, 1)
    kf, doubted = Filter(machine, x, P), memory.own("doubted", 0, 1, 1)
    size = (layout.end - layout.violations) * (of.inequalities == TRUNCATED)
    kept, first = memory.in_lanes(layout.violations, size, 1), doubted.kept()
    kept.set(memory.own("kept", 0, size, 1))
    for t in machine.each(memory.stop, memory.given.start):
        with machine.if_any(first >= inf):
            _step(memory, kf, t, of)
            with machine.if_any(kf.doubt):
                first.set(((first >= inf) & kf.doubt).where(machine.numbers([t]), first))
    x.set(kf.x)
    P.set(kf.P)
    score.set(score + kf.log_likelihood())
    doubted.set(first)
    memory.own("kept", 0, size, 1).set(kept)


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def _run_lanes(
    typing_context: object,
    given: types.Type,
    first: types.Type,
    heap: types.Type,
    key: types.Literal,
) -> tuple[object, Callable[..., ir.Value]]:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: object, args: list[ir.Value]
    ) -> ir.Value:
        of = Variant(*map(int, key.literal_value.split("_")))
        data = context.make_array(heap)(context, builder, args[2]).data
        machine = Machine(builder, of.lanes, data, of.room)
        values = Arguments(*cgutils.unpack_tuple(builder, args[0]))
        _emit(Memory(context, machine, values, args[1], of.own), of)
        return context.get_dummy_value()

    return types.void(given, types.intp, heap, key), generate


def filter_loop(*sizes: int, compiles: bool) -> Callable[[Arguments], None]:
    """The loop for the ``Variant`` that has these fields."""
    of, key = Variant(*sizes), "_".join(map(str, sizes))  # text, which Numba takes as a constant
    lanes, n, m, *_ = of

    def run(
        given: tuple[object, ...], order: Array, ends: Array, xs: Array, Ps: Array, heap: Array
    ) -> None:
        for first in range(0, len(order), lanes):
            _run_lanes(given, first, heap, key)
        for rows, size in ((xs, n), (Ps, n * n)):  # the padding may be half of the work
            for series in order:
                for i in range(ends[series] * size, rows.shape[1]):
                    rows[series, i] = np.nan

    signature = types.void(_ARGUMENTS, INTEGERS, INTEGERS, MATRIX, MATRIX, types.float64[::1])
    loop = built(run, signature, compiles)

    def call(given: Arguments) -> None:
        given = given._replace(
            lanes=np.empty((LaneRows.of(n).end, lanes)),
            censoring=np.empty((censoring.CensoringRows.of(m).end, lanes)),
            W=np.empty((m + 1, m)),
            limits=np.empty((m, len(limits.COLUMNS))),
            windows=np.empty((given.inequalities.shape[1] + given.changes.shape[1], n + 3)),
            workspace=np.zeros((active_set.room(n), n)),
            sites=np.empty((given.inequalities.shape[1], len(propagation.COLUMNS))),
        )
        xs, Ps = (array.reshape(len(array), -1) for array in (given.xs, given.Ps))
        loop(tuple(given), given.order, given.lengths, xs, Ps, np.empty(lanes * of.room))

    return call


def smoother_loop(n: int, *, compiles: bool) -> Callable[..., None]:
    given = (types.Array(types.float64, d, "A", readonly=True, aligned=False) for d in (3, 2, 3))
    model = STACK, STACK, MATRIX, INTEGERS, STARTS, INTEGERS
    signature = types.void(*model, *given, STACK, OUT, types.float64[::1])
    return built(backward(n), signature, compiles, fastmath={"contract"})
