"""Censored readings and soft inequalities in a run. Their sites stand in for them as rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._gaussian.sweeps import SWEEPS, Sites
from .._linalg.arrays import Array
from .._linalg.stacks import transposed
from .._solvers.interior_point import minimize
from .._solvers.status import SOLVED
from .problem import Assembly, Rows, covariances


def _less(function: Callable[[Array], Array], offsets: Array, X: Array) -> Array:
    return function(X) - offsets


class Limits:
    """The sites of all the rows that have ``limits``, which always come in the same order."""

    def __init__(self) -> None:
        self.sites: list[Sites] = []

    def _pairs(self, every: Sequence[Rows]) -> list[tuple[int, Sites]]:
        places = [i for i, rows in enumerate(every) if rows.limits is not None]
        for rows in (every[i] for i in places[len(self.sites) :]):
            assert rows.limits is not None and rows.N is not None
            lower, upper = (end + 0 * rows.b for end in rows.limits)
            self.sites.append(Sites(lower, upper, rows.N, at_limits=not rows.owners))
        return list(zip(places, self.sites, strict=False))

    def as_readings(self, every: Sequence[Rows]) -> list[Rows]:
        """The rows, with a pseudo-measurement in the place of each limit."""
        found = list(every)
        for i, sites in self._pairs(every):
            rows, offsets = every[i], np.zeros(every[i].b.shape)
            assert rows.N is not None
            N = np.broadcast_to(rows.N, (len(offsets), *rows.N.shape[1:])).copy()
            offsets[sites.steps], N[sites.steps] = sites.pseudo()
            function = rows.function and partial(_less, rows.function, np.nan_to_num(offsets))
            found[i] = rows._replace(b=rows.b + offsets, N=N, function=function, limits=None)
        return found

    def fit(self, every: Sequence[Rows], tied: Array, sigma: Array) -> int:
        """Fit the sites to the run that these rows make. Returns how many sweeps moved them.

        As in the filter, the hard inequalities come afterwards, and do not change P.
        """
        every = [rows for rows in every if not rows.is_inequality]
        pairs, x = self._pairs(every), np.zeros(len(tied) * len(sigma))
        for sweep in range(SWEEPS * bool(pairs)):
            readings = self.as_readings(every)
            status, x, _ = minimize(Assembly(readings, sigma).program, x)
            if status is not SOLVED:  # the solution that follows says why
                return 0
            X, P, moved = (
                x.reshape(-1, len(sigma)) * sigma,
                covariances(readings, tied, sigma),
                False,
            )
            for i, sites in pairs:
                rows, own = every[i], sites.steps
                C = rows.C[own] if len(rows.C) > 1 else rows.C
                spread = C @ P[rows.steps[own] - 1] @ transposed(C)
                moved |= sites.refit(rows.residuals(X)[own], spread)
            if not moved:
                return sweep
        return 0
