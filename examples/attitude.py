"""A UKF tracks a unit quaternion from a gyroscope and two known directions, all simulated.

Euler integration lets the norm grow, and nothing that is measured says otherwise. The constraint
holds the norm. It does little for the angle, which the two directions already fix.
"""

import matplotlib.pyplot as plt
import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from scipy.spatial.transform import Rotation

import constrainkf as ck

DT, STEPS = 0.02, 400
DIRECTIONS = np.array([[0.0, 0.0, 1.0], [0.0, 0.6, -0.8]])  # up, and the magnetic field


def turn(q, dt, rate):
    """One Euler step of q' = q ⊗ rate / 2, with the scalar last."""
    return q + 0.5 * dt * np.append(q[3] * rate + np.cross(q[:3], rate), -q[:3] @ rate)


def seen(q):
    return Rotation.from_quat(q).inv().apply(DIRECTIONS).ravel()


def attitude_filter():
    points = MerweScaledSigmaPoints(4, alpha=0.1, beta=2, kappa=0)
    kf = UnscentedKalmanFilter(dim_x=4, dim_z=6, dt=DT, hx=seen, fx=turn, points=points)
    kf.x, kf.P = np.array([0.0, 0.0, 0.0, 1.0]), 0.01 * np.eye(4)
    kf.Q, kf.R = (0.5 * DT * 0.2) ** 2 * np.eye(4), 0.1**2 * np.eye(6)
    return kf


figure, (top, bottom) = plt.subplots(2, figsize=(8, 6), sharex=True, layout="constrained")
times = DT * np.arange(STEPS)
for name, kf in (
    ("bare", attitude_filter()),
    ("unit norm", ck.constrain(attitude_filter(), ck.unit_norm())),
):
    rng, truth = np.random.default_rng(0), Rotation.from_rotvec([0.1, -0.1, 0.2])
    norms, errors = [], []
    for t in times:
        rate = np.array([3 * np.sin(t), 2 * np.cos(2 * t), 3.0])
        truth = truth * Rotation.from_rotvec(DT * rate)
        kf.predict(rate=rate + 0.2 * rng.normal(size=3))
        kf.update(seen(truth.as_quat()) + 0.1 * rng.normal(size=6))
        norms.append(np.linalg.norm(kf.x))
        errors.append(np.degrees((Rotation.from_quat(kf.x).inv() * truth).magnitude()))
    drift, error = np.abs(np.subtract(norms, 1)).max(), np.sqrt(np.mean(np.square(errors)))
    print(f"{name:10} norm off by up to {drift:.1e}, RMS angle error {error:.2f} degrees")
    top.plot(times, norms, label=name)
    bottom.plot(times, errors)
top.set_ylabel("norm of the quaternion")
bottom.set(xlabel="time (s)", ylabel="angle error (degrees)")
top.legend()
figure.savefig("attitude.png")
print("Saved attitude.png")
