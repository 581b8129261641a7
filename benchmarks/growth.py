"""How the time of a run grows with its inequality rows and its steps, under every method."""

from functools import partial

import numpy as np

import constrainkf as ck
from models import still
from timing import best_times, table

STATES = 10


def run(method, rows, steps):
    """Wrap and step a filter whose measurements lie outside a random polytope."""
    rng = np.random.default_rng(rows)
    G = rng.normal(size=(rows, STATES))
    inequalities = ck.LinearInequality(G / np.linalg.norm(G, axis=1, keepdims=True), upper=1)
    model = still(np.zeros(STATES), np.eye(STATES)).but(Q=np.eye(STATES))
    kf = ck.constrain(model.build(), inequalities, ck.fixed_sum(0), method=method)
    for z in 3 * np.random.default_rng(0).normal(size=(steps, STATES)):
        model.step(kf, z)


def main():
    rows = []
    for method in ("projection", "augmentation", "gain", "fusion", "truncation"):
        sizes = (100, 4), (1000, 4), (10_000, 4), (100, 40)
        few, more, most, longer = best_times(
            {s: partial(run, method, *s) for s in sizes}, 3
        ).values()
        ratios = (f"{ratio:.1f}" for ratio in (more / few, most / more, longer / few))
        rows.append((method, f"{more / 4 * 1e3:.1f}", *ratios))
    header = (
        "Method",
        "ms a step, 1,000 rows",
        "1,000 ÷ 100 rows",
        "10,000 ÷ 1,000 rows",
        "40 ÷ 4 steps",
    )
    table("Growth", header, rows)
