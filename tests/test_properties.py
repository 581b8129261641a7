"""What holds for any sizes, ranks, scales and order of calls."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import constrainkf as ck
from models import covariance, random_model, tanks
from support import KINDS, METHODS, OPTIMAL, close, every_kind, frozen, is_covariance

seeds = st.integers(0, 2**32 - 1)


@every_kind
@pytest.mark.parametrize("method", OPTIMAL)
@pytest.mark.parametrize("problem", ["random", "conserved", "repeated", "soft", "bounded"])
def test_units_do_not_matter(kind, method, problem):
    for seed in range(4):
        model, rng = random_model(seed, 5)
        A, noise, lower = rng.normal(size=(3, 5)), np.zeros(3), np.full(5, -np.inf)
        if problem == "conserved":
            model, A, noise, lower = tanks(seed % 2), np.ones((1, 3)), noise[:1], lower[:3]
        elif problem == "repeated":
            A[2] = A[0] - 2 * A[1]
        elif problem == "soft":
            noise[:2] = 0.1, 2.0
        inside = model.x + 0.1 * rng.normal(size=len(model.x))
        lower = inside - 0.1 if problem == "bounded" else lower
        D = rng.permutation(np.logspace(-8, 6, len(inside)))
        E = 10.0 ** rng.choice([-7, 7], len(A))
        plain = ck.constrain(
            model.build(kind),
            ck.LinearEquality(A, A @ inside, noise),
            ck.Bounds(lower),
            method=method,
        )
        rows = ck.LinearEquality(E[:, None] * A / D, E * (A @ inside), E**2 * noise)
        other = model.rescaled(D)
        scaled = ck.constrain(other.build(kind), rows, ck.Bounds(D * lower), method=method)
        for z in rng.normal(size=(10, 2)):
            model.step(plain, z)
            other.step(scaled, z)
            close(scaled.x / D, plain.x, 1e-9)
            close(scaled.P / np.outer(D, D), plain.P, 1e-9)


@st.composite
def problems(draw):
    """A model in mixed units with covariances of any rank, rows, and a point that meets them."""
    n, rng = draw(st.integers(1, 7)), np.random.default_rng(draw(seeds))
    model, _ = random_model(draw(seeds), n, draw(st.integers(1, 3)))
    P, Q = (covariance(rng, n, draw(st.integers(0, n + 1))) for _ in range(2))
    known = rng.random(n) < draw(st.sampled_from([0, 0.3]))
    P, Q = (M * ~known * ~known[:, None] for M in (P, Q))
    F = np.eye(n) if draw(st.booleans()) else model.F
    D = 10 ** rng.uniform(-8, 6, n) if draw(st.booleans()) else np.ones(n)
    A = rng.normal(size=(draw(st.integers(1, n)), n))
    A = np.round(A) + np.eye(*A.shape) * 4 if draw(st.booleans()) else A
    A = A / D * 10 ** rng.uniform(-7, 7, (len(A), 1))
    return model.but(P=P, Q=Q, F=F).rescaled(D), A, D * rng.normal(size=n), D


def holds(A, b, x, D):
    return (np.abs(A @ x - b) <= 1e-11 * (np.abs(A) @ (np.abs(x) + D))).all()


@given(
    problems(),
    st.sampled_from(KINDS),
    st.sampled_from([*METHODS, "truncation"]),
    st.fixed_dictionaries({"feedback": st.booleans(), "constrain_prediction": st.booleans()}),
    st.booleans(),
    st.lists(
        st.sampled_from(["predict", "update", "none", "gap", "edit", "fail"]),
        min_size=1,
        max_size=10,
    ),
)
def test_any_sequence_of_calls(problem, kind, method, options, bounded, calls):
    model, A, inside, D = problem
    rng, b = np.random.default_rng(0), A @ inside
    lower = inside - 0.3 * D if bounded else -np.inf
    kf = ck.constrain(
        model.build(kind), ck.LinearEquality(A, b), ck.Bounds(lower), method=method, **options
    )
    for call in calls:
        z = rng.normal(size=len(model.H))
        if call == "edit":
            kf.x += D
            continue
        if call == "fail":
            before = frozen(kf)
            with pytest.raises(ck.ConstraintError):
                model.update(kf, z, constraints=ck.NonlinearEquality(lambda x: np.nan))
            assert frozen(kf) == before
            continue
        if call == "predict":
            kf.predict()
            if not options["constrain_prediction"]:
                continue
        else:
            z[0] = np.nan if call == "gap" else z[0]
            model.update(kf, None if call == "none" else z)
            assert np.array_equal(kf.x, kf.x_post) and np.array_equal(kf.P, kf.P_post)
        assert holds(A, b, kf.x, D) and (kf.x >= lower).all()
        assert is_covariance(kf.P) and is_covariance(kf.P / np.outer(D, D))


@given(problems(), st.sampled_from(METHODS), seeds)
def test_idempotent_and_independent_of_the_order_of_rows(problem, method, seed):
    model, A, inside, D = problem
    if method == "gain":  # its distance depends on the units, so judge it in them
        D = np.full(len(D), D.max())
    b, order = A @ inside, np.random.default_rng(seed).permutation(len(A))
    together = ck.constrain(model.build(), ck.LinearEquality(A, b), method=method)
    shuffled = ck.constrain(
        model.build(), [ck.LinearEquality(A[i], b[i]) for i in order], method=method
    )
    model.step(together, np.ones(len(model.H)))
    model.step(shuffled, np.ones(len(model.H)))
    x, P = together.x / D, together.P / np.outer(D, D)
    together.update(None)
    for kf in (together, shuffled):
        close(kf.x / D, x, 1e-8 * (1 + np.abs(x).max()))
        close(kf.P / np.outer(D, D), P, 1e-8 * (1 + np.abs(P).max()))


@given(problems(), st.booleans(), st.booleans())
def test_the_form_of_a_call_changes_nothing(problem, column, bounded):
    model, A, inside, D = problem
    model = model.but(x=model.x[:, None]) if column else model
    constraints = ck.LinearEquality(A, A @ inside), ck.Bounds(inside - D if bounded else -np.inf)
    short, general = (ck.constrain(model.build(), constraints) for _ in range(2))
    for z in np.random.default_rng(0).normal(size=(3, len(model.H))):
        model.step(short, z)
        general.predict(F=model.F)
        general.update(z=z)
        for ours, theirs in (
            (short, general),
            (short.constraint_report, general.constraint_report),
        ):
            np.testing.assert_equal(vars(ours), vars(theirs))
