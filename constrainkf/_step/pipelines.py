"""The order of the stages, for each kind of system. Each stage returns what the next one needs."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from .._constraints.row_kinds import NONE
from .._constraints.system import System
from .._errors import InfeasibleError
from .._linalg.arrays import Array
from .._linalg.equalities import Equalities
from . import inequalities, iterated, linearize
from .context import Context, Result
from .failure import Unsolved
from .implied import implied_rows, still_hold
from .inflate import inflated
from .limits import within_limits
from .method import apply_method
from .retract import to_surface

Pipeline = Callable[[Context, Array, Array], Result]


def pipeline_for(system: System, linearization: str) -> Pipeline:
    pipeline = _without_limits(system, linearization)
    return partial(_after_limits, pipeline) if system.has_limits else pipeline


def _after_limits(pipeline: Pipeline, context: Context, x: Array, P: Array) -> Result:
    """Soft inequalities are measurements, so they come first, and are the same for any method."""
    mean, C = within_limits(context, x, P)
    if C is not P:
        context = context.restarted(mean, C)
    return pipeline(context, mean, C)


def _without_limits(system: System, linearization: str) -> Pipeline:
    if system.conflict:
        return _conflict
    if system.nonlinear and linearization == "prediction":
        pipeline = _at_prediction
    elif system.nonlinear_equalities:
        pipeline = _iterated if linearization == "iterated" else _auto
    else:
        return _with_linear_equalities
    # Norms alone depend on each other either everywhere or only in degenerate states.
    may_repeat = system.nonlinear_equalities and system.user_functions
    return partial(_without_implied, pipeline) if may_repeat else pipeline


def _without_implied(pipeline: Pipeline, context: Context, x: Array, P: Array) -> Result:
    """A fact that is stated twice counts once."""
    implied = implied_rows(context, x)
    if implied is not None:
        fewer = context.without(implied)
        only_linear = fewer.functions.rows.equality is NONE and pipeline is not _at_prediction
        found = (_with_linear_equalities if only_linear else pipeline)(fewer, x, P)
        if pipeline is _at_prediction or still_hold(context, found.x, implied):
            found.implied = implied
            return found
    return pipeline(context, x, P)


def _conflict(context: Context, x: Array, P: Array) -> Result:
    raise Unsolved(InfeasibleError, str(context.system.conflict).rstrip("."), ".")


def _with_linear_equalities(
    context: Context, x: Array, P: Array, equalities: Equalities | None = None
) -> Result:
    """The method enforces the equalities, by default the system's. Then come the inequalities."""
    system = context.system
    equalities, polyhedron = equalities or system.equalities, system.polyhedron
    if system.nonlinear_inequalities:
        if context.choices.hooks.inequalities:
            polyhedron = inequalities.linearized_at_nearest(context, x, P, equalities)
        found = apply_method(context, x, P, equalities, polyhedron)
        return inequalities.onto_nonlinear_set(context, found, equalities)
    found = apply_method(context, x, P, equalities, polyhedron)
    if system.linear_inequalities:
        return inequalities.onto_polyhedron(context, found, equalities, polyhedron)
    return found


def _at_prediction(context: Context, x: Array, P: Array) -> Result:
    """The paper's step: linearize everything once, inequalities too."""
    equalities, polyhedron = linearize.at_prediction(context)
    found = apply_method(context, x, P, equalities, polyhedron)
    return inequalities.onto_polyhedron(context, found, equalities, polyhedron)


def _auto(context: Context, x: Array, P: Array) -> Result:
    """The default for nonlinear equalities, and its one fallback."""
    try:
        return _inflate_and_retract(context, x, P)
    except Unsolved:
        return _iterated(context, x, P)


def _inflate_and_retract(context: Context, x: Array, P: Array) -> Result:
    at, lack = linearize.with_shortfall(context, x, P)
    if lack is not None and context.M is None:
        x, P = inflated(context, at, x, P, lack)
        context = context.restarted(x, P)
    found = _with_linear_equalities(context, x, P, at.with_linear)
    return to_surface(context, at, found)


def _iterated(context: Context, x: Array, P: Array) -> Result:
    """Linearize at the nearest feasible state. The method then changes P, once."""
    best = iterated.nearest_feasible(context, x, P)
    found = apply_method(context, x, P, best.equalities, best.polyhedron)
    found.iterations, found.tangent_at = best.iterations, best.tangent_at
    if not (context.choices.hooks.inequalities and context.system.has_inequality):
        found.x = best.x
        return found
    found = inequalities.onto_polyhedron(context, found, best.equalities, best.polyhedron)
    return iterated.from_inside(context, best, found)
