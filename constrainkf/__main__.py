"""``python -m constrainkf``: show the version, or list the installed plugins."""

from __future__ import annotations

import argparse
import warnings
from importlib.metadata import version

from ._hooks.loading import ADAPTERS, DISABLE, environment, installed

__all__: list[str] = []


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m constrainkf")
    parser.add_argument("--version", action="version", version=version("constrainkf"))
    parser.add_subparsers(dest="command", required=True).add_parser(
        "plugins",
        help="list the installed plugins",
        description=f"List the installed plugins. {DISABLE}=name,name disables some.",
    )
    parser.parse_args()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the table gives the reasons
        plugins = installed(environment()) + installed(environment(), ADAPTERS)
    table = [("plugin", "distribution", "version", "methods", "hooks")]
    for plugin in plugins:
        methods = ", ".join(method.name for method in plugin.methods) or "-"
        hooks = f"NOT IN USE: {plugin.problem}" if plugin.problem else ", ".join(plugin.hooks)
        table.append((plugin.name, plugin.distribution, plugin.version, methods, hooks))
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


if __name__ == "__main__":
    _main()
