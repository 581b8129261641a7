"""The compiled loop over series and steps. Importing this module imports Numba."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.extending import intrinsic

from .._linalg.arrays import Array
from .._step.divergence import SUSPECT_MOVE
from . import active_set
from .blocks import Block, Index, Machine
from .cache import built
from .equations import Filter, Rows
from .gate import improbable
from .rts import backward

_MATRIX = types.Array(types.float64, 2, "C")
_STACK = types.Array(types.float64, 3, "C")  # a matrix for each step, or one for all
_INTEGERS, _STARTS = (types.Array(types.intp, axes, "C") for axes in (1, 2))
_OUT = types.Array(types.float64, 4, "C")
# Every layout is accepted as it is, so that inputs are neither copied nor compiled for again.
_IN = types.Array(types.float64, 4, "A", readonly=True, aligned=False)


class Arguments(NamedTuple):
    """What the loop takes. A vector is a column, and a number a 1 by 1 matrix.

    It runs the steps from ``start`` to ``stop``, moves ``x`` and ``P`` on, and adds to each
    series' log-likelihood in ``scores``. A field holds a Numba type by default, an array in a call,
    and an LLVM value while the code is emitted.
    """

    F: Any = _STACK
    B: Any = _MATRIX
    Q: Any = _STACK
    H: Any = _STACK
    R: Any = _STACK
    starts: Any = _STARTS  # by series, where its own F, Q, H and R begin in those
    lengths: Any = _INTEGERS
    order: Any = _INTEGERS  # the longest series first, so that lanes end together
    fading: Any = _MATRIX
    limit: Any = _MATRIX  # of w², if there is a gate
    A: Any = _MATRIX  # these six are the fields of Rows
    b: Any = _MATRIX
    noise: Any = _MATRIX
    gains: Any = _MATRIX
    constant: Any = _MATRIX
    fixed: Any = _MATRIX
    inequalities: Any = _MATRIX  # these four are the arguments in ``active_set``
    metric: Any = _MATRIX
    lanes: Any = _MATRIX
    workspace: Any = _MATRIX
    zs: Any = _IN  # these are (series, steps, rows, columns)
    us: Any = _IN
    xs: Any = _OUT
    Ps: Any = _OUT
    gated: Any = _OUT  # which starts as zeros
    expected: Any = _OUT
    Ss: Any = _OUT
    x: Any = _OUT  # and these have one step
    P: Any = _OUT
    scores: Any = _OUT
    start: Any = types.intp
    stop: Any = types.intp
    controls: Any = types.intp
    rows_once: Any = types.intp  # so many rows, the soft ones first, skip the update if ``early``
    keep_P: Any = types.boolean
    innovations: Any = types.boolean  # whether to fill ``expected`` and ``Ss``
    feedback: Any = types.boolean
    early: Any = types.boolean  # the constraints also apply to the prediction


_ARGUMENTS = types.Tuple(tuple(Arguments()))


def _room(n: int, m: int, q: int) -> int:
    return 44 * max(n, m) ** 2 + q * (n + 8) + 8 * (m + q) * (n + m + q)


class _Memory:
    """The arguments as blocks, for the lanes that start at series ``first``."""

    def __init__(
        self, context: BaseContext, machine: Machine, given: Arguments, first: ir.Value, own: int
    ) -> None:
        self.context, self.machine, self.given, self._own = context, machine, given, own
        b = machine.builder
        count = self.length("zs")
        addresses = [b.add(first, machine.index(lane)) for lane in range(machine.lanes)]
        # Spare lanes repeat the first series, and write its results again.
        places = (b.select(b.icmp_signed("<", at, count), at, first) for at in addresses)
        self.series = [self.number("order", place) for place in places]
        self.stop = machine.least(given.stop, self.number("lengths", self.series[0]))

    def _array(self, name: str) -> cgutils.Structure:
        make = self.context.make_array(getattr(Arguments(), name))
        return make(self.context, self.machine.builder, getattr(self.given, name))

    def _pointer(self, name: str, *indices: Index) -> ir.Value:
        where = [self.machine.index(index) for index in indices]
        kind, b = getattr(Arguments(), name), self.machine.builder
        return cgutils.get_item_pointer(self.context, b, kind, self._array(name), where)

    def number(self, name: str, *indices: Index) -> ir.Value:
        return self.machine.builder.load(self._pointer(name, *indices))

    def length(self, name: str) -> ir.Value:
        return self.machine.builder.extract_value(self._array(name).shape, 0)

    def shared(self, name: str, rows: int, columns: int, step: Index | None = None) -> Block:
        b, data, index = self.machine.builder, self._array(name).data, self.machine.index
        if step is not None:
            varies = b.icmp_signed(">", self.length(name), index(1))
            data = b.gep(data, [b.select(varies, b.mul(step, index(rows * columns)), index(0))])
        width = index(columns) if name != "B" else self.given.controls

        def read(i: Index, j: Index) -> ir.Value:
            return self.machine.gather(
                [b.load(b.gep(data, [b.add(b.mul(index(i), width), index(j))]))]
            )

        return Block(self.machine, rows, columns, read)

    def matrix(self, name: str, rows: int, columns: int, step: Index) -> Block:
        """F, Q, H or R at a step. Past the end of a series, any will do."""
        which, machine, b = "FQHR".index(name), self.machine, self.machine.builder
        if not self._own >> which & 1:
            return self.shared(name, rows, columns, step)
        last = b.sub(self.length(name), machine.index(1))
        places = [
            machine.least(b.add(self.number("starts", series, which), step), last)
            for series in self.series
        ]

        def read(i: Index, j: Index) -> ir.Value:
            return machine.gather([self.number(name, place, i, j) for place in places])

        return Block(machine, rows, columns, read).kept()

    def given_at(self, name: str, step: Index, rows: int) -> Block:
        def read(i: Index, j: Index) -> ir.Value:
            pointers = (self._pointer(name, series, step, i, 0) for series in self.series)
            return self.machine.gather([self.machine.builder.load(p, align=1) for p in pointers])

        return Block(self.machine, rows, 1, read)

    def own(self, name: str, step: Index, rows: int, columns: int) -> Block:
        b, index = self.machine.builder, self.machine.index
        starts = [self._pointer(name, series, step, 0, 0) for series in self.series]

        def addresses(i: Index, j: Index) -> list[ir.Value]:
            offset = b.add(b.mul(index(i), index(columns)), index(j))
            return [b.gep(start, [offset]) for start in starts]

        def write(i: Index, j: Index, value: ir.Value) -> None:
            for lane, address in enumerate(addresses(i, j)):
                b.store(b.extract_element(value, cgutils.int32_t(lane)), address)

        def read(i: Index, j: Index) -> ir.Value:
            return self.machine.gather([b.load(address) for address in addresses(i, j)])

        return Block(self.machine, rows, columns, read, write)


def _project_onto_inequalities(memory: _Memory, kf: Filter, n: int) -> None:
    """Hand the lanes that break an inequality to ordinary Numba."""
    machine, given = memory.machine, memory.given
    inequalities, broken = memory.shared("inequalities", 2, n + 3), machine.block(0).kept()
    for i in machine.each(memory.length("inequalities")):
        row = inequalities[i].T
        value = Block(machine, 1, n, inequalities[i].entry) @ kf.x
        broken.set(broken | (value < row[n]) | (value > row[n + 1]))
    with machine.if_any(broken):
        data = memory._array("lanes").data
        flags, x, P = (machine.stored(data, *at) for at in ((0, 1, 1), (1, n, 1), (1 + n, n, n)))
        for address, value in ((flags, broken), (x, kf.x), (P, kf.P)):
            address.set(value)
        arguments = given.lanes, given.workspace, given.inequalities, given.metric
        signature = types.void(*[_MATRIX] * 4)
        memory.context.compile_internal(
            machine.builder, active_set.projector(n), signature, arguments
        )
        b = machine.builder
        with b.if_then(b.icmp_signed(">", memory.length("metric"), machine.index(0))):
            # Under another weight, stepping watches whether such moves mean divergence.
            move, variances = x - kf.x, kf.P.diagonal()
            suspect = (move * move >= variances * SUSPECT_MOVE**2) & (variances > 0)
            kf.doubt.set(kf.doubt | suspect.sum())
        kf.x.set(x)
        kf.doubt.set(kf.doubt | flags)


def _measure(memory: _Memory, kf: Filter, rows: Rows, t: Index, m: int, has_gate: int) -> None:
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


def _emit(memory: _Memory, n: int, m: int, q: int, has_inequalities: int, has_gate: int) -> None:
    machine, given, shared = memory.machine, memory.given, memory.shared
    b, index = machine.builder, machine.index
    shapes = (q, n), (q, 1), (q, 1), (q, n), (q, 1), (n, 1)
    rows = Rows(*(shared(name, *shape) for name, shape in zip(Rows._fields, shapes, strict=True)))
    x, P, score = memory.own("x", 0, n, 1), memory.own("P", 0, n, n), memory.own("scores", 0, 1, 1)
    kf = Filter(machine, x, P)
    internal = machine.variable(n, 1), machine.variable(n, n)
    for t in machine.each(memory.stop, given.start):
        kf.predict(memory.matrix("F", n, n, t), memory.matrix("Q", n, n, t), shared("fading", 1, 1))
        for k in machine.each(given.controls):
            # Two stands for a length that is only known at run time, and does not broadcast.
            kf.x.set(kf.x + shared("B", n, 2).T[k].T * memory.given_at("us", t, 2)[k])
        # One copy of the projection serves both the prediction and the update.
        for stage in machine.each(2, b.select(given.early, index(0), index(1))):
            measured = b.icmp_signed("==", stage, index(1))
            with b.if_then(measured):
                _measure(memory, kf, rows, t, m, has_gate)
            with b.if_then(b.not_(given.feedback)):
                internal[0].set(kf.x)
                internal[1].set(kf.P)
            if q:
                kf.project(rows, b.select(b.and_(given.early, measured), given.rows_once, index(0)))
            if has_inequalities:
                _project_onto_inequalities(memory, kf, n)
        memory.own("xs", t, n, 1).set(kf.x)
        with b.if_then(given.keep_P):
            memory.own("Ps", t, n, n).set(kf.P)
        with b.if_then(b.not_(given.feedback)):
            kf.x.set(internal[0])
            kf.P.set(internal[1])
    x.set(kf.x)
    P.set(kf.P)
    score.set(score + kf.log_likelihood())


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
    has_inequalities: types.Literal,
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
        stages = has_inequalities.literal_value, has_gate.literal_value
        _emit(_Memory(context, machine, values, args[1], own.literal_value), *sizes, *stages)
        return context.get_dummy_value()

    literals = lanes, n, m, q, has_inequalities, has_gate, own
    return types.void(given, types.intp, heap, *literals), generate


def filter_loop(
    lanes: int, n: int, m: int, q: int, has_inequalities: int, has_gate: int, own: int
) -> Callable[[Arguments], None]:
    """The loop for so many lanes, states, measurements and equalities, and its stages.

    ``own`` has a bit for each of F, Q, H and R that differs between the series.
    """

    def run(given: tuple[object, ...], ends: Array, xs: Array, Ps: Array, heap: Array) -> None:
        for first in range(0, len(ends), lanes):
            _run_lanes(given, first, heap, lanes, n, m, q, has_inequalities, has_gate, own)
        for rows, size in ((xs, n), (Ps, n * n)):  # the padding may be half of the work
            for series in range(len(ends)):
                for i in range(ends[series] * size, rows.shape[1]):
                    rows[series, i] = np.nan

    signature = types.void(_ARGUMENTS, _INTEGERS, _MATRIX, _MATRIX, types.float64[::1])
    loop = built(run, signature)

    def call(given: Arguments) -> None:
        given = given._replace(
            lanes=np.empty((1 + n + n * n, lanes)), workspace=np.zeros((active_set.room(n), n))
        )
        xs, Ps = (array.reshape(len(array), -1) for array in (given.xs, given.Ps))
        loop(tuple(given), given.lengths, xs, Ps, np.empty(lanes * _room(n, m, q)))

    return call


def smoother_loop(n: int) -> Callable[..., None]:
    given = (types.Array(types.float64, d, "A", readonly=True, aligned=False) for d in (3, 2, 3))
    model = _STACK, _STACK, _MATRIX, _STARTS, _INTEGERS
    signature = types.void(*model, *given, _STACK, _OUT, types.float64[::1])
    return built(backward(n), signature, fastmath={"contract"})
