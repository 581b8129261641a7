"""The order of one enforcement, decided once for a filter's constraints and settings."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._constraints.base import Constraint
from .._constraints.evaluation import NonlinearRows
from .._constraints.jacobians import JacobianHook
from .._constraints.system import System
from .._errors import ConvergenceError, InfeasibleError, warn
from .._linalg.arrays import Array
from .._linalg.roots import IndefiniteError, deviations, drop_rounding
from . import failure, iterated, linearize
from . import inequalities as limits
from .context import Choices, Context, Estimate, Hooks
from .failure import Unsolved
from .method import method, project, settle_gain
from .retract import to_surface
from .step import Step
from .update import Update
from .weight import Weight

Stage = Callable[[Context, Array, Array], Estimate]
Road = tuple[Stage, ...]


def roads(system: System, choices: Choices) -> tuple[Road, ...]:
    """The stages of the common step, and then those of its fallback if it can need one."""
    if system.conflict:
        return ((failure.conflict,),)
    hooks, has_rows = choices.hooks, bool(system.equalities or system.nonlinear_equalities)
    cuts = hooks.inequalities and (system.linear_inequalities or system.nonlinear_inequalities)
    weighs_soft_rows = choices.weight is not None and system.soft_constraints
    plain = hooks.only_projects and not (weighs_soft_rows or (cuts and has_rows))
    enforce: Road = ((project if plain else method),) if cuts or has_rows else ()
    bound: Road = (limits.linear,) if system.linear_inequalities else ()
    if not system.nonlinear:
        return ((*enforce, *bound) if enforce or not bound else (limits.solve,),)
    if choices.linearization == "prediction":
        return ((linearize.at_prediction, *enforce, limits.linear),)
    middle = (*enforce, *bound)
    if system.nonlinear_inequalities:
        middle = ((limits.tangents,) if cuts else ()) + (*enforce, limits.curved)
    if not system.nonlinear_equalities:
        return (middle,)
    end: Road = (limits.linear, iterated.from_inside) if cuts else (iterated.to_nearest,)
    fallback = (iterated.at_nearest, *enforce, *end)
    if choices.linearization == "iterated":
        return (fallback,)
    return (linearize.auto, *middle, to_surface), fallback


class Plan:
    """How one system of constraints is enforced."""

    def __init__(self, system: System, choices: Choices) -> None:
        self.system, self.choices, self.roads = system, choices, roads(system, choices)
        self.soft, self.shapes_output = (
            system.soft_constraints,
            bool(system.changes or system.geometric),
        )
        self.may_diverge = choices.weight is not None and (
            system.linear_inequalities or system.nonlinear_inequalities
        )
        self._sets_gain = choices.hooks.sets_gain
        self._only_limits = self.roads == ((limits.solve,),)
        self._muted: Plan | None = None

    def without(self, counted: tuple[Constraint, ...]) -> Plan:
        """The plan without the noisy rows of the soft constraints in ``counted``."""
        system = self.system.without(counted) if counted else self.system
        if system is self.system:
            return self
        if self._muted is None or self._muted.system is not system:
            self._muted = Plan(system, self.choices)
        return self._muted

    def projection(self) -> Plan:
        """The plan that only projects onto the hard constraints, in the same metric."""
        hooks, _, weight, _, on_failure, _ = self.choices
        choices = direct(weight, "auto", hooks.jacobian)._replace(on_failure=on_failure)
        return Plan(self.system.without(self.soft), choices)

    def run(self, x: Array, P: Array, update: Update) -> tuple[Array, Array, int, bool]:
        """x and P, the same arrays if nothing had to change, the iterations, and success."""
        if self._only_limits and self.system.contains(x):
            return x, P, 1, True
        context, x_new, P_new = Context(self.system, self.choices, P, update), x, P
        try:
            if self.system.nonlinear:
                x_new, P_new = self._with_curves(context, x, P)
            else:
                for stage in self.roads[0]:
                    x_new, P_new = stage(context, x_new, P_new)
        except IndefiniteError:
            # An exact measurement can leave nothing of P but rounding, of either sign.
            cleared = drop_rounding(P, update.P_prior)
            if np.array_equal(cleared, P):
                raise
            return self.run(x, cleared, update)
        except (Unsolved, InfeasibleError, ConvergenceError) as error:  # or a plugin's
            if self.choices.on_failure == "raise":
                raise (error.error() if isinstance(error, Unsolved) else error) from None
            x_new, P_new, context = self._salvage(getattr(error, "cause", str(error)), x, P, update)
        if x_new is not x and (self._sets_gain or context.gain is not None):
            settle_gain(context, x, x_new)
        return x_new, P_new, context.iterations, context.enforced

    def _with_curves(self, context: Context, x: Array, P: Array) -> Estimate:
        with np.errstate(all="ignore"):
            jacobian = self.choices.hooks.jacobian
            context.functions = NonlinearRows(
                self.system, x, deviations(P), jacobian, context.budget
            )
            for road in self.roads[:-1]:
                try:
                    return _follow(road, context, x, P)
                except Unsolved:
                    context.polyhedron = context.gain = context.stand_in = None
                    context.P = P
            context.last_resort = True
            return _follow(self.roads[-1], context, x, P)

    def _salvage(
        self, cause: str, x: Array, P: Array, update: Update
    ) -> tuple[Array, Array, Context]:
        """The filter's own result, projected onto the linear constraints if it can be."""
        system = self.system.linear_part()
        choices = direct(self.choices.weight)
        context, kept = (
            Context(system, choices, P, update),
            "This step keeps the filter's own result",
        )
        with suppress(Unsolved):
            x, P = _follow(roads(system, choices)[0], context, x, P)
            kept += ", within the linear constraints" * bool(system.linear)
        warn(f"{cause.rstrip('.')}. {kept}.")
        context.enforced = False
        return x, P, context


def _follow(road: Road, context: Context, x: Array, P: Array) -> Estimate:
    for stage in road:
        x, P = stage(context, x, P)
    return x, P


def direct(
    weight: Weight,
    linearization: str = "iterated",
    jacobian: JacobianHook | None = None,
    cuts: bool = False,
) -> Choices:
    """The choices that project, or truncate, with no method plugin."""
    enforce = Step.truncate if cuts else Step.project
    hooks = Hooks(
        "",
        project=lambda step: enforce(step),
        jacobian=jacobian,
        inequalities=cuts,
        only_projects=True,
    )
    return Choices(hooks, {}, weight, linearization)
