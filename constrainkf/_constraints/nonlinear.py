"""Constraints on a function of the state."""

from __future__ import annotations

from collections.abc import Callable
from math import isfinite
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._errors import ConstraintError
from .._inputs import all_finite, brief, flat, numbers, vector
from .._linalg.arrays import Array
from .._solvers.surface import UndefinedError
from .base import (
    Constraint,
    explains_arguments,
    read_interval,
    read_noise,
    read_variances,
)

Function = Callable[[Array], Any]


class Nonlinear(Constraint):
    """A constraint on fun(x)."""

    fun: Function
    jacobian: Function | None

    def _store_functions(self, fun: Any, jacobian: Any) -> None:
        if not callable(fun) or not (jacobian is None or callable(jacobian)):
            raise ConstraintError(
                f"{self._label}: fun and jacobian must be functions of the state. "
                "For a matrix, use LinearEquality or LinearInequality."
            )
        self._store(fun=fun, jacobian=jacobian)

    def evaluate(self, x: Array) -> Array:
        """fun(x) as a 1-D float array. Raises ``ConstraintError`` unless it is usable.

        Parameters
        ----------
        x : (n,) array
            The state, of which ``fun`` gets a copy.
        """
        values, size = self.fun(x.copy()), self.__dict__.get("_cache")
        if isinstance(values, float) and isfinite(values) and size == 1:
            return np.array((values,))
        if type(values) is np.ndarray and values.dtype.char == "d" and values.ndim == 1:
            values = values.copy()  # the function may reuse its buffer
        else:
            what = f"{self._label}: the function's result"
            values = flat(numbers(values, what), what)
        if not all_finite(values):
            raise UndefinedError(
                f"{self._label}: the function returned NaN or infinity at x = {brief(x)}. "
                "Make it finite there, or add Bounds that keep the state where it is defined."
            )
        if size is None:
            self._layout(len(values))
            size = self.__dict__["_cache"] = len(values)
        if len(values) != size:
            raise ConstraintError(
                f"{self._label}: the function changed size, from {size} value(s) to "
                f"{len(values)}. Return the same number every time, or make a new constraint."
            )
        return values  # type: ignore[no-any-return]


class NonlinearEquality(Nonlinear):
    """fun(x) = b.

    Parameters
    ----------
    fun : function
        Takes a 1-D float array and returns a number, a list, a row or a column.
    b : (q,) array, or one number for all rows
        The value that each row must have.
    jacobian : function, optional
        Returns the (q, n) derivative of ``fun``. Without it, plugins are asked, and last of all
        finite differences.
    noise : number, (q,) or (q, q) array, optional
        The variance of fun(x) − b. It makes the constraint soft.
    name : str, optional
        Used in errors and reports.
    gate : float, optional
        A probability, such as 1e-4. The constraint is left out of any step in which its chi-square
        test against the unconstrained estimate has a p below that.
    """

    _fields: ClassVar[tuple[str, ...]] = ("fun", "b", "jacobian", "noise")
    _is_equality = True
    b: Array
    noise: Array | None

    @explains_arguments
    def __init__(
        self,
        fun: Function,
        b: ArrayLike = 0,
        jacobian: Function | None = None,
        noise: ArrayLike | None = None,
        name: str | None = None,
        gate: float | None = None,
    ) -> None:
        label = self._begin(name, gate)
        self._store_functions(fun, jacobian)
        self._store(b=vector(b, f"{label}: b"), noise=read_noise(noise, label))
        if len(self.b) > 1:
            self._layout(len(self.b))


class NonlinearInequality(Nonlinear):
    """lower ≤ fun(x) ≤ upper.

    Parameters
    ----------
    fun : function
        Takes a 1-D float array and returns a number, a list, a row or a column.
    lower, upper : number or array, optional
        The limits, for each value of the function or for all. None or infinity means no limit.
    jacobian : function, optional
        Returns the (q, n) derivative of ``fun``. Without it, plugins are asked, and last of all
        finite differences.
    name : str, optional
        Used in errors and reports.
    noise : number or (q,) array, optional
        A variance. The limits then hold for the value plus that noise, so the constraint is soft:
        a measurement, which counts once for each prediction. Rows of zero variance stay hard.
    """

    _fields = ("fun", "lower", "upper", "jacobian", "noise")
    noise: Array | None
    lower: Array
    upper: Array

    @explains_arguments
    def __init__(
        self,
        fun: Function,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        jacobian: Function | None = None,
        name: str | None = None,
        *,
        noise: ArrayLike | None = None,
    ) -> None:
        lower, upper = read_interval(lower, upper, label := self._begin(name))
        self._store_functions(fun, jacobian)
        self._store(lower=lower, upper=upper, noise=read_variances(noise, label))
