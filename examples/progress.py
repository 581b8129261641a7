"""The distance along a route never falls, though its noisy measurements do.

A filter that may never go back is less accurate than a free one, since it cannot undo an
overshoot. Smoothing the whole run with the same rule is the most accurate of all.
"""

import matplotlib.pyplot as plt
import numpy as np
from filterpy.kalman import KalmanFilter

import constrainkf as ck


def tracker():
    kf = KalmanFilter(dim_x=2, dim_z=1)  # distance and speed
    kf.x, kf.F, kf.H = np.zeros(2), np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]])
    kf.P, kf.Q, kf.R = 100 * np.eye(2), 0.5 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]]), 8.0**2
    return kf


if __name__ == "__main__":
    truth = np.cumsum(np.maximum(0, 10 * np.sin(np.arange(200) / 25)))
    zs = truth + 8 * np.random.default_rng(0).normal(size=200)
    kf = ck.constrain(tracker(), ck.ChangeBounds(0, indices=[0]))
    runs = {
        "smoothed, never falls": ck.smooth(kf, zs).x,
        "smoothed, unconstrained": ck.smooth(tracker(), zs).x,
        "filtered, never falls": kf.batch_filter(zs)[0],
        "filtered, unconstrained": tracker().batch_filter(zs)[0],
    }
    figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
    ax.plot(zs, ".", color="0.7", label="measured")
    print(f"{'':26}{'RMS error':>10}{'steps back':>12}")
    for name, xs in reversed(runs.items()):
        x = xs[:, 0]
        print(f"{name:26}{np.sqrt(np.mean((x - truth) ** 2)):10.2f}{np.sum(np.diff(x) < 0):12}")
        ax.plot(x, label=name)
    ax.plot(truth, "k:", label="truth")
    ax.set(xlim=(55, 180), ylim=(460, 540), xlabel="step", ylabel="distance")
    ax.set_title("A stop along the route")
    ax.legend(loc="lower center", ncols=2)
    figure.savefig("progress.png")
    print("Saved progress.png")
