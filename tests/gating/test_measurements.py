"""The gate on the measurement: what it drops, and that this is the same as a gap."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import constrainkf as ck
import families
from models import constant, pipe, plant, random_model, simulate, times, walk
from oracles import measured, on_plane, predicted
from scenarios import right_product
from support import (
    FILTERPY_2,
    KINDS,
    METHODS,
    agree,
    close,
    every_kind,
    frozen,
    gated_entries,
    loop,
    same,
)

GATE = 1e-4


def spiked(model, A, steps=60, seed=0, runs=(), size=15):
    """Measurements with some gaps and a spike in every sixth step, and a mask of the spikes."""
    rng = np.random.default_rng(seed)
    zs = simulate(model, A, steps, rng, runs)[1]
    which = rng.integers(zs.shape[-1], size=(*zs.shape[:-1], 1))
    spikes = (which == np.arange(zs.shape[-1])) & (np.arange(steps) % 6 == 5)[:, None]
    zs += size * spikes * rng.choice([-1, 1], zs.shape) * np.sqrt(model.R.diagonal())
    zs[..., 7, :], zs[..., 9, 0] = np.nan, np.nan
    return zs, spikes


def balanced(model, A, kind="KF", cls=None, **options):
    return ck.constrain(model.build(kind, cls=cls), ck.LinearEquality(A, 0), **options)


def test_a_spike_leaves_no_trace():
    kf, zs = ck.constrain(walk([1], Q=0.01).build(), ck.Bounds(0), gate=GATE), [1, 1, 50, 1, 1]
    for result in (ck.filter_many(kf, zs), ck.smooth(kf, zs)):
        close(result.x, 1)
        assert result.gated.tolist() == [False, False, True, False, False]
    close(loop(kf, zs)[0], 1)


@every_kind
@pytest.mark.parametrize("spike", [16, -1e6, 9.99e37, 1e300])
def test_the_equalities_show_which_meter_is_wrong(kind, spike):
    model, A = pipe(Q=100)
    xs, _, (report,) = loop(balanced(model, A, kind, gate=GATE), [[10, 10, spike]], model)
    close(xs, 10)
    assert report.gated == ("z[2]",) and "gated: z[2]" in repr(report)


def least_squares_test(x, P, z, H, R, gate):
    """Drop the entry that is furthest from what a filter without it predicts, and repeat."""
    kept = list(range(len(z)))
    while kept:
        scores = []
        for i in kept:
            rest = [j for j in kept if j != i]
            Hs, Rs = H[rest], R[np.ix_(rest, rest)]
            # The noise of the others is correlated with this entry's, so that part is taken out.
            mix = np.linalg.solve(Rs, R[rest, i])
            t, C = measured(x, P, z[rest], Hs, Rs) if rest else (x, P)
            h, noise = H[i] - mix @ Hs, R[i, i] - mix @ R[rest, i]
            scores.append(abs(z[i] - mix @ z[rest] - h @ t) / np.sqrt(h @ C @ h + noise))
        if max(scores) < stats.norm.isf(gate / 2):
            break
        kept.pop(np.argmax(scores))
    return [i not in kept for i in range(len(z))]


@given(st.integers(0, 10**6), st.sampled_from(KINDS), st.booleans(), st.booleans())
def test_it_is_the_test_of_each_entry_against_a_filter_without_it(seed, kind, early, rescaled):
    model, rng = random_model(seed, n=4, m=4)
    A, z = rng.normal(size=(2, 4)), rng.normal(size=4) * rng.choice([1, 1, 8], 4)
    x, P = on_plane(*predicted(model, model.x, model.P), A, np.zeros(2))
    N = np.linalg.svd(A)[2][2:].T
    expected = least_squares_test(N.T @ x, N.T @ P @ N, z, model.H @ N, model.R, 0.01)
    D = np.logspace(-5, 5, 4) if rescaled else np.ones(4)
    kf = balanced(model.rescaled(D), A / D, kind, gate=0.01, constrain_prediction=early)
    assert gated_entries(loop(kf, [z], model.rescaled(D))[2], 4).tolist() == [expected]


@every_kind
@pytest.mark.parametrize("method", [*METHODS, "truncation", "adaptive"])
@pytest.mark.parametrize("options", [{}, {"feedback": False}, {"constrain_prediction": True}])
def test_a_gated_entry_is_a_gap(kind, method, options):
    model, A = plant()
    zs, spikes = spiked(model, A, 24)
    constraints = ck.LinearEquality(A, 0), ck.Bounds(-50), ck.fixed_sum(400, noise=1e6)
    gated, plain = (
        ck.constrain(model.build(kind), constraints, method=method, gate=gate, **options)
        for gate in (GATE, None)
    )
    for z, spike in zip(zs, spikes, strict=True):
        model.step(gated, z)
        (mask,) = gated_entries([gated.constraint_report], 6)
        assert mask[spike].all()
        model.step(plain, np.where(mask, np.nan, z))
        for name in ("x", "P", "z", "y", "S", "K", "x_post", "log_likelihood"):
            np.testing.assert_array_equal(getattr(gated, name), getattr(plain, name))


class Counting(KalmanFilter):
    calls = 0

    def update(self, z):
        self.calls += 1
        super().update(z)


class Bypassing(KalmanFilter):
    calls = 0

    def update(self, z, R=None, H=None):
        self.calls += 1
        KalmanFilter.update(self, z, R, H)


@pytest.mark.parametrize("cls", [Counting, Bypassing])
@pytest.mark.parametrize("method", ["projection", "augmentation"])
def test_subclasses(cls, method):
    model, A = plant()
    zs, spikes = spiked(model, A)
    kf = balanced(model, A, cls=cls, gate=GATE, method=method)
    xs, _, reports = loop(kf, zs)
    assert (gated_entries(reports, 6) == spikes).all() and kf.calls == len(zs)
    close(xs, loop(balanced(model, A), np.where(spikes, np.nan, zs))[0])
    result = ck.smooth(balanced(model, A, cls=cls, gate=GATE), zs)
    close(result.x, ck.smooth(balanced(model, A), np.where(spikes, np.nan, zs)).x, 1e-6)


@pytest.mark.parametrize("family", families.FAMILIES)
def test_other_classes_drop_the_whole_measurement_or_are_refused(family):
    model, A = plant()
    model, zs = model.but(P=np.eye(6)), spiked(model, A)[0][10:]
    try:
        kf = ck.constrain(family(**vars(model)), ck.LinearEquality(A, 0), gate=GATE)
    except ck.ConstraintError as error:
        assert "gate=" in str(error) and family not in (families.cubature, families.fading)
        return
    plain = ck.constrain(family(**vars(model)), ck.LinearEquality(A, 0))
    result = ck.filter_many(kf, zs)
    assert (result.gated == (np.arange(10, 60) % 6 == 5)[:, None]).all()
    for z, gated in zip(zs, result.gated, strict=True):
        families.step(kf, z)
        families.step(plain, None if gated.all() else z)
        assert len(kf.constraint_report.gated) == gated.sum()
        agree(kf, plain, 0)


def test_other_updates():
    model, A = pipe()
    kf, plain = balanced(model, A, gate=GATE), balanced(model, A)
    close(kf.get_update([10, 10, 16])[0], 10)
    for f, z in ((kf, [16, 10, 10]), (plain, [np.nan, 10, 10])):
        f.M = 0.01 * np.eye(3)
        f.update_correlated(z)
    agree(kf, plain, 0)
    if FILTERPY_2:
        kf.update_sequential(1, [10, 16])
        plain.update_sequential(1, [10, np.nan])
        assert kf.constraint_report.gated == ("z[2]",)
        assert ck.summarize([kf.constraint_report]).sensors == (2,)
        agree(kf, plain, 0)
    before = frozen(kf)
    with pytest.raises(ck.ConstraintError, match="update_steadystate"):
        kf.update_steadystate([10, 10, 10])
    assert frozen(kf) == before


@pytest.mark.parametrize(("z", "gated"), [(7, ()), (4, ("z[0]",))])
def test_an_equality_tells_of_noise_that_is_correlated_with_its_row(z, gated):
    kf = walk([0, 0], P=1).but(H=np.eye(2)[:1], R=np.eye(1)).build()
    kf.M = np.array([[0], [0.9]])
    kf = ck.constrain(kf, ck.LinearEquality([0, 1], 10), gate=1e-4)
    kf.update_correlated(z)  # given x[1] = 10, z is 9 ± 1.09
    assert kf.constraint_report.gated == gated


@pytest.mark.parametrize("layout", [list, np.array, lambda z: np.array(z, int)[:, None]])
@pytest.mark.parametrize("column", [False, True])
def test_the_users_z_is_left_alone(layout, column):
    model, A = pipe()
    kf, z = (
        balanced(model.but(x=model.x[:, None]) if column else model, A, gate=GATE),
        layout([10, 16, 10]),
    )
    kf.update(z=z)
    close(kf.x, 10)
    assert np.ravel(z).tolist() == [10, 16, 10] and np.ndim(kf.x) == 1 + column


@pytest.mark.parametrize("kind", KINDS)
def test_runs(kind):
    model, A = plant()
    zs, spikes = spiked(model, A, 30, runs=(2,))
    gaps, plain, kf = (
        np.where(spikes, np.nan, zs),
        *(balanced(model, A, kind, gate=g) for g in (None, GATE)),
    )
    options = {"HJacobian": partial(constant, model.H), "Hx": partial(times, model.H)}
    options = options if kind == "EKF" else {}
    with ThreadPoolExecutor(2) as executor:
        for run in (ck.filter_many, ck.smooth):
            expected = run(plain, gaps, **options)
            assert expected.gated is None
            for more in ({"engine": "stepping"}, {"executor": executor}):
                result = run(kf, zs, **options, **more)
                assert (result.gated == spikes).all()
                close(result.x, expected.x, 1e-6)
                close(result.log_likelihood, expected.log_likelihood, 1e-6)
    if kind != "EKF":
        close(kf.batch_filter(zs[0])[0], plain.batch_filter(gaps[0])[0])


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from([0, 2]), st.booleans(), st.booleans())
def test_the_compiled_engine_gates_as_stepping_does(seed, q, feedback, early):
    pytest.importorskip("numba")
    model, rng = random_model(seed, n=4, m=3)
    rows = [
        ck.LinearEquality(a, 0, noise)
        for a, noise in zip(rng.normal(size=(q, 4)), [None, 2], strict=False)
    ]
    options = {"feedback": feedback, "constrain_prediction": early, "gate": 0.01}
    kf = ck.constrain(model.build(), rows, **options)
    zs = rng.normal(size=(3, 12, 3)) * rng.choice([1, 20, np.nan], (3, 12, 3), p=[0.8, 0.05, 0.15])
    found, expected = (
        ck.filter_many(kf, zs, engine=e, innovations=True) for e in ("compiled", "stepping")
    )
    assert (found.gated == expected.gated).all()
    same(found, expected)
    close(found.y, expected.y)
    close(found.S, expected.S)
    # A series of one step has no second strike, so all of these are the compiled test's own.
    zs = rng.normal(size=(36, 1, 3)) * rng.choice([1, 1, 1, 1, 20, np.nan], (36, 1, 3))
    found, expected = (ck.filter_many(kf, zs, engine=e) for e in ("compiled", "stepping"))
    assert found.engine == "compiled" and (found.gated == expected.gated).all()
    same(found, expected)


def engines():
    pytest.importorskip("numba")
    return "compiled", "stepping"


@pytest.mark.parametrize("conserving", [False, True])
def test_every_spike_in_a_plant_is_found_on_its_own_meter(conserving):
    model, A = plant()
    zs, spikes = spiked(model, A, 600, runs=(3,))
    if conserving:
        model = model.but(Q=on_plane(model.x, model.Q, A, np.zeros(4))[1])
    for engine in engines():
        result = ck.filter_many(balanced(model, A, gate=1e-5), zs, engine=engine)
        assert result.engine == engine and (result.gated == spikes).all()
    assert not ck.filter_many(ck.constrain(model.build(), gate=1e-5), zs).gated.any() or conserving


@pytest.mark.parametrize("gate", [0.01, 0.001])
def test_the_share_of_clean_entries_that_is_gated(gate):
    model, A = plant()
    zs = simulate(model, A, 1000, np.random.default_rng(1), (20,))[1]
    gated = ck.filter_many(balanced(model, A, gate=gate), zs, engine=engines()[0]).gated
    print(f"gate {gate}: {gated.mean():.5f}")
    assert stats.binomtest(gated.sum(), gated.size, gate).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("family", [families.fading, families.cubature])
def test_and_of_whole_measurements(family):
    model, A = plant()
    zs = simulate(model, A, 4000, np.random.default_rng(1))[1]
    kf = ck.constrain(family(**vars(model)), ck.LinearEquality(A, 0), gate=0.02)
    assert stats.binomtest(ck.filter_many(kf, zs).gated[:, 0].sum(), 4000, 0.02).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("along_surface", [False, True])
def test_and_on_a_circle(along_surface):
    rng = np.random.default_rng(2)
    angles = np.cumsum(0.05 * rng.normal(size=3000))
    zs = rng.normal(np.column_stack([np.cos(angles), np.sin(angles)]), 0.05)
    kf = ck.constrain(walk([1, 0], 1, 0.05**2, 0.05**2).build(), ck.unit_norm(), gate=0.01)
    gated = 0
    for z in zs:
        tangent = kf.x[::-1] * [-1, 1]
        kf.predict(Q=0.05**2 * np.outer(tangent, tangent) if along_surface else None)
        kf.update(z)
        gated += len(kf.constraint_report.gated)
    assert stats.binomtest(gated, zs.size, 0.01).pvalue > 0.001


@pytest.mark.parametrize("z", [[-1, 0], [0, 1], [0.6, -0.8]])
def test_a_vague_prior_on_a_curve_gates_no_point_of_it(z):
    kf = ck.constrain(walk([1, 0], 100, 0.01, 1e-4).build(), ck.unit_norm(), gate=GATE)
    xs, _, (report,) = loop(kf, [z])
    assert not report.gated
    close(xs[0], z, 0.01)


def test_a_first_prior_at_which_a_function_is_undefined():
    curve = ck.NonlinearEquality(lambda x: np.log(x).sum(), 0)
    model, zs = walk([-1, -1], 100, 0.01, 0.01), [[2, 0.5], [2.1, 0.5]]
    with np.errstate(invalid="ignore"):
        found = loop(ck.constrain(model.build(), curve, gate=GATE), zs)[0]
    close(found, loop(ck.constrain(model.build(), curve), zs)[0], 0)


def flipped_quaternions():
    rng, turn = np.random.default_rng(0), right_product([0.004, 0.003, 0, (1 - 0.005**2) ** 0.5])
    qs = [np.full(4, 0.5)]
    for _ in range(80):
        qs.append(turn @ qs[-1])
    zs, flipped = rng.normal(qs[1:], 0.02), (np.arange(80) // 5 == 8)[:, None]
    return walk(qs[0], 0.01, 1e-4, 4e-4), np.where(flipped, -zs, zs), flipped


def test_quaternions_of_the_other_sign():
    model, zs, flipped = flipped_quaternions()
    kf, plain = (ck.constrain(model.build(), ck.unit_norm(), gate=g) for g in (GATE, None))
    for run in (ck.filter_many, ck.smooth):
        close(run(kf, zs).x, run(plain, np.where(flipped, np.nan, zs)).x)
    assert set(ck.summarize(loop(plain, zs)[2]).sensors) == {0, 1, 2, 3}


@pytest.mark.parametrize("guess", [1e-4, 1, 1e4])
def test_fit_leaves_out_what_its_result_gates(guess):
    model, A = pipe()
    zs, spikes = spiked(model, A, 120)
    rough = model.but(R=guess * model.R, P=np.eye(3))
    fitted = ck.fit(balanced(rough, A, gate=GATE), zs)
    expected = ck.fit(balanced(rough, A), np.where(spikes, np.nan, zs))
    assert (ck.filter_many(fitted, zs).gated == spikes).all()
    np.testing.assert_allclose([fitted.Q, fitted.R], [expected.Q, expected.R], 1e-9)


def test_a_gate_alone_reports_and_changes_nothing_else():
    model, _ = random_model(0)
    kf, bare = ck.constrain(model.build(), gate=GATE), model.build()
    for f in (kf, bare):
        model.step(f, [0.1, 0.2])
    agree(kf, bare, 0)
    assert kf.constraint_report.gated == () and kf.constraints == ()
    for twin in (copy.copy(kf), copy.deepcopy(kf), pickle.loads(pickle.dumps(kf))):
        model.step(twin, [0, 99])
        assert twin.constraint_report.gated == ("z[1]",)


@pytest.mark.parametrize("gate", [0, 1, 3, 0.99, -0.1, np.nan, True, "1e-4", [0.01]])
def test_a_gate_is_a_small_probability(gate):
    for make in (partial(ck.constrain, walk([0]).build()), partial(ck.fixed_sum, 1)):
        with pytest.raises(ck.ConstraintError, match="Pass the probability"):
            make(gate=gate)
