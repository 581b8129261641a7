"""Users' subclasses keep their behaviour, and cannot get past the constraints by accident."""

from functools import partial

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter

import constrainkf as ck
import oracles
from models import constant, random_model, times
from support import agree, close, every_kind, every_method, frozen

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


def test_an_overridden_batch_filter_keeps_its_constraints_per_step():
    class MeansOnly(KalmanFilter):
        def batch_filter(self, zs):
            return super().batch_filter(zs)[0]

    kf = ck.constrain(MODEL.build(cls=MeansOnly), PLANE)
    means = kf.batch_filter([Z, None, Z], constraints=[ck.fixed_sum(5), None, ck.fixed_sum(7)])
    close(means.sum(axis=1), [5, 1, 7])
