"""The result of a run, as arrays and as a table."""

from __future__ import annotations

import pickle
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy.special import ndtri

from .._errors import ConstraintError, optional
from .._linalg.arrays import Array, starts_of
from .._linalg.roots import deviations
from .._memory import room_for
from .._public import public
from .._tables.labels import Labels
from .._tables.timeline import Timeline

if TYPE_CHECKING:
    from pandas import DataFrame

# In one step: the constraints left out, by name; any later view of what to drop; a jump's noise.
Decided = tuple[tuple[str, ...], tuple[int, ...] | None, Array | None]
# A table is there so many times while it is made: in columns, side by side, and in its rows.
_COPIES = 3
_CACHED = 30_000  # numbers that stay in the processor's cache while they are moved
_PUBLIC = "x", "P", "log_likelihood", "gated", "y", "S", "matched", "along"
_PER_SERIES = *_PUBLIC, "_expected", "_skipped", "_censored", "_least", "_most"


def interval(
    mean: Array, sd: Array, deviations: float, bounds: Sequence[Array | float]
) -> tuple[Array, Array]:
    """So many deviations to each side of the mean, cut at the bounds."""
    (floor, ceiling), width = bounds, deviations * sd
    lower, upper = (np.clip(mean + side, floor, ceiling) for side in (-width, width))
    return lower.reshape(mean.shape), upper.reshape(mean.shape)


def _read_names(names: Iterable[Hashable] | None, n: int, what: str) -> list[Hashable]:
    if names is None:
        return list(range(n))
    several = isinstance(names, Iterable) and not isinstance(names, str)
    found: list[Any] = list(names) if several else [names]
    if len(found) != n:
        raise ConstraintError(f"there are {len(found)} names for {n} {what}s. Pass one for each.")
    for name in found:
        if found.count(name) > 1:
            raise ConstraintError(f"names has {name!r} twice. Give each {what} its own.")
    return found


def _cells(steps: Timeline, longest: int) -> Array:
    """By series and row, the place of that row's step in a flattened (series, longest) array."""
    assert steps.rows is not None
    (own,), lengths = (~steps.gaps).nonzero(), steps.labels.lengths
    cells, series = np.zeros((len(lengths), steps.labels.longest), np.intp), np.arange(len(lengths))
    # Both the rows and the steps are listed without the padding of the series before.
    rows = steps.rows.take(own) + (series * cells.shape[1] - starts_of(lengths)).repeat(lengths)
    cells.ravel()[rows] = own + (series * longest - starts_of(steps.lengths)).repeat(lengths)
    return cells


def _kept(array: Array, cells: Array) -> Array:
    """These cells of an array by series and step. They take its place, as new memory is slow."""
    flat = np.require(array, requirements=["C", "W"]).reshape(-1, *array.shape[2:])
    kept = flat[: cells.size].reshape(*cells.shape, *array.shape[2:])
    size = _CACHED // kept[0].size + 1
    for start in range(0, len(cells), size):  # which never reaches the steps of later series
        kept[start : start + size] = flat.take(cells[start : start + size], 0)
    return kept if 2 * kept.size > flat.size else kept.copy()  # a view would hold all the gaps


class _Deferred:
    """The likelihood's field. It may hold a function, which gives the value when it is read."""

    name = "log_likelihood"

    def __get__(self, result: ManyResult | None, owner: type | None = None) -> Any:
        if result is None:
            raise AttributeError(self.name)  # which tells ``dataclass`` that there is no default
        if callable(find := vars(result)[self.name]):
            vars(result)[self.name] = find() if np.ndim(result._skipped) else find()[0]
        return vars(result)[self.name]

    def __set__(self, result: ManyResult, value: object) -> None:
        vars(result)[self.name] = value


@public
@dataclass(eq=False)
class ManyResult:
    """What ``filter_many`` and ``smooth`` return. For one series, there is no first axis.

    Series are in the order in which they first appear. The shorter ones are padded with NaN.

    Attributes
    ----------
    x : (series, steps, n) array
        The estimates.
    P : (series, steps, n, n) array, or None if it was not kept
        Their covariances.
    log_likelihood : (series,) array
        Of the measurements that were there, given predictions that meet the constraints, and
        summed over the steps. It is what ``fit`` maximizes. ``smooth`` leaves it NaN.
    engine : str
        "compiled", "stepping", or "mixed" if the compiled engine left a part to the other: steps
        in doubt, a burst under a gate, or in ``smooth`` the series that break an inequality.
    gated : array of booleans, or None if the filter has no gate
        The entries that the gate dropped, in the shape of ``zs``.
    y, S : (series, steps, dim_z) and (series, steps, dim_z, dim_z) arrays, or None
        With ``innovations=True``: each measurement less its prediction under the constraints, and
        the covariance of that. In a gap or for a censored entry, y is NaN and S is still there.
    matched : (series, steps) array of integers, or None without a route
        The line of the (first) route that the estimate is on, in the order given, or −1 for none.
    along : (series, steps) array, or None without a route
        The distance along the ``matched`` line from its first vertex, or NaN if there is none.
    route : array of integers, a list of them for several series, or None
        From ``smooth``: the lines that were travelled, in order, with those between the fixes.
    """

    x: Array
    P: Array | None
    log_likelihood: Array
    if not TYPE_CHECKING:
        log_likelihood = _Deferred()
    engine: str
    gated: Array | None = None
    y: Array | None = None
    S: Array | None = None
    matched: Array | None = None
    along: Array | None = None
    route: Any = None

    def __post_init__(self) -> None:
        self._labelled: dict[str, Any] | None = None  # the fields of its ``Labels``
        self._skipped = np.zeros(np.shape(self.x)[:-2], int)  # entries of z that went unused
        self._bounds: Sequence[Array | float] = -np.inf, np.inf  # for each state, or step and state
        self._expected: Array | None = None  # the predicted measurements
        self._censored: Array | None = None  # a mask of the entries of z, if sensors have ranges
        self._least: Array | None = None  # and with ``_expected``, the ends of those ranges
        self._most: Array | None = None
        self._decisions: dict[tuple[int, int], Decided] = {}  # by series and step
        self._given: dict[str, Any] | None = None  # the fields of its batch, for a summary

    def __getstate__(self) -> dict[str, object]:
        state = vars(self) | {"log_likelihood": self.log_likelihood}
        try:
            pickle.dumps(self._given)
        except (pickle.PicklingError, AttributeError, TypeError):  # the model has a lambda, say
            state["_given"] = None
        return state

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.__post_init__()  # an older pickle lacks some of these
        vars(self).update(state)
        if indexes := vars(self).pop("_indexes", None):
            self._labelled = self._labels()._replace(index=indexes[0].append(indexes[1:]))._asdict()

    def _arrays(self) -> dict[str, Array]:
        """The result's arrays whose first axis is the series, by name."""
        fields = ((name, vars(self).get(name)) for name in _PER_SERIES)
        return {name: found for name, found in fields if isinstance(found, np.ndarray)}

    def _pad(self, lengths: Array, done: tuple[str, ...]) -> None:
        """Blank what follows the end of each series, in all arrays that are not ``done``."""
        (short,) = (lengths < self.x.shape[1]).nonzero()
        for name, array in self._arrays().items():
            if array.ndim > 1 and name not in done:
                blank = {"f": np.nan, "b": False, "i": -1}[array.dtype.kind]
                for series, length in zip(short.tolist(), lengths[short].tolist(), strict=True):
                    array[series, length:] = blank

    def _keep_rows(self, steps: Timeline) -> None:
        """Keep only the steps that had a row of zs, in the order of those rows."""
        lengths, longest = steps.labels.lengths, self.x.shape[1]
        cells = _cells(steps, longest)
        if any(np.shape(end)[-2:-1] > (1,) for end in self._bounds):
            self._bounds = [_kept(np.broadcast_to(b, self.x.shape), cells) for b in self._bounds]
        vars(self).update(
            {name: _kept(a, cells) for name, a in self._arrays().items() if a.ndim > 1}
        )
        self._pad(lengths, ())
        self._decisions = {
            (i, row): decided
            for (i, step), decided in self._decisions.items()
            for row in np.flatnonzero(cells[i, : lengths[i]] == i * longest + step).tolist()
        }

    def _labels(self) -> Labels:
        if self._labelled is not None:
            return Labels(**self._labelled)
        series, steps = (1, *self.x.shape)[-3:-1]
        return Labels(np.full(series, steps), range(series) if self.x.ndim == 3 else None)

    def _estimates(self, of: object) -> tuple[Array, Array | None, Sequence[Array | float]]:
        """The means, deviations and bounds of the states, or of the measurements."""
        if of == "states":
            return self.x, None if self.P is None else deviations(self.P), self._bounds
        if of != "measurements":
            raise ConstraintError(f"of is {of!r}. Pass 'states' or 'measurements'.")
        if self._expected is None or self.S is None:
            raise ConstraintError(
                "this result has no predicted measurements. "
                "Make it with filter_many(..., innovations=True)."
            )
        least, most = self._least, self._most
        ends = (-np.inf, np.inf) if least is None or most is None else (least, most)
        return self._expected, deviations(self.S), ends

    def to_frame(
        self,
        names: Iterable[Hashable] | None = None,
        level: float = 0.95,
        of: Literal["states", "measurements"] = "states",
    ) -> DataFrame:
        """The estimates and their confidence intervals, as a pandas DataFrame.

        Parameters
        ----------
        names : sequence, optional
            One for each state, or each measurement. By default they are numbered from 0.
        level : float
            The probability of the Gaussian's interval, which is then cut at the state's bounds.
        of : {"states", "measurements"}
            "measurements" gives each one as predicted a step ahead, with an interval that includes
            its noise. Both are cut at the sensor's range, if it is ``Censored``. The result must
            come from ``filter_many(..., innovations=True)``.

        Returns
        -------
        pandas.DataFrame
            It has the rows of ``zs`` and any index of theirs, with a level for the series if there
            are several. Its columns are (state, "mean"), and unless P was left out also
            (state, "sd"), (state, "lower") and (state, "upper"). With a route, the states are
            followed by the columns "matched" and "along".
        """
        mean, sd, bounds = self._estimates(of)
        states = _read_names(names, mean.shape[-1], of[:-1])
        if not (isinstance(level, Real) and 0 < level < 1):
            raise ConstraintError(
                f"level is {level!r}. Pass a number between 0 and 1, such as 0.95."
            )
        pandas = optional("pandas", "to_frame needs", "pandas")
        labels, statistics = self._labels(), ["mean"] + ["sd", "lower", "upper"] * (sd is not None)
        # Levels in the order of their codes, so that pandas finds the columns sorted.
        levels = pandas.Index(states, tupleize_cols=False), statistics
        codes = np.divmod(np.arange(len(states) * len(statistics)), len(statistics))
        header = pandas.MultiIndex(levels, codes, names=[of[:-1], "statistic"])
        needed = 8 * _COPIES * mean.size * len(statistics)
        with room_for(needed, "the table", "Take what you need from x and P."):
            columns = [mean if of == "states" else mean.clip(*bounds)]
            if sd is not None:
                columns += [sd, *interval(mean, sd, ndtri(0.5 + float(level) / 2), bounds)]
            values = np.stack(columns, axis=-1).reshape(
                len(labels.lengths), labels.longest, len(header)
            )
            frame = pandas.DataFrame(
                values[labels.places()], labels.whole_index(), header, copy=False
            )
        for name in ("matched", "along") if of == "states" else ():
            if (column := getattr(self, name)) is not None:
                if name in states:
                    raise ConstraintError(f"the table has a column {name!r}. Rename that state.")
                frame[name, ""] = column.reshape(values.shape[:2])[labels.places()]
        return frame
