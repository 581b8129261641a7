"""Every public call with every kind of constraint, on a small and a large input.

Each figure is our time over a baseline's on the same model and data, without constraints.
"""

import copy
import pickle
import sys
import warnings
from functools import partial
from time import perf_counter

import numpy as np
import simdkalman

import constrainkf as ck
from models import constant_velocity
from timing import table

# Series and steps. Whatever steps each series in turn is timed on so many steps at most.
SMALL, LARGE, STEPPED = (8, 50), (200, 200), 2000
MODEL = constant_velocity(0.1, 0.1, 0.04).but(x=np.array([0.6, 0.8, 0, 0]), P=np.eye(4))
CIRCLE = np.column_stack((np.cos(turn := np.linspace(0, 2 * np.pi, 200)), np.sin(turn)))


def squared(x):
    return x[:2] @ x[:2]


# The fixes wander along the unit circle, so that the inequalities are often active.
KINDS = {
    "`fixed_sum`": ck.fixed_sum(0, [2, 3]),
    "The same, soft": ck.fixed_sum(0, [2, 3], noise=0.1),
    "`Bounds`": ck.Bounds(upper=0.7, indices=[0, 1]),
    "The same, soft ": ck.Bounds(upper=0.7, indices=[0, 1], noise=0.01),
    "`LinearInequality`": ck.LinearInequality([1, 1, 0, 0], upper=1.3),
    "`ChangeBounds`": ck.ChangeBounds(-0.01, 0.01, [0]),
    "`Censored`": ck.Censored(lower=0.6),
    "`unit_norm`": ck.unit_norm([0, 1]),
    "`NonlinearEquality`": ck.NonlinearEquality(squared, 1),
    "`NonlinearInequality`": ck.NonlinearInequality(squared, upper=1),
    "`inside`": ck.inside(CIRCLE),
    "`on_path`": ck.on_path(CIRCLE),
    "With `velocity`": ck.on_path(CIRCLE, velocity=[2, 3]),
}


def seconds(call):
    """The best of the calls that fit in a fifth of a second. The first may compile."""
    times = []
    while len(times) < 2 or sum(times[1:]) < 0.2:
        start = perf_counter()
        call()
        times.append(perf_counter() - start)
    return min(times)


def loop(kf, zs, after=id):
    kf = copy.deepcopy(kf)
    for z in zs:
        kf.predict()
        kf.update(z)
        after(kf)


def calls(constraint, panel):
    """For each call: its name, ours, the baseline, and the share of its work that ours is given."""
    kf, bare, zs = ck.constrain(MODEL.build(), constraint), MODEL.build(), panel[0]
    peer = simdkalman.KalmanFilter(MODEL.F, MODEL.Q, MODEL.H, MODEL.R)
    filtered = partial(peer.compute, panel, 0, filtered=True, smoothed=False, observations=False)
    smoothed, steps = partial(peer.smooth, panel, observations=False), partial(loop, bare, zs)
    few = panel[: STEPPED // panel.shape[1]]

    def run(call, **options):
        try:
            call(kf, panel[:3, :5], engine="compiled")
        except ck.ConstraintError:
            return partial(call, kf, few, **options), len(few) / len(panel)
        return partial(call, kf, panel, **options), 1

    yield "Loop", partial(loop, kf, zs), 1, steps
    yield "With reports", partial(loop, kf, zs, lambda kf: kf.constraint_report), 1, steps
    batch = [lambda own=own: copy.deepcopy(own).batch_filter(zs) for own in (kf, bare)]
    yield "`batch_filter`", batch[0], 1, batch[1]
    yield "`filter_many`", *run(ck.filter_many), filtered
    yield "`smooth`", *run(ck.smooth), smoothed
    yield "`fit`", partial(ck.fit, kf, zs), 1, partial(ck.fit, bare, zs)
    if not isinstance(constraint, ck.ChangeBounds | ck.Censored):
        for call in ck.project, ck.truncate:
            states = np.column_stack((zs, 0 * zs))
            yield f"`{call.__name__}`", partial(each, call, states, constraint), 1, steps
    result = ck.filter_many(kf, few, innovations=True)
    yield "`summarize`", partial(ck.summarize, result), len(few) / len(panel), filtered
    yield "`to_frame`", result.to_frame, len(few) / len(panel), filtered
    for name, call in ("Copy", copy.deepcopy), ("Pickle", lambda f: pickle.loads(pickle.dumps(f))):
        yield name, partial(call, kf), 1, partial(call, bare)


def each(call, states, constraint):
    for x in states:
        call(x, 0.01, constraint)


def main(kinds=KINDS):
    warnings.simplefilter("ignore", ck.ConstraintWarning)
    print(
        "\nBaselines: simdkalman for filter_many, smooth, summarize and to_frame; fit without the "
        "constraint;\nfilterpy's own step for project and truncate; and else filterpy's same call."
    )
    for shape in SMALL, LARGE:
        rng, rows, header = np.random.default_rng(0), [], {}
        angles = 0.9 + 0.01 * rng.normal(size=shape).cumsum(axis=1)
        panel = rng.normal(np.stack((np.cos(angles), np.sin(angles)), axis=2), 0.2)
        for kind in kinds:
            row = {
                name: f"{seconds(ours) / share / seconds(other):.3g}"
                for name, ours, share, other in calls(KINDS[kind], panel)
            }
            header |= row
            rows.append([kind.strip(), *(row.get(name, "") for name in header)])
            print(".", end="", flush=True, file=sys.stderr)
        table("{} series of {} steps".format(*shape), ["", *header], rows)
