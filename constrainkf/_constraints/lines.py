"""Reading the lines of a route, which may be those of a whole city, and their one-way flags."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._errors import ConstraintError
from .._linalg.arrays import Array
from .base import FORMAT
from .geojson import closed, members, parsed, parts_of, usable

# Shapely's codes for a missing geometry, a LineString and a MultiLineString.
_SHAPELY_LINES = -1, 1, 5
# As OpenStreetMap's tag has them, where no value means a two-way street.
_FLAGS = (
    dict.fromkeys(("true", "yes", "1", "1.0"), 1)
    | dict.fromkeys(("-1", "-1.0", "reverse"), -1)
    | dict.fromkeys(("false", "no", "0", "0.0", "none", "nan", "<na>", ""), 0)
    | dict.fromkeys(("reversible", "alternating"), 0)  # either way, depending on the time
)


class Lines(NamedTuple):
    """Edges, a row for each, and the number of the line that each is from."""

    starts: Array
    ends: Array
    numbers: Array
    total: int  # of the lines that were given, with any that have no edge

    def stored(self) -> dict[str, object]:
        """As plain data that reads the same again."""
        return {"type": "Edges", "format": FORMAT, **self._asdict()}

    def cut(self, size: int) -> Lines:
        """To so many coordinates, without the edges that then have no length."""
        starts, ends = self.starts[:, :size], self.ends[:, :size]
        kept = (starts != ends).any(axis=1)
        return Lines(starts[kept], ends[kept], self.numbers[kept], self.total)


def _joining(vertices: Array, polylines: Array, numbers: Array, total: int) -> Lines:
    """``polylines`` says which one each vertex is on, and ``numbers`` which line each is of."""
    (i,) = (polylines[1:] == polylines[:-1]).nonzero()
    return Lines(vertices[i], vertices[i + 1], numbers[polylines[i]], total).cut(vertices.shape[1])


def _in_bulk(given: list[Any]) -> Lines | None:
    """Many plain lines at once. None if they are anything else."""
    with suppress(TypeError, ValueError, AttributeError):
        if all(type(member) in (list, tuple, np.ndarray) for member in given):
            numbers, vertices = np.arange(len(given)), np.concatenate(given)
            polylines = numbers.repeat(list(map(len, given)))
        else:
            shapely: Any = sys.modules.get("shapely")
            shapes = np.fromiter(given, object)
            if shapely.has_z(shapes).any() or {*shapely.get_type_id(shapes)} - {*_SHAPELY_LINES}:
                return None
            parts, numbers = shapely.get_parts(shapes, return_index=True)
            vertices, polylines = shapely.get_coordinates(parts, return_index=True)
        plain = vertices.dtype.kind in "fiu" and vertices.shape[1:] in ((2,), (3,))
        if plain and np.isfinite(vertices).all():
            return _joining(vertices.astype(float), polylines, numbers, len(given))
    return None


def _one_by_one(given: list[Any], is_collection: bool, label: str) -> Lines:
    own = [list(parts_of(member, label)) for member in given]
    if not is_collection:
        own = [[part] for part in own[0]]  # a geometry by itself has its parts for lines
    every = [part for parts in own for part in parts]
    points = [part.kind == "Point" for part in every]
    every = usable(every, points, "the geometry is a Point. Pass lines or polygons.", label)
    numbered = [
        (number, closed(ring) if kind == "Polygon" else ring)
        for number, parts in enumerate(own)
        for kind, rings in parts
        for ring in rings
    ]
    sizes = {line.shape[1] for _, line in numbered}
    lines = [line[:, : min(sizes)] for _, line in numbered]
    polylines = np.arange(len(lines)).repeat([len(line) for line in lines])
    vertices = np.concatenate(lines) if lines else np.zeros((0, 2))
    return _joining(vertices, polylines, np.array([n for n, _ in numbered], int), len(own))


def read_lines(given: Any, label: str) -> Lines:
    """With heights if they all have them. A polygon stands for its outline."""
    if isinstance(given, Mapping) and given.get("type") == "Edges":
        lines = Lines(*(given[field] for field in Lines._fields))
    else:
        given = parsed(given, label)
        found = list(members(np.nan if given is None else given, label, []))
        is_collection = len(found) != 1 or found[0] is not given
        bulk = _in_bulk(found) if is_collection else None
        lines = bulk or _one_by_one(found, is_collection, label)
    if not len(lines.numbers):
        raise ConstraintError(f"{label}: the route is empty. Pass at least two different vertices.")
    return lines


def _column(flags: Any, table: Any, what: str) -> Any:
    """The flags in the order of a table's rows, if they are labelled or name one of its columns."""
    columns = [*getattr(table, "columns", ())]
    if isinstance(flags, str) and flags in columns:
        return table[flags]
    if isinstance(flags, str) and flags.strip().lower() not in _FLAGS:
        raise ConstraintError(
            f"{what} names the column {flags!r}, but the streets have the columns {columns}. "
            "Pass one of a GeoDataFrame's columns, or a flag for each line."
        )
    if not hasattr(table, "to_crs"):
        return flags
    if not hasattr(flags, "reindex") or flags.index.equals(table.index):
        return flags
    if not (flags.index.is_unique and table.index.isin(flags.index).all()):
        raise ConstraintError(
            f"{what} lacks some labels of the streets' index, or repeats some. Pass a column of "
            "the same table, or an array in the order of its rows."
        )
    return flags.reindex(table.index)


def _flag(text: str, what: str) -> int:
    """OSMnx lists the values of the ways that it has merged. They count only if they agree."""
    words = [word.strip(" '\"").lower() for word in text.strip("[]").split(",")]
    if not {*words} <= _FLAGS.keys():
        raise ConstraintError(
            f"{what} holds {text!r}. Pass True or False for each line, or 'yes' or 'no', and −1 "
            "for a line that is travelled only against the order of its vertices."
        )
    flags = {_FLAGS[word] for word in words}
    return flags.pop() if len(flags) == 1 else 0


def read_one_way(flags: Any, given: Any, total: int, what: str) -> Array:
    """For each of so many lines: 1 if it is one-way, −1 if against its vertices, and else 0."""
    values = np.asarray(_column(flags, given, what))
    if values.shape not in ((), (total,)):
        raise ConstraintError(
            f"{what} has shape {values.shape}, but the route has {total} lines. "
            "Pass True, False, or a flag for each line."
        )
    if values.dtype != bool:
        texts = [*map(str, values.ravel().tolist())]
        meanings = {text: _flag(text, what) for text in dict.fromkeys(texts)}
        values = np.array([meanings[text] for text in texts])
    return np.broadcast_to(values, total).astype(np.int8)
