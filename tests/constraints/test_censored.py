"""Readings that are only a limit, against a grid, quadrature and reduced coordinates."""

import copy
import pickle

import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter, SquareRootKalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space
from scipy.optimize import minimize
from scipy.special import log_ndtr
from scipy.stats import multivariate_normal, norm, truncnorm

import constrainkf as ck
from models import Model, random_model, walk
from oracles import on_a_grid
from support import (
    FILTERPY_2,
    agree,
    close,
    every_kind,
    is_covariance,
    loop,
    recording,
    same,
    with_truncation,
)

BELOW_ZERO, STILL = ck.Censored(lower=0), walk([0], Q=0)
HALF = [-0.5642], [[0.6817]]


def keywords(model, kind):
    return {"HJacobian": lambda x: model.H, "Hx": model.H.dot} if kind == "EKF" else {}


def compiled(*args, call=ck.filter_many, **options):
    pytest.importorskip("numba")
    found = call(*args, engine="compiled", **options)
    assert found.engine == "compiled"
    return found


def scalar_run(seed, steps=150):
    """A random model, its truth and readings, and a limit that censors up to 80% of those."""
    rng = np.random.default_rng(seed)
    f, r = rng.choice([0.7, 0.9, 0.97]), 10 ** rng.uniform(-1, 1)
    q, truth = r * 10 ** rng.uniform(-1.5, 0), [rng.normal()]
    for _ in range(steps):
        truth.append(f * truth[-1] + np.sqrt(q) * rng.normal())
    zs = rng.normal(truth[1:], np.sqrt(r))
    model = walk([0], Q=q, R=r).but(F=np.array([[f]]))
    return model, np.array(truth[1:]), zs, np.quantile(zs, [0.3, 0.55, 0.8][seed % 3])


def exact(model, zs, **limits):
    return on_a_grid(
        zs, *(M.item() for M in (model.F, model.Q, model.R, model.x, model.P)), **limits
    )


@every_kind
@pytest.mark.parametrize("z", [0, -3.0, -1e300, -np.inf])
def test_one_reading_below_the_limit(kind, z):
    kf = ck.constrain(STILL.build(kind), BELOW_ZERO)
    STILL.step(kf, np.array([z]))
    agree(kf, HALF, 1e-4)
    agree(kf, (kf.x_post, kf.P_post), 0)
    assert kf.log_likelihood == pytest.approx(np.log(0.5))
    assert np.ravel(kf.z) == [z]


@every_kind
def test_five_such_readings_smoothed(kind):
    kf = ck.constrain(STILL.build(kind), BELOW_ZERO)
    found = ck.smooth(kf, np.zeros(5), **keywords(STILL, kind))
    close(found.x, -1.267, 0.005)
    close(np.sqrt(found.P), 0.645, 0.015)


@pytest.mark.parametrize("seed", range(9))
def test_filter_and_smoother_against_a_grid(seed):
    model, truth, zs, limit = scalar_run(seed)
    zs[::17] = np.nan
    limits = {"lower": limit, "upper": max(limit + 0.1, np.nanquantile(zs, 0.97))}
    mean, _, smoothed, sd, log_likelihood = exact(model, zs, **limits)
    kf = ck.constrain(model.build(), ck.Censored(**limits))
    found = ck.filter_many(kf, zs)
    errors = [np.linalg.norm(x - truth) for x in (found.x[:, 0], mean)]
    assert errors[0] == pytest.approx(errors[1], rel=0.03)
    assert found.log_likelihood == pytest.approx(log_likelihood, abs=0.7)
    found = ck.smooth(kf, zs)
    close((found.x[:, 0] - smoothed) / sd, 0, 0.1)
    close(np.sqrt(found.P[:, 0, 0]) / sd, 1, 0.15)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3, 5])
def test_fit_against_a_grid(seed):
    model, _, zs, limit = scalar_run(seed, 400)
    fitted = ck.fit(ck.constrain(model.build(), ck.Censored(limit)), zs)

    def cost(logs):
        Q, R = np.exp(logs)[:, None, None]
        return -exact(model.but(Q=Q, R=R), zs, lower=limit, points=301)[-1]

    start = np.log([model.Q.item(), model.R.item()])
    best = minimize(cost, start, method="Nelder-Mead", options={"xatol": 0.01, "fatol": 0.01})
    np.testing.assert_allclose([fitted.Q.item(), fitted.R.item()], np.exp(best.x), 0.15)
    assert all(0 < error < np.inf for error in fitted.fit_report.standard_errors.values())


@pytest.mark.slow
def test_the_wastewater_recording():
    samples = recording("wastewater/samples.csv")
    pandas = pytest.importorskip("pandas")
    days = pandas.Index(pandas.to_datetime(samples["day"]))
    with np.errstate(divide="ignore"):
        zs = pandas.Series(np.log(samples["copies"]), days)
    limits = [ck.Censored(lower=limit) for limit in np.log(samples["limit"])]
    fitted = ck.fit(walk([8], P=9).build(), zs, constraints=limits)
    np.testing.assert_allclose([fitted.Q.item(), fitted.R.item()], [0.114, 0.447], 0.05)


@every_kind
def test_no_reading_at_a_limit_changes_nothing(kind):
    model, zs = random_model(1)[0], np.random.default_rng(0).normal(size=(20, 2))
    plain, censored = (
        ck.constrain(model.build(kind), ck.fixed_sum(1), c) for c in ((), ck.Censored(-9, 9))
    )
    for call in ck.filter_many, ck.smooth:
        found, expected = (
            call(kf, zs, engine="stepping", **keywords(model, kind)) for kf in (censored, plain)
        )
        for name in "x", "P", "log_likelihood":
            np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))


@pytest.mark.parametrize("far", [30, 300, 3e4])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_limit_that_is_far_from_the_prediction(far, side):
    kf = ck.constrain(walk([side * far * 2**0.5], Q=0).build(), BELOW_ZERO)
    prior = kf.x.item()
    assert np.isfinite(ck.smooth(kf, [0.0]).x).all()
    close(ck.smooth(kf, [0.0]).x[0], ck.filter_many(kf, [0.0]).x[0], 1e-3)
    STILL.step(kf, 0.0)
    a = -side * far
    slope = np.exp(norm.logpdf(a) - log_ndtr(a))
    assert kf.x.item() == pytest.approx(prior - slope / 2**0.5, rel=1e-6)
    assert kf.P.item() == pytest.approx(0.5 + 0.5 / far**2 if side > 0 else 1, rel=1e-4)
    assert kf.log_likelihood == pytest.approx(log_ndtr(a), rel=1e-9, abs=1e-12)


@every_kind
def test_correlated_noise_beside_a_reading_and_a_gap(kind):
    """Conditioning the joint Gaussian of the state and the readings, with SciPy's truncnorm."""
    model = random_model(3, 3, 3)[0].but(F=np.eye(3), Q=np.zeros((3, 3)))
    H, R = model.H[:2], model.R[:2, :2]
    lift = np.vstack((np.eye(3), H))
    mean, C = lift @ model.x, lift @ model.P @ lift.T
    C[3:, 3:] += R
    z, limit = mean[3] + 1.0, mean[4] - 0.5
    log_likelihood = norm.logpdf(z, mean[3], C[3, 3] ** 0.5)
    mean, C = mean + C[3] / C[3, 3] * (z - mean[3]), C - np.outer(C[3], C[3]) / C[3, 3]
    a, slope = (limit - mean[4]) / C[4, 4] ** 0.5, C[4, :3] / C[4, 4] ** 0.5
    m, v = truncnorm.stats(a, np.inf)
    expected = mean[:3] + slope * m, C[:3, :3] - (1 - v) * np.outer(slope, slope)

    kf = ck.constrain(model.build(kind), ck.Censored(upper=limit, indices=[1]))
    zs = np.array([[z, limit + 7, np.nan]])
    smoothed = ck.smooth(kf, zs, **keywords(model, kind))
    model.step(kf, zs[0])
    agree(kf, expected)
    agree(kf, (smoothed.x[0], smoothed.P[0]), 2e-3)
    assert kf.log_likelihood == pytest.approx(log_likelihood + log_ndtr(-a))


@given(st.integers(0, 10**6))
def test_several_censored_entries_in_any_order_and_units(seed):
    rng, model = np.random.default_rng(seed), random_model(seed, 3, 3)[0]
    limits = model.H @ model.F @ model.x + rng.normal(size=3)
    order, D = rng.permutation(3), 10 ** rng.uniform(-5, 5, 3)
    other = model.but(
        H=(D[:, None] * model.H)[order], R=(np.outer(D, D) * model.R)[order][:, order]
    )
    kf, twin = (
        ck.constrain(own.build(), ck.Censored(ends))
        for own, ends in ((model, limits), (other, (D * limits)[order]))
    )
    model.step(kf, limits)
    other.step(twin, (D * limits)[order])
    agree(twin, kf, 1e-5)
    assert is_covariance(kf.P)
    assert twin.log_likelihood == pytest.approx(kf.log_likelihood, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_several_censored_entries_against_sampling(seed):
    rng, model = np.random.default_rng(seed), random_model(seed, 3, 3)[0]
    model = model.but(F=np.eye(3), Q=np.zeros((3, 3)))
    limits, S = model.H @ model.x + 0.5, model.H @ model.P @ model.H.T + model.R
    kf = ck.constrain(model.build(), ck.Censored(limits))
    model.step(kf, limits)
    xs = rng.multivariate_normal(model.x, model.P, 400_000)
    noise = rng.multivariate_normal(np.zeros(3), model.R, len(xs))
    xs = xs[(xs @ model.H.T + noise < limits).all(axis=1)]
    close((kf.x - xs.mean(axis=0)) / xs.std(axis=0), 0, 0.03)
    close(kf.P.diagonal() ** 0.5 / xs.std(axis=0), 1, 0.1)
    mass = multivariate_normal.cdf(limits, model.H @ model.x, S)
    assert kf.log_likelihood == pytest.approx(np.log(mass), abs=0.05)


@every_kind
@pytest.mark.parametrize("method", ["projection", "augmentation", "fusion", "truncation"])
@pytest.mark.parametrize("limit", ["Censored", "noise"])
def test_with_an_equality_it_is_the_filter_in_reduced_coordinates(kind, method, limit):
    model, A = random_model(2, 3, 2)[0].but(F=np.eye(3), x=np.zeros(3)), np.ones((1, 3))
    N = null_space(A)
    model = model.but(P=N @ N.T)
    Q = np.linalg.inv(N.T @ np.linalg.inv(model.Q) @ N)
    reduced = Model(np.zeros(2), np.eye(2), np.eye(2), Q, model.H @ N, model.R)
    rows = np.eye(3)[:2]
    whole, own = (
        BELOW_ZERO if limit == "Censored" else ck.LinearInequality(G, 0, noise=0.3)
        for G in (rows, rows @ N)
    )
    kf = ck.constrain(model.build(kind), ck.fixed_sum(0), whole, method=method)
    twin = ck.constrain(reduced.build(), own)
    # The first step starts on the plane, where the two predictions have the same meaning.
    model.step(kf, np.array([-1.0, 0.4]))
    reduced.step(twin, np.array([-1.0, 0.4]))
    agree(kf, (N @ twin.x, N @ twin.P @ N.T), 1e-6)


@pytest.mark.parametrize("others", [(), ck.fixed_sum(1), ck.Bounds(-0.5)])
@pytest.mark.parametrize("settings", [{}, {"feedback": False}, {"constrain_prediction": True}])
def test_the_engines_agree_with_limits_for_each_step_and_series(others, settings):
    rng, model = np.random.default_rng(0), random_model(5, 3, 2)[0]
    zs = np.where(rng.random((5, 30, 2)) < 0.1, np.nan, rng.normal(size=(5, 30, 2)))
    limits = {
        i: [[others, ck.Censored(c, c + 1.5)] for c in rng.normal(-1, 0.3, 30)] for i in range(5)
    }
    kf, zs = ck.constrain(model.build(), **settings), dict(enumerate(zs))
    found = compiled(kf, zs, constraints=limits)
    same(found, ck.filter_many(kf, zs, constraints=limits, engine="stepping"))
    for step, z in enumerate(zs[3]):
        kf.constraints = limits[3][step]
        model.step(kf, z)
    agree(kf, (found.x[3, -1], found.P[3, -1]))


def test_the_engines_smooth_alike():
    rng, model = np.random.default_rng(0), random_model(5, 3, 2)[0]
    zs = [np.where(rng.random((k, 2)) < 0.1, np.nan, rng.normal(size=(k, 2))) for k in (9, 30, 21)]
    kf = ck.constrain(model.build(), ck.fixed_sum(1), ck.Censored(-0.3, 1))
    Rs = [model.R * (1 + k % 3) for k in range(30)]
    for options in {}, {"Rs": Rs}:
        found = compiled(kf, zs, call=ck.smooth, **options)
        expected = ck.smooth(kf, zs, engine="stepping", **options)
        close(found.x, expected.x, 1e-6)
        close(found.P, expected.P, 1e-6)
    assert compiled(kf, zs, call=ck.smooth, keep_P=False).P is None


class InLogarithms(KalmanFilter):
    def update(self, z, R=None, H=None):
        super().update(np.log(z), R, H)


def test_every_way_of_calling():
    zs = np.array([0.3, -1, 0, 2, -4, 0.1])
    model = walk([0])
    expected = loop(ck.constrain(model.build(), BELOW_ZERO), zs)[0]
    close(ck.constrain(model.build(), BELOW_ZERO).batch_filter(zs)[0], expected)
    close(loop(ck.constrain(model.build()), zs, constraints=BELOW_ZERO)[0], expected)
    own = ck.constrain(model.build(cls=InLogarithms), ck.Censored(lower=1))
    close(loop(own, np.exp(zs))[0], expected)
    kf = ck.constrain(model.build(), BELOW_ZERO)
    for twin in copy.deepcopy(kf), pickle.loads(pickle.dumps(kf)):
        close(loop(twin, zs)[0], expected)
    bank = IMMEstimator([model.build(), model.build()], [0.5, 0.5], np.full((2, 2), 0.5))
    close(loop(ck.constrain(bank, BELOW_ZERO), zs)[0], expected)


@pytest.mark.skipif(not FILTERPY_2, reason="filterpy 1.4.5 has no update_sequential")
def test_sequential_updates():
    kf = ck.constrain(walk([0, 0], Q=0).build(), ck.Censored(lower=0, indices=[1]))
    kf.predict()
    kf.update_sequential(0, -1.0)
    kf.update_sequential(1, -1.0)
    close(kf.x, [-0.5, -0.5642], 1e-4)
    assert kf.constraint_report.active == ("z[1]",)


@pytest.mark.parametrize("engine", ["stepping", "auto"])
def test_a_gate_drops_a_dropout_and_follows_a_fall_below_the_limit(engine):
    rng, model = np.random.default_rng(0), walk([50, 50], Q=0.01, P=1)
    model = model.but(Q=0.01 + np.zeros((2, 2)))
    truth = np.where(np.arange(120) < 60, 50.0, -20.0)
    zs = rng.normal(truth[:, None], 1, (120, 2))
    zs[20], zs[30, 0], zs[100, 1] = 0, 0, 80
    kf = ck.constrain(model.build(), BELOW_ZERO, gate=1e-4)
    found = ck.filter_many(kf, zs, engine=engine)
    close(found.x[:60], 50, 2)
    assert (found.x[85:] < 2).all()
    assert np.argwhere(found.gated[:60]).tolist() == [[20, 0], [20, 1], [30, 0]]
    assert np.argwhere(found.gated[85:]).tolist() == [[15, 1]]
    smoothed = ck.smooth(kf, zs, engine=engine)
    close(smoothed.x[:60], 50, 2)
    assert (smoothed.x[60:] < 2).all()
    assert np.argwhere(smoothed.gated).tolist() == [[20, 0], [20, 1], [30, 0], [100, 1]]


def test_a_spike_does_not_take_a_censored_entry_with_it():
    model = walk([0]).but(H=np.ones((2, 1)), R=np.eye(2))
    kf = ck.constrain(model.build(), ck.Censored(lower=0, indices=[0]), gate=1e-4)
    _, _, reports = loop(kf, [[0.5, 0.5]] * 9 + [[0, -80]])
    assert reports[-1].gated == ("z[1]",) and reports[-1].active == ("z[0]",)


@pytest.mark.parametrize("seed", range(3))
def test_censored_entries_are_marked_and_not_blamed(seed):
    rng = np.random.default_rng(seed)
    Q = 0.05 * np.array([[1.0, -1], [-1, 1]])
    model = walk([0, 0]).but(F=0.95 * np.eye(2), Q=Q + 1e-3 * np.eye(2))
    level = [0.0]
    for _ in range(400):
        level.append(0.95 * level[-1] + 0.05**0.5 * rng.normal())
    zs = rng.normal(np.outer(level[1:], [1, -1]))
    kf = ck.constrain(model.build(), ck.fixed_sum(0), ck.Censored(lower=0.5, indices=[0]))
    result = ck.filter_many(kf, zs, innovations=True)
    summary, censored = ck.summarize(result), zs[:, 0] <= 0.5
    assert not (summary.contradicted or summary.sensors)
    assert f"z[0]: censored in {censored.sum()} steps" in repr(summary)
    np.testing.assert_array_equal(np.isnan(result.y[:, 0]), censored)
    pytest.importorskip("pandas")
    frame = result.to_frame(of="measurements")
    assert frame[0].drop(columns="sd").min().min() == 0.5 and frame[1, "lower"].min() < 0


def test_the_picture_marks_what_was_censored():
    pytest.importorskip("matplotlib.pyplot")
    kf, zs = ck.constrain(walk([0]).build(), BELOW_ZERO), [1.0, -1, 2, 0]
    runs = ck.filter_many(kf, zs), ck.smooth(kf, zs), loop(kf, zs)[2]
    assert "censored: z[0]" in repr(runs[-1][1])
    for run in runs:
        ax = ck.plot_run(run).axes[-1]
        assert ax.get_ylabel() == "censored" and ax.lines[0].get_xdata().tolist() == [1, 3]


def test_what_has_no_meaning_is_refused():
    with pytest.raises(ck.ConstraintError, match="no range"):
        ck.Censored(1, 1)
    with pytest.raises(ck.ConstraintError, match="no range"):
        ck.constrain(STILL.build(), ck.Censored(lower=1), ck.Censored(upper=0))
    with pytest.raises(ck.ConstraintError, match="the measurement z has 1 entries"):
        ck.constrain(STILL.build(), ck.Censored(0, indices=[2]))
    with pytest.raises(ck.ConstraintError, match="needs a KalmanFilter"):
        ck.constrain(SquareRootKalmanFilter(1, 1), BELOW_ZERO)
    with pytest.raises(ck.ConstraintError, match="needs a measurement"):
        ck.project([0], 1, BELOW_ZERO)
    with pytest.raises(ck.ConstraintError, match="update_steadystate"):
        ck.constrain(STILL.build(), BELOW_ZERO).update_steadystate(0.0)
    with pytest.raises(ck.ConstraintError, match="correlations"):
        ck.Bounds(0, noise=[[1, 0.5], [0.5, 1]])
    with pytest.raises(ck.ConstraintError, match="infinite"):
        ck.constrain(STILL.build(), BELOW_ZERO).update(np.inf)


SOFT = {
    "Bounds": lambda noise: ck.Bounds(upper=0, noise=noise),
    "Linear": lambda noise: ck.LinearInequality([-2], lower=0, noise=4 * noise),
    "Nonlinear": lambda noise: ck.NonlinearInequality(np.copy, upper=0, noise=noise),
}
every_soft = pytest.mark.parametrize("soft", SOFT.values(), ids=SOFT)


@every_kind
@every_soft
@with_truncation
@pytest.mark.parametrize("early", [None, True])
def test_a_soft_inequality_counts_once_for_each_prediction(kind, soft, method, early):
    kf = ck.constrain(STILL.build(kind), soft(1), method=method, constrain_prediction=early)
    STILL.step(kf, None)
    STILL.update(kf, None)
    agree(kf, HALF, 1e-4)
    assert kf.constraint_report.active == ()
    STILL.step(kf, None)
    assert kf.x.item() == pytest.approx(-0.85, abs=0.01)


@every_kind
@every_soft
def test_a_soft_inequality_in_smooth(kind, soft):
    kf = ck.constrain(STILL.build(kind), soft(1))
    found = ck.smooth(kf, np.full(5, np.nan), **keywords(STILL, kind))
    close(found.x, -1.267, 0.005)
    close(np.sqrt(found.P), 0.645, 0.015)
    close(ck.project([0], 1, soft(1))[0], HALF[0], 1e-4)


@every_soft
@with_truncation
def test_without_noise_it_is_the_hard_one(soft, method):
    zs = [1.0, -1, 3, 0.2]
    kf, hard = (
        ck.constrain(walk([0]).build(), c, method=method) for c in (soft(0), ck.Bounds(upper=0))
    )
    for call in ck.filter_many, ck.smooth:
        close(call(kf, zs).x, call(hard, zs).x, 1e-6)


def test_hard_soft_and_equal_rows_in_one_constraint():
    model, zs = walk([0, 0, 0]), np.random.default_rng(0).normal(size=(9, 3))
    mixed = ck.Bounds([0, 0, 1], [9, 9, 1], noise=[0, 1, 2])
    apart = ck.Bounds(0, 9, [0]), ck.Bounds(0, 9, [1], noise=1), ck.LinearEquality([0, 0, 1], 1, 2)
    function = ck.NonlinearInequality(np.copy, mixed.lower, mixed.upper, noise=mixed.noise)
    for call in ck.filter_many, ck.smooth:
        expected = call(ck.constrain(model.build(), apart), zs)
        for c in mixed, function, pickle.loads(pickle.dumps(mixed)):
            close(call(ck.constrain(model.build(), c), zs).x, expected.x, 2e-3)


def test_a_curved_soft_limit_far_from_the_estimate():
    ball = ck.NonlinearInequality(lambda x: x @ x, upper=1, noise=1e-4)
    grid = np.linspace(0.8, 1.2, 4001)
    density = norm.pdf(grid, 3, 0.1) * norm.cdf((1 - grid**2) / 0.01)
    kf = ck.constrain(walk([3], P=0.01, Q=0).build(), ball)
    close(ck.smooth(kf, [np.nan]).x, grid @ density / density.sum(), 1e-3)
    STILL.step(kf, None)
    close(kf.x, grid @ density / density.sum(), 1e-3)


def test_soft_bounds_on_an_angle():
    kf = walk([-170.0], Q=0.1).build("UKF")
    kf.residual_x = lambda a, b: (a - b + 180) % 360 - 180
    kf = ck.constrain(kf, ck.Bounds(150, 210, noise=1))
    for call in ck.filter_many, ck.smooth:
        close(call(kf, [-170.0] * 3).x, -170, 1e-6)


def test_a_smoothed_state_may_stay_beyond_a_soft_limit():
    found = ck.smooth(
        ck.constrain(walk([3], Q=0, P=1).build(), ck.Bounds(upper=0, noise=1)), [None]
    )
    # The state and the noise each take half of the move of their sum.
    total = truncnorm(-np.inf, -3 / 2**0.5, loc=3, scale=2**0.5)
    close(found.x, 3 + (total.mean() - 3) / 2, 0.01)


def test_a_gate_drops_all_of_a_censored_z_if_the_update_takes_no_gaps():
    class Whole(KalmanFilter):
        def update(self, z):
            assert z is None or not np.isnan(z).any()
            KalmanFilter.update(self, z)

    kf = Whole(2, 2)
    kf.H, kf.x, kf.P, kf.Q = np.eye(2), np.zeros(2), 0.01 * np.eye(2), np.zeros((2, 2))
    kf = ck.constrain(kf, ck.Censored(lower=0, indices=[0]), gate=1e-4)
    _, _, reports = loop(kf, [[0.5, 0.5]] * 9 + [[0, 80]])
    assert "z[1]" in reports[-1].gated
    close(reports[-1].x, reports[-2].x)
