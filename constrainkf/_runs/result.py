"""The result of a run, as arrays and as a table."""

from __future__ import annotations

import pickle
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy.special import ndtri

from .._errors import ConstraintError
from .._linalg.arrays import Array
from .._linalg.stacks import all_deviations
from .._public import public

if TYPE_CHECKING:
    import pandas

# In one step: the constraints left out, by name; the entries let in after a lock-out; P's widening.
Decided = tuple[tuple[str, ...], tuple[int, ...], Array | None]
_PER_SERIES = "x", "P", "log_likelihood", "gated", "y", "S", "matched", "_expected"


def interval(
    mean: Array, sd: Array, deviations: float, bounds: Sequence[Array | float]
) -> tuple[Array, Array]:
    """So many deviations to each side of the mean, cut at the bounds."""
    (floor, ceiling), width = bounds, deviations * sd
    return np.clip(mean - width, floor, ceiling), np.clip(mean + width, floor, ceiling)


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


@public
@dataclass(eq=False)
class ManyResult:
    """What ``filter_many`` and ``smooth`` return. For one series, there is no first axis.

    Attributes
    ----------
    x : (series, steps, n) array
    P : (series, steps, n, n) array, or None if it was not kept
    log_likelihood : (series,) array
        Of the measurements that were there, summed over the steps. ``smooth`` leaves it NaN.
    engine : str
        "compiled", "stepping", or "mixed" if the compiled engine left some series to stepping.
    gated : array of booleans, or None if the filter has no gate
        The entries that the gate dropped, in the shape of ``zs``.
    y, S : (series, steps, dim_z) and (series, steps, dim_z, dim_z) arrays, or None
        With ``innovations=True``: each measurement less its prediction under the constraints, and
        the covariance of that. In a gap, y is NaN and S is still there.
    matched : (series, steps) array of integers, or None without a route
        The line of the (first) route that the estimate is on, in the order given, or −1 for none.
    """

    x: Array
    P: Array | None
    log_likelihood: Array
    engine: str
    gated: Array | None = None
    y: Array | None = None
    S: Array | None = None
    matched: Array | None = None

    def __post_init__(self) -> None:
        self._indexes: list[pandas.Index] | None = None  # of each series' measurements
        self._bounds: Sequence[Array | float] = -np.inf, np.inf  # for each state, or step and state
        self._expected: Array | None = None  # the predicted measurements
        self._decisions: dict[tuple[int, int], Decided] = {}  # by series and step
        self._given: dict[str, Any] | None = None  # the fields of its batch, for a summary

    def __getstate__(self) -> dict[str, object]:
        try:
            pickle.dumps(self._given)
        except (pickle.PicklingError, AttributeError, TypeError):  # the model has a lambda, say
            return vars(self) | {"_given": None}
        return vars(self)

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__post_init__()  # an older pickle lacks these
        vars(self).update(state)

    def _arrays(self) -> dict[str, Array]:
        """Those whose first axis is the series."""
        return {name: found for name in _PER_SERIES if (found := getattr(self, name)) is not None}

    def _sd(self) -> Array | None:
        return None if self.P is None else all_deviations(self.P)

    def _index(self) -> pandas.Index:
        import pandas

        steps = pandas.RangeIndex(self.x.shape[-2], name="step")
        if self.x.ndim == 2:
            return self._indexes[0] if self._indexes else steps
        if not self._indexes:
            return pandas.MultiIndex.from_product(
                [pandas.RangeIndex(len(self.x), name="series"), steps]
            )
        each = {i: pandas.DataFrame(index=index) for i, index in enumerate(self._indexes)}
        return pandas.concat(each, names=["series"]).index

    def _estimates(self, of: object) -> tuple[Array, Array | None, Sequence[Array | float]]:
        """Their means, deviations and bounds."""
        if of == "states":
            return self.x, self._sd(), self._bounds
        if of != "measurements":
            raise ConstraintError(f"of is {of!r}. Pass 'states' or 'measurements'.")
        if self._expected is None or self.S is None:
            raise ConstraintError(
                "this result has no predicted measurements. "
                "Make it with filter_many(..., innovations=True)."
            )
        return self._expected, all_deviations(self.S), (-np.inf, np.inf)

    def to_frame(
        self,
        names: Iterable[Hashable] | None = None,
        level: float = 0.95,
        of: Literal["states", "measurements"] = "states",
    ) -> pandas.DataFrame:
        """The estimates and their confidence intervals, as a pandas DataFrame.

        Parameters
        ----------
        names : sequence, optional
            One for each state, or each measurement. By default they are numbered from 0.
        level : float
            The probability of the Gaussian's interval, which is then cut at the state's bounds.
        of : {"states", "measurements"}
            "measurements" gives each one as predicted a step ahead, with an interval that includes
            its noise. The result must come from ``filter_many(..., innovations=True)``.

        Returns
        -------
        pandas.DataFrame
            Its index is that of ``zs`` if it had one, with the series as an outer level if there
            are several. Its columns are (state, "mean"), and unless P was left out also
            (state, "sd"), (state, "lower") and (state, "upper").
        """
        mean, sd, bounds = self._estimates(of)
        states = _read_names(names, mean.shape[-1], of[:-1])
        if not (isinstance(level, Real) and 0 < level < 1):
            raise ConstraintError(
                f"level is {level!r}. Pass a number between 0 and 1, such as 0.95."
            )
        try:
            import pandas
        except ImportError as error:
            raise ConstraintError(
                "to_frame needs pandas. Install the extra constrainkf[pandas]."
            ) from error
        columns = {"mean": mean}
        if sd is not None:
            lower, upper = interval(mean, sd, ndtri(0.5 + float(level) / 2), bounds)
            columns |= {"sd": sd, "lower": lower, "upper": upper}
        values = np.stack(list(columns.values()), axis=-1).reshape(-1, len(states) * len(columns))
        # Levels in the order of their codes, so that pandas finds the columns sorted.
        levels = pandas.Index(states, tupleize_cols=False), list(columns)
        codes = np.divmod(np.arange(values.shape[1]), len(columns))
        header = pandas.MultiIndex(levels, codes, names=[of[:-1], "statistic"])
        return pandas.DataFrame(values, self._index(), header)
