"""The inputs and results of a run, as both engines see them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._linalg.arrays import Array
from .._public import public
from .._wrapper.driver import Wrapper
from .memory import room_for

# Told how many steps have just been done.
Advance = Callable[[int], object]


@public
@dataclass(eq=False)
class ManyResult:
    """What ``filter_many`` and ``smooth`` return. For one series, there is no first axis.

    Attributes
    ----------
    x : (series, steps, n) array
    P : (series, steps, n, n) array, or None if it was not kept
    log_likelihood : (series,) array
        Of the measurements that were there, summed over the steps. ``smooth`` leaves it NaN.
    engine : str
        "compiled", "stepping", or "mixed" if the compiled engine left some series to stepping.
    """

    x: Array
    P: Array | None
    log_likelihood: Array
    engine: str


class Stepped(Wrapper, Protocol):
    """A wrapped filter that a loop of predict and update can drive."""

    def predict(self, **kwargs: object) -> object: ...
    def update(self, z: Array, /, **kwargs: object) -> object: ...


class Batch(NamedTuple):
    """A template filter, and arrays whose first axis is the series."""

    template: Stepped
    zs: Array
    x0: Array
    P0: Array
    us: Array | None
    keep_P: bool
    update_kwargs: dict[str, Any]
    matrices: dict[str, Array]  # those of Fs, Qs, Hs and Rs that were given
    constraints: Any = None  # for each step
    numbered: bool = True  # errors name the series
    first: int = 0  # the number, in the whole run, of the first series here

    def set_matrices(self, kf: object, step: int) -> None:
        for name, matrices in self.matrices.items():
            setattr(kf, name[0], matrices[step].copy())

    def _per_series(self) -> dict[str, Array]:
        arrays = {"x0": self.x0, "P0": self.P0, "us": self.us}
        return {name: array for name, array in arrays.items() if array is not None}

    def part(self, start: int, stop: int) -> Batch:
        """Some of the series, with only one copy of what they share, until it is ``unpacked``."""
        own = self._per_series()
        parts: Any = {name: v[start:stop] if v.strides[0] else v[:1] for name, v in own.items()}
        return self._replace(zs=self.zs[start:stop], first=self.first + start, **parts)

    def unpacked(self) -> Batch:
        own = self._per_series()
        whole: Any = {k: np.broadcast_to(v, (len(self.zs), *v.shape[1:])) for k, v in own.items()}
        return self._replace(**whole)

    def empty_result(self, engine: str) -> ManyResult:
        shape = series, steps, n = (*self.zs.shape[:2], self.x0.shape[1])
        needed = 8 * series * steps * n * (1 + n * self.keep_P)
        without = f"keep_P=False, which needs {needed / (1 + n) / 1e9:.3g} GB, or " * self.keep_P
        with room_for(needed, "the result", f"Pass {without}fewer series at a time."):
            P = np.empty((*shape, n)) if self.keep_P else None
            return ManyResult(np.empty(shape), P, np.zeros(series), engine)

    def split(self, parts: int, multiple: int = 1) -> list[tuple[int, int]]:
        """At most so many ranges of series, all but the last a multiple of that many long."""
        series = len(self.zs)
        size = max(-(-series // (parts * multiple)), 1) * multiple
        return [(start, min(start + size, series)) for start in range(0, series, size)]
