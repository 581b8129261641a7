"""filterpy's fork, and copies of its classes in other projects."""

import copy
import inspect
import pickle
import re
import sys
from types import ModuleType

import numpy as np
import pytest
from filterpy import kalman

import constrainkf as ck
import families
from constrainkf.testing import check_adapter
from models import tanks
from support import agree, close, every_kind, with_truncation

NAMES = {"KF": "KalmanFilter", "EKF": "ExtendedKalmanFilter", "UKF": "UnscentedKalmanFilter"}
MODEL, RULES = tanks(False, 1.0), (ck.fixed_sum(3), ck.Bounds(0, 2))
ZS = [*np.random.default_rng(0).normal(1, 1.5, size=(6, 2)), None, [1, np.nan], [2, 0]]


@pytest.fixture
def fork():
    return pytest.importorskip("bayesian_filters.kalman")


def pasted(kind):
    """The class, from its source in a module of another name."""
    name = f"tracker_{kind.lower()}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        source = inspect.getsource(sys.modules[getattr(kalman, NAMES[kind]).__module__])
        exec(source, vars(module))
    return getattr(sys.modules[name], NAMES[kind])


def match_filterpys(kf, kind, method):
    plain = ck.constrain(MODEL.build(kind), RULES, method=method)
    for z in ZS:
        kf = pickle.loads(pickle.dumps(kf))
        for f in (kf, plain):
            MODEL.step(f, z)
        agree(kf, plain)
        close(kf.S, plain.S)


@every_kind
@with_truncation
def test_the_fork(fork, kind, method):
    kf = ck.constrain(MODEL.build(kind, cls=getattr(fork, NAMES[kind])), RULES, method=method)
    assert isinstance(kf, getattr(fork, NAMES[kind]))
    match_filterpys(kf, kind, method)


@pytest.mark.parametrize("kind", ["KF", "UKF"])
def test_the_forks_batches_and_smoother(fork, kind):
    runs = []
    for cls in (getattr(fork, NAMES[kind]), None):
        kf = ck.constrain(MODEL.build(kind, cls=cls), RULES)
        runs.append(kf.rts_smoother(*kf.batch_filter(ZS)[:2])[0])
    close(*runs)


@pytest.mark.parametrize("family", families.FAMILIES)
def test_the_forks_other_estimators(fork, family):
    exact = family in families.EXACT
    check_adapter(lambda **model: family(package=fork, **model), step=families.step, exact=exact)


@every_kind
@with_truncation
@pytest.mark.filterwarnings("ignore:invalid escape")
def test_the_refusal_shows_the_line_that_serves_a_pasted_class(kind, method):
    names = {"ck": ck, "kf": MODEL.build(kind, cls=pasted(kind)), "RULES": RULES}
    with pytest.raises(ck.ConstraintError, match=f"tracker_{kind.lower()}.{NAMES[kind]}") as error:
        ck.constrain(names["kf"], RULES)
    line = re.search(r"kf = .*\]\)", str(error.value))[0]
    exec(line.replace("...", f"RULES, method={method!r}"), names)
    match_filterpys(names["kf"], kind, method)


class Replaying:
    """A tracker's filter that logs its boxes, and after a gap goes back to fill it in."""

    def __init__(self, n, m):
        self.B, self.log, self.saved = None, [], None

    def predict(self):
        self.x, self.P = self.F @ self.x, self.F @ self.P @ self.F.T + self.Q

    def update(self, z, R=None, H=None):
        self.log.append(z)
        if z is None:
            self.saved = self.saved or copy.deepcopy(self.__dict__)
            return
        if self.saved:
            self.__dict__ = {**self.saved, "log": self.log}
            self.update(z / 2)
            self.predict()
        K = self.P @ self.H.T @ np.linalg.inv(self.H @ self.P @ self.H.T + self.R)
        self.x, self.P = self.x + K @ (z - self.H @ self.x), self.P - K @ self.H @ self.P


@pytest.mark.parametrize("method", ["projection", "augmentation", "fusion"])
def test_an_edited_copy_is_run_once_for_each_call(method):
    model, plugin = MODEL.but(Q=0.1 * np.eye(3)), ck.treat_as(Replaying, "KalmanFilter")
    kf = ck.constrain(model.build(cls=Replaying), RULES[0], method=method, plugins=[plugin])
    plain = ck.constrain(model.build(), RULES[0])
    for z in (ZS[0], None, ZS[1]):
        model.step(kf, z)
    for z in (ZS[0], ZS[1] / 2, ZS[1]):
        model.step(plain, z)
    agree(kf, plain)
    assert len(kf.log) == 4 and ck.unwrap(kf).x is kf.x


@pytest.mark.parametrize("arguments", [(Replaying, "Kalman"), (Replaying(1, 1), "KalmanFilter")])
def test_treat_as_names_what_it_takes(arguments):
    with pytest.raises(ck.ConstraintError, match="the copy's class, and one of these names"):
        ck.treat_as(*arguments)


def test_a_copy_without_a_state_is_refused():
    kf = Replaying(1, 1)
    kf.F = kf.Q = kf.R = np.eye(1)
    with pytest.raises(ck.ConstraintError, match="cannot be read"):
        ck.constrain(kf, RULES, plugins=[ck.treat_as(Replaying, "KalmanFilter")])


def test_a_class_that_is_no_copy_is_refused_when_wrapped():
    class Own:
        def __init__(self):
            self.x, self.P, self.R = np.ones(1), np.eye(1), np.eye(1)

        def update(self, z):
            self.x = z

    with pytest.raises(ck.ConstraintError, match=r"has no F, Q, B\. Write a constrainkf\.Adapter"):
        ck.constrain(Own(), ck.Bounds(0), plugins=[ck.treat_as(Own, "KalmanFilter")])
