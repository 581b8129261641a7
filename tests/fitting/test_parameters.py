"""``fit`` on a function of any parameters, its report, and the inputs that would mislead it."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import constrainkf as ck
from models import Model, simulate, walk, weights
from support import close, recording

pytestmark = pytest.mark.filterwarnings("error::constrainkf.ConstraintWarning")
RNG = np.random.default_rng(0)
LEVEL = RNG.normal(size=40).cumsum()
ZS = LEVEL + RNG.normal(size=40)


def level(q=1.0, r=1.0, P=1.0):
    return ck.constrain(walk([0], P, q, r).build())


def relative(found, expected, tolerance):
    np.testing.assert_allclose(list(found.values()), expected, tolerance)


def test_a_factor_on_uneven_steps_against_one_gaussian():
    times = np.random.default_rng(1).uniform(0.2, 2, 40).cumsum()

    def cost(values):
        C = 1 + values[0] * np.minimum.outer(times, times) + values[1] * np.eye(40)
        return -multivariate_normal(0 * times, C).logpdf(ZS)

    best = minimize(cost, [1, 1], method="Nelder-Mead", tol=1e-9)
    steps = np.diag(1e-3 * best.x)
    hessian = [
        [sum(a * b * cost(best.x + a * u + b * v) for a in (-1, 1) for b in (-1, 1)) for u in steps]
        for v in steps
    ] / (4e-6 * np.outer(best.x, best.x))

    def build(q, r):
        return level(r=r), {"Qs": q * np.diff(times, prepend=0)}

    kf = ck.fit(build, pd.Series(ZS, times), start={"q": 1e3, "r": 1e-3})
    report = pickle.loads(stored := pickle.dumps(kf)).fit_report
    relative(report.parameters, best.x, 1e-3)
    relative(report.standard_errors, np.linalg.inv(hessian).diagonal() ** 0.5, 0.02)
    close([report.log_likelihood, report.aic], [-best.fun, 4 + 2 * best.fun], 1e-6)
    assert report.converged and report.parameters["r"] == kf.R and b"constrainkf._" not in stored
    assert [line.split()[0] for line in str(report).splitlines()[1:3]] == ["q", "r"]


@pytest.mark.slow
@pytest.mark.parametrize("start", [(0.0, 1, 1, 0), (0.9, 1e-3, 1e3, 50), (-0.5, 1e4, 1e-2, -1)])
@pytest.mark.parametrize("bounds", [{}, {"phi": (-1, 1), "q": (0, None), "r": (0, 1e9)}])
def test_an_autoregression_agrees_with_statsmodels(start, bounds):
    pytest.importorskip("statsmodels")
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    rng, a, zs = np.random.default_rng(0), 0.0, []
    us = rng.normal(size=400)
    for u in us:
        a = 0.8 * a + 0.3 * u + rng.normal()
        zs.append(rng.normal([a, -a], 1.5))
    zs = np.where(rng.random((400, 2)) < 0.1, np.nan, zs)

    class Reduced(MLEModel):
        """Of two opposite states, the first has half of the variance of each."""

        start_params = (0.5, 1, 1, 0)

        def update(self, params, **kwargs):
            phi, q, r, b = super().update(params, **kwargs)
            self["design"], self["transition"], self["selection"] = [[1], [-1]], [[phi]], [[1]]
            self["state_cov"], self["obs_cov"] = [[q / 2]], r * np.eye(2)
            self["state_intercept"] = b * np.roll(us, -1)[None]
            self.ssm.initialize_known(b * us[:1], np.array([[(phi**2 + q) / 2]]))

    def build(phi, q, r, b):
        kf = walk([0, 0], 1, q, r).but(F=phi * np.eye(2)).build()
        kf.B = np.array([[b], [-b]])
        return ck.constrain(kf, ck.fixed_sum(0))

    oracle = Reduced(zs, 1).fit(method="nm", disp=False, maxiter=9000, xtol=1e-8, cov_type="approx")
    start = dict(zip(("phi", "q", "r", "b"), start, strict=True))
    report = ck.fit(build, zs, start=start, bounds=bounds, us=us).fit_report
    relative(report.parameters, oracle.params, 0.01)
    relative(report.standard_errors, oracle.bse, 0.05)
    close(report.log_likelihood, oracle.llf, 1e-6)


@pytest.mark.slow
def test_the_nile():
    flow = pytest.importorskip("statsmodels.datasets.nile").load_pandas().data.volume
    for report in (
        ck.fit(level(P=1e10), flow).fit_report,
        ck.fit(level(7, 900, 1e10), flow).fit_report,
        ck.fit(lambda Q, R: level(Q, R, 1e10), flow, start={"Q": 1, "R": 1}).fit_report,
    ):
        relative(report.parameters, [1469, 15099], 1e-3)
        relative(report.standard_errors, [1280, 3146], 0.01)
    with pytest.warns(ck.ConstraintWarning, match="first measurements contradict"):
        ck.fit(level(P=1e4), flow)


def test_a_start_that_the_data_contradict():
    with pytest.warns(ck.ConstraintWarning) as caught:
        ck.fit(level(), 30 + ZS)
    assert "first measurements contradict" in str(caught[0].message)


@pytest.mark.parametrize("bounds", [{"q": (0, 0.1)}, {"q": (5, None)}, {"q": (None, 0.1)}])
def test_a_parameter_on_its_bound(bounds):
    (limit,), zs = filter(None, bounds["q"]), ZS + 2 * (-1) ** np.arange(40)
    with pytest.warns(ck.ConstraintWarning, match="q ends on its bound"):
        report = ck.fit(level, zs, start={"q": limit, "r": 1}, bounds=bounds).fit_report
    assert report.parameters["q"] == limit and np.isnan(report.standard_errors["q"])
    assert "on its bound" in str(report) and report.converged
    alone = ck.fit(level(limit), zs, Q=None).fit_report
    close(report.standard_errors["r"] / alone.standard_errors["R"], 1, 0.01)
    close(report.log_likelihood, alone.log_likelihood, 1e-6)


@pytest.mark.parametrize("combine", [np.add, np.multiply, lambda a, b: a * b / (a + b)])
def test_parameters_that_the_data_fix_only_together(combine):
    def build(a, b, r, unused):
        return level(combine(a, b), r)

    with pytest.warns(ck.ConstraintWarning) as caught:
        report = ck.fit(build, ZS, start={"a": 1, "b": 3, "r": 1, "unused": 7}).fit_report
    said, expected = " ".join(str(w.message) for w in caught), ck.fit(level(), ZS).fit_report
    assert "do not fix a, b:" in said and "say nothing of unused" in said
    relative(report.standard_errors, [np.inf, np.inf, expected.standard_errors["R"], np.inf], 0.02)
    close(report.log_likelihood, expected.log_likelihood, 1e-6)
    assert report.parameters["unused"] == 7 and "not fixed by the data" in str(report)


def test_a_strong_correlation_is_no_ridge():
    years = 2000 + np.arange(40) / 4
    design = np.column_stack([np.ones(40), years])

    def build(a, b):
        kf = Model(np.zeros(1), *np.zeros((3, 1, 1)), np.eye(1), np.eye(1)).build()
        kf.B = np.eye(1)
        return kf, {"us": a + b * years}

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the first measurements")
        report = ck.fit(build, ZS, start={"a": 0, "b": 0}).fit_report
    relative(report.parameters, np.linalg.lstsq(design, ZS, rcond=None)[0], 1e-3)
    relative(report.standard_errors, np.linalg.inv(design.T @ design).diagonal() ** 0.5, 0.01)


def test_values_for_which_the_model_fails():
    expected = ck.fit(level(), ZS).fit_report

    def build(q, r, most=3):
        assert 0.05 < q < most
        return level(q, r)

    report = ck.fit(build, ZS, start={"q": 2.9, "r": 50}).fit_report
    relative(report.parameters, list(expected.parameters.values()), 1e-3)
    with pytest.warns(ck.ConstraintWarning, match="q ends .* where the model stops working"):
        report = ck.fit(lambda q, r: build(q, r, 0.1), ZS, start={"q": 0.06, "r": 1}).fit_report
    relative(report.parameters, [0.1, ck.fit(level(0.1), ZS, None).R.item()], 0.01)
    with pytest.raises(AssertionError):
        ck.fit(build, ZS, start={"q": 9, "r": 1})


def test_a_deviation_keeps_its_sign():
    found = ck.fit(lambda s, t: level(s**2, t**2), ZS, start={"s": 30, "t": 0.01}).fit_report
    relative(found.parameters, np.sqrt([*ck.fit(level(), ZS).fit_report.parameters.values()]), 1e-3)


def test_a_gate():
    def build(q, r):
        return ck.constrain(ck.unwrap(level(q, r)), gate=1e-4)

    spiked, gaps = (np.where(np.arange(40) == 20, z, ZS) for z in (60, np.nan))
    found = ck.fit(build, spiked, start={"q": 1, "r": 1}).fit_report
    relative(found.parameters, list(ck.fit(level(), gaps).fit_report.parameters.values()), 1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("engine", ["stepping", "auto"])
def test_noise_that_a_constraint_forbids(seed, engine):
    zs = simulate(weights([0.1, 0.1], [1.0, 1]), np.ones(2), 30, np.random.default_rng(seed))[1]
    kf = ck.constrain(walk([0.5, 0.5]).but(Q=np.ones((2, 2))).build(), ck.fixed_sum(1))
    with pytest.warns(ck.ConstraintWarning, match="say nothing of Q"):
        assert (ck.fit(kf, zs, engine=engine).Q == 1).all()


def adding_up():
    return ck.constrain(walk([0, 0, 0], 1e4).build(), ck.LinearEquality([1, 1, -1], 0))


def test_a_derived_column():
    zs = pd.DataFrame({"a": ZS, "b": ZS[::-1] + RNG.normal(size=40)}).eval("total = a + b")
    with pytest.raises(ck.ConstraintError, match="'total' of zs is derived from 'a' and 'b'"):
        ck.fit(adding_up(), zs)
    assert ck.fit(adding_up(), zs.assign(total=np.nan)).fit_report.converged
    assert ck.fit(adding_up(), zs, R=None).fit_report.converged
    assert ck.fit(ck.unwrap(adding_up()), zs).fit_report.converged


def test_the_hospital_recording():
    """Dipartimento della Protezione Civile (CC BY 4.0)."""
    days = pd.DataFrame(recording("covid_italy/molise.csv"))
    with pytest.raises(ck.ConstraintError, match="'hospital' of zs is derived"):
        ck.fit(adding_up(), days[["ward", "icu", "hospital"]], engine="stepping")


class Dropping(KalmanFilter):
    def update(self, z, R=None, H=None):
        S = (self.P + self.R).item()
        super().update(None if z is None or (z - self.x) ** 2 > 9 * S else z)


class Sentinel(KalmanFilter):
    def update(self, z):
        super().update(None if z == -999 else z)


def test_a_subclass_that_drops_measurements():
    with pytest.raises(ck.ConstraintError, match="gate="):
        ck.fit(walk([0]).build(cls=Dropping), ZS)
    marked, gaps = (np.where(np.arange(40) % 9, ZS, z) for z in (-999, np.nan))
    close(ck.fit(walk([0]).build(cls=Sentinel), marked).R, ck.fit(level(), gaps).R, 1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": None}, "start is None"),
        ({"start": {"q": [1, 2]}}, "one finite number"),
        ({"bounds": {"s": (0, 1)}}, "bounds has 's'"),
        ({"bounds": {"q": (2, 3)}}, "q starts at 1"),
        ({"bounds": {"q": 0}}, r"\(lower, upper\)"),
        ({"start": {"q": -1}}, "Q"),
        ({"R": "diagonal"}, "for fitting a filter"),
        ({"kf": level()}, "need a function"),
        ({"kf": lambda q: None}, "returned a NoneType"),
        ({"kf": lambda q: (level(), {"x0": [q]}), "x0": [0]}, "x0 comes both"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ck.ConstraintError, match=message):
        ck.fit(**{"kf": level, "zs": ZS, "start": {"q": 1}} | arguments)
