"""Truncation, the adaptive method and constraints that change, compiled and stepped."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import constrainkf as ck
from models import covariance, random_model, road, road_runs, still
from support import METHODS, gappy

pytest.importorskip("numba")
seeds, STEPS = st.integers(0, 2**32 - 1), 10
CUTTING = ["truncation", "adaptive"]
options = st.fixed_dictionaries({"feedback": st.booleans(), "constrain_prediction": st.booleans()})


def agree(kf, zs, **inputs):
    """To a hundred-thousandth of a deviation. Returns the engine that ran."""
    found, stepped = (ck.filter_many(kf, zs, engine=e, **inputs) for e in ("compiled", "stepping"))
    sd = np.sqrt(np.abs(stepped.P.diagonal(0, -2, -1))) + 1e-6 * np.nanmax(
        np.abs(stepped.x), -2, keepdims=True
    )
    assert (np.isnan(found.x) == np.isnan(stepped.x)).all()
    assert np.nanmax(np.abs(found.x - stepped.x) / sd) < 1e-5
    assert np.nanmax(np.abs(found.P - stepped.P) / (sd[..., None] * sd[..., None, :])) < 1e-5
    assert found.log_likelihood == pytest.approx(stepped.log_likelihood, rel=1e-5)
    return found.engine


def problem(seed, traits):
    """A model, its measurements, and constraints that can all be met together."""
    model, rng = random_model(seed, 4, 2)
    if "singular" in traits:
        model = model.but(P=covariance(rng, 4, 3), Q=covariance(rng, 4, rng.integers(1, 4)))
    D = 10 ** rng.uniform(-6, 6, 4) if "units" in traits else np.ones(4)
    x, G, A = model.x, rng.normal(size=(3, 4)), rng.normal(size=(2, 4))
    room = rng.choice([0.1, 1, np.inf], (2, 4))
    limits = [
        ck.Bounds(D * (x - room[0]), D * (x + room[1])),
        ck.LinearInequality(G / D, upper=G @ x + 0.5),
        ck.LinearInequality(-2 * G[:1] / D, upper=-2 * G[:1] @ x + 3),  # parallel to one of those
        ck.Bounds(D[0] * (x[0] - 0.05), indices=[0]),
    ]
    laws = [ck.LinearEquality(A[0] / D, A[0] @ x), ck.LinearEquality(A[1] / D, A[1] @ x, 0.1)]
    zs = 2 * gappy((4, STEPS, 2), seed)
    zs[rng.random((4, STEPS)) < 0.3] = np.nan
    return model.rescaled(D), zs, limits, laws, rng


@given(seeds, st.sampled_from(CUTTING), st.sets(st.sampled_from(["singular", "units"])), options)
@example(4837166, "truncation", {"singular"}, {})  # its sites cycle unless they start at the mode
def test_cutting_methods(seed, method, traits, options):
    model, zs, limits, laws, _ = problem(seed, traits)
    agree(ck.constrain(model.build(), limits, laws, method=method, **options), zs)


@given(seeds, st.sampled_from([*METHODS, *CUTTING, *CUTTING]), st.booleans(), options)
def test_constraints_that_change(seed, method, by_series, options):
    model, zs, limits, laws, rng = problem(seed, set() if method == "gain" else {"units"})

    def schedule(steps):
        each = [[c for c in limits + laws if rng.random() < 0.5] for _ in range(steps)]
        return [limits + laws, *(None if rng.random() < 0.3 else some for some in each[1:])]

    kf = ck.constrain(model.build(), limits[0], method=method, **options)
    if by_series:
        zs = {i: z[: STEPS - 2 * i] for i, z in enumerate(zs)}
        agree(kf, zs, constraints={i: schedule(len(z)) for i, z in zs.items()})
    else:
        agree(kf, zs, constraints=schedule(STEPS))


@pytest.mark.parametrize("method", ["projection", *CUTTING])
def test_moving_limits_and_stops_stay_compiled(method):
    model, _ = road()
    zs = road_runs(np.random.default_rng(0), 12, 40)[1]
    zs[np.random.default_rng(1).random((12, 40)) < 0.2] = np.nan
    stop = ck.LinearEquality(np.eye(4)[2:], 0)
    limits = [ck.Bounds(-1, 9 + k // 4, [2, 3]) for k in range(40)]
    each = [[limit, stop] if k % 9 == 8 else limit for k, limit in enumerate(limits)]
    assert agree(ck.constrain(model.build(), method=method), zs, constraints=each) == "compiled"


@pytest.mark.parametrize("method", CUTTING)
@pytest.mark.parametrize("early", [False, True])
def test_two_shares_stay_compiled(method, early):
    """Their bounds are parallel, and after a gap x rests on one to within rounding."""
    model = still([0.3, 0.7], np.eye(2)).but(Q=0.01 * np.eye(2), H=np.eye(2), R=0.04 * np.eye(2))
    rules = ck.fixed_sum(1), ck.Bounds(0)
    kf = ck.constrain(model.build(), rules, method=method, constrain_prediction=early)
    zs = [-0.1, 1.1] + 0.2 * gappy((9, 30, 2))
    zs[:, 3::4] = np.nan
    assert agree(kf, zs) == "compiled"


def test_what_truncation_keeps_outlasts_a_slice_of_the_run(monkeypatch):
    monkeypatch.setattr("constrainkf._runs.compiled_engine._SLICE", 1)
    model, zs, limits, _, _ = problem(0, set())
    assert agree(ck.constrain(model.build(), limits[:2], method="adaptive"), zs) == "compiled"
