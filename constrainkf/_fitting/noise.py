"""A filter's Q and R, with the factors by which ``fit`` may change them."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np

from .._adapters.measurements import weightless
from .._errors import ConstraintError
from .._linalg.arrays import Array
from .._runs.arguments import read_batch, read_measurements, template_of
from .._runs.batch import Batch
from .._runs.matrices import covariance_of, read_stack
from .._solvers.likelihood import Box
from .._wrapper.constrain import unwrap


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
        (matrix,) = read_stack([start], (size, size), name)
        if not matrix.any():
            raise ConstraintError(
                f"{name} is zero, which no factor can change. Set kf.{name} to a rough guess, or "
                f"pass {name}=None."
            )
        if how == "scale":
            return cls(name, start, None)
        infinite = weightless(start, size)
        matrix = matrix + np.diag(np.where(infinite, np.inf, 0.0))
        return cls(name, matrix, np.flatnonzero((matrix.diagonal() > 0) & ~infinite))

    @property
    def labels(self) -> list[str]:
        """What each factor multiplies."""
        return [self.name] if self.free is None else [f"{self.name}[{i}, {i}]" for i in self.free]

    @property
    def units(self) -> Array:
        """What a report multiplies each factor by: its variance, if it has just one."""
        if self.free is None:
            return self.start.ravel() if self.start.size == 1 else np.ones(1)
        variances: Array = self.start.diagonal()[self.free]
        return variances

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


class Noises:
    """A filter as a model, whose parameters are the factors."""

    are_variances = True

    def __init__(self, kf: Any, zs: Any, Q: object, R: object, options: dict[str, Any]) -> None:
        self.kf, template, self.fits_R = kf, template_of(kf), R is not None
        self.recording = read_measurements(template, zs, options)
        self._batch = batch = read_batch(template, self.recording, options)[0]
        self.noises = []
        for name, how, size in (("Q", Q, batch.x0.shape[1]), ("R", R, batch.zs.shape[2])):
            if how is not None:
                if f"{name}s" in batch.each:
                    raise ConstraintError(
                        f"{name}s takes the place of the filter's {name}, which leaves none to "
                        f"fit. Pass {name}=None, or fit a function that scales {name}s."
                    )
                self.noises.append(Noise.read(unwrap(template), name, how, size))
        self.names = [label for noise in self.noises for label in noise.labels]
        self.units = np.array([unit for noise in self.noises for unit in noise.units])
        ones = np.ones(len(self.names))
        self.box = Box(ones, 0 * ones, np.inf * ones)
        self._owned = [np.array([name[0] == n.name for name in self.names]) for n in self.noises]
        self.groups = [ones, *(self._owned if len(ones) > len(self.noises) else ())]

    def _assign(self, kf: object, factors: Array) -> None:
        for noise, own in zip(self.noises, self._owned, strict=True):
            noise.assign(kf, factors[own])

    def filter(self, factors: Array) -> Any:
        self._assign(fitted := copy.deepcopy(self.kf), factors)
        return fitted

    def batch(self, factors: Array) -> Batch:
        """It shares its filter with every earlier one."""
        if not (factors > 0).all():
            raise ConstraintError("a variance must stay positive, for a later fit to scale it.")
        self._assign(unwrap(self._batch.template), factors)
        return self._batch
