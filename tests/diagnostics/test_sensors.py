"""A summary says which sensor the data contradict, and gives no all-clear that it should not."""

import pickle

import numpy as np
import pytest

import constrainkf as ck
import families
from models import constant_velocity, pipe, plant, road, road_runs, simulate, still, walk
from support import every_kind, loop, recording


def summary(model, A, zs, kind="KF", **options):
    kf = ck.constrain(model.build(kind), ck.LinearEquality(A, 0, name="rows"), **options)
    return ck.summarize(loop(kf, zs, model)[2])


def all_clear(found):
    return "consistent" in repr(found) or "no equality" in repr(found)


@every_kind
@pytest.mark.parametrize("Q", [1, 1e-6])
@pytest.mark.parametrize("options", [{}, {"constrain_prediction": True}, {"gate": 1e-4}])
def test_a_meter_with_spikes_or_a_bias(kind, Q, options):
    model, A = pipe(Q)
    zs, steps = simulate(model, A, 200, np.random.default_rng(0))[1], np.arange(200)[:, None]
    clean = summary(model, A, zs, kind, **options)
    assert clean.sensors == () and not clean.contradicted and all_clear(clean)
    for fault in (3 * (steps % 50 == 49), 0.3 * (steps > 20)):
        found = summary(model, A, zs + fault * [0, 0, 1], kind, **options)
        assert found.sensors == (2,) and "z[2]" in repr(found) and not all_clear(found)


def test_several_meters_are_named_the_worst_first():
    model, A = plant()
    zs = simulate(model, A, 300, np.random.default_rng(0))[1]
    zs[:, 4] += 5
    zs[10::30, 0] += 15
    zs[25, 1] -= 12
    assert summary(model, A, zs).sensors == (4, 0, 1)


def test_two_meters_are_told_apart_only_by_the_prediction():
    for Q, named in ((1e-4, {1}), (1e4, {0, 1})):
        model, A = pipe(Q, meters=2)
        zs = simulate(model, A, 100, np.random.default_rng(0))[1]
        zs[50, 1] += 3
        assert set(summary(model, A, zs).sensors) == named


@every_kind
@pytest.mark.parametrize("early", [False, True])
@pytest.mark.parametrize(
    "Q", [np.ones((2, 2)), np.eye(2), 1e-12 * np.eye(2), 1e6 * np.eye(2), np.zeros((2, 2))]
)
def test_a_contradiction_is_found_whatever_Q_is(kind, early, Q):
    model, rng = walk([0, 0]).but(Q=Q, P=np.ones((2, 2))), np.random.default_rng(0)
    noise, options = rng.normal(size=(100, 2)), {"kind": kind, "constrain_prediction": early}
    assert not summary(model, [1, -1], noise, **options).contradicted
    for broken in ([0, 20], [0, 20] * rng.normal(size=(100, 1))):
        assert summary(model, [1, -1], noise + broken, **options).suspects == ("rows",)


@pytest.mark.parametrize("early", [False, True])
@pytest.mark.parametrize("q", [0, 0.01])
def test_and_where_it_shows_only_over_time(early, q):
    model = constant_velocity(1, q, 1, axes=1).but(P=np.diag([1, q]))
    noise = np.random.default_rng(0).normal(size=(100, 1))
    for speed in (0, 0.5):
        zs = noise + speed * np.arange(100)[:, None]
        found = summary(model, [0, 1], zs, constrain_prediction=early)
        assert all_clear(found) == (not speed)
        # A model that keeps the row by itself is at fault with it or without it.
        assert found.contradicted == bool(speed and (q or early))


@pytest.mark.parametrize("q", [1e-4, 1e4])
def test_a_wrong_Q_is_no_fault_of_a_sensor_or_of_a_measured_row(q):
    model, A = road()
    zs = road_runs(np.random.default_rng(5), 1, 300)[1][0]
    found = summary(model.but(Q=q * model.Q), A[0], zs, constrain_prediction=True)
    assert found.sensors == () and not found.contradicted


def test_a_filter_that_keeps_no_innovation_gives_no_all_clear_either():
    model, A = pipe()
    zs = simulate(model, A, 200, np.random.default_rng(0))[1]
    zs[::50, 2] += 3
    kf = ck.constrain(families.information(**vars(model)), ck.LinearEquality(A, 0))
    reports = [(families.step(kf, z), kf.constraint_report)[1] for z in zs]
    assert "gross errors" in repr(ck.summarize(reports))


@pytest.mark.parametrize("column", range(3))
@pytest.mark.parametrize("way", ["plain", "early", "conserving", "gated"])
@pytest.mark.filterwarnings("ignore::constrainkf.ConstraintWarning")
def test_the_grid_recording_with_a_bias(column, way):
    """U.S. Energy Information Administration, Form EIA-930 (public domain)."""
    hours = recording("eia930_grid/eia930_2021.csv")
    zs = np.column_stack([hours[name][hours["ba"] == "ERCO"] for name in ("D", "NG", "TI")])[:300]
    row = np.array([1, -1, 1])
    Q = 2000**2 * (np.eye(3) - np.outer(row, row) / 3 * (way == "conserving"))
    model = still(zs[0], Q, R=100**2).but(Q=Q)
    options = {"constrain_prediction": way == "early", "gate": 1e-4 if way == "gated" else None}
    assert not summary(model, row, zs, **options).contradicted
    found = summary(model, row, zs + 5000 * np.eye(3)[column], **options)
    assert found.contradicted and column in found.sensors


def test_a_result_is_summarized_as_its_reports_are():
    model, A = pipe()
    zs = simulate(model, A, 100, np.random.default_rng(0))[1]
    zs[::50, 2] += 3
    kf = ck.constrain(model.build(), ck.LinearEquality(A, 0, name="rows"), gate=1e-4)
    result, expected = ck.filter_many(kf, zs, innovations=True), summary(model, A, zs, gate=1e-4)
    stored = pickle.dumps(result)
    zs[:] = 0
    assert ck.summarize(result) == expected == ck.summarize(pickle.loads(stored))
    assert b"constrainkf._" not in stored
    kf.note = lambda: "cannot be pickled"
    for unfit in (ck.filter_many(kf, zs), ck.filter_many(kf, zs, innovations=True)):
        with pytest.raises(ck.ConstraintError, match="innovations=True"):
            ck.summarize(pickle.loads(pickle.dumps(unfit)))
