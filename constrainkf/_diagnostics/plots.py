"""Pictures of one step and of a run. Matplotlib is imported when one is drawn."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._constraints.base import positions, read_indices
from .._constraints.system import System
from .._errors import ConstraintError
from .._inputs import numbers
from .._linalg.arrays import Array
from .._linalg.roots import thin_root
from .report import ConstraintReport
from .rows import measure
from .summary import LEVEL, read_reports

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BEFORE, _AFTER, _CONSTRAINT_COLOR = "tab:gray", "tab:blue", "tab:red"
_GRID = 61
_SMALLEST_P = 1e-12


def _pyplot() -> ModuleType:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ConstraintError(
            "plots need matplotlib. Install the extra constrainkf[plot]."
        ) from error
    return pyplot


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
                    colors=_CONSTRAINT_COLOR,
                    linestyles="dashed",
                    linewidths=1,
                )
                if lower != upper:
                    ax.contourf(
                        across,
                        up,
                        field,
                        sorted([bound, far]),
                        colors=_CONSTRAINT_COLOR,
                        alpha=0.08,
                    )
    ax.plot([], [], "--", color=_CONSTRAINT_COLOR, linewidth=1, label="constraint")


def _draw_edges(ax: Axes, system: System, pair: Array) -> None:
    """Their edges, which a grid of values would blur, and a route would not show at all."""
    for shape in (c.geometric for c in system.nonlinear if hasattr(c, "geometric")):
        states = shape._states(system.n).tolist()
        if set(pair.tolist()) <= set(states):
            line = shape.edges.polyline()[[states.index(j) for j in pair]]
            ax.plot(*line, color=_CONSTRAINT_COLOR, linewidth=1)


def plot_step(kf: Any, states: Sequence[int] = (0, 1), ax: Axes | None = None) -> Axes:
    """Draw the last step of a wrapped filter in two states, and return the axes.

    It shows the estimate and its two-sigma ellipse before and after, and the constraints with
    the other states held at the constrained estimate. Given a report, it leaves those out.
    """
    (report,) = read_reports([getattr(kf, "constraint_report", kf)])
    pair = positions(read_indices(states, "states"), len(report.x), "states")
    if len(pair) != 2:
        raise ConstraintError(f"states is {states}. Pass the two states to draw.")
    ax = _pyplot().subplots(layout="constrained")[1] if ax is None else ax
    for label, color, x, P in (
        ("unconstrained", _BEFORE, report.x_unconstrained, report.P_unconstrained),
        ("constrained", _AFTER, report.x, report.P),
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


def _draw_state(ax: Axes, reports: list[ConstraintReport], state: int, truth: Array | None) -> None:
    x = np.array([report.x[state] for report in reports])
    band = 2 * np.sqrt(np.maximum([report.P[state, state] for report in reports], 0))
    ax.plot(
        [r.x_unconstrained[state] for r in reports],
        color=_BEFORE,
        linewidth=0.8,
        label="unconstrained",
    )
    ax.plot(x, color=_AFTER, label="constrained")
    bounds = [
        [end[state] for end in r._bounds] if r._bounds else [-np.inf, np.inf] for r in reports
    ]
    edges = (np.clip(x + side * band, *np.transpose(bounds)) for side in (-1, 1))
    ax.fill_between(range(len(x)), *edges, color=_AFTER, alpha=0.2, linewidth=0, label="±2σ")
    if truth is not None:
        ax.plot(truth[:, state], "k:", label="truth")
    ax.set_ylabel(f"x[{state}]")


def plot_run(
    reports: Iterable[ConstraintReport | None],
    states: Sequence[int] | None = None,
    truth: Any = None,
) -> Figure:
    """Draw a run's estimates with bands, its violations and its test, and return the figure.

    ``states`` defaults to the first four. ``truth`` is an optional (steps, n) array.
    """
    found = read_reports(reports)
    n = len(found[0].x)
    plotted = positions(
        read_indices(range(min(n, 4)) if states is None else states, "states"), n, "states"
    )
    if truth is not None:
        truth = numbers(truth, "truth")
        if truth.shape[:2] != (len(found), n):
            raise ConstraintError(f"truth has shape {truth.shape}. Pass ({len(found)}, {n}).")
    tested = any(report.dof or report.statistic for report in found)
    panels = len(plotted) + 1 + tested
    figure, axes = _pyplot().subplots(
        panels, sharex=True, figsize=(8, 1 + 1.6 * panels), layout="constrained"
    )
    for ax, state in zip(axes, plotted, strict=False):
        _draw_state(ax, found, state, truth)
    axes[0].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
    ax = axes[len(plotted)]
    names = dict.fromkeys(name for report in found for name in report.violation_before)
    for name in names:
        ax.plot(
            [report.violation_before.get(name, np.nan) for report in found], linewidth=1, label=name
        )
    ax.set_ylabel("violation before")
    if len(names) <= 8:
        ax.legend(fontsize="small", ncols=4)
    if tested:
        p = [max(r.p_value, _SMALLEST_P) if r.dof or r.statistic else np.nan for r in found]
        axes[-1].semilogy(p, ".", color=_AFTER, markersize=4)
        axes[-1].axhline(LEVEL, color=_CONSTRAINT_COLOR, linestyle="--", linewidth=1)
        axes[-1].set_ylabel("p-value")
    axes[-1].set_xlabel("step")
    return cast("Figure", figure)
