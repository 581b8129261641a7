"""Maximizing a likelihood over variances: L-BFGS-B on their logarithms, with coordinate scans.

Logarithms keep the variances positive and make their units irrelevant. But the likelihood is flat
in the logarithm of a variance that is far too small, or that another hides, and a gradient method
stops on such a plateau. So each is also scanned in powers of ten, until the likelihood falls away.
That fall gives a rough standard error too, and L-BFGS-B measures its steps in those.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf, log
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from .._linalg.arrays import Array

_DECADE = log(10)
# How far the search may go from its start, in powers of ten.
_RANGE = 40
# How far one run of L-BFGS-B may go. Its first steps are wild, and the filter must survive them.
_TRUST_RADIUS = 3 * _DECADE
# A scan ends once the log-likelihood has fallen by this, which is two standard errors.
_FALLEN = 2.0
# A difference of log-likelihoods that is negligible: a twentieth of a standard error.
NEGLIGIBLE = 1e-3
# One that is clear, and yet small enough for other parameters to make up.
_CLEAR = 0.02
# Differences below this fraction of a log-likelihood show no trend.
_ROUNDING = 1e-13
# On the way to a plateau, each change is under this fraction of the last. In the limit it is 0.1.
_LEVELLING = 0.5
# A change of a logarithm that moves the rounding of a likelihood, and next to nothing else.
_NUDGE = 1e-6
# L-BFGS-B stops this many standard errors from the top.
_ACCURACY = 1e-3
# Its finite differences are well below that, and well above the rounding of a step's solvers.
_DIFFERENCE = 1e-4
# Of L-BFGS-B with its scans, and within one run of it. One round of 5 to 30 is usual.
ROUNDS, ITERATIONS = 12, 200


class Scan(NamedTuple):
    """How the likelihood behaves on either side of its best power of ten."""

    falls_below: bool
    falls_above: bool
    to_fall: float  # the nearest change of the logarithm at which it has clearly fallen, or 0
    error: float  # the logarithm's standard error, or 1 if that is less


def _levels_off(values: list[float]) -> bool:
    """Whether log-likelihoods at successive powers of ten are reaching a plateau."""
    if len(values) < 3:
        return False
    earlier, latest = np.abs(np.diff(values[-3:]))
    is_trend = earlier > _ROUNDING * abs(values[-1])
    return bool(is_trend and latest < min(_LEVELLING * earlier, NEGLIGIBLE))


class Search:
    """``logs`` is the best point so far, and ``best`` its log-likelihood."""

    def __init__(self, function: Callable[[Array], float], logs: Array, best: float) -> None:
        self.function, self.logs, self.best = function, logs, best

    def _is_rounding(self, earlier: list[float], value: float, beside: Array) -> bool:
        """Whether a plateau ends in mere noise, as where a constraint forbids a huge variance."""
        change = abs(value - earlier[0])
        ends = len(earlier) > 1 and abs(earlier[-1] - earlier[0]) < NEGLIGIBLE <= change
        return ends and abs(self.function(beside) - value) > NEGLIGIBLE * change

    def scan(self, direction: Array) -> Scan:
        """Move to the best power of ten along a line."""
        origin, seen, top = self.logs, {0: self.best}, 0
        for side in (-1, 1):
            values, k = [seen[0]], 0
            while values[-1] > self.best - _FALLEN and not _levels_off(values):
                k += side
                logs = origin + k * _DECADE * direction
                if np.abs(logs).max() > _RANGE * _DECADE:
                    break
                seen[k] = value = self.function(logs)
                if value == -inf or self._is_rounding(values, value, logs + _NUDGE * direction):
                    seen[k] = -inf
                    break
                values.append(value)
                if value > self.best + NEGLIGIBLE:
                    self.logs, self.best, top = logs, value, k
        # Far along a plateau a breakdown says nothing, but next to the top it is a fall.
        seen = {k: value for k, value in seen.items() if value > -inf or abs(k - top) == 1}
        lower = [k for k, value in seen.items() if value < self.best - NEGLIGIBLE]
        # The observed Fisher information, by a central second difference.
        drops = (self.best - seen.get(top + side, self.best) for side in (-1, 1))
        information = sum(drop for drop in drops if drop < inf) / _DECADE**2
        fallen = [k - top for k, value in seen.items() if value < self.best - _CLEAR]
        return Scan(
            to_fall=min(fallen, key=abs, default=0) * _DECADE,
            falls_below=any(k < top for k in lower),
            falls_above=any(k > top for k in lower),
            error=max(information, 1) ** -0.5,
        )

    def scan_each(self) -> list[Scan]:
        return [self.scan(axis) for axis in np.eye(len(self.logs))]

    def descend(self, errors: Array) -> bool:
        """Run L-BFGS-B, and say whether it ended at a stationary point."""
        origin, start = self.logs, self.best

        def cost(u: Array) -> float:
            value = self.function(origin + errors * u) if u.any() else start
            return start - value if value > -inf else 1 + u @ u  # a breakdown counts as uphill

        ends = origin[:, None] + [-_TRUST_RADIUS, _TRUST_RADIUS]
        box = (ends.clip(-_RANGE * _DECADE, _RANGE * _DECADE) - origin[:, None]) / errors[:, None]
        options = {
            "gtol": _ACCURACY,
            "ftol": 0,  # it is relative to the gain so far, which says nothing of what is left
            "eps": _DIFFERENCE,
            "maxiter": ITERATIONS,
            "maxcor": 10 + len(origin),  # SciPy's default memory, and one more for each variance
        }
        found = minimize(cost, 0 * origin, method="L-BFGS-B", bounds=box, options=options)
        if found.fun < 0:
            self.logs, self.best = origin + errors * found.x, start - found.fun
        return bool(found.success and (box[:, 0] < found.x).all() and (found.x < box[:, 1]).all())

    def finish(self) -> tuple[bool, list[Scan]]:
        """Take turns at L-BFGS-B and at the scans. Returns whether they ended with no gain."""
        scans = self.scan_each()
        for _ in range(ROUNDS):
            before = self.best
            stationary = self.descend(np.array([scan.error for scan in scans]))
            descended = self.best
            scans = self.scan_each()
            if self.best == descended and (stationary or descended - before < NEGLIGIBLE):
                return True, scans
        return False, scans
