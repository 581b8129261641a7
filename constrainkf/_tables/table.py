"""One table of any library, as its rows and its labels."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._errors import ConstraintError
from .._inputs import numbers
from .._linalg.arrays import Array
from .times import readings

if TYPE_CHECKING:
    import pandas

_AS_INDEX = "If it is the time, make it the index, as pandas' set_index({!r}) does."


class Table(NamedTuple):
    rows: Any  # an array with NaN in its gaps, or what was given if that is no table
    index: pandas.Index | None = None  # type: ignore[assignment]
    columns: list[Hashable] | None = None


def _values(column: Any) -> Array:
    """A column as an array. NumPy would lose the nulls among categories."""
    if hasattr(getattr(column, "type", None), "index_type"):  # Arrow's dictionary
        column = column.cast(column.type.value_type)
    elif hasattr(column, "iloc") and not isinstance(column.dtype, np.dtype):
        column = column.astype(object)
    return np.asarray(column)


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


def read_column(values: Array, name: object, what: str) -> Array:
    """Numbers, from an array. NumPy would also read text that looks like them, as postcodes do."""
    kinds = set(map(type, values.ravel())) if values.dtype == object else {values.dtype.type}
    if any(issubclass(kind, str | bytes) for kind in kinds):
        held, remedy = "text", _advice_on_text(values.ravel().tolist(), name)
    else:
        with suppress(ConstraintError):
            return numbers(values, what)
        held, remedy = " and ".join(sorted(kind.__name__ for kind in kinds)), _AS_INDEX.format(name)
        if "timedelta" in held.lower():
            remedy = "Divide it by the model's unit of time, as .dt.total_seconds() does."
    label = what if name in (None, "") else f"the column {name!r} of {what}"
    raise ConstraintError(f"{label} holds {held}, and not numbers. {remedy}")


def in_memory(given: Any) -> Any:
    """Lazy arrays and tables are computed, since converting one of Dask's would drop its mask."""
    if hasattr(type(given), "compute"):
        return given.compute()
    return given.collect() if type(given).__name__ == "LazyFrame" else given


def _named_columns(given: Any) -> list[tuple[Hashable, Any]] | None:
    if hasattr(given, "iloc"):
        return list(given.items()) if given.ndim == 2 else None
    if hasattr(given, "get_columns"):  # polars
        return [(column.name, column) for column in given.get_columns()]
    if hasattr(given, "column_names"):  # Arrow
        return list(zip(given.column_names, given.columns, strict=True))
    names = getattr(getattr(given, "dtype", None), "names", None)
    return names and [(name, given[name]) for name in names]


def read_table(given: Any, what: str) -> Table:
    """Iterating over a DataFrame would give its columns, or their names."""
    if isinstance(given, np.ndarray) and not given.dtype.names:
        return Table(given)
    given = in_memory(given)
    index = given.index if hasattr(given, "iloc") else None
    dtypes = given.dtypes if index is not None and given.ndim == 2 else [None]
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in dtypes):
        table = Table(given.to_numpy(float), index, list(given.columns))
    elif (columns := _named_columns(given)) is not None:
        each = [read_column(_values(column), name, what) for name, column in columns]
        table = Table(np.column_stack(each or [np.zeros(0)]), index, [name for name, _ in columns])
    elif hasattr(given, "__array__") and not isinstance(given, np.ndarray | np.generic):
        rows = _values(given)
        nested = rows.ndim == 1 and rows.dtype == object and any(map(np.ndim, rows))
        name = getattr(given, "name", None)
        return Table(rows if nested else read_column(rows, name, what), index)
    else:
        return Table(given)
    if not table.columns:
        raise ConstraintError(
            f"{what} has no columns. Pass one for each entry of a step. If it was read from a "
            "file, check the separator."
        )
    return table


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
        rows = [
            None if row is None or row is np.ma.masked else as_array(row, what, blank)
            for row in value
        ]
        gap = np.full(next((row.shape for row in rows if row is not None), ()), blank)
        value = [gap if row is None else row for row in rows]
    return numbers(value, what)


def in_one_order(tables: Sequence[Table], what: str) -> list[Table]:
    """The tables with their columns in the first one's order. A single column may have any name."""
    first, found = next((table.columns for table in tables if table.columns), []), []
    for rows, index, own in tables:
        if own and own != first and len(own) + len(first) > 2:
            if not (len({*own}) == len(own) == len(first) and {*own} == {*first}):
                raise ConstraintError(
                    f"one table of {what} has the columns {first}, and another {own}. Give all the "
                    "same, or pass arrays to go by position."
                )
            rows, own = rows[:, [own.index(name) for name in first]], first
        found.append(Table(rows, index, own))
    return found
