"""Tests on a series of statistics that are standard normal if all is well."""

from __future__ import annotations

import numpy as np
from scipy.special import bdtrc, ndtr

from .._linalg.arrays import Array, count

LEVEL = 0.01  # of one step's test
RUN_LEVEL = 1e-3  # of a finding about a whole run
# A true constraint fails 1% of steps. Ten times that leaves room for a roughly tuned filter.
TOO_OFTEN = 0.1
# Chance explains a mean of fewer standard errors than this, among many rows and runs.
_SIGNIFICANT = 4.5
# A mean or a scatter is not judged on fewer steps.
FEWEST = 10
# A mismatch that lasts matters from this size, in deviations of the measurement's noise.
_LASTING = 0.5


def p_values(z: Array) -> Array:
    p: Array = 2 * ndtr(-np.abs(z))
    return p


def fails_too_often(p: Array) -> bool:
    failed = count(p < LEVEL)
    return failed > TOO_OFTEN * len(p) and bool(
        bdtrc(failed - 1, len(p), LEVEL) < RUN_LEVEL or len(p) * p.min() < RUN_LEVEL
    )


def one_sided(pulls: Array) -> bool:
    """Whether the measurements keep pulling the same way.

    With feedback each step starts on the constraint, so a wrong one can pass every single test.
    """
    pulls = pulls[np.isfinite(pulls) & (pulls != 0)]
    if len(pulls) < FEWEST:
        return False
    mean, scatter = pulls.mean(), pulls - pulls.mean()
    # A mistuned filter's pulls are larger than one deviation, and alike from step to step.
    alike = np.clip(scatter[1:].dot(scatter[:-1]) / (scatter.dot(scatter) or 1.0), 0, 0.99)
    variance = max(scatter.var() * (1 + alike) / (1 - alike), 1.0)
    return bool(abs(mean) > 0.25 and abs(mean) * np.sqrt(len(pulls) / variance) > _SIGNIFICANT)


def lasts(parity: Array) -> bool:
    """Whether parity residuals have a lag-one autocovariance, as white noise has not."""
    products = parity[1:] * parity[:-1]
    if len(products) < FEWEST:
        return False
    significant = products.sum() > _SIGNIFICANT * np.linalg.norm(products)
    return bool(significant and products.mean() > _LASTING**2)
