"""``ChangeBounds`` in a filter's own loop."""

import copy
import pickle

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

import constrainkf as ck
import families
import oracles
import scenarios
from models import random_model, still, tanks
from support import agree, close, every_kind, with_truncation

MODEL, RNG = random_model(3)
ZS = 3 * RNG.normal(size=(12, 2))
SLOW = ck.ChangeBounds(-0.2, 0.3, name="slew")


def level(*constraints, cls=None, **settings):
    """A filter that all but jumps to each measurement."""
    model = still([0], [[1e6]], R=1e-6).but(Q=1e6 * np.eye(1))
    return ck.constrain(model.build(cls=cls), constraints or ck.ChangeBounds(-1, 1), **settings)


def run(kf, *zs):
    """The estimates after a prediction and an update with each."""
    return [(kf.predict(), kf.update(z), kf.x.item())[2] for z in zs]


@every_kind
def test_it_shapes_what_is_shown_and_not_the_recursion(kind):
    kf, bare, last = ck.constrain(MODEL.build(kind), SLOW), MODEL.build("KF"), None
    if kind == "UKF":  # filterpy 1.4.5's sigma points lack Q
        bare = ck.constrain(MODEL.build(kind), ck.Bounds(-1e9))
        kf, bare = (ck.constrain(f, f.constraints, ck.fixed_sum(0, noise=1e30)) for f in (kf, bare))
    for z in ZS:
        MODEL.step(kf, z)
        MODEL.step(bare, z)
        expected = bare.x
        if last is not None:
            G, h = np.vstack([np.eye(4), -np.eye(4)]), np.append(last - 0.2, -last - 0.3)
            expected = oracles.least_distance(bare.x, np.linalg.cholesky(bare.P), G, h)
        agree(kf, (expected, bare.P))
        close(kf.x_post, kf.x, 0)
        last = kf.x.copy()


@with_truncation
@pytest.mark.parametrize("feedback", [True, False])
@pytest.mark.parametrize("early", [True, False])
def test_beside_other_constraints(method, feedback, early):
    others = ck.fixed_sum(1), ck.Bounds(-1), ck.NonlinearInequality(np.linalg.norm, upper=2)
    settings = {"method": method, "feedback": feedback, "constrain_prediction": early}
    kf, plain = (ck.constrain(MODEL.build(), others, more, **settings) for more in (SLOW, ()))
    xs = []
    for z in ZS[:6]:
        for f in (kf, plain):
            MODEL.step(f, z)
        close(kf.constraint_report.x_unconstrained, plain.constraint_report.x_unconstrained)
        xs.append(kf.x)
    close(np.clip(np.diff(xs, axis=0), -0.2, 0.3), np.diff(xs, axis=0), 1e-15)
    close(np.sum(xs, axis=1), 1, 1e-12)
    assert np.min(xs) >= -1 and np.linalg.norm(xs, axis=1).max() < 2 + 1e-12


def test_progress_is_no_ratchet():
    model, zs, truth = scenarios.progress()
    x = ck.constrain(model.build(), ck.ChangeBounds(0, indices=0)).batch_filter(zs)[0][:, 0]
    assert np.diff(x).min() == 0
    assert np.sqrt(np.mean((x - truth) ** 2)) == pytest.approx(7.27, abs=0.005)  # fed back, 9.31


class Passing(KalmanFilter):
    def predict(self):
        super().predict()

    def update(self, z):
        super().update(z)


class Own(KalmanFilter):
    def predict(self):
        self.P = self.P + self.Q

    def update(self, z):
        KalmanFilter.update(self, z)


@pytest.mark.parametrize("cls", [None, Passing, Own])
@pytest.mark.parametrize("early", [False, True])
def test_steps_are_counted_by_predict(cls, early):
    kf = level(cls=cls, constrain_prediction=early)
    close(run(kf, 5, 20), [5, 6], 1e-5)
    for z, expected in ((30, 6), (-1e3, 4)):  # more updates in that step
        kf.update(z)
        close(kf.x, expected, 1e-5)
    kf.predict()
    kf.predict()
    close(run(kf, -1e3), [1], 1e-5)


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))]
)
@pytest.mark.parametrize("pause", range(5))
def test_a_copy_goes_on_from_anywhere(duplicate, pause):
    kf = level()
    run(kf, 5)
    calls = [("predict",), ("update", 20), ("update", -99), ("predict",), ("update", 99)]
    for i, (name, *args) in enumerate(calls):
        kf = duplicate(kf) if i == pause else kf
        getattr(kf, name)(*args)
    close(kf.x, 5, 1e-5)


def test_an_assigned_estimate_is_the_one_to_go_on_from():
    kf = level(ck.ChangeBounds(0))
    close(run(kf, 50, 3), [50, 50], 1e-5)
    kf.x = np.array([2.0])
    close(run(kf, 3, 1), [3, 3], 1e-5)


def test_for_one_call_and_after_wrapping_again():
    kf = level(ck.Bounds(-99))
    run(kf, 5)
    kf.predict()
    kf.update(0, constraints=ck.ChangeBounds(-1))
    kf = ck.constrain(kf, kf.constraints, ck.ChangeBounds(-2))
    close(run(kf, 0), [2], 1e-5)


def test_the_report_and_a_contradiction():
    rules = ck.ChangeBounds(1, name="rise"), ck.Bounds(upper=6.5)
    kf, lenient = level(*rules, constrain_prediction=False), level(*rules, on_failure="warn")
    for f in (kf, lenient):
        run(f, 5, 0)
    assert kf.constraint_report.active == ("rise",)
    assert kf.constraint_report.violation_before["rise"] == pytest.approx(-6, abs=1e-5)
    with pytest.raises(ck.InfeasibleError, match="ChangeBounds 'rise', Bounds"):
        run(kf, 0)
    kf.update(0, constraints=ck.ChangeBounds(0.25))  # the failed update has left no trace
    close(kf.x, 6.25, 1e-5)
    with pytest.warns(ck.ConstraintWarning):
        run(lenient, 0)
    assert not lenient.constraint_report.enforced


@pytest.mark.parametrize("family", families.FAMILIES)
def test_the_other_filters(family):
    bare = family(**vars(tanks(False, 1.0).but(Q=np.eye(3))))
    if family is families.fixed_lag:
        with pytest.raises(ck.ConstraintError, match=r"constrainkf\.smooth"):
            ck.constrain(bare, SLOW)
        return
    kf, xs = ck.constrain(bare, SLOW, ck.fixed_sum(3)), []
    for z in ZS:
        families.step(kf, z)
        xs.append(kf.x.flatten())
    close([np.diff(xs, axis=0).min(), np.diff(xs, axis=0).max()], [-0.2, 0.3], 1e-12)
    close(np.sum(xs, axis=1), 3, 1e-12)


@pytest.mark.parametrize("kind", ["KF", "UKF"])
def test_whole_runs(kind):
    kf = ck.constrain(MODEL.build(kind), SLOW, ck.Bounds(-1))
    many = ck.filter_many(kf, [ZS, ZS]).x
    xs, Ps = kf.batch_filter(ZS)[:2]
    close(many, [xs, xs])
    for found in (xs, kf.rts_smoother(xs, Ps)[0]):
        close(np.clip(np.diff(found, axis=0), -0.2, 0.3), np.diff(found, axis=0), 1e-15)
        assert found.min() >= -1


def test_bad_input():
    with pytest.raises(ck.ConstraintError, match="step before"):
        ck.project([0], 1, SLOW)
    with pytest.raises(ck.ConstraintError, match="ChangeBounds: indices"):
        level(ck.ChangeBounds(0, indices=3))
    with pytest.raises(ck.InfeasibleError, match="Swap or widen"):
        ck.ChangeBounds(1, 0)


@pytest.mark.parametrize(
    "rules", [ck.ChangeBounds(0, 0), [ck.ChangeBounds(0), ck.ChangeBounds(upper=0)]]
)
def test_limits_that_meet_are_an_equality_in_smoothing(rules):
    kf = ck.constrain(still([0], [[100]]).but(Q=np.eye(1)).build(), rules)
    found, variance = ck.smooth(kf, [2, 0, 0, 0, 0, 0]), 1 / (6 + 1 / 101)
    close(found.P, variance)
    close(found.x, 2 * variance, 1e-7)
    assert kf.batch_filter([2, 0, 0])[1].min() > 0.5  # the loop's first estimate is no truth


def test_a_fixed_change_of_one_state_among_several():
    found = ck.smooth(ck.constrain(MODEL.build(), ck.ChangeBounds(0.1, 0.1, [1])), ZS)
    mean, M = oracles.noise_map(MODEL, np.zeros((len(ZS), 4)))
    white = np.kron(np.eye(len(ZS)), np.linalg.inv(np.linalg.cholesky(MODEL.R)))
    seen = white @ np.kron(np.eye(len(ZS)), MODEL.H), white @ ZS.ravel()
    changes = np.kron(np.diff(np.eye(len(ZS)), axis=0), np.eye(4)[1:2])
    none = changes[:0], np.zeros(0)
    x, P = oracles.dense_run(mean, M, seen, (changes, 0.1), none)
    close(found.x, x, 1e-7)
    close(found.P, P, 1e-7)


def test_a_soft_equality_counts_beside_a_route_and_an_active_bound():
    rules = ck.LinearEquality([0, 0, 1, -1], 0, noise=1), ck.Bounds(upper=1, indices=3)
    x, P = np.array([0.0, 2, 6, 2]), np.eye(4) + 0.3
    found, _ = ck.project(x, P, rules, ck.on_path([[-9, 0], [9, 0]]))
    softened = oracles.measured(x, P, np.zeros(1), rules[0].A, np.eye(1))
    close(found, oracles.on_plane(*softened, np.eye(4)[[1, 3]], [0, 1])[0])
