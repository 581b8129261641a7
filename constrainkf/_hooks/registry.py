"""The plugins that one filter sees, behind a typed facade."""

from __future__ import annotations

import warnings
from functools import lru_cache
from typing import Any
from weakref import WeakValueDictionary

import pluggy

from .._errors import ConstraintError, PluginError
from .._filters.adapter import Adapter
from .._step.work import Hooks
from .loading import Plugin, environment, installed, load, manager_of
from .method import Method
from .specs import STEP_HOOKS

_NOT_INSTALLED = "If constrainkf itself is not installed, its own plugins are missing too."


def _caller(manager: pluggy.PluginManager, name: str) -> Any:
    caller: pluggy.HookCaller = getattr(manager.hook, f"constrainkf_{name}")
    found = caller.get_hookimpls()
    if len(found) == 1 and found[0].argnames == ("step",):
        only = found[0]
        if not (only.wrapper or only.hookwrapper):
            return only.function  # pluggy's loop would add a tenth to the cost of a step
    return caller if found else None


class Registry:
    """Installed plugins, and those given to one filter, which are asked first."""

    def __init__(self, found: tuple[Plugin, ...], given: tuple[Any, ...]) -> None:
        self._given = given  # kept alive, since they are known by their ids
        local = list(map(_local, {id(source): source for source in given}.values()))
        self._problems = "".join(
            f" The plugin {plugin.name!r} is not in use ({plugin.problem})."
            for plugin in (*found, *local)
            if plugin.problem
        )
        self._plugins = [p for p in (*found, *reversed(local)) if not p.problem]
        self._manager = manager_of(self._plugins)
        self.jacobian = _caller(self._manager, "jacobian")
        self._offers: dict[str, tuple[Plugin, Method]] = {}
        for plugin in (*local, *found):
            for method in plugin.methods:
                first, _ = self._offers.setdefault(method.name, (plugin, method))
                if first is not plugin and first.distribution and not local:
                    warnings.warn(
                        f"the constrainkf plugin {plugin.name!r} offers method {method.name!r}, "
                        f"which {first.name!r} already provides. Rename the method.",
                        stacklevel=2,
                    )
        self._hooks: dict[str, Hooks] = {}
        self._adapters: dict[type, Adapter] = {}

    def adapter(self, filter_class: type) -> Adapter:
        if filter_class not in self._adapters:
            adapter = self._manager.hook.constrainkf_adapter(filter_class=filter_class)
            if adapter is None:
                raise ConstraintError(
                    f"a {filter_class.__name__} is not supported. Pass an instance of filterpy's "
                    "KalmanFilter, ExtendedKalmanFilter or UnscentedKalmanFilter (for an "
                    "IMMEstimator, wrap each of its filters), or add a plugin with an adapter."
                    + (self._problems if self._plugins else f" {_NOT_INSTALLED}")
                )
            if not isinstance(adapter, Adapter):
                raise PluginError(
                    f"constrainkf_adapter returned {adapter!r}. Return a constrainkf.Adapter."
                )
            self._adapters[filter_class] = adapter
        return self._adapters[filter_class]

    def method(self, name: Any) -> tuple[Method, Hooks]:
        if not isinstance(name, str) or name not in self._offers:
            raise PluginError(
                f"unknown method {name!r}. The known methods are "
                f"{', '.join(sorted(self._offers)) or 'none'}.{self._problems}"
            )
        owner, method = self._offers[name]
        if name not in self._hooks:
            # A manager of its own pins the method; a subset hook caller could not.
            helpers = [p for p in self._plugins if not p.methods and set(p.hooks) & set(STEP_HOOKS)]
            manager = manager_of([owner, *helpers])
            augment, solve, restrict_gain, project = (_caller(manager, h) for h in STEP_HOOKS)
            foreign = bool(helpers) or not owner.shipped
            self._hooks[name] = Hooks(
                name,
                augment,
                solve,
                restrict_gain,
                project,
                self.jacobian,
                method.inequalities,
                foreign,
                only_projects=not (foreign or augment or solve or restrict_gain),
                stacks=augment is not None,
                sets_gain="restrict_gain" in owner.hooks,
            )
        return method, self._hooks[name]


def _local(source: Any) -> Plugin:
    return load(Plugin(getattr(source, "__name__", type(source).__name__)), lambda: source)


@lru_cache(maxsize=8)
def _installed(environment: tuple[str, ...]) -> Registry:
    return Registry(installed(environment), ())


# Those with users' own plugins last only as long as their filters.
_in_use: WeakValueDictionary[tuple[object, ...], Registry] = WeakValueDictionary()


def registry(plugins: tuple[Any, ...] = ()) -> Registry:
    where = environment()
    if not plugins:
        return _installed(where)
    key = (where, *map(id, plugins))
    found = _in_use.get(key)
    if found is None:
        found = _in_use[key] = Registry(installed(where), plugins)
    return found
