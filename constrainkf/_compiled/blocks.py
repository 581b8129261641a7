"""Small matrices whose entries are SIMD vectors, with one series in each lane.

Arithmetic on a ``Block`` emits LLVM code, in a Numba intrinsic, instead of computing. The same
loops written for Numba to vectorize took it over 20 s to compile, and ran slower.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from llvmlite import ir
from numba.core import cgutils

Index: TypeAlias = "int | ir.Value"  # known now, or at run time
Entry = Callable[[Index, Index], ir.Value]  # from a row and a column
Write = Callable[[Index, Index, ir.Value], object]
_UNROLLED = 4  # loops up to this long are written out
_ON_STACK = 64  # blocks of up to this many entries can end up in registers


class Machine:
    """The function being emitted. Larger blocks live in ``heap``, which has room for ``room``."""

    def __init__(self, builder: ir.IRBuilder, lanes: int, heap: ir.Value, room: int) -> None:
        self.builder, self.lanes, self._room = builder, lanes, room
        self.vector = ir.VectorType(ir.DoubleType(), lanes)
        self._heap, self._used = heap, 0

    def index(self, value: Index) -> ir.Value:
        return cgutils.intp_t(value) if isinstance(value, int) else value

    def address(self, start: ir.Value, i: Index, j: Index, width: Index) -> ir.Value:
        """Of the entry (i, j) of a matrix that is stored by rows."""
        b, index = self.builder, self.index
        return b.gep(start, [b.add(b.mul(index(i), index(width)), index(j))])

    def least(self, a: ir.Value, b: ir.Value) -> ir.Value:
        """Of two indices."""
        return self.builder.select(self.builder.icmp_signed("<", a, b), a, b)

    def each(self, stop: Index, start: Index = 0) -> Iterator[Index]:
        """Emit a loop. Its body must not be left early."""
        if isinstance(stop, int) and isinstance(start, int) and stop - start <= _UNROLLED:
            yield from range(start, stop)
        else:
            with cgutils.for_range(self.builder, self.index(stop), self.index(start)) as loop:
                yield loop.index

    @contextmanager
    def if_any(self, condition: Block) -> Iterator[None]:
        """Run the body for all lanes if the 1 by 1 ``condition`` holds in one."""
        b = self.builder
        bits = b.bitcast(condition.mask(0, 0), ir.IntType(self.lanes))
        with b.if_then(b.icmp_unsigned("!=", bits, bits.type(0))):
            yield

    def gather(self, scalars: list[ir.Value]) -> ir.Value:
        """A vector from one scalar for each lane, or one for all."""
        value = self.vector(ir.Undefined)
        for lane, scalar in enumerate(scalars):
            value = self.builder.insert_element(value, scalar, cgutils.int32_t(lane))
        if len(scalars) == self.lanes:
            return value
        return self.builder.shuffle_vector(
            value, value, ir.VectorType(cgutils.int32_t, self.lanes)(None)
        )

    def numbers(self, indices: list[ir.Value]) -> Block:
        """A 1 by 1 block from one index for each lane, or one for all."""
        value = self.gather([self.builder.sitofp(index, ir.DoubleType()) for index in indices])
        return Block(self, 1, 1, lambda i, j: value)

    def call(self, name: str, value: ir.Value) -> ir.Value:
        kind = ir.FunctionType(self.vector, [self.vector])
        name = f"llvm.{name}.v{self.lanes}f64"
        return self.builder.call(
            cgutils.get_or_insert_function(self.builder.module, kind, name), [value]
        )

    def block(self, value: Block | float) -> Block:
        if isinstance(value, Block):
            return value
        return Block(self, 1, 1, lambda i, j: self.vector([float(value)] * self.lanes))

    def variable(self, rows: int, columns: int) -> Block:
        size = rows * columns
        if size <= _ON_STACK:
            return self.stored(
                cgutils.alloca_once(self.builder, self.vector, max(size, 1)), 0, rows, columns
            )
        self._used += size
        assert self._used <= self._room
        return self.stored(self._heap, self._used - size, rows, columns)

    def stored(self, data: ir.Value, start: int, rows: int, columns: int) -> Block:
        """The block that begins so many vectors into some memory."""
        b = self.builder
        memory = b.gep(b.bitcast(data, self.vector.as_pointer()), [self.index(start)])

        return Block(
            self,
            rows,
            columns,
            lambda i, j: b.load(self.address(memory, i, j, columns), align=8),
            lambda i, j, value: b.store(value, self.address(memory, i, j, columns), align=8),
        )


def _arithmetic(name: str) -> Callable[[Block, Block | float], Block]:
    def operator(self: Block, other: Block | float) -> Block:
        emit = getattr(self.machine.builder, name)
        return self.combine(lambda a, b: emit(a, b, flags=("contract",)), other)

    return operator


def _comparison(sign: str) -> Callable[[Block, Block | float], Block]:
    def operator(self: Block, other: Block | float) -> Block:
        b, one, zero = self.machine.builder, *(self.machine.block(v).entry(0, 0) for v in (1, 0))
        return self.combine(lambda p, q: b.select(b.fcmp_ordered(sign, p, q), one, zero), other)

    return operator


def _read_only(i: Index, j: Index, value: ir.Value) -> None:
    raise TypeError("this block is the result of arithmetic, and has no memory to write to")


class Block:
    """A matrix. A side of length one broadcasts, and truth is 1.0 or 0.0.

    Elementwise operations are lazy: they read their operands when they are used. ``kept``
    computes them once, now.
    """

    def __init__(
        self, machine: Machine, rows: int, columns: int, read: Entry, write: Write = _read_only
    ) -> None:
        self.machine, self.rows, self.columns = machine, rows, columns
        self._read, self._write = read, write

    def entry(self, i: Index, j: Index) -> ir.Value:
        return self._read(0 if self.rows == 1 else i, 0 if self.columns == 1 else j)

    def mask(self, i: Index, j: Index) -> ir.Value:
        return self.machine.builder.fcmp_unordered(
            "!=", self.entry(i, j), self.machine.vector(None)
        )

    def combine(self, function: Callable[..., ir.Value], *others: Block | float) -> Block:
        blocks = [self, *map(self.machine.block, others)]
        rows, columns = max(b.rows for b in blocks), max(b.columns for b in blocks)
        return Block(
            self.machine, rows, columns, lambda i, j: function(*(b.entry(i, j) for b in blocks))
        )

    def set(self, value: Block | float) -> None:
        """Assign entry by entry, so ``value`` may read only that same entry of this block."""
        value = self.machine.block(value)
        for i in self.machine.each(self.rows):
            for j in self.machine.each(self.columns):
                self._write(i, j, value.entry(i, j))

    def kept(self) -> Block:
        copy = self.machine.variable(self.rows, self.columns)
        copy.set(self)
        return copy

    def _view(
        self, rows: int, columns: int, at: Callable[[Index, Index], tuple[Index, Index]]
    ) -> Block:
        return Block(
            self.machine,
            rows,
            columns,
            lambda i, j: self.entry(*at(i, j)),
            lambda i, j, value: self._write(*at(i, j), value),
        )

    @property
    def T(self) -> Block:
        return self._view(self.columns, self.rows, lambda i, j: (j, i))

    def __getitem__(self, row: Index) -> Block:
        return self._view(1, self.columns, lambda i, j: (row, j))

    def diagonal(self) -> Block:
        """As a column."""
        return self._view(self.rows, 1, lambda i, j: (i, i))

    def _reduce(self, length: int, term: Callable[[Index], ir.Value]) -> ir.Value:
        b, total = self.machine.builder, self.machine.variable(1, 1)
        total._write(0, 0, term(0))
        for k in self.machine.each(length, 1):
            total._write(0, 0, b.fadd(total.entry(0, 0), term(k), flags=("contract",)))
        return total.entry(0, 0)

    def __matmul__(self, other: Block) -> Block:
        def entry(i: Index, j: Index) -> ir.Value:
            return self._reduce(self.columns, lambda k: (self[i].T[k] * other[k].T[j]).entry(0, 0))

        return Block(self.machine, self.rows, other.columns, entry).kept()

    def sum(self) -> Block:
        """Of a column."""
        return Block(
            self.machine, 1, 1, lambda i, j: self._reduce(self.rows, lambda k: self.entry(k, 0))
        ).kept()

    def where(self, then: Block | float, otherwise: Block | float) -> Block:
        b, zero = self.machine.builder, self.machine.vector(None)
        return self.combine(
            lambda c, p, q: b.select(b.fcmp_ordered("!=", c, zero), p, q), then, otherwise
        )

    def apply(self, name: str) -> Block:
        """One of LLVM's functions, such as "log"."""
        return self.combine(lambda value: self.machine.call(name, value))

    def __abs__(self) -> Block:
        return self.apply("fabs")

    def __invert__(self) -> Block:
        return self.where(0, 1)

    __add__, __sub__ = _arithmetic("fadd"), _arithmetic("fsub")
    __mul__, __truediv__ = _arithmetic("fmul"), _arithmetic("fdiv")
    __lt__, __le__ = _comparison("<"), _comparison("<=")
    __gt__, __ge__ = _comparison(">"), _comparison(">=")
    __and__, __or__ = __mul__, __add__
