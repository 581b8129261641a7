"""Which level of an index is the time, and reading its labels as times."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from .._errors import ConstraintError


def is_time(level: Any) -> bool:
    """Whether the type of an index's labels is a date, a period or a duration."""
    level = getattr(level, "categories", level)
    kinds = "period", "date", "datetime", "datetime64", "timedelta", "timedelta64"
    return level.dtype.kind in "Mm" or level.inferred_type in kinds


def time_level(index: Any) -> int:
    """The last level whose type is a time, or else the last of all."""
    timed = [i for i, level in enumerate(getattr(index, "levels", ())) if is_time(level)]
    return timed[-1] if timed else int(index.nlevels - 1)


def key_levels(index: Any) -> list[int]:
    """The levels that name a series, which are all but the time."""
    return sorted({*range(index.nlevels)} - {time_level(index)})


def readings(labels: Any) -> list[Any]:
    """The ways in which pandas can read text as dates, with NaT for what it cannot."""
    import pandas

    def read(**how: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the guesses that the caller compares
            return pandas.to_datetime(texts, errors="coerce", utc=True, **how).tz_localize(None)

    texts = [str(label).strip() for label in labels]
    if not (iso := read(format="ISO8601")).isna().all():
        return [iso]
    found = [read(dayfirst=first) for first in (False, True)]
    if all(reading.hasnans for reading in found):  # they have no one format
        found = [read(dayfirst=first, format="mixed") for first in (False, True)]
    return found


def _text_as_dates(labels: Any, what: str) -> Any:
    found = readings(labels)
    whole = [reading for reading in found if not reading.hasnans]
    if not whole:
        label = labels[min((reading.isna() for reading in found), key=np.sum).argmax()]
        raise ConstraintError(
            f"{what} has the label {label!r}, which is no date. Drop that row if it is no "
            "measurement. If the labels name series, pass a groupby, or index by (series, time). "
            "To take the rows as they come, use reset_index(drop=True)."
        )
    if (differ := whole[0] != whole[-1]).any():
        raise ConstraintError(
            f"{what} has the date {labels[differ.argmax()]!r}, whose day and month cannot be told "
            "apart. Convert it with pandas.to_datetime, and dayfirst= or format=."
        )
    return whole[0]


def as_times(labels: Any, what: str) -> Any:
    """Labels as pandas' own dates, periods or durations, or else as numbers."""
    import pandas

    if not isinstance(labels.dtype, np.dtype | pandas.DatetimeTZDtype | pandas.PeriodDtype):
        labels = labels.astype(object)  # categories, Arrow's types, text and nullable numbers
    if labels.dtype != object:
        return labels
    if (found := pandas.Index(labels.tolist())).dtype.kind in "Mmiuf" or hasattr(found, "freq"):
        return found
    return _text_as_dates(labels, what)


def with_times(index: Any, what: str) -> Any:
    """The index with its level of time read by ``as_times``."""
    codes, labels = index.get_level_values(level := time_level(index)).factorize()
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    levels[level] = as_times(labels, what)[codes].rename(index.names[level]).where(codes >= 0)
    return type(index).from_arrays(levels) if index.nlevels > 1 else levels[0]
