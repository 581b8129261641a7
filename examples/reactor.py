"""A gas-phase reactor, after Haseltine and Rawlings, whose two pressures cannot be negative.

Only their sum is measured, and the filter starts from a poor guess. A plain EKF settles on a
negative pressure. Clipping and projection are feasible; truncation is also right.
"""

import matplotlib.pyplot as plt
import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

import constrainkf as ck

RATE = 0.016
METHODS = ("bare", "clipped", "projection", "truncation")


def react(x):
    a, b = x
    return np.array([a, b * (2 * RATE * a + 1) + RATE * a**2]) / (2 * RATE * a + 1)


class Reactor(ExtendedKalmanFilter):
    def predict_x(self, u=0):
        left = 1 / (2 * RATE * self.x[0] + 1) ** 2
        self.F = np.array([[left, 0], [(1 - left) / 2, 1]])
        self.x = react(self.x)


def simulate(method, seed):
    """The truth and the estimates over 100 steps."""
    kf = Reactor(dim_x=2, dim_z=1)
    kf.x, kf.P, kf.Q, kf.R = np.array([0.1, 4.5]), 36 * np.eye(2), 1e-6 * np.eye(2), 0.01
    if method in ("projection", "truncation"):
        kf = ck.constrain(kf, ck.Bounds(lower=0), method=method)
    rng, truth, run = np.random.default_rng(seed), np.array([3.0, 1.0]), []
    for _ in range(100):
        truth = react(truth)
        kf.predict()
        kf.update(truth.sum() + 0.1 * rng.normal(), lambda x: np.ones((1, 2)), np.sum)
        if method == "clipped":
            kf.x = np.maximum(kf.x, 0)
        run.append((truth, kf.x))
    return np.array(run).transpose(1, 0, 2)


if __name__ == "__main__":
    figure, axes = plt.subplots(2, figsize=(8, 6), sharex=True, layout="constrained")
    print(f"{'40 runs':12}{'RMS error':>10}{'end within 0.1':>16}{'end negative':>14}")
    for method in METHODS:
        truth, x = np.stack([simulate(method, seed) for seed in range(40)], axis=1)
        near, negative = np.abs(x - truth)[:, -1].max(axis=1) < 0.1, x[:, -1].min(axis=1) < 0
        error = np.sqrt(np.mean((x - truth) ** 2))
        print(f"{method:12}{error:10.2f}{near.mean():16.0%}{negative.mean():14.0%}")
        for ax, pressure in zip(axes, x[0].T, strict=True):
            ax.plot(pressure, label=method)
    for ax, pressure, name in zip(axes, truth[0].T, "ab", strict=True):
        ax.plot(pressure, "k:", label="truth")
        ax.set_ylabel(f"pressure {name}")
    axes[1].set_xlabel("step")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig("reactor.png")
    print("Saved reactor.png")
