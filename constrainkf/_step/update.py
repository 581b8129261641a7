"""What enforcement may know about, and do to, the measurement update that came before it."""

from __future__ import annotations

from typing import NamedTuple

from .._linalg.arrays import Array, Estimate
from .._linalg.dense import solve_positive
from .._linalg.roots import generalized_inverse

# A normalized innovation squared below this is too small to divide by.
_NO_INNOVATION = 1e-200

# What an update left: y, S and K, H if it has one, and the place in z of its first entry.
# A gap has y = 0 and no gain. Every step makes one, and a plain tuple is the quickest to make.
Traces = tuple[Array, Array, Array, Array | None, int]


class Measurement(NamedTuple):
    """The real measurement as a linear model: y = H (truth − x_prior) + v.

    Attributes
    ----------
    y : (m,) array
        The innovation.
    S, K : arrays
        The unconstrained filter's innovation covariance and gain.
    H : (m, n) array
        The measurement matrix. A UKF has none: there it is zero, R = S and M = K S.
    R, M : arrays
        The covariance of v, and its covariance with the prior's error.
    """

    y: Array
    S: Array
    K: Array
    H: Array
    R: Array
    M: Array


class Update:
    """An update about which only the estimate before it is known. Adapters know more."""

    result: object = None  # what the filter's method returned
    owed = False  # a subclass's update has yet to be called, by ``stacked``
    disturbed = False  # the filter's copies of the estimate may differ from it
    steady = False  # a steady-state update, which leaves P alone
    is_prediction = False
    contradicts = False  # a part of z that has no noise differs from what the filter is certain of
    missing: Array | None = None  # a mask of the gaps in z, if it is known to have any
    censored: tuple[int, ...] = ()  # the entries of z that were only a limit
    replaceable = False  # the prior and the measurement alone reproduce it, as ``stacked`` needs
    _traces: Traces | None = None
    x_prior: Array
    P_prior: Array

    def prior(self, P: Array) -> Estimate | None:
        """The estimate before the update, or None if the filter still holds that, with this P."""
        return None if P is self.P_prior and not self.steady else (self.x_prior, self.P_prior)

    def measured(self, P: Array) -> bool:
        """Whether the update learnt anything on its way to this P."""
        return self.steady or P.tobytes() != self.P_prior.tobytes()

    @property
    def traces(self) -> Traces | None:
        """The update's y, S and K, or None if it had no measurement or keeps no trace of one."""
        return self._traces

    @property
    def takes_gaps(self) -> bool:
        """Whether the update's z may have NaN for some entries."""
        return True

    def measurement(self) -> Measurement | None:
        return None

    def stacked(self, z: Array, H: Array, R: Array) -> tuple[Array, Array]:
        """Run the filter's update again from the prior, with these rows under the real ones."""
        raise NotImplementedError

    def set_gain(self, K: Array) -> None:
        raise NotImplementedError


class NoUpdate(Update):
    def __init__(self, x: Array, P: Array) -> None:
        self.x_prior, self.P_prior = x, P


class Prediction(NoUpdate):
    """A prediction by the filter's ``method``, which may be ``foreign`` code and not filterpy's."""

    is_prediction = True

    def __init__(self, x: Array, P: Array, method: str = "", foreign: bool = False) -> None:
        super().__init__(x, P)
        self.steady, self.disturbed = method == "predict_steadystate", foreign


def gain_for(move: Array, measurement: Measurement) -> Array | None:
    """The change to K that moves K y by ``move`` and adds least variance. None if y is zero."""
    y = measurement.y
    _, weighted, singular = solve_positive(measurement.S, y)
    if singular:
        weighted = generalized_inverse(measurement.S).dot(y)
    nis = y.dot(weighted)
    return move[:, None].dot(weighted[None] / nis) if nis > _NO_INNOVATION else None
