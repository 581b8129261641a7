"""The picture of a run, from its result or from the reports of its steps."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from .._constraints.base import positions, read_indices
from .._diagnostics.evidence import LEVEL
from .._diagnostics.plots import AFTER, BEFORE, CONSTRAINT, subplots
from .._diagnostics.report import ConstraintReport
from .._diagnostics.summary import read_reports
from .._errors import ConstraintError
from .._linalg.arrays import Array, ranks
from .._linalg.roots import deviations
from .._tables.labels import Labels, key_levels, with_times
from .._tables.per_step import Kind, read_steps
from .._tables.table import as_array
from .._tables.timeline import Timeline
from .result import ManyResult, interval

if TYPE_CHECKING:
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

_Marks = dict[str, list[tuple[int, int]]]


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
        x, sd, bounds = result._estimates("states")
        floor, ceiling = (np.broadcast_to(b, shape) for b in bounds)
        return cls(x.reshape(shape), None if sd is None else sd.reshape(shape), floor, ceiling)

    @classmethod
    def of_reports(cls, reports: list[ConstraintReport]) -> _Estimates:
        far = np.full(len(reports[0].x), np.inf)
        steps = [
            (r.x, deviations(r.P), *(r._bounds or (-far, far)), r.x_unconstrained) for r in reports
        ]
        return cls(*np.array(steps).transpose(1, 0, 2)[:, None])


def _plain(text: object) -> str:
    """Users' text as Matplotlib must be given it, to draw it as typed and not as a formula."""
    return str(text).replace("$", r"\$")


def _legend(ax: Axes, entries: Mapping[str, Artist], **options: Any) -> None:
    """A legend of all the entries. Matplotlib would leave out those that begin with "_"."""
    legend = ax.legend(entries.values(), ["entry"] * len(entries), **options)
    for text, label in zip(legend.get_texts(), entries, strict=True):
        text.set_text(_plain(label))


def _read_values(given: Any, labels: Labels, entry: tuple[int, ...], what: str) -> Array:
    """An array by series and step, from an input whose steps have the shape ``entry``."""
    size, shape = int(np.prod(entry)), (len(labels.lengths), labels.longest, *entry)
    kind = Kind(len(entry), lambda own: np.prod(own) == size)
    steps = read_steps(given, Timeline(labels, labels.lengths), what, kind)
    values, rows = as_array(steps.entries, what), labels.lengths.sum()
    rows = labels.longest if steps.starts is None else rows
    if values.shape[:1] != (rows,) or values.size != rows * size:
        wanted = shape[1:] if shape[0] == 1 else shape
        raise ConstraintError(f"{what} has shape {values.shape}. Pass {wanted}.")
    values = steps._replace(entries=values.reshape(rows, *entry)).padded(labels.lengths)
    return np.broadcast_to(values, shape)


def _read_truth(truth: Any, labels: Labels, n: int) -> Array:
    """A simulation may have labels of its own, and then goes by position."""
    own = getattr(truth, "index", None) if hasattr(truth, "iloc") else None
    if own is not None and labels.index is not None:
        times = labels.index.get_level_values(-1).astype(str)
        truth = (
            truth
            if own.get_level_values(-1).astype(str).isin(times).any()
            else as_array(truth, "truth")
        )
    return _read_values(truth, labels, (n,), "truth")


def _read_measurements(given: Mapping[int, Any] | None, n: int) -> dict[int, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(k, int | np.integer) for k in given):
        raise ConstraintError(
            "measurements must map the number of a state to the values to draw on its axes, "
            "as in {0: zs['level']}."
        )
    states = positions(np.array([*given], int), n, "measurements")
    return dict(zip(states.tolist(), given.values(), strict=True))


def _time_axis(ax: Axes, labels: Labels) -> list[Array]:
    """Label the axis, and return where on it each series' steps go."""
    from matplotlib import dates

    index, places = labels.index, ranks(labels.lengths)[1]
    times = None if index is None else labels.by_series(index).droplevel(key_levels(index))
    ax.set_xlabel("step" if times is None else _plain(times.name or ""))
    if times is not None:
        with suppress(ConstraintError):  # a result of an earlier release may have any labels
            times = with_times(times, "zs")
        times = times.to_timestamp() if hasattr(times, "to_timestamp") else times
        if times.dtype.kind == "M":
            zone = getattr(times, "tz", None)
            locator = dates.AutoDateLocator(zone)  # type: ignore[no-untyped-call]
            formatter = dates.ConciseDateFormatter(locator, zone)  # type: ignore[no-untyped-call]
            ax.xaxis.set(major_locator=locator, major_formatter=formatter)
        if times.dtype.kind == "m":
            times = times.total_seconds()
            ax.set_xlabel(f"{ax.get_xlabel()} (s)".strip())
        is_numbering = times.dtype.kind in "iuf" and times.name is None
        if times.dtype.kind in "Miuf" and (times.is_monotonic_increasing or not is_numbering):
            places = times.to_numpy()
    return np.split(places, labels.lengths.cumsum()[:-1])


def _draw_state(
    ax: Axes,
    times: dict[str, Array],
    run: _Estimates,
    state: int,
    truth: Array | None,
    seen: Array | None,
) -> None:
    """Draw one state of each series, whose ``times`` are given by the series' names."""
    x, sd, floor, ceiling, unconstrained = (None if a is None else a[..., state] for a in run)
    assert x is not None and floor is not None and ceiling is not None
    own = [np.s_[i, t.argsort(kind="stable")] for i, t in enumerate(times.values())]
    times = {name: np.sort(t) for name, t in times.items()}  # a line runs in order of time
    for i, (name, t) in zip(own, times.items(), strict=True):
        color = AFTER if len(x) == 1 else f"C{i[0]}"
        if unconstrained is not None:
            ax.plot(t, unconstrained[i], color=BEFORE, linewidth=0.8, label="unconstrained")
        ax.plot(t, x[i], color=color, label="constrained" if len(x) == 1 else name)
        if sd is not None:
            band = interval(x[i], sd[i], 2, (floor[i], ceiling[i]))
            ax.fill_between(t, *band, color=color, alpha=0.2, linewidth=0, label="±2σ")
        if truth is not None:
            ax.plot(t, truth[i][:, state], "k:", label="truth")
        if seen is not None:
            color = _MEASURED if len(x) == 1 else color
            ax.plot(t, seen[i], "o", color=color, markersize=2.5, zorder=1, label="measured")
    ax.set_ylim(ax.get_ylim())  # a distant bound stays out of view
    ends = [
        (t, end[i]) for i, t in zip(own, times.values(), strict=True) for end in (floor, ceiling)
    ]
    for k, (t, bound) in enumerate(end for end in ends if np.isfinite(end[1]).any()):
        line, label = np.where(np.isfinite(bound), bound, np.nan), None if k else "bound"
        ax.step(t, line, "--", where="mid", color=CONSTRAINT, linewidth=1, label=label)


def _draw_violations(ax: Axes, reports: list[ConstraintReport]) -> None:
    lines: dict[str, Artist] = {}
    for name in dict.fromkeys(name for report in reports for name in report.violation_before):
        values = [report.violation_before.get(name, np.nan) for report in reports]
        (lines[name],) = ax.plot(values, linewidth=1, label=name)
    ax.set_ylabel("violation before")
    if len(lines) <= _MOST_LABELS:
        _legend(ax, lines, fontsize="small", ncols=4)


def _draw_test(ax: Axes, reports: list[ConstraintReport]) -> None:
    p = [max(r.p_value, _SMALLEST_P) if r.dof or r.statistic else np.nan for r in reports]
    ax.semilogy(p, ".", color=AFTER, markersize=4)
    ax.axhline(LEVEL, color=CONSTRAINT, linestyle="--", linewidth=1)
    ax.set_ylabel("p-value")


def _marked_steps(run: ManyResult | list[ConstraintReport], what: str) -> _Marks:
    """For each entry or constraint that was "gated", or "censored", the series and steps."""
    field = "gated" if what == "gated" else "_censored"
    if isinstance(run, ManyResult):
        mask = np.zeros((0, 0, 0)) if (own := getattr(run, field)) is None else own
        mask = mask.reshape(*(1, *run.x.shape)[-3:-1], -1) if mask.size else mask
        marks = [(f"z[{j}]", i, k) for i, k, j in np.argwhere(mask).tolist()]
        decisions = run._decisions.items() if what == "gated" else ()
        marks += [(name, i, k) for (i, k), (names, *_) in decisions for name in names]
    else:
        marks = [(name, 0, k) for k, report in enumerate(run) for name in getattr(report, field)]
    found: _Marks = {}
    for name, series, step in sorted(marks, key=lambda mark: (len(mark[0]), mark)):
        found.setdefault(name, []).append((series, step))
    return found


def _draw_marks(ax: Axes, times: list[Any], what: str, marked: _Marks) -> None:
    for i, t in enumerate(times):
        marks = [(k, row) for row, at in enumerate(marked.values()) for j, k in at if j == i]
        steps, rows = np.array(marks, int).reshape(-1, 2).T
        ax.plot(t[steps], rows, "x", color=CONSTRAINT if len(times) == 1 else f"C{i}", label=what)
    ax.set_yticks(range(len(marked)), map(_plain, marked), fontsize="small")
    ax.set(ylabel=what, ylim=(len(marked) - 0.5, -0.5))


def plot_run(
    reports: ManyResult | Iterable[ConstraintReport | None],
    states: Sequence[int] | None = None,
    truth: Any = None,
    measurements: Mapping[int, Any] | None = None,
) -> Figure:
    """Draw a run's estimates with bands of two deviations and their bounds, and return the figure.

    If readings were censored, or a gate left anything out, the last axes mark what and when.

    Parameters
    ----------
    reports : ManyResult, or a list of ``kf.constraint_report``
        A result is drawn against the index of its measurements, with up to ten series. Reports
        add the unconstrained estimates, the violations and the test of the equalities.
    states : sequence of int, optional
        Each gets its own axes. By default the first four, and any that have ``measurements``.
    truth : (steps, n) array or table, optional
        The true states, to draw beside the estimates.
    measurements : dict, optional
        From the number of a state to a value for each step, to draw on its axes. A pandas
        Series is aligned by its index, and its name labels the axes.
    """
    if isinstance(reports, ManyResult):
        run, labels, panels = _Estimates.of_result(reports), reports._labels(), []
    else:
        reports = read_reports(reports)
        tested = any(report.dof or report.statistic for report in reports)
        run, labels = _Estimates.of_reports(reports), Labels(np.array([len(reports)]))
        panels = [_draw_violations] * any(r.violation_before for r in reports)
        panels += [_draw_test] * tested
    marks = {what: at for what in ("censored", "gated") if (at := _marked_steps(reports, what))}
    n = run.x.shape[2]
    given = _read_measurements(measurements, n)
    seen = {j: _read_values(z, labels, (), f"measurements[{j}]") for j, z in given.items()}
    truth = None if truth is None else _read_truth(truth, labels, n)
    states = sorted({*range(min(n, 4)), *seen}) if states is None else states
    plotted = positions(read_indices(states, "states"), n, "states").tolist()

    rows = len(plotted) + len(panels) + len(marks)
    figure, grid = subplots(rows, sharex=True, squeeze=False, figsize=(8, 1 + 1.6 * rows))
    axes = grid[:, 0]
    times = _time_axis(axes[-1], labels)
    names = [key if isinstance(key, str) else f"series {key}" for key in labels.keys or [0]]
    legend: dict[str, Artist] = {}
    for ax, state in zip(axes, plotted, strict=False):
        _draw_state(ax, dict(zip(names, times, strict=True)), run, state, truth, seen.get(state))
        ax.set_ylabel(_plain(getattr(given.get(state), "name", None) or f"x[{state}]"))
        for artist in (*ax.lines, *ax.collections):
            if not (label := str(artist.get_label())).startswith("_child"):  # which has no label
                legend[label] = artist
    _legend(axes[0], legend, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=6, frameon=False)
    for ax, draw in zip(axes[len(plotted) :], panels, strict=False):
        draw(ax, cast("list[ConstraintReport]", reports))
    for ax, (what, at) in zip(axes[rows - len(marks) :], marks.items(), strict=True):
        _draw_marks(ax, times, what, at)
    return cast("Figure", figure)
