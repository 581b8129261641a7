"""With a velocity, a filter follows its route's network."""

import copy
import pickle
import warnings

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.linalg import block_diag

import constrainkf as ck
import families
import scenarios
from models import Model, constant_velocity
from oracles import measured, predicted
from scenarios import along, position_error
from streets import (
    TUNNEL,
    distances,
    finely,
    grid,
    segments_of,
    states_at,
    trip,
    way_through,
    wrong_street,
)
from support import (
    FILTERPY_2,
    METHODS,
    agree,
    close,
    every_kind,
    frozen,
    is_covariance,
    loop,
    recording,
)

pytestmark = pytest.mark.filterwarnings("error")
RATES = [2, 3]
LINE = np.array([[-4000.0, -3000], [4000, 3000]])
UNIT = np.array([0.8, 0.6])


def tunnel(steps=60):
    model = constant_velocity(1, 0.1, 100).but(x=np.array([0, 0, 15.0, 0]), P=100 * np.eye(4))
    zs = np.outer(np.arange(1, steps + 1), [15.0, 0])
    zs[30:] = np.nan
    return model, zs


def follow(model, route, zs, kind="KF", **options):
    kf = ck.constrain(model.build(kind), route, **options)
    return loop(kf, zs, model)


def through_the_tunnel(x, tolerance=2):
    close(np.ravel(x)[:2], [700, 270.5], tolerance)
    close(np.ravel(x)[2:4], [0, 15], 0.1 * tolerance)


@every_kind
@pytest.mark.parametrize("gate", [None, 1e-4])
@pytest.mark.parametrize("options", [{}, {"feedback": False}, {"constrain_prediction": True}])
def test_a_tunnel(kind, gate, options):
    model, zs = tunnel()
    xs, _, reports = follow(
        model, ck.on_path(TUNNEL, velocity=RATES, gate=gate), zs, kind, **options
    )
    through_the_tunnel(xs[-1])
    close(xs[:, :2], along(TUNNEL, 15.0 * np.arange(1, 61)), 8)
    assert {report.matched for report in reports} == {0}


def shuffled(line, seed=0):
    rng, segments = np.random.default_rng(seed), segments_of(line)
    return [s[:: rng.choice([-1, 1])] for s in rng.permutation(segments)]


@pytest.mark.parametrize(
    "lines",
    [finely(TUNNEL, 0.2), shuffled(finely(TUNNEL, 3)), [TUNNEL, TUNNEL[::-1]], TUNNEL[::-1]],
    ids=["fine", "shuffled", "twice", "reversed"],
)
def test_how_the_map_is_drawn_does_not_matter(lines):
    model, zs = tunnel()
    zs += np.random.default_rng(0).normal(0, 10, zs.shape)
    found, expected = (follow(model, ck.on_path(r, velocity=RATES), zs) for r in (lines, TUNNEL))
    close(found[0][3:, :2], expected[0][3:, :2], 0.5)
    np.testing.assert_allclose(found[1][-1], expected[1][-1], 0.01, 1e-6)


def town_trip(seed, **options):
    rng, (segments, flags) = np.random.default_rng(seed), grid(12)
    way = way_through(segments, flags, rng)
    return segments, flags, way, *trip(way, rng, **options)


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_nor_do_units_origin_or_axes(scale):
    segments, flags, _, model, zs, _ = town_trip(0)
    model, turn = model.but(Q=40 * model.Q), scale * np.array([[0.6, -0.8], [0.8, 0.6]])
    zs[40:48] = np.nan
    T, origin = block_diag(turn, 3.6 * turn)[[0, 2, 1, 3]], scale * np.array([4e5, 6e6])
    back, shift = np.linalg.inv(T), np.array([origin[0], 0, origin[1], 0])
    P, Q = (T @ M @ T.T for M in (model.P, model.Q))
    other = Model(
        T @ model.x + shift, P, T @ model.F @ back, Q, turn @ model.H @ back, scale**2 * model.R
    )
    route = ck.on_path(segments @ turn.T + origin, [0, 2], velocity=[1, 3], one_way=flags)
    expected = follow(model, ck.on_path(segments, velocity=RATES, one_way=flags), zs)[0]
    close((follow(other, route, zs @ turn.T + origin)[0] - shift) @ back.T, expected, 0.05)


def like_a_kf(kind):
    """filterpy 1.4.5's sigma points lack Q, unless an equality has them drawn again."""
    return [ck.fixed_sum(0, noise=1e30)] if kind == "UKF" and not FILTERPY_2 else []


@every_kind
def test_on_a_straight_road_it_is_a_filter_in_arc_length(kind):
    """With uneven steps, gaps, and up to three sensors in a step."""
    rng, B = np.random.default_rng(0), np.kron(np.eye(2), UNIT[:, None])
    m, C, truth = np.array([0, 12.0]), np.diag([100.0, 4]), np.array([5, 11.0])
    model = constant_velocity(1, 1, 1).but(x=B @ m, P=np.kron(C, np.eye(2)))
    kf = ck.constrain(model.build(kind), ck.on_path(LINE, velocity=RATES), *like_a_kf(kind))
    for dt in rng.uniform(0.1, 3, 40):
        plane, line = (constant_velocity(dt, 0.05, 1, axes) for axes in (2, 1))
        kf.F, kf.Q, kf.fx = plane.F, plane.Q, lambda x, dt, F=plane.F: F @ x
        kf.predict()
        (m, C), truth = predicted(line, m, C), line.F @ truth
        sensors = (np.eye(2, 4), 25), (np.array([[1.0, 0, 0, 0]]), 9), (B[:, 1:].T, 0.2)
        for H, r in (s for s in sensors if rng.random() < 0.6):
            z, R = rng.normal(H @ B @ truth, r**0.5), r * np.eye(len(H))
            own = {"KF": {"H": H}, "EKF": {}, "UKF": {"hx": H.dot}}[kind]
            model.but(H=H).update(kf, z, R=R, **own)
            m, C = measured(m, C, z, H @ B, R)
            close(np.linalg.solve(np.linalg.cholesky(C), B.T @ kf.x - m), 0, 0.02)
            np.testing.assert_allclose(kf.P, B @ C @ B.T, 0.02, 1e-6)


def with_more_states():
    """Accelerations, and a fuel gauge that has nothing to do with the road."""
    F = block_diag(np.kron([[1, 1, 0.5], [0, 1, 1], [0, 0, 0.8]], np.eye(2)), 1)
    Q = block_diag(np.kron(np.diag([1e-3, 1e-3, 0.01]), np.eye(2)), 0.01)
    x, P = np.array([0, 0, 15, 0, 0, 0, 50.0]), np.diag([100, 100, 4, 4, 0.01, 0.01, 1])
    return Model(x, P, F, Q, np.eye(7)[[0, 1, 6]], np.diag([100, 100, 1.0]))


@every_kind
def test_further_states(kind):
    model, zs = with_more_states(), np.column_stack([tunnel()[1], 50 - 0.1 * np.arange(60)])
    xs, Ps, _ = follow(model, [ck.on_path(TUNNEL, velocity=RATES), *like_a_kf(kind)], zs, kind)
    through_the_tunnel(xs[-1], 5)
    free = ck.filter_many(model.build(), zs)
    close(xs[:, 6], free.x[:, 6])
    close(Ps[:, 6, 6], free.P[:, 6, 6])
    assert all(is_covariance(P, 1e-9) for P in Ps)


def test_an_input_that_brakes():
    model, zs = tunnel()
    kf = ck.constrain(model.build(), ck.on_path(TUNNEL, velocity=RATES))
    kf.B = np.array([[0.5], [0], [1], [0]])
    result = ck.filter_many(kf, zs, us=np.where(np.arange(60) < 30, 0, -0.25))
    close(result.x[-1], states_at(TUNNEL, np.array([900 - 0.125 * 30**2]), 7.5)[0], 1.5)


def test_heights():
    ramp = np.column_stack([TUNNEL, [0, 0, 5, 20, 20]])
    model = constant_velocity(1, 0.1, 100, 3).but(x=15 * np.eye(6)[3], P=100 * np.eye(6))
    zs = np.column_stack([tunnel()[1], np.zeros(60)])
    zs[30:] = np.nan
    close(
        follow(model, ck.on_path(ramp, velocity=[3, 4, 5]), zs)[0][-1],
        [700, 269.4, 20, 0, 15, 0],
        1,
    )
    flat = follow(tunnel()[0], ck.on_path(ramp, [0, 1], velocity=RATES), tunnel()[1])
    through_the_tunnel(flat[0][-1])


def test_a_ring_is_driven_round_and_an_end_is_not_passed():
    ring = 100 * scenarios.on_circle(np.linspace(0, 2 * np.pi, 200)).T
    ring[-1] = ring[0]
    model = constant_velocity(1, 1e-4, 1).but(x=np.array([100, 0, 0, 10.0]), P=0.01 * np.eye(4))
    xs = follow(model, ck.on_path(ring, velocity=RATES), np.full((150, 2), np.nan))[0]
    close(np.diff(np.unwrap(np.arctan2(xs[:, 1], xs[:, 0]))), 0.1, 0.001)
    model, zs = tunnel(200)
    close(follow(model, ck.on_path(TUNNEL, velocity=RATES), zs)[0][-1, :2], TUNNEL[-1], 20)


@pytest.mark.parametrize("method", [*METHODS, "truncation", "adaptive"])
def test_other_constraints(method):
    model, zs = with_more_states(), np.column_stack([tunnel()[1], np.full(60, 50.0)])
    others = ck.Bounds(upper=[14, 14, 49], indices=[2, 3, 6]), ck.ChangeBounds(0, indices=[0, 1])
    route = ck.on_path(TUNNEL, velocity=RATES)
    xs, _, reports = follow(model, [route, *others, ck.fixed_sum(0, [4, 5])], zs, method=method)
    assert (xs[:, [2, 3, 6]] <= [14, 14, 49]).all() and (np.diff(xs[:, :2], axis=0) > -1e-9).all()
    close(xs[:, 4] + xs[:, 5], 0)
    close(distances(segments_of(TUNNEL), xs).min(axis=1), 0, 1e-6)
    close(xs[-1, [0, 2]], [700, 0], 1e-4)
    assert xs[-1, 1] > 200 and all(report.enforced for report in reports)


@pytest.mark.parametrize("noise", [None, 1e-6])
def test_a_stop_in_the_tunnel(noise):
    model, zs = tunnel()
    route, stop = ck.on_path(TUNNEL, velocity=RATES), ck.LinearEquality(np.eye(4)[2:], 0, noise)
    kf = ck.constrain(model.but(Q=10 * model.Q).build(), route)
    xs = ck.filter_many(kf, zs, constraints=[None] * 45 + [[route, stop]] * 15).x
    close(xs[45:, 2:], 0, 1e-3)
    close(xs[46:, :2] - xs[46, :2], 0, 2)


def test_an_area_that_the_road_leaves():
    model, zs = tunnel()
    fence = ck.inside([[-50, -50], [800, -50], [800, 100], [-50, 100]])
    xs = follow(model, [ck.on_path(TUNNEL, velocity=RATES), fence], zs)[0]
    close(xs[-1, :2], [680, 100], 1e-6)


def test_a_width():
    model = constant_velocity(1, 0.1, 0.02**2).but(x=np.array([0, 2, 15.0, 0]))
    zs = tunnel()[1] + [0, 2]
    xs, _, reports = follow(model, ck.on_path(TUNNEL, within=3, velocity=RATES, gate=1e-4), zs)
    close(xs[:30, :2], zs[:30], 0.01)
    close(xs[-1], [700, 270.5, 0, 15], 3.001)
    assert {report.matched for report in reports} == {0}


@pytest.mark.parametrize("P", [0, 1e4, 1e10])
@pytest.mark.parametrize("R", [0, 100])
def test_certain_and_vague_starts(P, R):
    model, zs = tunnel()
    model = model.but(P=P * np.eye(4), R=R * np.eye(2), x=model.x + P**0.5 * np.array([1, 1, 0, 0]))
    zs[:3] = np.nan
    through_the_tunnel(follow(model, ck.on_path(TUNNEL, velocity=RATES), zs)[0][-1])


def test_the_carriageway_whose_direction_fits():
    route = ck.on_path(
        [[[1e3, 10], [-1e3, 10]], [[-1e3, 0], [1e3, 0]]], velocity=RATES, one_way=True
    )
    for speed in (10, 2):
        model = constant_velocity(1, 0.1, 25).but(x=np.array([0, 6.0, speed, 0]))
        zs = np.column_stack([speed * np.arange(1, 31), np.full(30, 6.0)])
        for run in (ck.filter_many, ck.smooth):
            result = run(ck.constrain(model.build(), route), zs)
            assert (result.matched == 1).all()
            close(result.x[:, 1], 0)


def test_a_vehicle_may_park_and_turn_round():
    s = np.concatenate([10.0 * np.arange(30), np.full(40, 300), 300 - 10.0 * np.arange(30)])
    zs = np.random.default_rng(0).normal(np.outer(s, UNIT), 3)
    model = constant_velocity(1, 4, 9).but(P=100 * np.eye(4))
    xs = follow(model, ck.on_path(LINE, velocity=RATES), zs)[0]
    close(xs[:, :2] @ UNIT, s, 12)
    close(xs[80:, 2:] @ UNIT, -10, 5)
    xs = follow(model, ck.on_path(LINE, velocity=RATES, one_way=True), zs[:70])[0]
    assert (xs[:, 2:] >= 0).all() and abs((xs[40:, :2] @ UNIT).mean() - 300) < 2


@pytest.mark.parametrize("seed", range(5))
def test_after_a_wrong_turn(seed):
    """It turns off in a gap, where going straight on was likelier."""
    streets = [[[0, 0], [500, 0]], [[500, 0], [2000, 0]], [[500, 0], [500, 40], [2000, 40]]]
    way = np.array([[0, 0], [500, 0], [500, 40], [2000, 40.0]])
    model, zs, truth = trip(way, np.random.default_rng(seed))
    zs[(gap := (truth[:, 0] > 400) & (truth[:, 0] < 800))] = np.nan
    kf = ck.constrain(model.build(), ck.on_path(streets, velocity=RATES))
    matched, end = ck.filter_many(kf, zs).matched, np.flatnonzero(gap)[-1]
    assert matched[end] == 1 and (matched[end + 3 :] == 2).all()


@pytest.mark.parametrize("seed", range(5))
def test_a_street_that_the_map_does_not_join(seed):
    way = np.array([[0, 0], [500, 0], [560, 40], [1500, 40.0]])
    model, zs, truth = trip(way, np.random.default_rng(seed))
    route = ck.on_path([[[0, 0], [1500, 0]], way[2:]], velocity=RATES)
    matched = ck.filter_many(ck.constrain(model.but(Q=40 * model.Q).build(), route), zs).matched
    assert (matched[np.argmax(truth[:, 0] > 560) + 6 :] == 1).all()


@pytest.mark.parametrize("velocity", [None, RATES])
def test_off_the_map(velocity):
    model = constant_velocity(1, 1, 25).but(x=np.array([0, 100, 10.0, 0]), P=25 * np.eye(4))
    zs = np.column_stack([10.0 * np.arange(1, 61), np.where(np.arange(60) < 20, 100, 0)])
    road = [[-1e3, 0], [1e3, 0]]
    with pytest.warns(ck.ConstraintWarning, match="left the map") as caught:
        xs = follow(model, ck.on_path(road, velocity=velocity), zs[:20])[0]
    assert len(caught) == 1 and not xs[:, 1].any()
    kf = ck.constrain(model.build(), ck.on_path(road, velocity=velocity, gate=1e-4))
    result, free = ck.filter_many(kf, zs), ck.filter_many(model.build(), zs)
    close(result.x[:20], free.x[:20])
    close(result.P[:20], free.P[:20])
    assert (result.matched[:20] == -1).all() and (result.matched[35:] == 0).all()
    assert (ck.smooth(kf, zs).matched[:20] == -1).all()


def test_a_vehicle_that_leaves_the_road_is_let_go():
    model = constant_velocity(1, 1, 25).but(x=np.array([0, 0, 10.0, 0]))
    zs = along(np.array([[0, 0], [200, 0], [200, 900]]), 10.0 * np.arange(1, 41))
    reports = follow(model, ck.on_path([[0, 0], [1e3, 0]], velocity=RATES, gate=1e-4), zs)[2]
    assert [r.matched for r in reports[:20] + reports[24:]] == [0] * 20 + [-1] * 16


def test_sharp_corners_do_not_close_a_gate():
    segments, flags, way, model, zs, _ = town_trip(1)
    route = ck.on_path(segments, velocity=RATES, one_way=flags, gate=1e-4)
    result = ck.filter_many(ck.constrain(model.build(), route), zs)
    assert (result.matched >= 0).all() and wrong_street(way, result.x).mean() < 0.1


@pytest.mark.parametrize("gaps", [False, True])
def test_P_is_honest(gaps):
    found = []
    for seed in range(12):
        segments, flags, _, model, zs, truth = town_trip(seed)
        zs[(np.arange(len(zs)) % 30 >= 22) & gaps] = np.nan
        xs, Ps, _ = follow(model, ck.on_path(segments, velocity=RATES, one_way=flags), zs)
        found += map(ck.nees, xs, Ps, truth)
    value, dof = np.mean(found, axis=0)
    print(f"NEES {value:.2f} on {dof:.2f}")
    assert 0.5 < value / dof < 2


@every_kind
def test_copies_and_pickles_go_on_exactly(kind):
    segments, flags, _, model, zs, _ = town_trip(2)
    zs[25:35] = np.nan
    kf = ck.constrain(model.build(kind), ck.on_path(segments, velocity=RATES, one_way=flags))
    loop(kf, zs[:30], model)
    stored = pickle.dumps(kf)
    assert b"constrainkf._" not in stored
    twins = copy.copy(kf), copy.deepcopy(kf), pickle.loads(stored)
    expected = loop(kf, zs[30:60], model)
    for twin in twins:
        xs, Ps, reports = loop(twin, zs[30:60], model)
        assert (xs == expected[0]).all() and (Ps == expected[1]).all()
        assert [r.matched for r in reports] == [r.matched for r in expected[2]]


def by_hand(kf):
    kf.x, kf.P = kf.F @ kf.x, kf.F @ kf.P @ kf.F.T + kf.Q


def with_its_own_model(kf):
    kf.x, kf.P = kf.F @ kf.x, kf.F @ kf.P @ kf.F.T + 2 * kf.Q


def with_a_tiny_edit(kf):
    kf.x += 1e-9
    kf.predict()
    kf.P = (kf.P + kf.P.T) / 2


def with_a_small_edit(kf):
    kf.predict()
    kf.x[0] += 0.01


def with_a_new_route(kf):
    kf.constraints = ck.on_path(TUNNEL, velocity=RATES)
    kf.predict()


@pytest.mark.parametrize(
    "predict", [by_hand, with_its_own_model, with_a_tiny_edit, with_a_small_edit, with_a_new_route]
)
def test_other_loops(predict):
    model, zs = tunnel()
    kf = ck.constrain(model.build(), ck.on_path(TUNNEL, velocity=RATES))
    for z in zs:
        predict(kf)
        kf.update(z)
    through_the_tunnel(kf.x, 4 if predict is with_its_own_model else 2)


class Wrapping(KalmanFilter):
    def update(self, z):
        super().update(z)
        self.x[-1] %= 7


def test_skipped_updates_columns_and_a_subclass_that_edits():
    model, zs = with_more_states(), np.column_stack([tunnel()[1], np.full(60, 50.0)])
    model = model.but(x=model.x[:, None])
    kf = ck.constrain(model.build(cls=Wrapping), ck.on_path(TUNNEL, velocity=RATES))
    for step, z in enumerate(zs):
        kf.predict()
        if step < 30 or step == 59:
            kf.update(z)
    through_the_tunnel(kf.x, 5)
    assert kf.x.shape == (7, 1) and kf.x[-1] < 7


def test_a_new_start_is_a_new_filter():
    model, zs = tunnel()
    kf, fresh = (ck.constrain(model.build(), ck.on_path(TUNNEL, velocity=RATES)) for _ in range(2))
    loop(kf, zs[:50])
    kf.x, kf.P = model.x + 1, model.P.copy()
    fresh.x = model.x + 1
    for f in (kf, fresh):
        loop(f, zs[:5])
    agree(kf, fresh)


def test_a_warning_that_is_an_error_loses_nothing():
    model = constant_velocity(1, 1, 1).but(x=np.array([0, 100, 0, 0.0]))
    kf = ck.constrain(model.build(), ck.on_path([[-9, 0], [9, 0]], velocity=RATES))
    loop(kf, [[0, 100]] * 4)
    before = frozen(kf)
    with warnings.catch_warnings(), pytest.raises(ck.ConstraintWarning):
        kf.update([0, 100])
    assert frozen(kf) == before


def test_what_is_refused():
    model = tunnel()[0]
    for rates in ([2], [1, 2], [2, 9]):
        with pytest.raises(ck.ConstraintError, match="velocity"):
            ck.constrain(model.build(), ck.on_path(TUNNEL, velocity=rates))
    with pytest.raises(ck.ConstraintError, match="needs velocity="):
        follow(model, ck.on_path(TUNNEL, one_way=True), [[0, 0]])
    for family in families.FAMILIES:
        with pytest.raises(ck.ConstraintError, match="need a KalmanFilter"):
            ck.constrain(family(**vars(model)), ck.on_path(TUNNEL, velocity=RATES))


def test_the_berlin_recording():
    """smartLoc, by Reisdorf et al. at TU Chemnitz (CC BY-SA 4.0)."""
    fixes, route = (
        np.array(recording(f"berlin_route/{name}.csv").tolist())[:, 1:]
        for name in ("fixes", "route")
    )
    kf, zs, matrices, truth = scenarios.berlin(
        fixes, ck.on_path(route, velocity=RATES, one_way=True)
    )
    assert position_error(ck.filter_many(kf, zs, **matrices).x, truth) <= 23
    assert position_error(ck.smooth(kf, zs, **matrices).x, truth) <= 21.4


def test_after_a_long_gap_the_ways_that_were_given_up_count_again():
    rng, (segments, one_way) = np.random.default_rng(0), grid(8)
    model, zs, truth = trip(way_through(segments, one_way, rng), rng, q=0.3)
    zs[10:55] = np.nan
    route = ck.on_path(segments, [0, 1], velocity=[2, 3], one_way=one_way)
    xs = ck.filter_many(ck.constrain(model.build(), route), zs).x
    assert np.hypot(*(xs - truth)[55:58, :2].T).mean() < model.R[0, 0] ** 0.5
