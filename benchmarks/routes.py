"""What a route does to the error, and what routes and areas cost."""

from functools import partial

import numpy as np
import shapely
from geopandas import GeoDataFrame
from scipy.signal import lfilter

import constrainkf as ck
import scenarios
import streets
from manual import DATA
from models import constant_velocity
from scenarios import position_error
from timing import best_times, peak_memory, table

ROUTES = 30


def errors(kf, route, zs, truth, **matrices):
    def error(function, *constraints):
        wrapped = ck.constrain(ck.unwrap(kf), constraints)
        return position_error(function(wrapped, zs[None], **matrices).x[0], truth)

    exact, wide = ck.on_path(route), ck.on_path(route, within=3)
    followed = ck.on_path(route, velocity=[2, 3], one_way=True)
    filtered = (error(ck.filter_many, *rules) for rules in ([], [exact], [followed]))
    return [*filtered, *(error(ck.smooth, *rules) for rules in ([], [exact], [wide]))]


def accuracy():
    found = []
    for seed in range(ROUTES):
        rng = np.random.default_rng(seed)
        route = scenarios.random_route(rng)
        model, zs, truth = scenarios.drive(rng, route)
        found.append(errors(model.build(), route, zs, truth))
    rows = [("Simulated", *np.sqrt(np.mean(np.square(found), axis=0)).round(1))]
    if (DATA / "berlin_route").exists():
        fixes, route = (
            np.genfromtxt(DATA / "berlin_route" / f"{name}.csv", delimiter=",", skip_header=1)
            for name in ("fixes", "route")
        )
        kf, zs, matrices, truth = scenarios.berlin(fixes)
        rows.append(("Berlin", *np.round(errors(kf, route, zs, truth, **matrices), 1)))
    header = "Metres", "Free", "`on_path`", "Followed", "Smoothed: free", "`on_path`", "`within=3`"
    table("RMS error on routes", header, rows)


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


def town(edges):
    return streets.grid(round((edges / 2) ** 0.5))


def drive(model, route, zs):
    steps(ck.constrain(model.build(), route) if route else model.build(), zs)


def network_speed():
    """The same drive in a small town, and in that town beside a large one."""
    (small, _), rng = town(1_000), np.random.default_rng(0)
    model, zs, _ = streets.trip(streets.way_through(*town(1_000), rng), rng)
    large = np.concatenate([small, town(500_000)[0] + [1.01 * small.max(), 0]])
    model, rows = model.but(Q=80 * model.Q), []
    for title, options in (("`on_path`", {}), ("With `velocity`", {"velocity": [2, 3]})):
        routes = None, ck.on_path(small, **options), ck.on_path(large, **options)
        runs = {i: partial(drive, model, route, zs) for i, route in enumerate(routes)}
        bare, few, many = best_times(runs, 15).values()
        rows.append((title, f"{few / bare:.1f}", f"{many / bare:.1f}"))
    table("Street maps", ("÷ a bare step", "1,000 edges", "500,000"), rows)


def first_step(lines, one_way):
    route = ck.on_path(lines, velocity=[2, 3], one_way=one_way)
    drive(constant_velocity(1, 1, 25), route, [[0, 0]])


def network_building():
    rows = []
    for title, form in (
        ("An array", np.asarray),
        ("A GeoDataFrame", lambda lines: GeoDataFrame(geometry=shapely.linestrings(lines))),
    ):
        builds = [partial(first_step, form(s), flags) for s, flags in map(town, (50_000, 500_000))]
        few, many = best_times(dict(enumerate(builds)), 3).values()
        small, large = map(peak_memory, builds)
        figures = many, large / 1e6, many / few, large / small
        rows.append((title, *np.round(figures, 1)))
    header = "500,000 edges", "s", "MB", "Time ÷ 50,000", "Memory ÷ 50,000"
    table("Building a map, with its first step", header, rows)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def helsinki():
    """Drives of 1 to 1.6 km on the streets of Helsinki (© OpenStreetMap contributors, ODbL)."""
    if not (path := DATA / "helsinki_roads" / "edges.csv").exists():
        return
    rows = np.loadtxt(path, delimiter=",", skiprows=1)
    segments, flags = rows[:, :4].reshape(-1, 2, 2), rows[:, 4] > 0
    plain, whole = ck.on_path(segments), ck.on_path(segments, velocity=[2, 3], one_way=flags)
    cases = {
        "Free": (ck.filter_many, []),
        "`on_path`": (ck.filter_many, plain),
        "With `velocity` and `one_way`": (ck.filter_many, whole),
        "Smoothed, `on_path`": (ck.smooth, plain),
        "Smoothed, with `one_way`": (ck.smooth, whole),
    }
    found = {name: [] for name in cases}
    for rho, gap in ((0, 0), (0.9, 0), (0, 8)):
        drives = []
        for rng in map(np.random.default_rng, range(20)):
            model, _, truth = streets.trip(way := streets.way_through(segments, flags, rng), rng)
            white = 10 * rng.normal(size=(len(truth), 2))
            zs = truth[:, :2] + lfilter([(1 - rho**2) ** 0.5], [1, -rho], white, axis=0)
            zs[np.arange(len(zs)) % 30 >= 30 - gap] = np.nan
            drives.append((model.but(Q=80 * model.Q), zs, truth[:, :2], way))
        for name, (run, route) in cases.items():
            errors, wrong = [], []
            for model, zs, truth, way in drives:
                xs = run(ck.constrain(model.build(), route), zs).x
                errors += [*np.hypot(*(xs[:, :2] - truth).T)]
                wrong += [*streets.wrong_street(way, xs)]
            found[name].append(f"{rms(errors):.1f} m" + f", {np.mean(wrong):.1%}" * bool(route))
    header = "Helsinki", "White noise", "Correlated", "Gaps of 8 steps"
    table("Error, and steps on a wrong street", header, [(k, *v) for k, v in found.items()])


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
    helsinki()
    speed()
    network_speed()
    network_building()
    building()
