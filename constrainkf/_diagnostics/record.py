"""What a step leaves behind, and the report that is worked out from it when one is read."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy.special import chdtrc

from .._constraints.evaluation import NonlinearRows
from .._constraints.row_kinds import NONE
from .._constraints.system import System
from .._gaussian.conditioning import innovations
from .._linalg.arrays import Array, Estimate, Frozen, excess, frozen, norms, thawed
from .._linalg.equalities import Equalities, join
from .._linalg.roots import CERTAIN, deviations
from .._linalg.scaling import independent, spread
from .._solvers.status import Budget
from .._step.output import Output
from .._step.plan import Plan, direct
from .parity import parity_residuals
from .report import ConstraintReport
from .rows import Stated, measure, stated_jacobian

# A residual below this fraction of its row's terms is taken for rounding.
_ROUNDING = 1e-9


@dataclass(slots=True, eq=False)
class Record:
    source: Plan | Output | None  # a pickle loses it
    prior: Estimate | None  # None if there was no measurement
    before: Frozen  # the constraints
    after: Frozen
    iterations: int = 1
    enforced: bool = True
    implied: Array | None = None  # the nonlinear rows that were left out
    _report: ConstraintReport | None = None  # once it has been read

    @classmethod
    def of(cls, report: ConstraintReport) -> Record:
        before = frozen(report.x_unconstrained, report.P_unconstrained)
        return cls(None, None, before, frozen(report.x, report.P), _report=report)

    @property
    def plan(self) -> Plan | None:
        return self.source.plan() if isinstance(self.source, Output) else self.source

    def report(self) -> ConstraintReport | None:
        """None for a step without constraints."""
        if self._report is None and (plan := self.plan) and plan.system.constraints:
            bounds = (self.source if isinstance(self.source, Output) else plan.system).polyhedron
            copies = bounds.floor.copy(), bounds.ceiling.copy()
            self._report = replace(_describe(self, plan), _bounds=copies)
        return self._report


def _chi_square(x: Array, P: Array, rows: Equalities | None) -> tuple[float, int]:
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


def _tested_rows(
    system: System, functions: NonlinearRows | None, x: Array, P: Array
) -> Equalities | None:
    if functions is None:
        return system.equalities
    equality, inside = functions.rows.equality, system.polyhedron.clip(x)
    if equality is NONE:
        return system.equalities
    nonlinear = functions.equalities(
        inside, functions.values(inside), functions.jacobian(inside), equality
    )
    hard = join(system.hard, nonlinear.hard())
    if hard is not None:
        lengths = spread(deviations(P), hard.A, np.abs(hard.A).dot(np.abs(x)), 1.0)
        keep = independent(hard.A * lengths, 1e-7)
        hard = Equalities(hard.A[keep], hard.b[keep])
    return join(system.soft, nonlinear.soft(), hard)


def _active(system: System, before: Stated, G: Array, x_before: Array, x: Array) -> Array:
    """Which rows are inequalities that x rests on."""
    values = measure(system, x).values
    near = _ROUNDING * (np.abs(G).dot(np.abs(x) + np.abs(x_before)) + np.abs(values))
    resting = (values - before.lower <= near) | (before.upper - values <= near)
    return resting & (before.lower != before.upper)  # type: ignore[no-any-return]


def _standardized(change: Array, G: Array, C: Array, noise: Array, reference: Estimate) -> Array:
    """Each row's ``change`` over its deviation under C, which rounding cannot push to zero."""
    x, P = reference
    floor = _ROUNDING * np.abs(G).dot(np.abs(x)) + np.sqrt(CERTAIN) * norms(G * deviations(P))
    deviation = np.sqrt(np.maximum((G.dot(C) * G).sum(axis=1) + noise, floor**2))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(change == 0, 0.0, change / deviation)


def _describe(record: Record, plan: Plan) -> ConstraintReport:
    before, after, enforced = thawed(record.before), thawed(record.after), record.enforced
    prior, shapes_output = record.prior or before, isinstance(record.source, Output)
    (x, P), system, (hooks, _, weight, *_), edge = before, plan.system, plan.choices, after[0]
    functions = (
        NonlinearRows(system, x, deviations(P), hooks.jacobian, Budget(len(x)))
        if system.nonlinear
        else None
    )
    stated, G = measure(system, x), stated_jacobian(system, functions, x)
    names, values, lower, upper, noise, _ = stated
    if hooks.inequalities and enforced and (lower != upper).any() and not shapes_output:
        # Such a method may end inside the set, away from the inequalities that moved it.
        edge = Plan(system, direct(weight, "iterated", hooks.jacobian)).run(x, P).x

    def by_name(numbers: Array, rows: Array | None = None) -> dict[str, float]:
        pairs = zip(names, numbers.tolist(), strict=True)
        return dict(pairs if rows is None else compress(pairs, rows))

    violation, moved = excess(values, lower, upper), G.dot(x - prior[0].ravel())
    if functions is not None and record.implied is not None and not shapes_output:
        functions = functions.without(record.implied)
    statistic, dof = _chi_square(x, P, _tested_rows(system, functions, x, P))
    equal, parity = lower == upper, {}
    if equal.any():
        residuals = parity_residuals(violation, G, noise, prior, before)
        parity = by_name(residuals, equal & np.isfinite(residuals))
    return ConstraintReport(
        *before,
        *after,
        violation_before=by_name(violation),
        violation_after=by_name(excess(measure(system, after[0]).values, lower, upper)),
        z_scores=by_name(_standardized(violation, G, P, noise, before), equal),
        pulls=by_name(_standardized(moved, G, prior[1] - P, 0 * noise, before), equal),
        active=tuple(compress(names, _active(system, stated, G, x, edge))),
        iterations=max(record.iterations, 1),
        statistic=statistic,
        dof=dof,
        p_value=float(chdtrc(dof, statistic)) if dof else float(statistic == 0),
        enforced=enforced,
        _parity=parity,
    )
