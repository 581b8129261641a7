"""Running a subclass's own ``update``, which may take any arguments and do anything."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from .._linalg.arrays import Array
from .._step.update import Measurement, Update
from .adapter import Adapter
from .call import Call, Function
from .filterpy_update import KnownUpdate
from .measurements import tidy
from .opaque import OpaqueUpdate, peek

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

    @property
    def replaceable(self) -> bool:
        return self.known.replaceable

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


class _Override(OpaqueUpdate):
    @property
    def takes_gaps(self) -> bool:
        original = getattr(getattr(self.adapter, "stock", None), "update", None)
        return self.call.name == "update" and _takes_same_arguments(self.call.function, original)


@lru_cache(maxsize=256)
def _takes_same_arguments(override: Function, original: Function) -> bool:
    """Whether an override takes every argument of filterpy's method, with the same defaults."""
    theirs, ours = (list(inspect.signature(f).parameters.values()) for f in (override, original))
    theirs, ours = (
        [p for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD][2:]
        for parameters in (theirs, ours)
    )
    same = all(
        a.name == b.name and a.default is b.default for a, b in zip(theirs, ours, strict=False)
    )
    takes_any = inspect.getfullargspec(inspect.unwrap(override)).varkw is not None
    return same and (len(theirs) >= len(ours) or takes_any)


def _bound(
    bind: Callable[..., KnownUpdate], call: Call, original: Function | None
) -> KnownUpdate | None:
    """The call with filterpy's names for its arguments, if those are what it has."""
    if call.name != "update" or not (original and _takes_same_arguments(call.function, original)):
        return None
    try:
        return bind(call.kf, original if call.stacks else call.function, *call.args, **call.kwargs)
    except TypeError:
        return None


def run_override(
    adapter: Adapter,
    bind: Callable[..., KnownUpdate],
    call: Call,
    original: Function | None,
    x: Array,
    P: Array,
) -> Update:
    """Run an override from the prior x and P, with any gaps hidden and any rows stacked."""
    # The first argument of update_sequential is no measurement.
    seen = None if call.name == "update_sequential" else peek(call)
    x, P = x.copy(), P.copy()  # it may edit them
    if call.stacks:
        if seen is None or (known := _bound(bind, call, original)) is None:
            raise OverrideDiffers
        return _Stacked(known, call.function, x, P)
    if seen and seen[1] is not None and (known := _bound(bind, call, original)):
        known.run(x, P)
        known.overridden = known.disturbed = True
        return known
    if type(call.kf.R) is not np.ndarray:
        tidy(call.kf, "R")
    opaque = _Override(adapter, call, x, P)
    opaque.run(call.function, seen)
    return opaque
