"""The compiled loop over series and steps. Importing this module imports Numba."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.extending import intrinsic

from .._linalg.arrays import Array
from .._step.divergence import SUSPECT_MOVE
from . import active_set, propagation
from .blocks import Block, Index, Machine
from .cache import built
from .equations import EqualityBlocks, Filter
from .gate import improbable
from .inequalities import FLAG, MEASURED, SYSTEM, LaneRows, projector, truncator
from .memory import INTEGERS, MATRIX, OUT, STACK, STARTS, Arguments, Memory
from .rts import backward

PROJECTED, TRUNCATED = 1, 2  # what is done about inequalities, if there are any
_ARGUMENTS = types.Tuple(tuple(Arguments()))


def _room(n: int, m: int, q: int) -> int:
    return 44 * max(n, m) ** 2 + q * (n + 8) + 8 * (m + q) * (n + m + q)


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
    kinds, values = (
        [getattr(a, name) for name in names.split()] for a in (Arguments(), memory.given)
    )
    memory.context.compile_internal(machine.builder, function, types.void(*kinds), values)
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


def _measure(
    memory: Memory, kf: Filter, rows: EqualityBlocks, t: Index, m: int, has_gate: int
) -> None:
    machine, z = memory.machine, memory.given_at("zs", t, m).kept()
    H, R = memory.matrix("H", m, kf.x.rows, t), memory.matrix("R", m, m, t)
    expected = kf.expect(H, R)
    with machine.builder.if_then(memory.given.innovations):
        memory.own("expected", t, m, 1).set(expected.z)
        memory.own("Ss", t, m, m).set(expected.S)
    if has_gate:
        dropped = improbable(kf, z, expected, rows, memory.shared("limit", 1, 1))
        with machine.if_any(dropped.sum()):
            memory.own("gated", t, m, 1).set(dropped)
            z.set(dropped.where(np.nan, z))
    kf.update(z, expected, H, R)


def _emit(memory: Memory, n: int, m: int, q: int, inequalities: int, has_gate: int) -> None:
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
                _measure(memory, kf, rows, t, m, has_gate)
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
    lanes: types.Literal,
    n: types.Literal,
    m: types.Literal,
    q: types.Literal,
    inequalities: types.Literal,
    has_gate: types.Literal,
    own: types.Literal,
) -> tuple[object, Callable[..., ir.Value]]:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: object, args: list[ir.Value]
    ) -> ir.Value:
        sizes = n.literal_value, m.literal_value, q.literal_value
        data = context.make_array(heap)(context, builder, args[2]).data
        machine = Machine(builder, lanes.literal_value, data, _room(*sizes))
        values = Arguments(*cgutils.unpack_tuple(builder, args[0]))
        stages = inequalities.literal_value, has_gate.literal_value
        _emit(Memory(context, machine, values, args[1], own.literal_value), *sizes, *stages)
        return context.get_dummy_value()

    literals = lanes, n, m, q, inequalities, has_gate, own
    return types.void(given, types.intp, heap, *literals), generate


def filter_loop(
    lanes: int, n: int, m: int, q: int, inequalities: int, has_gate: int, own: int
) -> Callable[[Arguments], None]:
    """The loop for so many lanes, states, measurements and equalities, and its stages.

    ``own`` has a bit for each of ``VARYING`` that differs between the series.
    """

    def run(given: tuple[object, ...], ends: Array, xs: Array, Ps: Array, heap: Array) -> None:
        for first in range(0, len(ends), lanes):
            _run_lanes(given, first, heap, lanes, n, m, q, inequalities, has_gate, own)
        for rows, size in ((xs, n), (Ps, n * n)):  # the padding may be half of the work
            for series in range(len(ends)):
                for i in range(ends[series] * size, rows.shape[1]):
                    rows[series, i] = np.nan

    signature = types.void(_ARGUMENTS, INTEGERS, MATRIX, MATRIX, types.float64[::1])
    loop = built(run, signature)

    def call(given: Arguments) -> None:
        given = given._replace(
            lanes=np.empty((LaneRows.of(n).end, lanes)),
            workspace=np.zeros((active_set.room(n), n)),
            sites=np.empty((given.inequalities.shape[1], len(propagation.COLUMNS))),
        )
        xs, Ps = (array.reshape(len(array), -1) for array in (given.xs, given.Ps))
        loop(tuple(given), given.lengths, xs, Ps, np.empty(lanes * _room(n, m, q)))

    return call


def smoother_loop(n: int) -> Callable[..., None]:
    given = (types.Array(types.float64, d, "A", readonly=True, aligned=False) for d in (3, 2, 3))
    model = STACK, STACK, MATRIX, INTEGERS, STARTS, INTEGERS
    signature = types.void(*model, *given, STACK, OUT, types.float64[::1])
    return built(backward(n), signature, fastmath={"contract"})
