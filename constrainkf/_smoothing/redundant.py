"""Measurements without noise that a step's equalities imply. They get noise, as in the filter."""

from __future__ import annotations

import numpy as np

from .._gaussian.conditioning import condition
from .._gaussian.redundancy import Redundancy, noiseless
from .._linalg.arrays import Array
from .._linalg.roots import CERTAIN, deviations
from .._linalg.stacks import spectra
from .constraints import RunConstraints
from .problem import Rows


def with_redundant_noise(measured: Rows, constraints: RunConstraints, sigma: Array) -> Array:
    """R for each step. Data that contradict the equalities get none, and so stay infeasible."""
    assert measured.N is not None
    if spectra(measured.N, deviations(measured.N))[0].min() > 10 * CERTAIN:
        return measured.N
    (steps, m), n = measured.b.shape, len(sigma)
    Hs, Rs = np.broadcast_to(measured.C, (steps, m, n)), np.broadcast_to(measured.N, (steps, m, m))
    found = Rs.copy()
    for plan, own in constraints.groups:
        x, P = np.zeros(n), np.diag(sigma**2)
        if plan.system.hard is not None:
            x, P = condition(x, P, plan.system.hard)
        known: dict[bytes, Redundancy | None] = {}  # most steps have the same H, R and gaps
        for k in (own - 1).tolist():
            there = ~np.isnan(measured.b[k])
            H, R, z = Hs[k][there], Rs[k][there][:, there], measured.b[k][there]
            if (key := H.tobytes() + R.tobytes()) not in known:
                V = noiseless(R) if len(R) else None
                known[key] = None if V is None else Redundancy.of(V, H, P, R)
            if (new := known[key]) and not new.is_contradicted(z - H.dot(x), H @ P @ H.T + R, z):
                found[k][np.ix_(there, there)] += new.noise
    return found
