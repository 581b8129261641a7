"""All of a filter's constraints together, checked and sorted into rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType

import numpy as np

from .._errors import InfeasibleError
from .._linalg.arrays import Array, count
from .._linalg.dense import SMALL
from .._linalg.elimination import Elimination
from .._linalg.equalities import Equalities, Gain, direct_gain, join, project_onto
from .._linalg.polyhedron import Polyhedron
from .._linalg.roots import deviations
from .._linalg.scaling import balance
from .._solvers.nearest import within
from .._solvers.status import Status
from .base import Constraint, Layout
from .censored import Censored, ranges
from .change import ChangeBounds
from .consistency import distinct
from .convert import convert
from .crs import refuse_degrees
from .geometric import Geometric
from .linear import Bounds, Linear, LinearInequality
from .nonlinear import Nonlinear, NonlinearEquality, NonlinearInequality
from .norms import Norms
from .route import Route
from .row_kinds import RowKinds
from .shorthands import Norm
from .wedges import thinnest

# Up to this many states, Python checks their bounds faster than NumPy does.
_FEW = 16
# An error names at most this many constraints.
_NAMED = 4


class System:
    """Constraints on n states. Filters and threads can share one.

    The noisy rows of the ``muted`` constraints are left out, having been counted already.
    If the linear ones contradict each other, ``conflict`` says how.
    """

    # What a system has unless it finds otherwise. Many are made for one step, and have little.
    nonlinear: Sequence[Nonlinear] = ()
    norms: Sequence[Norm] = ()
    user_functions: Sequence[Nonlinear] = ()
    norm_rows: Norms | None = None
    sorted: RowKinds | None = None
    nonlinear_equalities = nonlinear_inequalities = False
    changes: Sequence[ChangeBounds] = ()
    geometric: Mapping[Geometric, Array] = MappingProxyType({})  # with their states
    routes: Sequence[Route] = ()
    gated: tuple[Constraint, ...] = ()
    soft_constraints: tuple[Constraint, ...] = ()
    soft: Equalities | None = None
    has_limits = False  # there are soft inequalities that are not muted
    censors: tuple[Censored, ...] = ()
    hard: Equalities | None = None
    conflict: str | None = None
    _box: list[tuple[int, float, float]] | None = None
    _elimination: Elimination | None = None

    _gain: tuple[Array, Equalities, Gain] | None = None

    def __init__(
        self, constraints: tuple[Constraint, ...], n: int, muted: tuple[Constraint, ...]
    ) -> None:
        self.constraints, self.n, self.muted = constraints, n, muted
        self.linear: list[Linear] = []
        self._ranges: dict[int, tuple[Array, Array]] = {}
        boxes = []
        for c in constraints:
            if isinstance(c, Linear):
                self.linear.append(c)
                if box := c._polyhedron(n):
                    boxes.append(box)
            if c._gate:
                self.gated += (c,)
            if (noise := c.__dict__.get("noise")) is not None and count(noise):
                self.soft_constraints += (c,)
        self.fed_back: Sequence[Constraint] = self.linear
        if len(self.linear) < len(constraints):
            self._sort_others()

        # The whole includes the equalities.
        self.polyhedron = self.whole = polyhedron = Polyhedron.intersection(boxes, n)
        self.linear_inequalities = bool(len(polyhedron.lower))
        if not len(polyhedron.G) and n <= _FEW:
            ends = polyhedron.lower.tolist(), polyhedron.upper.tolist()
            self._box = list(zip(polyhedron.states.tolist(), *ends, strict=True))
        if self.soft_constraints:
            noisy = (c for c in self.linear if c in self.soft_constraints)
            self.soft = join(*map(self._soft_rows, noisy))
            self.has_limits = any(not (c._is_equality or c in muted) for c in self.soft_constraints)
        try:
            self.hard = self._hard_rows()
            self.whole = polyhedron.on_plane(self.hard)
            lone_bounds = len(self.linear) == 1 and isinstance(self.linear[0], Bounds)
            if self.linear_inequalities and not lone_bounds:  # which have checked themselves
                self._require_room()
        except InfeasibleError as error:
            self.conflict = str(error)
        self.equalities = join(self.soft, self.hard) if self.soft else self.hard
        self.has_inequality = self.linear_inequalities or self.nonlinear_inequalities
        self.has_equality = bool(
            self.equalities
            or self.nonlinear_equalities
            or (muted and any(isinstance(c, Nonlinear) for c in muted))
        )

    def _sort_others(self) -> None:
        """The constraints that are not linear."""
        constraints, n = self.constraints, self.n
        self.fed_back = [c for c in constraints if isinstance(c, Linear | Nonlinear | Censored)]
        self.censors = tuple(c for c in constraints if isinstance(c, Censored))
        self.geometric = {c: c._states(n) for c in constraints if isinstance(c, Geometric)}
        self.routes = [c for c in self.geometric if isinstance(c, Route)]
        self.changes = [c for c in constraints if isinstance(c, ChangeBounds)]
        for change in self.changes:
            change._layout(len(change._states(n)))
        if nonlinear := [c for c in constraints if isinstance(c, Nonlinear)]:
            self.nonlinear = nonlinear
            self.norms = [c for c in nonlinear if isinstance(c, Norm)]
            self.user_functions = [c for c in nonlinear if not isinstance(c, Norm)]
            self.norm_rows = Norms([c._points(n) for c in self.norms], n) if self.norms else None
            self.nonlinear_equalities = any(map(self._has_equality, nonlinear))
            self.nonlinear_inequalities = any(c._without_equalities() for c in nonlinear)

    def _has_equality(self, constraint: Nonlinear) -> bool:
        if isinstance(constraint, NonlinearEquality):
            if constraint.noise is None or constraint not in self.muted:
                return True
            return not constraint._layout(max(len(constraint.b), len(constraint.noise))).noise.all()
        assert isinstance(constraint, NonlinearInequality)
        equal, noise = constraint.lower == constraint.upper, constraint.noise
        is_muted = noise is not None and constraint in self.muted
        return bool(count(equal & (noise == 0) if is_muted else equal))

    def _soft_rows(self, constraint: Linear) -> Equalities | None:
        if constraint in self.muted:
            return None
        A = constraint._matrix(self.n)
        layout = constraint._layout(len(A))
        return Equalities(layout.mixed(A), layout.lower, layout.noise * ~layout.is_limit).soft()

    @cached_property
    def limits(self) -> tuple[Array, ...]:
        """The soft linear inequalities that are not muted: G, the two limits, and the variances."""
        parts = [(np.zeros((0, self.n)), *np.zeros((3, 0)))]
        for c in self.linear:
            if c in self.soft_constraints and c not in self.muted:
                layout: Layout = c._layout(len(G := c._matrix(self.n)))
                parts.append(tuple(part[layout.is_limit] for part in (G, *layout[:3])))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    @cached_property
    def box(self) -> Polyhedron:
        """The bounds on single states, hard or soft."""
        G, lower, upper, _ = self.limits
        soft = [LinearInequality(G, lower, upper)._polyhedron(self.n)] if len(G) else []
        return Polyhedron.intersection([self.polyhedron, *soft], self.n)

    @cached_property
    def change(self) -> Polyhedron:
        """The box that the bounds on change set for one step's move."""
        boxes = [c._after(np.zeros(self.n), 1)._polyhedron(self.n) for c in self.changes]
        return Polyhedron.intersection(boxes, self.n)

    def ranges(self, m: int) -> tuple[Array, Array]:
        """The sensors' lower and upper limits, for a z of m entries."""
        if (found := self._ranges.get(m)) is None:
            found = self._ranges[m] = ranges(self.censors, m)
        return found

    def _hard_rows(self) -> Equalities | None:
        parts = [(c, rows) for c in self.linear if (rows := c._hard_rows(self.n)) is not None]
        if len(parts) < 2:
            return parts[0][1] if parts else None
        together = join(*(rows for _, rows in parts))
        assert together is not None

        def describe(i: int) -> str:
            constraint = [c for c, rows in parts for _ in rows.b][i]
            row = f"{together.A[i].tolist()} x = {together.b[i]}"
            return f"the row {row} of {constraint._label}"

        return distinct(together.A, together.b, describe)

    def _require_room(self) -> None:
        polyhedron, hard = self.polyhedron, self.hard
        crossed = 1.0 * (polyhedron.lower > polyhedron.upper)
        guilty = self.blame(polyhedron, crossed) + self.blame(polyhedron, -crossed)
        guess = polyhedron.clip(np.zeros(self.n))
        if hard is not None:
            guess, _ = project_onto(guess, np.eye(self.n), hard)
        if not guilty and not polyhedron.contains(guess):
            scales = balance(self.whole.G)
            found = within(np.zeros(self.n), np.diag(scales), self.whole)
            if found.status is Status.INFEASIBLE and thinnest(self.linear, scales) is None:
                guilty = self.blame(self.whole, found.multipliers) or list(self.linear)
        if guilty:
            raise InfeasibleError(
                f"no state meets these constraints together: {self.names(guilty)}. "
                "Widen a bound or remove one."
            )

    def blame(self, polyhedron: Polyhedron, multipliers: Array) -> list[Constraint]:
        """The constraints behind the rows that have multipliers. The polyhedron may have more."""
        guilty: list[Constraint] = []
        for i in multipliers.nonzero()[0].tolist():
            if i < len(polyhedron.states):
                j, side = polyhedron.states[i], int(multipliers[i] > 0)
                bound = (polyhedron.lower, polyhedron.upper)[side][i]
                boxes = ((c, c._polyhedron(self.n)) for c in self.linear)
                guilty += [c for c, box in boxes if box and box[side][j] == bound]
            else:
                row = polyhedron.G[i - len(polyhedron.states)]
                found = [c for c in self.linear if count((c._matrix(self.n) == row).all(axis=1))]
                guilty += found or self.nonlinear
        return guilty

    def names(self, guilty: Iterable[Constraint]) -> str:
        """For an error. Those that share a label are told apart, as in reports."""
        wanted, labels, names = set(guilty), [c._label for c in self.constraints], []
        for i, c in enumerate(self.constraints):
            if c in wanted:
                number = f" #{labels[: i + 1].count(c._label)}" * (labels.count(c._label) > 1)
                names.append(c._label + number + c._details)
        return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (
            len(names) > _NAMED
        )

    def require_same_units(self, xs: Array, P: Array) -> None:
        """Refuse any map that these states, of covariance P, show to be in degrees."""
        for shape in self.geometric:
            if shape._box is not None:
                sigma, states = deviations(P), self.geometric[shape][:2]
                refuse_degrees(
                    shape._box, np.atleast_2d(xs)[:, states], sigma[states], shape._label
                )

    def contains(self, x: Array) -> bool:
        """Whether x is within the bounds and linear inequalities."""
        if self._box is None:
            return self.polyhedron.contains(x)
        values = x.tolist()
        for state, lower, upper in self._box:
            value = values[state]
            if not (value >= lower and value <= upper):
                return False
        return True

    def gain_under(self, M: Array, rows: Equalities) -> Gain:
        """``direct_gain``, which is kept, as a fixed weight on fixed rows always has the same."""
        kept = self._gain
        if kept is None or kept[0] is not M or kept[1] is not rows:
            kept = self._gain = M, rows, direct_gain(M, rows.A)
        return kept[2]

    def elimination(self, rows: Equalities) -> Elimination | None:
        """If they are the system's own hard rows, and it suits them. It is kept."""
        if rows is not self.hard:
            return None
        if self._elimination is None and not rows.may_fix and self.n <= SMALL:
            self._elimination = Elimination(rows)
        return self._elimination


def build(given: tuple[object, ...], n: int, lenient: bool = False) -> System:
    """Check the constraints against a state of n entries and, unless lenient, each other.

    Trackers wrap many filters in the same constraints, so the first keeps the latest system.
    It does so only once it is used again, since those made for one step should go with it.
    """
    constraints = tuple([convert(c)._for_states(n) for c in given])
    memory = constraints[0].__dict__ if constraints else {}
    system = memory.get("_system")
    if system is None or system.constraints != constraints or system.n != n:
        system = System(constraints, n, ())
        memory["_system"] = system if "_system" in memory else None
    if system.conflict and not lenient:
        raise InfeasibleError(system.conflict)
    return system
