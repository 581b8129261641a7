"""Q and R as users type them, mistakes in them, and whose fault an error is."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

import constrainkf as ck
import families
from models import random_model, still
from support import KINDS, agree, close, every_kind

MODEL, _ = random_model(0)
ZS = np.random.default_rng(0).normal(size=(30, 2))
RUNS = {
    "loop": lambda kf: [(MODEL.step(kf, z), kf.x.copy())[1] for z in ZS],
    "batch_filter": lambda kf: kf.batch_filter(ZS)[0],
    "rts_smoother": lambda kf: kf.rts_smoother(*kf.batch_filter(ZS)[:2])[0],
    "filter_many": lambda kf: ck.filter_many(kf, [ZS, ZS], innovations=True).S,
    "smooth": lambda kf: ck.smooth(kf, [ZS, ZS]).x,
    "fit": lambda kf: ck.fit(kf, ZS[:12], Q=None).fit_report.log_likelihood,
}


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("rules", [[], ck.Bounds(-0.5)])
@pytest.mark.parametrize("kind", ["KF", "UKF"])
def test_a_number_is_that_multiple_of_the_identity(run, rules, kind):
    kf, full = (ck.constrain(MODEL.build(kind), rules) for _ in range(2))
    kf.Q, kf.R, full.Q, full.R = 2, 5, 2 * np.eye(4), 5 * np.eye(2)
    close(RUNS[run](kf), RUNS[run](full), 1e-6)
    assert (kf.Q, kf.R) == (2, 5)


class Direct(KalmanFilter):
    def predict(self):
        KalmanFilter.predict(self)

    def update(self, z):
        KalmanFilter.update(self, z)


@pytest.mark.parametrize("rules", [[], ck.Bounds(-50)])
@pytest.mark.parametrize("Q", [1, np.ones(2), [[1.0]]])
@pytest.mark.parametrize("kind", ["KF", "EKF", "UKF", "subclass", "fading", "cubature"])
def test_and_so_it_is_for_every_class(kind, Q, rules):
    model = still([0, 0], np.zeros((2, 2)) + 1e-12 * np.eye(2))
    if kind in KINDS or kind == "subclass":
        kf = model.build(kind) if kind in KINDS else model.build(cls=Direct)
    else:
        kf = getattr(families, kind)(**vars(model))
    # Without an equality, these keep points that lack Q.
    rules = ck.LinearEquality([1, 1], 0, 1e30) if kind in ("UKF", "cubature") else rules
    kf = ck.constrain(kf, rules)
    kf.Q, kf.R = Q, 5
    model.step(kf, np.reshape([1.0, -1.0], np.shape(kf.x)))
    close(np.ravel(kf.x), [1 / 6, -1 / 6])


@pytest.mark.parametrize("run", [ck.filter_many, ck.smooth])
def test_numbers_run_compiled(run):
    pytest.importorskip("numba")
    kf, full = (ck.constrain(MODEL.build(), ck.fixed_sum(1)) for _ in range(2))
    kf.Q, kf.R, full.Q, full.R = 2, 5, 2 * np.eye(4), 5 * np.eye(2)
    close(run(kf, ZS, engine="compiled").x, run(full, ZS, engine="stepping").x)


@pytest.mark.parametrize("kind", [*KINDS, "subclass"])
@pytest.mark.parametrize("rules", [[], ck.Bounds(-50)])
@pytest.mark.parametrize("how", ["NaN", "kf.R", "R="])
def test_a_gap_by_nan_or_by_an_infinite_variance(kind, rules, how):
    class Passing(KalmanFilter):
        def update(self, z, R=None, H=None):
            KalmanFilter.update(self, z, R, H)

    model, R = still([0, 0, 0], np.eye(3)), np.diag([1, 1, np.inf])
    kf = ck.constrain(model.build(kind) if kind in KINDS else model.build(cls=Passing), rules)
    kf.R = R if how == "kf.R" else kf.R
    model.step(
        kf, np.array([1, 1, np.nan if how == "NaN" else 7]), **{"R": R} if how == "R=" else {}
    )
    agree(kf, ([0.5, 0.5, 0], np.diag([0.5, 0.5, 1])))
    assert ck.summarize([kf.constraint_report]).steps == 1


@pytest.mark.parametrize("engine", ["stepping", "compiled"])
@pytest.mark.parametrize("run", [ck.filter_many, ck.smooth])
def test_an_infinite_variance_in_a_run(run, engine):
    if engine == "compiled":
        pytest.importorskip("numba")
    kf, gappy = ck.constrain(MODEL.build(), ck.fixed_sum(1)), ZS.copy()
    Rs = np.repeat(MODEL.R[None], len(ZS), 0)
    Rs[::3, 1, 1], gappy[::3, 1] = np.inf, np.nan
    close(run(kf, ZS, Rs=Rs, engine=engine).x, run(kf, gappy).x)
    gappy[:, 1] = np.nan
    expected, kf.R = run(kf, gappy).x, Rs[0]
    close(run(kf, ZS, engine=engine).x, expected)


@pytest.mark.parametrize("how", ["scale", "diagonal"])
def test_a_fit_leaves_an_infinite_variance_alone(how):
    kf = ck.constrain(MODEL.but(R=np.diag([1, np.inf])).build(), ck.fixed_sum(1))
    one = ck.constrain(MODEL.but(R=np.eye(1), H=MODEL.H[:1]).build(), ck.fixed_sum(1))
    close(
        ck.fit(kf, 3 * ZS, None, how).R,
        np.diag([ck.fit(one, 3 * ZS[:, 0], None).R.item(), np.inf]),
        1e-4,
    )


def test_a_run_without_constraints_can_be_summarized():
    zs = np.random.default_rng(0).normal(size=(200, 3)) + np.array([0, 3, 0])
    model = still([0.0], [[1.0]]).but(H=np.ones((3, 1)), R=np.eye(3))
    result = ck.filter_many(ck.constrain(model.build()), zs, innovations=True)
    assert ck.summarize(result).sensors == (1,)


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
