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
_NEGLIGIBLE = 1e-3
# Differences below this fraction of a log-likelihood show no trend.
_ROUNDING = 1e-13
# On the way to a plateau, each change is under this fraction of the last. In the limit it is 0.1.
_LEVELLING = 0.5
# L-BFGS-B stops this many standard errors from the top.
_ACCURACY = 1e-3
# Its finite differences are well below that, and well above the rounding of a step's solvers.
_DIFFERENCE = 1e-4
# Of L-BFGS-B with its scans, and within one run of it. One round of 5 to 30 is usual.
ROUNDS, ITERATIONS = 12, 200


class Maximum(NamedTuple):
    logs: Array  # of the factors on the starting variances
    converged: bool
    vanishing: list[int]  # the variances that are as likely, or more, when they tend to zero
    irrelevant: list[int]  # those on which the likelihood does not depend


class _Scan(NamedTuple):
    """How the likelihood behaves on either side of its best power of ten."""

    falls_below: bool
    falls_above: bool
    error: float  # the logarithm's standard error, or 1 if that is less


def _levels_off(values: list[float]) -> bool:
    """Whether log-likelihoods at successive powers of ten are reaching a plateau."""
    if len(values) < 3:
        return False
    earlier, latest = np.abs(np.diff(values[-3:]))
    is_trend = earlier > _ROUNDING * abs(values[-1])
    return bool(is_trend and latest < min(_LEVELLING * earlier, _NEGLIGIBLE))


class _Search:
    """``logs`` is the best point so far, and ``best`` its log-likelihood."""

    def __init__(self, function: Callable[[Array], float], logs: Array, best: float) -> None:
        self.function, self.logs, self.best = function, logs, best

    def scan(self, direction: Array) -> _Scan:
        """Move to the best power of ten along a line."""
        origin, seen, top = self.logs, {0: self.best}, 0
        for side in (-1, 1):
            values, k = [seen[0]], 0
            while values[-1] > self.best - _FALLEN and not _levels_off(values):
                k += side
                logs = origin + k * _DECADE * direction
                if np.abs(logs).max() > _RANGE * _DECADE or (value := self.function(logs)) == -inf:
                    break
                seen[k] = value
                values.append(value)
                if value > self.best + _NEGLIGIBLE:
                    self.logs, self.best, top = logs, value, k
        lower = [k for k, value in seen.items() if value < self.best - _NEGLIGIBLE]
        # The observed Fisher information, by a central second difference.
        drops = (self.best - seen.get(top + side, self.best) for side in (-1, 1))
        information = sum(drops) / _DECADE**2
        return _Scan(
            falls_below=any(k < top for k in lower),
            falls_above=any(k > top for k in lower),
            error=max(information, 1) ** -0.5,
        )

    def scan_each(self) -> list[_Scan]:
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

    def finish(self) -> Maximum:
        """Take turns at L-BFGS-B and at the scans, until neither gains."""
        scans = self.scan_each()
        for _ in range(ROUNDS):
            before = self.best
            stationary = self.descend(np.array([scan.error for scan in scans]))
            descended = self.best
            scans = self.scan_each()
            if self.best == descended and (stationary or descended - before < _NEGLIGIBLE):
                open_below = [i for i, scan in enumerate(scans) if not scan.falls_below]
                vanishing = [i for i in open_below if scans[i].falls_above]
                irrelevant = [i for i in open_below if not scans[i].falls_above]
                return Maximum(self.logs, True, vanishing, irrelevant)
        return Maximum(self.logs, False, [], [])


def maximize(function: Callable[[Array], float], start: float, sizes: list[int]) -> Maximum:
    """``function`` is a log-likelihood, or −∞ where there is none.

    It takes the logarithms of factors on matrices, so many for each as ``sizes`` says, and is
    ``start`` where they are zero. The search goes from one factor for all, through one for each
    matrix, to each by itself, since under a constraint no variance may matter on its own.
    """
    whole = _Search(lambda logs: function(logs.repeat(sizes)), np.zeros(len(sizes)), start)
    whole.scan(np.ones(len(sizes)))
    if max(sizes) > 1:
        whole.scan_each()
    return _Search(function, whole.logs.repeat(sizes), whole.best).finish()
