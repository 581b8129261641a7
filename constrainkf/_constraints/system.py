"""All of a filter's constraints together, checked and sorted into rows."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .._errors import InfeasibleError
from .._linalg.arrays import Array, count
from .._linalg.equalities import Equalities, Gain, direct_gain, join, project_onto
from .._linalg.polyhedron import Polyhedron
from .._linalg.scaling import balance
from .._solvers.nearest import within
from .._solvers.status import Status
from .base import Constraint
from .change import ChangeBounds
from .consistency import distinct
from .convert import convert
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

    def __init__(
        self, constraints: tuple[Constraint, ...], n: int, muted: tuple[Constraint, ...]
    ) -> None:
        self.constraints, self.n, self.muted = constraints, n, muted
        self.linear = [c for c in constraints if isinstance(c, Linear)]
        self.nonlinear = [c for c in constraints if isinstance(c, Nonlinear)]
        self.changes = [c for c in constraints if isinstance(c, ChangeBounds)]
        self.geometric = {c: c._states(n) for c in constraints if isinstance(c, Geometric)}
        self.routes = [c for c in self.geometric if isinstance(c, Route)]
        self.fed_back = [c for c in constraints if isinstance(c, Linear | Nonlinear)]
        self.gated = tuple([c for c in constraints if c._gate])
        for change in self.changes:
            change._layout(len(change._states(n)))
        self.norms = [c for c in self.nonlinear if isinstance(c, Norm)]
        self.user_functions = [c for c in self.nonlinear if not isinstance(c, Norm)]
        self.norm_rows = Norms([c._points(n) for c in self.norms], n) if self.norms else None
        self.sorted: RowKinds | None = None
        self._quieter: System | None = None
        self._gain: tuple[Array, Equalities, Gain] | None = None
        self.soft_constraints = tuple(
            c
            for c in constraints
            if (noise := getattr(c, "noise", None)) is not None and count(noise)
        )
        self.soft = join(*(self._soft_rows(c) for c in self.linear if c in self.soft_constraints))
        self._bounds: list[tuple[Linear, Array, Array, Array]] = []  # states, lower and upper
        self.polyhedron = self.whole = polyhedron = (
            self._polyhedron()
        )  # the whole includes the equalities
        self.linear_inequalities = bool(len(polyhedron.lower))
        self._box = None
        if not len(polyhedron.G) and n <= _FEW:
            ends = polyhedron.lower.tolist(), polyhedron.upper.tolist()
            self._box = list(zip(polyhedron.states.tolist(), *ends, strict=True))
        self.hard: Equalities | None = None
        self.conflict: str | None = None
        try:
            self.hard = self._hard_rows()
            self._require_room()
        except InfeasibleError as error:
            self.conflict = str(error)
        self.equalities = join(self.soft, self.hard)
        self.nonlinear_equalities = any(map(self._has_equality, self.nonlinear))
        self.nonlinear_inequalities = any(
            isinstance(c, NonlinearInequality) and count(c.lower != c.upper) for c in self.nonlinear
        )
        self.has_inequality = self.linear_inequalities or self.nonlinear_inequalities
        self.has_equality = (
            self.equalities is not None
            or self.nonlinear_equalities
            or any(isinstance(c, Nonlinear) for c in muted)
        )

    def _has_equality(self, constraint: Nonlinear) -> bool:
        if isinstance(constraint, NonlinearEquality):
            if constraint.noise is None or constraint not in self.muted:
                return True
            return not constraint._layout(max(len(constraint.b), len(constraint.noise))).noise.all()
        assert isinstance(constraint, NonlinearInequality)
        return bool(count(constraint.lower == constraint.upper))

    def _soft_rows(self, constraint: Linear) -> Equalities | None:
        if constraint in self.muted:
            return None
        A = constraint._matrix(self.n)
        layout = constraint._layout(len(A))
        return Equalities(layout.mixed(A), layout.lower, layout.noise).soft()

    def _hard_rows(self) -> Equalities | None:
        parts = [(c, rows) for c in self.linear if (rows := c._hard_rows(self.n)) is not None]
        together = join(*(rows for _, rows in parts))
        if together is None or len(parts) == 1:
            return together

        def describe(i: int) -> str:
            constraint = [c for c, rows in parts for _ in rows.b][i]
            row = f"{together.A[i].tolist()} x = {together.b[i]}"
            return f"the row {row} of {constraint._label}"

        return distinct(together.A, together.b, describe)

    def _polyhedron(self) -> Polyhedron:
        """A row on one state is a bound, even an equality, so that it holds exactly."""
        general = []
        for c in self.linear:
            if isinstance(c, Bounds):
                states = c._states(self.n)
                self._bounds.append((c, states, *c._layout(len(states))[:2]))
            elif isinstance(c, LinearInequality):
                A = c._matrix(self.n)
                simple = np.count_nonzero(A, axis=1) == 1
                rows, states = A[simple].nonzero()
                ends = np.array([c.lower, c.upper])[:, simple] / A[simple][rows, states] + 0.0
                self._bounds.append((c, states, ends.min(axis=0), ends.max(axis=0)))
                keep = (
                    ~simple & (c.lower != c.upper) & (np.isfinite(c.lower) | np.isfinite(c.upper))
                )
                general.append((A[keep], c.lower[keep], c.upper[keep]))
        floor, ceiling = np.full(self.n, -np.inf), np.full(self.n, np.inf)
        for _, states, lower, upper in self._bounds:
            np.maximum.at(floor, states, lower)
            np.minimum.at(ceiling, states, upper)
        polyhedron = Polyhedron.box(floor, ceiling)
        return (
            polyhedron.plus(*map(np.concatenate, zip(*general, strict=True)))
            if general
            else polyhedron
        )

    def _require_room(self) -> None:
        polyhedron, hard = self.polyhedron, self.hard
        if hard is not None:
            self.whole = polyhedron.plus(hard.A, hard.b, hard.b)
        if not self.linear_inequalities:
            return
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
                guilty += [
                    c for c, at, *ends in self._bounds if count((at == j) & (ends[side] == bound))
                ]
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

    def linear_part(self) -> System:
        return System(tuple(self.linear), self.n, self.muted)

    def without(self, counted: tuple[Constraint, ...]) -> System:
        """The system without the noisy rows of the soft constraints in ``counted``."""
        muted = tuple(c for c in self.soft_constraints if any(map(c._same, counted)))
        if not muted:
            return self
        quieter = self._quieter
        if quieter is None or quieter.muted != muted:
            quieter = self._quieter = System(self.constraints, self.n, muted)
        return quieter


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
