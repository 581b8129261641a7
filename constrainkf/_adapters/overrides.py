"""Running a subclass's own ``update``, which may take any arguments and do anything."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._linalg.arrays import Array
from .._step.update import Measurement, Update
from .adapter import Adapter
from .call import Call, Function
from .filterpy_update import KnownUpdate
from .measurements import tidy
from .opaque import OpaqueUpdate, peek, takes_same_arguments

# An override has passed the stacked rows on if y and S are as expected to this fraction.
_UNCHANGED = 1e-6


class OverrideDiffers(Exception):
    """A subclass's update cannot take stacked rows. The step starts again without stacking."""


class _Stacked(Update):
    """filterpy's update finds the unconstrained estimate. The override gets the stacked rows."""

    owed = disturbed = True

    def __init__(self, known: KnownUpdate, override: Function, x: Array, P: Array) -> None:
        self.known, self.override, self.x_prior, self.P_prior = known, override, x, P
        try:
            known.run(x, P)
        except Exception as error:
            raise OverrideDiffers from error
        self.replaceable = known.replaceable

    def measurement(self) -> Measurement | None:
        return self.known.measurement()

    def set_gain(self, K: Array) -> None:
        self.known.set_gain(K)

    def stacked(self, z: Array, H: Array, R: Array) -> tuple[Array, Array]:
        known, kf, real = self.known, self.known.kf, self.measurement()
        known.x_prior = self.x_prior
        if not self.owed or real is None:
            return known.stacked(z, H, R)
        self.owed = False
        y = np.concatenate([real.y, z - H.dot(self.x_prior.ravel())])
        variances = [*real.S.diagonal(), *(H.dot(self.P_prior).dot(H.T) + R).diagonal()]
        traces = known.rewind()
        kf.x, kf.P = kf.x.copy(), kf.P.copy()  # it may edit them
        try:
            known.stack(self.override, z, H, R)
            close = np.abs(np.ravel(kf.y) - y) <= _UNCHANGED * np.sqrt(variances)
            same = close.all() and np.allclose(kf.S.diagonal(), variances, _UNCHANGED, 0)
        except Exception as error:
            raise OverrideDiffers from error
        vars(kf).update(traces)
        if not same:
            raise OverrideDiffers
        self.result = known.result
        return kf.x.ravel(), kf.P


def run_override(
    adapter: Adapter,
    bind: Callable[..., KnownUpdate],
    call: Call,
    original: Function | None,
    x: Array,
    P: Array,
) -> Update:
    """Run an override from the prior x and P, with any gaps hidden and any rows stacked."""
    seen = None if call.name == "update_sequential" else peek(call)  # whose z is only a part
    x, P, known = x.copy(), P.copy(), None  # it may edit them
    is_rewritten = seen and (call.stacks or seen[1] is not None)
    if is_rewritten and takes_same_arguments(call.name, call.function, original):
        with suppress(TypeError):  # the call has arguments that are not filterpy's
            function = original if call.stacks else call.function
            known = bind(call.kf, function, *call.args, **call.kwargs)
    if call.stacks:
        if known is None:
            raise OverrideDiffers
        return _Stacked(known, call.function, x, P)
    if known is not None:
        known.run(x, P)
        known.replaceable, known.disturbed = False, True  # only its arguments are filterpy's
        return known
    if type(call.kf.R) is not np.ndarray:
        tidy(call.kf, "R")
    opaque = OpaqueUpdate(adapter, call, x, P)
    opaque.run(seen)
    return opaque
