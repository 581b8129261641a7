"""Splitting measurements into their series, in whichever form they come."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import ConstraintError
from .._linalg.arrays import Array
from .._memory import room_for
from .labels import Labels, key_levels
from .table import Table, as_array, in_one_order, is_list, read_table


class Panel(NamedTuple):
    rows: Array  # (rows, dim_z) for one series after another, or else (series, rows, dim_z)
    labels: Labels
    shape: tuple[int, ...] | None = None  # as it was given, if that was one array


def padded(steps: Array, lengths: Array, blank: float = np.nan) -> Array:
    """From the steps of one series after another, an array whose first axis is the series."""
    shape = len(lengths), int(lengths.max(initial=0)), *steps.shape[1:]
    if len(steps) == shape[0] * shape[1]:
        return steps.reshape(shape)
    what, remedy = "padding the series to one length", "Run the long ones by themselves."
    with room_for(8 * np.prod(shape, dtype=float), what, remedy):
        found = np.full(shape, blank)
    for own, end, length in zip(found, lengths.cumsum().tolist(), lengths.tolist(), strict=True):
        own[:length] = steps[end - length : end]
    return found


def as_mapping(given: Any) -> Mapping[Hashable, Any] | None:
    """A dict or a groupby, from each series' key to its own part. xarray's Dataset is neither."""
    if hasattr(type(given), "ngroup"):
        values = given.shift(0)  # all but the keys' columns
        return {key: values.iloc[rows] for key, rows in given.indices.items()}
    if hasattr(type(given), "map_groups") and hasattr(given, "by"):  # polars
        by = [key for keys in given.by for key in (keys if isinstance(keys, list) else [keys])]
        names = [key if isinstance(key, str) else key.meta.output_name() for key in by]
        parts = {key if len(key) > 1 else key[0]: part.drop(names) for key, part in given}
        return parts if given.maintain_order else dict(sorted(parts.items()))
    return given if isinstance(given, Mapping) and not hasattr(given, "coords") else None


def _as_rows(given: Any, sensors: int | None, axes: int = 0) -> Array:
    """With the entries of a step along one last axis, after so many ``axes`` for series."""
    if (array := as_array(given, "zs")).ndim == axes + 1:
        return array[..., None].repeat((sensors or 1) if np.isnan(array).all() else 1, axis=-1)
    if array.ndim == axes + 2 or array.shape[axes + 1 :] == (sensors, 1):
        return array.reshape(array.shape[: axes + 2])
    raise ConstraintError(
        f"zs has shape {array.shape}. Pass (steps, dim_z), or (series, steps, dim_z)."
    )


def _of_table(table: Table, sensors: int | None) -> Panel:
    """A panel from a table or an array that is one series, or that has a first axis for them."""
    array = as_array(table.rows, "zs")
    if array.ndim > 2 and (sensors == 1 or array.shape[1:] != (sensors, 1)):
        labels = Labels(np.full(len(array), array.shape[1]), range(len(array)))
        return Panel(_as_rows(array, sensors, 1), labels, array.shape)
    rows = _as_rows(array, sensors)
    labels = Labels(np.array([len(rows)]), index=table.index, columns=table.columns)
    return Panel(rows, labels, array.shape)


def _of_tables(tables: Sequence[Table], keys: Sequence[Hashable], sensors: int | None) -> Panel:
    """A panel in which each table is one series."""
    tables = in_one_order(tables, "zs")
    arrays = [_as_rows(table.rows, sensors) for table in tables]
    if len(widths := {array.shape[1] for array in arrays if len(array)}) > 1:
        raise ConstraintError(
            f"the series of zs have {min(widths)} to {max(widths)} entries in a step. Give all the "
            "same columns, with NaN for those that a series lacks."
        )
    rows = np.concatenate([a for a in arrays if len(a)] or [np.zeros((0, sensors or 1))])
    _, index, columns = tables[0] if tables else Table(None)
    is_indexed = index is not None and all(table.index is not None for table in tables)
    index = index.append([t.index for t in tables[1:] if len(t.index)]) if is_indexed else None
    sizes = {len(key) if isinstance(key, tuple) else 0 for key in keys}
    names = [None] * min(sizes) if len(sizes) == 1 < min(sizes) else ["series"]
    return Panel(
        rows, Labels(np.array([*map(len, arrays)], int), keys, names, index, None, columns)
    )


def _of_long_table(table: Table, series: Array, keys: Any, names: Any, sensors: Any) -> Panel:
    """A panel from one table, given the number of each row's key among the ``keys``, or −1."""
    if series.min(initial=0) < 0:
        raise ConstraintError("some rows of zs have no key of a series. Drop them, or fill it in.")
    order = series.astype(np.min_scalar_type(len(keys))).argsort(kind="stable")  # a radix sort
    lengths = np.diff(series.searchsorted(np.arange(len(keys) + 1), sorter=order))
    labels = Labels(lengths, keys.tolist(), names, table.index, order, table.columns)
    return Panel(labels.by_series(_as_rows(table.rows, sensors)), labels)


def _series_of(index: Any, levels: list[int]) -> tuple[Array, Any]:
    """Each row's series, numbered as they first appear or −1, and their keys."""
    from pandas import MultiIndex, factorize

    codes, sizes = [index.codes[i] for i in levels], [len(index.levels[i]) for i in levels]
    series, found = factorize(np.ravel_multi_index(codes, sizes, mode="wrap"), size_hint=max(sizes))
    keys = MultiIndex([index.levels[i] for i in levels], np.unravel_index(found, sizes))
    series[np.min(codes, axis=0) < 0] = -1
    return series, keys if len(levels) > 1 else keys.get_level_values(0)


def _of_groups(groups: Any, sensors: int | None) -> Panel:
    """A panel from pandas' groupby."""
    table, sizes = read_table(groups.shift(0), "zs"), groups.size()  # all but the keys' columns
    if sizes.ndim == 2:  # as_index=False
        sizes = sizes.set_index(list(sizes.columns[:-1])).iloc[:, 0]
    keys, numbers = sizes.index[sizes > 0], groups.ngroup().to_numpy(float, na_value=np.nan)
    series = np.where(numbers >= 0, np.unique(numbers, return_inverse=True)[1], -1)
    in_index = table.index.nlevels > keys.nlevels and {*keys.names} <= {*table.index.names}
    names = () if in_index else [name or "series" for name in keys.names]
    return _of_long_table(table, series, keys, names, sensors)


def _of_list(zs: Sequence[Any], sensors: int | None, is_scalar: bool) -> Panel:
    """Of steps or of series. ``is_scalar`` if a step of several entries is out of the question."""
    samples = {type(entry): entry for entry in zs}.values()
    if any(entry is None or entry is np.ma.masked or np.isscalar(entry) for entry in samples):
        return _of_table(Table(zs), sensors)
    tables = [Table(as_array(t.rows, "zs"), *t[1:]) for t in (read_table(z, "zs") for z in zs)]
    shapes = {table.rows.shape for table in tables}
    are_series = len(shapes) > 1 or any(table.columns for table in tables)
    if {len(shape) for shape in shapes} == {1}:
        is_scalar = is_scalar or are_series or any(hasattr(z, "to_numpy") for z in samples)
        if not (are_series := max(shapes)[0] > 1 and sensors == 1 and is_scalar):
            rows = [Table(z[None], None, None if own is None else [*own]) for z, own, _ in tables]
            tables = [Table(row.rows[0]) for row in in_one_order(rows, "zs")]
    if are_series:
        return _of_tables(tables, range(len(zs)), sensors)
    return _of_table(Table([table.rows for table in tables]), sensors)


def read_panel(zs: Any, sensors: int | None, is_scalar: bool = False) -> Panel:
    """For a filter with so many ``sensors``, if it says. ``is_scalar`` if it surely has one."""
    if hasattr(type(zs), "ngroup"):
        return _of_groups(zs, sensors)
    if (parts := as_mapping(zs)) is not None:
        panel = _of_tables([read_table(part, "zs") for part in parts.values()], [*parts], sensors)
        if panel.rows.shape[1] == 1 < (sensors or 1):
            raise ConstraintError(
                f"a dict of zs holds a series under each key, and these have one column for "
                f"{sensors} sensors. If the keys name columns, pass pandas.DataFrame(zs)."
            )
        return panel
    if is_list(zs):
        return _of_list(zs, sensors, is_scalar)
    if levels := key_levels((table := read_table(zs, "zs", sensors=sensors or 0)).index):
        return _of_long_table(table, *_series_of(table.index, levels), (), sensors)
    return _of_table(table, sensors)
