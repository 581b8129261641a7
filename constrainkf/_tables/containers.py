"""Groups and named dimensions, turned into dicts and pandas tables."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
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


def _times(array: Any) -> list[Hashable]:
    return [dim for dim in array.dims if is_time(array.get_index(dim).rename(dim))][-1:]


def series_dimension(zs: Any, sensors: int | None) -> Hashable | None:
    """Beside the time, a dimension is the sensors' if it has their size, or else the series'."""
    array = _as_one_array(zs)
    others: list[Hashable] = [dim for dim in array.dims if dim not in _times(array)]
    entries = [dim for dim in others if array.sizes[dim] == sensors][-1:] or others[1:]
    return next((dim for dim in others if dim not in entries), None)


def from_xarray(given: Any, series: Hashable | None = None) -> Any:
    """Indexed by its time, under any dimension of the ``series``. Anything else stays as it is."""
    if not is_xarray(given):
        return given
    import pandas

    array = _as_one_array(given)
    if not (dims := _times(array)):
        return array.to_numpy()
    dims = [series] * (series in array.dims and series not in dims) + dims
    values, indexes = array.transpose(*dims, ...).to_numpy(), [*map(array.get_index, dims)]
    index = pandas.MultiIndex.from_product(indexes, names=dims) if dims[1:] else indexes[0]
    rows = values.reshape(len(index), *values.shape[len(dims) :])
    return pandas.DataFrame(rows, index) if rows.ndim < 3 else pandas.Series(list(rows), index)
