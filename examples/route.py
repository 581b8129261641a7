"""A ferry that keeps to its lane, tracked by noisy fixes in degrees. The run is simulated.

Routes and areas are planar, so the degrees are turned into local metres first.
"""

import matplotlib.pyplot as plt
import numpy as np
from filterpy.kalman import KalmanFilter

import constrainkf as ck

EARTH = 6_371_000.0
LANE = np.array(  # longitude and latitude
    [[10.000, 54.000], [10.012, 54.001], [10.014, 54.006], [10.004, 54.008], [10.010, 54.012]]
)
ISLAND = np.array(
    [
        [10.002, 54.0004],
        [10.0117, 54.0012],
        [10.0136, 54.0059],
        [10.0045, 54.0077],
        [10.006, 54.004],
    ]
)


def metres(degrees, origin=LANE[0]):
    """East and north of the origin. Good for some tens of kilometres."""
    return EARTH * np.radians(degrees - origin) * [np.cos(np.radians(origin[1])), 1]


def tracker():
    kf = KalmanFilter(dim_x=4, dim_z=2)  # east, north and their speeds, every 5 s
    kf.x, kf.F, kf.H = np.zeros(4), np.eye(4) + 5 * np.eye(4, k=2), np.eye(2, 4)
    kf.Q = 0.1 * np.kron([[125 / 3, 25 / 2], [25 / 2, 5]], np.eye(2))
    kf.P, kf.R = np.diag([900.0, 900, 25, 25]), 50**2 * np.eye(2)
    return kf


if __name__ == "__main__":
    lane, island = metres(LANE), metres(ISLAND)
    marks = np.append(0, np.cumsum(np.linalg.norm(np.diff(lane, axis=0), axis=1)))
    sailed = np.arange(20, marks[-1], 20)
    truth = np.column_stack([np.interp(sailed, marks, axis) for axis in lane.T])
    zs = np.random.default_rng(0).normal(truth, 50)
    rules = {
        "unconstrained": [],
        "off the island": ck.outside(island),
        "within 10 m of the lane": ck.on_path(lane, within=10),
    }
    figure, ax = plt.subplots(figsize=(6, 7), layout="constrained")
    ax.fill(*island.T, color="wheat", label="island")
    ax.plot(*lane.T, color="0.85", linewidth=7, label="lane")
    ax.plot(*zs.T, ".", color="0.6", markersize=3, label="fixes")
    print(f"{'RMS error, m':26}{'filtered':>10}{'smoothed':>10}")
    for name, rule in rules.items():
        kf = ck.constrain(tracker(), rule)
        smoothed, filtered = ck.smooth(kf, zs).x[:, :2], kf.batch_filter(zs)[0][:, :2]
        errors = (np.sqrt(2 * np.mean((xs - truth) ** 2)) for xs in (filtered, smoothed))
        print(f"{name:26}" + "".join(f"{error:10.1f}" for error in errors))
        if name != "off the island":
            ax.plot(*filtered.T, linewidth=1.2, label=name)
    ax.set(aspect="equal", xlabel="east, m", ylabel="north, m")
    ax.legend(loc="upper left")
    figure.savefig("route.png")
    print("Saved route.png")
