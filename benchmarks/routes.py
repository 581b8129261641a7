"""What a route does to the error, and what routes and areas cost."""

from functools import partial

import numpy as np

import constrainkf as ck
import scenarios
from manual import DATA
from models import constant_velocity
from scenarios import position_error
from timing import best_times, table

ROUTES = 30


def nearest_distance(route, points):
    """How far along the route the nearest point to each is."""
    spans = np.diff(route, axis=0)
    lengths, away = np.linalg.norm(spans, axis=1), points[:, None] - route[:-1]
    t = np.clip((away * spans).sum(axis=2) / lengths**2, 0, 1)
    i = np.linalg.norm(away - t[..., None] * spans, axis=2).argmin(axis=1)
    return (np.cumsum(lengths) - lengths)[i] + t[np.arange(len(i)), i] * lengths[i]


def in_arc_length(route, zs, variance):
    """A filter for the distance travelled, which knows its start and that it goes forwards.

    Each measurement counts as the most probable distance, given the prediction.
    """
    grid = np.arange(0, np.linalg.norm(np.diff(route, axis=0), axis=1).sum(), 0.25)
    points, kf = scenarios.along(route, grid), constant_velocity(1, 0.09, variance, 1).build()
    kf.x, kf.P, found = np.array([0, 8.0]), np.diag([100.0, 25]), []
    for z in zs:
        kf.predict()
        s, spread = kf.x[0], kf.P[0, 0]
        best = grid[
            (((points - z) ** 2).sum(axis=1) / variance + (grid - s) ** 2 / spread).argmin()
        ]
        kf.update(s + (best - s) * (spread + variance) / spread)
        kf.x[1] = max(kf.x[1], 0)
        found.append(kf.x[0])
    return scenarios.along(route, found)


def errors(kf, route, zs, truth, **matrices):
    def error(function, *constraints):
        wrapped = ck.constrain(ck.unwrap(kf), constraints)
        return position_error(function(wrapped, zs[None], **matrices).x[0], truth)

    exact, wide = ck.on_path(route), ck.on_path(route, within=3)
    filtered = (error(ck.filter_many, *rules) for rules in ([], [exact]))
    return [*filtered, *(error(ck.smooth, *rules) for rules in ([], [exact], [wide]))]


def accuracy():
    found, ratios = [], []
    for seed in range(ROUTES):
        rng = np.random.default_rng(seed)
        route = scenarios.random_route(rng)
        model, zs, truth = scenarios.drive(rng, route)
        found.append(errors(model.build(), route, zs, truth))
        free = model.build().batch_filter(zs)[0][:, :2]
        peers = scenarios.along(route, nearest_distance(route, free)), in_arc_length(route, zs, 100)
        ratios.append([found[-1][1] / position_error(xs, truth) for xs in peers])
    rows = [("Simulated", *np.sqrt(np.mean(np.square(found), axis=0)).round(1))]
    if (DATA / "berlin_route").exists():
        fixes, route = (
            np.genfromtxt(DATA / "berlin_route" / f"{name}.csv", delimiter=",", skip_header=1)
            for name in ("fixes", "route")
        )
        kf, zs, matrices, truth = scenarios.berlin(fixes)
        rows.append(("Berlin", *np.round(errors(kf, route, zs, truth, **matrices), 1)))
    header = "Metres", "Free", "`on_path`", "Smoothed: free", "`on_path`", "`within=3`"
    table("RMS error on routes", header, rows)
    for peer, each in zip(
        ("moved to the route", "in arc length"), np.transpose(ratios), strict=True
    ):
        print(f"÷ a filter {peer}: median {np.median(each):.3f}, worst {each.max():.3f}")


def steps(kf, zs):
    for z in zs:
        kf.predict()
        kf.update(z)


def speed():
    model, rows = constant_velocity(1, 1, 25), {}
    zs = np.random.default_rng(0).normal(110 * scenarios.on_circle(0.05 * np.arange(200)).T, 5)
    for vertices in (100, 10_000):
        angles = np.linspace(0, 2 * np.pi, vertices, endpoint=False)
        ring = ((90 + 8 * np.sin(7 * angles)) * scenarios.on_circle(angles)).T
        cases = {
            "`on_path`": ck.on_path(ring),
            "`on_path` with `within`": ck.on_path(ring, within=3),
            "An area that the estimate has left": ck.inside(ring),
            "An area that it is in": ck.outside(ring),
            "An area, and bounds that are active too": [
                ck.inside(ring),
                ck.Bounds(-70, 70, [0, 1]),
            ],
        }
        filters = {"bare": model.build()} | {
            k: ck.constrain(model.build(), c) for k, c in cases.items()
        }
        best = best_times({name: partial(steps, kf, zs) for name, kf in filters.items()}, 15)
        for name in cases:
            rows.setdefault(name, []).append(f"{best[name] / best['bare']:.1f}")
    table(
        "Routes and areas",
        ("÷ a bare step", "100 vertices", "10,000"),
        [(k, *v) for k, v in rows.items()],
    )


def jagged_star(vertices):
    radii = np.random.default_rng(0).uniform(1, 100, vertices)
    return (radii * scenarios.on_circle(np.linspace(0, 2 * np.pi, vertices, endpoint=False))).T


def building():
    rows = []
    for name, outline in (("A slanted comb", scenarios.comb), ("A jagged star", jagged_star)):
        builds = {k: partial(ck.inside, outline(k)) for k in (1_000, 10_000, 100_000)}
        few, some, many = best_times(builds, 3).values()
        rows.append((name, f"{some:.2f}", f"{some / few:.1f}", f"{many / some:.1f}"))
    header = "Outline", "s, 10,000 vertices", "10,000 ÷ 1,000", "100,000 ÷ 10,000"
    table("Building an area", header, rows)


def main():
    accuracy()
    speed()
    building()
