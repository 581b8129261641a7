"""Groups and named dimensions, turned into dicts and pandas tables."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from .times import is_time


def as_mapping(given: Any) -> Mapping[Hashable, Any] | None:
    """A dict or a groupby, from each series' key to its own part."""
    if isinstance(given, Mapping):
        return given
    if hasattr(type(given), "ngroup"):
        values = given.shift(0)  # all but the keys' columns
        return {key: values.iloc[rows] for key, rows in given.indices.items()}
    if hasattr(type(given), "map_groups") and hasattr(given, "by"):  # polars
        by = [key for keys in given.by for key in (keys if isinstance(keys, list) else [keys])]
        names = [key if isinstance(key, str) else key.meta.output_name() for key in by]
        parts = {key if len(key) > 1 else key[0]: part.drop(names) for key, part in given}
        return parts if given.maintain_order else dict(sorted(parts.items()))
    return None


def is_xarray(given: object) -> bool:
    return hasattr(type(given), "dims") and hasattr(type(given), "coords")


def _as_one_array(given: Any) -> Any:
    """A Dataset's variables become the last dimension."""
    is_dataset = hasattr(given, "data_vars")
    return given.to_array("column").transpose(..., "column") if is_dataset else given


def measured_dimensions(zs: Any, sensors: int | None) -> list[Hashable]:
    """The dimension of any series, and then that of time: the one of a time's type, or the last.

    The last other dimension is first set aside for the sensors, if they need one.
    """
    array = _as_one_array(zs)
    timed = [dim for dim in array.dims if is_time(array.get_index(dim))][-1:]
    others: list[Hashable] = [dim for dim in array.dims if dim not in timed]
    if array.ndim > 2 or (array.ndim == 2 and (sensors != 1 or array.sizes[others[-1]] == 1)):
        others.pop()
    return others + timed


def from_xarray(given: Any, dims: Sequence[Hashable]) -> Any:
    """A table that is indexed by those of the ``dims`` that it has, or else by its time."""
    if not is_xarray(given):
        return given
    import pandas

    array = _as_one_array(given)
    dims = [dim for dim in dims if dim in array.dims]
    if not (dims := dims or [dim for dim in array.dims if is_time(array.get_index(dim))][-1:]):
        return array.to_numpy()
    values, indexes = array.transpose(*dims, ...).to_numpy(), [*map(array.get_index, dims)]
    index = pandas.MultiIndex.from_product(indexes, names=dims) if dims[1:] else indexes[0]
    rows = values.reshape(len(index), *values.shape[len(dims) :])
    return pandas.DataFrame(rows, index) if rows.ndim < 3 else pandas.Series(list(rows), index)
