"""Street maps as users hold them: their lines, flags and size, filtered and smoothed."""

import json
import pickle

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.optimize import minimize

import constrainkf as ck
from constrainkf._gaussian.intervals import cut
from models import constant_velocity, covariance
from scenarios import position_error
from streets import distances, grid, segments_of, trip, way_through, wrong_street
from support import close, loop

RATES = [2, 3]


def town(seed=0):
    rng, (segments, flags) = np.random.default_rng(seed), grid(12)
    way = way_through(segments, flags, rng)
    model, zs, truth = trip(way, rng)
    return segments, flags, way, model.but(Q=80 * model.Q), zs, truth


@pytest.mark.parametrize("run", [ck.filter_many, ck.smooth])
@pytest.mark.parametrize("options", [{}, {"within": 2}, {"velocity": RATES}])
def test_matched_is_the_line_that_the_estimate_is_on(run, options):
    segments, _, _, model, zs, _ = town()
    kf = ck.constrain(model.build(), ck.on_path(segments, **options))
    result = run(kf, [zs[:40], zs[:40] + 3])
    assert result.matched.shape == (2, 40) and result.matched.dtype.kind == "i"
    for xs, matched in zip(result.x, result.matched, strict=True):
        assert (distances(segments, xs)[range(40), matched] < options.get("within", 0) + 1e-6).all()
    assert run(model.build(), zs).matched is None
    assert (run(kf, zs[:3], constraints=[None, [], None]).matched >= 0).tolist() == [1, 0, 1]
    if run is ck.filter_many:
        assert [r.matched for r in loop(kf, zs[:40])[2]] == result.matched[0].tolist()


def test_a_table_of_streets():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    segments, flags, _, model, zs, _ = town()

    def matched(streets, one_way):
        route = pickle.loads(pickle.dumps(ck.on_path(streets, velocity=RATES, one_way=one_way)))
        return ck.filter_many(ck.constrain(model.build(), route), zs[:50]).matched

    # Each row has two segments, after one with no geometry.
    expected = 1 + matched(segments, flags) // 2
    shapes = [None, *map(shapely.MultiLineString, segments.reshape(-1, 2, 2, 2).tolist())]
    columns = {"flag": [False, *flags[::2]], "osm": [None, *np.where(flags[::2], "yes", None)]}
    table = geopandas.GeoDataFrame(
        columns, [f"way {i}" for i in range(len(shapes))], geometry=shapes
    )
    for one_way in (table.flag, table.osm, "osm", table.flag[::-1], table.flag.astype(float).array):
        assert (matched(table, one_way) == expected).all()
    for streets in (table.geometry, table.to_json(), json.loads(table.to_json()), shapes):
        assert (matched(streets, table.flag) == expected).all()
    alone = shapely.MultiLineString(segments.tolist())
    assert (1 + matched(alone, flags) // 2 == expected).all()
    for one_way, message in (
        (flags, "has 157 lines"),
        (table.flag[1:], "lacks some labels"),
        (table.osm.fillna("maybe"), "holds 'maybe'"),
        ("oneway", "names the column 'oneway'"),
    ):
        with pytest.raises(ck.ConstraintError, match=message):
            ck.on_path(table, one_way=one_way)
    assert "one_way=<72 lines>" in repr(ck.on_path(table, one_way="flag"))


@pytest.mark.parametrize("within", [0, 4])
def test_the_index_finds_what_trying_every_edge_finds(within, monkeypatch):
    rng, long = np.random.default_rng(0), [[[-9e3, -20], [9e3, 3000]]]
    route = ck.on_path(np.concatenate([grid(45)[0], long]), within=within)
    cases = [
        (rng.normal(1800, spread, 3), covariance(rng, 3, rank) + 1e-6 * np.eye(3))
        for spread in (500, 2e4)
        for rank in (1, 5)
        for _ in range(25)
    ]
    found = [ck.project(x, P, route)[0] for x, P in cases]
    assert "_index" in vars(route)
    monkeypatch.setattr("constrainkf._constraints.route._FEW", np.inf)
    close(found, [ck.project(x, P, route)[0] for x, P in cases], 1e-6)


@pytest.mark.parametrize("options", [{}, {"within": 3}])
@pytest.mark.parametrize("others", [[], ck.Bounds(-9, 9, RATES)])
def test_a_smoothed_run_never_goes_back_on_a_one_way_street(options, others):
    _, _, way, model, _, truth = town(3)
    segments, flags = segments_of(way), np.arange(len(way) - 1) % 5 < 4
    rng = np.random.default_rng(0)
    zs = rng.normal(truth[:, :2].repeat(np.where(np.arange(len(truth)) % 20, 1, 15), axis=0), 10)
    for one_way in (False, flags):
        route = ck.on_path(segments, one_way=one_way, **options)
        result = ck.smooth(ck.constrain(model.build(), route, others), zs[:120])
        lines, spans = result.matched[1:], np.diff(segments, axis=1)[:, 0]
        ahead = (np.diff(result.x[:, :2], axis=0) * spans[lines]).sum(axis=1)
        least = ahead[flags[lines] & (lines == result.matched[:-1])].min()
        assert (least > -1e-5) == (one_way is flags)


def test_on_a_straight_one_way_street_smoothing_is_exact():
    zs, model = np.array([[0, 1], [3, -1], [2, 2], [1, 0], [6, 1.0]]), constant_velocity(1, 1, 1)
    street = ck.on_path([[-99, 0], [99, 0]], one_way=True)
    line = constant_velocity(1, 1, 1, axes=1)

    def cost(flat):
        X = flat.reshape(-1, 2)
        noise = X[1:] - X[:-1] @ line.F.T
        misses = X[1:, 0] - zs[:, 0]
        return X[0] @ X[0] + np.vdot(noise, noise @ np.linalg.inv(line.Q)) + misses @ misses

    rule = {"type": "ineq", "fun": lambda flat: np.diff(flat[2::2])}
    expected = minimize(cost, np.zeros(12), constraints=rule, tol=1e-12).x[2:].reshape(-1, 2)
    close(ck.smooth(ck.constrain(model.build(), street), zs).x[:, ::2], expected, 1e-4)


def test_driving_the_wrong_way_is_not_smoothed_in_silence():
    zs = np.outer(np.arange(40), [-10.0, 0])
    kf = constant_velocity(1, 1, 1).but(P=100 * np.eye(4)).build()
    with pytest.warns(ck.ConstraintWarning, match="one_way"):
        ck.smooth(ck.constrain(kf, ck.on_path([[-999, 0], [99, 0]], one_way=True)), zs)


@pytest.mark.slow
def test_the_network_helps():
    found = []
    for seed in range(10):
        segments, flags, way, model, zs, truth = town(seed)
        routes = ck.on_path(segments), ck.on_path(segments, velocity=RATES, one_way=flags)
        runs = [
            f(ck.constrain(model.build(), r), zs)
            for f in (ck.filter_many, ck.smooth)
            for r in routes
        ]
        found.append(
            [(position_error(r.x, truth[:, :2]), wrong_street(way, r.x).mean()) for r in runs]
        )
    nearest, followed, two_way, one_way = np.mean(found, axis=0)
    assert (followed < [0.95, 0.7] * nearest).all() and (one_way <= 1.01 * two_way).all()


@pytest.mark.parametrize("ends", [(-1, 2), (3, 4), (-30, -29), (0.3, 0.301), (-50, 50), (8, 1e4)])
def test_the_moments_of_a_cut(ends):
    peak = np.clip(0, *ends)

    def moment(k):
        own = np.clip(ends, peak - 12, peak + 12)
        return integrate.quad(lambda t: (t - peak) ** k * np.exp((peak**2 - t**2) / 2), *own)[0]

    mass, first, second = map(moment, range(3))
    expected = np.log(mass) + stats.norm.logpdf(peak), peak + first / mass
    close(
        np.ravel(cut(*np.array(ends, float)[:, None])),
        [*expected, second / mass - (first / mass) ** 2],
    )
