"""``smooth``'s general engine, which solves one series after another."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import value_indices

from .._adapters.angles import may_wrap
from .._linalg.arrays import Array
from .._linalg.polyhedron import Polyhedron
from .._memory import room_for
from .._smoothing.constraints import RunConstraints
from .._smoothing.solve import most_probable
from .batch import Advance, Batch, Schedule, Series
from .read_model import read_model
from .result import ManyResult
from .stepping_engine import located


class _Progress:
    """Nobody knows how many iterations a series will take, so each does a part of what is left."""

    def __init__(self, advance: Advance | None, steps: int) -> None:
        self.advance, self.left = advance, steps

    def __call__(self, fraction: float = 0.06) -> None:
        done = int(fraction * self.left)
        if self.advance is not None and done:
            self.advance(done)
        self.left -= done


def _bytes_needed(series: Series, keep_P: bool) -> float:
    """The memory that smoothing a series takes: a little under the peaks with 1 to 40 states."""
    entries = 0  # of one step's matrices that are not zero, which sparse matrices hold many times
    for name in "FQHR":
        given = series.each.get(f"{name}s")
        matrix = getattr(series.template, name, 0) if given is None else given[-1]
        entries += int(np.count_nonzero(matrix))
    squares = 8 + 2 * keep_P  # arrays of n by n: the factored band, and the covariances
    return float(len(series.zs) * (8 * len(series.x0) ** 2 * squares + 100 * entries))


def _is_outside(polyhedron: Polyhedron, xs: Array) -> Array:
    values = xs.dot(polyhedron.matrix().T)
    return ((values < polyhedron.lower) | (values > polyhedron.upper)).any(axis=-1)  # type: ignore[no-any-return]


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
            broken[at] = _is_outside(system.polyhedron, xs[at])
            if system.changes:
                broken[at] |= _is_outside(system.change, moves[at])
    broken[unsolved] = False
    return np.flatnonzero(broken.any(axis=1)).tolist()


def run(
    batch: Batch, plans: Schedule, which: list[int], result: ManyResult, advance: Advance | None
) -> None:
    if result.matched is not None:
        result.route = [np.zeros(0, int) for _ in batch.zs]
    if which := [i for i in which if batch.lengths[i]]:
        longest = batch.series(max(which, key=batch.lengths.item), plans)
        what = f"smoothing {len(longest.zs):,} steps"
        remedy = "Smooth shorter stretches of the run that overlap, or use rts_smoother."
        with room_for(_bytes_needed(longest, batch.keep_P), what, remedy):
            _solve_each(batch, plans, which, result, advance)


def _solve_each(
    batch: Batch, plans: Schedule, which: list[int], result: ManyResult, advance: Advance | None
) -> None:
    constraints = None
    for i in which:
        series = batch.series(i, plans)
        own = list(series.plans)
        for step in np.flatnonzero(series.repeats).tolist():
            # These are about a whole step, and the row before has had them.
            before = series.plans[step - 1].system
            own[step] = own[step].decided((*before.soft_constraints, *before.changes))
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
