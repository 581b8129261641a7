"""``constrain`` and ``unwrap``.

The wrapper is an instance of a subclass of the filter's class. It shares the filter's
``__dict__``, so that ``Saver``, ``IMMEstimator`` and edits in place see one state, and keeps
its driver in a slot.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple, TypeVar, cast

import numpy as np
from numpy import ndarray

from .._adapters.attributes import slot_names
from .._constraints.convert import Constraints, gather
from .._diagnostics.report import ConstraintReport
from .._errors import ConstraintError
from .._inputs import all_finite, estimate, numbers
from .._linalg.roots import well_conditioned_cholesky
from . import misuse
from . import pickling as storage
from . import rts_smoother as smoother
from . import state as past
from .dispatch import ADAPTED_ROUTES, OWN_ROUTES, ROUTES, Route, kinds
from .driver import Driver
from .members import enlist
from .settings import Settings

Filter = TypeVar("Filter")
_SLOT = "_constrainkf"


class _Constraints:
    """The constraints, which may be read or assigned between steps."""

    # Not a property: Saver would record it, and fail in to_array once their number changed.
    def __get__(self, wrapper: Any, owner: type | None = None) -> Any:
        return self if wrapper is None else misuse.shown_constraints(wrapper._constrainkf)

    def __set__(self, wrapper: Any, constraints: Any) -> None:
        wrapper._constrainkf.assign(constraints)


class _State:
    """The ``__dict__``, which stays the original filter's even when it is replaced."""

    def __init__(self, cls: type) -> None:
        self.real = next(vars(c)["__dict__"] for c in cls.__mro__ if "__dict__" in vars(c))

    def __get__(self, wrapper: Any, owner: type | None = None) -> Any:
        return self.real.__get__(wrapper, owner)

    def __set__(self, wrapper: Any, state: dict[str, Any]) -> None:
        self.real.__set__(wrapper, state)
        self.real.__set__(wrapper._constrainkf.kf, state)


class _Members:
    """What every wrapper class gets."""

    _constrainkf: Driver
    constraints = _Constraints()

    @property
    def constraint_report(self) -> ConstraintReport | None:
        """What the constraints did in the last step, or None before the first."""
        return self._constrainkf.report()

    def __del__(self) -> None:
        # A subclass's own finalizer runs on the original, whose state it is.
        driver = getattr(self, _SLOT, None)
        if driver is not None and driver.claim is not None:
            misuse.warn_if_forgotten(self, driver)

    def __repr__(self) -> str:
        driver = self._constrainkf
        if not driver.constraints:
            return repr(driver.kf)
        shown = self.constraints
        return f"{driver.kf!r}\nmethod = {driver.settings.method}\nconstraints = {shown}"

    def __copy__(self) -> Any:
        driver = copy.copy(self._constrainkf.used())
        driver.kf, driver.queue = copy.copy(driver.kf), list(driver.queue)
        driver.divergence = copy.deepcopy(driver.divergence)
        return attach(driver)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        driver = self._constrainkf.used()
        twin = memo[id(self)] = object.__new__(type(self))
        kf = copy.deepcopy(driver.kf, memo)
        state = copy.deepcopy(storage.state_of(driver), memo)
        revived = storage.revive(kf, driver.settings.plugins, state)
        revived.record, revived.reported, revived.past = driver.record, driver.reported, driver.past
        return attach(revived, twin)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        driver = self._constrainkf.used()
        wrap = functools.partial(constrain, plugins=storage.portable(driver.settings.plugins))
        state = {**storage.state_of(driver), "report": storage.last_step_of(driver)}
        return wrap, (driver.kf,), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        driver = self._constrainkf
        attach(storage.revive(driver.kf, driver.settings.plugins, state), self)


def _method(owner: type, name: str, route: Route) -> Any:
    """The wrapper's method, which is done wholly or not at all."""

    @functools.wraps(getattr(owner, name))
    def method(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        driver = self._constrainkf
        driver.claim = None
        before = (
            driver.kf.__dict__.copy(),
            driver.hidden,
            driver.counted,
            driver.record,
            driver.past,
            driver.memory,
            driver.anchor,
        )
        try:
            return route(driver, self, (owner, name, args, kwargs))
        except BaseException as error:
            driver.undo((driver.kf.__dict__, *before, None, ()), error)
            raise

    if name == "rts_smoother":
        method.__doc__ = f"{smoother.smooth.__doc__}\n{method.__doc__}"
    return method


class _Design(NamedTuple):
    """All that a wrapper class takes from its adapter."""

    base: type | None
    stock: type | None
    kinds: tuple[tuple[str, str], ...]
    self_contained: bool

    def methods(self, owner: type) -> dict[str, Any]:
        return {
            name: _method(owner, name, self._routes(owner, name)[kind])
            for name, kind in self.kinds
            if hasattr(owner, name)
        }

    def _routes(self, owner: type, name: str) -> dict[str, Route]:
        if self.stock is None:
            return ADAPTED_ROUTES
        # Unless it is self-contained, even filterpy's code calls what a subclass may override.
        stock = getattr(owner, name) is getattr(self.stock, name, None)
        return ROUTES if stock and (self.self_contained or owner is self.stock) else OWN_ROUTES


class _Forwarded:
    """A slot of the user's subclass, which lives in the original filter."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, wrapper: Any, owner: type | None = None) -> Any:
        return self if wrapper is None else getattr(wrapper._constrainkf.kf, self.name)

    def __set__(self, wrapper: Any, value: Any) -> None:
        setattr(wrapper._constrainkf.kf, self.name, value)


def _set_covariance(own_setter: Callable[[Any, Any], None], wrapper: Any, P: Any) -> None:
    """A filter that factors P as it is assigned cannot take the singular one of an equality."""
    driver: Driver = wrapper._constrainkf
    if driver.plan is not None and np.shape(P) == (driver.plan.system.n,) * 2:
        checked = numbers(P, "the covariance P")
        if all_finite(checked) and well_conditioned_cholesky(checked, checked) is None:
            x = driver.adapter.read(driver.kf)[0]
            return driver.adapter.write(driver.kf, x, estimate(x, checked)[1], None)
    return own_setter(wrapper, P)


@functools.lru_cache(maxsize=256)
def _wrapper_class(cls: type, design: _Design) -> type:
    base = design.base
    members = {k: v for k, v in vars(_Members).items() if callable(v) or not k.startswith("_")}
    members.update({name: _Forwarded(name) for name in slot_names(cls)})
    for name in misuse.SETTINGS + misuse.MISSPELLINGS:
        if not hasattr(cls, name):
            members[name] = misuse.Setting(name)
    if isinstance(P := getattr(cls, "P", None), property) and P.fset and design.stock is None:
        members["P"] = P.setter(functools.partial(_set_covariance, P.fset))
    members.update(
        design.methods(cls),
        __slots__=(_SLOT,),
        __module__="constrainkf",
    )
    members.update(
        __dict__=_State(cls),
        __doc__=cls.__doc__,
        __new__=lambda _, *args, **kwargs: cls(*args, **kwargs),
    )
    bases: tuple[type, ...] = (cls,)
    if base is not None and base is not cls:
        # Catches super().update() in a subclass's own methods, such as an update_gps.
        bases += (type(base.__name__, (base,), design.methods(base)),)
    return type(cls)(f"Constrained{cls.__name__}", bases, members)


def _class_for(driver: Driver) -> tuple[type, frozenset[str]]:
    """The wrapper's class, and the methods that it takes over. Trackers wrap a filter per track."""
    cls: Any = type(driver.kf)
    found = driver.plugins.wrapper_classes.get(cls)
    if found is None:
        adapter, stock, routes = driver.adapter, driver.stock, kinds(driver.adapter)
        contained = stock is not None and driver.known.self_contained
        design = _Design(adapter.base, stock, tuple(routes.items()), contained)
        found = driver.plugins.wrapper_classes[cls] = _wrapper_class(cls, design), frozenset(routes)
    return found


def attach(driver: Driver, wrapper: Any = None) -> Any:
    """Make a wrapper, or an existing one, share the driver's filter."""
    if wrapper is None:
        wrapper = object.__new__(_class_for(driver)[0])
    object.__setattr__(wrapper, _SLOT, driver)
    # CPython looks attributes up more slowly in a __dict__ that shares its keys, as a new one does.
    state, items = driver.kf.__dict__, driver.kf.__dict__.copy()
    state.clear()
    state.update(items)
    object.__setattr__(wrapper, "__dict__", state)
    return wrapper


def driver_of(kf: Any) -> Driver | None:
    return kf._constrainkf if hasattr(type(kf), _SLOT) else None


def constrain(
    filter: Filter,
    *constraints: Constraints,
    method: str = "projection",
    feedback: bool = True,
    constrain_prediction: bool = False,
    linearization: Literal["auto", "prediction", "iterated"] = "auto",
    feasible_sigma_points: bool = False,
    on_failure: Literal["raise", "warn"] = "raise",
    plugins: Iterable[object] | object = (),
    **method_options: Any,
) -> Filter:
    """Wrap a filter so that its estimate meets the constraints after every update.

    Parameters
    ----------
    filter : any of filterpy's Kalman filters, or a bank of them
        If it is wrapped already, its constraints and settings are replaced, and the same wrapper
        is returned.
    *constraints
        This package's constraints, SciPy's, or lists of them.
    method : str
        "projection", "augmentation", "gain", "fusion", "truncation", "adaptive", or a plugin's.
    feedback : bool
        If False, ``x`` and ``P`` show the constrained estimate, but the recursion goes on from
        the unconstrained one.
    constrain_prediction : bool
        Whether the constraints also hold after ``predict``.
    linearization : "auto", "prediction" or "iterated"
        Where nonlinear constraints are linearized. "prediction" does not end on the surface.
    feasible_sigma_points : bool
        For a UKF: never call ``fx`` or ``hx`` outside the bounds and linear inequalities.
    on_failure : "raise" or "warn"
        With "warn", a step whose constraints cannot be enforced keeps the filter's own result,
        within the linear constraints if they can be met, and gives a ``ConstraintWarning``.
    plugins : sequence
        Plugin objects for this filter alone, beside the installed ones.
    **method_options
        Projection takes ``weight``: "covariance", "identity", a matrix W or a function of P.

    Returns
    -------
    An instance of the filter's own class that shares its state. Step this one: the original
    stays unconstrained.
    """
    old = driver_of(filter)
    kf = filter if old is None else old.kf
    plugins = (
        tuple(plugins) if isinstance(plugins, Iterable) else (plugins,) * (plugins is not None)
    )
    driver = Driver(
        kf,
        Settings(
            method,
            feedback,
            constrain_prediction,
            linearization,
            feasible_sigma_points,
            on_failure,
            plugins,
            # Copied, so that later edits to a weight cannot reach a copy of the filter alone.
            {
                k: copy.deepcopy(v) if isinstance(v, ndarray | list) else v
                for k, v in method_options.items()
            },
        ),
    )
    replaced = _class_for(driver)[1].intersection(vars(kf))
    if replaced:
        raise ConstraintError(
            f"this filter has its own attribute {min(replaced)!r}, which would get past the "
            "constraints. Override the method in a subclass instead."
        )
    if driver.stock is None or driver.stock is not driver.adapter.base:
        driver.adapter.check_settings(
            kf, driver.settings.arguments() | {"constraints": gather(constraints)}
        )
    if driver.adapter.members and constraints:
        enlist(driver)
    driver.assign(constraints)
    if old is None:
        driver.claim = misuse.Claim(kf)
        return cast(Filter, attach(driver))
    driver.counted = old.counted
    if old.plan is not None:
        driver.plan_for(None)  # a P that constraints made singular still needs care
        driver.hidden = None if feedback and not old.feedback else old.hidden
        driver.past = past.restored(past.stored(old.past, old.record), None)
    misuse.warn_of_lost_constraints(old, driver)
    attach(driver, filter)
    return filter


def unwrap(kf: Filter) -> Filter:
    """The original filter, which shares the wrapper's state. A bare filter is returned as it is."""
    driver = driver_of(kf)
    return kf if driver is None else driver.used().kf
