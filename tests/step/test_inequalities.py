"""Bounds and inequalities under projection."""

import numpy as np
import pytest
from scipy import optimize, sparse

import constrainkf as ck
import oracles
from models import Model, constant_velocity, covariance, random_model, still
from support import agree, close, every_kind, every_method, frozen, with_truncation

CORRELATED = [[1, 0.8], [0.8, 1]]
POSITIVE = ck.Bounds(0)


@every_kind
@every_method
@pytest.mark.parametrize(
    ("x", "P", "constraints", "expected"),
    [
        ([-1, 2], CORRELATED, POSITIVE, [0, 2.8]),
        ([-1, -0.1], CORRELATED, POSITIVE, [0, 0.7]),
        ([0.7, 0.5, -0.1], np.eye(3), [ck.fixed_sum(1), POSITIVE], [0.6, 0.4, 0]),
        ([3, 4], np.eye(2), ck.NonlinearInequality(lambda x: x @ x, upper=1), [0.6, 0.8]),
        ([-1, 2], np.diag([0, 1]), POSITIVE, [0, 2]),
    ],
)
def test_small_cases(kind, method, x, P, constraints, expected):
    close(ck.project(x, P, constraints)[0], expected, 1e-9)
    model = still(x, P)
    kf = ck.constrain(model.build(kind), constraints, method=method)
    model.step(kf, None)
    close(kf.x, np.maximum(x, 0) if method == "gain" and P is CORRELATED else expected, 1e-9)
    if constraints is POSITIVE:
        assert kf.x[0] == 0
        close(kf.P, P, 1e-12)


def test_a_state_that_is_not_a_number():
    with pytest.raises(ck.ConstraintError, match="state x contains NaN"):
        ck.project([np.nan, 1], np.eye(2), POSITIVE)


@every_kind
def test_a_box_area_stays_positive_in_the_prediction(kind):
    model = still([100, -30], np.diag([10, 4])).but(F=np.array([[1.0, 5], [0, 1]]))
    kf = ck.constrain(model.build(kind), ck.Bounds(1, indices=0), constrain_prediction=True)
    kf.predict()
    close(kf.x, [1, -20.727273], 1e-6)


@every_kind
def test_a_missed_measurement_is_still_constrained(kind):
    model = still([1, -2], np.eye(2)).but(F=np.array([[1.0, 1], [0, 1]]))
    kf = ck.constrain(model.build(kind), ck.Bounds(0, indices=[0]))
    model.step(kf, None)
    close(kf.x, [0, -1.5], 1e-12)


@pytest.mark.parametrize("flaw", ["none", "repeated", "vertex", "singular", "equalities", "weight"])
@pytest.mark.parametrize("n", [2, 5, 12, 30])
def test_matches_scipy_on_random_programs(n, flaw):
    for seed in range(10):
        rng = np.random.default_rng([n, seed])
        L = rng.normal(size=(n, n // 2 if flaw == "singular" else n + 2))
        inside, G = rng.normal(size=n), rng.normal(size=(2 * n if flaw == "vertex" else n, n))
        x = inside + L @ rng.normal(size=L.shape[1])
        if flaw == "repeated":
            G = np.vstack([G, 3 * G[:2], G[0] + G[1], np.eye(n)[0]])
        if flaw == "vertex":  # more rows meet at one point than there are states
            G *= np.sign(G @ rng.normal(size=n))[:, None]
        h = G @ inside - (0 if flaw in ("vertex", "repeated") else rng.random(len(G)))
        lower, upper = inside - rng.random(n), inside + rng.random(n)
        constraints = [ck.LinearInequality(G, h), ck.Bounds(lower, upper)]
        P, start, root, weight = L @ L.T, x, L, "covariance"
        if flaw == "equalities":
            A = rng.normal(size=(n // 2, n))
            constraints.append(ck.LinearEquality(A, A @ inside))
            start, C = oracles.on_plane(x, P, A, A @ inside)
            values, axes = np.linalg.eigh(C)
            root = axes[:, len(A) :] * np.sqrt(values[len(A) :])
        if flaw == "weight":
            weight = covariance(rng, n)
            root = np.linalg.cholesky(np.linalg.inv(weight))
        found, after = ck.project(x, P, *constraints, weight=weight)
        rows, floor = np.vstack([G, np.eye(n), -np.eye(n)]), np.concatenate([h, lower, -upper])
        close(found, oracles.least_distance(start, root, rows, floor), 1e-7)
        assert (lower <= found).all() and (found <= upper).all()
        close(after, C if flaw == "equalities" else P, 1e-9)


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # from older SLSQP
@pytest.mark.parametrize("seed", range(0, 29, 2))
def test_matches_scipy_on_curved_sets(seed):
    rng = np.random.default_rng(seed)
    n = 2 + seed
    x, P, M = 3 * rng.normal(size=n), covariance(rng, n), covariance(rng, n)
    both = optimize.NonlinearConstraint(
        lambda s: [s @ M @ s, np.exp(s).sum()],
        -np.inf,
        np.array([1, n + 1]),
        lambda s: [2 * M @ s, np.exp(s)],
    )
    plane, box = optimize.LinearConstraint(np.ones(n), 0.1, 0.1), optimize.Bounds(-0.4, np.inf)
    best = oracles.slsqp(x, P, [both, plane], np.zeros(n), box)

    def rows(s):
        values = np.concatenate([both.fun(s) - both.ub, [s.sum() - 0.1], s + 0.4])
        return values, np.vstack([both.jac(s), np.ones(n), np.eye(n)])

    best = oracles.sharpened(x, P, best, rows)
    close(ck.project(x, P, both, plane, box)[0], best, 1e-7)
    close(
        ck.project(x, P, optimize.NonlinearConstraint(both.fun, both.lb, both.ub), plane, box)[0],
        best,
        1e-7,
    )


def test_sets_with_no_interior():
    rng = np.random.default_rng(0)
    for _ in range(20):
        x, P = rng.normal(size=4), covariance(rng, 4)
        found, _ = ck.project(x, P, ck.fixed_sum(0), POSITIVE)
        assert (found >= 0).all()
        close(found, 0, 1e-13)
        halves = (
            ck.LinearInequality([1, 2, 3, 4], 0.3),
            ck.LinearInequality([1, 2, 3, 4], upper=0.3),
        )
        close(ck.project(x, P, halves)[0], oracles.on_plane(x, P, [1, 2, 3, 4], 0.3)[0], 1e-12)


@every_kind
@with_truncation
def test_scipys_classes_and_equal_limits(kind, method):
    model, _ = random_model(1)
    theirs = (
        optimize.LinearConstraint(
            sparse.csr_matrix([[1, 1, 0, 0], [0, 1, 1, 0]]), [1, -np.inf], [1, 0]
        ),
        optimize.Bounds([-5, -5, -5, 0.1], [5, 5, 5, 0.1]),
        optimize.NonlinearConstraint(lambda x: [x[0] ** 2 + x[2], x[0]], [2, -4], [2, 4]),
    )
    ours = (
        ck.LinearEquality([[1, 1, 0, 0], [0, 0, 0, 1]], [1, 0.1]),
        ck.LinearInequality([0, 1, 1, 0], upper=0),
        ck.Bounds(-5, 5, [0, 1, 2]),
        ck.NonlinearEquality(lambda x: x[0] ** 2 + x[2], 2),
        ck.NonlinearInequality(lambda x: x[0], -4, 4),
    )
    first, second = (ck.constrain(model.build(kind), c, method=method) for c in (theirs, ours))
    for kf in (first, second):
        model.step(kf, [1, 2])
        model.step(kf, [0, 1])
    agree(first, second, 1e-7)
    assert first.constraints == theirs
    assert first.x[3] == 0.1 and first.x[1] + first.x[2] <= 1e-12
    close([first.x[0] + first.x[1], first.x[0] ** 2 + first.x[2]], [1, 2], 1e-12)


@every_kind
@with_truncation
@pytest.mark.parametrize("linearization", ["auto", "iterated"])
def test_an_arc_of_a_circle(kind, method, linearization):
    rng = np.random.default_rng(2)
    model = still([0.6, 0.8], np.eye(2), R=0.1).but(Q=0.1 * np.eye(2))
    arc = ck.unit_norm(), POSITIVE, ck.NonlinearInequality(lambda x: x[0] * x[1], upper=0.49)
    kf = ck.constrain(model.build(kind), arc, method=method, linearization=linearization)
    for z in 0.3 + rng.normal(size=(15, 2)):
        model.step(kf, z)
        close(kf.x @ kf.x, 1, 1e-12)
        assert kf.x.min() >= 0 and kf.x.prod() <= 0.49 + 1e-12


@with_truncation
def test_an_empty_curved_set(method):
    apart = ck.NonlinearInequality(lambda x: x @ x, upper=1, name="ball"), ck.Bounds(2)
    kf = ck.constrain(still([3, 4], np.eye(2)).build(), apart, method=method)
    before = frozen(kf)
    with pytest.raises(ck.InfeasibleError, match="'ball', Bounds"):
        kf.update([1, 1])
    assert frozen(kf) == before


def test_a_feasible_estimate_skips_the_solver(monkeypatch):
    import daqp

    model, _ = random_model(3)
    kf = ck.constrain(
        model.build(), ck.Bounds(-99, 99), ck.LinearInequality([1, 1, 0, 0], -99), ck.fixed_sum(1)
    )
    monkeypatch.delattr(daqp, "solve")
    model.step(kf, [1, 2])
    close(kf.x.sum(), 1)
    with pytest.raises(AttributeError):
        model.step(kf, [1e4, 2])


def test_many_bounds():
    x = np.linspace(-1, 2, 60)
    kf = ck.constrain(Model(x, *[np.eye(60)] * 5).build(), ck.Bounds(0, 1))
    kf.update(None)
    close(kf.x, np.clip(x, 0, 1), 1e-14)


def test_an_arc_on_the_far_side_of_the_circle():
    """The nearest corner of the box lies inside the circle, where no small move helps."""
    x, _ = ck.project([-0.1, -0.1], 1e-4 * np.eye(2), ck.unit_norm(), ck.Bounds([-0.3, -0.4]))
    close(x @ x, 1, 1e-12)
    assert x[0] == pytest.approx(-0.3) or x[1] == pytest.approx(-0.4)


def test_states_that_are_all_but_zero_share_rows_with_large_ones():
    A = np.array([[1, 1, -1, 0, 0, 0], [0, 0, 1, 1, 1, -1.0]])
    along = np.eye(6) - np.linalg.pinv(A) @ A
    for seed in range(200):
        rng = np.random.default_rng(seed)
        L = along @ rng.normal(size=(6, 6))
        x = np.r_[1e-32 * rng.normal(size=3), 1e5 * rng.random(2), 0]
        x[5] = x[3] + x[4]
        found, _ = ck.project(x, L @ L.T, ck.LinearEquality(A, 0), POSITIVE)
        assert found.min() >= 0
        close(found, x, 1e-9)


SEESAW = constant_velocity(0.1, 100, 1, axes=1), ck.LinearInequality([1, 1], -1, 1)
SWINGS = (-1.0) ** np.arange(200)


@pytest.mark.parametrize("settings", [{"weight": "identity"}, {"method": "gain"}])
@pytest.mark.parametrize("engine", [None, "stepping", "compiled"])
def test_a_weight_that_makes_the_filter_diverge(settings, engine):
    if engine == "compiled":
        pytest.importorskip("numba")
    kf = ck.constrain(SEESAW[0].build(), SEESAW[1], **settings)
    with pytest.warns(ck.ConstraintWarning, match="weight='covariance'") as caught:
        if engine:
            ck.filter_many(kf, np.tile(SWINGS[:, None], (2, 1, 1)), engine=engine)
        else:
            kf.batch_filter(SWINGS)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error::constrainkf.ConstraintWarning")
def test_stable_filters_are_not_said_to_diverge():
    model, strip = SEESAW
    for settings in ({}, {"weight": "identity", "feedback": False}):
        xs = ck.constrain(model.build(), strip, **settings).batch_filter(SWINGS)[0]
        assert np.abs(xs).max() < 10
    leaving = ck.constrain(model.build(), ck.Bounds(upper=0, indices=0), weight="identity")
    assert leaving.batch_filter(np.arange(500.0) ** 3)[0][:, 0].max() <= 0
