"""The compiled engine's w-test, as in ``_gating/measurements.py``, on blocks."""

from __future__ import annotations

from math import inf, nan

from .._linalg.arrays import EPS
from .._linalg.roots import CERTAIN
from .blocks import Block
from .equations import EqualityBlocks, Expected, Filter

# A row with less than this fraction of its states' variances has too few digits to condition on.
_SLIGHT = 1e-8
# A row of no variance is met to this fraction of its terms.
_MET = 1e-12
# Two values of w² are too close to call within this fraction, and this many times their rounding.
_CLOSE, _ROUNDINGS = 1e-6, 1e3


def condition(kf: Filter, rows: EqualityBlocks, C: Block, y: Block, S: Block) -> None:
    """Make y and S those of a prediction that meets the hard rows, by eliminating each in turn."""
    A = rows.A
    gram, cross, residual = A @ kf.P @ A.T, A @ C, (rows.b - A @ kf.x).kept()
    scale, terms = (A * A) @ kf.P.diagonal(), abs(A) @ abs(kf.x)
    for j in kf.machine.each(A.rows):
        hard, pivot, r = ~rows.noise[j], gram[j].T[j].kept(), residual[j].kept()
        live = (hard & (pivot > scale[j] * _SLIGHT)).kept()
        met = (abs(pivot) <= scale[j] * (0.3 * CERTAIN)) & (abs(r) <= terms[j] * _MET)
        kf.doubt.set(kf.doubt | (hard & ~(live | met)))
        inverse = live.where(kf.machine.block(1) / pivot, 0).kept()
        own, others = cross[j].kept(), gram[j].kept()
        for gain, vector, pairs in (
            ((own.T * inverse).kept(), y, [(S, own)]),
            ((others.T * inverse).kept(), residual, [(cross, own), (gram, others)]),
        ):
            vector.set(vector - gain * r)
            for matrix, row in pairs:
                matrix.set(matrix - gain * row)


def _inverted(W: Block) -> Block:
    """In place, by Gauss and Jordan."""
    for j in W.machine.each(W.rows):
        inverse = (W.machine.block(1) / W[j].T[j]).kept()
        column, row = W.T[j].T.kept(), (W[j] * inverse).kept()
        W.set(W - column * row)
        W[j].set(row)
        W.T[j].set(column.T * inverse * -1)
        W[j].T[j].set(inverse)
    return W


def _greatest(column: Block) -> Block:
    found = column[0].kept()
    for i in column.machine.each(column.rows, 1):
        found.set((column[i] > found).where(column[i], found))
    return found


def improbable(
    kf: Filter, z: Block, expected: Expected, rows: EqualityBlocks, limit: Block
) -> Block:
    """Which entries to drop, for this ``limit`` on w². A close call raises ``doubt``."""
    machine, y, S = kf.machine, (z - expected.z).kept(), expected.S.kept()
    if rows.A.rows:
        condition(kf, rows, expected.C, y, S)
    pending = machine.block(1).kept()
    for _ in machine.each(machine.index(z.rows)):
        with machine.if_any(pending):
            there = (y >= y).kept()
            W = (S * there * there.T).kept()
            W.diagonal().set(W.diagonal() + ~there)
            precisions, u = _inverted(W).diagonal(), W @ there.where(y, 0)
            squares = (u * u / precisions).kept()
            worst = _greatest(squares)
            pending.set(worst > limit)
            lost = abs(expected.S.diagonal() * precisions * there).sum()
            close = (lost * (_ROUNDINGS * EPS) + _CLOSE).kept()
            tied = pending & ((squares >= worst - worst * close).sum() > 1)
            clear = (abs(worst - limit) > limit * close) & (squares.sum() < inf) & (close < 0.5)
            kf.doubt.set(kf.doubt | tied | ~clear)
            y.set((pending & (squares >= worst)).where(nan, y))
    return ((z >= z) & ~(y >= y)).kept()
