"""The chi-square test of equalities against an estimate."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.special import chdtrc, chdtri

from .._constraints.evaluation import NonlinearRows
from .._constraints.row_kinds import NONE, Rows
from .._constraints.system import System
from .._constraints.tangents import Point, Tangents
from .._gaussian.conditioning import innovations
from .._linalg.arrays import Array
from .._linalg.dense import diagonal, squared_distance
from .._linalg.equalities import Equalities, join
from .._linalg.roots import CERTAIN, deviations, well_conditioned_cholesky
from .._linalg.scaling import independent, spread
from .._step.linearize import DEPENDENT

# A residual below this fraction of its row's terms is taken for rounding.
ROUNDING = 1e-9


@lru_cache(maxsize=256)
def critical_value(probability: float, dof: int = 1) -> float:
    """What a chi-square variable exceeds with this probability."""
    return float(chdtri(dof, probability))


def p_value(statistic: float, dof: int) -> float:
    return float(chdtrc(dof, statistic)) if dof else float(statistic == 0)


def linearized(system: System, point: Point, rows: Rows) -> Equalities | None:
    """The system's linear equalities, then those rows. The hard ones may depend on each other."""
    return system.equalities if rows is NONE else join(system.equalities, point.equalities(rows))


def chi_square(x: Array, P: Array, rows: Equalities | None) -> tuple[float, int]:
    """rᵀ (A P Aᵀ + noise)⁺ r for r = b − A x, and its degrees of freedom."""
    if rows is None:
        return 0.0, 0
    if (L := well_conditioned_cholesky(P, P)) is not None:  # as it usually is
        B, residuals = rows.A.dot(L), rows.b - rows.A.dot(x)
        S = B.dot(B.T) if rows.noise is None else B.dot(B.T) + diagonal(rows.noise)
        if well_conditioned_cholesky(S, S) is not None:
            return squared_distance(residuals, S), len(S)
    statistic, dof = 0.0, 0
    for row, residual, variance, scale, _ in innovations(x, P, rows):
        if variance:
            statistic, dof = statistic + residual**2 / variance, dof + 1
        elif abs(residual) > ROUNDING * np.abs(row[: len(x)]).dot(np.abs(x)) + (
            10 * np.sqrt(CERTAIN * scale)
        ):
            statistic = np.inf
    return float(statistic), dof


def tested_rows(
    system: System, functions: NonlinearRows | None, x: Array, P: Array
) -> Equalities | None:
    """All the equalities as linear rows about x, without the hard ones that others imply."""
    if functions is None or functions.rows.equality is NONE:
        return system.equalities
    rows = linearized(system, Tangents(functions).at(x), functions.rows.equality)
    if rows is None or (hard := rows.hard()) is None:
        return rows
    lengths = spread(deviations(P), hard.A, np.abs(hard.A).dot(np.abs(x)), 1.0)
    keep = independent(hard.A * lengths, DEPENDENT)
    return join(rows.soft(), Equalities(hard.A[keep], hard.b[keep]))
