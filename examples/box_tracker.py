"""A tracked box shrinks, and is then hidden for a while. Its area must stay positive.

The state is [area, rate]. Through the missed detections a plain filter carries the area below
zero, where the box has no width. With the bound, the rate slows as the area reaches it.
"""

import matplotlib.pyplot as plt
import numpy as np
from filterpy.kalman import KalmanFilter

import constrainkf as ck

frames = np.arange(60)
areas = 150 + 2400 * np.exp(-((frames / 14) ** 2))
noisy = areas + 25 * np.random.default_rng(0).normal(size=len(frames))
detections = [None if 16 <= frame < 38 else z for frame, z in enumerate(noisy)]


def tracker():
    kf = KalmanFilter(dim_x=2, dim_z=1)
    kf.x, kf.P = np.array([areas[0], 0.0]), np.diag([625.0, 400.0])
    kf.F, kf.H = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1.0, 0.0]])
    kf.Q, kf.R = np.diag([25.0, 100.0]), np.array([[625.0]])
    return kf


# A tracker matches detections to its predictions, so those must be valid boxes too.
bounded = ck.constrain(tracker(), ck.Bounds(lower=1, indices=[0]))

figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
for name, kf in (("bare", tracker()), ("bounded", bounded)):
    predicted = []
    for z in detections:
        kf.predict()
        predicted.append(kf.x[0])
        kf.update(z)
    print(f"{name:8} smallest predicted area {min(predicted):8.1f}")
    ax.plot(predicted, label=name)
ax.plot(areas, "k:", label="truth")
ax.axvspan(16, 38, color="0.92", zorder=0, label="no detections")
ax.set(xlabel="frame", ylabel="predicted area (pixels)")
ax.legend()
figure.savefig("box_tracker.png")
print("Saved box_tracker.png")
