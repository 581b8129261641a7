"""From the tangent plane of equalities back to their surface.

Newton's method for fewer equations than unknowns. The gain is kept up to date by Broyden's second
formula (Math. Comp. 19, 1965), so a Jacobian is taken only when that converges slowly. Without
one, x moves along the first gain, to a point that does not depend on how the functions are written.
"""

from __future__ import annotations

from collections.abc import Callable

from .._linalg.arrays import EXACT, Array

# A step that leaves more than this share of the residual is taken again, with a Jacobian.
# The first is held to more, since it decides where on the surface x ends.
_SLOW, _SLOW_AT_FIRST = 0.2, 0.05
# Of a step that fails even with a Jacobian.
_HALVINGS = 4
# Within this factor of the aim, it is rounding that makes a step slow.
_ROUNDING = 100
# Sixteen digits take 23 steps at the slowest rate. The rest are for a start from afar.
STEPS = 40


def retract(
    x: Array,
    K: Array,
    residual: Callable[[Array], Array | None],
    gain: Callable[[Array], Array],
    size: Array,
) -> tuple[Array, Array, Array | None, int]:
    """The best point that was reached, the gain and the residual there, and the number of steps.

    ``gain`` gives a right inverse of the residual's Jacobian, and K is one from near x. The
    residual is None where x may not go. ``size`` is that of its terms.
    """
    left = residual(x)
    if left is None:
        return x, K, None, 0
    size, aim = size + 1e-150, EXACT**2 * len(size)
    left, K = left / size, K * size
    merit, steps, halvings = left.dot(left), 0, None
    while merit > aim and steps < STEPS:
        found = residual(end := x - K.dot(left))
        after = left if found is None else found / size
        enough = 1.0 if halvings is not None else _SLOW if steps else _SLOW_AT_FIRST
        if (less := after.dot(after)) < enough**2 * merit:
            if less > aim:
                change = left - after
                K = K + K.dot(after / change.dot(change))[:, None] * change
            x, left, merit, steps, halvings = end, after, less, steps + 1, None
        elif halvings == _HALVINGS or merit < _ROUNDING**2 * aim:
            break
        else:
            K, halvings = (gain(x) * size, 0) if halvings is None else (K / 2, halvings + 1)
    return x, K / size, left * size, steps
