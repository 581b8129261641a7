"""A blend of projection and truncation, for inequalities when it is not known which suits.

A first violation is taken for a poor start, which truncation mends. Repeated ones are taken for a
truth that rests on its limit, where projection is right. So the n-th infeasible estimate becomes

    projection + (truncation − projection) / n

in both x and P, and a feasible one is left alone.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from constrainkf import (
    LinearInequality,
    Method,
    Step,
    hookimpl,
    project,
)

Array = NDArray[np.float64]
# A violation is only rounding within these fractions of the states' size and deviations.
_OF_SIZE, _OF_DEVIATION = 1e-12, 1e-10


@hookimpl
def constrainkf_methods() -> list[Method]:
    return [Method("adaptive", inequalities=True)]


@lru_cache(maxsize=8)
def _constraint(G: bytes, lower: bytes, upper: bytes) -> LinearInequality:
    """Most filters have the same rows at every step, so they are read and checked only once."""
    ends = np.frombuffer(lower), np.frombuffer(upper)
    return LinearInequality(np.frombuffer(G).reshape(len(ends[0]), -1), *ends)


@hookimpl
def constrainkf_project(step: Step) -> tuple[Array, Array]:
    (x, P), (G, lower, upper) = step.project(), step.inequalities
    values = G.dot(x)
    beyond = np.maximum(lower - values, values - upper)
    rounding = _OF_SIZE * np.abs(x) + _OF_DEVIATION * np.sqrt(np.abs(P.diagonal()))
    if not np.count_nonzero(beyond > np.abs(G).dot(rounding)):
        return x, P
    n = step.memory["violations"] = step.memory.get("violations", 0) + 1
    x_cut, P_cut = step.truncate()
    if len(step.b):  # a hard equality is a row whose ends meet
        hard = step.noise.diagonal() == 0
        A, b = step.A[hard], step.b[hard]
        G, lower, upper = np.concatenate((G, A)), np.append(lower, b), np.append(upper, b)
    nearest, _ = project(x, P, _constraint(G.tobytes(), lower.tobytes(), upper.tobytes()))
    return nearest + (x_cut - nearest) / n, P + (P_cut - P) / n
