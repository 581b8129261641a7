"""Users' subclasses keep their behaviour, and cannot get past the constraints by accident."""

import copy
from functools import partial

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter, UnscentedKalmanFilter

import constrainkf as ck
import oracles
from models import constant, random_model, still, times
from support import agree, close, every_kind, every_method, frozen, with_truncation

MODEL, _ = random_model(1)
PLANE = ck.fixed_sum(1)
H, Hx = partial(constant, MODEL.H), partial(times, MODEL.H)
Z = np.array([1.0, 2.0])


def expected(method, z=Z, model=MODEL):
    x, P = oracles.unconstrained_step(model, model.x, model.P, z)
    return oracles.on_plane(x, P, np.ones(4), 1, oracles.weight_of(method, 4))


class OwnSignature(ExtendedKalmanFilter):
    def predict_x(self, u=0):
        self.x[:] = self.F @ self.x

    def update(self, z, bias):
        super().update(z - bias, H, Hx)
        return "done"


class ByName(ExtendedKalmanFilter):
    def update(self, z, bias):
        ExtendedKalmanFilter.update(self, z - bias, H, Hx)
        return "done"


class OwnEquations(ExtendedKalmanFilter):
    def update(self, z, bias):
        self.x, self.P = oracles.measured(self.x, self.P, z - bias, MODEL.H, MODEL.R)
        return "done"


@every_method
@pytest.mark.parametrize("cls", [OwnSignature, ByName, OwnEquations])
def test_an_update_with_its_own_arguments(method, cls):
    kf = ck.constrain(MODEL.build("EKF", cls=cls), PLANE, method=method)
    kf.predict()
    assert kf.update(Z + 5, bias=5) == "done"
    agree(kf, expected(method))
    assert isinstance(kf, cls)
    if method == "gain" and cls is not OwnEquations:
        close(kf.x_prior + kf.K @ kf.y, kf.x)


@every_kind
@every_method
@pytest.mark.parametrize("z", [Z, [np.nan, 2.0], [np.nan] * 2, None])
def test_an_update_that_passes_its_arguments_on_runs_once(kind, method, z):
    class Counting(type(MODEL.build(kind))):
        calls = 0

        def update(self, *args, **kwargs):
            self.calls += 1
            super().update(*args, **kwargs)

    kf = ck.constrain(MODEL.build(kind, cls=Counting), PLANE, method=method)
    plain = ck.constrain(MODEL.build(kind), PLANE, method=method)
    for f in (kf, plain):
        MODEL.step(f, z)
    agree(kf, plain)
    close(kf.S, plain.S)
    assert kf.calls == 1


@every_method
@pytest.mark.parametrize("change", ["scale", "offset", "gate", "inflate"])
def test_an_update_that_changes_its_measurement(method, change):
    class Changing(KalmanFilter):
        def update(self, z, R=None, H=None):
            z = {"scale": lambda: 2 * z, "offset": lambda: z - [1, 1]}.get(change, lambda: z)()
            if change != "gate" or np.abs(z).max() < 1:
                super().update(z, 4 * (self.R if R is None else R) if change == "inflate" else R, H)

    kf, bare = (
        ck.constrain(MODEL.build(cls=Changing), PLANE, method=method),
        MODEL.build(cls=Changing),
    )
    for f in (kf, bare):
        MODEL.step(f, Z)
    agree(kf, oracles.on_plane(bare.x, bare.P, np.ones(4), 1, oracles.weight_of(method, 4)))


@every_method
@pytest.mark.parametrize("column", [False, True])
@pytest.mark.parametrize("style", ["passes", "skips", "edits first", "edits after", "predicts"])
@pytest.mark.parametrize("bypasses", [False, True])
def test_an_override_gives_the_same_for_an_array_and_a_list(method, column, style, bypasses):
    """An array needs no help on its way to the override, and so takes a shorter one."""

    class Own(KalmanFilter):
        def update(self, z):
            if style == "edits first":
                self.x += 0.1
                self.P *= 2
            if style == "predicts":
                KalmanFilter.predict(self)
            if style != "skips":
                (partial(KalmanFilter.update, self) if bypasses else super().update)(z)
            if style == "edits after":
                self.x[0] += 0.1
            return self.x

    found = []
    for form in (np.array, np.ndarray.tolist):
        kf = ck.constrain(MODEL.build(cls=Own), PLANE, method=method)
        kf.x, z = (kf.x[:, None], Z[:, None]) if column else (kf.x, Z)
        for _ in range(3):
            kf.predict()
            close(kf.update(form(z)), kf.x, 0)
        close(kf.x.sum(), 1)
        found.append((kf.x, kf.P, kf.K, kf.constraint_report.statistic))
    for short, long in zip(*found, strict=True):
        close(short, long, 1e-12)


@pytest.mark.parametrize("z", [Z, Z.tolist()])
def test_an_override_that_bypasses_super_still_gets_its_sigma_points_prepared(z):
    class Own(UnscentedKalmanFilter):
        def update(self, z):
            self.sigmas_f = self.points_fn.sigma_points(self.x, self.P)  # of a singular P
            UnscentedKalmanFilter.update(self, z)

    kf, plain = (
        ck.constrain(MODEL.build("UKF", cls=cls), PLANE, constrain_prediction=True)
        for cls in (Own, None)
    )
    for f in 3 * (kf, plain):
        MODEL.step(f, z)
    agree(kf, plain)


@every_method
def test_methods_of_its_own_and_slots(method):
    class Tracker(KalmanFilter):
        __slots__ = ("fixes",)

        def predict(self):
            self.fixes = 0
            super().predict()

        def update_gps(self, z):
            self.fixes += 1
            super().update(z)

    kf = ck.constrain(MODEL.build(cls=Tracker), PLANE, method=method)
    kf.predict()
    kf.update_gps(Z)
    agree(kf, expected(method))
    assert kf.fixes == ck.unwrap(kf).fixes == 1


def test_overridden_previews_and_smoother():
    class Custom(KalmanFilter):
        def get_update(self, z):
            return super().get_update(z - 5)

        def rts_smoother(self, run):
            return super().rts_smoother(*run)[:2]

    kf = ck.constrain(MODEL.build(cls=Custom), PLANE)
    kf.predict()
    close(kf.get_update(Z + 5)[0], expected("projection")[0])
    xs, _ = kf.rts_smoother(MODEL.build().batch_filter([Z, Z, Z])[:2])
    close(xs.sum(axis=1), 1)


def test_a_flat_measurement_for_a_column_state():
    model = MODEL.but(x=MODEL.x[:, None])
    kf = ck.constrain(model.build("EKF", cls=OwnSignature), PLANE)
    kf.predict()
    kf.update(Z, 0)
    agree(kf, expected("projection"))
    assert kf.x.shape == (4, 1)


def test_a_gap_that_an_override_cannot_take_is_an_error():
    kf = ck.constrain(MODEL.build("EKF", cls=ByName), PLANE)
    before = frozen(kf)
    with pytest.raises(ck.ConstraintError, match="partly missing"):
        kf.update(np.array([1, np.nan]), 0)
    assert frozen(kf) == before


def test_edits_in_place_are_undone_after_an_error():
    kf = ck.constrain(
        MODEL.build("EKF", cls=OwnSignature),
        ck.NonlinearEquality(lambda x: 1 / 0),
        constrain_prediction=True,
    )
    before = frozen(kf)
    with pytest.raises(ZeroDivisionError):
        kf.predict()
    assert frozen(kf) == before


@pytest.mark.parametrize("name", ["update", "predict_update"])
def test_an_override_that_also_predicts_counts_soft_constraints_each_time(name):
    def update(self, z):
        self.predict()
        ExtendedKalmanFilter.update(self, z, H, Hx)

    def predict_update(self, z):
        ExtendedKalmanFilter.predict_update(self, z, H, Hx)

    cls = type("Both", (ExtendedKalmanFilter,), {name: locals()[name]})
    soft = ck.fixed_sum(1, noise=0.1)
    kf, plain = (ck.constrain(MODEL.build("EKF", cls=c), soft) for c in (cls, None))
    for _ in range(3):
        getattr(kf, name)(Z)
        MODEL.step(plain, Z)
    agree(kf, plain)


def test_an_override_that_predicts_past_the_wrapper_still_takes_a_step():
    class Both(KalmanFilter):
        def update(self, z):
            KalmanFilter.predict(self)
            super().update(z)

    limit = ck.ChangeBounds(-0.01, 0.01)
    kf, plain = (ck.constrain(MODEL.build("KF", cls=c), limit) for c in (Both, None))
    for z in (Z, -Z, 3 * Z):
        kf.update(z)
        MODEL.step(plain, z)
    agree(kf, plain)


def test_an_overridden_batch_filter_keeps_its_constraints_per_step():
    class MeansOnly(KalmanFilter):
        def batch_filter(self, zs):
            return super().batch_filter(zs)[0]

    kf = ck.constrain(MODEL.build(cls=MeansOnly), PLANE)
    means = kf.batch_filter([Z, None, Z], constraints=[ck.fixed_sum(5), None, ck.fixed_sum(7)])
    close(means.sum(axis=1), [5, 1, 7])


@every_method
def test_any_override_that_calls_super_takes_a_gap(method):
    kf = ck.constrain(MODEL.build("EKF", cls=OwnSignature), PLANE, method=method)
    kf.predict()
    kf.update(np.array([6, np.nan]), 5)
    agree(kf, expected(method, [1], MODEL.but(H=MODEL.H[:1], R=MODEL.R[:1, :1])))


@every_kind
@every_method
def test_an_override_sees_the_constrained_estimate(kind, method):
    model = still([9, 1], np.eye(2))

    class Telling(type(model.build(kind))):
        def predict(self):
            super().predict()
            return self.x.copy()

        def update(self, *args, **kwargs):
            super().update(*args, **kwargs)
            return self.x.copy()

    kf = ck.constrain(
        model.build(kind, cls=Telling), ck.Bounds(0, 2), method=method, constrain_prediction=True
    )
    close(kf.predict(), [2, 1])
    close(model.update(kf, [9, 1]), [2, 1])
    close(model.update(kf, [9, 1], constraints=ck.Bounds(0, 1.5)), [1.5, 1])


@with_truncation
@pytest.mark.parametrize("feedback", [True, False])
@pytest.mark.parametrize("habit", ["edits", "repeats"])
def test_nothing_counts_twice_in_an_override(method, feedback, habit):
    class Fussy(KalmanFilter):
        def update(self, z):
            x, P = self.x, self.P
            super().update(z)
            if habit == "edits":  # as wrapping an angle does
                self.x = self.x + 1e-13
            else:  # as an iterated filter does
                self.x, self.P = x, P
                super().update(z)

    constraints = ck.Bounds(-0.5), ck.fixed_sum(1, noise=0.3)
    kf, plain = (
        ck.constrain(MODEL.build(cls=cls), constraints, method=method, feedback=feedback)
        for cls in (Fussy, None)
    )
    for _ in range(4):
        for f in (kf, plain):
            MODEL.step(f, Z)
        agree(kf, plain)
        close(kf.constraint_report.x_unconstrained, plain.constraint_report.x_unconstrained)


def test_an_edit_after_super_is_constrained_too():
    class Pushing(KalmanFilter):
        def update(self, z):
            super().update(z)
            self.x[0] += 100

    kf = ck.constrain(still([1, 1], np.eye(2)).build(cls=Pushing), ck.Bounds(0, 2))
    kf.update([1, 1])
    close([kf.x, kf.x_post, kf.constraint_report.x], [[2, 1]] * 3)


@pytest.mark.parametrize("constraints", [[], ck.Bounds(-99), PLANE])
def test_an_override_that_goes_back_in_time(constraints):
    class Rewinding(KalmanFilter):
        saved = None

        def update(self, z):
            if z is None:
                self.saved = self.saved or copy.deepcopy(self.__dict__)
            elif self.saved:
                self.__dict__ = self.saved
            super().update(z)

    kf = ck.constrain(MODEL.build(cls=Rewinding), constraints)
    plain = ck.constrain(MODEL.build(), constraints)
    for z in (Z, None, None, 2 * Z, Z):
        MODEL.step(kf, z)
    for z in (Z, 2 * Z, Z):
        MODEL.step(plain, z)
    agree(kf, plain)
    assert ck.unwrap(kf).x is kf.x


def test_an_override_that_returns_its_estimate():
    class Returning(KalmanFilter):
        def update(self, z):
            KalmanFilter.update(self, z)
            return self.x[:1], self.P

    kf = ck.constrain(random_model(0)[0].build(cls=Returning), ck.fixed_sum(1))
    np.testing.assert_equal(kf.update(np.ones(2)), (kf.x[:1], kf.P))
