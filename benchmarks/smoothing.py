"""What smoothing costs beside bare filterpy, and how that grows with the run."""

import tracemalloc
from functools import partial
from time import perf_counter

import numpy as np

import constrainkf as ck
import scenarios
from manual import DATA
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


def dancer():
    path = DATA / "cmu_skeleton" / "dance.csv"
    if path.exists():
        model, bones, zs, truth = scenarios.dancer(
            np.genfromtxt(path, delimiter=",", skip_header=1)
        )
        kf, start = ck.constrain(model.build(), bones), perf_counter()
        best, seconds = ck.smooth(kf, zs).x, perf_counter() - start
        found = ck.smooth(model.build(), zs).x, kf.rts_smoother(*kf.batch_filter(zs)[:2])[0], best
        errors = ", ".join(f"{100 * scenarios.joint_error(xs, truth):.2f}" for xs in found)
        print(f"\nDancer, cm: free, rts_smoother and smooth {errors}; smooth took {seconds:.0f} s")


def main():
    dancer()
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
