"""``smooth``'s general engine, which solves one series after another."""

from __future__ import annotations

import numpy as np

from .._errors import ConstraintError
from .._trajectory.rules import Rules
from .._trajectory.solve import most_probable
from .._wrap.driver import Driver
from .job import Advance, Job, ManyResult
from .reading import read_model
from .stepping import located


class _Progress:
    """Nobody knows how many iterations a series will take, so each does a share of what is left."""

    def __init__(self, advance: Advance | None, steps: int) -> None:
        self.advance, self.left = advance, steps

    def __call__(self, share: float = 0.06) -> None:
        done = int(share * self.left)
        if self.advance is not None and done:
            self.advance(done)
        self.left -= done


def run(job: Job, which: list[int], result: ManyResult, advance: Advance | None) -> None:
    if not which:
        return
    driver: Driver = job.template._constrainkf
    steps = job.zs.shape[1]
    plans = driver.per_step(job.constraints, steps)
    rules = Rules(plans)
    for series in which:
        where, progress = f"series {job.first + series}" * job.numbered, _Progress(advance, steps)
        with located(where):
            if np.isinf(job.zs[series]).any():
                raise ConstraintError(
                    f"step {np.isinf(job.zs[series]).any(axis=1).argmax()}: the measurement z is "
                    "infinite. Pass NaN for entries that are missing."
                )
            model = read_model(job, series, plans)
            lead = where and f"{where}: "
            result.x[series], P = most_probable(model, rules, job.keep_P, progress, lead)
        if result.P is not None:
            result.P[series] = P
        progress(1.0)
