"""A log with uneven times and its own arguments at each step, in one call and by hand."""

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import (
    ExtendedKalmanFilter,
    KalmanFilter,
    MerweScaledSigmaPoints,
    UnscentedKalmanFilter,
)
from scipy.optimize import least_squares

import constrainkf as ck
from support import close

RNG = np.random.default_rng(0)
DTS = np.append(0, RNG.uniform(0.2, 2, 11).round(3))
TIMES = pd.Timestamp("2024-01-01") + pd.to_timedelta((1000 * DTS).round().cumsum(), "ms")
BEACONS = 30 * RNG.normal(size=(12, 2))
RANGES = np.hypot(*(BEACONS - [3, 4]).T) + RNG.normal(size=12) / 10


def F(dt):
    return np.exp(-dt / 50) * np.eye(2)


def Q(dt):
    return dt * np.diag([0.1, 0.2])


def distance(x, beacon):
    return np.array([np.hypot(*(x - beacon))])


def slope(x, beacon):
    return ((x - beacon) / distance(x, beacon))[None]


def tracker(kind, limit=3.1):
    if kind == "UKF":
        points = MerweScaledSigmaPoints(2, 0.5, 2, 1)
        kf = UnscentedKalmanFilter(2, 1, 1, distance, lambda x, dt, **kw: F(dt) @ x, points)
    else:
        kf = {"KF": KalmanFilter, "EKF": ExtendedKalmanFilter}[kind](2, 1)
    kf.x, kf.P, kf.R = np.array([2.0, 3]), 4 * np.eye(2), np.array([[0.01]])
    return ck.constrain(kf, ck.Bounds(upper=limit, indices=[0]))


def keywords(kind, mark, beacons):
    if kind == "KF":
        return {"H": mark([slope(np.zeros(2), beacon) for beacon in beacons])}
    if kind == "UKF":
        return {"beacon": mark(beacons)}
    return {"HJacobian": slope, "Hx": distance, "args": mark(beacons), "hx_args": mark(beacons)}


@pytest.mark.parametrize("kind", ["KF", "EKF", "UKF"])
@pytest.mark.parametrize("form", ["dts", "index", "newest first", "panel"])
def test_one_call_is_the_loop(kind, form):
    kf, xs, Ps = tracker(kind), [], []
    for dt, z, beacon in zip(DTS, RANGES, BEACONS, strict=True):
        kf.F, kf.Q = F(dt), Q(dt)
        kf.predict(**{"dt": dt} if kind == "UKF" else {})
        kf.update(np.array([z]), **keywords(kind, lambda values: values[0], [beacon]))
        xs.append(kf.x.copy()), Ps.append(kf.P.copy())
    order = np.s_[:: -1 if form == "newest first" else 1]
    zs = pd.Series(RANGES, TIMES)[order]
    zs = {"dts": RANGES, "panel": {"a": zs, "b": zs}}.get(form, zs)
    options = keywords(kind, ck.per_step, BEACONS[order]) | {"Qs": Q}
    options |= ({} if kind == "UKF" else {"Fs": F}) | ({"dts": DTS} if form == "dts" else {})
    result = ck.filter_many(tracker(kind), zs, **options)
    pick = 1 if form == "panel" else order
    close(result.x[pick], xs), close(result.P[pick], Ps)
    assert np.isfinite(ck.fit(tracker(kind), zs, Q=None, **options).R).all()


@pytest.mark.parametrize("kind", ["EKF", "UKF"])
def test_ranges_to_six_beacons_give_least_squares(kind):
    def misses(x):
        return np.append((np.hypot(*(BEACONS[:6] - x).T) - RANGES[:6]) / 0.1, (x - [2, 3]) / 2)

    kf = tracker(kind, limit=50)
    kf.Q, kf.fx = np.zeros((2, 2)), lambda x, dt: x
    result = ck.smooth(kf, RANGES[:6], **keywords(kind, ck.per_step, BEACONS[:6]))
    close(result.x, np.tile(least_squares(misses, [2, 3]).x, (6, 1)), 1e-4)


def test_named_inputs_of_the_prediction():
    def fx(x, dt, speed, heading):
        return x + dt * speed * np.array([np.cos(heading), np.sin(heading)])

    kf, headings = tracker("UKF", limit=50), np.arange(4.0)
    kf.fx = fx
    path = kf.x + 2 * np.column_stack([np.cos(headings), np.sin(headings)]).cumsum(0)
    predict = {"speed": 2, "heading": ck.per_step(headings)}
    for call in (ck.filter_many, ck.smooth):
        close(call(kf, [None] * 4, predict=predict, beacon=[0, 0]).x, path, 1e-6)
    with pytest.raises(ck.ConstraintError, match=r"heading has 4 entries.*5 steps"):
        ck.filter_many(kf, [None] * 5, predict=predict, beacon=[0, 0])


def test_functions_of_dt_on_each_engine():
    pytest.importorskip("numba")
    zs, kf = pd.Series(RANGES / 10, TIMES), tracker("KF")
    kf.H = np.ones((1, 2))
    panel, options = {"a": zs, "b": zs.iloc[::2]}, {"Fs": F, "Qs": Q}
    found = [ck.filter_many(kf, panel, engine=e, **options).x for e in ("compiled", "stepping")]
    close(*np.nan_to_num(found))
    close(kf.batch_filter(zs, **options)[0], found[0][0])
    with pytest.raises(ck.ConstraintError, match="Fs is a function of dt"):
        ck.filter_many(kf, RANGES, **options)


@pytest.mark.parametrize("call", [ck.filter_many, ck.smooth])
def test_items_of_a_tuple_of_arguments_may_be_marked(call):
    zs = pd.Series(RANGES, TIMES)[::-1]
    expected = call(tracker("EKF"), zs, Qs=Q, **keywords("EKF", ck.per_step, BEACONS[::-1]))
    east, north = (ck.per_step(pd.Series(axis, TIMES)) for axis in BEACONS.T - [[0], [7]])
    model = {
        "Hx": lambda x, a, shift, b: distance(x, [a, b + shift]),
        "HJacobian": lambda x, a, shift, b: slope(x, [a, b + shift]),
    }
    args = east, 7, north
    close(call(tracker("EKF"), zs, Qs=Q, args=args, hx_args=args, **model).x, expected.x, 1e-8)


@pytest.mark.parametrize(
    ("cell", "advice"), [("<0.5", "Censored"), ("1,200.5", "thousands="), ("3,25", "decimal=")]
)
def test_a_number_that_is_text_is_not_called_a_gap_or_a_time(cell, advice):
    with pytest.raises(ck.ConstraintError, match=f"'{cell}'.*{advice}"):
        ck.filter_many(tracker("KF"), pd.DataFrame({"nitrate": [cell, cell, "0.7"]}))
