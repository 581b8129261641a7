"""The arguments of ``constrain``, checked and resolved to plugins."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from .._adapters.adapter import Adapter
from .._adapters.filterpy_base import FilterpyAdapter
from .._errors import ConstraintError
from .._hooks.registry import Registry
from .._step.context import Choices
from .._step.weight import read_weight

_ALLOWED = {"linearization": ("auto", "prediction", "iterated"), "on_failure": ("raise", "warn")}
_FLAGS = {
    "feedback": (True, False),
    "constrain_prediction": (None, True, False),
    "feasible_sigma_points": (None, True, False),
}


class Settings(NamedTuple):
    method: str
    feedback: bool
    constrain_prediction: bool | None  # None is for every constraint but the equalities
    linearization: str
    feasible_sigma_points: bool | None
    on_failure: str
    plugins: tuple[object, ...]
    options: Mapping[str, object]
    gate: float | None = None

    def arguments(self) -> dict[str, object]:
        """The settings as the keyword arguments of ``constrain``."""
        named = self._asdict()
        options = named.pop("options")
        return {**named, **options}

    def check(self, plugins: Registry, adapter: Adapter, kf: object) -> None:
        """Raise on anything that is wrong whatever the filter's size."""
        method, _ = plugins.method(self.method)
        for name, allowed in _ALLOWED.items():
            value = getattr(self, name)
            if not isinstance(value, str) or value not in allowed:
                raise ConstraintError(f"unknown {name} {value!r}. Use one of {', '.join(allowed)}.")
        for name, choices in _FLAGS.items():
            if (value := getattr(self, name)) not in choices:
                listed = ", ".join(map(str, choices[:-1]))
                raise ConstraintError(f"{name} is {value!r}. Pass {listed} or {choices[-1]}.")
        if unknown := self.options.keys() - method.options.keys():
            raise ConstraintError(
                f"unknown option {', '.join(sorted(unknown))}. Method {self.method!r} takes "
                f"{', '.join(method.options) or 'no options'}, and constrain itself takes "
                f"{', '.join(name for name in self._fields if name != 'options')}."
            )
        if method.check is not None:
            method.check({**method.options, **self.options})
        if self.gate and (adapter.members or adapter.innovation(kf) is None):
            raise ConstraintError(
                f"gate= tests a filter's y and S, and a {type(kf).__name__} keeps none. Use a KF, "
                "an EKF or a UKF, or leave the gate out and pass None for bad measurements."
            )
        has_points = isinstance(adapter, FilterpyAdapter) and adapter.has_sigma_points
        if self.feasible_sigma_points and not (has_points or adapter.members):
            raise ConstraintError(
                f"feasible_sigma_points needs an UnscentedKalmanFilter, not a {type(kf).__name__}. "
                "Leave the option out."
            )

    def choices(self, plugins: Registry, adapter: Adapter, n: int) -> Choices:
        method, hooks = plugins.method(self.method)
        options = MappingProxyType({**method.options, **self.options})
        weight = read_weight(options.get("weight", method.weight), n)
        own = self.linearization, self.on_failure, self.feasible_sigma_points
        is_known = isinstance(adapter, FilterpyAdapter)
        return Choices(hooks, options, weight, *own, is_known, is_known or bool(adapter.members))
