"""Nonlinear equalities."""

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from scipy.optimize import least_squares

import constrainkf as ck
import oracles
import scenarios
from models import covariance, random_model, still
from support import (
    KINDS,
    METHODS,
    OPTIMAL,
    agree,
    close,
    every_kind,
    every_method,
    is_covariance,
    recording,
)

SQUARED = ck.NonlinearEquality(lambda x: x @ x, 1)


def bowl(x):
    return x[0] ** 2 + 0.5 * x[1] * x[2] + np.sin(x[3])


def bowl_slope(x):
    return np.array([2 * x[0], 0.5 * x[2], 0.5 * x[1], np.cos(x[3])])


@every_kind
@every_method
@pytest.mark.parametrize("jacobian", [bowl_slope, None])
@pytest.mark.parametrize("noise", [None, 0.3])
def test_linearized_at_the_prediction(kind, method, jacobian, noise):
    model, rng = random_model(1)
    constraint = ck.NonlinearEquality(bowl, 1, jacobian, noise)
    kf = ck.constrain(model.build(kind), constraint, method=method, linearization="prediction")
    for z in rng.normal(size=(8, 2)):
        p = model.F @ kf.x
        x, P = oracles.unconstrained_step(model, kf.x, kf.P, z)
        A, b = bowl_slope(p)[None], np.array([1 - bowl(p) + bowl_slope(p) @ p])
        model.step(kf, z)
        if noise:
            agree(kf, oracles.measured(x, P, b, A, noise * np.eye(1)))
        else:
            agree(kf, oracles.on_plane(x, P, A, b, oracles.weight_of(method, 4)))


@every_kind
@every_method
def test_iterated_finds_the_nearest_point_and_changes_P_once(kind, method):
    model, rng = random_model(2)
    constraints = ck.NonlinearEquality(bowl, 1), ck.fixed_sum(0.5)
    kf = ck.constrain(model.build(kind), *constraints, method=method, linearization="iterated")
    z = rng.normal(size=2)
    model.step(kf, z)
    x, P = oracles.unconstrained_step(model, model.x, model.P, z)
    both = {"type": "eq", "fun": lambda s: [bowl(s) - 1, s.sum() - 0.5]}
    best = oracles.slsqp(x, np.eye(4) if method == "gain" else P, both, start=kf.x + 0.05)
    A = np.array([bowl_slope(best), np.ones(4)])
    agree(kf, oracles.on_plane(x, P, A, A @ best, oracles.weight_of(method, 4)), 1e-6)


@pytest.mark.parametrize("seed", range(30))
def test_projection_onto_a_circle_from_anywhere(seed):
    rng = np.random.default_rng(seed)
    x, P = rng.normal(size=2) * 10 ** rng.uniform(-1, 2), covariance(rng, 2)
    found, _ = ck.project(x, P, SQUARED)
    close(found @ found, 1, 1e-14)
    # Stationary: the pull towards x has no part along the circle.
    pull = np.linalg.solve(P, x - found)
    close(pull @ [found[1], -found[0]] / np.linalg.norm(pull), 0, 1e-7)
    if x @ x > 1:
        assert pull @ found > 0


def test_from_further_than_the_radius_of_curvature():
    x, P = ck.project([3, 4], np.eye(2), SQUARED)
    close(x, [0.6, 0.8], 1e-10)
    close(P, np.outer([0.8, -0.6], [0.8, -0.6]), 1e-9)


@every_method
def test_soft_curve_iterated_is_the_most_probable_state(method):
    x, P = np.array([1.5, 0.8]), np.array([[0.5, 0.2], [0.2, 0.3]])
    soft = ck.NonlinearEquality(SQUARED.fun, 1, noise=0.04)
    kf = ck.constrain(still(x, P).build(), soft, method=method, linearization="iterated")
    kf.update(None)
    white = np.linalg.inv(np.linalg.cholesky(P))
    best = least_squares(lambda s: [*white @ (s - x), (s @ s - 1) / 0.2], x, xtol=1e-15, ftol=1e-15)
    agree(kf, (best.x, np.linalg.inv(best.jac.T @ best.jac)), 1e-6)


@pytest.mark.parametrize("case", scenarios.CIRCLE_CASES)
@pytest.mark.parametrize("scenario", [scenarios.circle, scenarios.quaternion])
@pytest.mark.parametrize(
    ("method", "constraint"), [*((m, ck.unit_norm()) for m in METHODS), ("projection", SQUARED)]
)
@pytest.mark.slow
def test_as_good_as_a_filter_on_the_surface(scenario, case, method, constraint):
    norm, error, nees = scenario(case, constraint, method=method)
    assert norm < 1e-9
    assert error <= 1.1
    assert 0.5 < nees < 2


def test_a_singular_P_that_only_touches_the_circle():
    for angle in np.linspace(0.1, 6, 20):
        point = scenarios.on_circle(angle)
        along = point[::-1] * [-1, 1]
        x, _ = ck.project(point + 0.03 * along, np.outer(along, along), SQUARED)
        close(x @ x, 1, 1e-11)
        close(x, point, 1e-3)


@every_kind
@every_method
@pytest.mark.parametrize("case", scenarios.CIRCLE_CASES)
def test_every_filter_tracks_the_circle(kind, method, case):
    norm, error, _ = scenarios.circle(case, ck.unit_norm(), kind, 1, 60, method=method)
    assert norm < 1e-9
    assert error <= 1.1


@pytest.mark.parametrize("method", OPTIMAL)
@pytest.mark.parametrize("case", scenarios.CIRCLE_CASES)
def test_units_do_not_matter_on_a_curve(method, case):
    units = np.array([1e-8, 1e6])
    scaled = ck.NonlinearEquality(lambda x: 1e7 * (x / units) @ (x / units), 1e7)
    plain = scenarios.circle(case, SQUARED, runs=1, steps=60, method=method)
    mixed = scenarios.circle(case, scaled, runs=1, steps=60, units=units, method=method)
    close(mixed, plain, 1e-7)


@pytest.mark.parametrize(("kind", "method"), list(zip(KINDS * 2, METHODS, strict=False)))
@pytest.mark.parametrize("constraint", [ck.unit_norm(), SQUARED], ids=["shorthand", "function"])
def test_dynamics_that_leave_the_surface(kind, method, constraint):
    """Each step lengthens the vector, as Euler integration does, while Q is tangent only."""
    norm, error, _ = scenarios.circle("along", constraint, kind, 1, 100, growth=1.02, method=method)
    assert norm < 1e-9
    assert error <= 1.1


@pytest.mark.parametrize("constraint", [ck.unit_norm(), SQUARED], ids=["shorthand", "function"])
def test_noise_that_is_tangent_at_the_previous_estimate(constraint):
    _, error, nees = scenarios.circle("along", constraint, runs=3, lag=True)
    assert error <= 1.1
    assert 0.5 < nees < 2


def test_a_function_that_is_linear_acts_like_a_matrix():
    model, _ = random_model(4)
    both = ck.NonlinearEquality(np.sum, 500), ck.fixed_sum(500)
    first, second = (ck.constrain(model.build(), constraint) for constraint in both)
    for kf in (first, second):
        model.step(kf, [1, 2])
    agree(first, second, 1e-6)


def test_crossing_the_vertex_of_a_parabola():
    """There y is all but certain, yet it is y that has to give way."""
    rng = np.random.default_rng(0)
    model = still([0, 0], np.diag([0.01, 0]), R=0.01)
    kf = ck.constrain(model.build(), ck.NonlinearEquality(lambda s: s[1] - s[0] ** 2))
    truth, guess, variance, errors = 0.0, 0.0, 0.01, []
    for _ in range(300):
        truth += 0.01 * rng.normal()
        z = np.array([truth, truth**2]) + 0.1 * rng.normal(size=2)
        kf.Q = 1e-4 * np.outer([1, 2 * kf.x[0]], [1, 2 * kf.x[0]])
        model.step(kf, z)
        H = np.array([1, 2 * guess])
        variance = 1 / (1 / (variance + 1e-4) + H @ H / 0.01)
        guess += variance * H @ (z - [guess, guess**2]) / 0.01
        errors.append([kf.x[0] - truth, guess - truth])
    ours, reference = np.linalg.norm(errors, axis=0)
    assert ours < 1.1 * reference
    assert kf.P[0, 0] == pytest.approx(variance, rel=0.2)


@every_method
@pytest.mark.parametrize("linearization", ["auto", "iterated"])
def test_redundant_curves(method, linearization):
    """A rotation matrix: nine equations, of which six are independent."""
    rng = np.random.default_rng(3)
    model = still(np.eye(3).ravel(), 0.01 * np.eye(9), R=0.01).but(Q=1e-3 * np.eye(9))
    gram = ck.NonlinearEquality(lambda x: (x.reshape(3, 3) @ x.reshape(3, 3).T).ravel(), model.x)
    kf = ck.constrain(model.build(), gram, method=method, linearization=linearization)
    for _ in range(5):
        model.step(kf, model.x + 0.1 * rng.normal(size=9))
        close(gram.fun(kf.x), model.x, 1e-12)
        assert np.linalg.matrix_rank(kf.P, 1e-9) == 3
        assert kf.constraint_report.dof == 6


@every_kind
@every_method
def test_a_start_at_zero_is_saved_by_the_first_measurement(kind, method):
    model = still([0, 0], np.eye(2))
    kf = ck.constrain(model.build(kind), ck.unit_norm(), method=method)
    model.step(kf, [3, 4])
    close(kf.x, [0.6, 0.8], 1e-9)
    assert is_covariance(kf.P)


def test_shorthands_pick_their_states():
    constraints = (
        ck.unit_norm([0, 1]),
        ck.fixed_distance([2, 3], slice(4, 6), 1),
        ck.fixed_sum(4, [-1, 6]),
    )
    x, _ = ck.project([3, 4, 0, 0, 0, 3, 1, 1], np.eye(8), *constraints)
    close(x, [0.6, 0.8, 0, 1, 0, 2, 2, 2], 1e-9)


@pytest.mark.parametrize("size", [1e-9, 1, 1e7])
def test_finite_differences_suit_any_size(size):
    x, P = size * np.array([3.0, 0.0, 4.0]), size**2 * np.diag([1.0, 2.0, 3.0])
    found = ck.project(x, P, ck.NonlinearEquality(np.linalg.norm, size))
    exact = ck.project(x / size, P / size**2, ck.unit_norm())
    close(found[0] / size, exact[0])
    close(found[1] / size**2, exact[1])


def test_finite_differences_far_from_the_origin():
    origin, x, P = 5e6, np.array([0.0, 0.1, 0.3, 0.4]), 0.01 * np.diag([1, 2, 3, 4])
    apart = ck.NonlinearEquality(lambda s: np.hypot(*(s[:2] - s[2:])), 0.3)
    found, exact = (
        ck.project(x + origin, P, apart),
        ck.project(x, P, ck.fixed_distance([0, 1], [2, 3], 0.3)),
    )
    close(found[0] - origin, exact[0], 1e-5)
    close(found[1], exact[1], 1e-5)


@pytest.mark.parametrize("linearization", ["auto", "prediction", "iterated"])
def test_functions_are_never_called_outside_the_bounds(linearization):
    def total(x):
        assert (x >= 0).all() and (x <= 2).all()
        return x[0] ** 1.5 + x[1] + x[2]

    model = still([-0.5, 0, 2.5], np.eye(3))
    constraints = ck.NonlinearEquality(total, 2.5), ck.Bounds(0, 2)
    kf = ck.constrain(model.build(), *constraints, linearization=linearization)
    model.step(kf, [-1, 0.1, 3])
    close(kf.x, [0, 0.5, 2], 1e-6)
    assert kf.constraint_report.active == ("Bounds[0]", "Bounds[2]")


PAIRS = [(0, 1, 0.2826), (1, 2, 0.2784), (2, 0, 0.3959)]


def separations(x):
    tags = x[:6].reshape(3, 2)
    return [np.hypot(*(tags[i] - tags[j])) for i, j, _ in PAIRS]


@pytest.mark.slow
@pytest.mark.parametrize(("anchors", "limit"), [(range(8), 0.037), ([0, 2, 5], 0.056)])
@pytest.mark.parametrize("method", ["projection", None])
def test_trolley_recording(anchors, limit, method):
    """Jiang et al., "Efficient Planar Pose Estimation via UWB Measurements" (MIT licence)."""
    run, links = recording("uwb_trolley/fast.csv"), recording("uwb_trolley/links.csv")
    links = links[np.isin(links["anchor"], anchors)]
    ranges = np.column_stack([run[f"r_t{link['tag']}_a{link['anchor']}"] for link in links])
    ranges = (ranges - links["bias"]) / (1 + links["slope"])
    truth = np.column_stack([run[f"true_t{tag}_{axis}"] for tag in range(3) for axis in "xy"])
    sites, rows = np.column_stack([links["anchor_x"], links["anchor_y"]]), np.arange(len(links))

    def offsets(x):
        return x[:6].reshape(3, 2)[links["tag"]] - sites

    def expected(x):
        return np.linalg.norm(offsets(x), axis=1)

    def jacobian(x):
        H = np.zeros((len(links), 6, 2))
        H[rows, links["tag"]] = offsets(x) / expected(x)[:, None]
        return H.reshape(-1, 12)

    kf = ExtendedKalmanFilter(12, len(links))
    kf.x, kf.P, kf.R = (
        np.append(truth[0], np.zeros(6)),
        0.01 * np.eye(12),
        0.05**2 * np.eye(len(links)),
    )
    distances = [distance for _, _, distance in PAIRS]
    rigid = ck.NonlinearEquality(separations, distances) if method else ck.Bounds(-np.inf)
    kf = ck.constrain(kf, rigid, method=method or "projection")
    errors = []
    for dt, z, tags in zip(np.diff(run["t"]), ranges[1:], truth[1:], strict=True):
        kf.F = np.kron([[1, dt], [0, 1]], np.eye(6))
        kf.Q = 0.5 * np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(6))
        kf.predict()
        kf.update(np.where(np.abs(z - expected(kf.x)) > 0.5, np.nan, z), jacobian, expected)
        if method:
            close(separations(kf.x), distances, 1e-8)
        errors.append(kf.x[:6] - tags)
    error = np.sqrt(2 * np.mean(np.square(errors)))
    print(f"RMS tag error {100 * error:.2f} cm")
    assert (error < limit) == bool(method)


@pytest.mark.slow
@pytest.mark.parametrize(("feedback", "limit"), [(True, 0.061), (False, 0.1365)])
def test_dancer_recording(feedback, limit):
    table = np.array(recording("cmu_skeleton/dance.csv").tolist())[:, 1:]
    model, bones, zs, truth = scenarios.dancer(table)
    xs = ck.constrain(model.build(), bones, feedback=feedback).batch_filter(zs)[0]
    print(f"RMS joint error {100 * scenarios.joint_error(xs, truth):.2f} cm")
    assert scenarios.joint_error(xs, truth) <= limit
    close(scenarios.bone_lengths(xs) - [bone.distance for bone in bones], 0, 1e-12)
