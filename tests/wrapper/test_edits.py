"""Edits of x and P between steps, predictions by hand, and going back."""

import copy

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

import constrainkf as ck
import oracles
from models import constant_velocity, random_model, walk
from support import agree, close


@pytest.mark.parametrize("in_place", [True, False])
def test_an_edit_makes_the_method_forget(in_place):
    model = walk([0], P=0.1, Q=0.01, R=0.04)
    kf = ck.constrain(model.build(), ck.Bounds(0), method="adaptive")
    for _ in range(5):
        model.step(kf, -1)
    if in_place:
        kf.x[:] = 0.1
    else:
        kf.x = np.array([0.1])
    new = ck.constrain(model.but(x=kf.x, P=kf.P).build(), ck.Bounds(0), method="adaptive")
    for f in kf, new:
        model.step(f, -1)
    agree(kf, new, 0)
    close(kf.x, 0.0393, 1e-4)


@pytest.mark.parametrize("size", [0, 1e-12, 5.0])
def test_an_edit_of_one_state_does_not_feed_the_others_back(size):
    model = walk([0, 0])
    kf = ck.constrain(model.build(), ck.ChangeBounds(0, indices=[0]))
    for z in 3, 0, 0, 0, 4:
        model.step(kf, [z, 0])
        kf.x[1] += size
    close(kf.x[0], 2.514, 1e-3)


def test_wrapping_a_heading_does_not_feed_a_route_back():
    model, rng = walk([0, 0, 3.0]), np.random.default_rng(0)
    road = ck.on_path([[-99, 0], [99, 0]])
    wrapped, plain = (ck.constrain(model.build(), road) for _ in range(2))
    for z in rng.normal([0, 3, np.nan], size=(8, 3)):
        for kf in wrapped, plain:
            model.step(kf, z)
            kf.x[2] += 1
        wrapped.x[2] = (wrapped.x[2] + np.pi) % (2 * np.pi) - np.pi
        close(*(kf.constraint_report.x_unconstrained[:2] for kf in (wrapped, plain)))


def test_a_restarted_track_is_a_new_filter():
    model = walk([1, 0], P=0.3, Q=0.01, R=0.5).but(P=np.array([[0.3, 0.1], [0.1, 0.05]]))
    kf = ck.constrain(model.build(), ck.unit_norm())
    for _ in range(3):
        model.step(kf, [1, 0])
    start = model.but(x=np.array([-0.4, 1.9]), P=np.array([[2.0, -0.9], [-0.9, 0.5]]))
    kf.x, kf.P = start.x.copy(), start.P.copy()
    new = ck.constrain(start.build(), ck.unit_norm())
    for z in [0.3, 1.5], [-1, 0.5], [-1, -0.2]:
        for f in kf, new:
            model.step(f, z)
        agree(kf, new, 1e-12)


def test_a_soft_constraint_counts_again_once_its_step_is_undone():
    kf, soft = ck.constrain(walk([0]).build()), ck.LinearEquality([1], 1, noise=1)
    for _ in range(3):
        kf.x, kf.P = np.zeros(1), 9 * np.eye(1)
        kf.update(None, constraints=soft)
        agree(kf, ([0.9], [[0.9]]))


def test_a_soft_constraint_counts_once_for_each_prediction_by_hand():
    model, soft = constant_velocity(1, 0.1, 1), ck.LinearEquality([0, 0, 1, -1], 0, noise=0.5)
    kf, x, P = ck.constrain(model.build(), soft), model.x, model.P
    for dt, z in zip([1, 0.5, 2], [[1, 0], [2, 0], [3, 1]], strict=True):
        other = constant_velocity(dt, 0.1, 1)  # which the filter's own F and Q know nothing of
        kf.x, kf.P = oracles.predicted(other, kf.x, kf.P)
        kf.update(z)
        kf.update(None)
        x, P = oracles.unconstrained_step(other, x, P, z)
        x, P = oracles.measured(x, P, soft.b, soft.A, 0.5 * np.eye(1))
        agree(kf, (x, P))


class Widening(KalmanFilter):
    def update(self, z):
        super().update(z)
        self.P = self.P + np.diag([0, 0, 0, 7.0])


@pytest.mark.parametrize("feedback", [True, False])
def test_a_subclass_may_edit_P_after_its_update(feedback):
    model, _ = random_model(3)
    model = model.but(F=np.eye(4))
    kf = ck.constrain(model.build(cls=Widening), ck.fixed_sum(1, [0, 1]), feedback=feedback)
    model.step(kf, [1, 2])
    widened = kf.P[3, 3]
    kf.predict()
    assert widened > 7
    close(kf.P[3, 3], widened + model.Q[3, 3])


def test_a_copy_goes_back_for_a_late_measurement():
    model, limits = walk([0]), (ck.Bounds(0), ck.ChangeBounds(-0.2, 0.2))
    kf, in_order = (ck.constrain(model.build(), limits, method="adaptive") for _ in range(2))
    model.step(kf, -1)
    earlier = copy.deepcopy(kf)
    model.step(kf, 2)
    for z in -3, 2:
        model.step(earlier, z)
    for z in -1, -3, 2:
        model.step(in_order, z)
    agree(earlier, in_order, 0)
