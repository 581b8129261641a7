"""Censored readings: their speed in each call, and their accuracy beside an exact grid."""

from functools import partial
from itertools import product

import numpy as np
import simdkalman

import constrainkf as ck
from models import road, walk
from oracles import on_a_grid
from timing import best_times, table


def loop(make, zs):
    kf = make()
    for z in zs:
        kf.predict()
        kf.update(z)


def two_passes(model, zs):
    kf = model.build()
    kf.rts_smoother(*kf.batch_filter(zs)[:2])


def ratio(ours, other, rounds=5):
    times = best_times({"other": other, "ours": ours}, rounds)
    return f"{times['ours'] / times['other']:.2g}"


def speed(model):
    """Readings swing slowly about a limit of zero, so that half of them are censored."""
    rng, m = np.random.default_rng(0), len(model.H)
    swings = 3 * np.sin(np.arange(10_000) / 20)[:, None] + rng.normal(size=(10_000, m))
    zs = model.R.diagonal() ** 0.5 * swings

    def wrapped(**limits):
        return ck.constrain(model.build(), ck.Censored(**limits))

    bare = partial(loop, model.build, zs[:1000])
    for limits in {"lower": -1e9}, {"lower": 1e-9, "indices": [0]}, {"lower": 1e-9}:
        yield ratio(partial(loop, partial(wrapped, **limits), -abs(zs[:1000])), bare)
    kf, panel = wrapped(lower=0), zs.reshape(-1, 200, m).repeat(20, axis=0)
    peer = simdkalman.KalmanFilter(model.F, model.Q, model.H, model.R)
    gaps = np.where(panel > 0, panel, np.nan)
    filtered = partial(peer.compute, gaps, 0, filtered=True, smoothed=False, observations=False)
    yield ratio(partial(ck.filter_many, kf, panel, engine="compiled"), filtered)
    for engine, steps in product(("stepping", "compiled"), (1000, 10_000)):
        smooth = partial(ck.smooth, kf, zs[:steps], engine=engine)
        yield ratio(smooth, partial(two_passes, model, zs[:steps]), 3)


def errors(rng, share, steps=200):
    """The filter's RMS error over the exact one, and the smoother's worst errors in deviations."""
    f, q = rng.choice([0.5, 0.9, 0.98, 1]), 10 ** rng.uniform(-2, 0.5)
    truth = [rng.normal()]
    for _ in range(steps):
        truth.append(f * truth[-1] + q**0.5 * rng.normal())
    limit = np.quantile(zs := rng.normal(truth[1:]), share)
    mean, _, smoothed, sd, _ = on_a_grid(zs, f, q, 1, 0, 1, limit)
    kf = ck.constrain(walk([0], Q=q).but(F=np.array([[f]])).build(), ck.Censored(limit))
    live, found = ck.filter_many(kf, zs).x[:, 0], ck.smooth(kf, zs)
    yield np.linalg.norm(live - truth[1:]) / np.linalg.norm(mean - truth[1:])
    yield np.abs((found.x[:, 0] - smoothed) / sd).max()
    yield np.abs(found.P[:, 0, 0] ** 0.5 / sd - 1).max()


def main():
    calls = [f"A step with {which} censored ÷ bare" for which in ("none", "one entry", "all")]
    calls += ["1,000 series ÷ simdkalman", "smooth, 1,000 steps ÷ two passes", "10,000 steps"]
    calls += ["Compiled, 1,000 steps", "10,000 steps"]
    rows = zip(calls, speed(walk([0], Q=0.05)), speed(road()[0]), strict=True)
    table("Censored readings", ["", "1 state", "4 states"], rows)

    rng, rows = np.random.default_rng(0), []
    for share in 0.3, 0.6, 0.8:
        found = np.array([[*errors(rng, share)] for _ in range(30)])
        rows.append([f"{share:.0%}", *(f"{np.median(c):.3f} ({c.max():.3f})" for c in found.T)])
    header = ["Censored", "Filter's RMS error ÷ exact", "Smoothed mean", "Smoothed deviation"]
    table("Beside a grid: the median of 30 models, and the worst", header, rows)
