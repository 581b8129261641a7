"""``feasible_sigma_points``."""

import numpy as np
import pytest
from filterpy.kalman import (
    JulierSigmaPoints,
    MerweScaledSigmaPoints,
    UnscentedKalmanFilter,
)

import constrainkf as ck
from models import random_model, still
from support import agree, close, with_truncation

ALPHAS = [1e-3, 0.1, 1.0, 2.0]


def test_a_square_root_never_sees_a_negative():
    seen = []
    kf = UnscentedKalmanFilter(
        1,
        1,
        1.0,
        lambda x: seen.append(x[0]) or np.sqrt(x),
        lambda x, dt: x,
        JulierSigmaPoints(1, 2),
    )
    kf.x = np.array([0.1])
    kf = ck.constrain(kf, ck.Bounds(0), feasible_sigma_points=True)
    kf.predict()
    kf.update(0.5)
    assert min(seen) >= 0 and 0 <= kf.x[0] < 1 and 0 < kf.P[0, 0] < 2


@pytest.mark.parametrize("alpha", ALPHAS)
def test_an_estimate_on_the_bound_stays_as_it_is(alpha):
    model = still([1], [[0.01]])
    kf = ck.constrain(model.build("UKF", alpha), ck.Bounds(0, 1), feasible_sigma_points=True)
    kf.predict()
    agree(kf, ([1], [[0.01]]), 1e-9)


@with_truncation
@pytest.mark.parametrize("alpha", ALPHAS)
def test_a_linear_model_gives_the_same_answer_from_feasible_calls(method, alpha):
    model, rng = random_model(1)
    G, calls = np.array([[1.0, 1, 0, 0], [1, -2, 1, 0]]), []
    constraints = (
        ck.Bounds([0, 0, -np.inf, 0], [1, np.inf, 0.5, 0.2]),
        ck.LinearInequality(G, -1, [0.8, 0]),
        ck.fixed_sum(0.3),
    )
    plain = ck.constrain(model.build("UKF", alpha), constraints, method=method)
    kf = ck.constrain(
        model.build("UKF", alpha), constraints, method=method, feasible_sigma_points=True
    )
    kf.fx = lambda x, dt: calls.append(x) or model.F @ x
    kf.hx = lambda x: calls.append(x) or model.H @ x
    run = []
    for k, z in enumerate(2 * rng.normal(size=(6, 2))):
        model.step(plain, z)
        kf.predict(fx=kf.fx) if k % 2 else kf.predict()
        kf.update(
            z, *([None, None, kf.hx] if k % 3 == 1 else []), **({"hx": kf.hx} if k % 3 == 2 else {})
        )
        agree(kf, plain, 1e-7)
        run.append((kf.x, kf.P))
    xs, Ps = map(np.array, zip(*run, strict=True))
    close(kf.rts_smoother(xs, Ps)[0], plain.rts_smoother(xs, Ps)[0], 1e-6)
    calls = np.array(calls)
    assert (calls >= constraints[0].lower).all() and (calls <= constraints[0].upper).all()
    assert (calls @ G.T >= -1).all() and (calls @ G.T <= [0.8, 0]).all()


@pytest.mark.parametrize("alpha", ALPHAS)
@pytest.mark.parametrize("x", [[0, 0], [1e-5, 0], [0, 2], [-0.3, 0], [-0.3, -0.2]])
def test_a_steep_model_is_sane_for_any_alpha(alpha, x):
    points = MerweScaledSigmaPoints(2, alpha, 2, 0)
    kf = UnscentedKalmanFilter(2, 2, 1.0, np.sqrt, lambda s, dt: np.sqrt(s), points)
    kf.x, kf.P, kf.Q = np.array(x, float), np.array([[0.25, 0.1], [0.1, 0.25]]), 0.01 * np.eye(2)
    kf = ck.constrain(kf, ck.Bounds(0), feasible_sigma_points=True)
    kf.predict()
    assert np.abs(kf.x).max() < 2 and np.linalg.eigvalsh(kf.P)[0] > 0 and np.trace(kf.P) < 10
    kf.update([0.5, 0.5])
    assert 0 <= kf.x.min() <= kf.x.max() < 2


def test_a_set_with_no_interior_is_never_left():
    def on_the_line(x, dt=None):
        assert abs(x[0] - x[1]) < 1e-12 and x[2] == 1
        return x

    kf = still([1, 1, 1], np.eye(3)).build("UKF")
    kf.fx = kf.hx = on_the_line
    line = (
        ck.LinearInequality([1, -1, 0], 0),
        ck.LinearInequality([1, -1, 0], upper=0),
        ck.Bounds(1, 1, 2),
    )
    kf = ck.constrain(kf, line, feasible_sigma_points=True)
    kf.predict()
    kf.update([2, 2, 1])
    assert 1 < kf.x[0] < 2
