"""What the stages of one enforcement share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from .._constraints.evaluation import NonlinearRows, Rows
from .._constraints.jacobians import JacobianHook
from .._constraints.system import System
from .._linalg.arrays import Array, Equalities
from .._linalg.polyhedron import Polyhedron
from .._solvers.status import Budget
from .update import Update
from .weight import Weight

Estimate = tuple[Array, Array]
Hook = Callable[[Any], Any]  # takes a Step


class Hooks(NamedTuple):
    """The hooks that serve one method, each None if nothing implements it, and what it declares."""

    method: str
    augment: Hook | None = None
    solve: Hook | None = None
    restrict_gain: Hook | None = None
    project: Hook | None = None
    jacobian: JacobianHook | None = None
    inequalities: bool = False  # the method enforces them itself
    third_party: bool = False
    only_projects: bool = False  # it is shipped, and has no other hook
    stacks: bool = False  # the method puts rows under the measurement
    sets_gain: bool = False  # the method leaves a K with x = x_prior + K y


class Choices(NamedTuple):
    """How constraints are enforced, whichever they are."""

    hooks: Hooks
    options: Mapping[str, Any]
    weight: Weight
    linearization: str
    on_failure: str = "raise"
    feasible_sigma_points: bool = False


class Linearization(NamedTuple):
    """The nonlinear constraints at x."""

    x: Array
    values: Array
    J: Array
    scales: Array  # of the states
    rows: Rows  # the equalities, without those that others imply
    equalities: Equalities  # those rows
    moved: tuple[Array, Array] | None = None  # another point, and the rows that are taken there


class Context:
    """One enforcement. A stage reads what those before it left here, and adds to it."""

    M: Array | None = None  # a root of W⁻¹, or None for W = P⁻¹
    functions: NonlinearRows
    polyhedron: Polyhedron | None = (
        None  # the linear limits, if tangents have joined the system's own
    )
    iterations = 1
    _budget: Budget | None = None
    gain: tuple[Array, Array] | None = None  # the gain hook's K, and the x that it gives
    projected: Estimate | None = None  # what ``Step.project`` gave, which needs no polish
    root: Array | None = None  # of that P, if one was taken
    enforced = True
    last_resort = False  # nothing comes after these stages, so a search tries every start
    linearization: Linearization
    metric: Array  # P, inflated across the nonlinear equalities where it needs to be
    stand_in: Update | None = None  # for the real update, once P has been inflated
    on_inequality = False  # an inequality has moved x
    point: Array  # the nearest feasible state, in the fallback

    def __init__(self, system: System, choices: Choices, P: Array, update: Update) -> None:
        self.system, self.choices, self.update = system, choices, update
        self.P = P  # before any stage
        self.rows: Equalities | None = system.equalities  # for the method to enforce
        if choices.weight is not None:
            self.M = choices.weight(P) if callable(choices.weight) else choices.weight

    @property
    def budget(self) -> Budget:
        if self._budget is None:  # most steps never iterate
            self._budget = Budget(self.system.n)
        return self._budget
