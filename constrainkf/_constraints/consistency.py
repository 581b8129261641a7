"""Dropping repeated rows, and naming contradictory ones."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._errors import InfeasibleError
from .._linalg.arrays import Array, norms
from .._linalg.equalities import Equalities
from .._linalg.scaling import REPEATED, balance, independent, shares_in_span


def distinct(A: Array, b: Array, describe: Callable[[int], str]) -> Equalities | None:
    """Independent rows that say the same as A x = b. ``describe`` names a row for the error."""
    if not len(b):
        return None
    if (shares := shares_in_span(A)) is not None:
        return Equalities(A, b, None, max(shares.tolist()) > 1 - 1e-6)
    B = A * balance(A)
    lengths = np.where(B.any(axis=1), norms(B), 1.0)
    B, c = B / lengths[:, None], b / lengths
    kept = independent(B, REPEATED)
    for i in sorted(set(range(len(b))) - set(kept)):
        mix = np.linalg.lstsq(B[kept].T, B[i], rcond=None)[0] if kept else np.zeros(0)
        mix[np.abs(mix) < 1e-13] = 0.0
        allowed = 1e-10 * (abs(c[i]) + np.abs(mix).dot(np.abs(c[kept])))
        if abs(c[i] - mix.dot(c[kept])) <= allowed + 1e-13 * mix.any() * np.abs(c).max():
            continue
        others = " and ".join(describe(kept[j]) for j in np.flatnonzero(mix))
        cause = f"contradicts {others}" if others else f"is all zeros, so it cannot equal {b[i]}"
        raise InfeasibleError(f"{describe(i)} {cause}. Correct or remove a row, or give it noise.")
    return Equalities(A[kept], b[kept]) if kept else None
