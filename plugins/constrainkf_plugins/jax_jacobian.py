"""Exact Jacobians of functions that return JAX arrays. JAX is used only if it has been imported."""

from __future__ import annotations

import sys
import weakref
from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from constrainkf import NonlinearEquality, NonlinearInequality, hookimpl

Array = NDArray[np.float64]
Nonlinear = NonlinearEquality | NonlinearInequality
# Compiling takes as long as about this many calls without it.
_BEFORE_COMPILING = 8


class _Derivative:
    """Of one constraint's function, which it must not keep alive."""

    def __init__(self, jax: ModuleType, constraint: Nonlinear) -> None:
        owner: Any = weakref.ref(constraint)

        def twice(x: object) -> tuple[object, object]:
            values = jax.numpy.ravel(jax.numpy.asarray(owner().fun(x)))
            return values, values

        self.plain: Callable[[object], tuple[Array, Array]] = jax.jacfwd(twice, has_aux=True)
        self.compiled: Callable[[object], tuple[Array, Array]] | None = jax.jit(self.plain)
        self.jax, self.calls = jax, 0

    def __call__(self, constraint: Nonlinear, x: Array) -> Array:
        self.calls += 1
        if self.compiled is not None and self.calls > _BEFORE_COMPILING:
            with suppress(Exception):  # as when the function branches on a value
                J, values = map(np.asarray, self.compiled(x))
                # Compiling froze whatever else the function reads, and that may have changed.
                rounding = 64 * np.finfo(J.dtype).eps * (np.abs(J).dot(np.abs(x)) + np.abs(values))
                if not (np.abs(values - constraint.evaluate(x)) > rounding).any():
                    return np.asarray(J, float)
            self.compiled = None
        return np.asarray(self.plain(self.jax.numpy.asarray(x))[0], float)


# None for a function that JAX cannot serve.
_known: weakref.WeakKeyDictionary[Nonlinear, _Derivative | None] = weakref.WeakKeyDictionary()


@hookimpl
def constrainkf_jacobian(constraint: Nonlinear, x: Array) -> Array | None:
    jax = sys.modules.get("jax")
    if jax is None:
        return None
    if constraint not in _known:
        # JAX could trace plain arithmetic too, but by default only in single precision.
        results = jax.tree_util.tree_leaves(constraint.fun(x.copy()))
        ours = any(isinstance(result, jax.Array) for result in results)
        _known[constraint] = _Derivative(jax, constraint) if ours else None
    if (derivative := _known[constraint]) is None:
        return None
    try:
        J = derivative(constraint, x)
    except Exception:  # it cannot be traced. A fault of its own shows again in the next plugin
        _known[constraint] = None
        return None
    return J if np.isfinite(J).all() else None
