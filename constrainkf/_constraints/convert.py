"""Reading whatever was passed as constraints, SciPy's classes included."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

from .._errors import ConstraintError
from .._inputs import numbers
from .base import Constraint
from .censored import Censored
from .change import ChangeBounds
from .geometric import Geometric
from .linear import Bounds, Linear, LinearInequality
from .nonlinear import Nonlinear, NonlinearInequality

if TYPE_CHECKING:
    from scipy import optimize

Constraints: TypeAlias = """(
    Constraint | optimize.Bounds | optimize.LinearConstraint | optimize.NonlinearConstraint
    | Iterable[Constraints] | None
)"""
_OURS = Linear, Nonlinear, ChangeBounds, Geometric, Censored


def gather(given: Any) -> tuple[Any, ...]:
    """A flat tuple, from None, one constraint, or lists of them."""
    if given is None:
        return ()
    if isinstance(given, Constraint):
        return (given,)
    if type(given) not in (tuple, list) and (
        isinstance(given, str | bytes | Mapping)
        or not isinstance(given, Iterable)
        or (hasattr(given, "dtype") and given.dtype != object)
    ):
        return (given,)
    return tuple([item for part in given for item in gather(part)])


def convert(given: Any) -> Constraint:
    if isinstance(given, _OURS):
        return given
    from scipy import optimize

    if isinstance(given, optimize.Bounds):
        return Bounds(given.lb, given.ub)
    if isinstance(given, optimize.LinearConstraint):
        return LinearInequality(given.A, given.lb, given.ub)
    if isinstance(given, optimize.NonlinearConstraint):
        jacobian = given.jac if callable(given.jac) else None
        return NonlinearInequality(given.fun, given.lb, given.ub, jacobian)
    raise ConstraintError(
        f"{given!r} is not a constraint. Pass one of ours, such as Bounds, LinearEquality "
        "or NonlinearInequality, or one of SciPy's three constraint classes."
    )


def contents(given: Any) -> object:
    """What one of SciPy's constraints says now, in a form that == compares."""
    parts = (getattr(given, name, None) for name in ("lb", "ub", "A", "fun", "jac"))
    return [
        part
        if part is None or callable(part) or isinstance(part, str)
        else numbers(part, "it").tobytes()
        for part in parts
    ]
