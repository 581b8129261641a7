"""A gap teaches nothing that was known, and nor does a row that the others imply."""

import numpy as np
import pytest
from scipy.stats import truncnorm

import constrainkf as ck
from models import random_model, walk
from support import agree, close


@pytest.mark.parametrize("gap", [None, [np.nan, np.nan]])
@pytest.mark.parametrize(
    "options",
    [{}, {"linearization": "iterated"}, {"method": "gain"}, {"constrain_prediction": True}],
)
def test_a_long_gap_on_a_circle(gap, options):
    model = walk([1, 0], P=0.01, Q=0.01, R=0.01)
    kf = ck.constrain(model.build(), ck.unit_norm(), **options)
    for z in [[1, 0], *[gap] * 30, [0, 1]]:
        model.step(kf, z)
    angles = np.linspace(-np.pi, np.pi, 10_001)  # the posterior of a random walk in the angle
    density = np.exp(-(angles**2) / (2 * 0.317) + np.sin(angles) / 0.01)
    close(np.arctan2(kf.x[1], kf.x[0]), np.average(angles, weights=density), np.radians(10))


@pytest.mark.parametrize("method", ["truncation", "adaptive"])
def test_a_gap_does_not_cut_the_same_tail_again(method):
    model = walk([0], Q=0)
    kf = ck.constrain(model.build(), ck.Bounds(0), method=method)
    model.step(kf, -1e-9)
    half = truncnorm(0, np.inf, scale=0.5**0.5)
    for _ in range(20):
        model.step(kf, None)
        agree(kf, ([half.mean()], [[half.var()]]))


def test_a_constrained_prediction_keeps_every_direction_of_a_curve_in_a_plane():
    model, rng = random_model(0, 5)
    curve = ck.NonlinearEquality(lambda x: x[2] - 0.3 * np.sin(x[1]))
    kf = ck.constrain(model.build(), ck.fixed_sum(1), curve, constrain_prediction=True)
    for z in rng.normal(size=(20, 2)):
        model.step(kf, z)
        assert np.linalg.matrix_rank(kf.P, 1e-6) == 3


def slip(x):
    return -np.sin(x[2]) * x[0] + np.cos(x[2]) * x[1]


def speed(x):
    return np.cos(x[2]) * x[0] + np.sin(x[2]) * x[1]


STOPPED, ROLLING = ck.LinearEquality(np.eye(2, 3), 0), ck.NonlinearEquality(slip)
PARKED = {
    "linear": [STOPPED, ROLLING],
    "reversed": [ROLLING, STOPPED],
    "function": [ROLLING, ck.NonlinearEquality(lambda x: x[:2])],
    "one function": [ck.NonlinearEquality(lambda x: [slip(x), x[0], x[1]])],
    "bounds": [ROLLING, ck.Bounds(0, 0, indices=[0, 1])],
    "soft": [STOPPED, ck.NonlinearEquality(slip, noise=1e-8)],
    "along and across": [ROLLING, ck.NonlinearEquality(speed)],
}


def car():
    kf = walk([0, 0, 0.3], P=0.01).but(Q=np.diag([1e-4, 1e-4, 1e-8])).build()
    kf.B = np.eye(3)
    return kf


@pytest.mark.parametrize("stated", PARKED)
@pytest.mark.parametrize(
    "options",
    [{}, {"linearization": "iterated"}, {"method": "fusion"}, {"constrain_prediction": True}],
)
def test_a_parked_car_learns_nothing_of_its_heading(stated, options):
    kf = ck.constrain(car(), PARKED[stated], **options)
    for _ in range(10):
        kf.predict([0.001, 0.002, 0])
        kf.update(None)
    close(kf.x, [0, 0, 0.3], 1e-6)
    close(kf.P[2, 2], 0.01, 1e-4 if stated == "along and across" else 1e-6)
    assert kf.constraint_report.dof <= 2


@pytest.mark.parametrize("stated", PARKED)
def test_nor_does_its_smoother(stated):
    kf, us = ck.constrain(car(), PARKED[stated]), np.tile([0.001, 0.002, 0], (10, 1))
    found = ck.smooth(kf, np.full((10, 3), np.nan), us=us)
    close(found.x - [0, 0, 0.3], 0, 1e-6)
    close(found.P[:, 2, 2], 0.01, 1e-6)
