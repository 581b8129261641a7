"""How one system of constraints is enforced, decided once for a filter and its settings."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._constraints.base import Constraint
from .._constraints.evaluation import NonlinearRows
from .._constraints.jacobians import JacobianHook
from .._constraints.linear import Bounds
from .._constraints.system import System
from .._constraints.tangents import Tangents
from .._errors import ConstraintError, ConvergenceError, InfeasibleError, warn
from .._linalg.arrays import Array
from .._linalg.roots import IndefiniteError, deviations, drop_rounding
from .._solvers.status import Budget
from .context import Choices, Context, Hooks, Result
from .failure import Unsolved
from .history import NO_HISTORY, History
from .method import settle_gain
from .pipelines import pipeline_for
from .step import Step
from .update import NoUpdate, Update
from .weight import Weight

# Plans are kept for so many selections of a plan's constraints, and then made afresh.
_SELECTIONS = 64


class Plan:
    """A pipeline of stages, and what happens if it fails."""

    is_bare = False  # it is that of a filter which has never had a constraint or a gate

    def __init__(self, system: System, choices: Choices, decided: bool = False) -> None:
        self.system, self.choices = system, choices
        self.gated = () if decided else system.gated  # the constraints that are yet to be tested
        self.soft = system.soft_constraints
        self.shapes_output = bool(system.changes or system.geometric)
        self.follows = [c for c in system.routes if c.velocity is not None or c.one_way is not None]
        if self.follows and not choices.can_follow:
            raise ConstraintError(
                f"{self.follows[0]._label}: velocity= and one_way= need a KalmanFilter, an EKF or "
                "a UKF. Leave them out, and each estimate moves to the nearest point."
            )
        if system.censors and not choices.can_censor:
            raise ConstraintError(
                f"{system.censors[0]._label} needs a KalmanFilter, an EKF or a UKF, or a bank of "
                "them. Give one of those the same model, or pass None for censored readings."
            )
        self.may_diverge = choices.weight is not None and system.has_inequality
        self._pipeline = pipeline_for(system, choices.linearization)
        hooks = choices.hooks

        linear = not (system.nonlinear or system.conflict)
        # With linear inequalities alone, projection leaves a feasible estimate as it is.
        self._keeps_feasible = linear and not (
            system.equalities or hooks.inequalities or system.has_limits
        )
        confines = choices.feasible_sigma_points in (None, True)
        self.confines_sigma_points = confines and system.linear_inequalities
        self.only_polyhedron = self._keeps_feasible and not self.shapes_output
        self.is_linear = linear and not self.shapes_output
        self.cuts = hooks.inequalities and system.has_inequality  # the method enforces them itself
        self._muted: Plan | None = None

        self._selections: dict[tuple[Constraint, ...], Plan] = {}

    def _only(self, kept: tuple[Constraint, ...]) -> Plan:
        if (plan := self._selections.get(kept)) is None:
            system = self.system
            if kept != system.constraints:
                system = System(kept, system.n, system.muted)
            if len(self._selections) >= _SELECTIONS:
                self._selections = {}
            plan = self._selections[kept] = Plan(system, self.choices, decided=True)
            plan.follows = [c for c in self.follows if c in kept]
        return plan

    def decided(self, left_out: tuple[Constraint, ...]) -> Plan:
        """The plan that enforces all but these constraints, and tests none."""
        every = self.system.constraints
        return self._only(tuple([c for c in every if not any(map(c._same, left_out))]))

    def alone(self, constraint: Constraint) -> Plan:
        """The plan for one constraint, with the bounds outside which it must not be called."""
        system = self.system
        if constraint in system.nonlinear and system.linear_inequalities:
            return self._only((constraint, *(c for c in system.linear if isinstance(c, Bounds))))
        return self._only((constraint,))

    @cached_property
    def certain(self) -> Plan:
        """The plan that conditions on the constraints that are neither soft nor gated."""
        system = self.decided(self.system.gated).without(self.soft).system
        return Plan(system, direct(None, "auto", self.choices.hooks.jacobian))

    def without(self, counted: tuple[Constraint, ...]) -> Plan:
        """The plan without the noisy rows of the soft constraints in ``counted``."""
        if not (muted := counted and tuple(c for c in self.soft if any(map(c._same, counted)))):
            return self
        if self._muted is None or self._muted.system.muted != muted:
            system = System(self.system.constraints, self.system.n, muted)
            self._muted = Plan(system, self.choices, decided=not self.gated)
        return self._muted

    def _projecting(self, system: System, linearization: str) -> Plan:
        own = self.choices
        choices = direct(own.weight, linearization, own.hooks.jacobian)
        return Plan(system, replace(choices, on_failure=own.on_failure), decided=not self.gated)

    def untruncated(self) -> Plan:
        """The plan that projects in place of the method, in the same metric."""
        return self._projecting(self.system, self.choices.linearization)

    def projection(self) -> Plan:
        """The plan that projects onto the hard constraints alone, and a route's nearest point."""
        plan = self._projecting(self.without(self.soft).system, "auto")
        plan.follows = []
        return plan

    @cached_property
    def inequalities(self) -> Plan:
        """The plan that projects onto every constraint but the equalities, as a prediction is."""
        system = self.system
        kept = tuple(filter(None, (c._without_equalities() for c in system.constraints)))
        if system.conflict or kept != system.constraints:  # the update answers for a conflict
            system = System(() if system.conflict else kept, system.n, ())
        return self._projecting(system, "auto")

    def turned(self, turns: Array) -> Plan:
        """The plan with the bounds on each state moved by its entry of ``turns``."""
        old = self.system
        system = System(tuple(c._turned(turns) for c in old.constraints), old.n, old.muted)
        plan = Plan(system, self.choices, decided=not self.gated)
        plan.follows = self.follows
        return plan

    def functions(self, x: Array, sigma: Array) -> NonlinearRows:
        """The plan's nonlinear constraints, to be evaluated near x with these deviations."""
        return NonlinearRows(self.system, x, sigma, self.choices.hooks.jacobian, Budget(len(x)))

    def tangents(self, x: Array, P: Array) -> Tangents | None:
        """A store of linearizations for a step near x with this P, or None if all is linear."""
        return Tangents(self.functions(x, deviations(P))) if self.system.nonlinear else None

    def run(
        self,
        x: Array,
        P: Array,
        update: Update | None = None,
        history: History = NO_HISTORY,
        feedback: bool = False,
        tangents: Tangents | None = None,
    ) -> Result:
        """Enforce the plan on x and P. The result holds the same arrays if nothing had to change.

        It goes on with the ``tangents`` that a gate has taken, if they are its system's.
        """
        system, choices = self.system, self.choices
        if self._keeps_feasible and system.contains(x):
            return Result(x, P)
        update = update or NoUpdate(x, P)
        try:
            if system.nonlinear:
                with np.errstate(all="ignore"):  # searches call the functions far from x
                    if tangents is None or tangents.functions.system is not system:
                        tangents = self.tangents(x, P)
                    context = Context(system, choices, P, update, history, feedback, tangents)
                    found = self._pipeline(context, x, P)
            else:
                context = Context(system, choices, P, update, history, feedback)
                found = self._pipeline(context, x, P)
        except IndefiniteError:
            # An exact measurement can leave nothing of P but rounding, of either sign.
            cleared = drop_rounding(P, update.P_prior)
            if np.array_equal(cleared, P):
                raise
            return self.run(x, cleared, update, history, feedback)
        except (Unsolved, InfeasibleError, ConvergenceError) as error:  # or a plugin's
            if choices.on_failure == "raise":
                raise (error.error() if isinstance(error, Unsolved) else error) from None
            found = self._salvage(getattr(error, "cause", str(error)), x, P, update)
        if found.x is not x and (choices.hooks.sets_gain or found.gain is not None):
            settle_gain(update, x, found)
        return found

    def refuse_contradiction(self) -> None:
        """Raise, or warn if asked to, since a measurement without noise cannot be true."""
        message = (
            "S is singular, and z contradicts it: a measurement without noise differs from what "
            "the filter or a constraint already fixes. Give it a variance in R, or pass it as NaN."
        )
        if self.choices.on_failure == "raise":
            raise ConstraintError(message)
        warn(message)

    def _salvage(self, cause: str, x: Array, P: Array, update: Update) -> Result:
        """The filter's own result, projected onto the linear constraints if it can be."""
        system = System(tuple(self.system.linear), self.system.n, self.system.muted)
        kept = "This step keeps the filter's own result"
        context = Context(system, direct(self.choices.weight), P, update)
        with suppress(Unsolved):
            found = pipeline_for(system, "auto")(context, x, P)
            x, P = found.x, found.P
            kept += ", within the linear constraints" * bool(system.linear)
        warn(f"{cause.rstrip('.')}. {kept}.")
        return Result(x, P, enforced=False)


def direct(
    weight: Weight,
    linearization: str = "iterated",
    jacobian: JacobianHook | None = None,
    truncates: bool = False,
) -> Choices:
    """The choices that project, or truncate, with no method plugin."""
    project = Step.truncate if truncates else Step.project
    hooks = Hooks("", project=project, jacobian=jacobian, inequalities=truncates)
    return Choices(hooks, {}, weight, linearization)
