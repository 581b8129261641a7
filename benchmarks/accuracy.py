"""What each choice does to the error, on simulated problems with fixed seeds."""

import numpy as np

import constrainkf as ck
import scenarios
from models import road, road_runs, tanks
from timing import table

CHOICES = {
    "No constraint": None,
    "projection": {},
    "projection, no feedback": {"feedback": False},
    "gain": {"method": "gain"},
}


def error(model, constraint, options, truth, zs, states=slice(None)):
    kf = ck.constrain(model.build(), [] if options is None else constraint, **(options or {}))
    x = ck.filter_many(kf, zs, keep_P=False).x
    return np.sqrt(np.mean(np.square(x - truth)[..., states].sum(axis=2)))


def problems():
    rng = np.random.default_rng(0)
    model, A = road()
    run = road_runs(rng, 2000, 100)
    yield "Road, both rows", model, ck.LinearEquality(A, 0), *run, slice(2)
    yield "Road, heading only", model, ck.LinearEquality(A[1], 0), *run, slice(2)
    yield "Road, placed 100 m off", model, ck.LinearEquality(A, [200, 0]), *run, slice(2)
    model = tanks()
    truth = [rng.multivariate_normal(model.x, model.P, 2000)]
    for _ in range(100):
        truth.append(truth[-1] @ model.F.T + rng.multivariate_normal(np.zeros(3), model.Q, 2000))
    truth = np.stack(truth[1:], axis=1)
    zs = truth[..., :2] + rng.multivariate_normal(np.zeros(2), model.R, (2000, 100))
    yield "Tanks, whose model conserves the total", model, ck.fixed_sum(30), truth, zs, slice(None)


def main():
    rows = [
        (name, *(f"{error(model, constraint, options, *run):.3g}" for options in CHOICES.values()))
        for name, model, constraint, *run in problems()
    ]
    table("RMS error", ("Problem", *CHOICES), rows)
    rows, squared = [], ck.NonlinearEquality(lambda x: x @ x, 1, lambda x: 2 * x)
    for mode in ("auto", "prediction", "iterated"):
        found = (
            scenarios.circle(case, squared, linearization=mode) for case in scenarios.CIRCLE_CASES
        )
        with np.errstate(divide="ignore"):  # P can collapse to zero
            rows.append((mode, *(f"{ratio:.2f} ({nees:.1f})" for _, ratio, nees in found)))
    table(
        "Circle: error over that of a filter in the angle (mean NEES)",
        ("Mode", *scenarios.CIRCLE_CASES),
        rows,
    )
