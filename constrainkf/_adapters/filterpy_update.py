"""What the updates of filterpy's three filters have in common."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray
from numpy.linalg import inv

from .._gaussian.redundancy import Redundancy, is_regular, noiseless
from .._inputs import require_finite
from .._linalg.arrays import Array, count
from .._linalg.roots import square
from .._step.update import Measurement, Update
from .call import Function
from .measurements import read_measurement, read_noise, uncouple
from .noise import without_infinite
from .opaque import from_gain
from .protocols import Filterpy

# What an update leaves behind about its measurement.
_TRACES = "z", "y", "S", "SI", "K", "sigmas_h", "_log_likelihood", "_likelihood", "_mahalanobis"


class swapped:
    """Sets attributes for the length of a call. It is a class because that is quicker."""

    def __init__(self, kf: object, **values: object) -> None:
        self.kf, self.values = kf, values

    def __enter__(self) -> None:
        state = self.kf.__dict__
        self.before = state.copy()
        state.update(self.values)

    def __exit__(self, error: object, *details: object) -> None:
        state = self.kf.__dict__
        for name, value in self.values.items():
            if state.get(name) is value:
                if name in self.before:
                    state[name] = self.before[name]
                else:
                    del state[name]


def below(R: Array, more: Array) -> Array:
    """The block-diagonal matrix of both."""
    m = len(R)
    joined = np.zeros((m + len(more), m + len(more)))
    joined[:m, :m], joined[m:, m:] = R, more
    return joined


class KnownUpdate(Update):
    """A call whose arguments are filterpy's, so that gaps can be hidden and rows stacked.

    Subclasses bind the arguments in ``__init__``, with filterpy's names.
    """

    kf: Filterpy
    function: Function
    given: Any  # z as the user passed it
    z: Array
    R: Any
    H: Any = None  # which a UKF has not
    M: Any = None  # the covariance of the prior's error and the noise, unless it is zero
    _redundancy: Redundancy | None = None
    _S: Array | None = None  # as the filter computed it, with gaps and redundant entries hidden
    _measurement: Measurement | None = None  # once it has been asked for

    def run(self, x: Array, P: Array) -> None:
        """Update from the prior x and P, with any gaps and redundant entries hidden."""
        kf = self.kf
        self.x_prior = x
        self.P_prior = P
        if self.given is None:
            self._skip()
            return
        self._read(self.given, kf.R if self.R is None else self.R)
        if self.missing is not None and self.missing.all():
            self._skip()
            kf.y, kf.z = self._laid_out(np.zeros(self.z.size)), self._reported_z()
            return
        # The user's own inverse may rely on a form of S that stacking does not keep.
        self.replaceable = not self.steady and getattr(kf, "inv", inv) is inv
        S = kf.S
        self._measure()
        self._S = kf.S
        if kf.S is not S:  # an override may skip the measurement
            # With correlated noise, P Hᵀ is not the covariance of x and z, so H is of no use.
            self._traces = kf.y, kf.S, kf.K, self.H if self.M is None else None, 0
        if (self.missing is not None or self._redundancy) and kf.S is not S:
            self._show_real_measurement()
        if self.missing is not None:
            kf.z = self._reported_z()

    def _read(self, z: object, R: Any) -> None:
        """Set z, the mask of its gaps, and an R under which S can be inverted."""
        self.z, self.missing = z, missing = read_measurement(z)
        if self.steady or (missing is not None and missing.all()):  # R plays no part
            return
        if type(R) is not ndarray or R.shape != (z.size, z.size):
            R = read_noise(R, z.size)
        self.R = R
        if missing is None and is_regular(R):
            return
        R, infinite = without_infinite(R)
        if count(infinite):
            self.z = np.where(infinite.reshape(z.shape), np.nan, z)
            self.missing = missing = np.isnan(self.z).ravel()
            if missing.all():
                return
        R = R if missing is None else uncouple(R, missing)
        self.R = require_finite(R, "the measurement noise R")
        if (V := noiseless(R)) is not None:
            H = self._linearized() * (1.0 if missing is None else ~missing[:, None])
            self._redundancy = found = Redundancy.of(V, H, self.P_prior, R)
            self.R = R + found.noise if found else R

    def _show_real_measurement(self) -> None:
        """Take what hid the gaps and the redundant entries out of S, SI and the likelihood."""
        kf, y = self.kf, self.kf.y.ravel()
        there = np.ones(len(y), bool) if self.missing is None else ~self.missing
        both, has_inverse = there & there[:, None], np.shape(kf.SI) == kf.S.shape
        if found := self._redundancy:
            S, own = kf.S - found.noise, np.ix_(there, there)
            self.contradicts = found.is_contradicted(y, S, np.nan_to_num(self.z.ravel()))
            found = Redundancy(found.V[there], found.noise[own])
            kf._log_likelihood = found.log_likelihood(y[there], kf.S[own])
            kf.S = S
            if has_inverse:
                kf.SI = kf.SI - square(self._redundancy.V)
        # Zero rows make filterpy's likelihood that of the entries that are there.
        kf.S = np.where(both, kf.S, 0.0)
        if has_inverse:
            kf.SI = np.where(both, kf.SI, 0.0)

    def _laid_out(self, v: Array) -> Array:
        """A vector, flat or a column as the state is."""
        return v if v.ndim == 1 == self.x_prior.ndim else v.reshape(-1, *self.x_prior.shape[1:])

    def _reported_z(self) -> object:
        return self.z.copy()

    def _linearized(self) -> Array:
        """The measurement's Jacobian at the prior."""
        raise NotImplementedError

    def _skip(self) -> None:
        self.result = self.function(self.kf, None)

    def _measure(self) -> None:
        raise NotImplementedError

    def stack(self, function: Function, z: Array, H: Array, R: Array) -> None:
        """Call this update with those rows under the real measurement's."""
        raise NotImplementedError

    def measurement(self) -> Measurement | None:
        if self._measurement is None and self._S is not None and not self.steady:
            y, S, K = self.kf.y.ravel(), self._S, self.kf.K
            if self.replaceable and (H := self.H) is not None:
                M = np.zeros(H.T.shape) if self.M is None else self.M
                self._measurement = Measurement(y, S, K, H, self.R, M)
            else:
                self._measurement = from_gain(y, S, K)
        return self._measurement

    def set_gain(self, K: Array) -> None:
        self.kf.K, self._measurement = K, None

    def rewind(self) -> dict[str, object]:
        """Go back to the prior for another update. Returns the real one's traces, to put back."""
        kf, attributes = self.kf, vars(self.kf)
        kf.x, kf.P, self.disturbed = self.x_prior, self.P_prior, True
        return {name: attributes[name] for name in _TRACES if name in attributes}

    def stacked(self, z: Array, H: Array, R: Array) -> tuple[Array, Array]:
        real = self.rewind()
        self.stack(self.function, z, H, R)
        vars(self.kf).update(real)
        return self.kf.x.ravel(), self.kf.P
