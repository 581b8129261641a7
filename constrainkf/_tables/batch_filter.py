"""The arguments of filterpy's ``batch_filter``, read as those of any other run are."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._errors import ConstraintError
from .containers import from_xarray
from .labels import Labels
from .per_step import one_per_step, placed
from .table import in_memory, read_table
from .times import key_levels

# filterpy's names for the arguments that have an entry for each step.
_PER_STEP = "Fs", "Qs", "Hs", "Rs", "Bs", "us", "dts"


def has_even_steps(options: Mapping[str, Any]) -> bool:
    return all(options.get(name) is None for name in ("dts", "Fs", "Qs"))


def read_call(
    method: Callable[..., object], args: tuple[Any, ...], kwargs: dict[str, Any], constraints: Any
) -> tuple[tuple[Any, ...], dict[str, Any], Any]:
    """The same three arguments, with the measurements first and all the rest in their order."""
    bound = inspect.signature(method).bind(None, *args, **kwargs)
    arguments, name = bound.arguments, list(bound.arguments)[1]
    zs, index, _ = read_table(from_xarray(in_memory(arguments[name])), name)
    if index is not None and any(index.unique(i).size > 1 for i in key_levels(index)[0]):
        raise ConstraintError(
            f"the index of {name} names several series, and batch_filter runs one. "
            "Use constrainkf.filter_many, or pass an array to run them as one."
        )
    arguments[name], labels = zs, Labels(np.array([len(zs)]), index=index)
    labels.check(has_even_steps(arguments))
    for key in _PER_STEP:
        if arguments.get(key) is not None:
            entries = placed(arguments[key], labels, key, lambda shape: True).entries
            arguments[key] = one_per_step(entries, len(zs), key, surplus=True)
    return bound.args[1:], bound.kwargs, placed(constraints, labels, "constraints=").entries
