"""One linear model as any of the three filters, and where the recordings are."""

import os
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from filterpy.kalman import (
    ExtendedKalmanFilter,
    KalmanFilter,
    MerweScaledSigmaPoints,
    UnscentedKalmanFilter,
)
from scipy.linalg import null_space

ROOT = Path(__file__).resolve().parent.parent
KINDS = ["KF", "EKF", "UKF"]
METHODS = ["projection", "augmentation", "gain", "fusion"]
OPTIMAL = ["projection", "augmentation", "fusion"]
FILTERPY_2 = hasattr(KalmanFilter, "update_sequential")

every_kind = pytest.mark.parametrize("kind", KINDS)
every_method = pytest.mark.parametrize("method", METHODS)
with_truncation = pytest.mark.parametrize("method", [*METHODS, "truncation"])


def recording(name):
    folder = Path(os.environ.get("CONSTRAINKF_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / name).exists():
        pytest.skip(f"{name} is not distributed; set CONSTRAINKF_DATA to the folder that has it")
    return np.genfromtxt(folder / name, delimiter=",", names=True, dtype=None, encoding="utf-8")


def times(M, x, dt=None):
    return M @ x


def constant(M, x):
    return M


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
        if isinstance(kf, ExtendedKalmanFilter):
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


def tanks(known_from_start=True, level=10.0):
    """Three tanks that exchange water, so that neither dynamics nor noise change the total."""
    F = np.array([[0.9, 0.05, 0.02], [0.07, 0.9, 0.08], [0.03, 0.05, 0.9]])
    N = null_space(np.ones((1, 3)))
    Q = N @ np.diag([0.02, 0.05]) @ N.T
    P = N @ N.T if known_from_start else np.diag([1.0, 2.0, 3.0])
    x = level * np.array([1.2, 1.0, 0.8]) + (0.0 if known_from_start else 0.3)
    return Model(x, P, F, Q, np.eye(2, 3), np.diag([0.1, 0.2]))


def road():
    t, F = np.tan(np.pi / 3), np.eye(4) + 3 * np.eye(4, k=2)
    P, Q = np.diag([900.0, 900, 4, 4]), np.diag([4.0, 4, 1, 1])
    model = Model(np.array([0, 0, 10 * t, 10]), P, F, Q, np.eye(2, 4), 900 * np.eye(2))
    return model, np.array([[1, -t, 0, 0], [0, 0, 1, -t]])


def close(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def agree(kf, expected, tolerance=1e-8):
    x, P = (expected.x, expected.P) if hasattr(expected, "x") else expected
    close(np.ravel(kf.x), np.ravel(x), tolerance)
    close(kf.P, P, tolerance)


def is_covariance(P, tolerance=1e-12):
    size = np.abs(P).max()
    symmetric = np.abs(P - P.T).max() <= tolerance * size
    return symmetric and np.linalg.eigvalsh(P)[0] >= -tolerance * size


def frozen(kf):
    """Everything in a filter, in a form that == compares exactly."""
    return {
        name: (value.shape, value.dtype, repr(value.tolist()))
        if isinstance(value, np.ndarray)
        else repr(value)
        if isinstance(value, float | list)
        else id(value)
        for name, value in vars(kf).items()
    }
