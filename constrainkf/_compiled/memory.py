"""The compiled loop's arguments, and how its code reads and writes them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext

from .blocks import Block, Index, Machine

MATRIX = types.Array(types.float64, 2, "C")
STACK = types.Array(types.float64, 3, "C")  # of matrices
INTEGERS, STARTS = (types.Array(types.intp, axes, "C") for axes in (1, 2))
OUT = types.Array(types.float64, 4, "C")
# Every layout is accepted as it is, so that inputs are neither copied nor compiled for again.
_IN = types.Array(types.float64, 4, "A", readonly=True, aligned=False)
VARYING = "F", "Q", "H", "R", "systems"  # from series to series, perhaps


class Arguments(NamedTuple):
    """What the loop takes. A vector is a column, and a number a 1 by 1 matrix.

    It runs the steps from ``start`` to ``stop``, moves ``x`` and ``P`` on, and adds to each
    series' log-likelihood in ``scores``. A field holds a Numba type by default, an array in a call,
    and an LLVM value while the code is emitted.
    """

    F: Any = STACK
    B: Any = MATRIX
    Q: Any = STACK
    H: Any = STACK
    R: Any = STACK
    places: Any = INTEGERS  # of each step among the F, the Q, the H, the R and the systems
    starts: Any = STARTS  # by series, where its own steps begin in each of those five parts
    lengths: Any = INTEGERS
    order: Any = INTEGERS  # the series to run, the longest first so that lanes end together
    fading: Any = MATRIX
    limit: Any = MATRIX  # of w², if there is a gate
    A: Any = STACK  # the next twelve have an entry for each system. Six are EqualityBlocks' fields
    b: Any = STACK
    noise: Any = STACK
    gains: Any = STACK
    constant: Any = STACK
    fixed: Any = STACK
    inequalities: Any = STACK  # from here, the arguments in ``inequalities.py``
    metric: Any = STACK
    confining: Any = STACK  # the same two for the prediction, which is free of the equalities
    free_metric: Any = STACK
    changes: Any = STACK  # the rows of the bounds on change
    windows: Any = MATRIX
    sources: Any = MATRIX
    ranges: Any = STACK  # of the sensors, for each system, and the arguments in ``censoring.py``
    censoring: Any = MATRIX
    W: Any = MATRIX
    limits: Any = MATRIX
    lanes: Any = MATRIX
    workspace: Any = MATRIX
    sites: Any = MATRIX
    zs: Any = _IN  # these are (series, steps, rows, columns)
    us: Any = _IN
    xs: Any = OUT
    Ps: Any = OUT
    gated: Any = OUT  # which starts as zeros
    expected: Any = OUT
    Ss: Any = OUT
    x: Any = OUT  # and these have one step
    P: Any = OUT
    scores: Any = OUT
    doubted: Any = OUT  # the first step in doubt, which starts as infinity
    kept: Any = OUT  # by truncation, which starts as zeros
    start: Any = types.intp
    stop: Any = types.intp
    controls: Any = types.intp
    rows_once: Any = types.intp  # so many rows, the soft ones first, skip the update if ``early``
    keep_P: Any = types.boolean
    innovations: Any = types.boolean  # whether to fill ``expected`` and ``Ss``
    feedback: Any = types.boolean
    early: Any = types.boolean  # the constraints also apply to the prediction
    confines: Any = types.boolean  # or only the inequalities do, by projection
    blends: Any = types.boolean  # truncation is the adaptive method's


class Memory:
    """The arguments as blocks, for the lanes that start at series ``first``."""

    def __init__(
        self, context: BaseContext, machine: Machine, given: Arguments, first: ir.Value, own: int
    ) -> None:
        self.context, self.machine, self.given, self._own = context, machine, given, own
        b = machine.builder
        count = self.length("order")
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

    def length(self, name: str, axis: int = 0) -> ir.Value:
        return self.machine.builder.extract_value(self._array(name).shape, axis)

    def call(self, function: Callable[..., None], names: str) -> None:
        """Call a function in ordinary Numba, with the arguments so named."""
        kinds, values = (
            [getattr(a, name) for name in names.split()] for a in (Arguments(), self.given)
        )
        self.context.compile_internal(self.machine.builder, function, types.void(*kinds), values)

    def in_lanes(self, start: int, rows: int, columns: int, name: str = "lanes") -> Block:
        return self.machine.stored(self._array(name).data, start, rows, columns)

    def _read_only(self, starts: list[ir.Value], rows: int, columns: int, width: Index) -> Block:
        """A matrix that begins at one address for all the lanes, or at one for each."""
        machine, b = self.machine, self.machine.builder

        def read(i: Index, j: Index) -> ir.Value:
            return machine.gather([b.load(machine.address(at, i, j, width)) for at in starts])

        return Block(machine, rows, columns, read)

    def shared(self, name: str, rows: int, columns: int) -> Block:
        width = self.given.controls if name == "B" else columns
        return self._read_only([self._array(name).data], rows, columns, width)

    def places(self, name: str, step: Index) -> list[ir.Value]:
        """Each lane's entry for a step, or a shared one. A finished series keeps its last."""
        which, machine, b = VARYING.index(name), self.machine, self.machine.builder
        if not self._own >> which & 1:
            return [
                self.number("places", b.add(self.number("starts", self.series[0], which), step))
            ]
        found = []
        for series in self.series:
            last = b.sub(self.number("lengths", series), machine.index(1))
            at = b.add(self.number("starts", series, which), machine.least(step, last))
            is_empty = b.icmp_signed("<", last, last.type(0))
            place = self.number("places", b.select(is_empty, last.type(0), at))
            found.append(b.select(is_empty, last.type(0), place))
        return found

    def entries(self, name: str, places: list[ir.Value], rows: int, columns: int) -> Block:
        """From a stack, at one place for all the lanes or one for each."""
        starts = [self._pointer(name, place, 0, 0) for place in places]
        return self._read_only(starts, rows, columns, columns)

    def matrix(self, name: str, rows: int, columns: int, step: Index) -> Block:
        """F, Q, H or R at a step."""
        places = self.places(name, step)
        found = self.entries(name, places, rows, columns)
        return found.kept() if len(places) > 1 else found

    def given_at(self, name: str, step: Index, rows: int) -> Block:
        def read(i: Index, j: Index) -> ir.Value:
            pointers = (self._pointer(name, series, step, i, 0) for series in self.series)
            return self.machine.gather([self.machine.builder.load(p, align=1) for p in pointers])

        return Block(self.machine, rows, 1, read)

    def own(self, name: str, step: Index, rows: int, columns: int) -> Block:
        """Each series' own matrix at a step, which may be written to."""
        machine, b = self.machine, self.machine.builder
        starts = [self._pointer(name, series, step, 0, 0) for series in self.series]

        def write(i: Index, j: Index, value: ir.Value) -> None:
            for lane, at in enumerate(starts):
                entry = b.extract_element(value, cgutils.int32_t(lane))
                b.store(entry, machine.address(at, i, j, columns))

        read = self._read_only(starts, rows, columns, columns).entry
        return Block(machine, rows, columns, read, write)
