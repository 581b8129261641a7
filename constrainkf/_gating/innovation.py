"""The innovation of a measurement, given that the prediction meets the hard equalities."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

from .._errors import ConstraintError
from .._gaussian.conditioning import condition
from .._linalg.arrays import Array, Estimate
from .._linalg.dense import solve_positive
from .._linalg.equalities import Equalities
from .._linalg.roots import generalized_inverse, regularized
from .._step.gaps import widened
from .._step.history import Anchor, History
from .._step.plan import Plan
from .._step.update import Prediction, Traces


class Innovation(NamedTuple):
    """y = H (truth − x) + v, where the truth has covariance P about x, and v has R."""

    y: Array
    H: Array
    R: Array
    x: Array
    P: Array
    present: Array  # a mask of the entries that were no gap
    traces: Traces  # from which it was made
    prior: Estimate  # of the update, which x and P are once the equalities hold

    @property
    def start(self) -> int:
        """The place in z of its first entry, which is 0 but in ``update_sequential``."""
        return self.traces[-1]

    @property
    def S(self) -> Array:
        S: Array = self.H.dot(self.P).dot(self.H.T) + self.R
        return S


def _constrained(plan: Plan, x: Array, P: Array, anchor: Anchor | None) -> Estimate:
    """The prediction under the hard equalities, with the variance across a curved one's tangent."""
    if plan.system.nonlinear_equalities:
        with suppress(ConstraintError):  # the step itself says so, if that matters
            found = plan.run(x, P, Prediction(x, P), History(anchor=anchor), anchor is not None)
            return found.x, widened(plan, found.x, found.P, anchor or Anchor(None))
    if (hard := plan.system.hard) is None:
        return x, P
    elimination = plan.system.elimination(hard)
    return (elimination and elimination.condition(x, P, P)) or condition(x, P, hard)


def slope(traces: Traces, P: Array) -> Array:
    """An update's H. If it has none, the regression of z on the state stands for one."""
    _, S, K, H, _ = traces
    return generalized_inverse(P).dot(K.dot(S)).T if H is None else H


def innovation(plan: Plan, traces: Traces, prior: Estimate, anchor: Anchor | None) -> Innovation:
    """An update's innovation."""
    (y, S, K, _, _), x, P = traces, prior[0].ravel(), prior[1]
    H = slope(traces, P)
    y, R = y.ravel(), S - H.dot(P).dot(H.T)
    present = (y != 0) | K.any(axis=0)
    x_given, P_given = _constrained(plan.certain, x, P, anchor)
    return Innovation(y - H.dot(x_given - x), H, R, x_given, P_given, present, traces, (x, P))


def moved(plan: Plan, seen: Innovation, y: Array, H: Array, prior: Estimate) -> Innovation:
    """The innovation of the same measurement from another prior, at which it has this y and H."""
    x, P = _constrained(plan.certain, *prior, None)
    return seen._replace(y=y - H.dot(x - prior[0]), H=H, x=x, P=P, prior=prior)


def first_order(
    rows: Equalities | None, traces: Traces, x: Array, P: Array
) -> tuple[Array, Array] | None:
    """An update's y and S given linear equalities, in a few products, or None if that fails."""
    y, S, K, H, _ = traces
    if rows is None:
        return y.ravel(), S
    A, b, _, _ = rows
    AP = A.dot(regularized(P))
    cross = A.dot(K).dot(S) if H is None else AP.dot(H.T)  # of A x and z
    _, gain, failed = solve_positive(AP.dot(A.T), cross)
    return None if failed else (y.ravel() - (b - A.dot(x)).dot(gain), S - cross.T.dot(gain))
