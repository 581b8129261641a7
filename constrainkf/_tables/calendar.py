"""How many steps of their own calendar lie between the times of a table's rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._linalg.arrays import Array

# Time stamps may miss their clock's tick by this fraction of a step, as may 6 hours when the clocks
# change.
JITTER = 0.2
# Monthly dates keep within so many days of one day of the month, as its first business day does.
_NEAR_DAY = 4
# Among so many dates, the lack of any weekend is no chance: (5/7)³⁰ is 4 in 100,000.
_MANY_DATES = 30


def _calendars(dates: Any) -> Iterator[Array]:
    """Each date's place in the calendars of months and days that the sorted dates may follow."""
    import pandas

    if dates.freq is not None or (len(dates) > 2 and pandas.infer_freq(dates)):
        yield np.arange(len(dates))
    wall = dates.tz_localize(None)
    day, days = wall.day.to_numpy(), wall.to_numpy().astype("M8[D]")
    drift = min(np.ptp(day), np.ptp(wall.days_in_month.to_numpy() - day))
    if drift <= _NEAR_DAY and (np.diff(months := days.astype("M8[M]").astype(int)) > 0).all():
        yield months
    if not np.ptp(wall.to_numpy() - days).astype(int):  # all at one time of day
        weekdays = np.busday_count(days[0], days)
        is_dense = 2 * len(days) > weekdays[-1] or len(days) >= _MANY_DATES
        yield weekdays if is_dense and np.is_busday(days).all() else days.astype(int)


def _ticks(spans: Array) -> Array | None:
    """The spans as whole multiples of the shortest ones, or None if they are not."""
    single = spans[spans < 1.5 * spans.min()]
    tick, ticks = single.mean(), np.round(spans / single.mean())
    missed = np.abs(spans / tick - ticks)
    # Over many ticks, the uncertainty of their length adds up.
    allowed = JITTER + 3 * (ticks - 1) * single.std() / tick / np.sqrt(len(single))
    is_exact, is_usual = missed.max() < 1e-6, 2 * len(single) > len(spans)
    return ticks if is_exact or (is_usual and (missed <= allowed).all()) else None


def steps_between(times: Any, earlier: Array, later: Array) -> Array | None:
    """The steps from each earlier to each later place in the sorted ``times``, which all differ.

    None if the times fit no calendar.
    """
    clock = times.asi8
    if times.dtype.kind not in "Mm":  # periods
        return (clock[later] - clock[earlier]) / times.freq.n  # type: ignore[no-any-return]
    for places in _calendars(times) if times.dtype.kind == "M" else ():
        spans = places[later] - places[earlier]
        return spans // np.gcd.reduce(np.bincount(spans).nonzero()[0])  # type: ignore[no-any-return]
    return _ticks((clock[later] - clock[earlier]).astype(float))
