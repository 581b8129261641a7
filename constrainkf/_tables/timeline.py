"""From the rows of a table to the steps of a run: in order of time, and with its gaps put in."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import ConstraintError
from .._linalg.arrays import Array, starts_of
from .labels import Labels, coded_times, key_levels
from .panel import padded

# Time stamps may miss their clock's tick by this fraction of a step, as may 6 hours when the clocks
# change.
_JITTER = 0.2
# Monthly dates keep within so many days of one day of the month, as its first business day does.
_NEAR_DAY = 4
# Among so many dates, the lack of any weekend is no chance: (5/7)³⁰ is 4 in 100,000.
_MANY_DATES = 30
# A run may have so many gaps, and so many more for each row. More are likelier a wrong date.
_MOST_GAPS, _GAPS_PER_ROW = 100_000, 100
_UNEVEN = "For uneven steps, pass dts, or Fs and Qs, which may be functions of dt."


class Steps(NamedTuple):
    """Entries for the steps of one series after another, or else for those that all share."""

    entries: Any  # an array or a list
    starts: Array | None = None  # where each series' own steps begin
    places: Array | None = None  # of each step among the entries, if many steps have the same

    def of(self, series: int, length: int) -> Any:
        own = slice(start := 0 if self.starts is None else self.starts[series], start + length)
        return self.entries[own if self.places is None else self.places[own]]

    def part(self, start: int, stop: int) -> Steps:
        """The entries for a range of the series."""
        if self.starts is None:
            return self
        total = len(self.entries if self.places is None else self.places)
        first, last = np.append(self.starts, total)[[start, stop]]
        return Steps(self.of(start, last - first), self.starts[start:stop] - first)

    def padded(self, lengths: Array, blank: float = np.nan) -> Array:
        """Numbers, with a first axis for the series. If those share them, it has length one."""
        return self.entries[None] if self.starts is None else padded(self.entries, lengths, blank)

    def name(self, labels: Labels, what: str, i: int) -> str:
        """What an error calls entry i."""
        if self.starts is None or labels.keys is None or self.places is not None:
            return f"{what}[{i}]" if self.places is None else f"a result of {what}"
        series = int(self.starts.searchsorted(i, "right")) - 1
        return f"series {labels.keys[series]!r}: {what}[{i - self.starts[series]}]"


class Timeline(NamedTuple):
    """The steps for the rows that have these ``labels``, one series after another."""

    labels: Labels
    lengths: Array  # of the series, in steps
    rows: Array | None = None  # each step's, or for a gap the next. None if rows and steps agree
    gaps: Any = None  # with ``rows``, a mask of the steps that have none of their own
    repeats: Array | None = None  # a mask of the steps that have the time of the one before
    dts: Steps | None = None  # if the steps are uneven: the time since the step before

    def spread(self, values: Array) -> Array:
        """From a value for each row to one for each step, with NaN in the gaps."""
        if self.rows is not None:
            values = values.take(self.rows, 0)
            values[self.gaps.nonzero()] = np.nan
        return values


def _calendar(times: Any) -> Array | None:
    """Each date's place in the calendar of months or days that these sorted ones follow, if any."""
    import pandas

    if times.freq is not None or pandas.DatetimeIndex(times, freq="infer").freq is not None:
        return np.arange(len(times))
    wall = times.tz_localize(None)
    day, days = wall.day.to_numpy(), wall.to_numpy().astype("M8[D]")
    drift = min(np.ptp(day), np.ptp(wall.days_in_month.to_numpy() - day))
    if drift <= _NEAR_DAY and (np.diff(months := days.astype("M8[M]").astype(int)) > 0).all():
        return np.asarray(months)
    if np.ptp(wall.to_numpy() - days).astype(int):  # they are not all at one time of day
        return None
    weekdays = np.busday_count(days[0], days)
    is_dense = 2 * len(days) > weekdays[-1] or len(days) >= _MANY_DATES
    return np.asarray(weekdays if is_dense and np.is_busday(days).all() else days.astype(int))


def _ticks(spans: Array) -> Array:
    """The spans of a clock, as whole multiples of the shortest ones."""
    single = spans[spans < 1.5 * spans.min()]
    ticks: Array = np.round(spans / (tick := single.mean()))
    missed = np.abs(spans / tick - ticks)
    # Over many ticks, the uncertainty of their length adds up.
    allowed = _JITTER + 3 * (ticks - 1) * single.std() / tick / np.sqrt(len(single))
    if missed.max() < 1e-6 or (2 * len(single) > len(spans) and (missed <= allowed).all()):
        return ticks
    raise ConstraintError(f"the times in the index of zs fit no calendar or clock. {_UNEVEN}")


def _advances(times: Any, places: Array, follows: Array) -> Array:
    """The steps to each row from the one that it ``follows``, at its place among the times."""
    calendar = _calendar(times) if times.dtype.kind == "M" else None
    spans = np.diff((times.asi8 if calendar is None else calendar).take(places), prepend=0)
    if not (spans := spans * follows).any():
        return spans
    if calendar is not None:
        spans = spans if 1 in spans else spans // np.gcd.reduce(spans)
    elif times.dtype.kind in "Mm":
        spans[spans > 0] = _ticks(spans[spans > 0].astype(float))
    else:  # periods
        spans = -(-spans // times.freq.n)
    if spans.sum() > _MOST_GAPS + _GAPS_PER_ROW * len(places):
        start, end = times[places[(i := spans.argmax()) - 1 : i + 1]]
        raise ConstraintError(
            f"the index of zs skips {spans[i] - 1:,} steps from {start} to {end}, too many to run. "
            f"Correct the time if it is wrong. {_UNEVEN}"
        )
    return spans


def _time_steps(times: Any, places: Array, follows: Array) -> Array:
    """The time to each row from the one that it ``follows``, in seconds unless it is a number."""
    times = times.to_timestamp() if hasattr(times, "to_timestamp") else times
    clock = times.to_numpy(float) if times.dtype.kind in "iufb" else (times - times[0]).to_numpy()
    spans: Array = np.diff(clock[places], prepend=clock[:1]) * follows
    return spans / np.timedelta64(1, "s") if spans.dtype.kind == "m" else spans


def _in_order(labels: Labels, times: Any, places: Array, follows: Array, uneven: bool) -> Timeline:
    """The steps for rows that are at these places among the times."""
    rows, lengths = np.arange(len(places)), labels.lengths
    if is_shuffled := ((places[1:] < places[:-1]) & follows[1:]).any():
        keys = places, np.arange(len(lengths)).repeat(lengths)
        rows = np.lexsort([key.astype(np.min_scalar_type(key.max())) for key in keys])  # by radix
        places = places.take(rows)
    elif getattr(labels.index, "freq", None) is not None:
        times = labels.index  # with its own calendar
    dts = Steps(_time_steps(times, places, follows), starts_of(lengths)) if uneven else None
    advances = dts.entries != 0 if dts else _advances(times, places, follows)
    counts, repeats = np.maximum(advances, 1), follows & (advances == 0)
    if not (is_shuffled or repeats.any() or counts.max() > 1):
        return Timeline(labels, lengths, dts=dts)
    lengths = np.diff(np.append(0, counts.cumsum())[np.append(0, lengths.cumsum())])
    repeats = repeats.repeat(counts) if repeats.any() else None
    rows = rows.repeat(counts)
    return Timeline(labels, lengths, rows, np.append(rows[:-1] == rows[1:], False), repeats, dts)


def timeline(labels: Labels, options: Mapping[str, Any]) -> Timeline:
    """The steps for a table's rows. No gaps are put in if the options say how long each is."""
    if (index := labels.index) is None or not len(index):
        return Timeline(labels, labels.lengths)
    follows = np.ones(len(index), bool)  # a row of the same series
    follows[starts_of(labels.lengths)[labels.lengths > 0]] = False
    for level in key_levels(index):
        if (np.diff(labels.by_series(index.codes[level])) * follows[1:]).any():
            raise ConstraintError(
                f"level {index.names[level] or level!r} of the index changes within a series of "
                "zs. If it names further series, group by it too. Otherwise drop it."
            )
    places, times = coded_times(index, "the index of zs")
    if (is_number := times.dtype.kind in "iufb") and times.name is None:
        return Timeline(labels, labels.lengths)
    if (places := labels.by_series(places)).min() < 0:
        raise ConstraintError("a row of zs has no time in its index. Drop it, or give it one.")
    own = options.get("predict") or ()
    uneven = any(options.get(f"{name}s") is not None or name in own for name in ("dt", "F", "Q"))
    if uneven or not is_number:
        return _in_order(labels, times, places, follows, uneven)
    spans = _time_steps(times, places, follows)[follows]
    if len(spans) and not np.ptp(spans) < 2 * _JITTER * spans.min():
        raise ConstraintError(
            f"the numbers in {times.name!r} of the index of zs do not rise evenly, so their "
            "meaning is unclear. If they are times, use sort_index, and reindex to fill the "
            f"gaps. {_UNEVEN} To take the rows as they come, use reset_index(drop=True)."
        )
    return Timeline(labels, labels.lengths)
