"""Finding plugins and checking each alone, so that a broken one cannot stop the rest."""

from __future__ import annotations

import inspect
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable
from functools import lru_cache
from threading import RLock
from typing import TYPE_CHECKING, Any, NamedTuple

import pluggy

from .._errors import PluginError
from . import specs
from .marker import PROJECT
from .method import Method

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

DISABLE = "CONSTRAINKF_DISABLE_PLUGINS"
# The entry points that are loaded only for a filter that no other plugin serves.
ADAPTERS = f"{PROJECT}.adapters"
_KNOWN = sorted(name for name in vars(specs) if name.startswith(f"{PROJECT}_"))


class _Hooks:
    """A plugin's hooks alone. pluggy compares plugins with ==, which fails on arrays."""


class Plugin(NamedTuple):
    name: str
    distribution: str = ""
    version: str = ""
    problem: str | None = None  # why it is not in use
    holder: _Hooks | None = None
    hooks: tuple[str, ...] = ()  # without the prefix
    methods: tuple[Method, ...] = ()
    source: object = None  # the module, class or object that it was read from

    @property
    def shipped(self) -> bool:
        return self.distribution == PROJECT


def manager_of(plugins: Iterable[Plugin]) -> pluggy.PluginManager:
    """A manager that asks later plugins first."""
    manager = pluggy.PluginManager(PROJECT)
    manager.add_hookspecs(specs)
    for position, plugin in enumerate(plugins):
        manager.register(plugin.holder, f"{plugin.name} ({position})")
    return manager


def _examine(plugin: Plugin, source: Any) -> Plugin:
    plugin = plugin._replace(source=source)
    if isinstance(source, type):
        source = source()
    holder, reader = _Hooks(), manager_of(())
    for name in dir(source):
        if isinstance(inspect.getattr_static(source, name, None), property):
            continue
        if reader.parse_hookimpl_opts(source, name) is not None:
            setattr(holder, name, getattr(source, name))
        elif name.startswith(f"{PROJECT}_") and inspect.isroutine(getattr(source, name)):
            raise PluginError(f"{name} lacks the decorator @constrainkf.hookimpl")
    manager = manager_of([plugin._replace(holder=holder)])
    try:
        manager.check_pending()
    except pluggy.PluginValidationError as error:
        unknown = str(error).partition(" in plugin")[0]
        raise PluginError(f"{unknown}; the hooks are {', '.join(_KNOWN)}") from None
    hooks = [name for name in _KNOWN if getattr(manager.hook, name).get_hookimpls()]
    if not hooks:
        raise PluginError("it has no function marked with @constrainkf.hookimpl")
    offers = manager.hook.constrainkf_methods()
    methods = [m for offer in offers for m in ([offer] if isinstance(offer, Method) else offer)]
    if not all(isinstance(method, Method) for method in methods):
        raise PluginError("constrainkf_methods must return a list of constrainkf.Method")
    short = tuple(name.removeprefix(f"{PROJECT}_") for name in hooks)
    if methods and not set(short) & set(specs.STEP_HOOKS):
        raise PluginError("it offers a method, but has none of the hooks that enforce one")
    return plugin._replace(holder=holder, hooks=short, methods=tuple(methods))


def load(plugin: Plugin, fetch: Callable[[], object], quiet: bool = False) -> Plugin:
    try:
        return _examine(plugin, fetch())
    except (Exception, SystemExit) as error:
        problem = f"{type(error).__name__}: {error}"
        message = f"the constrainkf plugin {plugin.name!r} is not in use. {problem}"
        if not quiet:
            warnings.warn(message, stacklevel=2)
        return plugin._replace(problem=problem)


_loaded: dict[tuple[str, str], Plugin] = {}
_lock = RLock()


def _is_being_imported(module: str) -> bool:
    """Whether a module, or a package above it, has called ``constrain`` before it was whole."""
    running = (
        frame for frame, _ in traceback.walk_stack(None) if frame.f_code.co_name == "<module>"
    )
    return any(f"{module}.".startswith(f"{frame.f_globals.get('__name__')}.") for frame in running)


@lru_cache(maxsize=16)
def _entry_points(path: tuple[str, ...], group: str) -> dict[tuple[str, str], EntryPoint]:
    from importlib.metadata import entry_points

    return {(point.name, point.value): point for point in entry_points(group=group)}


class Environment(NamedTuple):
    """All that decides which plugins are installed."""

    disabled: str
    path: tuple[str, ...]
    unfinished: tuple[tuple[str, int], ...]  # the modules being imported, and their names so far


def environment() -> Environment:
    points = _entry_points(path := tuple(sys.path), PROJECT)
    modules = [points[key].module for key in points if key not in _loaded]
    unfinished = [(m, len(dir(sys.modules.get(m)))) for m in modules if _is_being_imported(m)]
    return Environment(os.environ.get(DISABLE, ""), path, tuple(unfinished))


@lru_cache(maxsize=16)
def installed(environment: Environment, group: str = PROJECT) -> tuple[Plugin, ...]:
    """Every entry point's plugin, the shipped ones first. Each is imported, and warns, once."""
    disabled = environment.disabled.replace(",", " ").split()
    found = {}
    with _lock:
        for key, point in _entry_points(environment.path, group).items():
            dist = point.dist
            plugin = Plugin(point.name, *((dist.name, dist.version) if dist else ()))
            if point.name in disabled:
                found[key] = plugin._replace(problem=f"disabled by {DISABLE}")
            elif point.module in dict(environment.unfinished):
                # It serves with the hooks that it has so far.
                found[key] = load(plugin, point.load, quiet=True)
            else:
                found[key] = _loaded[key] = _loaded.get(key) or load(plugin, point.load)
    return tuple(sorted(found.values(), key=lambda plugin: (not plugin.shipped, plugin.name)))
