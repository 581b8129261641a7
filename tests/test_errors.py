"""Bad input names its cause and changes nothing."""

from types import SimpleNamespace

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

import constrainkf as ck
from models import random_model, still
from support import agree, every_kind, frozen, with_truncation

nan, inf = np.nan, np.inf


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda **k: ck.LinearEquality([1, nan], 0, **k), "A contains NaN"),
        (lambda **k: ck.LinearEquality([1, 1], inf, **k), "b contains NaN or infinity"),
        (lambda **k: ck.LinearEquality([[1, 1], [1]], 0, **k), "not an array of real numbers"),
        (lambda **k: ck.LinearEquality([1j, 1], 0, **k), "complex"),
        (lambda **k: ck.LinearEquality(np.ones((2, 2, 2)), 0, **k), "one row per constraint"),
        (lambda **k: ck.LinearEquality(np.eye(2), [1, 2, 3], **k), "3 entries.*2 row"),
        (lambda **k: ck.LinearEquality([0, 0], 1, **k), "all zeros"),
        (lambda **k: ck.LinearEquality([1, 1], 0, -1, **k), "not positive semi-definite"),
        (lambda **k: ck.LinearEquality(np.eye(2), 0, [[1, 2], [2, 1]], **k), "semi-definite"),
        (lambda **k: ck.LinearEquality(np.eye(2), 0, [[1, 0.5], [0, 1]], **k), "not symmetric"),
        (lambda **k: ck.LinearEquality(np.eye(2), 0, np.eye(3), **k), "must be 2 by 2"),
        (lambda **k: ck.Bounds(1, 0, **k), "no value lies between"),
        (lambda **k: ck.Bounds(nan, **k), "NaN"),
        (lambda **k: ck.Bounds([0, 0], [1, 1, 1], **k), "entries"),
        (lambda **k: ck.Bounds(0, indices=[0.5], **k), "integers"),
        (lambda **k: ck.LinearInequality([1, 1], [0, 0], **k), "entries"),
        (lambda **k: ck.NonlinearEquality([1, 1], **k), "must be functions"),
        (lambda **k: ck.fixed_distance(0, 1, -1, **k), "must be positive"),
        (lambda **k: ck.fixed_sum([1, 2], **k), "one number"),
    ],
)
def test_a_bad_constraint_fails_when_it_is_made(make, message):
    with pytest.raises(ck.ConstraintError, match=message) as caught:
        make(name="mine")
    assert "'mine'" in str(caught.value)


def test_contradictory_rows_are_named():
    with pytest.raises(ck.InfeasibleError, match=r"row 1 of .* contradicts row 0 of"):
        ck.LinearEquality([[1, 1], [2, 2]], [1, 3])
    with pytest.raises(ck.InfeasibleError, match=r"'two' contradicts .*'one'"):
        ck.project([0, 0], 1, ck.fixed_sum(1, name="one"), ck.LinearEquality([2, 2], 3, name="two"))


@pytest.mark.parametrize(
    ("constraints", "options", "message"),
    [
        (ck.LinearEquality([1, 1], 0), {}, "one row per constraint and one column per state"),
        (ck.Bounds([0, 0]), {}, "2 entries"),
        (ck.Bounds(0, indices=[4]), {}, "from 0 to 3"),
        (ck.unit_norm([1, 1]), {}, "at most once"),
        (ck.fixed_distance([0, 1], [2], 1), {}, "as many indices"),
        ([ck.Bounds(0), ck.fixed_sum(-1, [0, 1])], {}, "no state meets.*Bounds, fixed_sum"),
        ([ck.Bounds(0), ck.Bounds(upper=-1)], {}, "no state meets"),
        (np.eye(4), {}, "not a constraint"),
        ({"type": "eq"}, {}, "not a constraint"),
        ([], {"method": "magic"}, "augmentation, fusion, gain, projection, truncation"),
        ([], {"wieght": 1}, "unknown option wieght.*takes weight"),
        ([], {"method": "fusion", "weight": "identity"}, "takes no options"),
        ([], {"linearization": "twice"}, "auto, prediction, iterated"),
        ([], {"feedback": "no"}, "True or False"),
        ([], {"feasible_sigma_points": True}, "needs an UnscentedKalmanFilter"),
        ([], {"weight": "heavy"}, "'covariance', 'identity'"),
        (ck.Bounds(0), {"weight": np.diag([1, 1, 1, 0])}, "not positive definite"),
        (ck.Bounds(0), {"weight": np.eye(3)}, "must be 4 by 4"),
    ],
)
def test_bad_settings_fail_at_once_and_keep_the_old_ones(constraints, options, message):
    old = ck.fixed_sum(1)
    kf = ck.constrain(random_model(1)[0].build(), old)
    before = frozen(kf)
    with pytest.raises(ck.ConstraintError, match=message):
        ck.constrain(kf, constraints, **options)
    assert frozen(kf) == before and kf.constraints == (old,)


@pytest.mark.parametrize("thing", [SimpleNamespace(x=np.zeros(2)), KalmanFilter, None])
def test_unsupported_filters(thing):
    with pytest.raises(ck.ConstraintError, match=r"not supported.*adapter"):
        ck.constrain(thing, ck.Bounds(0))


def test_a_method_replaced_on_the_instance_is_refused():
    kf = KalmanFilter(2, 1)
    kf.update = print
    with pytest.raises(ck.ConstraintError, match="subclass"):
        ck.constrain(kf, ck.Bounds(0))


def test_constraints_cannot_be_edited():
    line = ck.LinearEquality([1, 1], 0)
    with pytest.raises(AttributeError, match=r"assign it to kf\.constraints"):
        line.b = 1
    with pytest.raises(ValueError, match="read-only"):
        line.b[0] = 1


def growing():
    sizes = iter(range(1, 1000))
    return lambda x: np.ones(next(sizes)) * x[0]


@every_kind
@with_truncation
@pytest.mark.parametrize(
    ("fun", "b", "jacobian", "error", "message"),
    [
        (lambda x: nan, 0, None, ck.ConstraintError, "returned NaN"),
        (lambda x: None, 0, None, ck.ConstraintError, "returned NaN"),
        (growing, 0, None, ck.ConstraintError, "changed size"),
        (lambda x: x[:2], [1, 2, 3], None, ck.ConstraintError, "3 entries"),
        (lambda x: np.outer(x, x), 0, None, ck.ConstraintError, "a row or a column"),
        (np.sum, 9, lambda x: [1, 1], ck.ConstraintError, r"must be \(1, 4\)"),
        (np.sum, 9, lambda x: x * nan, ck.ConstraintError, "Jacobian has NaN"),
        (np.sum, 9, lambda x: -np.ones(4), ck.ConvergenceError, "Jacobian is right"),
        (lambda x: 1.0, 0, None, ck.ConstraintError, "vanishes"),
        (lambda x: x @ x, -1, lambda x: 2 * x, ck.ConvergenceError, "at most 100"),
    ],
)
def test_bad_functions(kind, method, fun, b, jacobian, error, message):
    model, _ = random_model(2)
    constraint = ck.NonlinearEquality(
        growing() if fun is growing else fun, b, jacobian, name="mine"
    )
    kf = ck.constrain(model.build(kind), constraint, method=method)
    kf.predict()
    before = frozen(kf)
    with pytest.raises(error, match=message) as caught:
        model.update(kf, [1, 2])
    assert "'mine'" in str(caught.value)
    assert frozen(kf) == before


@pytest.mark.parametrize("linearization", ["auto", "prediction", "iterated"])
def test_a_unit_norm_from_zero(linearization):
    kf = ck.constrain(still([0, 0], np.eye(2)).build(), ck.unit_norm(), linearization=linearization)
    with pytest.raises(ck.ConstraintError, match="unit_norm: the Jacobian vanishes"):
        kf.update(None)


@every_kind
@pytest.mark.parametrize(
    ("z", "message"),
    [
        ([1, inf], "infinite"),
        ([1, 2, 3], "3 entries|3 by 3"),
        (1, "1 entries|1 by 1"),
        ("ab", "text"),
        (np.eye(2), "shape"),
    ],
)
def test_bad_measurements(kind, z, message):
    model, _ = random_model(3)
    kf = ck.constrain(model.build(kind), ck.Bounds(0))
    kf.predict()
    before = frozen(kf)
    with pytest.raises(ck.ConstraintError, match=message):
        model.update(kf, z)
    assert frozen(kf) == before


@every_kind
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("x", [nan, 1]),
        ("x", [inf, 1]),
        ("x", [1, 2, 3]),
        ("P", [[1, 0], [0, nan]]),
        ("P", np.eye(3)),
    ],
)
def test_a_bad_state(kind, name, value):
    model = still([0, 1], np.eye(2))
    kf = ck.constrain(model.build(kind), ck.Bounds(0, indices=1))
    setattr(kf, name, np.array(value, float))
    before = frozen(kf)
    for call in (
        kf.predict,
        lambda: model.update(kf, [1, 1]),
        lambda: model.update(kf, None),
        lambda: ck.constrain(kf, ck.Bounds(0)),
    ):
        with pytest.raises(ck.ConstraintError, match=r"state x|covariance P"):
            call()
        assert frozen(kf) == before


def test_a_negative_variance():
    with pytest.raises(ck.ConstraintError, match="not positive semi-definite"):
        ck.project([0, 0], [[1, 2], [2, 1]], ck.fixed_sum(1))
    kf = ck.constrain(KalmanFilter(2, 1), ck.fixed_sum(1))
    kf.P = np.diag([1.0, -1.0])
    with pytest.raises(ck.ConstraintError, match="not positive semi-definite"):
        kf.update(None)


@every_kind
@with_truncation
@pytest.mark.parametrize("feedback", [True, False])
@pytest.mark.parametrize("error", [KeyError("mine"), ValueError("mine"), KeyboardInterrupt()])
def test_the_users_exception_passes_through_and_the_run_goes_on(kind, method, feedback, error):
    model, failing = random_model(4)[0], []

    def length(x):
        if failing:
            raise error
        return x @ x

    constraints = ck.NonlinearEquality(length, 4), ck.fixed_sum(1, noise=0.1)
    kf, calm = (
        ck.constrain(model.build(kind), constraints, method=method, feedback=feedback)
        for _ in range(2)
    )
    for f in (kf, calm):
        model.step(f, [1, 2])
        f.predict()
    before = frozen(kf)
    failing.append(True)
    with pytest.raises(type(error)) as caught:
        model.update(kf, [0, 1])
    assert caught.value is error and frozen(kf) == before
    failing.clear()
    for f in (kf, calm):
        model.update(f, [0, 1])
    agree(kf, calm, 0)


@pytest.mark.parametrize("kind", ["KF", "UKF"])
def test_a_batch_is_all_or_nothing(kind):
    kf = ck.constrain(random_model(5)[0].build(kind), ck.fixed_sum(1))
    before = frozen(kf)
    with pytest.raises(ck.ConstraintError, match=r"step 2.*infinite"):
        kf.batch_filter(np.array([[1, 2], [1, 2], [inf, 0]]))
    with pytest.raises(ck.ConstraintError, match="each of the 3 steps"):
        kf.batch_filter(np.ones((3, 2)), constraints=[None])
    assert frozen(kf) == before and kf.constraint_report is None


@every_kind
def test_an_exact_measurement_of_what_a_constraint_fixes(kind):
    model = still([1, 1], np.eye(2), R=0).but(R=np.diag([0.0, 1.0]))
    kf = ck.constrain(model.build(kind), ck.LinearEquality([1, 0], 0))
    model.step(kf, None)
    with pytest.raises(ck.ConstraintError, match="S is singular"):
        model.update(kf, [0.5, 1])
    model.update(kf, [0, 3])
    agree(kf, ([0, 2], np.diag([0, 0.5])))
