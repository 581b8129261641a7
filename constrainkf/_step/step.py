"""The object that a method's hooks receive."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._math.equalities import condition, flatten
from .._math.nearest import nearest
from .._math.region import Region, enter
from .._math.roots import deviations, root, square, thin_root
from .._math.rows import Array, Equalities, Limits
from .._math.truncation import cut
from .update import Measurement, Update


class Step:
    """An unconstrained estimate, and the constraints on it as linear rows. Modify none of it.

    Attributes
    ----------
    method : str
    options : mapping
        The method's options, with defaults filled in.
    x : (n,) array
    P : (n, n) array
        The estimate after the real measurement. P may be singular.
    """

    __slots__ = ("P", "_M", "_limits", "_rows", "_shown", "_update", "method", "options", "x")

    def __init__(
        self,
        method: str,
        options: Mapping[str, Any],
        x: Array,
        P: Array,
        rows: Equalities | None,
        limits: Limits | None,
        M: Array | None,
        update: Update,
    ) -> None:
        self.method = method
        self.options = options
        self.x = x
        self.P = P
        self._rows = rows
        self._limits = limits
        self._M = M
        self._update = update
        self._shown: tuple[Array, Array, Array] | None = None

    def _equalities(self) -> tuple[Array, Array, Array]:
        if self._shown is None:
            A, b, noise, _ = self._rows or Equalities(np.zeros((0, len(self.x))), np.zeros(0))
            self._shown = A, b, np.diag(np.zeros(len(b)) if noise is None else noise)
        return self._shown

    @property
    def A(self) -> Array:
        """(q, n): the equalities are A x = b. The hard ones are independent."""
        return self._equalities()[0]

    @property
    def b(self) -> Array:
        """(q,)"""
        return self._equalities()[1]

    @property
    def noise(self) -> Array:
        """(q, q): the covariance of A x − b, zero for hard rows."""
        return self._equalities()[2]

    @property
    def inequalities(self) -> tuple[Array, Array, Array]:
        """(G, lower, upper), for lower ≤ G x ≤ upper. Empty unless the method asked for them."""
        return self._limits or (np.zeros((0, len(self.x))), np.zeros(0), np.zeros(0))

    @property
    def measurement(self) -> Measurement | None:
        """The real measurement, or None if there is none or it is already part of the prior."""
        return self._update.measurement()

    @property
    def x_prior(self) -> Array:
        """(n,): the estimate before ``measurement``."""
        return self._update.x_prior.ravel()

    @property
    def P_prior(self) -> Array:
        """(n, n)"""
        return self._update.P_prior

    def project(self) -> tuple[Array, Array]:
        """(x, P) projected onto the equalities with the method's weight."""
        if self._rows is None:
            return self.x, self.P
        if self._M is None:
            return condition(self.x, self.P, self._rows)
        x, L = flatten(self.x, root(self.P), self._rows, self._M)
        return x, square(L)

    def truncate(self) -> tuple[Array, Array]:
        """The mean and covariance of the projected Gaussian, cut to the inequalities."""
        x, P = self.project()
        if self._limits is None:
            return x, P
        if self._limits.excess(x).any():
            free = np.full(len(x), np.inf)
            region, L = Region(self._limits, -free, free), thin_root(P)
            if enter(x, L, region) is None:
                # A singular Gaussian can miss the feasible set. Then it has to move first.
                point = nearest(x, L, deviations(self.P), self._rows and self._rows.hard(), region)
                if point is None:
                    return x, P
                x = point.x
        return cut(x, P, self._limits)
