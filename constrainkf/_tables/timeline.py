"""From the rows of a table to the steps of a run: in order of time, and with its gaps put in."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._errors import ConstraintError
from .._linalg.arrays import Array
from .calendar import JITTER, steps_between
from .labels import Labels
from .times import as_times, key_levels, time_level

# A run may have so many gaps, and so many more for each row. More are likelier a wrong date.
_MOST_GAPS, _GAPS_PER_ROW = 100_000, 100
_UNEVEN = "For uneven steps, pass dts, or Fs and Qs, which may be functions of dt."


class Timeline(NamedTuple):
    """Its arrays list one series after another, as the rows of ``Labels`` do."""

    lengths: Array  # of the series, in steps
    places: Array | None = None  # of each row among its series' steps. None if they are the same
    repeats: Array | None = None  # a mask of the steps that have the time of the one before
    dts: Array | None = None  # if the steps are uneven: the time since the step before

    def among_all(self, labels: Labels) -> Array:
        """Each row's place among the steps of all series."""
        places: Array = (self.lengths.cumsum() - self.lengths).repeat(labels.lengths) + self.places
        return places


def _coded(labels: Labels) -> tuple[Array, Any] | None:
    """Each row's place among the different times, and those in order. None if there are none."""
    index: Any = labels.index
    if index is None or not len(index):
        return None
    level, rows = time_level(index), slice(None) if labels.order is None else labels.order
    for key in key_levels(index):
        if not np.isin(np.flatnonzero(np.diff(index.codes[key][rows])) + 1, labels.starts).all():
            raise ConstraintError(
                f"level {index.names[key] or key!r} of the index changes within a series of zs. "
                "If it names further series, group by it too. Otherwise drop it."
            )
    codes, own = (
        (index.codes[level], index.levels[level]) if index.nlevels > 1 else index.factorize()
    )
    if own.dtype.kind in "iufb" and index.names[level] is None:
        return None
    if codes.min() < 0:
        raise ConstraintError("a row of zs has no time in its index. Drop it, or give it one.")
    used = np.bincount(codes, minlength=len(own)) > 0  # a level keeps the labels of dropped rows
    places, times = as_times(own[used], "the index of zs").factorize(sort=True)
    if times.dtype.kind in "iuf" and index.names[level] is None:
        return None
    if getattr(index, "freq", None) is not None and index.is_monotonic_increasing:
        times = index  # with its own calendar
    return places[used.cumsum() - 1][codes[rows]], times.rename(index.names[level])


def _seconds(times: Any) -> Array:
    """Dates and durations in seconds since the first, and numbers as they are."""
    if times.dtype.kind in "iuf":
        return np.asarray(times, float)
    times = times.to_timestamp() if hasattr(times, "to_timestamp") else times
    return np.asarray(times - times[0])


def _advances(times: Any, places: Array, follows: Array) -> Array:
    """For each row in order of time, the predictions that lead to it from the row before."""
    before = np.roll(places, 1)
    moves, advances = follows & (places != before), 1.0 - follows
    if not moves.any():
        return advances
    if (steps := steps_between(times, before[moves], places[moves])) is None:
        raise ConstraintError(f"the times in the index of zs fit no calendar or clock. {_UNEVEN}")
    advances[moves] = steps
    if advances.sum() > _MOST_GAPS + _GAPS_PER_ROW * len(places):
        i = advances.argmax()
        raise ConstraintError(
            f"the index of zs skips {advances[i] - 1:,.0f} steps from {times[before[i]]} to "
            f"{times[places[i]]}, too many to run. Correct the time if it is wrong. {_UNEVEN}"
        )
    return advances


def timeline(labels: Labels, uneven: bool) -> Timeline:
    """The steps for a table's rows. No gaps are put in if they are said to be ``uneven``."""
    if (coded := _coded(labels)) is None:
        return Timeline(labels.lengths)
    (places, times), starts, dts = coded, labels.starts, None
    follows = np.ones(len(places), bool)
    follows[starts[labels.lengths > 0]] = False
    if times.dtype.kind in "iuf" and not uneven:
        spans = np.diff(_seconds(times)[places], prepend=0)[follows]
        if len(spans) and not np.ptp(spans) < 2 * JITTER * spans.min():
            raise ConstraintError(
                f"the numbers in {times.name!r} of the index of zs do not rise evenly, so their "
                "meaning is unclear. If they are times, use sort_index, and reindex to fill the "
                f"gaps. {_UNEVEN} To take the rows as they come, use reset_index(drop=True)."
            )
        return Timeline(labels.lengths)
    if is_shuffled := (np.diff(places) < 0)[follows[1:]].any():
        keys = places, np.arange(len(starts)).repeat(labels.lengths)
        rows = np.lexsort([key.astype(np.min_scalar_type(key.max())) for key in keys])  # by radix
        places = places[rows]
    if uneven:
        spans = np.diff(clock := _seconds(times)[places], prepend=clock[:1]) * follows
        dts = spans / np.timedelta64(1, "s") if spans.dtype.kind == "m" else spans
        advances = np.where(follows & (dts == 0), 0, 1)
    else:
        advances = _advances(times, places, follows)
    if not is_shuffled and (advances == 1).all():
        return Timeline(labels.lengths, dts=dts)
    counts = np.maximum(advances, 1).astype(np.intp)
    before = np.append(0, counts.cumsum())
    lengths, repeats = before[starts + labels.lengths] - before[starts], None
    if not advances.all():
        repeats = (advances == 0).repeat(counts)
    places = before[1:] - (before[starts] + 1).repeat(labels.lengths)
    if is_shuffled:
        places[rows] = places.copy()
    return Timeline(lengths, places, repeats, dts)
