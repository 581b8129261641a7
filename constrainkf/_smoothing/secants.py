"""What earlier Gauss–Newton iterations have shown of the functions.

Curvature comes from a rank-one secant update for each row. Corners of inequalities are kept as
earlier tangents, as in a cutting-plane method.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.arrays import Array
from .problem import Rows

_KEPT = 4  # earlier tangents of each nonlinear inequality, enough for a corner in three dimensions
# A secant is skipped if its terms cancel to less than this fraction, as SR1's safeguard does,
_CANCELLED = 0.1
# or if the Jacobian changed by less than this fraction, which finite differences cannot resolve.
_UNCHANGED = 1e-8
# An earlier tangent marks a corner only if it differs from the new one by this fraction.
_CORNER = 1e-3
# The rounding of a residual, as fractions of a deviation's effect and of the right-hand side.
_ROUNDING = 1e-9, 1e-14


class _Taken(NamedTuple):
    rows: Rows
    at: Array  # the state at which each row is tangent: (steps, rows, n)

    def residuals(self, at: Array) -> Array:
        found: Array = (self.rows.C * at).sum(axis=2) - self.rows.b
        return found


def _jacobians(rows: Rows) -> tuple[Array, Array]:
    """Those that vary, and the steps whose states they are on."""
    return (rows.C, rows.steps) if rows.D is None else (rows.D, rows.steps - 1)


def _taken(rows: Rows, X: Array) -> _Taken:
    G, steps = _jacobians(rows)
    return _Taken(rows, np.broadcast_to(X[steps, None], G.shape))


def _secant_rows(new: _Taken, old: _Taken, multipliers: Array, sigma: Array) -> Rows | None:
    """Rows that resist another move like the last, where a function's curvature opposed it."""
    G, steps = _jacobians(new.rows)
    change = G - _jacobians(old.rows)[0]
    terms = change * (new.at - old.at)
    curvature = terms.sum(axis=2)
    real = (multipliers * curvature > 0) & (
        np.abs(curvature) > _CANCELLED * np.abs(terms).sum(axis=2)
    )
    real &= np.abs(change).dot(sigma) > _UNCHANGED * np.abs(G).dot(sigma)
    if not real.any():
        return None
    C = (
        change
        * np.sqrt(np.where(real, multipliers, 0.0) / np.where(real, curvature, 1.0))[..., None]
    )
    b = np.where(real, (C * new.at).sum(axis=2), np.nan)
    # They are no part of the real problem, in which their residual is zero.
    return Rows(steps, C, b, np.eye(b.shape[1])[None], function=lambda _: 0 * b)


def _still_true(old: _Taken, new: _Taken, sigma: Array) -> Array:
    """Which earlier tangents of inequalities differ from the new, as a convex function's would."""
    size = np.abs(new.rows.C).dot(sigma)
    rounding = _ROUNDING[0] * size + _ROUNDING[1] * np.abs(new.rows.b)
    keep: Array = np.abs(new.rows.C - old.rows.C).dot(sigma) > _CORNER * size
    for own, other in ((old, new), (new, old)):
        keep &= other.residuals(own.at) <= own.residuals(own.at) + rounding
    return keep


class Secants:
    def __init__(self, sigma: Array) -> None:
        self.sigma = sigma
        self.last: list[_Taken] = []
        self.multipliers: list[Array] = []  # on the rows of the last iteration
        self.older: dict[int, list[_Taken]] = {}

    def recall(self, nonlinear: list[Rows], X: Array) -> list[Rows]:
        """More rows for the iteration that has these tangents."""
        last, self.last, found = self.last, [_taken(rows, X) for rows in nonlinear], []
        for i, (old, new, multipliers) in enumerate(
            zip(last, self.last, self.multipliers, strict=False)
        ):
            if (secant := _secant_rows(new, old, multipliers, self.sigma)) is not None:
                found.append(secant)
            if new.rows.is_inequality:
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
        rows = new.rows._replace(function=None)
        return [_Taken(rows._replace(C=C[i], b=b[i]), at[i]) for i in range(len(b))]
