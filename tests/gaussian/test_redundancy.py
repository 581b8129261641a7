"""Sensors that the equalities and a singular R make dependent."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space
from scipy.stats import multivariate_normal

import constrainkf as ck
from models import Model, covariance, still, walk
from support import KINDS, OPTIMAL, agree, close, every_kind, every_method, frozen

SHARES = np.array([0.5, 0.3, 0.2])
POLLS = still(100 * SHARES, 5 * np.eye(3))


def sampling(n):
    return 1e4 * (np.diag(SHARES) - np.outer(SHARES, SHARES)) / n


@every_kind
@every_method
def test_two_polls_in_one_day(kind, method):
    kf = ck.constrain(POLLS.build(kind), ck.fixed_sum(100), method=method)
    kf.predict()
    POLLS.update(kf, [52, 29, 19], R=sampling(1000))
    POLLS.update(kf, [47, 33, 20], R=sampling(2350))
    close(kf.x, [48.79, 31.50, 19.71], 0.005)
    close(kf.S.sum(axis=0), 0)


def test_polls_that_were_rounded_give_one_answer_in_any_order_and_in_smooth():
    kf, Rs = (
        ck.constrain(POLLS.build(), ck.fixed_sum(100)),
        np.array([sampling(1000), sampling(2350)]),
    )
    zs = np.array([[52, 29, 19], [47, 33, 19]])
    expected = ck.filter_many(kf, zs, Rs=Rs).x[-1]
    close(ck.smooth(kf, zs, Rs=Rs).x[-1], expected)
    kf.H = kf.H[::-1]
    close(ck.filter_many(kf, zs[:, ::-1], Rs=Rs[:, ::-1, ::-1]).x[-1], expected)


def test_polls_that_are_far_from_their_total_are_refused():
    kf = ck.constrain(POLLS.but(R=sampling(1000)).build(), ck.fixed_sum(100))
    POLLS.step(kf, None)
    before = frozen(kf)
    with pytest.raises(ck.ConstraintError, match="S is singular, and z contradicts"):
        kf.update([0.52, 0.29, 0.19])
    assert frozen(kf) == before
    with pytest.raises(ck.InfeasibleError):
        ck.smooth(kf, [[0.52, 0.29, 0.19]])


def test_fit_serves_polls():
    rng, basis = np.random.default_rng(0), null_space(np.ones((1, 3)))
    truth = 100 * SHARES + 0.5 * rng.normal(size=(60, 2)).cumsum(axis=0) @ basis.T
    zs = np.array([rng.multinomial(1000, x / 100) / 10 for x in truth])
    kf = ck.constrain(walk(100 * SHARES, 5).but(R=sampling(1000)).build(), ck.fixed_sum(100))
    reduced = walk(100 * SHARES @ basis, 5).but(R=basis.T @ sampling(1000) @ basis).build()
    found, expected = ck.fit(kf, zs).fit_report, ck.fit(reduced, zs @ basis).fit_report
    close([*found.parameters.values()], [*expected.parameters.values()], 1e-4)
    close(found.log_likelihood, expected.log_likelihood, 1e-6)


@given(st.integers(0, 2**32 - 1), st.sampled_from(KINDS), st.sampled_from(OPTIMAL), st.booleans())
def test_dependent_sensors_give_the_result_in_reduced_coordinates(seed, kind, method, conserved):
    """The sensors are random mixtures of noisy ones, and of exact readings of the equalities."""
    rng = np.random.default_rng(seed)
    n, q = rng.integers(3, 6), rng.integers(1, 3)
    m, exact = rng.integers(1, 4), rng.integers(1, q + 1)
    A, x = rng.normal(size=(q, n)), 10 * rng.normal(size=n)
    N, H, R = null_space(A), rng.normal(size=(m, n)), covariance(rng, m)
    mix = (
        np.linalg.qr(rng.normal(size=(m + exact, m + exact)))[0] if seed % 3 else np.eye(m + exact)
    )
    P, Q = covariance(rng, n - q), covariance(rng, n - q)
    noise = N @ Q @ N.T + (not conserved) * A.T @ A
    model = Model(
        x,
        N @ P @ N.T,
        np.eye(n),
        noise,
        mix @ np.vstack([H, A[:exact]]),
        mix[:, :m] @ R @ mix[:, :m].T,
    )
    units = 10 ** rng.uniform(-3, 3, n)
    plane = ck.LinearEquality(A / units, A @ x)
    kf = ck.constrain(model.rescaled(units).build(kind), plane, method=method)
    start, zs, s, G = (
        ck.constrain(model.build(), ck.LinearEquality(A, A @ x)),
        [],
        np.zeros(n - q),
        H @ N,
    )
    for k in range(4):
        if k % 2 == 0:
            kf.predict()
            P = P + Q
        z = H @ x + rng.normal(size=m)
        zs.append(mix @ np.append(z, A[:exact] @ x))
        model.rescaled(units).update(kf, zs[-1])
        y, S = z - H @ x - G @ s, G @ P @ G.T + R
        K = P @ G.T @ np.linalg.inv(S)
        s, P = s + K @ y, P - K @ S @ K.T
        close(kf.x / units, x + N @ s, 1e-6)
        close(kf.P / np.outer(units, units), N @ P @ N.T, 1e-6)
        if k % 2 or conserved:
            close(kf.log_likelihood, multivariate_normal.logpdf(y, cov=S), 1e-6)
    Qs = [noise, 0 * noise] * 2
    for run in (ck.filter_many, ck.smooth):
        found = run(start, zs, Qs=Qs)
        close(found.x[-1], x + N @ s, 1e-6)
        close(found.P[-1], N @ P @ N.T, 1e-6)


@every_kind
def test_an_exact_sensor_that_repeats_itself(kind):
    model = still([0.0, 0], np.eye(2)).but(
        H=np.array([[1.0, 1], [2, 2], [1, 0]]), R=np.zeros((3, 3))
    )
    kf = ck.constrain(model.build(kind))
    model.step(kf, [1, 2, np.nan])
    agree(kf, ([0.5, 0.5], [[0.5, -0.5], [-0.5, 0.5]]))
