"""``batch_filter``, ``filter_many`` and ``smooth`` read a run in one way."""

import itertools
import subprocess
import sys
from datetime import date, datetime, timezone

import numpy as np
import pandas as pd
import pytest

import constrainkf as ck
import families
from models import random_model, still
from support import close, frozen, gappy

MODEL, RNG = random_model(0)
ZS = gappy((6, 2))
WALK = still([0], [[1]]).but(Q=np.eye(1))


def batch(kf, zs, **options):
    return kf.batch_filter(zs, **options)[0]


def many(kf, zs, **options):
    return ck.filter_many(kf, zs, **options).x


def smooth(kf, zs, **options):
    return ck.smooth(kf, zs, **options).x


every_function = pytest.mark.parametrize("run", [batch, many, smooth])


def wrapped():
    kf = ck.constrain(MODEL.build(), ck.Bounds(-0.5))
    kf.B = np.eye(4, 2)
    return kf


def table(library, values):
    return pytest.importorskip(library).DataFrame({"a": values[:, 0], "b": values[:, 1]})


@every_function
def test_constraints_for_each_step(run):
    each = [ck.Bounds(1), ck.Bounds(2), ck.Bounds(3)]
    close(run(ck.constrain(WALK.build()), np.zeros((3, 1)), constraints=each)[:, 0], [1, 2, 3])


def test_each_series_takes_the_constraints_of_each_step():
    each = [ck.Bounds(1), None, [ck.Bounds(3)]]
    kf = ck.constrain(WALK.build(), ck.Bounds(2))
    close(many(kf, np.zeros((2, 3, 1)), constraints=each)[..., 0], [[1, 2, 3]] * 2)


@pytest.mark.parametrize("given", [ck.Bounds(3), [ck.Bounds(1), ck.Bounds(3)]])
def test_constraints_for_all_steps_belong_in_constrain(given):
    with pytest.raises(ck.ConstraintError, match="each of the 3 steps"):
        many(WALK.build(), np.zeros((1, 3, 1)), constraints=given)


@every_function
@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize("steps", [2, 6])
def test_tables_are_read_by_rows(run, library, steps):
    zs, us = ZS[:steps], np.cos(np.arange(2.0 * steps)).reshape(steps, 2)
    close(run(wrapped(), table(library, zs), us=table(library, us)), run(wrapped(), zs, us=us), 0)


COUNTS = np.array([[1, 2], [3, np.nan], [np.nan, np.nan], [0, -4]])


def columns_of(kind):
    """COUNTS, with a time-zoned index where there can be one."""
    library, dtype = kind.split()
    if library == "polars":
        pl = pytest.importorskip("polars")
        return table(library, COUNTS).fill_nan(None).cast(getattr(pl, dtype))
    frame = table(library, COUNTS).astype("Float64").astype(dtype)
    return frame.set_axis(pd.date_range("2021-03-27", periods=4, tz="Europe/Rome"))


@every_function
@pytest.mark.parametrize(
    "kind", ["pandas Int64", "pandas Float64", "pandas object", "polars Int32", "polars Float32"]
)
def test_nullable_columns_and_series(run, kind):
    frame = columns_of(kind)
    close(run(wrapped(), frame), run(wrapped(), COUNTS), 0)
    close(run(wrapped(), frame.to_numpy()), run(wrapped(), COUNTS), 0)
    walk = [ck.constrain(WALK.build(), ck.Bounds(0)) for _ in range(2)]
    close(run(walk[0], frame["b"]), run(walk[1], COUNTS[:, 1]), 0)


@every_function
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_integer_columns(run, library):
    counts = np.arange(6).reshape(3, 2)
    close(run(wrapped(), table(library, counts)), run(wrapped(), 1.0 * counts), 0)


@every_function
@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize(
    "column",
    [
        ["x", "y"],
        ["1", "2"],
        [date(2020, 1, 1)] * 2,
        [datetime(2020, 1, 1, tzinfo=timezone.utc)] * 2,
    ],
)
def test_a_column_of_text_or_dates_is_named(run, library, column):
    kf, frame = wrapped(), pytest.importorskip(library).DataFrame({"a": [1, 2], "when": column})
    before = frozen(kf)
    with pytest.raises(ck.ConstraintError, match="the column 'when' of zs"):
        run(kf, frame)
    assert frozen(kf) == before


@every_function
def test_a_wrong_number_of_columns(run):
    with pytest.raises(ck.ConstraintError, match=r"3.*column"):
        run(wrapped(), pd.DataFrame(np.ones((4, 3))))


def unscented():
    """A position, which is measured, and a speed."""
    kf = still([0, 1], np.eye(2)).but(Q=0.1 * np.eye(2), H=np.eye(1, 2), R=np.eye(1)).build("UKF")
    kf.fx = lambda x, dt: np.array([x[0] + dt * x[1], x[1]])
    return ck.constrain(kf, ck.Bounds(upper=1.2, indices=[1]))


@pytest.mark.parametrize("dts", [[1, 2, 3], pd.Series([1.0, 2, 3]), [None, 2, 3]])
def test_time_steps(dts):
    zs = np.array([[1.0], [4], [9]])
    close(many(unscented(), zs, dts=dts), batch(unscented(), zs, dts=[1, 2, 3]), 0)
    linear = still([0, 1], np.eye(2)).but(Q=0.1 * np.eye(2), H=np.eye(1, 2), R=np.eye(1)).build()
    Fs = [[[1, dt], [0, 1]] for dt in (1, 2, 3)]
    expected = smooth(ck.constrain(linear, unscented().constraints), zs, Fs=Fs)
    close(smooth(unscented(), zs, dts=dts), expected, 1e-5)


@pytest.mark.parametrize("run", [many, smooth])
def test_bad_time_steps(run):
    for kf, dts, message in (
        (WALK.build(), [1, 2], "takes no dt.*Fs and Qs"),
        (unscented(), [1], "each of the 2 steps"),
        (unscented(), [np.nan, 1], r"dts\[0\] contains NaN"),
        (unscented(), pd.Series(pd.to_timedelta([1, 2], "s")), "dts holds timedelta"),
    ):
        with pytest.raises(ck.ConstraintError, match=message):
            run(kf, [1, 2], dts=dts)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_tables_in_the_other_filters_batches(library):
    zs = np.array([[1.0, 2], [3, 4]])
    model = vars(MODEL.but(x=MODEL.x[:, None]))
    found, expected = (
        batch(ck.constrain(families.fading(**model), ck.Bounds(0)), given)
        for given in (table(library, zs), zs)
    )
    close(found, expected, 0)


@every_function
def test_other_forms_of_each_steps_arguments(run):
    us, Rs = np.ones((6, 2)) * (np.arange(6) != 2)[:, None], [np.diag([2.0, 3])] * 6
    expected = run(wrapped(), ZS, us=us, Rs=Rs, Fs=[MODEL.F.T] * 6)
    forms = {
        "us": [u[:, None] if u.any() else None for u in us],
        "Rs": pd.DataFrame([[2, 3]] * 6),
        "Fs": itertools.repeat(MODEL.F.T),
    }
    close(run(wrapped(), pd.Series(list(ZS)), **forms), expected)


@every_function
def test_too_few_entries(run):
    kf = wrapped()
    before = frozen(kf)
    with pytest.raises(ck.ConstraintError, match=r"Fs has 5 entries.*each of the 6 steps"):
        run(kf, ZS, Fs=[MODEL.F] * 5)
    assert frozen(kf) == before


def test_batch_filter_still_takes_too_many_entries():
    with pytest.warns(ck.ConstraintWarning, match="Qs has 9 entries"):
        close(batch(wrapped(), ZS, Qs=[MODEL.Q] * 9), batch(wrapped(), ZS), 0)


def test_an_information_filter_is_refused_Rs_for_the_true_reason():
    with pytest.raises(ck.ConstraintError, match="has R_inv in place of R"):
        many(families.information(**vars(MODEL)), ZS[None], Rs=[MODEL.R] * 6)


def test_a_large_run_without_numba_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr("constrainkf._runs.stepping_engine.run", lambda *args: None)
    with pytest.warns(ck.ConstraintWarning, match=r"constrainkf\[fast\]") as caught:
        ck.filter_many(wrapped(), np.zeros((2, 9, 2)))
        ck.filter_many(wrapped(), np.zeros((100, 200, 2)), engine="stepping")
        ck.filter_many(wrapped(), np.zeros((100, 200, 2)))
    assert len(caught) == 1


TOO_LARGE = """
import resource, numpy as np, constrainkf as ck
from filterpy.kalman import KalmanFilter
import constrainkf._runs.smoothing_engine as smoothing
smoothing.read_model = None  # no work may begin
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
try:
    ck.smooth(ck.constrain(KalmanFilter(40, 1), ck.Bounds(0)), np.zeros(40_000), engine="stepping")
except ck.ConstraintError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_smoothing_that_cannot_fit_in_memory():
    printed = subprocess.check_output([sys.executable, "-c", TOO_LARGE], text=True)
    assert "smoothing 40,000 steps needs about 5." in printed and "GB" in printed
