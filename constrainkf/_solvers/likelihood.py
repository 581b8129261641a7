"""Maximum likelihood within bounds: the wide search of ``variances``, and then ``newton``."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from .._linalg.arrays import Array
from . import variances
from .newton import Likelihood, climb
from .variances import NEGLIGIBLE, Scan, Search


class Box(NamedTuple):
    """Coordinates that are zero at the start and have no bounds.

    Far from the start and near a bound they are logarithms, as suits a variance.
    """

    start: Array  # strictly inside
    lower: Array
    upper: Array

    def parameters(self, logs: Array) -> Array:
        found = []
        for u, start, lower, upper in zip(logs, *self, strict=True):
            if lower > -inf and upper < inf:
                u, width = u + logit((start - lower) / (upper - lower)), upper - lower
                found.append(lower + width * expit(u) if u < 0 else upper - width * expit(-u))
            elif lower > -inf:
                found.append(lower + (start - lower) * np.exp(u))
            elif upper < inf:
                found.append(upper - (upper - start) * np.exp(-u))
            else:
                found.append((abs(start) or 1.0) * np.sinh(u + np.arcsinh(np.sign(start))))
        return np.where(logs == 0, self.start, found)

    def logs(self, parameters: Array) -> Array:
        found = []
        for value, start, lower, upper in zip(parameters, *self, strict=True):
            if lower == -inf and upper == inf:
                found.append(np.arcsinh(value / (abs(start) or 1.0)) - np.arcsinh(np.sign(start)))
            else:
                below = np.log((value - lower) / (start - lower)) if lower > -inf else 0.0
                found.append(
                    below - (np.log((upper - value) / (upper - start)) if upper < inf else 0)
                )
        return np.array(found)


class Estimates(NamedTuple):
    values: Array
    errors: Array  # NaN on a bound or without convergence, and infinite if the data do not fix it
    log_likelihood: float
    converged: bool
    on_bound: Array  # masks
    idle: Array  # the likelihood does not depend on these at all


def _with_best_of(
    f: Likelihood, x: Array, top: float, others: Array, which: Array
) -> tuple[Array, float]:
    """x with those of the other values that are no less likely, but for rounding."""
    for i in np.flatnonzero(which):
        trial = np.where(np.arange(len(x)) == i, others, x)
        if (value := f(trial)) > top - NEGLIGIBLE**2:
            x, top = trial, value
    return x, top


def _guesses(box: Box, logs: Array, scans: list[Scan]) -> Array:
    """Of the parameters' standard errors, from those of their coordinates."""
    slight = 0.1 * np.array([scan.error for scan in scans])
    guesses: Array = 10 * (box.parameters(logs + slight) - box.parameters(logs))
    return guesses


def _peak(f: Likelihood, box: Box, search: Search, scans: list[Scan]) -> Estimates:
    """From the end of a search. Parameters whose likelihood stays level to one side are held."""
    open_below, open_above = np.array([(not s.falls_below, not s.falls_above) for s in scans]).T
    held, idle = open_below | open_above, open_below & open_above
    logs, top = search.logs, search.best
    for i in np.flatnonzero(held & ~idle):  # it may only have drifted to the end of a ridge
        back = logs + scans[i].to_fall * (np.arange(len(logs)) == i)
        if (value := f(x := box.parameters(back))) > -inf and not held.all():
            x, value, *_ = climb(f, x, value, _guesses(box, back, scans) * ~held)
            if value > top - NEGLIGIBLE**2:
                logs, top, held[i] = box.logs(np.where(held, box.parameters(back), x)), value, False
    ends, x = np.where(open_below, box.lower, box.upper), box.parameters(logs)
    on_bound = held & ~idle & np.isfinite(ends)
    x, top = _with_best_of(f, x, top, np.where(idle, box.start, ends), idle | on_bound)
    x, top = _with_best_of(f, x, top, -x, x * box.start < 0)  # a deviation keeps its sign
    x, top, errors, is_top = climb(f, x, top, _guesses(box, logs, scans) * ~held)
    errors[held & ~on_bound] = inf
    return Estimates(x, errors, top, is_top, on_bound | (np.isnan(errors) & is_top), idle)


def maximize(f: Likelihood, box: Box, first: float, groups: Sequence[Array]) -> Estimates:
    """f is ``first`` at the start. Each of the ``groups``, which are masks, is first scaled as one.

    That is because under a constraint no variance may matter on its own.
    """

    def within(x: Array) -> float:
        return f(x) if (box.lower <= x).all() and (x <= box.upper).all() else -inf

    search = Search(lambda logs: f(box.parameters(logs)), 0 * box.start, first)
    for group in groups:
        search.scan(1.0 * group)
    for _ in range(variances.ROUNDS):
        settled, scans = search.finish()
        found = _peak(within, box, search, scans)
        if found.log_likelihood - search.best < NEGLIGIBLE:
            break
        inside = (box.lower < found.values) & (found.values < box.upper)
        logs = box.logs(np.where(inside, found.values, box.parameters(search.logs)))
        search = Search(search.function, logs, search.function(logs))
    return found._replace(converged=settled and found.converged)
