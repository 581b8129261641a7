"""One call of a filter's method, and the view of it that an adapter's ``around`` receives."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from inspect import signature
from typing import Any

import numpy as np

from .._constraints.base import Constraint
from .._errors import ConstraintError
from .._gating.constraints import passing
from .._inputs import FLOAT, numbers
from .._linalg.arrays import Array, Estimate
from .._step.ensemble import project_states
from .._step.plan import Plan

# A method of a filter, or a function that the user gave it.
Function = Callable[..., Any]
# The position and the name of the measurement, in the methods that do not take it first as z.
_PLACES_OF_Z = {"update_sequential": (1, "z_i")}


@dataclass(slots=True, eq=False)
class Call:
    kf: Any  # the original filter, or the wrapper if the code's own steps are to be constrained
    function: Function
    name: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    foreign: bool = False  # other code than filterpy's own may run in it
    stacks: bool = False  # it is to an override, which is offered the pseudo-measurements too

    @property
    def has_gate(self) -> bool:
        """Whether it has a ``gate=`` that is ours, and no parameter of the method that it runs."""
        return "gate" in self.kwargs and "gate" not in signature(self.function).parameters

    @property
    def z(self) -> Any:
        """The measurement of an update, or None if it has none or that cannot be found."""
        place, name = _PLACES_OF_Z.get(self.name, (0, "z"))
        return self.args[place] if place < len(self.args) else self.kwargs.get(name)

    def plain_z(self) -> Array | None:
        """The measurement as floats, or None if there is none, or an override has its own kind."""
        if (z := self.z) is None or (type(z) is np.ndarray and z.dtype is FLOAT):
            return z
        with suppress(ConstraintError):
            return numbers(z, "z")
        return None

    def with_z(self, z: object) -> Call:
        place, name = _PLACES_OF_Z.get(self.name, (0, "z"))
        if place < len(self.args):
            args, kwargs = (*self.args[:place], z, *self.args[place + 1 :]), self.kwargs
        else:
            args, kwargs = self.args, {**self.kwargs, name: z}
        return Call(self.kf, self.function, self.name, args, kwargs, self.foreign, self.stacks)

    def run(self) -> object:
        return self.function(self.kf, *self.args, **self.kwargs)


class FilterCall:
    """One call of a filter's method.

    Attributes
    ----------
    kf : filter
        The one that is called.
    name : str
        The method's.
    args, kwargs
        What it is to be called with.
    """

    def __init__(
        self,
        call: Call,
        plan_for: Callable[[object], Plan],
        enforce: Callable[[Estimate | None], bool],
        without_equalities: bool = False,
    ) -> None:
        self._without_equalities = without_equalities
        self.kf, self.name, self.args, self.kwargs = call.kf, call.name, call.args, call.kwargs
        self._function = call.function
        self._plan, self._plan_for, self._enforce = plan_for(None), plan_for, enforce

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """Those in force for this call."""
        return self._plan.system.constraints

    @property
    def has_equality(self) -> bool:
        """Whether P may be singular. If not, a feasible estimate should not change."""
        return self._plan.system.has_equality

    def run(self) -> Any:
        """Run the filter's own code, and return its result."""
        return self._function(self.kf, *self.args, **self.kwargs)

    def enforce(self, prior: Estimate | None = None) -> bool:
        """Constrain x and P now, and say if this call is one that does.

        A later edit of them is projected.

        Parameters
        ----------
        prior : (x, P), optional
            From a method that both predicts and updates: the estimate between the two.
        """
        return self._enforce(prior)

    def project(
        self,
        states: Array,
        P: Array,
        constraints: tuple[Constraint, ...] | None = None,
        beyond_limits: bool = False,
    ) -> Array:
        """Each row of ``states`` projected onto the hard constraints, as if it had covariance P.

        A gated constraint of the call's own is tested on the states' mean, and any other on each
        state.

        Parameters
        ----------
        states : (k, n) array
            Such as the members of an ensemble.
        P : (n, n) array
            It says which state is nearest.
        constraints : tuple, optional
            By default, the call's own that are fed back. If others are given, routes and areas
            count too.
        beyond_limits : bool
            Move only the states that break an inequality.
        """
        own = constraints is None or constraints == self.constraints
        plan = self._plan if own else self._plan_for(constraints)
        plan = plan.inequalities if self._without_equalities else plan
        states, given = np.asarray(states, float), constraints is not None

        def projected(group: Array) -> Array:
            kept = passing(plan, group.mean(axis=0), P) if plan.gated else plan
            return project_states(kept.projection(), group, P, beyond_limits, given)

        if plan.gated and given:
            return np.reshape([projected(state[None]) for state in states], states.shape)
        return projected(states)
