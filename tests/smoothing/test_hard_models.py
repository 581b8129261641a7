"""Models whose noise hardly reaches the constraints, and models with kinks and jumps."""

import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import constrainkf as ck
from models import Model
from support import close


@pytest.mark.parametrize("tilt", [1e-6, 1e-3, 0.03])
def test_an_inertial_error_model_with_its_velocity_fixed(tilt):
    dt, C, rng = (
        0.01,
        Rotation.from_rotvec([tilt, -tilt / 2, 0]).as_matrix(),
        np.random.default_rng(0),
    )
    F = np.eye(15) + dt * np.eye(15, k=3) * (np.arange(15) < 3)[:, None]
    F[3:6, 6:9], F[3:6, 9:12], F[6:9, 12:] = -dt * np.cross(np.eye(3), C[2] * 9.81), dt * C, -dt * C
    Q = np.diag(np.repeat([0, 2e-8, 3e-9, 4e-9, 2e-11], 3))
    P = np.diag(np.repeat([1e-2, 0.06, 1e-6, 1e-7, 5e-12], 3))
    velocities, A = 1e-4 * rng.normal(size=(100, 3)).cumsum(axis=0), np.eye(3, 15, 3)
    model = Model(np.zeros(15), P, F, Q, A, np.zeros((3, 3)))
    each = [ck.LinearEquality(A, v) for v in velocities]
    found = ck.smooth(model.but(R=np.eye(3)).build(), np.full((100, 3), np.nan), constraints=each)
    kf = model.build()
    expected, *_ = kf.rts_smoother(*kf.batch_filter(velocities)[:2], inv=np.linalg.pinv)
    close(found.x[:, 3:6], velocities, 1e-15)
    close(found.x / P.diagonal() ** 0.5, expected / P.diagonal() ** 0.5, 1e-3)


@given(st.integers(0, 2**32 - 1))
def test_noise_that_reaches_the_rows_only_through_F(seed):
    """A chain of integrators is run, and some of its states are then required of it."""
    rng = np.random.default_rng(seed)
    links, axes, dt = rng.integers(2, 5), rng.integers(1, 3), 10 ** rng.uniform(-3, 0)
    n, coupling = links * axes, seed % 2 * 10 ** rng.uniform(-9, -1)
    F = np.eye(n) + dt * (np.eye(n, k=axes) + coupling * np.triu(rng.normal(size=(n, n)), 1))
    noise = 10 ** rng.uniform(-4, 0) * (np.arange(n) >= n - axes)
    start = np.repeat(10 ** rng.uniform(-3, 1, links) * (rng.random(links) > 0.4), axes)
    truth = [start * rng.normal(size=n)]
    for _ in range(rng.integers(10, 50)):
        truth.append(F @ truth[-1] + noise * rng.normal(size=n))
    H, A = rng.normal(size=(1, n)), np.eye(axes, n, axes * rng.integers(links - 1))
    model = Model(np.zeros(n), np.diag(start**2), F, np.diag(noise**2), H, np.eye(1))
    truth, units = np.array(truth[1:]), 10 ** rng.uniform(-3, 3, n)
    kind, every = ck.LinearEquality if seed % 4 else ck.LinearInequality, rng.integers(1, 4)
    each = [[] if k % every else kind(A / units, A @ x) for k, x in enumerate(truth)]
    zs = truth @ H.T + rng.normal(size=(len(truth), 1))
    found = ck.smooth(model.rescaled(units).build(), zs, constraints=each).x / units
    missed = (truth - found)[::every] @ A.T / (np.abs(truth @ A.T).max() + 1e-300)
    assert (np.abs(missed) if seed % 4 else missed).max() < 1e-6


def bounce(x, dt):
    height, speed = x[0] + x[1] * dt - 4.905 * dt * dt, x[1] - 9.81 * dt
    return np.array([height, speed]) * (-0.8 if height < 0 else 1)


def ball(alpha):
    points = MerweScaledSigmaPoints(2, alpha, 2, 1)
    kf = UnscentedKalmanFilter(2, 1, 0.02, lambda x: x[:1], bounce, points)
    kf.x, kf.P, kf.Q, kf.R = np.array([2.0, 0]), 0.01 * np.eye(2), np.diag([1e-6, 1e-3]), 0.0025
    return kf


def cost(X, zs):
    noises = X[1:] - [bounce(x, 0.02) for x in X[:-1]]
    return (noises**2).sum(axis=0) @ [1e6, 1e3] + ((X[:, 0] - zs) ** 2).sum() / 0.0025


@pytest.mark.parametrize(("seed", "alpha"), [(3, 1), (4, 1), (8, 1), (6, 0.1), (21, 0.1)])
def test_a_bouncing_ball(seed, alpha):
    truth = [np.array([2.0, 0])]
    for _ in range(200):
        truth.append(bounce(truth[-1], 0.02))
    heights = np.array(truth)[1:, 0]
    zs = heights + 0.05 * np.random.default_rng(seed).normal(size=200)
    found = ck.smooth(ck.constrain(ball(alpha), ck.Bounds(0, indices=[0])), zs).x
    bare = ball(alpha)
    own = np.maximum(bare.rts_smoother(*bare.batch_filter(zs))[0], [0, -np.inf])
    assert found[:, 0].min() >= 0 and cost(found, zs) <= cost(own, zs)
    assert np.sqrt(np.mean((found[:, 0] - heights) ** 2)) < 0.02
