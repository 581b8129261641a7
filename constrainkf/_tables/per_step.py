"""Inputs that have an entry for each step, matched to the measurements by label or position."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence, Sized
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from .._errors import ConstraintError, warn
from .._linalg.arrays import Array
from .containers import as_mapping, from_xarray
from .labels import Labels
from .panel import padded
from .table import Table, in_memory, in_one_order, read_table

# Whether an array of this shape is the entry of one step.
Fits = Callable[[tuple[int, ...]], bool]


class Steps(NamedTuple):
    """Entries for the steps of one series after another, or else for those that all share."""

    entries: Any  # an array or a list
    starts: Array | None = None  # where each series' own begin

    def of(self, series: int, length: int) -> Any:
        start = 0 if self.starts is None else self.starts[series]
        return self.entries[start : start + length]

    def part(self, start: int, stop: int) -> Steps:
        """For a range of the series."""
        if self.starts is None:
            return self
        first, last = np.append(self.starts, len(self.entries))[[start, stop]]
        return Steps(self.entries[first:last], self.starts[start:stop] - first)

    def padded(self, lengths: Array, blank: float = np.nan) -> Array:
        """Numbers, with a first axis for the series. If those share them, it has length one."""
        return self.entries[None] if self.starts is None else padded(self.entries, lengths, blank)

    def name(self, i: int, keys: Sequence[Hashable] | None, what: str) -> str:
        """Of an entry, for an error."""
        if self.starts is None or keys is None:
            return f"{what}[{i}]"
        series = int(self.starts.searchsorted(i, "right")) - 1
        return f"series {keys[series]!r}: {what}[{i - self.starts[series]}]"


def one_per_step(
    given: Any, steps: int, what: str, entry: str = "entry", *, surplus: bool = False
) -> Any:
    """A sequence of so many entries. ``surplus`` lets more pass, as filterpy's own methods do."""
    if isinstance(given, Iterable) and not isinstance(given, Sized):  # such as itertools.repeat
        given = list(islice(given, steps))
    listed = isinstance(given, Sized) and not isinstance(given, str | Mapping)
    found = len(given) if listed and getattr(given, "shape", None) != () else None
    if found == steps:
        return given
    has = "is no sequence" if found is None else f"has {found} entries"
    problem = f"{what} {has}, but needs one {entry} for each of the {steps} steps"
    if found is None or found < steps or not surplus:
        raise ConstraintError(f"{problem}.")
    warn(f"{problem}. The rest are left out.")
    return list(islice(given, steps))


def values_per_step(
    given: Any, steps: int, what: str, entry: str = "entry", *, surplus: bool = False
) -> Any:
    """The same for numbers, vectors or matrices, which may come as a table."""
    return one_per_step(read_table(given, what).rows, steps, what, entry, surplus=surplus)


def _read(given: Any, what: str, fits: Fits | None, series: Hashable | None = None) -> Table:
    if fits is None:
        return Table(list(given), given.index) if hasattr(given, "iloc") else Table(given)
    if type(given) is np.ndarray:
        return Table(given)
    return read_table(from_xarray(in_memory(given), series), what)


def _taken(entries: Any, rows: Array) -> Any:
    if isinstance(entries, np.ndarray):
        return entries.take(rows, 0)
    entries = list(entries)
    return [entries[i] for i in rows.tolist()]


def _all_fit(entries: Any, fits: Fits | None) -> bool:
    if fits is None:
        return True
    if isinstance(entries, np.ndarray) and entries.dtype != object:
        return fits(entries.shape[1:])
    try:
        return all(entry is None or fits(np.shape(entry)) for entry in entries)
    except ValueError:  # it is ragged
        return False


def by_key(given: Mapping[Hashable, Any], keys: Sequence[Hashable], what: str) -> list[Any]:
    if missing := [key for key in keys if key not in given]:
        raise ConstraintError(
            f"{what} has nothing for the series {missing[0]!r}. Give it the keys of zs."
        )
    return [given[key] for key in keys]


def _own_entries(table: Table, labels: Labels, longest: int, what: str) -> Any:
    """For one series. They may be padded to the ``longest``, or one may stand for all its steps."""
    entries, length = table.rows, labels.longest
    if table.index is not None and (rows := labels.rows_in(table.index, what)) is not None:
        return _taken(entries, rows)
    if np.iterable(entries) and isinstance(entries, Sized) and len(entries) in (1, longest):
        return _taken(entries, np.arange(length) % len(entries))
    return one_per_step(entries, length, what)


def _joined(parts: Sequence[Any], labels: Labels, what: str, fits: Fits | None) -> Steps:
    """From a part for each series."""
    tables = in_one_order([_read(part, what, fits) for part in parts], what)
    index, longest, starts, found = labels.by_step(), labels.longest, labels.starts, []
    each = zip(tables, labels.keys or (), starts.tolist(), labels.lengths.tolist(), strict=True)
    for table, key, start, length in each:
        entries = table.rows
        if table.index is not None or getattr(entries, "shape", ())[:1] != (length,):
            own = Labels(
                np.array([length]), index=None if index is None else index[start:][:length]
            )
            entries = _own_entries(table, own, longest, f"{what} of series {key!r}")
        found += [entries] * bool(length)
    plain = all(type(entries) is np.ndarray for entries in found)
    if plain and len({entries.shape[1:] for entries in found}) == 1:
        return Steps(np.concatenate(found), starts)
    return Steps(list(chain.from_iterable(found)), starts)


def placed(given: Any, labels: Labels, what: str, fits: Fits | None = None) -> Steps:
    """An input's entries, which are numbers if it is said what ``fits``.

    Those that all the series share by position are as they were given, and yet to be counted.
    """
    lengths, keys = labels.lengths, labels.keys
    if keys is not None and (parts := as_mapping(given)) is not None:
        return _joined(by_key(parts, keys, what), labels, what, fits)
    series = None if keys is None or labels.index is None else labels.index.names[0]
    entries, index, _ = _read(given, what, fits, series)
    if index is not None and (rows := labels.rows_in(index, what)) is not None:
        first = rows[: labels.longest]
        if len(rows) == len(first) * len(lengths) and (rows == np.tile(first, len(lengths))).all():
            return Steps(_taken(entries, first))
        return Steps(_taken(entries, rows), labels.starts)
    if keys is None or not isinstance(entries, Sized) or not np.iterable(entries):
        return Steps(entries)
    size, are_entries = len(entries), _all_fit(entries, fits)
    if are_entries and labels.order is not None and size == len(labels.order):
        return Steps(_taken(entries, labels.order), labels.starts)
    if size != len(keys) or fits is None or (are_entries and size == labels.longest):
        return Steps(entries)
    return _joined(entries, labels, what, fits)  # type: ignore[arg-type]


def read_steps(
    given: Any, labels: Labels, what: str, fits: Fits | None = None, entry: str = "entry"
) -> Steps:
    """The same, and counted."""
    entries, starts = found = placed(given, labels, what, fits)
    return Steps(one_per_step(entries, labels.longest, what, entry)) if starts is None else found
