"""Rounding is not information: regressions under equalities, from a prior that says nothing."""

import numpy as np
import pytest
from scipy.linalg import null_space

import constrainkf as ck
from models import still
from support import OPTIMAL, close


def reduced(A, b, P0, Hs, zs, R):
    """The mean and deviations by least squares in coordinates on the plane, for x₀ = 0."""
    N, origin = null_space(A), np.linalg.pinv(A) @ b
    H = np.concatenate(Hs)
    design = np.concatenate((H @ N / R**0.5, N / P0**0.5))
    target = np.concatenate(((np.ravel(zs) - H @ origin) / R**0.5, -origin / P0**0.5))
    gain = N @ np.linalg.pinv(design)
    return origin + gain @ target, np.linalg.norm(gain, axis=1)


def regression(seed, ratio):
    rng = np.random.default_rng(seed)
    # With several at once, filterpy's own inverse of S would lose too many digits.
    n, R, m = rng.integers(3, 7), 10.0 ** rng.uniform(-6, 0), 1
    A, truth = rng.normal(size=(rng.integers(1, n - 1), n)), rng.normal(size=n)
    Hs = rng.normal(size=(12, m, n))
    if seed % 3 == 0:  # single states are measured, and add up
        A, Hs = np.ones((1, n)), np.eye(n)[(np.arange(12)[:, None] + np.arange(m)) % n]
    zs = Hs @ truth + R**0.5 * rng.normal(size=(12, m))
    model = still(np.zeros(n), ratio * R * np.eye(n)).but(H=Hs[0], R=R * np.eye(m))
    expected = reduced(A, A @ truth, ratio * R, Hs, zs, R)
    return model, ck.LinearEquality(A, A @ truth), Hs, zs, expected


def error(x, P, expected):
    mean, sigma = expected
    return max(np.abs((x - mean) / sigma).max(), np.abs(P.diagonal() ** 0.5 / sigma - 1).max())


@pytest.mark.parametrize("method", OPTIMAL)
def test_a_sum_of_three(method):
    kf = still(np.zeros(3), 1e7 * np.eye(3)).but(H=np.eye(1, 3), R=1e-6 * np.eye(1)).build()
    kf = ck.constrain(kf, ck.fixed_sum(1), method=method)
    for z, H in zip([1, 0.2, 1.004, 0.2], [[1.0, 2, 0], [1.0, 0, 0]] * 2, strict=True):
        kf.predict()
        kf.update(z, H=np.array([H]))
    close(kf.x, [0.2, 0.401, 0.399], 1e-5)
    close(kf.P.diagonal() ** 0.5, [7.07e-4, 5e-4, 5e-4], 1e-5)


@pytest.mark.parametrize("ratio", [1e7, 1e10, 1e12, 1e13])
@pytest.mark.parametrize("method", OPTIMAL)
def test_stepping(method, ratio):
    for seed in range(30):
        model, plane, Hs, zs, expected = regression(seed, ratio)
        kf = ck.constrain(model.build(), plane, method=method)
        for z, H in zip(zs, Hs, strict=True):
            kf.predict()
            kf.update(z, H=H)
        assert error(kf.x, kf.P, expected) < 0.1, seed


@pytest.mark.parametrize("ratio", [1e7, 1e10, 1e13])
@pytest.mark.parametrize("engine", ["stepping", "compiled"])
def test_whole_runs(engine, ratio):
    if engine == "compiled":
        pytest.importorskip("numba")
    for seed in range(8):
        model, plane, Hs, zs, expected = regression(seed, ratio)
        kf = ck.constrain(model.build(), plane)
        filtered, smoothed = (f(kf, zs, Hs=Hs, engine=engine) for f in (ck.filter_many, ck.smooth))
        assert error(filtered.x[-1], filtered.P[-1], expected) < 0.1, seed
        for x, P in zip(smoothed.x, smoothed.P, strict=True):
            assert error(x, P, expected) < 0.1, seed


@pytest.mark.parametrize("width", [1e3, 1e4, 1e8])
@pytest.mark.parametrize("engine", ["stepping", "compiled"])
@pytest.mark.parametrize("method", OPTIMAL)
def test_a_constrained_prediction_keeps_the_noise_across_the_row(method, engine, width):
    if engine == "compiled":
        pytest.importorskip("numba")
    model = still([0.5, 0.3, 0.2], width * np.eye(3)).but(
        Q=np.diag([1e-3, 1e-5, 1e-5]), H=np.eye(1, 3), R=1e-3 * np.eye(1)
    )
    kf = ck.constrain(model.build(), ck.fixed_sum(1), method=method, constrain_prediction=True)
    found = ck.filter_many(kf, [0.9, 0.1, 0.9], engine=engine)
    close(found.x[:, 0], [0.9, 0.496117, 0.635065], 1e-5)
