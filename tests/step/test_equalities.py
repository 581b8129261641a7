"""Linear equalities: every filter and method against the oracles."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import assume, given
from hypothesis import strategies as st

import constrainkf as ck
import oracles
from models import covariance, random_model, road, still, tanks
from support import OPTIMAL, agree, close, every_kind, every_method, is_covariance


@every_kind
@every_method
@pytest.mark.parametrize(("n", "m", "q"), [(2, 1, 1), (4, 2, 2), (7, 3, 4), (3, 5, 1), (52, 3, 20)])
def test_matches_reduced_coordinates(kind, method, n, m, q):
    model, rng = random_model(n, n, m)
    A, b = rng.normal(size=(q, n)), rng.normal(size=q)
    kf = ck.constrain(model.build(kind), ck.LinearEquality(A, b), method=method)
    x, P = model.x, model.P
    for z in rng.normal(size=(12, m)):
        model.step(kf, z)
        x, P = oracles.unconstrained_step(model, x, P, z)
        x, P = oracles.on_plane(x, P, A, b, oracles.weight_of(method, n))
        agree(kf, (x, P))
        assert np.array_equal(kf.x_post, kf.x) and np.array_equal(kf.P_post, kf.P)


@given(st.integers(0, 10**6), st.sampled_from([0, 2, 8]), st.sampled_from([0, 1e6]), st.booleans())
def test_in_any_units_and_about_any_origin(seed, decades, far, sparse):
    """Elimination picks its free states by the size of the rows' entries, which must not show."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 10)
    q = rng.integers(1, n)
    x, P, b = rng.normal(size=n), covariance(rng, n), rng.normal(size=q)
    A = rng.normal(size=(q, n)) * (rng.random((q, n)) < (0.3 if sparse else 1))
    A[range(q), rng.permutation(n)[:q]] += 4
    assume(np.linalg.cond(A) < 100)
    units, origin = 10 ** rng.uniform(-decades, decades, n), far * rng.normal(size=n)
    rows = 10 ** rng.uniform(-6, 6, q)
    B, c, square = rows[:, None] * A / units, rows * (b + A @ origin), np.outer(units, units)
    kf = ck.constrain(still((x + origin) * units, P * square).build(), ck.LinearEquality(B, c))
    kf.update(None)
    expected = oracles.on_plane(x, P, A, b)
    close(kf.x / units - origin, expected[0], 1e-9 + 1e-12 * far)
    close(kf.P / square, expected[1], 1e-9)
    assert (np.abs(B @ kf.x - c) <= 1e-13 * (np.abs(B) @ np.abs(kf.x) + np.abs(c))).all()
    assert np.array_equal(kf.P, kf.P.T) and is_covariance(kf.P / square)


@every_kind
@pytest.mark.parametrize("feedback", [True, False])
@pytest.mark.parametrize("form", ["identity", "matrix", "function"])
def test_any_weight_with_or_without_feedback(kind, feedback, form):
    model, rng = random_model(1)
    A, b, fixed = rng.normal(size=(2, 4)), rng.normal(size=2), covariance(rng, 4)
    W = {
        "identity": lambda P: np.eye(4),
        "matrix": lambda P: fixed,
        "function": lambda P: np.diag(1 / np.diag(P)),
    }[form]
    weight = {"identity": "identity", "matrix": fixed, "function": W}[form]
    kf = ck.constrain(model.build(kind), ck.LinearEquality(A, b), weight=weight, feedback=feedback)
    x, P = model.x, model.P
    for z in rng.normal(size=(8, 2)):
        model.step(kf, z)
        x, P = oracles.unconstrained_step(model, x, P, z)
        shown = oracles.on_plane(x, P, A, b, W(P))
        agree(kf, shown)
        x, P = shown if feedback else (x, P)


@every_kind
@every_method
@pytest.mark.parametrize("noise", [0.5, [0.2, 3.0], [[1.0, 0.6], [0.6, 2.0]]])
def test_soft_and_hard_together(kind, method, noise):
    model, rng = random_model(2, 5)
    A, b, a = rng.normal(size=(2, 5)), rng.normal(size=2), rng.normal(size=5)
    N = np.array(noise) if np.ndim(noise) == 2 else noise * np.eye(2)
    constraints = ck.LinearEquality(a, 1), ck.LinearEquality(A, b, noise)
    kf = ck.constrain(model.build(kind), *constraints, method=method)
    x, P = model.x, model.P
    for z in rng.normal(size=(8, 2)):
        model.step(kf, z)
        x, P = oracles.measured(*oracles.unconstrained_step(model, x, P, z), b, A, N)
        x, P = oracles.on_plane(x, P, a, 1, oracles.weight_of(method, 5))
        agree(kf, (x, P))


def test_noise_of_zero_in_some_direction_is_hard_there():
    x, P = ck.project([0, 0], np.eye(2), ck.LinearEquality(np.eye(2), [1, 3], np.ones((2, 2))))
    close(x, [-1 / 3, 5 / 3])
    close(P, np.full((2, 2), 1 / 3))
    x, _ = ck.project([0, 0], np.eye(2), ck.LinearEquality(np.eye(2), [1, 3], [0, 2]))
    close(x, [1, 1])


@every_kind
@every_method
def test_constraints_change_over_time(kind, method):
    model, rng = random_model(3)
    kf = ck.constrain(model.build(kind), method=method)
    x, P = model.x, model.P
    for k, z in enumerate(rng.normal(size=(8, 2))):
        A, b = rng.normal(size=(1 + k % 3, 4)), rng.normal(size=1 + k % 3)
        if k % 2:
            kf.constraints = [ck.LinearEquality(A, b)]
            model.step(kf, z)
        else:
            before = kf.constraints
            model.step(kf, z, constraints=ck.LinearEquality(A, b))
            assert kf.constraints == before
        x, P = oracles.unconstrained_step(model, x, P, z)
        x, P = oracles.on_plane(x, P, A, b, oracles.weight_of(method, 4))
        agree(kf, (x, P))


@every_kind
@every_method
def test_constrained_predictions(kind, method):
    model, rng = random_model(4)
    a = rng.normal(size=4)
    constraint = ck.LinearEquality(a, 2)
    kf = ck.constrain(model.build(kind), constraint, method=method, constrain_prediction=True)
    x, P = model.x, model.P
    for z in rng.normal(size=(5, 2)):
        kf.predict()
        x, P = oracles.on_plane(*oracles.predicted(model, x, P), a, 2, oracles.weight_of(method, 4))
        agree(kf, (x, P))
        assert np.array_equal(kf.x_prior, kf.x)
        model.update(kf, z)
        in_plane = model.but(F=np.eye(4), Q=0 * P)
        (x,), (P,) = oracles.reduced_filter(in_plane, a[None], [2], x, P, [z])
        agree(kf, (x, P))


def check_conservation(kind, method, known_from_start, steps, alpha=0.5, level=10.0):
    model, A, b = tanks(known_from_start, level), np.ones((1, 3)), np.array([3 * level])
    zs = level + np.random.default_rng(5).normal(size=(steps, 2))
    kf = ck.constrain(model.build(kind, alpha), ck.fixed_sum(3 * level), method=method)
    x, P = model.x, model.P
    if not known_from_start:
        model.step(kf, zs[0])
        x, P = oracles.unconstrained_step(model, x, P, zs[0])
        x, P = oracles.on_plane(x, P, A, b, oracles.weight_of(method, 3))
    xs, Ps = [], []
    for z in zs:
        model.step(kf, z)
        xs.append(kf.x)
        Ps.append(kf.P)
    expected = oracles.reduced_filter(model, A, b, x, P, zs)
    close(xs, expected[0], 1e-7)
    close(Ps, expected[1], 1e-7)


@every_kind
@every_method
@pytest.mark.parametrize("known_from_start", [True, False])
@pytest.mark.parametrize("steps", [100, pytest.param(10_000, marks=pytest.mark.soak)])
def test_conservation_law(kind, method, known_from_start, steps):
    check_conservation(kind, method, known_from_start, steps)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "method", "known_from_start"),
    [
        ("KF", "fusion", True),
        ("KF", "gain", False),
        ("EKF", "augmentation", False),
        ("UKF", "projection", True),
    ],
)
def test_conservation_law_does_not_drift(kind, method, known_from_start):
    check_conservation(kind, method, known_from_start, 10_000)


@every_method
def test_conservation_law_with_a_small_alpha(method):
    check_conservation("UKF", method, False, 300, alpha=1e-3, level=100.0)


@every_kind
@pytest.mark.parametrize("method", OPTIMAL)
def test_a_state_fixed_by_the_rows_stays_out_of_the_others(kind, method):
    model, rng = random_model(6, 3)
    F, Q = np.eye(3), np.diag([0.0, 0.3, 0.3])
    Q[1, 2] = Q[2, 1] = -0.1
    A, b = np.array([[1, 0.3, 0.7], [0, 0.9, 2.1]]), np.array([6.0, 3.0])
    model = model.but(F=F, Q=Q)
    kf = ck.constrain(model.build(kind, 1e-2), ck.LinearEquality(A, b), method=method)
    reference = model.build()
    for z in rng.normal(size=(20, 2)):
        model.step(kf, z)
        reference.predict()
        reference.update(z)
        # The oracle needs an inverse, and is unaffected by variance that a row removes alone.
        P = reference.P + np.diag([not reference.P[0, 0] > 1e-9, 0, 0])
        reference.x, reference.P = oracles.on_plane(reference.x, P, A, b)
        agree(kf, reference)


@every_kind
@pytest.mark.parametrize("method", OPTIMAL)
@pytest.mark.parametrize("variance", [1e4, 1e8])
def test_a_vague_prior(kind, method, variance):
    model = still([0, 0, 0], variance * np.eye(3), R=0.01)
    kf = ck.constrain(model.build(kind), ck.fixed_sum(3), method=method)
    z = np.array([1.3, 0.2, 0.9])
    model.step(kf, z)
    expected = oracles.on_plane(
        *oracles.unconstrained_step(model, model.x, model.P, z), [1, 1, 1], 3
    )
    agree(kf, expected, 1e-5 if kind == "UKF" else 1e-8)  # filterpy's UKF subtracts 1e8 from 1e8


@every_kind
@every_method
@pytest.mark.parametrize("P", [np.zeros((2, 2)), np.diag([0.0, 1.0]), [[1, -1], [-1, 1]]])
def test_certain_but_wrong_estimates_become_feasible(kind, method, P):
    model = still([1, 3], P)
    kf = ck.constrain(model.build(kind), ck.fixed_sum(2), method=method)
    model.step(kf, [0.5, 0.5])
    close(kf.x.sum(), 2, 1e-14)
    assert is_covariance(kf.P)
    if method != "gain" and P[1][1] > P[0][0]:
        close(kf.x, [1, 1], 1e-12)


@every_kind
@every_method
def test_an_exact_measurement_of_all_that_is_left(kind, method):
    model = still([1, 3], [[2, 0.3], [0.3, 1]]).but(H=np.array([[0.7, 0.1]]), R=np.zeros((1, 1)))
    model = model.but(Q=0.37 * np.array([[1, -1], [-1, 1]]))
    kf = ck.constrain(model.build(kind), ck.fixed_sum(2), method=method)
    model.step(kf, None)
    for first in np.linspace(0, 1, 20):
        model.step(kf, 0.7 * first + 0.1 * (2 - first))
        agree(kf, ([first, 2 - first], np.zeros((2, 2))))


def test_two_states_made_equal():
    same = ck.LinearEquality([1, -1], 0)
    x, P = ck.project([1, 3], np.eye(2), same)
    close(x, [2, 2], 1e-14)
    close(P, np.full((2, 2), 0.5), 1e-14)
    again = ck.project(x, P, same)
    close(again[0], x, 1e-14)
    close(again[1], P, 1e-14)
    ukf = ck.constrain(still(x, P).build("UKF"), same)
    ukf.predict()
    agree(ukf, (x, P), 1e-14)


def test_two_states_made_nearly_equal():
    x, P = ck.project([1, 3], np.eye(2), ck.LinearEquality([1, -1], 0, noise=2))
    close(x, [1.5, 2.5], 1e-14)
    close(P, [[0.75, 0.25], [0.25, 0.75]], 1e-14)


def test_covariance_takes_the_long_form():
    _, P = ck.project([0, 0], [[4, 1], [1, 1]], ck.fixed_sum(0), weight="identity")
    close(P, [[0.75, -0.75], [-0.75, 0.75]], 1e-14)


@every_method
def test_repeated_rows_count_once(method):
    model, _ = random_model(7)
    rows = ck.LinearEquality([[1, 1, 1, 1], [3, 3, 3, 3], [0, 0, 0, 0]], [1, 3, 0])
    many = ck.constrain(model.build(), rows, ck.fixed_sum(1), method=method)
    one = ck.constrain(model.build(), ck.fixed_sum(1), method=method)
    for kf in (many, one):
        model.step(kf, [1, 2])
    agree(many, one, 1e-13)


@every_kind
def test_the_restricted_gain_is_left_in_K_and_is_the_best_one(kind):
    model, rng = random_model(8)
    A, b, z = rng.normal(size=(2, 4)), rng.normal(size=2), rng.normal(size=2)
    kf = ck.constrain(model.build(kind), ck.LinearEquality(A, b), method="gain")
    model.step(kf, z)
    close(kf.x_prior + kf.K @ kf.y, kf.x, 1e-12)
    # The paper's problem, solved in vec(K) as it is posed.
    rows = np.kron(kf.y, A)
    system = np.block([[np.kron(kf.S, np.eye(4)), rows.T], [rows, np.zeros((2, 2))]])
    target = np.concatenate([(kf.P_prior @ model.H.T).T.ravel(), b - A @ kf.x_prior])
    close(kf.K, np.linalg.solve(system, target)[:8].reshape(2, 4).T)


@every_kind
@pytest.mark.parametrize("z", [[1.0, 3.0], None])
def test_the_restricted_gain_without_an_innovation(kind, z):
    model = still([1, 3], np.diag([1, 5]))
    kf = ck.constrain(model.build(kind), ck.LinearEquality([1, -1], 0), method="gain")
    model.step(kf, z)
    close(kf.x, [2, 2], 1e-12)


def test_augmentation_stacks_rows_in_the_filters_own_update():
    seen = []

    class Watched(KalmanFilter):
        def update(self, z, R=None, H=None):
            seen.append((z, R, H))
            super().update(z, R, H)

    model, _ = random_model(9)
    kf = ck.constrain(model.build(cls=Watched), ck.fixed_sum(3), method="augmentation")
    model.step(kf, [1, 2])
    ((z, R, H),) = seen
    close(z, [1, 2, 3], 0)
    close(H, np.vstack([model.H, np.ones(4)]), 0)
    close(R, np.pad(model.R, (0, 1)), 0)


def response(P, constraints, options):
    """The matrix by which a wrapped filter maps an unconstrained error of covariance P."""
    columns = []
    for error in np.eye(len(P)):
        kf = ck.constrain(still(error, P).build(), constraints, **options)
        kf.update(None)
        columns.append(kf.x)
    return np.column_stack(columns)


@pytest.mark.parametrize(
    ("options", "both", "velocity"),
    [
        (None, 24.05, 24.05),
        ({"weight": "identity", "feedback": False}, 17.90, 24.05),
        ({"feedback": False}, 17.90, 21.74),
        ({"method": "augmentation"}, 17.90, 19.08),
    ],
)
def test_road_table(options, both, velocity):
    """The error is linear in the noise, so its variance follows exactly from the filter's maps."""
    model, A = road()
    N = np.eye(4) - np.linalg.pinv(A) @ A
    model = model.but(x=np.zeros(4))
    for rows, expected in ((A, both), (A[1:], velocity)):
        constraints = [] if options is None else [ck.LinearEquality(rows, 0)]
        kf = ck.constrain(model.build(), constraints, **(options or {}))
        C, total = np.zeros((4, 4)), 0.0
        for _ in range(100):
            model.step(kf, [0, 0])
            keep = np.eye(4) - kf.K @ model.H
            C = (
                keep @ (model.F @ C @ model.F.T + N @ model.Q @ N) @ keep.T
                + kf.K @ model.R @ kf.K.T
            )
            onto = response(keep @ kf.P_prior, constraints, options or {})
            total += np.trace((onto @ C @ onto.T)[:2, :2])
            if (options or {}).get("feedback", True):
                C = onto @ C @ onto.T
        assert np.sqrt(total / 101) == pytest.approx(expected, abs=0.006)
