"""``smooth`` with curves, and with nonlinear models."""

from functools import partial

import numpy as np
import pytest
from filterpy.common import Q_discrete_white_noise
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import bounded
import constrainkf as ck
import scenarios
from models import Model, constant, constant_velocity, random_model, times
from scenarios import on_circle, wrapped
from support import close, every_kind, recording

TURN = np.column_stack([on_circle(0.1), on_circle(0.1 + np.pi / 2)])
CIRCLE = Model(np.array([1.0, 0]), np.eye(2), TURN, 0.01 * np.eye(2), np.eye(2), 0.04 * np.eye(2))
ANGLES = 0.1 * np.arange(1, 16)
AROUND = on_circle(ANGLES).T + 0.2 * np.random.default_rng(0).normal(size=(15, 2))
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}


def smooth(model, kind, zs, *constraints, **options):
    if kind == "EKF":
        options |= {"HJacobian": partial(constant, model.H), "Hx": partial(times, model.H)}
    return ck.smooth(ck.constrain(model.build(kind), constraints), zs, **options)


def white_misses(xs, zs):
    first = np.linalg.cholesky(CIRCLE.F @ CIRCLE.P @ CIRCLE.F.T + CIRCLE.Q)
    start = np.linalg.solve(first, xs[0] - TURN @ CIRCLE.x)
    return np.concatenate([start, 10 * (xs[1:] - xs[:-1] @ TURN.T).ravel(), 5 * (xs - zs).ravel()])


@pytest.mark.parametrize("kind", ["EKF", "UKF"])
@pytest.mark.parametrize("column", [False, True])
def test_a_linear_model_gives_the_linear_filters_answer(kind, column):
    model, rng = random_model(5)
    zs = np.where(rng.random((10, 2)) < 0.3, np.nan, 3 * rng.normal(size=(10, 2)))
    model = model.but(x=model.x[:, None]) if column else model
    rules = ck.fixed_sum(1), ck.Bounds(-0.5), ck.ChangeBounds(-1, 1), ck.fixed_sum(0, [0], noise=1)
    options = {"Qs": [k * model.Q for k in range(1, 11)], "Rs": np.arange(1, 11)}
    ours, expected = (smooth(model, k, zs, rules, **options) for k in (kind, "KF"))
    close(ours.x, expected.x, 1e-6)
    close(ours.P, expected.P, 1e-6)


@every_kind
@pytest.mark.parametrize("far", [1, 4])
@pytest.mark.parametrize("norm", [ck.unit_norm(), ck.NonlinearEquality(lambda x: x @ x, 1)])
def test_a_circle_is_least_squares_in_the_angle(kind, far, norm):
    zs = far * AROUND
    fit = least_squares(lambda a: white_misses(on_circle(a).T, zs), ANGLES, **TIGHT)
    result, along = smooth(CIRCLE, kind, zs, norm), on_circle(fit.x + np.pi / 2).T
    close(result.x, on_circle(fit.x).T, 1e-6)
    close(np.linalg.norm(result.x, axis=1), 1, 1e-14)
    variances = np.linalg.inv(fit.jac.T @ fit.jac).diagonal()
    close(result.P, variances[:, None, None] * along[:, None] * along[..., None], 1e-7)


def test_a_soft_curve_is_one_more_measurement():
    def misses(v):
        xs = v.reshape(-1, 2)
        return np.append(white_misses(xs, AROUND), 20 * (np.linalg.norm(xs, axis=1) - 1))

    found = smooth(CIRCLE, "KF", AROUND, ck.unit_norm(noise=0.05**2)).x
    close(found.ravel(), least_squares(misses, AROUND.ravel(), **TIGHT).x, 1e-6)


def test_a_disc_is_a_bound_on_the_radius():
    def misses(v):
        return white_misses((v[:15] * on_circle(v[15:])).T, AROUND)

    upper = np.repeat([0.95, np.inf], 15)
    v = least_squares(
        misses, np.append(np.full(15, 0.9), ANGLES), bounds=(-np.inf, upper), **TIGHT
    ).x
    found = smooth(CIRCLE, "KF", AROUND, ck.NonlinearInequality(np.linalg.norm, upper=0.95)).x
    close(found, (v[:15] * on_circle(v[15:])).T, 1e-6)


def test_a_curve_and_a_model_without_noise():
    found = smooth(CIRCLE.but(Q=np.zeros((2, 2))), "KF", AROUND, ck.unit_norm()).x
    close(np.linalg.norm(found, axis=1), 1, 1e-13)
    close(found[1:], found[:-1] @ TURN.T, 1e-13)


def square(x):
    d = np.abs(x[:2] - 7) - 5
    return np.linalg.norm(np.maximum(d, 0)) + min(d.max(), 0)


@pytest.mark.parametrize(
    ("kinked", "straight"),
    [
        (ck.NonlinearInequality(square, upper=0), ck.Bounds(2, 12, [0, 1])),
        (
            ck.NonlinearInequality(lambda x: np.abs(x[:2]).sum(), upper=0.5),
            ck.LinearInequality([[1, 1, 0, 0], [1, -1, 0, 0]], -0.5, 0.5),
        ),
        (
            ck.NonlinearEquality(lambda x: abs(x[0] - 2 * x[1] - 1)),
            ck.LinearEquality([1, -2, 0, 0], 1),
        ),
    ],
)
def test_corners_and_kinks(kinked, straight):
    model = constant_velocity(1, 0.05, 1)
    zs = np.random.default_rng(0).normal([1.8, 1], size=(20, 2))
    close(smooth(model, "KF", zs, kinked).x, smooth(model, "KF", zs, straight).x, 1e-6)


def swing(x, dt=None, u=0.0):
    return np.array([x[0] + 0.2 * x[1], x[1] - 0.2 * np.sin(x[0]) + np.sum(u)])


def height(x):
    assert x[0] <= 1, "called outside the bounds"
    return np.array([np.sin(x[0])])


class Pendulum(ExtendedKalmanFilter):
    def predict_x(self, u=0):
        self.F, self.x = np.array([[1, 0.2], [-0.2 * np.cos(self.x[0]), 1]]), swing(self.x, u=u)


class Stale(ExtendedKalmanFilter):
    """Its F is left to the user's loop, and it takes its input from a clock of its own."""

    time = 0

    def predict_x(self, u=0):
        self.x, self.time = swing(self.x, u=PUSHES[self.time]), self.time + 1


PUSHES = 0.02 * np.cos(np.arange(25))


@pytest.mark.parametrize("cls", [Pendulum, Stale, UnscentedKalmanFilter])
def test_a_nonlinear_model_is_bounded_least_squares(cls):
    zs = 0.95 * np.sin(0.2 * np.arange(1, 26)) + 0.05 * np.random.default_rng(0).normal(size=25)
    options = {"HJacobian": lambda x: np.array([[np.cos(x[0]), 0]]), "Hx": height}
    if cls is UnscentedKalmanFilter:
        kf, options = cls(2, 1, 1, height, swing, MerweScaledSigmaPoints(2, 0.5, 2, 1)), {}
    else:
        kf = cls(2, 1)
    kf.x, kf.P, kf.Q, kf.R = np.array([0, 1.0]), 0.04 * np.eye(2), 0.01 * np.eye(2), 0.0025
    kf = ck.constrain(
        kf,
        ck.Bounds(upper=1, indices=0),
        feasible_sigma_points=not options,
        constrain_prediction=True,
    )
    result = ck.smooth(kf, zs, **options, **({} if cls is Stale else {"us": PUSHES}))

    def misses(v):
        xs = v.reshape(-1, 2)
        moves = [xs[k + 1] - swing(xs[k], u=u) for k, u in enumerate(PUSHES)]
        return np.r_[5 * (xs[0] - [0, 1]), 10 * np.ravel(moves), 20 * (np.sin(xs[1:, 0]) - zs)]

    fit = least_squares(misses, np.zeros(52), bounds=(-np.inf, np.tile([1, np.inf], 26)), **TIGHT)
    assert result.x[:, 0].max() == pytest.approx(1, abs=1e-8) and result.x[:, 0].max() <= 1
    close(result.x.ravel(), fit.x[2:], 1e-6)
    close(
        result.P.diagonal(0, 1, 2).ravel(), np.linalg.inv(fit.jac.T @ fit.jac).diagonal()[2:], 1e-6
    )


def test_an_angle_that_wraps():
    def minus(a, b):
        return wrapped(a - b)

    def mean(sigmas, weights):
        return np.arctan2(weights @ np.sin(sigmas), weights @ np.cos(sigmas))

    kf = UnscentedKalmanFilter(
        1, 1, 1, lambda x: x, lambda x, dt: wrapped(x + 0.5), MerweScaledSigmaPoints(1, 0.5, 2, 1),
        x_mean_fn=mean, z_mean_fn=mean, residual_x=minus, residual_z=minus,
    )  # fmt: skip
    kf.P, kf.Q, kf.R = 0.1 * np.eye(1), 0.01 * np.eye(1), 0.04 * np.eye(1)
    angles = 0.5 * np.arange(1, 31) + 0.2 * np.random.default_rng(0).normal(size=30)
    plain = Model(kf.x, kf.P, np.eye(1), kf.Q, np.eye(1), kf.R).build()
    plain.B = 1
    expected = ck.smooth(plain, angles, us=np.full(30, 0.5)).x
    close(wrapped(ck.smooth(kf, wrapped(angles)).x - expected), 0, 1e-7)


@pytest.mark.parametrize(
    ("model", "constraint", "error", "words"),
    [
        (CIRCLE, ck.NonlinearInequality(np.linalg.norm, upper=-1), ck.InfeasibleError, "^step 0: "),
        (
            CIRCLE.but(F=1.05 * TURN, Q=np.zeros((2, 2))),
            ck.unit_norm(),
            ck.InfeasibleError,
            "^step 1: .* unit_norm .* no noise",
        ),
        (CIRCLE, ck.NonlinearEquality(lambda x: float(x[0] > 0)), ck.ConstraintError, "signed"),
    ],
)
def test_curves_that_cannot_be_met(model, constraint, error, words):
    with pytest.raises(error, match=words):
        smooth(model, "KF", AROUND, constraint)


def test_a_run_that_does_not_converge_says_so():
    kf = CIRCLE.build("UKF")
    kf.hx = lambda x: x + 3 * np.floor(x)  # the measurements lie in its jumps
    with pytest.raises(ck.ConvergenceError, match=r"did not converge.* at step \d+"):
        ck.smooth(kf, np.full((4, 2), 2.5))


@pytest.mark.slow
@pytest.mark.parametrize("problem", [bounded.reactor2, bounded.reactor3])
def test_the_reactors(problem):
    p = problem(6)
    best = min(p.error(p.filtered(method=method)) for method in ("projection", "truncation"))
    assert p.error(p.smoothed()) < 0.5 * best


@pytest.mark.slow
def test_dancer_recording():
    table = np.array(recording("cmu_skeleton/dance.csv").tolist())[:, 1:]
    model, bones, zs, truth = scenarios.dancer(table)
    xs = ck.smooth(ck.constrain(model.build(), bones), zs, keep_P=False).x
    assert scenarios.joint_error(xs, truth) <= 0.0425
    close(scenarios.bone_lengths(xs) - scenarios.bone_lengths(truth).mean(axis=0), 0, 1e-12)


@pytest.mark.slow
def test_dancer_recording_by_filterpys_smoother():
    table = np.array(recording("cmu_skeleton/dance.csv").tolist())[:, 1:]
    model, bones, zs, truth = scenarios.dancer(table)
    kf = ck.constrain(model.build(), bones)
    xs = kf.rts_smoother(*kf.batch_filter(zs)[:2])[0]
    assert scenarios.joint_error(xs, truth) <= 0.05
    close(scenarios.bone_lengths(xs) - scenarios.bone_lengths(truth).mean(axis=0), 0, 1e-12)


def test_a_jacobian_that_is_slightly_off_is_not_trusted():
    model, rng = random_model(4)
    zs, kf = 3 * rng.normal(size=(10, 2)), model.build("EKF")
    found = ck.smooth(kf, zs, HJacobian=lambda x: 1.001 * model.H, Hx=model.H.dot)
    close(found.x, model.build().rts_smoother(*model.build().batch_filter(zs)[:2])[0], 1e-6)


def rms(xs, truth):
    return np.sqrt(np.mean((xs - truth) ** 2))


def test_eulers_rule_with_noise_along_the_circle():
    truth = on_circle(0.02 * np.arange(1, 51)).T
    model = CIRCLE.but(
        F=np.array([[1, -0.02], [0.02, 1]]), P=1e-4 * np.eye(2), R=0.0025 * np.eye(2)
    )
    Qs = 1e-6 * (np.eye(2) - truth[:, None] * truth[..., None])
    found, free = (smooth(model, "KF", truth, rule, Qs=Qs).x for rule in (ck.unit_norm(), []))
    assert rms(found, truth) < 0.1 * rms(free, truth)


class Attitude(ExtendedKalmanFilter):
    def predict_x(self, u=0):
        T = scenarios.tangents(self.x)
        self.Q, self.x = 0.01**2 * T @ T.T, self.F @ self.x


@pytest.mark.parametrize("norm", [ck.unit_norm(), ck.NonlinearEquality(lambda q: q @ q, 1)])
def test_a_quaternion_by_eulers_rule(norm):
    rng, rate, truth = np.random.default_rng(0), np.array([0.06, -0.03, 0.07]), [np.eye(4)[3]]
    for _ in range(150):
        turn = Rotation.from_rotvec(rate + 0.01 * rng.normal(size=3))
        truth.append(scenarios.right_product(turn.as_quat()) @ truth[-1])
    truth, eye = np.array(truth[1:]), np.eye(4)
    zs, F = truth + 0.05 * rng.normal(size=truth.shape), scenarios.right_product([*rate / 2, 1])
    kf = Model(eye[3], 0.01 * eye, F, eye, eye, 0.05**2 * eye).build("EKF", cls=Attitude)
    kf, functions = ck.constrain(kf, norm), {"HJacobian": lambda q: eye, "Hx": lambda q: q}
    smoothed, filtered = (run(kf, zs, **functions).x for run in (ck.smooth, ck.filter_many))
    close(np.linalg.norm(smoothed, axis=1), 1, 1e-13)
    assert rms(smoothed, truth) < 0.85 * rms(filtered, truth)


def test_on_the_earth_with_no_radial_velocity():
    radius, model = 6.371e6, constant_velocity(1, 0, 25)
    Q = np.kron(Q_discrete_white_noise(2, 1, 0.1), np.eye(2))
    model = model.but(x=np.array([radius, -5, 0, 5]), P=25 * np.eye(4), Q=Q)
    truth = radius * on_circle(5 * np.arange(20) / radius).T
    zs = truth + 5 * np.random.default_rng(0).normal(size=truth.shape)
    level = ck.NonlinearEquality(lambda x: [np.hypot(*x[:2]), x[:2] @ x[2:] / radius], [radius, 0])
    xs = smooth(model, "KF", zs, level).x
    close([level.fun(x) for x in xs], np.tile(level.b, (20, 1)), 1e-7)
    assert rms(xs[:, :2], truth) < rms(smooth(model, "KF", zs).x[:, :2], truth)


def test_P_is_tangent_at_the_result():
    eye = 0.01 * np.eye(2)
    found = smooth(CIRCLE.but(F=np.eye(2), P=eye, Q=eye, R=eye), "KF", [[1, 0.05]], ck.unit_norm())
    assert ck.nees(found.x[0], found.P[0], on_circle(0.1)) == pytest.approx((0.67, 1), abs=0.01)


@every_kind
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_prior_at_the_centre_of_the_circle(kind):
    norm = ck.NonlinearEquality(np.linalg.norm, 1, lambda x: x / np.linalg.norm(x))
    found = smooth(CIRCLE.but(x=np.zeros(2)), kind, AROUND, norm).x
    close(found, smooth(CIRCLE, kind, AROUND, norm).x, 0.02)
