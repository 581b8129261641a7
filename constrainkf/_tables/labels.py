"""Which series and time each row of the measurements belongs to."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._errors import ConstraintError
from .._linalg.arrays import Array, ranks
from .times import key_levels, with_times

if TYPE_CHECKING:
    import pandas


def _levels(index: pandas.Index) -> list[pandas.Index]:
    return [index.get_level_values(i) for i in range(index.nlevels)]


def _like(index: pandas.Index, other: pandas.Index) -> pandas.Index:
    """With its levels in the other's order, if they have the same names."""
    is_named = None not in index.names and index.nlevels > 1 and {*index.names} == {*other.names}
    return index.reorder_levels(other.names) if is_named else index


def is_numbering(index: pandas.Index) -> bool:
    """Whether it is the index of a table that was given none."""
    return index.dtype.kind == "i" and index.name is None and (index == np.arange(len(index))).all()


class Labels(NamedTuple):
    """Rows are listed one series after another, and within a series as they were given."""

    lengths: Array
    keys: Sequence[Hashable] | None = None  # of the series, if there may be several
    key_names: Sequence[Hashable] = ("series",)  # of the levels that ``index`` lacks, if any
    index: pandas.Index | None = None  # type: ignore[assignment]  # as given
    order: Array | None = None  # where each row is in that, if all came in one table
    columns: list[Hashable] | None = None

    @property
    def starts(self) -> Array:
        starts: Array = self.lengths.cumsum() - self.lengths
        return starts

    @property
    def longest(self) -> int:
        return int(self.lengths.max(initial=0))

    def by_series(self) -> pandas.Index | None:
        """The index, one series after another."""
        return self.index if self.index is None or self.order is None else self.index[self.order]

    def times(self) -> pandas.Index | None:
        """The rows' labels of time."""
        index = self.by_series()
        return None if index is None else index.droplevel(key_levels(index))

    def places(self) -> tuple[Array, Array]:
        """For each row of the input, its series and its place in that."""
        places = np.array(ranks(self.lengths))
        if self.order is not None:
            places[:, self.order] = places.copy()
        return places[0], places[1]

    def whole_index(self) -> pandas.Index:
        """The input's index, with levels for the series."""
        import pandas

        series, steps = self.places()
        own = pandas.Index(steps, name="step") if self.index is None else self.index
        if self.keys is None or not self.key_names:
            return own
        if len(self.key_names) > 1:
            keys = pandas.MultiIndex.from_tuples(self.keys, names=self.key_names)
        else:
            keys = pandas.Index(self.keys, name=self.key_names[0], tupleize_cols=False)
        return pandas.MultiIndex.from_arrays(_levels(keys[series]) + _levels(own))

    def rows_in(self, index: pandas.Index, what: str) -> Array | None:
        """For each row, its place in a table with that index. None if either has no real labels."""
        if (own := self.index) is None:
            return None
        from pandas.errors import InvalidIndexError

        order = np.arange(len(own)) if self.order is None else self.order
        if _like(index, own).equals(own):
            return order
        if index.nlevels == own.nlevels:
            wanted = own[order]
        else:
            wanted = self.whole_index()[order] if index.nlevels > own.nlevels else self.times()
        if wanted.nlevels == index.nlevels and index.is_unique:
            rows: Array = (index := _like(index, wanted)).get_indexer(wanted)
            if (rows < 0).any():  # the same times may be spelt or stored in another way
                with suppress(ConstraintError, InvalidIndexError):
                    rows = with_times(index, what).get_indexer(with_times(wanted, "zs"))
            if (rows >= 0).all():
                return rows
            fault = f"has no row for {wanted[int(rows.argmin())]}"
        elif index.is_unique:
            fault = f"is indexed by {list(index.names)}, and zs by {list(own.names)}"
        else:
            fault = f"has several rows for {index[index.duplicated()][0]}"
        numbered = (
            own[start : start + n] for start, n in zip(self.starts, self.lengths, strict=True)
        )
        if is_numbering(index) or (index.dtype.kind != "i" and all(map(is_numbering, numbered))):
            return None
        raise ConstraintError(
            f"{what} {fault}. Give it the index of zs, or pass an array to go by position."
        )
