"""The gallery's simulated runs. Each has a filter, its measurements, the truth and a picture."""

import numpy as np
from filterpy.kalman import (
    ExtendedKalmanFilter,
    KalmanFilter,
    MerweScaledSigmaPoints,
    UnscentedKalmanFilter,
)

FREE, BOUND = "#d95f02", "#1b6ca8"


def linear(x, P, F, Q, H, R):
    kf = KalmanFilter(len(x), len(H))
    kf.x, kf.P, kf.F, kf.Q, kf.H, kf.R = np.array(x, float), P, F, Q, H, R * np.eye(len(H))
    return kf


def moving(start, q, R, dt=1.0):
    """Positions, which are measured, and then their speeds."""
    eye = np.eye(len(start))
    F, Q = [[1, dt], [0, 1]], q * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    P, H = np.kron(np.diag([R, R / dt**2]), eye), np.kron([[1, 0]], eye)
    return linear(np.append(start, 0 * eye[0]), P, np.kron(F, eye), np.kron(Q, eye), H, R)


class Scene:
    plotted, label, measure = 0, "", "RMS error"

    def __init__(self):
        self.rng = np.random.default_rng(0)
        self.simulate()

    def step(self, kf, z):
        kf.predict()
        if not np.isnan(z).all():
            kf.update(z)

    def run(self, kf):
        return np.array([(self.step(kf, z), kf.x.copy())[1] for z in self.zs])

    def error(self, xs):
        return np.sqrt(np.mean((xs[:, : self.truth.shape[1]] - self.truth) ** 2))

    def compare(self, constrained, free=None):
        """Print the error of a filter, or of its estimates, beside that without the constraint."""
        self.bound = self.run(constrained) if hasattr(constrained, "x") else constrained
        self.free = self.run(self.filter()) if free is None else free
        without, within = self.error(self.free), self.error(self.bound)
        print(f"{self.measure}: {without:.2g} without, {within:.2g} with")

    def curve(self, xs):
        return (xs[:, self.plotted],)

    def draw(self, ax):
        ax.plot(*self.curve(self.free), color=FREE, linewidth=1.2, label="without the constraint")
        ax.plot(*self.curve(self.bound), color=BOUND, linewidth=1.6, label="with it")
        ax.plot(*self.curve(self.truth), "k:", linewidth=1.2, label="truth")
        ax.set(xlabel="step", ylabel=self.label)


class Tanks(Scene):
    plotted, label = 2, "level of the third tank"

    def simulate(self):
        flows = 0.3 * self.rng.normal(size=(150, 3))
        self.truth = 10 + np.cumsum(flows - flows.mean(axis=1, keepdims=True), axis=0)
        self.zs = self.rng.normal(self.truth, [0.3, 0.3, 3])

    def filter(self):
        eye = np.eye(3)
        return linear([10, 10, 10], eye, eye, 0.09 * eye, eye, np.array([0.09, 0.09, 9]))


class Reactor(Scene):
    label = "pressure of the first gas"

    class Filter(ExtendedKalmanFilter):
        def predict_x(self, u=0):
            left = 1 / (1 + 0.032 * self.x[0])
            self.F = np.array([[left**2, 0], [(1 - left**2) / 2, 1]])
            self.x = self.x + self.x[0] * (1 - left) * np.array([-1, 0.5])

    def simulate(self):
        first = 3 / (1 + 0.096 * np.arange(1, 101))
        self.truth = np.column_stack([first, 2.5 - first / 2])
        self.zs = self.rng.normal(self.truth.sum(axis=1), 0.1)

    def filter(self):
        kf = self.Filter(2, 1)
        kf.x, kf.P, kf.Q, kf.R = np.array([0.1, 4.5]), 36 * np.eye(2), 1e-6 * np.eye(2), 0.01
        return kf

    def step(self, kf, z):
        kf.predict()
        kf.update(z, lambda x: np.ones((1, 2)), np.sum)


class Battery(Scene):
    label = "state of charge"

    @staticmethod
    def volts(x):
        return np.interp(x, [0, 0.1, 0.5, 0.9, 1], [3.0, 3.45, 3.7, 4.05, 4.2])

    def simulate(self):
        self.truth = 1 - 0.001 * np.arange(1, 301)[:, None]
        self.zs = self.rng.normal(self.volts(self.truth), 0.03)

    def filter(self):
        points = MerweScaledSigmaPoints(1, 0.5, 2, 2)
        kf = UnscentedKalmanFilter(1, 1, 1, self.volts, lambda x, dt: x - 0.001, points)
        kf.x, kf.P, kf.Q, kf.R = np.ones(1), 0.09 * np.eye(1), 1e-8 * np.eye(1), 0.03**2
        return kf


class Box(Scene):
    label, measure = "area of the box, pixels", "Share of boxes without an area"

    def simulate(self):
        self.truth = 150 + 4000 * np.exp(-np.arange(60)[:, None] / 12)
        self.zs = self.rng.normal(self.truth, 40)
        self.zs[12:36] = np.nan  # hidden behind something

    def filter(self):
        return moving(self.truth[0], 100, 40**2)

    def error(self, xs):
        return np.mean(xs[:, 0] <= 0)


class Attitude(Scene):
    label, measure = "norm of the quaternion", "RMS error of the angle, degrees"
    TURN = np.array([[0, -3, 1, -2], [3, 0, 2, 1], [-1, -2, 0, 3], [2, -1, -3, 0]]) / 50

    def simulate(self):
        rate = np.linalg.norm(self.TURN[0])
        angles = np.arctan(rate) * np.arange(1, 201)[:, None]
        self.truth = np.cos(angles) * [1, 0, 0, 0] + np.sin(angles) * self.TURN[:, 0] / rate
        self.zs = self.rng.normal(self.truth, 0.02)
        self.zs[np.arange(200) % 25 > 0] = np.nan

    def filter(self):
        eye = np.eye(4)
        return linear(eye[0], 1e-3 * eye, eye + self.TURN, 1e-5 * eye, eye, 0.02**2)

    def step(self, kf, z):
        kf.predict()
        kf.update(None if np.isnan(z).all() else z)

    def curve(self, xs):
        return (np.linalg.norm(xs, axis=1),)

    def error(self, xs):
        cosines = np.abs((xs * self.truth).sum(axis=1)) / np.linalg.norm(xs, axis=1)
        return np.degrees(2 * np.sqrt(np.mean(np.arccos(np.minimum(cosines, 1)) ** 2)))


class Arm(Scene):
    label, measure = "length of the forearm, cm", "RMS error of the joints, cm"

    def simulate(self):
        t = np.arange(200)[:, None] / 30
        angles = np.sin(2 * t), np.sin(2 * t) + 1 + 0.8 * np.sin(3 * t)
        upper, lower = (np.hstack([np.cos(angle), np.sin(angle)]) for angle in angles)
        self.truth = np.hstack([0 * upper, 30 * upper, 30 * upper + 25 * lower])
        self.zs = self.rng.normal(self.truth, 3)

    def filter(self):
        return moving(self.truth[0], 2e4, 9, 1 / 30)

    def curve(self, xs):
        return (np.linalg.norm(xs[:, 4:6] - xs[:, 2:4], axis=1),)


class Road(Scene):
    measure = "RMS error, m"
    route = np.array([[0.0, 0], [220, 20], [250, 190], [440, 160], [460, 10], [640, 80]])

    def simulate(self):
        marks = np.append(0, np.cumsum(np.linalg.norm(np.diff(self.route, axis=0), axis=1)))
        driven = np.arange(5, marks[-1], 5)
        self.truth = np.column_stack([np.interp(driven, marks, axis) for axis in self.route.T])
        self.zs = self.rng.normal(self.truth, 12)

    def filter(self):
        return moving(self.route[0], 2, 12**2)

    def curve(self, xs):
        return xs[:, :2].T

    def draw(self, ax):
        super().draw(ax)
        ax.set(aspect="equal", xlabel="east, m", ylabel="north, m")


class Wear(Scene):
    label = "wear, µm"

    def simulate(self):
        self.truth = np.cumsum(
            self.rng.exponential(4, (150, 1)) * (self.rng.random((150, 1)) < 0.04), 0
        )
        self.zs = self.rng.normal(self.truth, 2)

    def filter(self):
        eye = np.eye(1)
        return linear([0], 4 * eye, eye, eye, eye, 4)
