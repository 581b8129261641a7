"""Building a wrapper's class: a subclass of the filter's, with its stepping methods taken over.

An instance shares the filter's ``__dict__``, so that ``Saver``, ``IMMEstimator`` and edits in place
see one state, and keeps its driver in a slot.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._adapters.attributes import Saved, restore, slot_names
from .._adapters.call import Call, Function
from .._inputs import all_finite, estimate, numbers
from .._linalg.roots import well_conditioned_cholesky
from . import rts_smoother
from .assignment import attributes_for
from .dispatch import FOREIGN_HANDLERS, HANDLERS, Handler, kinds
from .driver import SLOT, Driver, Wrapper


def _method(owner: type, name: str, handler: Handler) -> Function:
    """Wrap a method of filterpy's, so that an error undoes it. That code never edits arrays."""

    def method(self: Wrapper, /, *args: object, **kwargs: object) -> object:
        driver = self._constrainkf
        driver.claim.clear()
        kf, state, attributes = driver.kf, driver.state, driver.kf.__dict__.copy()
        try:
            return handler(driver, Call(kf, getattr(owner, name), name, args, kwargs))
        except BaseException as error:
            restore(kf.__dict__, attributes)
            driver.undo(state, None, error)
            raise

    return method


def _foreign_method(owner: type, name: str, handler: Handler, on_wrapper: bool) -> Function:
    """Wrap anyone else's method, so that an error undoes it, with any edits of arrays in place."""

    def method(self: Wrapper, /, *args: object, **kwargs: object) -> object:
        driver = self._constrainkf
        driver.claim.clear()
        kf, state, saved = driver.kf, driver.state, Saved(driver.kf)
        target = self if on_wrapper else kf
        try:
            result = handler(driver, Call(target, getattr(owner, name), name, args, kwargs, True))
        except BaseException as error:
            self.__dict__ = saved.namespace
            driver.undo(state, saved, error)
            raise
        if kf.__dict__ is not saved.namespace:
            self.__dict__ = kf.__dict__
        return result

    return method


class _Design(NamedTuple):
    """All that a wrapper class takes from its adapter."""

    base: type | None
    stock: type | None
    kinds: tuple[tuple[str, str], ...]
    self_contained: bool
    options: frozenset[str]  # of all the known methods

    def methods(self, owner: type) -> dict[str, Function]:
        return {
            name: self._taken_over(owner, name, kind)
            for name, kind in self.kinds
            if hasattr(owner, name)
        }

    def _taken_over(self, owner: type, name: str, kind: str) -> Function:
        original = getattr(owner, name)
        # Unless it is self-contained, even filterpy's code calls what a subclass may override.
        contained = kind != "batch" and (self.self_contained or owner is self.stock)
        if contained and original is getattr(self.stock, name, None):
            method = _method(owner, name, HANDLERS[kind])
        else:
            # Without a base, the class has no constraining one beneath it.
            nests = kind in ("predict", "update", "predict_update") and self.base is not None
            method = _foreign_method(owner, name, FOREIGN_HANDLERS[kind], nests or kind == "batch")
        functools.update_wrapper(method, original)
        if name == "rts_smoother":
            method.__doc__ = f"{rts_smoother.smooth.__doc__}\n{method.__doc__}"
        return method


def _shared_dict(cls: type) -> property:
    """The ``__dict__``, which stays the original filter's even when it is replaced."""
    real = next(vars(c)["__dict__"] for c in cls.__mro__ if "__dict__" in vars(c))

    def replace(wrapper: Wrapper, attributes: dict[str, object]) -> None:
        real.__set__(wrapper, attributes)
        real.__set__(wrapper._constrainkf.kf, attributes)

    return property(real.__get__, replace, real.__delete__)


class _Forwarded:
    """A slot of the user's subclass, which lives in the original filter."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, wrapper: Wrapper | None, owner: type | None = None) -> object:
        return self if wrapper is None else getattr(wrapper._constrainkf.kf, self.name)

    def __set__(self, wrapper: Wrapper, value: object) -> None:
        setattr(wrapper._constrainkf.kf, self.name, value)


def _set_covariance(
    own_setter: Callable[[Wrapper, ArrayLike], None], wrapper: Wrapper, P: ArrayLike
) -> None:
    """Assign P in a filter that factors it, and so could not take an equality's singular one."""
    driver = wrapper._constrainkf
    if (plan := driver.plans.current) and np.shape(P) == (plan.system.n,) * 2:
        checked = numbers(P, "the covariance P")
        if all_finite(checked) and well_conditioned_cholesky(checked, checked) is None:
            x = driver.adapter.read(driver.kf)[0]
            return driver.adapter.write(driver.kf, x, estimate(x, checked)[1], None)
    return own_setter(wrapper, P)


@functools.lru_cache(maxsize=256)
def _build(cls: type, design: _Design, common: Any) -> type:
    members = {k: v for k, v in vars(common).items() if callable(v) or not k.startswith("_")}
    members.update({name: _Forwarded(name) for name in slot_names(cls)})
    members.update(attributes_for(cls, design.options, common._reconfigure))
    if isinstance(P := getattr(cls, "P", None), property) and P.fset and design.stock is None:
        members["P"] = P.setter(functools.partial(_set_covariance, P.fset))
    members.update(
        design.methods(cls),
        __slots__=(SLOT,),
        __module__="constrainkf",
        __dict__=_shared_dict(cls),
        __doc__=cls.__doc__,
        __new__=lambda _, *args, **kwargs: cls(*args, **kwargs),
    )
    bases: tuple[type, ...] = (cls,)
    if (base := design.base) is not None and base is not cls:
        # Catches super().update() in a subclass's own methods, such as an update_gps.
        bases += (type(base.__name__, (base,), design.methods(base)),)
    return type(cls)(f"Constrained{cls.__name__}", bases, members)


def class_for(driver: Driver, common: type) -> tuple[type, frozenset[str]]:
    """The wrapper's class, with the members of ``common``, and the methods that it takes over."""
    cls: type = type(driver.kf)
    found = driver.plugins.wrapper_classes.get(cls)  # trackers wrap a filter for each track
    if found is None:
        adapter, stock, methods = driver.adapter, driver.stock, kinds(driver.adapter)
        contained = stock is not None and driver.known.self_contained
        design = _Design(
            adapter.base, stock, tuple(methods.items()), contained, driver.plugins.options
        )
        found = _build(cls, design, common), frozenset(methods)
        driver.plugins.wrapper_classes[cls] = found
    return found
