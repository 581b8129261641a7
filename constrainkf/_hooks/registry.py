"""The plugins that one filter sees, behind a typed facade."""

from __future__ import annotations

import copy
import warnings
from functools import cached_property, lru_cache
from typing import Any
from weakref import WeakValueDictionary

import pluggy

from .._adapters.adapter import Adapter, check_names
from .._adapters.copies import Copy, refusal
from .._adapters.filterpy_base import FilterpyAdapter
from .._errors import ConstraintError, PluginError
from .._step.context import Hook, Hooks
from .loading import ADAPTERS, Environment, Plugin, environment, installed, load, manager_of
from .marker import hookimpl
from .method import Method
from .specs import STEP_HOOKS

_NOT_INSTALLED = "If constrainkf itself is not installed, its own plugins are missing too."


def _caller(manager: pluggy.PluginManager, name: str) -> pluggy.HookCaller | None:
    caller: pluggy.HookCaller = getattr(manager.hook, f"constrainkf_{name}")
    return caller if caller.get_hookimpls() else None


def _step_hook(manager: pluggy.PluginManager, name: str) -> Hook | None:
    caller = _caller(manager, name)
    if caller is None:
        return None
    first, *others = caller.get_hookimpls()
    if first.argnames == ("step",) and not (others or first.wrapper or first.hookwrapper):
        return first.function  # pluggy's loop adds a tenth to a step
    return lambda step: caller(step=step)


def _problems(plugins: tuple[Plugin, ...]) -> str:
    return "".join(
        f" The plugin {plugin.name!r} is not in use ({plugin.problem})."
        for plugin in plugins
        if plugin.problem
    )


class Registry:
    """Installed plugins, and those given to one filter, which are asked first."""

    def __init__(self, where: Environment, given: tuple[object, ...]) -> None:
        passed = {id(each) for source in given for each in (source, type(source))}
        # One that is both installed and given counts as given.
        self._where, found = where, [p for p in installed(where) if id(p.source) not in passed]
        self._given = given  # kept alive, since they are known by their ids
        local = list(map(_local, {id(source): source for source in given}.values()))
        self._problems = _problems((*found, *local))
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
        self.options = frozenset(name for _, m in self._offers.values() for name in m.options)
        self._hooks: dict[str, Hooks] = {}
        self._adapters: dict[type, Adapter] = {}
        self.wrapper_classes: dict[type, tuple[type, frozenset[str]]] = {}

    def adapter(self, kf: object) -> Adapter:
        cls = type(kf)
        if cls not in self._adapters:
            adapter = self._find(cls)
            if adapter is None:
                problems = self._problems + _problems(installed(self._where, ADAPTERS))
                raise ConstraintError(
                    refusal(kf) + (problems if self._plugins else f" {_NOT_INSTALLED}")
                )
            if not (hasattr(kf, "__dict__") and hasattr(kf, "__weakref__")):
                raise ConstraintError(
                    f"a {cls.__name__} has only slots, and a wrapper shares its filter's __dict__. "
                    "Leave out __slots__ or slots=True, or wrap an instance of a plain subclass."
                )
            if not isinstance(adapter, FilterpyAdapter):
                check_names(adapter, cls)
            self._adapters[cls] = adapter
        return self._adapters[cls]

    @cached_property
    def _rare(self) -> pluggy.PluginManager:
        return manager_of(p for p in installed(self._where, ADAPTERS) if not p.problem)

    def _find(self, cls: type) -> Adapter | None:
        adapter = self._manager.hook.constrainkf_adapter(filter_class=cls)
        if adapter is None:
            adapter = self._rare.hook.constrainkf_adapter(filter_class=cls)
        if adapter is not None and not isinstance(adapter, Adapter):
            raise PluginError(
                f"constrainkf_adapter returned {adapter!r}. Return a constrainkf.Adapter."
            )
        return self._resolved(adapter) if isinstance(adapter, Copy) else adapter

    def _resolved(self, wanted: Copy) -> Adapter | None:
        from filterpy import kalman

        adapter = copy.copy(_installed(self._where)._find(getattr(kalman, wanted.like)))
        if adapter is not None:
            adapter.base = wanted.base
        if isinstance(adapter, FilterpyAdapter) and not wanted.edited:
            adapter.stock = adapter.base
        return adapter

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
            augment, solve, restrict_gain, project = (_step_hook(manager, h) for h in STEP_HOOKS)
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
                sets_gain="restrict_gain" in owner.hooks,
            )
        return method, self._hooks[name]


class _Offer:
    """An adapter with a ``base``, as a plugin."""

    def __init__(self, adapter: Adapter) -> None:
        self.adapter = adapter

    @hookimpl
    def constrainkf_adapter(self, filter_class: type) -> Adapter | None:
        base = self.adapter.base
        return self.adapter if base and issubclass(filter_class, base) else None


def _local(source: Any) -> Plugin:
    offers = isinstance(source, Adapter) and source.base
    plugin = _Offer(source) if offers and not hasattr(source, "constrainkf_adapter") else source
    return load(Plugin(getattr(source, "__name__", type(source).__name__)), lambda: plugin)


@lru_cache(maxsize=8)
def _installed(environment: Environment) -> Registry:
    return Registry(environment, ())


# Those with users' own plugins last only as long as their filters.
_in_use: WeakValueDictionary[tuple[object, ...], Registry] = WeakValueDictionary()


def registry(plugins: tuple[object, ...] = ()) -> Registry:
    where = environment()
    if not plugins:
        return _installed(where)
    key = (where, *map(id, plugins))
    found = _in_use.get(key)
    if found is None:
        found = _in_use[key] = Registry(where, plugins)
    return found
