"""Passing an edit of the output estimate on to the internal one, which the user never sees."""

from __future__ import annotations

import numpy as np

from .._linalg.arrays import Array, Estimate, count
from .._linalg.roots import deviations
from .._linalg.stacks import least_variances

# A change of less than this many deviations is a touch-up, such as rounding, and sets nothing.
_TOUCH_UP = 1e-4
# Likewise for a covariance, as a fraction of the variances. It lets jitter and symmetrizing pass.
_TOUCH_UP_OF_P = 1e-7
# A change of P is a prediction if F and Q leave less than this fraction of it unexplained.
_UNEXPLAINED = 1e-3
# Correlations whose least eigenvalue is below this are no rounding of valid ones.
_INDEFINITE = -1e-9


def changed_states(old: Estimate, new: Estimate, sigma: Array) -> tuple[Array, Array]:
    """Masks of the states whose mean has changed, and of those whose covariance has.

    A state with a ``sigma`` of zero is in neither, as nothing tells a small change from a large.
    """
    unit = np.where(sigma > 0, sigma, np.inf)
    entries = np.abs(new[1] - old[1]) > _TOUCH_UP_OF_P * np.outer(unit, unit)
    # A state that gets a new variance answers for its whole row and column.
    own = entries.diagonal()
    others = (entries | entries.T) & ~own & ~own[:, None]
    return np.abs(new[0] - old[0]) > _TOUCH_UP * unit, own | others.any(axis=1)


def with_edit(
    internal: Estimate, old: Estimate, new: Estimate, new_mean: Array, new_covariance: Array
) -> Estimate:
    """The internal estimate, with the states in the two masks as in ``new``.

    The others keep their difference from the output, which was ``old``.
    """
    x = np.where(new_mean, new[0], internal[0] + (new[0] - old[0]))
    given = new_covariance | new_covariance[:, None]
    P = np.where(given, new[1], internal[1] + (new[1] - old[1]))
    if count(given) and least_variances(P[None], 1.0)[0] < _INDEFINITE:
        return x, new[1].copy()  # the given correlations do not fit the others
    return x, P


def own_transition(kf: object, before: Array, P: Array) -> Array | None:
    """The filter's F, if P is F before Fᵀ + Q to a small part of its change, and otherwise None."""
    F, Q = (np.asarray(getattr(kf, name, None)) for name in "FQ")
    if F.shape != P.shape or Q.shape not in (P.shape, ()) or object in (F.dtype, Q.dtype):
        return None
    sigma = deviations(P)
    unit = np.where(sigma > 0, sigma, np.inf)
    change, error = (
        np.abs((P - other) / unit / unit[:, None]).max()
        for other in (before, F.dot(before).dot(F.T) + Q)
    )
    return F if error < _UNEXPLAINED * change else None


def carried(internal: Estimate, old: Estimate, new: Estimate, F: Array) -> Estimate:
    """The internal estimate's prediction, given that the output's led from ``old`` to ``new``."""
    return new[0] + F.dot(internal[0] - old[0]), new[1] + F.dot(internal[1] - old[1]).dot(F.T)
