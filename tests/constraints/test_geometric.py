"""Routes and areas."""

import copy
import json
import pickle
from itertools import pairwise

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import constrainkf as ck
import families
import oracles
import scenarios
from models import constant_velocity, covariance, random_model, still, tanks
from support import agree, close, every_kind, recording, with_truncation

seeds = st.integers(0, 2**32 - 1)
ELL = np.array([[0.0, 0], [4, 0], [4, 1], [1, 1], [1, 3], [0, 3]])
HOLED = shapely.MultiPolygon(
    [shapely.box(-3, -3, 1, 1).difference(shapely.box(-2, -2, 0, 0)), shapely.Polygon(ELL + 2)]
)


def star(rng, centre=0):
    k = rng.integers(4, 14)
    angles = (np.arange(k) + rng.uniform(0, 0.9, k)) * 2 * np.pi / k
    return centre + (rng.uniform(0.5, 4, k) * scenarios.on_circle(angles)).T[:: rng.choice([1, -1])]


def estimate(rng, n=4):
    D = 10 ** rng.uniform(-1, 1, n)
    return 3 * rng.normal(size=n), covariance(rng, n) * np.outer(D, D)


def moved(x, P, found):
    return np.sqrt((found - x) @ np.linalg.solve(P, found - x))


def shapelys(geometry, x, P):
    """The distance to a geometry, after the map that makes P the identity."""
    U = np.linalg.inv(np.linalg.cholesky(P[:2, :2]))
    return shapely.transform(geometry, lambda v: (v - x[:2]) @ U.T).distance(shapely.Point(0, 0))


def random_place(rng, offset=0.0):
    vertices, kind = star(rng, rng.normal(size=2) + offset), rng.integers(3)
    if kind == 2:
        vertices = rng.permutation(vertices)  # a route may cross itself
        return ck.on_path(vertices), shapely.LineString(vertices)
    area, world = shapely.Polygon(vertices), shapely.box(*(np.array([-1, -1, 1, 1]) * 1e4 + offset))
    return (ck.outside(vertices), world.difference(area)) if kind else (ck.inside(vertices), area)


@given(seeds, st.sampled_from([0, 5e6]))
def test_the_nearest_point_is_the_global_one(seed, offset):
    rng = np.random.default_rng(seed)
    (place, geometry), (x, P) = random_place(rng, offset), estimate(rng)
    x[:2] += offset
    found, after = ck.project(x, P, place)
    assert geometry.distance(shapely.Point(found[:2])) < 1e-13 * (1 + offset)
    assert geometry.geom_type == "LineString" or geometry.covers(shapely.Point(found[:2]))
    assert moved(x, P, found) == pytest.approx(shapelys(geometry, x, P), 1e-6, 1e-6)
    close(after, P, 0)


@given(seeds)
def test_together_with_other_places_and_bounds(seed):
    rng = np.random.default_rng(seed)
    (first, a), (second, b), (x, P) = random_place(rng), random_place(rng), estimate(rng)
    lower, upper = rng.uniform(-3, 0, 2), rng.uniform(0, 3, 2)
    allowed = shapely.intersection_all([a, b, shapely.box(*lower, *upper)])
    constraints = first, ck.Bounds(lower, upper, [0, 1]), second
    if allowed.is_empty:
        with pytest.raises(ck.InfeasibleError, match="no state meets"):
            ck.project(x, P, constraints)
    else:
        found, _ = ck.project(x, P, constraints)
        assert allowed.distance(shapely.Point(found[:2])) < 1e-9
        assert moved(x, P, found) == pytest.approx(shapelys(allowed, x, P), 1e-6, 1e-6)


@given(seeds, st.booleans())
def test_together_with_rows_on_other_states(seed, weighted):
    rng = np.random.default_rng(seed)
    route, (x, P), a = star(rng), estimate(rng), rng.normal(size=4)
    W = covariance(rng, 4) if weighted else np.linalg.inv(P)
    rules = ck.on_path(route), ck.LinearEquality(a, 1), ck.Bounds(-0.5, 0.5, 3)
    found, _ = ck.project(x, P, rules, weight=W if weighted else "covariance")
    costs = []
    for start, end in pairwise(route):
        # The states on this edge and the plane, in terms of the share t and the last state.
        B = np.array([[*(end - start), 0, 0], [0, 0, 0, 1]])
        origin = np.append(start, [0, 0])
        B[:, 2], origin[2] = -B @ a / a[2], (1 - origin @ a) / a[2]
        root = np.linalg.cholesky(W).T
        fit = oracles.lsq_linear(root @ B.T, root @ (x - origin), ([0, -0.5], [1, 0.5]), "bvls")
        costs.append(2 * fit.cost)
    assert (found - x) @ W @ (found - x) == pytest.approx(min(costs), 1e-6)
    assert abs(found[3]) <= 0.5 and found @ a == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("seed", range(36))
def test_corridors_and_routes_in_space(seed):
    rng, size, within = np.random.default_rng(seed), 2 + seed % 2, (0, 0.4, 1.5)[seed % 3]
    route, (x, P) = 3 * rng.normal(size=(5, size)), estimate(rng)
    x, W = 2 * x, np.linalg.inv(P[:size, :size])
    rules = [ck.on_path(route, range(size), within)] + [ck.Bounds(-1e3)] * (seed > 29)
    found, _ = ck.project(x, P, rules)

    def cost(v, start, end):
        miss = start + v[0] * (end - start) + within * v[1:] - x[:size]
        return np.sqrt(miss @ W @ miss + 1e-18)

    options = {
        "method": "SLSQP",
        "bounds": [(0, 1)] + [(-1, 1)] * size,
        "constraints": {"type": "ineq", "fun": lambda v: 1 - v[1:] @ v[1:]},
        "tol": 1e-13,
    }
    edges = pairwise(route)
    least = min(minimize(cost, np.full(size + 1, 0.3), edge, **options).fun for edge in edges)
    assert moved(x, P, found) == pytest.approx(least, 1e-5, 1e-5)


def test_a_corridor_with_a_bound_and_a_route_with_a_curve():
    route = [[-5, 0], [0, 0], [0, 5]]
    found, _ = ck.project([-3, -4], 1, ck.on_path(route, within=1), ck.Bounds(0.6, indices=0))
    close(found, [0.6, -0.8], 1e-6)
    close(ck.project([-1, 1.5], 1, ck.on_path(route), ck.unit_norm())[0], [0, 1], 1e-9)


def test_a_singular_P():
    line = ck.LinearEquality([1, -1], 0)
    close(ck.project([3, 3], 1, line, ck.inside(ELL))[0], [1, 1], 1e-12)
    close(ck.project([3, 3], np.diag([0, 1]), ck.inside(ELL))[0], [3, 1], 1e-6)
    close(ck.project([3, 2], np.zeros((2, 2)), ck.inside(ELL))[0], [3, 1], 1e-6)


@pytest.mark.parametrize(
    "given",
    [
        HOLED,
        HOLED.__geo_interface__,
        shapely.to_geojson(HOLED),
        list(HOLED.geoms),
        shapely.force_3d(HOLED, 7),
        [np.repeat(ring.coords, 2, axis=0) for ring in HOLED.boundary.geoms],
        {
            "type": "FeatureCollection",
            "features": [
                {"type": "Feature", "geometry": json.loads(shapely.to_geojson(part))}
                for part in HOLED.geoms
            ],
        },
    ],
)
def test_holes_and_parts_in_every_form(given):
    rng, rest = np.random.default_rng(0), shapely.box(-99, -99, 99, 99).difference(HOLED)
    makers = (
        (ck.inside, HOLED),
        (ck.outside, rest),
        (lambda g: ck.on_path(g, [0, 1]), HOLED.boundary),
    )
    for make, geometry in makers:
        place = pickle.loads(pickle.dumps(make(given)))
        for x, P in (estimate(rng) for _ in range(20)):
            assert moved(x, P, ck.project(x, P, place)[0]) == pytest.approx(
                shapelys(geometry, x, P)
            )


@pytest.mark.parametrize(
    ("make", "given", "words"),
    [
        (ck.inside, [[0, 0], [2, 2], [2, 0], [0, 2]], r"crosses itself.* near \[1\. 1\.\]"),
        (ck.inside, [[0, 0], [1, 1], [2, 2], [2, 0], [1, 1], [0, 2]], "crosses itself"),
        (ck.inside, [[0, 0], [1, 1], [2, 2]], "is empty"),
        (ck.inside, [[0, 0], [1, 1], [1, 1]], "is empty"),
        (ck.inside, shapely.Polygon(), "is empty"),
        (ck.inside, [], "is empty"),
        (ck.inside, shapely.LineString(ELL), "open line"),
        (ck.on_path, [[1, 1], [1, 1]], "route is empty"),
        (ck.on_path, shapely.Point(0, 0), "is a Point"),
        (ck.on_path, ELL.T, "one row of 2 or 3"),
        (ck.on_path, [[0, 0], [1, np.nan]], "NaN"),
        (ck.on_path, None, "NaN|shape"),
        (lambda route: ck.on_path(route, within=-1), ELL, "within is -1"),
        (lambda area: ck.project([0, 0, 0], 1, ck.inside(area, [0, 1, 2])), ELL, "names 3 states"),
    ],
)
def test_bad_shapes(make, given, words):
    with pytest.raises(ck.ConstraintError, match=words):
        make(given)


@given(seeds)
def test_it_refuses_the_polygons_that_shapely_does(seed):
    rng = np.random.default_rng(seed)
    vertices = rng.normal(size=(rng.integers(3, 7), 2))
    if shapely.Polygon(vertices).is_valid:
        ck.inside(vertices)
    else:
        with pytest.raises(ck.ConstraintError, match="crosses itself"):
            ck.inside(vertices)


@every_kind
@with_truncation
def test_in_a_filter_it_shapes_only_what_is_shown(kind, method):
    model, rng = random_model(1)
    others, area = (ck.fixed_sum(1), ck.Bounds(-3, 3, 3)), shapely.Polygon(ELL)
    kf = ck.constrain(model.build(kind), others, ck.inside(area, [1, 0], "yard"), method=method)
    plain = ck.constrain(model.build(kind), others, method=method)
    for z in 2 * rng.normal(size=(6, 2)):
        kf = pickle.loads(pickle.dumps(copy.deepcopy(kf)))
        for f in (kf, plain):
            model.step(f, z)
        report = kf.constraint_report
        close(report.x_unconstrained, plain.constraint_report.x_unconstrained)
        close(kf.P, plain.P)
        close(kf.x.sum(), 1, 1e-12)
        assert area.distance(shapely.Point(kf.x[1::-1])) < 1e-12 and abs(kf.x[3]) <= 3
        outside = area.distance(shapely.Point(report.x_unconstrained[1::-1]))
        close(report.violation_before["yard"], outside)
        assert ("yard" in report.active) != area.covers(shapely.Point(plain.x[1::-1]))


def test_an_inactive_area_changes_no_digit():
    model, rng = random_model(2)
    kf, bare = ck.constrain(model.build(), ck.outside(ELL + 99)), model.build()
    for z in rng.normal(size=(5, 2)):
        model.step(kf, z)
        model.step(bare, z)
        agree(kf, bare, 0)


@pytest.mark.parametrize("family", families.FAMILIES)
def test_the_other_filters(family):
    kf = ck.constrain(family(**vars(tanks(False, 1.0).but(Q=np.eye(3)))), ck.on_path(ELL))
    for z in np.random.default_rng(0).normal(2, 1, size=(6, 2)):
        families.step(kf, z)
        for x in (kf.x, *getattr(kf, "xSmooth", ())):
            assert shapely.LineString(ELL).distance(shapely.Point(x.ravel()[:2])) < 1e-12


def test_a_step_with_no_room():
    rules = ck.inside(ELL, name="yard"), ck.Bounds(5)
    kf = ck.constrain(still([1, 1], np.eye(2)).build(), rules)
    with pytest.raises(ck.InfeasibleError, match="inside 'yard', Bounds"):
        kf.update(None)
    close(kf.x, 1, 0)
    kf = ck.constrain(kf, rules, on_failure="warn")
    with pytest.warns(ck.ConstraintWarning):
        kf.update(None)
    assert not kf.constraint_report.enforced and kf.x.min() == 5


def test_plot_step_draws_the_route():
    kf = ck.constrain(still([2, 2], np.eye(2)).build(), ck.on_path(ELL))
    kf.update(None)
    assert any(
        np.array_equal(line.get_xydata(), ELL[:, ::-1]) for line in ck.plot_step(kf, (1, 0)).lines
    )


@pytest.mark.parametrize("seed", range(4))
def test_simulated_routes(seed):
    rng = np.random.default_rng(seed)
    route = scenarios.random_route(rng)
    (model, zs, truth), line = scenarios.drive(rng, route), shapely.LineString(route)
    kf = ck.constrain(model.build(), ck.on_path(route))
    best, (xs, Ps, *_) = ck.smooth(kf, zs).x, kf.batch_filter(zs)
    free = shapely.points(model.build().batch_filter(zs)[0][:, :2])
    snapped = shapely.get_coordinates(line.interpolate(line.project(free)))
    errors = [scenarios.position_error(found, truth) for found in (snapped, xs, best)]
    assert errors[2] < errors[1] < 1.03 * errors[0]
    for found in (xs, best, kf.rts_smoother(xs, Ps)[0]):
        assert line.distance(shapely.points(found[:, :2])).max() < 1e-9


@every_kind
def test_smoothing_where_the_shapes_are_convex(kind):
    model, zs = constant_velocity(1, 0.5, 1), np.random.default_rng(0).normal(size=(15, 2))
    options = {"HJacobian": lambda x: model.H, "Hx": model.H.dot} if kind == "EKF" else {}
    straight = np.linspace([0, 0], [2, 2], 9)
    for place, same in (
        (ck.inside(shapely.box(0, 0, 1, 1)), ck.Bounds(0, 1, [0, 1])),
        (ck.on_path(straight), [ck.Bounds(0, 2, 0), ck.LinearEquality([1, -1, 0, 0], 0)]),
        (ck.on_path([[-9, 0], [9, 0]], within=0.2), ck.Bounds(-0.2, 0.2, 1)),
    ):
        ours = ck.smooth(ck.constrain(model.build(kind), place), zs, **options)
        expected = ck.smooth(ck.constrain(model.build(), same), zs)
        close(ours.x, expected.x, 1e-6)
        close(ours.P, expected.P, 1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_smoothing_where_they_are_not(seed):
    rng = np.random.default_rng(seed)
    (place, geometry), model = random_place(rng), constant_velocity(1, 0.3, 1)
    zs = 2.5 * scenarios.on_circle(0.2 * np.arange(40)).T + rng.normal(size=(40, 2))
    xs = ck.smooth(ck.constrain(model.build(), place, ck.Bounds(-1, 1, [2, 3])), zs).x
    assert geometry.distance(shapely.points(xs[:, :2])).max() < 1e-9
    assert np.abs(xs[:, 2:]).max() <= 1


@pytest.mark.slow
def test_berlin_recording():
    fixes, route = (
        np.array(recording(f"berlin_route/{name}.csv").tolist())[:, 1:]
        for name in ("fixes", "route")
    )
    kf, zs, matrices, truth = scenarios.berlin(fixes, ck.on_path(route))
    assert scenarios.position_error(kf.batch_filter(zs, **matrices)[0], truth) < 24.5
    kf = scenarios.berlin(fixes, ck.on_path(route))[0]
    assert scenarios.position_error(ck.smooth(kf, zs, **matrices).x, truth) <= 21.5
