"""``smooth`` on linear models with linear constraints."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import constrainkf as ck
import families
import oracles
import scenarios
from least_squares import Run
from models import constant_velocity, covariance, random_model, still, tanks
from support import close, frozen, is_covariance, with_truncation

MODEL, RNG = random_model(2)
ZS = RNG.normal(size=(12, 2))
TREND = constant_velocity(1, 0.5, 64, 1).but(P=100 * np.eye(2))


def filterpys(kf, zs, Fs=None, Qs=None, **more):
    return kf.rts_smoother(*kf.batch_filter(zs, Fs=Fs, Qs=Qs, **more)[:2], Fs, Qs)[:2]


def same(result, expected, tolerance=1e-8):
    x, P = (expected.x, expected.P) if hasattr(expected, "x") else expected
    close(result.x, x, tolerance)
    close(result.P, P, tolerance)


@given(st.integers(0, 2**32 - 1))
def test_matches_a_dense_solution_in_any_units(seed):
    run = Run(seed)
    units = 10 ** np.random.default_rng(seed).uniform(-6, 6, len(run.model.x))
    for ours, expected in zip(run.smoothed(units), run.expected(), strict=True):
        close(ours, expected, 1e-6)


@pytest.mark.parametrize("wrap", [ck.constrain, lambda kf: kf])
def test_without_constraints_it_is_filterpys_smoother(wrap):
    kf = wrap(MODEL.build())
    before = frozen(kf)
    same(ck.smooth(kf, ZS), filterpys(MODEL.build(), ZS), 1e-10)
    assert frozen(kf) == before


def test_matrices_that_change():
    rng = np.random.default_rng(0)
    matrices = {
        "Fs": [random_model(k)[0].F for k in range(12)],
        "Qs": [covariance(rng, 4) for _ in range(12)],
        "Hs": rng.normal(size=(12, 2, 4)),
        "Rs": [(None, 2.0, covariance(rng, 2))[k % 3] for k in range(12)],
    }
    same(ck.smooth(MODEL.build(), ZS, **matrices), filterpys(MODEL.build(), ZS, **matrices))
    many = ck.filter_many(MODEL.build(), ZS[None], **matrices)
    close(many.x[0], MODEL.build().batch_filter(ZS, **matrices)[0])


@with_truncation
def test_the_method_plays_no_part(method):
    A, b = np.array([[1.0, 2, 0, -1]]), [0.5]
    kf = ck.constrain(MODEL.build(), ck.LinearEquality(A, b), method=method, feedback=False)
    same(ck.smooth(kf, ZS), oracles.trajectory(MODEL, ZS, [(A, b)] * 12))


def test_an_active_bound_leaves_P_alone():
    bounded, free = (
        ck.smooth(ck.constrain(MODEL.build(), ck.Bounds(0)), ZS),
        ck.smooth(MODEL.build(), ZS),
    )
    assert bounded.x.min() == 0 > free.x.min()
    close(bounded.P, free.P)


def test_progress_that_never_falls():
    model, zs, truth = scenarios.progress()
    x = ck.smooth(ck.constrain(model.build(), ck.ChangeBounds(0, indices=0)), zs).x[:, 0]
    assert np.diff(x).min() == 0
    assert np.sqrt(np.mean((x - truth) ** 2)) == pytest.approx(1.78, abs=0.005)
    # Bounded least squares in the increments of the position.
    _, M = oracles.noise_map(model, np.zeros((200, 2)))
    white = np.vstack([np.linalg.inv(np.linalg.cholesky(M[:, 0] @ M[:, 0].T)), np.eye(200) / 8])
    lower, sums = np.append(-np.inf, np.zeros(199)), np.tri(200)
    target = np.pad(zs / 8, (200, 0))
    close(x, sums @ lsq_linear(white @ sums, target, (lower, np.inf), "bvls", tol=1e-14).x, 1e-6)


def test_known_inputs_make_smoothing_better_than_filtering():
    model, B, us, zs, truth = scenarios.pumped_tanks()
    kf = ck.constrain(model.build(), ck.fixed_sum(30))
    kf.B = B
    smoothed = ck.smooth(kf, zs, us=us).x
    xs, Ps, *_ = kf.batch_filter(zs, us=us)
    assert np.std(smoothed - truth) < 0.9 * np.std(xs - truth)
    close(kf.rts_smoother(xs, Ps, us=us)[0], smoothed)


def test_the_rows_without_noise_hold_beside_bounds():
    model = TREND.but(Q=np.diag([0, 0.09]), R=np.eye(1))
    zs = 20 * np.sin(np.arange(100) / 10)
    x = ck.smooth(ck.constrain(model.build(), ck.Bounds(-1, 1, 1)), zs).x
    assert np.abs(x[:, 1]).max() == 1
    close(np.diff(x[:, 0]), x[:-1, 1], 1e-12)


@pytest.mark.parametrize("level", [10, 1e6])
def test_a_law_that_the_model_keeps_too(level):
    zs = level + np.random.default_rng(0).normal(size=(3000, 2))
    kf = ck.constrain(
        tanks(True, level).build(), ck.fixed_sum(3 * level), ck.Bounds(0, 1.05 * level)
    )
    result = ck.smooth(kf, zs)
    close(result.x.sum(axis=1) / level, 3, 1e-13)
    assert result.x.max() == 1.05 * level and all(map(is_covariance, result.P[::100]))


def test_a_straight_line_from_a_vague_prior_in_map_coordinates():
    t = np.arange(1, 3001)
    zs = 5e6 + 0.001 * t + np.random.default_rng(0).normal(size=3000)
    model = constant_velocity(1, 0, 1, 1).but(x=np.array([5e6, 0]), P=1e12 * np.eye(2))
    result, rows = ck.smooth(model.build(), zs), np.vander(t, 2)
    close(result.x[:, 0] - 5e6, np.polyval(np.polyfit(t, zs - 5e6, 1), t), 1e-6)
    close(result.P[:, 0, 0], (rows @ np.linalg.inv(rows.T @ rows) * rows).sum(axis=1), 1e-9)


def test_without_dynamics_it_pools_adjacent_violators():
    kf = ck.constrain(still([0], [[1e16]]).but(Q=1e12 * np.eye(1)).build(), ck.ChangeBounds(0))
    close(ck.smooth(kf, [1, 3, 2, 5, 4, 3, 9]).x[:, 0], [1, 2.5, 2.5, 4, 4, 4, 9], 1e-9)


def test_a_long_chain_that_just_fits():
    kf = ck.constrain(TREND.build(), ck.ChangeBounds(1, indices=0), ck.Bounds(0, 1999, 0))
    close(ck.smooth(kf, np.zeros(2000)).x[:, 0], np.arange(2000), 1e-8)


def test_very_many_rows():
    rng = np.random.default_rng(0)
    G, zs = rng.normal(size=(200, 3)), 3 * rng.normal(size=(6, 3))
    model, limits = still(np.zeros(3), np.eye(3)).but(F=np.zeros((3, 3)), Q=np.eye(3)), np.ones(200)
    found = ck.smooth(ck.constrain(model.build(), ck.LinearInequality(G, upper=limits)), zs).x
    close(found, [oracles.least_distance(z / 2, np.eye(3), -G, -limits) for z in zs], 1e-7)


def test_a_measurement_without_noise():
    result = ck.smooth(
        ck.constrain(TREND.but(R=np.zeros((1, 1))).build(), ck.Bounds(-1, 1, 1)), ZS[:, 0]
    )
    close(result.x[:, 0], ZS[:, 0], 1e-12)
    close(result.P[:, 0, 0], 0, 1e-12)


def test_every_form_of_zs():
    kf, gappy = ck.constrain(MODEL.build(), ck.Bounds(0)), ZS.copy()
    gappy[3], gappy[5, 1] = np.nan, np.nan
    expected = ck.smooth(kf, gappy)
    listed = [None if k == 3 else z.tolist() for k, z in enumerate(gappy)]
    masked = np.ma.masked_array(np.nan_to_num(gappy, nan=99), np.isnan(gappy))
    for zs in (listed, masked, list(masked), gappy[..., None]):
        same(ck.smooth(kf, zs), expected, 0)
    same(ck.smooth(kf, [None] * 3), ck.smooth(kf, np.full((3, 2), np.nan)), 0)
    assert ck.smooth(kf, np.zeros((0, 2))).x.shape == (0, 4)


def test_many_series(capsys):
    kf = ck.constrain(MODEL.build(), ck.Bounds(0), ck.ChangeBounds(-0.3, 0.3))
    zs, x0 = RNG.normal(size=(3, 8, 2)), RNG.normal(size=(3, 4))
    with ThreadPoolExecutor(2) as pool:
        result = ck.smooth(kf, zs, x0=x0, keep_P=False, executor=pool)
    assert result.P is None
    for x, z, start in zip(pickle.loads(pickle.dumps(result)).x, zs, x0, strict=True):
        kf.x = start
        close(x, ck.smooth(kf, z, progress=True).x)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("model", "constraints", "words"),
    [
        (
            TREND,
            [ck.ChangeBounds(1, indices=0, name="rise"), ck.Bounds(0, 40.5, 0)],
            "^step 41: no trajectory meets ChangeBounds 'rise', Bounds up to this step. Widen",
        ),
        (
            TREND.but(x=np.array([0, 1.0]), P=np.zeros((2, 2)), Q=np.zeros((2, 2))),
            ck.Bounds(0, 30.5, 0),
            "^step 30: .* the model has no noise",
        ),
        (tanks().but(H=np.eye(1, 3), R=np.eye(1)), ck.fixed_sum(31), "^step 0: .* fixed_sum"),
    ],
)
def test_the_first_step_at_fault_is_named(model, constraints, words):
    with pytest.raises(ck.InfeasibleError, match=words):
        ck.smooth(ck.constrain(model.build(), constraints), np.zeros(100))


def test_faults_name_the_series_and_can_be_warnings():
    zs, kf = np.zeros((2, 5, 1)), TREND.but(R=np.zeros((1, 1))).build()
    zs[1, 3] = -1
    with pytest.raises(ck.InfeasibleError, match=r"^series 1: step 3: "):
        ck.smooth(ck.constrain(kf, ck.Bounds(0, indices=0)), zs)
    with pytest.warns(ck.ConstraintWarning, match=r"^series 1: step 3: "):
        found = ck.smooth(ck.constrain(kf, ck.Bounds(0, indices=0), on_failure="warn"), zs)
    close(found.x[..., 0], 0)
    with pytest.raises(ck.InfeasibleError, match=r"^step 1: no state meets"):
        ck.smooth(kf, [0, 0], constraints=[None, [ck.Bounds(1), ck.Bounds(upper=0)]])


@pytest.mark.parametrize(
    ("zs", "options", "words"),
    [
        (ZS[:, :1], {}, "H has shape"),
        (ZS[None, None], {}, r"Pass \(steps, dim_z\)"),
        (np.where(ZS > 1, np.inf, ZS), {}, r"step \d+: the measurement z is infinite"),
        (ZS, {"Fs": [MODEL.F]}, "one entry for each of the 12 steps"),
        (ZS, {"Qs": [MODEL.Q] * 11 + [-MODEL.Q]}, r"Qs\[11\] is not symmetric and positive"),
        (ZS, {"Rs": [np.nan] * 12}, "NaN"),
        (ZS, {"Rs": [1] * 12, "R": 1}, "both given"),
        (ZS, {"us": np.ones(12)}, "B is None"),
        (ZS, {"constraints": [None]}, "one entry for each of the 12 steps"),
        (ZS, {"weight": "identity"}, "takes no weight"),
    ],
)
def test_bad_input(zs, options, words):
    with pytest.raises(ck.ConstraintError, match=words):
        ck.smooth(MODEL.build(), zs, **options)


class Logging(KalmanFilter):
    def update(self, z, R=None, H=None):
        self.last = z
        super().update(z, R, H)


class Gating(KalmanFilter):
    def update(self, z):
        super().update(z if np.abs(z).max() < 1 else None)


def test_an_override_is_served_if_it_changes_nothing():
    same(ck.smooth(MODEL.build(cls=Logging), ZS), filterpys(MODEL.build(), ZS))
    first = (np.abs(ZS).max(axis=1) > 1).argmax()
    with pytest.raises(ck.ConstraintError, match=rf"its own update gave another .* step {first}\."):
        ck.smooth(MODEL.build(cls=Gating), ZS)


def test_models_that_cannot_be_read():
    fading = MODEL.build()
    fading.alpha = 1.02
    for kf, reason in (
        (fading, "a fading memory"),
        (families.cubature(**vars(MODEL)), "it takes a KalmanFilter, an EKF or a UKF"),
        (families.imm(**vars(MODEL)), "it takes a KalmanFilter, an EKF or a UKF"),
        (MODEL.build("EKF"), "HJacobian= and Hx="),
    ):
        with pytest.raises(ck.ConstraintError, match=f"cannot read the model of a .*{reason}"):
            ck.smooth(kf, ZS)
