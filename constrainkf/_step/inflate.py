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
    linearization_variance,
    missing_variance,
)
from .._linalg.arrays import Array, count, row_dots
from .._linalg.dense import diagonal
from .._linalg.roots import root
from .._solvers.restoration import UndefinedError
from .context import Context, Estimate, Linearization


class Shortfall(NamedTuple):
    """For each of the linearized equalities."""

    turn: Array  # the variance that the turning of its normal can explain
    missing: Array  # the variance to add


def shortfall(context: Context, P: Array, turn: Array) -> Shortfall | None:
    """From the turn variance of all the nonlinear rows. None if P can be trusted."""
    turn = turn[context.linearization.rows]
    if context.rows is None or not len(turn):
        return None
    A, _, noise, _ = context.rows
    missing = missing_variance(P, A, 0.0 if noise is None else noise, turn)
    return Shortfall(turn, missing) if count(missing) else None


def missing_since_anchor(
    context: Context, P: Array, predicted: Linearization, turn: Array
) -> Shortfall | None:
    """With the turn from the last constrained estimate to the prediction added to ``turn``."""
    anchor = context.update.anchor
    assert anchor is not None and anchor.x is not None
    last = context.system.polyhedron.clip(anchor.x)

    def given(J: Array) -> Shortfall | None:
        return shortfall(
            context, P, turn + linearization_variance(P, predicted.J, J, predicted.x - last)
        )

    # The Jacobian that was kept can only rule a turn out, since a function may change with time.
    if anchor.J is not None and anchor.constraints == context.system.nonlinear:
        found = given(anchor.J)
        if found is None or not context.system.user_functions:
            return found
    try:
        return given(context.functions.jacobian(last))
    except UndefinedError:
        return shortfall(context, P, turn)


def reference_covariance(context: Context, scales: Array) -> Array:
    """One that no constraint has flattened. The filter's first also turns with the axes."""
    anchor = context.update.anchor
    return diagonal(scales * scales) if anchor is None or anchor.P is None else anchor.P


def _curvature(context: Context, rows: Array, P: Array) -> Curvature:
    """Of each row, at the point where it was linearized."""
    tangent = context.linearization
    x, moved = tangent.moved or (tangent.x, np.zeros(len(tangent.J), bool))
    groups = (tangent.x, rows[~moved[rows]]), (x, rows[moved[rows]])
    found = joined(
        [context.functions.curvature(at, tangent.J, own, P) for at, own in groups if len(own)]
    )
    order = np.concatenate([own for _, own in groups]).argsort()
    return Curvature(found.directions[order], found.strengths[order])


def inflated(context: Context, x: Array, P: Array, lack: Shortfall | None) -> Estimate:
    """The estimate to condition on the linearized rows."""
    if lack is None:
        return x, P
    assert context.rows is not None
    tangent, (short,), every = context.linearization, lack.missing.nonzero(), context.rows.A
    A, b, added = tangent.equalities.A[short], tangent.equalities.b[short], lack.missing[short]
    C = reference_covariance(context, tangent.scales)
    along = along_surface(P, every, root(C)) if context.system.user_functions else P
    rows = np.arange(len(tangent.J))[tangent.rows][short]
    curvature = _curvature(context, rows, along)
    V = conjugate_directions(C, A, curvature)
    M = P + (V.T * added).dot(V)
    # The model's own miss is taken up along each v. The flat states go along, and keep their P.
    noise = context.functions.rows.noise[rows]
    moves = (b - A.dot(tangent.x)) * added / (row_dots(A.dot(M), A) + noise)
    if tangent.moved is not None:
        moves *= ~tangent.moved[1][rows]
    return x + moves.dot(flat_regression(P, A, V, curvature, lack.turn[short])), M
