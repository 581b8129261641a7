"""``filter_many`` against its peers, and how it scales."""

import os
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import simdkalman

import constrainkf as ck
from models import random_model, road
from timing import best_times, in_fresh_process, table

MODEL, A = road()
KF = ck.constrain(MODEL.build(), ck.LinearEquality(A, 0))
FIRST_CALL = """
import time, numpy, constrainkf as ck
from models import road
model, A = road()
kf = ck.constrain(model.build(), ck.LinearEquality(A, 0))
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


def peers():
    fleet, long = measurements(1000, 200), measurements(1, 20_000)
    peer = simdkalman.KalmanFilter(MODEL.F, MODEL.Q, MODEL.H, MODEL.R)
    start = {"initial_value": MODEL.x, "initial_covariance": MODEL.P}
    simd = partial(
        peer.compute, fleet, 0, **start, filtered=True, smoothed=False, observations=False
    )
    loop = partial(bare_loop, [None if np.isnan(z[0]) else z for z in long[0]])
    rows = []
    for zs, name, other in ((fleet, "simdkalman", simd), (long, "bare filterpy", loop)):
        best = best_times({"ours": partial(ck.filter_many, KF, zs), "theirs": other}, 7)
        ours, theirs = (seconds / zs[..., 0].size * 1e6 for seconds in best.values())
        rows.append(
            (
                f"{len(zs):,} × {zs.shape[1]:,}",
                f"{ours:.3f}",
                name,
                f"{theirs:.2f}",
                f"{theirs / ours:.0f}",
            )
        )
    table(
        "Peers",
        ("Series × steps", "µs a step", "Unconstrained peer", "µs a step", "Times as fast"),
        rows,
    )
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
    for n in (4, 12, 26, 50, 200):
        model, rng = random_model(0, n, n // 2)
        kf = ck.constrain(model.build(), ck.LinearEquality(rng.normal(size=(n // 4, n)), 0))
        for shape in ((1, 200), (32, 40)) if n < 200 else ((1, 40),):
            zs = measurements(*shape, n // 2)
            best = best_times(
                {e: partial(ck.filter_many, kf, zs, engine=e) for e in ("auto", "stepping")}, 4
            )
            times = (f"{seconds / zs[..., 0].size * 1e6:,.1f}" for seconds in best.values())
            rows.append((n, f"{shape[0]} × {shape[1]}", ck.filter_many(kf, zs).engine, *times))
    table(
        "Sizes",
        ("States", "Series × steps", "Default engine", "µs a step", "Stepping, µs a step"),
        rows,
    )


def main():
    peers()
    scaling()
    sizes()
