"""The part of an adapter that is the same for filterpy's KF, EKF and UKF."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from .._errors import ConstraintError
from .._inputs import numbers, require_finite
from .._linalg.arrays import Array
from .._linalg.roots import generalized_inverse
from .._step.plan import Plan
from .._step.update import Update
from .adapter import Adapter
from .call import Call, Function
from .filterpy_update import KnownUpdate
from .overrides import run_override
from .protocols import Filterpy

_INV = np.linalg.inv
Filter = TypeVar("Filter", bound=Filterpy)


class Run(NamedTuple):
    """Filtered estimates, which smoothing is free to spoil."""

    xs: Array
    Ps: Array
    us: Array | None  # us[k] led to step k
    frames: list[Array | None]  # for each step, a basis of what the pass may learn from it
    plans: list[Plan]  # of each step, unless there are no constraints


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


class FilterpyAdapter(Adapter, Generic[Filter]):
    """It looks inside filterpy's methods, to hide gaps and to stack rows."""

    base: type
    stock: type  # the class whose code it knows: the base, unless that is an edited copy
    known: ClassVar[dict[str, Callable[..., KnownUpdate]]]  # by the name of filterpy's method
    others: ClassVar[dict[str, str]]  # its other methods, each with the key of its handler
    needs: ClassVar[tuple[str, ...]]  # the attributes that it reads, which a copy may have dropped
    has_sigma_points = False  # which it prepares for every update, an override's too
    self_contained = False  # the filter's own methods call nothing that a subclass may override

    def check_settings(self, kf: object, settings: Mapping[str, object]) -> None:
        if lacking := [name for name in self.needs if not hasattr(kf, name)]:
            raise ConstraintError(
                f"a {type(kf).__name__} is no copy of filterpy's class: it has no "
                f"{', '.join(lacking)}. Write a constrainkf.Adapter for it instead."
            )

    def _call(self, kf: Filter, name: str, /, *args: object, **kwargs: object) -> Call:
        return Call(kf, getattr(self.base, name), name, args, kwargs)

    def _predict(self, call: Call, plan: Plan) -> object:
        raise NotImplementedError

    def _update(self, call: Call, plan: Plan, x: Array, P: Array) -> Update:
        """Run an update from the prior x and P."""
        kf = call.kf
        if call.foreign and call.function is not (original := getattr(self.stock, call.name, None)):
            return run_override(self, self.known["update"], call, original, x, P)
        known = self.known[call.name](kf, call.function, *call.args, **call.kwargs)
        known.run(x, P)
        return known

    def _batch_rows(self, kf: Filter, rows: list[Any]) -> list[object]:
        """The measurements in a form that passes the checks of filterpy's ``batch_filter``."""
        return rows

    def _smooth(
        self,
        kf: Filter,
        run: Run,
        /,
        *args: Any,
        **kwargs: Any,
    ) -> tuple[Array, ...]:
        """Smooth the run, and return what filterpy's ``rts_smoother`` would."""
        raise NotImplementedError
