"""Whether tangents can stand for the nonlinear inequalities, in a truncation."""

from __future__ import annotations

import numpy as np

from .._errors import warn
from .._linalg.arrays import Array, excess
from .._linalg.polyhedron import Polyhedron
from .._linalg.roots import deviations
from .._solvers.surface import UndefinedError
from .context import Context
from .failure import owners_of

# In standard deviations: how far out the truncated Gaussian is probed, and by how much a tangent
# must misjudge a probe. A circle passes if its radius is over about three deviations.
_REACH = 2.5
_MISJUDGED = 0.5


def check_tangents(context: Context, linearized: Polyhedron, x: Array, P: Array) -> None:
    """Warn if, well within N(x, P), a function and its tangent disagree on what is feasible."""
    linear, functions = context.system.polyhedron, context.functions
    surface = functions.surface(functions.rows.inequality)
    tangents = slice(-len(surface.lower), None)
    G, lower, upper = (
        part[tangents] for part in (linearized.G, linearized.lower, linearized.upper)
    )
    # Each probe moves one state or one tangent, and the rest with it as P says.
    rows = np.concatenate((np.eye(len(x)), G))
    sigma = deviations(rows.dot(P).dot(rows.T))
    moves = _REACH * rows.dot(P)[sigma > 0] / sigma[sigma > 0, None]
    margin, misjudged = _MISJUDGED * sigma[len(x) :], np.zeros(len(G), bool)
    for probe in filter(linear.contains, (*(x + moves), *(x - moves))):
        try:
            feasible = surface.excess(surface.values(probe)) == 0
        except UndefinedError:
            continue
        values = G.dot(probe)
        well_inside = (lower + margin < values) & (values < upper - margin)
        misjudged |= np.where(feasible, np.abs(excess(values, lower, upper)) > margin, well_inside)
    if misjudged.any():
        owners = owners_of(context, functions.rows.inequality, misjudged)
        warn(
            f"truncation takes {context.system.names(owners)} for linear, but it curves "
            "within the spread of P, so x and P are only rough. State it as Bounds or "
            "LinearInequality, or use method='projection'."
        )
