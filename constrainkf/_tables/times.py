"""Which labels are times, and whether those are in order and evenly spaced."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from .._errors import warn
from .._linalg.arrays import Array

if TYPE_CHECKING:
    import pandas

# Plain numbers under one of these names are times.
_TIME_NAMES = {
    *("year", "quarter", "month", "week", "day", "hour", "minute", "second"),
    *("t", "time", "date", "datetime", "timestamp", "period", "step", "frame"),
}
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d|$)")
# A step this many times the shortest has skipped one. Months, a change of clocks within a day,
# and the jitter of timestamps all stay below it.
_SKIPPED = 1.5


def has_dates(level: pandas.Index) -> bool:
    """Also as the text that a CSV file holds."""
    if level.dtype.kind == "M" or level.inferred_type in ("period", "date", "datetime"):
        return True
    return len(level) > 0 and isinstance(level[0], str) and bool(_ISO_DATE.match(level[0]))


def is_time(level: pandas.Index) -> bool:
    return str(level.name).lower() in _TIME_NAMES or level.dtype.kind == "m" or has_dates(level)


def key_levels(index: pandas.Index) -> tuple[list[int], bool]:
    """The levels of an index that name a series, and whether the others are plainly the time."""
    if index.nlevels == 1:
        return [], True
    *outer, last = levels = index.levels
    others = [i for i, level in enumerate(levels) if not is_time(level)]
    numeric = [level.dtype.kind in "iuf" for level in levels]
    if has_dates(last) and (others or not index.get_level_values(-1).is_unique):
        return list(range(len(outer))), True
    if is_time(last) or (len(others) < len(levels) and not numeric[-1]):
        return others, True
    return list(range(len(outer))), len(others) == len(levels) and (numeric[-1] or not any(numeric))


def _as_dates(times: pandas.Index) -> pandas.Index:
    import pandas

    with suppress(TypeError, ValueError):
        if times.inferred_type == "period":
            return times.to_timestamp()
        if times.dtype.kind != "M" and has_dates(times):
            return pandas.to_datetime(np.asarray(times), format="ISO8601", utc=True)
    return times


def _clock(times: pandas.Index) -> Array | None:
    """The times as numbers, if they have an order."""
    if times.nlevels > 1:  # such as a year and a month
        each = [_clock(_as_dates(times.get_level_values(i))) for i in range(times.nlevels)]
        if any(level is None for level in each):
            return None
        return np.unique(np.array(each).T, axis=0, return_inverse=True)[1].ravel()
    if times.dtype.kind in "Mm":
        return np.where(times.isna(), np.nan, times.asi8 - times.asi8[0])
    return times.to_numpy(float, na_value=np.nan) if times.dtype.kind in "iuf" else None


def _is_regular(times: pandas.Index) -> bool:
    """Whether uneven steps follow a calendar, as business days do."""
    import pandas
    from pandas.tseries.offsets import BusinessHour

    if times.dtype.kind != "M":
        return False
    days = times.tz_localize(None).to_numpy().astype("M8[D]")
    if np.is_busday(days).all() and (np.busday_count(days[:-1], days[1:]) == 1).all():
        return True
    hours = pandas.date_range(times[0], periods=len(times), freq=times.freq or BusinessHour())
    return bool((hours == times).all())


def check_times(times: pandas.Index, lengths: Array, is_declared: bool, even: bool) -> None:
    """Warn if the times of series of these lengths go back, repeat or, if ``even``, skip.

    Integers may be mere row numbers, unless their name or their place has ``declared`` them.
    """
    is_declared = is_declared or times.nlevels > 1 or is_time(times) or times.dtype.kind == "f"
    if len(times) < 2 or (times.dtype.kind in "iu" and times.name is None and not is_declared):
        return
    dates, starts = _as_dates(times), lengths.cumsum() - lengths
    if not is_declared or (clock := _clock(dates)) is None:
        codes, labels = times.factorize(use_na_sentinel=False)
        ordered = np.sort(codes + len(labels) * np.arange(len(lengths)).repeat(lengths))
        if len(repeats := ordered[1:][np.diff(ordered) == 0]):
            _warn_of_repeat(labels[repeats[0] % len(labels)])
        return
    if np.isnan(clock).any():
        warn("a row of zs has no time in its index. Drop it, or give it one.")
        return
    steps = np.diff(clock, prepend=np.nan)
    steps[starts[lengths > 0]] = np.nan
    if (steps == 0).any():
        _warn_of_repeat(times[int((steps == 0).argmax())])
    elif (steps < 0).any():
        i = int((steps < 0).argmax())
        warn(
            f"the index of zs goes back from {times[i - 1]} to {times[i]}, and its rows are taken "
            "as they come. Put them in order with sort_index."
        )
    elif even and times.nlevels == 1:
        starts, lengths = starts[lengths > 0], lengths[lengths > 0]
        skips = np.fmax.reduceat(steps, starts) > _SKIPPED * np.fmin.reduceat(steps, starts)
        for start, end in zip(starts[skips], (starts + lengths)[skips], strict=True):
            if not _is_regular(dates[start:end]):
                i = start + np.nanargmax(steps[start:end])
                warn(
                    f"the index of zs skips from {times[i - 1]} to {times[i]}, but each row is one "
                    "step. Fill in the gaps with asfreq or reindex, or pass dts, or Fs and Qs."
                )
                return


def _warn_of_repeat(label: object) -> None:
    warn(
        f"the index of zs repeats {label}, but each row is a step of its own. Combine or drop the "
        "repeats. If they belong to several series, pass a groupby, or index by (series, time)."
    )
