"""One table of any library, as its rows and its labels."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._errors import ConstraintError, warn
from .._inputs import numbers
from .._linalg.arrays import Array

if TYPE_CHECKING:
    import pandas

_REMEDIES = {
    "text": "Leave it out or convert it. If it names the series, pass table.groupby({name!r}).",
    "durations": "Divide it by the model's unit of time, as .dt.total_seconds() does.",
    "": "Leave it out, make it the index, or convert it.",
}


class Table(NamedTuple):
    rows: Any  # an array with NaN in its gaps, or what was given if that is no table
    index: pandas.Index | None = None  # type: ignore[assignment]
    columns: list[Hashable] | None = None


def read_column(values: Array, name: object, what: str) -> Array:
    """NumPy would read text that looks like numbers, such as years and postcodes."""
    kinds = set(map(type, values.ravel())) if values.dtype == object else {values.dtype.type}
    text = any(issubclass(kind, str | bytes) for kind in kinds)
    if not text:
        with suppress(ConstraintError):
            return numbers(values, what)
    held = "text" if text else " and ".join(sorted(kind.__name__ for kind in kinds))
    remedy = _REMEDIES["text" if text else "durations" if "timedelta" in held.lower() else ""]
    label = what if name in (None, "") else f"the column {name!r} of {what}"
    raise ConstraintError(f"{label} holds {held}, and not numbers. {remedy.format(name=name)}")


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
    if index is not None and given.ndim == 2 and (rows := given.to_numpy()).dtype.kind in "fiub":
        table = Table(rows.astype(float, copy=False), index, list(given.columns))
    elif (columns := _named_columns(given)) is not None:
        each = [read_column(np.asarray(column), name, what) for name, column in columns]
        table = Table(np.column_stack(each or [np.zeros(0)]), index, [name for name, _ in columns])
    elif hasattr(given, "__array__") and not isinstance(given, np.ndarray | np.generic):
        rows = np.asarray(given)
        nested = rows.ndim == 1 and rows.dtype == object and any(map(np.ndim, rows))
        name = getattr(given, "name", None)
        return Table(rows if nested else read_column(rows, name, what), index)
    else:
        return Table(given)
    if not table.columns:
        raise ConstraintError(f"{what} has no columns. Pass one for each entry of a step.")
    return table


def as_array(given: Any, what: str, blank: float = np.nan) -> Array:
    """As floats, without copying what is large. A row that is None is filled with ``blank``."""
    value = (
        given if type(given) is np.ndarray and given.dtype == float else read_table(given, what)[0]
    )
    if type(value) is np.ndarray and value.dtype == float:
        return value
    nested = isinstance(value, list | tuple) or (
        type(value) is np.ndarray and value.dtype == object and value.ndim
    )
    if nested and not all(map(np.isscalar, value)):
        rows = [
            None if row is None or row is np.ma.masked else as_array(row, what, blank)
            for row in value
        ]
        gap = np.full(next((row.shape for row in rows if row is not None), ()), blank)
        value = [gap if row is None else row for row in rows]
    return numbers(value, what)


def in_one_order(tables: Sequence[Table], what: str) -> list[Table]:
    """With their columns in the first one's order. Those of other names stay where they are."""
    first = next((table.columns for table in tables if table.columns), None)
    found, strange = [], None
    for table in tables:
        own = table.columns
        if first and own and own != first:
            if len({*own}) == len(own) == len(first) and {*own} == {*first}:
                table = Table(
                    table.rows[:, [own.index(name) for name in first]], table.index, first
                )
            elif len(own) != len(first) or any(
                a != b and (a in first or b in own) for a, b in zip(own, first, strict=True)
            ):
                raise ConstraintError(_other_columns(what, first, own))
            elif len(own) > 1:
                strange = own
        found.append(table)
    if first and strange:
        warn(f"{_other_columns(what, first, strange)} They are read by position.")
    return found


def _other_columns(what: str, first: list[Hashable], other: list[Hashable]) -> str:
    return f"one table of {what} has the columns {first}, and another {other}. Give all the same."
