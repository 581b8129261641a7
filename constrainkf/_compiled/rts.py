"""The compiled engine's backward pass, by Rauch, Tung and Striebel, in ordinary Numba.

After a filter that projects with W = P⁻¹, it gives the exact trajectory for linear equalities.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._linalg.arrays import Array
from .._linalg.roots import CERTAIN

# Less than this fraction of a variance is left with too few digits.
_FEW_DIGITS = 1e-6
# A change of a certain state by this fraction of its terms is rounding.
_ROUNDING = 1e-12


def backward(n: int) -> Callable[..., None]:
    """For n states, which as a constant lets the loops be unrolled."""

    def run(
        Fs: Array,
        Qs: Array,
        B: Array,
        places: Array,
        starts: Array,
        lengths: Array,
        us: Array,
        x0: Array,
        P0: Array,
        xs: Array,
        Ps: Array,
        scores: Array,
    ) -> None:
        """Smooth in place. A series whose result cannot be trusted gets a score of NaN."""
        # Side by side: the predicted P, then F P, the change of P and the change of x.
        W, x, P = np.empty((n, 3 * n + 1)), np.empty(n), np.empty((n, n))
        whole, size, part = np.empty(n), np.empty(n), np.empty((n, n))
        for s in range(len(xs)):
            sure = True
            for t in range(lengths[s] - 1, -1, -1):
                f, q = places[starts[s, 0] + t], places[starts[s, 1] + t]
                for i in range(n):
                    x[i] = xs[s, t - 1, i] if t else x0[s, i]
                    for j in range(n):
                        P[i, j] = Ps[s, t - 1, i, j] if t else P0[s, i, j]
                for i in range(n):
                    change, size[i] = xs[s, t, i], abs(xs[s, t, i])
                    for j in range(us.shape[2]):
                        change -= B[i, j] * us[s, t, j]
                    for j in range(n):
                        change -= Fs[f, i, j] * x[j]
                        size[i] += abs(Fs[f, i, j] * x[j])
                        total = 0.0
                        for k in range(n):
                            total += Fs[f, i, k] * P[k, j]
                        W[i, n + j] = total
                    W[i, 3 * n], whole[i] = change, Qs[q, i, i]
                    for j in range(n):
                        total = Qs[q, i, j]
                        for k in range(n):
                            total += W[i, n + k] * Fs[f, j, k]
                        W[i, j], W[i, 2 * n + j] = total, Ps[s, t, i, j] - total
                        whole[i] += Fs[f, i, j] ** 2 * P[j, j]
                # Gauss and Jordan leave the gain's transpose in the place of F P.
                for i in range(n):
                    part[0, i] = W[i, 3 * n]
                for j in range(n):
                    pivot, inverse = W[j, j], 0.0
                    if pivot > _FEW_DIGITS * whole[j]:
                        inverse = 1 / pivot
                    else:  # the prediction is certain of this state, and must be right about it
                        sure &= abs(pivot) <= 0.1 * CERTAIN * whole[j]
                        sure &= abs(part[0, j]) <= _ROUNDING * (size[j] + np.sqrt(abs(whole[j])))
                    for k in range(2 * n):
                        W[j, k] *= inverse
                    for i in range(n):
                        if i != j:
                            factor = W[i, j]
                            part[0, i] -= factor * part[0, j] * inverse
                            size[i] += abs(factor * size[j] * inverse)
                            for k in range(2 * n):
                                W[i, k] -= factor * W[j, k]
                if not t:
                    break
                for i in range(n):
                    total = x[i]
                    for j in range(n):
                        total += W[j, n + i] * W[j, 3 * n]
                        inner = 0.0
                        for k in range(n):
                            inner += W[k, n + i] * W[k, 2 * n + j]
                        part[i, j] = inner
                    xs[s, t - 1, i] = total
                    for j in range(i + 1):
                        total = P[i, j]
                        for k in range(n):
                            total += part[i, k] * W[k, n + j]
                        Ps[s, t - 1, i, j] = Ps[s, t - 1, j, i] = total
                    sure &= Ps[s, t - 1, i, i] >= _FEW_DIGITS * P[i, i]
            if not sure:
                scores[s] = np.nan

    return run
