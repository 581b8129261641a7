"""One point of a search on a nonlinear set, with all that is known of the functions there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.arrays import Array
from .surface import ROUNDINGS, Surface


class Iterate(NamedTuple):
    """x = origin + L u, for n states, k columns of L and q rows of a surface."""

    x: Array  # (n,)
    u: Array  # (k,)
    values: Array  # (q,)
    G: Array  # (q, n): the Jacobian
    B: Array  # (q, k): the Jacobian with respect to u, G L
    violation: Array  # (q,)
    rounding: Array  # (q,): of the values

    @classmethod
    def at(
        cls, x: Array, u: Array, values: Array, L: Array, surface: Surface, precision: Array
    ) -> Iterate:
        G = surface.jacobian(x)
        size = np.abs(G).dot(np.abs(x) + np.abs(L.dot(u))) + np.abs(values)
        return cls(x, u, values, G, G.dot(L), surface.excess(values), ROUNDINGS * precision * size)
