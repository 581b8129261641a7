"""Which series and time each step of a run belongs to."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._errors import ConstraintError, warn
from .._linalg.arrays import Array, ranks
from .times import check_times, key_levels

if TYPE_CHECKING:
    import pandas


def _levels(index: pandas.Index) -> list[pandas.Index]:
    return [index.get_level_values(i) for i in range(index.nlevels)]


def is_numbering(index: pandas.Index) -> bool:
    """Whether it is the index of a table that was given none."""
    return index.dtype.kind == "i" and index.name is None and (index == np.arange(len(index))).all()


class Labels(NamedTuple):
    """The *steps* are those of one series after another. The *rows* are in the input's order."""

    lengths: Array
    keys: Sequence[Hashable] | None = None  # of the series, if there may be several
    key_names: Sequence[Hashable] = ("series",)  # of the levels that ``index`` lacks, if any
    index: pandas.Index | None = None  # type: ignore[assignment]  # of the rows
    order: Array | None = None  # the row of each step, if all came in one table
    columns: list[Hashable] | None = None

    @property
    def starts(self) -> Array:
        starts: Array = self.lengths.cumsum() - self.lengths
        return starts

    @property
    def longest(self) -> int:
        return int(self.lengths.max(initial=0))

    def by_step(self) -> pandas.Index | None:
        """The index, in the order of the steps."""
        return self.index if self.index is None or self.order is None else self.index[self.order]

    def times(self) -> pandas.Index | None:
        """Of the steps."""
        index = self.by_step()
        return None if index is None else index.droplevel(key_levels(index)[0])

    def places(self) -> tuple[Array, Array]:
        """The series and the step of each row."""
        places = np.array(ranks(self.lengths))
        if self.order is not None:
            places[:, self.order] = places.copy()
        return places[0], places[1]

    def whole_index(self) -> pandas.Index:
        """Of the rows, with levels for their series."""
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

    def check(self, even: bool) -> None:
        """Warn of what is odd about the times. They should be ``even`` if the model's steps are."""
        if (index := self.by_step()) is None or not len(index):
            return None
        levels = key_levels(index)[0]
        for level in levels:
            changes = np.flatnonzero(np.diff(index.codes[level])) + 1
            if not np.isin(changes, self.starts).all():
                return warn(
                    f"level {index.names[level] or level!r} of the index changes within a series "
                    "of zs. If it names further series, group by it too."
                )
        return check_times(index.droplevel(levels), self.lengths, bool(levels), even)

    def rows_in(self, index: pandas.Index, what: str) -> Array | None:
        """For each step, its row in a table with that index. None if either has no real labels."""
        own = self.index
        if own is None:
            return None
        order = np.arange(len(own)) if self.order is None else self.order
        if index.equals(own):
            return order
        if index.nlevels == own.nlevels:
            wanted = own[order]
        else:
            wanted = self.whole_index()[order] if index.nlevels > own.nlevels else self.times()
        if wanted.nlevels == index.nlevels and index.is_unique:
            if None not in index.names and {*index.names} == {*wanted.names} and index.nlevels > 1:
                index = index.reorder_levels(wanted.names)
            rows: Array = index.get_indexer(wanted)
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
