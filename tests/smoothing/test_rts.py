"""``rts_smoother``."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

import constrainkf as ck
import oracles
from models import Model, constant_velocity, random_model, tanks
from support import OPTIMAL, close, frozen, is_covariance, recording, with_truncation

both_kinds = pytest.mark.parametrize("kind", ["KF", "UKF"])


def smoothed(kf, zs, **kwargs):
    return kf.rts_smoother(*kf.batch_filter(zs, **kwargs)[:2], **kwargs)


@both_kinds
@pytest.mark.parametrize("method", OPTIMAL)
@pytest.mark.parametrize("varying", [False, True])
def test_matches_least_squares_over_the_trajectory(kind, method, varying):
    model, rng = random_model(1)
    zs = rng.normal(size=(15, 2))
    planes = [(rng.normal(size=(2 - k % 2, 4)), rng.normal(size=2 - k % 2)) for k in range(15)]
    planes = planes if varying else planes[:1] * 15
    each = {"constraints": [ck.LinearEquality(*plane) for plane in planes]} if varying else {}
    kf = ck.constrain(
        model.build(kind), [] if varying else ck.LinearEquality(*planes[0]), method=method
    )
    xs, Ps, *rest = smoothed(kf, zs, **each)
    expected = oracles.trajectory(model, zs, planes)
    close(xs, expected[0], 1e-9)
    close(Ps, expected[1], 1e-9)
    assert [part.shape for part in rest] == [Ps.shape] * (2 if kind == "KF" else 1)


@pytest.mark.parametrize(("kind", "alpha"), [("KF", 1), ("UKF", 1), ("UKF", 1e-3)])
@pytest.mark.parametrize("method", OPTIMAL)
def test_under_a_conservation_law(kind, alpha, method):
    model, zs = tanks(False), 10 + np.random.default_rng(2).normal(size=(60, 2))
    kf = ck.constrain(model.build(kind, alpha), ck.fixed_sum(30), method=method)
    xs, Ps, *_ = smoothed(kf, zs)
    # The noise has no part across the plane, so the first state must start on it too.
    x, P = oracles.on_plane(model.x, model.P, np.ones(3), 30)
    expected = oracles.trajectory(
        model.but(x=x, P=P), zs, [(np.ones((1, 3)), [30])] * 60, start_on_plane=True
    )
    close(xs, expected[0], 1e-7)
    close(Ps, expected[1], 1e-7)
    assert all(map(is_covariance, Ps))


def test_soft_constraints_are_not_counted_again():
    model, rng = random_model(3)
    zs = rng.normal(size=(10, 2))
    kf = ck.constrain(model.build(), ck.fixed_sum(1, noise=0.5))
    R = np.pad(model.R, (0, 1)) + np.diag([0, 0, 0.5])
    bare = model.but(H=np.vstack([model.H, np.ones(4)]), R=R).build()
    for ours, theirs in zip(
        smoothed(kf, zs), smoothed(bare, np.column_stack([zs, np.ones(10)])), strict=True
    ):
        close(ours, theirs)


@both_kinds
def test_no_smoothed_position_is_negative(kind):
    model = Model(
        np.zeros(2),
        np.eye(2),
        np.array([[1.0, 1], [0, 1]]),
        0.01 * np.eye(2),
        np.eye(1, 2),
        0.1 * np.eye(1),
    )
    zs = [0.0, 0, 0, 3, 6]
    assert smoothed(model.build(), zs)[0][0, 0] == pytest.approx(-0.79, abs=0.005)
    assert (
        smoothed(ck.constrain(model.build(kind), ck.Bounds(0, indices=0)), zs)[0][:, 0].min() == 0
    )


@both_kinds
@with_truncation
@pytest.mark.parametrize("feedback", [True, False])
def test_every_kind_of_constraint_holds(kind, method, feedback):
    model, rng = random_model(4, 5)
    model = model.but(x=model.x[:, None])
    constraints = (
        ck.unit_norm([0, 1, 2]),
        ck.fixed_sum(1, [2, 3, 4]),
        ck.Bounds(-0.5),
        ck.LinearInequality([1, 0, 0, 1, 0], upper=1),
        ck.NonlinearInequality(lambda x: x[3] ** 2 + x[4] ** 2, upper=1),
    )
    kf = ck.constrain(model.build(kind), constraints, method=method, feedback=feedback)
    run = kf.batch_filter(rng.normal(size=(6, 2)))[:2]
    before, copies = frozen(kf), [part.copy() for part in run]
    xs, Ps, *_ = kf.rts_smoother(*run)
    assert xs.shape == (6, 5, 1) and frozen(kf) == before
    np.testing.assert_equal(run, copies)
    xs = xs[..., 0]
    close([np.linalg.norm(xs[:, :3], axis=1), xs[:, 2:].sum(axis=1)], 1, 1e-12)
    assert xs.min() >= -0.5 and (xs[:, 0] + xs[:, 3]).max() <= 1 + 1e-12
    assert np.square(xs[:, 3:]).sum(axis=1).max() <= 1 + 1e-12
    assert all(map(is_covariance, Ps))


def test_matrices_and_inputs_that_change():
    model, rng = random_model(6)
    zs, us, B = rng.normal(size=(10, 2)), rng.normal(size=(10, 3)), rng.normal(size=(4, 3))
    Fs, Qs = ([getattr(random_model(k)[0], name) for k in range(10)] for name in "FQ")
    kf = ck.constrain(model.build(), ck.fixed_sum(1))
    kf.B = B
    xs, Ps, *_ = kf.rts_smoother(*kf.batch_filter(zs, Fs, Qs, us=us)[:2], Fs, Qs, us=us)
    white = np.kron(np.eye(10), np.linalg.inv(np.linalg.cholesky(model.R)))
    seen = white @ np.kron(np.eye(10), model.H), white @ zs.ravel()
    sums, none = (np.kron(np.eye(10), np.ones(4)), np.ones(10)), (np.zeros((0, 40)), np.zeros(0))
    expected = oracles.dense_run(*oracles.noise_map(model, us @ B.T, Fs, Qs), seen, sums, none)
    close(xs, expected[0])
    close(Ps, expected[1])


@both_kinds
def test_inputs_without_a_constraint(kind):
    model, rng = random_model(7)
    zs, us = rng.normal(size=(8, 2)), rng.normal(size=(8, 4))
    linear, kf = model.build(), ck.constrain(model.build(kind))
    linear.B = kf.B = np.eye(4)
    kf.fx = lambda x, dt, u: model.F @ x + u
    expected = ck.smooth(linear, zs, us=us).x
    run = linear.batch_filter(zs, us=us)[:2]
    close(kf.rts_smoother(*run, us=us)[0], expected)
    with pytest.raises(ck.ConstraintError, match="us has 7 entries"):
        kf.rts_smoother(*run, us=us[1:])


@pytest.mark.parametrize("weight", ["covariance", "identity"])
def test_with_limits_it_is_the_projection_of_filterpys_pass(weight):
    model, rng = random_model(8)
    G, h = np.vstack([np.eye(4), -np.ones(4)]), np.array([-0.3] * 4 + [-1])
    kf = ck.constrain(
        model.build(), ck.Bounds(-0.3), ck.LinearInequality([1] * 4, upper=1), weight=weight
    )
    run = kf.batch_filter(2 * rng.normal(size=(40, 2)))[:2]
    for ours, x, P in zip(
        kf.rts_smoother(*run)[0], *model.build().rts_smoother(*run)[:2], strict=True
    ):
        L = np.linalg.cholesky(P) if weight == "covariance" else np.eye(4)
        close(ours, oracles.least_distance(x, L, G, h))
    assert "constrainkf.smooth" in kf.rts_smoother.__doc__


@both_kinds
@pytest.mark.parametrize(
    "total", [ck.fixed_sum(0, [0, 1]), ck.NonlinearEquality(lambda x: x[0] + x[1])]
)
@pytest.mark.parametrize("weight", ["identity", np.diag([1, 2, 1, 1]), lambda P: np.eye(4)])
def test_another_weight_does_no_harm_to_states_of_other_sizes(kind, total, weight):
    model = constant_velocity(1, 0.1, 1).rescaled(np.array([1, 100, 1, 100]))
    rng = np.random.default_rng(0)
    position = np.cumsum(np.cumsum(0.3 * rng.normal(size=60)))
    zs = np.column_stack([position, -position / 100]) + rng.normal(size=(60, 2))
    kf = ck.constrain(model.build(kind), total, weight=weight)
    xs, Ps = kf.batch_filter(zs)[:2]
    assert np.std(kf.rts_smoother(xs, Ps)[0][:, 0] - position) < np.std(xs[:, 0] - position)


def test_mismatched_runs():
    kf = ck.constrain(KalmanFilter(2, 1), ck.Bounds(0))
    with pytest.raises(ck.ConstraintError, match="one covariance for each step"):
        kf.rts_smoother(np.zeros((3, 2)), np.zeros((2, 2, 2)))


def molise():
    """Dipartimento della Protezione Civile, pcm-dpc/COVID-19 (CC BY 4.0)."""
    days = recording("covid_italy/molise.csv")
    names = ["ward", "icu", "hospital", "home", "active", "recovered", "deaths", "total_cases"]
    zs = np.column_stack([days[name] for name in names]).astype(float)
    sums = np.array(
        [[1, 1, -1, 0, 0, 0, 0, 0], [0, 0, 1, 1, -1, 0, 0, 0], [0, 0, 0, 0, 1, 1, 1, -1]]
    )
    scale = np.diag(np.diff(zs, axis=0).var(axis=0))
    trend = Model(
        np.zeros(16),
        100 * np.eye(16),
        np.eye(16) + np.eye(16, k=8),
        np.kron(np.diag([0.1, 0.01]), scale),
        np.eye(8, 16),
        scale,
    )
    return trend, zs, sums


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"method": "gain"}, {"weight": "identity"}])
@pytest.mark.parametrize("bounded", [False, True])
def test_the_pass_spares_small_states(settings, bounded):
    trend, zs, sums = molise()
    rules = [ck.LinearEquality(np.pad(sums, ((0, 0), (0, 8))), 0), ck.Bounds(0, indices=range(8))]
    kf = ck.constrain(trend.build(), rules[: 1 + bounded], **settings)
    best = ck.smooth(kf, zs, keep_P=False).x
    for xs in (best, smoothed(kf, zs)[0]):
        assert np.sqrt(np.mean((xs[:, 1] - zs[:, 1]) ** 2)) < 0.45


@pytest.mark.slow
@pytest.mark.parametrize("method", ["projection", "fusion", "truncation"])
def test_molise_recording(method):
    trend, zs, sums = molise()
    assert trend.build().batch_filter(zs)[0][:, :8].min() < -1
    constraints = (
        ck.LinearEquality(np.pad(sums, ((0, 0), (0, 8))), 0),
        ck.Bounds(0, indices=range(8)),
    )
    kf = ck.constrain(trend.build(), constraints, method=method)
    filtered, Ps, *_ = kf.batch_filter(zs)
    for counts in (filtered[:, :8], kf.rts_smoother(filtered, Ps)[0][:, :8]):
        assert len(counts) == 1781 and counts.min() >= 0
        close(counts @ sums.T, 0, 1e-9)


def test_a_run_filtered_without_the_conservation_law_is_smoothed_exactly():
    model, zs = tanks(False), 10 + np.random.default_rng(5).normal(size=(20, 2))
    kf = ck.constrain(model.build(), ck.fixed_sum(30))
    late = kf.rts_smoother(*model.build().batch_filter(zs)[:2])
    for ours, expected in zip(late[:2], smoothed(kf, zs), strict=False):
        close(ours, expected)
