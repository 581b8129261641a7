"""Workers, threads and memory."""

import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pytest

import constrainkf as ck
from constrainkf import _memory
from constrainkf._runs import compiled_engine, engines
from models import complaining, random_model

MODEL, _ = random_model(0)
GB = 2**30


def assert_heard_once(executor):
    never = ck.NonlinearEquality(np.linalg.norm, -1)
    kf = ck.constrain(MODEL.build("UKF"), never, on_failure="warn")
    kf.hx = complaining
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ck.filter_many(kf, np.ones((6, 1, 2)), executor=executor)
    ours = [w for w in caught if w.category is ck.ConstraintWarning]
    assert [w.filename for w in ours] == [__file__]
    return [str(w.message) for w in caught if w.category is FutureWarning]


def test_warnings_from_threads():
    with ThreadPoolExecutor(2) as pool:
        assert set(assert_heard_once(pool)) == {"the user's own"}


@pytest.mark.slow
def test_warnings_from_processes():
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        assert assert_heard_once(pool) == assert_heard_once(pool) == ["the user's own"]


@pytest.mark.slow
def test_warnings_from_dask():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert assert_heard_once(client.get_executor()) == ["the user's own"]


def test_numbas_limit_on_threads(monkeypatch):
    pytest.importorskip("numba")
    ck.filter_many(MODEL.build(), np.zeros((3, 2, 2)), engine="compiled")  # it reads the limit too
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    monkeypatch.setattr(compiled_engine, "ThreadPoolExecutor", None)
    assert ck.filter_many(MODEL.build(), np.zeros((2000, 50, 2))).engine == "compiled"


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Writes files in place of /proc and the control groups."""
    monkeypatch.setattr(_memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(_memory, "_GROUPS", tmp_path / "groups")

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


TIGHT = {
    "in use": {"proc/meminfo": "MemTotal: 99999999 kB\nMemAvailable: 102400 kB\nSwapFree: 0 kB"},
    "a parent group": {
        "proc/self/cgroup": "0::/a/b",
        "groups/a/b/memory.max": "max",
        "groups/a/memory.max": 8 * GB,
        "groups/a/memory.current": 8 * GB,
        "groups/a/memory.stat": f"anon 5\ninactive_file {100 * 2**20}",
    },
    "files that are cached": {
        "proc/self/cgroup": "0::/",
        "groups/memory.max": 4 * GB,
        "groups/memory.current": 4 * GB,
        "groups/memory.stat": f"active_file {90 * 2**20}\ninactive_file {10 * 2**20}",
    },
    "version 1": {
        "proc/self/cgroup": "5:cpu,cpuacct:/\n4:memory:/a",
        "groups/memory/a/memory.limit_in_bytes": GB,
        "groups/memory/a/memory.usage_in_bytes": GB - 100 * 2**20,
    },
}


@pytest.mark.parametrize("case", TIGHT)
def test_memory_that_is_left(system, case):
    system(TIGHT[case])
    assert _memory._available() == 100 * 2**20
    with pytest.raises(MemoryError, match="keep_P=False"):
        ck.filter_many(MODEL.build(), np.zeros((1000, 2000, 2)))


@pytest.mark.parametrize(
    "run", [ck.smooth, partial(ck.filter_many, innovations=True, keep_P=False)]
)
def test_a_run_of_several_passes_is_refused_before_the_first(system, monkeypatch, run):
    system({"proc/meminfo": "MemAvailable: 300000 kB"})
    monkeypatch.setattr(engines, "run", None)
    with pytest.raises(MemoryError, match=r"about 0\.(48|8) GB"):
        run(ck.constrain(MODEL.build(), gate=1e-4), np.broadcast_to(0.0, (2000, 2500, 2)))


def test_a_ragged_panel_is_refused_with_its_true_size(system):
    system({"proc/meminfo": "MemAvailable: 300000 kB"})
    with pytest.raises(MemoryError, match=r"about 1\.6 GB"):
        ck.filter_many(MODEL.build(), [np.zeros((100_000, 2))] + [np.zeros((1, 2))] * 999)


def test_a_table_that_cannot_fit(system, monkeypatch):
    result = ck.filter_many(MODEL.build(), np.zeros((2, 50, 2)))
    system({"proc/meminfo": "MemAvailable: 1 kB"})
    monkeypatch.setattr(_memory, "_SMALL", 0)
    with pytest.raises(MemoryError, match="more memory"):
        result.to_frame()


@pytest.mark.slow
def test_a_dask_array_is_not_computed_in_vain():
    array = pytest.importorskip("dask.array")
    lazy = array.zeros((10**6, 10**6, 2), chunks=(10**6, 10**6, 2))
    with pytest.raises(MemoryError, match="zs with its result"):
        ck.filter_many(MODEL.build(), lazy)


@pytest.mark.slow
def test_a_picture_of_dask_frames():
    frames, pandas = pytest.importorskip("dask.dataframe"), pytest.importorskip("pandas")
    table = pandas.DataFrame(np.ones((6, 2)), pandas.date_range("2024", periods=6))
    result = ck.filter_many(MODEL.build(), [frames.from_pandas(table, 2)] * 2)
    assert ck.plot_run(result, [0]).axes[0].lines
