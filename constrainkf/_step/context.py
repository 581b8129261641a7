"""What the stages of one enforcement are given, and what they return."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .._constraints.evaluation import NonlinearRows
from .._constraints.jacobians import JacobianHook
from .._constraints.system import System
from .._constraints.tangents import Tangents
from .._linalg.arrays import Array
from .._solvers.status import Budget
from .history import NO_HISTORY, History, Memory
from .update import NoUpdate, Update
from .weight import Weight, weight_root

# A plugin's function of a ``Step``, which may return anything.
Hook = Callable[..., Any]


@dataclass(frozen=True, slots=True)
class Hooks:
    """The hooks that serve one method, each None if nothing implements it, and what it declares."""

    method: str
    augment: Hook | None = None
    solve: Hook | None = None
    restrict_gain: Hook | None = None
    project: Hook | None = None
    jacobian: JacobianHook | None = None
    inequalities: bool = False  # the method enforces them itself
    third_party: bool = False  # which only the compiled engine asks, as it cannot call hooks

    sets_gain: bool = False  # the method leaves a K with x = x_prior + K y


@dataclass(frozen=True, slots=True)
class Choices:
    """How constraints are enforced, whichever they are."""

    hooks: Hooks
    options: Mapping[str, Any]
    weight: Weight
    linearization: str
    on_failure: str = "raise"
    feasible_sigma_points: bool | None = False
    can_follow: bool = True  # a route with a velocity
    can_censor: bool = True


class Context:
    """The givens of one enforcement. No stage changes them, though all draw on the budget."""

    functions: NonlinearRows  # if the system has any
    tangents: Tangents  # of those
    budget: Budget  # if any stage iterates

    def __init__(
        self,
        system: System,
        choices: Choices,
        P: Array,
        update: Update,
        history: History = NO_HISTORY,
        feedback: bool = False,
        tangents: Tangents | None = None,
    ) -> None:
        self.system, self.choices, self.update, self.history = system, choices, update, history
        self.anchor = history.anchor if feedback else None  # or else P was never flattened there
        self.P = P  # before the constraints
        self.M = weight_root(choices.weight, P)  # of W⁻¹, or None for W = P⁻¹
        if tangents is not None:
            self.tangents, self.functions = tangents, tangents.functions
            self.budget = self.functions.around.budget
        elif choices.hooks.inequalities:
            self.budget = Budget(system.n)

    def restarted(self, x: Array, P: Array) -> Context:
        """The context for another estimate, to which the filter's own update does not lead."""
        other = copy.copy(self)
        other.P, other.update = P, NoUpdate(x, P)
        return other

    def without(self, rows: Array) -> Context:
        """The context with these of the nonlinear rows left out."""
        other = copy.copy(self)
        other.functions = self.functions.without(rows)
        return other


@dataclass(slots=True, eq=False)
class Result:
    """An estimate, with what was found on the way to it. Each stage edits it and hands it on."""

    x: Array
    P: Array
    root: Array | None = None  # of P, if one is known
    gain: tuple[Array, Array] | None = None  # the gain hook's K, and the x that it gives
    memory: Memory | None = None  # the method's from now on, if it used any
    truncated: bool = False  # the method asked for truncation
    unbounded: Array | None = None  # x before an inequality moved it, if one did
    implied: Array | None = None  # a mask of the nonlinear rows that were left out as redundant
    iterations: int = 1
    tangent_at: tuple[Array, Array] | None = None  # a point on the surface, and the Jacobian there
    enforced: bool = True  # False after a warning in place of an error
