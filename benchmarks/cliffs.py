"""Calls that are one step aside from the usual ones, each beside a peer or bare filterpy."""

from functools import partial

import numpy as np
import simdkalman

import constrainkf as ck
from models import Model
from timing import best_times, peak_memory, table


def moving(n):
    """Positions that are measured, and their speeds."""
    eye, m = np.eye(n), n // 2
    F = eye + 0.1 * np.eye(n, k=m)
    return Model(np.full(n, 0.5), eye, F, 0.01 * eye, eye[:m], 0.04 * np.eye(m))


def loop(make, zs, read=False):
    kf = make()
    for z in zs:
        kf.predict()
        kf.update(z)
        if read:
            assert kf.constraint_report


def two_passes(model, zs):
    kf = model.build()
    kf.rts_smoother(*kf.batch_filter(zs)[:2])


def panel_cases(n, series, steps):
    model = moving(n)
    zs = np.random.default_rng(n).normal(0.1, 0.2, (series, steps, n // 2))
    peer = simdkalman.KalmanFilter(model.F, model.Q, model.H, model.R)
    filtered = partial(peer.compute, zs, 0, filtered=True, smoothed=False, observations=False)
    smoothed, rising = partial(peer.smooth, zs, observations=False), ck.ChangeBounds(0, indices=[0])
    for name, call, own, constraint in (
        ("A sum, and P₀ = 10¹⁰", ck.filter_many, model.but(P=1e10 * model.P), ck.fixed_sum(1)),
        ("`ChangeBounds`", ck.filter_many, model, rising),
        ("`smooth`, idle bounds", ck.smooth, model, ck.Bounds(-99)),
        ("`smooth`, active bounds", ck.smooth, model, ck.Bounds(0, indices=range(n // 2))),
        ("`smooth`, `ChangeBounds`", ck.smooth, model, rising),
    ):
        ours = partial(call, ck.constrain(own.build(), constraint), zs)
        yield name, ours, smoothed if call is ck.smooth else filtered
    kf = ck.constrain(model.build(), ck.fixed_sum(1))
    result = ck.filter_many(kf, zs[: series // 10], innovations=True)
    yield "`summarize` of a tenth of the series", partial(ck.summarize, result), filtered


def single_cases(n, steps):
    model, m = moving(n), n // 2
    zs = np.random.default_rng(n).normal(0.1, 0.2, (steps, m))
    ekf = ck.constrain(model.build("EKF"), ck.Bounds(0, indices=range(m)))
    smoothed = partial(ck.smooth, ekf, zs, HJacobian=lambda x: model.H, Hx=model.H.dot)
    yield "`smooth` of an EKF ÷ filterpy's two passes", smoothed, partial(two_passes, model, zs)

    def wrapped(constraint, own=model, **settings):
        return lambda: ck.constrain(own.build(), constraint, **settings)

    bare, x, P = partial(loop, model.build, zs), np.linspace(-1, 0.3, n), np.eye(n) + 0.1
    sphere = ck.unit_norm()
    yield "`project` onto a sphere", lambda: [ck.project(x, P, sphere) for _ in zs], bare
    yield "A step and its report", partial(loop, wrapped(ck.fixed_sum(1)), zs, True), bare
    ball = ck.NonlinearInequality(
        lambda s: s[:m] @ s[:m], upper=1, jacobian=lambda s: np.r_[2 * s[:m], np.zeros(m)]
    )
    yield "An active `NonlinearInequality`", partial(loop, wrapped(ball), zs + 1), bare
    large, zs = moving(60), np.random.default_rng(0).normal(0, 0.2, (steps // 20, 30))
    adaptive = wrapped(ck.Bounds(0), large, method="adaptive")
    yield (
        "Adaptive, 60 states and bounds",
        partial(loop, adaptive, zs),
        partial(loop, large.build, zs),
    )


def ratios(cases):
    for name, ours, other in cases:
        times = best_times({"other": other, "ours": ours}, 2)
        yield name, f"{times['ours'] / times['other']:.2g}"


def merged(*columns):
    return [(row[0][0], *(figure for _, figure in row)) for row in zip(*columns, strict=True)]


def memory():
    for name, ours, _ in panel_cases(4, 2000, 200):
        if isinstance(result := ours(), ck.ManyResult):
            held = result.x.nbytes * 1.5 + result.P.nbytes
            yield name, f"{peak_memory(ours) / held:.2g}"
    yield name, ""


def main():
    sizes = (4, 200, 200), (12, 200, 200), (4, 2000, 200), (4, 200, 2000)
    rows = merged(*(ratios(panel_cases(*size)) for size in sizes), memory())
    header = ["÷ simdkalman", "4 states", "12", "Ten times the series", "The steps"]
    table("200 series of 200 steps", [*header, "Memory ÷ input and result"], rows)
    rows = merged(*(ratios(single_cases(*size)) for size in ((4, 400), (12, 400), (4, 4000))))
    table(
        "One series of 400 steps", ["÷ bare steps", "4 states", "12", "Ten times the steps"], rows
    )
