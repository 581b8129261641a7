"""``fit`` against statsmodels, which gets the same model in reduced coordinates."""

from functools import partial

import numpy as np

import constrainkf as ck
import reduced_fit
from models import road, simulate, weights
from timing import best_times, table


def compared(title, model, A, how, steps):
    zs = simulate(model, A, steps, np.random.default_rng(0))[1]
    start = model.but(Q=3 * model.Q, R=model.R / 3)
    kf = ck.constrain(start.build(), ck.LinearEquality(A, np.dot(A, model.x)))
    ours, theirs = partial(ck.fit, kf, zs, how, how), partial(reduced_fit.fit, start, A, zs, how)
    found, (Q, R) = ours(), theirs()
    apart = np.abs(np.r_[np.diag(found.Q) / np.diag(Q), np.diag(found.R) / np.diag(R)] - 1).max()
    own, other = best_times({"ours": ours, "theirs": theirs}, 5).values()
    return title, f"{steps:,}", f"{own:.3f}", f"{other / own:.1f}", f"{apart:.2%}"


def main():
    car, rows = road()
    two, three = weights([0.3, 0.3], [2.0], 1), weights([0.4, 0.5, 0.8], [1.0, 0.2, 3.0])
    cases = [
        ('Two weights, `"scale"`', two, np.ones(2), "scale", 6000),
        ("The same", two, np.ones(2), "scale", 600),
        ('The road, `"scale"`', car.but(P=0 * car.P), rows, "scale", 6000),
        ('Three weights, `"diagonal"`', three, np.ones(3), "diagonal", 6000),
    ]
    header = "Model", "Steps", "Seconds", "Times as fast as statsmodels", "Variances differ by"
    table("Fitting", header, [compared(*case) for case in cases])
