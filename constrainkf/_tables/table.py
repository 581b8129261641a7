"""A table of any library, as its rows and its labels."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._errors import ConstraintError
from .._inputs import FLOAT, numbers
from .._linalg.arrays import Array
from .labels import is_time, readings

_AS_INDEX = "If it is the time, make it the index, as pandas' set_index({!r}) does."


class Table(NamedTuple):
    rows: Any  # an array with NaN in its gaps, or what was given if that is no table
    index: Any = None  # one of pandas
    columns: list[Hashable] | None = None


def _is_number(cell: Any) -> bool:
    with suppress(ValueError):
        return not isinstance(cell, str | bytes) or float(cell) is not None
    return False


def _advice_on_text(cells: list[Any], name: object) -> str:
    if not (odd := [cell for cell in cells if not _is_number(cell)]):
        return "Convert it, as pandas.to_numeric does."
    if _is_number(str(odd[0]).replace(",", "")):
        return f"It has the cell {odd[0]!r}. Say what its comma is, as decimal= or thousands= does."
    with suppress(ImportError):
        if not readings(odd[:1])[0].hasnans:
            return _AS_INDEX.format(name)
    if str(odd[0]).startswith(("<", ">", "≤", "≥")):
        return f"It has the cell {odd[0]!r}. Write the limit's number, and state it in Censored."
    if 2 * len(odd) <= len(cells):
        return f"It has the cell {odd[0]!r}. If that marks a gap, make it NaN, as na_values= does."
    return f"It has {odd[0]!r}. Leave it out or, if it names series, pass table.groupby({name!r})."


def read_column(column: Any, name: object, what: str, may_nest: bool = False) -> Array:
    """Its numbers. NumPy would also read postcodes as such, and lose the nulls among categories."""
    if hasattr(getattr(column, "type", None), "index_type"):  # Arrow's dictionary
        column = column.cast(column.type.value_type)
    elif hasattr(column, "iloc") and not isinstance(column.dtype, np.dtype):
        column = column.astype(object)
    values = np.asarray(column)
    kinds = set(map(type, values.ravel())) if values.dtype == object else {values.dtype.type}
    if any(issubclass(kind, str | bytes) for kind in kinds):
        held, remedy = "text", _advice_on_text(values.ravel().tolist(), name)
    elif may_nest and any(hasattr(kind, "__len__") for kind in kinds):  # each cell is a whole row
        return values
    else:
        with suppress(ConstraintError):
            return numbers(values, what)
        held, remedy = " and ".join(sorted(kind.__name__ for kind in kinds)), _AS_INDEX.format(name)
        if "timedelta" in held.lower():
            remedy = "Divide it by the model's unit of time, as .dt.total_seconds() does."
    label = what if name in (None, "") else f"the column {name!r} of {what}"
    raise ConstraintError(f"{label} holds {held}, and not numbers. {remedy}")


def _named_columns(given: Any) -> list[tuple[Hashable, Any]] | None:
    if hasattr(given, "iloc"):
        return list(given.items()) if given.ndim == 2 else None
    if hasattr(given, "column_names"):  # Arrow
        return list(zip(given.column_names, given.columns, strict=True))
    names = getattr(given, "columns", getattr(getattr(given, "dtype", None), "names", None))
    return names and [(name, given[name]) for name in names]  # polars, and NumPy's records


def _of_xarray(given: Any, dims: Sequence[Hashable], sensors: int | None) -> Table:
    """Its rows run over those of the ``dims`` that it has, or else over its time.

    If it has ``sensors``, they run over all but the last other dimension, which those need.
    """
    from pandas import MultiIndex

    is_dataset = hasattr(given, "data_vars")
    array = given.to_array("column").transpose(..., "column") if is_dataset else given
    timed = [dim for dim in array.dims if is_time(array.get_index(dim))][-1:]
    if sensors is not None:
        dims = [dim for dim in array.dims if dim not in timed]
        is_one = array.ndim < 2 or (array.ndim == 2 and sensors == 1 < array.sizes[dims[-1]])
        dims = (dims if is_one else dims[:-1]) + timed
    if not (dims := [dim for dim in dims if dim in array.dims] or timed):
        return Table(array.to_numpy())
    values, indexes = array.transpose(*dims, ...).to_numpy(), [*map(array.get_index, dims)]
    index = MultiIndex.from_product(indexes, names=dims) if dims[1:] else indexes[0]
    return Table(values.reshape(len(index), *values.shape[len(dims) :]), index)


def read_table(given: Any, what: str, dims: Any = (), sensors: int | None = None) -> Table:
    """Any table by rows, which iterating would not give. The last two arguments are for xarray."""
    if isinstance(given, np.ndarray | np.generic) and not given.dtype.names:
        return Table(given)
    given = given.compute() if hasattr(type(given), "compute") else given  # Dask's, with its mask
    given = given.collect() if type(given).__name__ == "LazyFrame" else given
    if hasattr(type(given), "coords"):
        return _of_xarray(given, dims, sensors)
    index = given.index if hasattr(given, "iloc") else None
    if index is not None and given.ndim == 2 and {*given.dtypes} == {FLOAT}:  # as most are
        return Table(given.to_numpy(), index, list(given.columns))
    if (columns := _named_columns(given)) is None:
        if isinstance(given, np.ndarray) or not hasattr(given, "__array__"):
            return Table(given)
        return Table(read_column(given, getattr(given, "name", None), what, may_nest=True), index)
    if not columns:
        raise ConstraintError(
            f"{what} has no columns. Pass one for each entry of a step. If it was read from a "
            "file, check the separator."
        )
    rows = np.column_stack([read_column(column, name, what) for name, column in columns])
    return Table(rows, index, [name for name, _ in columns])


def is_list(given: Any) -> bool:
    """Whether it is a sequence of any objects, and no array of numbers."""
    is_of_objects = type(given) is np.ndarray and given.dtype == object and given.ndim > 0
    return is_of_objects or isinstance(given, list | tuple)


def as_array(given: Any, what: str, blank: float = np.nan) -> Array:
    """As floats, without copying what is large. A row that is None is filled with ``blank``."""
    value = read_table(given, what).rows
    if type(value) is np.ndarray and value.dtype == float:
        return value
    if is_list(value) and not all(map(np.isscalar, value)):
        rows = [None if v is None or v is np.ma.masked else as_array(v, what, blank) for v in value]
        gap = np.full(next((row.shape for row in rows if row is not None), ()), blank)
        value = [gap if row is None else row for row in rows]
    return numbers(value, what)


def in_one_order(tables: Sequence[Table], what: str) -> list[Table]:
    """The tables with their columns in the first one's order. A single column may have any name."""
    first, found = next((table.columns for table in tables if table.columns), []), list(tables)
    for i, (rows, index, own) in enumerate(tables):
        if own and own != first and len(own) + len(first) > 2:
            if not (len({*own}) == len(own) == len(first) and {*own} == {*first}):
                raise ConstraintError(
                    f"one table of {what} has the columns {first}, and another {own}. Give all the "
                    "same, or pass arrays to go by position."
                )
            found[i] = Table(rows[:, [own.index(name) for name in first]], index, first)
    return found
