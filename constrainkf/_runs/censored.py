"""Smoothing censored readings on the compiled engine, which runs once for each sweep."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._constraints.censored import intervals, sides_of
from .._gaussian.sweeps import SWEEPS, Sites
from .._linalg.arrays import Array, ranks
from .._linalg.stacks import applied, transposed
from .._tables.timeline import Steps
from .batch import Batch, Schedule
from .result import ManyResult


def _each_step(batch: Batch, model: dict[str, Array], name: str) -> Array:
    """H or R for the steps of one series after another, or else one for all."""
    if (steps := batch.each.get(f"{name}s")) is None or steps.starts is not None:
        return model[name]
    return model[name][ranks(batch.lengths)[1]]


def smoothed(
    batch: Batch, plans: Schedule, model: dict[str, Array], run: Callable[[Batch], ManyResult]
) -> ManyResult:
    """The run of the batch, with a fitted pseudo-measurement for each censored reading."""
    ends, cells = plans.ranges(batch), ranks(batch.lengths)
    sides, zs = sides_of(batch.zs, *ends)[cells], batch.zs.clip(*ends)
    H, R = (_each_step(batch, model, name) for name in "HR")
    lower, upper = (np.where(np.isnan(zs[cells]), np.nan, end) for end in intervals(sides))
    sites = Sites(lower, upper, R, at_limits=True)

    at = cells[0][sites.steps], cells[1][sites.steps]
    limits, H = zs[at], H[sites.steps] if len(H) > 1 else H
    Rs = Steps(np.broadcast_to(R, (len(sides), *R.shape[1:])).copy(), batch.starts)
    pseudo = batch._replace(zs=zs, each=batch.each | {"Rs": Rs}, keep_P=True)
    is_lost = np.zeros(len(zs), bool)
    for _ in range(SWEEPS):
        offsets, Rs.entries[sites.steps] = sites.pseudo()
        zs[at] = limits + offsets
        found = run(pseudo)
        assert found.P is not None
        is_lost |= np.isnan(found.log_likelihood)
        spread = np.where(is_lost[at[0], None, None], 0.0, H @ found.P[at] @ transposed(H))
        with np.errstate(all="ignore"):  # a series that is lost may hold anything
            if not sites.refit(applied(H, found.x[at]) - limits, spread):
                break
    found.log_likelihood[is_lost], found.P = np.nan, found.P if batch.keep_P else None
    return found
