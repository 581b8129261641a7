"""Censored entries of z. The filter's own update takes each for a reading at its limit.

That update is linear in the innovation y, so once y is known to have the mean ŷ and the covariance
Σ, given only that those entries are beyond their limits,

    x ← x + K (ŷ − y),    P ← P + K Σ Kᵀ.

The gate and the reports see ŷ, the generalized residual, as the innovation.
"""

from __future__ import annotations

from math import inf
from typing import Any

import numpy as np

from .._adapters.call import Call
from .._constraints.censored import sides_of
from .._errors import ConstraintError
from .._gating.innovation import first_order
from .._gating.measurements import improbable
from .._gaussian import limits
from .._linalg.arrays import Array, count
from .._linalg.equalities import Equalities
from .._step.plan import Plan
from .._step.update import NoUpdate, Traces, Update


def at_limits(plan: Plan, call: Call) -> tuple[Call, Array, Array] | None:
    """The call with its censored entries at their limits, its own z, and each entry's side.

    It is None if there is nothing to do. A subclass's code may transform z before its inner step,
    so that step must be told the sides even if no entry is censored.
    """
    if (z := call.plain_z()) is None:
        return None
    flat = z.ravel()
    if call.name == "update_sequential":
        first = call.args[0] if call.args else call.kwargs["start"]
        lower, upper = (end[first : first + z.size] for end in plan.system.ranges(call.kf.dim_z))
    else:
        lower, upper = plan.system.ranges(z.size)
    if not count(sides := sides_of(flat, lower, upper)):
        return (call, flat, sides) if call.foreign else None
    return call.with_z(np.minimum(np.maximum(flat, lower), upper).reshape(z.shape)), flat, sides


def show_given(kf: Any, z: Array, sides: Array) -> None:
    """Put the readings as they were given back in the filter's copy of z."""
    if count(sides) and type(own := kf.__dict__.get("z")) is np.ndarray and own.size == z.size:
        kf.z = z.reshape(own.shape).copy()


class _Censored(NoUpdate):
    """An update that has been corrected, so that no method can run it again."""

    disturbed = True

    def __init__(self, update: Update, traces: Traces, sides: Array) -> None:
        super().__init__(update.x_prior, update.P_prior)
        self._update, self._traces, self.contradicts = update, traces, update.contradicts
        self.censored = tuple([i for i, side in enumerate(sides.tolist(), traces[-1]) if side])

    @property
    def takes_gaps(self) -> bool:
        return self._update.takes_gaps


def _intervals(y: Array, sides: Array, missing: Array | None) -> list[tuple[float, float]]:
    """What is known of each entry of the innovation."""
    gaps = [False] * len(y) if missing is None else missing.tolist()
    return [
        (-inf if side < 0 or gap else value, inf if side > 0 or gap else value)
        for value, side, gap in zip(y.tolist(), sides.tolist(), gaps, strict=True)
    ]


def corrected(
    kf: Any, sides: Array, x: Array, P: Array, update: Update, equalities: Equalities | None
) -> tuple[Array, Array, Update]:
    """The x, the P and the update for entries that are censored on these sides.

    The ``equalities`` are yet to be enforced, but ŷ and Σ must allow for them.
    """
    if update.missing is not None and len(update.missing) == len(sides):
        sides = sides * ~update.missing
    if not count(sides) or not (update.traces or update.measured(P)):
        return x, P, update
    if (traces := update.traces) is None or traces[0].size != len(sides):
        raise ConstraintError(
            "Censored needs an update that leaves a y, an S and a K for the z that it was given, "
            "and this one did not. Call filterpy's own update, and not update_steadystate."
        )
    y, S, K = traces[0].ravel(), traces[1], traces[2]
    intervals = _intervals(y, sides, update.missing)
    W, sites = limits.start(0.0, S, intervals)
    log_likelihood = limits.propagate(W, sites)
    prior = update.x_prior.ravel(), update.P_prior
    if equalities and (given := first_order(equalities, traces, *prior)):
        W, sites = limits.start(y - given[0], given[1], intervals)
        limits.propagate(W, sites)
        W, _ = limits.start(0.0, S, intervals)
        limits.absorb(W, sites)
    expected, spread = W[-1], K.dot(W[:-1]).dot(K.T)
    x, P = x + K.dot(expected - y).reshape(x.shape), P + 0.5 * (spread + spread.T)
    if kf.y.size == len(y):  # which it is not after update_sequential
        kf.y, kf._log_likelihood = expected.reshape(kf.y.shape), float(log_likelihood)
    return x, P, _Censored(update, (expected, *traces[1:]), sides)


def still_dropped(
    dropped: tuple[int, ...], sides: Array, traces: Traces, gate: float
) -> tuple[int, ...]:
    """The entries that a gate has dropped, less the censored ones whose ŷ only followed a spike."""
    y, S, (others,) = traces[0].ravel(), traces[1], (sides == 0).nonzero()
    if len(y) != len(sides) or sides[list(dropped)].all():
        return dropped
    slopes = np.linalg.lstsq(S[np.ix_(others, others)], S[others], rcond=None)[0]
    rest, variances = y - y[others].dot(slopes), S.diagonal() - (slopes * S[others]).sum(axis=0)
    return tuple(
        i
        for i in dropped
        if not sides[i] or improbable(rest[[i]], variances[[i], None], gate, True)
    )
