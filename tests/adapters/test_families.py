"""filterpy's other estimators, through the shipped adapters."""

import copy
import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from filterpy import gh, hinfinity, kalman, leastsq, memory
from filterpy.common import Saver

import constrainkf as ck
import families
import oracles
from constrainkf.testing import check_adapter
from families import EXACT, FAMILIES, estimates, step
from models import constant_velocity, random_model, still, tanks
from support import Counted, agree, close, frozen, is_covariance, with_truncation

every_family = pytest.mark.parametrize("family", FAMILIES)
banks = pytest.mark.parametrize("family", [families.imm, families.mmae])
TANKS = tanks(False, 1.0).but(Q=np.diag([0.3, 0.2, 0.4]))
RULES = ck.fixed_sum(3), ck.Bounds(0, 2)
ZS = np.random.default_rng(0).normal(1, 1.5, size=(40, 2))


@pytest.fixture(autouse=True)
def seeded():
    np.random.seed(0)


def build(family, model=TANKS, **more):
    return family(**vars(model), **more)


@every_family
def test_it_conforms(family):
    check_adapter(family, step=step, exact=family in EXACT)


@with_truncation
@pytest.mark.parametrize("family", EXACT)
@pytest.mark.parametrize("feedback", [True, False])
@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
def test_it_matches_the_plain_filter(family, method, feedback, shape):
    kf, plain = (
        ck.constrain(
            f, RULES, ck.LinearEquality([1, -1, 0], 0, 4), method=method, feedback=feedback
        )
        for f in (build(family, TANKS.but(x=TANKS.x.reshape(shape))), TANKS.build())
    )
    for z in ZS[:12]:
        step(kf, list(z))
        step(plain, z)
        agree(kf, plain, 1e-6 if family is families.information else 1e-8)


@pytest.mark.parametrize("family", EXACT)
def test_a_conservation_law_in_any_units(family):
    model, D = tanks(False), np.array([1e-6, 1.0, 1e6])
    model = model.but(Q=model.Q + 1e-15 * np.eye(3))  # the square-root filter factors it
    kf = ck.constrain(build(family, model.rescaled(D)), ck.LinearEquality(1 / D, 30))
    zs = 10 + np.random.default_rng(5).normal(size=(100, 2))
    x, P = oracles.on_plane(
        *oracles.unconstrained_step(model, model.x, model.P, zs[0]), [1] * 3, 30
    )
    xs, _ = oracles.reduced_filter(model, np.ones((1, 3)), [30], x, P, zs[1:])
    step(kf, zs[0])
    for z, expected in zip(zs[1:], xs, strict=True):
        step(kf, z)
        close(kf.x.ravel() / D, expected, 1e-6)


@every_family
@pytest.mark.parametrize("rules", ["linear", "sphere", "ring"])
@pytest.mark.parametrize("steps", [10, pytest.param(150, marks=pytest.mark.slow)])
def test_every_state_is_feasible_at_every_step(family, rules, steps):
    ring = ck.NonlinearInequality(lambda x: x @ x, 9, 16, lambda x: 2 * x)
    constraints = {"linear": RULES, "sphere": ck.unit_norm(), "ring": ring}[rules]
    kf = ck.constrain(build(family), constraints)
    for z in np.random.default_rng(1).normal(1, 1.5, size=(steps, 2)):
        step(kf, z)
        xs = estimates(kf)
        squares = (xs * xs).sum(axis=1)
        if rules == "linear":
            close(xs.sum(axis=1), 3, 1e-12)
            assert xs.min() >= 0 and xs.max() <= 2
        else:
            low, high = (1, 1) if rules == "sphere" else (9, 16)
            assert squares.min() > low - 1e-9 and squares.max() < high + 1e-9
        assert is_covariance(kf.P, 1e-7)


@pytest.mark.parametrize("family", [f for f in FAMILIES if f is not families.fixed_lag])
def test_constrained_predictions_and_gaps(family):
    kf = ck.constrain(build(family, TANKS.but(F=1.2 * TANKS.F)), RULES, constrain_prediction=True)
    for z in (ZS[0], None, [np.nan] * 2, ZS[1]):
        for advance in (kf.predict, partial(kf.update, z)):
            advance()
            close(estimates(kf).sum(axis=1), 3, 1e-12)


@pytest.mark.parametrize("family", [*EXACT, families.ensemble])
def test_a_partly_missing_measurement_is_refused_whole(family):
    kf = ck.constrain(build(family), RULES)
    step(kf, ZS[0])
    before = frozen(kf)
    with pytest.raises(ck.ConstraintError, match="partly missing"):
        getattr(kf, "smooth" if family is families.fixed_lag else "update")([1, np.nan])
    assert frozen(kf) == before


@every_family
def test_an_override_sees_the_constrained_estimate(family):
    bare = build(family)
    name = "smooth" if family is families.fixed_lag else "update"

    def telling(self, z, gain):
        getattr(super(cls, self), name)(gain * z)
        return estimates(self)

    bare.__class__ = cls = type("Telling", (type(bare),), {name: telling})
    kf, plain = ck.constrain(bare, RULES), ck.constrain(copy.deepcopy(bare), RULES)
    for z in ZS[:3]:
        seen = step(kf, z, gain=2)
        close(seen.sum(axis=1), 3, 1e-12)
        close(seen, estimates(kf), 1e-12)
    close(step(plain, ZS[0], gain=1, constraints=ck.fixed_sum(5)).sum(axis=1), 5, 1e-12)


@pytest.mark.parametrize(
    ("family", "settings", "message"),
    [
        (families.ensemble, {"feedback": False}, "always feeds back"),
        (families.fixed_lag, {"constrain_prediction": True}, "never shows"),
        (families.cubature, {"feasible_sigma_points": True}, "UnscentedKalmanFilter"),
        (families.imm, {"feasible_sigma_points": True}, "UnscentedKalmanFilter"),
    ],
)
def test_settings_without_a_meaning_are_refused(family, settings, message):
    with pytest.raises(ck.ConstraintError, match=message):
        ck.constrain(build(family), RULES, **settings)


@pytest.mark.filterwarnings("ignore:This code is likely")
@pytest.mark.parametrize(
    ("cls", "arguments"),
    [
        (gh.GHFilter, (0.0, 0.0, 1.0, 0.5, 0.1)),
        (gh.GHKFilter, (0.0, 0.0, 0.0, 1.0, 0.5, 0.1, 0.01)),
        (hinfinity.HInfinityFilter, (2, 1, 0, 0.1)),
        (leastsq.LeastSquaresFilter, (1.0, 1)),
        (memory.FadingMemoryFilter, (0.0, 1.0, 1, 0.5)),
    ],
)
def test_filters_without_a_covariance_are_refused(cls, arguments):
    kf = cls(*arguments)
    with pytest.raises(ck.ConstraintError, match=r"no covariance.*constrainkf\.project"):
        ck.constrain(kf, ck.Bounds(0))


def test_the_usual_filters_load_none_of_these_adapters():
    code = (
        "import sys, constrainkf as ck; from filterpy.kalman import KalmanFilter\n"
        "ck.constrain(KalmanFilter(2, 1), ck.Bounds(0)).update(1)\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "constrainkf_plugins.projection" in loaded and "constrainkf_plugins.imm" not in loaded


# Banks


@banks
@with_truncation
def test_a_bank_is_its_constrained_members_mixed(family, method):
    kf, by_hand = ck.constrain(build(family), RULES, method=method), build(family)
    own = list(kf.filters)
    by_hand.filters = [ck.constrain(f, RULES, method=method) for f in by_hand.filters]
    for z in [*ZS[:6], [1, np.nan]]:
        for bank in (kf, by_hand):
            step(bank, np.array(z))
        close(estimates(kf), estimates(by_hand), 1e-12)
        weights, means = getattr(kf, "mu", getattr(kf, "p", None)), estimates(kf)[1:]
        spread = np.cov(means.T, aweights=weights, bias=True)
        close(kf.P, np.average([f.P for f in own], 0, weights) + spread, 1e-12)
    assert all(a is b for a, b in zip(kf.filters, own, strict=True))


@banks
@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
def test_a_mixture_of_members_on_either_side_of_a_wall(family, shape):
    model = still([0, 0], np.eye(2), R=100).but(x=np.zeros(2).reshape(shape))
    bank = build(family, model)
    bank.filters[0].x[:], bank.filters[1].x[:] = np.reshape([[-2, 0.1], [2.2, 0.1]], (2, *shape))
    wall = ck.NonlinearInequality(lambda x: x[0] ** 2, lower=1)
    bank = ck.constrain(bank, wall)
    bank.update(np.zeros(2))
    members = np.array([-2, 2.2]) * 100 / 101
    mixed = members @ getattr(bank, "mu", getattr(bank, "p", None))
    assert 0 < abs(mixed) < 0.2
    close(estimates(bank)[:, 0], [np.sign(mixed), *members])
    close(bank.constraint_report.x_unconstrained[0], mixed)


@banks
def test_a_bank_without_feedback_goes_on_as_the_bare_one(family):
    kf, bare = ck.constrain(build(family), RULES, feedback=False), build(family)
    for z in ZS[:6]:
        kf = pickle.loads(pickle.dumps(copy.deepcopy(kf)))
        step(kf, z)
        step(bare, z)
        for member, free in zip(kf.filters, bare.filters, strict=True):
            agree(member, ck.project(free.x, free.P, RULES))


def test_a_member_keeps_constraints_of_its_own():
    bank = build(families.imm, kind="UKF")
    bank.filters[0] = ck.constrain(bank.filters[0], ck.LinearEquality([1, 0, 0], 0.5))
    bank = ck.constrain(bank, RULES)
    step(bank, ZS[0])
    bank.constraints = ck.fixed_sum(4)
    step(bank, ZS[1])
    close(estimates(bank).sum(axis=1), 4, 1e-12)
    assert bank.filters[0].x[0] == pytest.approx(0.5) != bank.filters[1].x[0]
    assert len(bank.filters[0].constraints) == 1


@banks
def test_a_member_that_fails_is_reported_or_undoes_them_all(family):
    def bank(**settings):
        bare = build(family)
        bare.filters[1] = ck.constrain(bare.filters[1], ck.Bounds(upper=0.5), **settings)
        return ck.constrain(bare, ck.fixed_sum(3))

    kf = bank()
    before = [frozen(f) for f in (kf, *kf.filters)]
    with pytest.raises(ck.InfeasibleError):
        kf.update(ZS[0])
    assert [frozen(f) for f in (kf, *kf.filters)] == before
    kf = bank(on_failure="warn")
    with pytest.warns(ck.ConstraintWarning):
        kf.update(ZS[0])
    assert not kf.constraint_report.enforced


@banks
def test_a_saver_records_a_bank_and_filter_many_refuses_it(family):
    kf = ck.constrain(build(family), RULES)
    saver = Saver(kf)
    for z in ZS[:3]:
        step(kf, z)
        saver.save()
    close(np.sum(saver["x"], axis=1), 3)
    with pytest.raises(ck.ConstraintError, match="Loop over copies"):
        ck.filter_many(kf, ZS[None])


# The ensemble


@with_truncation
@pytest.mark.parametrize("noise", [None, 0.2])
def test_a_large_ensemble_approaches_the_plain_filter(method, noise):
    plane = ck.fixed_sum(3, noise=noise)
    kf, plain = (
        ck.constrain(f, plane, method=method)
        for f in (build(families.ensemble, N=3000), TANKS.build())
    )
    for z in ZS[:3]:
        step(kf, z)
        step(plain, z)
    agree(kf, plain, 0.06)
    close(kf.sigmas.mean(axis=0), kf.x, 1e-12)
    close(np.cov(kf.sigmas.T), kf.P, 1e-12)


def test_the_ensembles_model_never_sees_a_member_beyond_the_limits():
    kf = build(families.ensemble, still([0.1, 0.1], np.eye(2)).but(Q=np.eye(2)))
    kf.fx, kf.hx = lambda x, dt: np.sqrt(x) ** 2, np.sqrt
    kf = ck.constrain(kf, ck.Bounds(0))
    for z in np.abs(ZS[:10]):
        step(kf, z)
        assert kf.sigmas.min() >= 0
        close(kf.x, kf.sigmas.mean(axis=0), 1e-12)


def test_equalities_and_inactive_inequalities_are_not_enforced_member_by_member():
    weight = Counted(np.linalg.pinv)
    inactive = ck.Bounds(-99), ck.NonlinearInequality(lambda x: x @ x, upper=1e4)
    kf = build(families.ensemble, N=200)
    kf = ck.constrain(kf, ck.fixed_sum(3), inactive, weight=lambda P: weight(P + np.eye(3)))
    step(kf, ZS[0])
    close(kf.sigmas.sum(axis=1), 3, 1e-12)
    assert weight.calls < 6


def test_an_ensemble_smaller_than_its_state():
    model, rng = random_model(0, n=8)
    kf = ck.constrain(build(families.ensemble, model, N=4), ck.fixed_sum(1), ck.Bounds(-1, 1))
    for z in 3 * rng.normal(size=(10, 2)):
        step(kf, z)
        close(estimates(kf).sum(axis=1), 1, 1e-10)
        assert np.abs(estimates(kf)).max() <= 1


# The rest


def test_stale_cubature_points_are_drawn_again():
    model = TANKS
    kf, plain = (ck.constrain(f, ck.Bounds(-99)) for f in (build(families.cubature), model.build()))
    for z in ZS[:3]:  # with no prediction in between
        for f in (kf, plain):
            f.update(z)
        agree(kf, plain)


def test_an_information_filter_with_a_constant_that_is_fixed():
    model = TANKS.but(F=np.array([[1, 0, 0.1], [0, 1, 0], [0, 0, 1.0]]), Q=np.diag([0.1, 0.1, 0]))
    kf, plain = (
        ck.constrain(f, ck.LinearEquality([0, 0, 1], 2))
        for f in (build(families.information, model), model.build())
    )
    for z in np.tile(ZS, (3, 1)):
        step(kf, z)
        step(plain, z)
        agree(kf, plain, 1e-6)


def test_an_information_filter_that_knows_nothing_is_refused():
    kf = build(families.information)
    kf.P_inv = 0
    with pytest.raises(ck.ConstraintError, match="small positive P_inv"):
        ck.constrain(kf, RULES)


def test_the_fading_filters_other_methods():
    model = TANKS.but(x=TANKS.x[:, None])
    kf = ck.constrain(build(families.fading, model, alpha=1.1), RULES, constrain_prediction=True)
    close(kf.get_prediction()[0].sum(), 3)
    means, *_ = kf.batch_filter(ZS[:3], constraints=[None, ck.fixed_sum(5), None])
    close(means.sum(axis=(1, 2)), [3, 5, 3])


@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
def test_a_batch_is_smoothed_as_the_steps_are(shape):
    model = constant_velocity(1, 0.1, 1, axes=1)
    model = model.but(x=model.x.reshape(shape))
    zs, us = np.sin(np.arange(12.0)), np.ones((12, *shape[1:], 1))
    kf, batch, inactive, bare = (build(families.fixed_lag, model, N=4) for _ in range(4))
    for f in (kf, batch, inactive, bare):
        f.B = np.array([[0.0], [0.1]])
    kf, batch = (ck.constrain(f, ck.Bounds(0, indices=0)) for f in (kf, batch))
    filtered = [kf.smooth(z, u) or kf.x for z, u in zip(zs, us, strict=True)]
    before = frozen(batch)
    close(batch.smooth_batch(zs, 4, us), [kf.xSmooth, filtered], 0)
    assert np.min(kf.xSmooth, axis=0).flat[0] == 0 and frozen(batch) == before
    close(ck.constrain(inactive, ck.Bounds(-99)).smooth_batch(zs, 4), bare.smooth_batch(zs, 4), 0)


def test_a_smoothed_estimate_keeps_the_constraints_of_its_own_step():
    totals = np.arange(3.0, 11)
    kf = ck.constrain(build(families.fixed_lag))
    close(kf.smooth_batch(ZS[:8], 3, constraints=list(map(ck.fixed_sum, totals)))[0].sum(1), totals)
    for z, total in zip(ZS, totals, strict=False):
        kf.constraints = ck.fixed_sum(total)
        kf.smooth(z)
    close(np.sum(kf.xSmooth, axis=1), totals)


@pytest.mark.parametrize("family", [f for f in EXACT if f is not families.fixed_lag])
def test_many_series(family):
    zs = ZS[:12].reshape(2, 6, 2).copy()
    zs[0, 2] = np.nan
    found, expected = (
        ck.filter_many(ck.constrain(f, RULES), zs, x0=[1, 2, 0])
        for f in (build(family), TANKS.build())
    )
    close(found.x, expected.x, 1e-6)
    close(found.log_likelihood, expected.log_likelihood, 1e-6)


def test_filterpys_own_faults_are_as_the_manual_says():
    root, bank = build(families.square_root), build(families.mmae)
    for kf in (root, bank):
        step(kf, ZS[0])
    close(root.P_post, root.P_prior, 0)
    spread = np.cov(estimates(bank)[1:].T, aweights=bank.p, bias=True)
    assert np.abs(bank.P - np.average([f.P for f in bank.filters], 0, bank.p) - spread).max() > 0.01
    kf = kalman.InformationFilter(3, 2)
    with pytest.raises(ValueError, match="broadcast"):
        kf.update(np.ones((2, 1)))


@pytest.mark.parametrize("seed", range(50))
def test_an_ensemble_that_is_updated_before_any_prediction(seed):
    np.random.seed(seed)
    kf = kalman.EnsembleKalmanFilter(
        np.ones(2), np.eye(2), 1, 1.0, 100, lambda x: x[:1], lambda x, dt: x
    )
    kf.R = 0.01 * np.eye(1)
    kf = ck.constrain(kf, ck.Bounds(0))
    kf.update([0.1])
    assert estimates(kf).min() >= 0 and abs(kf.x[0] - 0.15) < 0.15 and is_covariance(kf.P)


def test_an_ensembles_members_move_no_further_than_they_must():
    """Of the linear maps to the new covariance, the least in P's own metric is symmetric in it."""
    kf = ck.constrain(build(families.ensemble, N=50), ck.LinearEquality([1, 2, -1], 0, noise=0.5))
    before = kf.sigmas - kf.sigmas.mean(axis=0)
    kf.x = kf.sigmas.mean(axis=0)
    kf.update(None)
    moved = np.linalg.lstsq(before, kf.sigmas - kf.x, rcond=None)[0].T @ np.cov(before.T)
    close(moved, moved.T)
    close(np.cov(kf.sigmas.T), kf.P)


@pytest.mark.parametrize("rule", [ck.ChangeBounds(0, indices=[0]), ck.Bounds(100, indices=[0])])
def test_a_bank_of_equal_filters_is_one_filter(rule):
    F, H = np.array([[1.0, 1], [0, 1]]), np.eye(1, 2)
    model = still([100, 0], np.eye(2)).but(F=F, H=H, Q=np.eye(2), R=np.eye(1))
    bank = kalman.MMAEFilterBank([model.build(), model.build()], [0.5, 0.5], 2)
    bank, one = ck.constrain(bank, rule), ck.constrain(model.build(), rule)
    for z in (101, 90):
        step(bank, np.array([z]))
        step(one, z)
    agree(bank, one)


def test_a_failed_update_leaves_the_members_of_a_bank_as_they_were():
    def bank():
        return ck.constrain(build(families.imm), ck.fixed_sum(3, noise=0.1), feedback=False)

    kf, twin = bank(), bank()
    for f in (kf, twin):
        step(f, ZS[0])
    before = [frozen(member) for member in kf.filters]
    with pytest.raises(ck.InfeasibleError):  # the members succeed, and then their mixture fails
        kf.update(ZS[1], constraints=[ck.inside([[0, 0], [1, 0], [0, 1]]), ck.Bounds(5)])
    assert [frozen(member) for member in kf.filters] == before
    for f in (kf, twin):
        step(f, ZS[2])
    close(estimates(kf), estimates(twin), 0)


def test_a_square_root_filters_singular_P_can_be_edited():
    kf, plain = (
        ck.constrain(f, ck.fixed_sum(3)) for f in (build(families.square_root), TANKS.build())
    )
    for z in ZS[:5]:
        for f in (kf, plain):
            step(f, z)
            f.P *= 10
        agree(kf, plain)
    with pytest.raises(ck.ConstraintError, match="not positive semi-definite"):
        kf.P = -np.eye(3)
    agree(kf, plain)


def test_an_information_filters_copies_of_its_estimate():
    kf = ck.constrain(build(families.information), RULES, constrain_prediction=True)
    kf.predict()
    close(kf.P_inv_prior, kf.P_inv, 0)
    kf.update(ZS[0])
    close(kf.P_inv_post, kf.P_inv, 0)
    close(kf.x_post, kf.x, 0)
