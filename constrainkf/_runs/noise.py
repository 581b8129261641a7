"""A filter's Q or R, with the factors by which ``fit`` may change it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._errors import ConstraintError
from .._inputs import numbers
from .._linalg.arrays import Array
from .matrices import read_stack


def covariance_of(kf: object, name: str) -> Array:
    """Q or R, also where the filter keeps its root or its inverse. A number stays one."""
    if (root := getattr(kf, f"{name}1_2", None)) is not None:
        L = numbers(root, name)
        return L @ L.T
    if hasattr(kf, name):
        return numbers(getattr(kf, name), name)
    if (inverse := getattr(kf, f"{name}_inv", None)) is not None:
        return np.linalg.inv(np.atleast_2d(numbers(inverse, f"{name}_inv")))
    raise ConstraintError(f"a {type(kf).__name__} has no {name} to fit. Pass {name}=None.")


class Noise(NamedTuple):
    name: str
    start: Array
    free: Array | None  # the variances that have a factor each, or None if all share one

    @classmethod
    def read(cls, kf: object, name: str, how: object, size: int) -> Noise:
        if not isinstance(how, str) or how not in ("scale", "diagonal"):
            raise ConstraintError(
                f"{name}= says how to fit {name}: pass 'scale', 'diagonal' or None. "
                f"The matrix to start from is kf.{name}."
            )
        start = covariance_of(kf, name)
        # filterpy adds a plain number to every entry.
        given = start if start.ndim else np.full((size, size), start)
        (matrix,) = read_stack([given], 1, (size, size), name)
        if not matrix.any():
            raise ConstraintError(
                f"{name} is zero, which no factor can change. Set kf.{name} to a rough guess, or "
                f"pass {name}=None."
            )
        if how == "scale":
            return cls(name, start, None)
        return cls(name, matrix, np.flatnonzero(matrix.diagonal()))

    @property
    def labels(self) -> list[str]:
        """What each factor multiplies."""
        return [self.name] if self.free is None else [f"{self.name}[{i}, {i}]" for i in self.free]

    def assign(self, kf: object, factors: Array) -> None:
        if self.free is None:
            value = factors[0] * self.start
        else:
            stretch = np.ones(len(self.start))
            stretch[self.free] = np.sqrt(factors)
            value = self.start * np.outer(stretch, stretch)  # which keeps the correlations
        if hasattr(kf, self.name):
            setattr(kf, self.name, value)
        else:
            setattr(kf, f"{self.name}_inv", np.linalg.inv(value))
