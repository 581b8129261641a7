"""The picture of a run, from its result or from the reports of its steps."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from .._constraints.base import positions, read_indices
from .._diagnostics.evidence import LEVEL
from .._diagnostics.plots import AFTER, BEFORE, CONSTRAINT, pyplot
from .._diagnostics.report import ConstraintReport
from .._diagnostics.summary import read_reports
from .._errors import ConstraintError
from .._linalg.arrays import Array
from .._linalg.roots import deviations
from .._per_step import as_array
from .result import ManyResult, interval

if TYPE_CHECKING:
    import pandas
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MEASURED = "tab:orange"
# Smaller p-values are drawn as this, to keep the others apart on a logarithmic axis.
_SMALLEST_P = 1e-12
# Matplotlib has so many colours before it repeats them.
_MOST_SERIES = 10
# More lines than this get no legend, which would hide them.
_MOST_LABELS = 8


class _Estimates(NamedTuple):
    """Arrays of shape (series, steps, n)."""

    x: Array
    sd: Array | None
    floor: Array
    ceiling: Array
    unconstrained: Array | None = None

    @classmethod
    def of_result(cls, result: ManyResult) -> _Estimates:
        shape = (1, *result.x.shape)[-3:]
        if not 0 < shape[0] <= _MOST_SERIES:
            raise ConstraintError(
                f"this result has {shape[0]} series, and a picture can show up to {_MOST_SERIES}. "
                "Run those that you want to see, or plot from to_frame()."
            )
        sd, (floor, ceiling) = result._sd(), (np.broadcast_to(b, shape) for b in result._bounds)
        return cls(
            result.x.reshape(shape), None if sd is None else sd.reshape(shape), floor, ceiling
        )

    @classmethod
    def of_reports(cls, reports: list[ConstraintReport]) -> _Estimates:
        far = np.full(len(reports[0].x), np.inf)
        steps = [
            (r.x, deviations(r.P), *(r._bounds or (-far, far)), r.x_unconstrained) for r in reports
        ]
        return cls(*np.array(steps).transpose(1, 0, 2)[:, None])


def _read_values(given: Any, shape: tuple[int, ...], what: str) -> Array:
    """For each series, or once for all."""
    values = as_array(given, what)
    for allowed in (shape[1:], shape):
        if values.shape in (allowed, (*allowed, 1)) or (*values.shape, 1) == allowed:
            return np.broadcast_to(values.reshape(allowed), shape)
    wanted = shape[1:] if shape[0] == 1 else shape
    raise ConstraintError(f"{what} has shape {values.shape}. Pass {wanted}.")


def _read_measurements(given: Mapping[int, Any] | None, shape: tuple[int, ...]) -> dict[int, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(k, int | np.integer) for k in given):
        raise ConstraintError(
            "measurements must map the number of a state to the values to draw on its axes, "
            "as in {0: zs['level']}."
        )
    states = positions(np.array([*given], int), shape[2], "measurements")
    return dict(zip(states.tolist(), given.values(), strict=True))


def _time_axis(ax: Axes, indexes: list[pandas.Index] | None, steps: int) -> list[Any]:
    """Label the axis, and return where on it each series' steps go."""
    from matplotlib import dates, ticker

    ax.set_xlabel("step" if indexes is None else str(indexes[0].name or ""))
    if indexes is None:
        return [np.arange(steps)]
    indexes = [i.to_timestamp() if hasattr(i, "to_timestamp") else i for i in indexes]
    first = indexes[0]
    if first.inferred_type in ("datetime64", "datetime", "date"):
        zone = getattr(first, "tz", None)
        locator = dates.AutoDateLocator(zone)  # type: ignore[no-untyped-call]
        formatter = dates.ConciseDateFormatter(locator, zone)  # type: ignore[no-untyped-call]
        ax.xaxis.set(major_locator=locator, major_formatter=formatter)
    elif first.dtype.kind not in "iuf":  # labels, of which a few stand at their steps
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
        ax.xaxis.set_major_formatter(lambda k, _: str(first[int(k)]) if 0 <= k < steps else "")
        return [np.arange(steps)]
    return [index.to_numpy() for index in indexes]


def _draw_state(
    ax: Axes, times: list[Any], run: _Estimates, state: int, truth: Array | None, seen: Array | None
) -> None:
    x, sd, floor, ceiling, unconstrained = (None if a is None else a[..., state] for a in run)
    assert x is not None and floor is not None and ceiling is not None
    for i, t in enumerate(times):
        color, label = (AFTER, "constrained") if len(x) == 1 else (f"C{i}", f"series {i}")
        if unconstrained is not None:
            ax.plot(t, unconstrained[i], color=BEFORE, linewidth=0.8, label="unconstrained")
        ax.plot(t, x[i], color=color, label=label)
        if sd is not None:
            band = interval(x[i], sd[i], 2, (floor[i], ceiling[i]))
            ax.fill_between(t, *band, color=color, alpha=0.2, linewidth=0, label="±2σ")
        if truth is not None:
            ax.plot(t, truth[i, :, state], "k:", label="truth")
        if seen is not None:
            color = _MEASURED if len(x) == 1 else color
            ax.plot(t, seen[i], "o", color=color, markersize=2.5, zorder=1, label="measured")
    ax.set_ylim(ax.get_ylim())  # a distant bound stays out of view
    bounds = [bound for bound in (floor[0], ceiling[0]) if np.isfinite(bound).any()]
    for bound, name in zip(bounds, ("bound", None), strict=False):  # one entry in the legend
        line = times[0], np.where(np.isfinite(bound), bound, np.nan)
        ax.step(*line, "--", where="mid", color=CONSTRAINT, linewidth=1, label=name)


def _draw_violations(ax: Axes, reports: list[ConstraintReport]) -> None:
    names = dict.fromkeys(name for report in reports for name in report.violation_before)
    for name in names:
        ax.plot([r.violation_before.get(name, np.nan) for r in reports], linewidth=1, label=name)
    ax.set_ylabel("violation before")
    if len(names) <= _MOST_LABELS:
        ax.legend(fontsize="small", ncols=4)


def _draw_test(ax: Axes, reports: list[ConstraintReport]) -> None:
    p = [max(r.p_value, _SMALLEST_P) if r.dof or r.statistic else np.nan for r in reports]
    ax.semilogy(p, ".", color=AFTER, markersize=4)
    ax.axhline(LEVEL, color=CONSTRAINT, linestyle="--", linewidth=1)
    ax.set_ylabel("p-value")


def _gated_steps(run: ManyResult | list[ConstraintReport]) -> dict[str, list[tuple[int, int]]]:
    """For each entry or constraint that was gated, the series and steps."""
    if isinstance(run, ManyResult):
        mask = np.zeros((0, 0, 0)) if run.gated is None else run.gated
        mask = mask.reshape(*(1, *run.x.shape)[-3:-1], -1) if mask.size else mask
        marks = [(f"z[{j}]", i, k) for i, k, j in np.argwhere(mask).tolist()]
        marks += [(name, i, k) for (i, k), (names, *_) in run._decisions.items() for name in names]
    else:
        marks = [(name, 0, k) for k, report in enumerate(run) for name in report.gated]
    found: dict[str, list[tuple[int, int]]] = {}
    for name, series, step in sorted(marks, key=lambda mark: (len(mark[0]), mark)):
        found.setdefault(name, []).append((series, step))
    return found


def _draw_gated(ax: Axes, times: list[Any], gated: dict[str, list[tuple[int, int]]]) -> None:
    for i, t in enumerate(times):
        marks = [(k, row) for row, at in enumerate(gated.values()) for j, k in at if j == i]
        steps, rows = np.array(marks, int).reshape(-1, 2).T
        ax.plot(
            t[steps], rows, "x", color=CONSTRAINT if len(times) == 1 else f"C{i}", label="gated"
        )
    ax.set_yticks(range(len(gated)), gated, fontsize="small")
    ax.set(ylabel="gated", ylim=(len(gated) - 0.5, -0.5))


def plot_run(
    reports: ManyResult | Iterable[ConstraintReport | None],
    states: Sequence[int] | None = None,
    truth: Any = None,
    measurements: Mapping[int, Any] | None = None,
) -> Figure:
    """Draw a run's estimates with bands of two deviations and their bounds, and return the figure.

    If a gate left anything out, the last axes mark what and when.

    Parameters
    ----------
    reports : ManyResult, or a list of ``kf.constraint_report``
        A result is drawn against the index of its measurements, with up to ten series. Reports
        add the unconstrained estimates, the violations and the test of the equalities.
    states : sequence of int, optional
        Each gets its own axes. By default the first four, and any that have ``measurements``.
    truth : (steps, n) array, optional
    measurements : dict, optional
        From the number of a state to a value for each step, to draw on its axes. The name of a
        pandas or polars Series labels them.
    """
    if isinstance(reports, ManyResult):
        run, indexes, panels = _Estimates.of_result(reports), reports._indexes, []
    else:
        reports = read_reports(reports)
        tested = any(report.dof or report.statistic for report in reports)
        run, indexes = _Estimates.of_reports(reports), None
        panels = [_draw_violations] * any(r.violation_before for r in reports) + [
            _draw_test
        ] * tested
    gated = _gated_steps(reports)
    series, steps, n = shape = run.x.shape
    given = _read_measurements(measurements, shape)
    seen = {j: _read_values(z, shape[:2], f"measurements[{j}]") for j, z in given.items()}
    truth = None if truth is None else _read_values(truth, shape, "truth")
    states = sorted({*range(min(n, 4)), *seen}) if states is None else states
    plotted = positions(read_indices(states, "states"), n, "states").tolist()

    rows = len(plotted) + len(panels) + bool(gated)
    figure, grid = pyplot().subplots(
        rows, sharex=True, squeeze=False, figsize=(8, 1 + 1.6 * rows), layout="constrained"
    )
    axes = grid[:, 0]
    times = _time_axis(axes[-1], indexes, steps)
    times *= series // len(times)
    legend: dict[str, Artist] = {}
    for ax, state in zip(axes, plotted, strict=False):
        _draw_state(ax, times, run, state, truth, seen.get(state))
        ax.set_ylabel(getattr(given.get(state), "name", None) or f"x[{state}]")
        handles, labels = ax.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    axes[0].legend(
        legend.values(), legend, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=6, frameon=False
    )
    for ax, draw in zip(axes[len(plotted) :], panels, strict=False):
        draw(ax, cast("list[ConstraintReport]", reports))
    if gated:
        _draw_gated(axes[-1], times, gated)
    return cast("Figure", figure)
