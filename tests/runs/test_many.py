"""``filter_many``."""

import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec
from multiprocessing import get_context

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import example, given
from hypothesis import strategies as st

import constrainkf as ck
from models import constant, covariance, random_model, road, tanks, times
from support import METHODS, close, every_kind, frozen, gappy, same

needs_numba = pytest.mark.skipif(not find_spec("numba"), reason="needs the extra 'fast'")
BEST = "compiled" if find_spec("numba") else "stepping"
MODEL, A = road()
ROAD = ck.LinearEquality(A, 0)


@pytest.fixture(autouse=True)
def eager(monkeypatch):
    """Even small jobs are compiled. test_engine.py has the real choice."""
    monkeypatch.setattr("constrainkf._runs.compiled_engine._LOADING", 0)


@every_kind
@pytest.mark.parametrize("constraint", [ROAD, ck.Bounds(0), []])
def test_equals_a_loop_and_leaves_the_template_alone(kind, constraint):
    kf, zs = (
        ck.constrain(MODEL.build(kind), constraint, feedback=False),
        gappy((3, 8, 2), share=0.3),
    )
    MODEL.step(kf, [1, 2])
    before = frozen(kf)
    functions = {"HJacobian": partial(constant, MODEL.H), "Hx": partial(times, MODEL.H)}
    result = ck.filter_many(kf, zs, **(functions if kind == "EKF" else {}))
    assert frozen(kf) == before
    assert result.engine == (BEST if kind == "KF" else "stepping")
    for series, rows in enumerate(zs):
        twin = ck.constrain(MODEL.build(kind), constraint or ck.Bounds(-1e9), feedback=False)
        MODEL.step(twin, [1, 2])
        early = ck.constrain(
            MODEL.build(kind), constraint or ck.Bounds(-1e9), constrain_prediction=True
        )
        early.x, early.P = (
            twin.constraint_report.x_unconstrained,
            twin.constraint_report.P_unconstrained,
        )
        total = 0.0
        for step, z in enumerate(rows):
            MODEL.step(twin, z)
            MODEL.step(early, z)
            total += 0 if np.isnan(z).all() else early.log_likelihood
            close(result.x[series, step], twin.x)
            close(result.P[series, step], twin.P)
        close(result.log_likelihood[series], total)


@needs_numba
@given(
    st.sampled_from([(1, 1, 1), (3, 2, 1), (4, 2, 2), (6, 5, 3)]),
    st.integers(0, 2**32 - 1),
    st.sampled_from([*METHODS, "truncation", "weight"]),
    st.sets(
        st.sampled_from(
            ["soft", "conserved", "singular", "known", "fixing", "units", "fading", "off"]
        )
    ),
    st.fixed_dictionaries({"feedback": st.booleans(), "constrain_prediction": st.booleans()}),
)
@example((4, 2, 2), 1546064, "projection", {"soft", "singular"}, {"constrain_prediction": True})
def test_the_engine_matches_stepping(sizes, seed, method, traits, options):
    n, m, q = sizes
    model, rng = random_model(seed, n, m)
    rows, noise = (
        rng.normal(size=(q, n)),
        rng.random(q) * (np.arange(q) % 2 == 0) * ("soft" in traits),
    )
    if "fixing" in traits:
        rows[-1] = np.eye(n)[0]
    if "singular" in traits:
        model = model.but(
            P=covariance(rng, n, rng.integers(n)), Q=covariance(rng, n, rng.integers(n))
        )
    if "conserved" in traits:
        N = np.eye(n) - np.linalg.pinv(rows) @ rows
        N[np.abs(N) < 1e-12] = 0
        model = model.but(F=np.eye(n) - N + N @ model.F @ N, Q=N @ model.Q @ N, P=N @ model.P @ N)
    if "known" in traits:
        keep = np.outer(np.arange(n) > 0, np.arange(n) > 0)
        model = model.but(F=np.eye(n), P=model.P * keep, Q=model.Q * keep)
    optimal = method not in ("gain", "weight")
    D = 10 ** rng.uniform(-8, 6, n) if "units" in traits and optimal else np.ones(n)
    plane = ck.LinearEquality(rows / D, rows @ model.x + ("off" in traits), noise)
    choice = {"weight": covariance(rng, n)} if method == "weight" else {"method": method}
    kf = ck.constrain(model.rescaled(D).build(), plane, **choice, **options)
    kf.alpha = 1.02 if "fading" in traits else 1.0
    zs = gappy((3, 10, m), seed)
    result = ck.filter_many(kf, zs)
    same(result, ck.filter_many(kf, zs, engine="stepping"), D)


@needs_numba
@pytest.mark.parametrize("series", [1, 11])
@pytest.mark.parametrize("known_from_start", [True, False])
def test_a_conservation_law_stays_compiled(series, known_from_start):
    kf = ck.constrain(tanks(known_from_start).build(), ck.fixed_sum(31))
    zs = 10 + gappy((series, 3000, 2))
    result = ck.filter_many(kf, zs)
    assert result.engine == "compiled"
    close(result.x.sum(axis=2), 31, 1e-13)
    stepped = ck.filter_many(kf, zs[-1:, :200], engine="stepping")
    close(result.x[-1, :200], stepped.x[0])
    close(result.P[-1, :200], stepped.P[0])


@needs_numba
def test_series_in_doubt_are_stepped():
    kf, zs = ck.constrain(MODEL.build(), ROAD), gappy((3, 5, 2), share=0)
    line = np.array([1.0, 1.0, 0.0, 0.0])
    P0 = [MODEL.P, 1e14 * np.outer(line, line), MODEL.P]
    result = ck.filter_many(kf, zs, P0=P0)
    assert result.engine == "mixed"
    same(result, ck.filter_many(kf, zs, P0=P0, engine="stepping"))


@pytest.mark.parametrize("engine", ["auto", "stepping"])
@pytest.mark.parametrize("shape", [(4,), (4, 1)])
def test_starts_and_controls_per_series(engine, shape):
    rng = np.random.default_rng(1)
    zs, us, x0 = gappy((9, 6, 2)), rng.normal(size=(9, 6, 3)), rng.normal(size=(9, 4))
    P0, B = np.array([covariance(rng, 4) for _ in zs]), rng.normal(size=(4, 3))
    kf = ck.constrain(MODEL.but(x=MODEL.x.reshape(shape)).build(), ROAD)
    kf.B = B
    masked = np.ma.masked_invalid(np.asfortranarray(zs))
    result = ck.filter_many(kf, masked, x0=x0, P0=P0, us=us, keep_P=False, engine=engine)
    shared = ck.filter_many(kf, zs[::-2], x0=x0[8], P0=P0[8], us=us[8], engine=engine)
    assert result.P is None
    close(shared.x[0], result.x[8], 1e-10)
    for series in range(9):
        kf.x, kf.P = x0[series], P0[series]
        xs = kf.batch_filter(zs[series], us=us[series])[0]
        close(result.x[series], xs)


class Damped(KalmanFilter):
    def predict(self):
        super().predict()
        self.x = 0.5 * self.x


class Named(KalmanFilter):
    label = "a subclass that leaves the step alone"


class Bystander:
    @ck.hookimpl
    def constrainkf_project(self, step):
        return None


@pytest.mark.parametrize(
    ("cls", "options", "reason"),
    [
        (Damped, {}, "overrides a step"),
        (None, {"plugins": [Bystander()]}, "third-party"),
        (None, {"weight": lambda P: np.eye(4)}, "weight function"),
    ],
)
def test_what_the_engine_cannot_serve_is_stepped(cls, options, reason):
    kf, zs = ck.constrain(MODEL.build(cls=cls), ROAD, **options), gappy((3, 4, 2))
    assert ck.filter_many(kf, zs).engine == "stepping"
    with pytest.raises(ck.ConstraintError, match=reason):
        ck.filter_many(kf, zs, engine="compiled")


def test_a_harmless_subclass_is_compiled():
    assert (
        ck.filter_many(ck.constrain(MODEL.build(cls=Named), ROAD), gappy((3, 4, 2))).engine == BEST
    )


def test_without_numba(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    kf, zs = ck.constrain(MODEL.build(), ROAD), gappy((3, 4, 2))
    assert ck.filter_many(kf, zs).engine == "stepping"
    with pytest.raises(ck.ConstraintError, match=r"constrainkf\[fast\]"):
        ck.filter_many(kf, zs, engine="compiled")


def test_importing_is_light():
    heavy = {"numba", "matplotlib", "tqdm", "daqp"}
    code = f"import sys, constrainkf; print(*{heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


@pytest.mark.parametrize("engine", ["auto", "stepping"])
@pytest.mark.parametrize("shared", [False, True])
def test_an_error_names_the_series_and_the_step(engine, shared):
    kf, zs = ck.constrain(MODEL.build(), ROAD), gappy((20, 5, 2))
    zs[17, 3, 1] = np.inf
    with (
        ThreadPoolExecutor(2) as pool,
        pytest.raises(ck.ConstraintError, match=r"series 17, step 3: .*infinite"),
    ):
        ck.filter_many(kf, zs, engine=engine, executor=pool if shared else None)


def test_the_users_exception_gets_a_note():
    kf = ck.constrain(MODEL.build(), ck.NonlinearEquality(lambda x: 1 / 0))
    with pytest.raises(ZeroDivisionError) as caught:
        ck.filter_many(kf, gappy((2, 2, 2)))
    assert "series 0, step 0" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"zs": np.zeros((2, 2, 5, 2))}, r"\(series, steps, dim_z\)"),
        ({"zs": np.zeros((2, 5, 3))}, "series 0, step 0.*3 entries"),
        ({"x0": np.zeros((3, 4))}, r"\(2, 4\) for one each"),
        ({"x0": [[0] * 4, [np.nan] * 4]}, "series 1: x0"),
        ({"P0": [np.eye(4), -np.eye(4)]}, "series 1: P0"),
        ({"us": np.zeros((5, 1))}, "B is None"),
        ({"engine": "warp"}, "auto, compiled, stepping"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ck.ConstraintError, match=message):
        ck.filter_many(
            ck.constrain(MODEL.build(), ROAD), **{"zs": np.zeros((2, 5, 2)), **arguments}
        )


def test_masks_at_any_depth():
    kf, zs = ck.constrain(MODEL.build(), ROAD), gappy((3, 4, 2))
    masked = np.ma.masked_array(np.nan_to_num(zs, nan=1e3), np.isnan(zs))
    for form in (list(masked), [list(series) for series in masked], masked.tolist()):
        same(ck.filter_many(kf, form), ck.filter_many(kf, zs))


@pytest.mark.slow  # only that environment has Dask, whose import changes how errors are pickled
def test_a_masked_dask_array():
    kf, zs = ck.constrain(MODEL.build(), ROAD), gappy((3, 4, 2))
    masked = np.ma.masked_array(np.nan_to_num(zs, nan=1e3), np.isnan(zs))
    lazy = pytest.importorskip("dask.array").from_array(masked, chunks=1, asarray=False)
    same(ck.filter_many(kf, lazy), ck.filter_many(kf, zs))


def test_a_result_that_is_too_large():
    zs = np.broadcast_to(0.0, (10**6, 10**6, 2))
    for function in (ck.filter_many, ck.smooth):
        with pytest.raises(ck.ConstraintError, match="keep_P=False") as caught:
            function(MODEL.build(), zs, engine="stepping")
        assert isinstance(caught.value, MemoryError)


def test_what_the_series_share_is_sent_once_for_each_task():
    class Counting(ThreadPoolExecutor):
        def submit(self, *task):
            sent.append(len(pickle.dumps(task)))
            return super().submit(*task)

    sent, kf, zs = [], random_model(0, 50, 1)[0].build(), gappy((160, 1, 1))
    with Counting(1) as pool:
        same(
            ck.filter_many(kf, zs, executor=pool, engine="stepping"),
            ck.filter_many(kf, zs, engine="stepping"),
        )
    assert max(sent) < len(pickle.dumps(kf)) + 2 * kf.P.nbytes


def test_nothing_to_filter():
    kf = ck.constrain(MODEL.build(), ROAD)
    assert ck.filter_many(kf, np.zeros((0, 5, 2))).P.shape == (0, 5, 4, 4)
    assert ck.filter_many(kf, np.zeros((2, 0, 2))).log_likelihood.tolist() == [0, 0]


@pytest.mark.parametrize("engine", ["auto", "stepping"])
def test_progress_bar(engine, capsys, monkeypatch):
    kf, zs = ck.constrain(MODEL.build(), ROAD), gappy((3, 20, 2))
    whole = ck.filter_many(kf, zs, engine=engine)
    assert not capsys.readouterr().err
    monkeypatch.setattr("constrainkf._runs.compiled_engine._SLICE", 2000)
    same(ck.filter_many(kf, zs, progress=True, engine=engine), whole)
    assert "100%" in capsys.readouterr().err


@needs_numba
def test_threads_share_out_the_series():
    kf, zs = ck.constrain(MODEL.build(), ROAD), gappy((2100, 4, 2))
    whole, some = ck.filter_many(kf, zs), ck.filter_many(kf, zs[::150], engine="stepping")
    close(whole.x[::150], some.x)
    close(whole.log_likelihood[::150], some.log_likelihood)


@pytest.mark.slow
def test_worker_processes():
    kf, zs = ck.constrain(MODEL.build("UKF"), ROAD, ck.Bounds(0)), gappy((5, 6, 2))
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        same(ck.filter_many(kf, zs, executor=pool), ck.filter_many(kf, zs))


@pytest.mark.slow
def test_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    zs = gappy((40, 10, 2))
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        curve = ck.NonlinearInequality(lambda x: x[2] ** 2 + x[3] ** 2, upper=100)
        for constraint, engine in ((ROAD, BEST), (curve, "stepping")):
            kf = ck.constrain(MODEL.build(), constraint)
            for function, part in ((ck.filter_many, zs), (ck.smooth, zs[:6])):
                result = function(kf, part, executor=client.get_executor(), engine=engine)
                same(result, function(kf, part))
                assert result.engine == engine
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert len(done) == 2 and min(done.values()) > 0
