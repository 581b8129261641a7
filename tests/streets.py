"""Maps, and drives on them."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import dijkstra

from models import constant_velocity
from scenarios import along

TUNNEL = np.array([[0, 0], [550, 0], [650, 40], [700, 140], [700, 700.0]])


def length(line):
    return np.linalg.norm(np.diff(line, axis=0), axis=1).sum()


def finely(line, spacing):
    """The same line, with more vertices."""
    marks = np.append(0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum())
    return along(line, np.union1d(marks, np.arange(0, marks[-1], spacing)))


def segments_of(line):
    return np.stack([line[:-1], line[1:]], axis=1)


def grid(blocks, size=80.0, seed=0):
    """The segments of a town of crooked blocks, and flags that make every other street one-way."""
    rng, k = np.random.default_rng(seed), np.arange(blocks + 1)
    corners = size * np.stack(np.meshgrid(k, k), axis=-1)
    corners += rng.uniform(-0.15, 0.15, corners.shape) * size
    segments, flags = [], []
    for streets in (corners, corners.swapaxes(0, 1)):
        for number, street in enumerate(streets):
            segments.append(segments_of(street[:: -1 if number % 4 == 3 else 1]))
            flags.append(np.full(blocks, number % 2 == 1))
    return np.concatenate(segments), np.concatenate(flags)


def way_through(segments, one_way, rng):
    """The vertices of the shortest legal way between two places 1 to 1.6 km apart."""
    vertices, nodes = np.unique(segments.reshape(-1, 2), axis=0, return_inverse=True)
    arcs = np.concatenate([nodes.reshape(-1, 2), nodes.reshape(-1, 2)[~one_way, ::-1]])
    arcs = np.unique(arcs, axis=0)
    lengths = np.linalg.norm(np.diff(vertices[arcs], axis=1)[:, 0], axis=1)
    graph, far = coo_matrix((lengths, arcs.T.astype(np.int32)), (len(vertices),) * 2).tocsr(), []
    while not len(far):
        distances, before = dijkstra(graph, True, rng.integers(len(vertices)), True)
        far = np.flatnonzero((distances > 1000) & (distances < 1600))
    way = [rng.choice(far)]
    while before[way[-1]] >= 0:
        way.append(before[way[-1]])
    return vertices[way[::-1]]


def states_at(way, s, speed):
    ahead = along(way, s + 1e-4) - along(way, s)
    return np.column_stack([along(way, s), ahead / 1e-4 * np.reshape(speed, (-1, 1))])


def trip(way, rng, q=0.05, sigma=10.0, speed=10.0):
    """A model that is true along the way, its fixes and the states."""
    own = constant_velocity(1, q, 1, axes=1)
    ms = [rng.normal([30, speed], [5, 1])]
    while ms[-1][0] < length(way) - 60 and ms[-1][1] > 1:
        ms.append(rng.multivariate_normal(own.F @ ms[-1], own.Q))
    truth = states_at(way, *np.transpose(ms[1:]))
    model = constant_velocity(1, q, sigma**2)
    model = model.but(x=states_at(way, np.array([30.0]), speed)[0], P=np.diag([25.0, 25, 1, 1]))
    return model, rng.normal(truth[:, :2], sigma), truth


def distances(segments, points):
    """From each point to each segment."""
    spans, away = segments[:, 1] - segments[:, 0], points[:, None, :2] - segments[:, 0]
    t = np.clip((away * spans).sum(axis=2) / (spans**2).sum(axis=1), 0, 1)
    return np.linalg.norm(away - t[..., None] * spans, axis=2)


def wrong_street(way, xs):
    return distances(segments_of(way), xs).min(axis=1) > 3


def real_drive(folder, name, every=1, deviation=5.0):
    """A recorded drive: a filter, its fixes and options, the edges and which were driven."""
    fixes, rows = (
        np.loadtxt(folder / f"{name}_{part}.csv", delimiter=",", skiprows=1)
        for part in ("fixes", "streets")
    )
    segments, times, zs = rows[:, :4].reshape(-1, 2, 2), fixes[::every, 0], fixes[::every, 1:]
    model = constant_velocity(1, 2, deviation**2)
    kf = model.but(x=np.append(zs[0], [0, 0]), P=100 * np.eye(4)).build()
    options = {
        "dts": np.diff(times, prepend=times[0]),
        "Fs": lambda dt: constant_velocity(dt, 2, 1).F,
        "Qs": lambda dt: constant_velocity(dt, 2, 1).Q,
    }
    return kf, zs, options, (segments, rows[:, 4] > 0), rows[:, 5] > 0


def mismatch(segments, driven, route):
    """The length that a route misses or adds, as a share of the true one."""
    lengths = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)
    return lengths[np.isin(np.arange(len(driven)), route) != driven].sum() / lengths[driven].sum()


def lasting_noise(rng, steps, sigma, rho):
    """Errors in the plane with this deviation and autocorrelation."""
    noise = sigma * rng.normal(size=(steps, 2))
    for k in range(1, steps):
        noise[k] = rho * noise[k - 1] + np.sqrt(1 - rho**2) * noise[k]
    return noise


CROSSING = [[[-300, 0], [0, 0]], [[0, 0], [300, 0]], [[0, 0], [0, 300]], [[0, 0], [0, -300]]]


def at_the_lights(rng, onward=1):
    """A model, and the fixes of a car that stands 8 m before the junction in steps 25 to 115."""
    speeds = np.r_[np.full(15, 10.0), np.arange(9, -1, -1), np.zeros(90), 1:10, np.full(15, 10)]
    way = np.array([CROSSING[0][0], *CROSSING[onward]], float)
    truth = along(way, 292 - speeds[:25].sum() + speeds.cumsum())
    model = constant_velocity(1, 2, 25).but(x=np.array([*truth[0] - [10, 0], 10, 0]))
    return model.but(P=25 * np.eye(4)), truth + lasting_noise(rng, len(truth), 5, 0.9)
