"""The constraints' rows as the user stated them, which is how reports show them."""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from .._constraints.curves import Curves
from .._constraints.linear import Bounds, Linear
from .._constraints.system import System
from .._math.rows import Array


class Stated(NamedTuple):
    names: list[str]
    values: Array
    lower: Array
    upper: Array
    noise: Array
    linear: Array


def measure(system: System, x: Array) -> Stated:
    """Every row at x. A row is named after its constraint, with a number if it has several."""
    seen: Counter[str] = Counter()
    names, parts = [], []
    for constraint in system.constraints:
        c: Any = constraint
        A = c._matrix(system.n) if isinstance(c, Linear) else None
        values = c.evaluate(system.region.clip(x)) if A is None else A.dot(x)
        lower, upper, noise, mix = c._layout(len(values))
        if mix is not None:
            lower = upper = np.broadcast_to(c.b, values.shape)
            noise = c.noise.diagonal()
        parts.append((values, lower, upper, noise, np.full(len(values), A is not None)))
        name = c._kind if c.name is None else c.name
        seen[name] += 1
        name += f"#{seen[name]}" * (seen[name] > 1)
        numbers = (
            A.argmax(axis=1) if A is not None and isinstance(c, Bounds) else range(len(values))
        )
        names += [name] if len(values) == 1 else [f"{name}[{i}]" for i in numbers]
    return Stated(names, *(np.concatenate(field) for field in zip(*parts, strict=True)))


def slopes(system: System, curves: Curves | None, x: Array) -> Array:
    """The gradient of every row at x."""
    parts = []
    for c in system.constraints:
        if isinstance(c, Linear):
            parts.append(c._matrix(system.n))
        else:
            assert curves is not None
            parts.append(curves.own_jacobian(c, system.region.clip(x)))  # type: ignore[arg-type]
    return np.concatenate(parts)
