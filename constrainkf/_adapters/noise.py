"""Mistakes in Q, R and P that a filter runs on with, as if nothing were wrong."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Real

import numpy as np
from numpy import ndarray

from .._errors import ConstraintError, warn

# A variance that is negative by less than this fraction of the largest is a formula's rounding.
_ROUNDING = 1e-12


def require_variances(kf: object, names: Iterable[str]) -> None:
    for name in names:
        value = vars(kf).get(name)
        is_matrix = type(value) is ndarray and value.ndim == 2 and value.dtype == float
        if is_matrix and min(value.diagonal().tolist(), default=0) >= 0:  # type: ignore[union-attr]
            continue
        try:
            array = np.asarray(value, float)
        except (TypeError, ValueError):  # its reader says what is wrong
            continue
        variances = array.diagonal() if array.ndim == 2 else array.ravel()
        if (negative := variances < -_ROUNDING * variances.max(initial=0.0)).any():
            raise ConstraintError(
                f"{name} has the negative variance {variances[negative][0]:g}, so {name} is not "
                "symmetric and positive semi-definite. Pass a covariance."
            )


class NumberWatch:
    """Warns, once for each, if Q or R is one number where a matrix is needed."""

    def __init__(self) -> None:
        self.warned = ""
        self._Q = self._R = None  # as they were at the last look

    def look_again(self, kf: object, n: int) -> None:
        """At both, if either has been replaced."""
        attributes = kf.__dict__
        Q, R = attributes.get("Q"), attributes.get("R")
        if Q is not self._Q or R is not self._R:
            self._Q, self._R = Q, R
            self.look(kf, "QR", n)

    def look(self, kf: object, names: Iterable[str], n: int) -> None:
        attributes = kf.__dict__
        for name in names:
            value = attributes.get(name)
            if (type(value) is ndarray and value.size > 1) or name in self.warned:
                continue
            size = n if name == "Q" else attributes.get("dim_z") or attributes.get("_dim_z") or 1
            number = value.item() if isinstance(value, ndarray) and value.size == 1 else value
            if size > 1 and isinstance(number, Real) and number:
                self.warned += name
                warn(
                    f"kf.{name} is the number {number:g}. filterpy adds that to every entry of a "
                    "covariance, as for perfectly correlated noise, except in batch_filter. For "
                    f"independent noise, write kf.{name} = {number:g} * np.eye({size})."
                )
