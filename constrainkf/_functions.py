"""Constraining one estimate, for code with no filterpy object."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ._constraints.convert import Constraints, gather
from ._constraints.system import build
from ._errors import ConstraintError
from ._gating.constraints import passing
from ._hooks.registry import registry
from ._inputs import estimate, require_symmetric
from ._linalg.arrays import Array
from ._step.output import settled
from ._step.plan import Plan, direct
from ._step.weight import WeightLike, read_weight


def _enforce(
    x: ArrayLike, P: ArrayLike, constraints: Constraints, weight: WeightLike, truncates: bool
) -> tuple[Array, Array]:
    mean, P = estimate(x, P)
    require_symmetric(P, "the covariance P")
    system = build(gather(constraints), len(mean))
    if system.changes:
        raise ConstraintError(
            f"{system.names(system.changes)} needs the estimate of the step before. "
            "Give it to constrain, or pass Bounds around that estimate."
        )
    if system.censors:
        raise ConstraintError(
            f"{system.names(system.censors)} needs a measurement. Give it to constrain, or state "
            "the limit on x by an inequality with noise=."
        )
    system.require_same_units(mean, P)
    jacobian = registry().jacobian if system.nonlinear else None
    plan = Plan(system, direct(read_weight(weight, len(mean)), "iterated", jacobian, truncates))
    mean, P = settled(passing(plan, mean, P), mean, P)
    return mean.reshape(-1, 1) if np.shape(x)[1:] == (1,) else mean, P


def project(
    x: ArrayLike, P: ArrayLike, *constraints: Constraints, weight: WeightLike = "covariance"
) -> tuple[Array, Array]:
    """The feasible state s that minimizes (s − x)ᵀ W (s − x), and its covariance.

    Equalities shrink P and inequalities do not. A column x comes back as a column.

    Parameters
    ----------
    x : (n,) array, or a column
        The mean.
    P : (n, n) array, its diagonal, or a number
        Its covariance, which may be singular.
    *constraints
        This package's constraints, SciPy's, or lists of them.
    weight : "covariance", "identity", a matrix W, or a function from P to W
        The distance. "covariance" is W = P⁻¹.
    """
    return _enforce(x, P, constraints, weight, truncates=False)


def truncate(x: ArrayLike, P: ArrayLike, *constraints: Constraints) -> tuple[Array, Array]:
    """The mean and covariance of N(x, P), given the equalities and cut to the inequalities.

    Parameters
    ----------
    x : (n,) array, or a column
        The mean.
    P : (n, n) array, its diagonal, or a number
        Its covariance, which may be singular.
    *constraints
        This package's constraints, SciPy's, or lists of them.
    """
    return _enforce(x, P, constraints, "covariance", truncates=True)
