"""Jacobians by finite differences: the last resort.

Central differences, with a step from each state's size or deviation, usually settle it. If not,
the step grows where rounding hides the response, and shrinks while the function curves within it.
On a kink, or so close to one that the step is lost in rounding, the derivative is taken from one
side. No step leaves the bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from constrainkf import (
    ConstraintError,
    NonlinearEquality,
    NonlinearInequality,
    hookimpl,
    jacobian_context,
)

Array = NDArray[np.float64]
# A step shrinks by the first factor, or the second to get past a kink. So many times exhaust it.
_SHRINK, _SHRINK_AT_KINK, SHRINKINGS = 8.0, 24.0, 14
# A central step needs this many times its length in room. A one-sided one, which is taken twice,
# has this fraction of the room.
_ROOM, _ONE_SIDED = 1.01, 0.45
# A change counts as real at this many times its rounding.
_SIGNIFICANT = 10
# Shrinking stops before rounding is this fraction of a derivative, which is also how well one from
# the side must predict the function.
_ROUGH = 1e-3
# A row is on a kink if its derivative changes by this fraction of the gradient over a shrunken
# step, and may be near one if by the second over the first step.
_KINK, _NEAR_KINK = 0.05, 1e-2
# Central differences stand if the derivatives change by no more than this fraction over the step.
_STRAIGHT = 1e-4
# A response below this fraction of the terms of a function has fewer than seven digits.
_FAINT = 1e-9


class _Precision(NamedTuple):
    eps: float
    start: float  # the first step, as a fraction of a state's size
    growth: float  # of a step whose response is faint


_DOUBLE = _Precision(float(np.finfo(float).eps), 1e-5, 1e3)
_SINGLE = _Precision(float(np.finfo(np.float32).eps), 1e-2, 8.0)


class _Fit(NamedTuple):
    steps: Array  # (n,), within which the function is finite
    derivatives: Array  # (n, q)
    curvatures: Array  # how much the derivatives change over the steps


class _Probe:
    """Parabolas through a function's values, along each state from x."""

    precision = _DOUBLE

    def __init__(self, evaluate: Callable[[Array], Array], x: Array, *known: Array) -> None:
        """``known`` may be the values at x."""
        self.evaluate, self.x, self.centre = evaluate, x, known[0] if known else evaluate(x)
        context = jacobian_context()
        self.below, self.above = x - context.lower, context.upper - x
        self.seen = [self.centre]

    def _at(self, j: int, value: float) -> Array:
        moved = self.x.copy()
        moved[j] = value
        try:
            return self.evaluate(moved)
        except ConstraintError as error:
            self.error = error
            return self.centre * np.nan

    def fit(self, states: NDArray[np.intp], steps: Array) -> _Fit:
        x, below, above = self.x[states], self.below[states], self.above[states]
        for _ in range(SHRINKINGS):
            inward = np.copysign(
                np.minimum(steps, _ONE_SIDED * np.maximum(below, above)), above - below
            )
            central = np.minimum(below, above) > _ROOM * steps
            ends = x + np.where(central, (steps, -steps), (inward, 2 * inward))
            indices = states.tolist()
            values = np.array([list(map(self._at, indices, end)) for end in ends.tolist()])
            undefined = np.isnan(values).any(axis=(0, 2))
            if not np.count_nonzero(undefined):
                break
            steps = np.where(undefined, steps / _SHRINK, steps)
        else:
            raise self.error
        self.seen.append(values.ravel())
        (a, b), (rise_a, rise_b) = (ends - x)[..., None], values - self.centre
        room = a * b * (a - b) != 0
        curvatures = np.where(room, (rise_b / b - rise_a / a) / (b - a), 0.0)
        return _Fit(steps, np.where(room, rise_a / a - a * curvatures, 0.0), curvatures * np.abs(a))

    def is_single(self) -> bool:
        """Whether the values so far have no digits beyond single precision."""
        values = np.concatenate(self.seen)
        return not np.count_nonzero(values != values.astype(np.float32))


def _refine(probe: _Probe, fit: _Fit, allowed: Array, noise: Array) -> None:
    """Shrink each step until its derivative no longer depends on it, or rounding takes over."""
    steps, derivatives, curvatures = fit
    states, factor = np.arange(len(steps)), np.full(len(steps), _SHRINK)
    for _ in range(SHRINKINGS):
        curved = np.abs(curvatures) > np.minimum(
            allowed, 10 * probe.precision.start * np.abs(derivatives)
        )
        blur = noise / steps[:, None]
        curved &= (np.abs(curvatures) > _SIGNIFICANT * blur) & (
            blur < _ROUGH * np.abs(curvatures) + _ROUGH * np.abs(derivatives)
        )
        states = states[np.flatnonzero(curved[states].any(axis=1))]
        if not len(states):
            return
        step, finer, finer_curvature = probe.fit(states, steps[states] / factor[states])
        # A kink within the step curves it as much at any size, so hurry past.
        kink = (np.abs(finer_curvature) > 0.5 * np.abs(curvatures[states])).any(axis=1)
        factor[states] = np.where(kink, _SHRINK_AT_KINK, _SHRINK)
        doubt = _FAINT * np.abs(finer) + 2 * noise / step[:, None]
        changed = (np.abs(finer - derivatives[states]) > doubt).any(axis=1)
        curvatures[states] = finer_curvature * np.reshape(changed | kink, (-1, 1))
        states = states[changed]
        steps[states], derivatives[states] = step[changed], finer[changed]


def _from_one_side(probe: _Probe, steps: Array, shift: Array) -> Array:
    """The derivatives extrapolated from x + shift and x + 2 shift, or NaN for a row that strays."""
    room = np.where(shift > 0, probe.above, probe.below)
    shift = np.where(room > 2.1 * np.abs(shift), shift, -shift)
    shift = np.clip(shift, -_ONE_SIDED * probe.below, _ONE_SIDED * probe.above)
    try:
        near, far = (_Probe(probe.evaluate, probe.x + times * shift) for times in (1, 2))
        (_, first, curvatures), (_, second, _) = (
            p.fit(np.arange(len(steps)), steps) for p in (near, far)
        )
    except ConstraintError:
        return np.full((len(steps), len(probe.centre)), np.nan)
    derivatives = 2 * first - second
    missed = near.centre - probe.centre - 0.5 * shift.dot(derivatives + first)
    doubt = np.abs(missed) + 0.01 * np.abs(shift).dot(np.abs(curvatures))
    return np.where(doubt <= _ROUGH * np.abs(shift).dot(np.abs(derivatives)), derivatives, np.nan)


def _past_kinks(probe: _Probe, fit: _Fit, first: _Fit, sizes: Array, noise: Array) -> Array:
    """Rows that still curve are on a kink. Those whose steps shrank into rounding are near."""
    (steps, derivatives, curvatures), (eps, start, _) = fit, probe.precision
    scale = ((np.abs(derivatives) + np.abs(curvatures)) * sizes[:, None]).max(axis=0) / sizes[
        :, None
    ]
    blur, sharp = (
        noise / steps[:, None],
        np.abs(first.curvatures) > _NEAR_KINK * np.abs(derivatives),
    )
    on = np.abs(curvatures) > _KINK * scale
    beside = sharp & (steps < first.steps)[:, None] & (blur > 1e3 * eps / start * scale)
    rows = (on | beside).any(axis=0)
    if not np.count_nonzero(rows):
        return derivatives
    short, deviations = 0.1 * start * sizes, jacobian_context().deviations
    short = np.clip(1e-3 * deviations + (deviations == 0) * short, 1e-4 * short, short)
    # Away from the kink is along the gradient if the function curves up, and against it if down.
    away = (derivatives / scale * np.sign(sizes.dot(first.curvatures)))[:, rows].sum(axis=1)
    for phase in (2.4, 4.0, 0.9):  # a direction can happen to run along the kink
        way = 0.5 * np.sin(1.0 + phase * np.arange(len(sizes)))
        way += np.copysign(0.5, np.where(on.any(axis=1) | (away == 0), way, away))
        way = way if np.count_nonzero(on) else away + 0.05 * way
        aside = _from_one_side(probe, short, min(100.0, 0.1 / start) * short * way)
        agrees = (np.abs(aside - derivatives) <= _SIGNIFICANT * blur + np.abs(curvatures)).all(
            axis=0
        )
        found = rows & ~np.isnan(aside).any(axis=0) & (on.any(axis=0) | agrees)
        derivatives, rows = np.where(found, aside, derivatives), rows & ~found & on.any(axis=0)
        if not np.count_nonzero(rows):
            break
    return derivatives


def _careful(probe: _Probe, fit: _Fit, sizes: Array) -> Array:
    x, every = probe.x, np.arange(len(sizes))
    with np.errstate(all="ignore"):
        if probe.is_single():
            wide = probe.fit(every, _SINGLE.start * sizes)
            if probe.is_single():
                probe.precision, fit = _SINGLE, wide
        (steps, derivatives, curvatures), (eps, start, growth) = fit, probe.precision
        rise = np.abs(derivatives) + np.abs(curvatures)
        noise = eps * (np.abs(probe.centre) + np.abs(x).dot(rise))
        faint = every[(rise * steps[:, None] < 0.02 * start / eps * noise).all(axis=1)]
        if len(faint):
            steps[faint], derivatives[faint], curvatures[faint] = probe.fit(
                faint, growth * steps[faint]
            )
        allowed = min(start, _STRAIGHT) * (rise * sizes[:, None]).max(axis=0) / sizes[:, None]
        first = _Fit(steps.copy(), derivatives, curvatures.copy())
        _refine(probe, fit, allowed, noise)
        if np.count_nonzero(np.abs(first.curvatures) > 100 * allowed):
            derivatives = _past_kinks(probe, fit, first, sizes, noise)
    return derivatives.T


def _central(evaluate: Callable[[Array], Array], x: Array, steps: Array) -> Array | None:
    """The values a step ahead along each state, a step behind, and at x: (2n + 1, q)."""
    lower, upper, _ = jacobian_context()
    if np.count_nonzero(np.minimum(x - lower, upper - x) <= _ROOM * steps):
        return None
    points = x + _stencil(len(x)) * steps
    try:
        return np.concatenate(list(map(evaluate, points))).reshape(len(points), -1)
    except ConstraintError:
        return None


@lru_cache(maxsize=8)
def _stencil(n: int) -> Array:
    return np.concatenate((np.eye(n), -np.eye(n), np.zeros((1, n))))


def _is_smooth(values: Array) -> bool:
    """Whether those values show a derivative in every row, and no kink, curvature or rounding."""
    n = len(values) // 2
    for row in values.T.tolist():  # there are few, so Python is quicker than NumPy
        ahead, behind, centre = row[:n], row[n:-1], row[-1]
        rises = [abs(a - b) for a, b in zip(ahead, behind, strict=True) if a != b]
        curvature = max([abs(a + b - 2 * centre) for a, b in zip(ahead, behind, strict=True)])
        terms = abs(centre) + sum(rises) / _DOUBLE.start
        if not rises or curvature > _STRAIGHT * max(rises) or min(rises) < _FAINT * terms:
            return False
    return values.tobytes() != values.astype(np.float32).astype(float).tobytes()


@hookimpl(trylast=True)
def constrainkf_jacobian(constraint: NonlinearEquality | NonlinearInequality, x: Array) -> Array:
    n, sizes = len(x), np.maximum(np.abs(x), jacobian_context().deviations)
    if np.count_nonzero(sizes) < n:
        sizes[sizes == 0] = sizes.max() or 1.0
    steps = (x + _DOUBLE.start * sizes) - x  # as the sum rounds it
    values = _central(constraint.evaluate, x, steps)
    if values is None:
        probe = _Probe(constraint.evaluate, x)
        with np.errstate(all="ignore"):
            fit = probe.fit(np.arange(n), steps)
        return _careful(probe, fit, sizes)
    J: Array = (values[:n] - values[n:-1]).T / (2 * steps)
    if _is_smooth(values):
        return J
    probe = _Probe(constraint.evaluate, x, values[-1])
    probe.seen.append(values.ravel())
    curvatures = (values[:n] + values[n:-1] - 2 * values[-1]) / (2 * steps[:, None])
    return _careful(probe, _Fit(steps, J.T, curvatures), sizes)
