"""The names of columns and the index of a table are read, in every call."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import constrainkf as ck
from models import walk
from support import close

pytestmark = pytest.mark.filterwarnings("error::constrainkf.ConstraintWarning")
DAYS = pd.date_range("2024-01-01", periods=3)


def level(n=1, kind="KF"):
    kf = ck.constrain(walk([0] * n, P=1e6).build(kind), ck.Bounds(0))
    kf.B = np.eye(n)
    return kf


def batch(kf, zs, **options):
    return kf.batch_filter(zs, **options)[0]


def many(kf, zs, **options):
    return ck.filter_many(kf, zs, **options).x


def smooth(kf, zs, **options):
    return ck.smooth(kf, zs, **options).x


def fit(kf, zs, **options):
    return ck.fit(kf, zs, None, None, **options).fit_report.log_likelihood


every_function = pytest.mark.parametrize("run", [batch, many, smooth, fit])


def test_columns_go_by_name():
    first = pd.DataFrame({"p": [1.0, 2], "q": [30.0, 40]})
    xs = many(level(2), [first, first[["q", "p"]]], us=[first, first[["q", "p"]]])
    close(xs[1], xs[0], 0)
    close(many(level(2), [first.iloc[0], first.iloc[1, ::-1]]), many(level(2), first), 0)
    with pytest.warns(ck.ConstraintWarning, match=r"\['p', 'q'\], and another \['p', 'r'\]"):
        many(level(2), [first, first.set_axis(["p", "r"], axis=1)])
    with pytest.raises(ck.ConstraintError, match=r"another \['q', 'r'\]"):
        many(level(2), [first, first.set_axis(["q", "r"], axis=1)])


@every_function
@pytest.mark.parametrize(
    ("index", "message"),
    [
        (DAYS[::-1], "sort_index"),
        (DAYS[[1, 0, 2]].to_period("D"), "sort_index"),
        (DAYS[::-1].strftime("%Y-%m-%d"), "sort_index"),
        (pd.Index([2021, 2020, 2019], name="year"), "sort_index"),
        (DAYS[[0, 1, 1]], "repeats 2024-01-02"),
        (pd.Index(["a", "a", "b"], name="shop"), "repeats a.*groupby"),
        (DAYS[:2].append(pd.DatetimeIndex([None])), "no time"),
        (pd.Index([0.1, 0.2, 0.5]), "asfreq"),
        (pd.PeriodIndex(["2020-01", "2020-02", "2020-04"], freq="M"), "asfreq"),
    ],
)
def test_odd_times(run, index, message):
    with pytest.warns(ck.ConstraintWarning, match=message) as caught:
        found = run(level(), pd.Series([1, 2, 9], index))
    assert len(caught) == 1 and caught[0].filename == __file__
    close(found, run(level(), [1, 2, 9]), 0)


def test_skipped_days():
    zs = pd.Series([1, 2, 3, 9], pd.to_datetime([f"2024-01-{day:02}" for day in (1, 2, 3, 31)]))
    for form in (zs, {"a": zs[:2], "b": zs}):
        with pytest.warns(ck.ConstraintWarning, match="2024-01-03.*2024-01-31.*asfreq"):
            many(level(), form)
    close(many(level(), zs.asfreq("D"))[-1], 8.78, 0.02)
    close(many(level(), zs, Qs=[1, 1, 1, 28])[-1], many(level(), zs.asfreq("D"))[-1])


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2023-01-01", periods=30, freq="MS") + pd.Timedelta(days=14),
        pd.date_range("2023-01-01", periods=30, freq="QS"),
        pd.bdate_range("2024-01-04", periods=30),
        pd.date_range("2024-03-20", periods=30, tz="Europe/Rome"),
        pd.date_range("2024-10-26 12:00", periods=30, freq="60min", tz="Europe/Rome"),
        pd.date_range("2024-01-04", periods=30, freq=pd.offsets.BusinessHour()),
        pd.Index(np.arange(30) + np.random.default_rng(0).uniform(0, 0.1, 30)),
        pd.Index(np.random.default_rng(0).permutation(30)),
        pd.Index([*range(15)] * 2),
    ],
)
def test_regular_times_and_row_numbers_give_no_warning(index):
    zs = pd.Series(np.arange(30.0), pd.Index(list(index)))  # without its freq
    close(many(level(), zs), many(level(), zs.to_numpy()), 0)


@every_function
@pytest.mark.parametrize("name", ["us", "Hs", "Rs", "dts", "constraints"])
def test_inputs_are_aligned(run, name):
    def kf():
        found = level(kind="UKF" if name == "dts" else "KF")
        found.fx = lambda x, dt: x + dt
        return found

    zs, values = pd.Series([1.0, 2, 9], DAYS), [1.0, 2.0, 3.0]
    values = [ck.Bounds(3 * v) for v in values] if name == "constraints" else values
    expected, given = run(kf(), zs, **{name: values}), pd.Series(values, DAYS)
    for own_zs, own in ((zs, given[::-1]), (zs, pd.Series(values)), (pd.Series([*zs]), given)):
        close(run(kf(), own_zs, **{name: own}), expected, 0)
    for own, message in (
        (given.shift(freq="1D"), "no row for 2024-01-01"),
        (given.iloc[[0, 1, 1]], "several rows for 2024-01-02"),
    ):
        with pytest.raises(ck.ConstraintError, match=message):
            run(kf(), zs, **{name: own})


def test_named_dimensions():
    xarray = pytest.importorskip("xarray")
    values = np.arange(12.0).reshape(2, 3, 2)
    zs = xarray.DataArray(values, {"shop": ["a", "b"], "when": DAYS, "sensor": ["p", "q"]})
    for form in (zs, zs.transpose("when", "shop", "sensor"), zs.to_dataset("sensor").transpose()):
        result = ck.filter_many(level(2), form, us=zs.transpose("when", ...)[::-1])
        close(result.x, many(level(2), values, us=values))
        assert result.to_frame().index[-1] == ("b", DAYS[-1])
    close(many(level(), zs[..., 0].T), many(level(), values[..., :1]))
    close(many(level(2), zs[0].T), many(level(2), values[0]))
    close(many(level(2), xarray.DataArray(values)), many(level(2), values))


@every_function
def test_arrow_and_lazy_tables(run):
    arrow, polars = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
    columns = {"p": [1, None], "q": [7, 8]}
    records = np.array([(1, 7), (np.nan, 8)], [("p", float), ("q", int)])
    for zs in (arrow.table(columns), polars.LazyFrame(columns), records):
        close(run(level(2), zs), run(level(2), [[1, 7], [np.nan, 8]]), 0)
    with pytest.raises(ck.ConstraintError, match="the column 'q' of zs holds text"):
        run(level(2), arrow.table(columns | {"q": ["7", "8"]}))
    with pytest.raises(ck.ConstraintError, match="zs holds text"):
        run(level(), arrow.array(["7", "8"]))


@pytest.mark.parametrize("form", [list, np.array, pd.Series, pd.to_timedelta])
def test_durations_need_a_unit(form):
    with pytest.raises(ck.ConstraintError, match="total_seconds"):
        many(level(kind="UKF"), [1, 2], dts=form([timedelta(seconds=1)] * 2))


@every_function
@pytest.mark.parametrize("name", ["Hs", "Rs"])
def test_a_gap_needs_no_model(run, name):
    zs, Ms = np.array([[1, 2], [np.nan, np.nan], [3, np.nan]]), np.array([np.eye(2)] * 3)
    Ms[1], Ms[2, 1] = np.nan, np.nan
    close(run(level(2), zs, **{name: Ms}), run(level(2), zs))
    if run is many:
        result = ck.filter_many(level(2), zs, innovations=True, **{name: Ms})
        assert (np.isnan(result.S.diagonal(axis1=1, axis2=2)) == np.isnan(zs)).all()
        with pytest.raises(ck.ConstraintError, match=rf"{name}\[1\] contains NaN"):
            run(level(2), [zs, np.ones((3, 2))], **{name: Ms})


@pytest.mark.parametrize("run", [many, smooth, fit])
@pytest.mark.parametrize("name", ["update_first", "Bs", "saver"])
def test_the_other_arguments_of_batch_filter(run, name):
    with pytest.raises(ck.ConstraintError, match=name) as caught:
        run(level(), [1, 2], **{name: True})
    assert "Update" not in str(caught.value)
