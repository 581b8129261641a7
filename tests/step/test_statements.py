"""The default step for nonlinear equalities gives one answer, however the problem is stated."""

from functools import partial

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, null_space
from scipy.spatial.transform import Rotation

import constrainkf as ck
import scenarios
from models import Model, covariance, still
from support import OPTIMAL, Counted, agree, close, every_kind, every_method

# Increasing functions of g, and their derivatives. g is 1 on the surface.
FORMS = {
    "plain": (lambda g: g, lambda g: 1.0),
    "root": (np.sqrt, lambda g: 0.5 / np.sqrt(g)),
    "scaled logarithm": (lambda g: -1e4 * np.log(g), lambda g: -1e4 / g),
}


class Quadric:
    """|B x|² = 1 for a random B, an ellipsoid or a cylinder, and a model that drifts over it."""

    def __init__(self, seed, tangent_noise):
        self.rng = rng = np.random.default_rng(seed)
        self.n = n = rng.integers(2, 6)
        k = rng.integers(2, n + 1)
        axes = np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(0.5, 2, (n, 1))
        self.B, spin = axes[:k], 0.05 * rng.normal(size=(k, k))
        F = np.linalg.solve(axes, block_diag(np.eye(k) + spin - spin.T, np.eye(n - k)) @ axes)
        x = rng.normal(size=n)
        x /= np.linalg.norm(self.B @ x)
        P, Q = (size * covariance(rng, n) for size in (3e-3, 3e-4))
        self.model = Model(x, P, F, Q, np.eye(n), 3e-3 * np.eye(n))
        self.tangent_noise, self.zs = tangent_noise, []
        for _ in range(15):
            x = F @ x
            x /= np.linalg.norm(self.B @ x)
            self.zs.append(x + 0.05 * rng.normal(size=n))

    def run(self, T, origin, form, exact=True, **options):
        """x and P in the first coordinates, after filtering in y = T x + origin."""
        model, back, (shape, derivative) = self.model, np.linalg.inv(T), FORMS[form]

        def arm(y):
            return self.B @ back @ (y - origin)

        def jacobian(y):
            return derivative(arm(y) @ arm(y)) * 2 * arm(y) @ self.B @ back

        surface = ck.NonlinearEquality(
            lambda y: shape(arm(y) @ arm(y)), shape(1.0), jacobian if exact else None
        )
        F = T @ model.F @ back
        kf = model.but(x=T @ model.x + origin, P=T @ model.P @ T.T, F=F, H=back).build()
        kf = ck.constrain(kf, surface, **options)
        for z in self.zs:
            N = null_space([arm(kf.x) @ self.B])
            Q = N @ N.T @ model.Q @ N @ N.T if self.tangent_noise else model.Q
            kf.predict(u=origin - F @ origin, B=np.eye(self.n), Q=T @ Q @ T.T)
            kf.update(z + back @ origin)
        return back @ (kf.x - origin), back @ kf.P @ back.T

    def frame(self):
        axes = np.linalg.qr(self.rng.normal(size=(self.n, self.n)))[0]
        units = 10 ** self.rng.uniform(-4, 4, self.n)
        return units[:, None] * axes, 100 * units * self.rng.normal(size=self.n)


def same_estimate(found, expected, share):
    """To that share of the deviation in the widest direction."""
    variance = np.linalg.norm(expected[1], 2)
    close(found[0], expected[0], share * variance**0.5)
    close(found[1], expected[1], share * variance)


@given(st.integers(0, 2**32 - 1), st.booleans(), st.sampled_from(OPTIMAL))
def test_units_origin_and_axes_do_not_matter(seed, tangent_noise, method):
    problem = Quadric(seed, tangent_noise)
    expected = problem.run(np.eye(problem.n), np.zeros(problem.n), "plain")
    same_estimate(problem.run(*problem.frame(), "plain", method=method), expected, 1e-4)


@given(st.integers(0, 2**32 - 1), st.booleans(), st.sampled_from(list(FORMS)), st.booleans())
def test_nor_does_the_form_of_the_function(seed, tangent_noise, form, exact):
    problem = Quadric(seed, tangent_noise)
    expected = problem.run(np.eye(problem.n), np.zeros(problem.n), "plain")
    same_estimate(problem.run(*problem.frame(), form, exact), expected, 0.05)


@every_kind
@every_method
@pytest.mark.parametrize("centre", [[0, 0], [6.4e6, 2e6]])
@pytest.mark.parametrize("form", [np.linalg.norm, lambda d: d @ d / 10])
def test_a_far_point_with_a_round_covariance(kind, method, centre, form):
    circle = ck.NonlinearEquality(lambda x: form(x - centre), 10)
    model = still(np.add(centre, [30, 40]), 100 * np.eye(2))
    kf = ck.constrain(model.build(kind), circle, method=method)
    model.update(kf, None)
    close(kf.x - centre, [6, 8], 1e-4)


def test_an_assigned_estimate_goes_to_the_nearest_point():
    model, P = still([1, 0], np.eye(2)), np.array([[1.0, 0.6], [0.6, 0.5]])
    kf = ck.constrain(model.build(), ck.unit_norm())
    for _ in range(3):
        model.step(kf, [1, 0.1])
    kf.x, kf.P = np.array([-2.0, 3]), P.copy()
    kf.update(None)
    agree(kf, ck.project([-2, 3], P, ck.unit_norm()))


def test_a_prediction_by_hand_is_no_new_start():
    rng, F = np.random.default_rng(0), np.array([[1, -0.2], [0.2, 1]])
    model = still([1, 0], 1e-3 * np.eye(2), R=1e-3).but(F=F)
    by_hand, usual = (ck.constrain(model.build(), ck.unit_norm()) for _ in range(2))
    for k in range(30):
        Q = 1e-5 * (np.eye(2) - np.outer(usual.x, usual.x))
        usual.predict(Q=Q)
        by_hand.x, by_hand.P = F @ by_hand.x, F @ by_hand.P @ F.T + Q
        z = scenarios.on_circle(0.2 * k + 0.2) + 0.03 * rng.normal(size=2)
        for kf in (by_hand, usual):
            kf.update(z)
        agree(by_hand, usual, 1e-9)


@pytest.mark.parametrize("method", OPTIMAL)
@pytest.mark.parametrize("lag", [True, False])
def test_a_soft_curve_with_hardly_any_noise_acts_like_a_hard_one(method, lag):
    run = partial(scenarios.circle, "along", runs=1, steps=60, lag=lag, method=method)
    close(run(ck.unit_norm(noise=1e-14)), run(ck.unit_norm()), 1e-3)


@pytest.mark.parametrize(("jitter", "limit"), [(0, 1.05), (1e-10, 1.05), (1e-7, 1.4), (1e-3, 1.05)])
def test_a_point_that_only_its_measurements_move(jitter, limit):
    """The prediction never turns, so it is the update that must not be undone.

    A slight variance across the circle is believed, and costs accuracy: see docs/mathematics.md.
    """
    rng, truth, errors, variance, guess = np.random.default_rng(0), 0.0, [], 0.01, 0.0
    model = still([1, 0], 0.01 * np.eye(2), R=0.04)
    kf = ck.constrain(model.build(), ck.NonlinearEquality(lambda x: x @ x, 1))
    for _ in range(400):
        truth += 0.03 * rng.normal()
        z = scenarios.on_circle(truth) + 0.2 * rng.normal(size=2)
        kf.Q = 0.03**2 * (np.eye(2) - np.outer(kf.x, kf.x)) + jitter * np.eye(2)
        model.step(kf, z)
        variance = 1 / (1 / (variance + 0.03**2) + 1 / 0.04)
        guess += variance / 0.04 * z @ scenarios.on_circle(guess + np.pi / 2)
        errors.append(scenarios.wrapped(np.array([np.arctan2(*kf.x[::-1]), guess]) - truth))
    ours, in_the_angle = np.linalg.norm(errors, axis=0)
    assert ours < limit * in_the_angle


def test_a_gyro_bias_is_not_blamed_for_eulers_rule():
    """The usual attitude filter: each step lengthens q, by more the faster it seems to turn."""

    def run(*constraints):
        rng, rate, bias = np.random.default_rng(0), [0.05, 0.08, -0.04], [2e-3, -1e-3, 3e-3]
        kf, attitude = KalmanFilter(7, 4), Rotation.identity()
        kf.x, kf.P = np.eye(7)[3], np.diag([1e-3] * 4 + [1e-5] * 3)
        kf.H, kf.R = np.eye(4, 7), 0.02**2 * np.eye(4)
        kf, errors = ck.constrain(kf, constraints), []
        for _ in range(400):
            attitude *= Rotation.from_rotvec(rate)
            q, T = kf.x[:4], scenarios.tangents(kf.x[:4])
            turn = np.add(rate, bias) + 1e-3 * rng.normal(size=3) - kf.x[4:]
            F = block_diag(scenarios.right_product([*turn / 2, 1]), np.eye(3))
            x, F[:4, 4:] = F @ kf.x, -T
            kf.predict(x - F @ kf.x, np.eye(7), F, block_diag(1e-6 * T @ T.T, np.zeros((3, 3))))
            truth = attitude.as_quat() * np.sign(attitude.as_quat() @ q)
            kf.update(truth + 0.02 * rng.normal(size=4))
            errors.append(np.linalg.norm(kf.x[:4] - truth))
        return np.mean(errors), (kf.x[4:] - bias) / kf.P.diagonal()[4:] ** 0.5

    (bare, _), (error, bias_error) = run(), run(ck.unit_norm(range(4)))
    assert error < 0.7 * bare and np.abs(bias_error).max() < 3


def test_a_plane_that_changes_with_time_is_no_turning_normal():
    rng, plane = np.random.default_rng(0), {}
    model, truth = still(np.zeros(4), np.eye(4)), rng.normal(size=4)
    function = ck.NonlinearEquality(lambda x: plane["row"] @ (x - truth))
    by_function, by_matrix = (ck.constrain(model.build(), c) for c in (function, []))
    for plane["row"] in rng.normal(size=(3, 4)):
        by_function.update(None)
        by_matrix.update(None, constraints=ck.LinearEquality(plane["row"], plane["row"] @ truth))
        agree(by_function, by_matrix, 1e-6)


def test_a_usual_step_takes_few_jacobians_and_calls():
    rng, model = np.random.default_rng(0), still([1, 0, 0], 0.01 * np.eye(3), R=0.01)
    jacobian, function = Counted(lambda x: 2 * x), Counted(lambda x: x @ x)
    for circle in (
        ck.NonlinearEquality(lambda x: x @ x, 1, jacobian),
        ck.NonlinearEquality(function, 1),
    ):
        kf = ck.constrain(model.but(Q=1e-3 * np.eye(3)).build(), circle)
        for z in [0.6, 0.6, 0.5] + 0.1 * rng.normal(size=(200, 3)):
            model.step(kf, z)
    assert jacobian.calls < 200 * 2.5 and function.calls < 200 * 25


def test_the_backward_pass_is_not_undone_by_a_flat_P():
    rng, model = np.random.default_rng(0), still([1, 0], 0.01 * np.eye(2), R=0.01)
    angles = np.cumsum(0.02 * rng.normal(size=200))
    truth = scenarios.on_circle(angles).T
    kf = ck.constrain(model.but(Q=4e-4 * np.eye(2)).build(), ck.unit_norm())
    xs, Ps, *_ = kf.batch_filter(truth + 0.1 * rng.normal(size=truth.shape))
    smoothed = kf.rts_smoother(xs, Ps)[0]
    assert np.linalg.norm(smoothed - truth) < 0.85 * np.linalg.norm(xs - truth)


@pytest.mark.parametrize("constraint", [ck.unit_norm(), ck.NonlinearEquality(lambda x: x @ x, 1)])
def test_without_feedback_a_drift_from_the_surface_is_not_evidence(constraint):
    rng, F = np.random.default_rng(0), np.array([[1, -0.1], [0.1, 1]])
    model = still([1, 0], 0.01 * np.eye(2), R=0.01).but(F=F)
    kf, errors = ck.constrain(model.build(), constraint, feedback=False), []
    for truth in scenarios.on_circle(np.arctan(0.1) * np.arange(1, 101)).T:
        kf.Q = 4e-4 * (np.eye(2) - np.outer(kf.x, kf.x))
        model.step(kf, truth + 0.1 * rng.normal(size=2))
        normalized = kf.constraint_report.x_unconstrained
        errors.append([kf.x - truth, normalized / np.linalg.norm(normalized) - truth])
    ours, by_hand = np.linalg.norm(errors, axis=(0, 2))
    assert ours < 1.2 * by_hand
