"""The positions that a run is matched by, with errors as large as their distances from the road.

The errors of real fixes last for many steps. A smoother that takes them for white noise is then no
nearer to the road than they are, claims far too little variance, and cuts corners besides.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._constraints.route import Route
from .._linalg.arrays import TINY, Array, count, norms
from .._linalg.stacks import applied, transposed
from .map_matching import Positions
from .problem import Rows

# A measurement fixes the position if it has this fraction of the smoother's precision every way.
_FIXES = 1e-4
# A measurement without noise gets this fraction of the variance of what it measures.
_RIDGE = 1e-9
# The smoother's estimates are matched if they are nearer to the road than this fraction of the
# fixes' distance.
_NEARER = 0.7
# A position that is further from the road than so many deviations has a larger error than most.
_USUAL = 2.0


class Fixes(NamedTuple):
    """For each step, the position by its measurement alone, or else by the smoother."""

    p: Array
    S: Array
    is_fix: Array


def fixes_of(measured: Rows, X: Array, P: Array, states: Array, steps: Array) -> Fixes:
    """By weighted least squares, with any other states as the smoother has them in X and P."""
    assert measured.N is not None
    C, N = (M[steps - 1] if len(M) > 1 else M for M in (measured.C, measured.N))
    errors, P = -measured.residuals(X)[steps - 1], P[steps]
    there, eye, own = ~np.isnan(errors), np.eye(errors.shape[1]), P[:, states][..., states]
    C = C * there[..., None]
    H, others = C[..., states], C * ~np.isin(np.arange(X.shape[1]), states)
    N = N + others @ P @ transposed(others)
    N = N + eye * (_RIDGE * (N + H @ own @ transposed(H)) + TINY**0.5)
    weighted = np.linalg.solve(np.where(there[:, None] & there[..., None], N, eye), H)
    information = transposed(H) @ weighted
    is_fix = np.linalg.eigvalsh(information)[:, 0] * np.einsum("kii->k", own) > _FIXES
    p, S = X[np.ix_(steps, states)], own.copy()
    S[is_fix] = np.linalg.inv(information[is_fix])
    if count(is_fix):
        p[is_fix] += applied(
            S[is_fix], applied(transposed(weighted), np.nan_to_num(errors))[is_fix]
        )
    return Fixes(p, S, is_fix)


def off_road(route: Route, p: Array, S: Array) -> tuple[Array, Array]:
    """Each position's distance from the route, and that in deviations of the covariance S."""
    distances = norms(away := route._index.offsets(route.edges, p))
    normals = away / (distances[:, None] + TINY)
    variances = np.einsum("ki,kij,kj->k", normals, S, normals)
    distances = np.maximum(distances - route.within, 0.0)
    return distances, distances / (np.sqrt(np.abs(variances)) + route.rounding)


def misfit(deviations: Array) -> float:
    """The factor that a covariance needs, to explain distances of so many of its deviations.

    The stated covariance counts as one more step, in case there are few or all are on the road.
    """
    factor = (np.median(deviations) / ndtri(0.75)) ** 2 if len(deviations) else 1.0
    return float((len(deviations) * factor + 1) / (len(deviations) + 1))


def observed(route: Route, fixes: Fixes, p: Array, S: Array) -> Positions:
    """The fixes, unless the smoother's positions p with their covariances S are better."""
    own, smoothed = (off_road(route, *estimates) for estimates in (fixes[:2], (p, S)))
    at = fixes.is_fix
    if not count(at) or np.median(smoothed[0][at]) < _NEARER * np.median(own[0][at]):
        S = S * max(misfit(smoothed[1]), 1.0)
    else:
        p, S = fixes.p, np.where(at[:, None, None], misfit(own[1][at]) * fixes.S, S)
        S[~at] += np.median(S[at], axis=0)
    excess = np.maximum(off_road(route, p, S)[1] / _USUAL, 1.0)
    return Positions.given(p, S * excess[:, None, None] ** 2, route.rounding)
