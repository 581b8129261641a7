"""The constraints' rows as the user stated them, which is how reports show them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._constraints.base import Constraint
from .._constraints.evaluation import NonlinearRows
from .._constraints.jacobians import user_jacobian
from .._constraints.linear import Bounds, Linear
from .._constraints.nonlinear import Nonlinear
from .._constraints.system import System
from .._linalg.arrays import Array


class Stated(NamedTuple):
    names: list[str]
    values: Array
    lower: Array
    upper: Array
    noise: Array
    linear: Array


def constraint_names(constraints: Iterable[Constraint]) -> list[str]:
    """Those that share a name are numbered from the second on."""
    seen: Counter[str] = Counter()
    names = []
    for c in constraints:
        name = c._kind if c.name is None else c.name
        seen[name] += 1
        names.append(name + f"#{seen[name]}" * (seen[name] > 1))
    return names


def measure(system: System, x: Array) -> Stated:
    """Every row at x. A row is named after its constraint, with a number if it has several."""
    if not system.nonlinear:
        stated, G = _linear(system)
        return stated._replace(values=G.dot(x))
    return _measured(system, x)


@lru_cache(maxsize=8)  # a filter reports on the same system at step after step
def _linear(system: System) -> tuple[Stated, Array]:
    return _measured(system, x := np.zeros(system.n)), _jacobian(system, None, x)


def _measured(system: System, x: Array) -> Stated:
    names, parts = [], [(*np.zeros((4, 0)), np.zeros(0, bool))]
    for constraint, name in zip(
        system.constraints, constraint_names(system.constraints), strict=True
    ):
        c: Any = constraint
        if c in system.censors:  # which has no row on the state
            continue
        linear = isinstance(c, Linear)
        values = c._values(x) if linear else c.evaluate(system.polyhedron.clip(x))
        lower, upper, noise, mix = c._layout(len(values))
        if mix is not None:
            lower = upper = np.broadcast_to(c.b, values.shape)
            noise = c.noise.diagonal()
        parts.append((values, lower, upper, noise, np.full(len(values), linear)))
        numbers = c._states(system.n) if isinstance(c, Bounds) else range(len(values))
        names += [name] if len(values) == 1 else [f"{name}[{i}]" for i in numbers]
    return Stated(names, *(np.concatenate(field) for field in zip(*parts, strict=True)))


def stated_jacobian(system: System, functions: NonlinearRows | None, x: Array) -> Array:
    """The gradient of every row at x."""
    return _jacobian(system, functions, x) if system.nonlinear else _linear(system)[1]


def _jacobian(system: System, functions: NonlinearRows | None, x: Array) -> Array:
    parts = [np.zeros((0, system.n))]
    for c in system.constraints:
        if isinstance(c, Linear):
            parts.append(c._matrix(system.n))
        elif c not in system.censors:
            assert functions is not None and isinstance(c, Nonlinear)
            layout = c._layout(functions.rows.owners.count(c))
            parts.append(user_jacobian(c, layout, system.polyhedron.clip(x), functions.around))
    return np.concatenate(parts)
