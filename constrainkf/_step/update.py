"""What enforcement may know about, and do to, the measurement update that came before it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from .._linalg.arrays import Array
from .._linalg.dense import solve_positive
from .._linalg.roots import generalized_inverse


class Measurement(NamedTuple):
    """The real measurement as a linear model: y = H (truth − x_prior) + v.

    ``R`` is the covariance of v and ``M`` its covariance with the prior's error. ``S`` and ``K``
    are the unconstrained filter's. A UKF has no ``H``: there it is zero, R = S and M = K S.
    """

    y: Array
    S: Array
    K: Array
    H: Array
    R: Array
    M: Array


class Anchor(NamedTuple):
    """What the nonlinear equalities keep from earlier steps."""

    P: Array | None  # the filter's first covariance, unless that was singular
    x: Array | None = None  # the last estimate on their surface
    J: Array | None = None  # the Jacobian there, of these constraints
    constraints: Sequence[object] = ()


class Update:
    """An update about which only the estimate before it is known. Adapters know more."""

    result: Any = None  # what the filter's method returned
    owed = False  # a subclass's update has yet to be called, with the stacked rows
    disturbed = False  # the filter's copies of the estimate may differ from it
    steady = False  # a steady-state update, which leaves P alone
    memory: Mapping[str, Any] = MappingProxyType({})  # the method's, from the last step
    remembered: dict[str, Any] | None = None  # what it is to be from now on
    anchor: Anchor | None = None  # None for an estimate that is no filter's
    anchored: tuple[Array, Array] | None = None  # its next x and J
    x_prior: Array
    P_prior: Array

    @property
    def replaceable(self) -> bool:
        """Whether the prior and the measurement alone reproduce it, so that ``stacked`` works."""
        return False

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


def gain_for(move: Array, measurement: Measurement) -> Array | None:
    """The change to K that moves K y by ``move`` and adds least variance. None if y is zero."""
    y = measurement.y
    _, pull, singular = solve_positive(measurement.S, y)
    if singular:
        pull = generalized_inverse(measurement.S).dot(y)
    surprise = y.dot(pull)
    return move[:, None].dot(pull[None] / surprise) if surprise > 1e-200 else None
