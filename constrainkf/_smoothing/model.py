"""A filter's model along a run: its prior, its dynamics and its measurements, as rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._constraints.censored import intervals
from .._errors import ConstraintError
from .._inputs import brief
from .._linalg.arrays import EPS, Array, arbitrary
from .._linalg.roots import generalized_inverse
from .._linalg.stacks import applied
from .filter_models import Functions
from .problem import Rows

# A claimed Jacobian is tried on this fraction of the differences' step, and must predict the change
# to the second fraction.
_NUDGE, _AGREES = 0.1, 1e-5
# The noise that a run is given to follow a trajectory, in deviations for each state.
_PLAUSIBLE = 2.0


class LinearModel(NamedTuple):
    """x[k] = F x[k − 1] + u + noise Q, and z = H x[k] + noise R, from N(x, P) at step 0.

    The first axis of each matrix is the step, or has length one. Gaps in z are NaN.
    """

    x: Array
    P: Array
    F: Array
    u: Array
    Q: Array
    z: Array
    H: Array
    R: Array
    sides: Array | None = None  # on which each entry of z is censored, if any is

    def rows(self) -> list[Rows]:
        eye, steps = np.eye(len(self.x))[None], np.arange(len(self.z) + 1)
        limits = None if self.sides is None else intervals(self.sides)
        return [
            Rows(steps[:1], eye, self.x[None], self.P[None]),
            Rows(steps[1:], eye, self.u, self.Q, -self.F),
            Rows(steps[1:], self.H, self.z, self.R, limits=limits),
        ]


class Probing(NamedTuple):
    """The bounds within which each step's state may be probed, and the states' deviations."""

    floor: Array
    ceiling: Array
    sigma: Array

    def jacobians(
        self,
        change: Callable[[int, Array], Array],
        ks: Array,
        X: Array,
        claimed: list[Array | None],
    ) -> list[Array]:
        """Those of ``change(i, x)``, which is zero at X[i]. That state is the one of step ks[i].

        A Jacobian that the filter claims is checked first, as an EKF's F is often set in the user's
        loop, or only roughly right.
        """
        floor, ceiling, sigma = self.floor[ks], self.ceiling[ks], self.sigma
        steps, found = sigma * np.cbrt(EPS * (1 + np.abs(X) / sigma)), list(claimed)
        if given := [i for i, J in enumerate(claimed) if J is not None]:
            nudges = _NUDGE * steps * arbitrary(len(sigma))
            nudges = np.where((X + nudges < floor) | (X + nudges > ceiling), -nudges, nudges)
            ends, J = np.clip(X + nudges, floor, ceiling), np.array([claimed[i] for i in given])
            errors = np.array([change(i, ends[i]) for i in given]) - applied(J, (ends - X)[given])
            allowed = applied(np.abs(J), (_AGREES * np.abs(nudges) + 8 * EPS * np.abs(X))[given])
            for i in np.array(given)[~(np.abs(errors) <= allowed).all(axis=1)].tolist():
                found[i] = None
        low, high = np.maximum(X - steps, floor), np.minimum(X + steps, ceiling)
        spans, is_moved = np.where(high > low, high - low, 1.0), np.eye(len(sigma), dtype=bool)

        def differences(i: int) -> Array:
            pairs = zip(*(np.where(is_moved, end[i], X[i]) for end in (high, low)), strict=True)
            return np.array([change(i, up) - change(i, down) for up, down in pairs]).T / spans[i]  # type: ignore[no-any-return]

        return [differences(i) if J is None else J for i, J in enumerate(found)]


class NonlinearModel(NamedTuple):
    x: Array
    P: Array
    z: Array
    R: Array
    functions: Functions
    start: Array  # a first trajectory, step 0 included
    filtered: Callable[[], tuple[Array, Array]]  # the filter's own means and covariances, likewise
    sides: Array | None = None

    def smoothed(self, around: Probing) -> Array:
        """The filter's estimates after its own Rauch–Tung–Striebel pass, within the bounds."""
        X, Ps = self.filtered()
        for k in reversed(range(len(self.z))):
            X[k] = self.functions.revised(k, X[k], Ps[k], X[k + 1])
        return np.clip(X, around.floor, around.ceiling)

    def following(self, X: Array, around: Probing) -> Array:
        """The run of the model that keeps nearest to X, with no more than plausible noise.

        Where the model jumps, X may lie between its branches. This run takes one of them.
        """
        f, found = self.functions, X.copy()
        for k in range(len(self.z)):
            moved, _, Q = f.move(k, found[k])
            weighted = generalized_inverse(Q).dot(wanted := f.minus(X[k + 1], moved))
            size = np.sqrt(max(wanted.dot(weighted), 0.0) / len(Q))
            noise = Q.dot(weighted) / max(size / _PLAUSIBLE, 1.0)
            found[k + 1] = np.clip(moved + noise, around.floor[k + 1], around.ceiling[k + 1])
        return found

    def _unexplained(self, X: Array) -> Array:
        f = self.functions
        return np.array([f.minus(X[k + 1], f.move(k, X[k])[0]) for k in range(len(self.z))])

    def _unseen(self, X: Array) -> Array:
        found = np.zeros(self.z.shape)
        for k in np.flatnonzero(~np.isnan(self.z).all(axis=1)).tolist():
            found[k] = self.functions.measure(k, X[k + 1])
        return found

    def _linearized(self, X: Array, around: Probing) -> tuple[Array, ...]:
        """For each step: F, the move that is left to the noise, Q, H, and the residual of z."""
        f, steps = self.functions, np.arange(len(self.z))
        moved, claimed, Q = zip(*map(f.move, steps.tolist(), X), strict=True)
        F = around.jacobians(
            lambda k, x: f.minus(f.move(k, x)[0], moved[k]), steps, X[:-1], [*claimed]
        )
        seen = np.flatnonzero(~np.isnan(self.z).all(axis=1))
        ks, residual, H = seen.tolist(), self._unseen(X), np.zeros((*self.z.shape, X.shape[1]))
        if ks:
            H[seen] = around.jacobians(
                lambda i, x: f.measure(ks[i], x) - residual[ks[i]],
                seen + 1,
                X[seen + 1],
                [f.measurement_jacobian(k, X[k + 1]) for k in ks],
            )
        found = np.array(F), np.array([*map(f.minus, X[1:], moved)]), np.array(Q), H, residual
        is_finite = np.all([np.isfinite(a).reshape(len(a), -1).all(axis=1) for a in found], axis=0)
        if not is_finite[k := int(is_finite.argmin())]:
            raise ConstraintError(
                f"step {k}: the model gave NaN or infinity near x = {brief(X[k])}. Make its "
                "functions finite there, or add Bounds that keep the state where they are defined."
            )
        return found

    def rows(self, X: Array, around: Probing) -> list[Rows]:
        """Its tangents along a trajectory."""
        F, unexplained, Q, H, residual = self._linearized(X, around)
        u = X[1:] - applied(F, X[:-1]) - unexplained
        z = applied(H, X[1:]) - residual + 0 * self.z
        x = self.functions.unwrapped(self.x, X[0])
        prior, dynamics, measured = LinearModel(x, self.P, F, u, Q, z, H, self.R, self.sides).rows()
        nonlinear = (
            dynamics._replace(function=self._unexplained),
            measured._replace(function=self._unseen),
        )
        return [prior, *nonlinear]
