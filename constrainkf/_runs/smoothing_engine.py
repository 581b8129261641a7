"""``smooth``'s general engine, which solves one series after another."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import cast

import numpy as np
from scipy.ndimage import value_indices

from .._adapters.angles import may_wrap
from .._errors import located
from .._linalg.arrays import Array
from .._memory import room_for
from .._smoothing.constraints import RunConstraints
from .._smoothing.joined import solved_together
from .._smoothing.model import LinearModel
from .._smoothing.scales import state_scales
from .._smoothing.solve import most_probable
from .._step.plan import Plan
from .batch import Advance, Batch, Schedule, Series
from .read_model import read_model
from .result import ManyResult

# Series are joined up to so many numbers of P, at which the solver's band still fits the cache.
_JOINED = 30_000


class _Progress:
    """Nobody knows how many iterations a series will take, so each does a part of what is left."""

    def __init__(self, advance: Advance | None, steps: int) -> None:
        self.advance, self.left = advance, steps

    def __call__(self, fraction: float = 0.06) -> None:
        done = int(fraction * self.left)
        if self.advance is not None and done:
            self.advance(done)
        self.left -= done


def _room_for(series: Series, keep_P: bool) -> AbstractContextManager[None]:
    """Refuses a series that cannot fit, by a little under the peaks with 1 to 40 states."""
    entries = 0  # of one step's matrices that are not zero, which sparse matrices hold many times
    for name in "FQHR":
        given = series.each.get(f"{name}s")
        matrix = getattr(series.template, name, 0) if given is None else given[-1]
        entries += int(np.count_nonzero(matrix))
    squares = 8 + 2 * keep_P  # arrays of n by n: the factored band, and the covariances
    needed = len(series.zs) * (8 * len(series.x0) ** 2 * squares + 100 * entries)
    remedy = "Smooth shorter stretches of the run that overlap, or use rts_smoother."
    return room_for(needed, f"smoothing {len(series.zs):,} steps", remedy)


def breaks_inequalities(batch: Batch, plans: Schedule, xs: Array, unsolved: list[int]) -> list[int]:
    """The series whose runs under the equalities alone, xs, break another constraint."""
    if len(unsolved) == len(xs):
        return []
    own = plans.by_step([*range(len(plans.distinct))], batch.lengths)
    systems, broken = [plan.system for plan in plans.distinct], np.zeros(xs.shape[:2], bool)
    places = np.broadcast_to(np.nan_to_num(own), broken.shape).astype(int)
    steps = value_indices(places) if len(systems) > 1 else {}
    with np.errstate(all="ignore"):  # the unsolved series may hold anything
        moves = np.diff(xs, axis=1, prepend=np.nan) if any(s.changes for s in systems) else xs
        for place, system in enumerate(systems):
            at = np.s_[:, :] if len(systems) == 1 else steps.get(place, np.s_[:0])
            broken[at] = system.polyhedron.excludes(xs[at])
            if system.changes:
                broken[at] |= system.change.excludes(moves[at])
    broken[unsolved] = False
    return np.flatnonzero(broken.any(axis=1)).tolist()


def run(
    batch: Batch, plans: Schedule, which: list[int], result: ManyResult, advance: Advance | None
) -> None:
    if result.matched is not None and result.route is None:
        result.route = [np.zeros(0, int) for _ in batch.zs]
    if which := [i for i in which if batch.lengths[i]]:
        longest = batch.series(max(which, key=batch.lengths.item), plans)
        with _room_for(longest, batch.keep_P):
            _solve_each(batch, plans, which, result, advance)


def within_inequalities(
    batch: Batch, plans: Schedule, which: list[int], result: ManyResult
) -> None:
    """Solve these series again for x. Their P stands, since an inequality does not change it."""
    left, batch = which if plans.censors else [], batch._replace(keep_P=False)
    size = max(_JOINED // (batch.zs.shape[1] * batch.x0.shape[1] ** 2), 1)
    for start in range(0, len(which) - len(left), size):
        every = [batch.series(i, plans) for i in which[start : start + size]]
        with _room_for(max(every, key=lambda series: len(series.zs)), keep_P=False):
            models = [cast("LinearModel", read_model(series)) for series in every]
            own = [_plans_of(series) for series in every]
            sigma = state_scales(models[0].rows(), [own[0][0].system.equalities])
            found = solved_together(models, own, sigma)
        for i, xs in zip(which[start:], found or (), strict=False):
            result.x[i, : len(xs)] = xs
        left += [] if found else which[start : start + size]
    run(batch, plans, left, result, None)


def _plans_of(series: Series) -> list[Plan]:
    own = list(series.plans)
    for step in np.flatnonzero(series.repeats).tolist():
        # These are about a whole step, and the row before has had them.
        before = series.plans[step - 1].system
        own[step] = own[step].decided((*before.soft_constraints, *before.changes))
    return own


def _solve_each(
    batch: Batch, plans: Schedule, which: list[int], result: ManyResult, advance: Advance | None
) -> None:
    constraints = None
    for i in which:
        series = batch.series(i, plans)
        own = _plans_of(series)
        if constraints is None or constraints.plans != own or may_wrap(series.template):
            constraints = RunConstraints(own)
        progress = _Progress(advance, len(series.zs))
        with located(series.name):
            lead = series.name and f"{series.name}: "
            model = read_model(series)
            x, P, places = most_probable(model, constraints, batch.keep_P, progress, lead)
        wholes = result.x, result.P, result.matched, result.along
        for whole, part in zip(wholes, (x, P, places.matched, places.along), strict=True):
            if whole is not None and part is not None:
                whole[i, : len(series.zs)] = part
        if result.route is not None:
            result.route[i] = places.route
        progress(1.0)
