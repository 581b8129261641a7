"""Series of unequal length, and dated tables, beside the same steps as arrays."""

from functools import partial

import numpy as np
import pandas as pd

import constrainkf as ck
from models import road
from timing import best_times, peak_memory, table

SERIES, STEPS = 1000, 200


def forms(model, spread):
    rng = np.random.default_rng(0)
    offsets = rng.integers(-spread, spread + 1, SERIES // 2)
    lengths = rng.permutation(STEPS + np.append(offsets, -offsets))
    zs = [30 * rng.normal(size=(n, 2)) for n in lengths]
    Hs = [model.H * rng.uniform(0.9, 1.1, (n, 1, 1)) for n in lengths]
    days = pd.date_range("2024-01-01", periods=lengths.max(), name="day")
    long = pd.concat({f"shop {i}": pd.DataFrame(z, days[: len(z)]) for i, z in enumerate(zs)})
    steps = f"{lengths.min()} to {lengths.max()} steps"
    yield f"Lists, {steps}", zs, Hs
    yield f"A long table, {steps}", long, np.concatenate(Hs)


def dated(model, series):
    """Tables with a tenth of their rows missing, each with its options, and the same as arrays."""
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=STEPS, name="day")
    zs, is_kept = 30 * rng.normal(size=(series, STEPS, 2)), rng.random((series, STEPS)) > 0.1
    index = pd.MultiIndex.from_product([[f"shop {i}" for i in range(series)], days])
    long = pd.DataFrame(zs.reshape(-1, 2), index)[is_kept.ravel()]
    zs[~is_kept] = np.nan
    yield "Gaps", (long, {}), (zs, {})
    yield "Gaps, rows shuffled", (long.sample(frac=1, random_state=0), {}), (zs, {})

    def F(dt):
        return np.eye(4) + (model.F - np.eye(4)) * (dt / 86400)

    def Q(dt):
        return model.Q * (dt / 86400)

    ticks = rng.integers(1, 30, (series, STEPS)).cumsum(axis=1)
    times = days[0] + pd.to_timedelta(ticks.ravel(), "h")
    zs = np.nan_to_num(zs)
    long = pd.DataFrame(zs.reshape(-1, 2), [index.get_level_values(0), times])
    dts = 3600.0 * np.diff(ticks, prepend=ticks[:, :1])[..., None, None]
    yield "Functions of dt", (long, {"Fs": F, "Qs": Q}), (zs, {"Fs": F(dts), "Qs": Q(dts)})


def time_dated(kf, model):
    figures = {}
    for series in (SERIES, 10 * SERIES):
        for title, *calls in dated(model, series):
            runs = [partial(ck.filter_many, kf, zs, **options) for zs, options in calls]
            assert {run().engine for run in runs} == {"compiled"}
            ours, arrays = best_times(dict(enumerate(runs)), 15_000 // series + 2).values()
            figures.setdefault(title, []).append(
                np.array([ours / arrays, ours, peak_memory(runs[0])])
            )
    rows = [
        (title, *np.round([small[0], large[0], *(large / small)[1:]], 1))
        for title, (small, large) in figures.items()
    ]
    header = "", "1,000 series ÷ arrays", "10,000 ÷ arrays", "Growth of time", "Of memory"
    table("Dated tables", header, rows)


def main():
    model, A = road()
    kf, rows = ck.constrain(model.build(), ck.LinearEquality(A, 0)), []
    time_dated(kf, model)
    even = 30 * np.random.default_rng(0).normal(size=(SERIES, STEPS, 2))
    own = model.H * np.random.default_rng(1).uniform(0.9, 1.1, (SERIES, STEPS, 1, 1))
    for title, zs, Hs in (*forms(model, 100), *forms(model, 195)):
        runs = [
            partial(ck.filter_many, kf, z, Hs=H) for z, H in ((even, None), (even, own), (zs, Hs))
        ]
        result = runs[2]()
        assert result.engine == "compiled"
        plain, alike, ours = best_times(dict(enumerate(runs)), 15).values()
        padded = result.x.nbytes * (2 + 8) / 4 + result.x.nbytes + result.P.nbytes
        rows.append(
            (title, *np.round([ours / alike, ours / plain, peak_memory(runs[2]) / padded], 2))
        )
    header = "1,000 series", "÷ one array with Hs", "÷ one without", "Memory ÷ (input + result)"
    table("Unequal lengths", header, rows)
