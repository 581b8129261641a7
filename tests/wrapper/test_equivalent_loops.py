"""Loops that say the same thing in different ways get the same estimates."""

import importlib.util
from typing import NamedTuple

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import constrainkf as ck
import oracles
from models import Model, random_model
from support import KINDS, METHODS, OPTIMAL, close

# Each example is two or more whole runs.
fewer = settings(max_examples=settings().max_examples // 2)
seeds = st.integers(0, 2**32 - 1)
FAMILIES = ["plane", "soft", "bounds", "curve", "change", "route"]
ENGINES = ["stepping"] + ["compiled"] * bool(importlib.util.find_spec("numba"))


class Problem(NamedTuple):
    model: Model
    kind: str
    constraints: list
    implied: list  # by those
    options: dict
    zs: list


def wave(x):
    return x[2] - 0.3 * np.sin(x[1])


@st.composite
def problems(draw):
    model, rng = random_model(draw(seeds), 5)
    a = np.append(rng.normal(size=4), 3.0)  # the last state is free to meet it
    families = draw(st.sets(st.sampled_from(FAMILIES), min_size=1, max_size=3))
    stated = {
        "plane": ck.LinearEquality(a, 1),
        "soft": ck.LinearEquality(rng.normal(size=5), 0, noise=0.5),
        "bounds": ck.Bounds(-0.5, 0.5, indices=[3]),
        "curve": ck.NonlinearEquality(wave),
        "change": ck.ChangeBounds(-0.3, 0.3, indices=[0]),
        "route": ck.on_path([[-50, -10], [0, 0], [50, -5]]),
    }
    again = {
        "plane": [
            ck.LinearEquality(-3 * a, -3),
            ck.NonlinearEquality(lambda x: (a @ x - 1) * (2 + np.sin(x[0]))),
        ],
        "bounds": [ck.LinearInequality(2 * np.eye(5)[3], -1, 1)],
        "curve": [ck.NonlinearEquality(lambda x: 2 * wave(x))],
    }
    options = {
        "method": draw(st.sampled_from([*METHODS, "truncation", "adaptive"])),
        "feedback": draw(st.booleans()),
        "constrain_prediction": draw(st.booleans()),
    }
    zs = [None if rng.random() < 0.2 else z for z in rng.normal(size=(6, 2))]
    names = sorted(families)
    implied = [c for name in names for c in again.get(name, ())]
    kind = draw(st.sampled_from(KINDS))
    return Problem(model, kind, [stated[name] for name in names], implied, options, zs)


def run(problem, predict=lambda kf: kf.predict(), edit=lambda kf: None, more=()):
    model = problem.model
    kf = ck.constrain(model.build(problem.kind), problem.constraints, more, **problem.options)
    found = []
    for z in problem.zs:
        predict(kf)
        model.update(kf, z)
        found.append(np.append(kf.x, kf.P))
        edit(kf)
    return np.array(found)


@fewer
@given(problems(), st.integers(0, 4), st.sampled_from([0.01, 3.0]), st.booleans())
def test_assignment_or_an_edit_in_place(problem, i, size, widen):
    def in_place(kf):
        kf.x[i] += size
        kf.P[i, i] += widen

    def assign(kf):
        kf.x, kf.P = kf.x.copy(), kf.P.copy()
        in_place(kf)

    close(run(problem, edit=assign), run(problem, edit=in_place), 0)


@fewer
@given(problems(), st.integers(0, 4))
def test_an_edit_of_rounding_size_or_none(problem, i):
    def touch(kf):
        kf.x[i] += 1e-13
        kf.P = 0.5 * (kf.P + kf.P.T) * (1 + 1e-15)

    close(run(problem, edit=touch), run(problem), 1e-4)


@fewer
@given(problems())
def test_predict_or_the_same_by_hand(problem):
    model = problem.model
    if problem.kind == "UKF":  # it has no F, by which a hidden estimate could be predicted
        linear = [c for c in problem.constraints if hasattr(c, "A")] or [ck.fixed_sum(1)]
        options = problem.options | {"feedback": True, "constrain_prediction": False}
        bounds = [ck.Bounds(-1)] * (options["method"] in METHODS)  # a cut in a gap is hidden too
        problem = problem._replace(constraints=linear + bounds, options=options)

    def by_hand(kf):
        kf.x, kf.P = model.F @ kf.x, model.F @ kf.P @ model.F.T + model.Q

    close(run(problem, predict=by_hand), run(problem), 1e-4)


@fewer
@given(problems())
def test_rows_stated_once_or_implied_twice(problem):
    close(run(problem, more=problem.implied), run(problem), 1e-4)


def whole_run(model, A, b, zs):
    return oracles.trajectory(model, zs, [(A, b)] * len(zs))


@fewer
@given(seeds, st.sampled_from(OPTIMAL), st.booleans(), st.sampled_from(KINDS), st.integers(0, 12))
def test_linear_equalities_however_they_are_run(seed, method, early, kind, digits):
    rng = np.random.default_rng(seed)
    n, q = rng.integers(3, 5), rng.integers(1, 3)
    model, A, b = random_model(seed, n, 1)[0], rng.normal(size=(q, n)), rng.normal(size=q)
    width = 10.0 ** min(digits, 10 if kind == "UKF" else 12)
    model, zs = model.but(P=width * np.eye(n), R=np.eye(1)), rng.normal(size=(8, 1))
    kf = ck.constrain(
        model.build(kind), ck.LinearEquality(A, b), method=method, constrain_prediction=early
    )
    H = model.H
    functions = {"HJacobian": lambda x: H, "Hx": lambda x: H @ x} if kind == "EKF" else {}
    xs, Ps = whole_run(model, A, b, zs)
    sigma, tolerance = Ps[-1].diagonal() ** 0.5, 1e-6 + 1e-13 * width
    for engine in ENGINES if kind == "KF" else ["stepping"]:
        for call in ck.filter_many, ck.smooth:
            found = call(kf, zs, engine=engine, **functions)
            close(found.x[-1] / sigma, xs[-1] / sigma, tolerance)
            close((found.P[-1] - Ps[-1]) / np.outer(sigma, sigma), 0, tolerance)
