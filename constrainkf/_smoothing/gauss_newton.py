"""The Gauss–Newton method, for a run with nonlinear constraints or a nonlinear model.

Each iteration solves the linearized program, and backtracks along its answer by Armijo's rule on
the augmented Lagrangian. Secants and Anderson acceleration stand in for second derivatives.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._errors import ConstraintError
from .._linalg.arrays import EPS, EXACT, Array, count
from .._solvers.interior_point import minimize
from .._solvers.line_search import HALVINGS
from .._solvers.status import SOLVED, Solution
from .._solvers.surface import UndefinedError
from . import failure
from .constraints import RunConstraints
from .problem import Assembly, Rows
from .secants import Secants

ITERATIONS = 200
# The move, in deviations, that ends the search once it has failed to halve for so many iterations.
_ENOUGH = {0: 1e-7, 3: 1e-3, 12: 3e-2}
# It also ends once an iteration gains over half as much as the last, and less than a move of every
# state by so many deviations would lose. In a long run, some flat optimum is always still moving.
_SLOW, _NEGLIGIBLE = 0.5, 2e-3
# Tangents from far off can contradict each other, so the constraints' rows get a variance. It
# starts at the first of these, and falls by the factor, or with the move's square, to the second.
_FIRST_REGULARIZATION, _LEAST_REGULARIZATION, _FALL = 1e-2, 1e-10, 0.3
# Armijo's rule: a step must gain this fraction of the predicted decrease.
_ARMIJO = 0.1
# A step that gains less than this fraction of it has met a kink or a jump. The search then ends
# once so many iterations have lowered the cost by less than a tenth of a deviation's worth.
_BLOCKED, _PATIENCE, _LEAST_PROGRESS = 1e-2, 15, 0.01
# A row's penalty weight is at least this many times its multiplier.
_PENALTY = 10.0
# Anderson acceleration mixes so many earlier moves, less those that are dependent to this fraction.
_REMEMBERED, _DEPENDENT = 8, 1e-8
# Newton steps onto the constraints go on, so many at most, while the violation falls this much.
_RESTORATIONS, _QUADRATIC = 10, 0.1
# Those steps take a violation of up to so many deviations for a numerical error. To take it up,
# the dynamics get the second fraction of a variance as more noise, up to the third of their own.
_ERROR, _LEAST_NOISE, _FRACTION_OF_Q = 1e-4, 1e-8, 1e-4
# A row's terms count as at least this many deviations.
_LEAST_SIZE = 1e-2
# An error names the rows that have this fraction of the worst violation.
_BROKEN = 1e-3


class Stop(Enum):
    SMALL_MOVE = auto()
    FLAT = auto()  # the gains are negligible, and fall slowly
    ROUNDING = auto()  # the gain is lost in it
    NO_DESCENT = auto()
    ITERATION_LIMIT = auto()


class Descent(NamedTuple):
    """A local optimum, which meets the constraints only nearly."""

    X: Array
    noises: Array  # that the last iteration gave the dynamics
    error: ConstraintError | None  # if the search did not converge
    only_errors: bool = False  # what it misses them by is numerical, and no fault of the model


class Candidate(NamedTuple):
    """A trajectory, with minus twice the log of its density, and the rows linearized along it."""

    cost: float
    X: Array
    rows: list[Rows]


def _states(x: Array, sigma: Array) -> Array:
    """The trajectory, (steps, n), from the program's flat and scaled unknowns."""
    X: Array = x.reshape(-1, len(sigma)) * sigma
    return X


def _with_least_noise(dynamics: Rows, sigma: Array) -> Rows:
    """With noise that takes up the errors of rounding and of finite differences.

    Where the model all but keeps a constraint, they would make that look like a new, exact row.
    """
    assert dynamics.N is not None
    variances = np.einsum("kii->ki", dynamics.N)
    least = np.minimum(_LEAST_NOISE * sigma**2, _FRACTION_OF_Q * variances)
    return dynamics._replace(N=dynamics.N + least[..., None] * np.eye(len(sigma)))


class _Tangents:
    """The rows as linearized at x, which is flat and scaled as the program's states are."""

    def __init__(
        self, every: list[Rows], constraints: RunConstraints, sigma: Array, x: Array
    ) -> None:
        self.assembly, self.constraints = Assembly(every, sigma), constraints
        self.sigma, self.x = sigma, x
        self.program = program = self.assembly.program
        self.inequalities = slice(len(program.b) - program.inequalities, None)
        self.residual = program.A @ x - program.b

    def residuals(self, x: Array) -> Array:
        """Of the real functions, which are continued along their tangents past the bounds."""
        X = _states(x, self.sigma)
        inside = self.constraints.clip(X)
        found = [rows.residuals(X) for rows in self.assembly.every]
        try:
            for rows, residual in zip(self.assembly.every, found, strict=True):
                if rows.function is not None:
                    residual += rows.function(inside) - rows.residuals(inside)
        except UndefinedError:
            return np.full(len(self.residual), np.nan)
        return self.assembly.flat(found)

    def weighted(self, residual: Array) -> Array:
        """N⁻¹ times a residual of the rows, in which an inequality that holds counts as zero."""
        residual = residual.copy()
        residual[self.inequalities] = np.maximum(residual[self.inequalities], 0.0)
        N = self.program.N + _LEAST_REGULARIZATION * sparse.identity(len(residual))
        return splu(N.tocsc()).solve(residual)  # type: ignore[no-any-return]

    def cost(self, x: Array) -> float:
        """Minus twice the log of the density where it is tangent. A broken hard row costs much."""
        residual = self.program.A @ x - self.program.b
        return float(self.weighted(residual).dot(residual))

    def noises(self) -> Array:
        """The part of each row's residual that its noise can explain."""
        return self.program.N @ self.weighted(self.residual)  # type: ignore[no-any-return]

    def violations(self) -> Array:
        """Of the hard rows, as fractions of their sizes."""
        violations: Array = np.abs(self.residual) * (self.program.N.diagonal() == 0) / self.sizes()
        violations[self.inequalities] *= self.residual[self.inequalities] > 0
        return violations

    def sizes(self) -> Array:
        """Of each row's terms, to which its rounding is proportional."""
        found: Array = abs(self.program.A) @ np.abs(self.x) + np.abs(self.program.b) + _LEAST_SIZE
        return found


class _Merit:
    """The change of the augmented Lagrangian, which on the tangents is least at their answer."""

    def __init__(self, here: _Tangents, found: Solution, N: sparse.csr_matrix) -> None:
        slack = 1 / _PENALTY / np.maximum(np.abs(found.multipliers), 1.0)  # 1 / penalty weight
        self.here, self.shift, self.move = here, slack * found.multipliers, found.x - here.x
        self.weigh = splu((N + sparse.diags(slack)).tocsc()).solve
        self.now = self._shifted(here.residual)
        self.rounding = float(EPS * np.abs(self.weigh(self.now)).dot(here.sizes()))
        self.predicted = self._of(here.program.A @ found.x - here.program.b)

    def _shifted(self, residual: Array) -> Array:
        r: Array = residual + self.shift
        r[self.here.inequalities] = np.maximum(r[self.here.inequalities], 0.0)
        return r

    def _of(self, residual: Array) -> float:
        then = self._shifted(residual)
        return float(0.5 * (then - self.now).dot(self.weigh(then + self.now)))

    def best(self, accelerated: Array | None) -> tuple[Array, float]:
        """The end of a backtracking line search, or the accelerated point if that is better.

        With it comes what it gains.
        """
        x, least = self.here.x, 0.0
        for step_length in 0.5 ** np.arange(HALVINGS):
            change = self._of(self.here.residuals(x + step_length * self.move))
            if change <= _ARMIJO * step_length * self.predicted + self.rounding:
                x, least = x + step_length * self.move, change
                break
        if (
            accelerated is not None
            and (change := self._of(self.here.residuals(accelerated))) < least
        ):
            return accelerated, -change
        return x, -least


def _anderson(xs: list[Array], moves: list[Array]) -> Array:
    """Where the moves of the last iterations, taken as linear in x, say that they would vanish."""
    dx, dm = np.diff(xs, axis=0), np.diff(moves, axis=0)
    weights = np.linalg.lstsq(dm.T, moves[-1], rcond=_DEPENDENT)[0]
    found: Array = xs[-1] + moves[-1] - weights.dot(dx + dm)
    return found


def _reason_to_stop(
    merit: _Merit, size: float, waited: int, flat: bool, stuck: bool
) -> Stop | None:
    """``size`` is the largest move, which has not halved for ``waited`` iterations."""
    if size < max(move for wait, move in _ENOUGH.items() if waited >= wait or stuck):
        return Stop.SMALL_MOVE
    if flat:
        return Stop.FLAT
    if -merit.predicted < merit.rounding:
        return Stop.ROUNDING
    return Stop.NO_DESCENT if stuck else None


class GaussNewton:
    def __init__(
        self,
        linearized: Callable[[Array], list[Rows]],
        constraints: RunConstraints,
        sigma: Array,
        tick: Callable[[], object],
        is_free: bool = False,
    ) -> None:
        """If it ``is_free``, no tangent can contradict the constraints, which hold throughout."""
        self.regularizations = (
            (0.0, 0.0) if is_free else (_FIRST_REGULARIZATION, _LEAST_REGULARIZATION)
        )
        self.linearized, self.constraints = linearized, constraints
        self.sigma, self.tick = sigma, tick
        self.memory = Secants(sigma)
        self.is_smooth = True  # no iteration has gained far less than its tangents promised
        self.least = Candidate(
            np.inf, np.zeros(0), []
        )  # the best iterate, if the model is nonlinear

    def _tangents(self, X: Array) -> _Tangents:
        return _Tangents(self.linearized(X), self.constraints, self.sigma, (X / self.sigma).ravel())

    def made_feasible(self, X: Array) -> Candidate:
        """X, which is within the bounds, with the least change that meets the other hard rows."""
        here = self._tangents(X)
        if here.violations().max() <= EXACT:
            return Candidate(here.cost(here.x), X, here.assembly.every)
        return self.restore(Descent(X, here.noises()[: X.size], None))

    def _iteration(self, x: Array, regularization: float) -> tuple[_Merit, Array]:
        """The move from x with its merit function, and the noise that it gives each row."""
        X = self.constraints.clip(_states(x, self.sigma))
        every = self.linearized(X)
        nonlinear = [rows for rows in every if rows.function]
        here = _Tangents(every + self.memory.recall(nonlinear, X), self.constraints, self.sigma, x)
        if every[1].function and (cost := here.cost((X / self.sigma).ravel())) < self.least.cost:
            self.least = Candidate(cost, X, every)
        N = here.program.N + sparse.diags(regularization * here.assembly.of_constraints())
        found = minimize(here.program._replace(N=N), x, self.tick)
        if found.status is not SOLVED:
            raise self._failure(here, found)
        self.memory.multipliers = [
            here.assembly.multipliers_of(rows, found.multipliers) for rows in nonlinear
        ]
        return _Merit(here, found, N), N @ found.multipliers

    def _failure(self, here: _Tangents, found: Solution) -> failure.Unsmoothed:
        violations, X = here.violations(), _states(here.x, self.sigma)
        broken = violations >= min(
            violations.max(), max(_BROKEN * violations.max(), self.constraints.tolerance)
        )
        return failure.Unsmoothed(
            failure.unmet(here.assembly, self.constraints, X, broken, found), X
        )

    def descend(self, X: Array) -> Descent:
        x, (regularization, final) = (X / self.sigma).ravel(), self.regularizations
        xs: list[Array] = []
        moves: list[Array] = []
        least, waited, last_gain, stop = np.inf, 0, np.inf, Stop.ITERATION_LIMIT
        costs: list[float] = []
        for done in range(1, ITERATIONS + 1):  # noqa: B007
            merit, noises = self._iteration(x, regularization)
            size, gain = float(np.abs(merit.move).max()), -merit.predicted
            least, waited = (size, 0) if size < 0.5 * least else (least, waited + 1)
            flat = _SLOW * last_gain < gain < 0.5 * _NEGLIGIBLE**2 * len(x)
            stuck = len(xs) > 1 and xs[-2] is x
            if regularization == final and (
                reason := _reason_to_stop(merit, size, waited, flat, stuck)
            ):
                stop = reason
                break
            xs, moves = [*xs[-_REMEMBERED:], x], [*moves[-_REMEMBERED:], merit.move]
            x, gained = merit.best(_anderson(xs, moves) if len(xs) > 1 else None)
            last_gain = gain
            self.is_smooth &= gained >= _BLOCKED * gain or size < _ENOUGH[3]
            costs.append(self.least.cost)
            stalled = len(costs) > _PATIENCE and costs[-_PATIENCE] - costs[-1] < _LEAST_PROGRESS
            if stalled and not self.is_smooth:
                stop = Stop.NO_DESCENT
                break
            smaller = _FALL * min(regularization, _FIRST_REGULARIZATION * size**2)
            regularization = max(0.0 if flat else smaller, final)
        if stop not in (Stop.NO_DESCENT, Stop.ITERATION_LIMIT):
            hard = merit.here.program.N.diagonal() == 0
            only_errors = not count(np.abs(noises[hard]) > _ERROR)
            return Descent(_states(x + merit.move, self.sigma), noises[: len(x)], None, only_errors)
        step = int(np.abs(merit.move).argmax()) // len(self.sigma)
        error = failure.unsettled(step, size, done)
        return Descent(_states(x, self.sigma), noises[: len(x)], error)

    def restore(self, descent: Descent) -> Candidate:
        """Newton's method from the end of a descent onto the constraints."""
        X, noises, error, only_errors = descent
        x, last, found = (X / self.sigma).ravel(), np.inf, None
        for _ in range(_RESTORATIONS):
            every = self.linearized(self.constraints.clip(_states(x, self.sigma)))
            if only_errors:
                every[1] = _with_least_noise(every[1], self.sigma)
            here = _Tangents(every + self.memory.corners(), self.constraints, self.sigma, x)
            program, hard = here.program, here.program.N.diagonal() == 0
            worst = here.violations().max()
            if (
                (found or worst <= EXACT)
                and worst <= self.constraints.tolerance
                and not EXACT < worst < _QUADRATIC * last
            ):
                if error:
                    raise failure.Unsettled(error, X)
                return Candidate(here.cost(x), _states(x, self.sigma), every)
            if found and found.status is not SOLVED:
                break
            # Each row keeps the noise that it has, so only what is broken moves x.
            b = np.where(hard, program.b, program.A @ x)
            b[: len(x)] = program.b[: len(x)] + noises
            found, last = minimize(program._replace(b=b), x), worst
            if found.status is SOLVED:
                x, noises = found.x, noises + (program.N @ found.multipliers)[: len(x)]
        assert found is not None
        raise self._failure(here, found)
