"""The steps that the compiled engine doubts are stepped, and it goes on after them.

A step is in *doubt* if it is so ill conditioned that rounding could make the two engines differ.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._linalg.arrays import Array, count, frozen
from .._linalg.stacks import any_singular
from .._step.history import Cut, History
from .._step.plan import Plan
from .._wrapper.state import State
from .batch import Batch, Schedule, Series, Stepped
from .result import ManyResult
from .stepping_engine import take_steps

if TYPE_CHECKING:
    from .._compiled.memory import Arguments


def _step(
    kf: Stepped,
    series: Series,
    steps: range,
    given: Arguments,
    result: ManyResult,
    i: int,
    plans: Sequence[Plan],
) -> None:
    """Step series i from the compiled loop's state for it, and put the new state in its place."""
    driver = kf._constrainkf
    x, P, kept, n = given.x[i].ravel(), given.P[i, 0], given.kept[i].ravel(), len(series.x0)
    history = History()
    if len(kept):
        # Truncation keeps its count of violations, 1 + the place of its last plan, and an x and P.
        earlier = kept[2 : 2 + n].copy(), kept[2 + n :].reshape(n, n).copy()
        cut = Cut(*earlier, plans[int(kept[1]) - 1].system.fed_back) if kept[1] else None
        history = History({"violations": int(kept[0])}, cut=cut)
    estimate = x.reshape(driver.adapter.read(driver.kf)[0].shape).copy(), P.copy()
    latest = result.x[i, steps.start - 1].tobytes() if steps.start else None
    driver.keep(State(frozen(*estimate), history=history, latest=latest), estimate)
    take_steps(series, kf, result, i, steps)
    given.scores[i] += result.log_likelihood[i]
    found, history = driver.state.internal or driver.adapter.read(driver.kf), driver.state.history
    x[:], P[:] = found[0].ravel(), found[1]
    if len(kept):
        kept[0] = history.memory.get("violations", 0)
        if (cut := history.cut) is not None:
            kept[1] = 1 + [plan.system.fed_back for plan in plans].index(cut.constraints)
            kept[2:] = np.append(cut.x, cut.P)


def resume(
    batch: Batch,
    plans: Schedule,
    loop: Callable[[Arguments], None],
    given: Arguments,
    first: Array,
    result: ManyResult,
) -> None:
    """Finish the series that have a ``first`` step in doubt. ``given`` is at their beginning.

    One is left with a log-likelihood of NaN if stepping must see the whole of it: to weigh what a
    gate drops, to watch for divergence under a weight, or where no noise washes out the
    rounding by which the engines differ. That steers truncation, grows under a fading memory, and
    is all that is left of a P that has collapsed, whose doubt does not end.
    """
    lacks_noise = any_singular(given.Q)
    is_sensitive = given.kept.size or given.fading > 1
    if (lacks_noise and is_sensitive) or any(plan.may_diverge for plan in plans.distinct):
        return
    lengths, doubted = batch.lengths, given.doubted.ravel()
    state = given.x, given.P, given.kept, given.scores

    def run(which: Array, starts: Array, stops: Array) -> None:
        """One call serves all the series that have the same range of steps."""
        which = which[(-lengths[which]).argsort(kind="stable")]
        doubted[which], ranges = np.inf, np.column_stack((starts, stops))[which].astype(int)
        for start, stop in {*map(tuple, ranges[ranges[:, 0] < ranges[:, 1]].tolist())}:
            own = which[(ranges == (start, stop)).all(axis=1)]
            if result.gated is not None:
                given.gated[own, start:] = 0.0
            loop(given._replace(order=own, start=start, stop=stop))

    (every,) = (first < lengths).nonzero()
    series = {i: batch.series(i, plans) for i in every.tolist()}
    kf, left, first = series[every[0]].started(), every, first.copy()
    done, stretches = np.zeros(len(lengths), int), np.ones(len(lengths), int)
    while len(left):
        run(left, done, np.where(first < lengths, first, 0))
        for i in left.tolist():
            steps = range(int(first[i]), min(int(first[i]) + stretches[i], lengths[i]))
            _step(kf, series[i], steps, given, result, i, plans.distinct)
            drops = result.gated is not None and count(result.gated[i, steps.start : steps.stop])
            goes_on = steps.stop == lengths[i] or len(steps) > len(series[i].x0)
            if drops or (lacks_noise and goes_on):
                given.scores[i] = np.nan
            done[i] = steps.stop
        left = left[(done < lengths)[left] & ~np.isnan(given.scores.ravel()[left])]
        before = [part[left] for part in state]
        run(left, done, np.full(len(lengths), batch.zs.shape[1]))
        first[left], again = doubted[left], (doubted < lengths)[left]
        left = left[again]
        for part, kept in zip(state, before, strict=True):
            part[left] = kept[again]
        # Where the doubt goes on, ever longer stretches save handing the state back and forth.
        stretches = np.where(first == done, 2 * stretches, 1)
    result.log_likelihood[every], result.engine = given.scores.ravel()[every], "mixed"
    if result.gated is not None:
        result.gated[every] = given.gated[every, ..., 0]
