"""The base class of adapters."""

from __future__ import annotations

from typing import Any

from numpy import ndarray

from .._inputs import FLOAT, flat, numbers, square_matrix
from .._math.rows import Array
from .._step.plan import Plan
from .._step.update import Update
from .opaque import OpaqueUpdate, peek

# The class whose method is called, the method's name, and its arguments.
Call = tuple[type, str, tuple[Any, ...], dict[str, Any]]


class Adapter:
    """Drives one class of filter. As it stands, it suits any filter written like filterpy's.

    One adapter serves all filters of a class, so it must keep no state.

    Attributes
    ----------
    predictions, updates : tuple of str
        The methods that predict, and those that take in a measurement as their first argument.
    unsupported : tuple of str
        Methods that would get past the constraints. On a constrained filter they raise.
    """

    predictions: tuple[str, ...] = ("predict",)
    updates: tuple[str, ...] = ("update",)
    unsupported: tuple[str, ...] = ()
    _has_sigma_points = False
    _self_contained = False  # the filter's own methods call nothing that a subclass may override

    def read(self, kf: Any) -> tuple[Array, Array]:
        """The filter's x, flat or a column, and its P, as float arrays."""
        x, P = kf.x, kf.P
        if type(x) is not ndarray or x.dtype != FLOAT or (x.ndim != 1 and x.shape[1:] != (1,)):
            x = numbers(x, "the state x")
            x = kf.x = x if x.shape[1:] == (1,) else flat(x, "the state x")
        if type(P) is not ndarray or P.dtype != FLOAT or P.ndim != 2:
            P = kf.P = square_matrix(P, len(x), "the covariance P")
        return x, P

    def write(self, kf: Any, x: Array, P: Array, stage: str | None) -> None:
        """Store an estimate. ``stage`` is "prior", "post", or None for x and P alone."""
        kf.x = x
        kf.P = P
        if stage == "post":
            kf.x_post = x.copy()
            kf.P_post = P.copy()
        elif stage == "prior":
            kf.x_prior = x.copy()
            kf.P_prior = P.copy()

    # The rest is private: it lets the shipped adapters look inside filterpy's methods.

    def _routes(self) -> dict[str, str]:
        """For each of the filter's methods, the method of the driver that serves it."""
        return {
            **dict.fromkeys(self.predictions, "predict"),
            **dict.fromkeys(self.updates, "update"),
            **dict.fromkeys(self.unsupported, "refuse"),
        }

    def _predict(self, kf: Any, call: Call, plan: Plan) -> Any:
        owner, name, args, kwargs = call
        return getattr(owner, name)(kf, *args, **kwargs)

    def _update(self, kf: Any, call: Call, plan: Plan, x: Array, P: Array) -> Update:
        """Run an update of the class that the adapter was written for, from the prior x and P."""
        return self._override(kf, call, plan, x.copy(), P.copy(), False)

    def _override(
        self, kf: Any, call: Call, plan: Plan, x: Array, P: Array, stacks: bool
    ) -> Update:
        """Run an update of which nothing is known. x and P are copies."""
        owner, name, args, kwargs = call
        update = OpaqueUpdate(kf, x, P)
        update.run(getattr(owner, name), args, kwargs, peek(args[0] if args else kwargs.get("z")))
        return update
