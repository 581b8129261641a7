"""The gate on a measurement: Baarda's w-test, the measurement test of data reconciliation.

Entry i of an innovation y with covariance S has the standard normal statistic

    w = (S⁻¹ y)ᵢ / √(S⁻¹)ᵢᵢ

which compares it with what the prediction and the other entries make of it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._constraints.tangents import Tangents
from .._errors import ConstraintError
from .._linalg.arrays import TINY, Array, Estimate
from .._linalg.dense import identity, solve_positive, squared_distance
from .._linalg.roots import generalized_inverse
from .._solvers.surface import UndefinedError
from .._step.history import Anchor
from .._step.plan import Plan
from .._step.update import Traces, Update
from .innovation import first_order
from .rivals import Choice
from .rows import critical_value, linearized


class Screening(NamedTuple):
    """What is to become of the update that is under way."""

    gate: float  # 0 lets everything in
    halts: bool  # whether it stops at its innovation even if that passes


@dataclass(eq=False)
class Halted(Exception):
    """An update has been stopped before the constraints, for the gate to judge its innovation."""

    traces: Traces
    prior: Estimate
    anchor: Anchor | None
    takes_gaps: bool


class Verdict(NamedTuple):
    """What the gate made of one measurement."""

    choice: Choice = Choice()
    traces: Traces | None = None  # of the update that took all of it in
    past: tuple[Choice, ...] = ()  # if the lead has changed: what that makes of the updates before


NO_VERDICT = Verdict()


def precision(S: Array) -> Array:
    _, W, singular = solve_positive(S, identity(len(S)))
    return generalized_inverse(S) if singular else W


def _worst(y: Array, S: Array, gate: float) -> int | None:
    """The entry with the largest |w|, if that is past the gate."""
    W = precision(S)
    w = np.abs(W.dot(y)) / np.sqrt(W.diagonal() + TINY)
    worst = int(w.argmax())
    return worst if w.item(worst) > critical_value(gate) ** 0.5 else None


def improbable(y: Array, S: Array, gate: float, takes_gaps: bool) -> list[int]:
    """The entries to drop: the worst, again and again, or else all of them or none."""
    if len(y) and squared_distance(y, S) <= critical_value(gate):
        return []  # no w² is greater than that
    left = list(range(len(y)))
    if not takes_gaps:
        with np.errstate(over="ignore", invalid="ignore"):  # a spike may be of any size
            return [] if y.dot(precision(S)).dot(y) <= critical_value(gate, len(y)) else left
    dropped = []
    while left and (worst := _worst(y, S, gate)) is not None:
        dropped.append(left.pop(worst))
        y, S = np.delete(y, worst), np.delete(np.delete(S, worst, 0), worst, 1)
    return dropped


def screen(
    plan: Plan, update: Update, P: Array, anchor: Anchor | None, screening: Screening
) -> Tangents | None:
    """Raise ``Halted`` unless all that the update took in, on its way to P, passes the gate.

    Returns any tangents that it has taken, for the step to go on with.
    """
    if not (screening.gate or screening.halts):
        return None
    if (traces := update.traces) is None:
        if update.is_prediction or not update.measured(P) or not screening.gate:
            return None
        raise ConstraintError(
            "gate= tests the y, S and K of each update, and this one left no new ones. Call an "
            "update that sets all three, which update_steadystate does not, or leave the gate out."
        )
    prior = x_prior, P_prior = update.x_prior.ravel(), update.P_prior
    if screening.halts:
        raise Halted(traces, prior, anchor, update.takes_gaps)
    certain, tangents = plan.certain.system, None
    rows = certain.equalities
    try:
        if certain.nonlinear_equalities and (tangents := plan.tangents(x_prior, P)):
            rows = linearized(certain, tangents.at(x_prior), tangents.functions.rows.certain)
        quick = first_order(rows, traces, x_prior, P_prior)
    except UndefinedError:  # a first prior may be anywhere
        quick = None
    if quick is None or improbable(*quick, screening.gate, update.takes_gaps):
        raise Halted(traces, prior, anchor, update.takes_gaps)
    return tangents
