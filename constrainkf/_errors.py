"""The errors that constrainkf raises on purpose, and its warning."""

import importlib
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# Where this thread's warnings go in place of being shown, if anywhere.
_kept: ContextVar[list[str] | None] = ContextVar("constrainkf_warnings", default=None)


class ConstraintError(ValueError):
    """Base of every error raised on purpose. The filter is left as it was before the call."""


class InfeasibleError(ConstraintError):
    """No state meets all the constraints."""


class ConvergenceError(ConstraintError):
    """An iteration stalled, or reached its cap."""


class UnreachedError(InfeasibleError, ConvergenceError):
    """A local search cannot tell an empty set from one that it failed to reach."""


class TooLargeError(ConstraintError, MemoryError):
    """A result would not fit in memory."""


class ArgumentError(ConstraintError, TypeError):
    """A constraint or a run was given an argument that it does not take."""


class PluginError(ConstraintError):
    """A plugin is missing, malformed, or returned a result that cannot be used."""


class ConstraintWarning(UserWarning):
    """The constraints are not being enforced as they were stated."""


@contextmanager
def silenced() -> Iterator[list[str]]:
    """Keep our warnings in a list, and do not show them. It affects this thread alone."""
    token = _kept.set(kept := list[str]())
    try:
        yield kept
    finally:
        _kept.reset(token)


def warn(message: str, category: type[Warning] = ConstraintWarning) -> None:
    """Warn at the user's own line, however deep the call."""
    if (kept := _kept.get()) is not None:
        kept += [message] * (message not in kept)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("constrainkf.", "constrainkf_plugins.", "filterpy.", "bayesian_filters.", "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def located(where: str | Callable[[], str]) -> Iterator[None]:
    """Errors from inside say where they happened. A function is asked that only if there is one."""
    try:
        yield
    except Exception as error:
        if (place := where() if callable(where) else where) and isinstance(error, ConstraintError):
            raise type(error)(f"{place}: {error}") from error
        if place:  # the user's own exception stays what it is
            error.__notes__ = [*getattr(error, "__notes__", ()), f"in constrainkf, at {place}"]
        raise


def optional(module: str, needed_by: str, extra: str) -> Any:
    """A module that comes with this extra of the package."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ConstraintError(
            f"{needed_by} {module.partition('.')[0]}. Install the extra constrainkf[{extra}]."
        ) from error


class NotCached(Exception):
    """A loop of the compiled engine would have to be compiled first."""
