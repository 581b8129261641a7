"""Applying the inflation of ``_math/inflation.py`` to the nonlinear equalities of one step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._gaussian.inflation import (
    Curvature,
    along_surface,
    conjugate_directions,
    flat_regression,
    joined,
    missing_variance,
    turn_variance,
)
from .._linalg.arrays import Array, count, squares
from .._linalg.dense import diagonal
from .._linalg.roots import root
from .._solvers.restoration import UndefinedError
from .context import Estimate, Linearization, Work


class Shortfall(NamedTuple):
    """For each of the linearized equalities."""

    turn: Array  # the variance that the turning of its normal can explain
    missing: Array  # the variance to add


def shortfall(work: Work, P: Array, turn: Array) -> Shortfall | None:
    """From the turn variance of all the nonlinear rows. None if P can be trusted."""
    turn = turn[work.linearization.rows]
    if work.rows is None or not len(turn):
        return None
    A, _, noise, _ = work.rows
    missing = missing_variance(P, A, 0.0 if noise is None else noise, turn)
    return Shortfall(turn, missing) if count(missing) else None


def missing_since_anchor(
    work: Work, P: Array, predicted: Linearization, turn: Array
) -> Shortfall | None:
    """With the turn from the last constrained estimate to the prediction added to ``turn``."""
    anchor = work.update.anchor
    assert anchor is not None and anchor.x is not None
    last = work.system.region.clip(anchor.x)

    def given(J: Array) -> Shortfall | None:
        return shortfall(work, P, turn + turn_variance(P, predicted.J, J, predicted.x - last))

    # The Jacobian that was kept can only rule a turn out, since a function may change with time.
    if anchor.J is not None and anchor.constraints == work.system.curves:
        found = given(anchor.J)
        if found is None or not work.system.functions:
            return found
    try:
        return given(work.curves.slopes(last))
    except UndefinedError:
        return shortfall(work, P, turn)


def reference_covariance(work: Work, scales: Array) -> Array:
    """One that no constraint has flattened. The filter's first also turns with the axes."""
    anchor = work.update.anchor
    return diagonal(scales * scales) if anchor is None or anchor.P is None else anchor.P


def _curvature(work: Work, rows: Array, P: Array) -> Curvature:
    """Of each row, at the point where it was linearized."""
    tangent = work.linearization
    x, moved = tangent.moved or (tangent.x, np.zeros(len(tangent.J), bool))
    groups = (tangent.x, rows[~moved[rows]]), (x, rows[moved[rows]])
    found = joined([work.curves.curvature(at, tangent.J, own, P) for at, own in groups if len(own)])
    order = np.concatenate([own for _, own in groups]).argsort()
    return Curvature(found.directions[order], found.strengths[order])


def inflated(work: Work, x: Array, P: Array, lack: Shortfall | None) -> Estimate:
    """The estimate to condition on the linearized rows."""
    if lack is None:
        return x, P
    assert work.rows is not None
    tangent, (short,), every = work.linearization, lack.missing.nonzero(), work.rows.A
    A, b, added = tangent.equalities.A[short], tangent.equalities.b[short], lack.missing[short]
    C = reference_covariance(work, tangent.scales)
    along = along_surface(P, every, root(C)) if work.system.functions else P
    rows = np.arange(len(tangent.J))[tangent.rows][short]
    curvature = _curvature(work, rows, along)
    V = conjugate_directions(C, A, curvature)
    M = P + (V.T * added).dot(V)
    # The model's own miss is taken up along each v. The flat states go along, and keep their P.
    noise = work.curves.rows.noise[rows]
    moves = (b - A.dot(tangent.x)) * added / (squares(A.dot(M), A) + noise)
    if tangent.moved is not None:
        moves *= ~tangent.moved[1][rows]
    return x + moves.dot(flat_regression(P, A, V, curvature, lack.turn[short])), M
