"""A blend of projection and truncation, for inequalities when it is not known which suits.

A first violation is taken for a poor start, which truncation mends. Repeated ones are taken for a
truth that rests on its limit, where projection is right. So the n-th infeasible estimate becomes

    projection + (truncation − projection) / n

in both x and P, and a feasible one is left alone.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from constrainkf import LinearEquality, LinearInequality, Method, Step, hookimpl, project

Array = NDArray[np.float64]


@hookimpl
def constrainkf_methods() -> list[Method]:
    return [Method("adaptive", inequalities=True)]


@hookimpl
def constrainkf_project(step: Step) -> tuple[Array, Array]:
    (x, P), (G, lower, upper) = step.project(), step.inequalities
    values = G.dot(x)
    beyond = np.maximum(lower - values, values - upper)
    if not np.count_nonzero(beyond > 1e-12 * np.abs(G).dot(np.abs(x))):
        return x, P
    n = step.memory["violations"] = step.memory.get("violations", 0) + 1
    x_cut, P_cut = step.truncate()
    hard = step.noise.diagonal() == 0
    plane = [LinearEquality(step.A[hard], step.b[hard])] if hard.any() else []
    nearest, _ = project(x, P, LinearInequality(G, lower, upper), plane)
    return nearest + (x_cut - nearest) / n, P + (P_cut - P) / n
