"""A frictionless pendulum keeps its energy, though the filter's Euler steps do not.

The state is [angle, angular speed], and the angle is measured. The constraint has no Jacobian,
so finite differences supply one. A second run gives the filter the wrong energy, to show how
the reports catch that.
"""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from scipy.integrate import solve_ivp

import constrainkf as ck

DT, GRAVITY, START = 0.05, 9.81, np.array([1.0, 0.0])


def motion(t, x):
    return np.array([x[1], -GRAVITY * np.sin(x[0])])


def energy(x):
    return 0.5 * x[1] ** 2 + GRAVITY * (1 - np.cos(x[0]))


class Pendulum(ExtendedKalmanFilter):
    def predict_x(self, u=0):
        self.F = np.eye(2) + DT * np.array([[0, 1], [-GRAVITY * np.cos(self.x[0]), 0]])
        self.x = self.x + DT * motion(0, self.x)


times = DT * np.arange(1, 161)
truth = solve_ivp(motion, (0, times[-1]), START, t_eval=times, rtol=1e-10, atol=1e-12).y.T
angles = truth[:, 0] + 0.1 * np.random.default_rng(0).normal(size=len(times))


def run(*constraints):
    kf = Pendulum(dim_x=2, dim_z=1)
    kf.x, kf.P, kf.Q, kf.R = START, 0.01 * np.eye(2), np.diag([2e-4, 2e-3]), 0.01
    kf = ck.constrain(kf, *constraints)
    estimates, reports = [], []
    for z in angles:
        kf.predict()
        kf.update(z, lambda x: np.eye(1, 2), lambda x: x[:1])
        estimates.append(kf.x)
        reports.append(kf.constraint_report)
    angle, speed = np.sqrt(np.mean((estimates - truth) ** 2, axis=0))
    print(f"RMS error: angle {angle:.3f} rad, speed {speed:.3f} rad/s")
    return reports


print("No constraint")
run()
print("\nThe true energy")
reports = run(ck.NonlinearEquality(energy, energy(START), name="energy"))
print(ck.summarize(reports))
print("\nHalf the true energy")
print(ck.summarize(run(ck.NonlinearEquality(energy, energy(START) / 2, name="energy"))))

ck.plot_run(reports, truth=truth).savefig("pendulum.png")
print("\nSaved pendulum.png")
