"""Copies and pickles."""

import copy
import pickle
import pickletools
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from filterpy.common import Saver
from scipy import optimize

import constrainkf as ck
import constrainkf_plugins.finite_differences
from models import random_model
from support import KINDS, METHODS, agree, close, frozen

MODEL, _ = random_model(1)
CONSTRAINTS = (
    ck.LinearEquality([1, 0, 1, 0], 0.5, noise=0.1, name="soft"),
    ck.fixed_sum(1),
    ck.unit_norm([0, 1]),
    ck.fixed_distance([0], [2], 0.7, noise=1.0),
    ck.Bounds(-3, 3, slice(1, None)),
    ck.LinearInequality([1, 2, 0, 0], upper=5),
    ck.NonlinearEquality(np.prod, 0, noise=4),
    ck.NonlinearInequality(np.linalg.norm, upper=9),
)
FIXTURES = Path(__file__).parent.parent / "pickles"


def repickled(thing, protocol=pickle.DEFAULT_PROTOCOL):
    return pickle.loads(pickle.dumps(thing, protocol))


@pytest.mark.parametrize(
    ("kind", "method"), list(zip(KINDS * 2, [*METHODS, "truncation"], strict=False))
)
@pytest.mark.parametrize("feedback", [True, False])
@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, repickled])
def test_a_duplicate_goes_on_alike_and_alone(kind, method, feedback, duplicate):
    kf = ck.constrain(
        MODEL.build(kind), CONSTRAINTS, optimize.Bounds(-9, 9), method=method, feedback=feedback
    )
    MODEL.step(kf, [1, 2])
    twin, before = duplicate(kf), frozen(kf)
    assert type(twin) is type(kf) and len(twin.constraints) == len(kf.constraints)
    np.testing.assert_equal(vars(twin.constraint_report), vars(kf.constraint_report))
    for f in (twin, kf):
        assert frozen(kf) == before
        MODEL.update(f, [0, 1])  # the soft constraints have been counted
        MODEL.step(f, [1, 1])
    agree(twin, kf, 0)
    assert ck.unwrap(twin).x is twin.x


def test_pickles_name_nothing_private():
    kf = ck.constrain(MODEL.build(), CONSTRAINTS, feedback=False)
    MODEL.step(kf, [1, 2])
    names = {arg for op, arg, _ in pickletools.genops(pickle.dumps(kf, 2)) if op.name == "GLOBAL"}
    ours = {name.removeprefix("constrainkf ") for name in names if "constrainkf" in name}
    assert "constrain" in ours and ours <= set(ck.__all__)


def test_results_and_errors_are_pickled_under_public_names_too():
    kf = ck.constrain(MODEL.build(), CONSTRAINTS)
    MODEL.step(kf, [1, 2])
    report, many = kf.constraint_report, ck.filter_many(kf, np.ones((1, 1, 2)))
    for thing in (kf, report, ck.summarize([report]), many, ck.InfeasibleError("why")):
        assert b"constrainkf._" not in pickle.dumps(thing)
        assert repr(repickled(thing)) == repr(copy.deepcopy(thing)) or thing is kf
        assert type(repickled(thing, 0)) is type(thing)


def test_options_and_module_plugins_are_kept():
    plugin = constrainkf_plugins.finite_differences
    kf = ck.constrain(
        MODEL.build(),
        CONSTRAINTS,
        weight=np.diag([1, 2, 3, 4]),
        plugins=[plugin],
        constrain_prediction=True,
    )
    twins = copy.deepcopy(kf), repickled(kf, 0)
    for f in (kf, *twins):
        MODEL.step(f, [1, 2])
        agree(f, kf, 0)


class Tracker:
    """Holds a filter that holds the tracker's own methods: a cycle."""

    def __init__(self):
        self.total, self.kf = 1.0, MODEL.build("UKF")
        self.kf.fx = self.move
        self.kf = ck.constrain(self.kf, ck.NonlinearEquality(self.gap))

    def move(self, x, dt):
        return x

    def gap(self, x):
        return x.sum() - self.total


@pytest.mark.parametrize("duplicate", [copy.deepcopy, repickled])
def test_cycles(duplicate):
    tracker = Tracker()
    Saver(tracker.kf).save()
    for kf in (duplicate(tracker).kf, duplicate(tracker.kf)):
        kf.fx.__self__.total = 5.0
        MODEL.step(kf, [1, 2])
        close(kf.x.sum(), 5)
    assert tracker.total == 1


class Level(ck.LinearEquality):
    def __init__(self, height):
        super().__init__([1, 0], height)
        self.height = height


def test_a_users_subclass_of_a_constraint():
    level = repickled(Level(3))
    assert level.height == 3
    close(ck.project([0, 0], 1, level)[0], [3, 0])


def test_a_later_format_is_refused():
    state = {**ck.Bounds(0).__getstate__(), "format": 99}
    with pytest.raises(ck.ConstraintError, match="Upgrade"):
        ck.Bounds(0).__setstate__(state)


def go_on(kf):
    H = partial(np.dot, np.eye(2, 4))
    extra = (lambda x: np.eye(2, 4), H) if hasattr(kf, "predict_x") else ()
    kf.update([0.5, 1.0], *extra)
    kf.predict()
    kf.update([1.0, 0.0], *extra)
    return kf.x, kf.P


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.pickle")), ids=lambda path: path.stem)
def test_pickles_from_every_release_still_open(path):
    """Each holds filters stopped between two updates, and what ``go_on`` then gave."""
    cases = pickle.loads(path.read_bytes())  # never rewrite these files
    assert len(cases) >= 5
    for kf, names, statistic, expected in cases:
        assert [constraint.name for constraint in kf.constraints] == names
        assert kf.constraint_report.statistic == statistic
        x, _ = go_on(kf)
        curved = any(isinstance(c, ck.NonlinearEquality) for c in kf.constraints)
        if curved and kf._constrainkf.settings.linearization == "auto" and path.stem < "format-3":
            # These were made with a curved step that depended on the axes.
            close([np.linalg.norm(x[:2]), x.sum()], 1, 1e-12)
            sigma = kf.constraint_report.P_unconstrained.diagonal() ** 0.5
            assert (np.abs(np.ravel(x) - np.ravel(expected[0])) < sigma).all()
        else:
            agree(kf, expected, 1e-6)


def test_old_pickles_keep_the_defaults_of_their_time():
    for path in FIXTURES.glob("format-[1-4].pickle"):
        for kf, *_ in pickle.loads(path.read_bytes()):
            assert kf.constrain_prediction is not None and kf.feasible_sigma_points is not None


@pytest.mark.parametrize("number", [3, 4])
def test_a_route_that_was_stored_with_heights_keeps_them(number):
    kf = pickle.loads((FIXTURES / "routes" / f"format-{number}.pickle").read_bytes())
    kf.update(None)
    close(kf.x, [20, 7, 120, 0])


def test_the_choice_on_failure_is_stored_from_format_2_on():
    old, new = (pickle.loads((FIXTURES / f"format-{n}.pickle").read_bytes())[-1][0] for n in (1, 2))
    assert old.constraint_report.enforced and not new.constraint_report.enforced
    nothing = ck.NonlinearInequality(np.linalg.norm, upper=-1)
    with pytest.raises(ck.InfeasibleError):
        old.update([1, 2], constraints=nothing)
    with pytest.warns(ck.ConstraintWarning):
        new.update([1, 2], constraints=nothing)
