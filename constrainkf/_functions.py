"""Constraining one estimate, for code with no filterpy object."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._constraints.convert import gather
from ._constraints.system import build
from ._hooks.registry import registry
from ._inputs import estimate, require_symmetric
from ._math.rows import Array
from ._step.enforcer import direct
from ._step.update import NoUpdate
from ._step.weight import read_weight


def _enforce(x: Any, P: Any, constraints: Any, weight: Any, cuts: bool) -> tuple[Array, Array]:
    mean, P = estimate(x, P)
    require_symmetric(P, "the covariance P")
    system = build(gather(constraints), len(mean))
    jacobian = registry().jacobian if system.curves else None
    enforcer = direct(jacobian, read_weight(weight, len(mean)), "iterated", cuts)
    found = enforcer.run(system, mean, P, NoUpdate(mean, P))
    return found.x.reshape(-1, 1) if np.shape(x)[1:] == (1,) else found.x, found.P


def project(x: Any, P: Any, *constraints: Any, weight: Any = "covariance") -> tuple[Array, Array]:
    """The feasible state s that minimizes (s − x)ᵀ W (s − x), and its covariance.

    ``weight`` is "covariance" (W = P⁻¹), "identity", a matrix W, or a function from P to W.
    Equalities shrink P and inequalities do not. A column x comes back as a column.
    """
    return _enforce(x, P, constraints, weight, cuts=False)


def truncate(x: Any, P: Any, *constraints: Any) -> tuple[Array, Array]:
    """The mean and covariance of N(x, P), given the equalities and cut to the inequalities."""
    return _enforce(x, P, constraints, "covariance", cuts=True)
