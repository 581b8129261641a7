"""Inputs that have an entry for each row of the measurements, matched to the steps of a run.

``docs/many-series.md`` has the table of the forms that they may take.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence, Sized
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from .._errors import ConstraintError, warn
from .._linalg.arrays import Array, ranks
from .containers import as_mapping, from_xarray
from .labels import Labels
from .panel import padded
from .table import Table, in_memory, in_one_order, read_table
from .timeline import Timeline
from .times import key_levels, time_level, with_times


class PerStep(NamedTuple):
    values: Any


def per_step(values: Any) -> object:
    """Mark a keyword of ``filter_many``, ``smooth`` or ``fit`` as having a value for each row.

    Parameters
    ----------
    values : sequence, table or dict
        Anything that ``update`` or ``predict`` takes, such as an EKF's ``args`` or ``Hx``, once for
        each row of ``zs``. It is aligned with those as ``us`` is. Single items of a tuple can be
        marked too, as in ``args=(per_step(beacons), height)``.
    """
    return PerStep(values)


class Kind(NamedTuple):
    """What one entry of an input is."""

    axes: float = np.inf  # of an entry in full. On a panel, an entry with more is a series' part
    fits: Callable[[tuple[int, ...]], bool] = lambda shape: True  # an entry of this shape
    in_gaps: str = "next"  # a gap has the "next" row's entry, "none", or "needs" one of its own
    is_numeric: bool = True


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

    def name(self, i: int, keys: Sequence[Hashable] | None, what: str) -> str:
        """What an error calls entry i."""
        if self.starts is None or keys is None:
            return f"{what}[{i}]"
        series = int(self.starts.searchsorted(i, "right")) - 1
        return f"series {keys[series]!r}: {what}[{i - self.starts[series]}]"


def _length(given: Any) -> int | None:
    is_listed = isinstance(given, Sized) and not isinstance(given, str | Mapping)
    return len(given) if is_listed and getattr(given, "shape", None) != () else None


def one_per_step(given: Any, steps: int, what: str, *, surplus: bool = False) -> Any:
    """A sequence of so many entries. ``surplus`` lets more pass, as filterpy's own methods do."""
    if isinstance(given, Iterable) and not isinstance(given, Sized):  # such as itertools.repeat
        given = list(islice(given, steps))
    if (found := _length(given)) == steps:
        return given
    has = "is no sequence" if found is None else f"has {found} entries"
    problem = f"{what} {has}, but needs one entry for each of the {steps} steps"
    if found is None or found < steps or not surplus:
        raise ConstraintError(f"{problem}.")
    warn(f"{problem}. The rest are left out.")
    return list(islice(given, steps))


def values_per_step(given: Any, steps: int, what: str) -> Any:
    """Numbers, vectors or matrices for so many steps or more, which may come as a table."""
    return one_per_step(read_table(given, what).rows, steps, what, surplus=True)


def by_key(given: Mapping[Hashable, Any], keys: Sequence[Hashable], what: str) -> list[Any]:
    if missing := [key for key in keys if key not in given]:
        raise ConstraintError(
            f"{what} has nothing for the series {missing[0]!r}. Give it the keys of zs."
        )
    return [given[key] for key in keys]


def _read(given: Any, labels: Labels, what: str, kind: Kind) -> Table:
    given = from_xarray(in_memory(given), () if labels.index is None else labels.index.names)
    if kind.is_numeric or hasattr(given, "columns"):
        return read_table(given, what)
    return Table(list(given), given.index) if hasattr(given, "iloc") else Table(given)


def _taken(entries: Any, rows: Array) -> Any:
    """The entries at these places, with None at −1."""
    if isinstance(entries, np.ndarray) and rows.min(initial=0) >= 0:
        return entries.take(rows, 0)
    entries = [*entries, None]
    return [entries[i] for i in rows.tolist()]


def _shape(entry: Any, kind: Kind) -> tuple[int, ...]:
    """As ``np.shape``, along the first item of each axis. A tuple of arguments is one thing."""
    if hasattr(entry, "shape") and getattr(entry, "dtype", None) != np.dtype(object):
        return tuple(entry.shape)
    if isinstance(entry, list | np.ndarray) or (kind.is_numeric and isinstance(entry, tuple)):
        return len(entry), *_shape(next((e for e in entry if e is not None), 0), kind)
    return ()


def _are_parts(entries: Any, labels: Labels, what: str, kind: Kind) -> bool:
    """Whether an input without labels has a part for each series, and no entry for each row."""
    is_listed = isinstance(entries, list | tuple | np.ndarray)
    if labels.keys is None or kind.axes == np.inf or not is_listed:
        return False
    is_array = isinstance(entries, np.ndarray) and entries.dtype != object
    shapes = {_shape(e, kind) for e in (entries[:1] if is_array else entries) if e is not None}
    if any(len(shape) > kind.axes or not kind.fits(shape) for shape in shapes):
        return len(entries) == len(labels.keys) and all(shapes)
    short = (s[0] in labels.lengths and s[0] > 1 for s in shapes if len(s) < kind.axes)
    if len(entries) == len(labels.keys) > 1 and all(shapes) and any(short):
        raise ConstraintError(
            f"{what} could hold a diagonal for each step, or numbers for each series. Pass whole "
            "matrices, or a dict with a part for each series."
        )
    return False


def _in_gaps(rows: Array, index: Any, ahead: Array, what: str, kind: Kind) -> Array:
    """Each step's place in an input, given ``rows`` in which a gap has the next row's."""
    if kind.in_gaps == "next" or not ahead.any():
        return rows
    found = np.where(ahead > 0, -1, rows)
    if index is not None:  # it may have a row of its own for each gap
        index = with_times(index, what)
        levels = [index.get_level_values(i) for i in (time_level(index), *key_levels(index))]
        order = np.lexsort([level.factorize(sort=True)[0] for level in levels])
        places = order.argsort()[rows] - ahead
        is_unbroken = np.diff(places, prepend=0)[ahead > 0] == 1  # it has just those in between
        found = order[places] if is_unbroken.all() else found
    if kind.in_gaps == "needs" and found.min() < 0:
        raise ConstraintError(
            f"zs has no row for some steps of its calendar, and {what} has no value for them. Give "
            f"{what} an index with those times too, or fill them in zs, as asfreq does."
        )
    return found


def _joined(parts: Sequence[Any], labels: Labels, steps: Timeline, what: str, kind: Kind) -> Steps:
    """An input's entries, from a part for each series."""
    tables = in_one_order([_read(part, labels, what, kind) for part in parts], what)
    index, found = labels.by_series(), []
    starts, firsts = steps.lengths.cumsum() - steps.lengths, labels.starts.tolist()
    for i, (key, length) in enumerate(zip(labels.keys or (), labels.lengths.tolist(), strict=True)):
        (entries, labelled, _), first = tables[i], firsts[i]
        is_ready = type(entries) is np.ndarray and entries.shape[:1] == (length,)
        if steps.places is not None or labelled is not None or not is_ready:
            rows = slice(first, first + length)
            own = Labels(np.array([length]), index=None if index is None else index[rows])
            line = Timeline(
                steps.lengths[[i]], None if steps.places is None else steps.places[rows]
            )
            if labelled is None and _length(entries) in (1, labels.longest):
                entries = _taken(entries, np.arange(length) % len(entries))
            name = f"{what} of series {key!r}"
            entries = _placed(Table(entries, labelled), own, line, name, kind).entries
        found += [entries] * bool(length)
    plain = all(type(entries) is np.ndarray for entries in found)
    if plain and len({entries.shape[1:] for entries in found}) == 1:
        return Steps(np.concatenate(found), starts)
    return Steps(list(chain.from_iterable(found)), starts)


def _placed(
    table: Table, labels: Labels, steps: Timeline, what: str, kind: Kind, surplus: bool = False
) -> Steps:
    """An input's entries, from one table or sequence."""
    entries, index, _ = table
    if index is None or (rows := labels.rows_in(index, what)) is None:
        index = None
        if labels.order is not None and _length(entries) == len(labels.order):
            rows = labels.order
        else:
            entries = one_per_step(entries, labels.longest, what, surplus=surplus)
            if steps.places is None:
                return Steps(entries)
            rows = ranks(labels.lengths)[1]
    if steps.places is not None:
        order = (places := steps.among_all(labels)).argsort(kind="stable")
        nexts = order.repeat(np.diff(places[order], prepend=-1))  # each step's row, or a gap's next
        rows = _in_gaps(rows[nexts], index, places[nexts] - np.arange(len(nexts)), what, kind)
    first = rows[: steps.lengths.max(initial=0)]
    if np.array_equal(rows, np.tile(first, len(steps.lengths))):
        return Steps(_taken(entries, first))
    return Steps(_taken(entries, rows), steps.lengths.cumsum() - steps.lengths)


def read_steps(
    given: Any, labels: Labels, steps: Timeline, what: str, kind: Kind, surplus: bool = False
) -> Steps:
    """An input's entry for each step. ``surplus`` lets a sequence be too long."""
    given = given.values if isinstance(given, PerStep) else given
    if labels.keys is not None and (parts := as_mapping(given)) is not None:
        return _joined(by_key(parts, labels.keys, what), labels, steps, what, kind)
    table = _read(given, labels, what, kind)
    if table.index is None and _are_parts(table.rows, labels, what, kind):
        return _joined(table.rows, labels, steps, what, kind)
    return _placed(table, labels, steps, what, kind, surplus)


def by_time_step(function: Callable[[float], Any], dts: Steps | None, what: str) -> Steps:
    """A function of dt at each step. It is called once for each different dt."""
    if dts is None or not np.isfinite(values := np.asarray(dts.entries, float)).all():
        raise ConstraintError(
            f"{what} is a function of dt. Pass a number for each step as dts, or index zs by time."
        )
    distinct, places = np.unique(values, return_inverse=True)
    return Steps([function(dt) for dt in distinct.tolist()], dts.starts, places)
