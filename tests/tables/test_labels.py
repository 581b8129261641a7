"""The names of columns and the index of a table are read, in every call."""

import io
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import constrainkf as ck
from runs_of_tables import DAYS, every_function, fit, level, many, smooth
from support import close

pytestmark = pytest.mark.filterwarnings("error::constrainkf.ConstraintWarning")


def test_columns_go_by_name():
    first = pd.DataFrame({"p": [1.0, 2], "q": [30.0, 40]})
    xs = many(level(2), [first, first[["q", "p"]]], us=[first, first[["q", "p"]]])
    close(xs[1], xs[0], 0)
    close(many(level(2), [first.iloc[0], first.iloc[1, ::-1]]), many(level(2), first), 0)
    with pytest.raises(ck.ConstraintError, match=r"another \['q', 'r'\]"):
        many(level(2), [first, first.set_axis(["q", "r"], axis=1)])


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
    newest_first = {"a": zs[0, ::-1], "b": zs[1, ::-1]}
    close(many(level(2), newest_first)[:, ::-1], many(level(2), values))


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


def test_levels_of_an_input_go_by_name():
    index = pd.MultiIndex.from_product([[1, 2], [1, 2]], names=["shop", "week"])
    zs, us = pd.Series([1.0, 2, 3, 4], index), pd.Series([5.0, 6, 7, 8], index)
    expected = many(level(), [[[1], [2]], [[3], [4]]], us=[[[5], [6]], [[7], [8]]])
    close(many(level(), zs, us=us.swaplevel().sort_index()), expected, 0)


def test_starts_go_by_label():
    xarray = pytest.importorskip("xarray")
    zs = xarray.DataArray(np.ones((2, 3)), {"shop": ["a", "b"], "when": DAYS})
    x0 = xarray.DataArray([[50.0], [10]], {"shop": ["b", "a"]}, ["shop", "state"])
    for run in (many, smooth, fit):
        close(run(level(), zs, x0=x0, P0=[[1]]), run(level(), zs, x0=[[10], [50]], P0=[[1]]), 0)


@every_function
def test_nulls_among_categories_are_gaps(run):
    arrow = pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"p": pd.Categorical([1, None, 3]), "q": [7, 8, 9]})
    table = arrow.table({"p": arrow.array([1, None, 3]).dictionary_encode(), "q": [7, 8, 9]})
    for zs in (frame, table):
        close(run(level(2), zs), run(level(2), [[1, 7], [np.nan, 8], [3, 9]]), 0)


@every_function
@pytest.mark.parametrize(
    ("text", "n", "message"),
    [
        ("day,p\n2024-01-01,1\n2024-01-02,2\n", 1, r"set_index\('day'\)"),
        ("p,q\n1,2\n3,.\n5,6\n", 2, r"'q'.*the cell '\.'"),
        ("p,q,\n1,2,\n3,4,\n", 2, "Unnamed: 2"),
    ],
)
def test_a_file_that_was_read_carelessly(run, text, n, message):
    with pytest.raises(ck.ConstraintError, match=message):
        run(level(n), pd.read_csv(io.StringIO(text)))


@every_function
def test_constraints_are_one_for_each_step(run):
    with pytest.raises(ck.ConstraintError, match=r"2 entries.*3 steps"):
        run(level(), [1, 2, 3], constraints=[ck.Bounds(0), ck.Bounds(upper=9)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"us": np.ones((2, 1, 2))}, "us has shape"),
        ({"us": [1, np.nan]}, r"us\[1\] contains NaN"),
        ({"dts": np.ones((2, 2)), "Qs": lambda dt: dt}, "dts has shape"),
        ({"dts": [1, 1], "Qs": lambda dt: -dt}, "a result of Qs is not"),
        ({"P0": [[-1e-9]]}, "P0 is not symmetric and positive"),
    ],
)
def test_bad_inputs(options, message):
    with pytest.raises(ck.ConstraintError, match=message):
        many(level(), [1, 2], **options)


def test_a_start_may_be_a_column_and_have_rounding():
    zs, expected = np.ones((2, 3, 2)), {"x0": [3, 4], "P0": np.diag([1.0, 0])}
    found = many(level(2), zs, x0=[[3], [4]], P0=[[1, 1e-17], [0, -1e-18]])
    close(found, many(level(2), zs, **expected))


def test_one_shape_for_columns():
    kf = level()
    kf.x = np.zeros((1, 1))
    assert many(kf, np.ones((5, 1, 1))).shape == smooth(kf, np.ones((5, 1, 1))).shape
