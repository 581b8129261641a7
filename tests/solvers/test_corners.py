"""Kinks, corners, thin cones and coarse functions."""

import itertools

import daqp
import numpy as np
import pytest
from scipy import optimize
from scipy.spatial import ConvexHull
from scipy.stats import truncnorm

import constrainkf as ck
import oracles
from models import constant_velocity, covariance, still
from support import Counted, agree, close

SQUARE = np.array([[2.0, 2], [12, 2], [12, 12], [2, 12]])


class Fence:
    """A convex polygon on the first two states, as rows G x ≥ h and as a signed distance."""

    def __init__(self, points):
        hull = ConvexHull(points)
        self.corners, self.G, self.h = (
            points[hull.vertices],
            -hull.equations[:, :2],
            hull.equations[:, 2],
        )
        self.edges = np.roll(self.corners, -1, axis=0) - self.corners

    def _away(self, x):
        offsets = x[:2] - self.corners
        along = np.clip((offsets * self.edges).sum(1) / (self.edges**2).sum(1), 0, 1)
        return min(offsets - along[:, None] * self.edges, key=np.linalg.norm)

    def distance(self, x):
        depth = (self.h - self.G @ x[:2]).max()
        return depth if depth <= 0 else np.linalg.norm(self._away(x))

    def slope(self, x):
        distance, nearest = self.distance(x), (self.h - self.G @ x[:2]).argmax()
        normal = self._away(x) / distance if distance > 0 else -self.G[nearest]
        return np.pad(normal, (0, len(x) - 2))


def outside_a_random_fence(seed):
    rng = np.random.default_rng(seed)
    fence = Fence(
        rng.normal(size=(rng.integers(3, 30), 2)) * rng.uniform(1, 20, 2) + 10 * rng.normal(size=2)
    )
    x = rng.normal(size=rng.choice([2, 4]))
    x[:2] = rng.choice(fence.corners)
    while fence.distance(x) <= 1e-6:
        x[:2] += rng.normal(size=2) * 10 ** rng.uniform(-3, 1.5)
    P = covariance(rng, len(x)) * 10 ** rng.uniform(-2, 2)
    rows = np.pad(fence.G, ((0, 0), (0, len(x) - 2)))
    return fence, x, P, oracles.least_distance(x, np.linalg.cholesky(P / P[0, 0]), rows, fence.h)


@pytest.mark.parametrize("seed", range(60))
def test_a_polygon_as_a_signed_distance(seed):
    fence, x, P, expected = outside_a_random_fence(seed)
    distance = Counted(fence.distance)
    found, _ = ck.project(x, P, ck.NonlinearInequality(distance, upper=0))
    close(found, expected, 1e-6)
    assert distance.calls <= 300 and fence.distance(found) < 1e-10


@pytest.mark.parametrize("seed", range(60, 68))
@pytest.mark.parametrize("form", ["jacobian", "inward", "unsigned", "edge", "map"])
def test_a_polygon_in_other_forms(seed, form):
    fence, x, P, expected = outside_a_random_fence(seed)
    origin = np.pad([5e5, 5e6], (0, len(x) - 2)) * (form == "map")
    constraint = {
        "jacobian": ck.NonlinearInequality(fence.distance, upper=0, jacobian=fence.slope),
        "inward": ck.NonlinearInequality(lambda s: -fence.distance(s), lower=0),
        "unsigned": ck.NonlinearInequality(lambda s: max(fence.distance(s), 0), upper=0),
        "edge": ck.NonlinearEquality(fence.distance),
        "map": ck.NonlinearInequality(lambda s: fence.distance(s - origin), upper=0),
    }[form]
    close(
        ck.project(x + origin, P, constraint)[0] - origin, expected, 1e-4 if origin.any() else 1e-6
    )


def test_the_corner_of_a_max_norm():
    box = ck.NonlinearInequality(lambda x: np.abs(x).max(), upper=10)
    close(ck.project([12.5, 12.7], np.eye(2), box)[0], [10, 10])


@pytest.mark.parametrize("order", [1, np.inf])
@pytest.mark.parametrize("n", [2, 3, 6])
def test_the_balls_of_norms_with_corners(order, n):
    signs = np.array(list(itertools.product([1, -1], repeat=n)))
    rows = signs if order == 1 else np.vstack([np.eye(n), -np.eye(n)])
    for seed in range(5):
        rng = np.random.default_rng(seed)
        x, P = 3 * rng.normal(size=n), covariance(rng, n)
        found, _ = ck.project(
            x, P, ck.NonlinearInequality(lambda s: np.linalg.norm(s, order), upper=1)
        )
        close(
            found, oracles.least_distance(x, np.linalg.cholesky(P), rows, -np.ones(len(rows))), 1e-6
        )


@pytest.mark.parametrize("with_jacobian", [True, False])
def test_the_corner_of_a_square(with_jacobian):
    x, P = np.array([1.7, 1.5, -0.1, -0.2]), np.kron([[0.5, 0.16], [0.16, 0.13]], np.eye(2))
    fence = Fence(SQUARE)
    inside = ck.NonlinearInequality(
        fence.distance, upper=0, jacobian=fence.slope if with_jacobian else None
    )
    close(ck.project(x, P, inside)[0], [2, 2, -0.1 + 0.32 * 0.3, -0.2 + 0.32 * 0.5])


def test_parked_in_the_corner_of_a_square():
    model = constant_velocity(1, 0.05, R=1).but(x=np.array([2.3, 2.3, 0, 0]))
    both = ck.NonlinearInequality(Fence(SQUARE).distance, upper=0), ck.Bounds(2, 12, [0, 1])
    fenced, bounded = (ck.constrain(model.build(), constraint) for constraint in both)
    corners = 0
    for z in 2.3 + np.random.default_rng(0).normal(size=(200, 2)):
        model.step(fenced, z)
        model.step(bounded, z)
        agree(fenced, bounded, 1e-6)
        corners += len(bounded.constraint_report.active) == 2
    assert corners > 10


@pytest.mark.parametrize("with_jacobian", [True, False])
@pytest.mark.parametrize("start", [[0, 0, 0, 0], [-3, 4, 8, 6], [300, -200, 0, 0]])
def test_a_road_as_an_unsigned_distance(with_jacobian, start):
    row, rng = np.array([-0.6, 0.8, 0, 0]), np.random.default_rng(1)
    slope = (lambda x: np.sign(row @ x - 5) * row) if with_jacobian else None
    both = ck.NonlinearEquality(lambda x: abs(row @ x - 5), 0, slope), ck.LinearEquality(row, 5)
    model = constant_velocity(1, 1, R=100).but(x=np.array(start, float))
    unsigned, linear = (ck.constrain(model.build(), constraint) for constraint in both)
    for k in range(60):
        z = None if k % 7 == 3 else [-3 + 8 * k, 4 + 6 * k] + 10 * rng.normal(size=2)
        model.step(unsigned, z)
        model.step(linear, z)
        agree(unsigned, linear, 1e-5)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("width", [None, 1e-3, 0.5])
def test_a_ring_road_as_an_unsigned_distance(seed, width):
    rng = np.random.default_rng(seed)
    x, P = 5 * rng.normal(size=2), covariance(rng, 2)

    def distance(s):
        return abs(np.hypot(*s) - 5)

    road = (
        ck.NonlinearInequality(distance, upper=width) if width else ck.NonlinearEquality(distance)
    )
    found, _ = ck.project(x, P, road)
    assert distance(found) == pytest.approx(min(width or 0, distance(x)), abs=1e-9)
    pull = np.linalg.solve(P, x - found)  # at an optimum it has no part along the ring
    assert abs(pull @ [found[1], -found[0]]) <= 1e-4 * np.linalg.norm(pull)


def test_the_tip_of_the_cone_of_covariances():
    least = Counted(lambda x: np.linalg.eigvalsh([[x[0], x[1]], [x[1], x[2]]])[0])
    found, _ = ck.project(
        [-2.3, -0.2, -1.2], np.diag([1, 0.5, 1]), ck.NonlinearInequality(least, 0.01)
    )
    close(found, [0.01, 0, 0.01])
    assert least.calls < 500


@pytest.mark.parametrize("result", [np.float32, lambda value: float(np.float32(value))])
def test_a_function_in_single_precision(result):
    disc = ck.NonlinearInequality(lambda x: result(x @ x), upper=1)
    close(ck.project([3, 4], np.eye(2), disc)[0], [0.6, 0.8], 3e-6)


def test_a_circle_in_single_precision_is_tracked_like_one_in_double():
    model, rng = still([1, 0], np.eye(2), R=0.01).but(Q=1e-3 * np.eye(2)), np.random.default_rng(0)
    both = ck.NonlinearEquality(lambda x: np.float32(x @ x), 1), ck.unit_norm()
    single, double = (ck.constrain(model.build(), constraint) for constraint in both)
    for z in [0.6, 0.8] + 0.1 * rng.normal(size=(30, 2)):
        model.step(single, z)
        model.step(double, z)
        agree(single, double, 1e-4)


@pytest.mark.parametrize("e", [1e-3, 1e-6, 1e-9])
def test_a_thin_cone(e):
    cone = ck.LinearInequality([[1 + e, 1 - e], [e - 1, -1 - e]], 0)
    close(ck.project([-1, 0.3], np.eye(2), cone)[0], [0, 0], 1e-15 / e)


@pytest.mark.parametrize("e", [1e-4, 3e-5])
def test_the_tip_of_a_thin_cone_keeps_its_digits(e):
    rng = np.random.default_rng(0)
    for _ in range(20):
        turn, tip = np.linalg.qr(rng.normal(size=(2, 2)))[0], rng.normal(size=2)
        rows = np.array([[e, 1], [e, -1]]) @ turn
        x = tip + [-1, 0.3] @ turn
        close(ck.project(x, np.eye(2), ck.LinearInequality(rows, rows @ tip))[0], tip, 1e-14 / e)


def test_digits_that_daqp_loses_are_won_back(monkeypatch):
    solve = daqp.solve

    def blurred(*args, **kwargs):
        u, *rest = solve(*args, **kwargs)
        return u + 1e-7, *rest

    monkeypatch.setattr(daqp, "solve", blurred)
    close(ck.project([-1, 2], [[1, 0.8], [0.8, 1]], ck.Bounds(0))[0], [0, 2.8], 1e-14)


def test_bounds_that_only_a_tiny_variance_can_meet():
    e = 1e-11
    P = np.array([[1, e - 1, 0.5], [e - 1, 1, 0.5 * e**0.5 - 0.5], [0.5, 0.5 * e**0.5 - 0.5, 1]])
    found, _ = ck.project([-1e-3, -1e-3, 0], P, ck.Bounds(0, indices=[0, 1]))
    close(found, [0, 0, 0.5 * e**0.5 * 1e-3 / e], 0.02)


@pytest.mark.parametrize("seed", range(20))
def test_a_tree_of_bones_with_one_loose_joint(seed):
    rng, joints = np.random.default_rng(seed), 4 + seed % 14
    parents, lengths = (
        [rng.integers(max(i - 3, 0), i) for i in range(1, joints)],
        rng.uniform(0.1, 0.5, joints),
    )
    truth, bones = np.zeros((joints, 3)), []
    for i, parent in enumerate(parents, 1):
        direction = rng.normal(size=3)
        truth[i] = truth[parent] + lengths[i] * direction / np.linalg.norm(direction)
        bones.append(ck.fixed_distance(3 * i + np.arange(3), 3 * parent + np.arange(3), lengths[i]))
    sigma = np.repeat(0.03 * np.where(np.arange(joints) == rng.integers(joints), 600**0.5, 1), 3)
    x = truth.ravel() + sigma * rng.normal(size=sigma.size)
    stepped = ck.constrain(still(x, np.diag(sigma**2)).build(), bones)
    stepped.update(None)
    nearest, _ = ck.project(x, np.diag(sigma**2), bones)
    for found in (stepped.x.reshape(-1, 3), nearest.reshape(-1, 3)):
        close(np.linalg.norm(found[1:] - found[parents], axis=1), lengths[1:], 1e-12)
    normals, move = (
        np.array([bone.jacobian(nearest) for bone in bones]) * sigma,
        (nearest - x) / sigma,
    )
    close(normals.T @ np.linalg.lstsq(normals.T, move, rcond=None)[0], move, 1e-3)


def test_the_jacobian_of_scipys_constraint_is_used():
    fun, jac = Counted(lambda x: x @ x), Counted(lambda x: 2 * x)
    found, _ = ck.project(np.full(25, 1.0), 1, optimize.NonlinearConstraint(fun, -np.inf, 1, jac))
    close(found, 0.2)
    assert jac.calls and fun.calls < 50  # one finite difference would take as many


@pytest.mark.parametrize("wrapped", [True, False])
def test_a_curved_limit_truncates_along_its_tangent(wrapped):
    disc, radial = ck.NonlinearInequality(lambda x: x @ x, upper=25), np.array([0.6, 0.8])
    kf = ck.constrain(still(6 * radial, np.eye(2)).build(), disc, method="truncation")
    kf.update(None)
    x, P = (kf.x, kf.P) if wrapped else ck.truncate(6 * radial, np.eye(2), disc)
    mean, variance = truncnorm.stats(-np.inf, -1, loc=6)
    close(x, mean * radial, 1e-7)
    close(P, np.eye(2) + (variance - 1) * np.outer(radial, radial), 1e-7)


@pytest.mark.parametrize("lower", [9, 16])
def test_a_state_that_is_off_by_rounding_stays_where_it_is(lower):
    rng, shell = np.random.default_rng(0), ck.NonlinearInequality(lambda x: x @ x, lower, 16)
    for _ in range(60):
        x = rng.normal(size=3) * 10 ** rng.uniform(-3, 0, 3)
        x *= 4 / np.linalg.norm(x) * (1 + 10 ** rng.uniform(-15.5, -12))
        L = rng.normal(size=(3, 3)) * 10 ** rng.uniform(-1, 1, (3, 1))
        close(ck.project(x, L @ L.T, shell)[0], x, 1e-7)
