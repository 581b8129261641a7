"""The report on one step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._linalg.arrays import Array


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
    z_scores : dict
        For the equalities alone: the violation before, in its own standard deviations.
    pulls : dict
        For the equalities alone: how far the measurement moved the row, in standard deviations.
    active : tuple of str
        The hard inequalities on which the projection of the unconstrained estimate rests, and
        then the entries of the measurement that were censored, as "z[2]".
    iterations : int
        1, or more where a nonlinear constraint needed them.
    statistic, dof, p_value : float, int, float
        The chi-square test of the equalities against the unconstrained estimate. Rows of which
        the filter is already certain add no degree of freedom; violating one gives p = 0.
    enforced : bool
        False if the step gave a warning in place of an error, under ``on_failure="warn"``.
    gated : tuple of str
        What the gates left out: constraints by name, and entries of the measurement as "z[2]".
    matched : int, or None without a route
        The line of the (first) route that the estimate is on, in the order given, or −1 for none.
    along : float, or None without a route
        The distance along that line from its first vertex, or NaN if there is none.
    """

    x_unconstrained: Array
    P_unconstrained: Array
    x: Array
    P: Array
    violation_before: dict[str, float]
    violation_after: dict[str, float]
    z_scores: dict[str, float]
    pulls: dict[str, float]
    active: tuple[str, ...]
    iterations: int
    statistic: float
    dof: int
    p_value: float
    enforced: bool = True
    gated: tuple[str, ...] = ()
    matched: int | None = None
    _bounds: tuple[Array, Array] | None = None  # of each state, for plots
    # These are for the summary.
    _parity: dict[str, float] | None = None  # by row name
    _assumed: tuple[str, ...] = ()  # the rows of which the prior was certain
    _early: bool = False  # they were imposed on it, and not kept by the model
    _seen: tuple[Array, Array, Array] | None = None  # the measurement, as ``Sensors`` takes it
    along: float | None = None
    _givens: tuple[Any, ...] | None = None  # until ``findings`` has made the fields for the summary

    @property
    def _censored(self) -> list[str]:
        return [name for name in self.active if name not in self.violation_before]

    def __repr__(self) -> str:
        width = max(map(len, ["violation", *self.violation_before]))
        lines = [f"{'violation':<{width}}  {'before':>10}  {'after':>10}"]
        lines *= bool(self.violation_before)
        for name, before in self.violation_before.items():
            line = f"{name:<{width}}  {before:>10.3g}  {self.violation_after[name]:>10.3g}"
            lines.append(line + "  active" * (name in self.active))
        if self.dof or self.statistic:
            test = f"{self.statistic:.4g} on {self.dof} dof, p = {self.p_value:.3g}"
            lines.append(f"chi-square test of the equalities: {test}")
        elif self.z_scores:
            lines.append("nothing to test: the filter already knew the equalities")
        lines += [f"censored: {', '.join(self._censored)}"] * bool(self._censored)
        lines += [f"gated: {', '.join(self.gated)}"] * bool(self.gated)
        if self.matched not in (None, -1):
            lines.append(f"matched: line {self.matched}, {self.along or 0:.6g} along it")
        lines += ["NOT ENFORCED: this is the filter's own result"] * (not self.enforced)
        return "\n".join([*lines, f"iterations: {self.iterations}"])
