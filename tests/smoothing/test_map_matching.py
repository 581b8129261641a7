"""``smooth`` on routes. The peer is the free smoother, moved to the route by Shapely."""

import numpy as np
import pytest

import constrainkf as ck
import scenarios
from models import constant_velocity
from scenarios import position_error
from support import close

shapely = pytest.importorskip("shapely")


def corners(rng):
    turns = np.cumsum(rng.choice([-1, 1], 6) * rng.uniform(0.8, 1.8, 6))
    route = np.cumsum(rng.uniform(80, 200, (6, 1)) * scenarios.on_circle(turns).T, axis=0)
    return [route], route


def hairpins(rng):
    route = np.array([[200.0 * ((k + 1) // 2 % 2), 15 * (k // 2)] for k in range(8)])
    return [route], route[:: rng.choice([-1, 1])]


def parallel_streets(rng):
    streets = [np.array([[0.0, y], [300, y + 10], [600, y]]) for y in (0, 20, 40)]
    return streets, streets[rng.integers(3)]


def grid(rng):
    ticks = 60.0 * np.arange(7)
    streets = [np.column_stack((ticks, np.full(7, y))) for y in ticks]
    path = np.cumsum(60.0 * rng.permutation(np.repeat(np.eye(2), 6, axis=0)), axis=0)
    return streets + [street[:, ::-1] for street in streets], path


def loop(rng):
    ring = 80 * scenarios.on_circle(np.linspace(0, 2 * np.pi, 60)).T
    return [ring], np.concatenate((ring[20:], ring[1:]))[:: rng.choice([-1, 1])]


def moved(lines, xs):
    ways = shapely.shortest_line(shapely.MultiLineString(lines), shapely.points(xs[:, :2]))
    return shapely.get_coordinates(ways)[::2]


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("scene", [corners, hairpins, parallel_streets, grid, loop])
def test_no_worse_than_moving_the_free_smoother(scene, gaps):
    errors, scores = [], []
    for seed in range(8):
        lines, path = scene(rng := np.random.default_rng(seed))
        model, zs, truth = scenarios.drive(rng, path)
        for start in rng.integers(5, len(zs) - 25, 2 * gaps):
            zs[start : start + 20] = np.nan
        found = ck.smooth(ck.constrain(model.build(), ck.on_path(lines)), zs)
        close(moved(lines, found.x), found.x[:, :2], 1e-9)
        peer = moved(lines, ck.smooth(model.build(), zs).x)
        errors.append([position_error(xs, truth) for xs in (found.x, peer)])
        off = found.x[:, :2] - truth
        scores.append(np.mean(off[:, None] @ np.linalg.solve(found.P[:, :2, :2], off[..., None])))
        if scene is parallel_streets:
            assert min(np.abs(moved([s], found.x) - found.x[:, :2]).max() for s in lines) < 1e-9
    ours, theirs = np.mean(errors, axis=0)
    print(f"{ours / theirs:.3f} of the peer's error, NEES {np.mean(scores):.2f} of 2")
    assert ours < 1.05 * theirs
    assert 2 / 3 < np.mean(scores) < 6


STREETS = {"type": "MultiLineString", "coordinates": [[[0, y], [100, y]] for y in (0, 30)]}


def test_stray_fixes_do_not_cross_to_another_street():
    model = constant_velocity(1, 10, 25).but(x=np.array([0.0, 0, 10, 0]), P=np.eye(4))
    zs = np.column_stack((np.arange(10, 80, 10), [0, 0, 24, 24, 24, 0, 0]))
    close(ck.smooth(ck.constrain(model.build(), ck.on_path(STREETS)), zs).x[:, 1], 0, 1e-9)


def test_a_run_that_leaves_its_part_of_the_route_is_reported():
    zs = np.column_stack((np.arange(40), 30 * (np.arange(40) > 25)))
    kf = ck.constrain(constant_velocity(1, 1, 0.1).build(), ck.on_path(STREETS))
    with pytest.warns(ck.ConstraintWarning, match="does not touch"):
        close(ck.smooth(kf, zs).x[:, 1], 0, 1e-9)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("vertices", [0, 1000])
def test_other_constraints_hold_too(seed, vertices):
    _, route = corners(rng := np.random.default_rng(seed))
    model, zs, truth = scenarios.drive(rng, route)
    line = shapely.LineString(route)
    line = line.segmentize(line.length / vertices) if vertices else line
    top, speed = truth[:, 1].max() - 10, ck.NonlinearInequality(lambda x: x[2:] @ x[2:], upper=100)
    others = ck.Bounds(upper=top, indices=1), ck.ChangeBounds(-14, 14, [0, 1]), speed
    xs = ck.smooth(ck.constrain(model.build(), ck.on_path(line), others), zs).x
    close(moved([route], xs), xs[:, :2], 1e-8)
    assert xs[:, 1].max() <= top and np.abs(np.diff(xs[:, :2], axis=0)).max() <= 14 + 1e-9
    assert np.square(xs[:, 2:]).sum(axis=1).max() <= 100 + 1e-8


def test_P_is_honest_where_the_noise_is_as_modelled():
    rng, scores = np.random.default_rng(0), []
    route = 2000 * scenarios.on_circle(np.linspace(0, 3, 40)).T
    along = constant_velocity(1, 0.1, 25, 1)
    for _ in range(5):
        s = [np.array([100, 15.0])]
        for noise in rng.multivariate_normal([0, 0], along.Q, 100):
            s.append(along.F @ s[-1] + noise)
        (s, speed), points = np.transpose(s), scenarios.along(route, np.array(s)[:, 0])
        headings = (scenarios.along(route, s + 1e-3) - points) / 1e-3
        truth = np.column_stack((points, speed[:, None] * headings))
        kf = constant_velocity(1, 0.1, 25).but(x=truth[0], P=np.eye(4)).build()
        zs = points[1:] + 5 * rng.normal(size=(100, 2))
        found = ck.smooth(ck.constrain(kf, ck.on_path(route)), zs)
        scores += map(ck.nees, found.x, found.P, truth[1:])
    nees, dof = np.mean(scores, axis=0)
    assert dof / 3 < nees < 3 * dof
