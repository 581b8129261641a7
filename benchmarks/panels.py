"""Series of unequal length, each with its own Hs, beside as many steps in one array."""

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


def main():
    model, A = road()
    kf, rows = ck.constrain(model.build(), ck.LinearEquality(A, 0)), []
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
