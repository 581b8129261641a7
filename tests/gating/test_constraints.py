"""A constraint with a gate is left out of the steps that contradict it, and of no others."""

import copy
import pickle

import numpy as np
import pytest
from scipy import stats

import constrainkf as ck
import families
from models import constant_velocity, simulate, walk
from support import METHODS, Counted, agree, close, every_kind, loop

GATE = 1e-4


def cruising():
    return constant_velocity(0.1, 0.01, 1, axes=1).but(x=np.array([0, 10.0]), P=0.01 * np.eye(2))


@every_kind
@pytest.mark.parametrize("method", [*METHODS, "truncation"])
@pytest.mark.parametrize("early", [False, True])
def test_a_false_stop(kind, method, early):
    model, stop = cruising(), ck.LinearEquality([0, 1], 0, name="stop", gate=GATE)
    kf = ck.constrain(model.build(kind), method=method, constrain_prediction=early)
    for step in range(100):
        model.step(kf, None, constraints=stop if step == 10 else None)
        if step == 10:
            report = kf.constraint_report
    close(kf.x, [100, 10])
    assert report.gated == ("stop",) and report.enforced and report.p_value < GATE
    assert report.violation_after["stop"] == pytest.approx(10)


def test_runs_keep_the_true_stop_and_not_the_false_one():
    model, stop = cruising(), ck.LinearEquality([0, 1], 0, gate=GATE)
    kf, x0 = ck.constrain(model.build()), np.array([[0, 10], [0, 0.1]])
    zs = np.random.default_rng(0).normal(0.1 * np.arange(1, 41) * x0[:, 1:])[..., None]
    stops = [stop if step == 10 else None for step in range(40)]
    for run in (ck.filter_many, ck.smooth):
        found = run(kf, zs, x0=x0, constraints=stops)
        close(found.x[0], run(kf, zs[0], x0=x0[0]).x)
        hard = [c and ck.LinearEquality([0, 1], 0) for c in stops]
        close(found.x[1], run(kf, zs[1], x0=x0[1], constraints=hard).x)
    close(ck.fit(kf, zs[0], Q=None, constraints=stops).R, ck.fit(kf, zs[0], Q=None).R)
    means, covariances, *_ = copy.deepcopy(kf).batch_filter(zs[0], constraints=stops)
    close(kf.rts_smoother(means, covariances, constraints=stops)[0], ck.smooth(kf, zs[0]).x)


def each_kind(gate):
    """They all hold at (0.6, 0.8)."""
    return [
        ck.LinearEquality([[1, 0], [0, 1]], [0.6, 0.8], gate=gate),
        ck.LinearEquality([1, 1], 1.4, noise=1e-4, gate=gate),
        ck.NonlinearEquality(np.prod, 0.48, gate=gate),
        ck.unit_norm(gate=gate),
        ck.fixed_sum(1.4, gate=gate),
        ck.fixed_distance([0], [1], 0.2, gate=gate),
        ck.on_path([[0, 0.8], [9, 0.8]], gate=gate),
        ck.on_path([[0, 0.8, 5], [9, 0.8, 5]], [0, 1], within=0.001, gate=gate),
    ]


@pytest.mark.parametrize(
    ("gated", "plain"), list(zip(each_kind(GATE), each_kind(None), strict=True))
)
@pytest.mark.parametrize("feedback", [True, False])
def test_each_kind(gated, plain, feedback):
    model, bounds = walk([0.6, 0.8], 0.01, 0.01, 1e-4), ck.Bounds(upper=[2, 9])
    zs = np.random.default_rng(0).normal(model.x, 0.01, (12, 2))
    zs[[4, 5, 9]] = [2.5, 1.5]
    gated = pickle.loads(pickle.dumps(copy.deepcopy(gated)))
    assert "gate=0.0001" in repr(gated) and "gate" not in repr(plain)
    kf, twin = (ck.constrain(model.build(), gated, bounds, feedback=feedback) for _ in range(2))
    for step, z in enumerate(zs):
        model.step(kf, z)
        model.step(twin, z, constraints=bounds if step in (4, 5, 9) else [plain, bounds])
        assert len(kf.constraint_report.gated) == (step in (4, 5, 9))
        agree(kf, twin, 1e-6)
    close(ck.project([2.5, 1.5], 1e-4, gated)[0], [2.5, 1.5])
    close(ck.project([0.61, 0.81], 1e-4, gated)[0], ck.project([0.61, 0.81], 1e-4, plain)[0])


def test_each_has_its_own_test():
    rows = [ck.LinearEquality(row, 0, gate=GATE) for row in np.eye(3)]
    xs, _, (report,) = loop(ck.constrain(walk([0, 0, 0]).build(), rows), [[1, 50, -1]])
    assert report.gated == ("LinearEquality#2",)
    close(xs[0], [0, 100 / 3, 0])


def test_the_share_of_steps_that_leave_a_true_constraint_out():
    rng, A = np.random.default_rng(0), np.array([[1, -1, 0], [0, 1, -1.0]])
    for constraint, n in (
        (ck.LinearEquality(A, 0, gate=0.05), 3),
        (ck.on_path([[-99, 0], [99, 0]], gate=0.05), 2),
    ):
        xs = rng.normal(size=(2000, n))
        left_out = sum((ck.project(x, np.eye(n), constraint)[0] == x).all() for x in xs)
        assert stats.binomtest(left_out, len(xs), 0.05).pvalue > 0.001


def test_a_curve_is_not_left_out_for_its_curvature():
    kf = ck.constrain(walk([1, 0], 1e-4, 0, 1e4).build(), ck.unit_norm(gate=GATE))
    turn = np.array([[1, -0.001], [0.001, 1]])
    for _ in range(50):
        tangent = kf.x[::-1] * [-1, 1]
        kf.predict(F=turn, Q=1e-4 * np.outer(tangent, tangent))
        kf.update([1, 0])
        assert not kf.constraint_report.gated


@pytest.mark.parametrize("feedback", [True, False])
@pytest.mark.parametrize(("on_z", "on_curve"), [(1e-9, None), (None, 1e-9), (1e-9, 1e-9)])
def test_gates_that_drop_nothing_share_the_steps_jacobians(on_z, on_curve, feedback):
    rng = np.random.default_rng(0)
    angles = np.cumsum(0.05 * rng.normal(size=40))
    zs = rng.normal(np.column_stack([np.cos(angles), np.sin(angles), np.cos(angles) ** 2]), 0.05)

    def run(on_z, on_curve):
        jacobian = Counted(lambda x: 2 * x * [1, 1, 0])
        circle = ck.NonlinearEquality(lambda x: x[:2] @ x[:2], 1, jacobian, gate=on_curve)
        other = ck.NonlinearEquality(lambda x: x[0] ** 2 - x[2], 0, noise=0.1)
        kf = walk([1, 0, 1], 0.01, 0.05**2, 0.05**2).build()
        kf = ck.constrain(kf, circle, other, gate=on_z, feedback=feedback)
        loop(kf, zs[:1])
        jacobian.calls, xs = 0, []
        for z in zs[1:]:  # reading a report would take Jacobians too
            kf.predict()
            kf.update(z)
            xs.append(kf.x)
        return xs, jacobian.calls

    (xs, calls), (expected, usual) = run(on_z, on_curve), run(None, None)
    close(xs, expected, 0)
    # A curve is tested at the update and z at the prediction. The step has one of the two anyway.
    assert calls <= usual + (len(xs) if (on_curve if feedback else on_z and not on_curve) else 0)


def test_of_two_curves_only_the_false_one_is_left_out():
    true = ck.unit_norm([0, 1], name="true", gate=GATE)
    false = ck.NonlinearEquality(lambda x: x[2] ** 2, 9, name="false", gate=GATE)
    certain = ck.NonlinearEquality(lambda x: x[3] ** 3, 1)
    model = walk([1, 0, 1, 1], 0.01, 1e-3, 0.01)
    zs = np.random.default_rng(0).normal(model.x, 0.1, (20, 4))
    zs[10, 3] += 5
    xs, _, reports = loop(ck.constrain(model.build(), false, true, certain, gate=GATE), zs)
    assert [set(report.gated) - {"false"} for report in reports[9:12]] == [set(), {"z[3]"}, set()]
    assert all("false" in report.gated for report in reports)
    zs[10, 3] = np.nan
    close(xs, loop(ck.constrain(model.build(), ck.unit_norm([0, 1]), certain), zs)[0])


@pytest.mark.parametrize("family", families.FAMILIES)
def test_every_class(family):
    model = walk([0.5, 0.5], 1, 1, 0.01)
    kf = ck.constrain(family(**vars(model)), ck.fixed_sum(1, gate=GATE))
    for z, holds in (([0.4, 0.65], True), ([2, 2], False)):
        families.step(kf, np.array(z))
        assert (kf.constraint_report.gated == ()) == holds
        sums = families.estimates(kf)[[0, -1]].sum(axis=1)
        assert (np.abs(sums - 1) < 1e-6).all() if holds else (sums > 2).all()


def test_a_constraint_in_doubt_condemns_no_sensor():
    model, A = walk([0, 0], 1, 100, 0.01), np.array([[1, -1.0]])
    zs = (
        simulate(model, A, 10, np.random.default_rng(0))[1] + [0, 3] * (np.arange(10) == 5)[:, None]
    )
    kf = ck.constrain(model.build(), ck.LinearEquality(A, 0, name="same", gate=GATE), gate=GATE)
    assert [report.gated for report in loop(kf, zs)[2]] == [()] * 5 + [("same",)] + [()] * 4


def test_the_compiled_engine_refuses():
    kf = ck.constrain(walk([0, 0]).build(), ck.fixed_sum(0, gate=GATE))
    with pytest.raises(ck.ConstraintError, match="has a gate"):
        ck.filter_many(kf, np.zeros((5, 2)), engine="compiled")
