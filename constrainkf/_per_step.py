"""Reading what has an entry for each step, for all the functions that take a whole run."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sized
from contextlib import suppress
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from ._errors import ConstraintError, warn
from ._inputs import numbers
from ._linalg.arrays import Array

if TYPE_CHECKING:
    import pandas


def _column(column: Any, name: object, what: str) -> Array:
    values = np.asarray(column.to_numpy())
    # NumPy would read text that looks like numbers, such as years and postcodes.
    text = values.dtype == object and any(isinstance(value, str | bytes) for value in values)
    if not text:
        with suppress(ConstraintError):
            return numbers(values, what)
    label = what if name in (None, "") else f"the column {name!r} of {what}"
    raise ConstraintError(
        f"{label} holds {'text' if text else column.dtype}, and not numbers. "
        "Leave it out, make it the index, or convert it."
    )


def in_memory(given: Any) -> Any:
    """Dask's arrays and tables are computed, since converting an array would drop its mask."""
    return given.compute() if hasattr(type(given), "compute") else given


def indexes(zs: Any, several: bool) -> list[pandas.Index] | None:
    """The index of each series, if all are pandas objects."""
    tables = zs if several else [zs]
    if (
        isinstance(tables, list | tuple)
        and tables
        and all(hasattr(table, "iloc") for table in tables)
    ):
        return [table.index.copy() for table in tables]
    return None


def by_rows(given: Any, what: str) -> Any:
    """A table or a foreign array as NumPy's, with NaN in its gaps. Anything else stays as it is.

    Iterating over a DataFrame would give its columns, or their names.
    """
    given = in_memory(given)
    if isinstance(given, np.ndarray):
        return given
    if hasattr(given, "iloc") and given.ndim == 2:
        columns = list(given.items())
    elif hasattr(given, "get_columns"):  # polars
        columns = [(column.name, column) for column in given.get_columns()]
    elif hasattr(given, "to_numpy") and len(getattr(given, "shape", ())) == 1:
        values = np.asarray(given.to_numpy())
        nested = values.ndim > 1 or (values.dtype == object and any(map(np.ndim, values)))
        return values if nested else _column(given, getattr(given, "name", None), what)
    else:
        return np.asarray(given) if hasattr(given, "__array__") else given
    if not columns:
        raise ConstraintError(f"{what} has no columns. Pass one for each entry of a step.")
    return np.column_stack([_column(column, name, what) for name, column in columns])


def as_array(given: Any, what: str, blank: float = np.nan) -> Array:
    """As floats, without copying what is large. A row that is None is filled with ``blank``."""
    value = by_rows(given, what)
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
    return one_per_step(by_rows(given, what), steps, what, entry, surplus=surplus)
