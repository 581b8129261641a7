"""Mehrotra's predictor–corrector interior-point method (SIAM J. Optimization 2, 1992).

It solves the quadratic program of a whole run, with one banded factorization in each iteration.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._linalg.arrays import EPS, TINY, Array
from .banded import Band, Program
from .status import SOLVED, Solution, Status

# It usually takes 10 to 30, whatever the length of the run.
ITERATIONS = 150
# The step and the complementarity at which it has converged, in deviations.
_ACCURACY = 1e-8
# A residual of this fraction of its row's terms is rounding.
_ROUNDING = 1e-13
# So is this fraction of the regularization's terms, up to a cap: diverging multipliers must not
# excuse an infeasible program.
_DUAL_ROUNDING, _DUAL_ROUNDING_CAP = 16 * EPS, 10 * _ACCURACY
# A step of this fraction of the largest state is rounding.
_STEP_ROUNDING = 100 * EPS
# Steps and residuals that have stopped shrinking may exceed their tolerances by this factor. An
# ill-conditioned run has such steps, and a long one adds up F's rounding against a conserved sum.
_STAGNANT_ALLOWANCE = 1e3
# A step has stopped shrinking above this fraction of the last, and a residual above the second.
_STAGNANT_STEP, _STAGNANT_RESIDUAL = 0.5, 0.9
# The program is infeasible if regularization takes up this fraction of the residual in each of so
# many iterations, and the residual keeps the last fraction of its size.
_ABSORBED, _PATIENCE, _PERSISTENT = 0.1, 8, 0.7
# A variance that makes an inequality drop out of the system.
_INACTIVE = 1e100
# The fraction of the way to the boundary that a step leaves: the duality measure, in this range.
_MARGIN = 1e-4, 0.01
# The duality measure is never aimed below this, so that s / y stays finite.
_LEAST_DUALITY = 1e-30
# Below this step length the corrector is damped. Two such steps in a row mean that multipliers and
# slacks began too small, and would grow only slowly, so the multipliers are raised by this factor.
_SHORT_STEP, _RESTART_FACTOR = 0.1, 30


def _step_to_boundary(s: Array, ds: Array, y: Array, dy: Array) -> float:
    """The step length at which a slack or a multiplier would reach zero."""
    return 1 / max(float((-ds / s).max()), float((-dy / y).max()), TINY)


class _Iterate:
    """The states x, the multipliers y of the rows, and the slacks s of the inequalities."""

    def __init__(self, program: Program, x: Array, tick: Callable[[], object]) -> None:
        self.A, self.b, self.N = program.A, program.b, program.N
        self.At, self.abs_A, self.abs_N = self.A.T.tocsr(), abs(self.A), abs(self.N)
        self.inequalities = slice(len(self.b) - program.inequalities, None)
        self.band, self.tick, self.short_steps = Band(program), tick, 0
        self.x, self.y, self.s = x.copy(), np.zeros(len(self.b)), np.zeros(0)

    def _factor(self, inequality_variances: Array | float) -> None:
        more = np.zeros(len(self.b))
        more[self.inequalities] = inequality_variances
        self.band.factor(more)
        self.tick()

    def _newton(self, residual: Array) -> tuple[Array, Array]:
        """A step for the equalities alone. The inequalities were factored as inactive."""
        dx, dy = self.band.solve(-(self.At @ self.y), residual)
        dy[self.inequalities] = 0.0
        self.x += dx
        self.y += dy
        return dx, dy

    def _mehrotra(self, residual: Array) -> tuple[Array, Array]:
        rows = self.inequalities
        s, y = self.s, self.y[rows]
        dual_residual, room = -(self.At @ self.y), residual[rows] + s
        self._factor(s / y)

        def direction(product: Array | float) -> tuple[Array, Array, Array]:
            """Towards s y = product."""
            residual[rows] = room - product / y
            dx, dy = self.band.solve(dual_residual, residual)
            return dx, dy, (product - s * (y + dy[rows])) / y

        # The predictor aims at s y = 0. How far it gets sets the centring of the corrector.
        _, dy, ds = direction(0.0)
        dy, mu = dy[rows], s.dot(y) / len(s)
        alpha = min(_step_to_boundary(s, ds, y, dy), 1.0)
        centring = ((s + alpha * ds).dot(y + alpha * dy) / (len(s) * mu)) ** 3
        correction = ds * dy * min(1.0, alpha / _SHORT_STEP)
        dx, dy, ds = direction(max(centring * mu, _LEAST_DUALITY) - correction)
        alpha = min((1 - np.clip(mu, *_MARGIN)) * _step_to_boundary(s, ds, y, dy[rows]), 1.0)
        self.x += alpha * dx
        self.y += alpha * dy
        self.s = s + alpha * ds

        self.short_steps = self.short_steps + 1 if alpha < _SHORT_STEP else 0
        if self.short_steps > 1:
            self.y[rows] *= _RESTART_FACTOR
            self.s += alpha * np.abs(dx).max()
            self.short_steps = 0
        return dx, dy

    def _residual(self) -> tuple[Array, float]:
        """Of each row, and the worst of them as a multiple of its rounding."""
        residual = self.b + self.N @ self.y - self.A @ self.x
        residual[self.inequalities] = residual[self.inequalities] - self.s if len(self.s) else 0.0
        allowed = _ROUNDING * (self.abs_A @ np.abs(self.x) + np.abs(self.b) + 1)
        allowed += np.minimum(_DUAL_ROUNDING * (self.abs_N @ np.abs(self.y)), _DUAL_ROUNDING_CAP)
        return residual, float((np.abs(residual) / allowed).max())

    def _is_stationary(self, step: float, last_step: float) -> bool:
        """Whether x has stopped moving, with each inequality either active or inactive."""
        tolerance = _ACCURACY + _STEP_ROUNDING * np.abs(self.x).max()
        if len(self.s) and np.minimum(self.s, self.y[self.inequalities]).max() >= tolerance:
            return False
        stagnant = step > _STAGNANT_STEP * last_step
        return bool(step < tolerance * (_STAGNANT_ALLOWANCE if stagnant else 1))

    def iterate(self, take_step: Callable[[Array], tuple[Array, Array]]) -> Solution:
        residual, _ = self._residual()
        last_step = np.inf
        absorbed: list[float] = []  # the latest residuals that only regularization took up
        for _ in range(ITERATIONS):
            before = np.abs(residual).max()
            dx, dy = take_step(residual)
            (residual, error), step = self._residual(), np.abs(dx).max()
            if not np.isfinite(step + error):
                return Solution(Status.STALLED, self.x, self.y)
            stagnant = np.abs(residual).max() > _STAGNANT_RESIDUAL * before
            feasible = error <= (_STAGNANT_ALLOWANCE if stagnant else 1)
            if feasible and self._is_stationary(step, last_step):
                return Solution(SOLVED, self.x, self.y)
            regularized = np.abs(self.band.regularization * dy).max() > _ABSORBED * before
            absorbed = [*absorbed, before] if regularized and error > _STAGNANT_ALLOWANCE else []
            if len(absorbed) > _PATIENCE and before > _PERSISTENT * absorbed[-_PATIENCE]:
                return Solution(Status.INFEASIBLE, self.x, dy)
            last_step = step
        return Solution(Status.EXHAUSTED, self.x, self.y)

    def solve(self) -> Solution:
        """Without the inequalities first, which may be the answer, and otherwise is the start."""
        self._factor(_INACTIVE)
        found = self.iterate(self._newton)
        room = (self.b - self.A @ self.x)[self.inequalities]
        rounding = _ROUNDING * (self.abs_A @ np.abs(self.x) + 1)[self.inequalities]
        if found.status is not SOLVED or (room >= -rounding).all():
            return found
        violation = max(1.0, float(np.sqrt(np.mean(room[room < 0] ** 2))))
        self.s = np.maximum(np.abs(room), violation)
        self.y[self.inequalities] = violation * violation / self.s
        return self.iterate(self._mehrotra)


def minimize(program: Program, x: Array, tick: Callable[[], object] = int) -> Solution:
    """The most probable states, from a guess. ``tick`` is called after each factorization."""
    with np.errstate(all="ignore"):
        return _Iterate(program, x, tick).solve()
