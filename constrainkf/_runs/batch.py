"""The inputs of a run, as both engines see them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from math import isfinite
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._adapters.noise import short_forms, write_out
from .._constraints.base import Constraint
from .._constraints.censored import sides_of
from .._constraints.convert import gather
from .._constraints.route import Route
from .._linalg.arrays import Array, starts_of
from .._memory import room_for
from .._step.plan import Plan
from .._tables.timeline import Steps
from .._wrapper.constrain import constrain
from .._wrapper.driver import Wrapper
from .matrices import MATRICES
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
    widening: Array | None  # of P, by a jump


class Schedule(NamedTuple):
    """The different plans of a run, and each step's place among them."""

    distinct: list[Plan]
    places: Steps

    def of(self, series: int, length: int) -> list[Plan]:
        return [self.distinct[place] for place in self.places.of(series, length).tolist()]

    @property
    def censors(self) -> bool:
        return any(plan.system.censors for plan in self.distinct)

    def by_step(self, values: list[Any], lengths: Array) -> Array:
        """A value for each plan, by series and step. An axis on which none differs has length 1."""
        if ((table := np.array(values)) == table[0]).all():
            return table[None, :1]
        return self.places._replace(entries=table[self.places.entries]).padded(lengths)

    def ranges(self, batch: Batch) -> tuple[Array, Array]:
        """The lower and the upper limits of the batch's sensors, ``by_step``."""
        m = batch.zs.shape[2]
        found = self.by_step([plan.system.ranges(m) for plan in self.distinct], batch.lengths)
        return found[:, :, 0], found[:, :, 1]


class Series(NamedTuple):
    """One series of a batch, without its padding. The first axis of its inputs is the step."""

    template: Stepped
    name: str  # for errors, and empty if it is the only one
    zs: Array
    x0: Array
    P0: Array
    us: Array | None
    each: dict[str, Any]  # as in the batch
    update_kwargs: dict[str, Any]
    predict_kwargs: Mapping[str, Any]
    repeats: Array  # a mask of the steps that have no prediction
    plans: list[Plan]
    decisions: dict[int, Decision]

    def started(self) -> Stepped:
        """A copy of the template that holds this series' first estimate."""
        kf = copy.deepcopy(self.template)
        driver = kf._constrainkf
        write_out(driver.kf, short_forms(driver.kf, lambda: self.zs.shape[1]))
        x = self.x0.reshape(driver.adapter.read(driver.kf)[0].shape)
        driver.adapter.write(driver.kf, x.copy(), self.P0.copy(), None)
        return kf

    def set_matrices(self, kf: object, step: int) -> None:
        for name in filter(self.each.__contains__, MATRICES):
            setattr(kf, name[0], self.each[name][step].copy())

    def _keywords(self, method: str, fixed: Mapping[str, Any], step: int) -> dict[str, Any]:
        found = dict(fixed)
        for key, values in self.each.items():
            match key.split():
                case [own, name] if own == method:
                    found[name] = values[step]
                case [own, name, place] if own == method:
                    items = found[name]
                    found[name] = (*items[: int(place)], values[step], *items[int(place) + 1 :])
        return found

    def measurement(self, step: int) -> dict[str, Any]:
        """The keywords of a step's ``update``."""
        return self._keywords("update", self.update_kwargs, step)

    def prediction(self, step: int, shape: tuple[int, ...]) -> dict[str, object]:
        """The arguments of a step's ``predict``, for a state of this shape."""
        found = self._keywords("predict", self.predict_kwargs, step)
        if self.us is not None:
            found["u"] = self.us[step].reshape(-1, *shape[1:]).copy()
        if "dts" in self.each and isfinite(dt := float(self.each["dts"][step])):
            found["dt"] = dt
        return found

    def predict(self, kf: Stepped, step: int) -> None:
        driver = kf._constrainkf
        shape = () if self.us is None else driver.adapter.read(driver.kf)[0].shape
        if not self.repeats[step]:
            kf.predict(**self.prediction(step, shape))
        if (jump := self.jump(step)) is not None:
            x, P = driver.adapter.read(driver.kf)
            driver.adapter.write(driver.kf, x, P + jump, None)

    def at_limits(self) -> tuple[Series, Array | None]:
        """The series with any censored readings at their limits, and on which side each is."""
        if not any(plan.system.censors for plan in {*self.plans}):
            return self, None
        ends = np.array([plan.system.ranges(self.zs.shape[1]) for plan in self.plans])
        sides = sides_of(self.zs, ends[:, 0], ends[:, 1])
        zs = self.zs.clip(ends[:, 0], ends[:, 1])
        return self._replace(zs=zs), sides if sides.any() else None

    def jump(self, step: int) -> Array | None:
        """The noise that a gate has added to a step, for the state to jump."""
        return self.decisions[step].widening if step in self.decisions else None


class Batch(NamedTuple):
    """A template filter, and arrays whose first axis is the series."""

    template: Stepped
    keys: Sequence[Hashable] | None  # of the series, or None if there is just one
    lengths: Array
    zs: Array  # with NaN after the end of a series
    x0: Array
    P0: Array
    us: Array | None
    # Any of Fs, Qs, Hs, Rs, dts and constraints, and keywords as "update Hx" or "predict u".
    # "update args 1" is for the second item of the tuple ``args``.
    each: dict[str, Steps]
    update_kwargs: dict[str, Any]
    keep_P: bool = True
    likelihood_only: bool = False  # nobody will read the estimates
    innovations: bool = False  # the result is to have this filter's own
    decisions: list[dict[int, Decision]] | None = None  # by series and step, in place of any tests
    predict_kwargs: dict[str, Any] = {}  # noqa: RUF012
    repeats: Array | None = None  # a mask of the steps that have the time of the one before
    runs: int = 1  # about how often the call runs it, which pays for loading the compiled engine

    @property
    def steps(self) -> int:
        """The number of steps of all the series together."""
        return int(self.lengths.sum())

    @property
    def starts(self) -> Array:
        """Where each series begins, among the steps of one after another."""
        return starts_of(self.lengths)

    @property
    def gate(self) -> float | None:
        return self.template._constrainkf.settings.gate

    def stated(self) -> Iterator[object]:
        """The constraints of all the steps."""
        own = self.template._constrainkf.plans.constraints
        each = self.each["constraints"].entries if "constraints" in self.each else ()
        entries = dict(zip(map(id, each), each, strict=True)).values()  # most are repeated
        return (c for entry in (own, *entries) for c in gather(entry))

    def rewrapped(self, **changes: Any) -> Batch:
        """The batch with other settings for the same filter and constraints."""
        old = self.template._constrainkf
        settings: dict[str, Any] = old.settings._replace(**changes).arguments()
        template = constrain(old.kf, old.plans.constraints, **settings)
        template._constrainkf.used().planned()
        return self._replace(template=template)

    def plans(self) -> Schedule:
        plans = self.template._constrainkf.plans
        if (each := self.each.get("constraints")) is None:
            return Schedule([plans.get()], Steps(np.zeros(self.zs.shape[1], np.intp)))
        distinct, places = plans.distinct(each.entries, len(each.entries))
        return Schedule(distinct, each._replace(entries=places))

    def series(self, i: int, plans: Schedule) -> Series:
        length = self.lengths[i]
        each = {name: steps.of(i, length) for name, steps in self.each.items()}
        each.pop("constraints", None)
        stated = own = plans.of(i, length)
        if self.decisions is not None:
            own = [plan.decided(()) if plan.gated else plan for plan in stated]
            for step, decision in self.decisions[i].items():
                own[step] = stated[step].decided(decision.left_out)
        return Series(
            self.template,
            "" if self.keys is None else f"series {self.keys[i]!r}",
            self.zs[i, :length],
            self.x0[i],
            self.P0[i],
            None if self.us is None else self.us[i, :length],
            each,
            self.update_kwargs,
            self.predict_kwargs,
            np.zeros(length, bool) if self.repeats is None else self.repeats[i, :length],
            own,
            self.decisions[i] if self.decisions else {},
        )

    def until(self, stop: int) -> Batch:
        """The batch cut off before step ``stop``."""
        decisions = self.decisions and [
            {step: decision for step, decision in own.items() if step < stop}
            for own in self.decisions
        ]
        zs, us, repeats = (
            None if a is None else a[:, :stop] for a in (self.zs, self.us, self.repeats)
        )
        cut: Any = {"zs": zs, "us": us, "repeats": repeats, "lengths": self.lengths.clip(0, stop)}
        return self._replace(decisions=decisions, **cut)

    def detached(self) -> Batch:
        """The batch with its own copy of every input, which the user's edits cannot reach."""
        each = {name: s._replace(entries=copy.copy(s.entries)) for name, s in self.each.items()}
        own: Any = {
            k: v.copy() if v.strides[0] else v[:1].copy() for k, v in self._per_series().items()
        }
        others, own["predict_kwargs"] = copy.deepcopy((self.update_kwargs, self.predict_kwargs))
        return self._replace(zs=self.zs.copy(), each=each, update_kwargs=others, **own).unpacked()

    def stored(self) -> dict[str, Any]:
        """The batch as data that a pickle can keep, with its own copy of the measurements."""
        each = {name: tuple(steps) for name, steps in self.each.items()}
        return self._asdict() | {"zs": self.zs.copy(), "each": each}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Batch:
        each = {name: Steps(*steps) for name, steps in stored["each"].items()}
        others = dict(stored["update_kwargs"])
        if "dts" in each:  # format 4 had None for the filter's own
            each["dts"] = each["dts"]._replace(entries=np.array(each["dts"].entries, float))
        if "constraints" in others:  # and one set for all the steps could be there
            each["constraints"] = Steps([others.pop("constraints")] * stored["zs"].shape[1])
        return cls(**stored)._replace(each=each, update_kwargs=others)

    def _per_series(self) -> dict[str, Array]:
        arrays = {"x0": self.x0, "P0": self.P0, "us": self.us, "repeats": self.repeats}
        return {name: array for name, array in arrays.items() if array is not None}

    def part(self, start: int, stop: int) -> Batch:
        """Some of the series, with only one copy of what they share, until it is ``unpacked``."""
        own = self._per_series()
        parts: Any = {name: v[start:stop] if v.strides[0] else v[:1] for name, v in own.items()}
        parts["decisions"] = self.decisions and self.decisions[start:stop]
        parts["keys"] = self.keys and self.keys[start:stop]
        parts["each"] = {name: steps.part(start, stop) for name, steps in self.each.items()}
        return self._replace(zs=self.zs[start:stop], lengths=self.lengths[start:stop], **parts)

    def unpacked(self) -> Batch:
        own = self._per_series()
        whole: Any = {k: np.broadcast_to(v, (len(self.zs), *v.shape[1:])) for k, v in own.items()}
        return self._replace(**whole)

    def room_for_result(self) -> AbstractContextManager[None]:
        """Refuses at once a run whose result cannot fit in memory."""
        (series, steps, m), n = self.zs.shape, self.x0.shape[1]
        # Each float has 8 bytes. A step has x, and with innovations y, the expected z and S.
        least = 8 * series * steps * (n + m * (2 + m) * self.innovations)
        without = f"keep_P=False, which needs {least / 1e9:.3g} GB, or " * self.keep_P
        needed = least + 8 * series * steps * n * n * self.keep_P
        return room_for(needed, "the result", f"Pass {without}fewer series at a time.")

    def empty_result(self, engine: str) -> ManyResult:
        shape = series, _, n = (*self.zs.shape[:2], self.x0.shape[1])
        m = self.zs.shape[2]
        with self.room_for_result():
            P = np.empty((*shape, n)) if self.keep_P else None
            result = ManyResult(np.empty(shape), P, np.zeros(series), engine)
            if self.gate:
                result.gated = np.zeros(self.zs.shape, bool)
            if any(isinstance(c, Route) for c in self.stated()):
                result.matched, result.along = np.full(shape[:2], -1), np.full(shape[:2], np.nan)
            if self.innovations:
                result.y, result.S = np.empty(self.zs.shape), np.empty((*self.zs.shape, m))
                result._expected = np.empty(self.zs.shape)
            return result

    def split(self, parts: int, multiple: int = 1) -> list[tuple[int, int]]:
        """Split the series into at most ``parts`` ranges, each some ``multiple`` long."""
        series = len(self.zs)
        size = max(-(-series // (parts * multiple)), 1) * multiple
        return [(start, min(start + size, series)) for start in range(0, series, size)]
