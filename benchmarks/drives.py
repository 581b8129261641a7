"""Real drives, beside leuvenmapmatching with its spatial index.

They are from Kubička and others (2015), doi:10.1109/IVS.2015.7225829, on maps © OpenStreetMap
contributors.
"""

import warnings
from functools import partial

import numpy as np
from leuvenmapmatching.map.inmem import InMemMap
from leuvenmapmatching.matcher.distance import DistanceMatcher

import constrainkf as ck
import streets
from manual import DATA
from timing import best_times, peak_memory, table

FOLDER, DRIVES = DATA / "gps_drives", ("07", "26", "39", "46", "48", "85")


def ours(kf, zs, options, network, call=ck.smooth):
    """A function that gives each fix's edge and the route. The map is built beforehand."""
    kf = ck.constrain(kf, ck.on_path(network[0], velocity=[2, 3], one_way=network[1]))

    def run():
        found = call(kf, zs, **options)
        return found.matched, found.route

    return run


def peers(kf, zs, options, network):
    vertices, nodes = np.unique(network[0].reshape(-1, 2), axis=0, return_inverse=True)
    graph, numbers = InMemMap("streets", use_latlon=False, use_rtree=True, index_edges=True), {}
    for node, (east, north) in enumerate(vertices.tolist()):
        graph.add_node(node, (north, east))
    for edge, (a, b) in enumerate(nodes.reshape(-1, 2).tolist()):
        for arc in [(a, b), (b, a)][: 2 - network[1][edge]] * (a != b):
            graph.add_edge(*arc)
            numbers[arc] = edge

    def run():
        matcher = DistanceMatcher(graph, max_dist=100, obs_noise=10, max_lattice_width=10)
        matcher.match([(north, east) for east, north in zs.tolist()])
        best = [(numbers[m.edge_m.l1, m.edge_m.l2], m.obs_ne) for m in matcher.lattice_best]
        return [edge for edge, between in best if not between], [edge for edge, _ in best]

    return run


def figures(matcher, every):
    wrong, mismatch, unfinished = 0, [], 0
    for name in DRIVES:
        *given, true = streets.real_drive(FOLDER, name, every)
        matched, route = matcher(*given)()
        wrong, unfinished = (
            wrong + (~true[matched]).sum(),
            unfinished + (len(matched) < len(given[1])),
        )
        mismatch += [] if route is None else [streets.mismatch(given[3][0], true, route)]
    return wrong, f"{np.mean(mismatch):.1%}" if mismatch else "", unfinished


def speed():
    for name in DRIVES:
        *given, _ = streets.real_drive(FOLDER, name)
        times = best_times({"ours": ours(*given), "peer": peers(*given)}, 3)
        yield (
            name,
            f"{1e6 * times['ours'] / len(given[1]):.0f}",
            f"{times['peer'] / times['ours']:.1f}",
        )


def growth():
    """A long drive in a small town, a tenth of it, and the whole beside a large town."""
    (small, flags), rng = streets.grid(22), np.random.default_rng(0)
    way = streets.way_through(small, 0 * flags > 0, rng)
    model, zs, _ = streets.trip(np.concatenate([way[:-1], way[:0:-1]] * 40), rng, q=1e-6)
    large = np.concatenate([small, streets.grid(500)[0] + [1.01 * small.max(), 0]])
    kf = model.but(Q=4e6 * model.Q).build()
    cases = (small, zs[: len(zs) // 10]), (small, zs), (large, zs)
    runs = [ours(kf, own, {}, (segments, False)) for segments, own in cases]
    for figures in best_times(dict(enumerate(runs)), 3).values(), map(peak_memory, runs):
        short, long, beside = figures
        yield f"{long / short:.1f}", f"{beside / long:.2f}"


def main():
    rows = [(name, *row) for name, row in zip(("Time", "Memory"), growth(), strict=True)]
    table("smooth on streets", ("", "Ten times the fixes", "500 times the map"), rows)
    if not FOLDER.exists():
        return
    warnings.simplefilter("ignore", ck.ConstraintWarning)  # one drive ends in a car park
    matchers = {"smooth": ours, "live": partial(ours, call=ck.filter_many), "leuven": peers}
    rows = [(k, every, *figures(m, every)) for k, m in matchers.items() for every in (1, 10, 30)]
    table("Real drives", ("", "Every", "Wrong fixes", "Route missed or added", "Given up"), rows)
    table("Their speed", ("Drive", "µs a fix", "Times as fast as leuven"), speed())
