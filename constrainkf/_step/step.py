"""The object that a method's hooks receive."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._constraints.system import System
from .._gaussian.conditioning import conditioned_root, polish
from .._gaussian.rounding import above_rounding, without_rounding
from .._gaussian.truncation import cut, new_share
from .._linalg.arrays import Array, Estimate
from .._linalg.dense import diagonal
from .._linalg.equalities import Equalities, project_onto
from .._linalg.polyhedron import Polyhedron
from .._linalg.roots import rank_revealing_root, root, square, well_conditioned_cholesky
from .._solvers.nearest import nearest, within
from .._solvers.status import SOLVED
from .context import Context, Result
from .failure import of_truncation
from .tangent_check import check_tangents
from .update import Measurement, Update


def conditioned(system: System, x: Array, P: Array, P_prior: Array, rows: Equalities) -> Result:
    """Projection with W = P⁻¹, which takes none of the update's rounding for information."""
    elimination = system.elimination(rows)
    if elimination and (found := elimination.condition(x, P, P_prior)):
        return Result(found[0], found[1])
    L = well_conditioned_cholesky(P, P_prior)
    if L is None:
        resolved, nothing_new = above_rounding(P, P_prior, rows)
        if nothing_new:
            return Result(*without_rounding(x, P, rows))
        L = root(resolved)
    x, L = conditioned_root(x, L, rows)
    return Result(x, square(L), L)


class Step:
    """An unconstrained estimate, and the constraints on it as linear rows. Modify none of it.

    Attributes
    ----------
    method : str
        The method's name.
    options : mapping
        The method's options, with defaults filled in.
    x, P : (n,) and (n, n) arrays
        The estimate after the real measurement. P may be singular.
    """

    def __init__(
        self,
        context: Context,
        update: Update,
        x: Array,
        P: Array,
        rows: Equalities | None,
        polyhedron: Polyhedron,
    ) -> None:
        self.x, self.P = x, P
        self._context, self._update = context, update
        self._rows, self._polyhedron = rows, polyhedron
        self._matrices: tuple[Array, Array, Array] | None = None  # A, b and noise, once asked for
        self._memory: dict[str, Any] | None = None
        self._answer: Result | None = None  # what ``project`` or ``truncate`` last gave
        self._truncated = False

    def _answered(self, found: Result) -> Estimate:
        x, P = estimate = found.x, found.P
        self._answer, self._as_answered = found, (x.tobytes(), P.tobytes())
        return estimate

    def _untouched_answer(self) -> Result | None:
        """What ``project`` or ``truncate`` last gave, unless a hook has changed it in place."""
        if (own := self._answer) and (own.x.tobytes(), own.P.tobytes()) != self._as_answered:
            self._answer = None
        return self._answer

    @property
    def method(self) -> str:
        return self._context.choices.hooks.method

    @property
    def options(self) -> Mapping[str, Any]:
        return self._context.choices.options

    @property
    def memory(self) -> dict[str, Any]:
        """The one thing to modify: what the method keeps for this filter from step to step.

        It is copied and pickled with the filter, and undone with a step that fails. It starts
        empty, and is emptied when the user changes a state that the constraints involve.
        """
        if self._memory is None:
            kept = self._context.history.memory
            numbers = all(type(value) in (int, float) for value in kept.values())
            self._memory = dict(kept) if numbers else copy.deepcopy(dict(kept))
        return self._memory

    @property
    def _has_inequalities(self) -> bool:
        return self._context.choices.hooks.inequalities and len(self._polyhedron.lower) > 0

    def _equalities(self) -> tuple[Array, Array, Array]:
        if self._matrices is None:
            A, b, noise, _ = self._rows or Equalities(np.zeros((0, len(self.x))), np.zeros(0))
            self._matrices = A, b, np.zeros((len(b), len(b))) if noise is None else diagonal(noise)
        return self._matrices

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
        if not self._has_inequalities:
            return np.zeros((0, len(self.x))), np.zeros(0), np.zeros(0)
        polyhedron = self._polyhedron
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
        rows, system, M = self._rows, self._context.system, self._context.M
        if rows is None:
            return self._answered(Result(self.x, self.P))
        if M is None:
            return self._answered(conditioned(system, self.x, self.P, self._update.P_prior, rows))
        x, L = project_onto(self.x, root(self.P), rows, M, system.gain_under(M, rows))
        return self._answered(Result(x, square(L), L))

    def truncate(self) -> tuple[Array, Array]:
        """The mean and covariance of the projected Gaussian, cut to the inequalities.

        In a step without a measurement, the tail that was cut before is not cut again.
        """
        x, P = self.project()
        if not self._has_inequalities:
            return x, P
        self._truncated, context = True, self._context
        earlier = context.history.cut
        share = 1.0 if earlier is None else new_share(self._polyhedron, x, P, earlier[:2])
        x_cut, P_cut = self._cut(x, P) if share else (x, P)
        if x_cut is x and P_cut is P:
            return x, P
        if share < 1:
            x_cut, P_cut = x + share * (x_cut - x), P + share * (P_cut - P)
        if self._rows is not None:
            P_before = self.P if context.M is None else context.P
            x_cut, P_cut = polish(x_cut, P_cut, self._rows.hard(), P_before, context.M)
        return self._answered(Result(x_cut, P_cut))

    def _cut(self, x: Array, P: Array) -> Estimate:
        context, polyhedron, L = self._context, self._polyhedron, rank_revealing_root(P)
        if (
            L.shape[1] < len(x)
            and not polyhedron.contains(x)
            and within(x, L, polyhedron).status is not SOLVED
        ):
            # A singular Gaussian can lie wholly outside the feasible set, and has to move first.
            found = nearest(x, L, self.P, polyhedron.on_plane(self._rows and self._rows.hard()))
            if found.status is not SOLVED:
                return x, P  # the stage for inequalities says why
            x = found.x
        status, x, P = cut(x, P, L, polyhedron, context.budget)
        if status is not SOLVED:
            raise of_truncation(context)
        has_tangents = polyhedron is not context.system.polyhedron
        if has_tangents and context.choices.linearization != "prediction":
            check_tangents(context, polyhedron, x, P)
        return x, P
