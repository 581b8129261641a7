"""A step always ends, says what happened, and on request lets the loop go on."""

import copy
import gc
import pickle
import warnings
import weakref

import numpy as np
import pytest
from scipy.stats import truncnorm

import constrainkf as ck
import oracles
from models import covariance, random_model, still
from support import Counted, agree, close, every_kind, frozen, with_truncation

SHIFT = np.array([2.0, 1, 1, 0])
EMPTY = {
    "ball": (lambda x: x @ x + 1, []),
    "two balls": (lambda x: [x @ x - 1, (x - SHIFT) @ (x - SHIFT) - 1], []),
    "box": (lambda x: np.abs(x).max() + 1, []),
    "diamond": (lambda x: np.abs(x).sum() + 0.1, []),
    "ball and bounds": (lambda x: np.linalg.norm(x) - 1, ck.Bounds(2)),
}
NOTHING = ck.NonlinearInequality(lambda x: x @ x, upper=-1, name="nothing")


@pytest.mark.parametrize("name", EMPTY)
@pytest.mark.parametrize("equality", [True, False])
def test_an_empty_set_is_refused_within_the_budget(name, equality):
    rng, (fun, others) = np.random.default_rng(0), EMPTY[name]
    fun = Counted(fun)
    empty = (
        ck.NonlinearEquality(fun, name="mine")
        if equality
        else ck.NonlinearInequality(fun, upper=0, name="mine")
    )
    with pytest.raises(ck.InfeasibleError, match=r"found no state that meets .*'mine'"):
        ck.project(3 * rng.normal(size=4), covariance(rng, 4), empty, others)
    assert fun.calls <= 5000


def test_a_search_that_runs_out_is_not_called_infeasible(monkeypatch):
    monkeypatch.setattr("constrainkf._solvers.status.BUDGET", 4)
    monkeypatch.setattr("constrainkf._solvers.status.BUDGET_PER_STATE", 0)
    with pytest.raises(ck.ConvergenceError, match="ran out of iterations") as caught:
        ck.project([30, 40], np.diag([1, 50]), ck.NonlinearInequality(lambda x: x @ x, upper=1))
    assert not isinstance(caught.value, ck.InfeasibleError)


def test_truncation_draws_on_the_same_budget(monkeypatch):
    monkeypatch.setattr("constrainkf._solvers.status.BUDGET", 0.5)
    monkeypatch.setattr("constrainkf._solvers.status.BUDGET_PER_STATE", 0)
    with pytest.raises(ck.ConvergenceError, match="truncation by Bounds did not settle"):
        ck.truncate([0, 0], [[1, 0.9], [0.9, 1]], ck.Bounds(1))


@pytest.mark.parametrize("flag", [-1, -4, 1])
def test_a_wrong_answer_from_daqp_is_not_believed(monkeypatch, flag):
    def solve(H, f, A, *args, **kwargs):
        return np.ones(len(f)), 0.0, flag, {"lam": np.eye(len(A))[0]}

    monkeypatch.setattr("daqp.solve", solve)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        G, x, L = rng.normal(size=(12, 5)), 3 * rng.normal(size=5), rng.normal(size=(5, 7))
        h = -rng.random(12) * (seed % 2)
        found, _ = ck.project(x, L @ L.T, ck.LinearInequality(G, h))
        close(found, oracles.least_distance(x, L, G, h), 1e-7)


def test_an_error_is_short_and_names_the_bones_at_fault():
    chain = [ck.fixed_distance([2 * i, 2 * i + 1], [2 * i + 2, 2 * i + 3], 1) for i in range(29)]
    x = np.column_stack([np.arange(30.0), 0.1 * (np.arange(30) % 2)]).ravel()
    with pytest.raises(ck.InfeasibleError) as caught:
        ck.project(x, 1, chain, ck.fixed_distance([20, 21], [24, 25], 3))
    message = str(caught.value)
    assert len(message) < 600 and "#30 between [20, 21] and [24, 25]" in message
    assert "between [0, 1]" not in message


def test_only_the_linear_constraints_at_fault_are_named():
    constraints = [
        ck.Bounds(0, indices=[0, 1], name="positive"),
        ck.Bounds(-9, 9, name="wide"),
        ck.fixed_sum(1, [2, 3], name="other"),
        ck.LinearInequality([1, 1, 0, 0], upper=-1, name="debt"),
    ]
    with pytest.raises(ck.InfeasibleError, match=r"together: Bounds 'positive', \w+ 'debt'\."):
        ck.project(np.zeros(4), 1, constraints)


@pytest.mark.parametrize("x", [[3, 4], [1 + 1e-6, 0]])
@pytest.mark.parametrize("kind", [bool, int, float])
def test_a_yes_or_no_function_is_refused(x, kind):
    contains = ck.NonlinearInequality(lambda s: kind(s @ s <= 1), lower=1, name="fence")
    with pytest.raises(ck.ConstraintError, match=r"'fence'.*inside or outside.*signed distance"):
        ck.project(x, np.eye(2), contains)


@every_kind
@with_truncation
@pytest.mark.parametrize("feedback", [True, False])
def test_a_loop_goes_on_within_the_linear_constraints(kind, method, feedback):
    model, _ = random_model(1)
    linear = [ck.fixed_sum(1), ck.Bounds(0)]
    settings = {"method": method, "feedback": feedback, "constrain_prediction": False}
    kf = ck.constrain(model.build(kind), NOTHING, linear, on_failure="warn", **settings)
    with pytest.warns(ck.ConstraintWarning, match="'nothing'.*filter's own result") as caught:
        model.step(kf, [1, 2])
    assert len(caught) == 1 and caught[0].filename.endswith("models.py")
    x, P = oracles.unconstrained_step(model, model.x, model.P, [1, 2])
    start, C = oracles.on_plane(x, P, np.ones(4), 1, oracles.weight_of(method, 4))
    values, axes = np.linalg.eigh(np.eye(4) - 0.25 if method == "gain" else C)
    agree(
        kf,
        (oracles.least_distance(start, axes[:, 1:] * values[1:] ** 0.5, np.eye(4), np.zeros(4)), C),
    )
    report = pickle.loads(pickle.dumps(kf.constraint_report))
    assert not report.enforced and "NOT ENFORCED" in str(report)
    assert report.violation_after["nothing"] > 1 and np.array_equal(kf.x_post, kf.x)
    model.step(kf, [1, 2], constraints=linear)
    assert kf.constraint_report.enforced


@with_truncation
@pytest.mark.parametrize(
    "constraints", [NOTHING, [ck.Bounds(0), ck.fixed_sum(-1)], [ck.fixed_sum(1), ck.fixed_sum(2)]]
)
def test_with_nothing_to_meet_the_result_is_the_filters_own(method, constraints):
    model, _ = random_model(2)
    kf = ck.constrain(model.build(), method=method, on_failure="warn")
    with pytest.warns(ck.ConstraintWarning):
        model.step(kf, [1, 2], constraints=constraints)
    agree(kf, oracles.unconstrained_step(model, model.x, model.P, [1, 2]))
    assert not kf.constraint_report.enforced


def test_python_shows_a_repeated_warning_once():
    model, rng = random_model(3)
    kf = copy.deepcopy(ck.constrain(model.build(), NOTHING, on_failure="warn"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        kf.rts_smoother(*kf.batch_filter(rng.normal(size=(3, 2)))[:2])
    assert len(caught) == 1 and caught[0].filename == __file__


def test_a_unit_norm_from_zero_goes_on():
    kf = ck.constrain(still([0, 0], np.eye(2)).build(), ck.unit_norm(), on_failure="warn")
    with pytest.warns(ck.ConstraintWarning, match="Jacobian vanishes"):
        kf.update(None)
    kf.update([3, 4])
    close(kf.x, [0.6, 0.8])


def test_bad_input_still_raises_and_so_may_the_warning():
    kf = ck.constrain(still([1, 1], np.eye(2)).build(), NOTHING, on_failure="warn")
    before = frozen(kf)
    for z, constraints in (([1, np.inf], None), ([1, 1], ck.NonlinearEquality(lambda x: np.nan))):
        with pytest.raises(ck.ConstraintError):
            kf.update(z, constraints=constraints)
    with warnings.catch_warnings(), pytest.raises(ck.ConstraintWarning):
        warnings.simplefilter("error")
        kf.update([1, 1])
    assert frozen(kf) == before
    with pytest.raises(ck.ConstraintError, match="raise, warn"):
        ck.constrain(kf, on_failure="ignore")
    with pytest.raises(ck.InfeasibleError):
        kf.constraints = ck.Bounds(0), ck.fixed_sum(-1)


def test_nothing_outlives_a_filter():
    class Plugin:
        @ck.hookimpl
        def constrainkf_jacobian(self, constraint, x):
            return None

    n, plugin, seen = 1000, Plugin(), []
    model = still(np.zeros(n), np.eye(n)).but(H=np.eye(1, n), R=np.eye(1))
    kf = ck.constrain(model.build(), ck.Bounds(-1), plugins=[plugin])
    for step in range(70):
        bounds = ck.Bounds(np.full(n, -1.0 - step))
        kf.update(None, constraints=bounds) if step % 2 else setattr(kf, "constraints", bounds)
        seen.append(weakref.ref(bounds.lower))
    assert sum(ref() is not None for ref in seen) <= 6
    seen += [weakref.ref(plugin), weakref.ref(kf.P)]
    del kf, bounds, plugin
    gc.collect()
    assert not any(ref() is not None for ref in seen)


def test_truncation_by_a_thousand_rows():
    """Most are far away, and each of the others is the only one on its state."""
    rng = np.random.default_rng(0)
    G = np.vstack([np.eye(10), rng.normal(size=(990, 10))])
    lower = np.concatenate([np.zeros(10), -12 * np.linalg.norm(G[10:], axis=1)])
    x, P = ck.truncate(np.zeros(10), np.eye(10), ck.LinearInequality(G, lower))
    mean, variance = truncnorm.stats(0, np.inf)
    close(x, mean)
    close(P, variance * np.eye(10))
