"""Reading the labels of a table's rows: which series each belongs to, and which time."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._errors import ConstraintError
from .._linalg.arrays import Array, ranks


def is_time(level: Any) -> bool:
    """Whether the type of an index's labels is a date, a period or a duration."""
    level = getattr(level, "categories", level)
    kinds = "period", "date", "datetime", "datetime64", "timedelta", "timedelta64"
    return level.dtype.kind in "Mm" or level.inferred_type in kinds


def _levels(index: Any) -> list[Any]:
    return [index.get_level_values(i) for i in range(index.nlevels)]


def _time_level(index: Any) -> int:
    """The last level whose type is a time, or else the last of all."""
    timed = [i for i, level in enumerate(getattr(index, "levels", ())) if is_time(level)]
    return timed[-1] if timed else int(index.nlevels - 1)


def key_levels(index: Any) -> list[int]:
    """The levels that name a series, which are all but the time. None has no levels."""
    return [] if index is None else sorted({*range(index.nlevels)} - {_time_level(index)})


def readings(labels: Any) -> list[Any]:
    """The ways in which pandas can read text as dates, with NaT for what it cannot."""
    import pandas

    texts = [str(label).strip() for label in labels]
    read = partial(pandas.to_datetime, texts, errors="coerce", utc=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the guesses that the caller compares
        if not (iso := read(format="ISO8601")).isna().all():
            return [iso]
        found = [read(dayfirst=first) for first in (False, True)]
        if all(reading.hasnans for reading in found):  # they have no one format
            found = [read(dayfirst=first, format="mixed") for first in (False, True)]
    return found


def _as_times(labels: Any, what: str) -> Any:
    """Labels as pandas' own dates, periods or durations, or else as numbers."""
    import pandas

    if not isinstance(labels.dtype, np.dtype | pandas.DatetimeTZDtype | pandas.PeriodDtype):
        labels = labels.astype(object)  # categories, Arrow's types, text and nullable numbers
    labels = pandas.Index(labels.tolist()) if labels.dtype == object else labels
    if labels.dtype.kind in "Mmiufb" or hasattr(labels, "freq"):
        return labels
    found = readings(labels)
    if not (whole := [reading for reading in found if not reading.hasnans]):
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
    return whole[0].tz_localize(None)


def coded_times(index: Any, what: str) -> tuple[Any, Any]:
    """Each row's place among the different times of an index or −1, and those times in order."""
    level = _time_level(index)
    is_single = index.nlevels == 1
    codes, labels = index.factorize() if is_single else (index.codes[level], index.levels[level])
    used = np.zeros(len(labels) + 1, bool)  # a level keeps the labels of dropped rows
    used[codes := codes.astype(np.intp)] = True
    places, times = _as_times(labels[used[:-1]], what).factorize(sort=True)
    return np.append(places[used[:-1].cumsum() - 1], -1)[codes], times.rename(index.names[level])


def with_times(index: Any, what: str) -> Any:
    """The index, with its labels of time in pandas' own types however they were spelt."""
    (codes, times), levels = coded_times(index, what), _levels(index)
    levels[_time_level(index)] = times[codes].where(codes >= 0)
    return type(index).from_arrays(levels) if index.nlevels > 1 else levels[0]


def is_numbering(index: Any) -> bool:
    """Whether it is the index of a table that was given none."""
    return index.dtype.kind == "i" and index.name is None and (index == np.arange(len(index))).all()


class Labels(NamedTuple):
    """Rows are listed one series after another, and within a series as they were given."""

    lengths: Array
    keys: Sequence[Hashable] | None = None  # of the series, if there may be several
    key_names: Sequence[Hashable] = ("series",)  # of the levels that ``index`` lacks, if any
    index: Any = None  # of pandas, as given
    order: Array | None = None  # where each row is in that, if all came in one table
    columns: list[Hashable] | None = None

    @property
    def longest(self) -> int:
        return int(self.lengths.max(initial=0))

    def by_series(self, values: Any) -> Any:
        """A value for each row of the input, one series after another."""
        return values if self.order is None else values.take(self.order, 0)

    def places(self) -> tuple[Array, Array]:
        """For each row of the input, its series and its place in that."""
        rows = slice(None) if self.order is None else self.order.argsort(kind="stable")
        series, places = ranks(self.lengths)
        return series[rows], places[rows]

    def whole_index(self) -> Any:
        """The input's index, with levels for the series."""
        from pandas import Index, MultiIndex

        series, steps = self.places()
        own = Index(steps, name="step") if self.index is None else self.index
        if self.keys is None or not self.key_names:
            return own
        keys = Index(self.keys, tupleize_cols=len(self.key_names) > 1).set_names(self.key_names)
        return MultiIndex.from_arrays(_levels(keys[series]) + _levels(own))

    def rows_in(self, index: Any, what: str) -> Array | None:
        """For each row, its place in a table with that index. None if either has no real labels."""
        if (own := self.index) is None or index is None:
            return None
        from pandas.errors import InvalidIndexError

        wanted = self.whole_index() if index.nlevels > own.nlevels else own
        wanted = own.droplevel(key_levels(own)) if index.nlevels < own.nlevels else wanted
        if index.nlevels > 1 and None not in index.names and {*index.names} == {*wanted.names}:
            index = index.reorder_levels(wanted.names)
        if index.equals(own):
            return self.by_series(np.arange(len(own)))  # type: ignore[no-any-return]
        if not index.is_unique:
            fault = f"has several rows for {index[index.duplicated()][0]}"
        elif index.nlevels != wanted.nlevels:
            fault = f"is indexed by {list(index.names)}, and zs by {list(own.names)}"
        else:
            rows: Array = index.get_indexer(wanted := self.by_series(wanted))
            if (rows < 0).any():  # the same times may be spelt or stored in another way
                with suppress(ConstraintError, InvalidIndexError):
                    rows = with_times(index, what).get_indexer(with_times(wanted, "zs"))
            if (rows >= 0).all():
                return rows
            fault = f"has no row for {wanted[int(rows.argmin())]}"
        is_unlabelled = own.dtype.kind == "i" and own.name is None and index.dtype.kind != "i"
        if is_numbering(index) or (is_unlabelled and (own == ranks(self.lengths)[1]).all()):
            return None
        raise ConstraintError(
            f"{what} {fault}. Give it the index of zs, or pass an array to go by position."
        )
