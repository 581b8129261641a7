"""``method="adaptive"``, and the memory that a method may keep."""

import copy
import pickle

import numpy as np
import pytest
from scipy.stats import truncnorm

import bounded
import constrainkf as ck
from models import random_model, still
from support import agree, close, every_kind


def level(**settings):
    return ck.constrain(
        still([0], [[1]]).but(Q=np.eye(1)).build(), ck.Bounds(0), method="adaptive", **settings
    )


def share(kf):
    """How much of truncation's move past the bound the next violation gets."""
    kf.predict()
    kf.update(-5)
    report = kf.constraint_report
    x, sigma = report.x_unconstrained.item(), report.P_unconstrained.item() ** 0.5
    mean, variance = truncnorm.stats(-x / sigma, np.inf, x, sigma)
    close(kf.P[0], sigma**2 + (variance - sigma**2) * kf.x / mean)
    return kf.x.item() / mean


@pytest.mark.parametrize("feedback", [True, False])
def test_the_nth_violation_gets_an_nth_of_truncation(feedback):
    kf = level(feedback=feedback)
    close([share(kf), share(kf)], [1, 1 / 2])
    kf.predict()
    kf.update(3)
    close(share(kf), 1 / 3)
    kf.x = np.zeros(1)
    close([share(kf), share(kf)], [1, 1 / 2])


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))]
)
def test_each_copy_counts_for_itself(duplicate):
    kf = level()
    share(kf)
    twin = duplicate(kf)
    close([share(twin), share(twin), share(kf)], [1 / 2, 1 / 3, 1 / 2])


def test_previews_and_failed_steps_do_not_count():
    kf = level()
    share(kf)
    kf.get_update(-5)
    kf.predict()
    with pytest.raises(ck.InfeasibleError):
        kf.update(-5, constraints=[ck.Bounds(0, 1), ck.ChangeBounds(2)])
    with pytest.raises(ck.ConstraintError, match="infinite"):
        kf.batch_filter([-5, -5, np.inf])
    close(share(kf), 1 / 2)
    close(*ck.filter_many(kf, np.full((2, 3, 1), -5.0)).x)


class Diarist:
    @ck.hookimpl
    def constrainkf_methods(self):
        return [ck.Method("diary")]

    @ck.hookimpl
    def constrainkf_project(self, step):
        step.memory.setdefault("seen", []).append(step.x[0])
        self.seen = list(step.memory["seen"])
        return (step.x + 1, step.P) if step.x[0] > 5 else step.project()


def test_a_plugin_may_edit_its_memory_in_place():
    plugin = Diarist()
    kf = ck.constrain(
        still([0, 0], np.eye(2)).build(), ck.fixed_sum(0), method="diary", plugins=plugin
    )
    kf.update([2, 0])
    with pytest.raises(ck.PluginError):
        kf.update([99, 0])
    kf.update(None)
    close(plugin.seen, [1, 0.5])


@every_kind
def test_a_feasible_estimate_is_left_alone(kind):
    model, rng = random_model(0)
    near = (
        ck.Bounds(-4),
        ck.LinearInequality(np.ones(4), upper=6),
        ck.NonlinearInequality(np.linalg.norm, upper=6),
    )
    kf, bare = ck.constrain(model.build(kind), near, method="adaptive"), model.build(kind)
    for z in 0.3 * rng.normal(size=(8, 2)):
        model.step(kf, z)
        model.step(bare, z)
        agree(kf, bare, 0)


@every_kind
@pytest.mark.parametrize("shape", ["row", "curve", "row and sum"])
def test_a_truth_that_rests_on_a_general_limit(kind, shape):
    rules = {
        "row": [ck.LinearInequality([0.6, 0.8, 0], upper=5)],
        "curve": [
            ck.NonlinearInequality(
                np.linalg.norm, upper=5, jacobian=lambda x: x / np.linalg.norm(x)
            )
        ],
        "row and sum": [ck.LinearInequality([0.6, 0.8, 0], upper=5), ck.fixed_sum(7)],
    }[shape]
    model, errors = still([3, 4, 0], 0.01 * np.eye(3), 0.01).but(Q=1e-3 * np.eye(3)), []
    zs = np.random.default_rng(0).normal([3, 4, 0], 0.1, size=(120, 3))
    for method in ("projection", "truncation", "adaptive"):
        kf = ck.constrain(model.build(kind), rules, method=method)
        xs = np.array([(model.step(kf, z), kf.x)[1] for z in zs])
        assert (xs @ [0.6, 0.8, 0]).max() <= 5 + 1e-12
        errors.append(np.linalg.norm(xs - [3, 4, 0]))
    assert errors[2] < 1.05 * errors[0] < errors[1]


@pytest.mark.slow
@pytest.mark.parametrize("make", bounded.PROBLEMS.values())
def test_it_is_near_the_better_of_the_two(make):
    p = make(8)
    *others, ours = (
        p.error(p.filtered(method=m)) for m in ("projection", "truncation", "adaptive")
    )
    assert ours < 1.15 * min(others)
