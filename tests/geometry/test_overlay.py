"""Routes and areas as maps hold them: with altitudes, slivers, shared edges and overlaps."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from shapely import affinity

import constrainkf as ck
import scenarios
from models import constant_velocity
from support import close

pytestmark = pytest.mark.filterwarnings("error::constrainkf.ConstraintWarning")
seeds = st.integers(0, 2**32 - 1)
CAR, ON_ROAD = [90, 30, 0, 5], [100, 30, 0, 5]
BOXES = shapely.box(0, 0, 100, 100), shapely.box(100, 30, 200, 130)


def line(*positions):
    return {"type": "LineString", "coordinates": positions}


HIGH = line([100, 0, 35], [100, 50, 35])


def turned(geometry, degrees):
    return affinity.rotate(geometry, degrees, origin=(0, 0))


def assert_same_area(given, expected, points):
    """Each point moves as far as Shapely says, into the area and out of it."""
    rest = shapely.box(-1e4, -1e4, 1e4, 1e4).difference(expected)
    for make, allowed in ((ck.inside, expected), (ck.outside, rest)):
        place = pickle.loads(pickle.dumps(make(given)))
        moves = [np.linalg.norm(ck.project(p, 1, place)[0] - p) for p in points]
        close(moves, allowed.distance(shapely.points(points)), 1e-9)


@pytest.mark.parametrize("route", [HIGH, shapely.geometry.shape(HIGH), HIGH["coordinates"]])
def test_altitudes_count_only_if_three_states_are_named(route):
    close(ck.project(CAR, 1, ck.on_path(route))[0], [100, 30, *CAR[2:]])
    close(ck.project(CAR, 1, ck.on_path(route, [0, 1, 2]))[0], [100, 30, 35, 5])


@pytest.mark.skipif(shapely.geos_version < (3, 12), reason="needs a Shapely with measures")
def test_a_measure_is_no_coordinate():
    measured = shapely.from_wkt("LINESTRING M (100 0 7, 100 50 9)")
    both = shapely.from_wkt("LINESTRING ZM (100 0 35 7, 100 50 35 9)")
    close(ck.project(CAR, 1, ck.on_path(measured))[0], ON_ROAD)
    close(ck.project(CAR, 1, ck.on_path(both, range(3)))[0], [100, 30, 35, 5])


@pytest.mark.parametrize(
    "route",
    [
        HIGH,
        line([100, 0, 35, 1.7e9], [100, 50, 35, 1.8e9]),
        line([100, 0], [100, 50, 35]),
        [line([100, 0], [100, 20]), line([100, 20, 1], [100, 20, 2], [100, 50, 3])],
    ],
)
@pytest.mark.parametrize(
    "indices", [[0, 1], slice(0, 2), slice(None, -2), [True] * 2 + [False] * 2]
)
def test_two_indices_leave_the_altitudes_out(route, indices):
    place = ck.on_path(route, indices)
    close(ck.project(CAR, 1, place)[0], ON_ROAD)
    kf = ck.constrain(constant_velocity(1, 1, 1).build(), place)
    assert kf.constraints == (place,)
    kf = pickle.loads(pickle.dumps(kf))
    kf.update([90, 30])
    close(kf.x[0], 100)


def test_a_crs_in_degrees_is_refused():
    geopandas = pytest.importorskip("geopandas")
    degrees = geopandas.GeoSeries([shapely.box(13, 52, 14, 53), None], crs=4326)
    named = {"crs": {"properties": {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}}}
    for area in (degrees, degrees.to_frame("geometry"), degrees.__geo_interface__ | named):
        for make in (ck.inside, ck.on_path):
            with pytest.raises(ck.ConstraintError, match=r"degrees.*to_crs"):
                make(area)
    metres = degrees.to_crs(32633)
    assert metres[0].covers(shapely.Point(ck.project([0, 0], 1, ck.inside(metres))[0]))


@pytest.mark.parametrize("degrees", [0, *range(1, 90, 6)])
def test_parcels_that_share_part_of_an_edge(degrees):
    parcels = [turned(box, degrees) for box in BOXES]
    points = np.random.default_rng(0).uniform(-20, 220, (25, 2))
    points = shapely.get_coordinates(turned(shapely.MultiPoint(points), degrees))
    for area in (parcels, shapely.union_all(parcels)):
        assert_same_area(area, turned(shapely.union_all(BOXES), degrees), points)


def test_parcels_that_miss_each_other_by_rounding():
    parcels = [shapely.box(0, 0, 0.3, 1), shapely.box(0.1 + 0.2, 0, 1, 1)]
    assert_same_area(parcels, shapely.box(0, 0, 1, 1), [[0.31, 0.5], [2, 2]])


@given(seeds, st.sampled_from([0, 7]))
def test_any_parts_give_their_union(seed, degrees):
    """On a coarse grid they share edges and vertices, overlap, repeat and enclose holes."""
    rng = np.random.default_rng(seed)
    parts = [shapely.MultiPoint(rng.integers(0, 6, (4, 2))).convex_hull for _ in range(5)]
    parts = [part for part in parts if part.area] + [
        shapely.box(2, 2, 7, 7) - shapely.box(3, 3, 6, 6)
    ]
    expected = turned(shapely.union_all(parts), degrees)
    assert_same_area([turned(p, degrees) for p in parts], expected, rng.uniform(-1, 7, (8, 2)))


@given(seeds)
def test_whatever_shapely_calls_valid_is_accepted(seed):
    rng = np.random.default_rng(seed)
    corners, degrees = rng.integers(0, 4, (4, 2)), rng.uniform(0, 90)
    a, b, c, d = (turned(shapely.box(*corner, *(corner + 2)), degrees) for corner in corners)
    parts = shapely.get_parts(a.union(b).symmetric_difference(c).union(d))
    area = shapely.MultiPolygon([part for part in parts if part.geom_type == "Polygon"])
    place, points = ck.inside(area), rng.uniform(-6, 6, (8, 2))
    moves = [np.linalg.norm(ck.project(p, 1, place)[0] - p) for p in points]
    close(moves, area.distance(shapely.points(points)), 1e-9)


def test_bare_rings_that_overlap_nest_and_repeat():
    a, b, hole, island = (
        shapely.box(*ends) for ends in ([0, 0, 6, 6], [5, 5, 9, 9], [1, 1, 4, 4], [2, 2, 3, 3])
    )
    rings = [np.array(box.exterior.coords) for box in (island, a, hole, b, b)]
    points = np.random.default_rng(0).uniform(0, 9, (60, 2))
    assert_same_area(rings, (a - hole) | island | b, points)


def test_stray_lines_among_polygons_are_left_out():
    mended = shapely.make_valid(shapely.Polygon([(0, 0), (2, 0), (2, 2), (5, 5), (2, 2), (0, 2)]))
    with pytest.warns(ck.ConstraintWarning, match="LineString"):
        close(ck.project([4, 4], 1, ck.inside(mended))[0], [2, 2])


def test_a_long_slanted_comb():
    comb = scenarios.comb(10_000)
    points = np.random.default_rng(0).uniform(0, 5000, (5, 2))
    place = ck.inside(comb)
    moves = [np.linalg.norm(ck.project(p, 1, place)[0] - p) for p in points]
    close(moves, shapely.Polygon(comb).distance(shapely.points(points)), 1e-9)


def test_a_union_needs_no_shapely():
    code = (
        "import sys; sys.modules['shapely'] = None; import numpy as np, constrainkf as ck\n"
        "box = np.array([[0, 0], [2, 0], [2, 4], [0, 4]])\n"
        "print(ck.project([2.1, 1], 1, ck.outside([box, box + [2, 0]]))[0].round(9) + 0)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[2.1 0. ]\n"
