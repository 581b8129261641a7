"""The part of an adapter that is the same for filterpy's KF, EKF and UKF."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._errors import ConstraintError
from .._inputs import numbers, require_finite
from .._linalg.arrays import Array
from .._linalg.dense import inverse
from .._linalg.polyhedron import Polyhedron
from .._linalg.roots import generalized_inverse
from .._step.plan import Plan
from .._step.update import Update
from .adapter import Adapter, Call
from .filterpy_update import KnownUpdate, OverrideDiffers
from .opaque import Function, OpaqueUpdate, peek

_INV = np.linalg.inv


class Run(NamedTuple):
    """Filtered estimates, which smoothing is free to spoil."""

    xs: Array
    Ps: Array
    us: Array | None  # us[k] led to step k
    frames: list[Array | None]  # for each step, a basis of what the pass may learn from it
    polyhedra: list[Polyhedron | None]  # where the model may be called, if that is limited


@lru_cache(maxsize=256)
def _passes_through(override: Function, original: Function) -> bool:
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


def inverse_within(frame: Array | None, inv: Function, P: Array) -> Array:
    """The inverse that a smoother's gain takes of a predicted P, which may be singular."""
    if frame is not None and not frame.size:
        return 0 * P
    inv = generalized_inverse if inv is _INV else inv
    found: Array = (
        inv(P) if frame is None else frame.dot(inv(frame.T.dot(P).dot(frame))).dot(frame.T)
    )
    return found


def control_effects(B: Any, us: Array, n: int) -> Array:
    """B u for each step."""
    if B is None:
        raise ConstraintError("us was given, but the filter's B is None. Set kf.B.")
    B = require_finite(numbers(B, "B"), "B")
    B = B * np.eye(n) if not B.ndim else B.reshape(n, 1) if B.shape == (n,) else B
    if B.shape != (n, us.shape[1]):
        raise ConstraintError(
            f"B has shape {B.shape}, and us has {us.shape[1]} input(s) a step. "
            f"B needs {n} rows, and one column for each input."
        )
    effects: Array = us.dot(B.T)
    return effects


def as_array(value: Any, name: str) -> Any:
    """A model matrix as an array. filterpy has its own rules for plain numbers as Q, R and B."""
    if type(value) is np.ndarray or value is None or (np.isscalar(value) and name in "QRB"):
        return value
    array = numbers(value, name)
    return np.atleast_2d(array) if name in "FH" else array


def tidy(kf: Any, names: str) -> None:
    for name in names:
        value = getattr(kf, name)
        if type(value) is not np.ndarray and (array := as_array(value, name)) is not value:
            setattr(kf, name, array)


class FilterpyAdapter(Adapter):
    """It looks inside filterpy's methods, to hide gaps and to stack rows."""

    base: type
    stock: type  # the class whose code it knows: the base, unless that is an edited copy
    known: ClassVar[dict[str, Callable[..., KnownUpdate]]]  # by the name of filterpy's method
    others: ClassVar[dict[str, str]]  # methods that have a route of their own
    needs: ClassVar[tuple[str, ...]]  # the attributes that it reads, which a copy may have dropped
    has_sigma_points = False
    self_contained = False  # the filter's own methods call nothing that a subclass may override

    def check_settings(self, kf: Any, settings: Mapping[str, Any]) -> None:
        if lacking := [name for name in self.needs if not hasattr(kf, name)]:
            raise ConstraintError(
                f"a {type(kf).__name__} is no copy of filterpy's class: it has no "
                f"{', '.join(lacking)}. Write a constrainkf.Adapter for it instead."
            )

    def _predict(self, kf: Any, call: Call, plan: Plan) -> Any:
        raise NotImplementedError

    def _update(self, kf: Any, call: Call, plan: Plan, x: Array, P: Array) -> Update:
        """Run filterpy's own update, from the prior x and P."""
        owner, name, args, kwargs = call
        known = self.known[name](kf, getattr(owner, name), *args, **kwargs)
        # Without an equality, an estimate within its limits must be filterpy's to the last digit.
        if plan.system.has_equality and getattr(kf, "inv", None) is _INV:
            kf.inv = inverse
            try:
                known.run(x, P)
            finally:
                kf.inv = _INV
        else:
            known.run(x, P)
        return known

    def _override(
        self, kf: Any, call: Call, plan: Plan, x: Array, P: Array, stacks: bool
    ) -> Update:
        """Run an update that may be a subclass's. x and P are copies."""
        owner, name, args, kwargs = call
        function, original = getattr(owner, name), getattr(self.stock, name, None)
        if function is original:
            return FilterpyAdapter._update(self, kf, call, plan, x, P)
        # The first argument of update_sequential is no measurement.
        seen = None if name == "update_sequential" else peek(args[0] if args else kwargs.get("z"))
        if (
            seen
            and (stacks or seen[1] is not None)
            and name == "update"
            and original is not None
            and _passes_through(function, original)
        ):
            try:
                # To stack, filterpy's own update finds the unconstrained estimate first.
                known = self.known[name](kf, original if stacks else function, *args, **kwargs)
            except TypeError:
                pass
            else:
                return _run_overridden(known, x, P, function if stacks else None)
        if stacks:
            raise OverrideDiffers
        if type(kf.R) is not np.ndarray:
            tidy(kf, "R")
        opaque = OpaqueUpdate(self, kf, x, P)
        opaque.run(function, args, kwargs, seen)
        return opaque

    def _batch_rows(self, kf: Any, rows: list[Any]) -> list[Any]:
        """The measurements in a form that passes the checks of filterpy's ``batch_filter``."""
        return rows

    def _smooth(
        self,
        kf: Any,
        run: Run,
        /,
        *args: Any,
        **kwargs: Any,
    ) -> tuple[Array, ...]:
        """Smooth the run, and return what filterpy's ``rts_smoother`` would."""
        raise NotImplementedError


def _run_overridden(known: KnownUpdate, x: Array, P: Array, owed: Function | None) -> KnownUpdate:
    if owed is None:
        known.run(x, P)
        known.own = True
        return known
    known.override, known.owed = owed, True
    try:
        known.run(x, P)
    except Exception as error:
        raise OverrideDiffers from error
    return known
