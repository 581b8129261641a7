"""The compiled engine's limits and smoother, when it is chosen, and when it is broken."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import constrainkf as ck
import oracles
from constrainkf._runs import compiled_engine as compiled
from models import covariance, random_model, road, road_runs, tanks
from support import METHODS, close, gappy, same

pytest.importorskip("numba")
seeds, sizes = st.integers(0, 2**32 - 1), st.sampled_from([(4, 2, 2), (9, 5, 3)])
MODEL, ROWS = road()


def varied(sizes, seed, traits):
    """A model, the rows of its equalities, its units, and any matrices for each of 8 steps."""
    n, m, q = sizes
    model, rng = random_model(seed, n, m)
    A, matrices = rng.normal(size=(q, n)), {}
    if "singular" in traits:
        model = model.but(P=covariance(rng, n, n - 1), Q=covariance(rng, n, rng.integers(n)))
    D = 10 ** rng.uniform(-6, 6, n) if "units" in traits else np.ones(n)
    if "varying" in traits:
        each = [random_model(seed + k, n, m)[0].rescaled(D) for k in range(8)]
        matrices = {f"{name}s": [getattr(own, name) for own in each] for name in "FQHR"}
    return model, A, D, matrices, rng


@given(
    st.sampled_from([(4, 2, 0), (4, 2, 2), (9, 5, 3)]),
    seeds,
    st.sampled_from(METHODS),
    st.sets(st.sampled_from(["singular", "units", "varying", "meeting", "soft"])),
    st.fixed_dictionaries({"feedback": st.booleans(), "constrain_prediction": st.booleans()}),
)
@example(
    (4, 2, 2), 90, "projection", {"singular"}, {"feedback": True, "constrain_prediction": True}
)
def test_limits_match_stepping(sizes, seed, method, traits, options):
    model, A, D, matrices, rng = varied(
        sizes, seed, traits - {"units"} if method == "gain" else traits
    )
    inside, G = model.x, rng.normal(size=(3, sizes[0]))
    room = rng.choice([0.1, 1, np.inf], (2, sizes[0]))
    room[:, 0] = 0.3
    lower, upper = D * (inside - room[0]), D * (inside + room[1])
    rules = [ck.Bounds(lower, upper), ck.LinearInequality(G / D, upper=G @ inside + 0.5)]
    if "meeting" in traits:
        rules += [
            ck.Bounds(D[1] * inside[1], indices=1),
            ck.Bounds(upper=D[1] * inside[1], indices=1),
        ]
    if len(A):
        rules.append(ck.LinearEquality(A / D, A @ inside, 0.1 * ("soft" in traits)))
    kf = ck.constrain(model.rescaled(D).build(), rules, method=method, **options)
    zs = 3 * gappy((3, 8, sizes[1]), seed)
    result = ck.filter_many(kf, zs, engine="compiled", **matrices)
    same(result, ck.filter_many(kf, zs, engine="stepping", **matrices), D)
    assert ((lower <= result.x) & (result.x <= upper)).all()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("limits", [[], [ck.Bounds(-0.5, 0.5)]])
def test_nine_states_stay_compiled(seed, limits):
    """Their matrices are too large for the stack. A fault there must not hide behind stepping."""
    model, A, _, matrices, _ = varied((9, 5, 3), seed, {"varying"} if seed % 2 else set())
    kf, zs = ck.constrain(model.build(), ck.LinearEquality(A, 0), limits), gappy((9, 8, 5), seed)
    result = ck.filter_many(kf, zs, engine="compiled", **matrices)
    assert result.engine == "compiled"
    same(result, ck.filter_many(kf, zs, engine="stepping", **matrices))


@given(sizes, seeds, st.sets(st.sampled_from(["singular", "units", "varying", "soft"])))
def test_smoothing_matches_the_general_engine(sizes, seed, traits):
    model, A, D, matrices, rng = varied(sizes, seed, traits)
    us = rng.normal(size=(3, 8, 1))
    plane = ck.LinearEquality(A / D, 1, [0.1 * ("soft" in traits)] + [0] * (len(A) - 1))
    kf = ck.constrain(model.rescaled(D).build(), plane, method="gain", feedback=False)
    kf.B, zs = D[:, None], gappy((3, 8, sizes[1]), seed)
    try:
        expected = ck.smooth(kf, zs, us=us, engine="stepping", **matrices)
    except ck.InfeasibleError:
        with pytest.raises(ck.InfeasibleError):
            ck.smooth(kf, zs, us=us, engine="compiled", **matrices)
    else:
        result = ck.smooth(kf, zs, us=us, engine="compiled", **matrices)
        same(result, expected, D)
        assert result.engine == "compiled" or "singular" in traits


@pytest.mark.parametrize("keep_P", [True, False])
def test_the_smoother_is_least_squares_over_the_trajectory(keep_P):
    zs = road_runs(np.random.default_rng(0), 11, 10)[1]
    kf = ck.constrain(MODEL.build(), ck.LinearEquality(ROWS, 0))
    result = ck.smooth(kf, zs, keep_P=keep_P, engine="compiled")
    x, P = oracles.trajectory(MODEL, zs[-1], [(ROWS, [0, 0])] * 10)
    assert result.engine == "compiled"
    close(result.x[-1], x)
    close(result.P[-1] if keep_P else P, P)


def test_the_smoother_under_a_conservation_law():
    model, zs = tanks(), 10 + gappy((3, 50, 2))
    kf = ck.constrain(model.build(), ck.fixed_sum(30))
    result = ck.smooth(kf, zs, engine="compiled")
    assert result.engine == "compiled"
    same(result, ck.smooth(kf, zs, engine="stepping"))
    with pytest.raises(ck.InfeasibleError, match="series 0: step 0"):
        ck.smooth(ck.constrain(model.build(), ck.fixed_sum(31)), zs, engine="compiled")


def test_bounds_on_the_road_stay_compiled():
    rules = ck.LinearEquality(ROWS, 0), ck.Bounds([10, 5], [14, 9], [2, 3])
    kf, zs = ck.constrain(MODEL.build(), rules), road_runs(np.random.default_rng(0), 20, 50)[1]
    result = ck.filter_many(kf, zs, engine="compiled")
    assert result.engine == "compiled" and np.isin(result.x[..., 2], [10, 14]).mean() > 0.5
    same(result, ck.filter_many(kf, zs, engine="stepping"))


def test_a_thousand_soft_rows():
    model, rng = random_model(0, 4, 2)
    A, b, zs = rng.normal(size=(1000, 4)), rng.normal(size=1000), rng.normal(size=(3, 2, 2))
    kf = ck.constrain(model.build(), ck.LinearEquality(A, b, 100))
    result = ck.filter_many(kf, zs, engine="compiled")
    expected = oracles.unconstrained_step(model, model.x, model.P, zs[2, 0])
    x, P = oracles.measured(*expected, b, A, 100 * np.eye(1000))
    assert result.engine == "compiled"
    close(result.x[2, 0], x)
    close(result.P[2, 0], P)


@pytest.fixture
def loads(monkeypatch):
    """A fresh process's state, in which a loop is only noted, and reported as broken."""
    asked = []
    monkeypatch.setattr(compiled, "_loops", {})
    monkeypatch.setattr(compiled, "_load", lambda variant, *_: asked.append(variant) or "noted")
    monkeypatch.setattr("constrainkf._runs.stepping_engine.take_steps", lambda *args: ())
    return asked


@pytest.mark.parametrize(
    ("shape", "n", "chosen"),
    [
        ((3, 20), 4, False),
        ((1000, 200), 4, True),
        ((1, 20_000), 4, True),
        ((96, 100), 28, True),
        ((96, 100), 60, True),
        ((1, 200), 300, False),
    ],
)
def test_the_engine_is_chosen_by_the_work(loads, shape, n, chosen):
    ck.filter_many(random_model(0, n, n // 2)[0].build(), np.zeros((*shape, n // 2)), keep_P=False)
    assert bool(loads) == chosen


def test_the_choice_does_not_depend_on_earlier_calls(loads):
    for _ in range(20):
        ck.filter_many(MODEL.build(), np.zeros((5, 100, 2)))
    assert not loads


@pytest.mark.parametrize(("steps", "compiles"), [(10_000, False), (40_000, True)])
def test_a_small_run_loads_a_loop_but_does_not_compile_one(monkeypatch, tmp_path, steps, compiles):
    numba = pytest.importorskip("numba")
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("constrainkf._runs.stepping_engine.take_steps", lambda *args: ())
    kf, zs = random_model(0, 1, 1)[0].build(), np.zeros(steps)
    for _ in range(2):
        monkeypatch.setattr(compiled, "_loops", {})
        assert (ck.filter_many(kf, zs).engine == "compiled") == compiles
        zs = zs[:10_000]


SCRIPT = """
import warnings, numpy as np, constrainkf as ck
from filterpy.kalman import KalmanFilter
from constrainkf._runs import compiled_engine as compiled
compiled._LOADING = 0
kf = KalmanFilter(1, 1)
kf.H = np.eye(1)
with warnings.catch_warnings(record=True) as seen:
    warnings.simplefilter("always", ck.ConstraintWarning)
    results = [ck.filter_many(kf, [[[3.0]]]) for _ in range(2)]
print(results[1].engine, results[1].x.item(), sum(w.category is ck.ConstraintWarning for w in seen))
"""


@pytest.mark.slow
def test_upgrades_and_broken_caches(tmp_path):
    shutil.copytree(Path(ck.__file__).parent, tmp_path / "constrainkf")

    def run(**more):
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache"), **more}
        command = [sys.executable, "-c", SCRIPT]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip()

    assert run(NUMBA_DISABLE_JIT="1") == "stepping 2.0 1"
    assert run() == "compiled 2.0 0"
    for path in (tmp_path / "cache").rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert run() == "stepping 2.0 1"
    assert run() == "compiled 2.0 0"
    source = tmp_path / "constrainkf" / "_compiled" / "equations.py"
    source.write_text(source.read_text("utf-8").replace("x + K @ y", "x - K @ y"), "utf-8")
    assert run() == "compiled -2.0 0"


def test_a_full_disk(monkeypatch):
    def full(*args):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(compiled, "_loops", {})
    monkeypatch.setattr(compiled, "_LOADING", 0)
    monkeypatch.setattr("constrainkf._compiled.kernel.built", full)
    with pytest.warns(ck.ConstraintWarning, match="No space left"):
        assert ck.filter_many(MODEL.build(), gappy((3, 2, 2))).engine == "stepping"
    with pytest.raises(ck.ConstraintError, match="No space left"):
        ck.filter_many(MODEL.build(), gappy((3, 2, 2)), engine="compiled")


SIZES = """
import sys, numpy as np, constrainkf as ck
from filterpy.kalman import KalmanFilter
for n in map(int, sys.argv[1:]):
    kf = KalmanFilter(n, n)
    kf.H, kf.Q = np.eye(n), np.eye(n) + 0.5
    kf, zs = ck.constrain(kf, ck.Bounds(0)), np.random.default_rng(n).normal(size=(1, 20, n))
    ours, stepped = (ck.filter_many(kf, zs, engine=name) for name in ("compiled", "stepping"))
    print(ours.engine, np.abs(ours.x - stepped.x).max() < 1e-9)
"""


@pytest.mark.slow
def test_sizes_that_were_cached_by_separate_processes(tmp_path):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    for sizes in ("2", "4", "1", "421", "124"):
        command = [sys.executable, "-c", SIZES, *sizes]
        printed = subprocess.check_output(command, env=environment, text=True)
        assert printed == "compiled True\n" * len(sizes)
    assert len(list(tmp_path.rglob("*.nbc"))) == 3


@pytest.mark.parametrize("noise", [None, 1e-6])
def test_precise_measurements_and_rows_keep_their_digits(noise):
    """Without all of Joseph's form, what they leave of P would be the prior's rounding."""
    model, rng = random_model(0)
    model = model.but(P=1e5 * model.P, Q=1e5 * model.Q, H=np.eye(2, 4), R=1e-6 * np.eye(2))
    model = model if noise is None else model.but(R=np.eye(2), P=model.P / 1e5, Q=model.Q / 1e5)
    rows = ck.Bounds(-1e9) if noise is None else ck.LinearEquality(np.eye(2, 4), 0, noise)
    kf, zs = ck.constrain(model.build(), rows), rng.normal(size=(3, 2))
    found, stepped = (ck.filter_many(kf, zs, engine=e) for e in ("compiled", "stepping"))
    assert found.engine == "compiled"
    close(found.P[:, :2, :2], stepped.P[:, :2, :2], 1e-18)
