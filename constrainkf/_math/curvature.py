"""What "the shortest way back" to a curved surface means when states differ in units.

Each state is measured in the length over which the surface bends along it. On a sphere that is
the ordinary distance, and it stays so after any rescaling of the states. The variances will not
do alone: they are thin across the surface, so they would send the estimate along it.
"""

from __future__ import annotations

from math import inf, sqrt

import numpy as np

from .dense import solve_positive
from .rows import Array, norms, squares

# For each row, |∂²f/∂xⱼ²| by state j, for the states that it involves. They are few, so plain
# Python is quicker on them than NumPy.
Bends = list[dict[int, float]]


def natural_lengths(A: Array, bends: Bends, sigma: Array) -> Array:
    """A length for each state, at least its positive deviation ``sigma``. A has the slopes."""
    own, sags = sigma.tolist(), []
    bent: dict[int, float] = {}
    for row in bends:
        sags.append(sag := max([bend * own[j] * own[j] for j, bend in row.items()] or [0.0]))
        for j, bend in row.items():
            if bend and (length := sqrt(sag / bend)) < bent.get(j, inf):
                bent[j] = length
    lengths = np.array([*map(bent.get, range(len(own)), own)])
    straight = [(i, j) for i, row in enumerate(bends) for j in row if j not in bent]
    if straight:
        # At the vertex of y = x², only the straight state can take up the sag.
        across = norms(A * lengths)
        for i, j in straight:
            if A[i, j] and across[i] < 5 * sags[i]:
                lengths[j] = max(lengths[j], 25 * sags[i] / abs(A[i, j]))
    return lengths


def expected_turns(bends: Bends, move: Array, lengths: Array) -> list[float]:
    """Roughly how much each row's slope changes over the move, as a square in those lengths."""
    scaled = (move * lengths).tolist()
    return [sum([(bend * scaled[j]) ** 2 for j, bend in row.items()]) for row in bends]


def leeway(P: Array, A: Array, residual: Array, across: list[float], scales: Array) -> Array | None:
    """Noise for each hard row that P is too thin to meet, or None. It has two parts.

    Dynamics that leave a surface, as Euler steps do, violate it where P has no variance. Blaming
    that on the state's error would throw the estimate far along the surface, so the violation is
    brought down to three deviations.

    A thin P that almost lies in the surface, as when Q is tangent at the previous estimate, would
    be taken to cross it in one exactly known point, so the gain is kept within about 70° of the
    normal. For that, ``scales`` is one over the natural lengths, or zero for the states that no
    row involves, and ``across`` is the squared norm of each row in those lengths.
    """
    pull = A.dot(P)
    S = pull.dot(A.T)
    sideways = pull * scales
    rows = zip(squares(sideways, sideways).tolist(), across, S.diagonal().tolist(), strict=True)
    noise = [max(sqrt(side * norm) / 3 - variance, 0.0) for side, norm, variance in rows]
    _, solved, certain = solve_positive(S, residual)
    statistic, usual = inf if certain else residual.dot(solved), 9 * len(residual)
    if statistic > usual:
        return noise + residual**2 / 9 * (1 - usual / statistic)  # type: ignore[no-any-return]
    return np.array(noise) if any(noise) else None
