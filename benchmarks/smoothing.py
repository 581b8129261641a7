"""What smoothing costs beside bare filterpy, and how that grows with the run."""

from functools import partial

import numpy as np

import constrainkf as ck
import scenarios
from manual import DATA
from models import constant_velocity, road, road_runs
from timing import best_times, peak_memory, table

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


def with_gaps(model, zs):
    kf, estimates = model.build(), []
    for z, seen in zip(zs, ~np.isnan(zs), strict=True):
        kf.predict()
        kf.dim_z = seen.sum()
        kf.update(z[seen], model.R[np.ix_(seen, seen)], model.H[seen])
        estimates.append((kf.x, kf.P))
    kf.rts_smoother(*map(np.array, zip(*estimates, strict=True)))


def dancer():
    path = DATA / "cmu_skeleton" / "dance.csv"
    if path.exists():
        model, bones, zs, truth = scenarios.dancer(
            np.genfromtxt(path, delimiter=",", skip_header=1)
        )
        kf = ck.constrain(model.build(), bones)
        free, best = (ck.smooth(own, zs).x for own in (model.build(), kf))
        stepped = ck.constrain(model.build(), bones)
        runs = free, stepped.rts_smoother(*stepped.batch_filter(zs)[:2])[0], best
        errors = ", ".join(f"{100 * scenarios.joint_error(xs, truth):.2f}" for xs in runs)
        both, ours = best_times(
            {0: partial(with_gaps, model, zs), 1: partial(ck.smooth, kf, zs)}, 2
        ).values()
        print(f"\nDancer, cm: free, rts_smoother and smooth {errors}")
        print(f"smooth ÷ filterpy's two passes: {ours / both:.1f}")


def on_a_route():
    rows, model = [], constant_velocity(1, 1, 25)
    t = np.linspace(0, 1, 10_000)
    winding = np.column_stack((6e4 * t, 300 * np.sin(200 * t)))
    ticks = 60.0 * np.arange(71)
    streets = [np.column_stack((ticks, np.full(71, y))) for y in ticks]
    stairs = np.cumsum(np.tile(60.0 * np.eye(2), (69, 1)), axis=0)
    routes = {
        "A winding road": (winding, winding),
        "A street grid": (
            streets + [s[:, ::-1] for s in streets],
            np.vstack([stairs, stairs[::-1]] * 4),
        ),
    }
    for title, (route, path) in routes.items():
        zs = np.random.default_rng(0).normal(scenarios.along(path, 6.0 * np.arange(10_000)), 5)
        kf = ck.constrain(model.build(), ck.on_path(route))
        runs = [partial(ck.smooth, kf, zs[:steps]) for steps in (2_000, 10_000)]
        both, few, many = best_times(dict(enumerate((partial(bare, zs), *runs))), 2).values()
        little, much = map(peak_memory, runs)
        rows.append((title, *(f"{r:.1f}" for r in (many / both, many / few, much / little))))
    header = (
        "10,000 vertices",
        "÷ filterpy's two passes",
        "Time, 10,000 ÷ 2,000 steps",
        "Memory, likewise",
    )
    table("Smoothing on a route", header, rows)


def main():
    dancer()
    on_a_route()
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
        little, much = map(peak_memory, runs)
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
