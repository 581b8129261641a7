"""The standard normal distribution cut to intervals, in closed form."""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr

from .._linalg.arrays import TINY, Array

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def cut(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """The logarithm of each finite interval's probability, and the mean and variance within it.

    In narrow intervals and far tails these lose their digits, but stay possible.
    """
    side = np.where(lower + upper > 0, -1.0, 1.0)  # mirrored, since the left tail is the exact one
    a, b = np.minimum(side * lower, side * upper), np.maximum(side * lower, side * upper)
    below_b = log_ndtr(b)
    log_mass = below_b + np.log(TINY - np.expm1(np.minimum(log_ndtr(a) - below_b, 0.0)))
    at_a, at_b = np.exp(np.minimum(-0.5 * np.array((a, b)) ** 2 - _LOG_ROOT_TWO_PI - log_mass, 99))
    mean = np.minimum(np.maximum(at_a - at_b, a), b)
    variance = 1 + (a - mean) * at_a - (b - mean) * at_b
    most = np.minimum((b - mean) * (mean - a), 1.0)
    return log_mass, side * mean, np.minimum(np.maximum(variance, 0.0), most)
