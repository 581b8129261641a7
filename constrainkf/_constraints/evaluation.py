"""All of a system's nonlinear constraints, evaluated as one function."""

from __future__ import annotations

import copy
from typing import Protocol

import numpy as np

from .._gaussian.inflation import Curvature, joined
from .._linalg.arrays import Array, count
from .._linalg.equalities import Equalities
from .._linalg.polyhedron import Polyhedron
from .._solvers.status import Budget
from .._solvers.surface import Surface, linearized
from .base import Constraint
from .jacobians import Function, JacobianHook, Surroundings
from .row_kinds import RowKinds, Rows, chosen
from .system import System


class Part(Protocol):
    """Rows that are evaluated together: the shorthands, or one user's function."""

    def values(self, x: Array, /) -> Array: ...
    def jacobian(self, x: Array, /) -> Array: ...
    def curvature(self, x: Array, G: Array, rows: Array, P: Array, /) -> Curvature: ...
    def hessian(self, x: Array, G: Array, multipliers: Array, scale: Array, /) -> Array: ...


def _sort(system: System, x: Array) -> RowKinds:
    own = [c._layout(len(c.evaluate(x))) for c in system.user_functions]
    layouts = [c._layout(1) for c in system.norms] + own
    nonlinear = (*system.norms, *system.user_functions)
    owners = [c for c, layout in zip(nonlinear, layouts, strict=True) for _ in layout.lower]
    lower, upper, noise = map(np.concatenate, zip(*(part[:3] for part in layouts), strict=True))
    equal, noisy = lower == upper, (noise > 0) & np.array([c not in system.muted for c in owners])
    hard, inequality = equal & (noise == 0), ~equal & (noise == 0)
    soft, limits = equal & noisy, np.flatnonzero(~equal & noisy)
    sizes = [len(system.norms)] * bool(system.norms) + [len(part.lower) for part in own]
    spans = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
    masks = {c: np.array([owner is c for owner in owners]) for c in system.gated if c in nonlinear}
    gated: dict[Constraint, Rows] = {c: chosen(mask & (hard | soft)) for c, mask in masks.items()}
    kinds = hard, soft, inequality
    certain = chosen(hard & ~np.any([*masks.values()], axis=0))
    return RowKinds(own, spans, owners, lower, upper, noise, gated, certain, limits, *kinds)


class NonlinearRows:
    """The functions during one step. They must be called within the bounds."""

    def __init__(
        self, system: System, x: Array, sigma: Array, hook: JacobianHook | None, budget: Budget
    ) -> None:
        if system.sorted is None:
            system.sorted = _sort(system, system.polyhedron.clip(x))
        self.system, self.rows = system, system.sorted
        self.sigma = sigma  # the states' deviations
        self.around = Surroundings(system.polyhedron, sigma, hook, budget, 1 / len(self.rows.spans))
        self.parts: list[Part] = [] if system.norm_rows is None else [system.norm_rows]
        for constraint, layout in zip(system.user_functions, self.rows.layouts, strict=True):
            self.parts.append(Function(constraint, layout, self.around))
        self.values = self.parts[0].values if len(self.parts) == 1 else self._values
        self._cost = self.around.cost * (system.norm_rows is not None)

    def without(self, rows: Array) -> NonlinearRows:
        other = copy.copy(self)
        other.rows = self.rows.without(rows)
        return other

    def _values(self, x: Array) -> Array:
        return np.concatenate([part.values(x) for part in self.parts])

    def jacobian(self, x: Array) -> Array:
        self.around.budget.left -= self._cost  # a user's function pays for itself
        if len(self.parts) == 1:
            return self.parts[0].jacobian(x)
        return np.concatenate([part.jacobian(x) for part in self.parts])

    def curvature(self, x: Array, G: Array, rows: Array, P: Array) -> Curvature:
        """Of those rows, given the whole Jacobian G at x and a P that is tangent there."""
        found: list[Curvature] = []
        for part, span in zip(self.parts, self.rows.spans, strict=True):
            own = rows[(span.start <= rows) & (rows < span.stop)] - span.start
            if len(own):
                found.append(part.curvature(x, G[span], own, P))
        return joined(found)

    def equalities(self, x: Array, values: Array, G: Array, rows: Rows) -> Equalities:
        """Those rows as linearized at x. Hard ones may still depend on each other."""
        b, noise = self.rows.lower - values + G.dot(x), self.rows.noise
        if not isinstance(rows, slice):
            G, b, noise = G[rows], b[rows], noise[rows]
        return Equalities(G, b, noise if rows is not self.rows.hard and count(noise) else None)

    def inequalities(self, x: Array, values: Array, G: Array) -> Polyhedron:
        """The linear ones, and the nonlinear ones as linearized by their Jacobian G at x."""
        if not len(G):
            return self.around.polyhedron
        rows = self.rows
        lower, upper = ((end - values)[rows.is_inequality] for end in (rows.lower, rows.upper))
        return linearized(self.around.polyhedron, x, G, lower, upper)

    def surface(self, rows: Rows) -> Surface:
        lower, upper = self.rows.lower, self.rows.upper

        def hessian(x: Array, G: Array, multipliers: Array, scale: Array) -> Array:
            every, H = np.zeros(len(lower)), np.zeros((len(x), len(x)))
            jacobian = np.zeros((len(lower), len(x)))
            every[rows], jacobian[rows] = multipliers, G
            for part, span in zip(self.parts, self.rows.spans, strict=True):
                if count(every[span]):
                    H += part.hessian(x, jacobian[span], every[span], scale)
            return H

        if isinstance(rows, slice):
            return Surface(self.values, self.jacobian, hessian, lower, upper)
        return Surface(
            lambda x: self.values(x)[rows],
            lambda x: self.jacobian(x)[rows],
            hessian,
            lower[rows],
            upper[rows],
        )
