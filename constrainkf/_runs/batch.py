"""The inputs of a run, as both engines see them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._constraints.base import Constraint
from .._constraints.convert import gather
from .._constraints.route import Route
from .._linalg.arrays import Array
from .._step.plan import Plan
from .._wrapper.constrain import constrain
from .._wrapper.driver import Wrapper
from .memory import room_for
from .result import ManyResult

# Told how many steps have just been done.
Advance = Callable[[int], object]


class Stepped(Wrapper, Protocol):
    """A wrapped filter that a loop of predict and update can drive."""

    def predict(self, **kwargs: object) -> object: ...
    def update(self, z: Array, /, **kwargs: object) -> object: ...


class Decision(NamedTuple):
    """What the gates did in one step of an earlier run, besides making gaps."""

    left_out: tuple[Constraint, ...]
    widening: Array | None  # of P, to end a lock-out


class Batch(NamedTuple):
    """A template filter, and arrays whose first axis is the series."""

    template: Stepped
    zs: Array
    x0: Array
    P0: Array
    us: Array | None
    dts: list[float | None] | None  # all series share them
    keep_P: bool
    update_kwargs: dict[str, Any]
    matrices: dict[str, Array]  # those of Fs, Qs, Hs and Rs that were given
    constraints: Any = None  # for each step
    numbered: bool = True  # errors name the series
    first: int = 0  # the number, in the whole run, of the first series here
    likelihood_only: bool = False  # nobody will read the estimates
    innovations: bool = False  # the result is to have this filter's own
    decisions: list[dict[int, Decision]] | None = None  # by series and step, in place of any tests

    @property
    def steps(self) -> int:
        """Of all the series together."""
        return int(self.zs.shape[0] * self.zs.shape[1])

    @property
    def gate(self) -> float | None:
        return self.template._constrainkf.settings.gate

    def stated(self) -> Iterator[object]:
        """The constraints of all the steps."""
        own = self.template._constrainkf.plans.constraints, self.update_kwargs.get("constraints")
        return (c for entry in (*own, *(self.constraints or ())) for c in gather(entry))

    def rewrapped(self, **changes: Any) -> Batch:
        """With other settings for the same filter and constraints."""
        old = self.template._constrainkf
        settings: dict[str, Any] = old.settings._replace(**changes).arguments()
        template = constrain(old.kf, old.plans.constraints, **settings)
        template._constrainkf.used().planned()
        return self._replace(template=template)

    def plans_of(self, series: int, plans: list[Plan]) -> list[Plan]:
        """The steps' plans for one series."""
        if self.decisions is None:
            return plans
        found = [plan.decided(()) if plan.gated else plan for plan in plans]
        for step, decision in self.decisions[series].items():
            found[step] = plans[step].decided(decision.left_out)
        return found

    def plans(self) -> list[Plan]:
        """For each step."""
        plans, steps = self.template._constrainkf.plans, self.zs.shape[1]
        if "constraints" in self.update_kwargs:
            return [plans.get(self.update_kwargs["constraints"])] * steps
        return plans.per_step(self.constraints, steps)

    def set_matrices(self, kf: object, step: int) -> None:
        for name, matrices in self.matrices.items():
            setattr(kf, name[0], matrices[step].copy())

    def prediction(self, series: int, step: int, shape: tuple[int, ...]) -> dict[str, object]:
        """The arguments of a step's ``predict``, for a state of this shape."""
        found: dict[str, object] = {}
        if self.us is not None:
            found["u"] = self.us[series, step].reshape(-1, *shape[1:]).copy()
        if self.dts is not None and self.dts[step] is not None:
            found["dt"] = self.dts[step]
        return found

    def _per_series(self) -> dict[str, Array]:
        arrays = {"x0": self.x0, "P0": self.P0, "us": self.us}
        return {name: array for name, array in arrays.items() if array is not None}

    def part(self, start: int, stop: int) -> Batch:
        """Some of the series, with only one copy of what they share, until it is ``unpacked``."""
        own = self._per_series()
        parts: Any = {name: v[start:stop] if v.strides[0] else v[:1] for name, v in own.items()}
        parts["decisions"] = self.decisions and self.decisions[start:stop]
        return self._replace(zs=self.zs[start:stop], first=self.first + start, **parts)

    def unpacked(self) -> Batch:
        own = self._per_series()
        whole: Any = {k: np.broadcast_to(v, (len(self.zs), *v.shape[1:])) for k, v in own.items()}
        return self._replace(**whole)

    def empty_result(self, engine: str) -> ManyResult:
        shape = series, steps, n = (*self.zs.shape[:2], self.x0.shape[1])
        m = self.zs.shape[2]
        least = 8 * series * steps * (n + m * (1 + m) * self.innovations)
        needed = least + 8 * series * steps * n * n * self.keep_P
        without = f"keep_P=False, which needs {least / 1e9:.3g} GB, or " * self.keep_P
        with room_for(needed, "the result", f"Pass {without}fewer series at a time."):
            P = np.empty((*shape, n)) if self.keep_P else None
            result = ManyResult(np.empty(shape), P, np.zeros(series), engine)
            if self.gate:
                result.gated = np.zeros(self.zs.shape, bool)
            if any(isinstance(c, Route) for c in self.stated()):
                result.matched = np.full(shape[:2], -1)
            if self.innovations:
                result.y, result.S = np.empty(self.zs.shape), np.empty((*self.zs.shape, m))
                result._expected = np.empty(self.zs.shape)
            return result

    def split(self, parts: int, multiple: int = 1) -> list[tuple[int, int]]:
        """At most so many ranges of series, all but the last a multiple of that many long."""
        series = len(self.zs)
        size = max(-(-series // (parts * multiple)), 1) * multiple
        return [(start, min(start + size, series)) for start in range(0, series, size)]
