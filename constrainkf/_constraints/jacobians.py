"""A user's function during one step: its values, and its derivatives from whoever has them."""

from __future__ import annotations

from contextvars import ContextVar
from dataclasses import dataclass
from math import inf
from typing import NamedTuple, Protocol

import numpy as np

from .._errors import ConstraintError, PluginError
from .._gaussian.inflation import Curvature, principal_curvature
from .._inputs import FLOAT, all_finite, brief, numbers
from .._linalg.arrays import Array, arbitrary, count
from .._linalg.dense import absolute_sum
from .._linalg.polyhedron import Polyhedron
from .._linalg.roots import thin_root
from .._solvers.status import Budget
from . import hessian as differences
from .base import Layout
from .nonlinear import Nonlinear

# The step of second derivatives, in deviations: far above the error of a differenced Jacobian.
_PROBE = 0.01


class JacobianHook(Protocol):
    def __call__(self, *, constraint: Nonlinear, x: Array) -> object: ...


class JacobianContext(NamedTuple):
    """The bounds that a Jacobian plugin must stay within, and the states' standard deviations."""

    lower: Array
    upper: Array
    deviations: Array


_context: ContextVar[JacobianContext] = ContextVar("constrainkf_jacobian")


def jacobian_context() -> JacobianContext:
    """The surroundings of the current ``constrainkf_jacobian`` call.

    Outside such a call the fields are scalars that mean no bounds and no known deviation.
    """
    return _context.get(None) or JacobianContext(np.array(-np.inf), np.array(np.inf), np.array(0.0))


@dataclass(slots=True)
class Surroundings:
    """What the functions of one step share."""

    polyhedron: Polyhedron
    sigma: Array
    hook: JacobianHook | None
    budget: Budget
    cost: float  # of one function's Jacobian, so that all of them together spend an iteration


def _asked(constraint: Nonlinear, size: int, x: Array, around: Surroundings) -> Array:
    own = constraint.jacobian
    found = _ask_plugins(constraint, x.copy(), around) if own is None else own(x.copy())
    shape = size, len(x)
    if type(found) is np.ndarray and found.dtype is FLOAT and found.shape == shape:
        J = found.copy()  # the function may reuse its buffer
    else:
        J = numbers(found, f"{constraint._label}: the Jacobian")
        if J.shape != shape and not (1 in shape and J.size == max(shape)):
            raise ConstraintError(
                f"{constraint._label}: the Jacobian has shape {J.shape}, but must be {shape}. "
                "Return one row per value of the function and one column per state."
            )
        J = J.reshape(shape)
    return J


def user_jacobian(constraint: Nonlinear, layout: Layout, x: Array, around: Surroundings) -> Array:
    """The Jacobian of a function as the user wrote it.

    On its own surface a distance has none, and a formula gives NaN or zero. The gradient from just
    beside the surface is then the right one.
    """
    size = len(layout.lower)
    J = _asked(constraint, size, x, around)
    if 0 < absolute_sum(J.T) < inf and (size == 1 or J.any(axis=1).all()):
        return J
    met = (layout.lower == layout.upper) & (layout.mixed(constraint.evaluate(x)) == layout.lower)
    lacking = ~np.isfinite(J).all(axis=1) | (met & ~J.any(axis=1))
    if count(lacking):
        nudge = 1e-9 * arbitrary(len(x)) * (np.abs(x) + around.sigma)
        J[lacking] = _asked(constraint, size, around.polyhedron.clip(x + nudge), around)[lacking]
    if not all_finite(J):
        raise ConstraintError(
            f"{constraint._label}: the Jacobian has NaN or infinity at x = {brief(x)}. "
            "Start from a state where the function has a derivative."
        )
    return J


def _ask_plugins(constraint: Nonlinear, x: Array, around: Surroundings) -> object:
    token = _context.set(
        JacobianContext(around.polyhedron.floor, around.polyhedron.ceiling, around.sigma)
    )
    try:
        found = None if around.hook is None else around.hook(constraint=constraint, x=x)
    finally:
        _context.reset(token)
    if found is None:
        raise PluginError(
            f"{constraint._label} has no Jacobian, and no plugin gave one. "
            "Pass jacobian=, or enable the finite_differences plugin."
        )
    return found


class Function:
    """One constraint's rows, mixed so that their noise is independent."""

    def __init__(self, constraint: Nonlinear, layout: Layout, around: Surroundings) -> None:
        self.constraint, self.layout, self.around = constraint, layout, around
        self.values = constraint.evaluate if layout.mix is None else self._mixed

    def _mixed(self, x: Array) -> Array:
        return self.layout.mixed(self.constraint.evaluate(x))

    def jacobian(self, x: Array) -> Array:
        self.around.budget.left -= self.around.cost
        return self.layout.mixed(user_jacobian(self.constraint, self.layout, x, self.around))

    def curvature(self, x: Array, G: Array, rows: Array, P: Array) -> Curvature:
        """From a Jacobian along each axis of P, which must lie in the tangent space."""
        sigma = self.around.sigma
        tangents = _PROBE * thin_root(P, sigma)
        changes = np.zeros((tangents.shape[1], len(rows), len(x)))
        for change, tangent in zip(changes, tangents.T, strict=True):
            there = self.jacobian(self.around.polyhedron.clip(x + tangent))[rows]
            side = np.copysign(1.0, (there * G[rows]).dot(sigma * sigma))  # of the kink of |d|
            change[:] = side[:, None] * there - G[rows]
        return principal_curvature(changes.swapaxes(0, 1), tangents)

    def hessian(self, x: Array, G: Array, multipliers: Array, scale: Array) -> Array:
        def gradient(point: Array) -> Array:
            pull: Array = multipliers.dot(self.jacobian(point))
            return pull

        return differences.hessian(gradient, x, multipliers.dot(G), scale, self.around.polyhedron)
