"""Mistakes in Q, R and P, and whose fault an error is."""

import warnings

import numpy as np
import pytest

import constrainkf as ck
from models import random_model
from support import every_kind

MODEL, _ = random_model(0)
ZS = np.random.default_rng(0).normal(size=(30, 2))
RUNS = {
    "loop": lambda kf: [MODEL.step(kf, z) for z in ZS],
    "batch_filter": lambda kf: kf.batch_filter(ZS),
    "filter_many": lambda kf: ck.filter_many(kf, [ZS, ZS], innovations=True),
    "smooth": lambda kf: ck.smooth(kf, [ZS, ZS]),
    "fit": lambda kf: ck.fit(kf, ZS),
}


def of_numbers(run, kf):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(kf)
    return [str(w.message) for w in caught if "np.eye" in str(w.message)]


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize(("name", "size"), [("R", 2), ("Q", 4)])
@pytest.mark.parametrize("kind", ["KF", "UKF"])
def test_a_number_for_a_matrix_warns_once(run, name, size, kind):
    kf = ck.constrain(MODEL.build(kind), ck.Bounds(-50))
    setattr(kf, name, 5)
    (message,) = of_numbers(RUNS[run], kf)
    assert f"kf.{name} = 5 * np.eye({size})" in message


def test_and_when_it_is_assigned_halfway():
    kf = ck.constrain(MODEL.build(), ck.Bounds(-50))
    assert not of_numbers(RUNS["loop"], kf)
    kf.R = 5
    assert len(of_numbers(RUNS["loop"], kf)) == 1


def test_numbers_that_mean_one_thing_do_not():
    kf = ck.constrain(random_model(0, 2, 1)[0].build(), ck.Bounds(-50))
    kf.R, kf.Q = 5, 0
    assert not of_numbers(lambda kf: kf.batch_filter(ZS[:, 0]), kf)
    kf.Q = 5
    assert not of_numbers(lambda kf: ck.filter_many(kf, ZS[:, 0], Qs=[np.eye(2)] * 30), kf)


@every_kind
@pytest.mark.parametrize("name", "PQR")
def test_a_negative_variance(kind, name):
    kf = MODEL.build(kind)
    variances = np.full(len(getattr(kf, name)), 1e6)
    variances[1] = -0.01
    setattr(kf, name, np.diag(variances))
    with pytest.raises(ck.ConstraintError, match=f"{name} has the negative variance -0.01"):
        ck.constrain(kf, ck.Bounds(0))


@pytest.mark.parametrize("kind", ["EKF", "UKF"])
def test_the_users_own_linear_algebra_error_passes_through(kind):
    def failing(*args):
        raise np.linalg.LinAlgError("mine")

    kf = ck.constrain(MODEL.build(kind), ck.Bounds(0))
    kf.predict()
    with pytest.raises(np.linalg.LinAlgError, match="mine"):
        if kind == "EKF":
            kf.update(ZS[0], lambda x: MODEL.H, failing)
        else:
            kf.residual_x = failing
            kf.update(ZS[0])


@pytest.mark.parametrize("kind", ["KF", "UKF"])
@pytest.mark.parametrize("run", [ck.filter_many, ck.smooth])
def test_three_columns_for_two_sensors(kind, run):
    with pytest.raises(ck.ConstraintError, match="z has 3 entries"):
        run(ck.constrain(MODEL.build(kind), ck.Bounds(0)), np.ones((5, 3)))
