"""What earlier passes have shown of the functions: how they bend, and where their corners are."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.arrays import Array
from .problem import Rows

_KEPT = 4  # earlier tangents of each curved limit


class _Taken(NamedTuple):
    rows: Rows
    at: Array  # the state at which each row is tangent: (steps, rows, n)

    def misses(self, at: Array) -> Array:
        found: Array = (self.rows.C * at).sum(axis=2) - self.rows.b
        return found


def _slopes(rows: Rows) -> tuple[Array, Array]:
    """Those that vary, and the steps whose states they are on."""
    return (rows.C, rows.steps) if rows.D is None else (rows.D, rows.steps - 1)


def _taken(rows: Rows, X: Array) -> _Taken:
    G, steps = _slopes(rows)
    return _Taken(rows, np.broadcast_to(X[steps, None], G.shape))


def _bends(new: _Taken, old: _Taken, multipliers: Array, sigma: Array) -> Rows | None:
    """Rows that resist another move like the last, where the bend of a function opposed it."""
    G, steps = _slopes(new.rows)
    turn = G - _slopes(old.rows)[0]
    terms = turn * (new.at - old.at)
    rise = terms.sum(axis=2)
    real = (multipliers * rise > 0) & (np.abs(rise) > 0.1 * np.abs(terms).sum(axis=2))
    real &= np.abs(turn).dot(sigma) > 1e-8 * np.abs(G).dot(sigma)
    if not real.any():
        return None
    C = turn * np.sqrt(np.where(real, multipliers, 0.0) / np.where(real, rise, 1.0))[..., None]
    b = np.where(real, (C * new.at).sum(axis=2), np.nan)
    # They are no part of the real problem, in which they miss nothing.
    return Rows(steps, C, b, np.eye(b.shape[1])[None], curve=lambda _: 0 * b)


def _still_true(old: _Taken, new: _Taken, sigma: Array) -> Array:
    """Which earlier tangents of limits differ from the new ones, as a convex function's would."""
    size = np.abs(new.rows.C).dot(sigma)
    rounding = 1e-9 * size + 1e-14 * np.abs(new.rows.b)
    keep: Array = np.abs(new.rows.C - old.rows.C).dot(sigma) > 1e-3 * size
    for own, other in ((old, new), (new, old)):
        keep &= other.misses(own.at) <= own.misses(own.at) + rounding
    return keep


class Memory:
    def __init__(self, sigma: Array) -> None:
        self.sigma = sigma
        self.last: list[_Taken] = []
        self.multipliers: list[Array] = []  # on the rows of the last pass
        self.older: dict[int, list[_Taken]] = {}

    def recall(self, nonlinear: list[Rows], X: Array) -> list[Rows]:
        """More rows for the pass that has these tangents."""
        last, self.last, found = self.last, [_taken(rows, X) for rows in nonlinear], []
        for i, (old, new, multipliers) in enumerate(
            zip(last, self.last, self.multipliers, strict=False)
        ):
            if (bends := _bends(new, old, multipliers, self.sigma)) is not None:
                found.append(bends)
            if new.rows.limits:
                self.older[i] = self._pruned([old, *self.older.get(i, ())], new)
        return found + self.corners()

    def corners(self) -> list[Rows]:
        return [taken.rows for older in self.older.values() for taken in older]

    def _pruned(self, older: list[_Taken], new: _Taken) -> list[_Taken]:
        """For each row at each step, the latest few that still hold."""
        keep = np.array([_still_true(old, new, self.sigma) for old in older])
        order = np.argsort(~keep, axis=0, kind="stable")[: min(keep.sum(axis=0).max(), _KEPT)]
        b = np.take_along_axis(np.where(keep, [old.rows.b for old in older], np.nan), order, 0)
        C, at = (
            np.take_along_axis(np.array(each), order[..., None], 0)
            for each in zip(*((old.rows.C, old.at) for old in older), strict=True)
        )
        rows = new.rows._replace(curve=None)
        return [_Taken(rows._replace(C=C[i], b=b[i]), at[i]) for i in range(len(b))]
