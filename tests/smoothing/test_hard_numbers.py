"""Runs in which rounding, or the error of a finite difference, rivals something real."""

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter

import constrainkf as ck
import oracles
from models import Model, constant_velocity, walk
from support import close


def on_a_circle(radius):
    Q = np.kron([[0.25, 0.5], [0.5, 1]], np.eye(2))
    model = constant_velocity(1, 1, 100).but(x=np.array([-5, radius, 5, 0]), P=100 * np.eye(4), Q=Q)
    angles = 5 * np.arange(25) / radius
    zs = radius * np.c_[np.sin(angles), np.cos(angles)]
    zs += 10 * np.random.default_rng(0).normal(size=zs.shape)

    def jacobian(x):
        return [[*x[:2] / np.hypot(*x[:2]), 0, 0], x[[2, 3, 0, 1]] / radius]

    circle = ck.NonlinearEquality(
        lambda x: [np.hypot(*x[:2]), x[:2] @ x[2:] / radius],
        [radius, 0],
        jacobian if radius > 1e7 else None,  # where finite differences have too few digits
    )
    return ck.smooth(ck.constrain(model.build(), circle), zs), zs


@pytest.mark.parametrize("radius", [5e4, 6.4e6, 4e7, 1.5e11])
def test_a_large_circle_is_nearly_a_line(radius):
    found, zs = on_a_circle(radius)
    line = constant_velocity(1, 1, 100, axes=1)
    line = line.but(x=np.array([-5, 5.0]), P=100 * np.eye(2), Q=np.array([[0.25, 0.5], [0.5, 1]]))
    kf = line.build()
    xs, Ps = kf.rts_smoother(*kf.batch_filter(zs[:, 0])[:2])[:2]
    close(found.x[:, ::2], xs, 0.1)
    close(found.P[:, 0, 0] / Ps[:, 0, 0], 1, 0.01)
    close(np.hypot(*found.x[:, :2].T) / radius, 1, 1e-11)


def turning(wrap, start, seed, turn=2 * np.pi):
    class Compass(ExtendedKalmanFilter):
        def predict_x(self, u=0):
            self.x = wrap(self.x + 0.1 * unit)

    unit = turn / (2 * np.pi)
    kf = walk([start], P=0.01, Q=0.001, R=0.01).rescaled(np.array([unit])).build("EKF", cls=Compass)
    kf.R = kf.R * unit**2
    noise = 0.1 * np.random.default_rng(seed).normal(size=20)
    zs = wrap(unit * (start + 0.1 * np.arange(1, 21) + noise))

    def residual(a, b):
        return (a - b + turn / 2) % turn - turn / 2

    functions = {"HJacobian": lambda x: np.eye(1), "Hx": lambda x: x, "residual": residual}
    found = ck.smooth(ck.constrain(kf), zs, **functions)
    return found.x / unit, found.P / unit**2


@pytest.mark.parametrize("start", [2.14, 1.1, 2.5, 3.0])
@pytest.mark.parametrize(
    ("wrap", "turn"),
    [
        (lambda a: (a + np.pi) % (2 * np.pi) - np.pi, 2 * np.pi),
        (lambda a: np.arctan2(np.sin(a), np.cos(a)), 2 * np.pi),
        (lambda a: (a + 180) % 360 - 180, 360),
    ],
)
def test_an_ekf_that_wraps_its_heading(wrap, turn, start):
    for seed in range(4):
        (x, P), (expected, C) = (turning(f, start, seed, turn) for f in (wrap, lambda a: a))
        close(np.sin((x - expected) / 2), 0, 1e-7)
        close(P, C, 1e-8)


def test_friction_is_no_wrap():
    class Sliding(ExtendedKalmanFilter):
        def predict_x(self, u=0):
            self.x = self.x - 0.4 * np.sign(self.x)

    model, zs = walk([3.0], P=0.01, Q=0.01, R=0.01), [[2.6], [3.1], [1.8]]
    kf = ck.constrain(model.build("EKF", cls=Sliding))
    found = ck.smooth(kf, zs, HJacobian=lambda x: np.eye(1), Hx=lambda x: x)
    drift = 0.4 * np.arange(1, 4)[:, None]
    expected, _ = oracles.trajectory(model, zs + drift, [(np.zeros((1, 1)), [0])] * 3)
    close(found.x, expected - drift, 1e-6)


@pytest.mark.parametrize("level", [1.0, 1e4])
@pytest.mark.parametrize("steps", [30, 300])
def test_a_ukf_that_conserves_a_total(steps, level):
    F = np.array([[0.9, 0.05, 0.1], [0.05, 0.9, 0.1], [0.05, 0.05, 0.8]])
    x, Q = level * np.array([0.5, 0.3, 0.2]), 0.01 * (np.eye(3) - 1 / 3)
    model = Model(x, np.eye(3), F, Q, np.eye(2, 3), 1e-4 * np.eye(2))
    zs = np.tile([0.9, 0.1], (steps, 1))
    if (steps, level) != (30, 1):
        mean = np.array([np.linalg.matrix_power(F, k + 1) @ x for k in range(steps)])
        zs = mean[:, :2] + 0.1 * np.random.default_rng(0).normal(size=zs.shape)
    ukf, kf = (
        ck.smooth(ck.constrain(model.build(kind, alpha=0.1), ck.fixed_sum(level)), zs)
        for kind in ("UKF", "KF")
    )
    close(ukf.x, kf.x, 1e-9 * (1 + level))
    close(ukf.P, kf.P, 1e-8)
    if (steps, level) == (30, 1):
        close(ukf.x[-1], [0.898673, 0.099862, 0.001465], 1e-6)


@pytest.mark.parametrize("width", [1e9, 1e10, 1e11, 1e12])
def test_a_vague_prior_that_a_sum_resolves(width):
    model = walk([0, 0], P=width, Q=1e-4, R=1e-4).but(H=np.eye(1, 2), R=1e-4 * np.eye(1))
    found = ck.smooth(ck.constrain(model.build(), ck.fixed_sum(1)), [0.7, -0.1, 0.2])
    close(found.x[:, 0], [0.37619, 0.214286, 0.209524], 1e-6)
    close(found.P[:, 0, 0], [5.238e-5, 4.286e-5, 5.238e-5], 1e-8)


@pytest.mark.parametrize("e", [1e-4, 1e-6, 1e-7, 1e-10])
@pytest.mark.parametrize("apart", [True, False])
def test_nearly_parallel_equalities(e, apart):
    A, b = np.array([[1, 1], [1, 1 + e]]), [2, 2 + e]
    rows = list(map(ck.LinearEquality, A, b)) if apart else ck.LinearEquality(A, b)
    found = ck.smooth(ck.constrain(walk([0, 0]).build(), rows), [[3, 0]] * 2)
    close(found.x, 1, 1e-5)
    close(found.P, 0, 1e-12)


@pytest.mark.parametrize("e", [1e-5, 1e-7, 1e-9, 1e-11, 1e-13])
@pytest.mark.parametrize("call", [ck.filter_many, ck.smooth])
def test_a_thin_wedge_gives_its_tip_or_names_its_rows(call, e):
    for seed in range(5):
        axes = np.linalg.qr(np.random.default_rng(seed).normal(size=(2, 2)))[0]
        G = np.array([[0, -1], [-e, 1]]) @ axes  # 0 ≤ t ≤ e s, in those axes
        wedge = ck.LinearInequality(G, upper=0, name="wedge")
        try:
            found = call(ck.constrain(walk([0, 0]).build(), wedge), [[-3, 1] @ axes])
        except ck.ConvergenceError as error:
            assert "row 0 of" in str(error) and "row 1 of" in str(error)
            assert "nearly parallel" in str(error) and e < 1e-5
        else:
            close(found.x, 0, 1e-3)


@pytest.mark.parametrize("e", [1e-7, 1e-9, 1e-11, 1e-13])
def test_a_thin_wedge_is_found_among_thousands_of_rows(e):
    G = np.random.default_rng(0).normal(size=(5000, 2))
    far = ck.LinearInequality(G, upper=100)
    wedge = ck.LinearInequality([[1, 1], [0, -1], [-e, 1]], upper=[50, 0, 0], name="wedge")
    try:
        found = ck.filter_many(ck.constrain(walk([0, 0]).build(), far, wedge), [[-3, 1]])
    except ck.ConvergenceError as error:
        assert "row 1 of" in str(error) and "row 2 of" in str(error)
        assert str(error).count("wedge") >= 2
    else:
        close(found.x, 0, 1e-3)
