"""Truncation, the adaptive method and constraints that change, compiled and stepped."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import constrainkf as ck
from constrainkf._runs import stepping_engine
from models import covariance, random_model, road, road_runs, still
from support import METHODS, Counted, gappy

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


@given(seeds, st.sampled_from(["projection", "gain", *CUTTING]), st.booleans(), options)
def test_bounds_on_change(seed, method, with_others, options):
    model, zs, limits, laws, rng = problem(seed, set() if method == "gain" else {"units"})
    sd = model.Q.diagonal() ** 0.5
    changes = (
        ck.ChangeBounds(-sd[:2], sd[:2], [0, 1]),
        ck.ChangeBounds(upper=0.3 * sd[1], indices=1),
    )
    others = [limits[0], *laws] if with_others else []
    kf = ck.constrain(model.build(), changes, others, method=method, **options)
    each = [None if rng.random() < 0.8 else others for _ in range(STEPS)]
    assert agree(kf, zs, constraints=each) != "stepping" or method == "gain"


@pytest.mark.parametrize(
    "settings",
    [{}, {"gate": 1e-9}, {"method": "adaptive"}, {"method": "truncation", "feedback": False}],
)
def test_only_the_steps_in_doubt_are_stepped(settings, monkeypatch):
    """A vague prior costs digits at the start, and so does a step with much noise."""
    model, _ = road()
    track = 3 * np.arange(1, 61)[:, None] * model.x[2:]
    zs = [np.random.default_rng(i).normal(track, 30)[: 60 - 7 * i] for i in range(5)]
    Qs = [model.Q * (1e10 if step == 30 else 1) for step in range(60)]
    speeds = ck.fixed_sum(model.x.sum(), [2, 3]), ck.Bounds(0, 18, [2])
    vague = model.but(P=1e12 * np.eye(4)).build()
    kf = ck.constrain(vague, speeds, ck.ChangeBounds(0, 60, [0]), **settings)
    assert agree(kf, zs, Qs=Qs) == "mixed"
    monkeypatch.setattr(stepping_engine, "_update", stepped := Counted(stepping_engine._update))
    ck.filter_many(kf, zs, Qs=Qs, keep_P=False, engine="compiled")
    assert 5 <= stepped.calls < 60


@given(seeds, st.sampled_from([0, 1, 2]), st.booleans())
def test_smoothing_within_inequalities(seed, kind, varies):
    model, zs, limits, laws, rng = problem(seed, {"units"})
    sd = model.Q.diagonal() ** 0.5
    rules = [limits, [ck.ChangeBounds(-0.3 * sd, sd)], [ck.Bounds(-1e3 * sd - abs(model.x))]][kind]
    each = [[c for c in rules + laws if not varies or rng.random() < 0.6] for _ in range(STEPS)]
    zs = [z[: STEPS - i] for i, z in enumerate(zs)]
    found, general = (
        ck.smooth(model.build(), zs, constraints=each, engine=e) for e in ("compiled", "stepping")
    )
    assert found.engine == "compiled" or kind < 2
    sd = general.P.diagonal(0, -2, -1) ** 0.5
    assert np.nanmax(np.abs(found.x - general.x) / sd) < 1e-5
    assert np.nanmax(np.abs(found.P - general.P) / (sd[..., None] * sd[..., None, :])) < 1e-5


def test_a_series_that_cannot_be_smoothed_is_named_among_others():
    zs = {"a": [1.0, -2, 3], "b": [1.0, -2, 3]}
    falls = [ck.Bounds(1), ck.ChangeBounds(0), [ck.Bounds(upper=0), ck.ChangeBounds(0)]]
    each = {"a": [ck.Bounds(0)] * 3, "b": falls}
    with pytest.raises(ck.InfeasibleError, match="series 'b'"):
        ck.smooth(
            still([0], [[1.0]]).but(Q=np.eye(1), H=np.eye(1)).build(),
            zs,
            constraints=each,
            engine="compiled",
        )
