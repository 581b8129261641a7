"""The report on one step, which is only worked out when it is read."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc

from .._constraints.base import Constraint
from .._constraints.curves import Curves
from .._constraints.linear import Bounds, Linear
from .._constraints.system import System
from .._math.equalities import innovations
from .._math.roots import CERTAIN, deviations
from .._math.rows import Array, Equalities, excess, join
from .._math.scales import independent, spread
from .._step.enforcer import Enforcer, direct
from .._step.update import NoUpdate

# A residual below this share of its row's terms is taken for rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class ConstraintReport:
    """What the constraints did in one step. It owns its arrays, so it can be kept.

    Attributes
    ----------
    x_unconstrained, P_unconstrained : (n,) and (n, n) arrays
        The estimate after the measurement and before the constraints.
    x, P : (n,) and (n, n) arrays
        The constrained estimate.
    violation_before, violation_after : dict
        By row name, how far the row's value lies above (positive) or below what it should be.
    equalities : tuple of str
        The names of the rows that are equalities.
    active : tuple of str
        The inequalities on which the projection of the unconstrained estimate rests.
    iterations : int
        1, or more where a nonlinear constraint needed them.
    statistic, dof, p_value : float, int, float
        The chi-square test of the equalities against the unconstrained estimate. Rows of which
        the filter is already certain add no degree of freedom; violating one gives p = 0.
    """

    x_unconstrained: Array
    P_unconstrained: Array
    x: Array
    P: Array
    violation_before: dict[str, float]
    violation_after: dict[str, float]
    equalities: tuple[str, ...]
    active: tuple[str, ...]
    iterations: int
    statistic: float
    dof: int
    p_value: float

    def __repr__(self) -> str:
        width = max(map(len, ["violation", *self.violation_before]))
        lines = [f"{'violation':<{width}}  {'before':>10}  {'after':>10}"]
        for name, before in self.violation_before.items():
            line = f"{name:<{width}}  {before:>10.3g}  {self.violation_after[name]:>10.3g}"
            lines.append(line + "  active" * (name in self.active))
        if self.dof or self.statistic:
            test = f"{self.statistic:.4g} on {self.dof} dof, p = {self.p_value:.3g}"
            lines.append(f"chi-square test of the equalities: {test}")
        elif self.equalities:
            lines.append("nothing to test: the filter already knew the equalities")
        return "\n".join([*lines, f"iterations: {self.iterations}"])


class Record:
    """The raw facts of one step. Nothing may modify its arrays."""

    __slots__ = ("P", "P_unconstrained", "_facts", "_report")

    def __init__(
        self,
        system: System,
        enforcer: Enforcer,
        x_before: Array,
        P_before: Array,
        x: Array,
        P: Array,
        iterations: int,
    ) -> None:
        self.P_unconstrained, self.P = P_before, P
        self._facts = system, enforcer, x_before, x, iterations
        self._report: ConstraintReport | None = None

    @classmethod
    def of(cls, report: ConstraintReport) -> Record:
        record = cls.__new__(cls)
        record.P_unconstrained, record.P = report.P_unconstrained.copy(), report.P.copy()
        record._report = report
        return record

    def report(self) -> ConstraintReport:
        if self._report is None:
            system, enforcer, x_before, x, iterations = self._facts
            before, P = x_before.flatten(), self.P_unconstrained.copy()
            self._report = _describe(
                system, enforcer, before, P, x.flatten(), self.P.copy(), iterations
            )
        return self._report


def chi_square(x: Array, P: Array, rows: Equalities | None) -> tuple[float, int]:
    """rᵀ (A P Aᵀ + noise)⁺ r for r = b − A x, and its degrees of freedom."""
    if rows is None:
        return 0.0, 0
    statistic, dof = 0.0, 0
    for row, residual, variance, scale, _ in innovations(x, P, rows):
        if variance:
            statistic, dof = statistic + residual**2 / variance, dof + 1
        elif abs(residual) > _ROUNDING * np.abs(row[: len(x)]).dot(np.abs(x)) + (
            10 * np.sqrt(CERTAIN * scale)
        ):
            statistic = np.inf
    return float(statistic), dof


def _tested_rows(system: System, curves: Curves | None, x: Array, P: Array) -> Equalities | None:
    if curves is None:
        return system.equalities
    hard = join(system.hard, curves.equalities(x, curves.hard))
    if hard is not None:
        lengths = spread(deviations(P), hard.A, np.abs(hard.A).dot(np.abs(x)), 1.0)
        keep = independent(hard.A * lengths, 1e-7)
        hard = Equalities(hard.A[keep], hard.b[keep])
    return join(system.soft, curves.equalities(x, curves.soft), hard)


def row_names(constraints: tuple[Constraint, ...], rows: list[list[int]]) -> list[str]:
    """A distinct name for each row: its constraint's, and its number if there are several."""
    seen: Counter[str] = Counter()
    names = []
    for constraint, numbers in zip(constraints, rows, strict=True):
        name = constraint._kind if constraint.name is None else constraint.name
        seen[name] += 1
        name += f"#{seen[name]}" * (seen[name] > 1)
        names += [name] if len(numbers) == 1 else [f"{name}[{i}]" for i in numbers]
    return names


def measure(system: System, x: Array) -> tuple[list[str], Array, Array, Array]:
    """The name, value at x, lower limit and upper limit of each row, as the user stated them."""
    values, lowers, uppers, numbers = [], [], [], []
    for constraint in system.constraints:
        c: Any = constraint
        linear = isinstance(c, Linear)
        value = c._matrix(system.n).dot(x) if linear else c.evaluate(system.region.clip(x))
        layout = c._layout(len(value))
        target = layout if layout.mix is None else [np.broadcast_to(c.b, value.shape)] * 2
        values.append(value)
        lowers.append(target[0])
        uppers.append(target[1])
        # Bounds are numbered by state.
        states = c._matrix(system.n).argmax(axis=1) if isinstance(c, Bounds) else None
        numbers.append(list(range(len(value))) if states is None else states.tolist())
    names = row_names(system.constraints, numbers)
    return names, np.concatenate(values), np.concatenate(lowers), np.concatenate(uppers)


def _sizes(system: System, magnitude: Array) -> Array:
    """The size of the terms of each linear row, and zero for the others."""
    layouts = iter(system.curve_layouts or ())
    return np.concatenate(
        [
            np.abs(c._matrix(system.n)).dot(magnitude)
            if isinstance(c, Linear)
            else 0 * next(layouts).noise
            for c in system.constraints
        ]
    )


def _describe(
    system: System,
    enforcer: Enforcer,
    x_before: Array,
    P_before: Array,
    x: Array,
    P: Array,
    iterations: int,
) -> ConstraintReport:
    jacobian = enforcer.hooks.jacobian
    names, before, lower, upper = measure(system, x_before)
    after = resting = measure(system, x)[1]
    edge = x
    if enforcer.hooks.inequalities and (lower != upper).any():
        # Such a method may end inside the set, away from the limits that moved it.
        projector = direct(jacobian, enforcer.weight, "iterated")
        edge = projector.run(system, x_before, P_before, NoUpdate(x_before, P_before)).x
        resting = measure(system, edge)[1]
    size = _sizes(system, np.abs(edge) + np.abs(x_before))
    near = _ROUNDING * (size + np.abs(resting) + np.abs(before))
    active = (lower != upper) & ((resting - lower <= near) | (upper - resting <= near))
    curves = Curves(system, x_before, deviations(P_before), jacobian) if system.curves else None
    statistic, dof = chi_square(
        x_before, P_before, _tested_rows(system, curves, x_before, P_before)
    )
    return ConstraintReport(
        x_before,
        P_before,
        x,
        P,
        dict(zip(names, excess(before, lower, upper).tolist(), strict=True)),
        dict(zip(names, excess(after, lower, upper).tolist(), strict=True)),
        tuple(name for name, equal in zip(names, lower == upper, strict=True) if equal),
        tuple(name for name, on in zip(names, active, strict=True) if on),
        max(iterations, 1),
        statistic,
        dof,
        float(chdtrc(dof, statistic)) if dof else float(statistic == 0),
    )
