"""The mean and covariance of the Gaussian cut to the feasible set."""

import numpy as np
import pytest
from scipy.stats import truncnorm

import constrainkf as ck
import oracles
from models import covariance, still
from support import agree, close, every_kind, is_covariance


@every_kind
def test_one_state(kind):
    model = still([1], [[4]])
    kf = ck.constrain(model.build(kind), ck.Bounds(0, 100), method="truncation")
    model.step(kf, None)
    agree(kf, ([2.018321], [[1.944702]]), 1e-6)


@pytest.mark.parametrize("start", [-40, -8, -2, 0, 0.5, 3, 8, 20, 40])
@pytest.mark.parametrize("width", [0.5, 2, 10, np.inf])
@pytest.mark.parametrize("sign", [1, -1])
def test_one_constraint_matches_truncnorm(start, width, sign):
    x, P, row = np.array([1.0, -2.0]), np.array([[2.0, 0.7], [0.7, 1.0]]), np.array([1.0, 2.0])
    s, (a, b) = np.sqrt(row @ P @ row), sorted([sign * start, sign * (start + width)])
    mean, variance = truncnorm.stats(a, b, row @ x, s)
    found, C = ck.truncate(x, P, ck.LinearInequality(row, row @ x + s * a, row @ x + s * b))
    slope = P @ row / s**2
    close(found, x + slope * (mean - row @ x), 1e-9)
    close(C, P + np.outer(slope, slope) * (variance - s**2), 1e-8)
    assert row @ C @ row == pytest.approx(variance, rel=1e-6)


@pytest.mark.parametrize("far", [1e2, 1e4, 1e6])
def test_tails_past_what_truncnorm_can_do(far):
    """There the density is exponential, up to terms in 1 / far²."""
    x, P = ck.truncate([-far], [[1]], ck.Bounds(0))
    assert x[0] * far == pytest.approx(1, abs=3 / far**2 + 1e-15 * far**2)
    assert P[0, 0] * far**2 == pytest.approx(1, abs=7 / far**2)


def test_a_narrow_cut_is_uniform():
    x, P = ck.truncate([0, 0], [[1, 0.5], [0.5, 1]], ck.Bounds([2, -np.inf], [2 + 1e-7, 50]))
    close(x, [2 + 5e-8, 1 + 2.5e-8], 1e-12)
    assert np.diag(P) == pytest.approx([1e-14 / 12, 0.75], rel=1e-6)


@pytest.mark.parametrize("n", [2, 3, 4, 5])
@pytest.mark.parametrize("seed", range(4))
def test_correlated_bounds_match_sampling_in_any_order(n, seed):
    rng = np.random.default_rng([n, seed])
    P = covariance(rng, n) + np.ones((n, n)) * (seed % 2)
    x, s = rng.normal(size=n), np.sqrt(np.diag(P))
    lower = x + s * rng.uniform(-1, 0.3, n)
    upper = np.where(rng.random(n) < 0.5, np.inf, lower + 2 * s)
    samples = rng.multivariate_normal(x, P, 1_000_000)
    samples = samples[((samples >= lower) & (samples <= upper)).all(axis=1)]
    found, C = ck.truncate(x, P, ck.Bounds(lower, upper))
    close((found - samples.mean(axis=0)) / samples.std(axis=0), 0, 0.05)
    close(np.sqrt(np.diag(C)) / samples.std(axis=0), 1, 0.1)
    apart = [ck.Bounds(lower[i], indices=i) for i in rng.permutation(n)]
    apart += [ck.LinearInequality(-2 * np.eye(n)[i], -2 * upper[i]) for i in rng.permutation(n)]
    again = ck.truncate(x, P, apart, apart[0])
    close(again[0], found)
    close(again[1], C)


def test_several_bounds_far_out():
    x, P = ck.truncate([-30, -40, 5], np.diag([1.0, 1.0, 4.0]), ck.Bounds(0))
    mean, variance = truncnorm.stats([30, 40, -2.5], np.inf, [-30, -40, 5], [1, 1, 2])
    close(x, mean)
    close(P, np.diag(variance))


def test_with_an_equality_it_cuts_the_conditional_gaussian():
    x, P = np.array([0.9, -0.4]), np.array([[1.0, 0.3], [0.3, 2.0]])
    centre, C = oracles.on_plane(x, P, [1, 1], 1)
    s = np.sqrt(C[0, 0])
    mean, variance = truncnorm.stats(-centre[0] / s, (1 - centre[0]) / s, centre[0], s)
    found, after = ck.truncate(x, P, ck.fixed_sum(1), ck.Bounds(0))
    close(found, [mean, 1 - mean])
    close(after, variance * np.array([[1, -1], [-1, 1]]))


def test_a_singular_gaussian_that_misses_the_set():
    x, P = ck.truncate([-1, 2], np.diag([0, 1]), ck.Bounds(0))
    mean, variance = truncnorm.stats(-2, np.inf, 2, 1)
    close(x, [0, mean])
    close(P, np.diag([0, variance]))


@pytest.mark.parametrize("n", [2, 3, 5])
def test_a_set_of_one_point(n):
    x, P = ck.truncate(
        np.arange(n) - 1.0, covariance(np.random.default_rng(n), n), ck.fixed_sum(0), ck.Bounds(0)
    )
    close(x, 0, 1e-12)
    close(P, 0, 1e-12)
    assert (x >= 0).all() and is_covariance(P)


@pytest.mark.parametrize("x", [[3, 4], [0.1, 0.2], [0, 0]])
def test_a_curved_limit(x):
    with pytest.warns(ck.ConstraintWarning, match="only rough"):
        found, P = ck.truncate(x, np.eye(2), ck.NonlinearInequality(lambda s: s @ s, upper=1))
    assert found @ found <= 1 + 1e-12 and np.trace(P) <= 2


@pytest.mark.parametrize("seed", range(40))
def test_small_sets_hundreds_of_deviations_away(seed):
    rng = np.random.default_rng(seed)
    G, inside = rng.normal(size=(6, 3)), rng.normal(size=3)
    lower = G @ inside - rng.random(6)
    x, P = inside + 300 * rng.normal(size=3), covariance(rng, 3)
    found, C = ck.truncate(x, P, ck.LinearInequality(G, lower))
    assert (G @ found >= lower - 1e-11).all() and is_covariance(C)
    # So far out, the mass lies against the nearest point.
    nearest = oracles.least_distance(x, np.linalg.cholesky(P), G, lower)
    assert (np.abs(found - nearest) <= 4 * np.sqrt(np.diag(C)) + 1e-6).all()


@pytest.mark.parametrize(
    "curve",
    [
        ck.NonlinearInequality(np.abs, upper=1),
        ck.NonlinearInequality(np.square, upper=1),
        ck.NonlinearInequality(np.abs, lower=0.15),
    ],
)
def test_a_limit_that_curves_within_the_gaussian_gives_a_warning(curve):
    with pytest.warns(ck.ConstraintWarning, match="NonlinearInequality.*only rough"):
        ck.truncate([0.1], [[1]], curve)


@pytest.mark.filterwarnings("error::constrainkf.ConstraintWarning")
@pytest.mark.parametrize("distance", [0, 17, 20, 23])
def test_a_gentle_curve_gives_none(distance):
    disc = ck.NonlinearInequality(np.linalg.norm, upper=20)
    x, _ = ck.truncate([distance, 0.01], np.eye(2), disc)
    close(x[0], ck.truncate([distance], 1, ck.Bounds(upper=20))[0], 1e-3)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("is_sharp", [False, True])
def test_a_far_vertex_among_many_rows(seed, is_sharp):
    """An active row's slack is exponential there. A sharp vertex is far, but not its rows."""
    rng = np.random.default_rng(seed)
    G, rates = rng.normal(size=(200, 3)), 1000 * rng.uniform(1, 2, 3)
    if is_sharp:
        G[2] = 1e-3 * G[2] - rates[:2] @ G[:2] / rates[2]
        rates *= 1000
    lower = np.r_[0, 0, 0, -rng.uniform(0.5, 5, 197)]
    found, C = ck.truncate(-rates @ G[:3], np.eye(3), ck.LinearInequality(G, lower))
    assert G[:3] @ found == pytest.approx(1 / rates, rel=1e-2)
    assert np.diag(G[:3] @ C @ G[:3].T) == pytest.approx(1 / rates**2, rel=1e-2)
