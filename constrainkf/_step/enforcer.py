"""The order of one enforcement. It knows no method by name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from .._constraints.curves import Curves
from .._constraints.system import System
from .._errors import ConstraintError
from .._math.nearest import nearest
from .._math.roots import IndefiniteError, deviations, drop_rounding, thin_root
from .._math.rows import Array
from .curved import CurvedStep
from .hooks import Hook, Hooks, Outcome, apply
from .step import Step
from .update import Update, gain_for
from .weight import Weight

LINEARIZATIONS = ("auto", "prediction", "iterated")


def check_linearization(linearization: Any) -> None:
    if not isinstance(linearization, str) or linearization not in LINEARIZATIONS:
        raise ConstraintError(
            f"unknown linearization {linearization!r}. Use one of {', '.join(LINEARIZATIONS)}."
        )


class Enforcer(NamedTuple):
    hooks: Hooks
    options: Mapping[str, Any]
    weight: Weight
    linearization: str

    def run(self, system: System, x: Array, P: Array, update: Update) -> Outcome:
        """The constrained estimate. It holds the same arrays if nothing had to change."""
        try:
            found = self._enforce(system, x, P, update)
        except IndefiniteError:
            # An exact measurement can leave nothing of P but rounding, of either sign.
            found = self._enforce(system, x, drop_rounding(P, update.P_prior), update)
        if self.hooks.restrict_gain is not None and found.x is not x:
            _settle_gain(found, x, update)
        return found

    def _enforce(self, system: System, x: Array, P: Array, update: Update) -> Outcome:
        hooks, options, weight, linearization = self
        M = weight(P) if callable(weight) else weight
        if system.curves:
            step = CurvedStep(
                Curves(system, x, deviations(P), hooks.jacobian),
                update.x_prior.ravel(),
                x,
                P,
                M,
                lambda rows, limits: apply(hooks, options, x, P, rows, limits, M, update),
                hooks.inequalities,
            )
            if linearization == "iterated":
                return step.iterated()
            return step.auto() if linearization == "auto" else step.at_prediction()
        limits = system.region.limits if hooks.inequalities and system.limited else None
        found = apply(hooks, options, x, P, system.equalities, limits, M, update)
        if not system.limited or system.contains(found.x):
            return found
        # Moving within the equalities' plane from here solves the joint quadratic program.
        L = thin_root(found.P) if M is None else M
        point = nearest(found.x, L, deviations(P), system.hard, system.region)
        if point is None:
            raise system.infeasible()
        return found._replace(x=point.x)


def _settle_gain(found: Outcome, x: Array, update: Update) -> None:
    """Leave the K for which x_prior + K y is the final estimate, inequalities and all."""
    measurement = update.measurement()
    if measurement is not None:
        K = measurement.K if found.K is None else found.K
        rest = gain_for(found.x - x - (K - measurement.K).dot(measurement.y), measurement)
        if rest is not None:
            update.set_gain(K + rest)


def direct(
    jacobian: Hook | None, weight: Weight, linearization: str, cuts: bool = False
) -> Enforcer:
    """An enforcer that projects, or truncates, with no method plugin."""
    work = Step.truncate if cuts else Step.project
    hooks = Hooks("", project=lambda step: work(step), jacobian=jacobian, inequalities=cuts)
    return Enforcer(hooks, {}, weight, linearization)
