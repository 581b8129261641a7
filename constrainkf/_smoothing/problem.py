"""Dynamics, measurements and constraints in one form, and all of them as one scaled program."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._constraints.base import Constraint
from .._gaussian.inflation import along_surface
from .._gaussian.marginals import marginals
from .._linalg.arrays import Array
from .._linalg.roots import deviations
from .._linalg.stacks import all_roots, applied, transposed
from .._solvers.banded import Program

# In the covariances, a hard row keeps this fraction of its variance.
_HARD = 1e-14
# That trace is removed along each state's deviation plus this, which is far above the trace.
_LEAST_SCALE = 1e-4
# Unit rows with a singular value below this depend on each other.
_DEPENDENT = 1e-7


class Rows(NamedTuple):
    """C x[k] + D x[k − 1] = b + v for each k in ``steps``, where v has covariance N.

    The first axis of C, D and N is the step, or has length one. Rows whose b is NaN are absent.
    """

    steps: Array
    C: Array
    b: Array
    N: Array | None = None
    D: Array | None = None
    is_inequality: bool = False  # the rows are ≤ b
    owners: Sequence[Constraint] = ()  # of each row, unless they are the model's
    function: Callable[[Array], Array] | None = None  # the residuals that they are tangents of
    limits: tuple[Array, Array] | None = None  # if only these are known of C x + v − b

    def residuals(self, X: Array) -> Array:
        found: Array = applied(self.C, X[self.steps]) - self.b
        return found if self.D is None else found + applied(self.D, X[self.steps - 1])


def _entries(M: Array, rows: Array, columns: Array) -> tuple[Array, Array, Array]:
    """The values and indices of a matrix for each step, without those that are always zero."""
    i, j = np.nonzero(M.any(axis=0))
    rows, columns = rows[:, i], columns[:, j]
    there = (rows >= 0) & (columns >= 0)
    return np.broadcast_to(M[:, i, j], rows.shape)[there], rows[there], columns[there]


def _sparse(parts: list[tuple[Array, Array, Array]], shape: tuple[int, int]) -> sparse.csr_matrix:
    values, i, j = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_matrix((values, (i, j)), shape)


class Assembly:
    """The program of some rows, of which the first are the prior and the dynamics."""

    def __init__(self, every: Sequence[Rows], sigma: Array) -> None:
        self.every, self.sigma = sorted(every, key=lambda rows: rows.is_inequality), sigma
        self.there = [~np.isnan(rows.b) for rows in self.every]
        self.starts = np.cumsum([0, *map(np.count_nonzero, self.there)])
        n, total = len(sigma), self.starts[-1]
        A, N, steps = [], [], []
        for rows, there, start in zip(self.every, self.there, self.starts, strict=False):
            numbers = np.where(there, there.cumsum().reshape(there.shape) + (start - 1), -1)
            columns = n * rows.steps[:, None] + np.arange(n)
            A.append(_entries(rows.C * sigma, numbers, columns))
            if rows.D is not None:
                A.append(_entries(rows.D * sigma, numbers, columns - n))
            if rows.N is not None:
                N.append(_entries(rows.N, numbers, numbers))
            steps.append(np.broadcast_to(rows.steps[:, None], there.shape)[there])
        lengths = np.sqrt(sum(np.bincount(i, values**2, total) for values, i, _ in A))
        self.unit = unit = 1 / np.where(lengths > 0, lengths, 1.0)
        self.program = Program(
            _sparse([(v * unit[i], i, j) for v, i, j in A], (total, self.starts[2])),
            self.flat([rows.b for rows in self.every]),
            _sparse([(v * unit[i] * unit[j], i, j) for v, i, j in N], (total, total)),
            np.concatenate(steps),
            n,
            int(total - self.starts[sum(not rows.is_inequality for rows in every)]),
        )

    def of_constraints(self) -> Array:
        """Which of the program's rows are constraints."""
        return np.repeat([bool(rows.owners) for rows in self.every], np.diff(self.starts))

    def flat(self, values: Sequence[Array]) -> Array:
        """A value for each of the rows, in the program's order and units."""
        found: Array = np.concatenate([v[t] for v, t in zip(values, self.there, strict=True)])
        return found * self.unit

    def multipliers_of(self, rows: Rows, y: Array) -> Array:
        """The program's multipliers on some of its rows, in their own shape and units."""
        i = [rows is own for own in self.every].index(True)
        found = np.zeros(rows.b.shape)
        found[self.there[i]] = (y * self.unit)[self.starts[i] : self.starts[i + 1]]
        return found

    def owners(self, chosen: Array) -> set[Constraint]:
        """The constraints behind some of the program's rows."""
        found = set()
        for rows, there, start in zip(self.every, self.there, self.starts, strict=False):
            own = there.nonzero()[1][chosen[start : start + np.count_nonzero(there)]]
            found |= {rows.owners[i] for i in set(own.tolist()) if rows.owners}
        return found


def _whitened(rows: Rows, sigma: Array) -> Array:
    """Rows that say as much about the scaled states, with independent noise of variance one."""
    C, there = rows.C * sigma, ~np.isnan(rows.b)
    eye = np.eye(C.shape[1])
    N = 0 * eye[None] if rows.N is None else rows.N
    whole = (C * C).sum(axis=2) + np.einsum("kii->ki", N)
    N = N + eye * np.where(whole > 0, _HARD * whole, 1.0)[:, None]
    if not there.all():
        C, N = C * there[..., None], np.where(there[:, None] & there[..., None], N, eye)
    if not (N * (1 - eye)).any():
        return C / np.sqrt(np.einsum("kii->ki", N))[..., None]  # type: ignore[no-any-return]
    root = np.linalg.cholesky(N * (1 + len(eye) * _HARD * eye))
    return np.linalg.solve(root, np.broadcast_to(C, (max(len(C), len(N)), *C.shape[1:])))


def _with_ties(F: Array, G: Array, C: Array, tied: Array) -> tuple[Array, Array, Array]:
    """The model with the tied states' earlier values as more states, so that a tie is a row."""
    states = np.flatnonzero(tied.any(axis=0))
    if not len(states):
        return F, G, C
    n, more = F.shape[1], (0, len(states))
    F, G, C = (np.pad(M, ((0, 0), more, more)) for M in (F, G, C))
    picked = np.eye(n)[states]
    F[:, n:, :n] = picked
    change = np.hstack((picked, -np.eye(len(states))))
    C[:, -len(states) :] = tied[:, states, None] * change / np.sqrt(_HARD)
    return F, G, C


def _stacked(placed: list[tuple[Array, Array]], steps: int, n: int) -> Array:
    """For pairs of steps and their rows: all the rows of each step, padded with zeros."""
    used, slots = np.zeros(steps, int), []
    for at, C in placed:
        slots.append(used[at, None] + np.arange(C.shape[1]))
        used[at] += C.shape[1]
    found = np.zeros((steps, max(used.max(), 1), n))
    for (at, C), own in zip(placed, slots, strict=True):
        found[at[:, None], own] = C
    return found


def _is_hard(rows: Rows) -> Array | bool:
    return rows.N is None or (np.einsum("kii->ki", rows.N) == 0)[..., None]


def covariances(every: Sequence[Rows], tied: Array, sigma: Array) -> Array:
    """Of each step but the prior, given the equalities.

    ``tied`` marks, for each step, the states whose change since the step before is fixed.
    """
    prior, dynamics, *others = every
    assert not (prior.N is None or dynamics.N is None or dynamics.D is None)
    n, steps = len(sigma), len(dynamics.steps)
    equalities = [rows for rows in others if not rows.is_inequality and rows.D is None]
    C = _stacked([(rows.steps, _whitened(rows, sigma)) for rows in equalities], steps + 1, n)
    F, G = np.zeros((2, steps + 1, n, n))
    F[1:], G[:1], G[1:] = -dynamics.D * sigma, all_roots(prior.N), all_roots(dynamics.N)
    P = marginals(*_with_ties(F / sigma[:, None], G / sigma[:, None], C, tied))[1:, :n, :n]
    if any(rows.function and rows.owners for rows in equalities):
        hard = [(rows.steps, rows.C * sigma * _is_hard(rows)) for rows in equalities if rows.owners]
        L = (deviations(P)[:, None] + _LEAST_SCALE) * np.eye(n)
        P = along_surface(P, _stacked(hard, steps + 1, n)[1:], L, _DEPENDENT)
    return 0.5 * (P + transposed(P)) * np.outer(sigma, sigma)  # type: ignore[no-any-return]
