"""Linear models, each of which can be built as any of the three filters."""

import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from filterpy.kalman import (
    ExtendedKalmanFilter,
    KalmanFilter,
    MerweScaledSigmaPoints,
    UnscentedKalmanFilter,
)
from scipy.linalg import null_space


def times(M, x, dt=None):
    return M @ x


def constant(M, x):
    return M


def complaining(x):
    """A measurement function that worker processes can import."""
    warnings.warn("the user's own", FutureWarning, stacklevel=1)
    return x[:2]


@dataclass
class Model:
    x: np.ndarray
    P: np.ndarray
    F: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    R: np.ndarray

    def but(self, **changes):
        return replace(self, **changes)

    def rescaled(self, D):
        """The same model, with state i multiplied by D[i]."""
        P, Q = (np.outer(D, D) * M for M in (self.P, self.Q))
        return Model(D * self.x, P, D[:, None] * self.F / D, Q, self.H / D, self.R)

    def build(self, kind="KF", alpha=0.5, cls=None):
        m, n = self.H.shape
        if kind == "UKF":
            points = MerweScaledSigmaPoints(n, alpha, 2.0, 0.0)
            hx, fx = partial(times, self.H), partial(times, self.F)
            kf = (cls or UnscentedKalmanFilter)(n, m, 1.0, hx, fx, points)
        else:
            kf = (cls or (KalmanFilter if kind == "KF" else ExtendedKalmanFilter))(n, m)
            kf.F, kf.H = self.F.copy(), self.H.copy()
        kf.x, kf.P, kf.Q, kf.R = self.x.copy(), self.P.copy(), self.Q.copy(), self.R.copy()
        return kf

    def update(self, kf, z, **kwargs):
        if hasattr(kf, "predict_x"):
            return kf.update(z, partial(constant, self.H), partial(times, self.H), **kwargs)
        return kf.update(z, **kwargs)

    def step(self, kf, z, **kwargs):
        kf.predict()
        self.update(kf, z, **kwargs)


def covariance(rng, n, rank=None):
    L = rng.normal(size=(n, n + 2 if rank is None else rank))
    return L @ L.T / max(L.shape[1], 1)


def random_model(seed, n=4, m=2):
    rng = np.random.default_rng(seed)
    F = np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(0.7, 1.0, n)
    P, Q, R = covariance(rng, n), covariance(rng, n), covariance(rng, m)
    return Model(rng.normal(size=n), P, F, Q, rng.normal(size=(m, n)), R), rng


def still(x, P, R=1.0):
    """A state that does not move, measured directly."""
    eye = np.eye(len(x))
    return Model(np.array(x, float), np.array(P, float), eye, 0 * eye, eye, R * eye)


def walk(x, P=1.0, Q=1.0, R=1.0):
    """A random walk, measured directly. Each number is the variance of every state."""
    eye = np.eye(len(x))
    return Model(np.array(x, float), P * eye, eye, Q * eye, eye, R * eye)


def constant_velocity(dt, q, R, axes=2):
    """Positions, which are measured, and then velocities, under white acceleration."""
    F, Q = [[1, dt], [0, 1]], q * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    eye = np.eye(axes)
    return Model(
        np.zeros(2 * axes),
        np.eye(2 * axes),
        np.kron(F, eye),
        np.kron(Q, eye),
        np.eye(axes, 2 * axes),
        R * eye,
    )


def tanks(known_from_start=True, level=10.0):
    """Three tanks that exchange water, so that neither dynamics nor noise change the total."""
    F = np.array([[0.9, 0.05, 0.02], [0.07, 0.9, 0.08], [0.03, 0.05, 0.9]])
    N = null_space(np.ones((1, 3)))
    Q = N @ np.diag([0.02, 0.05]) @ N.T
    P = N @ N.T if known_from_start else np.diag([1.0, 2.0, 3.0])
    x = level * np.array([1.2, 1.0, 0.8]) + (0.0 if known_from_start else 0.3)
    return Model(x, P, F, Q, np.eye(2, 3), np.diag([0.1, 0.2]))


def road():
    """A vehicle on a straight road, after D. Simon's example, and the rows that say so."""
    t, F = np.tan(np.pi / 3), np.eye(4) + 3 * np.eye(4, k=2)
    P, Q = np.diag([900.0, 900, 4, 4]), np.diag([4.0, 4, 1, 1])
    model = Model(np.array([0, 0, 10 * t, 10]), P, F, Q, np.eye(2, 4), 900 * np.eye(2))
    return model, np.array([[1, -t, 0, 0], [0, 0, 1, -t]])


def simulate(model, A, steps, rng, runs=()):
    """States whose noise is Q given that A x does not change, and their measurements."""
    N = null_space(np.atleast_2d(A))
    root = N @ np.linalg.cholesky(np.linalg.inv(N.T @ np.linalg.solve(model.Q, N)))
    x, truth = np.broadcast_to(model.x, (*runs, len(model.x))), []
    for _ in range(steps):
        x = x @ model.F.T + rng.normal(size=(*runs, N.shape[1])) @ root.T
        truth.append(x)
    truth = np.stack(truth, axis=-2)
    noise = rng.normal(size=(*runs, steps, len(model.R))) @ np.linalg.cholesky(model.R).T
    return truth, truth @ model.H.T + noise


def weights(q, r, seen=None):
    """Random walks that start equal and add up to one. The first ``seen`` are measured."""
    n = len(q)
    return Model(
        np.full(n, 1 / n), 0 * np.eye(n), np.eye(n), np.diag(q), np.eye(seen or n, n), np.diag(r)
    )


def road_runs(rng, runs, steps):
    """States and measurements of vehicles that stay on the road."""
    model, A = road()
    N = np.eye(4) - np.linalg.pinv(A) @ A
    truth = [np.broadcast_to(model.x, (runs, 4))]
    for _ in range(steps):
        truth.append(
            truth[-1] @ model.F.T + rng.normal(size=(runs, 4)) * np.sqrt(np.diag(model.Q)) @ N
        )
    truth = np.stack(truth[1:], axis=1)
    return truth, truth[..., :2] + 30 * rng.normal(size=(runs, steps, 2))


def pipe(Q=1.0, meters=3):
    """Meters that all measure one flow, and the rows that say so."""
    A = np.eye(meters - 1, meters) - np.eye(meters - 1, meters, 1)
    return walk([10] * meters, P=100, Q=Q, R=0.01), A


def plant(moves=15.0):
    """Six flows with four balances. Each moves by about so many meter deviations a step."""
    A = np.array(
        [[1, -1, -1, 0, 0, 0], [0, 1, 0, -1, 0, 0], [0, 0, 1, 0, -1, 0], [0, 0, 0, 1, 1, -1.0]]
    )
    return walk([100, 60, 40, 60, 40, 100], P=0, Q=3 * moves**2), A
