"""``fit`` finds the Q and R that simulations, a dense likelihood and statsmodels say it should."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import constrainkf as ck
import families
from models import constant, road, simulate, still, times, weights
from support import close, every_kind, frozen, recording

pytestmark = pytest.mark.filterwarnings(
    "error::constrainkf.ConstraintWarning", "ignore:Numba is not installed"
)
SUM = ck.fixed_sum(1)
TWO, THREE = weights([0.3, 0.3], [0.5], 1), weights([0.4, 0.5, 0.8], [1.0, 0.2, 3.0])


def measured(model, steps, seed=0, runs=()):
    return simulate(model, np.ones(len(model.x)), steps, np.random.default_rng(seed), runs)[1]


def variances(kf):
    return np.r_[np.diag(kf.Q), np.diag(kf.R)]


def most_likely(zs, P0=0.0):
    """For TWO, whose first weight is a walk with half of each variance, as one Gaussian."""
    k = np.arange(1, zs.shape[-2] + 1)

    def cost(logs):
        q, r = np.exp(logs)
        C = (P0 + q * np.minimum.outer(k, k)) / 2 + r * np.eye(len(k))
        return -np.sum(multivariate_normal(0 * k + 0.5, C).logpdf(zs[..., 0]))

    return np.exp(minimize(cost, [0, 0], method="Nelder-Mead", tol=1e-7).x)[[0, 0, 1]]


SHORT = measured(TWO, 30)
BEST = most_likely(SHORT)


def test_the_likelihood_leaves_out_the_noise_that_the_constraint_forbids():
    kf = ck.constrain(weights([1.0, 1.0], [1.0], 1).build(), SUM)
    close(ck.fit(kf, [0.5], None, None).fit_report.log_likelihood, -1.1217, 1e-4)
    close(ck.filter_many(kf, [0.5]).log_likelihood, -1.1217, 1e-4)


@pytest.mark.parametrize(
    ("q", "r"), [(1e4, 1e4), (1e-4, 1e-4), (1e4, 1e-4), (1e-4, 1e4), (1e-12, 1e9)]
)
def test_the_start_does_not_matter(q, r):
    kf = ck.constrain(TWO.but(Q=q * TWO.Q, R=r * TWO.R).build(), SUM)
    close(variances(ck.fit(kf, SHORT)) / BEST, 1, 2e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e7])
def test_nor_do_the_units(unit):
    kf = ck.constrain(TWO.but(x=unit * TWO.x).build(), ck.fixed_sum(unit))
    close(variances(ck.fit(kf, unit * SHORT)) / BEST / unit**2, 1, 2e-3)


@pytest.mark.parametrize(
    "settings", [{"method": "gain"}, {"feedback": False}, {"weight": [[1, 0], [0, 9]]}]
)
def test_the_copy_keeps_settings_that_play_no_part_in_the_fit(settings):
    kf = ck.constrain(TWO.build(), SUM, ck.ChangeBounds(-9, 9), **settings)
    before = frozen(kf)
    fitted = ck.fit(kf, pd.Series(SHORT[:, 0]))
    assert frozen(kf) == before and type(fitted) is type(kf) and len(fitted.constraints) == 2
    close(variances(fitted) / BEST, 1, 2e-3)
    kf.Q, kf.R = fitted.Q, fitted.R
    ours, theirs = (ck.filter_many(f, SHORT) for f in (fitted, kf))
    close(ours.x, theirs.x, 0)
    close(ours.log_likelihood, theirs.log_likelihood, 0)


@every_kind
def test_every_kind_of_filter(kind):
    functions = {"HJacobian": partial(constant, TWO.H), "Hx": partial(times, TWO.H)}
    fitted = ck.fit(ck.constrain(TWO.build(kind), SUM), SHORT, **functions if kind == "EKF" else {})
    close(variances(fitted) / BEST, 1, 2e-3)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("family", ["cubature", "square_root", "fading", "information", "ensemble"])
def test_filterpys_other_filters(family):
    model = TWO.but(P=np.eye(2), x=TWO.x if family == "ensemble" else TWO.x[:, None])
    fitted = ck.fit(ck.constrain(getattr(families, family)(**vars(model)), SUM), SHORT)
    R = 1 / fitted.R_inv if family == "information" else fitted.R
    close(np.r_[np.diag(fitted.Q), R[0]] / most_likely(SHORT, 1.0), 1, 2e-3)


def test_a_filter_of_its_own_without_an_innovation_is_refused():
    kf = families.information(**vars(TWO.but(P=np.eye(2))))
    base = type(kf)
    kf.__class__ = type("Own", (base,), {"update": lambda self, z: base.update(self, 2 * z)})
    with pytest.raises(ck.ConstraintError, match="no likelihood"):
        ck.fit(kf, SHORT)


def test_several_series_share_one_fit(capsys):
    zs = measured(TWO, 12, runs=(3,))
    with ThreadPoolExecutor(2) as pool:
        kf = ck.constrain(TWO.but(x=np.array([9.0, -8])).build(), SUM)
        fitted = ck.fit(kf, zs, x0=TWO.x, executor=pool, progress=True, keep_P=False)
    close(variances(fitted) / most_likely(zs), 1, 2e-3)
    assert "step" in capsys.readouterr().err


def test_constraints_for_each_step():
    fitted = ck.fit(TWO.build(), SHORT, constraints=[SUM] * len(SHORT))
    assert type(fitted) is KalmanFilter
    close(variances(fitted) / BEST, 1, 2e-3)


def test_what_is_left_alone():
    Q = np.array([[2, 1, 0], [1, 2, 0], [0, 0, 0.0]])
    model = still(np.zeros(3), np.eye(3)).but(Q=Q)
    rng = np.random.default_rng(0)
    zs = rng.multivariate_normal(model.x, Q * np.outer([1, 3, 1], [1, 3, 1]), 40).cumsum(axis=0)
    fitted = ck.fit(model.build(), zs, Q="diagonal", R=None)
    assert fitted.Q[1, 1] > 4 * fitted.Q[0, 0] and not fitted.Q[2].any()
    close(fitted.Q[0, 1] / np.sqrt(fitted.Q[0, 0] * fitted.Q[1, 1]), 0.5)
    close(fitted.R, model.R, 0)
    close(ck.fit(model.build(), zs, None, None).Q, Q, 0)


def test_plain_numbers_as_the_noise():
    kf = still([0.5], [[0]]).build()
    kf.Q, kf.R = 1, 5
    fitted = ck.fit(kf, SHORT)
    close([2 * fitted.Q, fitted.R] / BEST[1:], 1, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["scale", "diagonal"])
@pytest.mark.parametrize("seed", range(3))
def test_it_recovers_the_noise_as_statsmodels_does(how, seed):
    pytest.importorskip("statsmodels")
    import reduced_fit

    model, A = (THREE, np.ones(3)) if how == "diagonal" else road()
    model = model.but(P=0 * model.P)
    zs = simulate(model, A, 5000, np.random.default_rng(seed))[1]
    zs[::7, 0] = np.nan
    oracle = reduced_fit.Reduced(model, A, zs, how).fit(disp=False, maxiter=200)
    assert (np.abs(oracle.params - 1) < 3.5 * oracle.bse).all()
    expected = np.concatenate([np.diag(M) for M in oracle.model.noises(oracle.params)])
    q, r = [(1e4, 1e4), (1e-4, 1e-4), (1e-4, 1e4)][seed]
    start = model.but(Q=q * model.Q, R=r * model.R).build()
    fitted = ck.fit(ck.constrain(start, ck.LinearEquality(A, A @ model.x)), zs, how, how)
    close(variances(fitted) / expected, 1, 0.01)


@pytest.mark.slow
def test_each_variance_may_start_far_off_in_its_own_way():
    zs, off = measured(THREE, 400), np.diag([1e4, 1e-4, 1e4])
    near, far = (
        variances(ck.fit(ck.constrain(model.build(), SUM), zs, "diagonal", "diagonal"))
        for model in (THREE, THREE.but(Q=THREE.Q @ off, R=THREE.R @ np.linalg.inv(off)))
    )
    close(far / near, 1, 0.01)


@pytest.mark.slow
def test_bounds_and_curves_are_fitted_roughly():
    rng = np.random.default_rng(0)
    level = [0.0]
    for move in 0.3 * rng.normal(size=400):
        level.append(max(level[-1] + move, 0))
    kf = ck.constrain(still([0], [[1]]).but(Q=np.eye(1)).build(), ck.Bounds(0), method="adaptive")
    close(np.log(variances(ck.fit(kf, rng.normal(level, 0.5))) / [0.09, 0.25]), 0, 0.4)
    angles = np.cumsum(0.1 * rng.normal(size=100))
    zs = rng.normal(np.column_stack([np.cos(angles), np.sin(angles)]), 0.1)
    kf = ck.constrain(still([1, 0], 0.01 * np.eye(2)).but(Q=np.eye(2)).build(), ck.unit_norm())
    close(np.log(variances(ck.fit(kf, zs)) / 0.01), 0, 0.5)


def contradicted(kf, zs):
    return ck.summarize(
        [(kf.predict(), kf.update(z), kf.constraint_report)[2] for z in zs]
    ).contradicted


@pytest.mark.slow
@pytest.mark.parametrize("how", ["scale", "diagonal"])
def test_a_fit_does_not_hide_a_contradiction(how):
    zs, k = measured(THREE, 500), np.arange(500)[:, None]
    drift = 0.3 * np.random.default_rng(1).normal(size=(500, 1)).cumsum(axis=0)
    kf = ck.constrain(THREE.build(), SUM)
    assert not contradicted(ck.fit(kf, zs, how, how), zs)
    for mismatch in (1, [5, 0, 0], drift, 2 * np.sin(k / 10)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            assert contradicted(ck.fit(kf, zs + mismatch, how, how), zs + mismatch)


@pytest.mark.slow
@pytest.mark.parametrize("grid", ["ERCO", "CISO", "MISO"])
def test_nor_that_of_the_grid_recording(grid):
    """U.S. Energy Information Administration, Form EIA-930 (public domain)."""
    hours = recording("eia930_grid/eia930_2021.csv")
    zs = np.column_stack([hours[name][hours["ba"] == grid] for name in ("D", "NG", "TI")])
    model = still(zs[0], 2000**2 * np.eye(3)).but(Q=np.eye(3))
    kf = ck.constrain(model.build(), ck.LinearEquality([1, -1, 1], 0))
    assert contradicted(ck.fit(kf, zs), zs) == (grid != "ERCO")


@pytest.mark.parametrize(
    ("zs", "message"),
    [
        ((-1.0) ** np.arange(30), "in Q runs to zero"),
        (np.arange(30.0) ** 2, "in R runs to zero"),
        (np.zeros(30), "runs to zero"),
    ],
)
def test_a_variance_that_runs_to_zero(zs, message):
    with pytest.warns(ck.ConstraintWarning, match=message):
        fitted = ck.fit(still([0], [[1]]).but(Q=np.eye(1)).build(), zs)
    assert 0 < variances(fitted).min() < 1e-4 * (1 + variances(fitted).max())


def test_a_variance_that_the_data_say_nothing_of():
    kf = ck.constrain(weights([1.0, 1], [1.0, 1]).build(), SUM)
    with pytest.warns(ck.ConstraintWarning, match=r"say nothing of R\[1, 1\]"):
        fitted = ck.fit(kf, np.column_stack([SHORT, np.nan * SHORT]), R="diagonal")
    close(variances(fitted)[:3] / BEST, 1, 2e-3)


def test_a_fit_that_does_not_converge(monkeypatch):
    monkeypatch.setattr("constrainkf._solvers.variances.ROUNDS", 1)
    monkeypatch.setattr("constrainkf._solvers.variances.ITERATIONS", 1)
    with pytest.warns(ck.ConstraintWarning, match="did not converge"):
        ck.fit(ck.constrain(TWO.build(), SUM), SHORT)


def test_a_long_fit_without_numba_warns_once(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr("constrainkf._runs.compiled_engine._LOADING", 0.01)
    with pytest.warns(ck.ConstraintWarning, match=r"constrainkf\[fast\]") as caught:
        ck.fit(ck.constrain(TWO.build(), SUM), SHORT)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"zs": [np.nan, None]}, "no measurement"),
        ({"zs": []}, "no measurement"),
        ({"zs": np.zeros((5, 2))}, "must be 2 by 2.*columns of zs"),
        ({"zs": pd.DataFrame({"town": ["a", "b"]})}, "'town'"),
        ({"Q": "full"}, "'scale', 'diagonal' or None"),
        ({"R": np.eye(1)}, r"start from is kf\.R"),
        ({"Qs": [TWO.Q] * 30}, "Pass Q=None"),
        ({"kf": TWO.but(Q=0 * TWO.Q).build()}, "Q is zero"),
        ({"kf": TWO.but(R=-TWO.R).build()}, "R is not symmetric and positive"),
        ({"engine": "warp"}, "unknown engine"),
    ],
)
def test_bad_input(arguments, message):
    arguments = {"kf": ck.constrain(TWO.build(), SUM), "zs": SHORT} | arguments
    before = frozen(arguments["kf"])
    with pytest.raises(ck.ConstraintError, match=message):
        ck.fit(**arguments)
    assert frozen(arguments["kf"]) == before


def test_the_report_has_the_variances_of_the_filter():
    kf = ck.fit(ck.constrain(THREE.build(), SUM), measured(THREE, 200), None, "diagonal")
    np.testing.assert_allclose([*kf.fit_report.parameters.values()], np.diag(kf.R), 1e-9)
