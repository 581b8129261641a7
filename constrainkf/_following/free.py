"""What the user's filter, which runs free of the route, tells of the motion and the measurement.

It is all read from the estimates of the position p and its rates v, so any model will serve.
"""

from __future__ import annotations

from math import copysign
from typing import NamedTuple

import numpy as np

from .._linalg.arrays import TINY, Array, Estimate, count
from .._linalg.dense import eigh, identity, kronecker
from .._linalg.roots import deviations, spectrum

# A variance below this fraction of the prior's, or a change of it so small, may be rounding.
_RESOLVED = 1e-9
# An exact measurement leaves this fraction of the prior's variance, so that it can be inverted.
_EXACT = 1e-13
# The covariances decide the length of a step only below this speed, in deviations of itself.
_AT_REST = 0.01


class Motion(NamedTuple):
    """One prediction: its length, its change of speed, and the noise that it adds to (p, v)."""

    dt: float
    speed_up: float
    Q: Array


def motion(before: Estimate, after: Estimate) -> Motion:
    """The motion between two estimates, by the trapezoidal rule on dp = v dt and on cov(p, v)."""
    (x0, P0), (x1, P1), d = before, after, len(before[0]) // 2
    v0, v1, v = x0[d:], x1[d:], 0.5 * (x0[d:] + x1[d:])
    moved = (x1[:d] - x0[:d]).dot(v) + _AT_REST**2 * (P1 - P0).diagonal(d).sum()
    rate = v.dot(v) + _AT_REST**2 * 0.5 * (P0 + P1).diagonal()[d:].sum()
    dt = float(moved / (rate + TINY))
    F = kronecker(np.array([[1.0, dt], [0.0, 1.0]]), identity(d))
    speed_up = copysign(v1.dot(v1) ** 0.5, v0.dot(v1) + 0.0) - v0.dot(v0) ** 0.5
    return Motion(dt, float(speed_up), P1 - F.dot(P0).dot(F.T))


class Sighting(NamedTuple):
    """y = H ((p, v) − x) + noise, whose entries are independent with variances r."""

    x: Array
    y: Array
    H: Array
    r: Array


def measurement(prior: Estimate, posterior: Estimate) -> Sighting | None:
    """The measurement that leads from a prior to a posterior, or None if nothing was learnt.

    Where the prior's covariance is I and the posterior's is diagonal, each axis has its own gain k.
    Its move over k is then an innovation, whose noise has the variance 1 / k − 1.
    """
    if prior[1].tobytes() == posterior[1].tobytes():
        return None
    (x, P), sigma = prior, deviations(prior[1])
    values, vectors = spectrum(P, sigma)
    uncertain = values > _RESOLVED
    if not count(uncertain):
        return None
    whiten = (vectors[:, uncertain] / np.sqrt(values[uncertain])).T / np.where(sigma, sigma, np.inf)
    left, axes = eigh(whiten.dot(posterior[1]).dot(whiten.T))
    seen = 1 - left > _RESOLVED / values[uncertain].min()
    if not count(seen):
        return None
    H, gain = axes.T[seen].dot(whiten), 1 - left[seen]
    return Sighting(x, H.dot(posterior[0] - x) / gain, H, np.maximum(left[seen], _EXACT) / gain)
