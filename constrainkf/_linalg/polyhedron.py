"""Bounds and linear inequalities. A bound is kept as an index, never as a row of a matrix."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .arrays import Array, count, excess
from .dense import eye
from .equalities import Equalities


class Polyhedron(NamedTuple):
    """The rows lower ≤ (x[states], G x) ≤ upper. A row whose two ends are equal is an equality.

    ``floor`` and ``ceiling`` repeat the bounds, with an entry for every state.
    """

    floor: Array
    ceiling: Array
    states: Array
    G: Array
    lower: Array
    upper: Array

    @classmethod
    def box(cls, floor: Array, ceiling: Array) -> Polyhedron:
        (states,) = (np.isfinite(floor) | np.isfinite(ceiling)).nonzero()
        G = np.zeros((0, len(floor)))
        return cls(floor, ceiling, states, G, floor[states], ceiling[states])

    @staticmethod
    @lru_cache(maxsize=16)
    def everywhere(n: int) -> Polyhedron:
        floor, ceiling = np.full(n, -np.inf), np.full(n, np.inf)
        floor.flags.writeable = ceiling.flags.writeable = False  # all systems share them
        return Polyhedron.box(floor, ceiling)

    @staticmethod
    def intersection(parts: Sequence[Polyhedron], n: int) -> Polyhedron:
        if len(parts) < 2:
            return parts[0] if parts else Polyhedron.everywhere(n)
        floor, ceiling = np.max([p.floor for p in parts], 0), np.min([p.ceiling for p in parts], 0)
        rows = ((p.G, p.lower[len(p.states) :], p.upper[len(p.states) :]) for p in parts)
        return Polyhedron.box(floor, ceiling).plus(*map(np.concatenate, zip(*rows, strict=True)))

    def plus(self, G: Array, lower: Array, upper: Array) -> Polyhedron:
        """With further rows after its own."""
        if len(self.lower):
            G = np.concatenate((self.G, G))
            lower, upper = np.concatenate((self.lower, lower)), np.concatenate((self.upper, upper))
        return Polyhedron(self.floor, self.ceiling, self.states, G, lower, upper)

    def on_plane(self, plane: Equalities | None) -> Polyhedron:
        """With hard equalities as further rows."""
        return self if plane is None else self.plus(plane.A, plane.b, plane.b)

    def shrunk(self, margin: Array) -> Polyhedron:
        """With each row's ends moved inwards by its margin."""
        lower, upper, states = self.lower + margin, self.upper - margin, self.states
        floor, ceiling = self.floor.copy(), self.ceiling.copy()
        floor[states], ceiling[states] = lower[: len(states)], upper[: len(states)]
        return Polyhedron(floor, ceiling, states, self.G, lower, upper)

    def of(self, x: Array) -> Array:
        """The rows, applied to a state or to the columns of a matrix."""
        if not len(self.G):
            return x if len(self.states) == len(x) else x.take(self.states, 0)
        values: Array = self.G.dot(x)
        return np.concatenate((x.take(self.states, 0), values)) if len(self.states) else values

    def size(self, magnitude: Array) -> Array:
        """The size of each row's terms, to which its rounding error is proportional."""
        return np.concatenate((magnitude[self.states], np.abs(self.G).dot(magnitude)))

    def excess(self, x: Array) -> Array:
        return excess(self.of(x), self.lower, self.upper)

    def contains(self, x: Array) -> bool:
        values = self.of(x)
        return not (count(values < self.lower) or count(values > self.upper))

    def excludes(self, xs: Array) -> Array:
        """For each state along the last axis of xs, whether it lies outside."""
        values = self.of(xs.reshape(-1, xs.shape[-1]).T).T
        return np.reshape(((values < self.lower) | (values > self.upper)).any(1), xs.shape[:-1])

    def clip(self, x: Array) -> Array:
        """x within the bounds."""
        if len(self.states):
            x = np.minimum(np.maximum(x, self.floor), self.ceiling)
        return x

    def matrix(self) -> Array:
        """All the rows, bounds included."""
        return self.of(eye(len(self.floor)))
