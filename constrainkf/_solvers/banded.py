"""The KKT system of a whole run, by banded LU factorization with its unknowns in order of time.

Dynamics, measurements and constraints are all rows A x = b + v, where v has covariance N. With a
Lagrange multiplier y for each row, the most probable x solves

    Aᵀ y = 0,    A x − N y = b.

N is never inverted, so it may be singular.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs, dpbtrf, dpbtrs
from scipy.sparse import csr_matrix

from .._linalg.arrays import Array, ranks

# Hard rows that the model already implies make the system singular. So they are factored with
# this much variance, whose effect the next solve takes out again.
_REGULARIZATION = 1e-13
# A row with this much variance can be folded into Aᵀ N⁻¹ A without swamping the others.
_LOOSE = 1e-6
# Inequalities that are folded in the same way need this much, to keep their weights in range.
_FOLDED_REGULARIZATION = 1e-9
# The model's own rows get this fraction of their variance, which is no more than Q's rounding.
_MODEL_REGULARIZATION = 0.1 * _REGULARIZATION
# A step keeps two inequalities for each state in the band, as a box has, and so many more.
_SPARE_ROWS = 4


class Program(NamedTuple):
    """Rows on the states of all steps, scaled so that states and rows deviate by about one.

    The first rows are the dynamics, one for each unknown. The last are inequalities: A x ≤ b + v.
    """

    A: csr_matrix
    b: Array
    N: csr_matrix
    steps: Array  # the later of the one or two steps that each row is on
    n: int
    inequalities: int
    folds: bool = False  # the dynamics and all inequalities may be folded in, which costs digits

    def until(self, step: int) -> Program:
        """The run cut off after that step."""
        keep = self.steps <= step
        A, N = self.A[keep][:, : (step + 1) * self.n], self.N[keep][:, keep]
        inequalities = int(keep[len(keep) - self.inequalities :].sum())
        return Program(A, self.b[keep], N, self.steps[keep], self.n, inequalities)


class Band:
    """Factors that system, with more variance on each row, and solves it."""

    def __init__(self, program: Program) -> None:
        A, _, N, steps, n, inequalities, folds = program
        rows, unknowns = A.shape
        self.noise, number = N.diagonal(), np.arange(rows)
        alone = (np.diff(N.indptr) == (self.noise != 0)) & ((number >= unknowns) | folds)
        safe = alone & ((self.noise > _LOOSE) | (np.diff(A.indptr) < 2))
        # A step with very many inequalities would widen the band for all.
        general = alone & ~safe & (number >= rows - inequalities)
        crowded = general & (folds | (np.bincount(steps, general) > 2 * n + _SPARE_ROWS)[steps])
        self.regularization = np.where(crowded, _FOLDED_REGULARIZATION, _REGULARIZATION)
        self.regularization[:unknowns] = _MODEL_REGULARIZATION * self.noise[:unknowns]
        self.folded, self.kept = np.flatnonzero(safe | crowded), np.flatnonzero(~(safe | crowded))
        self.B = A[self.folded]
        self.Bt = self.B.T.tocsr()
        order = np.argsort(np.append(steps[self.kept], number[:unknowns] // n), kind="stable")
        positions = np.empty_like(order)
        positions[order] = np.arange(len(order))
        self.of_y, self.of_x = positions[:-unknowns], positions[-unknowns:]
        own, noise = A[self.kept].tocoo(), N[self.kept][:, self.kept].tocoo()
        i = np.append(self.of_y[own.row], self.of_y[noise.row])
        j = np.append(self.of_x[own.col], self.of_y[noise.col])
        # Each folded row adds its weight times the product of each pair of its entries.
        B, sizes = self.B, np.diff(self.B.indptr)
        self.owners, pair = ranks(sizes**2)
        first, second = np.divmod(pair, sizes[self.owners]) + B.indptr[self.owners]
        self.products = B.data[first] * B.data[second]
        first, second = self.of_x[B.indices[first]], self.of_x[B.indices[second]]
        self.width = int(np.abs(np.append(i - j, first - second)).max())
        self.sums, self.terms = np.unique(self._at(first, second), return_inverse=True)
        self.cells, self.values = (self._at(i, j), self._at(j, i)), np.append(own.data, -noise.data)
        self.storage = np.empty((len(order), 3 * self.width + 1))

    def _at(self, i: Array, j: Array) -> Array:
        """Where LAPACK keeps the entry (i, j)."""
        cells: Array = 3 * self.width * j + 2 * self.width + i
        return cells

    def factor(self, more: Array) -> None:
        flat, more = self.storage.ravel(), more + self.regularization
        flat.fill(0.0)
        for cells in self.cells:
            flat[cells] = self.values
        self.storage[self.of_y, 2 * self.width] -= more[self.kept]
        self.weights = 1 / (self.noise + more)[self.folded]
        flat[self.sums] = np.bincount(self.terms, self.products * self.weights[self.owners])
        w, failed = self.width, True
        if not len(self.kept):  # these are the normal equations alone, which Cholesky factors
            root, failed = dpbtrf(self.storage.T[2 * w :], lower=True)
            self._solve = partial(dpbtrs, root, lower=True)
        if failed:
            LU, pivots, _ = dgbtrf(self.storage.T, w, w, overwrite_ab=True)
            self._solve = partial(dgbtrs, LU, w, w, ipiv=pivots)

    def solve(self, dual: Array, residual: Array) -> tuple[Array, Array]:
        """x and y with Aᵀ y = dual and A x − (N + more) y = residual."""
        right, folded = np.empty(len(self.storage)), residual[self.folded]
        right[self.of_x] = dual + self.Bt @ (self.weights * folded)
        right[self.of_y] = residual[self.kept]
        found, _ = self._solve(b=right, overwrite_b=True)
        x, y = found[self.of_x], np.empty(len(residual))
        y[self.kept], y[self.folded] = found[self.of_y], self.weights * (self.B @ x - folded)
        return x, y
