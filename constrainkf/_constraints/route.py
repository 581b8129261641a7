"""A route: lines that the position is on, which may form a network with one-way streets."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from .._errors import ConstraintError
from .._geometry.edges import Edges
from .._geometry.index import EdgeIndex
from .._geometry.lanes import Lanes
from .._geometry.network import junctions
from .._geometry.ways import Ways
from .._inputs import vector
from .._linalg.arrays import Array, count, norms, row_dots
from .base import Constraint, Indices, positions, read_indices
from .geometric import Geometric
from .lines import read_lines, read_one_way

# Points this many roundings of their coordinates apart are the same.
COINCIDE = 16
# Up to so many edges, trying them all is quicker than asking an index.
_FEW = 3000


def on_path(
    points: Any,
    indices: Indices = None,
    within: float = 0,
    name: str | None = None,
    gate: float | None = None,
    velocity: Indices = None,
    one_way: Any = False,
) -> Constraint:
    """The position is on a route, or in a network of streets. It shapes only the output estimate.

    Parameters
    ----------
    points : (k, 2) or (k, 3) array, Shapely line, GeoDataFrame, GeoJSON, or a list of them
        Coordinates are planar, not degrees. Lines join where they share a vertex.
    indices : integers, a slice or a mask, optional
        The states that are the position. By default, the first two. Altitudes count only if three
        are named.
    within : float
        How far from a line the position may be.
    name : str, optional
        What errors and reports call it.
    gate : float, optional
        A probability, such as 1e-4. The route is left out of any step in which the estimate's
        distance from it is less likely than that.
    velocity : integers, a slice or a mask, optional
        The states that are the position's rates. With them the filter follows the network, also
        through gaps, and P is that along the road. Without them each estimate moves to the nearest
        point, and P stays as it is.
    one_way : bool, or one for each line, or the name of a GeoDataFrame's column
        Such a line is travelled only in the order of its vertices, or for −1 only against it.
        OpenStreetMap's values are understood. A filter needs ``velocity`` for that, and ``smooth``
        does not.
    """
    return Route(points, indices, within, name, gate, velocity, one_way)


def _with_altitudes(indices: Array | slice | None, vertices: Array) -> Array | slice | None:
    """Up to format 4, a route without indices used all three coordinates if it had them."""
    return np.arange(3) if indices is None and vertices.shape[1] == 3 else indices


class Route(Geometric):
    _fields, _kind, _make = ("indices", "within", "velocity", "one_way"), "on_path", on_path
    velocity: Array | slice | None
    one_way: Array | bool | None  # 1, 0 or −1 for each line, or True for all, or None for none

    def __init__(
        self,
        points: Any,
        indices: Any,
        within: Any,
        name: str | None,
        gate: Any,
        velocity: Any,
        one_way: Any,
    ) -> None:
        label = self._begin(name, gate)
        indices = read_indices(indices, f"{label}: indices")
        radius = vector(within, f"{label}: within")
        if len(radius) != 1 or radius[0] < 0:
            raise ConstraintError(f"{label}: within is {within!r}. Pass one distance, or 0.")
        self._lines = lines = read_lines(points, label)
        if isinstance(points, dict) and points.get("type") == "Edges" and "format" not in points:
            indices = _with_altitudes(indices, lines.starts)  # a pickle of format 4
        flags = read_one_way(one_way, points, lines.total, f"{label}: one_way")
        self._is_one_way = flags[lines.numbers] != 0  # of each edge
        against = flags[lines.numbers, None] < 0
        ends = (
            np.where(against, lines.ends, lines.starts),
            np.where(against, lines.starts, lines.ends),
        )
        self._moving: dict[int, Array] = {}  # by the number of states
        self._set_up(lines.stored(), Edges.between(*ends), indices)
        self._store(
            within=float(radius[0]),
            velocity=read_indices(velocity, f"{label}: velocity"),
            one_way=True if (flags == 1).all() else flags if flags.any() else None,
        )

    def _for_states(self, n: int) -> Constraint:
        """Without its altitudes, unless three states are named. A slice's length depends on n."""
        named = self.velocity if self.indices is None else self.indices
        what = f"{self._label}: {'velocity' if self.indices is None else 'indices'}"
        if len(self.edges.starts) == 3 and (named is None or len(positions(named, n, what)) == 2):
            return self._planar._for_states(n)
        if self.velocity is not None:
            self._moving_states(n)
        return self

    def _migrated(self) -> Constraint:
        """The route that this one was in a filter that was pickled in format 4 or earlier."""
        indices = _with_altitudes(self.indices, self._lines.starts)
        if indices is self.indices:
            return self
        arguments: dict[str, Any] = self._arguments() | self._keywords() | {"indices": indices}
        return on_path(self.shape, **arguments)

    @cached_property
    def _planar(self) -> Constraint:
        return on_path(self._lines.cut(2).stored(), **self._arguments(), **self._keywords())

    def _moving_states(self, n: int) -> Array:
        """The position's, and then its rates'."""
        if (known := self._moving.get(n)) is not None:
            return known
        own, rates = self._states(n), positions(self.velocity, n, f"{self._label}: velocity")
        if len(rates) != len(own) or {*own.tolist()} & {*rates.tolist()}:
            raise ConstraintError(
                f"{self._label}: velocity names the states {rates.tolist()}, and the position is "
                f"{own.tolist()}. Pass another state for the rate of each coordinate."
            )
        return self._moving.setdefault(n, np.concatenate((own, rates)))

    @cached_property
    def _index(self) -> EdgeIndex:
        return EdgeIndex(self.edges)

    @cached_property
    def _graph(self) -> Array:
        return junctions(self.edges, COINCIDE * self.rounding)

    @cached_property
    def _lanes(self) -> Lanes:
        return Lanes(self.edges, self._is_one_way, self._graph)

    @cached_property
    def _ways(self) -> Ways:
        return Ways(Lanes(self.edges, self._is_one_way, self._graph, bend=True))

    def _candidates(self, p: Array, U: Array | None) -> Array | None:
        few = len(self._is_one_way) <= _FEW
        return None if few else self._index.candidates(p, U, self.within)

    def _edges_at(self, points: Array, edges: Array) -> Array:
        """For each point that edge if it is on it, and otherwise, as for −1, the nearest edge."""
        away, spans = points - self.edges.starts.T[edges], self.edges.spans.T[edges]
        t = np.clip(row_dots(away, spans) / row_dots(spans, spans), 0.0, 1.0)
        room = self.within + COINCIDE**2 * self.rounding
        (off,) = ((edges < 0) | (norms(away - t[:, None] * spans) > room)).nonzero()
        found = edges.copy()
        found[off] = [self._nearest_edge(p) for p in points[off]]
        return found

    @cached_property
    def _marks(self) -> Array:
        """For each edge, the length of its line before it."""
        starts, ends, numbers, _ = self._lines
        marks = np.append(0.0, norms(ends - starts).cumsum())
        return marks[:-1] - marks[numbers.searchsorted(numbers)]  # type: ignore[no-any-return]

    def _places(self, points: Array, edges: Array) -> tuple[Array, Array]:
        """The line of each point on these edges, and its distance along that line."""
        starts, ends, numbers, _ = self._lines
        lengths = norms(spans := ends[edges] - starts[edges])
        along = np.clip(row_dots(points - starts[edges], spans) / lengths, 0.0, lengths)
        return numbers[edges], self._marks[edges] + along

    @property
    def _is_matched(self) -> bool:
        return not self.within or self.one_way is not None

    def _same(self, other: Constraint) -> bool:
        return self is other or (
            isinstance(other, Route)
            and super()._same(other)
            and np.array_equal(self.velocity, other.velocity)  # type: ignore[arg-type]
            and np.array_equal(self._is_one_way, other._is_one_way)
        )

    def __repr__(self) -> str:
        if not isinstance(flags := self.one_way, np.ndarray):
            return super().__repr__()
        return super().__repr__().replace(f"={flags.tolist()}", f"=<{count(flags)} lines>")
