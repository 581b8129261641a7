"""A working program goes on working: every route, and everything around the filter."""

import copy
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from filterpy.common import Saver, inv_diagonal
from filterpy.kalman import IMMEstimator, KalmanFilter, MMAEFilterBank
from scipy import sparse
from scipy.linalg import cholesky, sqrtm
from scipy.stats import multivariate_normal

import constrainkf as ck
import oracles
from models import constant, random_model, still, times
from support import (
    FILTERPY_2,
    OPTIMAL,
    agree,
    close,
    every_kind,
    every_method,
    frozen,
    with_truncation,
)

A, B = np.array([[1.0, 2.0, -1.0, 0.5]]), np.array([1.5])
PLANE = ck.LinearEquality(A, B)
needs_filterpy_2 = pytest.mark.skipif(not FILTERPY_2, reason="needs filterpy 2")


def constrained(x, P, method):
    return oracles.on_plane(np.ravel(x), P, A, B, oracles.weight_of(method, 4))


def values(kf):
    return {name: value for name, value in frozen(kf).items() if not isinstance(value, int)}


def every_call(kind, model, zs):
    """Calls to each public method that changes or previews the state."""
    H, Hx, R = partial(constant, model.H), partial(times, model.H), 2 * model.R
    calls = [lambda f: f.predict(), lambda f: model.update(f, zs[0]), lambda f: f.predict()]
    calls += [lambda f: model.update(f, None), lambda f: f.predict()]
    calls += [lambda f: model.update(f, zs[1], R=R), lambda f: (f.log_likelihood, f.likelihood)]
    if kind == "EKF":
        return [*calls, lambda f: f.predict_update(zs[2], H, Hx), lambda f: f.predict_x()]
    calls += [lambda f: f.batch_filter(zs), lambda f: f.rts_smoother(*f.batch_filter(zs)[:2])]
    if kind == "UKF":
        return [*calls, lambda f: f.predict(2.0), lambda f: f.update(zs[2], 3.0, None, Hx)]
    calls += [lambda f: f.predict(np.ones(4), np.eye(4), model.F.T, 0.5)]
    calls += [lambda f: f.get_update(zs[2]), lambda f: f.update(zs[2], 3.0, 2 * model.H)]
    calls += [lambda f: f.predict_steadystate(), lambda f: f.update_steadystate(zs[3])]
    calls += [
        lambda f: setattr(f, "M", np.full((4, 2), 0.01)),
        lambda f: f.update_correlated(zs[4]),
    ]
    calls += [lambda f: f.batch_filter(zs, update_first=True), lambda f: f.residual_of(zs[0])]
    return [*calls, *[lambda f: f.get_prediction()] * FILTERPY_2]


@every_kind
@with_truncation
def test_without_constraints_nothing_changes(kind, method):
    model, rng = random_model(1)
    bare, wrapped = model.build(kind), ck.constrain(model.build(kind), method=method)
    for call in every_call(kind, model, rng.normal(size=(6, 2))):
        np.testing.assert_equal(call(wrapped), call(bare))
        assert values(wrapped) == values(bare)
    assert repr(wrapped) == repr(ck.unwrap(wrapped))


@needs_filterpy_2
@with_truncation
def test_without_constraints_sequential_updates_do_not_change(method):
    model, _ = random_model(1)
    model = model.but(x=model.x[:, None])
    bare, wrapped = model.build(), ck.constrain(model.build(), method=method)
    for kf in (bare, wrapped):
        kf.update_sequential(0, 1.0)
        kf.update_sequential(1, [2.0])
    assert values(wrapped) == values(bare)


@every_kind
@pytest.mark.parametrize("feedback", [True, False])
def test_an_inactive_inequality_changes_nothing(kind, feedback):
    model, rng = random_model(1)
    far = (
        ck.Bounds(-1e3, 1e3),
        ck.LinearInequality(A, upper=1e4),
        ck.NonlinearInequality(np.sum, -1e4),
    )
    bare, wrapped = model.build(kind), ck.constrain(model.build(kind), *far, feedback=feedback)
    for call in every_call(kind, model, rng.normal(size=(6, 2))):
        np.testing.assert_equal(call(wrapped), call(bare))
        assert values(wrapped) == values(bare)


@every_kind
@with_truncation
def test_the_measurement_stays_the_users(kind, method):
    model, rng = random_model(2)
    kf = ck.constrain(model.build(kind), PLANE, ck.Bounds(-0.5, 1), method=method)
    z = rng.normal(size=2)
    model.step(kf, z)
    x, P = oracles.predicted(model, model.x, model.P)
    root = np.eye(4) if method == "gain" else np.linalg.cholesky(P)
    x = oracles.least_distance(
        x, root, np.vstack([np.eye(4), -np.eye(4)]), np.repeat([-0.5, -1], 4)
    )
    y, S = z - model.H @ x, model.H @ P @ model.H.T + model.R
    close(kf.z, z, 0)
    close(kf.y, y)
    close(kf.S, S)
    close(kf.R, model.R, 0)
    close(kf.log_likelihood, multivariate_normal.logpdf(y, cov=S))
    if FILTERPY_2 or kind != "EKF":
        close(kf.mahalanobis**2, y @ np.linalg.solve(S, y))
    assert (kf.K.shape, kf.x.shape, getattr(kf, "dim_z", 2)) == ((4, 2), (4,), 2)
    if method == "gain":
        close(kf.x_prior + kf.K @ kf.y, kf.x, 1e-12)


@with_truncation
@pytest.mark.parametrize("kind", ["KF", "UKF"])
def test_batch_filter_with_gaps_a_saver_and_constraints_per_step(kind, method):
    model, rng = random_model(3)
    zs = [None, *rng.normal(size=(3, 2)), None, np.array([np.nan, 1.0])]
    each = [None, ck.fixed_sum(2), [], [PLANE, ck.fixed_sum(0)], None, None]
    kf, stepped = (ck.constrain(model.build(kind), PLANE, method=method) for _ in range(2))
    saved = []
    saver = SimpleNamespace(save=lambda: saved.append(kf.x))
    xs, Ps, *_ = kf.batch_filter(zs, saver=saver, constraints=each)
    for k, z in enumerate(zs):
        model.step(stepped, z, constraints=each[k])
        agree(stepped, (xs[k], Ps[k]), 1e-12)
    close(saved, xs, 0)
    close([xs[1].sum(), xs[3].sum(), *(xs[[0, 3, 4, 5]] @ A[0])], [2, 0, *B.repeat(4)], 1e-12)
    assert abs(xs[2] @ A[0] - B) > 1e-3


@every_method
def test_batch_filter_updating_first(method):
    model, rng = random_model(4)
    kf = ck.constrain(model.build(), PLANE, method=method, constrain_prediction=True)
    zs = pd.DataFrame(rng.normal(size=(5, 2)))
    xs, _, priors, _ = kf.batch_filter(zs, update_first=True)
    first = oracles.measured(model.x, model.P, zs.to_numpy()[0], model.H, model.R)
    close(xs[0], constrained(*first, method)[0])
    close(np.vstack([xs, priors]) @ A[0], B[0], 1e-12)


@every_method
def test_predict_update(method):
    model, _ = random_model(5)
    kf = ck.constrain(model.build("EKF"), PLANE, method=method)
    kf.predict_update([1, 2], lambda x, H: H, lambda x, H: H @ x, model.H, hx_args=(model.H,))
    agree(kf, constrained(*oracles.unconstrained_step(model, model.x, model.P, [1, 2]), method))


@every_method
def test_update_correlated(method):
    model, rng = random_model(6)
    bare, kf = model.build(), ck.constrain(model.build(), PLANE, method=method)
    bare.M = kf.M = 0.05 * rng.normal(size=(4, 2))
    for f in (bare, kf):
        f.update_correlated([1, 2])
    agree(kf, constrained(bare.x, bare.P, method))


@needs_filterpy_2
@every_method
@pytest.mark.parametrize("shape", [(4,), (4, 1)])
def test_update_sequential(method, shape):
    model, _ = random_model(7)
    model = model.but(x=model.x.reshape(shape), R=np.diag([0.5, 2.0]))
    kf = ck.constrain(model.build(), PLANE, method=method)
    mine = kf.x
    kf.update_sequential(0, 1.0)
    first = oracles.measured(model.x.ravel(), model.P, [1], model.H[:1], model.R[:1, :1])
    agree(kf, constrained(*first, method))
    kf.update_sequential(1, np.nan)
    kf.update_sequential(1, [2.0])
    if method != "gain":
        both = oracles.measured(model.x.ravel(), model.P, [1, 2], model.H, model.R)
        agree(kf, constrained(*both, method))
    assert kf.x.shape == shape
    close(mine, model.x, 0)


@pytest.mark.parametrize("method", OPTIMAL)
@pytest.mark.parametrize("feedback", [True, False])
@pytest.mark.parametrize("noise", [None, 0.5])
def test_steady_state_continues_the_converged_filter(method, feedback, noise):
    model, rng = random_model(8)
    plane = ck.LinearEquality(A, B, noise)
    kf = ck.constrain(model.build(), plane, method=method, feedback=feedback)
    kf.batch_filter(rng.normal(size=(120, 2)))
    full = copy.deepcopy(kf)
    for z in rng.normal(size=(5, 2)):
        model.step(full, z)
        kf.predict_steadystate()
        kf.update_steadystate(z)
        agree(kf, full)


def test_steady_state_predictions_can_be_constrained():
    model, _ = random_model(8)
    kf = ck.constrain(model.build(), PLANE, constrain_prediction=True)
    kf.predict_steadystate()
    agree(kf, (constrained(model.F @ model.x, model.P, "projection")[0], model.P))


def test_the_restricted_gain_has_no_steady_state():
    kf = ck.constrain(random_model(8)[0].build(), PLANE, method="gain")
    before = frozen(kf)
    with pytest.raises(ck.ConstraintError, match="update_steadystate"):
        kf.update_steadystate([1, 2])
    assert frozen(kf) == before


@with_truncation
@pytest.mark.parametrize("feedback", [True, False])
def test_previews_show_the_next_step_and_change_nothing(method, feedback):
    model, _ = random_model(9)
    constraints = PLANE, ck.fixed_sum(1, noise=0.5), ck.Bounds(-0.2)
    kf = ck.constrain(
        model.build(), constraints, method=method, feedback=feedback, constrain_prediction=True
    )
    model.step(kf, [0, 1])
    for preview, step in (
        (kf.get_prediction, kf.predict),
        (partial(kf.get_update, [1, 2]), partial(kf.update, [1, 2])),
    ):
        before, report = frozen(kf), kf.constraint_report
        expected = preview()
        assert frozen(kf) == before and kf.constraint_report is report
        step()
        agree(kf, expected, 0)


@every_kind
@every_method
@pytest.mark.parametrize("size", [1, 3])
def test_measurements_may_change_size(kind, method, size):
    model, rng = random_model(10)
    H, z = rng.normal(size=(size, 4)), rng.normal(size=size)
    kf = ck.constrain(model.build(kind), PLANE, method=method)
    kf.predict()
    if kind == "KF":
        kf.update(z, 0.5, H)
    elif kind == "EKF":
        kf.update(z, lambda x, M: M, lambda x, M: M @ x, 0.5, (H,), hx_args=H)
    else:
        kf.update(z, R=0.5, hx=lambda x, M: M @ x, M=H)
    prior = oracles.predicted(model, model.x, model.P)
    agree(kf, constrained(*oracles.measured(*prior, z, H, 0.5 * np.eye(size)), method))
    model.step(kf, [1, 2])
    assert kf.S.shape == (2, 2)


@every_kind
@every_method
@pytest.mark.parametrize("feedback", [True, False])
def test_a_soft_constraint_counts_once_per_prediction(kind, method, feedback):
    model, rng = random_model(11)
    kf = ck.constrain(
        model.build(kind), ck.LinearEquality(A, B, 0.1), method=method, feedback=feedback
    )
    x, P = model.x, model.P
    for first, second in rng.normal(size=(3, 2, 2)):
        model.step(kf, first)
        model.update(kf, None)
        model.update(kf, second, constraints=ck.LinearEquality(A, B, 0.1))
        x, P = oracles.measured(
            *oracles.unconstrained_step(model, x, P, first), second, model.H, model.R
        )
        shown = oracles.measured(x, P, B, A, 0.1 * np.eye(1))
        agree(kf, shown)
        x, P = shown if feedback else (x, P)


@every_kind
@with_truncation
def test_saver(kind, method):
    model, _ = random_model(12)
    kf = ck.constrain(model.build(kind), PLANE, method=method)
    saver = Saver(kf)
    for k, z in enumerate([[1, 2], [np.nan, 1], [np.nan, np.nan], [0, 1]]):
        kf.constraints = [PLANE] * (k + 1)
        model.step(kf, z)
        saver.save()
    saver.to_array()
    close(saver.x @ A[0], B[0], 1e-12)
    assert saver.K.shape == (4, 4, 2)
    assert [report.dof for report in saver.constraint_report] == [1] * 4


@every_method
@pytest.mark.parametrize("feedback", [True, False])
def test_banks_of_filters(method, feedback):
    model, rng = random_model(13)

    def filters():
        models = model, model.but(Q=9 * model.Q)
        return [ck.constrain(m.build(), PLANE, method=method, feedback=feedback) for m in models]

    imm = IMMEstimator(filters(), [0.5, 0.5], np.array([[0.9, 0.1], [0.1, 0.9]]))
    for bank in (imm, MMAEFilterBank(filters(), [0.5, 0.5], 4)):
        for z in rng.normal(size=(5, 2)):
            bank.predict()
            bank.update(z)
            close(A @ bank.x, B, 1e-12)


@every_kind
def test_the_wrapper_is_the_filter(kind):
    model, _ = random_model(14)
    original = model.build(kind)
    methods = dict(vars(type(original)))
    kf = ck.constrain(original, PLANE)
    model.step(kf, [1, 2])
    assert isinstance(kf, type(original))
    assert ck.unwrap(kf) is ck.unwrap(original) is original
    assert original.x is kf.x
    assert "LinearEquality(A=[[1.0, 2.0, -1.0, 0.5]], b=[1.5])" in repr(kf)
    assert dict(vars(type(original))) == methods
    assert vars(kf).keys() == vars(model.build(kind)).keys()


def test_wrapping_again_changes_the_settings_that_it_names():
    model, _ = random_model(15)
    original = model.build()
    kf = ck.constrain(ck.constrain(original, PLANE, method="gain"), PLANE, method="projection")
    model.step(kf, [1, 2])
    assert ck.unwrap(kf) is original and kf.constraints == (PLANE,)
    agree(
        kf, constrained(*oracles.unconstrained_step(model, model.x, model.P, [1, 2]), "projection")
    )


def test_a_ukf_outlives_its_constraints():
    model = still([1, 3], np.eye(2))
    kf = ck.constrain(model.build("UKF"), ck.LinearEquality([1, 0], 0))
    model.step(kf, None)
    kf.constraints = None
    model.step(kf, [5, 5])
    agree(kf, ([0, 4], np.diag([0, 0.5])))


@every_kind
@pytest.mark.parametrize("feedback", [True, False])
@pytest.mark.parametrize("in_place", [True, False])
def test_edits_to_the_state_are_kept(kind, feedback, in_place):
    model, _ = random_model(16)
    kf = ck.constrain(model.build(kind), PLANE, feedback=feedback)
    model.step(kf, [1, 2])
    if in_place:
        kf.x[0] += 1
        kf.P += np.eye(4)
    else:
        kf.x, kf.P = [1, 2, 3, 4], 2.0
    x, P = np.array(kf.x), kf.P.copy() if in_place else 2 * np.eye(4)
    if in_place and not feedback:  # the states that were not edited go on unconstrained
        x[1:] = kf.constraint_report.x_unconstrained[1:]
    model.step(kf, [0, 1])
    agree(kf, constrained(*oracles.unconstrained_step(model, x, P, [0, 1]), "projection"))


@every_kind
def test_filters_in_threads_do_not_meet(kind):
    model, rng = random_model(17)
    zs, ball = rng.normal(size=(4, 10, 2)), ck.NonlinearInequality(lambda x: x @ x, upper=2)
    points = getattr(model.build(kind), "points_fn", None)

    def run(series):
        kf = ck.constrain(model.build(kind), PLANE, ball, method="augmentation")
        kf.points_fn = points
        for z in series:
            model.step(kf, z)
        return kf.x

    with ThreadPoolExecutor(4) as pool:
        close(list(pool.map(run, zs)), [run(series) for series in zs], 0)
    assert points is None or points.sqrt is cholesky


TYPINGS = {
    "list": np.ndarray.tolist,
    "tuple": lambda a: tuple(map(tuple, a)) if a.ndim == 2 else tuple(a),
    "int": lambda a: a.astype(int),
    "float32": lambda a: a.astype(np.float32),
    "matrix": lambda a: np.matrix(a) if a.ndim == 2 else np.matrix(a).T,
    "pandas": lambda a: pd.DataFrame(a) if a.ndim == 2 else pd.Series(a, list("abcd")[: len(a)]),
    "column": lambda a: a if a.ndim == 2 else a[:, None],
    "row": np.atleast_2d,
}


@every_kind
@every_method
@pytest.mark.parametrize("typing", TYPINGS)
def test_input_as_people_type_it(kind, method, typing):
    typed = TYPINGS[typing]
    model = still([1, 5, 2], np.diag([2, 3, 4])).but(F=np.eye(3) + np.eye(3, k=1), Q=np.eye(3))
    rows, b, lower, z = (
        np.array(v, float) for v in ([[1, 1, 0], [0, 1, 2]], [3, 4], [0, 0, 2], [1, 0, 3])
    )
    plain = ck.constrain(
        model.build(kind), ck.LinearEquality(rows, b), ck.Bounds(lower), method=method
    )
    kf = model.build(kind)
    for name in "xPQR" + "FH" * (kind != "UKF"):
        setattr(kf, name, typed(getattr(model, name)))
    kf = ck.constrain(
        kf, ck.LinearEquality(typed(rows), typed(b)), ck.Bounds(typed(lower)), method=method
    )
    for _ in range(2):
        model.step(plain, z)
        model.step(kf, typed(z))
    agree(kf, plain, 1e-12)
    assert kf.x.shape == kf.x_post.shape == ((3, 1) if typing in ("column", "matrix") else (3,))


@every_kind
@every_method
def test_a_column_state_with_flat_input_stays_a_column(kind, method):
    model, _ = random_model(18)
    kf = ck.constrain(
        model.but(x=model.x[:, None]).build(kind), PLANE, ck.Bounds([-9] * 4), method=method
    )
    model.step(kf, np.array([1.0, 2.0]))
    assert kf.x.shape == (4, 1)
    agree(kf, constrained(*oracles.unconstrained_step(model, model.x, model.P, [1, 2]), method))


@every_method
def test_scalars_for_one_state(method):
    kf = KalmanFilter(1, 1)
    kf.x, kf.P, kf.F, kf.Q, kf.H, kf.R, kf.B = 1, 2, 1, 1, 1, 3, 1
    kf = ck.constrain(kf, ck.LinearEquality(1, 4, noise=1.5), method=method)
    kf.predict(u=1)
    kf.update(0)
    agree(kf, ([2.5], [[0.75]]))


def test_sparse_rows_and_functions_of_any_return_type():
    x, P = [3.0, 4.0], np.eye(2)
    close(ck.project(x, P, ck.LinearEquality(sparse.csr_matrix([[1, 1]]), 1))[0], [0, 1])
    for form in (float, np.float32, lambda v: [v], lambda v: np.matrix([[v]])):

        def jacobian(s):
            assert s.shape == (2,) and s.dtype == float
            return sparse.csr_matrix([[1, 1]])

        line = ck.NonlinearEquality(lambda s, form=form: form(s.sum()), 1, jacobian)
        close(ck.project([[3], [4]], P, line)[0], [[0], [1]], 1e-6)


@every_kind
@with_truncation
def test_the_users_arrays_are_never_modified(kind, method):
    model, _ = random_model(19)
    kf, rows, z = model.build(kind), A.copy(), np.array([np.nan, 1.0])
    mine = [z, rows, *(value for value in vars(kf).values() if isinstance(value, np.ndarray))]
    copies = [array.copy() for array in mine]

    def spoiling(x):
        value = x @ x
        x[:] = 0
        return value

    kf = ck.constrain(
        kf,
        ck.LinearEquality(rows, B),
        ck.NonlinearEquality(spoiling, 2),
        ck.Bounds(-1),
        method=method,
    )
    model.step(kf, z)
    np.testing.assert_equal(mine, copies)
    close(kf.x @ kf.x, 2)
    assert rows.flags.writeable


@every_kind
@with_truncation
@pytest.mark.parametrize("z", [None, [np.nan] * 2, [None] * 2, np.ma.masked_all(2), np.nan])
def test_missing_measurements(kind, method, z):
    model, _ = random_model(20)
    kf = ck.constrain(model.build(kind), PLANE, method=method)
    model.step(kf, z)
    agree(kf, constrained(*oracles.predicted(model, model.x, model.P), method))


@every_kind
@every_method
@pytest.mark.parametrize("z", [[2, np.nan, 1], np.ma.array([2, np.inf, 1], mask=[0, 1, 0])])
def test_partly_missing_measurements(kind, method, z):
    model, _ = random_model(21, m=3)
    kf = ck.constrain(model.build(kind), PLANE, method=method)
    model.step(kf, z)
    (x, P), H, R = oracles.predicted(model, model.x, model.P), model.H[::2], model.R[::2, ::2]
    agree(kf, constrained(*oracles.measured(x, P, [2, 1], H, R), method))
    close(kf.log_likelihood, multivariate_normal.logpdf([2, 1], H @ x, H @ P @ H.T + R))


@every_kind
def test_a_gap_before_any_constraint_acts(kind):
    model = still([0, 0], np.eye(2))
    kf = ck.constrain(model.build(kind), ck.Bounds(-9))
    model.update(kf, [2, np.nan])
    agree(kf, ([1, 0], np.diag([0.5, 1])))


def test_stale_sigma_points_are_redrawn():
    model = still([-1], [[1]])
    kf = ck.constrain(model.build("UKF"), ck.Bounds(0), constrain_prediction=True)
    model.step(kf, 0)
    close(kf.x, [0], 1e-12)
    kf.update(0)
    kf.update(0)
    close(kf.P, [[0.25]])


@pytest.mark.parametrize("root", [sqrtm, lambda P: np.linalg.cholesky(P).T])
@pytest.mark.filterwarnings("ignore:Matrix is (singular|ill)")
def test_the_users_square_root_is_used_and_survives_a_singular_P(root):
    model, rng = random_model(22)
    kf, calls = ck.constrain(model.build("UKF"), PLANE), []
    kf.points_fn.sqrt = lambda P: calls.append(P) or root(P)
    reference = ck.constrain(model.build(), PLANE)
    for z in rng.normal(size=(10, 2)):
        model.step(kf, z)
        model.step(reference, z)
    agree(kf, reference, 1e-7)
    assert len(calls) >= 20


@every_method
@pytest.mark.parametrize("kind", ["EKF", "UKF"])
def test_angle_functions_see_the_real_measurement_only(kind, method):
    def residual(a, b):
        assert np.shape(a) == np.shape(b) == (1,)
        return (a - b + np.pi) % (2 * np.pi) - np.pi

    def mean(sigmas, weights):
        assert sigmas.shape[1] == 1
        return np.arctan2(weights @ np.sin(sigmas), weights @ np.cos(sigmas))

    model = still([3.1, 0], 0.01 * np.eye(2)).but(H=np.eye(1, 2), R=0.01 * np.eye(1))
    kf = ck.constrain(model.build(kind), ck.fixed_sum(10), method=method)
    kf.residual_z, kf.z_mean = residual, mean
    model.step(kf, -3.1, **({"residual": residual} if kind == "EKF" else {}))
    x, P = oracles.measured(model.x, model.P, [2 * np.pi - 3.1], model.H, model.R)
    agree(kf, oracles.on_plane(x, P, [1, 1], 10, oracles.weight_of(method, 2)))


@pytest.mark.parametrize("method", OPTIMAL)
def test_an_inverse_that_takes_S_for_diagonal(method):
    kf = still([1, 1, 1], np.eye(3)).but(H=np.eye(2, 3), Q=np.eye(3), R=np.eye(2)).build()
    kf.inv = inv_diagonal
    kf = ck.constrain(kf, ck.fixed_sum(6), method=method)
    kf.predict()
    kf.update([2, 3])
    close(kf.x, [28 / 15, 38 / 15, 1.6])
    assert kf.inv is inv_diagonal


@every_method
def test_a_pseudo_inverse_of_a_singular_S(method):
    model = still([1, 3], np.eye(2)).but(H=np.array([[1.0, 0], [1, 0]]), R=np.zeros((2, 2)))
    kf = ck.constrain(model.build(), ck.fixed_sum(6), method=method)
    kf.inv = np.linalg.pinv
    kf.update([2, 2])
    close(kf.x, [2.5, 3.5] if method == "gain" else [2, 4])


def test_sigma_points_are_redrawn_when_a_constraint_undoes_an_edit():
    model = still([1], [[0]])
    kf = ck.constrain(model.build("UKF"), ck.fixed_sum(1))
    kf.predict()
    kf.x += 1
    kf.update(None)
    kf.update(5)
    close(kf.y, [4])
