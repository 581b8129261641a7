"""The arguments of filterpy's ``batch_filter``, read as those of any other run are."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._errors import ConstraintError
from .containers import from_xarray
from .labels import Labels
from .per_step import Kind, Steps, by_time_step, read_steps
from .table import as_array, in_memory, read_table
from .timeline import Timeline, timeline
from .times import key_levels

CONSTRAINTS = Kind(in_gaps="none", is_numeric=False)
# filterpy's names for the arguments that have an entry for each step.
_PER_STEP = dict.fromkeys(("dts", "Fs", "Qs", "Hs", "Rs", "Bs"), Kind()) | {
    "us": Kind(in_gaps="needs")
}


def is_uneven(options: Mapping[str, Any]) -> bool:
    """Whether a run's options give each step its own length, so that no gaps are put in."""
    own = options.get("predict") or ()
    return any(options.get(f"{name}s") is not None or name in own for name in ("dt", "F", "Q"))


def read_call(
    method: Callable[..., object], args: tuple[Any, ...], kwargs: dict[str, Any], constraints: Any
) -> tuple[inspect.BoundArguments, Any, Timeline, list[Any] | None]:
    """The call and its constraints at the steps of the run, those steps, and any columns of zs."""
    bound = inspect.signature(method).bind(None, *args, **kwargs)
    arguments, name = bound.arguments, list(bound.arguments)[1]
    zs, index, columns = read_table(from_xarray(in_memory(arguments[name]), ()), name)
    if index is not None and any(index.unique(i).size > 1 for i in key_levels(index)):
        raise ConstraintError(
            f"the index of {name} names several series, and batch_filter runs one. "
            "Use constrainkf.filter_many, or pass an array to run them as one."
        )
    labels = Labels(np.array([len(zs)]), index=index, columns=columns)
    steps = timeline(labels, is_uneven(arguments))
    if steps.places is not None:
        rows = as_array(zs, name)
        zs = np.full((*steps.lengths, *rows.shape[1:]), np.nan)
        zs[steps.places] = rows
    arguments[name] = zs
    for key, kind in _PER_STEP.items():
        if callable(given := arguments.get(key)) and key in ("Fs", "Qs"):
            found = by_time_step(given, None if steps.dts is None else Steps(steps.dts), key)
            arguments[key] = [found.entries[i] for i in np.asarray(found.places)]
        elif given is not None:
            arguments[key] = read_steps(given, labels, steps, key, kind, surplus=True).entries
    if constraints is not None:
        constraints = read_steps(constraints, labels, steps, "constraints=", CONSTRAINTS).entries
    return bound, constraints, steps, columns
