"""The cost of one wrapped step, of wrapping, and of importing."""

from functools import partial

import numpy as np

import constrainkf as ck
from models import road
from timing import best_times, in_fresh_process, table

MODEL, A = road()
B, EYE = np.zeros(2), np.eye(4)
ZS = [
    MODEL.x[2:] * 3 * k + z
    for k, z in enumerate(30 * np.random.default_rng(0).normal(size=(100, 2)), 1)
]
ROAD = ck.LinearEquality(A, B)
IMPORT = """
import time, filterpy.kalman
start = time.perf_counter()
import constrainkf
{}
print(time.perf_counter() - start)
"""


def by_hand(kf):
    """What a user would write: the projection, with P in the long form."""
    PA = kf.P @ A.T
    gain = PA @ np.linalg.inv(A @ PA)
    onto = EYE - gain @ A
    kf.x, kf.P = kf.x - gain @ (A @ kf.x - B), onto @ kf.P @ onto.T


def loop(kind, *constraints, after=None, **options):
    kf = MODEL.build(kind)
    kf = ck.constrain(kf, *constraints, **options) if constraints else kf
    update = (
        partial(kf.update, HJacobian=lambda x: MODEL.H, Hx=MODEL.H.dot)
        if kind == "EKF"
        else kf.update
    )

    def run():
        kf.x, kf.P = MODEL.x, MODEL.P
        for z in ZS:
            kf.predict()
            update(z)
            if after:
                after(kf)

    return run


def wrapping(make):
    kf = MODEL.build()
    return lambda: [ck.constrain(kf, make()) for _ in ZS]


def main():
    speed = ck.NonlinearEquality(lambda x: x[2:] @ x[2:], 400, lambda x: [0, 0, *(2 * x[2:])])
    cases = {
        "KF, bare": loop("KF"),
        "KF and a projection by hand": loop("KF", after=by_hand),
        "KF, projection": loop("KF", ROAD),
        "KF, bounds that are not active": loop("KF", ck.Bounds(-1e9, 1e9)),
        "KF, a bound that is active": loop("KF", ck.Bounds(upper=5, indices=3)),
        "KF, that bound by truncation": loop(
            "KF", ck.Bounds(upper=5, indices=3), method="truncation"
        ),
        **{f"KF, {m}": loop("KF", ROAD, method=m) for m in ("augmentation", "gain", "fusion")},
        "KF, soft projection": loop("KF", ck.LinearEquality(A, B, 1)),
        "KF, a fixed speed with its Jacobian": loop("KF", speed),
        "KF, a fixed speed without": loop("KF", ck.NonlinearEquality(speed.fun, 400)),
        "EKF, bare": loop("EKF"),
        "EKF, projection": loop("EKF", ROAD),
        "UKF, bare": loop("UKF"),
        "UKF, projection": loop("UKF", ROAD),
        "Wrapping a KF": wrapping(lambda: ROAD),
        "Wrapping a KF, and making the constraint": wrapping(lambda: ck.LinearEquality(A, B)),
    }
    best = best_times(cases, 60)
    bare, hand = best["KF, bare"], best["KF and a projection by hand"]
    rows = [
        (name, f"{t / len(ZS) * 1e6:.0f}", f"{t / bare:.2f}", f"{t / hand:.2f}")
        for name, t in best.items()
    ]
    table("One step", ("Case", "µs", "÷ bare KF", "÷ by hand"), rows)
    first = "constrainkf.constrain(filterpy.kalman.KalmanFilter(2, 1), constrainkf.Bounds(0))"
    for title, code in (("Importing, after filterpy", ""), ("With the first wrapping", first)):
        print(f"{title}: {min(in_fresh_process(IMPORT.format(code)) for _ in range(5)):.3f} s")
