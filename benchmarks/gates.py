"""What a gate costs, and what it does to the errors on data with outliers and jumps."""

import copy
from functools import partial

import numpy as np
from scipy.linalg import null_space

import constrainkf as ck
from models import plant, road, road_runs, simulate, walk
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
        is_spike = (rng.random(zs.shape[:2]) < 0.04) & (np.arange(200) % 2 > 0)
        is_spike[:, :5] = False
        zs[is_spike, 0] += 100 * model.R[0, 0] ** 0.5
        runs[1].args[0].gate = 1e-4
        plain, gated = best_times(dict(enumerate(runs)), 15).values()
        print(f"  with 2% of lone spikes: {gated / plain:.2f}, on the engine {runs[1]().engine}")


def in_doubt():
    """Steps during a burst, as multiples of steps without a gate."""
    for title, (model, A) in (("The road", road()), ("The plant", plant())):
        zs = simulate(model, A, 48, np.random.default_rng(0))[1]
        zs[40:] += 1e4 * model.R.diagonal() ** 0.5 * (model.H @ null_space(A)[:, 0])
        runs = []
        for gate in (None, 1e-4):
            kf = ck.constrain(model.build(), ck.LinearEquality(A, 0), gate=gate)
            run(kf, zs[:40])
            runs.append(lambda kf=kf, zs=zs: run(copy.copy(kf), zs[40:]))
        plain, gated = best_times(dict(enumerate(runs)), 25).values()
        print(f"{title}, a step in doubt ÷ one without a gate: {gated / plain:.1f}")


def run(kf, zs):
    for z in zs:
        kf.predict()
        kf.update(z)


def troubles(rng):
    """For 300 steps: what is added to the truth, what to the readings, and the factor on R."""
    k = np.arange(300)
    yield "Clean data", 0, 0, 1
    yield "5% of spikes", 0, (rng.random(300) < 0.05) * (k > 5) * rng.normal(0, 50, 300), 1
    yield "A burst of 5", 0, 60 * (k // 5 == 20), 1
    yield "A burst of 20", 0, 60 * (k // 20 == 5), 1
    yield "50 readings of wild noise", 0, rng.normal(0, 100, 300) * (k // 50 == 2), 1
    yield "A bad first reading", 0, 100 * (k == 0), 1
    yield "A true jump", 50 * (k >= 100), 0, 1
    yield "A manoeuvre", 3 * np.maximum(k - 100, 0), 0, 1
    yield "R is ten times too small", 0, 0, 0.1


def accuracy():
    F, Q, squares = np.array([[1.0, 1], [0, 1]]), np.array([[2, 3], [3, 6]]) / 600, {}
    for rng in map(np.random.default_rng, range(20)):
        states = [np.zeros(2)]
        for noise in rng.multivariate_normal([0, 0], Q, 300):
            states.append(F @ states[-1] + noise)
        for title, moves, errors, factor in troubles(rng):
            truth = np.array(states)[1:, 0] + moves
            zs = rng.normal(truth) + errors
            model = walk([0, 0], P=1e4).but(F=F, Q=Q, H=np.eye(1, 2), R=factor * np.eye(1))
            filters = [ck.constrain(model.build(), gate=gate) for gate in (1e-4, None)]
            found = [
                [call(kf, zs).x[:, 0] for kf in filters] for call in (ck.filter_many, ck.smooth)
            ]
            squares[title] = squares.get(title, 0) + ((np.array(found) - truth) ** 2).sum(axis=2)
    rows = [(title, *np.sqrt(s[:, 0] / s[:, 1]).round(2)) for title, s in squares.items()]
    table("RMS error with a gate ÷ without", ("", "Filtered", "Smoothed"), rows)


def main():
    accuracy()
    steps()
    in_doubt()
    compiled()
