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
from .inequalities import FLAG, MEASURED, SYSTEM, LaneRows, projector, truncator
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
    own: int  # a bit for each of ``VARYING`` that differs between the series

    @property
    def room(self) -> int:
        n, m, q = self.n, self.m, self.q
        return 50 * max(n, m) ** 2 + q * (n + 8) + 12 * (m + q) * (n + m + q)


def _estimate(memory: Memory, start: int, n: int) -> tuple[Block, Block]:
    return memory.in_lanes(start, n, 1), memory.in_lanes(start + n, n, n)


def _hand_over(
    memory: Memory, kf: Filter, systems: list[ir.Value], function: Callable[..., None], names: str
) -> tuple[Block, Block]:
    """Call a function of ``inequalities`` with the arguments so named. Returns its x and P."""
    machine, n = memory.machine, kf.x.rows
    numbers = machine.gather([machine.builder.sitofp(s, ir.DoubleType()) for s in systems])
    memory.in_lanes(SYSTEM, 1, 1).set(Block(machine, 1, 1, lambda i, j: numbers))
    x, P = _estimate(memory, LaneRows.of(n).estimate, n)
    x.set(kf.x)
    P.set(kf.P)
    memory.call(function, names)
    kf.doubt.set(kf.doubt | memory.in_lanes(FLAG, 1, 1))
    return x, P


def _project(memory: Memory, kf: Filter, systems: list[ir.Value], rows: str, metric: str) -> None:
    """Project the lanes that break an inequality. ``rows`` and ``metric`` name arguments."""
    machine, n = memory.machine, kf.x.rows
    inequalities, broken = (
        memory.entries(rows, systems, 2, n + 3),
        machine.block(0).kept(),
    )
    for i in machine.each(memory.length(rows, 1)):
        row = inequalities[i].T
        value = Block(machine, 1, n, inequalities[i].entry) @ kf.x
        broken.set(broken | (value < row[n]) | (value > row[n + 1]))
    with machine.if_any(broken):
        memory.in_lanes(FLAG, 1, 1).set(broken)
        x, _ = _hand_over(memory, kf, systems, projector(n), f"lanes workspace {rows} {metric}")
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
    x, P = _hand_over(memory, kf, systems, truncator(n), names)
    kf.x.set(x)
    kf.P.set(P)
    return _estimate(memory, LaneRows.of(n).output, n)


def _censor(
    memory: Memory, kf: Filter, rows: EqualityBlocks, expected: Expected, y: Block, ends: Block
) -> tuple[Block, Block, Block]:
    """The mean and covariance of an innovation that is between the ``ends``, and its likelihood."""
    m, at = y.rows, censoring.Rows.of(y.rows)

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


def _emit(memory: Memory, of: Variant) -> None:
    n, q, inequalities = of.n, of.q, of.inequalities
    machine, given, shared = memory.machine, memory.given, memory.shared
    b, index = machine.builder, machine.index
    shapes = dict(
        zip(EqualityBlocks._fields, ((q, n), (q, 1), (q, 1), (q, n), (q, 1), (n, 1)), strict=True)
    )
    x, P, score = memory.own("x", 0, n, 1), memory.own("P", 0, n, n), memory.own("scores", 0, 1, 1)
    kf = Filter(machine, x, P)
    internal = machine.variable(n, 1), machine.variable(n, n)
    cuts, layout = inequalities == TRUNCATED, LaneRows.of(n)
    size = (layout.end - layout.violations) * cuts
    kept = memory.in_lanes(layout.violations, size, 1)
    kept.set(memory.own("kept", 0, size, 1))
    for t in machine.each(memory.stop, given.start):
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
            if inequalities == PROJECTED:
                _project(memory, kf, systems, "inequalities", "metric")
            output = _truncate(memory, kf, systems) if cuts else (kf.x, kf.P)
            memory.own("xs", t, n, 1).set(output[0])
            with b.if_then(b.and_(given.keep_P, updates)):
                memory.own("Ps", t, n, n).set(output[1])
            with b.if_then(b.not_(given.feedback)):
                kf.x.set(internal[0])
                kf.P.set(internal[1])
    x.set(kf.x)
    P.set(kf.P)
    score.set(score + kf.log_likelihood())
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


def filter_loop(*sizes: int) -> Callable[[Arguments], None]:
    """The loop for the ``Variant`` that has these fields."""
    of, key = Variant(*sizes), "_".join(map(str, sizes))  # text, which Numba takes as a constant
    lanes, n, m, *_ = of

    def run(given: tuple[object, ...], ends: Array, xs: Array, Ps: Array, heap: Array) -> None:
        for first in range(0, len(ends), lanes):
            _run_lanes(given, first, heap, key)
        for rows, size in ((xs, n), (Ps, n * n)):  # the padding may be half of the work
            for series in range(len(ends)):
                for i in range(ends[series] * size, rows.shape[1]):
                    rows[series, i] = np.nan

    signature = types.void(_ARGUMENTS, INTEGERS, MATRIX, MATRIX, types.float64[::1])
    loop = built(run, signature)

    def call(given: Arguments) -> None:
        given = given._replace(
            lanes=np.empty((LaneRows.of(n).end, lanes)),
            censoring=np.empty((censoring.Rows.of(m).end, lanes)),
            W=np.empty((m + 1, m)),
            limits=np.empty((m, len(limits.COLUMNS))),
            workspace=np.zeros((active_set.room(n), n)),
            sites=np.empty((given.inequalities.shape[1], len(propagation.COLUMNS))),
        )
        xs, Ps = (array.reshape(len(array), -1) for array in (given.xs, given.Ps))
        loop(tuple(given), given.lengths, xs, Ps, np.empty(lanes * of.room))

    return call


def smoother_loop(n: int) -> Callable[..., None]:
    given = (types.Array(types.float64, d, "A", readonly=True, aligned=False) for d in (3, 2, 3))
    model = STACK, STACK, MATRIX, INTEGERS, STARTS, INTEGERS
    signature = types.void(*model, *given, STACK, OUT, types.float64[::1])
    return built(backward(n), signature, fastmath={"contract"})
