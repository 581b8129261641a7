"""The compiled engine's censored entries, as in ``_wrapper/censoring.py``.

Each lane that has one is handed to ``_gaussian/limits.py``, through the matrix ``censoring``. That
has a column for each lane, and the rows of ``CensoringRows``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from numba.extending import overload

from .._gaussian import cut_normal, limits
from .._gaussian.limits import LOWER, UPPER, absorb, propagate
from .._linalg.arrays import Array
from .cache import inner, shared, specialized

shared(cut_normal.log_mass, limits.log_partition, propagate, absorb)


def _regress(W: Array, i: int, move: float, kept: float) -> None:
    size = W.shape[1]
    for j in range(size):
        slope = W[i, j] / W[i, i]
        W[size, j] += move * slope
        for k in range(size * (j != i)):
            W[j, k] -= (1 - kept) * slope * W[i, k] * (k != i)
    for j in range(size):
        W[i, j] = W[j, i] = kept * W[i, j]


@overload(limits.regress, jit_options={"_nrt": False, "error_model": "numpy"}, strict=False)  # type: ignore[untyped-decorator]
def _regress_in_loops(W: Array, i: int, move: float, kept: float) -> Callable[..., None]:
    return _regress


class CensoringRows(NamedTuple):
    """Where each part begins. The last two are a ``W``: a covariance, and then a mean."""

    score: int  # which asks for work if it is not zero, and becomes the log-likelihood
    lower: int
    upper: int
    given: int  # the innovation under the equalities
    free: int  # and without them, which becomes the result
    end: int

    @classmethod
    def of(cls, m: int) -> CensoringRows:
        given, size = 1 + 2 * m, m * (m + 1)
        return cls(0, 1, 1 + m, given, given + size, given + 2 * size)


def censorer(m: int, has_equalities: int) -> Callable[..., None]:
    SCORE, LOWERS, UPPERS, GIVEN, FREE, _ = CensoringRows.of(m)

    @inner
    def load(lanes: Array, lane: int, at: int, W: Array) -> None:
        for i in range(m + 1):
            for j in range(m):
                W[i, j] = lanes[at + m * i + j, lane]

    @inner
    def fit(lanes: Array, lane: int, at: int, W: Array, sites: Array) -> float:
        for i in range(m):
            for column in range(sites.shape[1]):
                sites[i, column] = 0.0
            sites[i, LOWER], sites[i, UPPER] = lanes[LOWERS + i, lane], lanes[UPPERS + i, lane]
        load(lanes, lane, at, W)
        return propagate(W, sites)

    def censor(lanes: Array, W: Array, sites: Array) -> None:
        for lane in range(lanes.shape[1]):
            if lanes[SCORE, lane]:
                lanes[SCORE, lane] = fit(lanes, lane, FREE, W, sites)
                if has_equalities:
                    fit(lanes, lane, GIVEN, W, sites)
                    load(lanes, lane, FREE, W)
                    absorb(W, sites)
                for i in range(m + 1):
                    for j in range(m):
                        lanes[FREE + m * i + j, lane] = W[i, j]

    return specialized(censor)
