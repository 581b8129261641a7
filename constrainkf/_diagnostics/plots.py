"""The picture of one step. Matplotlib is imported when it is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._constraints.base import positions, read_indices
from .._constraints.system import System
from .._errors import ConstraintError, optional
from .._linalg.arrays import Array
from .._linalg.roots import thin_root
from .rows import measure
from .summary import read_reports

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BEFORE, AFTER, CONSTRAINT = "tab:gray", "tab:blue", "tab:red"
_GRID = 61  # points along each axis at which the constraints are evaluated


def subplots(*shape: int, **options: Any) -> Any:
    """A new figure and its axes."""
    pyplot = optional("matplotlib.pyplot", "plots need", "plot")
    return pyplot.subplots(*shape, layout="constrained", **options)


def _ellipse(x: Array, P: Array) -> Array:
    """The outline at two standard deviations, which is a segment if P is singular."""
    angles = np.linspace(0, 2 * np.pi, 121)
    L = thin_root(P)
    outline: Array = x[:, None] + 2 * L.dot(
        np.array([np.cos(angles), np.sin(angles)])[: L.shape[1]]
    )
    return outline


def _draw_constraints(ax: Axes, system: System, x: Array, pair: Array) -> None:
    """Where each row meets its bounds, in the slice through x, with the infeasible side shaded."""
    across, up = np.meshgrid(
        *(np.linspace(low, high, _GRID) for low, high in (ax.get_xlim(), ax.get_ylim()))
    )
    rows = measure(system, x)
    values = np.full((_GRID, _GRID, len(rows.names)), np.nan)
    for cell in np.ndindex(across.shape):
        point = x.copy()
        point[pair] = across[cell], up[cell]
        try:
            with np.errstate(all="ignore"):
                found = measure(system, point).values
        except ConstraintError:  # the function is not defined everywhere in view
            continue
        # Functions are not called outside the bounds.
        inside = (system.polyhedron.clip(point) == point).all()
        values[cell] = np.where(rows.linear | inside, found, np.nan)
    for field, lower, upper in zip(np.moveaxis(values, 2, 0), rows.lower, rows.upper, strict=True):
        least, most = np.nanmin(field), np.nanmax(field)
        for bound, far in ((lower, least), (upper, most)):
            if least < bound < most:
                ax.contour(
                    across,
                    up,
                    field,
                    [bound],
                    colors=CONSTRAINT,
                    linestyles="dashed",
                    linewidths=1,
                )
                if lower != upper:
                    ax.contourf(
                        across,
                        up,
                        field,
                        sorted([bound, far]),
                        colors=CONSTRAINT,
                        alpha=0.08,
                    )
    ax.plot([], [], "--", color=CONSTRAINT, linewidth=1, label="constraint")


def _draw_edges(ax: Axes, system: System, pair: Array) -> None:
    """Their edges, which a grid of values would blur, and a route would not show at all."""
    for shape in (c.geometric for c in system.nonlinear if hasattr(c, "geometric")):
        states = shape._states(system.n).tolist()
        if set(pair.tolist()) <= set(states):
            line = shape.edges.polyline()[[states.index(j) for j in pair]]
            ax.plot(*line, color=CONSTRAINT, linewidth=1)


def plot_step(kf: Any, states: Sequence[int] = (0, 1), ax: Axes | None = None) -> Axes:
    """Draw the last step of a wrapped filter in two states, and return the axes.

    It shows the estimate and its two-sigma ellipse before and after, and the constraints with
    the other states held at the constrained estimate.

    Parameters
    ----------
    kf : wrapped filter, or a ConstraintReport
        A report is drawn without the constraints.
    states : two integers
        The states on the horizontal and the vertical axis.
    ax : Matplotlib axes, optional
        Where to draw. By default, in a new figure.
    """
    (report,) = read_reports([getattr(kf, "constraint_report", kf)])
    pair = positions(read_indices(states, "states"), len(report.x), "states")
    if len(pair) != 2:
        raise ConstraintError(f"states is {states}. Pass the two states to draw.")
    ax = subplots()[1] if ax is None else ax
    for label, color, x, P in (
        ("unconstrained", BEFORE, report.x_unconstrained, report.P_unconstrained),
        ("constrained", AFTER, report.x, report.P),
    ):
        ax.plot(*_ellipse(x[pair], P[np.ix_(pair, pair)]), color=color, linewidth=2)
        ax.plot(*x[pair], "o", color=color, label=label)
    ax.margins(0.15)
    ax.set(xlabel=f"x[{pair[0]}]", ylabel=f"x[{pair[1]}]", xlim=ax.get_xlim(), ylim=ax.get_ylim())
    plan = kf._constrainkf.state.record.plan if hasattr(kf, "_constrainkf") else None
    if plan is not None:
        _draw_constraints(ax, plan.system, report.x, pair)
        _draw_edges(ax, plan.system, pair)
    ax.legend()
    return ax
