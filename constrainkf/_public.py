"""Pickles name our classes by their public path, so the modules behind them are free to move.

Setting a class's ``__module__`` would do that too, but would hide its source from ``inspect``.
"""

from __future__ import annotations

import copyreg
from collections.abc import Callable
from functools import partial
from pkgutil import resolve_name
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


class Lookup:
    """Pickles as whatever a function finds under this name."""

    def __init__(self, find: Callable[[str], object], name: str) -> None:
        self.find, self.name = find, name

    def __reduce__(self) -> tuple[object, ...]:
        return self.find, (self.name,)


class _New:
    """Makes a blank instance, whether ``copy`` calls it or ``pickle`` stores it."""

    def __init__(self, cls: Any) -> None:
        self.cls = cls

    def __call__(self, *args: Any) -> Any:
        return self.cls.__new__(self.cls, *args)

    def __reduce__(self) -> tuple[object, ...]:
        name = f"constrainkf:{self.cls.__name__}"
        return partial, (Lookup(resolve_name, f"{name}.__new__"), Lookup(resolve_name, name))


def _reduce(instance: Any) -> Any:
    cls = type(instance)
    _, args, *rest = instance.__reduce_ex__(2)
    return _New(cls), args[1:], *rest


def public(cls: Class) -> Class:
    if not issubclass(cls, BaseException):
        copyreg.pickle(cls, _reduce)
    else:  # tblib, which Dask loads, takes over every exception's entry in copyreg

        def reduce(error: BaseException) -> Any:
            parts = BaseException.__reduce__(error)
            return _New(cls) if parts[0] is cls else parts[0], *parts[1:]

        cls.__reduce__ = reduce  # type: ignore[assignment, method-assign]
    return cls
