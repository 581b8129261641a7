"""The fields of a report that only a summary reads. They are worked out for many steps at once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from itertools import compress
from typing import NamedTuple

import numpy as np

from .._linalg.arrays import Array
from .._linalg.stacks import applied, transposed
from .parity import measured_afresh, parity_residuals
from .report import ConstraintReport

# A prior all but assumes a row that has less than this fraction of its states' variances.
_ASSUMED = 1e-3
# So many steps are stacked at once, which bounds the memory.
_CHUNK = 4096


class Givens(NamedTuple):
    """What a report keeps for that. The arrays of several steps have a first axis for them."""

    x_prior: Array
    P_prior: Array
    x: Array  # after the measurement, as if no entry had been censored
    P: Array
    G: Array  # the equalities: their Jacobian, their violations at x and their variances
    violation: Array
    noise: Array
    y: Array  # the innovation under the hard equalities, NaN in gaps and empty without one
    H: Array
    R: Array
    x_given: Array  # and the prior under those
    P_given: Array
    start: int  # the place in z of the first entry
    has_H: bool  # which is the filter's own, and no regression


def _parity(steps: Givens) -> Array:
    start, end = (steps.x_prior, steps.P_prior), (steps.x, steps.P)
    if steps.has_H:
        y = np.nan_to_num(steps.y) + applied(steps.H, steps.x_given - steps.x_prior)
        start, end = measured_afresh(start, y, steps.H, steps.R)
    violation = steps.violation + applied(steps.G, end[0] - steps.x)
    return parity_residuals(violation, steps.G, steps.noise, start, end)


def _fill_in(reports: list[ConstraintReport]) -> None:
    *arrays, starts, has_H = zip(*(report._givens or () for report in reports), strict=True)
    steps = Givens._make((*map(np.array, arrays), starts[0], has_H[0]))
    G, P, H, ahead = steps.G, steps.P_prior, steps.H, (steps.start, 0)
    parities = _parity(steps) if G.size else steps.noise
    certain = (G @ P * G).sum(axis=2) <= _ASSUMED * applied(G * G, np.einsum("kii->ki", P))
    share = H @ steps.P_given @ transposed(H)
    ys = np.pad(steps.y, ((0, 0), ahead), constant_values=np.nan)
    seen = zip(
        ys, *(np.pad(M, ((0, 0), ahead, ahead)) for M in (share + steps.R, share)), strict=True
    )
    each = parities.tolist(), (certain & (steps.noise == 0)).tolist(), seen
    for report, parity, assumed, own in zip(reports, *each, strict=True):
        vars(report).update(
            _parity={name: z for name, z in zip(report.pulls, parity, strict=True) if z == z},
            _assumed=tuple(compress(report.pulls, assumed)),
            _seen=own if ys.size else None,
            _givens=None,
        )


def complete(reports: Iterable[ConstraintReport]) -> None:
    """Work out those fields, in each report that still lacks them."""
    alike = defaultdict[object, dict[ConstraintReport, None]](dict)  # each report once
    for report in reports:
        if report._givens is not None:
            own = Givens._make(report._givens)
            alike[own.G.shape, own.H.shape, own.start, own.has_H][report] = None
    for group in map(list, alike.values()):
        for start in range(0, len(group), _CHUNK):
            _fill_in(group[start : start + _CHUNK])
