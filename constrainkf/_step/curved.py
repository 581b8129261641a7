"""Enforcing nonlinear constraints, by choosing where a method linearizes them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NoReturn

import numpy as np
from scipy.linalg import block_diag

from .._constraints.curves import Curves
from .._errors import ConstraintError, ConvergenceError, InfeasibleError
from .._math.curvature import glancing, has_turned, natural_lengths, unexplained
from .._math.equalities import condition, flatten
from .._math.nearest import DESCENT_STEPS, nearest
from .._math.region import NEWTON_STEPS, Point, Region, Surface, enter
from .._math.roots import deviations, root, square, thin_root
from .._math.rows import Array, Equalities, Limits, join, stack
from .._math.scales import independent, plainly_independent, spread
from .hooks import Outcome

Apply = Callable[[Equalities | None, Limits | None], Outcome]
FURTHER_STARTS = 12


class UnreachedError(InfeasibleError, ConvergenceError):
    """A local search cannot tell an empty set from one that it failed to reach."""


class CurvedStep:
    """One enforcement on (x, P). ``apply`` runs the method, and M is a root of its W⁻¹."""

    bends: Array  # known once ``lengths`` is

    def __init__(
        self,
        curves: Curves,
        prediction: Array,
        x: Array,
        P: Array,
        M: Array | None,
        apply: Apply,
        cuts: bool,
    ) -> None:
        self.prediction = prediction
        self.curves, self.system = curves, curves.system
        self.x, self.P, self.M, self.apply = x, P, M, apply
        self.sigma = deviations(P)
        self.cuts = cuts and bool(self.system.limited or curves.ranged.any())
        self.origin = self.system.region.clip(x)

    def at_prediction(self) -> Outcome:
        """The paper's step: linearize everything once."""
        curves, region, prediction = self.curves, self.system.region, self.prediction
        self.origin = region.clip(prediction)
        limits = stack(region.limits, curves.tangent(prediction, curves.ranged))
        error = curves.vanishing(prediction, curves.hard | curves.soft | curves.ranged)
        found = None if error else self._once(prediction, region._replace(limits=limits))
        if found is None:
            raise error or self.system.infeasible()
        return found

    def auto(self) -> Outcome:
        """The paper's step and then the way back to the surface, unless the prediction is poor.

        Iterating is only the fallback: with feedback it takes the slight turn of the surface
        for a second exact measurement, and P collapses.
        """
        curves, prediction = self.curves, self.prediction
        if not (curves.hard | curves.soft).any():
            return self.iterated()
        self.origin = self.system.region.clip(prediction)
        if not curves.vanishing(prediction, curves.hard | curves.soft) and not self._turned(self.x):
            found = self._once(prediction, self._region(curves.ranged), lenient=self.M is None)
            found = found and self._way_back(found)
            if found is not None and not self._turned(found.x):
                return found
        self.origin = self.system.region.clip(self.x)
        self.__dict__.pop("lengths", None)
        return self.iterated()

    def iterated(self) -> Outcome:
        """Find the nearest feasible point, and have the method linearize there."""
        curves = self.curves
        x, P = self.x, self.P
        if not (curves.hard | curves.soft).any():
            return self._once(x, self._region(curves.ranged)) or self._fail()
        if self.system.soft is not None:
            x, P = condition(x, P, self.system.soft)
        soft_point = self._most_probable(x, P) if curves.soft.any() else Point(x, x[:0], 0)
        soft = curves.equalities(soft_point.x, curves.soft)
        if soft is not None:
            x, P = condition(x, P, soft)
        region = self._region(curves.hard | curves.ranged)
        point = self._nearest(x, P, self.system.hard, region) or self._fail()
        rows = join(self.system.soft, soft, self._hard_rows(point.x))
        found = self.apply(rows, self._limits(point.x))
        found = found._replace(iterations=point.iterations + soft_point.iterations)
        if not self.cuts:
            return found._replace(x=point.x)
        return self._way_back(found, always=True) or self._fail()

    @cached_property
    def lengths(self) -> Array:
        curves, x = self.curves, self.origin
        rows = curves.hard | curves.soft
        A, hard = curves.jacobian(x)[rows], self.system.hard
        size = np.abs(A).dot(np.abs(x)) + np.abs(curves.values(x)[rows])
        sigma = spread(self.sigma, A, size, 1e-3)
        if hard is not None and not self.sigma.all():
            linear = spread(self.sigma, hard.A, np.abs(hard.A).dot(np.abs(x)), 1e-3)
            sigma = np.where(A.any(axis=0), sigma, linear)
        self.bends = curves.bends(x, sigma)
        return natural_lengths(A, self.bends[rows], sigma)

    def _turned(self, x: Array, share: float = 0.5) -> bool:
        curves = self.curves
        rows = curves.hard | curves.soft
        before, now = (curves.jacobian(p)[rows] for p in (self.origin, self.system.region.clip(x)))
        return has_turned(before, now, self.lengths, share)

    def _region(self, rows: Array) -> Region:
        return self.system.region._replace(surface=self.curves.surface(rows))

    def _hard_rows(self, x: Array) -> Equalities | None:
        """Every hard equality, linearized at x, without the rows that others imply."""
        linear = self.system.hard
        rows = join(linear, self.curves.equalities(x, self.curves.hard))
        if rows is None or rows is linear:
            return rows
        scaled = rows.A * self.lengths
        if plainly_independent(scaled):
            return rows
        keep = sorted({*independent(scaled, 1e-7), *range(0 if linear is None else len(linear.b))})
        return Equalities(rows.A[keep], rows.b[keep]) if keep else None

    def _eased(self, hard: Equalities) -> Equalities:
        """The rows, with the curved ones made soft where P cannot be trusted to meet them."""
        curves, first = self.curves, 0 if self.system.hard is None else len(self.system.hard.b)
        if first == len(hard.b):
            return hard
        rows = Equalities(hard.A[first:], hard.b[first:])
        lengths = self.lengths * ((rows.A != 0) | self.bends[curves.hard].any(axis=0))
        noise = unexplained(self.x, self.P, rows) + glancing(self.P, rows.A, lengths)
        if not noise.any() or not (self.bends[curves.hard].any() or self._turned(self.x, 1e-6)):
            return hard  # a function that is really linear is treated as such
        return hard._replace(noise=np.concatenate([np.zeros(first), noise]))

    def _limits(self, x: Array) -> Limits | None:
        if not self.cuts:
            return None
        return stack(self.system.region.limits, self.curves.tangent(x, self.curves.ranged))

    def _nearest(self, x: Array, P: Array, rows: Equalities | None, region: Region) -> Point | None:
        if rows is None and not self._outside(x, region):
            return Point(x, x[:0], 0)
        L, inside = thin_root(P) if self.M is None else self.M, region.clip(x)
        guesses = []
        if region.surface is not None:
            # With no slope at the estimate itself, any answer would be an arbitrary one.
            flat = self.curves.vanishing(x, self.curves.hard | self.curves.ranged)
            if not flat or (inside != x).any():
                guesses = [self.prediction, inside + self.sigma, inside - self.sigma]
        sigma = self.lengths if self.curves.hard.any() else self.sigma
        point = nearest(x, L, sigma, rows, region, guesses)
        if point is None and guesses and len(region.limits.G):
            # Limits can cut a surface into pieces, and hold the search in an empty corner.
            scatter = np.random.default_rng(0).normal(size=(FURTHER_STARTS, len(x)))
            guesses = list(inside + scatter * (sigma + np.abs(x) + np.abs(self.prediction)))
            point = nearest(x, L, sigma, rows, region, guesses)
        return point

    @staticmethod
    def _outside(x: Array, region: Region) -> bool:
        if region.limits.excess(x).any():
            return True
        return region.surface is not None and bool(region.surface.excess(x).any())

    def _once(self, at: Array, region: Region, lenient: bool = False) -> Outcome | None:
        """Enforce the equalities as linearized at a point, and then the region on their plane."""
        hard = self._hard_rows(at)
        eased = self._eased(hard) if lenient and hard is not None else hard
        rows = join(self.system.soft, self.curves.equalities(at, self.curves.soft), eased)
        hard = eased and eased.hard()
        limits = region.limits if self.cuts else None
        if self.cuts and region.surface is not None:
            edge = self._nearest(self.x, self.P, hard, region)
            if edge is None:
                return None
            limits = self._limits(edge.x)
        found = self.apply(rows, limits)
        if not self._outside(found.x, region):
            return found
        point = self._nearest(found.x, found.P, hard, region)
        return point and found._replace(x=point.x, iterations=point.iterations)

    def _way_back(self, found: Outcome, always: bool = False) -> Outcome | None:
        """Take the shortest way to the surface, and turn P into its tangent space there."""
        curves = self.curves
        if not (always or curves.hard.any()):
            return found
        M = np.diag(self.lengths) if self.M is None else self.M
        free = M if self.system.hard is None else flatten(found.x, M, self.system.hard)[1]
        point = enter(found.x, free, self._region(curves.hard | curves.ranged))
        if point is None:
            return None
        rows = self._hard_rows(point.x)
        P = found.P if rows is None else square(flatten(point.x, root(found.P), rows, M)[1])
        return Outcome(point.x, P, found.iterations + point.iterations - 1, found.K)

    def _most_probable(self, x: Array, P: Array) -> Point:
        """The optimum given the soft curves, which are hard once their noise joins the state."""
        curves, n = self.curves, len(x)
        joint = self.M is None  # another weight moves the estimate only afterwards
        rows = curves.soft | (joint & (curves.hard | curves.ranged))
        surface = curves.surface(rows)
        assert surface is not None
        noise = np.sqrt(curves.noise[curves.soft])
        E = np.eye(len(rows))[rows][:, curves.soft]

        def pad(G: Array) -> Array:
            return np.pad(G, ((0, 0), (0, len(noise))))

        def linearize(longer: Array) -> Limits:
            G, lower, upper = surface.linearize(longer[:n])
            return Limits(np.hstack([G, E]), lower, upper)

        limits, lower, upper, _ = self.system.region
        free = np.full(len(noise), np.inf)
        region = Region(
            limits._replace(G=pad(limits.G)),
            np.concatenate([lower, -free]),
            np.concatenate([upper, free]),
            Surface(lambda s: surface.values(s[:n]) + E.dot(s[n:]), linearize, *surface[2:]),
        )
        hard = self.system.hard if joint else None
        error = curves.vanishing(x, curves.soft)
        if error is not None:
            raise error
        point = nearest(
            np.concatenate([x, 0 * noise]),
            block_diag(thin_root(P), np.diag(noise)),
            np.concatenate([self.sigma, noise]),
            hard and hard._replace(A=pad(hard.A)),
            region,
        )
        return point._replace(x=point.x[:n]) if point else self._fail()

    def _fail(self) -> NoReturn:
        labels = ", ".join(c._label for c in self.system.constraints)
        error: ConstraintError = self.curves.vanishing(
            self.x, self.curves.hard | self.curves.ranged
        ) or UnreachedError(
            f"the search for a state that meets {labels} did not converge from x = {self.x} "
            f"(at most {NEWTON_STEPS} Newton and {DESCENT_STEPS} descent iterations). Check that "
            "the constraints can be met and that any Jacobian is right, or start closer."
        )
        raise error
