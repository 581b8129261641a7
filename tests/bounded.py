"""Eight simulated problems whose states have bounds. The reactors are Haseltine and Rawlings's."""

from functools import partial

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

import constrainkf as ck
from models import Model, constant, times


class Reacting(ExtendedKalmanFilter):
    def predict_x(self, u=0):
        nudged = self.react(self.x[:, None] + 1e-30j * np.eye(len(self.x)))
        self.x, self.F = nudged[:, 0].real.copy(), nudged.imag / 1e-30


class Problem:
    """``truth`` is (runs, steps, n), and each step has one measurement."""

    def __init__(self, rng, truth, x, P, Q, R, H, bounds=(0, np.inf), F=None, us=None, react=None):
        self.truth, self.us, self.react = np.array(truth), us, react
        _, steps, n = self.truth.shape
        self.Hs = np.broadcast_to(np.array(H, float), (steps, 1, n))
        noise = R**0.5 * rng.normal(size=(len(truth), steps, 1))
        self.zs = (self.Hs @ self.truth[..., None])[..., 0] + noise
        P, Q = (M if np.ndim(M) == 2 else M * np.eye(n) for M in (P, Q))
        F = np.eye(n) if F is None else np.array(F, float)
        self.model = Model(np.array(x, float), P, F, Q, self.Hs[0], R * np.eye(1))
        self.bounds = ck.Bounds(*bounds)

    def run(self, function, bounded=True, **settings):
        kf = self.model.build("EKF", cls=Reacting) if self.react else self.model.build()
        options = {"Hs": self.Hs}
        if self.react:
            kf.react, H = self.react, self.model.H
            options = {"HJacobian": partial(constant, H), "Hx": partial(times, H)}
        elif self.us is not None:
            kf.B = np.eye(1)
        kf = ck.constrain(kf, [self.bounds] * bounded, **settings)
        return function(kf, self.zs, us=self.us, keep_P=False, **options).x

    def filtered(self, **settings):
        return self.run(ck.filter_many, **settings)

    def smoothed(self, **settings):
        return self.run(ck.smooth, **settings)

    def error(self, xs):
        return np.sqrt(np.mean((xs - self.truth) ** 2))


def path(start, move, runs, steps=200):
    xs = [np.tile(np.array(start, float), (runs, 1))]
    for k in range(steps):
        xs.append(move(xs[-1], k))
    return np.stack(xs[1:], axis=1)


def rest(runs):
    return Problem(np.random.default_rng(1), np.zeros((runs, 200, 1)), [0], 0.01, 1e-3, 0.01, 1)


def walk(runs):
    rng = np.random.default_rng(2)
    truth = path([0.05], lambda x, k: 0.3 - abs(0.3 - abs(rng.normal(x, 1e-3**0.5))), runs)
    return Problem(rng, truth, [0.1], 0.01, 1e-3, 0.04, 1, (0, 0.3))


def steady(runs):
    return Problem(np.random.default_rng(3), np.full((runs, 200, 1), 0.1), [0], 1, 0, 0.25, 1)


def tank(runs):
    rng, us = np.random.default_rng(4), 0.06 * np.sin(np.pi * np.arange(200) / 50)
    truth = path([0.3], lambda x, k: rng.normal(x + us[k], 0.02).clip(0, 1), runs)
    return Problem(rng, truth, [0.5], 0.1, 4e-4, 0.01, 1, (0, 1), us=us)


def speed(runs):
    rng = np.random.default_rng(5)

    def move(x, k):
        return np.column_stack([x.sum(axis=1), rng.normal(x[:, 1], 0.3).clip(-1, 1)])

    P, Q, F = np.diag([4.0, 1]), np.diag([0, 0.09]), [[1, 1], [0, 1]]
    return Problem(rng, path([0, 0.5], move, runs), [0, 0], P, Q, 4, [1, 0], (-1, 1, 1), F)


def simplex(runs):
    onto, H = np.eye(5) - 0.2, np.random.default_rng(60).normal(size=(200, 1, 5))
    truth = np.tile([0.6, 0.3, 0.1, 0, 0], (runs, 200, 1))
    return Problem(np.random.default_rng(6), truth, [0.2] * 5, 0.1 * onto, 1e-4 * onto, 0.09, H)


def dimerize(x):
    left = x[0] / (1 + 0.032 * x[0])
    return np.array([left, x[1] + (x[0] - left) / 2])


def reactor2(runs):
    rng, truth = np.random.default_rng(7), path([3, 1], lambda x, k: dimerize(x.T).T, runs, 100)
    return Problem(rng, truth, [0.1, 4.5], 36, 1e-6, 0.01, 1, react=dimerize)


def decompose(x):
    """One Runge-Kutta step of A ⇌ B + C and 2 B ⇌ C."""
    changes, slope, total = np.array([[-1, 0], [1, -2], [1, 1]]), 0, 0
    for ahead, weight in ((0, 1), (0.125, 2), (0.125, 2), (0.25, 1)):
        a, b, c = x + ahead * slope
        slope = changes @ np.array([0.5 * a - 0.05 * b * c, 0.2 * b * b - 0.01 * c])
        total = total + weight * slope
    return x + total / 24


def reactor3(runs):
    rng = np.random.default_rng(8)
    truth = path([0.5, 0.05, 0], lambda x, k: decompose(x.T).T, runs, 120)
    return Problem(rng, truth, [0, 0, 4], 0.25, 1e-6, 0.0625, 32.84, react=decompose)


PROBLEMS = {
    "A level that rests on its bound": rest,
    "A random walk between two walls": walk,
    "A constant near its bound": steady,
    "A tank that runs full and empty": tank,
    "A speed that is clipped": speed,
    "Five weights, of which two are zero": simplex,
    "A reactor of two species, from a poor start": reactor2,
    "A reactor of three species, from a poor start": reactor3,
}
