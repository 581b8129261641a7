"""Gauss and Newton's method for a run with curves, or a nonlinear model.

Each pass solves the program of the tangents, and goes as far towards its answer as lowers the
augmented Lagrangian. Secants, and Anderson's mixing of the last passes, stand in for second
derivatives.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._errors import ConstraintError
from .._linalg.arrays import EPS, EXACT, Array
from .._solvers.interior_point import minimize
from .._solvers.line_search import HALVINGS
from .._solvers.status import SOLVED, Solution
from .._solvers.surface import UndefinedError
from . import failure as faults
from .constraints import RunConstraints
from .problem import Assembly, Rows
from .secants import Memory

PASSES = 200
# The move, in deviations, that ends the search once it has failed to halve for so many passes.
_ENOUGH = {0: 1e-7, 3: 1e-3, 12: 3e-2}
# It also ends once a pass gains over half as much as the last, and less than a move of every state
# by so many deviations would lose. In a long run, some flat optimum is always still moving.
_SLOW, _NEGLIGIBLE = 0.5, 2e-3
_REMEMBERED = 8
_SETTLINGS = 10
_LEAST_GIVE = 1e-10


class _Tangents:
    """The rows as linearized at x, which is flat and scaled as the program's states are."""

    def __init__(self, every: list[Rows], rules: RunConstraints, sigma: Array, x: Array) -> None:
        self.assembly, self.rules, self.sigma, self.x = Assembly(every, sigma), rules, sigma, x
        self.program = program = self.assembly.program
        self.limits = slice(len(program.b) - program.inequalities, None)
        self.miss = program.A @ x - program.b

    def misses(self, x: Array) -> Array:
        """Of the real functions, which are continued along their tangents past the bounds."""
        X = x.reshape(-1, len(self.sigma)) * self.sigma
        inside = self.rules.clip(X)
        found = [rows.misses(X) for rows in self.assembly.every]
        try:
            for rows, miss in zip(self.assembly.every, found, strict=True):
                if rows.curve is not None:
                    miss += rows.curve(inside) - rows.misses(inside)
        except UndefinedError:
            return np.full(len(self.miss), np.nan)
        return self.assembly.flat(found)

    def violations(self) -> Array:
        """Of the hard rows, as shares of their sizes."""
        off: Array = np.abs(self.miss) * (self.program.N.diagonal() == 0) / self.sizes()
        off[self.limits] *= self.miss[self.limits] > 0
        return off

    def sizes(self) -> Array:
        """Of each row's terms, to which its rounding is proportional."""
        found: Array = abs(self.program.A) @ np.abs(self.x) + np.abs(self.program.b) + 1e-2
        return found


class _Merit:
    """The change of the augmented Lagrangian, which on the tangents is least at their answer."""

    def __init__(self, here: _Tangents, found: Solution, N: Any) -> None:
        ease = 0.1 / np.maximum(np.abs(found.multipliers), 1.0)
        self.here, self.shift, self.move = here, ease * found.multipliers, found.x - here.x
        self.weigh = splu((N + sparse.diags(ease)).tocsc()).solve
        self.now = self._shifted(here.miss)
        self.rounding = float(EPS * np.abs(self.weigh(self.now)).dot(here.sizes()))
        self.promised = self._of(here.program.A @ found.x - here.program.b)

    def _shifted(self, miss: Array) -> Array:
        r: Array = miss + self.shift
        r[self.here.limits] = np.maximum(r[self.here.limits], 0.0)
        return r

    def _of(self, miss: Array) -> float:
        then = self._shifted(miss)
        return float(0.5 * (then - self.now).dot(self.weigh(then + self.now)))

    def best(self, rival: Array | None) -> Array:
        """The move, or a share of it that keeps a tenth of its promise, unless the rival wins."""
        x, least = self.here.x, 0.0
        for share in 0.5 ** np.arange(HALVINGS):
            change = self._of(self.here.misses(x + share * self.move))
            if change <= 0.1 * share * self.promised + self.rounding:
                x, least = x + share * self.move, change
                break
        if rival is not None and self._of(self.here.misses(rival)) < least:
            return rival
        return x


def _mixed(xs: list[Array], moves: list[Array]) -> Array:
    """Where the moves of the last passes, taken as linear in x, say that they would vanish."""
    dx, dm = np.diff(xs, axis=0), np.diff(moves, axis=0)
    shares = np.linalg.lstsq(dm.T, moves[-1], rcond=1e-8)[0]
    found: Array = xs[-1] + moves[-1] - shares.dot(dx + dm)
    return found


class Passes:
    def __init__(
        self,
        linearized: Callable[[Array], list[Rows]],
        rules: RunConstraints,
        sigma: Array,
        tick: Callable[[], object],
    ) -> None:
        self.linearized, self.rules, self.sigma, self.tick = linearized, rules, sigma, tick
        self.memory = Memory(sigma)
        self.doubt: ConstraintError | None = None  # why the passes did not converge
        self.noises = np.zeros(0)  # that the last pass gave the dynamics

    def _states(self, x: Array) -> Array:
        X: Array = x.reshape(-1, len(self.sigma)) * self.sigma
        return X

    def _pass(self, x: Array, give: float) -> _Merit:
        """Tangents from far off can contradict each other, so the constraints' rows give."""
        X = self.rules.clip(self._states(x))
        every = self.linearized(X)
        nonlinear = [rows for rows in every if rows.curve]
        here = _Tangents(every + self.memory.recall(nonlinear, X), self.rules, self.sigma, x)
        N = here.program.N + sparse.diags(give * here.assembly.of_constraints())
        found = minimize(here.program._replace(N=N), x, self.tick)
        if found.status is not SOLVED:
            raise self._failure(here, found)
        self.memory.multipliers = [
            here.assembly.multipliers_of(rows, found.multipliers) for rows in nonlinear
        ]
        self.noises = (N @ found.multipliers)[: len(x)]
        return _Merit(here, found, N)

    def _failure(self, here: _Tangents, found: Solution) -> faults.Unsmoothed:
        off, X = here.violations(), self._states(here.x)
        broken = off >= min(off.max(), max(1e-3 * off.max(), self.rules.tolerance))
        return faults.Unsmoothed(faults.unmet(here.assembly, self.rules, X, broken, found), X)

    def descend(self, X: Array) -> Array:
        """A local optimum, which meets the constraints only nearly."""
        x, give, least, idle = (X / self.sigma).ravel(), 1e-2, np.inf, 0
        xs: list[Array] = []
        moves: list[Array] = []
        gains: list[float] = []
        for done in range(1, PASSES + 1):  # noqa: B007
            merit = self._pass(x, give)
            size = float(np.abs(merit.move).max())
            least, idle = (size, 0) if size < 0.5 * least else (least, idle + 1)
            enough = max(move for wait, move in _ENOUGH.items() if idle >= wait)
            gains = [*gains[-1:], -merit.promised]
            flat = _SLOW * gains[0] < gains[-1] < 0.5 * _NEGLIGIBLE**2 * len(x) and len(gains) > 1
            if give == _LEAST_GIVE and (size < enough or flat or -merit.promised < merit.rounding):
                return self._states(x + merit.move)
            if len(xs) > 1 and xs[-2] is x and give == _LEAST_GIVE:  # no step has helped
                if size < max(_ENOUGH.values()):
                    return self._states(x + merit.move)
                break
            xs, moves = [*xs[-_REMEMBERED:], x], [*moves[-_REMEMBERED:], merit.move]
            x = merit.best(_mixed(xs, moves) if len(xs) > 1 else None)
            give = _LEAST_GIVE if flat else max(0.3 * min(give, 1e-2 * size**2), _LEAST_GIVE)
        step = int(np.abs(merit.move).argmax()) // len(self.sigma)
        self.doubt = faults.unsettled(step, size, done)
        return self._states(x)

    def settle(self, X: Array) -> tuple[Array, list[Rows]]:
        """Newton's way from there to the constraints, and the rows at its end."""
        x, last, found = (X / self.sigma).ravel(), np.inf, None
        for _ in range(_SETTLINGS):
            every = self.linearized(self.rules.clip(self._states(x)))
            here = _Tangents(every + self.memory.corners(), self.rules, self.sigma, x)
            program, hard = here.program, here.program.N.diagonal() == 0
            worst = here.violations().max()
            if found and worst <= self.rules.tolerance and not EXACT < worst < 0.1 * last:
                if self.doubt:
                    raise faults.Unsmoothed(self.doubt, X)
                return self._states(x), every
            if found and found.status is not SOLVED:
                break
            # Each row keeps the noise that it has, so only what is broken moves x.
            b = np.where(hard, program.b, program.A @ x)
            b[: len(x)] = program.b[: len(x)] + self.noises
            found, last = minimize(program._replace(b=b), x), worst
            if found.status is SOLVED:
                x, self.noises = found.x, self.noises + (program.N @ found.multipliers)[: len(x)]
        assert found is not None
        raise self._failure(here, found)
