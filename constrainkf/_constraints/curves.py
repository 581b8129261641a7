"""A system's nonlinear constraints during one step: their values, Jacobians and tangents."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._errors import ConstraintError, PluginError
from .._inputs import all_finite, numbers
from .._math.curvature import second_derivatives
from .._math.region import Surface
from .._math.rows import Array, Equalities, Limits
from .base import Layout
from .nonlinear import Nonlinear
from .system import System

JacobianHook = Callable[..., Any]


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
    return _context.get(JacobianContext(np.array(-np.inf), np.array(np.inf), np.array(0.0)))


class Curves:
    """Evaluates all the functions as one, always within the bounds."""

    def __init__(self, system: System, x: Array, sigma: Array, hook: JacobianHook | None) -> None:
        self.system, self.sigma, self.hook = system, sigma, hook
        self._values: dict[bytes, Array] = {}
        self._jacobians: dict[bytes, Array] = {}
        if system.curve_layouts is None:
            x = system.region.clip(x)
            system.curve_layouts = [c._layout(len(c.evaluate(x))) for c in system.curves]
        self.parts = list(zip(system.curves, system.curve_layouts, strict=True))
        self.owners = [c for c, layout in self.parts for _ in layout.lower]
        self.lower, self.upper, self.noise = (
            np.concatenate([layout[field] for _, layout in self.parts]) for field in range(3)
        )
        self.ranged = self.lower != self.upper
        self.hard = ~self.ranged & (self.noise == 0)
        self.soft = (self.noise > 0) & np.array([c not in system.muted for c in self.owners], bool)

    @staticmethod
    def _evaluate(constraint: Nonlinear, layout: Layout, x: Array) -> Array:
        return layout.mixed(constraint.evaluate(x))

    def values(self, x: Array) -> Array:
        key = x.tobytes()
        if key not in self._values:
            self._values[key] = np.concatenate([self._evaluate(*part, x) for part in self.parts])
        return self._values[key]

    def _ask_plugins(self, constraint: Nonlinear, x: Array) -> Any:
        region = self.system.region
        token = _context.set(JacobianContext(region.lower, region.upper, self.sigma))
        try:
            found = None if self.hook is None else self.hook(constraint=constraint, x=x)
        finally:
            _context.reset(token)
        if found is None:
            raise PluginError(
                f"{constraint._label} has no Jacobian, and no plugin gave one. "
                "Pass jacobian=, or enable the finite_differences plugin."
            )
        return found

    def own_jacobian(self, constraint: Nonlinear, x: Array) -> Array:
        """Of one constraint's function as it stands, before any mixing of its rows."""
        own = constraint.jacobian
        what = f"{constraint._label}: the Jacobian"
        J = numbers(self._ask_plugins(constraint, x.copy()) if own is None else own(x.copy()), what)
        shape = len(dict(self.parts)[constraint].lower), len(x)
        if J.shape != shape and not (1 in shape and J.size == max(shape)):
            raise ConstraintError(
                f"{what} has shape {J.shape}, but must be {shape}. "
                "Return one row per value of the function and one column per state."
            )
        if not all_finite(J):
            raise ConstraintError(
                f"{what} has NaN or infinity at x = {x}. "
                "Start from a state where the function has a derivative."
            )
        return J.reshape(shape)

    def jacobian(self, x: Array) -> Array:
        key = x.tobytes()
        if key not in self._jacobians:
            self.values(x)  # so that a faulty function is blamed before its Jacobian is
            parts = [layout.mixed(self.own_jacobian(c, x)) for c, layout in self.parts]
            self._jacobians[key] = np.concatenate(parts)
        return self._jacobians[key]

    def tangent(self, x: Array, rows: Array) -> Limits:
        x = self.system.region.clip(x)
        G = self.jacobian(x)[rows]
        offset = G.dot(x) - self.values(x)[rows]
        return Limits(G, self.lower[rows] + offset, self.upper[rows] + offset)

    def equalities(self, x: Array, rows: Array) -> Equalities | None:
        """The chosen rows, linearized at x. Hard ones may still depend on each other."""
        if not rows.any():
            return None
        A, b, _ = self.tangent(x, rows)
        noise = self.noise[rows]
        return Equalities(A, b, noise if noise.any() else None)

    def surface(self, rows: Array) -> Surface | None:
        if not rows.any():
            return None
        return Surface(
            lambda x: self.values(x)[rows],
            lambda x: self.tangent(x, rows),
            self.lower[rows],
            self.upper[rows],
        )

    def bends(self, x: Array, sigma: Array) -> Array:
        """Second derivatives of every row along each state."""
        found = []
        start = 0
        for constraint, layout in self.parts:
            rows = slice(start, start + len(layout.lower))
            start = rows.stop
            known = constraint._bends(len(x))
            if known is None:
                values = partial(self._evaluate, constraint, layout)
                A = self.jacobian(x)[rows]
                known = second_derivatives(values, x, A, sigma, self.system.region)
            found.append(known)
        return np.concatenate(found)

    def vanishing(self, x: Array, rows: Array) -> ConstraintError | None:
        """The error to raise if one of the rows is violated at x and has no slope there."""
        x = self.system.region.clip(x)
        if self.jacobian(x).any(axis=1).all():
            return None
        values = self.values(x)
        stuck = (
            rows & ~self.jacobian(x).any(axis=1) & ((values < self.lower) | (values > self.upper))
        )
        if not stuck.any():
            return None
        return ConstraintError(
            f"{self.owners[int(stuck.argmax())]._label}: the Jacobian vanishes at x = {x}, so no "
            "direction leads to the constraint. Start from a state closer to meeting it."
        )
