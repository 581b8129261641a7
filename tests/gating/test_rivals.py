"""A jump is followed, a burst is not, and a bad sensor stays out."""

import copy
import pickle

import numpy as np
import pytest

import constrainkf as ck
import families
import streets
from models import constant_velocity, pipe, plant, simulate, walk
from support import FILTERPY_2, agree, close, every_kind, gated_entries, loop

pytestmark = pytest.mark.filterwarnings(
    "error::constrainkf.ConstraintWarning", "ignore:Numba is not installed"
)
GATE, JUMP = 1e-4, 30


def jumping(model, jump, seed=0, steps=80):
    """A state without process noise that jumps once, and its measurements."""
    truth = [model.x]
    for step in range(steps):
        truth.append(model.F @ truth[-1] + np.multiply(jump, step == JUMP))
    truth = np.array(truth[1:])
    return truth, np.random.default_rng(seed).normal(truth @ model.H.T, model.R.diagonal() ** 0.5)


def follows(model, xs, truth):
    errors = (xs - truth)[JUMP + 20 :] @ model.H.T
    return (np.abs(errors) < 4 * model.R.diagonal() ** 0.5).all()


@every_kind
@pytest.mark.parametrize("options", [{}, {"feedback": False}, {"constrain_prediction": True}])
@pytest.mark.parametrize(
    "jump", [[40, 40, 0, 0], [1e6, 1e6, 0, 0], [0, 0, 20, 20], [-50, -50, 3, 3]]
)
def test_a_vehicle_that_jumps(kind, options, jump):
    model = constant_velocity(1, 1e-3, 1)
    truth, zs = jumping(model, jump)
    road = ck.LinearEquality([[1, -1, 0, 0], [0, 0, 1, -1]], 0)
    kf = ck.constrain(model.build(kind), road, gate=GATE, **options)
    assert follows(model, loop(kf, zs, model)[0], truth)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "jump", [[30, 30, 0, 30, 0, 30], [0, 20, -20, 20, -20, 0], [9, 5, 4, 5, 4, 9]]
)
def test_flows_that_jump(seed, jump):
    model, A = plant(moves=0.01)
    truth, zs = jumping(model, 2 * np.array(jump), seed)
    kf = ck.constrain(model.build(), ck.LinearEquality(A, 0), gate=GATE)
    assert follows(model, loop(kf, zs)[0], truth)


def test_whole_measurements_and_curves():
    model = walk([1, 0], 0.01, 1e-6, 1e-4)
    truth, zs = jumping(model, [-1.6, 0.8])
    for bare in (model.build(), families.cubature(**vars(model))):
        kf = ck.constrain(bare, ck.unit_norm(), gate=GATE)
        assert follows(model, loop(kf, zs)[0], truth)


def test_a_wrong_start():
    model = walk([0], P=1, Q=1e-4)
    close(
        loop(ck.constrain(model.build(), gate=GATE), [500] * 20)[0][10:],
        500,
        0.01,
    )


def in_turn(kf, model, zs):
    xs = []
    for z in zs:
        kf.predict()
        for i in range(len(z)):
            kf.update(z[i], H=model.H[i : i + 1], R=model.R[i, i])
        xs.append(kf.x.copy())
    return np.array(xs)


def test_sensors_that_take_turns():
    model = constant_velocity(1, 1e-3, 1)
    truth, zs = jumping(model, [0, 100, 0, 0])
    kf = ck.constrain(model.build(), gate=GATE)
    assert follows(model, in_turn(kf, model, zs), truth)


@every_kind
@pytest.mark.parametrize("Q", [1e-6, 0.01])
@pytest.mark.parametrize("bias", [1.5, 1e4])
def test_a_sensor_that_the_others_contradict_stays_out(kind, Q, bias):
    model, A = pipe(Q)
    truth, zs = simulate(model, A, 100, np.random.default_rng(0))
    zs[JUMP:, 1] += bias
    zs[40::2, [0, 2]] = np.nan  # the others need not speak at every step
    kf, twin = (
        ck.constrain(model.build(k), ck.LinearEquality(A, 0), gate=GATE) for k in (kind, "KF")
    )
    xs, _, reports = loop(kf, zs, model)
    assert gated_entries(reports, 3)[JUMP:, 1].all() and ck.summarize(reports).sensors == (1,)
    close(xs, truth, 0.4)
    close(in_turn(twin, model, zs), truth, 0.4)


def test_and_does_so_through_a_jump():
    model, A = pipe(1e-4)
    truth, zs = jumping(model, [5, 5, 5])
    zs[10:, 0] = 0
    kf = ck.constrain(model.build(), ck.LinearEquality(A, 0), gate=GATE)
    assert follows(model, loop(kf, zs)[0], truth)


@pytest.mark.parametrize("length", [2, 7, 20])
def test_a_burst_is_over_within_two_readings(length):
    zs = np.zeros(80)
    zs[JUMP : JUMP + length] = 60
    kf = ck.constrain(walk([0], Q=0.05).build(), gate=GATE)
    xs = loop(kf, zs)[0]
    close(xs[: JUMP + 7], 0), close(xs[JUMP + length + 2 :], 0)
    smoothed = ck.smooth(kf, zs)
    close(smoothed.x, 0)
    assert (smoothed.gated == (zs > 0)).all()


@pytest.mark.parametrize("engine", ["stepping", "compiled"])
def test_runs(engine):
    if engine == "compiled":
        pytest.importorskip("numba")
    model = walk([0], Q=0.01)
    truth, zs = map(np.stack, zip(*(jumping(model, [size]) for size in (0, 100, 0)), strict=True))
    zs[:, 60] += 30
    zs[:, JUMP + 3] = np.nan
    kf = ck.constrain(model.build(), gate=GATE)
    result = ck.filter_many(kf, zs, engine=engine, innovations=True)
    assert result.engine == ("mixed" if engine == "compiled" else engine)
    close(result.y[1, 50], zs[1, 50] - result.x[1, 49])
    # Smoothing knows that the data were right, and keeps only the spike out.
    smoothed = ck.smooth(kf, zs, engine=engine)
    assert (smoothed.gated[..., 0] == (np.arange(80) == 60)).all()
    assert np.abs(smoothed.x - truth).max() < 1.5
    close(result.x[1], loop(kf, zs[1])[0])


@pytest.mark.parametrize("stop", [1, 5, 12, 22])
def test_copies_go_on_exactly_and_a_failed_step_loses_nothing(stop):
    model, A = pipe(1e-4)
    zs = jumping(model, [5, 5, 5])[1]
    zs[JUMP + 20 :] -= 5
    kf = ck.constrain(model.build(), ck.LinearEquality(A, 0), gate=GATE)
    loop(kf, zs[: JUMP + stop])
    twins = pickle.loads(pickle.dumps(kf)), copy.deepcopy(kf), copy.copy(kf)
    with pytest.raises(ck.ConstraintError):
        kf.update(zs[JUMP], constraints=[ck.Bounds(1, 2), ck.Bounds(3, 4)])
    with pytest.raises(ck.ConstraintError):
        kf.update(zs[JUMP], constraints=ck.NonlinearEquality(lambda x: x @ x, -1))
    expected = loop(kf, zs[JUMP + stop :])[0]
    for twin in twins:
        close(loop(twin, zs[JUMP + stop :])[0], expected, 0)
        agree(twin, kf, 0)


def test_a_new_start_forgets_the_doubt():
    kf = ck.constrain(walk([0], Q=0.01).build(), gate=GATE)
    loop(kf, [0] * 20 + [500] * 9)
    close(kf.x, 0)
    kf.x, kf.P = np.array([10.0]), np.eye(1)
    close(loop(kf, [510, 10])[0], 10)


@every_kind
def test_a_bad_first_reading(kind):
    model = walk([0], P=1e6, Q=0.01)
    kf, zs = ck.constrain(model.build(kind), gate=GATE), [50] + [10] * 8
    result = ck.smooth(kf, zs, **keywords(model, kind))
    close(result.x, 10, 1e-4)
    assert result.gated.tolist() == [True] + [False] * 8
    # The UKF of filterpy 1.4.5 leaves Q out of S, and so overshoots a jump by a hundredth.
    close(loop(kf, zs, model)[0][2:], 10, 0.1 if FILTERPY_2 else 0.4)


def keywords(model, kind):
    return {"HJacobian": lambda x: model.H, "Hx": model.H.dot} if kind == "EKF" else {}


@pytest.mark.parametrize("where", [[0], [1], [200], range(100, 106), range(200, 220), [0, 399]])
def test_fit_gives_the_variances_without_the_outliers(where):
    rng, model = np.random.default_rng(0), walk([0], P=1e6)
    zs = rng.normal(np.cumsum(0.3 * rng.normal(size=400)))
    bad = np.isin(np.arange(400), where)
    fitted = ck.fit(ck.constrain(model.build(), gate=GATE), zs + 100 * bad)
    expected = ck.fit(model.build(), np.where(bad, np.nan, zs))
    np.testing.assert_allclose([fitted.Q, fitted.R], [expected.Q, expected.R], 0.1)


@pytest.mark.parametrize("how", ["args", "lambdas", "by hand", "error state"])
def test_no_way_of_calling_locks_a_sensor_out(how):
    model = walk([0, 0], Q=0.01, R=1)
    truth, zs = jumping(model, [0, 50])
    kf, nominal, eye = ck.constrain(model.build("EKF"), gate=GATE), np.zeros(2), np.eye(2)
    for z in zs:
        if how == "by hand":
            kf.P = kf.P + kf.Q
        else:
            kf.predict()
        for i in range(2):
            if how == "lambdas":
                kf.update(z[i], lambda x, i=i: eye[[i]], lambda x, i=i: x[[i]], R=1)
            else:
                own = z[i] - nominal[i]
                kf.update(own, lambda x, i: eye[[i]], lambda x, i: x[[i]], 1, args=i, hx_args=i)
        if how == "error state":
            nominal, kf.x = nominal + kf.x, np.zeros(2)
    assert np.abs(nominal + kf.x - truth[-1]).max() < 1


@pytest.mark.parametrize("separately", [False, True])
def test_a_slow_sensor_shows_that_a_fast_one_has_failed(separately):
    model = walk([0], Q=0.05).but(H=np.ones((2, 1)), R=np.eye(2))
    zs = np.random.default_rng(0).normal(size=(300, 2))
    zs[np.arange(300) % 15 > 0, 1] = np.nan
    zs[JUMP + 1 :, 0] += 50
    kf = ck.constrain(model.build(), gate=GATE)
    xs = in_turn(kf, model, zs) if separately else loop(kf, zs)[0]
    assert np.abs(xs[45:]).max() < 3


def test_too_small_an_R_widens_the_gate():
    model = constant_velocity(1, 1e-2, 1)
    zs = jumping(model, [0, 0, 0, 0], steps=300)[1]
    result = ck.filter_many(ck.constrain(model.but(R=model.R / 100).build(), gate=GATE), zs)
    assert result.gated[50:].mean() < 0.02


def test_a_gate_for_one_update():
    kf = ck.constrain(walk([0], Q=0).build())
    kf.update(50, gate=GATE)
    assert kf.constraint_report.gated == ("z[0]",)
    kf.gate = GATE
    kf.update(50, gate=False)
    close(kf.x, 25)
    with pytest.raises(ck.ConstraintError, match="Pass the probability"):
        kf.update(0, gate=3)
    with pytest.raises(ck.ConstraintError, match=r"kf\.gate = "):
        ck.filter_many(walk([0]).build("UKF"), [0], gate=GATE)


def test_a_refill():
    truth = np.r_[np.linspace(60, 30, 60), np.linspace(90, 60, 60)]
    zs = np.random.default_rng(0).normal(truth, 2)
    falls = ck.ChangeBounds(upper=0, gate=GATE)
    kf = ck.constrain(walk([60], P=100, Q=0.5, R=4).build(), pickle.loads(pickle.dumps(falls)))
    for run in (ck.filter_many, ck.smooth):
        xs = run(kf, zs).x[:, 0]
        assert np.abs(xs - truth)[np.r_[:45, 75:120]].max() < 5
        assert {*np.flatnonzero(np.diff(xs) > 1e-6)} <= {*range(59, 75)}


def test_a_turn_at_a_junction():
    streets = [[[0, 0], [200, 0]], [[200, 0], [400, 0]], [[200, 0], [200, 300]]]
    s = 10.0 * np.arange(1, 40)
    zs = np.column_stack([np.minimum(s, 200), np.maximum(s - 200, 0)])
    model = constant_velocity(1, 1, 1).but(x=np.array([0.0, 0, 10, 0]))
    route = ck.on_path(streets, [0, 1], velocity=[2, 3])
    gated, plain = (ck.constrain(model.build(), route, gate=g) for g in (GATE, None))
    close(ck.filter_many(gated, zs).x, ck.filter_many(plain, zs).x)
    zs[8] += [0, 60]
    assert np.argwhere(ck.filter_many(gated, zs).gated).tolist() == [[8, 1]]


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [1, 3, 10])
def test_on_streets_it_costs_nothing_and_removes_spikes(sigma):
    rng, (segments, one_way) = np.random.default_rng(sigma), streets.grid(8)
    route, squares = ck.on_path(segments, [0, 1], velocity=[2, 3], one_way=one_way), 0
    for _ in range(4):
        model, zs, truth = streets.trip(
            streets.way_through(segments, one_way, rng), rng, 0.5, sigma
        )
        is_spike = (np.arange(len(zs)) % 25 == 12)[:, None]
        gaps = np.where(is_spike, np.nan, zs)
        runs = (zs, None), (zs, GATE), (gaps, None), (zs + 300 * is_spike, GATE)
        xs = [ck.filter_many(ck.constrain(model.build(), route, gate=g), z).x for z, g in runs]
        squares += ((xs - truth)[..., :2] ** 2).sum(axis=(1, 2))
    plain, clean, told, spiked = np.sqrt(squares)
    assert clean < 1.05 * plain and spiked < 1.05 * told


MOVING = constant_velocity(1, 1e-2, 1, axes=1).but(x=np.zeros(2))


def filtered(model, zs):
    return loop(ck.constrain(model.build(), gate=GATE), zs)[0][:, 0]


@pytest.mark.parametrize("sizes", [(1e4, -300, 12), (15, -15, 15)])
def test_fit_finds_the_spikes_that_others_hide(sizes):
    rng, model = np.random.default_rng(1), walk([0], P=1e6)
    zs, errors = rng.normal(np.cumsum(0.3 * rng.normal(size=400))), np.zeros(400)
    errors[5::30], errors[15::30], errors[25::30] = sizes
    fitted = ck.fit(ck.constrain(model.build(), gate=GATE), zs + errors)
    expected = ck.fit(model.build(), np.where(errors, np.nan, zs))
    np.testing.assert_allclose([fitted.Q, fitted.R], [expected.Q, expected.R], 0.1)


def test_a_step_leaves_the_speed_alone():
    zs = np.arange(60.0) + 200 * (np.arange(60) >= JUMP)
    kf = ck.constrain(MOVING.but(x=np.array([-1.0, 1])).build(), gate=GATE)
    variances = [ck.smooth(kf, z).P[JUMP, 1, 1] for z in (zs, np.arange(60.0))]
    assert variances[0] < 3 * variances[1]


def test_a_burst_in_two_coordinates_waits_as_long_as_in_one():
    zs = np.zeros((50, 2))
    zs[JUMP : JUMP + 8] = 100
    close(filtered(walk([0, 0], Q=0.01), zs), 0)


def test_a_lone_sensor_that_was_away_for_long_is_not_recalled_at_once():
    zs = np.repeat([0, 100, 0, 100], [20, 60, 4, 5])
    close(filtered(walk([0], Q=0.01), zs)[40:], 100, 0.1)


def test_two_sensors_outvote_one_that_is_stuck():
    model = walk([0], Q=0.01).but(H=np.ones((3, 1)), R=np.eye(3))
    zs = np.zeros((80, 3))
    zs[JUMP:, 1:] = 50
    close(filtered(model, zs)[50:], 50, 0.1)


def test_a_failed_sensor_stays_out_of_a_model_that_cannot_follow_it():
    model = walk([0], Q=0.1).but(F=0.9 * np.eye(1), H=np.ones((2, 1)), R=np.eye(2))
    zs = np.zeros((200, 2))
    zs[JUMP:, 0], zs[np.arange(200) % 11 > 0, 1] = 50, np.nan
    close(filtered(model, zs)[60:], 0, 0.1)


def test_wild_noise_does_not_make_it_run_away():
    zs = np.zeros((12, 170))
    zs[:, 100:150] = np.random.default_rng(0).normal(0, 100, (12, 50))
    gated, plain = (ck.constrain(MOVING.build(), gate=gate) for gate in (GATE, None))
    errors = [np.linalg.norm(ck.filter_many(kf, zs[..., None]).x[..., 0]) for kf in (gated, plain)]
    assert errors[0] < 2 * errors[1]


def test_rivals_follow_a_prediction_by_hand():
    zs, xs = 20 * np.maximum(np.arange(60.0) - JUMP, 0), []
    kf = ck.constrain(MOVING.build(), gate=GATE)
    for z in zs:
        kf.x, kf.P = kf.F @ kf.x, kf.F @ kf.P @ kf.F.T + kf.Q
        kf.update(z)
        xs.append(kf.x[0])
    close(xs, filtered(MOVING, zs), 1e-6)


def test_smooth_takes_back_a_good_reading_beside_a_bad_start():
    result = ck.smooth(
        ck.constrain(MOVING.but(P=1e4 * np.eye(2)).build(), gate=GATE), [99] + [0] * 9
    )
    assert result.gated.tolist() == [True] + [False] * 9


def test_a_jump_in_a_sensor_with_gaps_is_stepped():
    pytest.importorskip("numba")
    zs = np.repeat([0.0, 50], 40)
    zs[::2] = np.nan
    kf = ck.constrain(walk([0], Q=0.01).build(), gate=GATE)
    close(ck.filter_many(kf, zs, engine="compiled").x[-1], 50, 0.1)


def test_the_end_of_a_road_does_not_explain_a_fix_beyond_it():
    model = constant_velocity(1, 1, 1).but(x=np.array([0.0, 0, 10, 0]))
    route = ck.on_path([[0, 0], [100, 0]], [0, 1], velocity=[2, 3], gate=GATE)
    zs = np.column_stack([10.0 * np.arange(1, 13), np.zeros(12)])
    assert loop(ck.constrain(model.build(), route), zs)[2][10].gated


def test_a_sensor_that_no_jump_explains_is_not_locked_out():
    zs = np.random.default_rng(0).normal(size=(150, 3))
    zs[JUMP:, 0] += 1000 * np.arange(1, 121)
    assert (filtered(walk([0, 0, 0], Q=0.01), zs)[75:] > zs[75:, 0] / 2).all()
