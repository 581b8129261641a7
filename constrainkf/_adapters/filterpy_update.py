"""What the updates of filterpy's three filters have in common."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from .._errors import ConstraintError
from .._linalg.arrays import Array
from .._linalg.roots import full_rank_root
from .._step.update import Measurement, Update
from .call import Function
from .measurements import read_measurement, read_noise, uncouple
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
    H: Any = None
    missing: Array | None = None
    overridden = False  # the function is a subclass's, and only its arguments are known
    _S: Array | None = None  # with the missing entries still in it
    _measurement: Measurement | None = None  # once it has been asked for

    @property
    def replaceable(self) -> bool:
        # The user's own inverse may rely on a form of S that stacking does not keep.
        usual = getattr(self.kf, "inv", np.linalg.inv) is np.linalg.inv
        return usual and not (self._S is None or self.R is None or self.steady or self.overridden)

    def run(self, x: Array, P: Array) -> None:
        kf, z = self.kf, self.given
        self.x_prior = x
        self.P_prior = P
        if z is None:
            self._skip()
            return
        z, missing = read_measurement(z)
        self.z = z
        self.missing = missing
        if missing is not None and missing.all():
            self._skip()
            kf.y, kf.z = self._laid_out(np.zeros(len(missing))), self._reported_z()
            return
        S = kf.S
        try:
            self._measure()
        except np.linalg.LinAlgError as error:
            if kf.S is S or full_rank_root(np.atleast_2d(kf.S)) is not None:  # it is the user's own
                raise
            raise ConstraintError(
                "S is singular: a measurement without noise repeats what the filter or a "
                "constraint already fixes. Give it a positive variance in R, or pass it as NaN."
            ) from error
        self._S = kf.S
        if kf.S is not S:  # an override may skip the measurement
            self._traces = kf.y, kf.S, kf.K, self.H, 0
        if missing is not None:
            if not self.steady:
                # Zero rows make filterpy's likelihood that of the entries that are there.
                present = ~missing
                both = present & present[:, None]
                kf.S = np.where(both, kf.S, 0.0)
                if kf.SI.shape == both.shape:
                    kf.SI = np.where(both, kf.SI, 0.0)
            kf.z = self._reported_z()

    def _laid_out(self, v: Array) -> Array:
        """A vector, flat or a column as the state is."""
        return v if v.ndim == 1 == self.x_prior.ndim else v.reshape(-1, *self.x_prior.shape[1:])

    def _reported_z(self) -> object:
        return self.z.copy()

    def _noise(self, size: int) -> Array | None:
        """R for this call. None leaves it to filterpy, which adds a scalar kf.R to all of S."""
        R = self.kf.R if self.R is None else self.R
        if self.missing is not None:
            R = uncouple(read_noise(R, size), self.missing)
        elif type(R) is not ndarray or R.shape != (size, size):
            R = None if self.R is None and size > 1 and np.ndim(R) == 0 else read_noise(R, size)
        self.R = R
        return R  # type: ignore[no-any-return]

    def _skip(self) -> None:
        raise NotImplementedError

    def _measure(self) -> None:
        raise NotImplementedError

    def stack(self, function: Function, z: Array, H: Array, R: Array) -> None:
        """Call this update with those rows under the real measurement's."""
        raise NotImplementedError

    def _model(self) -> tuple[Array, Array, Array] | None:
        """H, R and M of the measurement, if the filter has them."""
        return None

    def measurement(self) -> Measurement | None:
        if self._measurement is None and self._S is not None and not self.steady:
            y, S, K = self.kf.y.ravel(), self._S, self.kf.K
            model = self._model() if self.replaceable else None
            self._measurement = Measurement(y, S, K, *model) if model else from_gain(y, S, K)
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
