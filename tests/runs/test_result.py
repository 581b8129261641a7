"""A run's result as a table and as a picture."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter
from matplotlib import dates, pyplot
from scipy.stats import norm

import constrainkf as ck
from models import simulate, still, weights
from support import close, gappy, loop

MODEL = weights([0.4, 0.5, 0.8], [1.0, 0.2, 3.0])
HOURS = pd.date_range("2021-03-28", periods=6, freq="60min", tz="Europe/Rome", name="hour")
ZS = pd.DataFrame(gappy((6, 3)), HOURS, ["a", "b", "c"])
both = pytest.mark.parametrize("run", [ck.filter_many, ck.smooth])


def wrapped(*more):
    return ck.constrain(MODEL.build(), ck.fixed_sum(1), *more)


@both
def test_the_table(run):
    result = run(wrapped(), ZS)
    frame = result.to_frame(ZS.columns, level=0.8)
    assert frame.index.equals(HOURS) and frame.index.name == "hour"
    assert [*frame] == [(s, c) for s in "abc" for c in ("mean", "sd", "lower", "upper")]
    mean, sd = result.x[:, 1], np.sqrt(result.P[:, 1, 1])
    close(frame["b"], np.transpose([mean, sd, *norm.interval(0.8, mean, sd)]))
    assert type(result.x) is type(result.P) is np.ndarray
    assert pickle.loads(pickle.dumps(result)).to_frame(["a", "b", "c"], 0.8).equals(frame)


def test_without_an_index_names_or_P():
    frame = ck.filter_many(wrapped(), ZS.to_numpy(), keep_P=False).to_frame()
    assert [*frame] == [(i, "mean") for i in range(3)] and [*frame.index] == [*range(6)]
    assert ck.filter_many(wrapped(), ZS[:0]).to_frame().shape == (0, 12)


@both
def test_several_series_are_an_outer_level(run):
    tables = [ZS, (2 * ZS).shift(freq="168h")]
    frame = run(wrapped(), tables).to_frame()
    assert frame.index.names == ["series", "hour"]
    for i, table in enumerate(tables):
        pd.testing.assert_frame_equal(
            frame.loc[i], run(wrapped(), table).to_frame(), check_freq=False
        )
    plain = run(wrapped(), np.array(tables)).to_frame()
    assert plain.index.names == ["series", "step"]
    close(plain, frame)


@both
def test_a_list_of_columns_is_several_series_for_a_single_sensor(run):
    kf = ck.constrain(still([0.0], np.eye(1), 1.0).build(), ck.Bounds(0))
    frame = run(kf, [ZS[name] for name in ZS]).to_frame()
    for i, name in enumerate(ZS):
        pd.testing.assert_frame_equal(frame.loc[i], run(kf, ZS[name]).to_frame(), check_freq=False)
    rows = [row for _, row in ZS.iterrows()]
    close(run(wrapped(), rows).x, run(wrapped(), ZS).x)


def test_a_result_that_was_pickled_without_an_index():
    result = ck.filter_many(wrapped(), ZS)
    del result._labelled, result._bounds
    assert pickle.loads(pickle.dumps(result)).to_frame().shape == (6, 12)


@both
def test_the_interval_stops_at_each_steps_bounds(run):
    each = [ck.Bounds(-0.1 * k, 0.5) for k in range(5)] + [None]
    own = ck.LinearInequality([-2, 0, 0], upper=0.2)
    frame = run(wrapped(own), [ZS, ZS], constraints=each).to_frame(level=0.9999).loc[1]
    close(frame[0]["lower"], [0, -0.1, -0.2, -0.3, -0.4, -0.1], 1e-15)
    assert (frame[0]["upper"][:5] == 0.5).all() and frame[0]["upper"].iloc[5] > 0.5


@pytest.mark.slow
@both
@pytest.mark.parametrize("level", [0.5, 0.95])
def test_the_interval_covers_the_truth_as_often_as_it_says(run, level):
    truth, zs = simulate(MODEL, np.ones(3), 50, np.random.default_rng(0), (400,))
    zs[np.isnan(gappy(zs.shape))] = np.nan
    frame = run(wrapped(), zs).to_frame(level=level)
    lower, upper = (frame.xs(end, axis=1, level=1).to_numpy() for end in ("lower", "upper"))
    truth = truth.reshape(-1, 3)
    close(((lower < truth) & (truth < upper)).mean(axis=0), level, 0.015)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"names": ["a", "b"]}, "2 names for 3 states"),
        ({"names": "abc"}, "1 names for 3 states"),
        ({"names": ["a", "b", "a"]}, "'a' twice"),
        *(({"level": level}, "level is") for level in (0, 1, 95, np.nan, "0.9", None)),
    ],
)
def test_bad_arguments_of_the_table(arguments, message):
    with pytest.raises(ck.ConstraintError, match=message):
        ck.filter_many(wrapped(), ZS).to_frame(**arguments)


WITHOUT_PANDAS = """
import sys; sys.modules["pandas"] = None
import constrainkf as ck
from filterpy.kalman import KalmanFilter
result = ck.filter_many(KalmanFilter(1, 1), [1, None])
ck.fit, ck.plot_run(result)
try:
    result.to_frame()
except ck.ConstraintError as error:
    print(error)
"""


@pytest.mark.slow
def test_only_the_table_needs_pandas():
    assert "[pandas]" in subprocess.check_output([sys.executable, "-c", WITHOUT_PANDAS], text=True)


def test_totals_over_windows_by_a_running_sum():
    """The second state adds up the first, and starts again with each window."""
    model = still([0, 0], np.diag([100.0, 0])).but(Q=np.ones((2, 2)), H=np.eye(1, 2), R=np.eye(1))
    Fs = [[[1, 0], [1, k % 3 > 0]] for k in range(6)]
    positive = ck.Bounds(0, indices=[0])
    each = [
        None,
        None,
        [positive, ck.fixed_sum(3, [1])],
        None,
        None,
        [positive, ck.fixed_sum(12, [1])],
    ]
    result = ck.smooth(
        ck.constrain(model.build(), positive), [0, 0, 9, 6, 0, 0], Fs=Fs, constraints=each
    )
    close(result.x[:, 0], [0, 0, 3, 5.129, 3.677, 3.194], 5e-4)


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def test_the_picture_has_the_index_the_band_the_bounds_and_the_measurements():
    result = ck.smooth(wrapped(ck.Bounds(0, indices=[1])), ZS)
    figure = ck.plot_run(result, [1], measurements={1: ZS["b"], 0: ZS["a"]})
    figure.canvas.draw()
    (ax,), table = figure.axes, result.to_frame(level=1 - 2 * norm.sf(2))[1]
    drawn, (band,) = lines(ax), ax.collections
    close(drawn["constrained"].get_xydata(), np.transpose([dates.date2num(HOURS), table["mean"]]))
    close(drawn["measured"].get_ydata(), ZS["b"])
    close(drawn["bound"].get_ydata(), 0)
    heights = band.get_paths()[0].vertices[:, 1]
    close([heights.min(), heights.max()], [0, table["upper"].max()])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("hour", "b")
    assert "06:00" in [label.get_text() for label in ax.get_xticklabels()]  # in Rome, not UTC


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020-01", periods=6, freq="M"),
        pd.timedelta_range("1s", periods=6, freq="1s"),
        pd.Index(pd.date_range("2021-03-28", periods=6).date),
        pd.Index([f"2024-02-{day}" for day in range(11, 17)]),
        pd.Index(np.arange(6) / 10),
        pd.MultiIndex.from_product([[2020, 2021], [1, 2, 3]]),
    ],
    ids=lambda index: index.inferred_type,
)
def test_any_index(index):
    result = ck.filter_many(wrapped(), ZS.set_axis(index))
    assert result.to_frame().index.equals(index)
    figure = ck.plot_run(result, truth=ZS)
    figure.canvas.draw()
    assert len(figure.axes) == 3 and any(t.get_text() for t in figure.axes[-1].get_xticklabels())


def test_a_picture_of_several_series_without_P():
    zs = np.array([ZS, -ZS])
    result = ck.filter_many(wrapped(), zs, keep_P=False)
    (ax,) = ck.plot_run(result, [2], measurements={2: zs[..., 2]}).axes
    close(lines(ax)["series 1"].get_ydata(), result.x[1, :, 2])
    assert not ax.collections
    with pytest.raises(ck.ConstraintError, match="12 series"):
        ck.plot_run(ck.filter_many(wrapped(), zs.repeat(6, axis=0)))


@pytest.mark.parametrize(
    ("measurements", "message"),
    [
        ({0: [1, 2]}, "has 2 entries, but needs one entry for each of the 6"),
        ({7: ZS["a"]}, "7"),
        (ZS, "must map"),
        ({"a": 1}, "must map"),
    ],
)
def test_bad_measurements_in_a_picture(measurements, message):
    with pytest.raises(ck.ConstraintError, match=message):
        ck.plot_run(ck.filter_many(wrapped(), ZS), measurements=measurements)
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("name", ["cost_$ / rev_$", "US$ per A$", "_floor"])
def test_names_are_drawn_as_they_were_typed(name):
    kf = KalmanFilter(1, 1)
    kf.H = np.eye(1)
    kf, zs = ck.constrain(kf, ck.Bounds(0, name=name)), pd.Series([1.0, -2, 3], name=name)
    panel = ck.filter_many(kf, {name: zs, "other": zs})
    figures = (
        ck.plot_run(ck.filter_many(kf, zs), measurements={0: zs}),
        ck.plot_run(panel),
        ck.plot_run(loop(kf, zs)[2]),
    )
    for figure in figures:
        figure.canvas.draw()
        texts = [text.get_text() for text in figure.findobj(lambda a: hasattr(a, "get_text"))]
        assert name.replace("$", r"\$") in texts
