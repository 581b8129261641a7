"""A filter that its gate has locked out follows again, and a bad sensor stays out."""

import pickle
import warnings

import numpy as np
import pytest

import constrainkf as ck
import families
from models import constant_velocity, pipe, plant, simulate, walk
from support import agree, close, every_kind, gated_entries, loop

GATE, JUMP = 1e-4, 30


def with_one_warning(function, *args, **kwargs):
    with pytest.warns(ck.ConstraintWarning, match="counts as lost") as caught:
        found = function(*args, **kwargs)
    assert len([w for w in caught if w.category is ck.ConstraintWarning]) == 1
    return found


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
    # A UKF's own update loses its digits under a prior as wide as the largest jump needs.
    truth, zs = jumping(model, np.minimum(jump, 1e3) if kind == "UKF" else jump)
    road = ck.LinearEquality([[1, -1, 0, 0], [0, 0, 1, -1]], 0)
    kf = ck.constrain(model.build(kind), road, gate=GATE, **options)
    assert follows(model, with_one_warning(loop, kf, zs, model)[0], truth)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "jump", [[30, 30, 0, 30, 0, 30], [0, 20, -20, 20, -20, 0], [9, 5, 4, 5, 4, 9]]
)
def test_flows_that_jump(seed, jump):
    model, A = plant(moves=0.01)
    truth, zs = jumping(model, 2 * np.array(jump), seed)
    kf = ck.constrain(model.build(), ck.LinearEquality(A, 0), gate=GATE)
    assert follows(model, with_one_warning(loop, kf, zs)[0], truth)


def test_whole_measurements_and_curves():
    model = walk([1, 0], 0.01, 1e-6, 1e-4)
    truth, zs = jumping(model, [-1.6, 0.8])
    for bare in (model.build(), families.cubature(**vars(model))):
        kf = ck.constrain(bare, ck.unit_norm(), gate=GATE)
        assert follows(model, with_one_warning(loop, kf, zs)[0], truth)


def test_a_wrong_start():
    model = walk([0], P=1, Q=1e-4)
    close(
        with_one_warning(loop, ck.constrain(model.build(), gate=GATE), [500] * 20)[0][10:],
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
    assert follows(model, with_one_warning(in_turn, kf, model, zs), truth)


@pytest.mark.filterwarnings("error::constrainkf.ConstraintWarning")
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
    assert follows(model, with_one_warning(loop, kf, zs)[0], truth)


@pytest.mark.filterwarnings("error::constrainkf.ConstraintWarning")
def test_bursts_are_no_lock_out():
    zs = np.tile([0] + [50] * 9, 5)
    close(loop(ck.constrain(walk([0], Q=0.01).build(), gate=GATE), zs)[0], 0)


@pytest.mark.parametrize("engine", ["stepping", "compiled"])
def test_runs(engine):
    if engine == "compiled":
        pytest.importorskip("numba")
    model = walk([0], Q=0.01)
    zs = np.stack([jumping(model, [size])[1] for size in (0, 100, 0)])
    zs[:, 60] += 30
    zs[:, JUMP + 3] = np.nan
    kf, plain = ck.constrain(model.build(), gate=GATE), ck.constrain(model.build())
    result = with_one_warning(ck.filter_many, kf, zs, engine=engine, innovations=True)
    assert result.engine == ("mixed" if engine == "compiled" else engine)
    close(result.y[1, 50], zs[1, 50] - result.x[1, 49])
    # Smoothing knows that the data were right, and keeps only the spike out.
    smoothed = ck.smooth(kf, zs, engine=engine)
    assert (smoothed.gated[..., 0] == (np.arange(80) == 60)).all()
    close(smoothed.x, ck.smooth(plain, np.where(smoothed.gated, np.nan, zs)).x)
    close(result.x[1], with_one_warning(loop, kf, zs[1])[0])


def test_a_pickle_keeps_count_and_a_failed_step_does_not():
    model, A = pipe(1e-4)
    zs = jumping(model, [5, 5, 5])[1]
    kf = ck.constrain(model.build(), ck.LinearEquality(A, 0), gate=GATE)
    loop(kf, zs[: JUMP + 9])
    twin = pickle.loads(pickle.dumps(kf))
    with warnings.catch_warnings(), pytest.raises(ck.ConstraintWarning):
        warnings.simplefilter("error", ck.ConstraintWarning)
        kf.update(zs[JUMP + 9])
    for f in (kf, twin):
        with_one_warning(loop, f, zs[JUMP + 9 : JUMP + 10])
    agree(twin, kf, 0)
    close(kf.x, 15, 0.3)
