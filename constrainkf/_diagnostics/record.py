"""What a step leaves behind, and the report that is worked out from it when one is read."""

from __future__ import annotations

from itertools import compress
from typing import Any

import numpy as np
from scipy.special import chdtrc

from .._constraints.curves import Curves
from .._constraints.system import System
from .._math.equalities import innovations
from .._math.roots import CERTAIN, deviations
from .._math.rows import Array, Equalities, excess, join, norms
from .._math.scales import independent, spread
from .._math.status import Budget
from .._step.plan import Plan, direct
from .._step.update import NoUpdate
from .._step.work import Estimate
from .report import ConstraintReport
from .rows import Stated, measure, slopes

# A residual below this share of its row's terms is taken for rounding.
_ROUNDING = 1e-9


class Record(tuple[Any, ...]):
    """One step's plan, iterations and success, and then three estimates.

    The first is the prior, or None if there was no measurement. Those before and after the
    constraints are kept as bytes, which is the quickest copy. A pickle loses the plan.
    """

    _report: ConstraintReport | None = None

    @classmethod
    def of(cls, report: ConstraintReport) -> Record:
        before = report.x_unconstrained.tobytes(), report.P_unconstrained.tobytes()
        record = cls((None, 1, True, None, before, (report.x.tobytes(), report.P.tobytes())))
        record._report = report
        return record

    def _estimate(self, which: int) -> Estimate:
        x, P = (np.frombuffer(part).copy() for part in self[which])
        return x, P.reshape(len(x), len(x))

    @property
    def before(self) -> Estimate:
        return self._estimate(4)

    @property
    def after(self) -> Estimate:
        return self._estimate(5)

    def undone_by(self, P: Array) -> bool:
        """Whether a filter with this P has been put back to where it was before the step."""
        prior = self[3]
        return prior is not None and bool(prior[1].tobytes() == P.tobytes() != self[5][1])

    def followed_by(self, later: Record) -> Record:
        """This step, with the end of a later correction."""
        return Record((self[0], self[1], self[2] and later[2], self[3], self[4], later[5]))

    def report(self) -> ConstraintReport | None:
        """None for a step without constraints."""
        plan, iterations, enforced, prior = self[:4]
        if self._report is None and plan.system.constraints:
            self._report = _describe(
                plan, iterations, enforced, prior or self.before, self.before, self.after
            )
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


def _tested_rows(system: System, curves: Curves | None, x: Array, P: Array) -> Equalities | None:
    if curves is None:
        return system.equalities
    level, inside = curves.rows.level, system.region.clip(x)
    if level is None:
        return system.equalities
    curved = curves.equalities(inside, curves.values(inside), curves.slopes(inside), level)
    hard = join(system.hard, curved.hard())
    if hard is not None:
        lengths = spread(deviations(P), hard.A, np.abs(hard.A).dot(np.abs(x)), 1.0)
        keep = independent(hard.A * lengths, 1e-7)
        hard = Equalities(hard.A[keep], hard.b[keep])
    return join(system.soft, curved.soft(), hard)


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


def _describe(
    plan: Plan,
    iterations: int,
    enforced: bool,
    prior: Estimate,
    before: Estimate,
    after: Estimate,
) -> ConstraintReport:
    (x, P), system, (hooks, _, weight, *_), edge = before, plan.system, plan.choices, after[0]
    curves = (
        Curves(system, x, deviations(P), hooks.jacobian, Budget(len(x))) if system.curves else None
    )
    stated, G = measure(system, x), slopes(system, curves, x)
    names, values, lower, upper, noise, _ = stated
    if hooks.inequalities and enforced and (lower != upper).any():
        # Such a method may end inside the set, away from the limits that moved it.
        edge = Plan(system, direct(weight, "iterated", hooks.jacobian)).run(x, P, NoUpdate(x, P))[0]

    def by_name(numbers: Array, rows: Array | None = None) -> dict[str, float]:
        pairs = zip(names, numbers.tolist(), strict=True)
        return dict(pairs if rows is None else compress(pairs, rows))

    off, moved = excess(values, lower, upper), G.dot(x - prior[0].ravel())
    statistic, dof = _chi_square(x, P, _tested_rows(system, curves, x, P))
    return ConstraintReport(
        *before,
        *after,
        violation_before=by_name(off),
        violation_after=by_name(excess(measure(system, after[0]).values, lower, upper)),
        z_scores=by_name(_standardized(off, G, P, noise, before), lower == upper),
        pulls=by_name(_standardized(moved, G, prior[1] - P, 0 * noise, before), lower == upper),
        active=tuple(compress(names, _active(system, stated, G, x, edge))),
        iterations=max(iterations, 1),
        statistic=statistic,
        dof=dof,
        p_value=float(chdtrc(dof, statistic)) if dof else float(statistic == 0),
        enforced=enforced,
    )
