"""Applying the inflation of ``_gaussian/inflation.py`` to the nonlinear equalities of one step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._constraints.row_kinds import Rows
from .._gaussian.conditioning import condition
from .._gaussian.inflation import (
    Curvature,
    along_surface,
    conjugate_directions,
    flat_regression,
    joined,
    missing_variance,
)
from .._linalg.arrays import Array, Estimate, count, row_dots
from .._linalg.dense import diagonal
from .._linalg.equalities import Equalities
from .._linalg.roots import root
from .context import Context


class Linearization(NamedTuple):
    """The nonlinear constraints at x."""

    x: Array
    values: Array
    J: Array
    scales: Array  # of the states
    rows: Rows  # the equalities, without those that others imply
    equalities: Equalities  # those rows
    with_linear: Equalities | None  # the linear equalities, and then those rows
    moved: tuple[Array, Array] | None = None  # another point, and the rows that are taken there


class Shortfall(NamedTuple):
    """The variance that P lacks across each of the linearized equalities."""

    error_variance: Array  # what the change of its Jacobian can explain
    missing: Array  # the variance to add


def shortfall(at: Linearization, P: Array, error_variance: Array) -> Shortfall | None:
    """What P lacks, given each nonlinear row's linearization variance, or None if nothing."""
    error_variance = error_variance[at.rows]
    if at.with_linear is None or not len(error_variance):
        return None
    A, _, noise, _ = at.with_linear
    missing = missing_variance(P, A, 0.0 if noise is None else noise, error_variance)
    return Shortfall(error_variance, missing) if count(missing) else None


def reference_covariance(context: Context, scales: Array) -> Array:
    """One that no constraint has made singular. The filter's first also rotates with the axes."""
    anchor = context.anchor
    return diagonal(scales * scales) if anchor is None or anchor.P is None else anchor.P


def on_plane(C: Array, plane: Equalities | None) -> Array:
    """C within the linear equalities, for a P that keeps to them and would lose what does not."""
    return C if plane is None else condition(np.zeros(len(C)), C, plane)[1]


def _curvature(context: Context, at: Linearization, rows: Array, P: Array) -> Curvature:
    """The curvature of each row, at the point where it was linearized."""
    other, moved = at.moved or (at.x, np.zeros(len(at.J), bool))
    groups = (at.x, rows[~moved[rows]]), (other, rows[moved[rows]])
    found = joined([context.functions.curvature(x, at.J, own, P) for x, own in groups if len(own)])
    order = np.concatenate([own for _, own in groups]).argsort()
    return Curvature(found.directions[order], found.strengths[order])


def inflated(context: Context, at: Linearization, x: Array, P: Array, lack: Shortfall) -> Estimate:
    """The estimate to condition on the linearized rows."""
    assert at.with_linear is not None
    (short,) = lack.missing.nonzero()
    A, b, added = at.equalities.A[short], at.equalities.b[short], lack.missing[short]
    C = reference_covariance(context, at.scales)
    along = along_surface(P, at.with_linear.A, root(C)) if context.system.user_functions else P
    rows = np.arange(len(at.J))[at.rows][short]
    curvature = _curvature(context, at, rows, along)
    plane = context.system.hard if context.history.coasted else None  # P was just put on it
    V = conjugate_directions(on_plane(C, plane), A, curvature)
    P_inflated = P + (V.T * added).dot(V)
    # The model's own violation is taken up along each v. Flat states go along, and keep their P.
    noise = context.functions.rows.noise[rows]
    moves = (b - A.dot(at.x)) * added / (row_dots(A.dot(P_inflated), A) + noise)
    if at.moved is not None:
        moves *= ~at.moved[1][rows]
    regression = flat_regression(P, A, V, curvature, lack.error_variance[short])
    return x + moves.dot(regression), P_inflated
