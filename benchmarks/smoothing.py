"""What smoothing costs beside bare filterpy, and how that grows with the run."""

import tracemalloc
from functools import partial

import numpy as np

import constrainkf as ck
from models import road, road_runs
from timing import best_times, table

MODEL, ROWS = road()


def cases(truth):
    yield "Two equalities", ck.LinearEquality(ROWS, 0)
    yield (
        "Bounds that the truth breaks half of the time",
        ck.Bounds(upper=np.median(truth[:, 2:], axis=0), indices=[2, 3]),
    )
    yield (
        "`ChangeBounds`, likewise",
        ck.ChangeBounds(upper=np.median(np.diff(truth[:, 0])), indices=0),
    )


def bare(zs):
    kf = MODEL.build()
    kf.rts_smoother(*kf.batch_filter(zs)[:2])


def peak(run):
    tracemalloc.start()
    run()
    found = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return found


def main():
    (truth,), (zs,) = road_runs(np.random.default_rng(0), 1, 100_000)
    short, plain, rows = zs[:10_000], MODEL.build(), []
    for (title, constraint), (_, later) in zip(cases(truth[:10_000]), cases(truth), strict=True):
        kf = ck.constrain(MODEL.build(), constraint)
        runs = (
            partial(ck.smooth, kf, short, engine="stepping"),
            partial(ck.smooth, ck.constrain(MODEL.build(), later), zs, engine="stepping"),
        )
        filtered = ck.filter_many(kf, short[None])
        passes = (partial(f.rts_smoother, filtered.x[0], filtered.P[0]) for f in (plain, kf))
        both, few, many, theirs, ours = best_times(
            dict(enumerate((partial(bare, short), *runs, *passes))), 3
        ).values()
        little, much = map(peak, runs)
        ratios = few / both, many / few, much / little, much / 1e8, ours / theirs
        rows.append((title, *(f"{ratio:.1f}" for ratio in ratios)))
    header = (
        "Constraint",
        "`smooth` ÷ filterpy's two passes",
        "Time, 100,000 ÷ 10,000 steps",
        "Memory, likewise",
        "kB a step",
        "`rts_smoother` ÷ filterpy's",
    )
    table("Smoothing", header, rows)
