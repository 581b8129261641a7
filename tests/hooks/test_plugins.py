"""Finding, isolating and checking plugins."""

import ast
import os
import subprocess
import sys
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from filterpy.kalman import FadingKalmanFilter

import constrainkf as ck
import constrainkf_plugins
import oracles
from constrainkf.testing import check_adapter, check_method
from models import random_model
from support import agree, close, frozen, with_truncation

MODEL, _ = random_model(1)
GOOD = """
import constrainkf as ck

@ck.hookimpl
def constrainkf_methods():
    return [ck.Method("mine")]

@ck.hookimpl
def constrainkf_project(step):
    return step.project()
"""


def offering(name="mine", **hooks):
    """A plugin with one method, and the given functions of the step as its hooks."""
    members = {f"constrainkf_{hook}": staticmethod(ck.hookimpl(f)) for hook, f in hooks.items()}
    members["constrainkf_methods"] = ck.hookimpl(lambda self: [ck.Method(name)])
    return type("Mine", (), members)()


def stepped(*constraints, **options):
    kf = ck.constrain(MODEL.build(), *constraints, **options)
    MODEL.step(kf, [1, 2])
    return kf


@pytest.fixture
def python(tmp_path):
    """Runs Python with a distribution of one good plugin and three bad ones on its path."""
    sources = {
        "good": GOOD,
        "crashing": "import no_such_module",
        "misspelt": GOOD.replace("mine", "typo").replace("_project(", "_projcet("),
        "unmarked": GOOD.replace("mine", "plain").replace("@ck.hookimpl\n", ""),
    }
    info = tmp_path / "theirs-1.2.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: theirs\nVersion: 1.2\n")
    (info / "entry_points.txt").write_text(
        "[constrainkf]\n" + "".join(f"{n} = {n}\n" for n in sources)
    )
    for name, source in sources.items():
        (tmp_path / f"{name}.py").write_text(source)

    def run(*args, **variables):
        path = os.pathsep.join(filter(None, (str(tmp_path), os.environ.get("PYTHONPATH"))))
        environment = {**os.environ, "PYTHONPATH": path, **variables}
        done = subprocess.run(
            [sys.executable, *args], env=environment, cwd=tmp_path, text=True, capture_output=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def test_each_broken_plugin_warns_once_and_the_rest_work(python):
    code = """
        import warnings
        import constrainkf as ck
        from filterpy.kalman import KalmanFilter
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for method in ("mine", "fusion", "mine"):
                kf = ck.constrain(KalmanFilter(2, 1), ck.fixed_sum(2), method=method)
                kf.update(None)
                assert abs(kf.x - 1).max() < 1e-12
        print(*(w.message for w in caught if "plugin" in str(w.message)), sep="\\n")
        try:
            ck.constrain(kf, method="typo")
        except ck.PluginError as error:
            print(error)
    """
    crashing, misspelt, unmarked, error = python("-c", textwrap.dedent(code)).splitlines()
    assert "'crashing'" in crashing and "no_such_module" in crashing
    assert "'misspelt'" in misspelt and "constrainkf_projcet" in misspelt
    assert "'unmarked'" in unmarked and "hookimpl" in unmarked
    assert "gain, mine, projection" in error and "'misspelt' is not in use" in error


def test_the_listing(python):
    listing = python("-m", "constrainkf", "plugins", CONSTRAINKF_DISABLE_PLUGINS="unmarked, gain")
    rows = {line.split()[0]: " ".join(line.split()[1:]) for line in listing.splitlines()}
    assert rows["good"] == "theirs 1.2 mine methods, project"
    assert rows["fusion"].startswith("constrainkf") and rows["fusion"].endswith(
        "fusion methods, solve"
    )
    assert "No module named 'no_such_module'" in rows["crashing"]
    assert "disabled" in rows["unmarked"] and "disabled" in rows["gain"]


def test_disabling_a_plugin(monkeypatch):
    monkeypatch.setenv("CONSTRAINKF_DISABLE_PLUGINS", "gain,finite_differences")
    with pytest.raises(ck.PluginError, match=r"unknown method 'gain'.*disabled"):
        stepped(method="gain")
    with pytest.raises(ck.PluginError, match="Pass jacobian="):
        stepped(ck.NonlinearEquality(np.sum))


def test_a_plugin_for_one_filter_reaches_no_other():
    calls = []
    plugin = offering(
        "projection", project=lambda step: calls.append(step.method) or step.project()
    )
    agree(stepped(ck.fixed_sum(1), plugins=[plugin]), stepped(ck.fixed_sum(1)), 1e-12)
    stepped(ck.fixed_sum(1), plugins=[plugin], method="truncation")
    assert calls == ["projection"]


def test_a_misspelt_local_plugin_warns():
    with pytest.warns(UserWarning, match=r"'Mine'.*constrainkf_slove") as caught:
        kf = stepped(ck.fixed_sum(1), plugins=[offering(slove=lambda step: None)])
    assert len(caught) == 1
    close(kf.x.sum(), 1)


def test_the_jacobian_hook_comes_after_the_user_and_before_finite_differences():
    @dataclass
    class Jacobians:  # holds an array, so == on it raises
        row: np.ndarray
        asked: list

        @ck.hookimpl
        def constrainkf_jacobian(self, constraint, x):
            self.asked.append(constraint)
            return self.row if constraint.name == "known" else None

    first, second = Jacobians(np.array([1.0, 1, 0, 0]), []), Jacobians(np.ones(4), [])
    known = ck.NonlinearEquality(np.sum, 1, name="known")
    other = ck.NonlinearEquality(lambda x: x[3], 2)
    own = ck.NonlinearEquality(lambda x: x[2], 3, lambda x: [0, 0, 1, 0])
    kf = stepped(known, other, own, plugins=[first, second], linearization="prediction")
    assert set(first.asked) == {known, other} and set(second.asked) == {other}
    close([first.row @ (kf.x - kf.x_prior) + kf.x_prior.sum(), kf.x[3], kf.x[2]], [1, 2, 3])


@pytest.mark.parametrize("method", ["projection", "augmentation", "gain", "fusion"])
def test_each_method_computes_through_its_own_hook(method):
    seen = []

    def watch(name):
        def hook(step):
            result = yield
            seen.append((name, result is not None))
            return result

        return staticmethod(ck.hookimpl(wrapper=True)(hook))

    own = {
        "projection": "project",
        "augmentation": "augment",
        "gain": "restrict_gain",
        "fusion": "solve",
    }
    watcher = type("Watcher", (), {f"constrainkf_{name}": watch(name) for name in own.values()})
    kf = stepped(ck.fixed_sum(1), method=method, plugins=[watcher])
    assert [name for name, answered in seen if answered] == [own[method]]
    agree(kf, stepped(ck.fixed_sum(1), method=method), 1e-12)


@pytest.mark.parametrize(
    ("hook", "result", "message"),
    [
        ("project", lambda step: (step.x, step.P), "violates the hard equalities"),
        ("project", lambda step: (step.project()[0], -step.P), "not positive semi-definite"),
        ("project", lambda step: None, "must return finite arrays"),
        ("solve", lambda step: (step.x * np.nan, step.P), "must return finite arrays"),
        ("augment", lambda step: (step.b, step.A), "must return finite arrays"),
        ("augment", lambda step: (step.b + 1, step.A, step.noise), "violates"),
        ("restrict_gain", lambda step: (step.measurement.K, step.P), "violates"),
    ],
)
def test_a_wrong_result_is_refused(hook, result, message):
    kf = ck.constrain(
        MODEL.build(), ck.fixed_sum(9), method="mine", plugins=offering(**{hook: result})
    )
    before = frozen(kf)
    with pytest.raises(ck.PluginError, match=f"'mine'.*{message}"):
        kf.update([1, 2])
    assert frozen(kf) == before


@with_truncation
@pytest.mark.filterwarnings("ignore:Use KalmanFilter")
def test_an_adapter_for_another_class(method):
    class Fading(ck.Adapter):
        unsupported = ("batch_filter",)

        @ck.hookimpl
        def constrainkf_adapter(self, filter_class):
            return self if filter_class is FadingKalmanFilter else None

    kf = MODEL.build(cls=lambda n, m: FadingKalmanFilter(1.0, n, m))
    kf = ck.constrain(kf, ck.fixed_sum(1), method=method, plugins=[Fading()])
    MODEL.step(kf, np.array([1.0, 2.0]))
    x, P = oracles.unconstrained_step(MODEL, MODEL.x, MODEL.P, [1, 2])
    agree(kf, oracles.on_plane(x, P, np.ones(4), 1, oracles.weight_of(method, 4)))
    with pytest.raises(ck.ConstraintError, match="batch_filter cannot respect"):
        kf.batch_filter([[1, 2]])


@with_truncation
def test_shipped_methods_conform(method):
    check_method(method, optimal=method != "gain")


def overconfident(step):
    x, P = step.project()
    return x, P / 2


def wandering(step):
    x, P = step.project()
    return x + 0.01 * P[0], P


def meddling(step):
    step.x += 0.1
    return step.project()


@pytest.mark.parametrize(
    ("hook", "optimal", "promise"),
    [
        (lambda step: (step.x, step.P), False, "violates the hard equalities"),
        (overconfident, False, "must not claim more"),
        (wandering, True, "conditional mean"),
        (wandering, False, "twice must change nothing"),
        (meddling, False, "must not modify"),
        (
            lambda step: ck.project(step.x, step.P, ck.LinearEquality(step.A, step.b)),
            True,
            "soft equality",
        ),
    ],
)
def test_wrong_methods_do_not(hook, optimal, promise):
    with pytest.raises(AssertionError, match=promise):
        check_method("mine", plugins=[offering(project=hook)], optimal=optimal)


def test_shipped_plugins_use_public_names_only():
    for path in Path(constrainkf_plugins.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("constrainkf"):
                assert node.module == "constrainkf"
                assert {alias.name for alias in node.names} <= set(ck.__all__)
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "self":
                assert not node.attr.startswith("_"), path


def test_a_hook_whose_step_is_positional_only():
    plugin = offering(project=lambda step, /: step.project())
    agree(stepped(ck.fixed_sum(1), method="mine", plugins=plugin), stepped(ck.fixed_sum(1)), 1e-12)


class Home:
    """A filter that owes nothing to filterpy."""

    def __init__(self, x, P, F, Q, H, R):
        self.mean, self.spread, self.model = x, P, (F, Q, H, R)

    def advance(self):
        F, Q, _, _ = self.model
        self.mean, self.spread = F @ self.mean, F @ self.spread @ F.T + Q

    def correct(self, z):
        x, P, (_, _, H, R) = self.mean, self.spread, self.model
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        self.mean, self.spread = x + K @ (z - H @ x), P - K @ H @ P


class HomeAdapter(ck.Adapter):
    base, predictions, updates = Home, ("advance",), ("correct",)

    def read(self, kf):
        return kf.mean, kf.spread

    def write(self, kf, x, P, stage):
        kf.mean, kf.spread = x, P


def check_home(**changes):
    adapter = type("Changed", (HomeAdapter,), changes)() if changes else HomeAdapter()
    check_adapter(Home, step=lambda kf, z: (kf.advance(), kf.correct(z)), plugins=[adapter])


def test_an_adapter_for_a_class_of_ones_own():
    check_home()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"updates": "correct"}, r"is a string.*\('correct',\)"),
        ({"updates": ("correct", "corect")}, "'corect', but a Home has no such method"),
        ({"predictions": ("advanse",)}, "'advanse', but a Home has no such method"),
        ({"updates": ()}, "is empty"),
    ],
)
def test_an_adapter_that_names_no_method_is_refused(changes, message):
    with pytest.raises(ck.PluginError, match=message):
        check_home(**changes)


@pytest.mark.parametrize(
    ("write", "promise"),
    [
        (lambda self, kf, x, P, stage: None, "x must be feasible"),
        (lambda self, kf, x, P, stage: setattr(kf, "mean", x), "no variance across"),
        (lambda self, kf, x, P, stage: vars(kf).update(mean=x, spread=P / 2), "change nothing"),
    ],
)
def test_wrong_adapters_do_not_conform(write, promise):
    with pytest.raises(AssertionError, match=promise):
        check_home(write=write)


def test_watching_the_gain_hook_changes_nothing():
    class Watcher:
        @ck.hookimpl(wrapper=True)
        def constrainkf_restrict_gain(self, step):
            return (yield)

    close(stepped(ck.fixed_sum(1), plugins=[Watcher]).K, stepped(ck.fixed_sum(1)).K, 0)


@dataclass(slots=True)
class Slotted:
    x: np.ndarray
    P: np.ndarray
    show: Callable = lambda kf: kf.x

    def predict(self):
        self.P = self.P + np.eye(2)
        return self.show(self)

    def update(self, z):
        self.x, self.P = (self.x + z) / 2, self.P / 2
        return self.show(self)


class Plain(Slotted):
    pass


class SlottedAdapter(ck.Adapter):
    base = Slotted

    def write(self, kf, x, P, stage):
        kf.x, kf.P = x, P


@pytest.mark.parametrize(
    "show",
    [
        lambda kf: kf.x,
        lambda kf: (kf.x.copy(), kf.P.copy(), "more"),
        lambda kf: {"position": kf.x[1:], "variances": kf.P.diagonal(), "all": kf.x.tolist()},
    ],
)
def test_a_method_that_returns_its_estimate(show):
    kf = Plain(np.zeros(2), np.eye(2), show)
    kf = ck.constrain(kf, ck.fixed_sum(1), plugins=[SlottedAdapter()], constrain_prediction=True)
    np.testing.assert_equal(kf.predict(), show(kf))
    np.testing.assert_equal(kf.update(np.array([4.0, 2])), show(kf))
    close(kf.x, [1, 0])


def test_a_filter_with_slots():
    with pytest.raises(ck.ConstraintError, match=r"only slots.*plain subclass"):
        ck.constrain(Slotted(np.zeros(2), np.eye(2)), ck.Bounds(0), plugins=[SlottedAdapter()])
    kf = ck.constrain(Plain(np.zeros(2), np.eye(2)), ck.Bounds(0), plugins=[SlottedAdapter()])
    with pytest.raises(ck.ConstraintError):
        kf.update(np.ones(2), constraints=ck.NonlinearEquality(lambda x: np.nan))
    agree(kf, (np.zeros(2), np.eye(2)), 0)


EAGER = """
import constrainkf as ck
from filterpy.kalman import KalmanFilter

ck.constrain(KalmanFilter(2, 1), ck.fixed_sum(2))
{}
ck.constrain(KalmanFilter(2, 1), ck.fixed_sum(2), method="mine")
"""
COUNTING = """
import constrainkf as ck

calls = []

class Counter:
    @ck.hookimpl
    def constrainkf_project(self, step):
        calls.append(step)
"""


@pytest.mark.parametrize("first", ["", "import good"])
def test_a_plugin_that_constrains_while_it_is_imported(python, tmp_path, first):
    (tmp_path / "good.py").write_text(EAGER.format(GOOD))
    code = f"""
        {first}
        import constrainkf as ck
        from filterpy.kalman import KalmanFilter
        kf = ck.constrain(KalmanFilter(2, 1), ck.fixed_sum(2), method="mine")
        kf.update(None)
        print(round(kf.x.sum(), 9))
    """
    others = {"CONSTRAINKF_DISABLE_PLUGINS": "crashing misspelt unmarked"}
    assert python("-W", "error::UserWarning", "-c", textwrap.dedent(code), **others) == "2.0\n"


@pytest.mark.parametrize("given", ["good.Counter", "good.Counter()"])
def test_a_plugin_that_is_installed_and_given_is_called_once(python, tmp_path, given):
    (tmp_path / "good.py").write_text(COUNTING)
    points = tmp_path / "theirs-1.2.dist-info" / "entry_points.txt"
    points.write_text("[constrainkf]\ngood = good:Counter\n")
    code = f"""
        import constrainkf as ck, good
        from filterpy.kalman import KalmanFilter
        ck.constrain(KalmanFilter(2, 1), ck.fixed_sum(2), plugins=[{given}]).update(None)
        print(len(good.calls))
    """
    assert python("-c", textwrap.dedent(code)) == "1\n"
