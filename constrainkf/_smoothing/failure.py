"""Why a run has no answer, and from which step on."""

from __future__ import annotations

import numpy as np

from .._constraints.wedges import thinnest
from .._errors import ConstraintError, ConvergenceError, InfeasibleError, UnreachedError
from .._linalg.arrays import Array
from .._solvers.interior_point import ITERATIONS, minimize
from .._solvers.status import Solution, Status
from .._step.failure import of_wedge
from .._step.output import settled
from .._step.plan import Plan, direct
from .constraints import RunConstraints
from .problem import Assembly

# In a proof of infeasibility, a row with less than this fraction of the top multiplier is noise.
_GUILTY = 1e-4
_NAMED_STEPS = 3  # an error names the constraints of at most so many


class Unsmoothed(Exception):
    """The error, and the trajectory to go on with if it is only to be a warning."""

    def __init__(self, error: ConstraintError, X: Array) -> None:
        self.error, self.X = error, X


class Unsettled(Unsmoothed):
    """The search did not converge, though the constraints can be met."""


def _guilty(multipliers: Array) -> Array:
    found: Array = np.abs(multipliers) > _GUILTY * np.abs(multipliers).max()
    return found


def _first_fault(assembly: Assembly, found: Solution) -> tuple[int, Array]:
    """The shortest run that has no answer, and its rows that contradict each other."""
    program = assembly.program
    guilty = _guilty(found.multipliers)
    good, bad, stride = 0, int(program.steps.max()), 1
    step = int(program.steps[guilty].max(initial=0))  # the search spreads out from this guess
    while bad - good > 1:
        step = step if good < step < bad else (good + bad) // 2
        part = minimize(program.until(step), np.zeros((step + 1) * program.n))
        if part.status is not Status.SOLVED:
            guilty = program.steps <= step
            guilty[guilty] = _guilty(part.multipliers)
            bad, step = step, min(step - stride, int(program.steps[guilty].max(initial=0)))
        else:
            good, step = step, step + stride
        stride *= 2
    return bad, guilty


def _names(assembly: Assembly, constraints: RunConstraints, rows: Array) -> str:
    owners = assembly.owners(rows)
    names: list[str] = []
    for step in np.unique(assembly.program.steps[rows])[::-1].tolist():
        system = constraints.plans[step - 1].system
        if step and len(names) < _NAMED_STEPS and (own := owners.intersection(system.constraints)):
            names.append(system.names(own))
            owners -= own
    return ", ".join(dict.fromkeys(names)) or "the parts of the model that have no noise"


def of_program(
    assembly: Assembly, constraints: RunConstraints, found: Solution, exact: bool
) -> ConstraintError:
    """Unless the rows are ``exact``, they are tangents, and prove nothing."""
    if found.status is not Status.INFEASIBLE:
        return ConvergenceError(
            f"smoothing did not converge in {ITERATIONS} iterations of its linear solver. State "
            "inequalities that meet as an equality, or give the model a little noise in Q."
        )
    step, guilty = _first_fault(assembly, found)
    model = guilty[: assembly.program.A.shape[1]].any()
    return (InfeasibleError if exact else UnreachedError)(
        f"step {step - 1}: {'no trajectory' if exact else 'the search found no trajectory that'} "
        f"meets {_names(assembly, constraints, guilty)} up to this step"
        + (
            ", since the model has no noise that could take it there. Give it some in Q or P, or "
            "widen a bound."
            if model
            else ". Widen a bound or remove one."
        )
    )


def of_wedges(constraints: RunConstraints, X: Array, sigma: Array) -> ConstraintError | None:
    """If X lies beyond the tip of a thin wedge. The solver has then lost it, whatever it says."""
    for plan, steps in constraints.groups:
        system = plan.system
        wedge = thinnest(system.linear, sigma) if len(system.polyhedron.G) else None
        if wedge and len(beyond := steps[wedge.is_overshot(X[steps])]):
            return ConvergenceError(f"step {beyond[0] - 1}: {of_wedge(system, wedge).error()}")
    return None


def unmet(
    assembly: Assembly, constraints: RunConstraints, X: Array, broken: Array, found: Solution
) -> ConstraintError:
    """The search ended at X, with some rows broken. ``found`` is from their tangents."""
    step = max(int(assembly.program.steps[broken].min()), 1)
    system, choices = constraints.plans[step - 1].system, constraints.plans[step - 1].choices
    x, P = X[step], np.diag(assembly.sigma**2)
    try:  # a step that fails by itself has the best explanation
        settled(Plan(system, direct(None, "iterated", choices.hooks.jacobian)), x, P)
    except ConstraintError as error:
        return type(error)(f"step {step - 1}: {error}")
    if found.status is Status.INFEASIBLE:
        return of_program(assembly, constraints, found, exact=False)
    return UnreachedError(
        f"step {step - 1}: smoothing did not converge on a trajectory that meets "
        f"{_names(assembly, constraints, broken)}. Check that the model can follow the "
        "constraints, and that any Jacobian is right."
    )


def unsettled(step: int, move: float, iterations: int) -> ConstraintError:
    return ConvergenceError(
        f"smoothing did not converge: after {iterations} iterations, the estimate at "
        f"step {max(step - 1, 0)} would still move by {move:.2g} deviations. Check that the "
        "functions are continuous and that any Jacobian is right, or start closer to the "
        "truth."
    )
