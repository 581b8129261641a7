"""US employment by sector, 2006 to 2015: the sectors must add up to the total.

The data are the U.S. Bureau of Labor Statistics' (public domain); see data/README.md. The filter
gets the total every month, and the sectors every third month. That gap is ours: the Bureau
publishes every sector monthly, which lets us score the months that we withhold.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from filterpy.kalman import KalmanFilter

import constrainkf as ck

SECTORS = [
    "mining_and_logging",
    "construction",
    "manufacturing",
    "trade_transportation_utilties",  # spelt so in the file
    "information",
    "financial_activities",
    "professional_and_business_services",
    "education_and_health_services",
    "leisure_and_hospitality",
    "other_services",
    "government",
]
table = np.genfromtxt(
    Path(__file__).parent / "data" / "us-employment.csv", delimiter=",", names=True
)
jobs = np.column_stack([table[name] for name in [*SECTORS, "nonfarm"]])  # in thousands
months, n = jobs.shape
withheld = np.arange(months) % 3 != 0
adding_up = np.append(np.ones(n - 1), -1)


def trend_filter():
    """A level and a slope for each series. Larger ones wander more."""
    kf = KalmanFilter(dim_x=2 * n, dim_z=n)
    kf.x = np.append(jobs[0], np.zeros(n))
    kf.F = np.kron([[1, 1], [0, 1]], np.eye(n))
    kf.H = np.eye(n, 2 * n)
    kf.Q = np.kron(np.diag([0.05, 0.02]), np.diag(jobs[0]))
    kf.P = 10 * kf.Q
    return kf


def run(kf):
    levels = []
    for z, total_only in zip(jobs, withheld, strict=True):
        kf.predict()
        # A huge variance hides the sectors from the bare filter, which cannot take NaN.
        variances = np.append(np.full(n - 1, 1e14 if total_only else 1.0), 1.0)
        kf.update(np.append(kf.x[: n - 1], z[-1]) if total_only else z, R=np.diag(variances))
        levels.append(kf.x[:n])
    return np.array(levels)


rule = ck.LinearEquality(np.kron(np.eye(2), adding_up), 0, name="sectors add up")
estimates = {"bare filter": run(trend_filter())}
for method in ("projection", "augmentation", "gain", "fusion"):
    estimates[method] = run(ck.constrain(trend_filter(), rule, method=method))

print("US employment, 2006 to 2015 (Bureau of Labor Statistics).")
print("We give the filter the total monthly and the sectors every third month; that gap is ours.\n")
print(f"{'':14}{'largest mismatch':>18}{'RMS error on withheld values':>32}")
for name, levels in estimates.items():
    mismatch = 1000 * np.abs(levels @ adding_up).max()
    error = 1000 * np.sqrt(np.mean((levels - jobs)[withheld, :-1] ** 2))
    print(f"{name:14}{mismatch:13,.0f} jobs{error:27,.0f} jobs")

years = 2006 + np.arange(months) / 12
figure, (top, bottom) = plt.subplots(2, figsize=(8, 6), sharex=True, layout="constrained")
sector = SECTORS.index("manufacturing")
for name in ("bare filter", "projection"):
    top.plot(years, estimates[name] @ adding_up, label=name)
    bottom.plot(years, (estimates[name] - jobs)[:, sector])
top.set(title="Sum of the sectors minus the total", ylabel="thousand jobs")
bottom.set(title="Error in manufacturing", ylabel="thousand jobs", xlabel="year")
top.legend()
figure.savefig("employment.png")
print("\nSaved employment.png")
