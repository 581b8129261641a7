"""``smooth``'s general engine, which solves one series after another."""

from __future__ import annotations

import numpy as np

from .._adapters.angles import may_wrap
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
            if whole is not None:
                whole[i, : len(series.zs)] = part
        if result.route is not None:
            result.route[i] = places.route
        progress(1.0)
