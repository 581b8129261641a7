"""Projecting many states that share a covariance, such as the members of an ensemble."""

from __future__ import annotations

import numpy as np

from .._constraints.evaluation import NonlinearRows
from .._constraints.system import System
from .._linalg.arrays import Array, count
from .._linalg.equalities import projection_gain
from .._linalg.roots import deviations, root
from .._solvers.status import Budget
from .output import settled
from .plan import Plan
from .weight import weight_root


def _violating(system: System, states: Array, P: Array) -> Array:
    beyond = system.polyhedron.excludes(states)
    if system.nonlinear_inequalities:
        functions = NonlinearRows(system, states[0], deviations(P), None, Budget(system.n))
        surface = functions.surface(functions.rows.inequality)
        for i in np.flatnonzero(~beyond):
            beyond[i] = count(surface.excess(surface.values(states[i])))
    return beyond


def project_states(
    plan: Plan, states: Array, P: Array, only_violating: bool, geometric: bool
) -> Array:
    """Project each state, under a plan that only projects. Linear equalities share one gain."""
    system, moved = plan.system, states.copy()
    if system.hard is not None and not only_violating:
        M = weight_root(plan.choices.weight, P)
        gain = projection_gain(states[0], root(P) if M is None else M, system.hard)
        for _ in range(2):  # the second pass removes the rounding of the first
            moved += (system.hard.b - moved.dot(system.hard.A.T)).dot(gain.T)
    every = (system.nonlinear_equalities or system.conflict) and not only_violating
    for i in range(len(states)) if every else _violating(system, moved, P).nonzero()[0]:
        moved[i] = plan.run(states[i], P).x
    for i in range(len(states)) if geometric and system.geometric else ():
        moved[i] = settled(plan, states[i], P)[0]
    return moved
