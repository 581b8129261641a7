"""US employment by sector, 2006 to 2015: from a CSV to a fitted filter, a table and a picture.

The data are the U.S. Bureau of Labor Statistics' (public domain); see data/README.md. The sectors
must add up to the total. The filter gets the total every month, and the sectors every third month.
That gap is ours: the Bureau publishes every sector monthly, which lets us score what we withhold.
"""

from pathlib import Path

import numpy as np
import pandas as pd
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
path = Path(__file__).parent / "data" / "us-employment.csv"
jobs = pd.read_csv(path, index_col="month", parse_dates=True)[[*SECTORS, "nonfarm"]]  # thousands
withheld = jobs.index.month % 3 != 1
zs = jobs.astype(float)
zs.loc[withheld, SECTORS] = np.nan

# A level and a slope for each series. Larger ones wander more, by a factor that is fitted.
n, first = jobs.shape[1], jobs.iloc[0].to_numpy(float)
bare = KalmanFilter(dim_x=2 * n, dim_z=n)
bare.x = np.append(first, np.zeros(n))
bare.F = np.kron([[1, 1], [0, 1]], np.eye(n))
bare.H = np.eye(n, 2 * n)
bare.Q = np.kron(np.diag([0.05, 0.02]), np.diag(first))
bare.P = 10 * bare.Q
names = [*jobs, *(f"{name} slope" for name in jobs)]

adding_up = np.append(np.ones(n - 1), -1)
rule = ck.LinearEquality(np.kron(np.eye(2), adding_up), 0, name="sectors add up")
guessed = ck.constrain(bare, rule)
fitted = ck.fit(guessed, zs, R=None)  # R = 1 stands for the rounding of the figures

print("US employment, 2006 to 2015 (Bureau of Labor Statistics).")
print("We give the filter the total monthly and the sectors every third month; that gap is ours.")
print(f"The fitted Q is {fitted.Q[0, 0] / guessed.Q[0, 0]:.2f} times our guess.\n")
print(
    f"{'':20}{'largest mismatch':>18}{'on withheld values: RMS error':>33}{'in 95% interval':>18}"
)
results = {
    "bare filter": ck.filter_many(bare, zs),
    "constrained": ck.filter_many(guessed, zs),
    "and fitted": ck.filter_many(fitted, zs),
    "and smoothed": ck.smooth(fitted, zs),
}
for label, result in results.items():
    table = result.to_frame(names)
    mean, lower, upper = (
        table.xs(s, axis=1, level=1)[jobs.columns] for s in ("mean", "lower", "upper")
    )
    mismatch = 1000 * (mean @ adding_up).abs().max()
    error = 1000 * np.sqrt(((mean - jobs).loc[withheld, SECTORS] ** 2).mean(axis=None))
    covered = ((lower <= jobs) & (jobs <= upper)).loc[withheld, SECTORS].mean(axis=None)
    print(f"{label:20}{mismatch:13,.0f} jobs{error:28,.0f} jobs{covered:18.0%}")

print("\nSmoothed, in thousands:")
print(table.loc["2009-01":"2009-04", ["construction", "information"]].round())

plotted = {jobs.columns.get_loc(name): zs[name] for name in ("mining_and_logging", "information")}
truth = np.column_stack([jobs, jobs.diff()])
figure = ck.plot_run(results["and fitted"], [*plotted], truth=truth, measurements=plotted)
figure.set_size_inches(9, 6)
figure.supylabel("thousand jobs")
figure.savefig("employment.png")
print("\nSaved employment.png")
