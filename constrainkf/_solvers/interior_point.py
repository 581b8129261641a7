"""Mehrotra's interior-point method, for the rows and limits of a whole run."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._linalg.arrays import EPS, Array
from .banded import Band, Program
from .status import SOLVED, Solution, Status

ITERATIONS = 150
_ACCURACY = 1e-8  # in deviations
_PATIENCE = 8
_DRIFT = 1e3  # times a row's own rounding


def _reach(s: Array, ds: Array, y: Array, dy: Array) -> float:
    """The share of a step at which a slack or a force would reach zero."""
    return 1 / max(float((-ds / s).max()), float((-dy / y).max()), 1e-9)


class _Path:
    """The states x, the forces y on the rows, and the slacks s of the limits."""

    def __init__(self, program: Program, x: Array, tick: Callable[[], object]) -> None:
        self.A, self.b, self.N = program[:3]
        self.At, self.sizes, self.spread = self.A.T.tocsr(), abs(self.A), abs(self.N)
        self.limits, self.band = slice(len(self.b) - program.limits, None), Band(program)
        self.short = 0
        self.x, self.y, self.s, self.tick = x.copy(), np.zeros(len(self.b)), np.zeros(0), tick

    def _factor(self, loosened: Array | float) -> None:
        more = np.zeros(len(self.b))
        more[self.limits] = loosened
        self.band.factor(more)
        self.tick()

    def _newton(self, miss: Array) -> tuple[Array, Array]:
        """A step for the rows alone. It has no part in the limits, which were factored as idle."""
        dx, dy = self.band.solve(-(self.At @ self.y), miss)
        dy[self.limits] = 0.0
        self.x += dx
        self.y += dy
        return dx, dy

    def _mehrotra(self, miss: Array) -> tuple[Array, Array]:
        s, y, limits = self.s, self.y[self.limits], self.limits
        pull, base = -(self.At @ self.y), miss[limits] + s
        self._factor(s / y)

        def direction(product: Array | float) -> tuple[Array, Array, Array]:
            """Towards s y = product."""
            miss[limits] = base - product / y
            dx, dy = self.band.solve(pull, miss)
            return dx, dy, (product - s * (y + dy[limits])) / y

        _, dy, ds = direction(0.0)
        dy, mean = dy[limits], s.dot(y) / len(s)
        share = min(_reach(s, ds, y, dy), 1.0)
        left = (s + share * ds).dot(y + share * dy) / (len(s) * mean)
        dx, dy, ds = direction(max(left**3 * mean, 1e-30) - ds * dy * min(1.0, 10 * share))
        share = min((1 - min(max(mean, 1e-4), 0.01)) * _reach(s, ds, y, dy[limits]), 1.0)
        self.x += share * dx
        self.y += share * dy
        self.s = s + share * ds
        # Short steps mean that forces and slacks began too small, and would grow only slowly.
        self.short = (self.short + 1) * (share < 0.1)
        if self.short > 1:
            self.y[limits] *= 30
            self.s += share * np.abs(dx).max()
            self.short = 0
        return dx, dy

    def _miss(self) -> tuple[Array, float]:
        """What each row lacks, and the worst of that as a multiple of its rounding."""
        miss = self.b + self.N @ self.y - self.A @ self.x
        miss[self.limits] = miss[self.limits] - self.s if len(self.s) else 0.0
        allowed = 1e-13 * (self.sizes @ np.abs(self.x) + np.abs(self.b) + 1)
        allowed += np.minimum(16 * EPS * (self.spread @ np.abs(self.y)), 10 * _ACCURACY)
        return miss, float((np.abs(miss) / allowed).max())

    def follow(self, step: Callable[[Array], tuple[Array, Array]]) -> Solution:
        miss, _ = self._miss()
        last = np.inf
        stuck: list[float] = []
        for _ in range(ITERATIONS):
            worst = np.abs(miss).max()
            dx, dy = step(miss)
            miss, off = self._miss()
            move = np.abs(dx).max()
            if not np.isfinite(move + off):
                break
            undecided = np.minimum(self.s, self.y[self.limits]).max() if len(self.s) else 0.0
            floor = 100 * EPS * np.abs(self.x).max()
            # Steps that have stopped shrinking are the rounding of an ill-conditioned run.
            ended = move < _ACCURACY + floor or 0.5 * last < move < 1e3 * (_ACCURACY + floor)
            # Over a long run, the rounding of F can add up against a law that it should conserve.
            stalled = np.abs(miss).max() > 0.9 * worst
            if ended and off <= (_DRIFT if stalled else 1) and undecided < _ACCURACY + floor:
                return Solution(SOLVED, self.x, self.y)
            # Where only the give of hard rows can take up a miss, nothing meets them.
            given = np.abs(self.band.give * dy).max() > 0.1 * worst
            stuck, last = [*stuck, worst] if given and off > _DRIFT else [], move
            if len(stuck) > _PATIENCE and worst > 0.7 * stuck[-_PATIENCE]:
                return Solution(Status.INFEASIBLE, self.x, dy)
        return Solution(Status.EXHAUSTED, self.x, self.y)

    def solve(self) -> Solution:
        self._factor(1e100)
        found = self.follow(self._newton)
        room = (self.b - self.A @ self.x)[self.limits]
        rounding = 1e-13 * (self.sizes @ np.abs(self.x) + 1)[self.limits]
        if found.status is not SOLVED or (room >= -rounding).all():
            return found
        push = max(1.0, float(np.sqrt(np.mean(room[room < 0] ** 2))))
        self.s = np.maximum(np.abs(room), push)
        self.y[self.limits] = push * push / self.s
        return self.follow(self._mehrotra)


def minimize(program: Program, x: Array, tick: Callable[[], object] = int) -> Solution:
    """The most probable states, from a guess. ``tick`` is called after each factorization."""
    with np.errstate(all="ignore"):
        return _Path(program, x, tick).solve()
