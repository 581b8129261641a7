"""The innovations of a run, the predicted measurements, and the picture of what was gated."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import constrainkf as ck
import families
from models import constant, pipe, plant, random_model, simulate, times, weights
from oracles import measured, on_plane, predicted
from support import close, every_kind, gappy, loop, with_truncation


def test_the_prediction_meets_the_constraints():
    kf = ck.constrain(weights([1, 1], [1], seen=1).build(), ck.fixed_sum(1))
    result = ck.filter_many(kf, [0.5], innovations=True)
    close(result.S, [[[1.5]]])
    close(result.y, [[0]])
    assert ck.filter_many(kf, [0.5]).y is ck.filter_many(kf, [0.5]).S is None


def expected_innovations(model, a, zs):
    x, P, found = model.x, model.P, []
    N = np.linalg.svd(a[None])[2][1:].T
    for z in zs:
        x, P = on_plane(*predicted(model, x, P), a, 0)
        found.append((model.H @ x, model.H @ P @ model.H.T + model.R))
        there = ~np.isnan(z)
        H, R = model.H[there] @ N, model.R[np.ix_(there, there)]
        t, C = measured(N.T @ x, N.T @ P @ N, z[there], H, R)
        x, P = N @ t, N @ C @ N.T
    return map(np.array, zip(*found, strict=True))


@every_kind
@with_truncation
def test_against_a_filter_in_reduced_coordinates(kind, method):
    (model, rng), zs = random_model(3), gappy((15, 2), share=0.4)
    a = rng.normal(size=4)
    means, S = expected_innovations(model, a, zs)
    options = {"HJacobian": partial(constant, model.H), "Hx": partial(times, model.H)}
    kf = ck.constrain(model.build(kind), ck.LinearEquality(a, 0), method=method)
    result = ck.filter_many(kf, zs, innovations=True, **(options if kind == "EKF" else {}))
    close(result.y, zs - means)
    close(result.S, S)
    frame = result.to_frame(["a", "b"], of="measurements")
    assert list(frame["b"]) == ["mean", "sd", "lower", "upper"]
    close(frame["b"]["upper"], means[:, 1] + stats.norm.isf(0.025) * np.sqrt(S[:, 1, 1]))


@pytest.mark.parametrize("family", [families.cubature, families.square_root, families.information])
def test_other_classes(family):
    model, rng = random_model(3)
    a, zs = rng.normal(size=4), rng.normal(size=(8, 2))
    zs[3] = np.nan
    means, S = expected_innovations(model, a, zs)
    kf = ck.constrain(family(**vars(model)), ck.LinearEquality(a, 0))
    result = ck.filter_many(kf, zs, innovations=True)
    close(result.y, zs - means, 1e-6)
    close(result.S, S, 1e-6)


def test_the_intervals_hold_their_share_of_the_next_measurements():
    model, A = plant(moves=1)
    zs = simulate(model, A, 500, np.random.default_rng(0), (8,))[1]
    kf = ck.constrain(model.build(), ck.LinearEquality(A, 0))
    frame = ck.filter_many(kf, zs, innovations=True).to_frame(of="measurements")
    for j, z in enumerate(zs.reshape(-1, 6).T):
        held = ((frame[j]["lower"] < z) & (z < frame[j]["upper"])).sum()
        print(f"meter {j}: {held / len(z):.4f}")
        assert stats.binomtest(held, len(z), 0.95).pvalue > 0.001


def test_what_to_frame_refuses():
    result = ck.filter_many(pipe()[0].build(), np.ones((2, 3)))
    for of, message in (("measurements", "innovations=True"), ("sensors", "of is")):
        with pytest.raises(ck.ConstraintError, match=message):
            result.to_frame(of=of)


def test_the_picture_marks_what_was_gated():
    pytest.importorskip("matplotlib.pyplot")
    model, A = pipe()
    zs = np.full((9, 3), 10.0)
    zs[3, 2], zs[6, 0] = 16, 4
    constraints = ck.LinearEquality(A, 0), ck.fixed_sum(0, name="empty", gate=1e-9)
    kf = ck.constrain(model.but(P=np.eye(3), Q=0.01 * np.eye(3)).build(), constraints, gate=1e-4)
    for run in (ck.filter_many(kf, zs), loop(kf, zs)[2]):
        ax = ck.plot_run(run).axes[-1]
        names = [label.get_text() for label in ax.get_yticklabels()]
        marks = {(step, names[int(row)]) for step, row in ax.lines[0].get_xydata()}
        assert marks == {(3, "z[2]"), (6, "z[0]"), *((step, "empty") for step in range(9))}
