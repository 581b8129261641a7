"""The route that was travelled, the distance along it, and real drives."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import constrainkf as ck
import scenarios
import streets
from manual import DATA
from models import constant_velocity
from support import close

pytestmark = pytest.mark.filterwarnings(
    "error::constrainkf.ConstraintWarning", "ignore:Numba is not installed"
)
both_calls = pytest.mark.parametrize("call", [ck.filter_many, ck.smooth])
SIX = streets.segments_of(np.column_stack((100.0 * np.arange(7), np.zeros(7))))
DRIVES = "07", "26", "39", "46", "48", "85"


def driven(way, speed=10.0, sigma=1.0, seed=0):
    """A model that starts on the way, its fixes, and the distances that they are at."""
    s = np.arange(speed / 2, streets.length(way), speed)
    truth = streets.states_at(np.asarray(way, float), s, speed)
    model = constant_velocity(1, 5, sigma**2).but(x=truth[0], P=100 * np.eye(4))
    return model, np.random.default_rng(seed).normal(truth[:, :2], sigma), s


def on(model, *lines, **options):
    return ck.constrain(model.build(), ck.on_path(*lines, velocity=[2, 3], **options))


@pytest.mark.parametrize("options", [{}, {"within": 2}, {"one_way": True}])
def test_the_lines_between_the_fixes(options):
    model, zs = constant_velocity(1, 1e5, 1).but(P=1e4 * np.eye(4)), [[50, 1], [350, 0], [550, -1]]
    kf = ck.constrain(model.build(), ck.on_path(SIX, **options))
    found = ck.smooth(kf, np.array(zs))
    assert found.matched.tolist() == [0, 3, 5] and found.route.tolist() == [0, 1, 2, 3, 4, 5]
    close(found.along, 50, 0.1)
    assert pickle.loads(pickle.dumps(found)).route.tolist() == found.route.tolist()


def test_several_series_have_a_route_each():
    kf = ck.constrain(constant_velocity(1, 1e5, 1).but(P=1e6 * np.eye(4)).build(), ck.on_path(SIX))
    zs = [np.array([[50.0, 0], [250, 0]]), np.array([[550.0, 0], [450, 0], [250, 0]])]
    with ThreadPoolExecutor(2) as pool:
        for found in ck.smooth(kf, zs), ck.smooth(kf, zs, executor=pool):
            assert [route.tolist() for route in found.route] == [[0, 1, 2], [5, 4, 3, 2]]
            assert np.isnan(found.along[0, 2])
    assert ck.filter_many(kf, zs).route is None


@pytest.mark.parametrize("every", [1, 10, 30])
@pytest.mark.parametrize("seed", range(4))
def test_a_route_joins_and_keeps_to_one_way(seed, every):
    segments, one_way = streets.grid(14)
    way = streets.way_through(segments, one_way, np.random.default_rng(seed))
    model, zs, _ = driven(way, sigma=4, seed=seed)
    model = constant_velocity(every, 5, 16).but(x=model.x, P=model.P * every**2)
    found = ck.smooth(on(model, segments, one_way=one_way), zs[::every])
    assert {*found.matched} <= {*found.route}
    ends = [segments[found.route[0], i] for i in ((1,) if one_way[found.route[0]] else (0, 1))]
    for line in found.route[1:]:
        directions = [segments[line]] + [segments[line, ::-1]] * (not one_way[line])
        ends = [end for start, end in directions if any((start == at).all() for at in ends)]
        assert ends
    if every == 1:  # with fewer fixes, two ways round a block may be equally short
        assert not streets.wrong_street(way, segments[found.route].mean(axis=1)).any()


def test_a_turn_in_the_street_adds_no_line_beyond_it():
    model, zs, _ = driven([[0, 0], [260, 0], [20, 0]])
    assert ck.smooth(on(model, SIX), zs).route.tolist() == [0, 1, 2, 1, 0]


RING = 80 * scenarios.on_circle(np.linspace(0, 2 * np.pi, 500)).T
SPUR = np.array([[0, 0], [200, 0], [200, 150], [200, 0], [400, 0.0]])


@both_calls
@pytest.mark.parametrize("line", [streets.finely(streets.TUNNEL, 0.7), RING, SPUR])
def test_along(call, line):
    laps = 2 if line is RING else 1
    model, zs, s = driven(np.concatenate([line[:1], *[line[1:]] * laps]), speed=7)
    found = call(on(model, [[[900, 900], [990, 900]], line]), zs)
    errors = (found.along - s + 99) % streets.length(line) - 99
    assert (found.matched == 1).all() and np.quantile(np.abs(errors), 0.9) < 4
    close(scenarios.along(line, found.along), found.x[:, :2], 1e-6)
    assert call is ck.filter_many or (found.route.tolist() == [1] and np.abs(errors).max() < 9)


def test_along_in_a_report_and_off_the_map():
    kf = ck.constrain(constant_velocity(1, 1, 1e-6).build(), ck.on_path(SIX, gate=1e-4))
    for z, line, along in ([230, 0], 2, 30), ([240, 90], -1, np.nan):
        kf.x, kf.P = np.array([*z, 0.0, 0]), np.eye(4)
        kf.update(z)
        assert kf.constraint_report.matched == line
        close(kf.constraint_report.along, along, 1e-6)


def osmnx_edges():
    """As ``graph_to_gdfs`` has them: a row for each direction, indexed by (u, v, key)."""
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    lines = [streets.finely(line[::way], 30) for line in SIX for way in (1, -1)]
    lines[1::2] = [line[::-1] for line in lines[::2]]
    rows = [(i + k, i + 1 - k, 0, False if i else [False, True]) for i in range(6) for k in (0, 1)]
    geometry = [shapely.LineString(line + np.array([4e5, 58e5])) for line in lines]
    table = geopandas.GeoDataFrame(rows, geometry=geometry, crs=32633, columns=[*"uvk", "oneway"])
    return table.set_index([*"uvk"])


@both_calls
@pytest.mark.parametrize("eastwards", [True, False])
def test_an_osmnx_table_gives_the_row_that_runs_with_the_car(call, eastwards):
    table = osmnx_edges()
    model, zs, s = driven(np.array([[4e5, 58e5], [4e5 + 600, 58e5]])[:: 1 if eastwards else -1])
    found = call(on(model, table, one_way="oneway"), zs)
    frame = found.to_frame()
    u, v, _ = np.transpose(table.index[frame["matched"]].tolist())
    assert ((v > u) == eastwards).all()
    close(frame["along"], s % 100, 4)
    assert call is ck.filter_many or len(found.route) == 6


@pytest.mark.parametrize(
    ("flag", "ways"),
    [("-1", [-1]), (-1, [-1]), ("reverse", [-1]), ("yes", [1]), ("reversible", [1, -1]),
     ("alternating", [1, -1]), (None, [1, -1])],
)  # fmt: skip
def test_openstreetmaps_values(flag, ways):
    lines = [[[0, 0], [300, 0]], [[0, 6], [300, 6]], [[0, 0], [0, 6]], [[300, 0], [300, 6]]]
    route = pickle.loads(pickle.dumps(ck.on_path(lines, one_way=[flag, "no", "no", "no"])))
    for way in 1, -1:
        model, zs, s = driven(np.array([[20, 2.0], [280, 2]])[::way], sigma=2)
        found = ck.smooth(ck.constrain(model.build(), route), zs)
        assert found.route.tolist() == [0 if way in ways else 1]
        close(found.along, 20 + s if way > 0 else 280 - s, 6)


def test_a_misspelt_column_is_named():
    with pytest.raises(ck.ConstraintError, match=r"names the column 'one_way'.*'oneway'"):
        ck.on_path(osmnx_edges(), one_way="one_way")


@both_calls
@pytest.mark.parametrize("onward", [1, 2])
def test_a_car_that_stands_before_a_junction(call, onward):
    runs = (streets.at_the_lights(np.random.default_rng(seed), onward) for seed in range(20))
    wrong = [call(on(model, streets.CROSSING), zs).matched[25:115] != 0 for model, zs in runs]
    assert np.mean(wrong) < 0.1


@both_calls
def test_a_walker_who_cuts_across_a_block(call):
    block = streets.segments_of(np.array([[-100, 0], [0, 0], [150, 0], [150, 150], [150, 250.0]]))
    _, zs, _ = driven([[-100, 0], [0, 0], [150, 150], [150, 250]], speed=1.5, sigma=3)
    model = constant_velocity(1, 0.1, 9).but(x=np.array([-100, 0, 1.5, 0]))
    with pytest.warns(ck.ConstraintWarning, match="left the map"):
        call(on(model, block), zs)
    found = call(on(model, block, gate=1e-4), zs)
    assert (found.matched == -1).any() and np.isnan(found.along[found.matched < 0]).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rho", [0.98, 0])
def test_fit_finds_errors_that_last(seed, rho):
    rng, road = np.random.default_rng(seed), [[-100, 0], [9000, 0]]
    noise = streets.lasting_noise(rng, 500, 1, rho)
    speeds = 10 + 0.1 * rng.normal(size=500).cumsum()
    zs = np.outer(speeds.cumsum(), [1, 0]) + 4.2 * noise / np.mean(noise[:, 1] ** 2) ** 0.5
    model = constant_velocity(1, 1, 25).but(x=np.array([0, 0, 10.0, 0]), P=25 * np.eye(4))
    fitted = ck.fit(on(model, road), zs)
    assert (2.1 if rho else 3.8) < fitted.R[0, 0] ** 0.5 < 4.8
    found = ck.filter_many(fitted, zs)
    assert found.log_likelihood == pytest.approx(fitted.fit_report.log_likelihood)
    ck.smooth(fitted, zs)


BERLIN = [[13.38, 52.51], [13.39, 52.51], [13.39, 52.52], [13.38, 52.51]]


@pytest.mark.parametrize(
    ("make", "kind"), [(ck.on_path, "LineString"), (ck.inside, "Polygon"), (ck.outside, "Polygon")]
)
def test_a_map_in_degrees_is_refused_once_the_estimate_shows_it(make, kind):
    geometry = {"type": kind, "coordinates": [BERLIN] if kind == "Polygon" else BERLIN}
    shape = make(
        {"type": "FeatureCollection", "features": [{"type": "Feature", "geometry": geometry}]}
    )
    z = np.array([390e3, 5819e3])
    kf = ck.constrain(constant_velocity(1, 1, 25).but(P=1e14 * np.eye(4)).build(), shape)
    calls = kf.update, lambda z: ck.smooth(kf, [z] * 3), lambda z: ck.project(z, 25, shape)
    for call in calls:
        with pytest.raises(ck.ConstraintError, match=r"in degrees.*to_crs"):
            call(z)
    assert not kf.x.any()
    assert np.isfinite(ck.project([13.4, 52.5], 1, shape)[0]).all()


def test_tables_of_different_crs_are_refused():
    table = osmnx_edges()
    with pytest.raises(ck.ConstraintError, match=r"different crs.*to_crs"):
        ck.on_path([table, table.to_crs(32632)])
    assert ck.on_path([table, table.copy()]).edges.starts.size


@both_calls
@pytest.mark.parametrize("jitter", [0, 1e-3])
def test_thousands_of_copies_of_a_street(call, jitter):
    copies = SIX[0] + jitter * np.random.default_rng(0).normal(size=(5000, 2, 2))
    model, zs, s = driven(SIX[0])
    close(call(on(model, copies), zs).along, s, 4)


@pytest.mark.slow
def test_the_real_drives():
    if not (folder := DATA / "gps_drives").exists():
        pytest.skip("gps_drives is not distributed; set CONSTRAINKF_DATA to the folder that has it")

    def runs(call=ck.smooth, **how):
        for name in DRIVES:
            kf, zs, options, (segments, one_way), true = streets.real_drive(folder, name, **how)
            kf = ck.constrain(kf, ck.on_path(segments, velocity=[2, 3], one_way=one_way))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # one of them ends in a car park
                found = call(kf, zs, **options)
            yield (~true[found.matched]).sum(), segments, true, found.route

    wrong = sum(run[0] for run in runs())
    assert wrong <= 20
    for deviation in 2.5, 10:
        assert sum(run[0] for run in runs(deviation=deviation)) == pytest.approx(wrong, rel=0.25)
    assert sum(run[0] for run in runs(ck.filter_many)) <= 119
    assert np.mean([streets.mismatch(*run[1:]) for run in runs(every=10)]) < 0.02
    assert np.mean([streets.mismatch(*run[1:]) for run in runs(every=30)]) < 0.05
