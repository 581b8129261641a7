"""A table is run in order of time, with its gaps, and each result belongs to its own row."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import constrainkf as ck
from runs_of_tables import DAYS, batch, compiled, every_function, fit, level, many, smooth
from support import close

pytestmark = pytest.mark.filterwarnings(
    "error::constrainkf.ConstraintWarning", "error::DeprecationWarning:constrainkf"
)
every_call = pytest.mark.parametrize("run", [batch, many, compiled, smooth, fit])


def by_steps(run, values, steps):
    """What plain arrays give for values at these steps, of which Q counts those in between."""
    order = np.argsort(steps, kind="stable")
    Qs = np.diff(np.take(steps, order), prepend=min(steps) - 1).reshape(-1, 1, 1)
    found = run(level(), np.take(values, order), Qs=Qs)
    return found if run is fit else found[order.argsort()]


@every_call
@pytest.mark.parametrize(
    ("values", "days", "filtered"),
    [
        ([9, 2, 1], [3, 2, 1], [6.25, 1.67, 1]),
        ([1, 2, 3, 9], [1, 2, 3, 31], [1, 1.67, 2.5, 8.78]),
        ([1, 2, 4, 9], [1, 2, 2, 3], [1, 1.67, 2.6, 6.33]),
    ],
)
def test_order_gaps_and_repeats(run, values, days, filtered):
    zs = pd.Series(values, pd.to_datetime([f"2024-01-{day:02}" for day in days]))
    found = run(level(), zs)
    close(found, by_steps(run, values, days), 1e-7)
    if run not in (smooth, fit):
        close(found.ravel(), filtered, 0.006)
    if run is not batch:
        both = run(level(), pd.concat({"a": zs, "b": zs}))
        close(both, 2 * found if run is fit else [found, found], 1e-7)


JITTER = np.random.default_rng(0).uniform(-2, 2, 30)
CALENDARS = {
    "mid-month": pd.date_range("2023-01-01", periods=30, freq="MS") + pd.Timedelta(days=14),
    "month's end": pd.date_range("2023-01-01", periods=30, freq=pd.offsets.MonthEnd()),
    "first business days": pd.date_range("2023-01-01", periods=30, freq="BMS"),
    "quarters": pd.date_range("2023-01-01", periods=30, freq="QS"),
    "periods": pd.period_range("2023-01", periods=30, freq="M"),
    "weeks": pd.date_range("2023-01-01", periods=30, freq="7D"),
    "business days": pd.bdate_range("2024-01-04", periods=30),
    "days as clocks change": pd.date_range("2024-03-20", periods=30, tz="Europe/Rome"),
    "hours as clocks change": pd.date_range("2024-10-26 12:00", None, 30, "60min", "Europe/Rome"),
    "jitter": DAYS[0] + pd.to_timedelta(100 * np.arange(30) + JITTER, "ms"),
    "durations": pd.to_timedelta(np.arange(30), "s"),
}


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("missing", [[], [7], [3, 4, 5, 20]])
def test_gaps_are_those_of_the_calendar(calendar, missing):
    steps = np.delete(np.arange(30), missing)
    zs = pd.Series(steps % 7.0, pd.Index(list(CALENDARS[calendar][steps])))  # without its freq
    close(many(level(), zs), by_steps(many, zs.to_numpy(), steps))


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-01-04", periods=30, freq=pd.offsets.BusinessHour()),
        pd.Index(list(pd.date_range("2024-01-04", periods=30, freq=pd.offsets.BusinessHour()))),
        pd.Index(np.arange(1990, 2020), name="year"),
        pd.Index(np.arange(30) + JITTER / 40, name="seconds"),
        pd.Index(np.random.default_rng(0).permutation(30)),
        pd.Index([*range(15)] * 2),
    ],
)
def test_even_times_and_row_numbers(index):
    zs = pd.Series(np.arange(30.0), index)
    close(many(level(), zs), many(level(), zs.to_numpy()), 0)


@every_function
@pytest.mark.parametrize(
    ("index", "message"),
    [
        (pd.Index([2021, 2020, 2019], name="year"), "'year'.*sort_index"),
        (pd.Index([0.1, 0.2, 0.5], name="t"), "pass dts"),
        (pd.Index(["a", "a", "b"], name="shop"), "'a', which is no date.*groupby"),
        (pd.Index(["2024-01-01", "2024-01-02", "Total"]), "'Total'"),
        (pd.Index(["01/02/2024", "02/02/2024", "03/02/2024"]), "day and month"),
        (DAYS[:2].append(pd.DatetimeIndex([None])), "no time"),
        (DAYS[0] + pd.to_timedelta([0, 10, 27], "s"), "no calendar"),
        (DAYS[0] + pd.to_timedelta([0, 10, 41], "s"), "no calendar"),
        (pd.to_datetime([0, 1, 200 * 365 * 86400], unit="s"), "skips .* 2169"),
    ],
)
def test_unclear_times_are_refused(run, index, message):
    with pytest.raises(ck.ConstraintError, match=message):
        run(level(), pd.Series([1, 2, 9], index))


@every_call
def test_text_with_the_day_first(run):
    zs = pd.Series([9, 2], ["01/02/2024", "31/01/2024"])
    close(run(level(), zs), by_steps(run, [9, 2], [2, 1]), 1e-7)


def test_codes_that_look_like_dates_name_series():
    index = pd.MultiIndex.from_product([["1001-01", "1001-02"], [1, 2, 3]], names=["code", "week"])
    close(many(level(), pd.Series(range(6), index)), many(level(), np.arange(6).reshape(2, 3, 1)))


def test_an_input_in_a_gap():
    zs, us = pd.Series([1.0, 2, 9], [*DAYS[:2], DAYS[2] + DAYS.freq]), [1.0, 2, 3, 4]
    whole = zs.asfreq("D")
    expected = many(level(), whole, us=us)[[0, 1, 3]]
    close(many(level(), zs, us=pd.Series(us, whole.index)), expected)
    with pytest.raises(ck.ConstraintError, match="us has no value for them"):
        many(level(), zs, us=us[:3])
    hourly = pd.Series(1.0, pd.date_range(DAYS[0], periods=73, freq="60min"))
    with pytest.raises(ck.ConstraintError, match="us has no value for them"):
        many(level(), zs, us=hourly)


@every_call
def test_rows_with_one_time_share_a_step_under_functions_of_dt(run):
    zs = pd.Series([1.0, 2, 4, 9], DAYS[[0, 1, 1, 2]])
    close(run(level(), zs, Qs=lambda dt: 1), by_steps(run, zs.to_numpy(), [0, 1, 1, 2]), 1e-7)


def test_a_picture_runs_in_order_of_time():
    result = ck.filter_many(level(), pd.Series([9, 2, 1], DAYS[::-1]))
    line = ck.plot_run(result).axes[0].lines[0]
    assert list(line.get_xdata()) == list(DAYS.to_numpy())
    close(line.get_ydata(), [1, 1.67, 6.25], 0.006)


SPELLINGS = {
    "dates": lambda days: days,
    "zoned": lambda days: days.tz_localize("America/New_York"),
    "seconds": lambda days: days.as_unit("s"),
    "periods": lambda days: days.to_period("D"),
    "objects": lambda days: pd.Index(days.date),
    "categories": pd.CategoricalIndex,
    "arrow": lambda days: days.astype("timestamp[us][pyarrow]"),
    **{
        form: lambda days, form=form: days.strftime(form)
        for form in ("%Y-%m-%d", " %Y-%m-%d 00:00 ", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y", "%Y%m%d")
    },
}


@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.sampled_from([*SPELLINGS]),
    st.sampled_from([float, "float32", int, "Int64", "category", object, "int64[pyarrow]"]),
    st.sampled_from(["long", "swapped", "groupby", "dict", "xarray"]),
    st.sampled_from([ck.filter_many, ck.smooth]),
)
def test_a_mangled_table_gives_the_result_of_the_clean_one(seed, spelling, dtype, form, call):
    pytest.importorskip("pyarrow"), pytest.importorskip("xarray")
    rng, run = np.random.default_rng(seed), many if call is ck.filter_many else smooth
    steps = np.append(np.arange(7), 7 + rng.choice(30, 15, replace=False))
    steps = np.append(steps, [] if form == "xarray" else rng.choice(steps, 3)).astype(int)
    rng.shuffle(steps)
    days = SPELLINGS[spelling](DAYS[0] + pd.to_timedelta(steps + rng.integers(300), "D"))
    values = rng.integers(-3, 9, (2, len(steps)))
    parts = {key: pd.Series(z, days).astype(dtype) for key, z in zip("ab", values, strict=True)}
    long = pd.concat(parts, names=["shop", "day"])
    if form == "xarray":
        from xarray import DataArray

        zs = DataArray(values, {"shop": ["a", "b"], "day": np.asarray(days)})
    elif form == "swapped" and not isinstance(days[0], str):
        long = zs = long.swaplevel()
    else:
        zs = {"groupby": long.groupby(level="shop"), "dict": parts}.get(form, long)
    result = call(level(), zs)
    expected = np.array([by_steps(run, own, steps) for own in values])
    close(result.x, expected, 1e-6)
    table = result.to_frame()
    close(table.iloc[:, 0], expected.ravel(), 1e-6)
    assert form == "xarray" or list(table.index) == list(long.index)


@pytest.mark.parametrize("call", [ck.filter_many, ck.smooth])
@pytest.mark.parametrize("days", [[0, 1, 3, 4, 5], [0, 1, 30, 31, 32]])
def test_all_that_a_result_has_follows_the_rows(call, days):
    """Each row's own bounds and what its gate left out too, on a panel that is moved in parts."""
    rng, dates = np.random.default_rng(0), DAYS[0] + pd.to_timedelta(days, "D")
    limits = [[ck.Bounds(k), ck.fixed_sum(10 + 80 * (k == 3), gate=1e-4)] for k in range(5)]
    zs = {key: pd.Series(10 + rng.random(5), dates)[: 5 - key % 2] for key in range(4)}
    options = {"constraints": pd.Series(limits, dates), "engine": "stepping"}
    with mock.patch("constrainkf._runs.result._CACHED", 7):
        found = call(level(), {key: own[::-1] for key, own in zs.items()}, **options)
    for key, own in zs.items():
        whole = own.asfreq("D")
        each = [limits[days.index(k)] if k in days else None for k in range(len(whole))]
        expected = call(level(), whole, constraints=each).to_frame(level=1 - 1e-15)
        close(found.to_frame(level=1 - 1e-15).loc[key], expected.loc[own.index[::-1]], 1e-7)
    marks = [line for line in ck.plot_run(found).axes[-1].lines if len(line.get_xdata())]
    assert [list(line.get_xdata()) for line in marks] == [[dates.to_numpy()[3]]] * 4


def test_a_result_does_not_hold_on_to_its_gaps():
    x = many(level(), pd.Series([1.0, 2, 3], DAYS[0] + pd.to_timedelta([0, 1, 900], "D")))
    assert (x if x.base is None else x.base).size == 3


@pytest.mark.parametrize("kind", ["EKF", "UKF"])
def test_rows_with_one_time_in_a_nonlinear_smoother(kind):
    zs, own = pd.Series([1.0, 2, 4, 9], DAYS[[0, 1, 1, 2]]), {}
    if kind == "EKF":
        own = {"HJacobian": lambda x: np.eye(1), "Hx": lambda x: x}
    close(smooth(level(kind=kind), zs, **own), smooth(level(), zs), 1e-5)
