"""What a step leaves behind, and the report that is worked out from it when one is read."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from .._constraints.base import Constraint
from .._gating.innovation import Innovation, innovation
from .._gating.measurements import NO_VERDICT, Verdict
from .._gating.rows import ROUNDING, chi_square, p_value, tested_rows
from .._linalg.arrays import Array, Estimate, Frozen, excess, frozen, norms, row_dots, thawed
from .._linalg.roots import CERTAIN, deviations
from .._step.history import Anchor
from .._step.output import Output
from .._step.plan import Plan, direct
from .._step.update import Traces
from .report import ConstraintReport
from .rows import Stated, constraint_names, measure, stated_jacobian


@dataclass(slots=True, eq=False)
class Record:
    source: Plan | Output | None  # a pickle loses it
    before: Frozen  # the constraints
    after: Frozen
    prior: Estimate | None = None  # if there was a measurement
    traces: Traces | None = None  # of the measurement
    censored: tuple[int, ...] = ()  # its entries that were only a limit
    edge: int | None = None  # of the first route, if that was followed
    anchor: Anchor | None = None  # before the step
    left_out: tuple[Constraint, ...] = ()  # by their gates
    iterations: int = 1
    enforced: bool = True
    implied: Array | None = None  # the nonlinear rows that were left out as redundant
    verdict: Verdict = NO_VERDICT  # of the gate on the measurement
    _report: ConstraintReport | None = None  # once it has been read

    @classmethod
    def of(cls, report: ConstraintReport) -> Record:
        before = frozen(report.x_unconstrained, report.P_unconstrained)
        return cls(source=None, before=before, after=frozen(report.x, report.P), _report=report)

    @property
    def plan(self) -> Plan | None:
        return self.source.plan() if isinstance(self.source, Output) else self.source

    @property
    def _stated(self) -> Plan | None:
        return self.source.stated if isinstance(self.source, Output) else self.source

    def innovation(self) -> Innovation | None:
        """Of the whole measurement, with any entries that were gated."""
        traces = self.verdict.traces or self.traces
        if traces is None or self._stated is None:
            return None
        return innovation(self._stated, traces, self.prior or thawed(self.before), self.anchor)

    def gated(self) -> tuple[str, ...]:
        """The names of the constraints that were left out, and then those of the entries."""
        every = self._stated.system.constraints if self._stated and self.left_out else ()
        (dropped, *_), traces, _ = self.verdict
        names = compress(constraint_names(every), [c in self.left_out for c in every])
        return (*names, *(f"z[{traces[-1] + i}]" for i in sorted(dropped) if traces))

    def place(self) -> tuple[int, float] | tuple[None, None]:
        """The line of the first route that the output is on, and the distance along that."""
        if self._stated is None or not (routes := self._stated.system.routes):
            return None, None
        if not self.enforced or routes[0] in self.left_out:
            return -1, np.nan
        position = np.frombuffer(self.after[0])[None, self._stated.system.geometric[routes[0]]]
        edges = routes[0]._edges_at(position, np.array([-1 if self.edge is None else self.edge]))
        lines, along = routes[0]._places(position, edges)
        return lines.item(), along.item()

    def report(self, constrain_prediction: bool) -> ConstraintReport | None:
        if self._report is None and (plan := self.plan):
            self._report = _describe(self, plan, constrain_prediction)
        return self._report


def _active(stated: Stated, G: Array, values: Array, x_before: Array, x: Array) -> Array:
    """Which rows are hard inequalities that x, with these values, rests on."""
    near = ROUNDING * (np.abs(G).dot(np.abs(x) + np.abs(x_before)) + np.abs(values))
    resting = (values - stated.lower <= near) | (stated.upper - values <= near)
    return resting & (stated.lower != stated.upper) & (stated.noise == 0)  # type: ignore[no-any-return]


def _standardized(changes: Array, variances: Array, G: Array, reference: Estimate) -> Array:
    """Each row's changes over their deviations, which rounding cannot push to zero."""
    x, P = reference
    floor = ROUNDING * np.abs(G).dot(np.abs(x)) + CERTAIN**0.5 * norms(G * deviations(P))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(changes == 0, 0.0, changes / np.sqrt(np.maximum(variances, floor**2)))


def _measured(record: Record, x: Array, P: Array) -> tuple[Any, ...]:
    """The fields of ``Givens`` from y on."""
    if (seen := record.innovation()) is None:
        return np.zeros(0), np.zeros((0, len(x))), np.zeros((0, 0)), x, P, 0, False
    y = np.where(seen.present, seen.y, np.nan)
    own = (np.array(a, float) for a in (seen.H, seen.R, seen.x, seen.P))
    return y, *own, seen.start, seen.traces[3] is not None


def _describe(record: Record, plan: Plan, is_early: bool) -> ConstraintReport:
    before, after, enforced = thawed(record.before), thawed(record.after), record.enforced
    x_prior, P_prior = (own.copy() for own in record.prior or before)
    (x, P), system, source = before, plan.system, record.source
    hooks, weight, x_prior = plan.choices.hooks, plan.choices.weight, x_prior.ravel()
    functions = plan.functions(x, deviations(P)) if system.nonlinear else None
    as_stated = not (isinstance(source, Output) or record.left_out)
    stated, G = measure(system, x), stated_jacobian(system, functions, x)
    names, values, lower, upper, noise, _ = stated
    violation, later = excess(values, lower, upper), measure(system, after[0]).values
    (rows,), active = (lower == upper).nonzero(), []
    if len(rows) < len(names):
        edge, there = after[0], later
        if hooks.inequalities and enforced and as_stated:
            # Such a method may end inside the set, away from the inequalities that moved it.
            edge = Plan(system, direct(weight, "iterated", hooks.jacobian)).run(x, P).x
            there = measure(system, edge).values
        active = [*compress(names, _active(stated, G, there, x, edge))]

    if functions is not None and record.implied is not None and as_stated:
        functions = functions.without(record.implied)
    statistic, dof = chi_square(x, P, tested_rows(system, functions, x, P))
    P_read = P
    if record.censored and record.traces:  # as if all were read, since a limit moves x one way
        _, S, K, _, _ = record.traces
        P_read = P_prior - K.dot(S).dot(K.T)
    A, equalities = G.take(rows, 0), [names[i] for i in rows.tolist()]
    variances = row_dots(A.dot(P), A) + noise[rows], row_dots(A.dot(P_prior - P_read), A)
    changes = np.array((violation[rows], A.dot(x - x_prior)))
    z_scores, pulls = _standardized(changes, np.array(variances), A, before).tolist()
    givens = x_prior, P_prior, x.copy(), P_read.copy(), A, changes[0], noise[rows]

    bounds = (record._stated or plan).system.polyhedron  # without the bounds on change
    matched, along = record.place()
    return ConstraintReport(
        *before,
        *after,
        violation_before=dict(zip(names, violation.tolist(), strict=True)),
        violation_after=dict(zip(names, excess(later, lower, upper).tolist(), strict=True)),
        z_scores=dict(zip(equalities, z_scores, strict=True)),
        pulls=dict(zip(equalities, pulls, strict=True)),
        active=(*active, *(f"z[{i}]" for i in record.censored)),
        iterations=max(record.iterations, 1),
        statistic=statistic,
        dof=dof,
        p_value=p_value(statistic, dof),
        enforced=enforced,
        gated=record.gated(),
        matched=matched,
        along=along,
        _bounds=(bounds.floor.copy(), bounds.ceiling.copy()),
        _early=is_early,
        _givens=(*givens, *_measured(record, x_prior, P_prior)),
    )
