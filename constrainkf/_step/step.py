"""The object that a method's hooks receive."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from .._gaussian.rounding import above_rounding, without_rounding
from .._gaussian.truncation import cut
from .._linalg.arrays import Array, Equalities
from .._linalg.dense import diagonal
from .._linalg.equalities import conditioned_root, project_onto
from .._linalg.polyhedron import Polyhedron
from .._linalg.roots import rank_revealing_root, root, square, well_conditioned_cholesky
from .._solvers.nearest import nearest, within
from .._solvers.status import SOLVED
from .context import Context
from .failure import of_truncation
from .tangent_check import check_tangents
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

    _shown: tuple[Array, Array, Array] | None = None

    def __init__(self, context: Context, x: Array, P: Array, rows: Equalities | None) -> None:
        self._context, self.x, self.P, self._rows = context, x, P, rows
        self._other = context.stand_in  # for the real update

    @property
    def method(self) -> str:
        return self._context.choices.hooks.method

    @property
    def options(self) -> Mapping[str, Any]:
        return self._context.choices.options

    @cached_property
    def memory(self) -> dict[str, Any]:
        """The one thing to modify: what the method keeps for this filter from step to step.

        It is copied and pickled with the filter, and undone with a step that fails. It starts
        empty, and is emptied when the user assigns a new x.
        """
        update = self._context.update
        update.remembered = copy.deepcopy(dict(update.memory))
        return update.remembered

    @property
    def _update(self) -> Update:
        return self._other or self._context.update

    @property
    def _cuts(self) -> bool:
        context = self._context
        return context.choices.hooks.inequalities and (
            context.system.linear_inequalities or context.polyhedron is not None
        )

    def _region(self) -> Polyhedron:
        return self._context.polyhedron or self._context.system.polyhedron

    def _equalities(self) -> tuple[Array, Array, Array]:
        if self._shown is None:
            A, b, noise, _ = self._rows or Equalities(np.zeros((0, len(self.x))), np.zeros(0))
            self._shown = A, b, np.zeros((len(b), len(b))) if noise is None else diagonal(noise)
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
        if not self._cuts:
            return np.zeros((0, len(self.x))), np.zeros(0), np.zeros(0)
        polyhedron = self._region()
        return polyhedron.matrix(), polyhedron.lower, polyhedron.upper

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
        context = self._context
        if context.M is not None:
            x, L = project_onto(self.x, root(self.P), self._rows, context.M)
        elif (not_soft := well_conditioned_cholesky(self.P, self.P_prior)) is not None:
            x, L = conditioned_root(self.x, not_soft, self._rows)
        else:
            P, nothing_new = above_rounding(self.P, self.P_prior, self._rows)
            if nothing_new:
                context.projected, context.root = without_rounding(self.x, self.P, self._rows), None
                return context.projected
            x, L = conditioned_root(self.x, root(P), self._rows)
        context.projected = found = x, square(L)
        context.root = L
        return found

    def truncate(self) -> tuple[Array, Array]:
        """The mean and covariance of the projected Gaussian, cut to the inequalities."""
        x, P = self.project()
        if not self._cuts:
            return x, P
        polyhedron, L, plane = (
            self._region(),
            rank_revealing_root(P),
            self._rows and self._rows.hard(),
        )
        if (
            L.shape[1] < len(x)
            and not polyhedron.contains(x)
            and within(x, L, polyhedron).status is not SOLVED
        ):
            # A singular Gaussian can miss the feasible set. Then it has to move first.
            whole = polyhedron if plane is None else polyhedron.plus(plane.A, plane.b, plane.b)
            found = nearest(x, L, self.P, whole)
            if found.status is not SOLVED:
                return x, P  # the stage for limits says why
            x = found.x
        status, x, P = cut(x, P, L, polyhedron, self._context.budget)
        if status is not SOLVED:
            raise of_truncation(self._context)
        if (
            self._context.polyhedron is not None
            and self._context.choices.linearization != "prediction"
        ):
            check_tangents(self._context, x, P)
        return x, P
