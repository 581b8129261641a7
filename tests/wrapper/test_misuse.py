"""Misuse that would leave a filter unconstrained, or constrained otherwise than it seems."""

import copy
import gc
import pickle
import sys
import threading
import warnings
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from filterpy.common import Saver
from filterpy.kalman import KalmanFilter
from scipy import optimize

import constrainkf as ck
import families
from models import still, tanks
from support import FILTERPY_2, close, every_kind, with_truncation

MODEL, TOTAL = tanks(False, 1.0), ck.fixed_sum(3)


@contextmanager
def warned(times, match=""):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    found = [w for w in caught if w.category is ck.ConstraintWarning]
    assert len(found) == times
    assert all(match in str(w.message) and w.filename == __file__ for w in found)


@every_kind
def test_a_forgotten_assignment(kind):
    kf = MODEL.build(kind)
    with warned(1, "kf = constrain("):
        ck.constrain(kf, TOTAL)
        MODEL.step(kf, [1, 2])


def test_wrapping_a_loop_variable():
    bank = families.imm(**vars(MODEL))
    with warned(1, "not constrained"):
        for f in bank.filters:
            f = ck.constrain(f, TOTAL)


class Circular(KalmanFilter):
    def __init__(self, *sizes):
        super().__init__(*sizes)
        self.callbacks = {"step": self.predict}


@pytest.mark.parametrize("cls", [KalmanFilter, Circular])
@pytest.mark.parametrize("in_a_cycle", [False, True])
def test_a_track_that_is_dropped_before_its_first_step(cls, in_a_cycle):
    class Track:
        def __init__(self):
            self.kf = MODEL.build(cls=cls)
            self.kf = ck.constrain(self.kf, TOTAL)
            self.me = self if in_a_cycle else None

    with warned(0):
        Track()
        gc.collect()
    kept = MODEL.build(cls=cls)
    with warned(cls is not Circular):  # which outlives its users anyway
        ck.constrain(kept, TOTAL)


@pytest.mark.parametrize(
    "use",
    [
        lambda kf: kf.predict(),
        lambda kf: kf.rts_smoother(np.ones((2, 3)), [np.eye(3)] * 2),
        lambda kf: ck.filter_many(kf, np.ones((1, 2, 2)), engine="stepping"),
        copy.copy,
        pickle.dumps,
        ck.unwrap,
    ],
)
def test_a_wrapper_that_served_is_not_forgotten(use):
    kf = MODEL.build()
    with warned(0):
        use(ck.constrain(kf, TOTAL))


def test_a_wrapper_that_another_replaced_is_not_forgotten():
    bare = MODEL.build()
    with warned(0):
        kf = ck.constrain(bare, TOTAL)
        kf = ck.constrain(bare, ck.Bounds(0))
        kf.predict()


def test_wrapping_again_keeps_what_the_wrapper_had():
    kf = ck.constrain(still([0, 0], np.eye(2)).build(), ck.Bounds(0), on_failure="warn")
    with warned(0):
        assert ck.constrain(kf, ck.fixed_sum(1)) is kf
    kf.predict()
    kf.update([-4, 4])
    close(kf.x, [0, 1])
    assert kf.on_failure == "warn"


def test_a_soft_constraint_that_is_given_again_counts_once():
    kf = ck.constrain(still([0.0], [[1.0]]).build(), ck.fixed_sum(2, noise=1), weight="identity")
    kf = ck.constrain(kf, kf.constraints, ck.fixed_sum(2, noise=1), method="fusion")
    kf.update(None)
    close([kf.x.item(), kf.P.item(), len(kf.constraints)], [1, 0.5, 1])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("constrain_prediction", True),
        ("method", "gain"),
        ("weight", "identity"),
        ("feedback", False),
        ("gate", 1e-4),
    ],
)
def test_assigning_a_setting_takes_effect(name, value):
    model = MODEL.but(Q=np.diag([1.0, 2, 3]))
    kf, plain = (ck.constrain(model.build(), TOTAL) for _ in range(2))
    expected = ck.constrain(model.build(), TOTAL, **{name: value})
    with warned(0):
        setattr(kf, name, value)
    for f in (kf, plain, expected):
        model.step(f, [1, 2])
        model.step(f, [50, 1])
        f.predict()
    close(kf.P, expected.P, 0)
    assert getattr(kf, name) == value and not np.allclose(kf.P, plain.P)
    assert getattr(pickle.loads(pickle.dumps(kf)), name) == value


def test_a_bad_setting_is_refused_at_the_assignment():
    kf = ck.constrain(MODEL.build(), TOTAL, gate=1e-3)
    with pytest.raises(ck.ConstraintError, match="probability"):
        kf.gate = 9.21
    assert kf.gate == 1e-3


def test_a_name_that_the_users_class_uses_stays_the_users():
    class Tracked(KalmanFilter):
        def tighten(self):
            self.gate = 9.21

    kf = ck.constrain(MODEL.build(cls=Tracked), TOTAL)
    kf.tighten()
    MODEL.step(kf, [50, 1])
    assert ck.unwrap(kf).gate == 9.21 and not kf.constraint_report.gated


def test_attributes_of_ones_own_with_such_names():
    bare = MODEL.build()
    bare.method = "radar"
    kf = ck.constrain(bare, TOTAL)
    with warned(0):
        kf.method, kf.weight = "lidar", 0.3
    kf.predict()
    kf.update([1.0, 1.0])
    saver = Saver(kf, save_current=True)
    assert saver.method == ["lidar"] and saver.weight == [0.3]


def test_scipys_bounds_edited_after_wrapping():
    bounds = optimize.Bounds(np.zeros(2), np.full(2, 2.0))
    kf = ck.constrain(still([9, 1], np.eye(2)).build(), bounds)
    assert kf.constraints[0] is bounds
    bounds.ub = np.array([1.0, 2.0])
    twin = copy.deepcopy(kf)
    twin.update(None)
    assert twin.x[0] == 1
    kf.update(None)
    assert kf.x[0] == 1 and kf.constraints[0] is bounds


@with_truncation
@pytest.mark.skipif(not FILTERPY_2, reason="state_add came with filterpy 2")
def test_a_ukf_that_wraps_an_angle(method):
    def wrap(v):
        return np.append((v[0] + np.pi) % (2 * np.pi) - np.pi, v[1:])

    kf = still([3.1, 1, 1], 0.01 * np.eye(3), R=0.01).build("UKF")
    kf.state_add = lambda x, dx: wrap(x + dx)
    kf = ck.constrain(kf, ck.LinearEquality([0, 1, 1], 3), method=method)
    kf.predict()
    kf.update([3.48, 1, 1])
    close(kf.x, [3.29 - 2 * np.pi, 1.5, 1.5])


@every_kind
def test_another_thread_always_finds_the_state(kind):
    kf, done, seen = ck.constrain(MODEL.build(kind), TOTAL, method="augmentation"), [], []

    def watch():
        while not done:
            seen.append(hasattr(kf, "x") and hasattr(kf, "P"))

    interval, watcher = sys.getswitchinterval(), threading.Thread(target=watch)
    sys.setswitchinterval(1e-6)
    try:
        watcher.start()
        for _ in range(30):
            MODEL.step(kf, [1, 2])
            kf.constraints = TOTAL
            with suppress(ck.ConstraintError):
                MODEL.update(kf, [1, np.inf])
    finally:
        done.append(True)
        watcher.join()
        sys.setswitchinterval(interval)
    assert seen and all(seen)


def test_a_misspelt_attribute():
    kf = ck.constrain(MODEL.build())
    with pytest.raises(ck.ConstraintError, match=r"kf\.constraints = "):
        kf.constraint = TOTAL
    kf.constraint = "a note of the user's"
    assert kf.constraint == "a note of the user's"


@pytest.mark.parametrize(
    "make",
    [
        ck.Bounds,
        ck.ChangeBounds,
        lambda: ck.LinearInequality([1, 2]),
        lambda: ck.NonlinearInequality(np.sum),
    ],
)
def test_an_inequality_with_no_limit(make):
    with warned(1, "no limit"):
        pickle.loads(pickle.dumps(make()))


def test_scipys_spelling():
    with pytest.raises(TypeError, match=r"^Bounds\(lower, .*Write lower= for SciPy's lb="):
        ck.Bounds(lb=0)
    with pytest.raises(ck.ConstraintError, match=r"^NonlinearEquality.*Write jacobian="):
        ck.NonlinearEquality(np.sum, jac=np.ones_like)
