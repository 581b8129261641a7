"""The moments of a normal that is cut to an interval, and the Gaussian site that has its effect.

These functions take and return plain numbers, so the compiled engine runs them too.
"""

from __future__ import annotations

from math import erfc, exp, hypot, log, pi, sqrt

from scipy.special import roots_sh_legendre

# Past this many deviations, an end moves the moments by less than 2e-9.
FAR = 6.5
# The closed forms keep nine digits up to this far into a tail, and down to this width.
_TAIL, _NARROW = 10.0, 0.1
# Beyond them, quadrature covers all of the density that is above exp(−_REACH² / 2) of its peak.
_REACH = 9.0
_NODES, _WEIGHTS = (tuple(part.tolist()) for part in roots_sh_legendre(28))
# The least variance that a cut leaves, in units of the prior's, which keeps its site finite.
LEAST_VARIANCE = 1e-24
# A marginal fits this near to its goal: in its own deviations, in the prior's, and as a fraction.
_FITS, _UNRESOLVED, _ROUNDING = 1e-8, 10 * sqrt(LEAST_VARIANCE), 1e-14
_ROOT_HALF, _PEAK = sqrt(0.5), sqrt(2 / pi)


def moments(a: float, b: float) -> tuple[float, float]:
    """The mean and variance of a standard normal that is cut to [a, b]."""
    sign = 1.0
    if a + b < 0:  # erfc keeps its digits on the right
        a, b, sign = -b, -a, -1.0
    if a < -FAR:
        return 0.0, 1.0
    peak = max(a, 0.0)
    if a < _TAIL and b - a > _NARROW:
        b = min(b, peak + 2 * _REACH)  # so that it is finite
        mass = erfc(a * _ROOT_HALF) - erfc(b * _ROOT_HALF)
        at_a, at_b = _PEAK * exp(-0.5 * a * a) / mass, _PEAK * exp(-0.5 * b * b) / mass
        mean = at_a - at_b
        return sign * mean, 1 + a * at_a - b * at_b - mean * mean

    start = a - peak
    width = min(b - peak, _REACH**2 / (hypot(peak, _REACH) + peak)) - start
    mass = first = second = 0.0
    for i in range(len(_NODES)):
        t = start + width * _NODES[i]
        density = _WEIGHTS[i] * exp(-t * (peak + 0.5 * t))
        mass, first, second = mass + density, first + density * t, second + density * t * t
    return sign * (peak + first / mass), second / mass - (first / mass) ** 2


def matched(mean: float, variance: float, lower: float, upper: float) -> tuple[float, float]:
    """The same for any normal."""
    sigma = sqrt(variance)
    offset, shrinkage = moments((lower - mean) / sigma, (upper - mean) / sigma)
    return mean + sigma * offset, min(max(variance * shrinkage, LEAST_VARIANCE), variance)


def log_mass(mean: float, variance: float, lower: float, upper: float, cut_mean: float) -> float:
    """The log of the probability beyond one end. It is φ(a) / λ, where the cut moves the mean λ."""
    a = min(abs(lower - mean), abs(upper - mean))
    slope = abs(cut_mean - mean) / sqrt(variance)
    return log(0.5 * _PEAK / slope) - 0.5 * a * a / variance if slope > 0 else 0.0


def fits(mean: float, variance: float, goal: float, goal_variance: float, size: float) -> bool:
    """For a marginal whose prior is standard, and whose mean is a sum of terms of this size."""
    sigma = sqrt(goal_variance)
    change = abs(goal - mean) + abs(sigma - sqrt(variance))
    return change < _FITS * sigma + _UNRESOLVED + _ROUNDING * size
