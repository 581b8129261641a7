"""The top of a log-likelihood by Newton's method, and standard errors from its curvature there.

The Hessian is taken by central differences, along axes that are stretched until the likelihood
falls alike along each. If it is ill conditioned, its eigenvectors become the next axes. So neither
units nor correlations matter, and a ridge shows as an axis along which nothing falls.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from .._linalg.arrays import Array, norms

Likelihood = Callable[[Array], float]  # its logarithm, or −∞ where there is none

# The fall of the log-likelihood along an axis, which makes that a tenth of a standard error long.
_FALL = 5e-3
# An axis along which it falls by less than this is level.
_LEVEL = _FALL / 100
# An axis changes its length by at most this factor at a time, and at most so often.
_STRETCH, _TRIES = 100.0, 12


def _fall(f: Likelihood, x: Array, top: float, axis: Array) -> float:
    return top - (f(x + axis) + f(x - axis)) / 2


def _stretched(
    f: Likelihood, x: Array, top: float, axis: Array, most: float = inf
) -> tuple[Array, float]:
    """The axis at the length for ``_FALL``, or as near as the model and ``most`` allow."""
    length, found = 1.0, (0 * axis, 0.0)
    for _ in range(_TRIES):
        if not isfinite(fall := _fall(f, x, top, length * axis)):
            most = length = length / 4
            continue
        found = length * axis, fall
        factor = (_FALL / max(abs(fall), _FALL / _STRETCH**2)) ** 0.5
        if 0.5 < factor < 2 or (factor > 1 and length >= most):
            break
        length = min(length * max(factor, 1 / _STRETCH), most)
    return found


class FisherMatrix(NamedTuple):
    axes: Array  # a row for each direction that the data fix
    information: Array  # minus the Hessian, along those axes
    on_ridge: Array  # a mask of the parameters that move along any other direction


def _information(f: Likelihood, x: Array, top: float, axes: Array, falls: Array) -> Array:
    """Midway between two axes, the model works wherever it does at their ends."""
    information: Array = np.diag(2 * falls)
    for i, j in combinations(range(len(axes)), 2):
        midway = _fall(f, x, top, (axes[i] + axes[j]) / 2)
        information[i, j] = information[j, i] = 4 * midway - falls[i] - falls[j]
    information[np.isinf(information)] = 0.0
    return information


# The differences are accurate enough once no eigenvalue of their correlations is below this.
_LEAST_EIGENVALUE = 0.1
# Each turn of the axes gains about three digits, and rounding ends the gain at this length, as a
# multiple of the first axes'.
_TURNS, _LONGEST = 4, 1e4
# A parameter moves along a ridge if it has this share of its direction.
_SHARE = 1e-2


def _curvature(f: Likelihood, x: Array, top: float, axes: Array, falls: Array) -> FisherMatrix:
    """From axes that are those of single parameters."""
    units, on_ridge = np.abs(axes).sum(axis=0), np.zeros(len(x), bool)
    units[units == 0] = inf
    for turn in range(_TURNS + 1):
        information, size = _information(f, x, top, axes, falls), np.sqrt(np.abs(2 * falls))
        values, vectors = np.linalg.eigh(information / size / size[:, None])
        if turn == _TURNS or np.abs(values).min(initial=1.0) > _LEAST_EIGENVALUE:
            break
        kept = []
        for turned in vectors.T.dot(axes / size[:, None]) * (2 * _FALL) ** 0.5:
            (length,) = norms(turned[None] / units)
            axis, fall = _stretched(f, x, top, turned, _LONGEST / length)
            # Beside a curved ridge the fall is quartic, so half of the axis has a sixteenth.
            if abs(fall) > _LEVEL and _fall(f, x, top, axis / 2) / fall > 1 / 8:
                kept.append((*axis, fall))
            else:
                on_ridge |= np.abs(turned / units) > _SHARE * length
        table = np.reshape(kept, (len(kept), len(x) + 1))
        axes, falls = table[:, :-1], table[:, -1]
    return FisherMatrix(axes, information, on_ridge)


# A gradient is taken over this fraction of each axis, where the third derivative plays no part.
_GRADIENT = 0.03
# Steps end when they promise less log-likelihood than this. So many share one Hessian.
_TOP, _STEPS = 1e-9, 6


def _ascend(f: Likelihood, x: Array, top: float, curvature: FisherMatrix) -> tuple[Array, float]:
    axes, (values, vectors) = curvature.axes, np.linalg.eigh(curvature.information)
    inverse = (vectors / np.maximum(np.abs(values), _LEVEL)).dot(vectors.T)
    for _ in range(_STEPS):
        slope = np.array([f(x + d) - f(x - d) for d in _GRADIENT * axes]) / (2 * _GRADIENT)
        step, promise = inverse.dot(slope).dot(axes), slope.dot(inverse).dot(slope) / 2
        while _TOP < promise < inf and (value := f(x + step)) <= top:
            step, promise = step / 4, promise / 4 * (promise > _LEVEL)
        if not _TOP < promise < inf:
            break
        x, top = x + step, value
    return x, top


class Peak(NamedTuple):
    x: Array
    value: float
    errors: Array  # NaN for a parameter that was held or is at an edge, and infinite on a ridge
    is_top: bool


# The Hessian is taken again after a gain of more than this: a hundredth of a standard error.
_MOVED, _PASSES = 5e-5, 8


def climb(f: Likelihood, x: Array, top: float, guesses: Array) -> Peak:
    """From x, where f is ``top``. ``guesses`` are rough standard errors, or zero to hold one."""
    first = np.diag(guesses)[guesses != 0] * (2 * _FALL) ** 0.5
    for _ in range(_PASSES):
        table = np.array(
            [(*axis, fall) for axis, fall in (_stretched(f, x, top, a) for a in first)]
        )
        table = table.reshape(len(first), len(x) + 1)
        table = table[np.abs(table[:, -1]) > _LEVEL]  # the others are where the model stops working
        first, before = table[:, :-1], top
        curvature = _curvature(f, x, top, first, table[:, -1])
        x, top = _ascend(f, x, top, curvature)
        if top - before < _MOVED:
            break
    axes, information, on_ridge = curvature
    is_top = bool(top - before < _FALL and (np.linalg.eigvalsh(information) > 0).all())
    variances = (np.linalg.solve(information, axes) * axes).sum(axis=0) if is_top else np.nan * x
    errors = np.where(first.any(axis=0), np.sqrt(variances), np.nan)
    return Peak(x, top, np.where(on_ridge, inf, errors), is_top)
