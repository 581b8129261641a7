"""What a step leaves behind, and the report that is worked out from it when one is read."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from .._constraints.base import Constraint
from .._constraints.system import System
from .._gating.innovation import Innovation, innovation
from .._gating.measurements import NO_VERDICT, Verdict
from .._gating.rows import ROUNDING, chi_square, p_value, tested_rows
from .._linalg.arrays import Array, Estimate, Frozen, excess, frozen, norms, thawed
from .._linalg.roots import CERTAIN, deviations
from .._step.history import Anchor
from .._step.output import Output
from .._step.plan import Plan, direct
from .._step.update import Traces
from .parity import measured_afresh, parity_residuals
from .report import ConstraintReport
from .rows import Stated, constraint_names, measure, stated_jacobian
from .sensors import Seen

# A prior all but assumes a row that has less than this fraction of its states' variances.
_ASSUMED = 1e-3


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
        every = self._stated.system.constraints if self._stated else ()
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
            bounds = (self.source if isinstance(self.source, Output) else plan.system).polyhedron
            copies = bounds.floor.copy(), bounds.ceiling.copy()
            self._report = replace(
                _describe(self, plan), _bounds=copies, _early=constrain_prediction
            )
        return self._report


def _active(system: System, before: Stated, G: Array, x_before: Array, x: Array) -> Array:
    """Which rows are hard inequalities that x rests on."""
    values = measure(system, x).values
    near = ROUNDING * (np.abs(G).dot(np.abs(x) + np.abs(x_before)) + np.abs(values))
    resting = (values - before.lower <= near) | (before.upper - values <= near)
    return resting & (before.lower != before.upper) & (before.noise == 0)  # type: ignore[no-any-return]


def _standardized(change: Array, G: Array, C: Array, noise: Array, reference: Estimate) -> Array:
    """Each row's ``change`` over its deviation under C, which rounding cannot push to zero."""
    x, P = reference
    floor = ROUNDING * np.abs(G).dot(np.abs(x)) + np.sqrt(CERTAIN) * norms(G * deviations(P))
    deviation = np.sqrt(np.maximum((G.dot(C) * G).sum(axis=1) + noise, floor**2))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(change == 0, 0.0, change / deviation)


def _seen(found: Innovation) -> Seen:
    """With each entry at its place in z."""
    share, gaps = found.H.dot(found.P).dot(found.H.T), (found.start, 0)
    y = np.pad(np.where(found.present, found.y, np.nan), gaps, constant_values=np.nan)
    return y, np.pad(share + found.R, gaps), np.pad(share, gaps)


def _describe(record: Record, plan: Plan) -> ConstraintReport:
    before, after, enforced = thawed(record.before), thawed(record.after), record.enforced
    prior, shapes_output = record.prior or before, isinstance(record.source, Output)
    (x, P), system, edge = before, plan.system, after[0]
    hooks, weight = plan.choices.hooks, plan.choices.weight
    functions = plan.functions(x, deviations(P)) if system.nonlinear else None
    as_stated = not (shapes_output or record.left_out)
    stated, G = measure(system, x), stated_jacobian(system, functions, x)
    names, values, lower, upper, noise, _ = stated
    if hooks.inequalities and enforced and (lower != upper).any() and as_stated:
        # Such a method may end inside the set, away from the inequalities that moved it.
        edge = Plan(system, direct(weight, "iterated", hooks.jacobian)).run(x, P).x

    def by_name(numbers: Array, rows: Array | None = None) -> dict[str, float]:
        pairs = zip(names, numbers.tolist(), strict=True)
        return dict(pairs if rows is None else compress(pairs, rows))

    violation, moved = excess(values, lower, upper), G.dot(x - prior[0].ravel())
    if functions is not None and record.implied is not None and as_stated:
        functions = functions.without(record.implied)
    statistic, dof = chi_square(x, P, tested_rows(system, functions, x, P))
    equal, parity, seen = lower == upper, {}, record.innovation()
    learnt = prior[1] - P
    if record.censored and record.traces:  # as if all were read, since a limit moves x one way
        _, S, K, _, _ = record.traces
        learnt = K.dot(S).dot(K.T)
    if equal.any():
        start, end = prior, (x, prior[1] - learnt) if record.censored else before
        if seen and seen.traces[3] is not None:  # the filter has an H
            start, end = measured_afresh(prior, seen)
        residuals = parity_residuals(violation + G.dot(end[0] - x), G, noise, start, end)
        parity = by_name(residuals, equal & np.isfinite(residuals))
    certain = (G.dot(prior[1]) * G).sum(axis=1) <= _ASSUMED * (G * G).dot(prior[1].diagonal())
    matched, along = record.place()
    return ConstraintReport(
        *before,
        *after,
        violation_before=by_name(violation),
        violation_after=by_name(excess(measure(system, after[0]).values, lower, upper)),
        z_scores=by_name(_standardized(violation, G, P, noise, before), equal),
        pulls=by_name(_standardized(moved, G, learnt, 0 * noise, before), equal),
        active=(
            *compress(names, _active(system, stated, G, x, edge)),
            *(f"z[{i}]" for i in record.censored),
        ),
        iterations=max(record.iterations, 1),
        statistic=statistic,
        dof=dof,
        p_value=p_value(statistic, dof),
        enforced=enforced,
        gated=record.gated(),
        matched=matched,
        along=along,
        _parity=parity,
        _assumed=tuple(compress(names, equal & certain & (noise == 0))),
        _seen=seen and _seen(seen),
    )
