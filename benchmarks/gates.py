"""What a gate costs on data from which it drops nothing."""

from functools import partial

import numpy as np

import constrainkf as ck
from models import plant, road, road_runs, simulate
from step import Problem
from timing import best_times, table

GATE = 1e-12


def cases(problem):
    """A title, the kind of filter, and how to wrap it with a given gate."""
    plane, sphere = partial(ck.LinearEquality, problem.A, 0), range(problem.m)
    curve = partial(ck.NonlinearEquality, problem.square, 1, problem.jacobian)

    def on_z(constraint, **options):
        return lambda gate, kf: ck.constrain(kf, constraint, gate=gate, **options)

    def on(make):
        return lambda gate, kf: ck.constrain(kf, make(gate=gate))

    for kind in ("KF", "EKF", "UKF", "subclass"):
        yield f"On z, {kind}, equality", kind, on_z(plane())
    yield "On z, KF, inactive bounds", "KF", on_z(ck.Bounds(-1e9, 1e9))
    yield "On z, KF, `unit_norm`", "KF", on_z(ck.unit_norm(sphere))
    yield "The same without feedback", "KF", on_z(ck.unit_norm(sphere), feedback=False)
    yield "On z, KF, own function", "KF", on_z(curve())
    yield "On z, KF, own function alone", "KF", on_z(ck.NonlinearEquality(problem.square, 1))
    yield "On an equality", "KF", on(plane)
    yield "On a soft equality", "KF", on(partial(plane, noise=0.01))
    yield "On an own function", "KF", on(curve)
    yield "On an own function alone", "KF", on(partial(ck.NonlinearEquality, problem.square, 1))
    yield "On `unit_norm`", "KF", on(partial(ck.unit_norm, sphere))
    yield "On `on_path`", "KF", on(partial(ck.on_path, [[-9, 0.5], [9, 0.5]], [0, 1]))


def added(problem, kind, wrap):
    """The gate's time, in bare steps."""
    loops = [problem.loop(kind, wrap=partial(wrap, gate)) for gate in (None, GATE)]
    bare, plain, gated = best_times(dict(enumerate([problem.loop(kind), *loops])), 15).values()
    return (gated - plain) / bare


def steps():
    rows = {}
    for problem in map(Problem, (4, 12)):
        # The measurements must fit the equalities, or they would be gated.
        rest = problem.zs.mean(axis=0) @ problem.model.H
        problem.A -= np.outer(problem.A @ rest, rest) / (rest @ rest)
        for title, kind, wrap in cases(problem):
            kf = wrap(GATE, problem.model.build())
            for z in problem.zs:
                kf.predict()
                kf.update(z)
                assert not kf.constraint_report.gated
            # Two filters that are alike differ by some percent, which is much of a bare step.
            median = np.median([added(problem, kind, wrap) for _ in range(15)])
            rows.setdefault(title, []).append(f"{median:.2f}")
    header = "Gate", "Bare steps added, 4 states", "12 states"
    table("A gate", header, [(title, *figures) for title, figures in rows.items()])


def compiled():
    rng = np.random.default_rng(0)
    for title, (model, A), zs in (
        ("The road", road(), road_runs(rng, 1000, 200)[1]),
        ("The plant", plant(), simulate(*plant(), 200, rng, (1000,))[1]),
    ):
        filters = (
            ck.constrain(model.build(), ck.LinearEquality(A, 0), gate=g) for g in (None, GATE)
        )
        runs = [partial(ck.filter_many, kf, zs, engine="compiled") for kf in filters]
        assert (found := runs[1]()).engine == "compiled" and not found.gated.any()
        plain, gated = best_times(dict(enumerate(runs)), 15).values()
        print(f"{title}, compiled, with a gate ÷ without: {gated / plain:.2f}")


def main():
    steps()
    compiled()
