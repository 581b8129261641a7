"""``smooth``'s general engine, which solves one series after another."""

from __future__ import annotations

import numpy as np

from .._errors import ConstraintError
from .._smoothing.constraints import RunConstraints
from .._smoothing.solve import most_probable
from .._step.plan import Plan
from .batch import Advance, Batch
from .memory import room_for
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


def _bytes_needed(batch: Batch) -> float:
    """For one series: a little less than the peaks that were measured, from 1 to 40 states."""
    steps, n = batch.zs.shape[1], batch.x0.shape[1]
    entries = 0  # of one step's matrices that are not zero, which sparse matrices hold many times
    for name in "FQHR":
        given = batch.matrices.get(f"{name}s")
        matrix = getattr(batch.template, name, 0) if given is None else given[-1]
        entries += int(np.count_nonzero(matrix))
    squares = 8 + 2 * batch.keep_P  # arrays of n by n: the factored band, and the covariances
    return float(steps * (8 * n * n * squares + 100 * entries))


def run(
    batch: Batch, plans: list[Plan], which: list[int], result: ManyResult, advance: Advance | None
) -> None:
    if which:
        remedy = "Smooth shorter stretches of the run that overlap, or use rts_smoother."
        with room_for(_bytes_needed(batch), f"smoothing {batch.zs.shape[1]:,} steps", remedy):
            _solve_each(batch, plans, which, result, advance)


def _solve_each(
    batch: Batch, plans: list[Plan], which: list[int], result: ManyResult, advance: Advance | None
) -> None:
    steps, shared = batch.zs.shape[1], RunConstraints(plans)
    for series in which:
        decided = batch.plans_of(series, plans)
        constraints = (
            RunConstraints(decided) if batch.decisions and batch.decisions[series] else shared
        )
        where, progress = (
            f"series {batch.first + series}" * batch.numbered,
            _Progress(advance, steps),
        )
        with located(where):
            if np.isinf(batch.zs[series]).any():
                raise ConstraintError(
                    f"step {np.isinf(batch.zs[series]).any(axis=1).argmax()}: the measurement z is "
                    "infinite. Pass NaN for entries that are missing."
                )
            model = read_model(batch, series, decided)
            lead = where and f"{where}: "
            found = most_probable(model, constraints, batch.keep_P, progress, lead)
        for whole, own in zip((result.x, result.P, result.matched), found, strict=True):
            if whole is not None:
                whole[series] = own
        progress(1.0)
