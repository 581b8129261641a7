"""What the one line does unaided: feasible predictions, sigma points, angles and likelihoods."""

import copy
import pickle

import numpy as np
import pytest
from filterpy.kalman import (
    ExtendedKalmanFilter,
    JulierSigmaPoints,
    KalmanFilter,
    MerweScaledSigmaPoints,
    UnscentedKalmanFilter,
)
from hypothesis import given
from hypothesis import strategies as st

import constrainkf as ck
import families
import oracles
from models import Model, constant_velocity, random_model, still, tanks, walk, weights
from support import KINDS, METHODS, agree, close, every_kind, is_covariance, recording

FALLING = Model(
    np.array([50.0, -20]), np.eye(2), np.eye(2) + np.eye(2, k=1), np.eye(2), np.eye(1, 2), np.eye(1)
)
CORNER = [[0, 0], [100, 0], [100, 400]]


@every_kind
@pytest.mark.parametrize("method", [*METHODS, "truncation", "adaptive"])
def test_a_track_that_coasts_stays_within_its_bounds(kind, method):
    kf = ck.constrain(FALLING.build(kind), ck.Bounds(1, indices=[0]), method=method)
    for _ in range(4):
        kf.predict()
    assert kf.x[0] == kf.x_prior[0] == 1


def test_the_prediction_is_projected_and_its_equalities_wait():
    model, _ = random_model(3)
    kf = ck.constrain(model.build(), ck.fixed_sum(7), ck.Bounds([1, 1, 1, 2], [9, 9, 9, 2]))
    kf.predict()
    x, P = oracles.predicted(model, model.x, model.P)
    agree(kf, (oracles.least_distance(x, np.linalg.cholesky(P), np.eye(3, 4), np.ones(3)), P))
    assert kf.constraint_report is None


def test_the_released_default_is_still_there():
    kf = ck.constrain(FALLING.build(), ck.Bounds(1, indices=[0]), constrain_prediction=False)
    for _ in range(4):
        kf.predict()
    assert kf.x[0] == -30


def test_a_car_that_coasts_takes_the_bend():
    model = constant_velocity(1, 1, 1).but(Q=0.001 * np.eye(4), x=np.array([0, 0, 10.0, 0]))
    kf = ck.constrain(model.build(), ck.on_path(CORNER, velocity=[2, 3]))
    for k in (1, 2, 3):
        model.step(kf, [10 * k, 0])
    twin = copy.deepcopy(kf)
    for _ in range(12):
        kf.predict()
        model.step(twin, None)
        agree(kf, twin)
    close(kf.x, [100, 50, 0, 10], 1e-3)


def test_a_prediction_on_a_route_leaves_the_updates_as_they_were():
    model, rng = constant_velocity(1, 1, 9), np.random.default_rng(0)
    route = ck.on_path(CORNER, velocity=[2, 3])
    kf, free = (ck.constrain(model.build(), route, constrain_prediction=c) for c in (None, False))
    for k in range(20):
        z = rng.normal([min(10 * k, 100), max(10 * k - 100, 0)], 3)
        kf.predict()
        kf = pickle.loads(pickle.dumps(kf)) if k % 3 else kf
        kf.update(z)
        model.step(free, z)
        agree(kf, free, 0)


@pytest.mark.parametrize("edit", [lambda P: P + 1e-6 * np.eye(4), lambda P: 1.05 * P])
def test_widening_P_on_a_route(edit):
    model, rng = constant_velocity(1, 1, 9), np.random.default_rng(0)
    model.x[2] = 10
    kf, plain = (ck.constrain(model.build(), ck.on_path(CORNER, velocity=[2, 3])) for _ in "ab")
    for k in range(1, 40):
        z = rng.normal([min(10 * k, 100), max(10 * k - 100, 0)], 3)
        for f in (kf, plain):
            model.step(f, z)
        assert is_covariance(kf.P)
        close(kf.x, plain.x, 1)
        kf.P = edit(kf.P)


@pytest.mark.parametrize("how", ["its own", "given to update"])
def test_an_ekf_measures_a_feasible_prediction(how):
    kf, bounds = ExtendedKalmanFilter(1, 1), ck.Bounds(1e-6)
    kf.x, kf.B = np.array([0.05]), np.eye(1)
    kf = ck.constrain(kf, bounds if how == "its own" else [])
    kf.predict(u=np.array([-0.1]))
    kf.update(0.2, lambda x: 0.5 / np.sqrt(x), np.sqrt, constraints=bounds)
    assert kf.x_prior[0] == 1e-6 < kf.x[0]


def test_the_constraints_of_one_update_replace_the_filters_own_in_its_prediction_too():
    kf = ck.constrain(FALLING.build(), ck.Bounds(40, indices=[0]))
    bare = FALLING.build()
    FALLING.step(kf, 20, constraints=[])
    FALLING.step(bare, 20)
    agree(kf, bare, 0)


def inequalities(rng, n):
    """Some of each kind, with room in common about the origin, and a test of all of them."""
    A = rng.normal(size=(2, n))
    kinds = [
        (ck.Bounds(-0.3, 0.5), lambda x, _: x.min() >= -0.3 and x.max() <= 0.5),
        (ck.LinearInequality(A, upper=0.2), lambda x, _: (A @ x).max() <= 0.2 + 1e-9),
        (ck.NonlinearInequality(lambda x: x @ x, upper=1), lambda x, _: x @ x <= 1 + 1e-8),
        (
            ck.inside([[-1, -1], [1, -1], [0, 1]]),
            lambda x, _: -1 - 1e-9 <= x[1] <= 1 + 1e-9 - 2 * abs(x[0]),
        ),
        (
            ck.ChangeBounds(-0.1, 0.1, [n - 1]),
            lambda x, last: last is None or abs(x[-1] - last[-1]) <= 0.1 + 1e-9,
        ),
    ]
    return [kinds[i] for i in rng.choice(len(kinds), rng.integers(1, 4), replace=False)]


@pytest.mark.filterwarnings("ignore:truncation takes")
@given(
    st.integers(0, 2**32 - 1),
    st.sampled_from(KINDS),
    st.sampled_from([*METHODS, "truncation", "adaptive"]),
    st.booleans(),
    st.lists(st.sampled_from(["z", "None", "skipped"]), min_size=3, max_size=6),
)
def test_the_estimate_is_feasible_after_every_call(seed, kind, method, feedback, updates):
    model, rng = random_model(seed, 3)
    constraints, tests = zip(*inequalities(rng, 3), strict=True)
    model, last = model.but(F=1.5 * model.F), None
    kf = ck.constrain(model.build(kind), constraints, method=method, feedback=feedback)
    for update in updates:
        kf.predict()
        assert all(holds(kf.x, last) for holds in tests) and is_covariance(kf.P)
        if update != "skipped":
            model.update(kf, 3 * rng.normal(size=2) if update == "z" else None)
            assert all(holds(kf.x, last) for holds in tests) and is_covariance(kf.P)
        last = kf.x.copy()


@pytest.mark.parametrize("family", families.FAMILIES)
def test_every_class_wraps_and_predicts_within_its_bounds(family):
    model = tanks(False, 1.0)
    kf = ck.constrain(family(**vars(model.but(F=2 * model.F, Q=np.eye(3)))), ck.Bounds(0, 1.5))
    for _ in range(3):
        families.step(kf, np.ones(2).reshape(-1, *np.shape(kf.x)[1:]))
        if hasattr(kf, "predict"):
            kf.predict()
        assert families.estimates(kf).max() <= 1.5


def test_a_class_that_refuses_constrained_predictions_is_left_to_predict_freely():
    class Fussy(KalmanFilter):
        pass

    class Refusing(ck.Adapter):
        base = Fussy

        def check_settings(self, kf, settings):
            if settings["constrain_prediction"]:
                raise ck.ConstraintError("no")

    kf = ck.constrain(FALLING.build(cls=Fussy), ck.Bounds(40, indices=[0]), plugins=[Refusing()])
    kf.predict()
    assert kf.x[0] == 30


def test_a_ukf_calls_its_model_within_the_bounds():
    kf = UnscentedKalmanFilter(
        1, 1, 1, np.sqrt, lambda x, dt: np.sqrt(x) ** 2, JulierSigmaPoints(1, 2)
    )
    kf.x = np.array([0.1])
    kf = ck.constrain(kf, ck.Bounds(0))
    assert ck.smooth(kf, [0.5, 0.4]).x.min() >= 0
    kf.predict()
    kf.update(0.5)
    assert 0 <= kf.x[0] < 1


@pytest.mark.parametrize(
    "rules",
    [ck.Bounds([0, 1], [5, 1]), [ck.Bounds(0), ck.LinearInequality([1, 1], upper=0)]],
)
def test_limits_that_meet_leave_a_linear_ukf_its_answer(rules):
    model, _ = random_model(5, 2)
    kf, ukf = (ck.constrain(model.build(kind), rules) for kind in ("KF", "UKF"))
    for f in (kf, ukf):
        model.step(f, [1, 2])
    agree(ukf, kf, 1e-7)


@pytest.mark.slow
def test_the_battery_recording():
    run, table = recording("battery/us06.csv"), recording("battery/ocv.csv")
    decay = np.exp(-2 / 60)
    B = np.array([2 / 3600 / 2.9973, 0.0375 * (1 - decay)])

    def hx(x, amps):
        return [np.interp(x[0], table.soc, table.volts) + x[1] + 0.0307 * amps]

    points = MerweScaledSigmaPoints(2, 0.1, 2, 1)
    kf = UnscentedKalmanFilter(2, 1, 2, hx, lambda x, dt, u: x * [1, decay] + B * u, points)
    kf.x, kf.P, kf.Q, kf.R = np.array([1.0, 0]), np.diag([0.09, 1e-4]), np.diag([1e-8, 1e-6]), 9e-4
    kf, errors = ck.constrain(kf, ck.Bounds(0, 1, [0])), []
    for amps, volts, truth in zip(run.amps, run.volts, run.true_soc, strict=True):
        kf.predict(u=amps)
        kf.update(volts, amps=amps)
        errors.append(kf.x[0] - truth)
    assert np.sqrt(np.mean(np.square(errors))) < 0.0165


def compass(x):
    def minus(a, b):
        return (a - b + 180) % 360 - 180

    points = MerweScaledSigmaPoints(1, 0.5, 2, 0)
    kf = UnscentedKalmanFilter(
        1, 1, 1, np.copy, lambda x, dt: x, points, residual_x=minus, residual_z=minus
    )
    kf.x = np.array([float(x)])
    return kf


@pytest.mark.parametrize("sector", [ck.Bounds(150, 210), ck.LinearInequality([2], 300, 420)])
@pytest.mark.parametrize(
    ("heading", "expected"), [(-170, -170), (-140, -150), (140, 150), (170, 170)]
)
def test_bounds_on_an_angle_are_measured_as_the_filter_measures_it(sector, heading, expected):
    kf, zs = ck.constrain(compass(heading), sector), np.full(3, heading)
    frame = ck.filter_many(kf, zs).to_frame()[0]
    assert (frame["lower"] <= frame["mean"]).all() and (frame["mean"] <= frame["upper"]).all()
    smoothed, filtered = ck.smooth(kf, zs).x, kf.batch_filter(zs)
    for found in (frame["mean"], smoothed, filtered[0], kf.rts_smoother(*filtered)[0]):
        close(found, expected, 1e-6)
    close(list(kf.constraint_report.violation_after.values()), 0)


@pytest.mark.parametrize("engine", ["stepping", "compiled"])
@pytest.mark.parametrize(
    "settings", [{}, {"method": "adaptive"}, {"weight": "identity"}, {"feedback": False}]
)
@pytest.mark.parametrize(
    "rules", [[ck.fixed_sum(1)], [ck.Bounds(0)], [ck.fixed_sum(1), ck.Bounds(0)]]
)
def test_a_results_likelihood_is_the_one_that_fit_maximizes(rules, settings, engine):
    if engine == "compiled":
        pytest.importorskip("numba")
    kf = ck.constrain(weights([1.0, 2, 3], [1.0, 1], 2).build(), rules, **settings)
    zs = np.random.default_rng(0).normal(size=(3, 20, 2))
    expected = ck.fit(kf, zs, None, None, engine="stepping").fit_report.log_likelihood
    for innovations in (False, True):
        found = ck.filter_many(kf, zs, engine=engine, innovations=innovations)
        close(found.log_likelihood.sum(), expected)


def test_a_likelihood_that_is_read_late_is_that_of_the_inputs_as_they_were():
    kf, zs, Qs = (
        ck.constrain(walk([0.5, 0.5]).build(), ck.fixed_sum(1)),
        np.ones((4, 2)),
        np.ones((4, 1, 1)) * np.eye(2),
    )
    expected, late = ck.filter_many(kf, zs, Qs=Qs).log_likelihood, ck.filter_many(kf, zs, Qs=Qs)
    for array in (zs, Qs, kf.R, late.x):
        array *= 3
    assert pickle.loads(pickle.dumps(late)).log_likelihood == late.log_likelihood == expected


def test_an_assigned_gate_drops_a_spike():
    model = still([1.0], [[1.0]]).but(Q=0.01 * np.eye(1))
    kf = ck.constrain(model.build(), ck.Bounds(0))
    kf.gate = 1e-4
    for z in (1, 1, 50):
        model.step(kf, z)
    close(kf.x, 1)
