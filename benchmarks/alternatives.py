"""The library beside clipping by hand and a moving horizon, on problems with bounds."""

from functools import partial
from time import perf_counter

import numpy as np

import bounded
import constrainkf as ck
from timing import table

RUNS, WINDOW = 20, 10
# Both are timed as they would run live, a step at a time.
stepped = partial(ck.filter_many, engine="stepping")


def clipped(kf, zs, us, keep_P, Hs=None, **functions):
    (bounds,), bare, xs = kf.constraints, ck.unwrap(kf), []
    start = bare.x, bare.P
    for series in zs:
        bare.x, bare.P = start
        for k, z in enumerate(series):
            bare.predict(**{} if us is None else {"u": us[k]})
            bare.update(z, **functions or {"H": Hs[k]})
            bare.x = np.clip(bare.x, bounds.lower, bounds.upper)
            xs.append(bare.x)
    return ck.ManyResult(np.reshape(xs, (*zs.shape[:2], -1)), None, None, "")


def moving_horizon(kf, zs, keep_P, **options):
    """The last state of each smoothed window, which starts from the constrained filter's."""
    arrival, xs = stepped(kf, zs, **options), []
    for k in range(zs.shape[1]):
        first = max(k + 1 - WINDOW, 0)
        start = {"x0": arrival.x[:, first - 1], "P0": arrival.P[:, first - 1]} if first else {}
        own = {n: v[first : k + 1] if isinstance(v, np.ndarray) else v for n, v in options.items()}
        xs.append(ck.smooth(kf, zs[:, first : k + 1], keep_P=False, **start, **own).x[:, -1])
    return ck.ManyResult(np.stack(xs, axis=1), None, None, "")


def error_and_time(problem, function):
    start = perf_counter()
    return problem.error(problem.run(function, method="adaptive")), perf_counter() - start


def main():
    rows = []
    for title, make in bounded.PROBLEMS.items():
        problem = make(RUNS)
        ours, horizon = (error_and_time(problem, f) for f in (stepped, moving_horizon))
        try:
            with np.errstate(all="ignore"):
                clipping = f"{error_and_time(problem, clipped)[0] / ours[0]:.2f}"
        except ValueError:  # filterpy meets an infinite S
            clipping = "diverges"
        error, time = np.divide(horizon, ours)
        rows.append((title, clipping, f"{error:.2f}", f"{time:.0f}"))
    header = "Problem", "Clipping", "Moving horizon", "Its time"
    table('Error and time, as multiples of method="adaptive"', header, rows)
