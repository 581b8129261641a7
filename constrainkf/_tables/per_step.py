"""Inputs that have an entry for each row of the measurements, matched to the steps of a run.

``docs/many-series.md`` has the table of the forms that they may take.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from itertools import chain, islice
from operator import length_hint
from typing import Any, NamedTuple

import numpy as np

from .._errors import ConstraintError, warn
from .._linalg.arrays import Array, ranks, starts_of
from .labels import Labels, coded_times, key_levels
from .panel import as_mapping
from .table import Table, as_array, in_one_order, read_table
from .timeline import Steps, Timeline, timeline


@dataclass(frozen=True, eq=False)
class per_step:
    """Mark a keyword of ``filter_many``, ``smooth`` or ``fit`` as having a value for each row.

    Parameters
    ----------
    values : sequence, table or dict
        Anything that ``update`` or ``predict`` takes, such as an EKF's ``args`` or ``Hx``, once for
        each row of ``zs``. It is aligned with those as ``us`` is. Single items of a tuple can be
        marked too, as in ``args=(per_step(beacons), height)``.
    """

    values: Any


class Kind(NamedTuple):
    """What one entry of an input is."""

    axes: float = np.inf  # of an entry in full. On a panel, an entry with more is a series' part
    fits: Callable[[tuple[int, ...]], bool] = lambda shape: True  # an entry of this shape
    in_gaps: str = "next"  # a gap has the "next" row's entry, "none", or "needs" one of its own
    is_numeric: bool = True
    of_dt: bool = False  # it may be given as a function of the time step
    surplus: bool = False  # too many entries give only a warning, since filterpy lets them pass


CONSTRAINTS = Kind(in_gaps="none", is_numeric=False)
# The arguments of filterpy's ``batch_filter`` that have an entry for each step, and ours.
_BATCH = dict.fromkeys(("dts", "Hs", "Rs", "Bs"), Kind(surplus=True))
_BATCH |= dict.fromkeys(("Fs", "Qs"), Kind(of_dt=True, surplus=True))
_BATCH |= {"us": Kind(in_gaps="needs", surplus=True), "constraints": CONSTRAINTS}


def one_per_step(given: Any, steps: int, what: str, surplus: bool = False) -> Any:
    """A sequence of so many entries. With ``surplus``, any more are left out."""
    if isinstance(given, Iterable) and not isinstance(given, Sized):  # such as itertools.repeat
        given = list(islice(given, steps))
    if (found := -1 if isinstance(given, str | Mapping) else length_hint(given, -1)) == steps:
        return given
    has = "is no sequence" if found < 0 else f"has {found} entries"
    problem = f"{what} {has}, but needs one entry for each of the {steps} steps"
    if found < steps or not surplus:
        raise ConstraintError(f"{problem}.")
    warn(f"{problem}. The rest are left out.")
    return list(islice(given, steps))


def by_key(given: Mapping[Hashable, Any], keys: Sequence[Hashable], what: str) -> list[Any]:
    if missing := [key for key in keys if key not in given]:
        raise ConstraintError(
            f"{what} has nothing for the series {missing[0]!r}. Give it the keys of zs."
        )
    return [given[key] for key in keys]


def _read(given: Any, labels: Labels, what: str, kind: Kind) -> Table:
    if kind.is_numeric or hasattr(given, "columns") or hasattr(given, "coords"):
        return read_table(given, what, getattr(labels.index, "names", ()))
    return Table(list(given), given.index) if hasattr(given, "iloc") else Table(given)


def _taken(entries: Any, rows: Array) -> Any:
    """The entries at these places, with None at −1."""
    if isinstance(entries, np.ndarray) and rows.min(initial=0) >= 0:
        return entries.take(rows, 0)
    return list(map([*entries, None].__getitem__, rows.tolist()))


def _shape(entry: Any, kind: Kind) -> tuple[int, ...]:
    """As ``np.shape``, along the first item of each axis. A tuple of arguments is one thing."""
    if hasattr(entry, "shape") and getattr(entry, "dtype", None) != np.dtype(object):
        return tuple(entry.shape)
    if isinstance(entry, list | np.ndarray) or (kind.is_numeric and isinstance(entry, tuple)):
        return len(entry), *_shape(next((e for e in entry if e is not None), 0), kind)
    return ()


def _are_parts(entries: Any, labels: Labels, what: str, kind: Kind) -> bool:
    """Whether a sequence has a part for each series, since its items cannot be single entries."""
    is_listed = isinstance(entries, list | tuple | np.ndarray) and kind.axes < np.inf
    if not (is_listed and labels.keys and length_hint(entries, -1) == len(labels.keys)):
        return False
    shapes = {_shape(entry, kind) for entry in entries if entry is not None}
    if () in shapes or any(len(shape) > kind.axes or not kind.fits(shape) for shape in shapes):
        return () not in shapes
    if labels.keys[1:] and any(len(s) < kind.axes and 1 < s[0] in labels.lengths for s in shapes):
        raise ConstraintError(
            f"{what} could hold a diagonal for each step, or numbers for each series. Pass whole "
            "matrices, or a dict with a part for each series."
        )
    return False


def _in_gaps(rows: Array, index: Any, gaps: Array, what: str, kind: Kind) -> Array:
    """Each step's place in an input or −1, given ``rows`` in which a gap has the next row's."""
    if index is not None:  # it may have a row of its own for each gap
        keys = [index.codes[level] for level in key_levels(index)]
        order, own = np.lexsort([coded_times(index, what)[0], *keys]), np.flatnonzero(~gaps)
        ahead = own.repeat(np.diff(own, prepend=-1)) - np.arange(len(gaps))
        if (np.diff(places := order.argsort()[rows] - ahead, prepend=0)[gaps] == 1).all():
            return order[places]
    if kind.in_gaps == "needs":
        raise ConstraintError(
            f"zs has no row for some steps of its calendar, and {what} has no value for them. Give "
            f"{what} an index with those times too, or fill them in zs, as asfreq does."
        )
    return np.where(gaps, -1, rows)


def _placed(table: Table, steps: Timeline, what: str, kind: Kind) -> Steps:
    """An input's entries, from one table or sequence."""
    (entries, index, _), labels = table, steps.labels
    if (rows := labels.rows_in(index, what)) is None:
        index, rows = None, labels.order
        if rows is None or length_hint(entries, -1) != len(rows):
            entries = one_per_step(entries, labels.longest, what, kind.surplus)
            if steps.rows is None:
                return Steps(entries)
            rows = ranks(labels.lengths)[1]
    if steps.rows is not None:
        rows = rows[steps.rows]
        if kind.in_gaps != "next" and steps.gaps.any():
            rows = _in_gaps(rows, index, steps.gaps, what, kind)
    first = rows[: steps.lengths.max(initial=0)]
    if np.array_equal(rows, np.tile(first, len(steps.lengths))):
        return Steps(_taken(entries, first))
    return Steps(_taken(entries, rows), starts_of(steps.lengths))


def _joined(parts: Sequence[Any], steps: Timeline, what: str, kind: Kind) -> Steps:
    """An input's entries, from a part for each series."""
    labels, starts, found = steps.labels, starts_of(steps.lengths), []
    tables = in_one_order([_read(part, labels, what, kind) for part in parts], what)
    index = None if labels.index is None else labels.by_series(labels.index)
    series = labels.keys or (), starts_of(labels.lengths), labels.lengths, starts, steps.lengths
    for (entries, own, _), key, first, size, start, length in zip(tables, *series, strict=True):
        is_ready = type(entries) is np.ndarray and entries.shape[:1] == (size,)
        if steps.rows is not None or own is not None or not is_ready:
            if own is None and length_hint(entries, -1) in (1, labels.longest):
                entries = _taken(entries, np.arange(size) % len(entries))
            alone = Labels(size[None], index=None if index is None else index[first : first + size])
            at = slice(start, start + length)
            moves = () if steps.rows is None else (steps.rows[at] - first, steps.gaps[at])
            line, name = Timeline(alone, length[None], *moves), f"{what} of series {key!r}"
            entries = _placed(Table(entries, own), line, name, kind).entries
        found += [entries] * bool(size)
    plain = all(type(entries) is np.ndarray for entries in found)
    if plain and len({entries.shape[1:] for entries in found}) == 1:
        return Steps(np.concatenate(found), starts)
    return Steps(list(chain.from_iterable(found)), starts)


def read_steps(given: Any, steps: Timeline, what: str, kind: Kind) -> Steps:
    """An input's entry for each step."""
    given, labels = given.values if isinstance(given, per_step) else given, steps.labels
    if kind.of_dt and callable(given):  # it is called once for each different dt
        if steps.dts is None or not np.isfinite(steps.dts.entries).all():
            raise ConstraintError(
                f"{what} is a function of dt. Pass a number for each step as dts, or index by time."
            )
        distinct, places = np.unique(steps.dts.entries, return_inverse=True)
        return Steps([given(dt) for dt in distinct.tolist()], steps.dts.starts, places)
    if labels.keys is not None and (parts := as_mapping(given)) is not None:
        return _joined(by_key(parts, labels.keys, what), steps, what, kind)
    table = _read(given, labels, what, kind)
    if table.index is None and _are_parts(table.rows, labels, what, kind):
        return _joined(table.rows, steps, what, kind)
    return _placed(table, steps, what, kind)


def read_batch_filter(arguments: dict[str, Any], name: str) -> Timeline:
    """Put the arguments of ``batch_filter`` at its steps. The one of this name is zs."""
    zs, index, columns = read_table(arguments[name], name)
    if any(index.unique(level).size > 1 for level in key_levels(index)):
        raise ConstraintError(
            f"the index of {name} names several series, and batch_filter runs one. "
            "Use constrainkf.filter_many, or pass an array to run them as one."
        )
    steps = timeline(Labels(np.array([len(zs)]), index=index, columns=columns), arguments)
    arguments[name] = zs if steps.rows is None else steps.spread(as_array(zs, name))
    for key in [key for key in _BATCH if arguments.get(key) is not None]:
        entries, _, places = read_steps(arguments[key], steps, key, _BATCH[key])
        arguments[key] = entries if places is None else [entries[i] for i in places]
    return steps
