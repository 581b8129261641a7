"""Assigning a setting, as in ``kf.gate = 1e-4``, and telling that from a user's own attribute."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from numbers import Number
from typing import Any

from .._constraints.base import Constraint
from .._constraints.convert import gather
from .._errors import ConstraintError
from .settings import Settings

SETTINGS = tuple(name for name in Settings._fields if name != "options")
_MISSPELLINGS = "constraint", "constrains", "contraints", "constaints", "Constraints"


class _Attribute:
    """A name that may be ours, and is otherwise an ordinary attribute of the filter."""

    def __init__(self, name: str, reconfigure: Callable[..., object]) -> None:
        self.name, self.reconfigure = name, reconfigure

    def __get__(self, wrapper: Any, owner: type | None = None) -> object:
        if wrapper is None:
            return self
        if self.name in vars(wrapper):
            return vars(wrapper)[self.name]
        try:
            return wrapper._constrainkf.settings.arguments()[self.name]
        except KeyError:
            raise AttributeError(self.name) from None

    def __set__(self, wrapper: Any, value: object) -> None:
        if self.name in vars(wrapper) or not self._is_ours(wrapper, value):
            vars(wrapper)[self.name] = value
        elif self.name in _MISSPELLINGS:
            raise ConstraintError(f"kf.{self.name} has no effect. Write kf.constraints = ...")
        else:
            self.reconfigure(wrapper, **{self.name: value})

    def __delete__(self, wrapper: Any) -> None:
        if vars(wrapper).pop(self.name, self) is self:
            raise AttributeError(self.name)

    def _is_ours(self, wrapper: Any, value: object) -> bool:
        if self.name in _MISSPELLINGS:
            modules = (type(c).__module__ for c in gather(value))
            return any(module.startswith("scipy.optimize") for module in modules) or any(
                isinstance(c, Constraint) for c in gather(value)
            )
        if self.name == "weight":  # a plain number is more likely the weight of a hypothesis
            return not isinstance(value, Number)
        driver = wrapper._constrainkf
        return self.name in (*SETTINGS, *driver.plugins.method(driver.settings.method)[0].options)


def _names_in(cls: type) -> set[str]:
    """The attributes that a class declares, and those that its methods read or assign."""
    names = {*dir(cls)}
    for ancestor in cls.__mro__:
        names |= {*inspect.get_annotations(ancestor)}
        for member in vars(ancestor).values():
            function = inspect.unwrap(member) if inspect.isfunction(member) else None
            names |= {*function.__code__.co_names} if inspect.isfunction(function) else set()
    return names


def attributes_for(
    cls: type, options: frozenset[str], reconfigure: Callable[..., object]
) -> dict[str, object]:
    """A descriptor for each setting and each option of a method that the class does not use."""
    names = {*SETTINGS, *_MISSPELLINGS, *options} - _names_in(cls)
    return {name: _Attribute(name, reconfigure) for name in names}
