"""Splitting measurements into their series, in whichever form they come."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import ConstraintError
from .._linalg.arrays import Array
from .._memory import room_for
from .containers import as_mapping, from_xarray, is_xarray, measured_dimensions
from .labels import Labels
from .table import Table, as_array, in_memory, in_one_order, is_list, read_table
from .timeline import Timeline
from .times import key_levels


class Panel(NamedTuple):
    values: Array  # (series, rows, dim_z), with NaN after the end of a series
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


def at_steps(values: Array, labels: Labels, steps: Timeline) -> Array:
    """A panel's values in order of time, with NaN in the gaps."""
    if steps.places is None:
        return values
    rows = np.vstack([values.reshape(-1, values.shape[2]), np.full(values.shape[2], np.nan)])
    each = np.full(steps.lengths.sum(), -1)
    each[steps.among_all(labels)] = np.flatnonzero(
        np.arange(labels.longest) < labels.lengths[:, None]
    )
    return padded(rows.take(each, 0), steps.lengths)


def _as_rows(array: Array, sensors: int | None, axes: int = 0) -> Array:
    """With the entries of a step along one last axis, after so many ``axes`` for series."""
    if array.ndim == axes + 1:
        return array[..., None].repeat((sensors or 1) if np.isnan(array).all() else 1, axis=-1)
    is_column = array.ndim == axes + 3 and array.shape[-2:] == (sensors, 1)
    array = array[..., 0] if is_column else array
    if array.ndim != axes + 2:
        raise ConstraintError(
            f"zs has shape {array.shape}. Pass (steps, dim_z), or (series, steps, dim_z)."
        )
    return array


def _of_array(array: Array, sensors: int | None) -> Panel:
    columns = sensors != 1 and array.shape[1:] == (sensors, 1)
    if array.ndim < 3 or columns:
        rows = _as_rows(array, sensors)
        return Panel(rows[None], Labels(np.array([len(rows)])), array.shape)
    lengths = np.full(len(array), array.shape[1])
    return Panel(_as_rows(array, sensors, 1), Labels(lengths, range(len(array))), array.shape)


def _numbers(given: Any) -> Table:
    if type(given) is np.ndarray and given.dtype == float:
        return Table(given)
    rows, index, columns = read_table(given, "zs")
    return Table(as_array(rows, "zs"), index, columns)


def _of_tables(tables: Sequence[Table], keys: Sequence[Hashable], sensors: int | None) -> Panel:
    """A panel in which each table is one series."""
    tables = in_one_order(tables, "zs")
    arrays = [_as_rows(table.rows, sensors) for table in tables]
    lengths = np.array([len(array) for array in arrays], int)
    if len(widths := {array.shape[1] for array in arrays if len(array)}) > 1:
        raise ConstraintError(
            f"the series of zs have {min(widths)} to {max(widths)} entries in a step. Give all the "
            "same columns, with NaN for those that a series lacks."
        )
    steps = np.concatenate([a for a in arrays if len(a)] or [np.zeros((0, sensors or 1))])
    labels = Labels(lengths, keys, columns=tables[0].columns if tables else None)
    if tables and all(table.index is not None for table in tables):
        indexes: list[Any] = [table.index for table in tables]
        labels = labels._replace(index=indexes[0].append([i for i in indexes[1:] if len(i)]))
    if len(sizes := {len(key) if isinstance(key, tuple) else 0 for key in keys}) == 1:
        labels = labels._replace(key_names=[None] * min(sizes) if min(sizes) > 1 else ["series"])
    return Panel(padded(steps, lengths), labels)


def _of_long_table(
    table: Table, series: Array, keys: Any, key_names: Sequence[Hashable], sensors: int | None
) -> Panel:
    """A panel from one table, given the number of each row's key among the ``keys``."""
    if not (series >= 0).all():
        raise ConstraintError("some rows of zs have no key of a series. Drop them, or fill it in.")
    order = series.astype(np.min_scalar_type(len(keys))).argsort(kind="stable")  # a radix sort
    lengths = np.bincount(series, minlength=len(keys))
    steps = _as_rows(as_array(table.rows, "zs"), sensors).take(order, 0)
    labels = Labels(lengths, keys.tolist(), key_names, table.index, order, table.columns)
    return Panel(padded(steps, lengths), labels)


def _series_of(index: Any, levels: list[int]) -> tuple[Array, Any]:
    """Each row's series, numbered as they first appear or −1, and their keys."""
    import pandas

    codes = [index.codes[level] for level in levels]
    sizes = [len(index.levels[level]) for level in levels]
    series, found = pandas.factorize(np.ravel_multi_index(codes, sizes, mode="wrap"))
    keys = pandas.MultiIndex([index.levels[i] for i in levels], np.unravel_index(found, sizes))
    series[np.min(codes, axis=0) < 0] = -1
    return series, keys if len(levels) > 1 else keys.get_level_values(0)


def _of_table(table: Table, sensors: int | None) -> Panel:
    """One series, or several if the index has levels besides the time."""
    index: Any = table.index
    if levels := [] if index is None else key_levels(index):
        return _of_long_table(table, *_series_of(index, levels), (), sensors)
    panel = _of_array(as_array(table.rows, "zs"), sensors)
    own = index if panel.labels.keys is None else None
    return panel._replace(labels=panel.labels._replace(index=own, columns=table.columns))


def _of_groups(groups: Any, sensors: int | None) -> Panel:
    """A panel from pandas' groupby."""
    table, sizes = read_table(groups.shift(0), "zs"), groups.size()  # all but the keys' columns
    if sizes.ndim == 2:  # as_index=False
        sizes = sizes.set_index(list(sizes.columns[:-1])).iloc[:, 0]
    keys, numbers = sizes.index[sizes > 0], groups.ngroup().to_numpy(float, na_value=np.nan)
    series = np.where(numbers >= 0, np.unique(numbers, return_inverse=True)[1], -1)
    index: Any = table.index
    in_index = index.nlevels > keys.nlevels and {*keys.names} <= {*index.names}
    names = () if in_index else [name or "series" for name in keys.names]
    return _of_long_table(table, series, keys, names, sensors)


def _of_list(zs: Sequence[Any], sensors: int | None, is_scalar: bool) -> Panel:
    """Of steps or of series. ``is_scalar`` if a step of several entries is out of the question."""
    samples = {type(entry): entry for entry in zs}.values()
    if any(entry is None or entry is np.ma.masked or np.isscalar(entry) for entry in samples):
        return _of_array(as_array(zs, "zs"), sensors)
    tables = list(map(_numbers, zs))
    shapes = {table.rows.shape for table in tables}
    if {len(shape) for shape in shapes} == {1}:
        is_scalar = is_scalar or len(shapes) > 1 or any(hasattr(z, "to_numpy") for z in samples)
        if max(shapes)[0] > 1 and sensors == 1 and is_scalar:
            return _of_tables(tables, range(len(zs)), sensors)
        rows = [Table(z[None], None, None if names is None else [*names]) for z, names, _ in tables]
        tables = [Table(row.rows[0]) for row in in_one_order(rows, "zs")]
    elif len(shapes) > 1 or any(table.columns for table in tables):
        return _of_tables(tables, range(len(zs)), sensors)
    return _of_array(as_array([table.rows for table in tables], "zs"), sensors)


def read_panel(zs: Any, sensors: int | None, is_scalar: bool = False) -> Panel:
    """For a filter with so many ``sensors``, if it says. ``is_scalar`` if it surely has one."""
    zs = in_memory(zs)
    if hasattr(type(zs), "ngroup"):
        return _of_groups(zs, sensors)
    if is_xarray(zs):
        zs = from_xarray(zs, measured_dimensions(zs, sensors))
    if (parts := as_mapping(zs)) is not None:
        panel = _of_tables(list(map(_numbers, parts.values())), [*parts], sensors)
        if panel.values.shape[2] == 1 < (sensors or 1):
            raise ConstraintError(
                f"a dict of zs holds a series under each key, and these have one column for "
                f"{sensors} sensors. If the keys name columns, pass pandas.DataFrame(zs)."
            )
        return panel
    if is_list(zs):
        return _of_list(zs, sensors, is_scalar)
    return _of_table(read_table(zs, "zs"), sensors)
