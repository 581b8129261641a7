"""Measurements that say nothing new, and so make the innovation covariance S singular.

A combination vᵀz of the entries is *redundant* if it has no noise, R v = 0, and the filter is
certain of it already, P Hᵀ v = 0. Shares that add up to 100 under ``fixed_sum(100)`` are one.

Giving such a combination any noise at all changes neither x nor P, since it has no covariance with
the state. It makes S invertible, and the filter's own update then computes K = P Hᵀ S⁺.
"""

from __future__ import annotations

from functools import lru_cache
from math import log, pi
from typing import NamedTuple

import numpy as np

from .._linalg.arrays import TOLERANCE, Array
from .._linalg.dense import eigh
from .._linalg.roots import CERTAIN, deviations, spectrum, square, well_conditioned_cholesky

# Data that miss a redundant combination by up to so many deviations of its entries, as rounded
# percentages do, are moved onto it. Beyond that they contradict the filter.
_MISSED = 4.0


def is_regular(R: Array) -> bool:
    """Whether a covariance is finite and plainly has noise in every direction."""
    return _is_regular(R.tobytes() if R.dtype == float else R.astype(float).tobytes(), len(R))


@lru_cache(maxsize=16)  # every update asks, and most filters have one R, or a few
def _is_regular(content: bytes, m: int) -> bool:
    R = np.frombuffer(content).reshape(m, m)
    return bool(np.isfinite(R).all()) and well_conditioned_cholesky(R, R) is not None


def noiseless(R: Array) -> Array | None:
    """The combinations v with R v = 0 as columns, or None if there are none."""
    if is_regular(R):
        return None
    sigma = deviations(R)
    unit = np.where(sigma > 0, sigma, 1.0)
    values, vectors = spectrum(R, unit)
    found: Array = vectors[:, values <= 10 * CERTAIN] / unit[:, None]
    return found if found.size else None


class Redundancy(NamedTuple):
    """The redundant combinations of one measurement."""

    V: Array  # (m, k): a combination in each column
    noise: Array  # (m, m): what to add to R, which gives them unit variance and no correlation

    @classmethod
    def of(cls, V: Array, H: Array, P: Array, R: Array) -> Redundancy | None:
        """Those among the noiseless combinations V, or None if each says something new."""
        # Each entry's variance if the states were uncorrelated, to which its rounding is relative.
        scale = (H * H).dot(P.diagonal()) + R.diagonal()
        scale = np.where(scale > 0, scale, 1.0)
        V = np.linalg.qr(V * np.sqrt(scale)[:, None])[0] / np.sqrt(scale)[:, None]
        G = V.T.dot(H)
        variances, axes = eigh(G.dot(P).dot(G.T))
        V = V.dot(axes[:, variances <= CERTAIN])
        if not V.size:
            return None
        # Where data miss a combination, its entries share the blame as they share the noise.
        shares = np.where(R.diagonal() > 0, R.diagonal(), scale)[:, None] * V
        return cls(V, square(np.linalg.solve(V.T.dot(shares), shares.T).T))

    def is_contradicted(self, y: Array, S: Array, z: Array) -> bool:
        """Whether the innovation y of z is far from zero along them. S is without the noise."""
        allowed = _MISSED * deviations(S) + TOLERANCE * (np.abs(z) + deviations(self.noise))
        return bool((np.abs(y.dot(self.V)) > allowed.dot(np.abs(self.V))).any())

    def log_likelihood(self, y: Array, S: Array) -> float:
        """The density of y within the subspace that is left to it. S is with the noise."""
        squares = y.dot(np.linalg.solve(S, y)) - np.sum(y.dot(self.V) ** 2)
        log_det = np.linalg.slogdet(S)[1] + np.linalg.slogdet(self.V.T.dot(self.V))[1]
        return float(-0.5 * (squares + log_det + (len(y) - self.V.shape[1]) * log(2 * pi)))
