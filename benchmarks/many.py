"""``filter_many`` against its peers, and how it scales."""

import os
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import jax
import kalman
import kalman_py
import numpy as np
import simdkalman

import constrainkf as ck
from models import random_model, road, road_runs
from step import Problem
from timing import best_times, in_fresh_process, table

MODEL, A = road()
KF = ck.constrain(MODEL.build(), ck.LinearEquality(A, 0))
FIRST_CALL = """
import time, numpy, constrainkf as ck
from models import road
model, A = road()
kf = ck.constrain(model.build(), ck.LinearEquality(A, 0), ck.Bounds(0))
start = time.perf_counter()
assert ck.filter_many(kf, numpy.zeros((1000, 200, 2))).engine == "compiled"
print(time.perf_counter() - start)
"""


def measurements(series, steps, m=2):
    rng = np.random.default_rng(0)
    zs = 30 * rng.normal(size=(series, steps, m))
    zs[rng.random((series, steps)) < 0.05] = np.nan
    return zs


def bare_loop(zs):
    kf, xs, Ps = MODEL.build(), [], []
    for z in zs:
        kf.predict()
        kf.update(z)
        xs.append(kf.x)
        Ps.append(kf.P)


def compared(title, ours, name, theirs, zs):
    assert ours().engine == "compiled"
    best = best_times({"ours": ours, "theirs": theirs}, 9)
    own, other = (seconds / zs[..., 0].size * 1e6 for seconds in best.values())
    return title, f"{own:.3f}", name, f"{other:.2f}", f"{other / own:.1f}"


def fleet():
    zs = road_runs(np.random.default_rng(0), 1000, 200)[1]
    zs[np.random.default_rng(1).random((1000, 200)) < 0.05] = np.nan
    peer = simdkalman.KalmanFilter(MODEL.F, MODEL.Q, MODEL.H, MODEL.R)
    start = {"initial_value": MODEL.x, "initial_covariance": MODEL.P, "observations": False}
    filtering = partial(peer.compute, zs, 0, **start, filtered=True, smoothed=False)
    bounds = ck.Bounds([10, 5], [14, 9], [2, 3])
    bounded = partial(ck.filter_many, ck.constrain(MODEL.build(), bounds), zs)
    speeds = bounded().x[..., 2:]
    active = ((speeds == bounds.lower) | (speeds == bounds.upper)).any(axis=2).mean()
    yield "1,000 × 200, equalities", partial(ck.filter_many, KF, zs), "simdkalman", filtering, zs
    yield (
        f"The same, bounds active in {active:.0%} of the steps",
        bounded,
        "simdkalman",
        filtering,
        zs,
    )
    smoothing = partial(peer.compute, zs, 0, **start)
    yield (
        "The same, `smooth` with equalities",
        partial(ck.smooth, KF, zs),
        "simdkalman's smoother",
        smoothing,
        zs,
    )


def without_numba():
    zs = road_runs(np.random.default_rng(0), 1000, 200)[1]
    peer = simdkalman.KalmanFilter(MODEL.F, MODEL.Q, MODEL.H, MODEL.R)
    theirs = partial(peer.compute, zs, 0, observations=False, filtered=True, smoothed=False)
    ours = partial(ck.filter_many, KF, zs, engine="stepping")
    own, other = best_times({"ours": ours, "theirs": theirs}, 1).values()
    print(f"Without Numba, 1,000 × 200 takes {own / other:.0f} times as long as simdkalman")


def one_series():
    """Without gaps, which not all of the peers take."""
    zs = road_runs(np.random.default_rng(0), 1, 20_000)[1]
    jax.config.update("jax_enable_x64", True)
    traced = kalman_py.KalmanFilter(MODEL.F, MODEL.H, MODEL.Q, MODEL.R, x0=MODEL.x, P0=MODEL.P)

    def fast():
        kf = kalman.LinearKalmanFilter(4, 2)
        for name, value in vars(MODEL).items():
            setattr(kf, name, value.ravel().tolist())
        assert kf.update_many(zs[0])["ok"]

    for name, theirs in (
        ("fast-kalman, which keeps only the last estimate", fast),
        ("kalman-py on JAX", lambda: np.asarray(traced.filter(zs[0], backend="jax").means)),
        ("bare filterpy", partial(bare_loop, zs[0])),
    ):
        yield "1 × 20,000, equalities", partial(ck.filter_many, KF, zs), name, theirs, zs


def peers():
    header = "Series × steps", "µs a step", "Unconstrained peer", "µs a step", "Times as fast"
    table("Peers", header, [compared(*case) for case in (*fleet(), *one_series())])
    with tempfile.TemporaryDirectory() as cache:
        tests = Path(__file__).resolve().parent.parent / "tests"
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(tests)}
        for title in ("First call, compiling", "First call, from the cache"):
            print(f"{title}: {in_fresh_process(FIRST_CALL, env=environment):.1f} s")


def scaling():
    inputs = [measurements(*shape) for shape in ((1000, 200), (10_000, 200), (1000, 2000))]
    best = best_times({i: partial(ck.filter_many, KF, zs) for i, zs in enumerate(inputs)}, 15)
    rows = []
    for i, zs in enumerate(inputs):
        tracemalloc.start()
        result = ck.filter_many(KF, zs)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        size = sum(array.nbytes for array in (zs, result.x, result.P, result.log_likelihood))
        rows.append(
            (f"{len(zs):,} × {zs.shape[1]:,}", f"{best[i] / best[0]:.1f}", f"{peak / size:.2f}")
        )
    table(
        "Scaling", ("Series × steps", "Relative time", "Peak memory added ÷ (input + result)"), rows
    )


def sizes():
    rows = []
    for n, series, steps in (
        (4, 96, 100),
        (12, 96, 100),
        (28, 96, 100),
        (60, 96, 100),
        (28, 1, 2000),
        (60, 1, 200),
    ):
        model, rng = random_model(0, n, n // 2)
        kf = ck.constrain(model.build(), ck.LinearEquality(rng.normal(size=(n // 4, n)), 0))
        zs = measurements(series, steps, n // 2)
        best = best_times(
            {e: partial(ck.filter_many, kf, zs, engine=e) for e in ("compiled", "stepping")}, 2
        )
        times = (f"{seconds / zs[..., 0].size * 1e6:,.1f}" for seconds in best.values())
        rows.append((n, f"{series} × {steps:,}", ck.filter_many(kf, zs).engine, *times))
    table(
        "Sizes",
        ("States", "Series × steps", "Default engine", "Compiled, µs a step", "Stepping"),
        rows,
    )


def schedules():
    """Bounds on the measured half of the states, which the measurements often break."""
    rows = {}
    for n in (4, 12):
        problem, rng = Problem(n), np.random.default_rng(0)
        m, bounds = problem.m, ck.Bounds(problem.lower, problem.upper)
        zs = problem.upper[:m] + 0.2 * rng.normal(size=(1000, 200, m))
        zs[rng.random((1000, 200)) < 0.05] = np.nan
        stop = ck.LinearEquality(np.eye(n)[m:], 0)
        moving = [ck.Bounds(problem.lower, problem.upper + 0.1 * np.sin(k)) for k in range(200)]
        stops = {i: [stop if s else None for s in rng.random(200) < 0.2] for i in range(1000)}
        for title, method, each in (
            ("Truncation", "truncation", None),
            ("Adaptive", "adaptive", None),
            ("Bounds that move at every step", "projection", moving),
            ("The same, adaptive", "adaptive", moving),
            ("Each series has its own stops", "projection", stops),
        ):
            kf = ck.constrain(problem.model.build(), bounds, method=method)
            run = partial(ck.filter_many, kf, constraints=each)
            assert run(zs, engine="compiled").engine == "compiled"
            # Stepping takes the same time for each series, so it is given a fiftieth of them.
            both = {0: partial(run, zs), 1: partial(run, zs[:20], engine="stepping")}
            ours, stepped = best_times(both, 5).values()
            figures = f"{ours / 200_000 * 1e6:.2f}", f"{50 * stepped / ours:.0f}"
            rows.setdefault(title, []).extend(figures)
    header = "1,000 × 200", "4 states: µs", "× stepping", "12 states: µs", "× stepping"
    table("Compiled", header, [(title, *figures) for title, figures in rows.items()])


def main():
    peers()
    without_numba()
    schedules()
    scaling()
    sizes()
