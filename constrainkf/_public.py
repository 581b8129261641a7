"""Pickles name our classes by their public path, so the modules behind them are free to move.

Setting a class's ``__module__`` would do that too, but would hide its source from ``inspect``.
"""

from __future__ import annotations

import copyreg
import pkgutil
from functools import partial
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


class _Named:
    """Pickles as the package's attribute of that name."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __reduce__(self) -> tuple[object, ...]:
        return pkgutil.resolve_name, (f"constrainkf:{self.name}",)


class _New:
    """Makes a blank instance, whether ``copy`` calls it or ``pickle`` stores it."""

    def __init__(self, cls: Any) -> None:
        self.cls = cls

    def __call__(self, *args: Any) -> Any:
        return self.cls.__new__(self.cls, *args)

    def __reduce__(self) -> tuple[object, ...]:
        name = self.cls.__name__
        return partial, (_Named(f"{name}.__new__"), _Named(name))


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
